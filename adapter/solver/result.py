"""What a worker reports about one component, and what the components prove of their batch."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from adapter.solver.colgen.bounds import IntegerSolution, rounded_up
from adapter.solver.colgen.pricing import GROUPS_PER_BLOCK, LagrangianBound
from mapping.model.findings import Served, Unserved


@dataclass(frozen=True)
class ComponentResult:
    """A schedule that Clingo has confirmed, with what is proven about it."""

    schedule: IntegerSolution
    served: list[Served]
    unserved: list[Unserved]
    lagrangian: LagrangianBound
    """A bound on the cost, however many requests wait."""
    bound: float = -np.inf
    """A bound on the cost of the schedules in which as many wait as in this one."""
    unproven_level: int = 0
    """The highest urgency at which fewer requests might wait, or 0 if there is none."""

    @property
    def optimal(self) -> bool:
        return not self.unproven_level and self.bound == self.schedule.cost


def batch_bound(
    results: Collection[ComponentResult], unsolved: Sequence[tuple[int, int]] = ()
) -> int:
    """Bounds the cost of every schedule that books at least as many, most urgent first.

    `unsolved` has the urgency and the least cost of each request that is in no result.

    The components' bounds add up only if each books the most that it can. Otherwise one might book
    more and another fewer, and booking more at one urgency may leave any number out below it.
    """
    levels = [*(it.unproven_level for it in results), *(urgency for urgency, _ in unsolved)]
    if not (unproven := max(levels, default=0)):
        return int(sum(it.bound for it in results))
    parts = [it.lagrangian for it in results]
    values = np.concatenate([*(it.min_values for it in parts), [cost for _, cost in unsolved]])
    # Above that urgency, each component's own number is proven, so none can trade with another.
    groups, caps = [], Counter(it for it, _ in unsolved)
    for number, result in enumerate(results, 1):
        first, urgency = number * GROUPS_PER_BLOCK, result.lagrangian.groups
        groups.append(urgency + first * (urgency > unproven))
        caps.update({it + first * (it > unproven): n for it, n in result.schedule.waiting.items()})
    group_of = np.concatenate([*groups, [it for it, _ in unsolved]]).astype(int)
    whole = LagrangianBound(np.zeros(0), values, sum(it.constant for it in parts), group_of, None)
    most = {it: caps[it] if it >= unproven else len(values) for it in set(group_of.tolist())}
    return int(rounded_up(whole.bound(most)))
