"""The booking lock, which lets the API book while a batch runs.

`If-Match` on a Slot and a Task cannot stop one patient or doctor from getting two different Slots
at one time. So the API and the worker each take a second lease for the length of a write. While the
API holds it, it reads again and notes whose time it takes. While a batch holds it, it drops the
bookings that concern anything noted since it read, and solves those again.
"""

import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain

from adapter.client import Client
from adapter.db import Lease
from adapter.db.resources import chunks
from adapter.db.scope import Scope
from adapter.db.state import State
from adapter.repository.bookings import (
    BookingRepository,
    RepositoryWrapper,
    in_groups,
    whole_pathways,
)
from adapter.repository.fhir_server.booker import booker
from adapter.repository.fhir_server.rivals import CheckedBookings
from adapter.repository.fhir_server.transactions import entries_of
from adapter.repository.outcome import WriteOutcome
from adapter.settings import Settings
from mapping.fhir import Change, Entry, Json
from mapping.fhir import extensions as ext
from mapping.fhir.raw import at, text_at
from mapping.fhir.times import parse_millis
from mapping.model.errors import StoreError
from mapping.model.problem import DAY

LONGEST_WAIT = 40
RETRY_SECONDS = 0.02
TRANSACTIONS_PER_LOCK = 3
"""This many for each call that may be in flight, so that all of those calls end together."""
_MAX_ENTRIES = 150
"""A larger `--bundle-size` counts as this, or the API's callers would wait long for the lock."""
MAX_NOTED = 5_000
_NOTE, _EVERYTHING = "taken", "*"


class BookingLock:
    def __init__(self, scope: Scope, lease_seconds: float) -> None:
        self._store, self._key, self._seconds = scope.store, f"{scope.key}-turn", lease_seconds
        self._state = State(scope.store.database, self._key)

    @contextmanager
    def hold(self) -> Iterator[Lease]:
        deadline = time.monotonic() + max(LONGEST_WAIT, 2 * self._seconds)
        while (lease := self._store.try_lease(self._key, seconds=self._seconds)) is None:
            if time.monotonic() > deadline:
                raise StoreError("another process has been writing bookings for too long")
            time.sleep(RETRY_SECONDS)
        with lease:
            yield lease

    def note(self, lock: Lease, change: Change) -> None:
        """Call this before sending the change, which may be written even if its answer is lost."""
        if marks := _shared_resources(change):
            marks |= self.noted()
            self._state.set_note(
                lock, _NOTE, sorted(marks) if len(marks) <= MAX_NOTED else [_EVERYTHING]
            )

    def noted(self) -> set[str]:
        return set(self._state.note(_NOTE) or ())

    def forget(self, lock: Lease) -> None:
        if self.noted():
            self._state.set_note(lock, _NOTE, [])


def beside_other_writers(
    repository: BookingRepository,
    settings: Settings,
    scope: Scope,
    lease: Lease,
    client: Client | None,
) -> BookingRepository:
    """Makes a batch's repository safe beside the API and, on a server, beside other systems."""
    if settings.ehr or settings.is_read_only:
        return (
            repository  # The one takes the lock and checks by itself, and the other never writes.
        )
    locked = LockedBookings(repository, settings, scope, client)
    return CheckedBookings(locked, client, lease, settings.poll_overlap) if client else locked


class LockedBookings(RepositoryWrapper[BookingRepository]):
    """Adds the booking lock to the worker's repository. `client` is for its FHIR server."""

    def __init__(
        self, inner: BookingRepository, settings: Settings, scope: Scope, client: Client | None
    ) -> None:
        super().__init__(inner)
        self._settings, self._client = settings, client
        self._lock = BookingLock(scope, settings.lease_seconds)

    def entries(self) -> Iterable[Entry]:
        with self._lock.hold() as lock:
            if self._client and lock.journal.pending():
                booker(self._settings, self._client, lock).recover()
            self._lock.forget(lock)
        return self._inner.entries()

    def write(self, changes: Sequence[Change]) -> WriteOutcome:
        outcome = WriteOutcome()
        count = TRANSACTIONS_PER_LOCK * (self._client.in_flight.current if self._client else 2)
        transactions = in_groups(changes, min(self._settings.bundle_size, _MAX_ENTRIES), entries_of)
        for number, some in enumerate(chunks(transactions, count)):
            group = list(chain.from_iterable(some))
            time.sleep(2 * RETRY_SECONDS if number else 0)  # lets a waiting caller take the lock
            with self._lock.hold():
                noted = self._lock.noted()
                late = {one.request for one in group if noted and _touches(one, noted)}
                late = whole_pathways(late, group)
                outcome.lost |= late
                outcome.add(self._inner.write([one for one in group if one.request not in late]))
        return outcome


def _touches(change: Change, noted: set[str]) -> bool:
    marks = _shared_resources(change)
    return bool(marks) and (_EVERYTHING in noted or not noted.isdisjoint(marks))


def _shared_resources(change: Change) -> set[str]:
    """Names what the change's new Appointments use: the patient, the staff's days and budgets."""
    marks = set()
    for appointment in change.appointments:
        patient, *others = at(appointment, "participant.actor")
        marks.add(_named(patient))
        days = {appointment["start"][:10]}
        days |= {
            str((parse_millis(appointment[end]) or 0) // (1000 * DAY)) for end in ("start", "end")
        }
        staff = [name for name in map(_named, others) if not name.startswith("Location/")]
        marks.update(f"{name} {day}" for name in staff for day in days)
        if {ext.CHRONIC.url, ext.PRICE.url} <= set(at(appointment, "extension.url")):
            marks.add("budgets")
    return marks


def _named(actor: Json) -> str:
    paths = ("reference", "identifier.value", "display")
    return next(filter(None, (text_at(actor, path) for path in paths)), "")
