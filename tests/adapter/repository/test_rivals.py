"""Another writer acts while a batch solves, or while it writes. Prenota's booking gives way."""

from collections import Counter
from contextlib import ExitStack
from itertools import combinations

import pytest

from adapter.solver import solve
from mapping.fhir.times import format_instant
from mapping.model.errors import ServerError
from mapping.rest.writes import Write
from tests.adapter.http.api.portal import alone, before, is_taken
from tests.mapping.fhir.builders import (
    SERVICES,
    appointment,
    clinic,
    instant,
    location,
    patient,
    practitioner,
    ref,
    request,
    role,
    schedule,
    slot,
    when,
)
from tests.servers.proxy import outcome, proxy
from tests.servers.site import ward

ROOMS = "http://terminology.hl7.org/CodeSystem/location-physical-type"
MERGED = patient("old", active=False, link=[{"other": ref("Patient/p1"), "type": "replaced-by"}])
HOSPITAL = clinic(
    slot("s2", day=3),
    patient("p9"),
    MERGED,
    practitioner("d1", identifier=[{"system": "urn:staff", "value": "D-1"}]),
    practitioner("d2"),
    role(),
    location("l1", physicalType={"coding": [{"system": ROOMS, "code": "ro"}]}),
    schedule("other", actors=["Practitioner/d2"], service="derm"),
    schedule("second", actors=["PractitionerRole/role1"], service="derm"),
    slot("elsewhere", "09:15", of="second"),
)
"""Left alone, a batch books r1 into s1."""
BY_NUMBER = {"type": "Practitioner", "identifier": {"system": "urn:staff", "value": "D-1"}}
RIVALS = {
    "the request": appointment(day=9, based_on="r1"),
    "the patient": appointment(at="09:15", actors=["Patient/p1", "Practitioner/d2"]),
    "a merged record": appointment(actors=["Patient/old", "Practitioner/d2"]),
    "the slot, left free": appointment(actors=["Patient/p9"], slots=["s1"]),
    "the doctor": appointment(at="08:45", actors=["Patient/p9", "Practitioner/d1"]),
    "the doctor's role": appointment(actors=["Patient/p9", "PractitionerRole/role1"]),
    "the doctor's other slot": slot("elsewhere", "09:15", of="second", status="busy"),
    "the room": appointment(actors=["Patient/p9", "Practitioner/d2", "Location/l1"]),
    "leave": slot("leave", "00:00", of="second", minutes=1440, status="busy-unavailable"),
}


def expected(rival):
    return {} if rival == "the request" else {"ServiceRequest/r1": ["s2"]}


@pytest.fixture(params=["alone", "r4"])
def portal(request, tmp_path):
    if request.param == "alone":
        opened = alone(tmp_path)
    else:
        opened = before(request.getfixturevalue("hapi"), request.getfixturevalue("tag"), tmp_path)
    with opened as portal:
        yield portal


def during_the_solve(act):
    """A solver after whose first solution another writer acts."""
    pending = [act]

    def solver(problem, policy):
        solution = solve(problem, policy)
        while pending:
            pending.pop()()
        return solution

    return solver


def made(portal):
    return [one for one in portal.short(portal.all("Appointment")) if one.get("identifier")]


def booked(portal):
    live = (one for one in made(portal) if one["status"] == "booked")
    return {one["basedOn"][0]["reference"]: portal.slots(one) for one in live}


@pytest.mark.parametrize("rival", RIVALS)
def test_a_booking_by_hand_during_the_solve_is_not_booked_over(portal, rival):
    portal.open(*HOSPITAL)
    report = portal.batch(solver=during_the_solve(lambda: portal.put(RIVALS[rival])))
    assert booked(portal) == expected(rival)
    assert len(made(portal)) == len(report["booked"]) == len(expected(rival))


def test_a_doctor_who_is_named_by_identifier(tmp_path):
    with alone(tmp_path) as portal:
        portal.open(*HOSPITAL)
        rival = appointment(actors=["Patient/p9", BY_NUMBER])
        portal.batch(solver=during_the_solve(lambda: portal.put(rival)))
        assert booked(portal) == {"ServiceRequest/r1": ["s2"]}


