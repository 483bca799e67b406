"""The second pass of the encodings: Clingo chooses among a shortlist, under every hard rule."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np
from clingo import Control, Model, Symbol

from adapter.solver.atoms import as_terms
from adapter.solver.clock import Clock
from adapter.solver.encodings import ground
from adapter.solver.first_pass import stages_of
from adapter.solver.market import Market, Plan
from adapter.solver.pricing import Proof
from adapter.solver.rules import SiteRules
from mapping.asp.openings import Flags, row_of
from mapping.asp.supply import opening_facts
from mapping.asp.tables import Term
from mapping.asp.terms import checked
from mapping.errors import SolverError
from mapping.model import LARGEST

_SHOW = """
#show paid(Request, Opening, Points, Term, Row) :
    book(Request, _Session, Opening), charge(Request, Opening, Term, Points, Row).
#show reached(Nth, Points, Limit) : reaches(Limit, Nth, Points).
#show changed(Request, Session, Points) :
    changes_doctor(Request, Session), change_cost(Request, Points).
"""
_SHOW_CHOICE = "#show book/3."


@dataclass(frozen=True)
class Decision:
    """An answer set, with its costs as Clingo counts them."""

    plans: list[Plan]
    charges: dict[int, list[tuple[int, str, int]]]
    """For each request: the opening, the term and the points."""

    @property
    def cost(self) -> int:
        return sum(points for charges in self.charges.values() for *_, points in charges)


def confirm(market: Market, plans: list[Plan], clock: Clock) -> Decision | None:
    """These plans or, where a site's constraint forbids that, as many as a first try keeps."""
    if market.part.rules != SiteRules():
        control = _control(market, plans, plans, (), ["--single-shot", "--opt-mode=ignore"])
        symbols, _ = _solve(control, clock)
        return None if symbols is None else _chosen(market, symbols)
    booked = (f"booked({market.numbers[plan.request]})." for plan in plans)
    facts = chain(_shortlist(market, plans), booked, _sessions(market, "book", plans))
    atoms = stages_of(market.part.facts).check("\n".join(facts), _SHOW)
    if atoms is None:
        raise SolverError("Clingo rejected the pricer's schedule; please report this")
    return _charged(market, sorted(plans), atoms)


def forbidden(market: Market, requests: list[int], clock: Clock) -> dict[int, Flags]:
    """By request, the openings that no answer set gives it while only these requests are served.

    A guess at what a site's constraints forbid. It may steer a search, but proves nothing.
    """
    plans = [
        Plan(request, (market.spans[request][place],) * market.needs[request].sessions)
        for request in requests
        for place in np.flatnonzero(np.isfinite(market.costs(request))).tolist()
    ]
    options = ["--single-shot", "--opt-mode=ignore", "--enum-mode=brave", "--models=0"]
    control = _control(market, plans, [], (), [*options, "--solve-limit=100000"], show="")
    symbols, exhausted = _solve(control, clock)
    if symbols is None or not exhausted:
        return {}
    closed = {request: np.ones(len(market.spans[request]), bool) for request in requests}
    local = {market.numbers[request]: request for request in requests}
    for _, number, _, opening in as_terms(symbols):
        closed[local[number]][opening - market.spans[local[number]].start] = False
    return closed


def optimise(
    market: Market, plans: list[Plan], hint: list[Plan], proof: Proof, clock: Clock, conflicts: int
) -> tuple[Decision | None, bool]:
    """The best that Clingo finds among the plans, and whether it searched them all.

    Branch and bound gives a schedule at once. Core-guided search then does the proving, which
    is quick because the priced objective is near zero at the optimum.
    """
    priced = _priced(market, plans, proof, market.waiting(hint))
    control = _control(market, plans, hint, priced, ["--models=0", f"--solve-limit={conflicts}"])
    symbols, exhausted = None, False
    for strategy in ("bb,lin", "usc,oll,stratify"):
        control.configuration.solver.opt_strategy = strategy  # type: ignore[union-attr]
        found, exhausted = _solve(control, clock.share(0.3 if strategy.startswith("bb") else 0.8))
        if found is not None and (symbols is None or exhausted):
            symbols = found
        if exhausted:
            break
    return (None if symbols is None else _chosen(market, symbols)), exhausted


def _control(
    market: Market,
    plans: list[Plan],
    hint: list[Plan],
    priced: Sequence[str],
    options: list[str],
    show: str = _SHOW,
) -> Control:
    part = market.part
    for request in {plan.request for plan in plans} if part.rules.tables else ():
        costs = market.costs(request)
        checked(
            int(np.abs(costs[np.isfinite(costs)]).max()), "a session's cost by the site's rules"
        )
    facts = chain([part.facts], _shortlist(market, plans), _sessions(market, "hint", hint), priced)
    site = part.rules.tables + part.rules.constraints
    return ground("\n".join(facts), site, _SHOW_CHOICE + show, ["--heuristic=Domain", *options])


