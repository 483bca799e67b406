"""Reads the existing Appointments as sessions, for the audit."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace

from mapping.answer import Session
from mapping.audit import Breach
from mapping.fhir.catalogue import Matcher
from mapping.fhir.diary import Booked, Diary, Placed
from mapping.fhir.elements import UnreadableError
from mapping.fhir.reading import Reading, Wanted, collector_paused
from mapping.fhir.rotas import Offer, Rota
from mapping.fhir.sheets import Row
from mapping.fhir.supply import Seated, Supply
from mapping.fhir.types import Bookings, Entry, Version
from mapping.model import DAY, HORIZON
from mapping.policy import Policy


@collector_paused()
def read_bookings(
    entries: Iterable[Entry],
    policy: Policy,
    now: int,
    *,
    version: Version | None = None,
    base_url: str | None = None,
) -> Bookings:
    """A session is a live Appointment with one readable request, in readable Slots.

    Any other stays in the problem as time taken, and is checked here for clashes alone.
    """
    reading = Reading(entries, policy, now, version, base_url)
    diary = reading.diary
    wanted = _requests(reading)
    checked = [one for one in diary.booked if _is_session(one, wanted, reading)]
    keys = {one.item.key for one in checked}
    rest = [_alone(one) for one in diary.booked if one.item.key not in keys]
    for one in rest:
        if not one.hold:
            message = "without a request and Slots, only its clashes are checked"
            reading.notes.warn(one.item.key, message)
    faults = [*_slot_faults(diary, keys), *_request_faults(diary, wanted, keys), *_clashes(rest)]
    faults += [fault for one in checked for fault in _session_faults(one, reading)]

    audited = {one.requests[0] for one in checked}
    wanted = {key: _rest_of(one, keys, reading) for key, one in wanted.items() if key in audited}

    def seats(rota: Rota, offer: Offer, rows: list[Row], wanted: bool) -> Seated:
        seated = []
        for row in rows:
            takers = diary.by_slot.get(row.item.key, ())
            others = sum(one.item.key not in keys for one in takers)
            if others < len(takers):
                seated.append((row, max(1, row.record.capacity - others)))
        return seated

    visits = {one.visit.key: one.visit for one in wanted.values()}
    supply = Supply(diary, Matcher(reading.catalogue, visits.values()), seats)
    sessions = [_session(one, supply) for one in checked]
    since = min((session.start for session in sessions), default=now) - 2 * DAY
    problem = reading.problem(wanted, supply, rest, since)
    taken = tuple(one for one in problem.commitments if one.key not in supply.slots)
    return Bookings(
        problem=replace(problem, commitments=taken),
        sessions=tuple(sessions),
        made={
            session: reading.clock.first(created)
            for session, one in zip(sessions, checked, strict=True)
            if (created := one.item.record.created) and created.offset is not None
        },
        faults=tuple(faults),
        skipped=reading.notes.all_skipped(),
        warnings=reading.notes.warnings(),
    )


def _alone(booked: Booked) -> Booked:
    """A patient will keep either a booking or the hold that may replace it, never both."""
    return replace(booked, patients=()) if booked.hold and booked.item.record.replaces else booked


def _requests(reading: Reading) -> dict[str, Wanted]:
    """Those that have a live Appointment, whatever their status is by now."""
    found = {}
    for item in reading.index.all("ServiceRequest"):
        if item.key not in reading.diary.by_request:
            continue
        try:
            if item.fault:
                raise UnreadableError(item.fault)
            person = reading.patients.person(reading.patients.find(item.record.subject, item))
            found[item.key] = reading.wanted(item, person)
        except UnreadableError as fault:
            reading.notes.skip(item.key, str(fault))
    return found


def _rest_of(wanted: Wanted, sessions: set[str], reading: Reading) -> Wanted:
    """The request, less its Appointments that are not checked as sessions."""
    held = reading.diary.by_request[wanted.request.key]
    others = [one for one in held if one.item.key not in sessions]
    first = min(one.span for one in held if one.span and one.item.key in sessions)
    request = replace(
        wanted.request,
        sessions=max(1, wanted.request.sessions - len(others)),
        held=reading.held(one for one in others if one.span and one.span < first),
    )
    return wanted._replace(request=request)


def _is_session(booked: Booked, wanted: dict[str, Wanted], reading: Reading) -> bool:
    slots = _slots(booked, reading)
    return (
        not booked.fault
        and not booked.hold
        and len(booked.requests) == 1
        and booked.requests[0] in wanted
        and 0 < len(slots) == len(booked.slots)
        and all(s.offer and abs(s.span.end - reading.now) <= HORIZON for s in slots)
    )


def _slots(booked: Booked, reading: Reading) -> list[Placed]:
    found = (reading.diary.placed(reading.index.items.get(key)) for key in booked.slots)
    return [slot for slot in found if slot]


def _session(booked: Booked, supply: Supply) -> Session:
    slots = sorted((supply.slots[key] for key in booked.slots), key=lambda slot: slot.start)
    first, keys = slots[0], tuple(slot.key for slot in slots)
    return Session(
        booked.requests[0], keys, first.calendar, first.start, slots[-1].end, first.offset
    )


def _slot_faults(diary: Diary, sessions: set[str]) -> Iterator[Breach]:
    for key, takers in diary.by_slot.items():
        item = diary.index.items.get(key)
        if item is None or item.kind != "Slot" or item.fault:
            continue
        status, capacity = item.record.status, item.record.capacity
        names = ", ".join(one.item.key for one in takers)
        if status == "free" and len(takers) >= capacity:
            yield Breach("slot_left_free", key, f"It is marked free, but is taken by {names}.")
        if status in ("busy-unavailable", "entered-in-error"):
            yield Breach("slot_withdrawn", key, f"It is {status}, but is taken by {names}.")
        # With two sessions among them, the audit of the sessions tells.
        if len(takers) > max(1, capacity) and sum(t.item.key in sessions for t in takers) < 2:
            yield Breach(
                "no_free_slot", key, f"It has {capacity} seat(s), and is taken by {names}."
            )


def _request_faults(
    diary: Diary, wanted: dict[str, Wanted], sessions: set[str]
) -> Iterator[Breach]:
    for key, one in wanted.items():
        held, most = diary.by_request[key], one.request.sessions
        if len(held) > most and sum(booked.item.key in sessions for booked in held) < 2:
            names = ", ".join(booked.item.key for booked in held)
            yield Breach("booked_twice", key, f"It asks for {most} session(s), and has {names}.")


def _session_faults(booked: Booked, reading: Reading) -> Iterator[Breach]:
    key, slots = booked.item.key, _slots(booked, reading)
    start, end = min(slot.span.start for slot in slots), max(slot.span.end for slot in slots)
    if booked.span and (booked.span.start < start or booked.span.end > end):
        yield Breach("outside_slot", key, "Its time lies outside that of its Slots.")
    if start > reading.now and (closed := slots[0].rota.closed):
        yield Breach("schedule_closed", key, f"{slots[0].rota.item.key} is unusable: {closed}.")


def _clashes(booked: list[Booked]) -> Iterator[Breach]:
    diaries: dict[tuple[str, str], list[tuple[int, int, str, Booked]]] = defaultdict(list)
    for one in booked:
        for rule, people in (("patient_busy", one.patients), ("doctor_busy", one.staff)):
            for person in people if one.span and not one.fault else ():
                assert one.span is not None
                diaries[rule, person].append((one.span.start, one.span.end, one.item.key, one))
    for (rule, person), own in diaries.items():
        until, longest = 0, None
        for start, end, key, one in sorted(own):
            if longest and start < until:
                shared = rule == "doctor_busy" and not set(one.slots).isdisjoint(longest.slots)
                if not shared:
                    yield Breach(rule, person, f"{longest.item.key} and {key} overlap.")
            if longest is None or end > until:
                until, longest = end, one
