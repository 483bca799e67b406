"""The actions of patients and of the booking office, for the pages and for the API.

Resources are given by key. `by` is the patient to whom the caller is confined, or None for staff.
"""

import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import replace
from datetime import date
from functools import partial

from adapter.client.client import escape
from adapter.db import Lease
from adapter.operations.booking_writer import CHANGING, BookingWriter
from adapter.operations.cancel_request import cancel_request
from adapter.operations.self_booking import SelfBooking
from adapter.repository.cache import ResourceCache
from adapter.repository.resources import ResourceRepository
from mapping.fhir import Change, Json
from mapping.fhir.codes import ORDER_INTENTS
from mapping.fhir.marks import (
    choosing_until,
    wants_earlier,
    with_choosing,
    with_earlier_wish,
    with_patient_status,
)
from mapping.fhir.raw import at, tagged
from mapping.fhir.read.values import parse_token
from mapping.fhir.translation import read_translated
from mapping.fhir.types import TaskState
from mapping.fhir.write import holds
from mapping.fhir.write.transactions import NAMESPACE
from mapping.i18n.text import _
from mapping.intake.orders import with_prescription
from mapping.model.errors import RefusedError
from mapping.rest import cancelling, needs, proposals
from mapping.rest.cancelling import REJECTED
from mapping.rest.needs import PatientNeeds
from mapping.rest.resource_index import aliases_of, identifier_alias
from mapping.rest.search_values import audience
from mapping.rest.validation import validate_resource
from mapping.rest.writes import AppliedWrite, Write, applied_write, versioned_update
from mapping.self_booking import stated
from mapping.self_booking.cancellation import cancellation
from mapping.self_booking.directory import NO_VISIT, OfferedVisit, offered_service
from mapping.self_booking.finding import FindQuery, FindResult, ProposalId
from mapping.self_booking.request_reader import RequestReader
from mapping.self_booking.stated import NO_COMMENT, Comment
from mapping.self_booking.subjects import ALREADY_REQUESTED, SubjectResolver, not_found

ATTEMPTS = 4
_STAFF_ONLY = _("only the booking office can do this")
_DECIDED = _("this request is not awaiting approval")
_NOT_ORDERED = _("this request is not an open order")
_NO_REASON = _("say why, as the patient will read it")
_CLOSED = _("This request was closed already, so your reason was not recorded.")
_QUEUED = TaskState("waiting", _("It is in the queue."))


