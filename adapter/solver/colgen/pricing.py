"""Pricing: finds each request's best columns at given duals, and the Lagrangian bound."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from adapter.solver.colgen.courses import PricedPath, cheapest_indices
from adapter.solver.colgen.master_problem import Column, MasterProblem, PricingGroup
from adapter.solver.colgen.residual_capacity import ResidualCapacity
from adapter.solver.components import Floats
from mapping.asp.openings import Ints, Mask

GROUPS_PER_BLOCK = 8
"""Caps on waiting apply to groups. A request's group is its block times this, plus its urgency."""
TIE_BREAK = 1e-14
"""The weight of costs when only bookings count. It orders ties, and the bound leaves it out."""
_MAX_WIDTH_WITHOUT_SORTING = 32
"""Up to this many least values are found faster by repeated `argmin` than by sorting."""


class PricedColumns(NamedTuple):
    min_values: Floats
    """For each request, the value of its best column."""
    columns: list[Column]


@dataclass(frozen=True)
class LagrangianBound:
    """The bound from relaxing every resource at these duals. It is valid whatever they are."""

    duals: Floats
    min_values: Floats
    constant: float
    groups: Ints
    """Each request's group. Without blocks, that is its urgency."""
    level: int | None
    """The urgency whose waiting requests are counted, or `None` for the cost."""

    def waiting_duals(self, caps: dict[int, int]) -> Floats:
        """Returns what each request pays for waiting, when at most `caps` of each group may."""
        duals = np.zeros(len(self.min_values))
        for group, cap in caps.items():
            members = self.groups == group
            values = np.sort(self.min_values[members])[::-1]
            duals[members] = max(0, values[cap]) if cap < len(values) else 0
        duals[self.groups == self.level] = 1
        return duals

    def with_block(self, requests: list[int], own: "LagrangianBound") -> "LagrangianBound":
        """Puts a block's own bound in place of its part of this one, which has no duals there."""
        min_values = self.min_values.copy()
        min_values[requests] = own.min_values
        return replace(self, min_values=min_values, constant=self.constant + own.constant)

    def bound(self, caps: dict[int, int]) -> float:
        duals = self.waiting_duals(caps)
        if np.isinf(duals).any():
            return np.inf
        allowed = sum(cap * duals[self.groups == group].max() for group, cap in caps.items())
        return float(np.minimum(self.min_values, duals).sum() - allowed + self.constant)


