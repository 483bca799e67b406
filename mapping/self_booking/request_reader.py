"""Builds the problem for one request as a batch would, from only the resources that affect it."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from mapping.capacity import protect_capacity
from mapping.fhir import Entry, Hospital, ParseCache
from mapping.fhir.codes import INACTIVE_STATUSES, ORDER_INTENTS, TASK_IDENTIFIER
from mapping.fhir.extensions import SEAT_BOOKINGS
from mapping.fhir.marks import pending_hold
from mapping.fhir.raw import at, key_of, objects
from mapping.fhir.resolve.arrivals import arrivals, recent_arrivals
from mapping.fhir.resolve.hospital import build_hospital
from mapping.fhir.resolve.index import Item
from mapping.fhir.resolve.queue import RequestQueue
from mapping.fhir.resolve.resolved import ResolvedResources
from mapping.fhir.resolve.schedule_slots import ScheduleSlots
from mapping.fhir.times import parse_millis, parse_moment
from mapping.fhir.types import Json, Version
from mapping.fhir.write.holds import BookingContext, slots_of
from mapping.i18n.faults import translated
from mapping.i18n.text import _
from mapping.model.errors import RefusedError
from mapping.model.memory import gc_paused
from mapping.model.policy import Policy
from mapping.model.problem import DAY, Arrival, PreviousSession, Problem, Urgency, Visit, piece_key
from mapping.model.solution import Session
from mapping.rest.cancelling import made_by_prenota
from mapping.rest.proposals import as_order, is_tentative
from mapping.rest.resource_index import (
    UNRESOLVED,
    Days,
    ResourceIndex,
    ResourceMap,
    aliases_of,
    identifier_alias,
    referenced_aliases,
)
from mapping.self_booking import picking
from mapping.self_booking.directory import STAFF, VisitDirectory

_ARRIVALS_CACHE_SECONDS, _RESERVED_CACHE_SECONDS = 600, 300
_MAX_CACHED_SEARCHES = 64
_MAX_COMPETITORS = 200
_RECOMPUTE_ONE_IN = 200
"""Reserved slots are recomputed once one in this many requests or Slots has changed."""
_HISTORY_TYPES = ("ServiceRequest", "Procedure", "Encounter")
_NOT_OPEN = _("this request has nothing left to book")
_COURSE_BROKEN = _(
    "several sessions of this course fell through, and the next batch plans it again"
)


class Subject(NamedTuple):
    """The request that needs a time. It and its patient may be stand-ins that are not stored."""

    request: Json
    patient: Json | None = None
    moving: Json | None = None
    """The booked Appointment that is to move to another time."""
    held: Json | None = None
    """The hold that is being confirmed, whose own time is checked again."""

    @property
    def key(self) -> str:
        return key_of(self.request)


class RequestContext(NamedTuple):
    hospital: Hospital
    """The resources and model from which a booking is written."""
    problem: Problem
    """The solver's input, with the one request and its visit's slots."""
    others: tuple[PreviousSession, ...] = ()
    """The other sessions of the course, if this session must fit between them."""


class RefreshScope(NamedTuple):
    """The keys of the resources that a booking depends on, besides its patient's own."""

    keys: set[str]
    """The booking's Slots, their Schedules, and the actors of those Schedules."""
    schedules: set[str]
    staff: set[str]
    places: set[str]
    """The Locations and HealthcareServices whose closure would affect the booking."""
    sites: set[str]
    """The Locations whose budgets the booking may use."""
    span: tuple[int, int] | None


