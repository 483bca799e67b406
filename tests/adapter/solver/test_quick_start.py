"""The first good schedule of a large batch, and what lets a region be solved at once."""

from dataclasses import fields
from functools import cache

import numpy as np
import pytest

from adapter.scenarios import generate
from adapter.solver import SiteRules, solve
from adapter.solver.asp.encodings import derive_tables
from adapter.solver.colgen.block_decomposition import BlockDecomposition
from adapter.solver.colgen.column_generation import ColumnGeneration
from adapter.solver.colgen.greedy import complete
from adapter.solver.colgen.master_problem import MasterProblem
from adapter.solver.colgen.pricing import PricingProblem
from adapter.solver.colgen.quick_start import QuickStart, suits
from adapter.solver.colgen.restricted_master import Objective
from adapter.solver.components import split_batch
from adapter.solver.deadline import Deadline
from adapter.solver.decision import confirm
from mapping.asp.facts import Facts
from mapping.asp.tables import merge_tables
from mapping.model.problem import Budget, Gap
from tests import builders
from tests.mapping.fhir.builders import NOW, clinic, patient, policy, read, request


@cache
def hospital(patients, seed=0):
    return generate("hospital", patients, seed=seed, now=NOW)


def optimiser(seed):
    facts = Facts(hospital(450, seed), policy())
    component = split_batch(facts, derive_tables(facts.all_facts(), ""), SiteRules())[0]
    return ColumnGeneration(MasterProblem(component), Deadline(600))


@pytest.mark.parametrize("seed", [0, 1])
def test_it_beats_greedy_and_its_bounds_hold_for_the_best_schedule_known(seed):
    quick, exact = optimiser(seed), optimiser(seed)
    assert suits(quick.master)
    greedy = quick.incumbent
    start = QuickStart(quick, BlockDecomposition(quick).blocks)
    start.run()
    start.book_more()
    found = quick.incumbent
    assert found.rank < greedy.rank
    assert confirm(quick.master, found.columns, quick.deadline).cost == found.cost
    assert quick.bounds.lower_bound(Objective(None, found.waiting)) > 0.95 * found.cost

    list(BlockDecomposition(exact).solve_relaxation())
    for objective, value in exact.incumbent.objectives():
        assert quick.bounds.lower_bound(objective) <= value


def test_a_batch_ends_at_the_policys_gap():
    found = solve(hospital(450), policy(search={"gap": 0.05}), time_limit=600)
    assert found.most_booked
    assert 0.0005 < 1 - found.bound / found.cost <= 0.05


def test_a_routine_booking_gives_way_to_an_urgent_request():
    problem = read(clinic(patient("p2"), request("r2", who="p2", priority="urgent"))).problem
    facts = Facts(problem, policy())
    (component,) = split_batch(facts, derive_tables(facts.all_facts(), ""), SiteRules())
    search = ColumnGeneration(MasterProblem(component), Deadline(60))
    (urgent,) = search.incumbent.columns
    assert search.consider([urgent._replace(request=1 - urgent.request)]).columns == [urgent]


@pytest.mark.parametrize("trip", [0, 2])
def test_tables_derived_in_parts_are_those_of_the_whole(trip):
    costs = policy().costs.model_copy(update={"trip": trip})
    facts = Facts(hospital(450), policy().model_copy(update={"costs": costs}))
    whole = derive_tables(facts.all_facts(), "")
    merged = merge_tables([derive_tables(part, "") for part in facts.in_parts(100)])
    for name in (field.name for field in fields(whole)):
        one, other = getattr(whole, name), getattr(merged, name)
        if name in ("barred", "costs", "uses"):
            one, other = (
                {who: sorted(map(repr, rows)) for who, rows in it.items()} for it in (one, other)
            )
        assert one == other, name
    assert (list(whole.profiles), list(whole.limits)) == (
        list(merged.profiles),
        list(merged.limits),
    )


def test_a_course_is_booked_although_the_duals_favour_times_beyond_its_budget():
    one_session = Budget(10, builders.instant(day=3, at="00:00"), builders.instant(day=40))
    problem = builders.world(
        builders.request(sessions=2, gaps=(Gap(1, 30),)),
        builders.visit(price=10),
        builders.patient(budgets=(one_session,)),
        *(builders.slot(day=day) for day in range(1, 30)),
    )
    facts = Facts(problem, builders.DEFAULT)
    (component,) = split_batch(facts, derive_tables(facts.all_facts(), ""), SiteRules())
    master, duals = MasterProblem(component), np.zeros(len(component.capacity))
    duals[component.usage[:2].indices] = 1e9
    (course,) = complete(master, PricingProblem(master, duals))
    assert course.openings == (0, 1)
