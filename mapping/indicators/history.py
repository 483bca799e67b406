"""Reads a hospital's FHIR resources into the rows that indicators are computed from."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from operator import itemgetter

from mapping.fhir.read.values import Reference
from mapping.fhir.resolve.index import Item, ParseCache
from mapping.fhir.resolve.prescriptions import cancelled_by_patient
from mapping.fhir.resolve.resolved import ResolvedRequest, ResolvedResources
from mapping.fhir.resolve.sites import NO_LOCATION
from mapping.fhir.resolve.timetable import ActiveAppointment
from mapping.fhir.times import Span
from mapping.fhir.types import Entry, Json, Version
from mapping.indicators.figures import is_in_period
from mapping.indicators.preferences import BookedSession, RequestSessions
from mapping.indicators.rows import RequestRow, SlotRow, mean_km, waiting_row
from mapping.model.errors import UnreadableError
from mapping.model.memory import gc_paused
from mapping.model.policy import Policy
from mapping.model.problem import DAY, Doctor

_OFFERED = ("free", "busy", "busy-tentative")
_Appointments = list[tuple[Span, ActiveAppointment]]
"""A request's Appointments with their times, earliest first."""


@dataclass(slots=True)
class History:
    requests: list[tuple[RequestRow, RequestSessions]] = field(default_factory=list)
    """The rows lack persona and preferences, which the encodings derive from the sessions."""
    seats: list[SlotRow] = field(default_factory=list)
    unreadable: int = 0
    """The number of requests that would count if they could be read."""


@gc_paused()
def read_history(
    entries: Iterable[Entry],
    policy: Policy,
    start: int,
    now: int,
    *,
    version: Version | None = None,
    base_url: str | None = None,
    cache: ParseCache | None = None,
    is_ours: Callable[[Json], bool] = lambda _: True,
) -> History:
    """`is_ours` selects the requests and Slots that count. The rest only give context."""
    resolved = ResolvedResources(entries, policy, now, version, base_url, cache)
    reader = RequestRows(resolved, start)
    history = History(seats=list(_slot_rows(resolved, start, is_ours)))
    for item in resolved.index.all("ServiceRequest"):
        try:
            if is_ours(item.resource) and (found := reader.read(item)):
                history.requests.append(found)
        except UnreadableError:
            history.unreadable += all(span.start >= start for span, _ in reader.appointments(item))
    return history