@pytest.mark.parametrize(
    "change",
    [
        request(status="revoked"),
        patient(deceasedBoolean=True),
        practitioner(active=False),
        schedule(active=False),
        location(status="suspended"),
    ],
    ids=lambda resource: resource["resourceType"],
)
def test_what_makes_the_booking_impossible_during_the_solve_stops_it(portal, change):
    portal.open(*HOSPITAL)
    portal.batch(solver=during_the_solve(lambda: portal.put(change)))
    assert made(portal) == []


def test_a_rival_that_shares_nothing_costs_no_round(portal):
    portal.open(*HOSPITAL)
    solves = []
    first = during_the_solve(
        lambda: portal.put(appointment(actors=["Patient/p9", "Practitioner/d2"]))
    )
    portal.batch(solver=lambda *given: solves.append(1) or first(*given))
    assert (booked(portal), len(solves)) == ({"ServiceRequest/r1": ["s1"]}, 1)


def test_a_stat_slot_that_begins_during_the_solve_is_not_booked(portal):
    start = instant("09:00", 0)
    portal.open(*clinic(request(priority="stat"), slot(day=0), slot("s2", "12:00", 0)))
    now = [start - 3_600]
    solver = during_the_solve(lambda: now.append(start + 1))
    portal.batch(now[0], solver=solver, clock=lambda: now[-1])
    assert booked(portal) == {"ServiceRequest/r1": ["s2"]}


def test_three_bookings_by_hand_during_a_batch_of_300(tmp_path):
    def by_hand(problem, policy):
        solution = solve(problem, policy)
        if len(problem.requests) == 300:
            one, two, three = (each.sessions[0] for each in solution.booked[100:250:50])
            who = problem.requests[two.request].patient
            at = {"start": format_instant(two.start), "end": format_instant(two.end)}
            there = {"start": format_instant(three.start), "end": format_instant(three.end)}
            owner = problem.requests[one.request].patient
            portal.put(
                appointment("h1", day=90, actors=[owner], based_on=one.request.partition("/")[2]),
                appointment("h2", actors=[who, "Practitioner/d2"]) | at,
                appointment("h3", actors=["Patient/x"], slots=[three.slots[0][5:]]) | there,
            )
        return solution

    with alone(tmp_path) as portal:
        portal.open(*ward(300, 330), practitioner("d2"), patient("x"))
        report = portal.batch(solver=by_hand)
        every = portal.all("Appointment")
    assert (len(report["booked"]), len(every)) == (299, 302)
    for element in ("basedOn", "slot"):
        uses = Counter(link["reference"] for one in every for link in one.get(element, ()))
        assert set(uses.values()) == {1}
    for one, other in combinations(every, 2):
        if one["participant"][0]["actor"] == other["participant"][0]["actor"]:
            assert one["start"][:16] != other["start"][:16]


class Race:
    """A proxy behind which a rival writes just before Prenota's first booking arrives."""

    def __init__(self):
        self.rival = None
        self.fails_afterwards = self.is_down = False

    def __call__(self, call, forward):
        if self.is_down:
            return outcome(401, "the token has expired")
        is_booking = call.method == "POST" and b'"participant"' in call.content
        if is_booking and self.rival:
            act, self.rival = self.rival, None
            act()
            answer = forward()
            self.is_down = self.fails_afterwards
            return answer
        return forward()


@pytest.fixture
def race():
    return Race()


@pytest.fixture(params=["transaction", "claim-first"])
def racing(request, race, hapi, tag, tmp_path):
    with ExitStack() as stack:
        through = stack.enter_context(proxy(hapi, race))
        portal = before(hapi, tag, tmp_path, through=through, write_mode=request.param)
        yield stack.enter_context(portal)


def assert_gave_way(portal, rival):
    assert booked(portal) == expected(rival)
    wrong = [one for one in made(portal) if one["status"] != "booked"]
    assert [(one["status"], portal.slots(one)) for one in wrong] == [("entered-in-error", ["s1"])]
    if rival != "the slot, left free":
        assert portal.site.get("Slot/s1")["status"] == "free"
    named = [one["valueReference"]["reference"] for one in portal.site.task("r1").get("output", ())]
    assert f"Appointment/{wrong[0]['id']}" not in named


