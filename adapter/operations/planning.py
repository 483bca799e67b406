"""Works out the further hours a week that meet the target waits, and where they help most.

The LP's prices name the next agenda to try. Solving again with its session gives the figure.
"""

import threading
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from math import ceil
from operator import add
from typing import NamedTuple

from adapter.repository.history import ResourceHistory
from adapter.repository.resources import ResourceRepository
from adapter.solver.capacity import ShortfallProblem, safety_factor
from mapping.fhir import Json
from mapping.fhir.resolve.resolved import ResolvedResources
from mapping.i18n.text import _
from mapping.model.errors import RefusedError
from mapping.model.grouping import connected, grouped
from mapping.model.memory import gc_paused
from mapping.model.policy import Policy
from mapping.model.spelling import spelling_key
from mapping.planning.model import Capacity, Demand, HalfDay, Limit, Stream
from mapping.planning.projection import Projection, project
from mapping.planning.reading import read_capacity

FEW_REQUESTS = 10
MAX_TRIED_HOURS = 200
_KEPT, _KEPT_SECONDS = 4, 300
_NOTHING = 0.5
"""A shortfall or a gain of fewer minutes counts as none."""
_HALF_DAYS = [(day, is_afternoon) for is_afternoon in (False, True) for day in range(1, 6)]
_NO_SUCH_VISIT = _("no visit with requests and Slots has the name or code {}")


class Trial(NamedTuple):
    """Further hours a week that a manager wants to try."""

    visit: str
    hours: float
    weekday: int


@gc_paused()
def capacity_of(
    history: ResourceHistory, policy: Policy, now: int, weeks: int, target_days: int | None
) -> Capacity:
    resolved = ResolvedResources(history.entries, policy, now, history.version, history.base_url)
    return read_capacity(resolved, weeks, target_days, history.is_selected)


def plan(capacity: Capacity, trials: Sequence[Trial] = ()) -> Json:
    """With trials, `sessions` are those that are still needed besides them."""
    planner = _Planner(capacity)
    tried = [planner.try_hours(one) for one in trials]
    with_trials = project(capacity, planner.extra) if trials else None
    sessions = [one for group in planner.groups for one in planner.sessions(group)]
    projections = {
        "as_it_is": project(capacity, {}),
        **({"with_trials": with_trials} if with_trials else {}),
        "with_plan": project(capacity, planner.extra),
    }
    return {
        "weeks": capacity.weeks,
        "history_days": capacity.history_days,
        "has_served": capacity.has_served,
        "hours": round(sum(one["hours"] for one in sessions), 2),
        "sessions": sorted(sessions, key=lambda one: -one["gain"] / max(one["hours"], 0.5)),
        "tried": tried,
        "visits": sorted(
            _visits(capacity, projections, planner.factors),
            key=lambda one: (one["as_it_is"]["met_from"] == 0, -one["backlog"], one["visit"]),
        ),
    }


class _Group(NamedTuple):
    """Streams that share no agenda or budget with any others."""

    streams: list[Stream]
    problem: ShortfallProblem


