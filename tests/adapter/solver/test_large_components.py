"""The methods meant for large components, forced on batches whose optimum is known."""

import time
from dataclasses import replace
from random import Random
from unittest.mock import Mock

import pytest

from adapter.scenarios import generate
from adapter.solver import SiteRules, search, solve
from adapter.solver.asp.first_pass import cached_tables
from adapter.solver.colgen import assignment, block_decomposition
from adapter.solver.colgen.column_generation import ColumnGeneration
from adapter.solver.colgen.linking_master import LinkingMaster
from adapter.solver.colgen.master_problem import MasterProblem
from adapter.solver.colgen.restricted_master import RestrictedMaster
from adapter.solver.components import split_batch
from adapter.solver.deadline import Deadline
from mapping.asp.facts import Facts
from tests.adapter.solver.joined import joined
from tests.builders import DEFAULT, NOW, PAPER
from tests.encodings.oracle import Tariff, booked_counts
from tests.encodings.test_optimum import best_assignment


def watch(monkeypatch, owner, method, pause=0):
    """The objects on which the method is called from now on."""
    seen, original = [], getattr(owner, method)

    def watched(self, *arguments, **keywords):
        seen.append(self)
        time.sleep(pause)
        return original(self, *arguments, **keywords)

    monkeypatch.setattr(owner, method, watched)
    return seen


@pytest.mark.parametrize("first", range(0, 20, 10))
def test_blocks_never_prove_more_than_is_true(first, monkeypatch, in_process):
    searches = watch(monkeypatch, search.ComponentSearch, "run")
    decomposed = watch(monkeypatch, block_decomposition.BlockDecomposition, "solve_relaxation")
    for seed in range(first, first + 10):
        problem, policy = joined(seed)
        searches.clear()
        exact = solve(problem, policy)
        with monkeypatch.context() as patch:
            patch.setattr(search, "LARGE", 1)
            patch.setattr(block_decomposition, "_MIN_BLOCK_REQUESTS", 1)
            answer = solve(problem, policy)

        assert (exact.status, answer.status, answer.cost) == ("optimal", "optimal", exact.cost), (
            seed
        )
        assert booked_counts(problem, answer.sessions) == booked_counts(problem, exact.sessions)
        # An answer's bound is cut off at blocks cost, which would hide one that is too high.
        whole, by_blocks = (it._optimiser for it in searches)
        for objective, value in whole.incumbent.objectives():
            assert by_blocks.bounds.lower_bound(objective) <= value, seed
    assert len(decomposed) >= 5


def hospital_component(patients=100):
    facts = Facts(generate("hospital", patients, supply="tight", now=NOW), DEFAULT)
    (component,) = split_batch(facts, cached_tables(facts.all_facts(), ""), SiteRules())
    return component


def relaxed(component):
    whole = ColumnGeneration(MasterProblem(component), Deadline(300))
    blocks = block_decomposition.BlockDecomposition(whole)
    list(blocks.solve_relaxation())
    return whole, blocks


def test_the_schedule_is_the_same_whichever_thread_is_slower(monkeypatch):
    component, outcomes, within = hospital_component(), [], ColumnGeneration.dive_within
    for slow, (owner, name) in enumerate(
        (
            (LinkingMaster, "tighten"),
            (block_decomposition.BlockDecomposition, "_dive_within_shares"),
        )
    ):

        def uneven(self, *arguments, slow=slow):
            time.sleep(0.05 * (len(self.master.profiles) % 2 == slow))
            return within(self, *arguments)

        with monkeypatch.context() as patch:
            held_up = watch(patch, owner, name, pause=0.5)
            patch.setattr(ColumnGeneration, "dive_within", uneven)
            whole, blocks = relaxed(component)
            tries = list(blocks.dive_again())
        assert held_up
        assert len(tries) > 2
        outcomes.append(whole.incumbent)
    assert outcomes[0] == outcomes[1]


def test_the_blocks_bases_save_pivots_and_change_no_value(monkeypatch):
    component, found, warm_start = hospital_component(), [], RestrictedMaster.warm_start
    for warm in (True, False):

        def started(self, basis, warm=warm):
            warm_start(self, basis) if warm else self.solve()
            found.append((self.pivots, self.value))
            raise SystemExit

        monkeypatch.setattr(RestrictedMaster, "warm_start", started)
        with pytest.raises(SystemExit):
            relaxed(component)
    (few, value), (many, cold_value) = found
    assert few < many / 2
    assert value == pytest.approx(cold_value)


