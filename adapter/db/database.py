"""Connections, transactions and the clock: all that differs between the three databases."""

import json
import os
import sqlite3
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from sqlalchemy import (
    URL,
    BigInteger,
    ColumnElement,
    Connection,
    Engine,
    Table,
    create_engine,
    event,
    literal_column,
    make_url,
    select,
)
from sqlalchemy.exc import ArgumentError, IntegrityError, SQLAlchemyError

from adapter.db.sqlite_files import SqliteFiles
from mapping.model.errors import InputError, StoreError

DEFAULT_URL = "sqlite:///prenota.db"
LOCK_WAIT_SECONDS = 30
"""Seconds to wait for another writer's lock."""
LONGEST_PAUSE = 15
"""Seconds after which the database ends an idle transaction, which frees a frozen replica's locks.
"""

_DRIVERS = {
    "sqlite": "sqlite+pysqlite",
    "postgres": "postgresql+psycopg",
    "postgresql": "postgresql+psycopg",
    "mysql": "mysql+pymysql",
    "mariadb": "mysql+pymysql",
}
_CLOCKS = {
    "sqlite": "CAST((julianday('now') - 2440587.5) * 86400000 AS INTEGER)",
    "postgresql": "CAST(EXTRACT(EPOCH FROM clock_timestamp()) * 1000 AS BIGINT)",
    "mysql": "(TIMESTAMPDIFF(MICROSECOND, '1970-01-01', UTC_TIMESTAMP(6)) DIV 1000)",
}
_COMPACT = json.JSONEncoder(separators=(",", ":"))


def encode(value: Any) -> str:
    """JSON in ASCII, which every database keeps as it is, NUL and lone surrogates included."""
    return _COMPACT.encode(value)


class Database:
    def __init__(self, url: str) -> None:
        address = _address(url)
        self.name = address.set(drivername=address.get_backend_name(), query={}).render_as_string()
        """The address without its password, fit for a message."""
        self.kind = address.get_backend_name()
        self.now: ColumnElement[int] = literal_column(_CLOCKS[self.kind], BigInteger)
        self._files: SqliteFiles | None = None
        try:
            with self._checked():
                if self.kind == "sqlite":
                    self.engine, self._files = _sqlite(address)
                else:
                    self.engine = _networked(address)
        except ImportError:
            raise InputError(
                f"{self.name} needs a driver: pip install 'prenota[{self.kind}]'"
            ) from None
        except OSError as error:
            raise StoreError(f"cannot use the database {self.name}: {error.strerror}") from None

    @contextmanager
    def reading(self) -> Iterator[Connection]:
        """A connection in autocommit mode: each statement sees everything that is committed."""
        with self._checked(), self.engine.connect() as connection:
            yield connection.execution_options(isolation_level="AUTOCOMMIT")

    @contextmanager
    def writing(self) -> Iterator[Connection]:
        """One transaction, which is on disk when the block ends."""
        with self._checked(), self.engine.begin() as connection:
            if self.kind == "sqlite":
                # A transaction that starts by reading cannot wait for the write lock later.
                connection.exec_driver_sql("BEGIN IMMEDIATE")
            yield connection

    def time(self, connection: Connection) -> int:
        return int(connection.execute(select(self.now)).scalar_one())

    def ensure(self, table: Table, **row: Any) -> None:
        """Inserts a row unless its key exists. This is safe when several processes try at once."""
        key = [column == row[column.name] for column in table.primary_key]
        with self.reading() as connection:
            if connection.execute(select(table).where(*key)).first() is None:
                with suppress(IntegrityError):
                    connection.execute(table.insert().values(row))

    def require_space(self) -> None:
        """Raises a `StoreError` if an SQLite file is gone, or its disk is full."""
        if self._files:
            with self._checked():
                self._files.require_space()

    def close(self) -> None:
        self.engine.dispose()
        if self._files:
            self._files.close()

    @contextmanager
    def _checked(self) -> Iterator[None]:
        """Raises a `StoreError` for a driver's error, and for an SQLite file that is gone.

        The second check comes after the commit, so no write to a lost file is acknowledged.
        """
        files = self._files
        try:
            if files:
                files.require_in_place()
            yield
            if files:
                files.require_in_place()
        except (SQLAlchemyError, sqlite3.Error) as error:
            # Only the first line: the rest can quote the row.
            cause = getattr(error, "orig", None) or error
            line = str(cause).strip().partition("\n")[0] or type(cause).__name__
            raise StoreError(f"cannot use the database {self.name}: {line}") from None


