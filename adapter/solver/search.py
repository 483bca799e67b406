"""Solves one part, from a greedy start to a proof, reporting each schedule that Clingo confirms."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from adapter.solver import decision
from adapter.solver.assignment import Assignment
from adapter.solver.bounds import Bounds, Schedule
from adapter.solver.clock import Clock, OutOfTimeError
from adapter.solver.dive import dive
from adapter.solver.evidence import Evidence
from adapter.solver.greedy import complete
from adapter.solver.integer import best_within
from adapter.solver.market import Market, Plan
from adapter.solver.parts import Floats, Part
from adapter.solver.pricing import TIE_BREAK, Pricer, first_prices
from adapter.solver.relaxation import Goal, Relaxation
from mapping.errors import InputError, SolverError
from mapping.findings import Served, Unserved

_MOST_PLANS = 200_000


@dataclass(frozen=True)
class Outcome:
    rank: tuple[int, ...]
    """The waiting requests of each urgency, then the cost. Lower is better."""
    bound: int
    most_booked: bool
    served: list[Served]
    unserved: list[Unserved]

    @property
    def cost(self) -> int:
        return self.rank[-1]

    @property
    def optimal(self) -> bool:
        return self.most_booked and self.bound == self.cost


def solve_part(
    part: Part, thorough: bool, seconds: float, report: Callable[[Outcome], None]
) -> None:
    """Without `thorough`, it stops before branch and bound, so that other parts get their turn."""
    Search(part, Clock(seconds), report).run(thorough)


class Search:
    def __init__(self, part: Part, clock: Clock, report: Callable[[Outcome], None]) -> None:
        self._deadline, self._report = clock, report
        # The search stops early enough for Clingo to confirm what it has found.
        self._clock = clock.share(0.9)
        self._market = market = Market(part)
        self._bounds = Bounds()
        self._pricer = Pricer(market, first_prices(market))
        self._best = self._schedule([])
        """The best under all rules but a site's constraints."""
        self._tried: Schedule | None = None
        self._confirmed: Schedule | None = None
        self._outcome: Outcome | None = None
        self._relaxation: Relaxation | None = None
        self._relaxed: list[Goal] = []

    def run(self, thorough: bool) -> None:
        with suppress(OutOfTimeError):
            for pressing in self._improve(thorough):
                if not self._bounds.open_goals(self._best):
                    break
                # Confirming takes time. While there is plenty, a first rough schedule can wait.
                if pressing or self._clock.left() < 40 * self._clock.spent():
                    self._publish()
                    if pressing and self._confirmed is not self._best:
                        break
                self._clock.check()
        self._publish()
        if self._market.part.rules.constraints and self._confirmed is not self._best:
            self._negotiate()

    def _schedule(self, plans: list[Plan]) -> Schedule:
        return Schedule(plans, self._market.waiting(plans), self._market.total(plans))

    def _consider(self, plans: list[Plan]) -> None:
        schedule = self._schedule(complete(self._market, self._pricer, plans))
        if schedule.rank < self._best.rank:
            self._best = schedule

    def _improve(self, thorough: bool) -> Iterator[bool]:
        """Yields after each step: whether what it has is worth confirming at once."""
        self._consider([])
        self._prove_at(self._pricer, first=True)
        yield False
        seeds: list[Plan] = []
        yield from self._assign(seeds)
        dearest = max(np.abs(self._market.cost_of(self._best.plans)).max(initial=0), 1_000)
        self._relaxation = relaxation = Relaxation(self._market, self._clock, dearest)
        relaxation.add([*self._best.plans, *seeds])
        self._relax(Goal(None, dict.fromkeys(self._best.waiting, 0)))
        self._consider(dive(self._market, relaxation))
        self._relax_open_goals()
        yield True
        for effort in count() if thorough else ():
            for place in range(len(self._best.goals())):
                self._relax_open_goals()
                goal, value = self._best.goals()[place]
                if self._bounds.least(goal) < value:
                    self._branch(goal, value, effort)
                yield True

    def _prove_at(self, pricer: Pricer, *, first: bool = False) -> None:
        """Records the bound that some prices give."""
        nothing = np.full(len(self._market.needs), -np.inf)
        proof = pricer.proof(pricer.improving(nothing, 0).least)
        self._bounds.offer(proof, Goal(None, self._best.waiting))
        for goal, _ in self._best.goals()[:-1] if first else ():
            hopeless = np.where(np.isinf(proof.least), np.inf, 0)
            free = replace(proof, prices=0 * proof.prices, least=hopeless, constant=0)
            self._bounds.offer(replace(free, level=goal.level), goal)

    def _assign(self, seeds: list[Plan]) -> Iterator[bool]:
        market, assignment = self._market, Assignment(self._market)
        if not assignment.suits:
            return
        prices: Floats | None = None
        if (slots := assignment.all_slots()) is not None:
            assignment.solve(slots)
        else:
            slots = assignment.slots_of(self._best.plans)
            while slots is not None:
                self._clock.check()
                assignment.solve(slots)
                self._consider(assignment.plans)
                prices, pays = assignment.prices()
                slots = assignment.widened(prices, pays)
        self._consider(assignment.plans)
        relaxed = Schedule(assignment.plans, market.waiting(assignment.plans), assignment.value)
        for goal, value in relaxed.goals():
            self._bounds.note(goal, value)
        yield False
        pricer = Pricer(market, assignment.prices()[0] if prices is None else prices)
        seeds += assignment.plans + pricer.improving(np.full(len(market.needs), 1e18), 6).plans

    def _relax(self, goal: Goal, enough: float = np.inf) -> None:
        assert self._relaxation
        self._relaxed.append(goal)
        self._relaxation.aim(goal)
        for proof in self._relaxation.generate(enough):
            self._bounds.offer(proof, goal)

    def _relax_open_goals(self) -> None:
        while fresh := [
            it for it in self._bounds.open_goals(self._best) if it[0] not in self._relaxed
        ]:
            assert self._relaxation
            goal, value = fresh[0]
            self._relaxation.add(self._best.plans)
            self._relax(goal, enough=value - 0.99)
            if goal.level is None and self._bounds.least(goal) < value:
                self._consider(dive(self._market, self._relaxation))

    def _shortlist(self, goal: Goal, slack: float, width: int) -> tuple[list[Plan], float]:
        """The plans within `slack` of the bound, and a bound on schedules that use any other."""
        proof = self._bounds.proof(goal)
        base = np.minimum(proof.least, proof.waits_worth(goal.caps))
        pricer = Pricer(self._market, proof.prices, 1 if goal.level is None else TIE_BREAK)
        plans, left_out = pricer.shortlist(base + slack, width)
        return plans, proof.bound(goal.caps) + float((left_out - base).min())

    def _width(self, effort: int) -> int:
        return min(4 << 2 * min(effort, 10), max(4, _MOST_PLANS // len(self._market.needs)))

    def _branch(self, goal: Goal, value: int, effort: int) -> None:
        slack = value - 0.5 - self._bounds.proof(goal).bound(goal.caps)
        plans, beyond = self._shortlist(goal, slack, self._width(effort))
        plans = sorted({*plans, *self._best.plans})
        nodes = 50 << 2 * min(effort, 10)
        found = best_within(self._market, goal, plans, self._best.plans, self._clock, nodes)
        self._bounds.note(goal, min(found.bound, beyond, value))
        self._consider(found.plans)

    def _negotiate(self) -> None:
        """A site's constraint has rejected the pricer's schedule, so Clingo searches for itself."""
        for effort in count():
            start = self._confirmed or self._best
            goal = Goal(None, start.waiting)
            plans, beyond = self._shortlist(goal, np.inf, self._width(effort))
            plans = sorted({*plans, *start.plans, *self._best.plans})
            proof, conflicts = self._bounds.proof(goal), 2_000 << 2 * min(effort, 9)
            found, exhausted = decision.optimise(
                self._market, plans, self._best.plans, proof, self._clock, conflicts
            )
            if found:
                schedule = self._accept(found)
                if exhausted and np.isinf(beyond):
                    for each, value in schedule.goals():
                        self._bounds.note(each, value)
                elif exhausted and schedule.waiting == goal.caps:
                    self._bounds.note(goal, min(schedule.cost, beyond))
                self._announce()
            elif exhausted and np.isinf(beyond):
                raise InputError("the site's rules allow no schedule, not even one where all wait")
            if not self._clock.left() or (self._outcome and self._outcome.optimal):
                return

    def _publish(self) -> None:
        if self._tried is not self._best:
            self._tried = self._best
            if found := decision.confirm(self._market, self._best.plans, self._deadline):
                self._accept(found)
                if found.plans != self._best.plans and not self._market.part.rules.constraints:
                    raise SolverError("Clingo rejected the pricer's schedule; please report this")
        self._announce()

    def _accept(self, found: decision.Decision) -> Schedule:
        market = self._market
        schedule = self._best if found.plans == self._best.plans else self._schedule(found.plans)
        if schedule.cost != found.cost:
            raise SolverError(
                f"Clingo counts a cost of {found.cost} and the pricer {schedule.cost};"
                " a site's rule may overflow, or have more than one answer"
            )
        if not self._confirmed or schedule.rank <= self._confirmed.rank:
            evidence, booked = Evidence(market, found), {plan.request for plan in found.plans}
            served = [evidence.served(plan) for plan in found.plans]
            unserved = [evidence.unserved(r) for r in range(len(market.needs)) if r not in booked]
            self._confirmed = schedule
            self._outcome = Outcome(schedule.rank, 0, False, served, unserved)
        return schedule

    def _announce(self) -> None:
        if self._confirmed and self._outcome:
            still_open = self._bounds.open_goals(self._confirmed)
            bound = self._bounds.least(Goal(None, self._confirmed.waiting))
            self._outcome = replace(
                self._outcome,
                bound=int(min(bound, self._confirmed.cost)),
                most_booked=all(goal.level is None for goal, _ in still_open),
            )
            self._report(self._outcome)
