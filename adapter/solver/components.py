"""Splits a batch into connected components, which share no slot, patient, staff time or limit."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from math import gcd
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array, csr_array, hstack
from scipy.sparse.csgraph import connected_components

from adapter.solver.asp.site_rules import SiteRules
from mapping.asp.arrays import BatchArrays
from mapping.asp.facts import Facts
from mapping.asp.openings import Mask, Openings
from mapping.asp.scopes import Scopes
from mapping.asp.tables import EVERYONE, Surcharge, Tables, Term
from mapping.asp.timelines import DOCTOR_BUSY, NO_FREE_SLOT, TURNAROUND
from mapping.model.problem import Problem

Floats = NDArray[np.float64]
SEAT, MOMENT = NO_FREE_SLOT, DOCTOR_BUSY
MIN_COMPONENT_SIZE = 250
"""Components with fewer requests are merged, because each one costs a run of Clingo."""


class SharedResource(NamedTuple):
    """A row of the master problem: a slot's seats, a moment, a turnaround, a limit or a surcharge.

    A moment is a set of overlapping slots, of which one doctor, device or room can serve only one.
    """

    reason: str
    slot: int | None = None
    limit: Term | None = None
    surcharge: Surcharge | None = None

    @property
    def is_moment(self) -> bool:
        return self.slot is None and self.limit is None and self.reason != TURNAROUND

    @property
    def is_time(self) -> bool:
        """Whether it is the time of a slot or a doctor, and not a budget or a site's own limit."""
        return self.limit is None or self.limit[0] == "shift"


@dataclass(frozen=True)
class Component(BatchArrays):
    """All that a worker needs. It holds no names, except those that a site's rules can read."""

    tables: Tables
    usage: csr_array
    """How much of each resource a session in each opening uses, whoever takes it."""
    capacity: Floats
    """A surcharge has a capacity of zero, and each unit beyond that has a cost."""
    resources: list[SharedResource]
    facts: str
    patient_facts: list[str]
    """Under a site's rules, each patient's facts are here by number, and not in `facts`."""
    rules: SiteRules
    unlinkable: dict[int, Mask] = field(default_factory=dict)
    """By request's number, the openings of its visit in which its links can never be kept."""
    gap: float = 0.0005
    """The fraction of its cost within which a large component's bound ends the search."""

    @property
    def has_pathways(self) -> bool:
        """Whether links or the cost of trips tie a patient's visits to one another."""
        return bool(self.tables.links or self.tables.trips.joins)

    @property
    def has_side_rules(self) -> bool:
        """Whether it has rules that column generation cannot see, and so solves a relaxation."""
        return bool(self.rules.constraints) or self.has_pathways

    @property
    def requests(self) -> int:
        return len(self.tables.profiles)


def may_split(problem: Problem) -> bool:
    """Whether the batch can have several components, judged before its tables are known."""
    visits = {request.visit for request in problem.requests.values()}
    return len(problem.requests) >= MIN_COMPONENT_SIZE and len(visits) > 1


def split_batch(facts: Facts, tables: Tables, rules: SiteRules) -> list[Component]:
    """Returns the components, largest first. A site's constraints keep the batch in one."""
    batch, profiles = _Batch(facts, tables, rules), tables.profiles
    first_patient = len(batch.resources)
    links = [(profile.visit, first_patient + profile.patient) for profile in profiles.values()]
    links += [(profiles[it].visit, row) for it, rows in batch.own_limits.items() for row in rows]
    visits = [profile.visit for profile in profiles.values()]
    fewest = len(visits) + 1 if rules.constraints else MIN_COMPONENT_SIZE
    groups = connected_requests(facts.arrays.openings, batch.usage, visits, links, fewest)
    return [batch.component(group) for group in sorted(groups, key=len, reverse=True)]


class _Batch:
    """The shared resources of a whole batch, from which its components are cut."""

    def __init__(self, facts: Facts, tables: Tables, rules: SiteRules) -> None:
        self._facts, self._tables, self._rules = facts, tables, rules
        # A site's rule may look at the whole batch, so each component must then see all of it.
        self._shared, self._by_patient = facts.by_patient() if rules != SiteRules() else ("", [])
        self.usage, self._capacity, self.resources = _resources(facts.arrays, tables)
        resources = enumerate(self.resources)
        limits = {it.limit: row for row, it in resources if it.limit and not it.surcharge}
        self.own_limits = {
            who: [limits[row.name] for row in rows if row.name in limits]
            for who, rows in tables.uses.items()
            if isinstance(who, int) and who in tables.profiles
        }
        """By request, the limits that it uses through `uses` rows that name that request."""

    def component(self, requests: list[int]) -> Component:
        arrays, tables = self._facts.arrays, self._tables.subset(requests)
        visits = sorted({profile.visit for profile in tables.profiles.values()})
        patients = sorted({profile.patient for profile in tables.profiles.values()})
        openings, distances, used = arrays.openings, arrays.distances, self.usage
        if len(requests) < len(self._tables.profiles):
            members = np.flatnonzero(np.isin(openings.visit, visits))
            openings, used = openings.subset(members), used[members]
            distances = distances.only(patients)
        own = [row for request in requests for row in self.own_limits.get(request, ())]
        rows = np.union1d(used.indices, own).astype(int)
        staff = np.unique(openings.staff.indices)
        return Component(
            openings=openings,
            seats=arrays.seats,
            moments_by_slot=arrays.moments_by_slot,
            moment_rules=[],  # each resource has its own `reason`
            timetables=arrays.timetables,
            distances=distances,
            tables=tables,
            usage=used[:, rows],
            capacity=self._capacity[rows],
            resources=[self.resources[row] for row in rows.tolist()],
            facts=self._shared or self._facts.facts_about(patients, visits, staff),
            patient_facts=self._by_patient,
            rules=self._rules,
            gap=self._facts.policy.search.gap,
        )