@pytest.mark.parametrize(
    ("racing", "rival"),
    [*(("transaction", rival) for rival in RIVALS), ("claim-first", "the patient")],
    indirect=["racing"],
)
def test_a_rival_that_comes_between_the_check_and_the_write_keeps_its_time(racing, race, rival):
    racing.open(*HOSPITAL)
    race.rival = lambda: racing.put(RIVALS[rival])
    report = racing.batch()
    assert_gave_way(racing, rival)
    assert [one["slots"] for one in report["booked"]] == [["Slot/s2"]] * len(expected(rival))


def test_the_next_batch_makes_the_second_check_that_an_outage_prevented(racing, race):
    racing.open(*HOSPITAL)
    race.rival, race.fails_afterwards = lambda: racing.put(RIVALS["the patient"]), True
    with pytest.raises(ServerError, match="401"):
        racing.batch()
    race.is_down = False
    racing.batch()
    assert_gave_way(racing, "the patient")


def test_a_chosen_time_gives_way_too_and_a_move_keeps_the_old_time(racing, race):
    racing.open(*HOSPITAL)
    racing.batch()
    (old,) = racing.site.live()
    race.rival = lambda: racing.put(appointment(day=3, actors=["Patient/p9", "Practitioner/d1"]))
    assert is_taken(racing.restate(old, start=when(day=3), end=when(day=3, later=30)))
    racing.batch()
    assert booked(racing) == {"ServiceRequest/r1": ["s1"]}
    assert [racing.site.get(f"Slot/{id}")["status"] for id in ("s1", "s2")] == ["busy", "free"]


def test_the_old_time_is_not_given_back_over_a_rival(racing, race):
    racing.open(*HOSPITAL, slot("s3", day=5))
    racing.batch()
    (old,) = racing.site.live()
    doctor = appointment("a2", day=3, actors=["Patient/p9", "Practitioner/d1"])
    race.rival = lambda: racing.put(doctor, RIVALS["the patient"])
    assert racing.restate(old, start=when(day=3), end=when(day=3, later=30)).status_code == 409
    racing.batch()
    assert booked(racing) == {"ServiceRequest/r1": ["s3"]}
    assert racing.site.get("Slot/s1")["status"] == "free"


def test_another_departments_closure_does_not_refuse_a_chosen_time(hapi, tag, tmp_path):
    with before(hapi, tag, tmp_path) as portal:
        portal.open(*HOSPITAL)
        first, _ = portal.find()
        leave = slot("leave", "00:00", of="far", minutes=1440, status="busy-unavailable")
        portal.site.put(
            practitioner("d7"), schedule("far", actors=["Practitioner/d7"]), leave, tagged=False
        )
        assert portal.send("book", first).is_success


def test_a_booking_by_hand_while_a_chosen_time_is_checked(tmp_path, monkeypatch):
    with alone(tmp_path) as portal:
        portal.open(*HOSPITAL)
        first, _ = portal.find()
        repository = portal.http.app.state.services.repository
        commit, pending = repository.commit, [RIVALS["the doctor"]]

        def overtaken(*given):
            while pending:
                repository.write([Write("PUT", "Appointment", "a1", pending.pop())], whole=True)
            return commit(*given)

        monkeypatch.setattr(repository, "commit", overtaken)
        assert is_taken(portal.send("book", first))
        assert made(portal) == []


def test_prenota_run_gives_way_to_the_api_beside_it(hapi, tag, tmp_path):
    """A caller books another of the doctor's Slots, at the same time, while the command solves."""

    def meddle(call, forward):
        if "prenota-clock" in str(call.url) and pending:
            portal.book(pending.pop())
        return forward()

    with before(hapi, tag, tmp_path) as portal, proxy(hapi, meddle) as through:
        portal.open(*HOSPITAL)
        pending = portal.find("p9", visit_type=f"{SERVICES}|derm")[:1]
        portal.site.run(url=through)
        assert pending == []
        assert sorted(booked(portal).values()) == [["elsewhere"], ["s2"]]


def test_an_older_booking_of_a_merged_record_is_read(site):
    """Only the old record says that it was merged, and neither it nor its booking is selected."""
    site.put(*clinic(slot("s2", day=3), practitioner("d2")))
    site.put(MERGED, RIVALS["a merged record"], tagged=False)
    site.run()
    assert site.booked() == {"r1": ["s2"]}
