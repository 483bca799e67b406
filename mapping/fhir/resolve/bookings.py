"""Turns existing Appointments into sessions, for the audit and for a site's own limits."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace

from mapping.fhir.read.orders import RequestRecord
from mapping.fhir.resolve.breaches import resource_breaches
from mapping.fhir.resolve.catalogue import VisitMatcher
from mapping.fhir.resolve.index import Target
from mapping.fhir.resolve.links import LinkResolver
from mapping.fhir.resolve.resolved import RECENT_WORK, ResolvedRequest, ResolvedResources
from mapping.fhir.resolve.schedule_slots import TimedSlot
from mapping.fhir.resolve.schedules import ResolvedSchedule, SlotService
from mapping.fhir.resolve.sites import NO_LOCATION
from mapping.fhir.resolve.supply import Seated, SlotSupply
from mapping.fhir.resolve.timetable import ActiveAppointment, Timetable
from mapping.fhir.types import Bookings, Entry, Version
from mapping.model.errors import UnreadableError
from mapping.model.memory import gc_paused
from mapping.model.policy import Policy
from mapping.model.problem import (
    DAY,
    HORIZON,
    Calendar,
    Patient,
    Problem,
    Request,
    Slot,
    Visit,
    piece_key,
    published_slot,
    slot_parts,
)
from mapping.model.solution import Session

_LOOK_BACK = 366 * DAY


@gc_paused()
def read_bookings(
    entries: Iterable[Entry],
    policy: Policy,
    now: int,
    *,
    version: Version | None = None,
    base_url: str | None = None,
) -> Bookings:
    return build_bookings(ResolvedResources(entries, policy, now, version, base_url))


@gc_paused()
def build_bookings(resolved: ResolvedResources, since: int | None = None) -> Bookings:
    """Returns the existing Appointments in the form that the audit checks.

    An active Appointment becomes a session if it has one readable request and readable Slots. Any
    other is a commitment, and is checked only for clashes. With `since`, the same goes for the
    Appointments of a request that has none after that instant.
    """
    timetable = resolved.timetable
    wanted = _requests(resolved, since)
    checked = [one for one in timetable.booked if _is_session(one, wanted, resolved)]
    keys = {one.key for one in checked}
    rest = [_as_commitment(one) for one in timetable.booked if one.key not in keys]
    for one in rest if since is None else ():
        if not one.hold:
            message = "without a request and Slots, only its clashes are checked"
            resolved.notes.warn(one.key, message)
    faults = list(resource_breaches(resolved, wanted, checked, rest))

    audited = {one.requests[0] for one in checked}
    wanted = {
        key: _less_unchecked(one, keys, resolved) for key, one in wanted.items() if key in audited
    }
    offered = {one.visit.key for one in wanted.values()}
    links = LinkResolver(resolved, wanted, keys, offered, auditing=True)
    wanted = {key: one._replace(request=links.linked(one.request)) for key, one in wanted.items()}

    def seats(
        schedule: ResolvedSchedule,
        offered: SlotService,
        slots: list[TimedSlot],
        visits: frozenset[str],
    ) -> Iterator[tuple[frozenset[str], Seated]]:
        seated = []
        for slot in (slot for slot in slots if slot.key in timetable.by_slot):
            own = [one for one in timetable.by_slot[slot.key] if one.key in keys]
            if timetable.is_cut(slot):
                seated += [(_piece(slot, one), 1) for one in own]
            elif own:
                others = timetable.seats_taken(slot.key) - len(own)
                seated.append((slot, max(1, slot.record.capacity - others)))
        yield visits, seated

    visits = {one.visit.key: one.visit for one in wanted.values()}
    matcher = VisitMatcher(resolved.catalogue, visits.values())
    supply = SlotSupply(timetable, resolved.closures, matcher, seats)
    combined = {
        frozenset(slot_parts(key)): key for key, one in supply.slots.items() if one.is_combined
    }
    sessions = [_session(one, supply, timetable, combined) for one in checked]
    first = min((session.start for session in sessions), default=resolved.now)
    problem = resolved.problem(wanted, supply, rest, first - RECENT_WORK)
    in_use = set(map(published_slot, supply.slots))
    taken = tuple(one for one in problem.commitments if one.key not in in_use)
    pairs = list(zip(sessions, checked, strict=True))
    return Bookings(
        problem=replace(problem, commitments=taken),
        sessions=tuple(sessions),
        made={
            session: resolved.clock.first(created)
            for session, one in pairs
            if (created := one.item.record.created) and created.offset is not None
        },
        appointments={session: one.key for session, one in pairs},
        faults=tuple(faults),
        skipped=resolved.notes.all_skipped(),
        warnings=resolved.notes.warnings(),
    )


def standing_problem(resolved: ResolvedResources) -> Problem:
    """Models each Appointment as a request with its own slot, so that site rules can count it."""
    wanted, sites = _requests(resolved, resolved.now - _LOOK_BACK), resolved.sites
    requests: dict[str, ResolvedRequest] = {}
    calendars: dict[str, Calendar] = {}
    slots: dict[str, Slot] = {}
    for one in resolved.timetable.booked:
        ordered = next(filter(None, map(wanted.get, one.requests)), None)
        ordered = ordered or _implied_request(one, resolved)
        site = one.site or sites.place(NO_LOCATION).site.key
        others = tuple(key for key in one.staff if key != one.doctor)
        for span in (one.span, *one.later) if one.span else ():
            if resolved.now - _LOOK_BACK < span.start and span.end <= resolved.now + HORIZON:
                key = one.key if span is one.span else piece_key(one.key, span.start)
                request = replace(ordered.request, key=key, sessions=1, rhythm=None)
                requests[key] = ordered._replace(request=request)
                visits = frozenset({ordered.visit.key})
                calendars[key] = Calendar(key, key, site, visits, one.doctor, others)
                slots[key] = Slot(key, key, *span)
    used = {
        key
        for one in calendars.values()
        for key in (one.site, *sites.places[one.site].site.part_of)
    }
    doctors = {one.doctor for one in calendars.values() if one.doctor}
    known = (Target(key, "Practitioner", resolved.index.items.get(key)) for key in doctors)
    return Problem(
        resolved.now,
        requests={key: one.request for key, one in requests.items()},
        patients={one.patient.key: one.patient for one in requests.values()},
        visits={one.visit.key: one.visit for one in requests.values()},
        sites={key: sites.places[key].site for key in used},
        doctors={one.key: resolved.schedules.doctor(one) for one in known},
        calendars=calendars,
        slots=slots,
    )


def _implied_request(booked: ActiveAppointment, resolved: ResolvedResources) -> ResolvedRequest:
    """Builds a request from the Appointment itself, for one that has no readable request."""
    patient, visit = Patient(next(iter(booked.patients), "")), Visit("", codes=booked.services)
    with suppress(UnreadableError):
        item = resolved.index.items.get(patient.key)
        patient = resolved.patients.person(Target(patient.key, "Patient", item)).patient
    with suppress(UnreadableError):
        stated = RequestRecord(
            None, None, codes=booked.services, performer_types=booked.specialties
        )
        visit = resolved.catalogue.visit_for(stated).visit
    return ResolvedRequest(Request("", patient.key, visit.key), patient, visit)


def _as_commitment(booked: ActiveAppointment) -> ActiveAppointment:
    """Drops the patient from a hold that replaces a booking, as they will keep only one of them."""
    return replace(booked, patients=()) if booked.hold and booked.item.record.replaces else booked


def _requests(resolved: ResolvedResources, since: int | None) -> dict[str, ResolvedRequest]:
    """Returns the requests that have an active Appointment, whatever their own status."""
    requests = {}
    for item in resolved.index.all("ServiceRequest"):
        own = resolved.timetable.by_request.get(item.key, ())
        if not any(since is None or (one.span and one.span.end > since) for one in own):
            continue
        try:
            requests[item.key] = resolved.wanted(item, resolved.patients.subject_of(item))
        except UnreadableError as fault:
            if since is None:
                resolved.notes.skip(item.key, str(fault))
    return requests


def _less_unchecked(
    wanted: ResolvedRequest, sessions: set[str], resolved: ResolvedResources
) -> ResolvedRequest:
    """Subtracts from a request those of its Appointments that are not audited as sessions."""
    appointments = resolved.timetable.by_request[wanted.request.key]
    others = [one for one in appointments if one.key not in sessions]
    first = min(one.span for one in appointments if one.span and one.key in sessions)
    request = replace(
        wanted.request,
        sessions=max(1, wanted.request.sessions - len(others)),
        held=resolved.held(one for one in others if one.span and one.span < first),
    )
    return wanted._replace(request=request)


def _is_session(
    booked: ActiveAppointment, wanted: dict[str, ResolvedRequest], resolved: ResolvedResources
) -> bool:
    slots = resolved.timetable.slots_of(booked)
    return (
        not booked.fault
        and not booked.hold
        and len(booked.requests) == 1
        and booked.requests[0] in wanted
        and 0 < len(slots) == len(booked.slots)
        and all(s.offered and abs(s.span.end - resolved.now) <= HORIZON for s in slots)
    )


def _piece(slot: TimedSlot, booked: ActiveAppointment) -> TimedSlot:
    """Returns the part of a Slot that an Appointment takes: all of it, if it was moved outside."""
    own = booked.span or slot.span
    start, end = max(own.start, slot.span.start), min(own.end, slot.span.end)
    return slot.piece(start, end) if start < end else slot.piece(*slot.span[:2])


def _session(
    booked: ActiveAppointment,
    supply: SlotSupply,
    timetable: Timetable,
    combined: dict[frozenset[str], str],
) -> Session:
    def key_in(key: str) -> str:
        slot = timetable.timed_slot(key)
        return _piece(slot, booked).key if slot and timetable.is_cut(slot) else key

    parts = [key_in(key) for key in booked.slots]
    parts = [whole] if (whole := combined.get(frozenset(parts))) else parts
    slots = sorted((supply.slots[key] for key in parts), key=lambda one: one.start)
    first, keys = slots[0], tuple(slot.key for slot in slots)
    return Session(
        booked.requests[0], keys, first.calendar, first.start, slots[-1].end, first.offset
    )
