"""A first good schedule and bound for a large component, long before column generation has one.

Smoothed duals give the bound, and choose one column for each course. With the courses' times
settled, the LP is nearly a flow problem: it is quick, its solution is nearly whole, and it decides
who waits. The blocks in which requests still wait can then be solved again in the same way.
"""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import replace

import numpy as np

from adapter.solver.colgen.bounds import IntegerSolution
from adapter.solver.colgen.column_generation import ColumnGeneration
from adapter.solver.colgen.master_problem import MasterProblem
from adapter.solver.colgen.residual_capacity import ResidualCapacity
from adapter.solver.colgen.restricted_master import Objective, RestrictedMaster
from adapter.solver.colgen.smoothing import SmoothedDuals
from adapter.solver.colgen.specialty_block import SpecialtyBlock
from mapping.model.grouping import grouped

MIN_REQUESTS = 400
_MAX_PAIRS = 8_000_000
_PERCENTILE = 95
# The cost of waiting and the temperatures are multiples of that percentile of the greedy columns'
# costs. Components that price waiting alike give a better bound for their batch.
_WAITING_COST = 2.2
_HOTTEST, _ROUNDING, _COLDEST, _COOLING = 1 / 3, 1 / 100, 1 / 400, 0.78
_ROUNDS = 3
_SURE_SHARE = 0.9
"""A course that is booked by less than this share keeps all its columns."""
_FEW_OPENINGS = 60
"""So does one with no more openings than this, as a poor choice there would shut others out."""
_SAMPLED_PER_REQUEST = 8


def suits(master: MasterProblem) -> bool:
    """With no courses, the assignment relaxation is quicker still."""
    is_large = len(master.profiles) >= MIN_REQUESTS and bool(master.courses)
    return is_large and sum(map(len, master.spans)) <= _MAX_PAIRS


