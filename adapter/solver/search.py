"""Solves one component, from a greedy schedule to a proof of optimality.

Column generation proposes the schedules, and each one is reported only after Clingo confirms it.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import accumulate, count

import numpy as np

from adapter.solver import decision
from adapter.solver.colgen import quick_start
from adapter.solver.colgen.block_decomposition import LARGE, BlockDecomposition
from adapter.solver.colgen.bounds import IntegerSolution
from adapter.solver.colgen.column_generation import ColumnGeneration
from adapter.solver.colgen.master_problem import Column, MasterProblem
from adapter.solver.colgen.restricted_master import Objective
from adapter.solver.components import Component
from adapter.solver.deadline import Deadline
from adapter.solver.decision import AnswerSet, Neighbourhood
from adapter.solver.evidence import Evidence, Objections
from adapter.solver.neighbourhood_search import NeighbourhoodSearch, as_solution
from adapter.solver.pathways.links import without_unlinkable
from adapter.solver.pathways.search import search_pathways
from adapter.solver.result import ComponentResult
from mapping.asp.openings import Mask
from mapping.model.errors import InputError, OutOfTimeError, SolverError

_MIN_REQUESTS_TO_BRANCH_BY_BLOCK = 400
_SEARCH_PER_REPORT = 12
"""Confirming intermediate schedules takes at most one twelfth of a search's time."""
_MAX_PROBED_OPTIONS = 20_000
"""The pairs of session and opening that Clingo gets in one call of `forbidden_openings`."""
_SAMPLED_COLUMNS = 5
_RELAXATION_SHARE = 0.15
"""With pathways, column generation gives only a bound, duals and a start, and gets this share."""
_MAX_OPTIONS_TO_PROVE = 3_000
"""With pathways, Clingo seeks a proof only among this many pairs of session and opening."""
_CHECKS_LEFT_TO_CONFIRM_FIRST, _CHECKS_LEFT_TO_CONFIRM_ASSIGNMENT = 6, 30
"""With less time left than so many checks take, these early schedules are confirmed as fallbacks.

The second is generous, since a long search may overrun on a busy machine and end with nothing.
"""
_CHECKS_LEFT_TO_SKIP_GREEDY = 1
"""A quick start's steps are short, so with this much time it needs no fallback."""
_CHECKS_LEFT_TO_REPORT = 3
ResultCallback = Callable[[ComponentResult], None]


def solve_component(
    component: Component, thorough: bool, seconds: float, report: ResultCallback
) -> None:
    """Runs in a worker. Unless `thorough`, it stops before branch and bound."""
    ComponentSearch(component, Deadline(seconds), report).run(thorough)


def is_good_enough(component: Component, result: ComponentResult) -> bool:
    cost = result.schedule.cost
    return not result.unproven_level and cost - result.bound <= _gap(component) * abs(cost)


def _gap(component: Component) -> float:
    """A large component stops at the policy's gap, since closing that can take hours."""
    return 0 if component.requests < LARGE or component.has_side_rules else component.gap


