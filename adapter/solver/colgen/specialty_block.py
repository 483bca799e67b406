"""One block of a large component: specialties that share no slot or doctor with the others."""

from dataclasses import replace

import numpy as np

from adapter.solver.colgen.master_problem import Column, MasterProblem
from adapter.solver.colgen.pricing import GROUPS_PER_BLOCK
from adapter.solver.colgen.residual_capacity import BlockLimits
from adapter.solver.colgen.restricted_master import INTEGRALITY
from adapter.solver.colgen.simplex import LpName, NamedBasis
from adapter.solver.components import Floats
from mapping.asp.openings import Mask


class SpecialtyBlock:
    """Requests, openings and resources have local indices here, and global ones in `whole`."""

    def __init__(self, whole: MasterProblem, linking: Mask, requests: list[int]) -> None:
        """`linking` marks the resources that blocks can share."""
        self._whole, self.linking, self.requests = whole, linking, requests
        component, visits = whole.component, [whole.profiles[it].visit for it in requests]
        openings = np.flatnonzero(np.isin(whole.openings.visit, visits))
        usage = component.usage[openings]
        own = [use.resource for request in requests for use in whole.own_uses.get(request, ())]
        rows = np.union1d(usage.indices, [it for it in own if it < len(linking)]).astype(int)
        self._rows, self._openings = rows, openings.tolist()
        self.usable = np.isin(np.arange(len(linking)), rows)
        """The component's resources that this block can use."""
        self._local_request = {request: place for place, request in enumerate(requests)}
        self._local_opening = {opening: place for place, opening in enumerate(self._openings)}
        self.component = replace(
            component,
            tables=component.tables.subset([whole.numbers[request] for request in requests]),
            openings=component.openings.subset(openings),
            usage=usage[:, rows],
            capacity=component.capacity[rows],
            resources=[component.resources[row] for row in rows.tolist()],
        )

    def __contains__(self, column: Column) -> bool:
        return column.request in self._local_request

    def to_global(self, columns: list[Column]) -> list[Column]:
        return [
            Column(self.requests[request], tuple(self._openings[it] for it in openings))
            for request, openings in columns
        ]

    def to_local(self, columns: list[Column]) -> list[Column]:
        """Leaves out the columns of other blocks."""
        return [
            Column(self._local_request[request], tuple(self._local_opening[it] for it in openings))
            for request, openings in columns
            if request in self._local_request
        ]

    def global_basis(self, basis: NamedBasis, first_group: int) -> NamedBasis:
        """Leaves out the block's cuts, and the linking rows, which start slack."""
        columns = [name for name in basis if isinstance(name, Column)]
        statuses = map(basis.__getitem__, columns)
        renamed: NamedBasis = dict(zip(self.to_global(columns), statuses, strict=True))
        rows = enumerate(self._rows.tolist())
        numbers = {
            "request": dict(enumerate(self.requests)),
            "group": {level: first_group + level for level in range(GROUPS_PER_BLOCK)},
            "resource": {local: row for local, row in rows if not self.linking[row]},
        }
        for name, status in basis.items():
            if isinstance(name, LpName) and name.number in (known := numbers.get(name.about, {})):
                renamed[name._replace(number=known[name.number])] = status
        return renamed

    def substitute(self, columns: list[Column], local: list[Column]) -> list[Column]:
        """Returns the component's columns, with this block's replaced by the local ones."""
        return [column for column in columns if column not in self] + self.to_global(local)

    def limits(self, columns: list[Column], reserved: Floats | None = None) -> BlockLimits:
        """Returns what the other blocks' columns leave. `reserved` overrides what they use."""
        master, others, closed = self._whole, self.substitute(columns, []), {}
        by_request = dict(others)
        for place, request in enumerate(self.requests):
            siblings = master.requests_of_patient[master.profiles[request].patient]
            if attended := [opening for it in siblings for opening in by_request.get(it, ())]:
                here = slice(master.spans[request].start, master.spans[request].stop)
                closed[place] = np.any([master.clashes(it, here) for it in attended], axis=0)
        if reserved is None:
            reserved = master.usage(others).sum(axis=0)[: len(self.linking)]
        capacity = (self.component.capacity - (self.linking * reserved)[self._rows]).clip(0)
        return BlockLimits(np.floor(capacity + INTEGRALITY), closed)
