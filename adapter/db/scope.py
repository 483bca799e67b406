"""Gives access to all that the database holds for one scope."""

from sqlalchemy import select

from adapter.db import Store, scope_of
from adapter.db.access_log import AccessLog
from adapter.db.batches import Batches
from adapter.db.marks import Marks
from adapter.db.outbox import Outbox
from adapter.db.resources import Resources
from adapter.db.schema import intents
from adapter.db.sessions import Sessions
from adapter.db.state import State
from adapter.db.write_probe import WriteProbe


class Scope:
    def __init__(
        self, store: Store, server: str | None = None, tag: tuple[str, str] | None = None
    ) -> None:
        self.store = store
        self.key = scope_of(server, tag)
        self.resources = Resources(store.database, self.key, server)
        self.shadow = Resources(store.database, f"{self.key}-shadow", server)
        """What Prenota would have booked in shadow mode, and how that compares."""
        self.batches = Batches(store.database, self.key)
        self.accesses = AccessLog(store.database, self.key)
        self.sessions = Sessions(store.database, self.key)
        self.marks = Marks(self.sessions)
        self.outbox = Outbox(store.database, self.key)
        self.state = State(store.database, self.key)
        self.write_probe = WriteProbe(store.database, self.key)

    def has_unsettled_writes(self) -> bool:
        """Whether the journal of the worker or of the booking lock has an entry."""
        found = select(intents.c.id).where(intents.c.scope.startswith(self.key)).limit(1)
        with self.store.database.reading() as connection:
            return connection.scalar(found) is not None

    def now(self) -> int:
        """The database's clock, in milliseconds."""
        with self.store.database.reading() as connection:
            return self.store.database.time(connection)
