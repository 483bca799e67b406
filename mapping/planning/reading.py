"""Reads a hospital's FHIR resources into weekly demand and supply."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from math import ceil, inf
from statistics import median
from typing import NamedTuple

from mapping.audit import suitability
from mapping.audit.sessions import local_day, resolve_session
from mapping.fhir.resolve.catalogue import VisitMatcher
from mapping.fhir.resolve.index import Item
from mapping.fhir.resolve.queue import RequestQueue
from mapping.fhir.resolve.resolved import ResolvedRequest, ResolvedResources
from mapping.fhir.resolve.schedule_slots import TimedSlot
from mapping.fhir.resolve.schedules import ResolvedSchedule, SlotService
from mapping.fhir.resolve.supply import Seated, SlotSupply
from mapping.fhir.types import Json
from mapping.model.errors import UnreadableError
from mapping.model.grouping import grouped
from mapping.model.problem import (
    DAY,
    Budget,
    Calendar,
    Patient,
    Problem,
    Request,
    Restriction,
    Slot,
    Urgency,
    Visit,
    published_slot,
)
from mapping.model.solution import Session
from mapping.planning.model import (
    MAX_TARGET_WEEKS,
    Agenda,
    Allowance,
    Capacity,
    Demand,
    HalfDay,
    Stream,
    VisitHistory,
)

WEEK = 7 * DAY
USUAL_TARGET_DAYS = 60
MIN_HISTORY_DAYS = 14
SESSION_MINUTES = 240
_OFFERED = ("free", "busy", "busy-tentative")
_LASTING = frozenset(
    {"not_accessible", "needs_home_care", "needs_on_site", "needs_in_person", "no_telemedicine"}
    | {"other_town", "doctor_gender", "wrong_specialty", "too_little_experience"}
    | {"outside_catchment", "other_performer", "wrong_age"}
)
"""The hard rules that bar a whole agenda, and not only some of its times."""


class _Counted(NamedTuple):
    wanted: ResolvedRequest
    waiting: int
    """Its sessions that are still to be booked."""
    is_recent: bool


def read_capacity(
    resolved: ResolvedResources,
    weeks: int,
    target_days: int | None,
    is_ours: Callable[[Json], bool] = lambda _: True,
) -> Capacity:
    """`target_days` shortens any longer wait that a request's own deadline allows."""
    counted = list(_requests(resolved, is_ours))
    asked = [one.wanted.request.asked or resolved.now for one in counted if one.is_recent]
    days = ceil((resolved.now - min(asked, default=resolved.now)) / DAY)
    days = days if days >= MIN_HISTORY_DAYS else 0
    problem = _problem(resolved, {it.wanted.request.key: it.wanted for it in counted}, is_ours)
    slots = grouped((slot.calendar, slot) for slot in problem.slots.values())
    calendars = [problem.calendars[key] for key in sorted(slots)]
    supply = _Supply(resolved, problem, weeks + MAX_TARGET_WEEKS)
    agendas = [supply.agenda(calendar, slots[calendar.key]) for calendar in calendars]
    offering = grouped((it, place) for place, one in enumerate(calendars) for it in one.visits)
    demand: dict[Stream, Demand] = defaultdict(Demand)
    unserved: dict[str, Counter[str]] = defaultdict(Counter)
    for (request, patient, visit), waiting, is_recent in counted:
        faults = {
            place: _faults(resolved, problem, request, slots[calendars[place].key][-1])
            for place in offering.get(visit.key, ())
        }
        usable = [place for place, rules in faults.items() if not rules]
        if not usable:
            fewest = sorted(faults.values(), key=len) or [["not_offered"]]
            unserved[visit.key][min(fewest[0])] += bool(waiting)
            continue
        stream = Stream(
            visit.key,
            _target_weeks(request, target_days),
            tuple((place, supply.minutes(visit, agendas[place])) for place in usable),
            visit.price * visit.chronic,
            patient.needs_access and any("not_accessible" in rules for rules in faults.values()),
            request.urgency > min(Urgency),
        )
        weekly = request.sessions * 7 / days if is_recent and days else 0
        demand[stream] = Demand(demand[stream].backlog + waiting, demand[stream].weekly + weekly)
    recent = Counter(one.wanted.visit.key for one in counted if one.is_recent)
    names = Counter(visit.name for visit in problem.visits.values())
    return Capacity(
        weeks,
        agendas,
        dict(sorted(demand.items())),
        {
            key: VisitHistory(_name(visit, names), _codes(visit), recent[key], +unserved[key])
            for key, visit in problem.visits.items()
        },
        supply.budgets,
        supply.busy(),
        days,
        has_served=any(one.is_recent and not one.waiting for one in counted),
    )


