"""Solves a large part with the help of its sections.

A hospital's specialties share no slot or doctor, yet a few budgets and patients tie them into one
part, whose linear program is many times slower than those of its sections together. So each
section first finds its plans alone, and the fewest of its requests that must wait. The whole
starts from there, and is then improved one section at a time.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from adapter.solver.bounds import Schedule
from adapter.solver.clock import OutOfTimeError
from adapter.solver.dive import dive
from adapter.solver.ledger import Ledger
from adapter.solver.market import Market, Plan
from adapter.solver.optimiser import Optimiser
from adapter.solver.parts import Floats, Part, connected
from adapter.solver.pricing import Proof
from adapter.solver.relaxation import LEVELS, Goal, Relaxation
from mapping.asp.openings import Ints

FEWEST_REQUESTS = 80
"""A smaller part is solved whole."""
_SMALLEST_SECTION = 30
_NEARLY = 1e-4


@dataclass
class _Section:
    requests: list[int]
    members: Ints
    """Its openings among the part's."""
    rows: Ints
    """Its resources among the part's."""
    part: Part

    def lifted(self, plans: list[Plan]) -> list[Plan]:
        members = self.members.tolist()
        return [Plan(self.requests[r], tuple(members[o] for o in its)) for r, its in plans]

    def lowered(self, plans: list[Plan]) -> list[Plan]:
        own = {request: place for place, request in enumerate(self.requests)}
        members = {opening: place for place, opening in enumerate(self.members.tolist())}
        return [Plan(own[r], tuple(members[o] for o in its)) for r, its in plans if r in own]


