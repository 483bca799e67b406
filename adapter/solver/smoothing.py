"""First prices, from a market in which each request spreads itself softly over its choices.

Exact methods are slow to start from nothing. Here each request takes each choice in proportion to
exp(-value / heat), and the price of whatever is overbooked rises. That needs only matrix products,
and as the heat falls the prices near the exact ones. No bound relies on their being right.
"""

import numpy as np
from scipy.sparse import csr_array, vstack

from adapter.solver.clock import Clock
from adapter.solver.market import Market, Plan
from adapter.solver.parts import Floats
from adapter.solver.pricing import Pricer, first_prices

_NEGLIGIBLE = -40.0
"""Smaller exponents would give denormal numbers, which are slow."""
COOL = 1.8
END = 500
KEEP = 7
STEPS = 40
START = 1
WIDTH = 3


def soft_assignment(costs: Floats, usual: float) -> Floats:
    """A whole price for each column, such that each takes about one row. `usual` is a cost gap."""
    excess = (costs - costs.min(axis=1, keepdims=True)).clip(max=1e4 * usual).astype(np.float32)
    prices, heat = np.zeros(costs.shape[1]), usual / 4
    while heat > max(1, usual / 2_000):
        shares = excess + prices.astype(np.float32)
        shares -= shares.min(axis=1, keepdims=True)
        shares *= np.float32(-1 / heat)
        np.exp(np.maximum(shares, _NEGLIGIBLE, out=shares), out=shares)
        scale = np.ones(len(prices), np.float32)
        at_no_price = np.exp((prices / heat).clip(max=20)).astype(np.float32)
        for _ in range(30):
            load = scale * ((1 / (shares @ scale)) @ shares)
            scale = (scale * load.clip(1e-3, 1e3) ** -1.5).clip(1e-9, at_no_price)
        prices = np.maximum(0, prices - heat * np.log(scale))
        heat /= 2.5
    return prices.round()


def soft_prices(
    market: Market, start: list[Plan], dearest: float, clock: Clock
) -> tuple[Floats, list[Plan]]:
    """A price for each resource, and the plans that are likely at those prices."""
    soft = _SoftMarket(market, start, dearest)
    heat = dearest / 4 * START
    while heat > max(
        1, float(np.median(np.abs(market.cost_of(start)))) / END if start else dearest
    ):
        clock.check()
        heat /= COOL
        soft.renew(heat)
        soft.settle(heat)
    soft.renew(heat)
    return soft.prices, soft.plans


class _SoftMarket:
    def __init__(self, market: Market, plans: list[Plan], dearest: float) -> None:
        self._market = market
        self._floor = first_prices(market)
        self.prices = self._floor.copy()
        self._supply = np.zeros(len(market.room))
        """How many more units of a surcharge one more point buys."""
        for row, surcharge in market.surcharges.items():
            self._supply[row] = 1 / surcharge.step
        self._waiting = 2 * dearest * (1 + np.unique(market.urgency, return_inverse=True)[1])
        self.plans = list(plans)
        self._usage, self._costs = market.usage(plans), market.cost_of(plans)
        self._owners = np.array([plan.request for plan in plans], int)

    def renew(self, heat: float) -> None:
        """Drops the plans that nobody would take at this heat, and brings in better ones."""
        market, (values, least) = self._market, self._values()
        kept = np.flatnonzero(values < least[self._owners] + KEEP * heat)
        self.plans = [self.plans[place] for place in kept.tolist()]
        offers = Pricer(market, self.prices).improving(least + heat, WIDTH).plans
        known = set(self.plans)
        new = [plan for plan in dict.fromkeys(offers) if plan not in known]
        self.plans += new
        self._usage = csr_array(vstack([self._usage[kept], market.usage(new)]))
        self._costs = np.r_[self._costs[kept], market.cost_of(new)]
        self._owners = np.r_[self._owners[kept], np.array([plan.request for plan in new], int)]

    def settle(self, heat: float) -> None:
        users, room = csr_array(self._usage.T), self._market.room
        amount = users.power(2).sum(axis=1).clip(1e-9) / users.sum(axis=1).clip(1e-9)
        bought, move = self._supply > 0, np.zeros(len(room))
        for _ in range(STEPS):
            values, least = self._values()
            shares = np.exp(np.maximum((least[self._owners] - values) / heat, _NEGLIGIBLE))
            waits = np.exp(np.maximum((least - self._waiting) / heat, _NEGLIGIBLE))
            shares /= (np.bincount(self._owners, shares, len(least)) + waits)[self._owners]
            load = users @ shares
            step = heat * np.log((load + 1e-9) / (room + 1e-3)).clip(-2, 2) / amount
            excess = load - 0.5 - (self.prices - self._floor) * self._supply
            step[bought] = excess[bought] / (load / heat + self._supply)[bought]
            # Momentum lets a whole service's prices climb together, and eases where one overshoots.
            move = np.where(move * step > 0, 0.85, 0.5) * move + 0.5 * step
            moved = np.maximum(self._floor, self.prices + move)
            move, self.prices = moved - self.prices, moved

    def _values(self) -> tuple[Floats, Floats]:
        values, least = self._costs + self._usage @ self.prices, self._waiting.copy()
        np.minimum.at(least, self._owners, values)
        return values, least