def test_a_blocks_solution_that_worsens_the_schedule_is_not_adopted():
    """This happens when a concurrent dive in another block has taken blocks capacity."""
    whole, blocks = relaxed(hospital_component())
    before, block = blocks._current, blocks.blocks[0]
    blocks._adopt(0, ColumnGeneration(MasterProblem(block.component), whole.deadline).incumbent)
    assert blocks._current == before


def test_the_blocks_schedules_are_reported_before_the_linking_master_ends(monkeypatch):
    component, reports = hospital_component(), []
    monkeypatch.setattr(LinkingMaster, "solve", Mock(side_effect=SystemExit))
    with pytest.raises(SystemExit):
        search.solve_component(component, True, 300, reports.append)
    assert (
        reports[-1].schedule.rank
        < ColumnGeneration(MasterProblem(component), Deadline(60)).incumbent.rank
    )


@pytest.mark.parametrize("seed", range(6))
def test_scarce_seats_are_matched_best_without_a_greedy_start(seed, monkeypatch, in_process):
    searches = watch(monkeypatch, search.ComponentSearch, "run")
    monkeypatch.setattr(assignment, "_MIN_TIGHT_REQUESTS", 7)
    problem = generate("AB"[seed % 2], 30, supply="ample", seed=seed, now=NOW)
    kept = Random(seed).sample(sorted(problem.slots), (20, 31, 50)[seed % 3])
    problem = replace(problem, slots={key: problem.slots[key] for key in kept})
    incumbent, answer = best_assignment(problem, PAPER), solve(problem, PAPER)

    assert searches[0]._optimiser._assignment
    assert booked_counts(problem, answer.sessions) == booked_counts(problem, incumbent)
    assert (answer.status, answer.cost) == ("optimal", Tariff(problem, PAPER).total(incumbent))


def test_a_match_that_breaks_a_limit_still_leads_to_the_optimum(monkeypatch, in_process):
    searches = watch(monkeypatch, search.ComponentSearch, "run")
    problem = generate("A", 30, supply="tight", seed=1, now=NOW)
    limited = {
        key: replace(it, daily_limit=n % 2) for n, (key, it) in enumerate(problem.doctors.items())
    }
    problem = replace(problem, doctors=limited)
    exact = solve(problem, DEFAULT)
    monkeypatch.setattr(assignment, "_MIN_TIGHT_REQUESTS", 7)
    answer = solve(problem, DEFAULT)

    assert len(searches[1]._optimiser._assignment.columns) > len(answer.booked) == len(exact.booked)
    assert (exact.status, answer.status, answer.cost) == ("optimal", "optimal", exact.cost)


@pytest.mark.parametrize("first", range(0, 12, 4))
def test_an_assignment_over_some_slots_is_the_best_over_all(first, monkeypatch, in_process):
    searches = watch(monkeypatch, search.ComponentSearch, "run")
    widened = watch(monkeypatch, assignment.Assignment, "_entering_rows")
    monkeypatch.setattr(assignment, "_MAX_PAIRS", 0)
    monkeypatch.setattr(assignment, "_MIN_TIGHT_REQUESTS", 1)
    monkeypatch.setattr(assignment.Assignment, "is_practical", True)
    for seed in range(first, first + 4):
        problem = generate("AB"[seed % 2], 40, supply="ample", seed=seed, now=NOW)
        kept = Random(seed).sample(sorted(problem.slots), (25, 42, 55)[seed % 3])
        problem = replace(problem, slots={key: problem.slots[key] for key in kept})
        incumbent = best_assignment(problem, PAPER)
        answer = solve(problem, PAPER)

        assert booked_counts(problem, answer.sessions) == booked_counts(problem, incumbent), seed
        assert (answer.status, answer.cost) == (
            "optimal",
            Tariff(problem, PAPER).total(incumbent),
        ), seed
        optimiser = searches[-1]._optimiser
        for objective, value in optimiser.incumbent.objectives():
            assert optimiser.bounds.lower_bound(objective) <= value, seed
    assert widened


@pytest.mark.parametrize("policy", [DEFAULT, PAPER], ids=["default", "paper"])
def test_two_thousand_competing_patients_are_proven_within_the_default_limit(policy):
    answer = solve(generate("A", 2_000, supply="tight", now=NOW), policy)
    assert (answer.status, answer.bound) == ("optimal", answer.cost)
    assert len(answer.booked) > 1_900
