"""The capacity planner, on small hospitals whose right figures can be worked out on paper."""

import json
import random
from collections import Counter

import pytest

from adapter.cli.main import run
from adapter.operations.planning import Trial, capacity_of, plan
from adapter.repository.history import ResourceHistory
from mapping.fhir import Entry
from mapping.fhir import extensions as ext
from mapping.model.errors import RefusedError
from mapping.model.problem import Code
from mapping.planning import words
from tests.adapter.http.api.harness import running
from tests.adapter.http.pages.visitor import signed_in
from tests.mapping.fhir.builders import (
    NOW,
    NOW_TEXT,
    bundle,
    concept,
    flag,
    location,
    patient,
    policy,
    practitioner,
    request,
    schedule,
    slot,
    visit,
    when,
)

WHEELCHAIR = Code("http://snomed.info/sct", "105503008")
ROOM = concept("ro", "http://terminology.hl7.org/CodeSystem/location-physical-type")


def agenda(name, weekly, *, site="l1", service="cardio", days=(1,), at="09:00"):
    """Four weeks of half-hour Slots, `weekly` on each of the days. Day 1 is a Tuesday."""
    yield practitioner(name)
    yield schedule(name, [f"Practitioner/{name}", f"Location/{site}"], service)
    for day in (day + 7 * week for week in range(4) for day in days):
        for place in range(weekly):
            start, end = (when(at, day, later=30 * (place + it)) for it in (0, 1))
            yield slot(f"{name}-{day}-{place}", of=name, start=start, end=end)


def orders(waiting=0, weekly=0, *, service="cardio", who="p1"):
    """The waiting orders are older than the history. The others were completed within it."""
    about = {"service": service, "who": who}
    for number in range(waiting):
        yield from person(f"{who}-{service}-{number}")
        own = about | {"who": f"{who}-{service}-{number}"}
        yield request(f"w-{own['who']}", authoredOn=when(day=-50), **own)
    yield from person(who)
    for number in range(6 * weekly):
        made = when("09:00", -42 + 7 * (number % 6))
        yield request(f"h-{who}-{service}-{number}", status="completed", authoredOn=made, **about)


def person(name):
    yield patient(name)
    if name.startswith("wheels"):
        yield flag(WHEELCHAIR, name, name)


def planned(*resources, trials=(), weeks=8):
    entries = list(map(Entry, (location(), *resources)))
    return plan(capacity_of(ResourceHistory(entries), policy(), NOW, weeks, 14), trials)


def binding(found):
    return {one["binds"] for one in found["sessions"]}


def test_a_backlog_alone_needs_the_hours_that_clear_it_and_the_plan_warns_of_little_history():
    found = planned(*agenda("d1", 4), *orders(waiting=72))
    # With 3% of the Slots lost, 72 visits in 8 weeks need 9.3 Slots a week. That is 6 more.
    assert found["hours"] == 3
    (cardio,) = found["visits"]
    assert (cardio["arrivals"], cardio["supply"], cardio["backlog"]) == (0, 4, 72)
    assert cardio["as_it_is"]["unserved"] == [68, 64, 60, 56, 52, 48, 44, 40]
    assert cardio["with_plan"]["unserved"][-1] == 0
    assert "too little history" in next(words.warnings(found))


def test_a_backlog_alone_misses_the_target_until_it_is_cleared():
    (cardio,) = planned(*agenda("d1", 4), *orders(waiting=72))["visits"]
    assert words.outlook(cardio["as_it_is"]) == "Missed throughout"
    assert words.outlook(cardio["with_plan"]).startswith("Met from week")


def test_enough_supply_needs_no_hours():
    found = planned(*agenda("d1", 8, days=(1, 2)), *orders(3, weekly=10))
    assert (found["sessions"], found["visits"][0]["as_it_is"]["met_from"]) == ([], 0)
    assert words.headline(found).startswith("No further hours")


def test_a_growing_queue_shows_the_week_from_which_the_target_is_missed():
    # The queue grows by 4 a week. In week 4 it passes the 16 that two weeks of Slots can serve.
    (cardio,) = planned(*agenda("d1", 8), *orders(weekly=12))["visits"]
    assert (cardio["arrivals"], cardio["supply"]) == (12, 8)
    assert words.outlook(cardio["as_it_is"]) == "Missed from week 5"


def test_hours_go_to_the_visit_that_is_short_when_its_doctor_is_free():
    eyes = (*agenda("d2", 8, service="eye"), *orders(1, 2, service="eye"))
    found = planned(*agenda("d1", 8), *orders(40, 12), *eyes)
    assert {one["schedule"] for one in found["sessions"]} == {"Schedule/d1"}
    assert binding(found) == {"doctors"}
    times = [(one["weekday"], one["afternoon"]) for one in found["sessions"]]
    assert len({(2, False), *times}) == len(times) + 1


def test_visits_with_one_name_are_told_apart_by_their_codes():
    eyes = (*agenda("d2", 8, service="eye"), *orders(1, service="eye"))
    named = (visit(it, service=it, title="First visit") for it in ("cardio", "eye"))
    found = planned(*agenda("d1", 8), *orders(2), *eyes, *named)
    backlogs = {one["visit"]: one["backlog"] for one in found["visits"]}
    assert backlogs == {"First visit (cardio)": 2, "First visit (eye)": 1}