def _requests(resolved: ResolvedResources, is_ours: Callable[[Json], bool]) -> Iterator[_Counted]:
    """Yields the requests that wait, and those that were made within the policy's history."""
    waiting = RequestQueue(resolved, {}).open
    since = resolved.now - resolved.policy.protection.history_days * DAY
    for item in resolved.index.all("ServiceRequest"):
        contact = None if item.fault else item.record.contact
        is_recent = bool(contact and since < resolved.clock.first(contact) <= resolved.now)
        is_recent = is_recent and resolved.redundancies.is_valid_order(item)
        if is_ours(item.resource) and (is_recent or item.key in waiting):
            with suppress(UnreadableError):
                sessions = waiting[item.key].request.sessions if item.key in waiting else 0
                yield _Counted(_wanted(resolved, item), sessions, is_recent)


def _wanted(resolved: ResolvedResources, item: Item) -> ResolvedRequest:
    """An export often lacks the patients of completed requests, who then have no needs."""
    with suppress(UnreadableError):
        return resolved.wanted(item, resolved.patients.subject_of(item))
    dates, (visit, course, *_) = resolved.dates(item), resolved.catalogue.visit_for(item.record)
    sessions = item.record.course.sessions or course.sessions or 1
    request = Request(item.key, "", visit.key, dates.urgency, sessions)
    request = replace(request, deadline=dates.deadline, asked=dates.asked)
    return ResolvedRequest(request, Patient(""), visit)


def _problem(
    resolved: ResolvedResources,
    wanted: Mapping[str, ResolvedRequest],
    is_ours: Callable[[Json], bool],
) -> Problem:
    """Returns a problem whose slots are all those to come, taken or not."""

    def seats(
        schedule: ResolvedSchedule,
        offered: SlotService,
        slots: list[TimedSlot],
        visits: frozenset[str],
    ) -> Iterator[tuple[frozenset[str], Seated]]:
        if visits and not (schedule.closed or offered.closed):
            coming = (it for it in slots if it.span.start > resolved.now)
            usable = (it for it in coming if it.record.status in _OFFERED)
            yield visits, [(it, it.record.capacity) for it in usable if is_ours(it.item.resource)]

    visits = {one.visit.key: one.visit for one in wanted.values()}
    matcher = VisitMatcher(resolved.catalogue, visits.values())
    supply = SlotSupply(resolved.timetable, resolved.closures, matcher, seats)
    return resolved.problem(wanted, supply, resolved.timetable.booked, resolved.now)


def _faults(
    resolved: ResolvedResources, problem: Problem, request: Request, slot: Slot
) -> list[str]:
    session = Session(request.key, (slot.key,), slot.calendar, slot.start, slot.end, slot.offset)
    found = suitability.check(
        problem, resolved.policy.rules, resolve_session(problem, session, None)
    )
    return [one.rule for one in found if one.rule in _LASTING]


