"""The urgent requests that recent arrivals predict."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from math import sqrt
from statistics import median, median_low
from typing import NamedTuple

from mapping.model import DAY, Arrival, Urgency
from mapping.settings.protection import Protection

WEEK = 7 * DAY
_FEWEST_DAYS = 5
"""Requests on fewer different days than this are no history."""
_BUSIEST_DAY = 3
"""A day counts for at most this many usual ones: more is an import, which will not recur."""


class Stream(NamedTuple):
    """The requests of one urgency for some visits."""

    urgency: Urgency
    weekly: float
    """Sessions a week."""
    due: int
    """The usual seconds from asking to the deadline."""


class Forecast:
    def __init__(self, arrivals: Iterable[Arrival], now: int, settings: Protection) -> None:
        self._now, self._settings = now, settings
        self._urgent: dict[str, list[Arrival]] = defaultdict(list)
        since = now - settings.history_days * DAY
        recent = [one for one in arrivals if since < one.asked <= now]
        days = Counter(one.asked // DAY for one in recent)
        if len(days) < _FEWEST_DAYS:
            return
        most = _BUSIEST_DAY * median(days.values())
        self._weights = {day: min(1.0, most / count) for day, count in days.items()}
        usual = [one.asked for one in recent if days[one.asked // DAY] <= most]
        self._rhythm = sorted((asked - now) % WEEK for asked in usual)
        """When in the week requests come, in seconds from now."""
        self._weeks = self._weeks_between(min(one.asked for one in recent))
        for one in recent:
            if one.urgency > Urgency.ROUTINE:
                self._urgent[one.visit].append(one)

    @property
    def visits(self) -> Iterable[str]:
        """Those for which urgent requests are expected."""
        return self._urgent.keys()

    def streams(self, visits: Iterable[str]) -> list[Stream]:
        """The most urgent first."""
        by_urgency: dict[Urgency, list[Arrival]] = defaultdict(list)
        for visit in visits:
            for one in self._urgent[visit]:
                by_urgency[one.urgency].append(one)
        return [self._stream(*pair) for pair in sorted(by_urgency.items(), reverse=True)]

    def times(self, stream: Stream, until: int) -> Iterator[int]:
        """When to be ready for each further request.

        By any time, that is for the expected number with its `margin`, and for `safety` standard
        deviations of a Poisson count more.
        """
        weekly, safety = stream.weekly * (1 + self._settings.margin), self._settings.safety
        count = 0.5
        while True:
            expected = ((sqrt(safety**2 + 4 * count) - safety) / 2) ** 2
            weeks, part = divmod(expected / weekly, 1)
            time = self._now + int(weeks) * WEEK + self._rhythm[int(part * len(self._rhythm))]
            if time > until:
                return
            yield time
            count += 1

    def _stream(self, urgency: Urgency, arrivals: list[Arrival]) -> Stream:
        sessions = sum(one.sessions * self._weights[one.asked // DAY] for one in arrivals)
        unstated = self._settings.due_days.of(urgency) * DAY
        due = median_low(
            unstated if one.deadline is None else one.deadline - one.asked for one in arrivals
        )
        return Stream(urgency, sessions / self._weeks, max(due, 0))

    def _weeks_between(self, first: int) -> float:
        """A history that begins or ends on a weekend is no shorter for it."""
        whole, rest = divmod(self._now - first, WEEK)
        part = sum(ahead >= WEEK - rest or ahead == 0 for ahead in self._rhythm)
        return max(1.0, whole + part / len(self._rhythm))
