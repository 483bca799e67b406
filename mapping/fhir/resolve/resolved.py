"""Resolves all of a hospital's resources at one instant, for a batch, an audit or a page."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple
from zoneinfo import ZoneInfo

from mapping.fhir.read.orders import RequestRecord
from mapping.fhir.read.timing import CourseRecord
from mapping.fhir.read.values import Reference
from mapping.fhir.resolve.catalogue import Catalogue, CatalogueEntry
from mapping.fhir.resolve.closures import Closures
from mapping.fhir.resolve.deadlines import RequestDates, request_dates
from mapping.fhir.resolve.index import PRACTITIONERS, Index, Item, ParseCache, resource_types_read
from mapping.fhir.resolve.pathways import Pathways
from mapping.fhir.resolve.patients import Patients, ResolvedPatient
from mapping.fhir.resolve.prescriptions import Prescriptions
from mapping.fhir.resolve.redundant import Redundancies
from mapping.fhir.resolve.schedules import ScheduleResolver
from mapping.fhir.resolve.sites import Sites
from mapping.fhir.resolve.supply import SlotSupply, commitments
from mapping.fhir.resolve.timetable import ActiveAppointment, Timetable
from mapping.fhir.resolve.working_days import WorkingDays
from mapping.fhir.times import Clock, Moment, Span
from mapping.fhir.types import Entry, Version
from mapping.fhir.versions import majority_version
from mapping.model.errors import UnreadableError
from mapping.model.overrides import parse_zone
from mapping.model.policy import Policy
from mapping.model.problem import (
    DAY,
    Gap,
    Patient,
    Preferences,
    PreviousSession,
    Problem,
    Request,
    Restriction,
    Rhythm,
    Visit,
)
from mapping.model.solution import CupDetails, Waiting

RECENT_WORK = 2 * DAY
"""Commitments this far back can count towards a day's workload or a journey to the next visit."""
_REPORTED_ELSEWHERE = ("Slot", "Appointment", "ServiceRequest", "Task")


class ResolvedRequest(NamedTuple):
    """A request with all its sessions, as if none were booked, and its patient and visit."""

    request: Request
    patient: Patient
    visit: Visit


