"""Solves a large part with the help of its sections.

A hospital's specialties share no slot or doctor, yet a few budgets and patients tie them into one
part, whose linear program is many times slower than those of its sections together. So each
section first finds its plans alone, and the fewest of its requests that must wait. The whole
starts from there, and is then improved one section at a time.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from adapter.solver.bounds import Schedule
from adapter.solver.ledger import Ledger
from adapter.solver.market import Market, Plan
from adapter.solver.optimiser import Optimiser
from adapter.solver.parts import Floats, Part, connected
from adapter.solver.relaxation import LEVELS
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
        self._sections = [self._section(requests) for requests in groups]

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
        whole, market = self._whole, self._market
        tolls = np.floor(market.part.usage @ (whole.soften() * self._links))
        first, whole.seeds = whole.seeds, []
        groups, caps = market.urgency.copy(), {}
        for number, section in enumerate(self._sections):
            own = Market(section.part, tolls[section.members])
            alone = Optimiser(own, whole.clock, section.lowered(whole.best.plans))
            alone.seeds += section.lowered(first)
            groups[section.requests] += number * LEVELS
            caps |= {number * LEVELS + level: n for level, n in alone.fewest_waiting().items()}
            whole.seeds += section.lifted(alone.promising())
        waiting = {
            level: sum(cap for group, cap in caps.items() if group % LEVELS == level)
            for level in whole.best.waiting
        }
        for goal, value in Schedule([], waiting, 0).goals()[:-1]:
            whole.bounds.note(goal, value)
        # To leave no more waiting than that, a schedule must leave just that many in each section.
        whole.relax_by_group(groups, caps, waiting)

    def improve(self, effort: int) -> Iterator[None]:
        """Solves each section again beside the others, those furthest from the bound first."""
        whole = self._whole
        losses = whole.losses()
        for section in sorted(self._sections, key=lambda it: -losses[it.requests].sum()):
            if losses[section.requests].sum() >= 1:
                inside = set(section.requests)
                others = [plan for plan in whole.best.plans if plan.request not in inside]
                whole.consider(others + self._beside(section, Ledger(self._market, others), effort))
                yield

    def _beside(self, section: _Section, others: Ledger, effort: int) -> list[Plan]:
        whole = self._whole
        closed = {
            place: others.closed(request)
            for place, request in enumerate(section.requests)
            if others.stays.get(self._market.needs[request].patient)
        }
        room: Floats = np.minimum(others.left[section.rows], section.part.room)
        market = Market(replace(section.part, room=room), closed=closed)
        optimiser = Optimiser(market, whole.clock, section.lowered(whole.best.plans))
        optimiser.seeds += market.allowed(section.lowered(whole.promising()))
        optimiser.relax()
        for _ in optimiser.branch(effort - 1) if effort else ():
            pass
        return section.lifted(optimiser.best.plans)
