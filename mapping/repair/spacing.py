"""Which sessions of a broken course can stay, and on which days the new ones would fall.

This only proposes days. The solver picks the Slots, and the audit checks them.
"""

from collections.abc import Collection, Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

from mapping.fhir.types import Course, Standing
from mapping.model import Gap

MOST_DAYS_TRIED = 400


class Step(NamedTuple):
    """A session of a planned course: one that stays, or a new one on some day."""

    day: int
    kept: Standing | None = None


_Chains = dict[int, tuple[tuple[int, int], tuple[Step, ...]]]
"""By length, the cost and the steps of the best course that ends at one step."""


def allows(gaps: Iterable[Gap], days: int) -> bool:
    return all(least <= days and (most is None or days <= most) for least, most in gaps)


def fits(gaps: Sequence[Gap], day: int, others: Iterable[int]) -> bool:
    """Whether one more session on this local day leaves a course that keeps its gaps."""
    return all(allows(gaps, last - first) for first, last in pairwise(sorted((day, *others))))


def is_sound(course: Course, gaps: Sequence[Gap]) -> bool:
    """Whether the sessions that are left keep the gaps across each hole."""
    steps = [Step(one.day, one) for one in course.sessions]
    return all(_may_follow(course, gaps, *pair) for pair in pairwise(steps))


def plan(
    course: Course,
    gaps: Sequence[Gap],
    movable: Collection[str],
    days: Iterable[int] = (),
    length: int | None = None,
) -> list[Step] | None:
    """The course that gives up the fewest `movable` sessions, and then takes the earliest `days`.

    With no `length` it adds none, and keeps as many as the gaps allow.
    """
    steps = [Step(one.day, one) for one in course.sessions]
    steps += map(Step, sorted(days)[:MOST_DAYS_TRIED])
    steps.sort(key=lambda step: (step.day, step.kept is None))
    fixed = [step.kept is not None and step.kept.appointment not in movable for step in steps]
    chains: list[_Chains] = []
    for place, step in enumerate(steps):
        own = (-1, 0) if step.kept else (0, step.day)
        best: _Chains = {} if any(fixed[:place]) else {1: (own, (step,))}
        for before in range(place - 1, -1, -1):
            if _may_follow(course, gaps, steps[before], step):
                for count, ((kept, total), chain) in chains[before].items():
                    cost = (kept + own[0], total + own[1])
                    if count != length and (count + 1 not in best or cost < best[count + 1][0]):
                        best[count + 1] = (cost, (*chain, step))
            if fixed[before]:
                break
        chains.append(best)
    whole = [
        found
        for place, best in enumerate(chains)
        if not any(fixed[place + 1 :])
        for count, found in best.items()
        if length in (None, count)
    ]
    return list(min(whole, key=lambda found: found[0])[1]) if whole else None


def _may_follow(course: Course, gaps: Sequence[Gap], first: Step, then: Step) -> bool:
    """Two sessions that were booked next to each other stay so, whatever the gaps are by now."""
    if not (first.kept and then.kept):
        return first.day < then.day and allows(gaps, then.day - first.day)
    others = (*course.holes, *(one.start for one in course.sessions))
    parted = any(first.kept.start < start < then.kept.start for start in others)
    return not parted or allows(gaps, then.day - first.day)