class ResolvedResources:
    """The parsed resources with their references followed and their times made instants."""

    def __init__(
        self,
        entries: Iterable[Entry],
        policy: Policy,
        now: int,
        version: Version | None = None,
        base_url: str | None = None,
        cache: ParseCache | None = None,
    ) -> None:
        self.policy, self.now = policy, now
        index = Index(entries, policy.fhir, base_url, cache, resource_types_read(policy))
        self.index, self.notes = index, index.notes
        self.version = Version(version) if version else majority_version(index.versions)
        self.clock = Clock(
            now,
            parse_zone(policy.fhir.zone) if policy.fhir.zone else None,
            lambda: (slot.record.start for slot in index.slots if slot.record.start),
            _zones(index, policy),
        )
        self.sites = Sites(index, policy, self.clock)
        self.schedules = ScheduleResolver(index, self.sites)
        self.patients = Patients(index, self.sites)
        self.timetable = Timetable(index, self.schedules, self.patients)
        self.catalogue = Catalogue(self.timetable, policy)
        self.closures = Closures(self.timetable)
        self.redundancies = Redundancies(self.catalogue, policy)
        self._days = WorkingDays(self.catalogue, self.closures)
        self._has_targets = any(one.target_days for one in policy.visits.values())
        statuses = policy.fhir.request_statuses
        self._cup = Prescriptions(self.catalogue, policy.cup, statuses) if policy.cup else None
        self._report_faults()

    def dates(self, item: Item, course_days: int = 0) -> RequestDates:
        """Returns the dates and urgency of any request, booked or not. Raises UnreadableError."""
        record: RequestRecord = item.record
        targets, zones = None, set[ZoneInfo | None]()
        if self._has_targets or self.clock.has_several_zones:
            with suppress(UnreadableError):
                entry = self.catalogue.visit_for(record)
                targets = entry.declared.target_days
                if self.clock.has_several_zones and any(record.window):
                    zones = {schedule.zone for schedule, _, _ in self._days.offering(entry.visit)}
        return request_dates(
            record,
            self.policy,
            self.clock,
            first_seen=self.first_seen.get(item.key),
            also_coded=self.catalogue.widened(record.codes) if self._cup else record.codes,
            declined=self._cup.declined.get(item.key) if self._cup else None,
            course_days=course_days,
            targets=targets,
            zones=zones or {None},
        )

    def prescription(self, item: Item) -> CupDetails | None:
        """Returns None unless the policy has a `cup` table and the request is readable."""
        if self._cup and not item.fault:
            with suppress(UnreadableError):
                return self._cup.of(item, self.dates(item))
        return None

    def wanted(self, item: Item, person: ResolvedPatient) -> ResolvedRequest:
        """Builds the model's request from a ServiceRequest. Raises UnreadableError."""
        record: RequestRecord = item.record
        patient = person.item.record
        ranks = self._ranks(record.doctors, item)
        named = self._staff_of_untyped_slots.intersection(ranks) if ranks else frozenset()
        entry = self.catalogue.visit_for(record, named)
        visit, course = entry.visit, entry.course
        performers = self._performers(item, entry, ranks)
        if not (visit.codes or visit.specialties or ranks):
            raise UnreadableError("it names no service, specialty or practitioner")
        if person.patient.needs_interpreter:
            visit = self.catalogue.with_interpreter(visit, person.patient.languages)
        after = max(ranks.values(), default=0) + 1
        ranks = self._ranks(((link, after) for link in patient.doctors), person.item) | ranks
        served = self.catalogue.widened(visit.codes)
        patient_gaps = [one.gap for one in patient.intervals if not one.visit or one.visit & served]
        gaps = tuple(dict.fromkeys((*course.gaps, *patient_gaps, *record.course.gaps)))
        sessions = record.course.sessions or course.sessions or 1
        dates = self.dates(item, (sessions - 1) * Gap.intersection(gaps).least)
        if self._cup:
            self._cup.check(item, dates)
        sites = [(link, item) for link in record.sites]
        sites += [(link, person.item) for link in patient.sites]
        preferences = Preferences(
            sites=frozenset(self.index.resolve(*site, "Location").key for site in sites),
            doctors=ranks,
            experience=tuple(dict.fromkeys(record.wishes.experience + patient.wishes.experience)),
            times=tuple(dict.fromkeys(record.wishes.times + patient.wishes.times)),
            weekdays=record.wishes.weekdays | patient.wishes.weekdays,
        )
        given = self.redundancies.sessions_given(item.key)
        booked = self.timetable.by_request.get(item.key, ())
        missed = sum(one.item.record.status == "noshow" for one in booked)
        recurring = sum(len(one.later) for one in booked)
        request = Request(
            key=item.key,
            patient=person.patient.key,
            visit=visit.key,
            urgency=dates.urgency,
            sessions=max(1, sessions - given - recurring) + missed,
            gaps=gaps,
            earliest=dates.earliest,
            deadline=dates.deadline,
            asked=dates.asked,
            priority_class=dates.priority_class,
            exempt=bool(self._cup and self._cup.is_exempt(item, dates.asked)),
            preferences=preferences,
            performers=performers,
            follow_up=self._is_follow_up(record, entry, person, dates),
            categories=record.categories,
            requisition=next((f"{system}|{value}" for system, value in record.requisition), None),
        )
        if sessions > 1:
            request = self._as_series(request, visit, record.course, course, patient_gaps)
        if record.course.gaps and not (record.course.sessions or course.sessions):
            self.notes.warn(item.key, "it repeats but states no count, so it has one session")
        return ResolvedRequest(request, person.patient, visit)

    def redundancy(self, item: Item) -> Waiting | None:
        """Returns why a readable request needs no booking, or None if it needs one."""
        if given := self.redundancies.sessions_given(item.key):
            listed = self.catalogue.visit_for(item.record).course
            if given >= (item.record.course.sessions or listed.sessions or 1):
                return self.redundancies.served(item.key)
        return self.redundancies.of(item)

    def _as_series(
        self,
        request: Request,
        visit: Visit,
        ordered: CourseRecord,
        listed: CourseRecord,
        patient_gaps: list[Gap],
    ) -> Request:
        """Adds the spacing of a course. The order's rhythm overrides the catalogue's."""
        states_rhythm = ordered.rhythm or ordered.seconds_apart
        series, other = (ordered, listed) if states_rhythm else (listed, ordered)
        weekdays, rhythm = ordered.weekdays & listed.weekdays, None
        fixed = (*patient_gaps, *(gap for gap in other.gaps if gap != other.rhythm))
        if series.rhythm and series.rhythm not in fixed:
            closed = self._days.skipped_days(request.key, visit, request.performers, weekdays)
            rhythm = Rhythm(series.rhythm, closed)
        binding = (*series.gaps, *patient_gaps)
        gaps = (gap for gap in request.gaps if gap != other.rhythm or gap in binding)
        apart = series.seconds_apart
        return replace(
            request, gaps=tuple(gaps), rhythm=rhythm, seconds_apart=apart, weekdays=weekdays
        )

    def _performers(
        self, item: Item, entry: CatalogueEntry, named: Mapping[str, int]
    ) -> frozenset[str]:
        binding = entry.declared.performer_is_binding
        if not (self.policy.fhir.performer_is_binding if binding is None else binding):
            return frozenset()
        doctors = frozenset(key for key in named if not key.startswith("Device/"))
        if len(doctors) < len(item.record.doctors):
            self.notes.warn(item.key, "a performer that is no practitioner is not binding")
        return doctors

    def _is_follow_up(
        self,
        record: RequestRecord,
        entry: CatalogueEntry,
        person: ResolvedPatient,
        dates: RequestDates,
    ) -> bool:
        """Goes by the policy, then the order, then whether the patient has had this visit."""
        if not self._has_follow_up_slots:
            return False
        if entry.declared.follow_up is not None:
            return entry.declared.follow_up
        return (
            record.is_follow_up
            or dates.follow_up
            or any(
                one.item.record.status != "noshow" and self.catalogue.was_for(one, entry.visit)
                for one in self.timetable.by_patient.get(person.patient.key, ())
                if one.span and one.span.start <= self.now
            )
        )

    @cached_property
    def _has_follow_up_slots(self) -> bool:
        stated = self.timetable.stated_services()
        return any(Restriction.FOLLOW_UP_ONLY in one.restrictions for one in stated)

    def held(self, booked: Iterable[ActiveAppointment]) -> PreviousSession | None:
        """Returns the latest of these Appointments, from which a course's next gap is counted."""
        latest: Span | None = max((one.span for one in booked if one.span), default=None)
        return latest and PreviousSession(self.clock.clamp(latest.start), latest.offset)

    def problem(
        self,
        wanted: Mapping[str, ResolvedRequest],
        supply: SlotSupply,
        booked: Iterable[ActiveAppointment],
        since: int,
    ) -> Problem:
        """Assembles the model's problem, with the commitments of `booked` from `since` on."""
        patients = {one.patient.key: one.patient for one in wanted.values()}
        schedules = {one for own in supply.schedules.values() for one in own}
        people = {*patients, *(one for schedule in schedules for one in schedule.staff)}
        used, places = {calendar.site for calendar in supply.calendars.values()}, self.sites.places
        rooms = filter(None, (places[key].site.room for key in used))
        timelines, was_exempt = {*people, *rooms}, self._cup.was_exempt if self._cup else None
        taken = tuple(commitments(self.catalogue, booked, timelines, since, was_exempt))
        used.update(one.site for one in taken if one.site)
        used.update([outer for key in used for outer in places[key].site.part_of])
        doctors = {key: one for schedule in schedules for key, one in schedule.doctors.items()}
        return Problem(
            now=self.now,
            requests={key: one.request for key, one in wanted.items()},
            patients=patients,
            visits={one.visit.key: one.visit for one in wanted.values()},
            sites={key: places[key].site for key in sorted(used)},
            doctors={key: self.schedules.doctor(doctors[key]) for key in sorted(doctors)},
            calendars=supply.calendars,
            slots=supply.slots,
            commitments=taken,
        )

    @cached_property
    def pathways(self) -> Pathways:
        return Pathways(self.catalogue, self.redundancies)

    @cached_property
    def tasks(self) -> dict[str, Item]:
        """The Task of each request: the first by key, if it has several."""
        return {task.record.request: task for task in self.index.all("Task")[::-1] if task.record}

    @cached_property
    def first_seen(self) -> dict[str, Moment | None]:
        """When each request's Task was made."""
        tasks = (item.record for item in self.index.all("Task") if item.record)
        return {task.request: task.authored for task in tasks}

    def _ranks(self, links: Iterable[tuple[Reference, int]], owner: Item) -> dict[str, int]:
        ranks: dict[str, int] = {}
        for link, rank in links:
            target = self.index.resolve(link, owner, *PRACTITIONERS)
            if target.kind in (*PRACTITIONERS, "Device", None):
                key = self.index.practitioner(target).key
                ranks[key] = min(rank, ranks.get(key, rank))
        return ranks

    @cached_property
    def _staff_of_untyped_slots(self) -> frozenset[str]:
        """The staff whose Slots state neither a service nor a specialty."""
        return frozenset(
            one
            for schedule, offered, _ in self.timetable.all_offers()
            if not offered.services and not offered.specialties
            for one in schedule.staff
        )

    def _report_faults(self) -> None:
        index = self.index
        currencies: set[str] = set()
        for item in index.remarkable:
            currencies.update(item.parsed.currencies)
            if item.fault and _is_reported_here(item):
                self.notes.skip(item.key, item.fault)
        if len(currencies) > 1:
            named = ", ".join(ascii(one[:8])[1:-1] for one in sorted(currencies)[:5])
            self.notes.warn("The input", f"amounts in {named} are added up as if in one currency")
        if index.versions[Version.R4] and index.versions[Version.R5]:
            self.notes.warn("The input", f"it mixes R4 and R5, and is answered in {self.version}")
        staff = {key for schedule in self.timetable.slots_by_schedule for key in schedule.staff}
        for key in (*self.policy.sites, *self.policy.doctors):
            if key not in index.items and key not in staff and key not in self.sites.places:
                self.notes.warn(key, "the policy describes it, but the input does not have it")


def _zones(index: Index, policy: Policy) -> set[ZoneInfo]:
    """Returns the time zones that the Locations and the policy's sites state."""
    stated = {item.key: item.record.zone for item in index.all("Location") if item.record}
    stated |= {key: parse_zone(one.zone) for key, one in policy.sites.items() if one.zone}
    return set(filter(None, stated.values()))


def _is_reported_here(item: Item) -> bool:
    """False for a fault that another module reports, or in a Flag or visit of no relevance."""
    unrelated = item.kind in ("Flag", "ActivityDefinition") and item.record is None
    return not unrelated and item.kind not in _REPORTED_ELSEWHERE