def _address(url: str) -> URL:
    advice = "use sqlite:///FILE, postgresql://USER:PASSWORD@HOST/NAME or mysql://…"
    try:
        address = make_url(url) if "://" in url else URL.create("sqlite", database=url)
    except (ArgumentError, ValueError):
        raise InputError(f"the database address is not a URL: {advice}") from None
    if address.password and url.count("@") > 1 and "@" in f"{address.host}{address.database}":
        # The rest of the password has been taken for the host, which messages would then show.
        raise InputError("the database address has an @ in its password: write it as %40")
    driver = _DRIVERS.get(address.drivername.partition("+")[0])
    if driver is None:
        raise InputError(f"{address.drivername} is not a supported database: {advice}")
    if address.database in (None, "", ":memory:"):
        raise InputError(f"the database address names no file or database: {advice}")
    return address.set(drivername=driver)


def _sqlite(address: URL) -> tuple[Engine, SqliteFiles]:
    path = os.path.abspath(os.path.expanduser(str(address.database)))
    if not os.path.exists(path):
        # It will hold patients' data. SQLite gives its side files the same permissions.
        os.close(os.open(path, os.O_CREAT | os.O_RDWR, 0o600))
    engine = create_engine(
        address.set(database=path),
        connect_args={"timeout": LOCK_WAIT_SECONDS},
        hide_parameters=True,
        max_overflow=-1,
    )

    @event.listens_for(engine, "connect")
    def configure(connection: sqlite3.Connection, _: object) -> None:
        try:
            _enable_wal(connection)
            connection.execute("PRAGMA synchronous = FULL")
            connection.execute("PRAGMA cache_size = -16384")  # At most 16 MB, for the indexes.
        except sqlite3.Error:
            connection.close()
            raise

    connection = sqlite3.connect(path, timeout=LOCK_WAIT_SECONDS, check_same_thread=False)
    configure(connection, None)
    return engine, SqliteFiles(path, connection)


def _enable_wal(connection: sqlite3.Connection) -> None:
    """Turns on write-ahead logging. SQLite does not wait for a lock here, so this retries."""
    deadline = time.monotonic() + LOCK_WAIT_SECONDS
    while True:
        try:
            connection.execute("PRAGMA journal_mode = WAL")
            return
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode & 0xFF != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                raise
            time.sleep(0.02)


def _networked(address: URL) -> Engine:
    arguments: dict[str, Any]
    if address.get_backend_name() == "postgresql":
        arguments = {"connect_timeout": 10, "keepalives_idle": 10, "tcp_user_timeout": 60_000}
        session = [
            f"SET idle_in_transaction_session_timeout = '{LONGEST_PAUSE}s'",
            f"SET lock_timeout = '{LOCK_WAIT_SECONDS}s'",
        ]
    else:
        arguments = {"connect_timeout": 10, "read_timeout": 300, "charset": "utf8mb4"}
        session = [
            f"SET wait_timeout = {LONGEST_PAUSE}, innodb_lock_wait_timeout = {LOCK_WAIT_SECONDS}"
        ]
    engine = create_engine(
        address,
        connect_args={
            name: value for name, value in arguments.items() if name not in address.query
        },
        isolation_level="READ COMMITTED",
        pool_pre_ping=True,
        max_overflow=15,
        hide_parameters=True,
    )

    @event.listens_for(engine, "connect")
    def configure(connection: Any, _: object) -> None:
        with connection.cursor() as cursor:
            for statement in session:
                cursor.execute(statement)
        connection.commit()

    return engine
