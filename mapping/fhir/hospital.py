"""Reads a hospital: which requests are open, and what they could be booked into."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace

from mapping.answer import Waiting
from mapping.fhir import codes
from mapping.fhir.catalogue import Matcher
from mapping.fhir.diary import Booked
from mapping.fhir.elements import UnreadableError
from mapping.fhir.index import Item, ParseCache, has_valid_id, reference_to
from mapping.fhir.parts import version_id
from mapping.fhir.reading import Reading, Wanted, collector_paused
from mapping.fhir.records.orders import RequestRecord
from mapping.fhir.supply import Supply, Vacancies
from mapping.fhir.types import Entry, Hospital, Order, Source, Verdict, Version
from mapping.fhir.values import Link
from mapping.model import DAY, Code
from mapping.policy import Policy


@collector_paused()
def read_hospital(
    entries: Iterable[Entry],
    policy: Policy,
    now: int,
    *,
    version: Version | None = None,
    base_url: str | None = None,
    cache: ParseCache | None = None,
) -> Hospital:
    """An unusable resource is set aside. Only input that is mostly STU3 raises InputError."""
    reading = Reading(entries, policy, now, version, base_url, cache)
    queue, diary = _Queue(reading), reading.diary
    visits = {one.visit.key: one.visit for one in queue.open.values()}
    matcher = Matcher(reading.catalogue, visits.values())
    supply = Supply(diary, matcher, Vacancies(diary))
    # Two days back is enough for today's workload, and for a journey from the last visit.
    problem = reading.problem(queue.open, supply, diary.booked, since=now - 2 * DAY)
    unmatched = _unmatched(reading, queue.open.values(), supply, matcher)
    slots = [reading.index.items[key] for key in supply.slots]
    participants = {rota: reading.rotas.participants(rota) for rota in set(supply.rotas.values())}
    source = Source(
        orders=queue.orders,
        slots={item.key: item.resource for item in slots},
        seat_bookings={
            item.key: max(item.record.bookings, diary.ours_in_slot.get(item.key, 0))
            for item in slots
            if item.record.capacity > 1
        },
        actors={key: participants[rota] for key, rota in supply.rotas.items()},
    )
    return Hospital(
        problem=problem,
        version=reading.version,
        skipped=reading.notes.all_skipped(),
        waiting=tuple(queue.waiting),
        warnings=reading.notes.warnings(),
        unmatched=unmatched,
        source=source,
    )


class _Queue:
    """Sorts the requests into open, waiting, set aside and settled."""

    def __init__(self, reading: Reading) -> None:
        self.reading, self.index, self.diary = reading, reading.index, reading.diary
        self.open: dict[str, Wanted] = {}
        self.waiting: list[Waiting] = []
        self.orders: dict[str, Order] = {}
        self._tasks: dict[str, Item] = {}
        for task in self.index.all("Task"):
            if task.record:
                self._tasks.setdefault(task.record.request, task)
        for item in self.index.all("ServiceRequest"):
            verdict = self._judge(item)
            if has_valid_id(item.resource) and (verdict or item.key in self.open):
                self.orders[item.key] = self._order(item, verdict)

    def _judge(self, item: Item) -> Verdict | None:
        record: RequestRecord = item.record
        notes, task = self.index.notes, self._tasks.get(item.key)
        unsettled = task is not None and task.resource.get("status") != "completed"
        if record.status and record.status not in self.reading.policy.fhir.request_statuses:
            if record.status == "unknown":
                notes.warn(item.key, "its status is unknown, which fhir.request_statuses lacks")
            text = f"Not booked: the request's status is {record.status}."
            return Verdict("closed", text) if unsettled else None
        if record.not_an_order:
            notes.skip(item.key, record.not_an_order)
            return Verdict("closed", f"Not booked: {record.not_an_order}.") if unsettled else None
        try:
            wanted = self._wanted(item)
        except UnreadableError as fault:
            notes.skip(item.key, str(fault))
            text = f"This request cannot be booked as it stands: {fault}."
            is_ours_to_answer = unsettled or (task is None and not self._held(item))
            return Verdict("unusable", text, "unusable") if is_ours_to_answer else None
        held = self._held(item)
        if len(held) >= wanted.request.sessions:
            names = ", ".join(one.item.key for one in held)
            return Verdict("booked", f"Already booked: {names}.") if unsettled else None
        if waiting := self._unconfirmed(item, task):
            self.waiting.append(waiting)
            return None
        if waiting := self._hindrance(wanted, record, held):
            self.waiting.append(waiting)
            return Verdict("waiting", waiting.message, waiting.reason)
        request = replace(
            wanted.request,
            sessions=wanted.request.sessions - len(held),
            held=self.reading.held(held),
            usual_doctor=self._usual_doctor(wanted),
        )
        self.open[item.key] = wanted._replace(request=request)
        return None

    def _held(self, item: Item) -> list[Booked]:
        return self.diary.by_request.get(item.key, [])

    def _wanted(self, item: Item) -> Wanted:
        if item.fault:
            raise UnreadableError(item.fault)
        patients = self.reading.patients
        person = patients.person(patients.find(item.record.subject, item))
        if person.item.record.deceased:
            raise UnreadableError("its patient has died")
        if not person.item.record.active:
            raise UnreadableError(f"the record of its patient, {person.item.key}, is not active")
        return self.reading.wanted(item, person)

    def _unconfirmed(self, item: Item, task: Item | None) -> Waiting | None:
        """A search can lag behind a write, and then the Task knows more than the input shows."""
        if task is None:
            return None
        for link in task.record.booked:
            value = (link.reference or "").removeprefix("urn:uuid:")
            ours = Link(system=codes.APPOINTMENT_IDENTIFIER, value=value or "?")
            found = [
                self.index.resolve(one, task, "Appointment", loosely=True) for one in (link, ours)
            ]
            if not any(target.item for target in found):
                message = (
                    f"{task.key} reports {found[0].key} as booked, but that Appointment was not "
                    "found. If it is gone, set the Task's status to requested."
                )
                return Waiting(item.key, "appointment_missing", message)
        return None

    def _hindrance(
        self, wanted: Wanted, record: RequestRecord, held: list[Booked]
    ) -> Waiting | None:
        key, reading = wanted.request.key, self.reading
        own = self.diary.by_patient.get(wanted.patient.key, ())
        for one in own:
            if one.could_be_any_time:
                message = (
                    f"The time of the patient's {one.item.key} cannot be read, so any booking "
                    "might clash with it. Correct that Appointment."
                )
                return Waiting(key, "unreadable_appointment", message)
        if not reading.policy.fhir.wait_if_booked_by_hand:
            return None
        ordered = reading.clock.first(record.authored) if record.authored else reading.now
        for one in own:
            unexplained = not one.requests and one.span and one.span.start > ordered
            if unexplained and self._is_for(one, wanted):
                message = (
                    f"The patient already has {one.item.key} for this service, perhaps booked "
                    "by hand for this request. Set its basedOn to the request that it serves."
                )
                return Waiting(key, "perhaps_booked", message)
        return None

    def _is_for(self, booked: Booked, wanted: Wanted) -> bool:
        if booked.services or booked.specialties:
            return self.reading.catalogue.serves(wanted.visit, booked.services, booked.specialties)
        return not self.reading.catalogue.named(wanted.visit).isdisjoint(booked.staff)

    def _usual_doctor(self, wanted: Wanted) -> str | None:
        seen = [
            (one.span.start, one.doctor)
            for one in self.diary.by_patient.get(wanted.patient.key, ())
            if one.span and one.doctor and one.item.record.status != "noshow"
            if wanted.request.key in one.requests
            or (one.span.start <= self.reading.now and self._was_for(one, wanted))
        ]
        return max(seen)[1] if seen else None

    def _was_for(self, booked: Booked, wanted: Wanted) -> bool:
        orders = filter(None, map(self.index.items.get, booked.requests))
        same = any(order.record.codes & wanted.visit.codes for order in orders)
        return self._is_for(booked, wanted) if booked.services or not same else same

    def _order(self, item: Item, verdict: Verdict | None) -> Order:
        record: RequestRecord = item.record
        patient = record.subject and self.reading.patients.find(record.subject, item)
        task = self._tasks.get(item.key)
        held = [one.item for one in self._held(item)]
        return Order(
            patient=reference_to(patient) if patient and patient.item else None,
            service=record.service,
            task=task.resource if task and has_valid_id(task.resource) else None,
            held=tuple(one.key for one in held if has_valid_id(one.resource)),
            lapsed=self.diary.lapsed.get(item.key, 0),
            verdict=verdict,
            version=version_id(item.resource),
            prescription=self.reading.prescription(item),
        )


def _unmatched(
    reading: Reading, wanted: Iterable[Wanted], supply: Supply, matcher: Matcher
) -> dict[Code, int]:
    offered = set().union(*{calendar.visits for calendar in supply.calendars.values()})
    counts: Counter[Code] = Counter()
    for request, _, visit in wanted:
        if visit.key in offered:
            continue
        if visit.key not in matcher.code_offered:
            counts.update(visit.codes or visit.specialties)
        elif visit.key not in matcher.served:
            counts.update(visit.specialties)
            reading.notes.warn(request.key, "its service is offered only under other specialties")
    return dict(sorted(counts.items()))
