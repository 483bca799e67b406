"""A benchmark is worth only as much as its peers are right, and its harness honest."""

from dataclasses import replace
from functools import cache

import clingo
import psutil
import pytest

from adapter.scenarios import generate
from benchmarks.harness import parent
from benchmarks.harness.bench import Bench
from benchmarks.harness.child import scored
from benchmarks.harness.trial import GB, Instance, Outcome, Trial
from benchmarks.peers import InexpressibleError, Schedule, all_pairs
from mapping.audit import audit
from tests.builders import NOW, PAPER, request, session, slot, world
from tests.encodings.oracle import Tariff, booked_counts, brute_force, instance
from tests.encodings.peer_process import schedules_of

SLOW = Trial("all_pairs", Instance("A", "tight", 1_000), 60)


@cache
def mixed():
    return [instance(seed) for seed in range(40)]


@cache
def matchings():
    whole = [generate(name, 5, supply=s, now=NOW) for name in "ABC" for s in ("ample", "tight")]
    short = [replace(one, slots=dict(list(one.slots.items())[:3])) for one in whole]
    return [(problem, PAPER) for problem in whole + short]


@pytest.mark.parametrize("peer", ["highs", "cp_sat", "all_pairs", "flow", "assignment"])
def test_an_exact_peer_equals_brute_force(peer):
    instances = matchings() + ([] if peer in ("flow", "assignment") else mixed())
    for (problem, policy), found in zip(instances, schedules_of(peer, instances), strict=True):
        assert audit(problem, policy, found.sessions) == []
        assert found.optimal
        cost = Tariff(problem, policy).total(found.sessions)
        assert (booked_counts(problem, found.sessions), cost) == brute_force(problem, policy)[:2]


def test_all_pairs_goes_on_when_clingos_wait_ends_early(monkeypatch):
    wait, early = clingo.SolveHandle.wait, [False] * 3
    monkeypatch.setattr(
        clingo.SolveHandle, "wait", lambda *given: early.pop() if early else wait(*given)
    )
    found = all_pairs.solve(world(request(), slot()), PAPER, 60)
    assert (len(found.sessions), found.optimal) == (1, True)


@pytest.mark.parametrize("peer", ["greedy", "first_come"])
def test_a_baseline_keeps_the_rules_and_books_when_anything_can_be(peer):
    for (problem, policy), found in zip(mixed(), schedules_of(peer, mixed()), strict=True):
        assert audit(problem, policy, found.sessions) == []
        assert bool(found.sessions) == bool(brute_force(problem, policy).sessions)


def test_a_matching_peer_refuses_what_it_cannot_express():
    with pytest.raises(InexpressibleError, match="courses"):
        schedules_of("flow", [(world(request(sessions=2), slot()), PAPER)])


def test_a_broken_rule_or_a_false_bound_fails_the_trial():
    problem = world(request(), request("r2"), slot())
    one, other = (session(problem, key, "s1") for key in problem.requests)

    def status(schedule):
        return scored(problem, PAPER, schedule, 1.0, 0).status

    assert status(Schedule([one], optimal=True, bound=118_800)) == "optimal"
    assert status(Schedule([one], optimal=True, bound=118_799)) == "failed"
    assert status(Schedule([one], bound=118_801)) == "failed"
    assert status(Schedule([one, other])) == "failed"


def test_a_trial_is_measured_and_can_be_resumed(tmp_path):
    first, second = Bench(tmp_path / "results.json"), Bench(tmp_path / "results.json")
    ours, exact = first.compare(Instance("B", "tight", 12), "prenota", "flow").values()
    assert (ours.status, ours.quality) == ("optimal", exact.quality)
    assert ours.memory > exact.memory > 0
    second.resume()
    assert second.outcomes == first.outcomes


@pytest.mark.parametrize(
    ("trial", "memory_cap", "status"),
    [(SLOW._replace(time_limit=0.01), 8 * GB, "time cap"), (SLOW, 1_000, "memory cap")],
)
def test_a_peer_is_stopped_at_a_cap(trial, memory_cap, status):
    before = set(psutil.Process().children())
    assert parent.run(trial, memory_cap).status == status
    left = set(psutil.Process().children()) - before
    assert not [child for child in left if "spawn_main" in " ".join(child.cmdline())]


def test_repeated_trials_are_compared_by_their_medians(tmp_path, monkeypatch):
    seconds = {"prenota": [0.1, 0.9, 0.2, 0.3, 0.1], "highs": [99, 9, 9, 10, 1]}

    def run(trial, memory_cap):
        return Outcome("optimal", seconds[trial.solver].pop(0), GB, (1,), 7, 7)

    monkeypatch.setattr(parent, "run", run)
    bench = Bench(tmp_path / "results.json")
    medians = bench.compare(bench.instance("A", "tight", 500), "prenota", "highs", rounds=5)
    assert {solver: it.seconds for solver, it in medians.items()} == {"prenota": 0.2, "highs": 9}
