"""Finds and bounds the best schedule of a component, under every rule that the tables state."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from adapter.solver.colgen.assignment import Assignment
from adapter.solver.colgen.bounds import Bounds, IntegerSolution
from adapter.solver.colgen.dive import Dive
from adapter.solver.colgen.greedy import complete
from adapter.solver.colgen.master_problem import Column, MasterProblem
from adapter.solver.colgen.pricing import TIE_BREAK, PricingProblem, initial_duals
from adapter.solver.colgen.residual_capacity import BlockLimits
from adapter.solver.colgen.restricted_master import (
    INTEGRALITY,
    LOOSE_TOLERANCE,
    Objective,
    RestrictedMaster,
    Tolerance,
)
from adapter.solver.colgen.restricted_mip import solve_mip
from adapter.solver.components import Floats
from adapter.solver.deadline import Deadline

_MAX_SHORTLIST = 200_000
_SEEDS_PER_REQUEST = 6
_ALMOST_ONE = 0.99
"""A bound that is less than this below a whole value proves that value."""
_GAP_WORTH_A_DIVE = 1e-4


class ColumnGeneration:
    """Holds the incumbent and the bounds. Each method is a deterministic step that improves them.

    The first incumbent is a greedy schedule or an assignment.
    """

    def __init__(
        self, master: MasterProblem, deadline: Deadline, start: Sequence[Column] = ()
    ) -> None:
        self.master, self.deadline = master, deadline
        self.bounds = Bounds()
        self._pricer = PricingProblem(master, initial_duals(master))
        initial = self._pricer.lagrangian(self._pricer.min_values())
        self._assignment: Assignment | None = None
        if not start and (assignment := Assignment(master)).beats_greedy:
            self._assignment, (start,) = assignment, assignment.solve([])
        exact = self._assignment and self._assignment.is_exact
        self._first_columns = list(start) if exact else complete(master, self._pricer, start)
        self.incumbent = self.schedule(self._first_columns)
        self.seeds: list[Column] = []
        """Further columns for the restricted master to start with."""
        self.has_duals = False
        """Whether the incumbent comes from good duals, so that a first dive would gain little."""
        self.work = 1
        """A measure of how long the last `dive_within` took, which is the same on any machine."""
        self._restricted: RestrictedMaster | None = None
        self._relaxed: list[Objective] = []

        # A request with no column must wait, which is the first bound on each count.
        unservable = np.isinf(initial.min_values)
        min_values = np.where(unservable, np.inf, 0)
        counting = replace(initial, duals=0 * initial.duals, min_values=min_values, constant=0)
        for objective, _ in self.incumbent.objectives():
            level = objective.level
            self.bounds.offer(
                initial if level is None else replace(counting, level=level), objective
            )
        self.is_servable, levels = ~unservable, master.urgency[unservable]
        self.unservable = {it: int((levels == it).sum()) for it in self.incumbent.waiting}

    @cached_property
    def max_cost(self) -> float:
        """The cost of the first schedule's most expensive column, which scales the penalties."""
        return float(np.abs(self.master.cost_of(self._first_columns)).max(initial=1_000))

    @property
    def restricted(self) -> RestrictedMaster:
        """It exists after `solve_relaxation` or `min_waiting`."""
        assert self._restricted
        return self._restricted

    @property
    def proven(self) -> bool:
        return not self.bounds.unproven_objectives(self.incumbent)

    def is_within_gap(self, gap: float) -> bool:
        """Whether no schedule books more, and the cost is within this fraction of its bound."""
        return all(
            objective.level is None
            and value - self.bounds.lower_bound(objective) <= abs(value) * gap
            for objective, value in self.bounds.unproven_objectives(self.incumbent)
        )

    def schedule(self, columns: list[Column]) -> IntegerSolution:
        return IntegerSolution(columns, self.master.waiting(columns), self.master.total(columns))

    def consider(self, columns: list[Column]) -> IntegerSolution:
        """Extends the columns that fit to a greedy schedule, which may become the incumbent."""
        solution = self.schedule(complete(self.master, self._pricer, columns))
        if solution.rank < self.incumbent.rank:
            self.incumbent = solution
        return solution

    def use_duals(self, duals: Floats) -> None:
        """Takes their bound. From now on, greedy steps choose by these duals too."""
        self._pricer = pricer = PricingProblem(self.master, duals)
        self.has_duals = True
        bound = pricer.lagrangian(pricer.min_values())
        self.bounds.offer(bound, Objective(None, self.incumbent.waiting))

    def solve_assignment(self) -> bool:
        """Solves the assignment relaxation, for a schedule, bounds and seed columns, if it can."""
        master, assignment = self.master, self._assignment or Assignment(self.master)
        if not self._assignment:
            if self.proven or not assignment.is_practical:
                return False
            for columns in assignment.solve(self.incumbent.columns):
                self.consider(columns)
                self.deadline.check()
        columns = assignment.columns
        relaxed = IntegerSolution(columns, master.waiting(columns), assignment.value)
        for objective, value in relaxed.objectives():
            self.bounds.record(objective, value)
        if master.component.has_side_rules:
            pricer = PricingProblem(master, assignment.duals)
            self.bounds.offer(pricer.lagrangian(pricer.min_values()), objective)
        if not self.proven:
            if self._assignment:
                self.consider([])  # Where other constraints bind, greedy may do better.
            pricer = PricingProblem(master, assignment.duals)
            below = pricer.min_values() + self.max_cost
            self.seeds += columns + pricer.improving_columns(below, _SEEDS_PER_REQUEST).columns
        return True

    def solve_relaxation(self) -> None:
        """Solves the LP with a heavy penalty on waiting, and dives from it to a schedule."""
        if not self.proven:
            self._start()
            self._relax(Objective(None, self.unservable))
            self._dive()
            self._relax_unproven()

    def book_more(self) -> bool:
        """Dives if the LP books a whole request more at some urgency. Returns whether it did."""
        self._start()
        self._relax(Objective(None, self.unservable), tolerance=LOOSE_TOLERANCE)
        waiting = self.incumbent.waiting.items()
        if has_room := any(self.restricted.waiting(it) < n - _ALMOST_ONE for it, n in waiting):
            self._dive()
        return has_room

    def min_waiting(self) -> dict[int, int]:
        """Returns, by urgency, the fewest that can wait if no more wait at any higher urgency."""
        self._start()
        restricted, caps = self.restricted, dict[int, int]()
        self._relax(Objective(None, self.unservable), tolerance=LOOSE_TOLERANCE)
        restricted.save_basis()
        for level, waiting in [(it, restricted.waiting(it)) for it in self.unservable]:
            objective = Objective(level, dict(caps))
            if self.bounds.lower_bound(objective) < waiting - INTEGRALITY:
                self._relax(objective, enough=math.ceil(waiting - INTEGRALITY) - _ALMOST_ONE)
            caps[level] = int(min(self.bounds.lower_bound(objective), len(self.master.profiles)))
        if len(self._relaxed) > 1 or caps != self.unservable:
            restricted.restore_basis()
            self._relax(Objective(None, caps), tolerance=LOOSE_TOLERANCE)
        return caps

    def dive_within(
        self, limits: BlockLimits, start: list[Column], seeds: Sequence[Column] = ()
    ) -> IntegerSolution:
        """Returns a schedule within the limits that is no worse than `start` is within them."""
        before = self.restricted.pivots
        rounded = Dive(self.master, self.restricted, limits).run(self.max_cost, seeds)
        self.work = (1_000 + self.restricted.pivots - before) * len(self.master.profiles)
        completed = (complete(self.master, self._pricer, it, limits) for it in (start, rounded))
        return min(map(self.schedule, completed), key=lambda solution: solution.rank)

    def _start(self) -> None:
        self._restricted = RestrictedMaster(self.master, self.deadline, self.max_cost)
        self._restricted.add([*self.incumbent.columns, *self.seeds])

    def _dive(self) -> None:
        if not self.proven:
            self.consider(Dive(self.master, self.restricted).run(self.max_cost))

    def branch(self, effort: int) -> Iterator[None]:
        """Runs branch and bound for each unproven objective. Effort adds columns and nodes."""
        for place in range(len(self.incumbent.objectives())):
            objective, value = self.incumbent.objectives()[place]
            if self.bounds.lower_bound(objective) < value:
                self.deadline.check()
                slack = value - 0.5 - self.bounds.lagrangian(objective).bound(objective.caps)
                shortlist, beyond = self.shortlist(objective, slack, effort)
                start, nodes = self.incumbent.columns, 50 * 4 ** min(effort, 10)
                columns = sorted({*shortlist, *start})
                best, bound = solve_mip(
                    self.master, objective, columns, start, self.deadline, nodes
                )
                self.bounds.record(objective, min(bound, beyond, value))
                self.consider(best)
                self._relax_unproven()
                yield

    def shortlist(
        self, objective: Objective, slack: float, effort: int
    ) -> tuple[list[Column], float]:
        """Returns the best columns with a reduced cost under `slack`.

        The number is a bound on every schedule that uses any other column.
        """
        lagrangian = self.bounds.lagrangian(objective)
        base = np.minimum(lagrangian.min_values, lagrangian.waiting_duals(objective.caps))
        weight = 1 if objective.level is None else TIE_BREAK
        pricer = PricingProblem(self.master, lagrangian.duals, weight)
        width = min(4 * 4 ** min(effort, 10), max(4, _MAX_SHORTLIST // len(base)))
        columns, best_omitted = pricer.shortlist(base + slack, width)
        return columns, lagrangian.bound(objective.caps) + float((best_omitted - base).min())

    def _relax(
        self, objective: Objective, enough: float = np.inf, tolerance: Tolerance = ()
    ) -> None:
        self._relaxed.append(objective)
        self.restricted.set_objective(objective)
        for lagrangian in self.restricted.generate_columns(enough, tolerance):
            self.bounds.offer(lagrangian, objective)

    def _relax_unproven(self) -> None:
        """Solves the LP for each unproven objective for which it has not been solved yet."""
        while self._restricted:
            unproven = self.bounds.unproven_objectives(self.incumbent)
            if not (untried := [it for it in unproven if it[0] not in self._relaxed]):
                return
            objective, value = untried[0]
            self._restricted.add(self.incumbent.columns)
            self._relax(objective, enough=value - _ALMOST_ONE)
            if objective.level is None and not self.is_within_gap(_GAP_WORTH_A_DIVE):
                self._dive()
