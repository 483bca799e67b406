"""Slots and Appointments, placed in time and tied to people."""

from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple
from zoneinfo import ZoneInfo

from mapping.fhir.codes import DEAD_APPOINTMENT
from mapping.fhir.elements import NO_ZONE, ZONE_ASSUMED, Link
from mapping.fhir.index import Index, Item, Target
from mapping.fhir.patients import Patients
from mapping.fhir.records.diary import AppointmentRecord, SlotRecord
from mapping.fhir.rotas import ACTORS, Offer, Rota, Rotas
from mapping.fhir.sites import NOWHERE
from mapping.fhir.times import WIDEST_OFFSET, Moment, offset_at
from mapping.model import DAY, Code

_OVER = ("fulfilled", "noshow")


class Span(NamedTuple):
    start: int
    end: int
    offset: int


class Placed(NamedTuple):
    """A Slot. One that is unusable has no `offer`, and spans all the time that it may mean."""

    item: Item
    rota: Rota
    span: Span
    offer: Offer | None


@dataclass(frozen=True, slots=True)
class Booked:
    """A live Appointment. One that is unreadable spans all the time that it may mean."""

    item: Item
    span: Span | None
    requests: tuple[str, ...]
    patients: tuple[str, ...]
    staff: tuple[str, ...]
    doctor: str | None
    site: str | None
    slots: tuple[str, ...]
    services: frozenset[Code]
    specialties: frozenset[Code]
    fault: str | None

    @property
    def could_be_any_time(self) -> bool:
        record = self.item.record
        return self.span is None and record.garbled and record.status not in _OVER