class _Planner:
    def __init__(self, capacity: Capacity) -> None:
        self._capacity = capacity
        self._busy = {key: set(own) for key, own in capacity.busy.items()}
        self.extra: dict[int, float] = defaultdict(float)
        streams = list(capacity.demand)
        edges = (
            (number, shared)
            for number, one in enumerate(streams)
            for place, _minutes in one.minutes
            for shared in (f"agenda {place}", *self._budgets(one, place))
        )
        nodes: list[list[int | str]] = connected(edges)
        parts = [[streams[it] for it in part if isinstance(it, int)] for part in nodes]
        self.groups = [_Group(part, ShortfallProblem(capacity, part)) for part in parts]
        self.factors = {it.visit: safety_factor(capacity, part) for part in parts for it in part}

    def _budgets(self, stream: Stream, place: int) -> list[str]:
        return [f"budget {it}" for it in self._capacity.agendas[place].budgets if stream.price]

    def try_hours(self, trial: Trial) -> Json:
        """Adds the hours to that agenda of the visit which is free that day, and gains most."""
        visit, best = self._visit_named(trial.visit), list[tuple[bool, float, int, _Group, float]]()
        for group in self.groups:
            own = {place for it in group.streams if it.visit == visit for place, _ in it.minutes}
            if own:
                short, prices = group.problem.solve(self.extra), group.problem.agenda_prices()
                best += [
                    (bool(self._free(it, trial.weekday)), prices[it], it, group, short)
                    for it in own
                ]
        *_ranks, place, group, short = max(best, key=lambda one: one[:3])
        self.extra[place] += 60 * trial.hours
        gain = short - group.problem.solve(self.extra)
        return self._session(group, place, 60 * trial.hours, gain, trial.weekday, visit)

    def sessions(self, group: _Group) -> Iterator[Json]:
        problem, lifted, useless = group.problem, frozenset[int](), set[int]()
        while (short := problem.solve(self.extra, lifted)) > _NOTHING:
            prices = {k: it for k, it in problem.agenda_prices().items() if k not in useless}
            if not (priced := [place for place, price in prices.items() if price > 1e-6]):
                if not (binding := problem.binding_budgets() - lifted):
                    return
                lifted, useless = lifted | {min(binding)}, set()
                yield self._budget(group, min(binding), short - problem.solve(self.extra, lifted))
                continue
            # Of the agendas that help about as much, one whose doctor and room are free goes first.
            enough = 0.9 * max(prices.values())
            place = max(
                priced, key=lambda it: (prices[it] > enough, bool(self._free(it)), prices[it])
            )
            agenda = self._capacity.agendas[place]
            most = agenda.longest_session // agenda.slot_minutes * agenda.slot_minutes
            gain = short - problem.solve(self._with(place, most), lifted)
            if gain < _NOTHING:
                useless.add(place)
                continue
            minutes = min(
                most, ceil(gain / prices[place] / agenda.slot_minutes - 1e-6) * agenda.slot_minutes
            )
            self.extra[place] += minutes
            yield self._session(group, place, minutes, short - problem.solve(self.extra, lifted))

    def _with(self, place: int, minutes: float) -> dict[int, float]:
        return {**self.extra, place: self.extra.get(place, 0) + minutes}

    def _free(self, place: int, weekday: int | None = None, *, of: str = "both") -> list[HalfDay]:
        agenda = self._capacity.agendas[place]
        users = [*agenda.staff, *([agenda.room or agenda.schedule] * (of == "both"))]
        taken = set(agenda.half_days).union(*(self._busy.get(key, ()) for key in users))
        wanted = [(weekday, False), (weekday, True)] if weekday else _HALF_DAYS
        return [one for one in wanted if one not in taken]

    def _session(
        self,
        group: _Group,
        place: int,
        minutes: float,
        gain: float,
        weekday: int | None = None,
        visit: str | None = None,
    ) -> Json:
        """Puts a session on the free half-day on which its visits have the fewest others."""
        capacity, agenda = self._capacity, self._capacity.agendas[place]
        served = [one for one in group.streams if place in dict(one.minutes)]
        rivals = [capacity.agendas[it] for it in {at for one in served for at, _ in one.minutes}]
        free = self._free(place, weekday)
        chosen = min(free, key=lambda it: sum(it in one.half_days for one in rivals), default=None)
        limit: Limit = "doctors"
        if chosen is None and agenda.room and self._free(place, weekday, of="staff"):
            limit = "rooms"
        elif self._is_for_access(group, served):
            limit = "step_free"
        for key in (*agenda.staff, agenda.room or agenda.schedule) if chosen else ():
            self._busy.setdefault(key, set()).update(filter(None, [chosen]))
        loads = grouped((one.visit, sum(capacity.demand[one])) for one in served)
        visit = visit or max(loads, key=lambda it: sum(loads[it]))
        length = next(dict(one.minutes)[place] for one in served if one.visit == visit)
        return {
            "visit": capacity.visits[visit].name,
            "schedule": agenda.schedule,
            "site": agenda.site,
            "doctor": agenda.doctor,
            "weekday": chosen[0] if chosen else weekday,
            "afternoon": chosen and chosen[1],
            "is_free": chosen is not None,
            "hours": round(minutes / 60, 2),
            "gain": round(gain / length, 1),
            "binds": limit,
        }

    def _is_for_access(self, group: _Group, served: list[Stream]) -> bool:
        """Whether nothing would be short here, but for the patients who need step-free access."""
        if not any(one.needs_access for one in served):
            return False
        others = [one for one in group.streams if not one.needs_access]
        if not others:
            return True
        wide = {one.visit: one.minutes for one in sorted(others, key=lambda it: len(it.minutes))}
        demand: dict[Stream, Demand] = defaultdict(Demand)
        for one in group.streams:
            free = (
                one._replace(minutes=wide.get(one.visit, one.minutes)) if one.needs_access else one
            )
            demand[free] = Demand(*map(add, demand[free], self._capacity.demand[one]))
        return (
            ShortfallProblem(replace(self._capacity, demand=demand), list(demand)).solve({})
            < _NOTHING
        )

    def _budget(self, group: _Group, budget: int, gain: float) -> Json:
        capacity = self._capacity
        paid = [
            (one.visit, minutes)
            for one in group.streams
            for place, minutes in one.minutes
            if one.price and budget in capacity.agendas[place].budgets
        ]
        visit, minutes = paid[0]
        return {
            "visit": capacity.visits[visit].name,
            "site": capacity.budgets[budget].site,
            "hours": 0,
            "gain": round(gain / minutes, 1),
            "binds": "budget",
        }

    def _visit_named(self, name: str) -> str:
        served = {one.visit for one in self._capacity.demand}
        for key, visit in self._capacity.visits.items():
            names = (key, visit.name, *visit.codes, *(it.rpartition("|")[2] for it in visit.codes))
            if key in served and spelling_key(name) in map(spelling_key, names):
                return key
        raise RefusedError(422, _NO_SUCH_VISIT.format(name))


