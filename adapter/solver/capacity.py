"""The LP of capacity planning: how many minutes of visits miss their target, and at what prices.

It serves the streams of one group of agendas week by week. A session may not take place before it
is asked for. It is due within its target, but never before the plan's last week.
"""

from collections.abc import Mapping
from math import sqrt

import numpy as np
from scipy.sparse import coo_array

from adapter.solver.colgen import simplex
from mapping.model.grouping import grouped
from mapping.planning.model import Capacity, Stream

SAFETY_DEVIATIONS = 2
"""Arrivals exceed their estimate by more standard deviations than this about once in 40 times."""
URGENT_WAIT_SHARE = 0.5
"""Urgent requests are booked early, so they use only this share of the wait that they are allowed.
The others wait the longer for it."""
USABLE_SHARE = 0.97
"""The rest of the agendas' time is lost to absences, and to Slots that stay empty."""


def safety_factor(capacity: Capacity, streams: list[Stream]) -> float:
    """Covers both the chance in the coming weeks, and that in the history."""
    seen = sum(capacity.visits[visit].recent for visit in {one.visit for one in streams})
    if not (seen and capacity.history_days):
        return 1
    coming = seen * 7 * capacity.weeks / capacity.history_days
    return 1 + SAFETY_DEVIATIONS * sqrt(1 / seen + 1 / coming)


class ShortfallProblem:
    def __init__(self, capacity: Capacity, streams: list[Stream]) -> None:
        self._capacity, self._highs = capacity, simplex.new_highs(presolve="off")
        self._weeks = weeks = capacity.weeks + max(one.target_weeks for one in streams)
        places = sorted({place for one in streams for place, _ in one.minutes})
        budgets = sorted({it for place in places for it in capacity.agendas[place].budgets})
        self._first_row = {place: weeks * number for number, place in enumerate(places)}
        self._budget_row = {it: weeks * len(places) + at for at, it in enumerate(budgets)}
        self._upper = [
            *(USABLE_SHARE * it for place in places for it in capacity.agendas[place].free[:weeks]),
            *(capacity.budgets[it].amount for it in budgets),
        ]
        self._lower = [-np.inf] * len(self._upper)
        self._cells: list[tuple[int, int, float]] = []
        self._columns: list[tuple[float, float]] = []
        factor = safety_factor(capacity, streams)
        # Streams that differ only in their visit or their target take the same columns.
        for alike in grouped(((one.minutes, one.price), one) for one in streams).values():
            self._add_queue(alike, factor)
        rows, columns, values = zip(*self._cells, strict=True)
        matrix = coo_array((values, (rows, columns)), (len(self._upper), len(self._columns)))
        costs, uppers = np.array(self._columns).T
        self._highs.addVars(len(costs), np.zeros(len(costs)), uppers)
        self._highs.changeColsCost(len(costs), np.arange(len(costs), dtype=np.int32), costs)
        simplex.add_rows(self._highs, np.array(self._lower), np.array(self._upper), matrix.tocsr())

    def solve(self, extra: Mapping[int, float], lifted: frozenset[int] = frozenset()) -> float:
        """Returns the minutes short, with `extra` minutes a week and without `lifted` budgets."""
        for place, first in self._first_row.items():
            for row in range(first, first + self._weeks):
                upper = self._upper[row] + USABLE_SHARE * extra.get(place, 0)
                self._highs.changeRowBounds(row, -np.inf, upper)
        for budget, row in self._budget_row.items():
            self._highs.changeRowBounds(
                row, -np.inf, np.inf if budget in lifted else self._upper[row]
            )
        self._highs.run()
        return float(self._highs.getObjectiveValue())

    def agenda_prices(self) -> dict[int, float]:
        """Returns, by agenda, how far one more minute a week would lower the last shortfall."""
        duals = -USABLE_SHARE * np.array(self._highs.getSolution().row_dual)
        return {it: duals[row : row + self._weeks].sum() for it, row in self._first_row.items()}

    def binding_budgets(self) -> set[int]:
        duals = self._highs.getSolution().row_dual
        return {budget for budget, row in self._budget_row.items() if duals[row] < -1e-9}

    def _add_queue(self, alike: list[Stream], factor: float) -> None:
        """A week's queue and arrivals are served, lost, or passed on to the next week's queue.

        The queue after a week holds at most the sessions that are not yet due.
        """
        capacity, first = self._capacity, len(self._upper)
        demands = [
            (one.target_weeks * (URGENT_WAIT_SHARE if one.is_urgent else 1), capacity.demand[one])
            for one in alike
        ]
        weekly = factor * sum(demand.weekly for _, demand in demands)
        backlog = sum(demand.backlog for _, demand in demands)
        for week in range(self._weeks):
            row = first + week
            self._upper.append(weekly + backlog * (week == 0))
            self._lower.append(self._upper[-1])
            not_due = sum(
                factor * demand.weekly * min(target, week + 1)
                + demand.backlog * (week + 1 < target)
                for target, demand in demands
            )
            following = {row + 1: -1.0} if week + 1 < self._weeks else {}
            self._add({row: 1, **following}, upper=np.inf if week + 1 < capacity.weeks else not_due)
            self._add({row: 1}, cost=min(minutes for _, minutes in alike[0].minutes))
            for place, minutes in alike[0].minutes:
                paying = {
                    self._budget_row[it]: float(alike[0].price)
                    for it in capacity.agendas[place].budgets
                    if alike[0].price and week in capacity.budgets[it].weeks
                }
                self._add({row: 1, self._first_row[place] + week: minutes, **paying})

    def _add(self, cells: Mapping[int, float], cost: float = 0, upper: float = np.inf) -> None:
        self._cells += [(row, len(self._columns), value) for row, value in cells.items()]
        self._columns.append((cost, upper))
