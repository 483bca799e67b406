"""Serves requests one at a time, most urgent first, each with the best column that still fits."""

from collections.abc import Iterable

import numpy as np

from adapter.solver.colgen.master_problem import Column, MasterProblem
from adapter.solver.colgen.pricing import PricingProblem
from adapter.solver.colgen.residual_capacity import BlockLimits, ResidualCapacity

_MAX_TRIES = 8


def complete(
    master: MasterProblem,
    pricer: PricingProblem,
    columns: Iterable[Column] = (),
    limits: BlockLimits | None = None,
) -> list[Column]:
    """Keeps the columns that fit together, and serves every other request that it can.

    A less urgent column gives way if a more urgent request would otherwise wait.
    """
    profiles = master.profiles
    columns = sorted(columns, key=lambda column: -profiles[column.request].urgency)
    levels = np.unique(master.urgency)[::-1].tolist()
    best = _fill(master, pricer, columns, limits)
    for level in levels[:-1] if columns else ():
        if master.waiting(best)[level]:
            urgent = [it for it in best if profiles[it.request].urgency >= level]
            more = _fill(master, pricer, urgent, limits, level)
            if len(more) > len(urgent):
                others = [it for it in best if profiles[it.request].urgency < level]
                others.sort(key=lambda column: -profiles[column.request].urgency)
                best = _fill(master, pricer, more + others, limits)
    return best


def _fill(
    master: MasterProblem,
    pricer: PricingProblem,
    columns: list[Column],
    limits: BlockLimits | None,
    least_urgency: int = 0,
) -> list[Column]:
    profiles, residual = master.profiles, ResidualCapacity(master, columns, limits)
    waiting = (
        it
        for it, span in enumerate(master.spans)
        if span and it not in residual.columns and profiles[it].urgency >= least_urgency
    )
    for request in sorted(waiting, key=lambda it: (-profiles[it].urgency, -profiles[it].sessions)):
        closed = residual.closed(request)
        # Sessions that each fit may not fit together. The opening at fault is then closed.
        for _ in range(_MAX_TRIES):
            if (column := pricer.best_column(request, closed)) is None:
                break
            if (violation := residual.violation(column)) is None:
                residual.take(column)
                break
            closed[violation[1] - master.spans[request].start] = True
        else:
            # The duals may lead only to courses that break a budget, while the cheapest one fits.
            by_cost = PricingProblem(master, np.zeros(len(master.capacity)))
            if cheapest := by_cost.best_column(request, residual.closed(request)):
                residual.take(cheapest)
    return sorted(residual.columns.values())