class Sections:
    def __init__(self, whole: Optimiser) -> None:
        self._whole, self._market = whole, whole.market
        part = whole.market.part
        self._links = np.array([not it.is_time for it in part.resources], bool)
        visits = [need.visit for need in whole.market.needs]
        groups = connected(
            part.openings, part.usage[:, ~self._links], visits, (), _SMALLEST_SECTION
        )
        self._sections = [self._section(requests) for requests in groups]
        self._caps: dict[int, int] = {}
        self._proofs: list[Proof] = []
        self._relaxation: Relaxation | None = None
        self._current: Schedule | None = None

    def __len__(self) -> int:
        return len(self._sections)

    def _section(self, requests: list[int]) -> _Section:
        market, part = self._market, self._market.part
        visits = [market.needs[request].visit for request in requests]
        members = np.flatnonzero(np.isin(market.openings.visit, visits))
        usage = part.usage[members]
        own = [draw.resource for request in requests for draw in market.draws.get(request, ())]
        rows = np.union1d(usage.indices, own).astype(int)
        narrowed = replace(
            part,
            tables=part.tables.subset([market.numbers[request] for request in requests]),
            openings=part.openings.subset(members),
            usage=usage[:, rows],
            room=part.room[rows],
            resources=[part.resources[row] for row in rows.tolist()],
        )
        return _Section(requests, members, rows, narrowed)

    def relax(self) -> None:
        """Solves the sections alone, then the whole from their plans, and rounds that."""
        whole, market = self._whole, self._market
        tolls = np.floor(market.part.usage @ (whole.soften() * self._links))
        groups, seeds = market.urgency.copy(), list(whole.best.plans)
        for number, section in enumerate(self._sections):
            own = Market(section.part, tolls[section.members])
            alone = Optimiser(own, whole.clock, section.lowered(whole.best.plans))
            alone.seeds += section.lowered(whole.seeds)
            groups[section.requests] += number * LEVELS
            self._caps |= {number * LEVELS + u: n for u, n in alone.fewest_waiting().items()}
            seeds += section.lifted(alone.promising())
        for goal, value in Schedule([], self._fewest, 0).goals()[:-1]:
            whole.bounds.note(goal, value)

        self._relaxation = relaxation = Relaxation(market, whole.clock, whole.dearest, groups)
        relaxation.add(seeds)
        relaxation.aim(Goal(None, self._caps))
        for proof in relaxation.generate(tolerance=_NEARLY):
            self._proofs.append(proof)
            whole.bounds.offer(replace(proof, urgency=market.urgency), Goal(None, self._fewest))
        whole.seeds = list(relaxation.columns)
        self._adopt(dive(market, relaxation, whole.dearest))

    @property
    def _fewest(self) -> dict[int, int]:
        """By urgency, the fewest that can wait if no more wait at any higher one."""
        return {
            level: sum(cap for group, cap in self._caps.items() if group % LEVELS == level)
            for level in self._whole.best.waiting
        }

    def _adopt(self, plans: list[Plan]) -> None:
        """Works on from these plans even if they lose to the best, as one section may mend that."""
        whole, fewest = self._whole, self._fewest
        schedule = whole.consider(plans)
        if self._current is None or schedule.rank < self._current.rank:
            self._current = schedule
        # No section can leave fewer waiting than its caps. So a schedule that leaves a few more in
        # all passes them by just that many, and gains at most the highest price of waiting for each.
        *higher, (lowest, waiting) = whole.best.waiting.items()
        if all(fewest[level] == count for level, count in higher):
            assert self._relaxation
            extra = waiting - fewest[lowest]
            most = {
                group: self._relaxation.penalty for group in self._caps if group % LEVELS == lowest
            }
            for proof in self._proofs[-5:]:
                bound = proof.bound(self._caps, most if extra else None)
                whole.bounds.note(
                    Goal(None, whole.best.waiting), bound - extra * max(most.values())
                )

    def refute(self) -> None:
        """Tries to prove that the links keep the sections from all reaching their fewest."""
        whole, fewest = self._whole, self._fewest
        *higher, (lowest, waiting) = whole.best.waiting.items()
        if self._relaxation and waiting > fewest[lowest]:
            # No urgency is 0, so nothing is minimised: a bound above 0 says that nothing fits.
            self._relaxation.aim(Goal(0, self._caps))
            if any(it.bound(self._caps) > 0.01 for it in self._relaxation.generate(0.01)):
                above = {level: fewest[level] for level, _ in higher}
                whole.bounds.note(Goal(lowest, above), fewest[lowest] + 1)

    def improve(self, effort: int) -> Iterator[None]:
        """Solves each section again beside the others, those furthest from the bound first."""
        losses = self._losses()
        for section in sorted(self._sections, key=lambda it: -losses[it.requests].sum()):
            if self._current and losses[section.requests].sum() >= 1:
                inside = set(section.requests)
                others = [plan for plan in self._current.plans if plan.request not in inside]
                start = section.lowered(self._current.plans)
                self._adopt(others + self._beside(section, start, others, effort))
                yield

    def _losses(self) -> Floats:
        """For each request, how much worse it does than the prices say that it should."""
        assert self._current
        market, proof, plans = self._market, self._proofs[-1], self._current.plans
        worth = proof.waits_worth(self._caps)
        paid = worth + np.where(np.isinf(proof.least), 0, self._whole.dearest)
        tolls = market.usage(plans)[:, : len(proof.prices)] @ proof.prices
        paid[[plan.request for plan in plans]] = market.cost_of(plans) + tolls
        losses: Floats = paid - np.minimum(proof.least, worth)
        return losses

    def _beside(
        self, section: _Section, start: list[Plan], others: list[Plan], effort: int
    ) -> list[Plan]:
        ledger = Ledger(self._market, others)
        closed = {
            place: ledger.closed(request)
            for place, request in enumerate(section.requests)
            if ledger.stays.get(self._market.needs[request].patient)
        }
        room: Floats = np.minimum(ledger.left[section.rows], section.part.room)
        market = Market(replace(section.part, room=room), closed=closed)
        optimiser = Optimiser(market, self._whole.clock, start)
        optimiser.seeds += market.allowed(section.lowered(self._whole.seeds))
        with suppress(OutOfTimeError):
            optimiser.relax()
            for _ in optimiser.branch(effort - 1) if effort else ():
                pass
        return section.lifted(optimiser.best.plans)
