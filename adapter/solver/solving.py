"""Solves a batch: writes its facts, derives its tables, splits it, searches, and audits."""

import logging
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import TypeVar

from adapter.processes import threads
from adapter.solver.asp.encodings import derive_tables
from adapter.solver.asp.first_pass import already_used
from adapter.solver.asp.site_rules import SiteRules
from adapter.solver.components import Component, may_split, split_batch
from adapter.solver.deadline import Deadline
from adapter.solver.solution_builder import SolutionBuilder
from adapter.solver.workers.cluster import connect
from adapter.solver.workers.dispatch import Dispatcher
from adapter.solver.workers.pool import LOCAL
from mapping.asp.facts import Facts
from mapping.asp.tables import merge_tables
from mapping.model.memory import gc_paused
from mapping.model.policy import Policy
from mapping.model.problem import Problem
from mapping.model.solution import Solution

logger = logging.getLogger(__name__)
T = TypeVar("T")
PATIENTS_PER_GROUNDING = 5_000
_GRACE = 0.4
"""The share of the reserve for which a worker may overrun, to finish checking its schedule."""


@gc_paused()
def solve(
    problem: Problem,
    policy: Policy,
    *,
    rules: SiteRules | None = None,
    time_limit: float = 45,
    cluster: str | None = None,
) -> Solution:
    """Returns the best schedule found within the time limit, audited, with a bound and reasons."""
    if not problem.requests:
        return Solution("optimal", 0, 0)
    # Wording the reasons and the audit cannot be interrupted, so time is set aside for them.
    reserve = min(0.2 * time_limit, 0.3 + len(problem.requests) / 5_000)
    deadline = Deadline(time_limit - reserve)
    cutoff = Deadline(time_limit - reserve * (1 - _GRACE))
    rules = rules or SiteRules()
    LOCAL.start(2 if may_split(problem) else 1)
    logger.info("Solving %d requests over %d free slots", len(problem.requests), len(problem.slots))
    facts = Facts(problem, policy)
    builder = SolutionBuilder(facts, policy, rules)
    if not (components := _components(facts, rules, deadline)):
        return builder.build(())
    with connect(cluster, deadline) if cluster else nullcontext(LOCAL) as workers:
        results = Dispatcher(components, workers, deadline, cutoff).run()
    return builder.build(results)


def _components(facts: Facts, rules: SiteRules, deadline: Deadline) -> list[Component]:
    """Returns no components if Clingo could not derive the tables in time."""
    if rules.has_limits and facts.problem.standing:
        if (used := _ground_in_worker(already_used, facts.standing(), rules, deadline)) is None:
            return []
        facts.already_used = used
    if rules.tables:
        texts = [facts.all_facts() + facts.site_rule_facts()]
    else:
        texts = facts.in_parts(PATIENTS_PER_GROUNDING)
    with threads(LOCAL.size) as pool:
        derive = partial(_ground_in_worker, derive_tables, rules=rules, deadline=deadline)
        derived = pool.map(derive, texts)
        facts.arrays  # noqa: B018 (computed while Clingo runs)
        parts = list(filter(None, derived))
    return split_batch(facts, merge_tables(parts), rules) if len(parts) == len(texts) else []


def _ground_in_worker(
    derive: Callable[[str, str], T],
    facts: str,
    rules: SiteRules,
    deadline: Deadline,
) -> T | None:
    """Calls `derive` in a process that is killed at the deadline, and once more if that dies."""
    results: list[T] = []
    for _ in range(2):
        if not results and deadline.left():
            LOCAL.run(_task, (derive, facts, rules.tables), results.append, deadline)
    return results[0] if results else None


def _task(
    derive: Callable[[str, str], T], facts: str, site: str, report: Callable[[T], None]
) -> None:
    report(derive(facts, site))
