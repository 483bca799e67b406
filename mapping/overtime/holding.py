"""Keeps a slot for each urgent request that is expected.

An expected request is given the last free slot before the time at which we aim to see it. So what
lies sooner is open to everyone, and a slot that nobody urgent came for is released as it nears.
"""

from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import replace
from operator import attrgetter

from mapping.model import Problem, Slot, Urgency
from mapping.overtime.forecast import WEEK, Forecast, Stream
from mapping.settings.protection import Protection

_START = attrgetter("start")
_FIRST_LOOK = 2 * WEEK
_FURTHEST = 64 * WEEK


def held_back(problem: Problem, settings: Protection) -> dict[str, Slot]:
    """Only the slots that are kept, each marked with the urgency that it is kept for."""
    if not problem.requests or not problem.arrivals:
        return {}
    forecast = Forecast(problem.arrivals, problem.now, settings)
    offering: dict[str, set[str]] = defaultdict(set)
    for calendar in problem.calendars.values():
        for visit in calendar.visits:
            offering[visit].add(calendar.key)
    pools: dict[tuple[str, ...], list[str]] = defaultdict(list)
    for visit in sorted(offering.keys() & forecast.visits):
        pools[tuple(sorted(offering[visit]))].append(visit)
    if not pools:
        return {}

    slots: dict[str, list[Slot]] = defaultdict(list)
    for slot in problem.slots.values():
        slots[slot.calendar].append(slot)
    asked: Counter[str] = Counter()
    for request in problem.requests.values():
        asked[request.visit] += request.sessions

    kept: dict[str, Slot] = {}
    # Visits with few calendars have the least choice, so they choose first.
    for calendars, visits in sorted(pools.items(), key=lambda pool: (len(pool[0]), pool[0])):
        rivals = set().union(*(problem.calendars[key].visits for key in calendars))
        lengths = [problem.visits[key].minutes or 0 for key in visits if key in problem.visits]
        pool = _Pool(problem.now, settings, forecast, visits, 60 * max(lengths, default=0))
        free = [slot for key in calendars for slot in slots[key] if slot.key not in kept]
        for slot, urgency in pool.kept(free, sum(asked[visit] for visit in rivals)):
            if urgency > slot.kept_for:
                kept[slot.key] = replace(slot, kept_for=urgency)
    return kept


class _Pool:
    """Visits that the same calendars offer."""

    def __init__(
        self, now: int, settings: Protection, forecast: Forecast, visits: list[str], seconds: int
    ) -> None:
        self._now, self._settings, self._forecast = now, settings, forecast
        self._streams = list(forecast.streams(visits))
        self._seconds = seconds

    def kept(self, free: list[Slot], sessions: int) -> Iterable[tuple[Slot, Urgency]]:
        """Looks only as far ahead as a batch of so many sessions may reach, with some to spare."""
        free.sort(key=_START)
        enough = sessions + sum(stream.weekly for stream in self._streams)
        longest = max(stream.due for stream in self._streams)
        ahead = _FIRST_LOOK
        while True:
            until = self._now + ahead
            near = free[: bisect_right(free, until + longest, key=_START)]
            kept = self._keep(near, until)
            left = sum(one.seats for one in near if one.start <= until and one.key not in kept)
            if left >= enough or not free or free[-1].start <= until or ahead >= _FURTHEST:
                return kept.values()
            ahead *= 2

    def _keep(self, near: list[Slot], until: int) -> dict[str, tuple[Slot, Urgency]]:
        release = self._now + 3_600 * self._settings.release_hours
        shelf = _Shelf([slot for slot in near if slot.start > release], self._seconds)
        for stream in self._streams:
            self._serve(stream, shelf, until)
        return shelf.kept

    def _serve(self, stream: Stream, shelf: "_Shelf", until: int) -> None:
        aim = int(stream.due * self._settings.aim.of(stream.urgency))
        for time in self._forecast.times(stream, until):
            shelf.keep(stream.urgency, time, time + aim, time + stream.due)


class _Shelf:
    """Free time in order, cut into stretches that are each long enough for the visit."""

    def __init__(self, slots: list[Slot], seconds: int) -> None:
        self.kept: dict[str, tuple[Slot, Urgency]] = {}
        self._stretches = _stretches(slots, seconds)
        self._starts = [stretch[0].start for stretch in self._stretches]
        self._taken: Counter[str] = Counter()

    def keep(self, urgency: Urgency, asked: int, aim: int, deadline: int) -> None:
        """The last stretch between `asked` and `aim`, else the first that meets the deadline."""
        at = bisect_right(self._starts, aim)
        if at and self._starts[at - 1] > asked:
            at -= 1
        elif at == len(self._starts) or self._starts[at] > deadline:
            return
        stretch = self._stretches[at]
        first = stretch[0]
        self._taken[first.key] += 1
        # A slot is kept whole, so a group's is kept once most of its seats are spoken for.
        if 2 * self._taken[first.key] > first.seats:
            self.kept.update((slot.key, (slot, urgency)) for slot in stretch)
        if self._taken[first.key] == first.seats:
            del self._stretches[at], self._starts[at]


def _stretches(slots: list[Slot], seconds: int) -> list[list[Slot]]:
    """Of slots in order of start, and in that order."""
    found = []
    growing: dict[str, list[Slot]] = {}
    for slot in slots:
        stretch = growing.pop(slot.calendar, [])
        stretch = [*stretch, slot] if stretch and stretch[-1].end == slot.start else [slot]
        if slot.end - stretch[0].start >= seconds:
            found.append(stretch)
        else:
            growing[slot.calendar] = stretch
    return sorted(found, key=lambda stretch: stretch[0].start)