def _resources(
    arrays: BatchArrays, tables: Tables
) -> tuple[csr_array, Floats, list[SharedResource]]:
    """Returns the usage matrix of openings by resources, the capacities and the resources."""
    openings, seats, by_slot = arrays.openings, arrays.seats, arrays.moments_by_slot
    resources = [SharedResource(SEAT, slot) for slot in range(len(seats))]
    turnarounds = openings.turnarounds
    resources += map(SharedResource, [*arrays.moment_rules, *[TURNAROUND] * turnarounds.shape[1]])
    capacity = [*seats.tolist(), *[1] * (len(resources) - len(seats))]
    # A full slot uses up its doctor's moment, so each seat counts as its share of that.
    shares = by_slot.data / np.repeat(seats, np.diff(by_slot.indptr))
    moments = openings.slots @ csr_array((shares, by_slot.indices, by_slot.indptr), by_slot.shape)
    shares = turnarounds.data / np.repeat(seats[openings.first_slot], np.diff(turnarounds.indptr))
    turnarounds = csr_array((shares, turnarounds.indices, turnarounds.indptr), turnarounds.shape)

    first = len(resources)
    columns = defaultdict(list)
    for name, limit in tables.limits.items():
        columns[name].append(len(resources) - first)
        resources.append(SharedResource(limit.reason, limit=name))
        capacity.append(limit.capacity)
    for name, surcharge in tables.surcharges.items():
        columns[name].append(len(resources) - first)
        resources.append(SharedResource(surcharge.term, limit=name, surcharge=surcharge))
        capacity.append(0)

    scopes = Scopes(openings, arrays.timetables)
    covered, cells = [np.empty(0, np.int64)], [(0, 0)]
    for who, uses in tables.uses.items():
        if isinstance(who, tuple):
            span = range(len(openings)) if who == EVERYONE else openings.of_visit(who[1])
            for use in uses:
                for column in columns.get(use.name, ()) if use.amount else ():
                    covered.append(scopes.select(use.where, use.when, span) + span.start)
                    cells.append((column, use.amount))
    column_of, amounts = np.repeat(cells, [len(each) for each in covered], axis=0).T
    limits = coo_array(
        (amounts.astype(float), (np.concatenate(covered), column_of)),
        shape=(len(openings), len(resources) - first),
    )
    # Each capacity is rounded down to a multiple of its amounts' gcd, which tightens the bound.
    units = np.zeros(len(resources) - first, np.int64)
    for uses in tables.uses.values():
        for use in uses:
            for column in columns.get(use.name, ()):
                units[column] = gcd(units[column], use.amount)
    unusable = np.array(capacity[first:], np.int64) % units.clip(1)
    capacity[first:] = (capacity[first:] - unusable).tolist()
    usage = csr_array(hstack([openings.slots, moments, turnarounds, limits.tocsr()], format="csr"))
    return usage, np.array(capacity, float), resources


def connected_requests(
    openings: Openings,
    usage: csr_array,
    visits: list[int],
    links: Iterable[tuple[int, int]],
    fewest: int,
) -> list[list[int]]:
    """Groups the requests that share a resource or a link. `visits` has each request's visit.

    A link joins a visit to a resource's index, or to any higher number, such as one for a patient.
    Groups of under `fewest` requests are merged. The smallest groups come first.
    """
    first = max(visits) + 1
    cells = usage.tocoo()
    linked = np.array(list(links), int).reshape(-1, 2).T
    ends = np.hstack([linked, np.array([openings.visit[cells.row], cells.col])])
    size = first + int(ends[1].max(initial=0)) + 1
    graph = coo_array((np.ones(ends.shape[1]), (ends[0], first + ends[1])), shape=(size, size))
    components = defaultdict(list)
    _, labels = connected_components(graph, directed=False)
    for request, label in enumerate(labels[visits].tolist()):
        components[label].append(request)
    groups: list[list[int]] = []
    for component in sorted(components.values(), key=len):
        if groups and max(len(groups[-1]), len(component)) < fewest:
            groups[-1] += component
        else:
            groups.append(component)
    return [sorted(group) for group in groups]
