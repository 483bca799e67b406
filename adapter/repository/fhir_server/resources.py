"""The API's repository for a FHIR server. It passes writes on, and copies their results."""

import logging
import time
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager

from adapter.client import Client, ServerSettings
from adapter.db import Lease
from adapter.db.scope import Scope
from adapter.logs import describe
from adapter.repository.fhir_server.booker import booker
from adapter.repository.fhir_server.history import server_history
from adapter.repository.fhir_server.reading import NOT_FREE, read_around, search_instant
from adapter.repository.fhir_server.rivals import OCCUPYING, RivalCheck
from adapter.repository.fhir_server.writing import ServerRecords, send
from adapter.repository.history import ResourceHistory
from adapter.repository.records import AnyOf, Pairs
from adapter.repository.resources import SHADOWED, ResourceRepository, UnitOfWork
from adapter.settings import Settings
from mapping.fhir.raw import key_of
from mapping.fhir.reference import ID, of_kind, server_keys
from mapping.fhir.types import Change, Json, Version
from mapping.model.errors import PrenotaError, RefusedError
from mapping.rest.cancelling import made_by_prenota
from mapping.rest.writes import AppliedWrite, Write, WriteResult
from mapping.self_booking.request_reader import RefreshScope

log = logging.getLogger(__name__)

FILLED = "filled"
"""The note in which the worker leaves the server's FHIR version, once it has read the server."""
_VERDICT = ("businessStatus", "description", "_description")
_OVERLAP = 5
"""Seconds before the booking lock from which rivals are sought. A caller waits for the search."""


