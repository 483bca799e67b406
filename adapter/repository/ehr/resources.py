"""The API's repository for an EHR. It passes on bookings and cancellations, and keeps the rest."""

import logging
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from adapter.client import Client, ServerSettings
from adapter.db import Lease
from adapter.db.scope import Scope
from adapter.repository.database import writes as local
from adapter.repository.database.rivals import DatabaseRivals
from adapter.repository.ehr.booker import AWAITING, EhrBooker, Result, unsettled
from adapter.repository.ehr.calls import AppointmentCalls
from adapter.repository.ehr.copying import EhrCopy
from adapter.repository.fhir_server.resources import FILLED
from adapter.repository.fhir_server.writing import ServerRecords
from adapter.repository.records import AnyOf, Pairs
from adapter.repository.resources import ResourceRepository, UnitOfWork
from adapter.settings import Settings
from mapping.fhir import Change, Json, Version
from mapping.fhir.raw import version_id
from mapping.fhir.reference import ID, server_keys
from mapping.fhir.resolve.index import resource_types_read
from mapping.i18n.text import _
from mapping.model.errors import RefusedError, ServerError, ServerUnavailableError
from mapping.rest import copies
from mapping.rest.writes import Write, WriteResult
from mapping.self_booking.request_reader import RefreshScope

log = logging.getLogger(__name__)

_REFUSED = _("the EHR refused this change")


class EhrResources(ResourceRepository):
    def __init__(self, settings: Settings, scope: Scope, server: ServerSettings) -> None:
        super().__init__(settings, scope)
        assert server.profile is not None
        self._client = Client(server, settings.fhir_version)
        self._client.retry_seconds = server.timeout
        self._calls = AppointmentCalls(self._client, server.profile.write)
        self._copy = EhrCopy(self._client, settings, scope)
        self._patients = ServerRecords(self._client, settings.selection)
        self._decided_at = 0

    def version(self) -> Version:
        return Version(self.scope.state.note("version") or self._client.version)

    def require_ready(self) -> None:
        if self.scope.state.note(FILLED) is None:
            raise RefusedError(503, "the FHIR server has not been read yet")

    def close(self) -> None:
        self._client.close()

    def search(self, kind: str, params: Pairs = (), any_of: AnyOf | None = None) -> list[Json]:
        search = self._patients.search if kind == "Patient" else super().search
        return search(kind, params, any_of)

    def named(self, kind: str, words: Sequence[str]) -> list[Json]:
        return self._patients.named(kind, words) if kind == "Patient" else self.search(kind)

    def refresh_patient(self, key: str) -> bool:
        if not ID.fullmatch(key.partition("/")[2]):
            return False
        is_patient = key.startswith("Patient/")
        patients = {key} if is_patient else server_keys(self._copy.stored([key]), "Patient")
        began = self.scope.resources.revision()
        self._copy.store(found := self._copy.reader().about(patients), began)
        return bool(found if is_patient else patients)

    def refresh(self, keys: Collection[str], around: RefreshScope | None = None) -> None:
        """What is near a new time is read just before it is booked, so only Slots are read here."""
        self._copy.refresh([key for key in keys if key.startswith("Slot/")])

    def begin(self, lock: Lease) -> None:
        self._decided_at = self.scope.resources.revision()

    def commit(self, lock: Lease, change: Change) -> bool:
        if change.request in unsettled(lock):
            raise RefusedError(409, AWAITING.text)
        rivals = DatabaseRivals(self._decided_at, resource_types_read(self.policy))
        with _passed_on():
            result = EhrBooker(self._copy, lock, rivals).write([change])
        self._decided_at = self.scope.resources.revision()
        if result in (Result.PENDING, Result.UNANSWERED):
            raise RefusedError(409, AWAITING.text)
        return result is Result.COMMITTED

    @contextmanager
    def unit_of_work(self) -> Iterator[UnitOfWork]:
        yield UnitOfWork(
            lambda kind, name, values: [
                one for value in values for one in self.search(kind, [(name, value)])
            ],
            lambda writes: self._write(writes, whole=True),
        )

    def _write(self, writes: Sequence[Write], *, whole: bool) -> list[WriteResult]:
        if not whole:
            return list(map(self._write_alone, writes))
        checked = list(map(self._checked, writes))
        if any(one.kind == "ServiceRequest" and one.entry is None for one in writes[:1]):
            self._require_patient(writes[0])
        for write, old in checked:
            is_ended = write.kind == "Appointment" and not copies.is_live(write.resource or {})
            if is_ended and old and copies.is_live(old) and (key := copies.ehr_key(old)):
                with _passed_on():
                    self._calls.cancel(key, write.resource or {})
        with self.scope.resources.editing() as edit:
            return local.apply(edit, [write for write, _old in checked])

    def _write_alone(self, write: Write) -> WriteResult:
        try:
            return self._write([write], whole=True)[0]
        except RefusedError as refusal:
            return refusal

    def _checked(self, write: Write) -> tuple[Write, Json | None]:
        """Returns the write as it is stored, and the resource that it replaces."""
        with self.scope.resources.viewing() as view:
            ids = view.ids(write.query) if write.condition else filter(None, [write.id])
        old = next(iter(self._copy.stored(f"{write.kind}/{id}" for id in ids).values()), None)
        if write.method == "POST" and write.condition and old:
            return write, None
        try:
            if old and write.if_match not in (None, version_id(old)):
                raise RefusedError(412, f"{write.url} has changed: read it again")
            new = copies.edited(write.resource, None if write.method == "POST" else old)
        except RefusedError as refusal:
            raise refusal.inside(write.entry) from None
        return replace(write, resource=new), old

    def _require_patient(self, write: Write) -> None:
        """Refuses an order for an unknown patient at once, so that its sender can correct it."""
        for key in server_keys((write.resource or {}).get("subject"), "Patient"):
            if not (self._copy.stored([key]) or self.refresh_patient(key)):
                raise RefusedError(422, f"the EHR has no {key}", "ServiceRequest.subject")


@contextmanager
def _passed_on() -> Iterator[None]:
    """The EHR's own words may quote a patient's record, so a caller is not given them."""
    try:
        yield
    except ServerUnavailableError:
        raise
    except ServerError as error:
        log.warning("%s", error.unquoted)
        raise RefusedError(422, _REFUSED) from None
