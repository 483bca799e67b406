"""Stores FHIR resources: a copy of a server's, or the only ones when there is no server.

Each write gives a resource the scope's next revision number. Writers are serialised, so revisions
are committed in order, and reading everything since revision N misses nothing. A removed resource
leaves a row with no body, so that readers see the removal.
"""

import hashlib
import json
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

from sqlalchemy import ColumnElement, Connection, Select, delete, false, func, insert, select

from adapter.db.database import Database, encode
from adapter.db.lease import Lease
from adapter.db.schema import LONGEST_ID, resources, terms
from adapter.db.state import Counter
from mapping.fhir.raw import key_of
from mapping.fhir.types import Json
from mapping.rest.search import Query, SortColumn
from mapping.rest.search_values import search_values_of

T = TypeVar("T")
STEP = 200
AT_ONCE = 500
_NARROW = ("identifier=", "based-on=", "focus=", "slot=", "patient=", "subject=")
"""The search terms that few resources share."""
_NO_START = -(10**14)
_column = resources.c


class StoredResource(NamedTuple):
    kind: str
    id: str
    revision: int
    version: str
    updated: int | None
    stored: int
    start: int
    text: str | None
    """The JSON, or None once it is removed."""
    status: str | None = None

    @property
    def key(self) -> str:
        return f"{self.kind}/{self.id}"

    @property
    def resource(self) -> Json:
        found: Json = json.loads(self.text or "null")
        return found

    def sort_values(self, query: Query) -> tuple[int | str, ...]:
        """Returns the `after` of the page that follows this row."""
        updated = self.stored if self.updated is None else self.updated
        values: dict[SortColumn, int | str] = {
            "start": self.start,
            "updated": updated,
            "status": self.status or "",
            "id": self.id,
        }
        return tuple(values[key.column] for key in query.order)


# A server may leave out `meta.lastUpdated`, and then the time of the copy stands in for it.
_UPDATED = func.coalesce(_column.updated_at, _column.stored_at)
_SORTED: dict[SortColumn, ColumnElement[Any]] = {
    "start": _column.starts_at,
    "updated": _UPDATED,
    "status": func.coalesce(_column.status, ""),
    "id": _column.id,
}
_STORED = select(
    _column.type,
    _column.id,
    _column.revision,
    _column.version,
    _column.updated_at,
    _column.stored_at,
    _column.starts_at,
    _column.body,
    _column.status,
)


def chunks(items: Iterable[T], size: int = AT_ONCE) -> Iterator[list[T]]:
    chunk: list[T] = []
    for item in items:
        chunk.append(item)
        if len(chunk) == size:
            yield chunk
            chunk = []
    if chunk:
        yield chunk


def storable(identity: object) -> bool:
    return isinstance(identity, str) and 0 < len(identity) <= LONGEST_ID and identity.isprintable()


def _digest(kind: str, term: str) -> int:
    text = f"{kind}?{term}".encode(errors="backslashreplace")
    return int.from_bytes(hashlib.blake2b(text, digest_size=8).digest(), signed=True)


def _following(query: Query, after: tuple[int | str, ...]) -> ColumnElement[bool]:
    """Selects the rows that sort after these values. Its first bound lets an index be used."""
    later: ColumnElement[bool] = false()
    for key, value in reversed(list(zip(query.order, after, strict=True))):
        column = _SORTED[key.column]
        if key.descending:
            later = (column <= value) & ((column < value) | later)
        else:
            later = (column >= value) & ((column > value) | later)
    return later