def _target_weeks(request: Request, target_days: int | None) -> int:
    days = target_days or USUAL_TARGET_DAYS
    if request.deadline and request.asked:
        own = (request.deadline - max(request.asked, request.earliest or 0)) // DAY
        days = min(own, target_days or own)
    return min(max(days, 0) // 7, MAX_TARGET_WEEKS)


def _codes(visit: Visit) -> tuple[str, ...]:
    return tuple(sorted("|".join(code) for code in visit.codes or visit.specialties))


def _name(visit: Visit, names: Counter[str]) -> str:
    """Adds the code to a name that several visits have."""
    code = next(iter(_codes(visit)), visit.key).rpartition("|")[2]
    return visit.name if names[visit.name] == 1 else f"{visit.name} ({code})"


def _half_day(start: int, offset: int) -> HalfDay:
    return (local_day(start, offset) + 3) % 7 + 1, (start + offset) % DAY >= 13 * 3_600


class _Supply:
    def __init__(self, resolved: ResolvedResources, problem: Problem, horizon: int) -> None:
        self._resolved, self._problem, self._horizon = resolved, problem, horizon
        self._seats_a_day = Counter[tuple[str | None, int]]()
        for slot in problem.slots.values():
            doctor = problem.calendars[slot.calendar].doctor
            self._seats_a_day[doctor, local_day(slot.start, slot.offset)] += slot.seats
        self.budgets: list[Allowance] = []
        self._budgets_of: dict[str, list[int]] = defaultdict(list)
        for site in problem.sites.values():
            for budget in site.budgets:
                self._budgets_of[site.key].append(len(self.budgets))
                self.budgets.append(self._allowance(site.key, budget))

    def minutes(self, visit: Visit, agenda: Agenda) -> float:
        """A visit takes whole Slots, unless they are long enough to be cut."""
        own, slot = visit.minutes or agenda.slot_minutes, agenda.slot_minutes
        is_cut = slot >= max(self._resolved.policy.fhir.cut_slots_from_minutes, 2 * own)
        own += visit.turnaround
        return own if is_cut else ceil(own / slot) * slot

    def agenda(self, calendar: Calendar, slots: Sequence[Slot]) -> Agenda:
        """After its last published week, an agenda is taken to go on as in the weeks before."""
        now, site = self._problem.now, self._problem.sites[calendar.site]
        doctor = self._problem.doctors.get(calendar.doctor or "")
        limit = doctor.daily_limit if doctor else None
        opened, taken = Counter[int](), Counter[int]()
        for slot in slots:
            week, seats = (slot.start - now) // WEEK, slot.seats
            day = self._seats_a_day[calendar.doctor, local_day(slot.start, slot.offset)]
            if Restriction.CLOSED not in slot.restrictions:
                usable = seats * min(1, (day if limit is None else limit) / day)
                opened[week] += round(usable * (slot.end - slot.start) / 60)
                taken[week] += self._taken_minutes(slot)
        whole = max(1, max(slot.start - now + 3 * DAY for slot in slots) // WEEK)
        weekly = sum(opened[week] for week in range(whole)) / whole
        length = max(1, round(median(slot.end - slot.start for slot in slots) / 60))
        return Agenda(
            schedule=calendar.schedule,
            site=site.name or site.key,
            doctor=(doctor.name or doctor.key) if doctor else "",
            weekly=weekly,
            free=[
                max(0, (opened[week] if week < whole else weekly) - taken[week])
                for week in range(self._horizon)
            ],
            slot_minutes=length,
            longest_session=max(length, min(SESSION_MINUTES, (limit or SESSION_MINUTES) * length)),
            staff=calendar.staff,
            room=site.room,
            budgets=tuple(it for key in (site.key, *site.part_of) for it in self._budgets_of[key]),
            half_days=frozenset(_half_day(slot.start, slot.offset) for slot in slots),
        )

    def busy(self) -> dict[str, frozenset[HalfDay]]:
        found: dict[str, frozenset[HalfDay]] = defaultdict(frozenset)
        sites = self._resolved.sites
        for schedule, slots in self._resolved.timetable.slots_by_schedule.items():
            spans = (row.span for row in slots.rows.values() if row.record.status in _OFFERED)
            own = {_half_day(it.start, it.offset) for it in spans if it.start > self._problem.now}
            for key in filter(None, (*schedule.staff, sites.place(schedule.location).site.room)):
                found[key] |= own
        return dict(found)

    def _taken_minutes(self, slot: Slot) -> int:
        timetable, length = self._resolved.timetable, (slot.end - slot.start) // 60
        timed = timetable.timed_slot(published_slot(slot.key))
        if timed is None or timed.record.status != "free":
            return length * slot.seats
        spans = (one.span for one in timetable.by_slot.get(timed.key, ()) if one.span)
        return min(length * slot.seats, sum(span.end - span.start for span in spans) // 60)

    def _allowance(self, site: str, budget: Budget) -> Allowance:
        problem, first, last = self._problem, budget.start or 0, budget.end or inf
        spent = sum(
            one.price
            for one in problem.commitments
            if one.chronic and one.site and first <= one.start <= last
            if site in (one.site, *problem.sites[one.site].part_of)
        )
        end = min(self._horizon, (last - problem.now) / WEEK)
        weeks = range(max(0, (first - problem.now) // WEEK), max(0, ceil(end)))
        return Allowance(problem.sites[site].name or site, max(0, budget.amount - spent), weeks)
