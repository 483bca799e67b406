"""Approximate duals for a whole component, by entropic smoothing and annealing.

The simplex method needs many pivots on courses that compete for slots. Here, as in `sinkhorn.py`,
each request takes each column in proportion to exp(-value / temperature), and the dual of an
overused resource rises. A step is only a few matrix products. Single visits range over all their
openings, and courses over a pool of columns that pricing renews at each temperature.

Any duals give a valid bound, so no proof depends on how good these are.
"""

from collections.abc import Collection, Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, vstack

from adapter.solver.colgen.master_problem import Column, MasterProblem, PricingGroup
from adapter.solver.colgen.pricing import PricingProblem, initial_duals
from adapter.solver.components import Floats

_STEPS = 30
_STRIDE, _MOMENTUM = 0.5, 0.93
_MAX_MOVE = 12
"""At one temperature, a dual moves by at most this many times the temperature."""
_MIN_SHARE = 3e-3
"""A column with a smaller share leaves the pool."""
_PRICED_PER_REQUEST = 2
_URGENCY_FACTOR = 8.0
_CUTOFF = 40
"""Weights below this power of e count as zero, since denormal products would be slow."""


class _Singles(NamedTuple):
    """The weights of a group's openings and of waiting, at the duals of one temperature's start."""

    span: slice
    weights: NDArray[np.float32]
    waiting: NDArray[np.float32]


class SmoothedDuals:
    def __init__(self, master: MasterProblem, waiting_cost: float) -> None:
        """A routine request waits if its columns cost more than `waiting_cost`."""
        self._master, self._usage = master, master.component.usage
        self._users = csr_array(self._usage.T)
        self._waiting = waiting_cost * _URGENCY_FACTOR ** (master.urgency - 1)
        self.duals = initial_duals(master)
        self._pooled = np.zeros(len(master.profiles), bool)
        self._pooled[[*master.courses, *master.own_uses]] = True
        self.pool: list[Column] = []
        self.shares: Floats = np.zeros(0)
        """The share of its request that each column of the pool has."""
        self._costs, self._uses = np.zeros(0), csr_array((0, len(self.duals)))
        self._amounts = np.ones(len(self.duals))
        """The most that one session uses of each resource, by which its steps are scaled."""
        np.maximum.at(self._amounts, self._usage.indices, self._usage.data)
        for use in (use for uses in master.own_uses.values() for use in uses):
            self._amounts[use.resource] = max(self._amounts[use.resource], use.amount)

    def settle(self, temperature: float, fixed: Collection[Column] = ()) -> None:
        """Renews the pool, and moves the duals. A request with a `fixed` column has no other."""
        master, pricer = self._master, PricingProblem(self._master, self.duals)
        self._renew_pool(pricer, fixed)
        singles = [self._singles(pricer, group, temperature) for group in master.single_groups]
        requests = np.array([column.request for column in self.pool], np.int64)
        values, least = self._costs + self._uses @ self.duals, self._waiting.copy()
        np.minimum.at(least, requests, values)
        weights = np.exp(((least[requests] - values) / temperature).clip(-5 * _CUTOFF))
        waiting = np.exp(((least - self._waiting) / temperature).clip(-5 * _CUTOFF))
        pool_users, rows = csr_array(self._uses.T), self._usage.shape[1]
        highest = _MAX_MOVE / self._amounts
        highest[list(master.surcharges)] = 0
        lowest = np.maximum(-self.duals / temperature, -highest)
        move = before = np.zeros(len(self.duals))
        for _ in range(_STEPS):
            ahead = (move + _MOMENTUM * (move - before)).clip(lowest, highest)
            scale = np.exp(-(self._usage @ ahead[:rows]).clip(-30, 30)).astype(np.float32)
            demand = np.zeros(len(scale), np.float32)
            for span, own, idle in singles:
                demand[span] += (1 / (own @ scale[span] + idle)) @ own
            scaled = weights * np.exp(-(self._uses @ ahead).clip(-100, 100))
            self.shares = scaled / (np.bincount(requests, scaled, len(waiting)) + waiting)[requests]
            load = pool_users @ self.shares
            load[:rows] += self._users @ (demand * scale).astype(float)
            excess = np.log(((load + 1e-3) / (master.capacity + 1e-3)).clip(0.1, 10))
            before, move = move, (ahead + _STRIDE * excess / self._amounts).clip(lowest, highest)
        self.duals = (self.duals + temperature * move).clip(0)
        for row, surcharge in master.surcharges.items():
            self.duals[row] = surcharge.first + surcharge.step * max(0, load[row] - 0.5)

    def sample(self, temperature: float, per_request: int) -> list[Column]:
        """Draws columns for the single visits. The cheapest ones would all be in the same slots."""
        pricer, random = PricingProblem(self._master, self.duals), np.random.default_rng(0)
        columns: list[Column] = []
        for group in self._master.single_groups:
            weights = self._singles(pricer, group, temperature).weights
            totals = weights.sum(axis=1, keepdims=True)
            rows, places = np.nonzero(random.random(weights.shape) * totals < per_request * weights)
            openings = zip((places + group.span.start).tolist())
            columns += map(Column, group.requests[rows].tolist(), openings)
        return columns

    def _singles(self, pricer: PricingProblem, group: PricingGroup, temperature: float) -> _Singles:
        values, waiting = pricer.values(group), self._waiting[group.requests]
        least = np.minimum(values.min(axis=1), waiting)
        exponents = ((least[:, None] - values) / temperature).astype(np.float32)
        weights = np.exp(exponents.clip(-_CUTOFF)) * (exponents > -_CUTOFF)
        idle = np.exp(((least - waiting) / temperature).clip(-_CUTOFF)).astype(np.float32)
        weights[self._pooled[group.requests]] = 0
        return _Singles(slice(group.span.start, group.span.stop), weights, idle)

    def _renew_pool(self, pricer: PricingProblem, fixed: Collection[Column]) -> None:
        below = np.where(self._pooled, np.inf, -np.inf)
        below[[column.request for column in fixed]] = -np.inf
        is_open = below[[column.request for column in self.pool]] > 0
        kept = np.flatnonzero(is_open & (self.shares > _MIN_SHARE))
        old = [self.pool[place] for place in kept.tolist()]
        priced = pricer.best_columns_of(below > 0, _PRICED_PER_REQUEST)
        new = _without([*priced, *fixed], old)
        self.pool = old + new
        self._costs = np.r_[self._costs[kept], self._master.cost_of(new)]
        self._uses = csr_array(vstack([self._uses[kept], self._master.usage(new)]))


def _without(columns: Iterable[Column], others: Iterable[Column]) -> list[Column]:
    known = set(others)
    return [column for column in dict.fromkeys(columns) if column not in known]
