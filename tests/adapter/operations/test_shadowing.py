"""Shadow mode and the gradual start, on a real HAPI beside another writer."""

import csv
import io
import random
from contextlib import contextmanager
from datetime import datetime
from statistics import median

import pytest

from adapter.cli.main import run
from adapter.client import ServerSettings
from adapter.client.selection import Selection
from adapter.repository.shadow import all_of
from mapping.model.problem import DAY, Code
from mapping.model.rollout import Rollout
from tests.adapter.http.api.harness import running
from tests.adapter.http.pages.visitor import signed_in
from tests.adapter.repository.ehr.ehrs import ehr_with
from tests.adapter.worker.processes import Service
from tests.mapping.fhir.builders import (
    SERVICES,
    appointment,
    clinic,
    flag,
    location,
    patient,
    practitioner,
    request,
    schedule,
    slot,
    when,
)
from tests.servers.proxy import proxy
from tests.servers.site import ward

WHEELCHAIR = Code("http://snomed.info/sct", "105503008")
EYES = (practitioner("d2"), schedule("c2", ["Practitioner/d2", "Location/l1"], service="eye"))


def seconds(text):
    return datetime.fromisoformat(text).timestamp()


def by_hand(site, free, who, order=None):
    """Books as the hospital's own system does."""
    about = {"based_on": order, "service": "cardio", "slots": [free["id"]]}
    made = appointment(f"a-{who}", actors=[f"Patient/{who}"], **about)
    site.put(made | {name: free[name] for name in ("start", "end")}, free | {"status": "busy"})


@contextmanager
def watching(site, rollout=None):
    server = ServerSettings(site.url, read_only=rollout is None)
    settings = {"server": server, "selection": Selection(site.tag), "rollout": rollout or Rollout()}
    with running(site.folder / "db", **settings) as api:
        yield api


def would_be(site, api):
    made = site.short(all_of(api.scope.shadow, "Appointment"))
    return {
        one["basedOn"][0]["reference"][15:]: one["slot"][0]["reference"][5:]
        for one in made
        if one["status"] == "booked"
    }


