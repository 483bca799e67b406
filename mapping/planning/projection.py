"""Follows each visit's queue week by week, serving first the sessions that are due first."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

from mapping.planning.model import Capacity, Stream

_LATE_SHARE = 0.1
"""A week misses the target if more than this share of its new sessions are served late."""
_NOTHING = 1e-9
_FEWEST_ARRIVALS = 1e-3
"""Where no requests are expected, this trickle still shows how long a new one would wait."""


@dataclass(slots=True)
class _Waiting:
    due: int
    arrived: int
    stream: Stream
    sessions: float


@dataclass(slots=True)
class Projection:
    """Each list has a value for each of the plan's weeks."""

    unserved: list[float]
    """The sessions that have been asked for, and have not taken place by the end of the week."""
    wait: list[int | None]
    """The weeks until nine in ten of the week's new sessions take place, if that is in sight."""
    is_met: list[bool]


def project(capacity: Capacity, extra: Mapping[int, float]) -> dict[str, Projection]:
    """`extra` has further minutes a week, by the index of an agenda."""
    sharers = Counter(place for stream in capacity.demand for place, _ in stream.minutes)
    money = [float(budget.amount) for budget in capacity.budgets]
    queue = [_Waiting(-1, -1, it, own.backlog) for it, own in capacity.demand.items()]
    served: dict[tuple[str, int], list[tuple[int, float, bool]]] = defaultdict(list)
    arrivals: dict[str, float] = defaultdict(float)
    for stream, demand in capacity.demand.items():
        arrivals[stream.visit] += demand.weekly or _FEWEST_ARRIVALS
    unserved: dict[str, list[float]] = {visit: [0] * capacity.weeks for visit in arrivals}
    for one in queue:
        one.due += one.stream.target_weeks
    for week in range(capacity.horizon):
        queue += (
            _Waiting(week + it.target_weeks, week, it, own.weekly or _FEWEST_ARRIVALS)
            for it, own in capacity.demand.items()
        )
        queue.sort(key=lambda one: (one.due, len(one.stream.minutes)))
        left = [it.free[week] + extra.get(place, 0) for place, it in enumerate(capacity.agendas)]
        for one in queue:
            # The agendas that the fewest others can use go first.
            for place, minutes in sorted(one.stream.minutes, key=lambda pair: sharers[pair[0]]):
                price, budgets = one.stream.price, capacity.agendas[place].budgets
                paying = [it for it in budgets if price and week in capacity.budgets[it].weeks]
                count = min(
                    one.sessions, left[place] / minutes, *(money[it] / price for it in paying)
                )
                if count > _NOTHING:
                    one.sessions, left[place] = one.sessions - count, left[place] - count * minutes
                    for it in paying:
                        money[it] -= count * price
                    served[one.stream.visit, one.arrived].append((week, count, week <= one.due))
        queue = [one for one in queue if one.sessions > _NOTHING]
        for one in queue if week < capacity.weeks else ():
            unserved[one.stream.visit][week] += one.sessions
    weeks = range(capacity.weeks)
    return {
        visit: Projection(
            unserved[visit],
            [_wait(served[visit, week], week, weekly) for week in weeks],
            [
                sum(n for _, n, in_time in served[visit, week] if in_time)
                >= (1 - _LATE_SHARE) * weekly
                for week in weeks
            ],
        )
        for visit, weekly in arrivals.items()
    }


def _wait(served: list[tuple[int, float, bool]], arrived: int, weekly: float) -> int | None:
    total = 0.0
    for week, count, _ in served:
        if (total := total + count) >= (1 - _LATE_SHARE) * weekly:
            return week - arrived
    return None
