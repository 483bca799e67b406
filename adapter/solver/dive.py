"""From the relaxation to a whole schedule: fix the surest plans, solve again, and repeat."""

from collections import defaultdict

import numpy as np

from adapter.solver.clock import OutOfTimeError
from adapter.solver.ledger import Ledger
from adapter.solver.market import Market, Plan
from adapter.solver.relaxation import LEVELS, WHOLE, Relaxation

DIV = 12
RE = 2e-5


def dive(market: Market, relaxation: Relaxation) -> list[Plan]:
    """Only split plans are fixed, so the whole ones stay free to make way for them.

    Out of time, it gives the plans that were likeliest by then; they may not all fit.
    """
    ledger = Ledger(market)
    touched: list[Plan] = []
    shares = relaxation.solve()
    priced_at = relaxation.value
    try:
        while split := _split(market, relaxation, ledger, shares):
            fixed, refused = [], []
            for plan in split:
                if ledger.take(plan):
                    fixed.append(plan)
                else:
                    refused.append(plan)
            touched += fixed + refused
            relaxation.restrict(fixed, 1, 1)
            relaxation.restrict(refused, 0, 0)
            relaxation.cut(shares)
            shares = relaxation.solve()
            if relaxation.value - priced_at > RE * abs(priced_at):
                if relaxation.replenish(ledger):
                    shares = relaxation.solve(grown=True)
                priced_at = relaxation.value
    except OutOfTimeError:
        pass
    relaxation.restrict(touched, 0, np.inf)
    return sorted(shares, key=lambda plan: -shares[plan])


def _split(
    market: Market, relaxation: Relaxation, fixed: Ledger, shares: dict[Plan, float]
) -> list[Plan]:
    """The plans to settle next: in each section, the split ones that are nearest to whole."""
    sections = defaultdict(list)
    for plan, share in shares.items():
        if share < 1 - WHOLE:
            sections[relaxation.groups[plan.request] // LEVELS].append(plan)
    if not sections:
        whole = Ledger(market, fixed.plans.values())
        return [p for p in shares if p.request not in fixed.plans and not whole.take(p)]
    chosen = []
    for plans in sections.values():
        plans.sort(key=lambda plan: -shares[plan] - 0.1 * len(plan.openings))
        chosen += plans[:1] + [p for p in plans[1 : 1 + len(plans) // DIV] if shares[p] > 0.55]
    return chosen