def _shortlist(market: Market, plans: list[Plan]) -> Iterable[str]:
    part, used = market.part, sorted({opening for plan in plans for opening in plan.openings})
    return chain(
        ["shortlisted."],
        opening_facts(part.openings, used, part.seats, part.moments_by_slot),
        _distances(market, plans),
        _sessions(market, "shortlist", plans),
    )


def _sessions(market: Market, name: str, plans: list[Plan]) -> list[str]:
    return [
        f"{name}({market.numbers[request]},{session},{opening})."
        for request, openings in plans
        for session, opening in enumerate(openings, 1)
    ]


def _distances(market: Market, plans: list[Plan]) -> Iterator[str]:
    sites = market.openings.site.tolist()
    journeys = {(market.needs[request].patient, sites[it]) for request, its in plans for it in its}
    for patient, site in sorted(journeys):
        if (km := market.part.distances[patient].get(site)) is not None:
            yield f"distance({patient},{site},{km})."


def _priced(market: Market, plans: list[Plan], proof: Proof, caps: dict[int, int]) -> list[str]:
    """The facts that shift the objective, unless they could overflow. They change no optimum."""
    resources = market.part.resources
    price = np.array(
        [round(proof.prices[r]) * (it.slot is not None) for r, it in enumerate(resources)]
    )
    tolls = market.part.usage @ price
    floors: dict[tuple[int, int], int] = {}
    largest = 0.0
    for request, openings in plans:
        costs, first = market.costs(request), market.spans[request].start
        for session, opening in enumerate(openings, 1):
            value = round(costs[opening - first] + tolls[opening])
            floors[request, session] = min(value, floors.get((request, session), value))
            largest = max(largest, len(openings) * (abs(value) + tolls[opening]))
    if 4 * largest > LARGEST:
        return []
    regrets = np.minimum(proof.waits_worth(caps), largest).round().astype(int)
    for (request, _), floor in floors.items():
        regrets[request] -= floor
    return [
        *(f"slot_price({resources[r].slot},{price[r]})." for r in np.flatnonzero(price)),
        *(f"floor({market.numbers[r]},{k},{floor})." for (r, k), floor in floors.items()),
        *(f"regret({n},{regret})." for n, regret in zip(market.numbers, regrets, strict=True)),
    ]


def _solve(control: Control, clock: Clock) -> tuple[Sequence[Symbol] | None, bool]:
    last: list[Sequence[Symbol]] = []

    def keep(model: Model) -> None:
        last[:] = [model.symbols(shown=True)]

    with control.solve(on_model=keep, async_=True) as handle:
        if not handle.wait(clock.left()):
            handle.cancel()
        return next(iter(last), None), handle.get().exhausted


def _chosen(market: Market, symbols: Sequence[Symbol]) -> Decision:
    atoms, sessions = as_terms(symbols), defaultdict(list)
    for _, number, _, opening in sorted(atom for atom in atoms if atom[0] == "book"):
        sessions[number].append(opening)
    plans = [Plan(r, tuple(sessions[n])) for r, n in enumerate(market.numbers) if n in sessions]
    return _charged(market, plans, atoms)


def _charged(market: Market, plans: list[Plan], atoms: Sequence[Term]) -> Decision:
    local = {number: request for request, number in enumerate(market.numbers)}
    sessions, charges, steps = dict(plans), defaultdict(list), defaultdict(list)
    for atom in atoms:
        if atom[0] == "paid":
            _, number, opening, points, term, _ = atom
            charges[local[number]].append((opening, term[0], points))
        elif atom[0] == "changed":
            _, number, session, points = atom
            opening = sessions[local[number]][session - 1]
            charges[local[number]].append((opening, "doctor_change", points))
        elif atom[0] == "reached":
            _, nth, points, limit = atom
            steps[limit].append((nth, points))

    # The steps of a surcharge go to the sessions that draw on it, in order of time.
    due = {limit: iter(sorted(its)) for limit, its in steps.items()}
    booked = [(opening, request) for request, its in plans for opening in its] if due else []
    for opening, request in sorted(booked, key=lambda it: (market.openings.start[it[0]], it)):
        for row in row_of(market.part.usage, opening):
            resource = market.part.resources[row]
            if resource.surcharge and resource.limit in due:
                for _, points in islice(due[resource.limit], 1):
                    charges[request].append((opening, resource.reason, points))
    return Decision(plans, dict(charges))
