"""Solves a large component one block at a time.

A hospital's specialties share no slot or doctor, but a few budgets and patients link them into one
component, whose LP is many times slower than those of its blocks together. So each block first
finds its own columns, and the fewest of its requests that must wait. The linking master starts
from those, and the schedule is then improved block by block.
"""

from collections import Counter
from collections.abc import Iterator, Set
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from adapter.solver.colgen.bounds import IntegerSolution
from adapter.solver.colgen.column_generation import ColumnGeneration
from adapter.solver.colgen.linking_master import LinkingMaster
from adapter.solver.colgen.master_problem import Column, MasterProblem
from adapter.solver.colgen.ordered_jobs import Job, run_in_order
from adapter.solver.colgen.pricing import GROUPS_PER_BLOCK
from adapter.solver.colgen.residual_capacity import BlockLimits
from adapter.solver.colgen.restricted_master import Objective
from adapter.solver.colgen.simplex import NamedBasis
from adapter.solver.colgen.specialty_block import SpecialtyBlock
from adapter.solver.components import Floats, connected_requests
from mapping.model.errors import OutOfTimeError

LARGE = 80
"""A component with fewer requests is not decomposed."""
_MIN_BLOCK_REQUESTS = 30
_MAX_FAILED_DIVES = 3
_FAILED_DIVE = 0.75
"""A dive has failed if it leaves at least this fraction of its block's gap."""
_SMALL_GAP = 2e-5
"""A block whose gap is under this fraction of the component's cost may fail only once."""


class _BlockResult(NamedTuple):
    """What a block found by itself, in its own numbering."""

    colgen: ColumnGeneration
    min_waiting: dict[int, int]
    promising: list[Column]
    basis: NamedBasis
    rounded: IntegerSolution