class ServerResources(ResourceRepository):
    def __init__(self, settings: Settings, scope: Scope, server: ServerSettings) -> None:
        super().__init__(settings, scope)
        self._client = Client(server, settings.fhir_version)
        # A caller is waiting, and may hold the booking lock.
        self._client.retry_seconds = server.timeout
        self._records = ServerRecords(self._client, settings.selection)
        self._filled: Version | None = None
        self._locked_at = 0.0
        self._rivals = RivalCheck(self._client, self._copied, OCCUPYING)

    def version(self) -> Version:
        return self._noted() or self._client.version

    def search(self, kind: str, params: Pairs = (), any_of: AnyOf | None = None) -> list[Json]:
        return self._records.search(kind, params, any_of)

    def named(self, kind: str, words: Sequence[str]) -> list[Json]:
        return self._records.named(kind, words)

    def require_ready(self) -> None:
        if self._noted() is None:
            raise RefusedError(503, "the FHIR server has not been read yet")

    def close(self) -> None:
        self._client.close()

    def history(self, days: int) -> ResourceHistory:
        known, selection = super().history(days).entries, self.settings.selection
        return server_history(
            self._client, selection, known, self.policy, self.settings.now(), days
        )

    def refresh_patient(self, key: str) -> bool:
        kind, _, identity = key.partition("/")
        if not ID.fullmatch(identity):
            return False
        if kind == "Patient":
            found = list(filter(None, [self._client.read(kind, identity)]))
        elif kind == "ServiceRequest":
            found = self._find(kind, "_id", [identity])
        else:
            appointment = self._client.read("Appointment", identity) or {}
            return any(
                map(self.refresh_patient, server_keys(appointment.get("basedOn"), "ServiceRequest"))
            )
        if not found:
            return False
        patients = server_keys(found[0].get("subject"), "Patient") or of_kind([key], "Patient")
        found += self._find("ServiceRequest", "subject", list(patients))
        found += read_around(self._client, self.policy, self.settings.now(), found)
        named = {key_of(one): one for one in found}
        # A Slot under an Appointment is read as busy, though one that we offer may have room left.
        with self.scope.resources.viewing() as view:
            offered = {key for key, row in view.get(of_kind(named, "Slot")).items() if row.text}
        self.scope.resources.mirror(one for key, one in named.items() if key not in offered)
        return True

    def refresh(self, keys: Collection[str], around: RefreshScope | None = None) -> None:
        """Slots are read before Appointments, for the reason that `reading.py` gives."""
        ask, found = self._client.search_any, list[Json]()
        for kind in {key.partition("/")[0] for key in keys}:
            found += ask(kind, "_id", [key.partition("/")[2] for key in of_kind(keys, kind)])
        unseen = {
            key: self._client.read(*key.split("/")) for key in {*keys} - {*map(key_of, found)}
        }
        found += filter(None, unseen.values())
        found += ask("Appointment", "slot", of_kind(keys, "Slot"))
        if around and around.span:
            first, last = (
                f"ge{search_instant(around.span[0])}",
                f"le{search_instant(around.span[1])}",
            )
            since = search_instant(
                time.time() - self.settings.interval - self.settings.sweep_interval
            )
            lately = ("_lastUpdated", f"ge{since}")
            found += (new := ask("Schedule", "actor", around.staff | around.places, [lately]))
            schedules = around.schedules.union(map(key_of, new))
            taken = ask(
                "Slot", "schedule", schedules, [("start", first), ("start", last), NOT_FREE]
            )
            # Leave and a recurring Appointment may have begun long before the day that they take.
            taken += ask("Slot", "schedule", schedules, [lately, ("status", "busy-unavailable")])
            found += (slot for slot in taken if slot.get("status") != "free")
            found += ask("Appointment", "actor", around.staff, [("date", first), ("date", last)])
            if self.version() is Version.R5:
                earlier = ask("Appointment", "actor", around.staff, [lately, ("date", last)])
                found += (one for one in earlier if "recurrenceTemplate" in one)
            found += ask("Appointment", "actor", around.sites, [lately])
        self.scope.resources.mirror({key_of(one): one for one in found}.values())
        if gone := [key for key, one in unseen.items() if one is None]:
            with self.scope.resources.editing() as edit:
                edit.remove(gone)

    def begin(self, lock: Lease) -> None:
        self._locked_at = time.monotonic()
        if lock.journal.pending() and not self.settings.is_read_only:
            touched = booker(self.settings, self._client, lock).recover()
            self.refresh(touched)
            with self.scope.resources.viewing() as view:
                tasks = [row.resource for row in view.get(of_kind(touched, "Task")).values()]
            self.refresh(server_keys(tasks, "Appointment"))

    def commit(self, lock: Lease, change: Change) -> bool:
        try:
            write = booker(self.settings, self._client, lock).write
            outcome = self._rivals.around(lock, write, [change], self._locked_at - _OVERLAP)
            if outcome.withdrawn:
                self._rivals.restore(lock, change)
        finally:
            for kind in ("Task", "Slot", "Appointment"):
                self.scope.state.flag(kind)
        if outcome.refused:
            log.warning("the server refused a change of %s", change.request)
            raise RefusedError(502, "the FHIR server refused the change; see its log")
        tasks = list(filter(made_by_prenota, self._find("Task", "focus", [change.request])))
        self.scope.resources.mirror(tasks)
        written = {*map(key_of, (*change.slots, *change.amended))}
        self.refresh(written | server_keys(tasks, "Appointment"))
        return change.request in outcome.committed

    def _copied(self, keys: Collection[str]) -> dict[str, Json]:
        with self.scope.resources.viewing() as view:
            return {key: row.resource for key, row in view.get(keys).items() if row.text}

    def _noted(self) -> Version | None:
        if self._filled is None and (noted := self.scope.state.note(FILLED)):
            self._filled = Version(noted)
        return self._filled

    def _write(self, writes: Sequence[Write], *, whole: bool) -> list[WriteResult]:
        results = self._send(writes, whole=whole)
        committed = [result for result in results if isinstance(result, AppliedWrite)]
        try:
            self._copy_to_database(committed)
        except PrenotaError as error:
            log.warning(
                "a write succeeded, but only the next poll will show it: %s", describe(error)
            )
        for result in results:
            # A server that does not roll back answers 200, with the refusal inside an entry.
            if whole and isinstance(result, RefusedError):
                message = f"{result.message} (it kept {len(committed)} other entries)"
                raise RefusedError(result.status, message, result.element)
        return results

    @contextmanager
    def unit_of_work(self) -> Iterator[UnitOfWork]:
        yield UnitOfWork(self._find, self._write_guarded)

    def _write_guarded(self, writes: Sequence[Write]) -> list[WriteResult]:
        """Not every server accepts `If-Match` on a new resource, so a new Task is created first."""
        if (task := writes[0]).if_match == "0" and task.resource:
            self._send([_by_identifier(task.resource)], whole=True)
            raise RefusedError(409, "the Task is new: read again")
        return self._write(writes, whole=True)

    def _send(self, writes: Sequence[Write], *, whole: bool) -> list[WriteResult]:
        if self.settings.is_read_only:
            raise RefusedError(422, SHADOWED)
        return send(self._client, writes, whole=whole)

    def _find(self, kind: str, name: str, values: Sequence[str]) -> list[Json]:
        selection = self.settings.selection
        ours = selection.search(kind) if kind == "ServiceRequest" else []
        return self._client.search_any(kind, name, values, ours)

    def _copy_to_database(self, committed: list[AppliedWrite]) -> None:
        """Lets the caller read what they wrote at once, and tells the worker to poll."""
        for kind in {result.key.partition("/")[0] for result in committed}:
            self.scope.state.flag(kind)
        resources = self.scope.resources
        back = {result.key: result.resource for result in committed if result.resource}
        with resources.viewing() as view:
            known = [back[key] for key, row in view.get(back).items() if row.text]
        requests = [one for one in back.values() if one["resourceType"] == "ServiceRequest"]
        if self.settings.selection.request_filter:
            requests = self._find("ServiceRequest", "_id", [one["id"] for one in requests])
        tasks = [one for one in back.values() if one["resourceType"] == "Task"]
        resources.mirror({key_of(one): one for one in (*known, *requests, *tasks)}.values())


def _by_identifier(task: Json) -> Write:
    """Returns a conditional create of the Task with no state, as the next write may fail."""
    identifier = task["identifier"][0]
    condition = f"identifier={identifier['system']}|{identifier['value']}"
    blank = {name: value for name, value in task.items() if name not in _VERDICT}
    return Write("POST", "Task", resource=blank | {"status": "requested"}, condition=condition)
