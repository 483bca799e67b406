"""The diary as a problem has it: calendars, free slots and time already taken."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import suppress
from itertools import accumulate

from mapping.fhir.catalogue import Catalogue, Matcher
from mapping.fhir.diary import Booked, Diary, Placed, Span
from mapping.fhir.elements import UnreadableError
from mapping.fhir.rotas import Offer, Rota
from mapping.model import DAY, HORIZON, Calendar, Commitment, Slot, Visit

_Group = tuple[Rota, str, frozenset[str]]
_NOT_WORKED = ("busy-unavailable",)


class Supply:
    """The calendars that offer a wanted visit, and those of their slots that `seats` admits."""

    def __init__(self, diary: Diary, matcher: Matcher, seats: Callable[[Placed], int]) -> None:
        self.calendars: dict[str, Calendar] = {}
        self.rotas: dict[str, Rota] = {}
        self.slots: dict[str, Slot] = {}
        groups: dict[_Group, list[tuple[Placed, int]]] = {}
        group_of: dict[tuple[Rota, int], tuple[Offer, _Group]] = {}
        for slot in diary.slots.values():
            if (offer := slot.offer) is None:
                continue
            if (found := group_of.get((slot.rota, id(offer)))) is None:
                group = (slot.rota, offer.site, matcher.visits(offer, slot.rota.staff))
                found = group_of[slot.rota, id(offer)] = (offer, group)
                if group[2] and not slot.rota.closed and not offer.closed:
                    groups.setdefault(group, [])
            if count := seats(slot):
                groups.setdefault(found[1], []).append((slot, count))
        self._add_empty(diary, matcher, groups)
        self._name(groups, _day_edges(diary.slots.values()))

    def _add_empty(
        self, diary: Diary, matcher: Matcher, groups: dict[_Group, list[tuple[Placed, int]]]
    ) -> None:
        """A Schedule with no Slot yet still tells that the visit is offered."""
        with_slots = {slot.rota for slot in diary.slots.values()}
        for item in diary.index.all("Schedule"):
            rota = diary.rotas.of(item)
            if rota not in with_slots and not rota.closed:
                offer = diary.rotas.offer(rota, item.record.stated, item)
                if not offer.closed and (visits := matcher.visits(offer, rota.staff)):
                    groups[rota, offer.site, visits] = []

    def _name(
        self,
        groups: dict[_Group, list[tuple[Placed, int]]],
        edges: dict[tuple[Rota, int], list[int]],
    ) -> None:
        by_rota: dict[Rota, list[_Group]] = defaultdict(list)
        for group in groups:
            by_rota[group[0]].append(group)
        for rota, own in by_rota.items():
            doctor = next(iter(rota.doctors), None)
            others = rota.staff[bool(doctor) :]
            for number, group in enumerate(own, 1):
                schedule = rota.item.key
                key = schedule if len(own) == 1 else f"{schedule}#{number}"
                self.calendars[key] = Calendar(key, schedule, group[1], group[2], doctor, others)
                self.rotas[key] = rota
                for slot, seats in groups[group]:
                    start, end, offset = slot.span
                    first, last = edges.get((rota, (start + offset) // DAY), (None, None))
                    self.slots[slot.item.key] = Slot(
                        slot.item.key, key, start, end, offset, seats, start == first, start == last
                    )


class Vacancies:
    """Tells how many seats of a slot can be booked, and says why where that is a surprise."""

    def __init__(self, diary: Diary, matcher: Matcher) -> None:
        self.diary, self.matcher = diary, matcher
        self.notes, self.now = diary.index.notes, diary.clock.now
        self._stopped = {
            one: booked.item.key
            for booked in diary.booked
            if booked.could_be_any_time
            for one in booked.staff
        }
        loose: dict[str | None, list[Span]] = defaultdict(list)
        for booked in diary.booked:
            if booked.span and not booked.slots:
                if (booked.fault or "").startswith(("participant", "slot")) and not booked.staff:
                    loose[None].append(booked.span)
                elif booked.site and not booked.staff:
                    loose[booked.site].append(booked.span)
        self._loose = {site: _Spans(spans) for site, spans in loose.items()}

    def __call__(self, slot: Placed) -> int:
        item, rota, span, offer = slot
        if item.record.status != "free" or span.start <= self.now or offer is None:
            return 0
        if closed := rota.closed or offer.closed:
            self.notes.skip(rota.item.key if rota.closed else item.key, closed)
            return 0
        if span.end > self.now + HORIZON:
            self.notes.skip(item.key, "it ends more than five years ahead")
            return 0
        if rota.periods and not self._role_is_held(slot):
            return 0
        if self._stopped and (stop := next(filter(None, map(self._stopped.get, rota.staff)), None)):
            self.notes.skip(rota.item.key, f"its practitioner has {stop}, whose time is unreadable")
            return 0
        seats = self.diary.seats_left(item)
        if seats <= 0 and item.record.capacity:
            self.notes.warn(item.key, "it is marked free, but Appointments fill it")
        if seats <= 0 or (self._loose and self._is_taken_without_slot(slot, offer)):
            return 0
        return seats if self.matcher.visits(offer, rota.staff) else 0

    def _role_is_held(self, slot: Placed) -> bool:
        for role, period in slot.rota.periods:
            if not self.diary.clock.covers(period, slot.span.start):
                self.notes.skip(slot.item.key, f"it lies outside the period of {role}")
                return False
        return True

    def _is_taken_without_slot(self, slot: Placed, offer: Offer) -> bool:
        """By an Appointment whose people are illegible, or one that books only this place."""
        sites = (None,) if slot.rota.staff else (None, offer.site)
        return any(self._loose[site].meets(slot.span) for site in sites if site in self._loose)


class _Spans:
    def __init__(self, spans: list[Span]) -> None:
        self._starts = [span.start for span in sorted(spans)]
        self._ends = list(accumulate((span.end for span in sorted(spans)), max))

    def meets(self, span: Span) -> bool:
        before = bisect_left(self._starts, span.end)
        return before > 0 and self._ends[before - 1] > span.start


def commitments(
    diary: Diary,
    catalogue: Catalogue,
    booked: Iterable[Booked],
    people: Collection[str],
    since: int,
) -> Iterator[Commitment]:
    """The taken time of `people` from `since` on, and whatever counts against a budget."""
    near = diary.clock.near
    for one in booked:
        if one.span is None:
            continue
        price, chronic = _terms(one, diary, catalogue)
        involved = any(key in people for key in one.patients + one.staff)
        if (involved and (price or one.span.end > since)) or (price and chronic and one.site):
            start = near(one.span.start)
            yield Commitment(
                key=one.item.key,
                start=start,
                end=max(near(one.span.end), start + 1),
                offset=one.span.offset,
                patients=one.patients,
                staff=one.staff,
                site=one.site,
                slots=one.slots,
                price=price,
                chronic=chronic,
            )
    for key, (item, rota, span, _) in diary.slots.items():
        if item.record.status == "free" or span.end <= since:
            continue
        if any(one in people for one in rota.staff) and not _is_covered(span, key, diary):
            start = near(span.start)
            end = max(near(span.end), start + 1)
            yield Commitment(key, start, end, span.offset, staff=rota.staff, is_visit=False)


def _is_covered(span: Span, slot: str, diary: Diary) -> bool:
    spans = (booked.span for booked in diary.by_slot.get(slot, ()))
    return any(own and own.start <= span.start and span.end <= own.end for own in spans)


def _terms(booked: Booked, diary: Diary, catalogue: Catalogue) -> tuple[int, bool]:
    """Its price, and whether it is chronic care: as it states them, else as the catalogue does."""
    record, visit = booked.item.record, Visit("")
    orders = (diary.index.items.get(key) for key in booked.requests)
    order = next((item.record for item in orders if item and item.record.codes), None)
    with suppress(UnreadableError):
        if order:
            visit = catalogue.visit_for(order, frozenset()).visit
        elif listing := catalogue.listing(booked.services, booked.specialties):
            visit = listing.visit
    return (
        visit.price if record.price is None else record.price,
        visit.chronic if record.chronic is None else record.chronic,
    )


def _day_edges(slots: Iterable[Placed]) -> dict[tuple[Rota, int], list[int]]:
    """When the first and the last slot of each Schedule's day start, be they free or taken."""
    edges: dict[tuple[Rota, int], list[int]] = {}
    for item, rota, (start, _, offset), offer in slots:
        if offer and item.record.status not in _NOT_WORKED:
            edge = edges.setdefault((rota, (start + offset) // DAY), [start, start])
            if start < edge[0]:
                edge[0] = start
            elif start > edge[1]:
                edge[1] = start
    return edges