class ComponentSearch:
    def __init__(self, component: Component, deadline: Deadline, report: ResultCallback) -> None:
        self._deadline, self._report = deadline, report
        self._has_constraints = bool(component.rules.constraints)
        self._master = MasterProblem(without_unlinkable(component))
        self._search_deadline = deadline.share(1)
        own = deadline.share(_RELAXATION_SHARE) if component.has_pathways else self._search_deadline
        self._optimiser = ColumnGeneration(self._master, own)
        self._bounds = self._optimiser.bounds
        self._starts_quickly = quick_start.suits(self._master) and not component.has_side_rules
        # The search stops early enough to have its last schedule checked. How long a check takes
        # is estimated from the time that the first schedule took.
        self._check_seconds = 0.1 + (2 if self._starts_quickly else 5) * deadline.spent()
        self._reserve = min(0.4 * deadline.left(), 1.5 * self._check_seconds)
        self._search_deadline.shorten(self._reserve)
        self._checked: IntegerSolution | None = None
        self._confirmed: IntegerSolution | None = None
        self._result: ComponentResult | None = None

    @property
    def _incumbent(self) -> IntegerSolution:
        """The best schedule under all rules but links, trips and a site's constraints."""
        return self._optimiser.incumbent

    def run(self, thorough: bool) -> None:
        if self._master.component.has_pathways:
            self._run_with_pathways(thorough)
            return
        with suppress(OutOfTimeError):
            self._generate_columns(thorough)
        self._publish()
        if self._has_constraints:
            if self._confirmed is not self._incumbent:
                with suppress(OutOfTimeError):
                    self._avoid_forbidden_openings()
                self._search_neighbourhoods()
                self._search_with_clingo()
            self._name_objections()

    def _run_with_pathways(self, thorough: bool) -> None:
        master, optimiser = self._master, self._optimiser
        with suppress(OutOfTimeError):
            optimiser.solve_assignment()
            for _ in self._improve(thorough=False):
                optimiser.deadline.check()
        for columns in search_pathways(
            optimiser,
            self._search_deadline.share(0.5) if self._has_constraints else self._search_deadline,
        ):
            self._confirm(columns)
            if self._result and self._result.optimal:
                break
        if self._has_constraints:
            self._search_neighbourhoods()
        options = (
            len(span) * it.sessions for span, it in zip(master.spans, master.profiles, strict=True)
        )
        if self._has_constraints or (thorough and sum(options) <= _MAX_OPTIONS_TO_PROVE):
            self._search_with_clingo()
        if self._has_constraints:
            self._name_objections()

    def _generate_columns(self, thorough: bool) -> None:
        """Ends at a proof, at the deadline, or when a site's constraint rejects the incumbent."""
        optimiser, deadline = self._optimiser, self._search_deadline
        is_quick = self._starts_quickly
        checks = _CHECKS_LEFT_TO_SKIP_GREEDY if is_quick else _CHECKS_LEFT_TO_CONFIRM_FIRST
        if deadline.left() < checks * self._check_seconds:
            self._publish()
        if optimiser.solve_assignment() and self._has_constraints:
            self._publish()
            if self._confirmed is not self._incumbent:
                return
        is_short = deadline.left() < _CHECKS_LEFT_TO_CONFIRM_ASSIGNMENT * self._check_seconds
        if is_short and not (optimiser.proven or is_quick):
            self._publish()
        next_report = 0.0
        for _ in self._improve(thorough):
            if optimiser.is_within_gap(_gap(self._master.component)):
                return
            has_time = (
                deadline.left() > _CHECKS_LEFT_TO_REPORT * self._check_seconds or not is_quick
            )
            if self._has_constraints or (has_time and deadline.spent() > next_report):
                started = deadline.spent()
                self._publish()
                next_report = started + _SEARCH_PER_REPORT * (deadline.spent() - started)
                if self._confirmed is not self._incumbent:
                    return
            deadline.check()

    def _improve(self, thorough: bool) -> Iterator[None]:
        """Yields after each step that may have improved the incumbent or its bound."""
        optimiser, requests = self._optimiser, len(self._master.profiles)
        large = requests >= LARGE and not optimiser.proven
        blocks = BlockDecomposition(optimiser) if large else None
        if blocks is not None and self._starts_quickly:
            start = quick_start.QuickStart(optimiser, blocks.blocks)
            start.run()
            # The decomposition also books more in each block, but a first pass may end before it.
            if not thorough or len(blocks) == 1:
                start.book_more()
                yield
        if blocks is not None and len(blocks) > 1:
            yield from blocks.solve_relaxation()
            if optimiser.proven:
                return
            yield from blocks.dive_again()
            if not thorough:
                return
            for effort in count() if requests >= _MIN_REQUESTS_TO_BRANCH_BY_BLOCK else ():
                before = optimiser.incumbent
                yield from blocks.branch(effort)
                if effort > 0 and optimiser.incumbent is before:
                    break
        optimiser.solve_relaxation()
        yield
        for effort in count() if thorough else ():
            before = optimiser.incumbent
            yield from optimiser.branch(effort)
            stalled = effort > 0 and optimiser.incumbent is before
            if large and stalled and optimiser.is_within_gap(2 * self._master.component.gap):
                return

    def _avoid_forbidden_openings(self) -> None:
        """Solves again without the openings that a site's constraints deny to rejected requests."""
        master, deadline = self._master, self._search_deadline
        proposed, kept = self._incumbent.columns, self._confirmed
        closed: dict[int, Mask] = {}
        while kept:
            dropped = set(proposed) - set(kept.columns)
            rejected = sorted({column.request for column in dropped} - set(closed))
            options = (len(master.spans[it]) * master.profiles[it].sessions for it in rejected)
            probed = rejected[: 1 + sum(n < _MAX_PROBED_OPTIONS for n in accumulate(options))]
            # A constraint between requests forbids no opening by itself, as a few columns show.
            sample = sorted(it for it in dropped if it.request in probed)[:_SAMPLED_COLUMNS]
            alone = (Neighbourhood([it], [master.profiles[it.request].patient]) for it in sample)
            if all(decision.check(master, each) for each in alone):
                return
            if not (more := decision.forbidden_openings(master, probed, deadline)):
                return
            closed |= more
            narrowed = ColumnGeneration(MasterProblem(master.component, closed), deadline)
            narrowed.solve_assignment()
            narrowed.solve_relaxation()
            proposed = narrowed.incumbent.columns
            found = decision.confirm(master, proposed, self._deadline)
            kept = self._accept(found) if found else None
            self._report_result()

    def _search_neighbourhoods(self) -> None:
        if self._confirmed and self._bounds.unproven_objectives(self._confirmed):
            lagrangian = self._bounds.lagrangian(Objective(None, self._incumbent.waiting))
            search = NeighbourhoodSearch(self._master, lagrangian, self._search_deadline)
            for found in search.improve(self._confirmed):
                self._accept(found)
                self._report_result()
                if self._result and self._result.optimal:
                    return

    def _search_with_clingo(self) -> None:
        """Lets Clingo optimise under all the rules, over a shortlist that widens."""
        deadline, incumbent = self._search_deadline, self._incumbent
        for effort in count():
            if self._result and (self._result.optimal or not deadline.left()):
                return
            start = self._confirmed or incumbent
            objective = Objective(None, start.waiting)
            columns, bound_outside = self._optimiser.shortlist(objective, np.inf, effort)
            columns = sorted({*columns, *start.columns, *incumbent.columns})
            lagrangian, conflicts = self._bounds.lagrangian(objective), 2_000 * 4 ** min(effort, 9)
            found, exhausted = decision.optimise(
                self._master, columns, start.columns, lagrangian, deadline, conflicts
            )
            searched_everything = exhausted and np.isinf(bound_outside)
            if found:
                schedule = self._accept(found)
                if searched_everything:
                    for each, value in schedule.objectives():
                        self._bounds.record(each, value)
                elif exhausted and schedule.waiting == objective.caps:
                    self._bounds.record(objective, min(schedule.cost, bound_outside))
                self._report_result()
            elif searched_everything:
                raise InputError("the site's rules allow no schedule, not even one where all wait")
            if not deadline.left():
                return

    def _publish(self) -> None:
        """Has Clingo check the incumbent if it is new, and reports the best confirmed schedule."""
        if self._checked is not self._incumbent:
            self._checked = self._incumbent
            self._confirm(self._incumbent.columns)
        else:
            self._report_result()

    def _confirm(self, columns: list[Column]) -> None:
        started = self._deadline.spent()
        if found := decision.confirm(self._master, columns, self._deadline):
            self._accept(found)
        self._check_seconds = self._deadline.spent() - started
        self._reserve_at_most(0.5 + 3 * self._check_seconds)
        self._report_result()

    def _reserve_at_most(self, seconds: float) -> None:
        """Gives time back to the search, once a timed check shows that the reserve is too large."""
        if seconds < self._reserve:
            self._search_deadline.shorten(seconds - self._reserve)
            self._reserve = seconds

    def _accept(self, found: AnswerSet) -> IntegerSolution:
        """Compares Clingo's cost with the optimiser's, and keeps the schedule if it is the best."""
        schedule = self._incumbent
        if found.columns != sorted(schedule.columns) or found.penalties:
            schedule = as_solution(self._master, found)
        if (cost := schedule.cost - sum(found.penalties.values())) != found.cost:
            raise SolverError(
                f"Clingo counts a cost of {found.cost} and the optimiser {cost};"
                " a site's rule may overflow, or have more than one answer"
            )
        if not self._confirmed or schedule.rank <= self._confirmed.rank:
            self._confirmed, self._result = schedule, self._explain(schedule)
        return schedule

    def _explain(self, schedule: IntegerSolution, ask: Objections | None = None) -> ComponentResult:
        served, unserved = Evidence(self._master, schedule.columns).findings(ask)
        lagrangian = self._bounds.lagrangian(Objective(None, schedule.waiting))
        return ComponentResult(schedule, served, unserved, lagrangian)

    def _name_objections(self) -> None:
        """Explains the last schedule again, with the names of the constraints that shaped it."""
        if self._confirmed and self._deadline.left():
            columns, deadline = self._confirmed.columns, self._deadline.share(0.5)
            ask = partial(decision.objections, self._master, columns, deadline=deadline)
            self._result = self._explain(self._confirmed, ask)
            self._report_result()

    def _report_result(self) -> None:
        if self._confirmed and self._result:
            unproven = self._bounds.unproven_objectives(self._confirmed)
            objective = Objective(None, self._confirmed.waiting)
            self._result = replace(
                self._result,
                lagrangian=self._bounds.lagrangian(objective),
                bound=self._bounds.lower_bound(objective),
                unproven_level=max((it.level or 0 for it, _ in unproven), default=0),
            )
            self._report(self._result)
