"""The cheapest ways to lay a course over a visit's openings: shortest paths, session by session."""

import heapq
from collections.abc import Iterator, Sequence
from itertools import count

import numpy as np

from adapter.solver.parts import Floats
from mapping.asp.openings import Ints, Openings

Path = tuple[float, tuple[int, ...]]


class _Windows:
    """The least value in each of many ranges of an array. Equal ranges are worked out once."""

    def __init__(self, low: Ints, high: Ints) -> None:
        self._empty = low >= high
        size = len(low) + 1
        ranges, self._which = np.unique(low * size + high, return_inverse=True)
        self._edges = np.stack(np.divmod(ranges, size), axis=1).ravel()

    def least(self, values: Floats) -> Floats:
        found = np.minimum.reduceat(np.append(values, np.inf), self._edges)[::2][self._which]
        found[self._empty] = np.inf
        return found


class Steps:
    """Which openings may follow which, for one visit and one spacing of sessions."""

    def __init__(self, openings: Openings, span: range, least: int, most: int) -> None:
        here = slice(span.start, span.stop)
        day, self._doctor = openings.day[here], openings.doctor[here]
        after = np.maximum.accumulate(openings.start[here]).searchsorted(openings.end[here])
        self._low = np.maximum(day.searchsorted(day + least), after)
        self._high = day.searchsorted(day + most, side="right")
        self._anyone = _Windows(self._low, self._high)
        # Sorted by doctor, each doctor's share of a window is a window too.
        base = self._doctor * (len(span) + 1)
        self._by_doctor = np.argsort(self._doctor, kind="stable")
        keys = base[self._by_doctor] + self._by_doctor
        self._same = _Windows(
            keys.searchsorted(base + self._low), keys.searchsorted(base + self._high)
        )

    def onward(self, values: Sequence[Floats], change: float) -> list[Floats]:
        """For each session and opening, the least that it and the later sessions can cost."""
        totals = [values[-1]]
        for own in reversed(values[:-1]):
            rest = self._anyone.least(totals[-1])
            if change:
                rest = np.minimum(rest + change, self._same.least(totals[-1][self._by_doctor]))
            totals.append(own + rest)
        return totals[::-1]

    def _next(self, opening: int, onward: Floats, change: float) -> tuple[int, Floats]:
        low, high = self._low[opening], self._high[opening]
        rest = onward[low:high]
        if change:
            rest = rest + change * (self._doctor[low:high] != self._doctor[opening])
        return int(low), rest

    def varied(self, onward: list[Floats], change: float, width: int, below: float) -> list[Path]:
        """The best course from each of the best first sessions."""
        paths = []
        for first in cheapest(onward[0], width, below):
            path = [first]
            for totals in onward[1:]:
                low, rest = self._next(path[-1], totals, change)
                path.append(low + int(rest.argmin()))
            paths.append((float(onward[0][first]), tuple(path)))
        return paths

    def in_order(
        self, onward: list[Floats], change: float, width: int, below: float
    ) -> Iterator[Path]:
        """The `width` best courses that cost less than `below`, cheapest first."""
        newest = count(0, -1)  # among equals go deeper, so that ties do not fill the heap
        heap: list[tuple[float, int, tuple[int, ...]]] = [
            (float(onward[0][first]), next(newest), (first,))
            for first in cheapest(onward[0], width, below)
        ]
        heapq.heapify(heap)
        while heap and width:
            total, _, path = heapq.heappop(heap)
            if len(path) == len(onward):
                width -= 1
                yield total, path
                continue
            low, rest = self._next(path[-1], onward[len(path)], change)
            totals = total + (rest - rest.min())
            for step in cheapest(totals, width, below):
                heapq.heappush(heap, (float(totals[step]), next(newest), (*path, low + step)))


def cheapest(values: Floats, width: int, below: float) -> list[int]:
    """The places of the least few values under `below`, least first."""
    places = np.flatnonzero(values < below)
    if len(places) > 4 * width:
        places = places[values[places] <= np.partition(values[places], width)[width]]
    found: list[int] = places[np.argsort(values[places], kind="stable")[:width]].tolist()
    return found
