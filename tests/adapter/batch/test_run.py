"""`prenota run`, from end to end on real servers."""

import json
import socket
from itertools import count

import pytest
import respx

from adapter.cli.main import run
from adapter.scenarios import sample_hospital
from mapping.fhir import extensions as ext
from mapping.fhir.codes import NEEDS_ACCESS
from tests.mapping.fhir.builders import (
    NOW,
    NOW_TEXT,
    appointment,
    bundle,
    clinic,
    concept,
    course,
    flag,
    location,
    patient,
    practitioner,
    request,
    schedule,
    slot,
    visit,
    when,
)
from tests.servers.fixtures import on
from tests.servers.proxy import is_write, outcome, proxy
from tests.servers.site import ward


def validation_errors(site, resources):
    """What HAPI's validator finds. It answers 200 whatever that is."""
    entries = [
        {"fullUrl": f"{site.url}/{each['resourceType']}/{each['id']}", "resource": each}
        for each in resources
    ]
    response = site.http.post("Bundle/$validate", json=bundle([]) | {"entry": entries})
    issues = response.json()["issue"]
    return [each["diagnostics"] for each in issues if each["severity"] in ("error", "fatal")]


def run_without_writing(site, *more):
    writes = []
    with proxy(
        site.url, lambda request, forward: writes.append(is_write(request)) or forward()
    ) as url:
        report = site.run(*more, url=url)
    assert writes
    assert not any(writes)
    return report


@on("r4", "r5")
def test_the_sample_hospital_is_loaded_and_booked_once(site):
    assert site.load(bundle(sample_hospital(NOW))) == 0
    before = site.versions()
    report = site.run("--time-limit", 15)
    assert len(report["booked"]) > 200
    assert not report["skipped"]

    made = [each for each in site.live() if f"Appointment/{each['id']}" not in before]
    slots = {f"Slot/{each['id']}": each for each in site.all("Slot")}
    tasks = {each["focus"]["reference"]: each for each in site.all("Task")}
    for booking in report["booked"]:
        own = [each for each in made if each["basedOn"] == [{"reference": booking["request"]}]]
        assert sorted(link["reference"] for each in own for link in each["slot"]) == sorted(
            booking["slots"]
        )
        task = tasks[booking["request"]]
        assert task["status"] == "completed"
        named = {each["valueReference"]["reference"] for each in task["output"]}
        assert named >= {f"Appointment/{each['id']}" for each in own}
    assert len(made) == sum(len(booking["sessions"]) for booking in report["booked"])
    changed = {
        name: each for name, each in slots.items() if each["meta"]["versionId"] != before[name]
    }
    assert changed.keys() == {name for booking in report["booked"] for name in booking["slots"]}
    assert {
        each["status"] for each in changed.values() if ext.SEAT_BOOKINGS.url not in json.dumps(each)
    } == {"busy"}
    for waiting in report["waiting"]:
        # The Task leaves out the counts of free slots, which are soon stale.
        remedy = waiting["message"].rpartition(". ")[2]
        assert tasks[waiting["request"]]["description"].endswith(remedy)

    assert validation_errors(site, unlike([*made, *changed.values(), *tasks.values()])) == []
    assert "status" in str(validation_errors(site, [made[0] | {"status": None}]))
    assert run_without_writing(site)["booked"] == []
    assert run(site.arguments("audit", "--now", NOW_TEXT)) == 0


def unlike(resources):
    """One resource of each shape: the validator takes a tenth of a second for each."""

    def shape(value, name=""):
        if isinstance(value, dict):
            return frozenset((key, shape(each, key)) for key, each in value.items())
        if isinstance(value, list):
            return frozenset(map(shape, value))
        return value if name in ("code", "status", "system", "url") else type(value)

    return list({shape(each): each for each in resources}.values())


@on("r4", "r5")
def test_a_course_for_a_patient_with_complex_needs(site):
    mornings = ext.CARER_HOURS.of(start="09:00:00", end="12:00:00")
    noise = ext.CONDITION.of(kind="noise", level=9)
    sites = {
        "stairs": [ext.STEP_FREE.of(False)],
        "noisy": [ext.STEP_FREE.of(True), noise],
        "quiet": [ext.STEP_FREE.of(True)],
    }
    site.put(
        patient("p1", mornings, ext.SENSITIVITY.of("noise")),
        flag(NEEDS_ACCESS),
        visit(title="Cardiac rehabilitation", timingTiming=course(3, 7, 9)),
        request(),
        *(practitioner(name) for name in sites),
        *(location(name, *facts) for name, facts in sites.items()),
        *(schedule(name, [f"Practitioner/{name}", f"Location/{name}"]) for name in sites),
        *(
            slot(f"{name}-{day}-{hour}", f"{hour:02}:00", day, of=name)
            for name in sites
            for day in (1, 4, 8, 15)
            for hour in (8, 10)
        ),
    )
    site.run()
    assert site.booked() == {"r1": ["quiet-1-10", "quiet-8-10", "quiet-15-10"]}
    site.assert_sound(sessions=3)
    told = site.task("r1")["description"]
    assert told.startswith("Cardiac rehabilitation is booked for Tuesday 3 March")
    for words in ("10 March", "17 March", "10:00", "Dr QUIET", "Clinic quiet", "earlie"):
        assert words in told
    assert not set(told) & set("_/{}")