class QuickStart:
    def __init__(self, whole: ColumnGeneration, blocks: Sequence[SpecialtyBlock]) -> None:
        self._whole, self._master, self._blocks = whole, whole.master, blocks
        costs = np.abs(whole.master.cost_of(whole.incumbent.columns))
        self._scale = max(100.0, np.percentile(costs, _PERCENTILE) if len(costs) else 0)
        self._smoothed = SmoothedDuals(whole.master, _WAITING_COST * self._scale)

    def run(self) -> None:
        """Improves the incumbent and the bounds, the most valuable steps first."""
        whole = self._whole
        temperature = self._anneal(self._smoothed, _HOTTEST, _ROUNDING, _COOLING)
        colder = copy(self._smoothed)
        whole.use_duals(colder.duals)
        self._round(temperature * self._scale)
        self._bound_urgent_waiting()
        self._anneal(colder, temperature, _COLDEST, _COOLING**2)
        whole.use_duals(colder.duals)
        self._smoothed = colder

    def book_more(self) -> None:
        """After `run`, solves again each block in which requests still wait."""
        likely = grouped(self._smoothed.pool)
        for block in self._short_blocks():
            self._solve_again(block, likely)

    def _anneal(self, duals: SmoothedDuals, start: float, end: float, cooling: float) -> float:
        """Returns the next temperature. It stops early, to leave time for the later steps."""
        deadline = self._whole.deadline.share(0.65)
        while start > end and deadline.left():
            duals.settle(start * self._scale)
            start *= cooling
        self._whole.deadline.check()
        return start

    def _round(self, temperature: float) -> None:
        whole, smoothed = self._whole, self._smoothed
        self._fix_courses(temperature)
        whole.seeds = [*smoothed.pool, *smoothed.sample(temperature, _SAMPLED_PER_REQUEST)]
        restricted = RestrictedMaster(self._master, whole.deadline, whole.max_cost)
        restricted.add(whole.seeds)
        restricted.set_objective(Objective(None, whole.unservable))
        shares = restricted.solve()
        whole.consider(sorted(shares, key=lambda column: -shares[column]))

    def _fix_courses(self, temperature: float) -> None:
        """Fixes the likeliest courses that fit together, and lets the duals follow, a few times."""
        master, fixed = self._master, ResidualCapacity(self._master)
        for rounds_left in range(_ROUNDS, 0, -1):
            pool, shares = self._smoothed.pool, self._smoothed.shares
            booked = np.bincount([it.request for it in pool], shares, len(master.profiles))
            sure = {
                it
                for it in master.courses
                if booked[it] > _SURE_SHARE and len(master.spans[it]) > _FEW_OPENINGS
            }.difference(fixed.columns)
            enough = len(fixed.columns) + len(sure) / rounds_left
            for place in np.argsort(-shares, kind="stable").tolist():
                if len(fixed.columns) < enough and pool[place].request in sure:
                    fixed.take(pool[place])
            self._smoothed.settle(temperature, fixed.columns.values())

    def _waiting(self) -> set[int]:
        booked = {column.request for column in self._whole.incumbent.columns}
        return set(range(len(self._master.profiles))) - booked

    def _bound_urgent_waiting(self) -> None:
        """Proves how many must wait above the lowest urgency. Until then, the bound says little.

        Any part of the requests gives a bound. This takes the waiting ones with their patients'
        other requests and, if that proves too little, with their blocks.
        """
        whole, master = self._whole, self._master
        urgent = set(np.flatnonzero(master.urgency > master.urgency.min()).tolist())
        waiting = urgent & self._waiting()
        patients = {master.profiles[it].patient for it in waiting}
        own = {it for patient in patients for it in master.requests_of_patient[patient]}
        contested = {it for it in waiting if whole.is_servable[it]}
        blocks = [block.requests for block in self._blocks if contested & set(block.requests)]
        for part in (own, own.union(*blocks)):
            unproven = whole.bounds.unproven_objectives(whole.incumbent)
            if any((objective.level or 0) > master.urgency.min() for objective, _ in unproven):
                block = SpecialtyBlock(master, self._blocks[0].linking, sorted(part & urgent))
                start = block.to_local(whole.incumbent.columns)
                alone = ColumnGeneration(MasterProblem(block.component), whole.deadline, start)
                fewest = dict.fromkeys(whole.incumbent.waiting, 0) | alone.min_waiting()
                for objective, value in IntegerSolution([], fewest, 0).objectives()[:-1]:
                    whole.bounds.record(objective, value)

    def _short_blocks(self) -> Iterator[SpecialtyBlock]:
        """Yields the blocks in which requests wait that might not have to, most urgent first."""
        urgency = self._master.urgency * self._whole.is_servable
        waiting = self._waiting()

        def need(block: SpecialtyBlock) -> int:
            return sum(int(urgency[it]) ** 3 for it in waiting.intersection(block.requests))

        yield from sorted(filter(need, self._blocks), key=lambda block: -need(block))

    def _solve_again(self, block: SpecialtyBlock, likely: dict[int, list[tuple[int, ...]]]) -> None:
        """A booked course of the lowest urgency may take only its own and its likely openings."""
        whole, master = self._whole, self._master
        columns = whole.incumbent.columns
        limits, own = block.limits(columns), block.to_local(columns)
        closed = dict(limits.closed)
        for local, (request, openings) in zip(own, block.to_global(own), strict=True):
            span = master.spans[request]
            is_kept = master.urgency[request] == master.urgency.min() and len(span) > _FEW_OPENINGS
            if len(openings) > 1 and is_kept:
                closed[local.request] = ~np.isin(span, [openings, *likely[request]])
        problem = MasterProblem(replace(block.component, capacity=limits.capacity), closed)
        alone = ColumnGeneration(problem, whole.deadline, own)
        alone.seeds = problem.allowed(block.to_local(whole.seeds))
        if alone.book_more():
            whole.consider(block.substitute(columns, alone.incumbent.columns))
