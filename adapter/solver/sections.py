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
from scipy.sparse import csr_array

from adapter.solver.clock import OutOfTimeError
from adapter.solver.joint import Joint, Shares
from adapter.solver.ledger import Confines
from adapter.solver.market import Market, Plan
from adapter.solver.optimiser import Optimiser
from adapter.solver.parts import Floats, Part, connected
from adapter.solver.pricing import LEVELS
from adapter.solver.relaxation import WHOLE, Goal
from mapping.asp.openings import Ints

FEWEST_REQUESTS = 80
"""A smaller part is solved whole."""
_SMALLEST_SECTION = 30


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
        self._alone: list[Optimiser] = []
        self._joint: Joint | None = None
        self._unshared = np.ones(len(visits))
        """For each request, how much of it the joint relaxation leaves waiting."""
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
        """Relaxes and rounds each section alone, then within its share of the joint relaxation.

        HiGHS works without Python's lock, so threads keep two cores busy. Each program sees the
        same steps in the same order, however the threads run.
        """
        whole, start = self._whole, self._whole.best.plans
        groups, caps, seeds = self._market.urgency.copy(), dict[int, int](), list[Plan]()
        summed = whole.bounds.proof(Goal(None, whole.best.waiting))
        with ThreadPoolExecutor(2) as threads:
            relaxed = threads.map(lambda section: self._relaxed(section, start), self._sections)
            for number, (alone, fewest) in enumerate(relaxed):
                section = self._sections[number]
                self._alone.append(alone)
                groups[section.requests] += number * LEVELS
                caps |= {number * LEVELS + level: count for level, count in fewest.items()}
                seeds += section.lifted(alone.promising())
                whole.consider(self._rounded(number, whole.best.plans))
                summed = summed.including(section.requests, alone.bounds.proof(Goal(None, fewest)))
                whole.bounds.note(Goal(None, whole.best.waiting), summed.bound(whole.best.waiting))
        self._joint = joint = Joint(whole, groups, caps)
        self._record()
        yield
        try:
            shares = joint.share([*whole.best.plans, *seeds])
            with ThreadPoolExecutor(1) as thread:
                tightening = thread.submit(joint.tighten)
                self._share_out(shares)
                tightening.result()
        finally:
            self._record()
        yield

    def _relaxed(self, section: _Section, start: list[Plan]) -> tuple[Optimiser, dict[int, int]]:
        alone = Optimiser(Market(section.part), self._whole.clock, section.lowered(start))
        alone.assign()
        return alone, alone.fewest_waiting()

    def _record(self) -> None:
        if self._joint:
            self._joint.record(self._whole.bounds, self._whole.best.waiting)

    def tighten(self) -> None:
        """Bounds the schedules that leave as many waiting as the best."""
        assert self._joint
        try:
            self._joint.tighten(self._whole.best)
        finally:
            self._record()

    def _rounded(self, number: int, plans: list[Plan], kept: Floats | None = None) -> list[Plan]:
        """The plans, with one section's rounded afresh. `kept` is room that it may not take."""
        section = self._sections[number]
        others, confines = self._beside(section, plans, kept)
        seeds = [] if kept is None else section.lowered(self._whole.seeds)
        found = self._alone[number].within(confines, section.lowered(plans), seeds)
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
        used = self._usage(others).sum(axis=0) if kept is None else kept
        room = (section.part.room - (self._links * used)[section.rows]).clip(0)
        return others, Confines(np.floor(room + WHOLE), closed)

    def _usage(self, plans: list[Plan]) -> csr_array:
        return self._market.usage(plans)[:, : len(self._links)]

    def _share_out(self, found: Shares) -> None:
        """Rounds each section within the share of each link that the relaxation gives it.

        What one leaves unused passes to the next, so the fullest come last.
        """
        uses = []
        shares, self._whole.seeds = found
        np.subtract.at(self._unshared, [plan.request for plan in shares], list(shares.values()))
        for section in self._sections:
            inside = set(section.requests)
            own = {plan: share for plan, share in shares.items() if plan.request in inside}
            uses.append(np.array(list(own.values())) @ self._usage(list(own)))
        plans = [plan for plan, share in shares.items() if share > 0.5]
        for number, section in reversed(list(enumerate(self._sections))):
            self._whole.clock.check()
            uses[number] = 0 * uses[number]
            plans = self._rounded(number, plans, np.sum(uses, axis=0))
            inside = set(section.requests)
            uses[number] = self._usage([it for it in plans if it.request in inside]).sum(axis=0)
        self._current = self._whole.consider(plans).plans

    def _adopt(self, plans: list[Plan]) -> None:
        """Works on from these plans even if they lose to the best, as one section may mend that."""
        before = self._whole.best.waiting
        self._current = self._whole.consider(plans).plans
        if self._whole.best.waiting != before:
            self._record()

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
        self.tighten()
        yield

    def _losses(self) -> Floats:
        """For each request, how much worse it does than the prices say that it should."""
        assert self._joint
        market, proof, plans = self._market, self._joint.prices, self._current
        worth, dearest = proof.waits_worth(self._joint.caps), self._whole.dearest
        paid = worth + dearest
        tolls = market.usage(plans)[:, : len(proof.prices)] @ proof.prices
        paid[[plan.request for plan in plans]] = market.cost_of(plans) + tolls
        losses: Floats = paid - np.minimum(proof.least, worth) - self._unshared * dearest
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