class FrontDesk:
    def __init__(self, repository: ResourceRepository) -> None:
        self._repository, self._settings, self._policy = (
            repository,
            repository.settings,
            repository.policy,
        )
        self._writer = BookingWriter(repository)
        resources = repository.scope.resources
        counted = bool(repository.settings.rules and repository.settings.rules.has_limits)
        self._cache = ResourceCache(
            resources,
            lambda: RequestReader(
                repository.policy, repository.version(), resources.base_url, with_standing=counted
            ),
        )

    def read_ahead(self) -> Iterator[None]:
        return self._cache.read_ahead()

    def visits(self) -> list[OfferedVisit]:
        with self._reading(None) as (reader, _):
            return reader.directory(self._settings.now()).offered

    def patient(self, patient: str, *, by: str | None) -> Json:
        """Returns the current Patient, and refreshes the copy of their requests and
        Appointments.
        """
        return self._fresh(patient, "Patient", by)

    def ask(
        self,
        patient: str,
        code: str,
        *,
        by: str | None,
        note: str = "",
        earliest: date | None = None,
        urgency: str = "routine",
        once: str | None = None,
        prescription: str = "",
    ) -> Json:
        """Creates a request. A patient's own awaits approval, unless the visit is self-bookable.

        A second call with the same `once` returns the request that the first call created.
        """
        if by and urgency != "routine":
            raise RefusedError(403, "patients do not set their own urgency", "urgency")
        name = _request_name(patient, code, once)
        now, version, service = self._settings.now(), self._repository.version(), parse_token(code)
        with self._writer.locked():
            self.patient(patient, by=by)
            with self._reading(by) as (reader, subjects):
                directory, own = reader.directory(now), subjects.requests(patient, service)
                if not any(parse_token(visit.code) == service for visit in directory.offered):
                    raise RefusedError(422, NO_VISIT, "code")
                for request in own:
                    if name in at(request, "identifier.value"):
                        return request
                if any(map(subjects.is_open, own)):
                    raise RefusedError(409, ALREADY_REQUESTED)
                request = proposals.new_request(
                    patient, directory.concept(service), name, now, version
                )
                is_order = by is None or directory.is_self_bookable(service)
            request = proposals.with_urgency(
                proposals.with_note_and_start(request, note, earliest), urgency
            )
            request = proposals.as_order(request, self._policy.fhir)
            request = with_prescription(request, prescription)
            request |= {} if is_order else {"intent": "proposal"}
            request |= {"requester": {"reference": by}} if by else {}
            return self._write(Write("POST", "ServiceRequest", resource=request))

    def propose(self, patient: str, sent: Json, once: str | None) -> AppliedWrite:
        """Stores what a patient may state of the ServiceRequest they sent, to await approval.

        A second call with the same `once` returns the request that the first call created.
        """
        now, version = self._settings.now(), self._repository.version()
        asked = proposals.patient_statement(sent, self._policy.fhir, now)
        with self._writer.locked():
            self.patient(patient, by=patient)
            with self._reading(patient) as (reader, subjects):
                directory = reader.directory(now)
                service = offered_service(directory, asked.codes, sent)
                name = _request_name(patient, "|".join(service), once)
                own = subjects.requests(patient, service)
                for request in own:
                    if name in at(request, "identifier.value"):
                        return applied_write(200, request)
                if any(map(subjects.is_open, filter(proposals.is_patient_proposal, own))):
                    raise RefusedError(409, ALREADY_REQUESTED)
                concept = directory.concept(service)
            request = proposals.new_request(patient, concept, name, now, version)
            request = proposals.with_note_and_start(request, asked.note, asked.earliest)
            request = proposals.as_order(request, self._policy.fhir)
            request |= {"intent": "proposal", "requester": {"reference": patient}}
            stored = self._write(Write("POST", "ServiceRequest", resource=request))
            return applied_write(201, stored)

    def approve(self, request: str, *, by: str | None, urgency: str = "routine") -> Json:
        _require_staff(by)
        found = self._fresh(request, "ServiceRequest", by)
        order = proposals.with_urgency(proposals.approved(found), urgency)
        if order == found and found.get("status") not in cancelling.ENDED_STATUSES:
            return found
        if not self._awaits_approval(found):
            raise RefusedError(409, _DECIDED)
        return self._write(versioned_update(order))

    def reject(self, request: str, reason: str, *, by: str | None) -> Json:
        """Rejects a proposed request. Returns its Task, which tells the patient why."""
        _require_staff(by)
        if not (reason := proposals.clean_text(reason, "reason")):
            raise RefusedError(422, _NO_REASON, "reason")

        def allowed(found: Json) -> bool:
            if found.get("intent") in ORDER_INTENTS:
                raise RefusedError(422, _DECIDED)
            return True

        why = REJECTED.format(reason)
        task = cancel_request(
            self._repository, _id_in(request), allowed, by_patient=False, why=why
        )[0]
        if read_translated(task, "description") != why:
            raise RefusedError(409, _CLOSED)
        return task

    def withdraw(self, request: str, *, by: str | None) -> Json:
        """Revokes the request and cancels what is booked for it. Returns its Task."""
        base_url = self._repository.scope.resources.base_url

        def allowed(found: Json) -> bool:
            return by in (None, audience(found, base_url))

        return cancel_request(
            self._repository, _id_in(request), allowed, by_patient=by is not None
        )[0]

    def needs(self, patient: str, *, by: str | None) -> PatientNeeds:
        return self._needs(patient, by)[2]

    def state_needs(self, patient: str, stated: PatientNeeds, *, by: str | None) -> None:
        with self._writer.locked():
            record, flags, old = self._needs(patient, by)
            with self._reading(by) as (reader, _):
                needs.validate_needs(stated, old, reader.index.by_kind["Location"])
            changed = needs.changed_flags(patient, flags, stated, old, self._policy.language)
            writes = [
                versioned_update(one) if "id" in one else Write("POST", "Flag", resource=one)
                for one in changed
            ]
            if (restated := needs.with_needs(record, stated, old, self._policy.fhir)) != record:
                writes.insert(0, versioned_update(restated))
            if writes:
                self._repository.write(writes, whole=True)
                self._repository.refresh_patient(patient)

    def want_earlier(self, request: str, wanted: bool, *, by: str | None) -> Json:
        """Records whether the patient wants offers of an earlier time. Returns the Task."""
        mark = partial(with_earlier_wish, wanted=wanted)
        return self._mark_task(request, by, mark, lambda task: wants_earlier(task) == wanted)

    def choose(self, request: str, is_choosing: bool, *, by: str | None) -> Json:
        """Keeps batches from booking the request for as long as a hold lasts, or lets them."""
        now, seconds = self._settings.now(), 60 * self._policy.reception.hold_minutes

        def is_done(task: Json) -> bool:
            left = choosing_until(task) - now
            return left > seconds - 60 and left > 0 if is_choosing else left <= 0

        mark = partial(with_choosing, until=now + seconds if is_choosing else None)
        return self._mark_task(request, by, mark, is_done)

    def locked(self) -> AbstractContextManager[Lease]:
        """No batch writes between the actions that are done inside this."""
        return self._writer.locked()

    def find(self, search: FindQuery, *, by: str | None) -> FindResult:
        """Searches for times, and books nothing."""
        self._repository.require_ready()
        if key := search.moving or search.request or search.patient or by:
            self._refresh_unless_mirrored(key, by)
        return SelfBooking(self._repository, self._writer, self._cache, by).find(search)

    def referral(
        self, system: str | None, value: str, visits: Sequence[str], *, by: str | None
    ) -> list[str]:
        """Returns the open requests for any of `visits` that have this identifier or
        requisition.
        """
        with self._reading(by) as (_, subjects):
            return subjects.requests_with_identifier(system, value, list(map(parse_token, visits)))

    def booked_as(self, search: FindQuery, *, by: str | None) -> str | None:
        """Returns the hold or booking that already has the exact time that the search asks for."""
        if key := search.moving or search.request or search.patient or by:
            self._refresh_unless_mirrored(key, by)
        with self._reading(by) as (_, subjects):
            return subjects.booked_as(search)

    def locations(self) -> list[Json]:
        with self._reading(None) as (reader, _):
            return list(reader.index.by_kind["Location"].values())

    def identified(self, kind: str, identifiers: Sequence[Json], *, by: str | None) -> list[Json]:
        """Returns the resources that have any of these identifiers. A patient finds no other."""
        values = [one["value"] for one in identifiers]
        if kind == "Patient" and by:
            found = [self.patient(by, by=by)]
        elif kind == "Patient" and self._settings.source:
            with self._repository.unit_of_work() as work:
                found = work.find(kind, "identifier", list(map(escape, values)))
        else:
            with self._reading(by) as (reader, _):
                found = list(reader.index.lookup(map(identifier_alias, values)).values())
        return [
            one
            for one in found
            if one["resourceType"] == kind and "replaced-by" not in at(one, "link.type")
            if any(
                proposals.has_identifier(one, it.get("system"), it["value"]) for it in identifiers
            )
        ]

    def appointment(self, key: str, *, by: str | None) -> Json:
        return self._fresh(key, "Appointment", by)

    def hold(
        self, choice: str, *, by: str | None, patient: str | None = None, may_order: bool = True
    ) -> Json:
        """Holds a proposed time. `patient` is needed if the search named none."""
        return self._self_booking(choice, patient, by).hold(choice, patient, may_order=may_order)

    def book(
        self,
        choice: str,
        *,
        by: str | None,
        patient: str | None = None,
        may_order: bool = True,
        comment: Comment = NO_COMMENT,
        for_patient: bool = False,
    ) -> list[Json]:
        """Books a proposal, a hold or an offer, and cancels the booking that it replaces.

        With `for_patient`, a clerk records that the patient asked for this time.
        """
        return self._self_booking(choice, patient, by).book(
            choice, patient, comment, may_order=may_order, wished=for_patient or by is not None
        )

    def comment(self, appointment: str, comment: Comment, *, by: str | None) -> Json:
        """Changes the comment of a booking, and nothing else."""
        with self._writer.locked():
            found = self.appointment(appointment, by=by)
            with self._reading(by) as (_, subjects):
                subjects.require_cancellable(found)
            commented = stated.with_comment(found, comment, self._repository.version())
            return self._write(versioned_update(commented))

    def confirm(self, appointment: str, *, by: str | None) -> Json:
        """Records that the patient will come."""
        with self._writer.locked():
            found = self.appointment(appointment, by=by)
            with self._reading(by) as (_, subjects):
                subjects.require_cancellable(found)
            if found.get("status") != "booked":
                raise RefusedError(409, CHANGING)
            confirmed = with_patient_status(found, "accepted")
            return found if confirmed == found else self._write(versioned_update(confirmed))

    def cancel(
        self,
        appointment: str,
        *,
        by: str | None,
        reason: Json | None = None,
        comment: Comment = NO_COMMENT,
    ) -> Json:
        """Cancels one booking, releases a hold or declines an offer. The request stays open."""
        end = partial(
            cancellation, appointment, reason or {}, comment, by is not None, self._settings.now
        )
        return self._amend(appointment, "Appointment", by, end)

    @contextmanager
    def _reading(self, by: str | None) -> Iterator[tuple[RequestReader, SubjectResolver]]:
        self._repository.require_ready()
        with self._cache.reader() as reader:
            yield reader, SubjectResolver(reader, by, self._settings.now())

    def _fresh(self, key: str, kind: str, by: str | None) -> Json:
        stranger = kind == "Patient" and by not in (None, key)
        if stranger or not key.startswith(f"{kind}/") or not self._repository.refresh_patient(key):
            raise not_found(key)
        with self._reading(by) as (_, subjects):
            return subjects.own(key, kind)

    def _refresh_unless_mirrored(self, key: str, by: str | None) -> None:
        """The mirror keeps a patient up to date only while they have an open request."""
        if not self._settings.source:
            return
        with suppress(RefusedError), self._reading(by) as (_, subjects):
            kind = key.partition("/")[0]
            subjects.own(key, kind)
            statuses = self._policy.fhir.request_statuses
            if kind != "Patient" or any(
                r.get("status") in statuses for r in subjects.requests(key)
            ):
                return
        self._fresh(key, key.partition("/")[0], by)

    def _self_booking(self, choice: str, patient: str | None, by: str | None) -> SelfBooking:
        self._repository.require_ready()
        if ProposalId.from_reference(choice) is None:
            self.appointment(choice, by=by)
        elif somebody := patient or by:
            self._refresh_unless_mirrored(somebody, by)
        return SelfBooking(self._repository, self._writer, self._cache, by)

    def _mark_task(
        self,
        request: str,
        by: str | None,
        mark: Callable[[Json], Json],
        is_done: Callable[[Json], bool],
    ) -> Json:
        def step(reader: RequestReader, subjects: SubjectResolver) -> Change | Json:
            order, task = subjects.own(request, "ServiceRequest"), reader.task(request)
            if task and is_done(task):
                return task
            if order.get("intent") not in (*ORDER_INTENTS, "option") or not subjects.is_open(order):
                raise RefusedError(409, _NOT_ORDERED)
            booking_context = reader.booking_context(request, [], self._settings.now())
            change = holds.task_change(booking_context, None if task else _QUEUED)
            task = tagged(change.task | {"for": order["subject"]}, self._settings.selection.tag)
            return replace(change, task=mark(task))

        return self._amend(request, "ServiceRequest", by, step)

    def _amend(
        self,
        key: str,
        kind: str,
        by: str | None,
        step: Callable[[RequestReader, SubjectResolver], Change | Json],
    ) -> Json:
        """Commits the change that `step` returns, until `step` returns the final resource
        instead.
        """
        with self._writer.locked() as lock:
            for _attempt in range(ATTEMPTS):
                self._fresh(key, kind, by)
                with self._reading(by) as (reader, subjects):
                    change = step(reader, subjects)
                    taken = reader.slots_taken(change.request) if isinstance(change, Change) else ()
                if isinstance(change, Change) and change.amended:
                    self._repository.refresh(taken)
                    with self._reading(by) as seen:
                        change = step(*seen)
                if not isinstance(change, Change):
                    return change
                self._writer.commit(lock, change)
        raise RefusedError(409, CHANGING)

    def _needs(self, patient: str, by: str | None) -> tuple[Json, list[Json], PatientNeeds]:
        record = self.patient(patient, by=by)
        with self._reading(by) as (reader, _):
            flags = list(reader.index.referring_to(aliases_of(record), "Flag").values())
        return record, flags, needs.needs_of(record, flags, self._policy.fhir, self._settings.now())

    def _awaits_approval(self, request: Json) -> bool:
        return (
            request.get("intent") == "proposal"
            and request.get("status") not in cancelling.ENDED_STATUSES
        )

    def _write(self, write: Write) -> Json:
        assert write.resource
        validate_resource(write.resource, self._repository.version(), self._policy)
        try:
            (result,) = self._repository.write([write], whole=True)
        except RefusedError as refusal:
            raise RefusedError(409, CHANGING) if refusal.status in (409, 412) else refusal from None
        assert isinstance(result, AppliedWrite)
        return result.resource or self._fresh(result.key, write.kind, None)


def _request_name(patient: str, code: str, once: str | None) -> str:
    return str(uuid.uuid5(NAMESPACE, ascii((patient, code, once))) if once else uuid.uuid4())


def _require_staff(by: str | None) -> None:
    if by is not None:
        raise RefusedError(403, _STAFF_ONLY)


def _id_in(request: str) -> str:
    return request.removeprefix("ServiceRequest/")