class RequestReader:
    """It caches what it has parsed, and is not thread-safe."""

    def __init__(
        self, policy: Policy, version: Version, base_url: str | None, *, with_standing: bool = False
    ) -> None:
        """`with_standing` reads every Appointment too, as a site's own limits may count any."""
        self._with_standing = with_standing
        self.index = ResourceIndex()
        self.policy, self.version, self.base_url = policy, version, base_url
        self._parsed: dict[int, Item] = {}
        self._slot_cache: dict[tuple[Days, str], dict[str, ScheduleSlots]] = {}
        self._directory: tuple[object, VisitDirectory] | None = None
        self._history: tuple[object, ResolvedResources] | None = None
        self._recent: list[tuple[Arrival, Visit]] = []
        self._arrivals: dict[str, tuple[Arrival, ...]] = {}
        self._reserved: dict[str, tuple[object, dict[str, Urgency]]] = {}
        self._changes: Counter[str] = Counter()
        self._sizes: Counter[str] = Counter()

    def put(self, key: str, resource: Json | None) -> None:
        self._parsed.pop(id(self.index.by_key.get(key)), None)
        self._changes[kind := key.partition("/")[0]] += 1
        self._sizes[kind] += (resource is not None) - (key in self.index.by_key)
        self.index.put(key, resource)

    def directory(self, now: int) -> VisitDirectory:
        edition = self.index.edition, now // 3_600
        if self._directory is None or self._directory[0] != edition:
            self._directory = edition, VisitDirectory(self.index, self._resolve_directory([], now))
        return self._directory[1]

    def task(self, request: str) -> Json | None:
        found = self.index.lookup([identifier_alias(request)])
        own = {"system": TASK_IDENTIFIER, "value": request}
        for key in sorted(key for key in found if key.startswith("Task/")):
            if any(own.items() <= one.items() for one in objects(found[key], "identifier")):
                return found[key]
        return None

    def appointments(self, request: str) -> list[Json]:
        """Returns the Appointments that are based on a request, earliest first."""
        found = self.index.referring_to([request], "Appointment").values()
        return sorted(found, key=lambda one: (parse_millis(one.get("start")) or 0, one["id"]))

    def holds(self, request: str) -> list[Json]:
        return [
            one for one in self.appointments(request) if made_by_prenota(one) and pending_hold(one)
        ]

    def slots_taken(self, request: str) -> set[str]:
        own = self.index.referring_to([request], "Appointment").values()
        live = (one for one in own if one.get("status") != "cancelled")
        return {key for one in live for key in slots_of(one)}

    def other_holds(self, request: Json, now: int) -> list[Json]:
        """Returns the patient's holds for other requests. Offers do not count."""
        found = self.index.referring_to(
            referenced_aliases(request.get("subject")), "Appointment"
        ).values()
        own = {one["id"] for one in self.holds(key_of(request))}
        marked = ((one, pending_hold(one)) for one in found if one["id"] not in own)
        return [one for one, hold in marked if hold and not hold.offer and hold.until > now]

    def tasks_of_patient(self, request: Json) -> list[Json]:
        requests = self.index.referring_to(
            referenced_aliases(request.get("subject")), "ServiceRequest"
        )
        return list(self.index.referring_to(requests, "Task").values())

    def is_needless(self, request: Json, now: int) -> bool:
        """Whether a batch would close the request as a duplicate, replaced, served or expired."""
        own, cup = self._patient_resources(Subject(request)), self.policy.cup
        related = sum(one["resourceType"] in _HISTORY_TYPES for one in own.values()) > 1
        if not (related or self.policy.fhir.expire_after_days or (cup and cup.validity_days)):
            return False
        own |= self.directory(now).scope(request).resources
        resolved = self._resolve(own.values(), now, ParseCache())
        return any(one.request == key_of(request) for one in RequestQueue(resolved, {}).closed)

    def refresh_scope(self, request: Json, sessions: Sequence[Session], now: int) -> RefreshScope:
        """Returns what must be read again from the server before these sessions are booked."""
        index = self.index
        slots = index.lookup(key for session in sessions for key in session.published)
        scope, near = self.directory(now).scope(request), index.closure(slots.values())
        near = scope.resources if near is None else near
        staff = {key for key, one in near.items() if one["resourceType"] in STAFF}
        aliases = aliases_of(*(near[key] for key in staff))
        staff |= index.referring_to(aliases, "PractitionerRole").keys()
        schedules = set(index.referring_to({UNRESOLVED, *aliases, *staff}, "Schedule"))
        # A room's bookings, and the closures of a site or a service, are in Schedules of their own.
        places = {key for key in near if key.startswith(("Location/", "HealthcareService/"))}
        schedules |= index.referring_to(places, "Schedule").keys() & scope.schedules
        staff |= places & scope.staff
        return RefreshScope(
            keys={*slots, *near, *(key for key in staff if key.startswith("PractitionerRole/"))},
            schedules={*schedules, *(key for key in near if key.startswith("Schedule/"))},
            staff=staff,
            places=places,
            sites=set(index.by_kind["Location"] if sessions and scope.budget else ()),
            span=(sessions[0].start - DAY, sessions[-1].end + DAY) if sessions else None,
        )

    def booking_context(
        self, request: str, appointments: Iterable[Json], now: int
    ) -> BookingContext:
        keys = {key for one in appointments for key in slots_of(one)}
        slots = list(self.index.lookup(keys).values())
        occupants = list(self.index.on_days("Appointment", keys, None).values())
        task, language = self.task(request), self.policy.language
        return BookingContext(request, task, slots, occupants, now, self.version, language)

    def context(self, subject: Subject, start: int, end: int | None, now: int) -> RequestContext:
        """Builds the problem for a first session from `start` to `end`, if the request is open."""
        days = None if end is None else range(start // DAY - 1, end // DAY + 2)
        hospital = self._hospital(subject, days, now)
        request = hospital.problem.requests[subject.key]
        in_course = subject.moving or subject.key in hospital.courses
        if request.sessions > 1 and in_course and not subject.moving:
            raise RefusedError(409, _COURSE_BROKEN)
        is_course = request.sessions > 1 and not in_course
        # The days that a series skips can be told only from all of the visit's Slots.
        if days is not None and (is_course or request.rhythm):
            hospital = self._hospital(subject, None, now)
            request = hospital.problem.requests[subject.key]
        problem = replace(hospital.problem, requests={subject.key: request}, arrivals=())
        problem = protect_capacity(problem, self.policy)
        problem = _narrowed(problem, start, None if is_course else end)
        if reserved := {} if subject.held else self._reserved_slots(subject, now):
            marked = reserved.keys() & problem.slots.keys()
            slots = {key: replace(problem.slots[key], kept_for=reserved[key]) for key in marked}
            problem = replace(problem, slots={**problem.slots, **slots})
        if subject.held:
            # The minimum notice counts from when the hold was made.
            made = (parse_millis(subject.held.get("created")) or now * 1000) // 1000
            problem = replace(problem, now=max(min(made, now), now - 30 * DAY))
        if not in_course:
            return RequestContext(hospital, problem)
        others = self.index.lookup(hospital.source.orders[subject.key].held).values()
        starts = (parse_moment(one["start"]) for one in others if parse_millis(one.get("start")))
        request = problem.requests[subject.key]
        leaving = slots_of(subject.moving or {}) - slots_of(subject.held or {})
        if subject.moving and leaving:
            start = (parse_millis(subject.moving.get("start")) or 0) // 1000
            leaving |= {piece_key(key, start) for key in leaving}
        alone = replace(request, sessions=1, held=None, declined=request.declined | leaving)
        return RequestContext(
            hospital,
            replace(problem, requests={subject.key: alone}),
            tuple(PreviousSession(one.wall - (one.offset or 0), one.offset or 0) for one in starts),
        )

    def _hospital(
        self, subject: Subject, days: Days, now: int, competitors: Iterable[Subject] = ()
    ) -> Hospital:
        index, scope = self.index, self.directory(now).scope(subject.request)
        found = self._patient_resources(subject) | picking.visit_resources(
            index, scope, days, self.policy
        )
        for competitor in competitors:
            found |= self._patient_resources(competitor)
        if self._with_standing:
            found |= picking.all_booked(index)
        found |= self._overrides(subject)
        cache, cache_key = ParseCache(), (days, self.directory(now).visit(subject.request).key)
        cache.slots_by_schedule = self._slot_cache.pop(cache_key, {})
        with gc_paused():
            resolved = self._resolve(found.values(), now, cache)
            hospital = build_hospital(resolved, {}, by_hand=True, with_standing=self._with_standing)
        self._slot_cache[cache_key] = cache.slots_by_schedule
        if len(self._slot_cache) > _MAX_CACHED_SEARCHES:
            del self._slot_cache[next(iter(self._slot_cache))]
        if subject.key not in hospital.problem.requests:
            excluded = (*hospital.waiting, *hospital.closed)
            causes = [one.message for one in excluded if one.request == subject.key]
            causes += [one.message for one in hospital.skipped if one.resource == subject.key]
            if causes:
                raise RefusedError(422, translated(causes[0]))
            raise RefusedError(409, _NOT_OPEN)
        return hospital

    def _patient_resources(self, subject: Subject) -> ResourceMap:
        return picking.patient_resources(self.index, subject.request, self.task(subject.key))

    def _duplicates(self, subject: Subject) -> list[Json]:
        """Returns the other orders that count as duplicates while this request has a time."""
        return [
            one
            for key, one in self._patient_resources(subject).items()
            if key.startswith("ServiceRequest/")
            and key_of(one) != subject.key
            and one.get("status") in self.policy.fhir.request_statuses
            and "replaces" not in one
            and not self.index.referring_to(aliases_of(one), "Procedure", "Encounter")
            and all(own.get("status") in INACTIVE_STATUSES for own in self.appointments(key))
        ]

    def _overrides(self, subject: Subject) -> ResourceMap:
        """Returns edited copies that make the request an open order, and free its own times."""
        request = subject.request
        if request.get("intent") == "proposal":
            request = request | {"intent": "order"}
        if is_tentative(request):
            request = as_order(request, self.policy.fhir)
        changed = [request, *filter(None, [subject.patient])]
        gone = [*self.holds(subject.key), *filter(None, [subject.moving])]
        changed += [one | {"status": "proposed"} for one in gone]
        changed += [
            one | {"status": "revoked"} for one in (self._duplicates(subject) if gone else ())
        ]
        for slot in self.index.lookup(slots_of(subject.held or {})).values():
            shared = SEAT_BOOKINGS.url in at(slot, "extension.url")
            if slot.get("status") == "busy-tentative" or (shared and slot.get("status") == "busy"):
                changed.append(slot | {"status": "free"})
        return {key_of(one): one for one in changed}

    def _reserved_slots(self, subject: Subject, now: int) -> Mapping[str, Urgency]:
        """Returns the slots reserved for urgent requests.

        The result is cached, because it takes all the visit's slots and all recent requests.
        """
        if not self.policy.protection.hold_back:
            return {}
        requests = self.index.by_kind["ServiceRequest"]
        edition = (
            self.index.edition,
            now // _ARRIVALS_CACHE_SECONDS,
            self._generation("ServiceRequest"),
        )
        if self._history is None or self._history[0] != edition:
            self._history = edition, self._resolve_directory(requests.values(), now)
            self._recent = list(recent_arrivals(self._history[1]))
            self._arrivals, self._reserved = {}, {}
        directory = VisitDirectory(self.index, self._history[1])
        visit = directory.visit(subject.request)
        if visit.key and visit.key not in self._arrivals:
            found = arrivals(self._history[1], {visit.key: visit}, self._recent)
            urgent = any(one.visit == visit.key and one.urgency > Urgency.ROUTINE for one in found)
            self._arrivals[visit.key] = found if urgent else ()
        if not (coming := self._arrivals.get(visit.key)):
            return {}
        age = now // _RESERVED_CACHE_SECONDS, self._generation("Slot")
        if visit.key not in self._reserved or self._reserved[visit.key][0] != age:
            competitors = self._waiting(directory, visit.key)
            whole = self._hospital(subject, None, now, competitors).problem
            # The result is cached for other callers, so it must not depend on this request.
            request = whole.requests[subject.key]
            anyone = replace(request, key="", urgency=Urgency.ROUTINE, asked=None, sessions=1)
            keys = {one.key for one in competitors} & whole.requests.keys()
            own = (replace(a, visit=request.visit) if a.visit == visit.key else a for a in coming)
            waiting = {key: whole.requests[key] for key in keys} | {"": anyone}
            whole = replace(whole, requests=waiting, arrivals=tuple(own))
            slots = protect_capacity(whole, self.policy).slots.values()
            reserved = {one.key: one.kept_for for one in slots if one.kept_for > Urgency.ROUTINE}
            self._reserved[visit.key] = age, reserved
        return self._reserved[visit.key][1]

    def _waiting(self, directory: VisitDirectory, visit: str) -> list[Subject]:
        """Returns the visit's newest orders with no Appointment, which a batch would book now."""
        found = [
            Subject(one)
            for key, one in self.index.by_kind["ServiceRequest"].items()
            if one.get("status") in self.policy.fhir.request_statuses
            and one.get("intent") in ORDER_INTENTS
            and not self.slots_taken(key)
            and directory.visit(one).key == visit
        ]
        return sorted(found, key=lambda one: str(one.request.get("authoredOn", "")))[
            -_MAX_COMPETITORS:
        ]

    def _generation(self, kind: str) -> int:
        """Returns a number that grows when a noticeable share of a type has changed."""
        return self._changes[kind] // (1 + self._sizes[kind] // _RECOMPUTE_ONE_IN)

    def _resolve_directory(self, more: Iterable[Json], now: int) -> ResolvedResources:
        resources = (*self.index.directory.values(), *self.index.samples(), *more)
        return self._resolve(resources, now, ParseCache())

    @gc_paused()
    def _resolve(self, resources: Iterable[Json], now: int, cache: ParseCache) -> ResolvedResources:
        cache.settings, cache.by_identity = self.policy.fhir, self._parsed
        entries = map(Entry, resources)
        resolved = ResolvedResources(entries, self.policy, now, self.version, self.base_url, cache)
        # A ParseCache forgets what its last use did not need, and each call reads another part.
        stored, parsed = self.index.by_key, self._parsed
        for identity, item in cache.by_identity.items():
            if identity not in parsed and stored.get(item.key) is item.resource:
                parsed[identity] = item
        return resolved


def _narrowed(problem: Problem, start: int, end: int | None) -> Problem:
    """Keeps the slots of the request's visit on whole local days, as costs cover a whole day."""
    (request,) = problem.requests.values()
    calendars = {key: one for key, one in problem.calendars.items() if request.visit in one.visits}
    slots = [slot for slot in problem.slots.values() if slot.calendar in calendars]
    # A visit that starts at the very end may run on into the next day.
    last = math.inf if end is None else end + 60 * (problem.visits[request.visit].minutes or 0)
    days = {(slot.start + slot.offset) // DAY for slot in slots if start <= slot.start <= last}
    reserved = {slot.key: slot for slot in slots if (slot.start + slot.offset) // DAY in days}
    return replace(problem, calendars=calendars, slots=reserved)