class Diary:
    def __init__(self, index: Index, rotas: Rotas, patients: Patients) -> None:
        self.index, self.rotas, self.patients = index, rotas, patients
        self.clock = rotas.sites.clock
        self.slots: dict[str, Placed] = {}
        self.booked: list[Booked] = []
        self.by_request: dict[str, list[Booked]] = defaultdict(list)
        self.by_patient: dict[str, list[Booked]] = defaultdict(list)
        self.by_slot: dict[str, list[Booked]] = defaultdict(list)
        self.lapsed: dict[str, int] = defaultdict(int)
        """By request, its Appointments that are not live."""
        self.ours_in_slot: dict[str, int] = defaultdict(int)
        self._by_link: dict[Link, Rota] = {}
        for item in index.all("Slot"):
            if placed := self._place(item):
                self.slots[item.key] = placed
        for item in index.all("Appointment"):
            self._add(item)

    def seats_left(self, slot: Item) -> int:
        """Bookings that the Slot counts and the input lacks are taken to be live."""
        record: SlotRecord = slot.record
        unseen = max(0, record.bookings - self.ours_in_slot.get(slot.key, 0))
        return record.capacity - len(self.by_slot.get(slot.key, ())) - unseen

    def _place(self, item: Item) -> Placed | None:
        record: SlotRecord = item.record
        if record.status == "entered-in-error":
            return None
        rota = record.schedule and (self._by_link.get(record.schedule) or self._rota(item))
        fault = item.fault or (None if rota else "its Schedule is not in the input")
        fault = fault or self._zone_fault(item, rota.zone if rota else None)
        if fault:
            self.index.notes.skip(item.key, fault)
        if rota is None:
            return None
        if fault or record.start is None or record.end is None:
            span = self._widest(record.start, record.end, None, rota.zone)
            return span and Placed(item, rota, span, None)
        start, end = (self.clock.first(one, rota.zone) for one in (record.start, record.end))
        if end <= start:
            self.index.notes.skip(item.key, "it does not end after it starts")
            return None
        offset = offset_at(start, rota.zone) if rota.zone else record.start.offset or 0
        offer = self.rotas.offer(rota, record.stated, item)
        return Placed(item, rota, Span(start, end, offset), offer)

    def _rota(self, slot: Item) -> Rota | None:
        link = slot.record.schedule
        schedule = self.index.resolve(link, slot, "Schedule").item
        if schedule is None or schedule.kind != "Schedule":
            return None
        rota = self.rotas.of(schedule)
        if not (link.reference or "").startswith("#"):
            self._by_link[link] = rota
        return rota

    def _zone_fault(self, item: Item, zone: ZoneInfo | None) -> str | None:
        start = item.record.start or item.record.end
        if start is None or start.offset is not None:
            return None
        if zone is None:
            return f"start {NO_ZONE}"
        self.index.notes.warn(item.key, f"start {ZONE_ASSUMED}")
        return None

    def _add(self, item: Item) -> None:
        record: AppointmentRecord = item.record
        resolve = self.index.resolve
        slots = [resolve(link, item, "Slot", loosely=True) for link in record.slots]
        slots = list({slot.key: slot for slot in slots}.values())
        orders = [resolve(link, item, "ServiceRequest", loosely=True) for link in record.based_on]
        orders = list({order.key: order for order in orders if _is_request(order)}.values())
        for slot in slots if record.ours else ():
            self.ours_in_slot[slot.key] += 1
        if record.status in DEAD_APPOINTMENT:
            for order in orders:
                self.lapsed[order.key] += 1
            return
        booked = self._booked(item, orders, slots)
        self.booked.append(booked)
        if booked.fault:
            self.index.notes.skip(item.key, f"{booked.fault}; {_consequence(booked)}")
        for table, keys in (
            (self.by_request, booked.requests),
            (self.by_patient, booked.patients),
            (self.by_slot, booked.slots),
        ):
            for key in keys:
                table[key].append(booked)

    def _booked(self, item: Item, orders: list[Target], slots: list[Target]) -> Booked:
        record: AppointmentRecord = item.record
        placed = [found for slot in slots if (found := self._placed(slot))]
        actors = [self.index.resolve(link, item, *ACTORS, loosely=True) for link in record.actors]
        patients = [self.patients.survivor(one).key for one in actors if one.kind == "Patient"]
        for order in orders:
            if order.item and order.item.record.subject:
                patients.append(self.patients.find(order.item.record.subject, order.item).key)
        people = [one for one in actors if one.kind in ("Practitioner", "PractitionerRole")]
        doctors = [self.rotas.person(one, loosely=True).key for one in people]
        others = [one.key for one in actors if one.kind in ("Device", None)]
        for slot in placed:
            doctors += slot.rota.doctors
            others += slot.rota.others
        offer = next((slot.offer for slot in placed if slot.offer), None)
        site = self._site(record, offer, [one for one in actors if one.kind == "Location"])
        zone = self.rotas.sites.places[site].zone if site else self.clock.zone
        fault = item.fault or self._zone_fault(item, zone)
        if (
            not fault
            and slots
            and not placed
            and not (record.start and (record.end or record.minutes))
        ):
            fault = "it lacks a start or an end, and its Slot is not in the input"
        services, specialties = self._service(item, actors, offer)
        return Booked(
            item=item,
            span=self._span(record, placed, zone, exact=fault is None),
            requests=tuple(order.key for order in orders),
            patients=tuple(dict.fromkeys(patients)),
            staff=tuple(dict.fromkeys(doctors + others)),
            doctor=next(iter(doctors), None),
            site=site,
            slots=tuple(slot.key for slot in slots),
            services=services,
            specialties=specialties,
            fault=fault,
        )

    def _placed(self, slot: Target) -> Placed | None:
        if slot.item and slot.item.owner and slot.kind == "Slot":
            return self._place(slot.item)
        return self.slots.get(slot.key)

    def _site(
        self, record: AppointmentRecord, offer: Offer | None, locations: list[Target]
    ) -> str | None:
        if offer and offer.site != NOWHERE.key:
            return offer.site
        location = self.rotas.innermost(locations)
        return location and self.rotas.sites.variant(location.key, record.stated.mode, False)

    def _service(
        self, item: Item, actors: list[Target], offer: Offer | None
    ) -> tuple[frozenset[Code], frozenset[Code]]:
        stated = item.record.stated
        named = [self.index.resolve(link, item, "HealthcareService") for link in stated.links]
        records = [
            one.item.record
            for one in named or ([] if stated.services or offer else actors)
            if one.item and one.kind == "HealthcareService" and one.item.record
        ]
        services = stated.services.union(*(record.types for record in records))
        if offer is None:
            return services, stated.specialties
        return services or offer.services, stated.specialties or offer.specialties

    def _span(
        self, record: AppointmentRecord, slots: list[Placed], zone: ZoneInfo | None, exact: bool
    ) -> Span | None:
        spans = [slot.span for slot in slots]
        own = None
        if record.start and (record.end or record.minutes) and exact:
            start = self.clock.first(record.start, zone)
            end = start + 60 * (record.minutes or 0)
            end = self.clock.first(record.end, zone) if record.end else end
            own = Span(start, max(end, start + 1), record.start.offset or 0)
            spans = [own]
        elif record.start and exact and spans:
            start = self.clock.first(record.start, zone)
            spans.append(Span(start, start + 1, 0))
        elif own := self._widest(record.start, record.end, record.minutes, zone):
            spans.append(own)
        if not spans:
            return None
        start, end = min(span.start for span in spans), max(span.end for span in spans)
        offset = offset_at(start, zone) if zone else (slots[0].span if slots else spans[0]).offset
        return Span(start, end, offset)

    def _widest(
        self, start: Moment | None, end: Moment | None, minutes: int | None, zone: ZoneInfo | None
    ) -> Span | None:
        """With one end lost, or the ends in the wrong order, it takes the rest of the day."""
        known = start or end
        if known is None:
            return None
        midnight = known.wall // DAY * DAY
        first = self._range(start or Moment(midnight, known.offset), zone)[0]
        last = self._range(end, zone)[1] if end else first
        if end is None and minutes:
            last = self._range(known, zone)[1] + 60 * minutes
        elif last <= first:
            first = max(last, first - DAY)
            closing = Moment(midnight + (known.span or DAY), known.offset)
            last = self._range(closing, zone)[1]
        return Span(first, last, offset_at(first, zone) if zone else known.offset or 0)

    def _range(self, moment: Moment, zone: ZoneInfo | None) -> tuple[int, int]:
        if moment.offset is None and zone is None:
            return moment.wall - WIDEST_OFFSET, moment.wall + moment.span + WIDEST_OFFSET
        return self.clock.first(moment, zone), self.clock.last(moment, zone) + bool(moment.span)


def _is_request(target: Target) -> bool:
    """A reference that names no request we could know is as good as none."""
    if target.item:
        return target.kind == "ServiceRequest"
    return target.key.startswith("ServiceRequest/")


def _consequence(booked: Booked) -> str:
    if booked.could_be_any_time:
        return "nothing is booked for its patient or its practitioner until it is corrected"
    if booked.span or booked.slots:
        return "all the time that it may mean is treated as taken"
    return "it names no time to keep free"