class ResourceReader:
    """The resources as one connection sees them."""

    def __init__(self, connection: Connection, scope: str) -> None:
        self._connection = connection
        self._scope = scope
        self._in_scope = _column.scope == scope

    def get(self, keys: Iterable[str]) -> dict[str, StoredResource]:
        """Returns the rows by key, including those of removed resources."""
        ids: dict[str, list[str]] = {}
        for key in keys:
            kind, _, identity = key.partition("/")
            if storable(identity) and storable(kind):
                ids.setdefault(kind, []).append(identity)
        return {
            row.key: row
            for kind, wanted in ids.items()
            for chunk in chunks(wanted)
            for row in self._rows(_STORED.where(_column.type == kind, _column.id.in_(chunk)))
        }

    def search(self, query: Query) -> list[StoredResource]:
        """Returns one page of matches, in the query's order."""
        found = _STORED.where(*self._matching(query))
        if query.after:
            found = found.where(_following(query, query.after))
        order = (_SORTED[name].desc() if down else _SORTED[name] for name, down in query.order)
        return self._rows(found.order_by(*order).limit(query.count))

    def count(self, query: Query) -> int:
        counted = select(func.count()).where(self._in_scope, *self._matching(query))
        return self._connection.execute(counted).scalar_one()

    def ids(self, query: Query, *, stored_before: int | None = None) -> list[str]:
        found = select(_column.id).where(self._in_scope, *self._matching(query))
        if stored_before is not None:
            found = found.where(_column.stored_at < stored_before)
        return list(self._connection.scalars(found))

    def has_more_than(self, count: int) -> bool:
        """Whether there are more resources than this, removed ones included."""
        beyond = select(_column.revision).where(self._in_scope).offset(count).limit(1)
        return self._connection.scalar(beyond) is not None

    def since(
        self, revision: int, kinds: Collection[str] = (), *, until: int | None = None
    ) -> Iterator[StoredResource]:
        """Yields every later write in order, limited to these types and to `until` if given."""
        page = _STORED.order_by(_column.revision).limit(10 * AT_ONCE)
        if kinds:
            # The expression hides the type's index, so the database reads in revision order.
            page = page.where((_column.type + "").in_(kinds))
        if until is not None:
            page = page.where(_column.revision <= until)
        while rows := self._rows(page.where(_column.revision > revision)):
            yield from rows
            revision = rows[-1].revision

    def _rows(self, statement: Select[Any]) -> list[StoredResource]:
        return [
            StoredResource._make(row)
            for row in self._connection.execute(statement.where(self._in_scope))
        ]

    def _matching(self, query: Query) -> Iterator[ColumnElement[bool]]:
        # The expression hides the type's indexes. SQLite would walk one, however few can match.
        is_narrow = any(next(iter(one), "").startswith(_NARROW) for one in query.terms)
        yield (_column.type + "" if is_narrow else _column.type) == query.kind
        yield _column.body.is_not(None)
        yield from (_column.id.in_(ids) for ids in query.ids)
        yield from (_column.status.in_(statuses) for statuses in query.statuses)
        yield from (_column.starts_at >= start for start in query.starts_from)
        yield from (
            _column.starts_at.between(_NO_START + 1, end - 1) for end in query.starts_before
        )
        yield from (first <= _UPDATED for first in query.updated_from)
        yield from (end > _UPDATED for end in query.updated_before)
        chained = [
            {f"{name}={target.kind}/{found}" for target in targets for found in self.ids(target)}
            for name, targets in query.chains
        ]
        for choices in (*query.terms, *chained):
            digests = [_digest(query.kind, term) for term in choices]
            yield _column.revision.in_(
                select(terms.c.revision).where(
                    terms.c.scope == self._scope, terms.c.term.in_(digests)
                )
            )


