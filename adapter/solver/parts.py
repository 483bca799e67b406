"""Splits a batch into parts that share no slot, patient, doctor's time or limit."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from math import gcd
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array, csr_array, diags_array, hstack
from scipy.sparse.csgraph import connected_components

from adapter.solver.rules import SiteRules
from mapping.asp.distances import Distances
from mapping.asp.facts import Facts
from mapping.asp.openings import Ints, Openings
from mapping.asp.scopes import Scopes, Timetables
from mapping.asp.tables import EVERYONE, Surcharge, Tables, Term

Floats = NDArray[np.float64]
SEAT, MOMENT = "no_free_slot", "doctor_busy"
_FEWEST_REQUESTS = 250
"""Smaller parts travel together, because each costs a run of Clingo."""


class Resource(NamedTuple):
    """Something that sessions share: a slot's seats, a doctor's moment, a limit or a surcharge."""

    reason: str
    slot: int | None = None
    limit: Term | None = None
    surcharge: Surcharge | None = None

    @property
    def is_time(self) -> bool:
        """Whether it is a doctor's or a slot's, rather than a budget or a site's own limit."""
        return self.limit is None or self.limit[0] == "shift"


@dataclass(frozen=True)
class Part:
    """All that a worker needs. It is numbers, and the site's rules with the names that they use."""

    tables: Tables
    openings: Openings
    usage: csr_array
    """How much of each resource a session in each opening uses, whoever takes it."""
    room: Floats
    """A surcharge has no room: each unit of it is bought."""
    resources: list[Resource]
    seats: Ints
    moments_by_slot: csr_array
    timetables: Timetables
    distances: Distances
    facts: str
    rules: SiteRules


def split(facts: Facts, tables: Tables, rules: SiteRules) -> list[Part]:
    """The parts, largest first."""
    usage, room, resources = _resources(facts, tables)
    limits = {it.limit: row for row, it in enumerate(resources) if it.limit and not it.surcharge}
    own = {
        request: [limits[row.name] for row in tables.uses.get(request, ()) if row.name in limits]
        for request in tables.needs
    }
    links = [(need.visit, len(resources) + need.patient) for need in tables.needs.values()]
    links += [(tables.needs[request].visit, row) for request, rows in own.items() for row in rows]
    wanted = [need.visit for need in tables.needs.values()]
    fewest = len(wanted) + 1 if rules.constraints else _FEWEST_REQUESTS
    groups = connected(facts.openings, usage, wanted, links, fewest)
    # A site's rule may look at the whole batch, so each part must then see all of it.
    whole = facts.everything() + facts.names() if rules != SiteRules() else ""
    if not whole and len(groups) == 1:
        whole = facts.everything()  # by this text, a worker finds what its first pass grounded
    moments_by_slot = facts.moments.T.tocsr()
    parts = []
    for requests in sorted(groups, key=len, reverse=True):
        needs = [tables.needs[request] for request in requests]
        visits = sorted({need.visit for need in needs})
        members = np.flatnonzero(np.isin(facts.openings.visit, visits))
        openings, used = facts.openings.subset(members), usage[members]
        rows = np.union1d(used.indices, [row for it in requests for row in own[it]]).astype(int)
        patients = sorted({need.patient for need in needs})
        parts.append(
            Part(
                tables=tables.subset(requests),
                openings=openings,
                usage=used[:, rows],
                room=room[rows],
                resources=[resources[row] for row in rows.tolist()],
                seats=facts.seats,
                moments_by_slot=moments_by_slot,
                timetables=facts.timetables,
                distances=facts.distances.only(patients),
                facts=whole or facts.about(patients, visits, np.unique(openings.staff.indices)),
                rules=rules,
            )
        )
    return parts


def _resources(facts: Facts, tables: Tables) -> tuple[csr_array, Floats, list[Resource]]:
    openings = facts.openings
    resources = [Resource(SEAT, slot) for slot in range(len(facts.seats))]
    resources += [Resource(MOMENT)] * facts.moments.shape[0]
    room = [*facts.seats.tolist(), *[1] * facts.moments.shape[0]]
    # A full slot uses up its doctor's moment, so each seat counts as its share of that.
    moments = openings.slots @ diags_array(1 / facts.seats) @ facts.moments.T

    first = len(resources)
    columns = defaultdict(list)
    for name, limit in tables.limits.items():
        columns[name].append(len(resources) - first)
        resources.append(Resource(limit.reason, limit=name))
        room.append(limit.room)
    for name, surcharge in tables.surcharges.items():
        columns[name].append(len(resources) - first)
        resources.append(Resource(surcharge.term, limit=name, surcharge=surcharge))
        room.append(0)

    scopes = Scopes(openings, facts.timetables)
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
    # Room that no sum of the amounts can fill is of no use, and would weaken the bound.
    units = np.zeros(len(resources) - first, np.int64)
    for uses in tables.uses.values():
        for use in uses:
            for column in columns.get(use.name, ()):
                units[column] = gcd(units[column], use.amount)
    room[first:] = (room[first:] - np.array(room[first:], np.int64) % units.clip(1)).tolist()
    usage = csr_array(hstack([openings.slots, moments, limits], format="csr"))
    return usage, np.array(room, float), resources


def connected(
    openings: Openings,
    usage: csr_array,
    visits: list[int],
    links: Iterable[tuple[int, int]],
    fewest: int,
) -> list[list[int]]:
    """Groups requests, given by their visits, that share a resource or a link, smallest first.

    A link ties a visit to a resource, or to any number beyond them. Groups of under `fewest`
    requests are put together.
    """
    first = max(visits) + 1
    cells = usage.tocoo()
    stated = np.array(list(links), int).reshape(-1, 2).T
    ends = np.hstack([stated, np.array([openings.visit[cells.row], cells.col])])
    size = first + int(ends[1].max(initial=0)) + 1
    graph = coo_array((np.ones(ends.shape[1]), (ends[0], first + ends[1])), shape=(size, size))
    components = defaultdict(list)
    for request, label in enumerate(
        connected_components(graph, directed=False)[1][visits].tolist()
    ):
        components[label].append(request)
    groups: list[list[int]] = []
    for component in sorted(components.values(), key=len):
        if groups and max(len(groups[-1]), len(component)) < fewest:
            groups[-1] += component
        else:
            groups.append(component)
    return [sorted(group) for group in groups]
