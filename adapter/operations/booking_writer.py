"""Writes the bookings that callers choose, one at a time, under the booking lock."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from adapter.db import Lease
from adapter.repository.booking_lock import LONGEST_WAIT, BookingLock
from adapter.repository.resources import SHADOWED, ResourceRepository
from mapping.fhir import Change
from mapping.i18n.text import _
from mapping.model.errors import RefusedError
from mapping.shadow.world import is_booked_live

CHANGING = _("the booking is changing just now: try again")


class BookingWriter:
    def __init__(self, repository: ResourceRepository) -> None:
        self._repository = repository
        self._booking_lock = BookingLock(repository.scope, repository.settings.lease_seconds)
        self._thread_lock = threading.RLock()
        self._held: Lease | None = None

    @contextmanager
    def locked(self) -> Iterator[Lease]:
        """While this lasts, no batch and no other caller writes a booking. Calls may nest."""
        if not self._thread_lock.acquire(timeout=LONGEST_WAIT):
            raise RefusedError(503, "too many bookings are being written just now")
        try:
            if self._held:
                yield self._held
                return
            with self._booking_lock.hold() as lock:
                self._repository.begin(lock)
                self._held = lock
                try:
                    yield lock
                finally:
                    self._held = None
        finally:
            self._thread_lock.release()

    def commit(self, lock: Lease, change: Change) -> bool:
        """Returns False if the change was not written, because another write conflicts with it."""
        rollout = self._repository.settings.rollout
        if rollout and not rollout.proposes:
            order = self._repository.search(
                "ServiceRequest", [("_id", change.request.split("/")[1])]
            )
            if not any(is_booked_live(one, rollout) for one in order):
                raise RefusedError(422, SHADOWED)
        self._booking_lock.note(lock, change)
        return self._repository.commit(lock, change)