def test_a_room_that_is_always_taken_is_what_binds():
    room, week = location("room", physicalType=ROOM), {"site": "room", "service": "eye"}
    mornings = agenda("d2", 1, days=(0, 2, 3, 4), **week)
    afternoons = agenda("d3", 1, days=range(5), at="15:00", **week)
    found = planned(room, *agenda("d1", 4, site="room"), *mornings, *afternoons, *orders(72))
    assert binding(found) == {"rooms"}


def test_step_free_access_is_what_binds_when_only_those_patients_are_short():
    sites = location("level", ext.STEP_FREE.of(True)), location("stairs", ext.STEP_FREE.of(False))
    agendas = (*agenda("d1", 2, site="level"), *agenda("d2", 8, site="stairs", days=(1, 2)))
    found = planned(*sites, *agendas, *orders(5), *orders(40, who="wheels"))
    assert binding(found) == {"step_free"}
    assert {one["site"] for one in found["sessions"]} == {"Clinic level"}


def test_a_budget_that_runs_out_is_named_and_no_hours_are():
    chronic = visit("v1", ext.CHRONIC.of(True), ext.PRICE.of(ext.money(50_00)))
    site = location("poor", ext.BUDGET.of(amount=ext.money(500_00)))
    found = planned(chronic, site, *agenda("d1", 8, site="poor"), *orders(30))
    assert [(one["binds"], one["gain"]) for one in found["sessions"]] == [("budget", 20)]
    assert "budget" in words.headline(found)
    assert "still miss the target: 1" in " ".join(words.warnings(found))


def test_no_requests_are_not_taken_for_enough_hours():
    assert words.headline(planned(*agenda("d1", 4))) == "There are no requests to plan for."


def test_hours_that_a_manager_tries_count_against_those_that_are_needed():
    hospital = (*agenda("d1", 4), *orders(waiting=72))
    found = planned(*hospital, trials=[Trial("Cardio", 2, 4)])
    (tried,) = found["tried"]
    assert (tried["weekday"], tried["gain"], found["hours"]) == (4, 31, 1)
    assert found["visits"][0]["with_trials"]["unserved"][-1] == 8
    with pytest.raises(RefusedError, match="dentistry"):
        planned(*hospital, trials=[Trial("dentistry", 2, 4)])


def test_requests_that_no_agenda_offers_are_warned_of():
    found = planned(*agenda("d1", 4), *orders(2, service="eye"))
    assert "no agenda may take 2" in " ".join(words.warnings(found))
    assert "No further hours are needed" not in words.headline(found)


@pytest.mark.parametrize("seed", range(12))
def test_the_hours_named_meet_the_target_and_leave_nothing_more_to_ask_for(seed):
    chance, hospital = random.Random(seed), []
    for service in ("cardio", "eye"):
        for number in range(chance.randint(1, 2)):
            hospital += agenda(f"{service}{number}", chance.randint(1, 8), service=service)
        hospital += orders(chance.randint(1, 60), chance.randint(0, 15), service=service)
    found, hours = planned(*hospital), Counter()
    assert all(one["with_plan"]["met_from"] is not None for one in found["visits"])
    for one in found["sessions"]:
        hours[one["visit"]] += one["hours"]
    enough = [Trial(name, count, 1) for name, count in hours.items()]
    assert not planned(*hospital, trials=enough)["sessions"]
    if enough:
        less = [one._replace(hours=one.hours - 0.5) for one in enough]
        assert planned(*hospital, trials=less)["sessions"]


def test_the_command_gives_the_same_plan_from_a_file_and_from_a_server(site, capsys):
    hospital = [location(), *agenda("d1", 4), *orders(20, 5)]
    site.put(*hospital)
    file, report, chart = (site.folder / name for name in ("in.json", "plan.json", "plan.svg"))
    file.write_text(json.dumps(bundle(hospital)))
    options, figures = ["--weeks=8", "--target-days=14", f"--report={report}"], []
    for command in (["plan", str(file)], site.arguments("plan")):
        assert run([*command, *options, "--now", NOW_TEXT, f"--chart={chart}"]) == 0
        figures.append(json.loads(report.read_text())["visits"])
    assert figures[0] == figures[1]
    assert figures[0][0]["arrivals"] == 5
    assert "more hours a week meet the target wait by week 8" in capsys.readouterr().out
    assert "sessions still waiting" in chart.read_text()
    assert run(["plan", str(file), "--now", NOW_TEXT, "--try=cardio:many:tue"]) == 2
    assert "VISIT:HOURS:DAY" in capsys.readouterr().err


def test_a_manager_tries_hours_on_the_page(tmp_path):
    with running(tmp_path / "db") as api:
        api.load([location(), *agenda("d1", 4), *orders(waiting=72)])
        page = signed_in(api).open("/office/plan?weeks=8&target=14")
        assert "3.0 more hours a week meet" in page.text
        assert page.press("Work it out", hours="two").status == 422
        tried = page.press("Work it out", hours="1,5", day="4")
        assert "1.5 more hours a week meet" in tried.text
        assert "Thursday" in tried.text