class PricingProblem:
    """A column's value is its cost times `weight`, plus the duals of all that it uses.

    Its reduced cost is that value less the dual of its request.
    """

    def __init__(self, master: MasterProblem, duals: Floats, weight: float = 1) -> None:
        self._master, self._duals, self._weight = master, duals, weight
        self._opening_duals = master.component.usage @ duals[: master.component.usage.shape[1]]

    def lagrangian(self, min_values: Floats, level: int | None = None) -> LagrangianBound:
        master = self._master
        constant = -float(self._duals @ master.capacity[: len(self._duals)])
        if level is not None:
            constant -= self._weight * master.highest_total
        for row, (_, first, step, most) in master.surcharges.items():
            if level is not None:
                constant -= self._duals[row] * most
            elif (excess := self._duals[row] - first) > 0:
                bought = min(most, int(excess // step) + 1)
                constant -= bought * excess - step * bought * (bought - 1) / 2
        return LagrangianBound(self._duals, min_values, constant, master.urgency, level)

    def min_values(self) -> Floats:
        """Returns the value of each request's best column."""
        return self.improving_columns(np.full(len(self._master.profiles), -np.inf), 0).min_values

    def improving_columns(
        self, below: Floats, width: int, residual: ResidualCapacity | None = None
    ) -> PricedColumns:
        """Returns about `width` varied columns for each request, with values under its `below`."""
        master = self._master
        min_values, columns = np.full(len(master.profiles), np.inf), []
        for group in master.single_groups:
            values = self.values(group, residual)
            min_values[group.requests] = best = values.min(axis=1)
            if len(rows := np.flatnonzero(best < below[group.requests])):
                requests = group.requests[rows]
                columns += _varied(
                    requests, group.span, values[rows] - below[requests, None], width
                )
        for requests, _ in master.course_groups:
            requests = requests[below[requests] > -np.inf] if residual else requests
            if len(requests):
                min_values[requests], found = self._best(requests, below[requests], width, residual)
                columns += found
        return PricedColumns(min_values, columns)

    def best_columns_of(self, wanted: Mask, width: int) -> list[Column]:
        """Returns up to `width` of the best columns of each wanted request."""
        columns = []
        for group, _ in (*self._master.single_groups, *self._master.course_groups):
            if len(requests := group[wanted[group]]):
                columns += self._best(requests, np.full(len(requests), np.inf), width, None).columns
        return columns

    def _best(
        self, requests: Ints, below: Floats, width: int, residual: ResidualCapacity | None
    ) -> PricedColumns:
        """Prices some requests of one group, whose best columns each start in another opening."""
        master, (to_go, change) = self._master, self._cost_to_go(requests.tolist(), residual)
        rows, firsts = _best_in_rows(to_go[0], below, width)
        paths = firsts[:, None]
        if len(to_go) > 1:
            paths = master.course_graph(requests[0]).best_paths(to_go, change, rows, firsts)
        openings = map(tuple, (paths + master.spans[requests[0]].start).tolist())
        columns = list(map(Column, requests[rows].tolist(), openings))
        return PricedColumns(to_go[0].min(axis=1), columns)

    def shortlist(self, below: Floats, width: int) -> tuple[list[Column], Floats]:
        """Returns each request's `width` best columns under `below`, and a bound on its others."""
        master = self._master
        columns, best_omitted = [], np.full(len(master.profiles), np.inf)
        paths: dict[int, list[PricedPath]] = {}
        for group in master.single_groups:
            for request, values in zip(group.requests.tolist(), self.values(group), strict=True):
                places = cheapest_indices(values, width + 1, below[request])
                paths[request] = [(float(values[place]), (place,)) for place in places]
        for request in master.courses:
            matrices, change = self._cost_to_go([request], None)
            graph, to_go = master.course_graph(request), [totals for (totals,) in matrices]
            paths[request] = list(graph.shortest_paths(to_go, change, width + 1, below[request]))
        for request, best in paths.items():
            first = master.spans[request].start
            columns += [
                Column(request, tuple(first + it for it in path)) for _, path in best[:width]
            ]
            best_omitted[request] = best[width][0] if len(best) > width else below[request]
        return columns, best_omitted

    def best_columns(self, request: int, closed: Mask, width: int) -> list[Column]:
        """Returns up to `width` of a request's best columns among the openings that are open."""
        first = self._master.spans[request].start
        values = [np.where(closed, np.inf, it) for it in self._session_values([request])]
        if len(values) == 1:
            places = cheapest_indices(values[0][0], width, np.inf)
            return [Column(request, (first + place,)) for place in places]
        graph, change = self._master.course_graph(request), self._change_cost(request)
        to_go = graph.cost_to_go(values, change)
        rows, firsts = _best_in_rows(to_go[0], np.array([np.inf]), width)
        paths = graph.best_paths(to_go, change, rows, firsts) + first
        return [Column(request, tuple(path)) for path in paths.tolist()]

    def best_column(self, request: int, closed: Mask) -> Column | None:
        """Returns a request's best column among the openings that are not closed.

        `closed` may have a row for each session.
        """
        first = self._master.spans[request].start
        values = list(np.where(closed[..., None, :], np.inf, self._session_values([request])))
        if len(values) == 1:
            place = int(values[0].argmin())
            return Column(request, (first + place,)) if values[0][0, place] < np.inf else None
        graph, change = self._master.course_graph(request), self._change_cost(request)
        to_go = graph.cost_to_go(values, change)
        if to_go[0].min() == np.inf:
            return None
        (path,) = graph.best_paths(to_go, change, np.zeros(1, int), to_go[0].argmin(axis=1))
        return Column(request, tuple((first + path).tolist()))

    def value(self, column: Column) -> float:
        """Returns a column's cost and the duals of its openings."""
        duals = self._opening_duals[list(column.openings)]
        return float(self._master.cost_of([column])[0] + duals.sum())

    def values(self, group: PricingGroup, residual: ResidualCapacity | None = None) -> Floats:
        """Returns the value of each opening to each request of a group. Do not modify it."""
        master, duals = self._master, self._opening_duals[group.span.start : group.span.stop]
        costs = master.matrix(group)
        values = costs if self._weight == 1 else self._weight * costs
        if master.own_uses or residual or duals.any():
            values = values + duals
        if master.own_uses or residual:
            for place, request in enumerate(group.requests.tolist()):
                for _, own_duals in self._own_duals(request):
                    values[place] += own_duals
                if residual:
                    values[place, residual.closed(request)] = np.inf
        return values

    def _own_duals(self, request: int) -> Iterator[tuple[int | None, Floats]]:
        """Yields the session and dual cost of each own use. A cut newer than the duals is free."""
        for use in self._master.own_uses.get(request, ()):
            if use.resource < len(self._duals) and (dual := self._duals[use.resource]):
                yield use.session, dual * use.amount * use.covered

    def _session_values(self, requests: list[int]) -> Floats:
        """Returns values by session, request and opening, for requests of one group."""
        master, span = self._master, self._master.spans[requests[0]]
        values = np.empty((master.profiles[requests[0]].sessions, len(requests), len(span)))
        costs = np.array([master.costs(request) for request in requests])
        values[:] = self._weight * costs + self._opening_duals[span.start : span.stop]
        for place, request in enumerate(requests):
            for session, own_duals in self._own_duals(request):
                values[slice(None) if session is None else session, place] += own_duals
            if (allowed := master.allowed_starts(request)) is not None:
                values[0, place, ~allowed] = np.inf
        return values

    def _cost_to_go(
        self, requests: list[int], residual: ResidualCapacity | None
    ) -> tuple[list[Floats], float]:
        values, change = self._session_values(requests), self._change_cost(requests[0])
        if residual:
            np.copyto(values, np.inf, where=np.array([residual.closed(it) for it in requests]))
        if len(values) == 1:
            return list(values), change
        return self._master.course_graph(requests[0]).cost_to_go(list(values), change), change

    def _change_cost(self, request: int) -> float:
        return self._weight * self._master.profiles[request].change_cost


def _best_in_rows(values: Floats, below: Floats, width: int) -> tuple[Ints, Ints]:
    """Returns the rows and places of each row's `width` least values under its `below`."""
    width = min(width, values.shape[1])
    if width > _MAX_WIDTH_WITHOUT_SORTING:
        places = np.argsort(values, axis=1, kind="stable")[:, :width]
        good = np.take_along_axis(values, places, axis=1) < below[:, None]
    else:
        rest, rows = values.copy(), np.arange(len(values))
        places, good = (np.empty((len(values), width), kind) for kind in (np.int64, bool))
        for nth in range(width):
            places[:, nth] = best = rest.argmin(axis=1)
            good[:, nth] = rest[rows, best] < below
            rest[rows, best] = np.inf
    return np.nonzero(good)[0], places[good]


def _varied(requests: Ints, span: range, reduced_costs: Floats, width: int) -> list[Column]:
    """Returns each request's best openings, and each cheap opening's best request.

    Similar requests all want the same few openings, and the second kind spreads them out.
    """
    rows, places = _best_in_rows(reduced_costs, np.zeros(len(requests)), width)
    if len(requests) > 1 and width:
        cheap = np.array(cheapest_indices(reduced_costs.min(axis=0), width * len(requests), 0), int)
        rows, places = np.r_[rows, reduced_costs[:, cheap].argmin(axis=0)], np.r_[places, cheap]
    return list(map(Column, requests[rows].tolist(), zip((places + span.start).tolist())))


def initial_duals(master: MasterProblem) -> Floats:
    """Returns zero for each resource, except that a surcharge costs at least its first step."""
    duals = np.zeros(len(master.capacity))
    for row, surcharge in master.surcharges.items():
        duals[row] = surcharge.first
    return duals