class RequestRows:
    """Reads the requests that wait, or were booked after the instant `start`."""

    def __init__(self, resolved: ResolvedResources, start: int) -> None:
        self.resolved, self.start = resolved, start
        self._doctors: dict[str, Doctor] = {}

    def appointments(self, request: Item) -> _Appointments:
        active = self.resolved.timetable.by_request.get(request.key, ())
        return sorted(((one.span, one) for one in active if one.span), key=itemgetter(0))

    def read(self, item: Item) -> tuple[RequestRow, RequestSessions] | None:
        resolved, record = self.resolved, item.record
        appointments = self.appointments(item)
        statuses = (None, *resolved.policy.fhir.request_statuses)
        is_open = record.status in statuses and not record.not_an_order
        if not is_open and not (appointments and appointments[0][0].start >= self.start):
            return None
        if item.fault:
            raise UnreadableError(item.fault)
        person = resolved.patients.person(resolved.patients.find(record.subject, item))
        is_open = is_open and person.item.record.active and not person.item.record.deceased
        wanted = resolved.wanted(item, person)
        # A no-show ends the patient's wait, even if the visit is booked again.
        missed = sum(one.item.record.status == "noshow" for _, one in appointments)
        lacks_sessions = len(appointments) + missed < wanted.request.sessions
        if is_open and lacks_sessions and not resolved.redundancy(item):
            row, course = waiting_row(*wanted, resolved.now), RequestSessions(*wanted)
        elif appointments and (found := self._booked(wanted, appointments)):
            row, course = found
        else:
            return None
        return row._replace(declined=self._was_declined(item)), course

    def _booked(
        self, wanted: ResolvedRequest, appointments: _Appointments
    ) -> tuple[RequestRow, RequestSessions] | None:
        resolved, (request, patient, visit) = self.resolved, wanted
        first, last = appointments[0][0].start, appointments[-1][0].start
        created = appointments[0][1].item.record.created
        made = created and resolved.clock.first(created)
        booked_at = min(first, resolved.now, made or first)
        if request.asked == resolved.now:
            request = replace(request, asked=None)  # It states no date, and has no Task.
        row = waiting_row(request, patient, visit, made and booked_at)
        row = row._replace(start=first, booked_at=booked_at)
        if not is_in_period(row, self.start, resolved.now):
            return None
        sessions = tuple(self._session(span, one) for span, one in appointments)
        row = row._replace(
            late=request.deadline is not None and last > request.deadline,
            km=mean_km(patient, (one.site for one in sessions)),
        )
        if visit.chronic:
            request = replace(request, usual_doctor=self._usual_doctor(wanted, booked_at))
        return row, RequestSessions(request, patient, visit, sessions)

    def _was_declined(self, item: Item) -> bool:
        inactive = self.resolved.timetable.inactive_by_request.get(item.key, ())
        given_up = (one.was_booked and cancelled_by_patient(one.item) for one in inactive)
        return bool(item.record.declined_first_offer) or any(given_up)

    def _session(self, span: Span, booked: ActiveAppointment) -> BookedSession:
        sites, timetable = self.resolved.sites, self.resolved.timetable
        site = (sites.places[booked.site] if booked.site else sites.place(NO_LOCATION)).site
        doctor = self._doctor(booked.doctor, booked.item) if booked.doctor else None
        slots = (self.resolved.index.items.get(key) for key in booked.slots)
        placed = [found for slot in slots if (found := timetable.placed(slot))]
        siblings = timetable.slots_by_schedule.get(placed[0].schedule) if placed else None
        edges = siblings.edges.get((span.start + span.offset) // DAY) if siblings else None
        starts = [slot.span.start for slot in placed]
        first, last = (edge in starts for edge in edges or (None, None))
        return BookedSession(*self.resolved.clock.clamp_span(span), site, doctor, first, last)

    def _doctor(self, key: str, owner: Item) -> Doctor:
        if key not in self._doctors:
            target = self.resolved.index.resolve(Reference(key), owner, "Practitioner")
            self._doctors[key] = self.resolved.schedules.doctor(target._replace(key=key))
        return self._doctors[key]

    def _usual_doctor(self, wanted: ResolvedRequest, booked_at: int) -> str | None:
        """Returns the doctor who had last seen the patient for this visit when it was booked."""
        serves = self.resolved.catalogue.serves
        seen = [
            (one.span.start, one.doctor)
            for one in self.resolved.timetable.by_patient.get(wanted.patient.key, ())
            if one.span and one.doctor and one.span.start <= booked_at
            if one.item.record.status != "noshow" and wanted.request.key not in one.requests
            if serves(wanted.visit, one.services, one.specialties)
        ]
        return max(seen)[1] if seen else None


def _slot_rows(
    resolved: ResolvedResources, start: int, is_ours: Callable[[Json], bool]
) -> Iterator[SlotRow]:
    by_slot = resolved.timetable.by_slot
    for schedule, schedule_slots in resolved.timetable.slots_by_schedule.items():
        key, target = next(iter(schedule.doctors.items()), (None, None))
        name = resolved.schedules.doctor(target).name if target else ""
        for row in schedule_slots.rows.values():
            record, span = row.record, row.span
            if not row.usable or record.status not in _OFFERED or span.start < start:
                continue
            occupants = [one for one in by_slot.get(row.key, ()) if not one.hold]
            if record.is_cut and occupants and is_ours(row.item.resource):
                # A Slot that is cut into visits has a seat for each visit of their mean length.
                spans = [one.span or span for one in occupants]
                yield from (SlotRow(one.start, one.end, 1, 1, key, name) for one in spans)
                used = sum(one.end - one.start for one in spans)
                spare = (span.end - span.start - used) * len(spans) // used
                yield SlotRow(span.start, span.end, 0, max(0, spare), key, name)
                continue
            seated = min(sum(one.seats for one in occupants), record.capacity)
            taken = record.capacity if record.status == "busy" else seated
            offer = resolved.schedules.offer(schedule, record.stated, row.item)
            closed = schedule.closed and span.start > resolved.now
            if not taken and (closed or resolved.closures.spans(schedule, offer).overlaps(span)):
                continue
            if is_ours(row.item.resource):
                yield SlotRow(span.start, span.end, taken, record.capacity, key, name)
