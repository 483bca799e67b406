"""First prices, from giving each request one seat and ignoring every other link between them.

Where nothing else binds, that assignment is the optimum, and no linear program is needed.
"""

import numpy as np
from scipy.optimize import linear_sum_assignment

from adapter.solver.market import Market, Plan
from adapter.solver.parts import Floats
from adapter.solver.pricing import Pricer, first_prices
from mapping.asp.openings import Ints

_MOST_PAIRS = 16_000_000


class Assignment:
    """Assigns over some of the slots, and brings in more while their prices say that it helps.

    Waiting costs more than any chain of moves could save, and more the more urgent the request.
    Seats form a matroid, so that is enough to book the most of each urgency in turn.
    """

    def __init__(self, market: Market) -> None:
        self._market = market
        self._floor = first_prices(market)
        self._pricer = Pricer(market, self._floor)
        resources = enumerate(market.part.resources)
        rows = np.zeros(len(market.part.seats), int)
        for row, resource in resources:
            if resource.slot is not None:
                rows[resource.slot] = row
        self._row: Ints = rows[market.openings.first_slot]
        """The resource that stands for each opening: the seats of its first slot."""
        self._waiting: Floats = market.urgency * (len(market.needs) * 2.0**33)
        self.plans: list[Plan] = []
        self.value = 0

    @property
    def suits(self) -> bool:
        """Whether the batch is small or contested enough for a dense matrix to pay."""
        market, count = self._market, len(self._market.needs)
        pairs = sum(map(len, market.spans))
        dense = self._fits(np.unique(self._row)) or 10 * pairs > count * len(np.unique(self._row))
        return not market.courses and pairs > 0 and 2 * count**2 <= _MOST_PAIRS and dense

    def _fits(self, rows: Ints) -> bool:
        return bool(len(self._market.needs) * self._market.room[rows].sum() <= _MOST_PAIRS)

    def all_slots(self) -> Ints | None:
        rows = np.unique(self._row)
        return rows if self._fits(rows) else None

    def slots_of(self, plans: list[Plan]) -> Ints:
        return np.unique(self._row[[plan.openings[0] for plan in plans]])

    def solve(self, rows: Ints) -> None:
        """Assigns over the seats of these slots."""
        market, count = self._market, len(self._market.needs)
        self._seats = seats = np.repeat(rows, market.room[rows].astype(int))
        self._costs = costs = np.empty((count, max(count, len(seats))))
        costs[:] = self._waiting[:, None]
        openings = {}
        for block in market.blocks:
            if block.span not in openings:
                of_row = np.full(len(market.room), -1)
                of_row[self._row[block.span.start : block.span.stop]] = np.arange(len(block.span))
                openings[block.span] = of_row[seats]
            columns = np.flatnonzero(openings[block.span] >= 0)
            values = self._pricer.values(block).take(openings[block.span][columns], axis=1)
            np.minimum(values, self._waiting[block.requests, None], out=values)
            if len(columns) == costs.shape[1]:
                costs[block.requests] = values
            else:
                costs[np.ix_(block.requests, columns)] = values
        self._given = linear_sum_assignment(costs)[1]
        paid = costs[np.arange(count), self._given]
        booked = np.flatnonzero(paid < self._waiting).tolist()
        self.value = round(paid[booked].sum())
        self.plans = [
            Plan(request, (span.start + int(openings[span][self._given[request]]),))
            for request in booked
            if (span := market.spans[request])
        ]

    def prices(self) -> tuple[Floats, Floats]:
        """The lowest prices at which nobody wants another's seat, and what each request pays."""
        costs, given = self._costs, self._given
        count = len(given)
        own = costs[np.arange(count), given]
        price, seen = np.zeros(costs.shape[1]), np.full(count, -1.0)
        while len(moved := np.flatnonzero(price[given] > seen)):
            moved = moved[np.argsort(price[given[moved]], kind="stable")]
            for group in np.array_split(moved, 1 + len(moved) // 32):
                seen[group] = price[given[group]]
                offers = (own[group] + seen[group])[:, None] - costs[group]
                np.maximum(price, offers.max(axis=0), out=price)
        prices = self._floor.copy()
        prices[self._seats] = price[: len(self._seats)]
        return prices, np.minimum(own + price[given], self._waiting)

    def widened(self, prices: Floats, pays: Floats) -> Ints | None:
        """The slots to assign over next: those in use, and those that someone would rather have.

        `None` when there are none of those, which proves the assignment best over all slots.
        """
        market, pricer = self._market, Pricer(self._market, self._floor)
        gain = np.zeros(len(market.room))
        for block in market.blocks:
            rows = self._row[block.span.start : block.span.stop]
            best = (pays[block.requests, None] - pricer.values(block)).max(axis=0) - prices[rows]
            gain[rows] = np.maximum(gain[rows], best)
        wanted = np.flatnonzero(gain > 0.5)
        if not len(wanted):
            return None
        wanted = wanted[np.argsort(-gain[wanted], kind="stable")[: len(market.needs)]]
        return np.union1d(self.slots_of(self.plans), wanted)
