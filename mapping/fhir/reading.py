"""What reading a hospital and reading its bookings have in common."""

import gc
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import NamedTuple

from mapping.declared import zone_named
from mapping.fhir.catalogue import Catalogue
from mapping.fhir.diary import Booked, Diary
from mapping.fhir.elements import UnreadableError
from mapping.fhir.index import Index, Item, ParseCache
from mapping.fhir.patients import Patients, Person
from mapping.fhir.records.orders import RequestRecord
from mapping.fhir.rotas import Rotas
from mapping.fhir.sites import Sites
from mapping.fhir.supply import Supply, commitments
from mapping.fhir.times import Clock, Span
from mapping.fhir.types import Entry, Version
from mapping.fhir.values import Link
from mapping.fhir.versions import elect
from mapping.model import Held, Patient, Preferences, Problem, Request, Visit
from mapping.policy import Policy

_REPORTED_ELSEWHERE = ("Slot", "Appointment", "ServiceRequest", "Task")


@contextmanager
def collector_paused() -> Iterator[None]:
    """A reading makes a great many objects and frees few: to search them doubles its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class Wanted(NamedTuple):
    """A request with all its sessions, as if none were booked."""

    request: Request
    patient: Patient
    visit: Visit


class Reading:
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
        self.index = index = Index(entries, policy.fhir, base_url, cache)
        self.notes = index.notes
        self.version = Version(version) if version else elect(index.versions)
        self.clock = Clock(
            now,
            zone_named(policy.fhir.zone) if policy.fhir.zone else None,
            lambda: (slot.record.start for slot in index.slots if slot.record.start),
        )
        self.sites = Sites(index, policy, self.clock)
        self.rotas = Rotas(index, self.sites)
        self.patients = Patients(index, self.sites)
        self.diary = Diary(index, self.rotas, self.patients)
        self.catalogue = Catalogue(self.diary, policy)
        self._report()

    def wanted(self, item: Item, person: Person) -> Wanted:
        """Raises UnreadableError."""
        record: RequestRecord = item.record
        standing = person.item.record
        ranks = self._ranks(record.doctors, item)
        named = self._unlabelled.intersection(ranks) if ranks else frozenset()
        visit, course, _ = self.catalogue.visit_for(record, named)
        if not (visit.codes or visit.specialties or ranks):
            raise UnreadableError("it names no service, specialty or practitioner")
        after = max(ranks.values(), default=0) + 1
        ranks = self._ranks(((link, after) for link in standing.doctors), person.item) | ranks
        served = self.catalogue.widened(visit.codes)
        own = (one.gap for one in standing.intervals if not one.visit or one.visit & served)
        earliest, deadline = self.clock.bounds(record.window)
        sites = [(link, item) for link in record.sites]
        sites += [(link, person.item) for link in standing.sites]
        preferences = Preferences(
            sites=frozenset(self.index.resolve(*site, "Location").key for site in sites),
            doctors=ranks,
            experience=tuple(dict.fromkeys(record.wishes.experience + standing.wishes.experience)),
            times=tuple(dict.fromkeys(record.wishes.times + standing.wishes.times)),
            weekdays=record.wishes.weekdays | standing.wishes.weekdays,
        )
        request = Request(
            key=item.key,
            patient=person.patient.key,
            visit=visit.key,
            urgency=record.urgency,
            sessions=record.course.sessions or course.sessions or 1,
            gaps=tuple(dict.fromkeys((*course.gaps, *own, *record.course.gaps))),
            earliest=earliest,
            deadline=deadline,
            preferences=preferences,
        )
        if record.course.gaps and not (record.course.sessions or course.sessions):
            self.notes.warn(item.key, "it repeats but states no count, so it has one session")
        return Wanted(request, person.patient, visit)

    def held(self, booked: Iterable[Booked]) -> Held | None:
        latest: Span | None = max((one.span for one in booked if one.span), default=None)
        return latest and Held(self.clock.near(latest.start), latest.offset)

    def problem(
        self, wanted: Mapping[str, Wanted], supply: Supply, booked: Iterable[Booked], since: int
    ) -> Problem:
        patients = {one.patient.key: one.patient for one in wanted.values()}
        rotas = set(supply.rotas.values())
        people = {*patients, *(one for rota in rotas for one in rota.staff)}
        taken = tuple(commitments(self.diary, self.catalogue, booked, people, since))
        used = {calendar.site for calendar in supply.calendars.values()}
        used.update(one.site for one in taken if one.site)
        places = self.sites.places
        used.update([outer for key in used for outer in places[key].site.part_of])
        doctors = {key: one for rota in rotas for key, one in rota.doctors.items()}
        return Problem(
            now=self.now,
            requests={key: one.request for key, one in wanted.items()},
            patients=patients,
            visits={one.visit.key: one.visit for one in wanted.values()},
            sites={key: places[key].site for key in sorted(used)},
            doctors={key: self.rotas.doctor(doctors[key]) for key in sorted(doctors)},
            calendars=supply.calendars,
            slots=supply.slots,
            commitments=taken,
        )

    def _ranks(self, links: Iterable[tuple[Link, int]], owner: Item) -> dict[str, int]:
        ranks: dict[str, int] = {}
        for link, rank in links:
            target = self.index.resolve(link, owner, "Practitioner", "PractitionerRole")
            if target.kind in ("Practitioner", "PractitionerRole", "Device", None):
                key = self.rotas.person(target).key
                ranks[key] = min(rank, ranks.get(key, rank))
        return ranks

    @cached_property
    def _unlabelled(self) -> frozenset[str]:
        """The staff of the slots that state no service."""
        return frozenset(
            one
            for rota, offers in self.diary.offers.items()
            if any(not offer.services and not offer.specialties for offer, _ in offers)
            for one in rota.staff
        )

    def _report(self) -> None:
        index = self.index
        currencies: set[str] = set()
        for item in index.remarkable:
            currencies.update(item.parsed.currencies)
            if item.fault and _matters(item):
                self.notes.skip(item.key, item.fault)
        if len(currencies) > 1:
            named = ", ".join(ascii(one[:8])[1:-1] for one in sorted(currencies)[:5])
            self.notes.warn("The input", f"amounts in {named} are added up as if in one currency")
        if index.versions[Version.R4] and index.versions[Version.R5]:
            self.notes.warn("The input", f"it mixes R4 and R5, and is answered in {self.version}")
        staff = {key for rota in self.diary.sheets for key in rota.staff}
        for key in (*self.policy.sites, *self.policy.doctors):
            if key not in index.items and key not in staff and key not in self.sites.places:
                self.notes.warn(key, "the policy describes it, but the input does not have it")


def _matters(item: Item) -> bool:
    """Whether its fault is reported here: not that of an unrelated Flag, for one."""
    unrelated = item.kind in ("Flag", "ActivityDefinition") and item.record is None
    return not unrelated and item.kind not in _REPORTED_ELSEWHERE