def test_the_service_only_reads_and_its_figures_equal_an_independent_count(site):
    chance, methods = random.Random(0), set()
    upstairs = [
        practitioner("d2"),
        location("l2"),
        schedule("c2", ["Practitioner/d2", "Location/l2"]),
    ]
    slots = [
        slot(f"s{day}{of}{hour}", f"{hour}:00", day, of=of)
        for day in range(1, 16)
        for of, hour in (("c2", 10), ("c1", 11), ("c2", 12), ("c1", 13))
    ]
    urgent = {"priority": "urgent", "occurrencePeriod": {"end": when("23:00", 6)}}
    orders = [
        request(f"r{n}", who=f"p{n}", authoredOn=when(f"{n % 12 + 8:02}:00", n // 12 - 4))
        | (urgent if chance.random() < 0.3 else {})
        for n in range(45)
    ]
    wheelchairs = {f"p{n}" for n in range(0, 45, 5)}
    site.put(
        *clinic(*upstairs, *slots, without=["ServiceRequest/r1", "Slot/s1"]),
        *(patient(f"p{n}") for n in range(45) if n != 1),
        *(flag(WHEELCHAIR, f"f{who}", who) for who in wheelchairs),
    )
    policy = site.folder / "policy.toml"
    policy.write_text(f'[sites."{site.full("Location/l1")}"]\nstep_free = true\n')

    def next_report():
        number = service.http.post("/batches").json()["id"]
        read = lambda: service.http.get(f"/batches/{number}").json()  # noqa: E731
        return service.until(lambda: read()["report"])["shadow"]

    with proxy(site.url, lambda call, forward: methods.add(call.method) or forward()) as url:
        more = ["--tag", "|".join(site.tag), "--policy", policy, "--database", site.database()]
        service = Service(site.folder, "--server", url, "--shadow", *more)
        try:
            service.ready()
            next_report()
            for wave in (range(15), range(15, 30), range(30, 45)):
                site.put(*(orders[n] for n in wave))
                if wave.start != 15:  # These are booked before Prenota has seen them.
                    next_report()
                for n in wave:
                    by_hand(site, slots[n], f"p{n}", f"r{n}" if n % 3 else None)
                found = next_report()
            refused = service.http.post("/fhir/Patient", json=patient())
        finally:
            service.close()
    assert (methods, refused.status_code) == ({"GET"}, 422)
    assert (site.all("Task"), len(site.live())) == ([], 45)

    with running(site.database(), server=ServerSettings(url), selection=Selection(site.tag)) as api:
        ours = would_be(site, api)
    assert len(set(ours.values())) == len(ours) == found["booked_by_both"] == 45
    assert (found["caveats"]["guessed"], found["caveats"]["displaced"]) == (15, 0)
    by_id = {one["id"]: one for one in slots}
    sides = {"hospital": slots, "prenota": [by_id[ours[f"r{n}"]] for n in range(45)]}
    figures = {one["class"]: one for one in found["by_class"]}
    for side, taken in sides.items():
        barred = {n for n in range(0, 45, 5) if taken[n]["schedule"]["reference"].endswith("c2")}
        for name in ("urgent", "routine", "all"):
            own = [n for n in range(45) if name in ("all", orders[n].get("priority", "routine"))]
            waits = [seconds(taken[n]["start"]) - seconds(orders[n]["authoredOn"]) for n in own]
            timely = [taken[n]["start"] <= when("23:00", 6) for n in own if "priority" in orders[n]]
            expected = {
                "requests": len(own),
                "wait_median_days": median(waits) / DAY,
                "on_time_share": sum(timely) / len(timely) if timely else None,
                "needs_met_share": 1 - len(barred.intersection(own)) / len(own),
            }
            stated = {key: figures[name][side][key] for key in expected}
            assert stated == pytest.approx(expected, abs=1e-3), (side, name)
        assert {one["rule"]: one[side] for one in found["breaches"]} == {
            "not_accessible": len(barred)
        }
    assert found["breaches"][0]["hospital"] > found["breaches"][0]["prenota"] == 0


def test_would_be_bookings_stay_from_batch_to_batch_and_give_way_to_others(site):
    resources = ward(3, 6)
    site.put(*resources, patient("old"), request("old", who="old"), patient("walk-in"))
    by_hand(site, site.get("Slot/s6"), "old", "old")
    with watching(site) as api:
        api.batch()
        first = would_be(site, api)
        assert sorted(first) == ["r1", "r2", "r3"]
        site.put(patient("p4"), request("r4", who="p4", priority="urgent"))
        api.batch()
        assert would_be(site, api) == first | {"r4": "s4"}

        by_hand(site, site.get(f"Slot/{first['r1']}"), "walk-in")
        site.change("ServiceRequest/r2", status="revoked")
        found = api.batch()["shadow"]
        assert would_be(site, api) == {"r1": first["r2"], "r3": first["r3"], "r4": "s4"}
        assert (found["requests"], found["caveats"]["displaced"]) == (3, 1)


def test_a_completed_request_stays_in_the_comparison_which_the_page_shows(site):
    site.put(*ward(2, 4))
    with watching(site) as api:
        api.batch()
        by_hand(site, site.get("Slot/s4"), "p1", "r1")
        api.batch()
        site.change("ServiceRequest/r1", status="completed")
        api.record.sweep_soon()
        assert api.end_batch()["shadow"]["booked_by_both"] == 1
        page = signed_in(api).open("/office").follow("Comparison")
        assert "Prenota only watches" in page.text
        assert "Requests that only Prenota has booked: 1." in page.text
        sheet = page.http.get(page.href("Download")).content.decode("utf-8-sig")
        rows = list(csv.DictReader(io.StringIO(sheet)))
        assert (rows[0]["figure"], rows[0]["hospital"]) == ("requests", "1")
        assert "No patient was asked" in sheet


def test_one_service_is_booked_and_the_rest_shadowed(site):
    eyes = [slot("e1", "15:00", of="c2"), request("eye", service="eye")]
    site.put(*ward(2, 4), *EYES, *eyes)
    with watching(site) as api:
        assert api.batch()["shadow"]["requests"] == 3
    with watching(site, Rollout(frozenset({Code("", "eye")}))) as api:
        assert api.batch()["shadow"]["requests"] == 2
        assert (site.booked(), sorted(would_be(site, api))) == ({"eye": ["e1"]}, ["r1", "r2"])
        assert len(site.all("Task")) == 1
        query = {"start": when(), "end": when(day=9), "visit-type": f"{SERVICES}|cardio"}
        query["patient-reference"] = site.full("Patient/p2")
        (found, *_) = api.search("Appointment/$find", params=query)
        choice = {"appointment-reference": f"Appointment/{found['id']}"}
        assert api.http.post("/fhir/Appointment/$book", params=choice).status_code == 422
    site.assert_sound()


def test_a_clerk_accepts_a_proposal(site):
    site.put(*ward(2, 4), patient("walk-in"))
    with watching(site, Rollout(proposes=True)) as api:
        api.batch()
        assert (site.all("Appointment"), site.all("Task")) == ([], [])
        proposed, clerk = would_be(site, api), signed_in(api)
        page = clerk.open("/office").follow("Proposals").press("Accept")
        assert page.notice == "The appointment is booked."
        ((accepted, taken),) = site.booked().items()
        assert taken == [proposed.pop(accepted)]

        by_hand(site, site.get(f"Slot/{min(proposed.values())}"), "walk-in")
        assert "can no longer be booked" in page.press("Accept").notice
        api.batch()
        assert clerk.open("/office/proposals").press("Accept").status == 200
        assert len(site.booked()) == 2
        site.change(f"ServiceRequest/{accepted}", status="revoked")
        assert len(api.batch()["cancelled"]) == 1


def test_shadowing_an_ehr_whose_orders_are_given_to_prenota(tmp_path):
    with ehr_with("oracle", ward(2, 2), tmp_path) as ehr:
        api = ehr.prenota(read_only=True, rollout=Rollout())
        api.batch()
        ehr.rival("s1", "p2")
        ehr.rival("s2", "p1")
        found = api.batch()["shadow"]
        assert (found["booked_by_both"], found["breaches"], ehr.writes) == (2, [], [])
        assert found["caveats"]["displaced"] == 0
        ehr.assert_sound(["p1", "p2"])


@pytest.mark.parametrize(
    "more", [["--propose"], ["--book-service", "eye"], ["--hook-url", "http://127.0.0.1:1"]]
)
def test_shadow_mode_refuses_whatever_would_write(more, capsys):
    assert run(["serve", "--server", "http://127.0.0.1:1/fhir", "--shadow", *more]) == 2
    assert "--shadow writes and sends nothing" in capsys.readouterr().err