class BlockDecomposition:
    def __init__(self, whole: ColumnGeneration) -> None:
        self._whole, self._master = whole, whole.master
        component = whole.master.component
        self._linking = linking = np.array([not it.is_time for it in component.resources], bool)
        visits = [profile.visit for profile in whole.master.profiles]
        usage = component.usage[:, ~linking]
        members = connected_requests(component.openings, usage, visits, (), _MIN_BLOCK_REQUESTS)
        # If time runs short, most is gained from the blocks in which most requests wait.
        booked = {column.request for column in whole.incumbent.columns}
        members.sort(key=lambda requests: -len(set(requests) - booked))
        self.blocks = [SpecialtyBlock(whole.master, linking, requests) for requests in members]
        self._colgens: list[ColumnGeneration] = []
        self._lp_waiting = np.ones(len(visits))
        """The fraction of each request that the linking master leaves waiting."""
        self._current = whole.incumbent

    def __len__(self) -> int:
        return len(self.blocks)

    def solve_relaxation(self) -> Iterator[None]:
        """Solves and dives in each block alone, then within its share of the linking resources.

        HiGHS releases the GIL, so threads keep two cores busy. Each LP sees the same steps in the
        same order, however the threads are scheduled. The other methods need this one first.
        """
        whole, start = self._whole, self._whole.incumbent.columns
        groups, caps, seeds = self._master.urgency.copy(), dict[int, int](), list[Column]()
        summed = whole.bounds.lagrangian(Objective(None, whole.incumbent.waiting))
        basis = NamedBasis()
        with ThreadPoolExecutor(2) as threads:
            results = threads.map(partial(self._solve_alone, start), self.blocks)
            for number, (block, result) in enumerate(zip(self.blocks, results, strict=True)):
                self._colgens.append(result.colgen)
                first_group = number * GROUPS_PER_BLOCK
                groups[block.requests] += first_group
                caps |= {first_group + level: n for level, n in result.min_waiting.items()}
                basis |= block.global_basis(result.basis, first_group)
                seeds += block.to_global([*result.promising, *result.rounded.columns])
                whole.consider(block.substitute(whole.incumbent.columns, result.rounded.columns))
                own_bound = result.colgen.bounds.lagrangian(Objective(None, result.min_waiting))
                summed, waiting = (
                    summed.with_block(block.requests, own_bound),
                    whole.incumbent.waiting,
                )
                whole.bounds.record(Objective(None, waiting), summed.bound(waiting))
        self._linking_master = linking_master = LinkingMaster(whole, groups, caps)
        self._record_bounds()
        if whole.proven:
            return
        try:
            with ThreadPoolExecutor(1) as thread:
                solving = thread.submit(
                    linking_master.solve, whole.incumbent.columns + seeds, basis
                )
                yield
                shares, whole.seeds = solving.result()
                tightening = thread.submit(linking_master.tighten)
                self._dive_within_shares(shares)
                tightening.result()
        finally:
            self._record_bounds()

    def _solve_alone(self, start: list[Column], block: SpecialtyBlock) -> _BlockResult:
        own = block.to_local(start)
        colgen = ColumnGeneration(MasterProblem(block.component), self._whole.deadline, own)
        if self._whole.has_duals:
            colgen.seeds = block.to_local(self._whole.seeds)
        else:
            colgen.solve_assignment()
        min_waiting = colgen.min_waiting()
        promising, basis = colgen.restricted.promising(), colgen.restricted.named_basis()
        rounded = colgen.schedule(own)
        if not (self._whole.has_duals and rounded.waiting == min_waiting):
            rounded = colgen.dive_within(block.limits(start), own)
        return _BlockResult(colgen, min_waiting, promising, basis, rounded)

    def _record_bounds(self) -> None:
        self._linking_master.record(self._whole.bounds, self._whole.incumbent.waiting)

    def _tighten(self) -> None:
        """Bounds the cost of the schedules that leave as many waiting as the incumbent."""
        try:
            self._linking_master.tighten(self._whole.incumbent)
        finally:
            self._record_bounds()

    def _dive_job(
        self, number: int, columns: list[Column], reserved: Floats | None = None
    ) -> Job[IntegerSolution]:
        """A dive in one block beside the others' columns, or without the `reserved` capacity."""
        block, colgen = self.blocks[number], self._colgens[number]
        seeds = [] if reserved is None else block.to_local(self._whole.seeds)
        limits, start = block.limits(columns, reserved), block.to_local(columns)
        return Job(number, colgen.work, partial(colgen.dive_within, limits, start, seeds))

    def _usage_of(self, number: int, shares: dict[Column, float]) -> Floats:
        own = [column for column in shares if column in self.blocks[number]]
        used: Floats = np.array([shares[column] for column in own]) @ self._master.usage(own)
        return used[: len(self._linking)]

    def _dive_within_shares(self, shares: dict[Column, float]) -> None:
        """Dives in each block within the share of each linking resource that the LP gives it.

        What a block leaves unused passes to the next, so the most crowded blocks come last. While
        a block's dive runs, it counts as using all that it may.
        """
        np.subtract.at(self._lp_waiting, [it.request for it in shares], list(shares.values()))
        usages = [self._usage_of(number, shares) for number in range(len(self))]
        columns = [column for column, share in shares.items() if share > 0.5]
        pending, capacity = list(range(len(self))), self._master.component.capacity

        def next_job(running: Set[int]) -> Job[IntegerSolution] | None:
            if not pending:
                return None
            self._whole.deadline.check()
            number = pending.pop()
            reserved = np.sum(usages, axis=0) - usages[number]
            usages[number] = self.blocks[number].usable * (capacity - reserved)
            return self._dive_job(number, columns, reserved)

        try:
            for number, rounded in run_in_order(next_job):
                columns = self.blocks[number].substitute(columns, rounded.columns)
                usages[number] = self._usage_of(number, dict.fromkeys(columns, 1))
        finally:
            self._current = self._whole.consider(columns)

    def dive_again(self) -> Iterator[None]:
        """Repeats the dives, which end differently each time.

        The blocks in which the LP books more than the current schedule come first.
        """
        unbooked = 1 - self._lp_waiting
        unbooked[[column.request for column in self._current.columns]] -= 1
        short = {n for n, it in enumerate(self.blocks) if unbooked[it.requests].sum() > 0.5}
        for among in (short, set(range(len(self)))):
            yield from self._dive_among(among)
            self._tighten()
        yield

    def _dive_among(self, among: Set[int]) -> Iterator[None]:
        """Always dives next in the block that has the largest gap for the least work."""
        gaps, failures = self._gaps(), Counter[int]()

        def next_job(running: Set[int]) -> Job[IntegerSolution] | None:
            small = _SMALL_GAP * abs(self._current.cost)
            priority = {
                it: gaps[it] / self._colgens[it].work / 2 ** failures[it]
                for it in sorted(among - running)
                if gaps[it] >= 1 and failures[it] < (_MAX_FAILED_DIVES if gaps[it] > small else 1)
            }
            if not priority:
                return None
            return self._dive_job(max(priority, key=priority.__getitem__), self._current.columns)

        for number, rounded in run_in_order(next_job):
            before = gaps[number]
            self._adopt(number, rounded)
            gaps = self._gaps()
            failures[number] += not gaps[number] < _FAILED_DIVE * before
            yield

    def branch(self, effort: int) -> Iterator[None]:
        """Runs branch and bound in each block beside the others, the largest gap first."""
        self._current = self._whole.incumbent
        gaps = self._gaps()
        pending = sorted((it for it in range(len(self)) if gaps[it] >= 1), key=gaps.__getitem__)

        def next_job(running: Set[int]) -> Job[IntegerSolution] | None:
            if not pending:
                return None
            block = self.blocks[number := pending.pop()]
            columns = self._current.columns
            run = partial(self._branch_in, block, block.limits(columns), columns, effort)
            return Job(number, self._colgens[number].work, run)

        for number, solution in run_in_order(next_job):
            self._adopt(number, solution)
            yield
        self._tighten()
        yield

    def _adopt(self, number: int, solution: IntegerSolution) -> None:
        """Puts a block's solution into the current schedule, if that improves it.

        The current schedule may be worse than the incumbent, and overtake it this way. Two
        concurrent dives may have taken the same capacity, and then the later one loses it.
        """
        block, columns, before = self.blocks[number], self._current.columns, self._whole.incumbent
        if solution.columns != block.to_local(columns):
            combined = self._whole.consider(block.substitute(columns, solution.columns))
            self._current = min(combined, self._current, key=lambda it: it.rank)
        if self._whole.incumbent.waiting != before.waiting:
            self._record_bounds()

    def _gaps(self) -> list[float]:
        """For each block, how far the current schedule is above its part of the Lagrangian."""
        master, columns, max_cost = self._master, self._current.columns, self._whole.max_cost
        lagrangian = self._linking_master.lagrangians[-1]
        waiting_duals = lagrangian.waiting_duals(self._linking_master.caps)
        paid = waiting_duals + max_cost
        dual_costs = master.usage(columns)[:, : len(lagrangian.duals)] @ lagrangian.duals
        paid[[column.request for column in columns]] = master.cost_of(columns) + dual_costs
        gaps = paid - np.minimum(lagrangian.min_values, waiting_duals) - self._lp_waiting * max_cost
        return [gaps[block.requests].sum() for block in self.blocks]

    def _branch_in(
        self, block: SpecialtyBlock, limits: BlockLimits, columns: list[Column], effort: int
    ) -> IntegerSolution:
        master = MasterProblem(replace(block.component, capacity=limits.capacity), limits.closed)
        colgen = ColumnGeneration(master, self._whole.deadline, block.to_local(columns))
        colgen.seeds += master.allowed(block.to_local(self._whole.seeds))
        with suppress(OutOfTimeError):
            colgen.solve_relaxation()
            for _ in colgen.branch(effort):
                pass
        return colgen.incumbent
