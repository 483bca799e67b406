"""The second pass of the encodings: Clingo chooses among a shortlist, under every hard rule."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np
from clingo import Control, Model, Symbol

from adapter.solver.clock import Clock
from adapter.solver.encodings import as_terms, ground
from adapter.solver.market import Market, Plan
from adapter.solver.pricing import Proof
from mapping.asp.openings import Flags
from mapping.asp.supply import opening_facts
from mapping.asp.tables import Term
from mapping.asp.terms import checked
from mapping.model import LARGEST

_SHOW = """
#show book/3. #show reaches/3.
#show paid(Request, Opening, Term, Points, Row) :
    book(Request, _, Opening), charge(Request, Opening, Term, Points, Row).
#show changed(Request, Session, Points) :
    changes_doctor(Request, Session), change_cost(Request, Points).
"""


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
    control = _control(market, plans, plans, (), ["--single-shot", "--opt-mode=ignore"])
    symbols, _ = _solve(control, clock)
    return None if symbols is None else _read(market, symbols)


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
    control = _control(market, plans, [], (), [*options, "--solve-limit=100000"], "#show book/3.")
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
    return (None if symbols is None else _read(market, symbols)), exhausted


def _control(
    market: Market,
    plans: list[Plan],
    hint: list[Plan],
    priced: Sequence[str],
    options: list[str],
    show: str = _SHOW,
) -> Control:
    part = market.part

    def sessions(name: str, plans: list[Plan]) -> Iterator[str]:
        for request, openings in plans:
            for session, opening in enumerate(openings, 1):
                yield f"{name}({market.numbers[request]},{session},{opening})."

    for request in {plan.request for plan in plans} if part.rules.tables else ():
        costs = market.costs(request)
        checked(
            int(np.abs(costs[np.isfinite(costs)]).max()), "a session's cost by the site's rules"
        )
    used = sorted({opening for plan in plans for opening in plan.openings})
    facts = chain(
        [part.facts, "shortlisted."],
        opening_facts(part.openings, used, part.seats, part.moments_by_slot),
        _distances(market, plans),
        sessions("shortlist", plans),
        sessions("hint", hint),
        priced,
    )
    site = part.rules.tables + part.rules.constraints
    return ground("\n".join(facts), site, show, ["--heuristic=Domain", *options])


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


def _read(market: Market, symbols: Sequence[Symbol]) -> Decision:
    atoms: dict[str, list[Term]] = defaultdict(list)
    for atom in as_terms(symbols):
        atoms[atom[0]].append(atom[1:])
    local = {number: request for request, number in enumerate(market.numbers)}
    sessions = defaultdict(list)
    for number, _, opening in sorted(atoms["book"]):
        sessions[local[number]].append(opening)
    charges = defaultdict(list)
    for number, opening, term, points, _ in atoms["paid"]:
        charges[local[number]].append((opening, term[0], points))
    for number, session, points in atoms["changed"]:
        request = local[number]
        charges[request].append((sessions[request][session - 1], "doctor_change", points))

    # The steps of a surcharge go to the sessions that draw on it, in order of time.
    steps = defaultdict(list)
    for limit, _, points in sorted(atoms["reaches"], key=lambda atom: -atom[1]):
        steps[limit].append(points)
    booked = [(opening, request) for request, its in sessions.items() for opening in its]
    usage = market.part.usage
    for opening, request in sorted(booked, key=lambda it: (market.openings.start[it[0]], it)):
        for row in (
            usage.indices[usage.indptr[opening] : usage.indptr[opening + 1]] if steps else ()
        ):
            resource = market.part.resources[row]
            if resource.surcharge and steps[resource.limit]:
                charges[request].append((opening, resource.reason, steps[resource.limit].pop()))
    plans = [Plan(request, tuple(openings)) for request, openings in sorted(sessions.items())]
    return Decision(plans, dict(charges))
