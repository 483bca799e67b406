"""One solve from top to bottom: facts, tables, parts, search, words, audit."""

import logging
from contextlib import nullcontext

from adapter.solver.clock import Clock
from adapter.solver.cluster import connect
from adapter.solver.dispatch import Dispatch
from adapter.solver.first_pass import first_pass
from adapter.solver.parts import split
from adapter.solver.pool import LOCAL
from adapter.solver.rules import SiteRules
from mapping.answer import Answer
from mapping.asp.facts import Facts
from mapping.asp.tables import Tables
from mapping.audit import audit
from mapping.errors import SolverError
from mapping.findings import Unserved
from mapping.model import LARGEST, Problem, Request
from mapping.policy import PERSONAS, WEIGHTS, Policy
from mapping.reasons import Explainer

logger = logging.getLogger(__name__)


def solve(
    problem: Problem,
    policy: Policy,
    *,
    rules: SiteRules | None = None,
    time_limit: float = 45,
    cluster: str | None = None,
) -> Answer:
    """The best schedule found within the time limit, audited, with its bound and its reasons."""
    if not problem.requests:
        return Answer("optimal", 0, 0)
    # What follows the search is not interruptible, so time is set aside for it.
    clock = Clock(time_limit - min(0.2 * time_limit, 0.3 + len(problem.requests) / 8_000))
    rules = rules or SiteRules()
    LOCAL.start(1)
    logger.info("Solving %d requests over %d free slots", len(problem.requests), len(problem.slots))
    facts = Facts(problem, policy)
    tables = _tables(facts, rules, clock)
    outcomes = {}
    if tables:
        parts = split(facts, tables, rules)
        with connect(cluster, clock) if cluster else nullcontext(LOCAL) as workers:
            dispatch = Dispatch(parts, workers, clock)
            dispatch.run()
        outcomes = dispatch.outcomes

    keys = list(facts.numbers.requests)
    explain = Explainer(problem, keys, facts.free.slots)
    served = sorted(it for outcome in outcomes.values() for it in outcome.served)
    unserved = [it for outcome in outcomes.values() for it in outcome.unserved]
    unsolved = set(range(len(problem.requests))) - {it.request for it in served}
    unsolved -= {it.request for it in unserved}
    unserved += [Unserved(request, "time_limit", {}) for request in unsolved]
    bound = sum(outcome.bound for outcome in outcomes.values())
    bound += sum(_least_cost(problem.requests[keys[it]], policy, rules) for it in unsolved)
    cost = sum(outcome.cost for outcome in outcomes.values())
    most_booked = not unsolved and all(outcome.most_booked for outcome in outcomes.values())
    answer = Answer(
        status="optimal" if most_booked and bound == cost else "feasible",
        cost=cost,
        bound=bound,
        booked=tuple(explain.booking(it) for it in served),
        waiting=tuple(explain.waiting(it) for it in sorted(unserved)),
        most_booked=most_booked,
    )
    if breaches := audit(problem, policy, answer.sessions):
        raise SolverError(
            f"the schedule failed its audit ({breaches[0].rule}, {breaches[0].subject})"
        )
    if unsolved:
        logger.warning("The solver reached no schedule for %d requests; they wait", len(unsolved))
    return answer


def _tables(facts: Facts, rules: SiteRules, clock: Clock) -> Tables | None:
    found: list[Tables] = []
    arguments = facts.everything() + (facts.names() if rules.tables else ""), rules.tables
    for _ in range(2):
        if not found and clock.left():
            LOCAL.run(first_pass, arguments, found.append, clock, lambda: facts.openings)
    return next(iter(found), None)


def _least_cost(request: Request, policy: Policy, rules: SiteRules) -> int:
    """A bound for a request that no search reached: every weight earned, and nothing paid."""
    if rules.tables:
        return -LARGEST * request.sessions
    weights = (sum(policy.costs.weight(name, persona) for name in WEIGHTS) for persona in PERSONAS)
    return -max(weights) * request.sessions
