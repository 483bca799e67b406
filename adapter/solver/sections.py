"""Solves a large part with the help of its sections.

A hospital's specialties share no slot or doctor, yet a few budgets and patients tie them into one
part, whose linear program is many times slower than those of its sections together. So each
section first finds its plans alone, and the fewest of its requests that must wait. The whole
starts from there, and is then improved one section at a time.
"""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from adapter.solver.bounds import Schedule
from adapter.solver.clock import OutOfTimeError
from adapter.solver.ledger import Confines
from adapter.solver.market import Market, Plan
from adapter.solver.optimiser import Optimiser
from adapter.solver.parts import Floats, Part, connected
from adapter.solver.pricing import LEVELS, Proof
from adapter.solver.quotas import bound_by_section
from adapter.solver.relaxation import WHOLE, Goal, Relaxation
from mapping.asp.openings import Ints

FEWEST_REQUESTS = 80
"""A smaller part is solved whole."""
_SMALLEST_SECTION = 30
_ROUGHLY, _NEARLY = 1e-3, 1e-4
_HAIR = 1e-3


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
        # Where most requests wait there is most to gain, should time run short.
        booked = {plan.request for plan in whole.best.plans}
        groups.sort(key=lambda requests: -len(set(requests) - booked))
        self._sections = [self._section(requests) for requests in groups]
        self._caps: dict[int, int] = {}
        """The fewest that can wait, by section and urgency."""
        self._proofs: list[Proof] = []
        self._relaxation: Relaxation | None = None
        self._alone: list[Optimiser] = []
        self._left: dict[int, float] = {}
        """By urgency, how many the whole relaxation leaves waiting."""
        self._tightened: dict[int, int] | None = None
        self._current: list[Plan] = []

    def __len__(self) -> int:
        return len(self._sections)

    def _section(self, requests: list[int]) -> _Section:
        market, part = self._market, self._market.part
        visits = [market.needs[request].visit for request in requests]
        members = np.flatnonzero(np.isin(market.openings.visit, visits))
        usage = part.usage[members]
        own = [draw.resource for request in requests for draw in market.draws.get(request, ())]
        rows = np.union1d(usage.indices, [it for it in own if it < len(part.room)]).astype(int)
        narrowed = replace(
            part,
            tables=part.tables.subset([market.numbers[request] for request in requests]),
            openings=part.openings.subset(members),
            usage=usage[:, rows],
            room=part.room[rows],
            resources=[part.resources[row] for row in rows.tolist()],
        )
        return _Section(requests, members, rows, narrowed)

    def relax(self) -> Iterator[None]:
        """Solves the sections one by one, then the whole from their plans, and rounds that."""
        whole, market = self._whole, self._market
        groups, seeds = market.urgency.copy(), []
        start = whole.best.plans
        summed = whole.bounds.proof(Goal(None, whole.best.waiting))
        # HiGHS works without Python's lock, so other sections can be relaxed while one is rounded.
        with ThreadPoolExecutor(2) as threads:
            relaxed = threads.map(lambda section: self._relaxed(section, start), self._sections)
            for number, (alone, fewest) in enumerate(relaxed):
                section = self._sections[number]
                self._alone.append(alone)
                groups[section.requests] += number * LEVELS
                self._caps |= {number * LEVELS + level: n for level, n in fewest.items()}
                seeds += section.lifted(alone.promising())
                whole.consider(self._rounded(number, whole.best.plans))
                summed = summed.including(section.requests, alone.bounds.proof(Goal(None, fewest)))
                whole.bounds.note(Goal(None, whole.best.waiting), summed.bound(whole.best.waiting))
        for goal, value in Schedule([], self._fewest, 0).goals()[:-1]:
            whole.bounds.note(goal, value)

        self._relaxation = relaxation = Relaxation(market, whole.clock, whole.dearest, groups)
        relaxation.add([*whole.best.plans, *seeds])
        self._generate({}, _ROUGHLY)
        whole.seeds = list(relaxation.columns)
        self._left = {level: relaxation.waiting(level) for level in self._fewest}
        yield
        self._share_out(relaxation.solve())
        self._tighten()
        yield

    def _relaxed(self, section: _Section, start: list[Plan]) -> tuple[Optimiser, dict[int, int]]:
        alone = Optimiser(Market(section.part), self._whole.clock, section.lowered(start))
        alone.assign()
        return alone, alone.fewest_waiting()

    def _generate(self, allowances: dict[int, float], tolerance: float) -> None:
        """Solves the whole relaxation, with the sections' caps passed by at most so many in all."""
        assert self._relaxation
        self._relaxation.aim(Goal(None, self._caps), allowances)
        for proof in self._relaxation.generate(tolerance=tolerance):
            self._proofs.append(proof)
            self._whole.bounds.offer(
                replace(proof, urgency=self._market.urgency), Goal(None, self._fewest)
            )
            self._note_bound([proof])

    def _allowances(self, waiting: dict[int, int]) -> dict[int, float]:
        """By urgency, how many wait beyond the sections' fewest.

        Those above the last are cut by a hair. Where a link forces the extra wait, its price then
        rises high enough to prove in which section that falls.
        """
        fewest, last = self._fewest, min(waiting)
        return {it: max(0, n - fewest[it] - _HAIR * (it > last)) for it, n in waiting.items()}

    def _note_bound(self, proofs: list[Proof]) -> None:
        waiting = self._whole.best.waiting
        for proof in proofs:
            self._whole.bounds.note(
                Goal(None, waiting), bound_by_section(proof, self._caps, waiting)
            )

    def _tighten(self) -> None:
        """Solves the whole relaxation for as many waiting as the best schedule leaves."""
        assert self._relaxation
        best = self._whole.best
        if best.waiting != self._tightened:
            self._tightened = best.waiting
            self._relaxation.add(best.plans)
            for goal, value in self._whole.bounds.open_goals(best):
                if goal.level is not None and self._left[goal.level] > value - 1 + WHOLE:
                    self._refute(goal, value)
            self._generate(self._allowances(best.waiting), _NEARLY)

    def _rounded(self, number: int, plans: list[Plan], kept: Floats | None = None) -> list[Plan]:
        """The plans, with one section's rounded afresh. `kept` is room that it may not take."""
        section = self._sections[number]
        others, confines = self._beside(section, plans, kept)
        found = self._alone[number].within(confines, section.lowered(plans))
        return others + section.lifted(found.plans)

    def _beside(
        self, section: _Section, plans: list[Plan], kept: Floats | None = None
    ) -> tuple[list[Plan], Confines]:
        """The plans of the other sections, and what they leave to this one."""
        market, inside = self._market, set(section.requests)
        others = [plan for plan in plans if plan.request not in inside]
        closed = {}
        by_request = {plan.request: plan.openings for plan in others}
        for place, request in enumerate(section.requests):
            span, siblings = market.spans[request], market.siblings[market.needs[request].patient]
            if stays := [opening for it in siblings for opening in by_request.get(it, ())]:
                here = slice(span.start, span.stop)
                closed[place] = np.any([market.clashes(it, here) for it in stays], axis=0)
        used = market.usage(others).sum(axis=0) if kept is None else kept
        room = (section.part.room - (self._links * used[: len(self._links)])[section.rows]).clip(0)
        return others, Confines(np.floor(room + WHOLE), closed)

    def _share_out(self, shares: dict[Plan, float]) -> None:
        """Rounds each section within the share of each link that the relaxation gives it.

        What one leaves unused passes to the next.
        """
        market = self._market
        uses = []
        for section in self._sections:
            inside = set(section.requests)
            own = {plan: share for plan, share in shares.items() if plan.request in inside}
            uses.append(np.array(list(own.values())) @ market.usage(list(own)))
        plans = [plan for plan, share in shares.items() if share > 0.5]
        for number, section in enumerate(self._sections):
            self._whole.clock.check()
            self._alone[number].offer(section.lowered(self._whole.seeds))
            uses[number] = 0 * uses[number]
            plans = self._rounded(number, plans, np.sum(uses, axis=0))
            inside = set(section.requests)
            uses[number] = market.usage([it for it in plans if it.request in inside]).sum(axis=0)
        self._adopt(plans)

    @property
    def _fewest(self) -> dict[int, int]:
        """By urgency, the fewest that can wait if no more wait at any higher one."""
        return {
            level: sum(cap for group, cap in self._caps.items() if group % LEVELS == level)
            for level in self._whole.best.waiting
        }

    def _adopt(self, plans: list[Plan]) -> None:
        """Works on from these plans even if they lose to the best, as one section may mend that."""
        before = self._whole.best.waiting
        self._current = self._whole.consider(plans).plans
        if self._whole.best.waiting != before:
            self._note_bound(self._proofs[-4:])

    def _refute(self, goal: Goal, value: int) -> None:
        """Tries to prove that the links leave no schedule with fewer than `value` waiting."""
        assert self._relaxation
        assert goal.level is not None
        fewer = {**goal.caps, goal.level: value - 1}
        caps = {group: cap for group, cap in self._caps.items() if group % LEVELS in fewer}
        # No urgency is 0, so nothing is minimised: a bound above 0 says that nothing fits.
        self._relaxation.aim(Goal(0, caps), self._allowances(fewer))
        for proof in self._relaxation.generate():
            if bound_by_section(proof, caps, fewer) > 0.01:
                self._whole.bounds.note(goal, value)
                return

    def improve(self, effort: int) -> Iterator[None]:
        """Solves each section again beside the others, those furthest from the bound first."""
        if effort:
            self._current = self._whole.best.plans
        losses = self._losses()
        lost = [losses[section.requests].sum() for section in self._sections]
        for number in sorted(range(len(self)), key=lambda number: -lost[number]):
            if lost[number] >= 1:
                section = self._sections[number]
                self._adopt(
                    self._branched(section, effort - 1)
                    if effort
                    else self._rounded(number, self._current)
                )
                yield
        self._tighten()
        yield

    def _losses(self) -> Floats:
        """For each request, how much worse it does than the prices say that it should."""
        market, proof, plans = self._market, self._proofs[-1], self._current
        worth = proof.waits_worth(self._caps)
        paid = worth + np.where(np.isinf(proof.least), 0, self._whole.dearest)
        tolls = market.usage(plans)[:, : len(proof.prices)] @ proof.prices
        paid[[plan.request for plan in plans]] = market.cost_of(plans) + tolls
        losses: Floats = paid - np.minimum(proof.least, worth)
        return losses

    def _branched(self, section: _Section, effort: int) -> list[Plan]:
        others, confines = self._beside(section, self._current)
        market = Market(replace(section.part, room=confines.room), confines.closed)
        optimiser = Optimiser(market, self._whole.clock, section.lowered(self._current))
        optimiser.seeds += market.allowed(section.lowered(self._whole.seeds))
        with suppress(OutOfTimeError):
            optimiser.relax()
            for _ in optimiser.branch(effort):
                pass
        return others + section.lifted(optimiser.best.plans)