def _visits(
    capacity: Capacity,
    projections: Mapping[str, Mapping[str, Projection]],
    factors: Mapping[str, float],
) -> Iterator[Json]:
    """Visits that share an agenda share its hours, in proportion to the hours that they ask for."""
    asked: dict[int, dict[str, float]] = defaultdict(lambda: defaultdict(float))
    for stream, demand in capacity.demand.items():
        for place, minutes in stream.minutes:
            asked[place][stream.visit] += minutes * (demand.weekly or demand.backlog / 1e3)
    by_visit = grouped((stream.visit, stream) for stream in capacity.demand)
    for key, visit in capacity.visits.items():
        streams = by_visit.get(key, [])
        lengths = {place: minutes for one in streams for place, minutes in one.minutes}
        shares = {it: asked[it][key] / (sum(asked[it].values()) or 1) for it in lengths}
        supply = sum(capacity.agendas[it].weekly * shares[it] / lengths[it] for it in lengths)
        yield {
            "visit": visit.name,
            "key": key,
            "arrivals": round(sum(capacity.demand[one].weekly for one in streams), 1),
            "supply": round(supply, 1),
            "backlog": round(sum(capacity.demand[one].backlog for one in streams))
            + sum(visit.unserved.values()),
            "margin": round(factors.get(key, 1) - 1, 3),
            "has_little_history": visit.recent < FEW_REQUESTS or not capacity.history_days,
            "unserved": dict(visit.unserved),
            **{name: _outlook(own.get(key)) for name, own in projections.items()},
        }


def _outlook(projection: Projection | None) -> Json:
    """`met_from` is the week from which the target holds, and `missed_from` that from which not."""
    met = projection.is_met if projection else []
    changes = [week for week in range(1, len(met)) if met[week] != met[week - 1]]
    since = max(changes, default=0)
    return {
        "met_from": since if met and met[-1] else None,
        "missed_from": since if met and not met[-1] else None,
        "unserved": [round(one) for one in projection.unserved] if projection else [],
        "wait_weeks": projection.wait if projection else [],
    }


class Capacities:
    """Keeps the service's last few readings, so that trying hours need not read it all again."""

    def __init__(self, repository: ResourceRepository) -> None:
        self._repository, self._lock = repository, threading.Lock()
        self._read = lru_cache(_KEPT)(self._capacity)

    def current(self, weeks: int, target_days: int | None) -> Capacity:
        self._repository.require_ready()
        with self._lock:
            return self._read(weeks, target_days, time.monotonic() // _KEPT_SECONDS)

    def _capacity(self, weeks: int, target_days: int | None, _period: float) -> Capacity:
        policy, now = self._repository.policy, self._repository.settings.now()
        history = self._repository.history(policy.protection.history_days)
        return capacity_of(history, policy, now, weeks, target_days)