class ResourceWriter(ResourceReader):
    """One transaction. No other writer of these resources runs beside it."""

    def __init__(self, connection: Connection, owner: "Resources") -> None:
        super().__init__(connection, owner.scope)
        self._owner = owner
        owner.revisions.add(connection, 0)
        self.now = owner.database.time(connection)

    def revision(self) -> int:
        return self._owner.revisions.value(self._connection)

    def put(self, written: Iterable[Json]) -> None:
        for chunk in chunks({key_of(resource): resource for resource in written}.items()):
            rows, index = [], []
            for revision, (key, resource) in zip(self._clear(dict(chunk)), chunk, strict=True):
                found = search_values_of(resource, self._owner.base_url)
                rows.append(
                    self._row(key, revision, found.version)
                    | {
                        "updated_at": found.updated,
                        "status": found.status[:64]
                        if found.status and storable(found.status)
                        else None,
                        "starts_at": _NO_START if found.start is None else found.start,
                        "body": encode(resource),
                    }
                )
                index += [
                    {"scope": self._scope, "revision": revision, "term": digest}
                    for digest in {_digest(resource["resourceType"], term) for term in found.terms}
                ]
            self._connection.execute(insert(resources), rows)
            if index:
                self._connection.execute(insert(terms), index)

    def remove(self, keys: Iterable[str], *, stored_before: int | None = None) -> None:
        rows = (row for row in self.get(keys).values() if row.text is not None)
        for chunk in chunks(r for r in rows if stored_before is None or r.stored < stored_before):
            revisions = self._clear([row.key for row in chunk])
            self._connection.execute(
                insert(resources),
                [
                    self._row(row.key, revision, row.version)
                    for revision, row in zip(revisions, chunk, strict=True)
                ],
            )

    def _row(self, key: str, revision: int, version: str) -> dict[str, Any]:
        kind, _, identity = key.partition("/")
        return {
            "scope": self._scope,
            "revision": revision,
            "type": kind,
            "id": identity,
            "version": version if storable(version) else "",
            "stored_at": self.now,
            "starts_at": _NO_START,
        }

    def _clear(self, keys: Collection[str]) -> Sequence[int]:
        """Delete the rows of these resources, and give each its next revision."""
        if old := [row.revision for row in self.get(keys).values()]:
            for table in (resources, terms):
                self._connection.execute(
                    delete(table).where(table.c.scope == self._scope, table.c.revision.in_(old))
                )
        last = self._owner.revisions.add(self._connection, len(keys))
        return range(last - len(keys) + 1, last + 1)


class Resources:
    def __init__(self, database: Database, scope: str, base_url: str | None) -> None:
        self.database = database
        self.scope = scope
        self.base_url = base_url
        self.revisions = Counter(database, scope, "revision")

    @contextmanager
    def viewing(self) -> Iterator[ResourceReader]:
        with self.database.reading() as connection:
            yield ResourceReader(connection, self.scope)

    @contextmanager
    def editing(self, lease: Lease | None = None) -> Iterator[ResourceWriter]:
        """With a lease, the transaction commits only while that lease is held."""
        with lease.fenced() if lease else self.database.writing() as connection:
            yield ResourceWriter(connection, self)

    def revision(self) -> int:
        with self.database.reading() as connection:
            return self.revisions.value(connection)

    def steps(self, revision: int) -> range:
        """Returns revisions from this one to the latest, at intervals that are quick to read."""
        return range(revision + STEP, self.revision() + STEP, STEP)

    def mirror(
        self, found: Iterable[Json], lease: Lease | None = None, step: int = AT_ONCE
    ) -> None:
        """Stores what a server sent, unless that version or a later one is already stored."""
        for chunk in chunks((one for one in found if storable(one.get("id"))), step):
            with self.viewing() as view:
                news = _newer(view, chunk)
            if news:
                with self.editing(lease) as edit:
                    edit.put(_newer(edit, news))

    def forget_removed(self, lease: Lease, before: int) -> None:
        with lease.fenced() as connection:
            connection.execute(
                delete(resources).where(
                    _column.scope == self.scope, _column.body.is_(None), _column.stored_at < before
                )
            )


def _newer(view: ResourceReader, found: list[Json]) -> list[Json]:
    held = view.get(map(key_of, found))
    return [resource for resource in found if _replaces(resource, held.get(key_of(resource)))]


def _replaces(resource: Json, held: StoredResource | None) -> bool:
    if held is None or held.text is None:
        return True
    if held.text == encode(resource):
        return False
    new = search_values_of(resource, None)
    if new.version.isdecimal() and held.version.isdecimal():
        return (len(new.version), new.version) >= (len(held.version), held.version)
    return new.updated is None or held.updated is None or new.updated >= held.updated
