"""From the relaxation to a whole schedule: fix the surest plans, solve again, and repeat."""

import numpy as np

from adapter.solver.ledger import Ledger
from adapter.solver.market import Market, Plan
from adapter.solver.relaxation import WHOLE, Relaxation


def dive(market: Market, relaxation: Relaxation) -> list[Plan]:
    """Only split plans are fixed, so the whole ones stay free to make way for them."""
    ledger = Ledger(market)
    touched: list[Plan] = []
    try:
        shares = relaxation.solve()
        while True:
            split = [plan for plan, share in shares.items() if share < 1 - WHOLE]
            split.sort(key=lambda plan: -shares[plan] - 0.1 * len(plan.openings))
            if not split:
                whole = Ledger(market, ledger.plans.values())
                split = [p for p in shares if p.request not in ledger.plans and not whole.take(p)]
                if not split:
                    return list(shares)
                if relaxation.cut(shares):
                    shares = relaxation.solve()
                    continue
            fixed, refused = [], []
            for plan in split[: 1 + len(split) // 30]:
                if ledger.take(plan):
                    fixed.append(plan)
                else:
                    refused.append(plan)
            touched += fixed + refused
            relaxation.restrict(fixed, 1, 1)
            relaxation.restrict(refused, 0, 0)
            shares = relaxation.solve()
            if relaxation.replenish(ledger):
                shares = relaxation.solve(grown=True)
    finally:
        relaxation.restrict(touched, 0, np.inf)