@on("r4", "medplum")
def test_the_most_urgent_are_booked_and_the_rest_wait_until_a_slot_opens(site):
    site.put(*ward(3, 1))
    site.put(request("r2", who="p2", priority="stat"), request("r3", who="p3", priority="urgent"))
    report = site.run()
    assert (report["status"], site.booked()) == ("optimal", {"r2": ["s1"]})
    assert [site.task(id)["status"] for id in ("r1", "r3")] == ["on-hold"] * 2
    run_without_writing(site)
    site.put(slot("s2", "11:00"))
    site.run()
    assert site.booked() == {"r2": ["s1"], "r3": ["s2"]}
    site.assert_sound()


def test_a_dry_run_writes_nothing_anywhere(site):
    site.put(*clinic())
    assert run_without_writing(site, "--dry-run")["booked"][0]["slots"] == ["Slot/s1"]
    assert not list(site.folder.glob("*.db"))


def test_nothing_is_written_about_what_the_filters_leave_out(site):
    site.put(*clinic(request(category=[concept("visit")]), slot("s2", "10:00")), request("lab"))
    site.run("--request-filter", f"category=visit&_lastUpdated=gt{when(day=-9000, zone='+01:00')}")
    assert list(site.booked()) == ["r1"]
    assert len(site.all("Task")) == 1


def test_a_request_that_loses_its_slot_is_solved_again(site):
    site.put(*ward(3, 4))
    writes = count()

    def third_party(request, forward):
        if is_write(request) and next(writes) == 0:
            taken = appointment(at="08:00", actors=["Practitioner/d1"], slots=["s1"])
            site.put(slot("s1", "08:00", status="busy"), taken)
        return forward()

    with proxy(site.url, third_party) as url:
        report = site.run(url=url)
    assert sorted(site.booked().values()) == [["s2"], ["s3"], ["s4"]]
    assert sorted(each["slots"] for each in report["booked"]) == [
        ["Slot/s2"],
        ["Slot/s3"],
        ["Slot/s4"],
    ]
    assert report["status"] == "feasible"
    assert report["cost"] == sum(sum(each["costs"].values()) for each in report["booked"])
    site.assert_sound()


@pytest.mark.parametrize(("disliked", "booked", "code"), [("Slot/s1", 2, 0), ("Patient/p1", 1, 1)])
def test_a_refusal_costs_only_the_slot_or_the_request_that_it_is_about(
    site, disliked, booked, code, capsys
):
    site.put(*ward(2, 3))

    def picky(request, forward):
        return (
            outcome(422, "not that")
            if f'"{site.full(disliked)}"'.encode() in request.content
            else forward()
        )

    with proxy(site.url, picky) as url:
        report = site.run(url=url, code=code)
    assert len(site.booked()) == len(report["booked"]) == booked
    assert "not that" not in capsys.readouterr().err
    assert [each["resource"] for each in report["skipped"] if "not that" in each["message"]] == [
        "ServiceRequest/r1"
    ] * code
    site.assert_sound()


@pytest.mark.usefixtures("no_pauses")
@pytest.mark.parametrize("command", [["run"], ["doctor"], ["load", "slot.json"]])
def test_an_unreachable_server_is_one_line(command, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "slot.json").write_text(json.dumps(slot()))
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{deaf.getsockname()[1]}"
        assert run([*command, "--server", f"http://{address}/fhir", "--quiet"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith(f"prenota: cannot reach {address}")
    assert [path.name for path in tmp_path.iterdir()] == ["slot.json"]


@pytest.mark.parametrize(
    "bad",
    [
        ["--request-filter", "category"],
        ["--schedule-filter", "_count=5"],
        ["--server-user", "a"],
        ["--server-timeout", "nan"],
        ["--bundle-size", "0"],
    ],
)
def test_a_bad_option_is_one_line_that_names_it(bad, capsys):
    with respx.mock:
        assert run(["run", "--server", "http://ehr.test/fhir", *bad]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert bad[0] in line
