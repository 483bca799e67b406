"""A batch's repository for an EHR. It books from the database, which holds a copy of the EHR."""

import time
from collections.abc import Collection, Iterable, Sequence

from adapter import stopping
from adapter.client import Client
from adapter.db import Lease
from adapter.db.scope import Scope
from adapter.repository.booking_lock import RETRY_SECONDS, BookingLock
from adapter.repository.bookings import by_pathway, without_requests
from adapter.repository.database.bookings import DatabaseBookings
from adapter.repository.ehr.booker import AWAITING, EhrBooker, Result, unsettled
from adapter.repository.ehr.copying import EhrCopy
from adapter.repository.fhir_server.guarded import note_refusal
from adapter.repository.fhir_server.resources import FILLED
from adapter.repository.outcome import WriteOutcome
from adapter.settings import Settings
from mapping.fhir import Change, Entry, Json, Version, task_id
from mapping.fhir.raw import text_at
from mapping.model.errors import ServerError, ServerUnavailableError

MAX_UNANSWERED = 3
"""A batch stops after this many bookings in a row whose outcome is unknown."""


class EhrBookings(DatabaseBookings):
    def __init__(self, settings: Settings, scope: Scope, lease: Lease, client: Client) -> None:
        super().__init__(settings, scope, lease, Version.R4)
        self.base_url = client.base_url
        self._awaited: list[str] = []
        """The requests that the last read left out, because the EHR has yet to settle them."""
        self._scope, self._copy = scope, EhrCopy(client, settings, scope)
        self._lock = BookingLock(scope, settings.lease_seconds)

    def watch(self, changed: Collection[str]) -> bool:
        """Only a batch reads the EHR, so a notification of an order starts one."""
        return super().watch(()) or "ServiceRequest" in changed

    def entries(self) -> Iterable[Entry]:
        self.version = self._copy.client.version
        self._scope.state.set_note_once("version", self.version)
        with self._lock.hold() as lock:
            plans = {one.id: one for one in unsettled(lock).values()}
        for plan in () if self._copy.client.read_only else plans.values():
            with stopping.shielded(), self._lock.hold() as lock:
                EhrBooker(self._copy, lock).resume(plan)
        held = [entry.resource for entry in super().entries()]
        self._copy.renew(held, self._feed.revision, self._lease)
        self._scope.state.set_note_once(FILLED, self.version)
        with self._lock.hold() as lock:
            self._awaited = sorted(unsettled(lock))
            return without_requests(super().entries(), set(self._awaited))

    def read(self, references: Collection[str]) -> dict[str, Json | None]:
        return self._copy.refresh(references)

    def write(self, changes: Sequence[Change]) -> WriteOutcome:
        outcome, unanswered, tasks_only = WriteOutcome(), 0, []
        for pathway in by_pathway(changes):
            if not any(one.appointments or one.amended for one in pathway):
                tasks_only += pathway
                continue
            requests = {change.request for change in pathway}
            try:
                result = self._write_pathway(pathway, requests)
            except ServerUnavailableError:
                raise
            except ServerError as error:
                for request in requests:
                    note_refusal(outcome, request, error)
                continue
            (outcome.committed if result is Result.COMMITTED else outcome.lost).update(requests)
            unanswered = unanswered + 1 if result is Result.UNANSWERED else 0
            if unanswered >= MAX_UNANSWERED:
                raise ServerUnavailableError("the server does not answer bookings just now")
        outcome.add(super().write(tasks_only))
        return outcome

    def add_to(self, report: Json) -> None:
        """Lists as waiting the requests that the batch could not see."""
        tasks = self._copy.stored(f"Task/{task_id(request)}" for request in self._awaited)
        for request in self._awaited:
            task = tasks.get(f"Task/{task_id(request)}", {})
            reason = text_at(task, "statusReason.coding.code") or AWAITING.reason
            message = task.get("description", AWAITING.text)
            report["waiting"].append({"request": request, "reason": reason, "message": message})

    def _write_pathway(self, pathway: list[Change], requests: set[str]) -> Result:
        time.sleep(RETRY_SECONDS)  # lets a waiting caller take the lock
        with stopping.shielded(), self._lock.hold() as lock:
            if not requests.isdisjoint(unsettled(lock)):
                return Result.LOST
            return EhrBooker(self._copy, lock, self._rivals).write(pathway)
