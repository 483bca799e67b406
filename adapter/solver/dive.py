"""From the relaxation to a whole schedule: fix the surest plans, solve again, and repeat."""

from collections import defaultdict
from contextlib import suppress

import numpy as np

from adapter.solver.clock import OutOfTimeError
from adapter.solver.ledger import Ledger
from adapter.solver.market import Market, Plan
from adapter.solver.relaxation import LEVELS, WHOLE, Relaxation

_RETREATS = 24
_DRIFT = 2e-5
"""The fraction by which the relaxation may worsen before better plans are looked for."""


def dive(market: Market, relaxation: Relaxation, dearest: float) -> list[Plan]:
    """Out of time, it gives the plans that were likeliest by then; they may not all fit."""
    diver = _Diver(market, relaxation)
    with suppress(OutOfTimeError):
        diver.run(dearest)
    relaxation.restrict(list(diver.settled), 0, np.inf)
    return sorted(diver.shares, key=lambda plan: -diver.shares[plan])


class _Diver:
    """Only split plans are fixed, so the whole ones stay free to make way for them."""

    def __init__(self, market: Market, relaxation: Relaxation) -> None:
        self._market, self._relaxation = market, relaxation
        self._fixed = Ledger(market)
        self.settled: dict[Plan, None] = {}
        self.shares = relaxation.solve()
        self._priced_at = relaxation.value

    def run(self, dearest: float) -> None:
        """A step that costs as much as a booking is taken back, and halved or turned round."""
        relaxation, retreats = self._relaxation, _RETREATS
        while step := self._split():
            before, earlier = relaxation.value, list(self._fixed.plans.values())
            relaxation.cut(self.shares)
            while (fixed := self._fix(step)) and retreats and relaxation.value > before + dearest:
                retreats -= 1
                self._fixed = Ledger(self._market, earlier)
                relaxation.restrict(fixed, 0, np.inf)
                if len(fixed) == 1:
                    relaxation.restrict(fixed, 0, 0)
                    self._solve()
                    break
                step = fixed[: len(fixed) // 2]

    def _fix(self, plans: list[Plan]) -> list[Plan]:
        """Fixes those that fit, and forbids the others."""
        fixed = [plan for plan in plans if self._fixed.take(plan)]
        self.settled.update(dict.fromkeys(plans))
        self._relaxation.restrict(plans, 0, 0)
        self._relaxation.restrict(fixed, 1, 1)
        self._solve()
        return fixed

    def _solve(self) -> None:
        relaxation = self._relaxation
        self.shares = relaxation.solve()
        for drift in (_DRIFT, 100 * _DRIFT, 100 * _DRIFT):
            if relaxation.value - self._priced_at <= drift * abs(self._priced_at):
                if drift == _DRIFT:
                    return
                break
            if not relaxation.replenish(self._fixed, keep=self.settled):
                break
            self.shares = relaxation.solve(grown=True)
        self._priced_at = relaxation.value

    def _split(self) -> list[Plan]:
        """The plans to settle next: in each section, the split ones that are nearest to whole."""
        shares, sections = self.shares, defaultdict(list)
        for plan, share in shares.items():
            if share < 1 - WHOLE:
                sections[self._relaxation.groups[plan.request] // LEVELS].append(plan)
        if not sections:
            fixed = self._fixed.plans
            whole = Ledger(self._market, fixed.values())
            return [plan for plan in shares if plan.request not in fixed and not whole.take(plan)]
        chosen = []
        for plans in sections.values():
            plans.sort(key=lambda plan: -shares[plan] - 0.1 * len(plan.openings))
            chosen += plans[:1] + [
                it for it in plans[1 : 1 + len(plans) // 12] if shares[it] > 0.55
            ]
        return sorted(chosen, key=lambda plan: -shares[plan])
