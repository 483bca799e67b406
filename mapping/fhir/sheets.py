"""The Slots of one Schedule, placed in time.

A sheet depends only on its Slots and their zone, so a cache keeps it until one of them changes.
"""

from operator import attrgetter
from zoneinfo import ZoneInfo

from mapping.fhir.elements import NO_ZONE
from mapping.fhir.index import Item
from mapping.fhir.records.diary import SlotRecord, Stated
from mapping.fhir.times import Span, exact_instant, offset_at, widest_span
from mapping.model import DAY, Slot

NOT_IN_ORDER = "it does not end after it starts"


class Row:
    """A Slot. One that is unusable spans all the time that it may mean."""

    __slots__ = ("_slot", "item", "record", "span", "usable")

    def __init__(self, item: Item, span: Span, usable: bool) -> None:
        self.item, self.span, self.usable = item, span, usable
        self.record: SlotRecord = item.record
        self._slot: Slot | None = None

    def slot(self, calendar: str, seats: int, sheet: "Sheet") -> Slot:
        slot = self._slot
        if slot is None or slot.seats != seats or slot.calendar != calendar:
            start, end, offset = self.span
            first, last = sheet.edges.get((start + offset) // DAY, (None, None))
            slot = Slot(
                self.item.key, calendar, start, end, offset, seats, start == first, start == last
            )
            self._slot = slot
        return slot


class Sheet:
    def __init__(self, items: list[Item], zone: ZoneInfo | None) -> None:
        self.items, self.zone = items, zone
        self.rows: dict[str, Row] = {}
        self.by_service: dict[Stated, list[Row]] = {}
        """The usable ones, free or not."""
        self.taken: list[Row] = []
        self.faults: list[tuple[str, str]] = []
        self.zoneless: list[str] = []
        self.edges: dict[int, tuple[int, int]] = {}
        """By local day, when its first and its last slot start, be they free or booked."""
        for item in sorted(items, key=attrgetter("key")):
            if row := self._place(item):
                self._add(row)

    def _place(self, item: Item) -> Row | None:
        record: SlotRecord = item.record
        zone, start, end, fault = self.zone, record.start, record.end, item.fault
        if not fault and start and start.offset is None:
            if zone is None:
                fault = f"start {NO_ZONE}"
            else:
                self.zoneless.append(item.key)
        if not fault and start and end:
            first, last = exact_instant(start, zone), exact_instant(end, zone)
            offset = offset_at(first, zone) if zone else start.offset or 0
            if first < last:
                return Row(item, Span(first, last, offset), usable=True)
        self.faults.append((item.key, fault or NOT_IN_ORDER))
        span = widest_span(start, end, None, zone)
        return Row(item, span, usable=False) if span else None

    def _add(self, row: Row) -> None:
        self.rows[row.item.key] = row
        if row.record.status != "free":
            self.taken.append(row)
        if row.usable:
            self.by_service.setdefault(row.record.stated, []).append(row)
        if row.usable and row.record.status != "busy-unavailable":
            start = row.span.start
            day = (start + row.span.offset) // DAY
            first, last = self.edges.get(day, (start, start))
            self.edges[day] = (min(first, start), max(last, start))
