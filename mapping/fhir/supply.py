"""The diary as a problem has it: calendars, free slots and time already taken."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import suppress
from itertools import accumulate

from mapping.fhir.catalogue import Catalogue, Matcher
from mapping.fhir.diary import Booked, Diary
from mapping.fhir.elements import UnreadableError
from mapping.fhir.rotas import Offer, Rota
from mapping.fhir.sheets import Row, Sheet
from mapping.fhir.times import Span
from mapping.model import HORIZON, Calendar, Commitment, Slot, Visit

_UNLISTED = Visit("")
Seated = list[tuple[Row, int]]
Seating = Callable[[Rota, Offer, list[Row], bool], Seated]
"""Picks rows and their seats. The flag says whether the offer serves a wanted visit."""


class Supply:
    """The calendars that offer a wanted visit, and the slots that `seating` admits."""

    def __init__(self, diary: Diary, matcher: Matcher, seating: Seating) -> None:
        self.calendars: dict[str, Calendar] = {}
        self.rotas: dict[str, Rota] = {}
        self.slots: dict[str, Slot] = {}
        for rota, sheet in diary.sheets.items():
            groups: dict[tuple[str, frozenset[str]], Seated] = {}
            for offer, rows in diary.offers[rota]:
                visits = matcher.visits(offer, rota.staff)
                seated = seating(rota, offer, rows, bool(visits))
                # With no free slot, a calendar still tells that the visit is offered.
                if seated or (visits and not rota.closed and not offer.closed):
                    groups.setdefault((offer.site, visits), []).extend(seated)
            if groups:
                self._add(rota, sheet, groups)

    def _add(
        self, rota: Rota, sheet: Sheet, groups: dict[tuple[str, frozenset[str]], Seated]
    ) -> None:
        schedule, doctor = rota.item.key, next(iter(rota.doctors), None)
        others = rota.staff[bool(doctor) :]
        for number, ((site, visits), seated) in enumerate(groups.items(), 1):
            key = schedule if len(groups) == 1 else f"{schedule}#{number}"
            self.calendars[key] = Calendar(key, schedule, site, visits, doctor, others)
            self.rotas[key] = rota
            for row, seats in seated:
                self.slots[row.item.key] = row.slot(key, seats, sheet)


class Vacancies:
    """Finds the seats that can be booked, and says why where a free Slot has none."""

    def __init__(self, diary: Diary) -> None:
        self.diary, self.notes, self.now = diary, diary.index.notes, diary.clock.now
        self._stopped: dict[str, str] = {}
        loose: dict[str | None, list[Span]] = defaultdict(list)
        for booked in diary.booked:
            if booked.could_be_any_time:
                self._stopped |= dict.fromkeys(booked.staff, booked.item.key)
            elif booked.span and not booked.slots and not booked.staff:
                if (booked.fault or "").startswith(("participant", "slot")):
                    loose[None].append(booked.span)
                elif booked.site:
                    loose[booked.site].append(booked.span)
        self._loose = {site: _Spans(spans) for site, spans in loose.items()}

    def __call__(self, rota: Rota, offer: Offer, rows: list[Row], wanted: bool) -> Seated:
        if not (wanted or rota.closed or offer.closed):
            return []
        now = self.now
        free = [row for row in rows if row.record.status == "free" and row.span.start > now]
        if not free:
            return []
        if closed := rota.closed or self._stop(rota):
            self.notes.skip(rota.item.key, closed)
            return []
        if offer.closed:
            for row in free:
                self.notes.skip(row.item.key, offer.closed)
            return []
        if rota.periods:
            free = [row for row in free if self._role_is_held(rota, row)]
        if self._loose:
            free = [row for row in free if not self._is_taken_without_slot(rota, offer, row)]
        return [(row, seats) for row in free if (seats := self._seats(row)) > 0]

    def _seats(self, row: Row) -> int:
        """Bookings that the Slot counts and the input lacks are taken to be live."""
        record, key = row.record, row.item.key
        if row.span.end > self.now + HORIZON:
            self.notes.skip(key, "it ends more than five years ahead")
            return 0
        if not record.bookings and key not in self.diary.by_slot:
            return record.capacity
        unseen = max(0, record.bookings - self.diary.ours_in_slot.get(key, 0))
        seats = record.capacity - len(self.diary.by_slot.get(key, ())) - unseen
        if seats <= 0:
            self.notes.warn(key, "it is marked free, but Appointments fill it")
        return seats

    def _stop(self, rota: Rota) -> str | None:
        for one in rota.staff if self._stopped else ():
            if one in self._stopped:
                return f"its practitioner has {self._stopped[one]}, whose time cannot be read"
        return None

    def _role_is_held(self, rota: Rota, row: Row) -> bool:
        for role, period in rota.periods:
            if not self.diary.clock.covers(period, row.span.start):
                self.notes.skip(row.item.key, f"it lies outside the period of {role}")
                return False
        return True

    def _is_taken_without_slot(self, rota: Rota, offer: Offer, row: Row) -> bool:
        """By an Appointment whose people are illegible, or one that books only this place."""
        sites = (None,) if rota.staff else (None, offer.site)
        return any(self._loose[site].meets(row.span) for site in sites if site in self._loose)


class _Spans:
    def __init__(self, spans: list[Span]) -> None:
        spans = sorted(spans)
        self._starts = [span.start for span in spans]
        self._ends = list(accumulate((span.end for span in spans), max))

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
    for one in booked:
        if one.span is None:
            continue
        price, chronic = _terms(one, diary, catalogue)
        involved = any(key in people for key in one.patients + one.staff)
        if (involved and (price or one.span.end > since)) or (price and chronic and one.site):
            yield Commitment(
                one.item.key,
                *diary.clock.near_span(one.span),
                patients=one.patients,
                staff=one.staff,
                site=one.site,
                slots=one.slots,
                price=price,
                chronic=chronic,
            )
    for rota, sheet in diary.sheets.items():
        for row in sheet.taken if any(one in people for one in rota.staff) else ():
            if row.span.end > since and not _is_covered(row, diary):
                span = diary.clock.near_span(row.span)
                yield Commitment(row.item.key, *span, staff=rota.staff, is_visit=False)


def _is_covered(row: Row, diary: Diary) -> bool:
    """Whether an Appointment in the Slot already takes all of its time."""
    spans = (booked.span for booked in diary.by_slot.get(row.item.key, ()))
    return any(own and own.start <= row.span.start and row.span.end <= own.end for own in spans)


def _terms(booked: Booked, diary: Diary, catalogue: Catalogue) -> tuple[int, bool]:
    """Its price, and whether it is chronic care: as it states them, else as the catalogue does."""
    record, visit = booked.item.record, _UNLISTED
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
