"""Booking, moving and cancelling on EHRs that take only Appointments."""

import time

import httpx
import pytest

from adapter.cli.main import run
from adapter.http.signing_key import hook_secret
from tests.adapter.http.api.harness import KEY
from tests.adapter.http.pages.visitor import signed_in
from tests.adapter.repository.ehr.ehrs import ehr_with, every_ehr, is_booking, slot_in
from tests.mapping.fhir.builders import (
    NOW_TEXT,
    SERVICES,
    clinic,
    course,
    location,
    patient,
    policy,
    request,
    schedule,
    slot,
    when,
)
from tests.servers.proxy import is_write, outcome
from tests.servers.site import ward

pytestmark = pytest.mark.usefixtures("no_pauses")
A_COURSE = clinic(
    request(occurrenceTiming=course(3, 1, 5)), *(slot(f"s{day}", day=day) for day in range(2, 9))
)


def patients(count):
    return [f"p{number}" for number in range(1, count + 1)]


def book(api, **elements):
    """Changes the one booking through Prenota's own `$book`."""
    (booked,) = api.search("Appointment?status=booked")
    inputs = [{"name": "appointment-resource", "resource": booked | elements}]
    body = {"resourceType": "Parameters", "parameter": inputs}
    return api.http.post("/fhir/Appointment/$book", json=body)


def reasons(report):
    return [one["reason"] for one in report["waiting"]]


def once(ehr, answer, when=is_booking, skip=0):
    """Lets `answer` meddle with one call."""
    seen = []

    def meddle(request, forward):
        if when(request):
            seen.append(request)
            if len(seen) == skip + 1:
                return answer(request, forward)
        return forward()

    ehr.meddle = meddle


@every_ehr
def test_a_ward_is_booked_once_and_repaired(name, tmp_path):
    with ehr_with(name, ward(25, 30), tmp_path) as ehr:
        api = ehr.prenota()
        assert len(api.batch()["booked"]) == 25
        ehr.assert_sound(patients(25))
        sent = len(ehr.writes)
        assert (api.batch()["booked"], len(ehr.writes)) == ([], sent)
        assert len(api.ids("Task?business-status=booked&_count=99")) == 25
        assert len(api.ids("Appointment?_count=99")) == 25

        (_, withdrawn), (cancelled, freed) = ehr.booked()[:2]
        ehr.withdraw(withdrawn)
        (gone,) = (one for one in ehr.appointments() if one["slot"][0]["reference"][5:] == freed)
        ehr.cancel(gone["id"])
        report = api.batch()
        assert [one["reason"] for one in report["cancelled"]] == ["slot_withdrawn"]
        assert (len(report["booked"]), report["to_review"]) == (2, [])
        ehr.assert_sound(patients(25))
        assert withdrawn not in dict(ehr.booked()).values()
        assert dict(ehr.booked())[cancelled] != freed


@every_ehr
def test_a_clerk_moves_and_cancels(name, tmp_path):
    with ehr_with(name, ward(1, 3), tmp_path) as ehr:
        api = ehr.prenota()
        api.batch()
        assert ehr.booked() == [("p1", "s1")]
        assert book(api, start=when("10:00"), end=when("10:30")).status_code == 200
        assert ehr.booked() == [("p1", "s3")]
        assert api.batch()["booked"] == []
        assert book(api, status="cancelled").status_code == 200
        assert ehr.booked() == []
        assert len(api.batch()["booked"]) == 1
        (order,) = api.ids("ServiceRequest")
        assert api.http.post(f"/fhir/ServiceRequest/{order}/$cancel").status_code == 200
        assert api.batch()["booked"] == []
        ehr.assert_sound([])


@every_ehr
def test_a_hold_reaches_the_ehr_when_it_is_confirmed(name, tmp_path):
    with ehr_with(name, ward(2, 3), tmp_path) as ehr:
        ehr.orders = ehr.orders[:1]
        api = ehr.prenota()
        api.batch()
        walk_in = {"patient-reference": ehr.full("Patient/x1")}
        query = {"start": when("00:00"), "end": when(day=9), "visit-type": f"{SERVICES}|cardio"}
        (proposed, *_) = api.search("Appointment/$find", params=query | walk_in)
        sent = len(ehr.writes)
        choice = {"appointment-reference": f"Appointment/{proposed['id']}"}
        held = api.http.post("/fhir/Appointment/$hold", params=choice | walk_in).json()
        choice = {"appointment-reference": f"Appointment/{held['entry'][0]['resource']['id']}"}
        api.batch()
        assert len(ehr.writes) == sent
        assert api.http.post("/fhir/Appointment/$book", params=choice).status_code == 200
        assert [who for who, _ in ehr.live() if who[0] == "x"] == ["x1"]


@every_ehr
def test_a_lost_reply_is_settled_by_reading(name, tmp_path):
    with ehr_with(name, ward(2, 4), tmp_path) as ehr:
        api = ehr.prenota()
        ehr.meddle = lambda request, forward: (forward(), None)[is_write(request)]
        assert len(api.batch()["booked"]) == 2
        assert len(ehr.writes) == 2
        ehr.withdraw("s1")
        assert len(api.batch()["booked"]) == 1
        ehr.assert_sound(patients(2))


@every_ehr
@pytest.mark.parametrize("arrives", [True, False], ids=["late", "never"])
def test_nothing_is_sent_again_while_a_booking_may_yet_arrive(name, arrives, tmp_path):
    with ehr_with(name, ward(1, 3), tmp_path) as ehr:
        api, delayed = ehr.prenota(), []
        once(ehr, lambda _request, forward: delayed.append(forward))
        assert reasons(api.batch()) == ["awaiting_ehr"]
        assert (len(ehr.writes), len(api.ids("Task?business-status=waiting"))) == (1, 1)
        delayed[0]() if arrives else time.sleep(3)
        assert reasons(api.batch()) == []
        assert len(ehr.writes) == (1 if arrives else 2)
        assert len(api.ids("Appointment")) == len(api.ids("Task?business-status=booked")) == 1
        ehr.assert_sound(["p1"])


@every_ehr
def test_a_rival_who_takes_the_slot_at_the_last_moment_keeps_it(name, tmp_path):
    with ehr_with(name, ward(2, 5), tmp_path) as ehr:
        api = ehr.prenota()
        once(ehr, lambda request, forward: (ehr.rival(slot_in(request), "x1"), forward())[1])
        assert len(api.batch()["booked"]) == 2
        assert len(ehr.live()) == 3
        ehr.assert_sound(patients(2))
        assert "To phone" not in signed_in(api).open("/office/todo").text


@pytest.mark.parametrize("name", ["hapi", "oracle", "isik"])
def test_a_course_that_fails_halfway_is_undone(name, tmp_path):
    with ehr_with(name, A_COURSE, tmp_path) as ehr:
        api = ehr.prenota()
        once(ehr, lambda *_: outcome(422, "not on that day"), skip=1)
        assert len(api.batch()["booked"]) == 1
        ehr.assert_sound(["p1"], sessions=3)
        assert [one["status"] for one in ehr.appointments()].count("cancelled") == 1


@pytest.mark.parametrize("name", ["hapi", "oracle"])
def test_what_cannot_be_undone_is_put_on_the_offices_list(name, tmp_path):
    with ehr_with(name, A_COURSE, tmp_path) as ehr:
        api = ehr.prenota()
        ehr.meddle = lambda request, forward: (
            outcome(422, "no") if is_write(request) and ehr.writes[1:] else forward()
        )
        assert reasons(api.end_batch()) == ["not_undone"]
        (left,) = ehr.appointments()
        assert f"cancel Appointment/{left['id']}" in signed_in(api).open("/office/todo").text
        ehr.meddle = lambda _request, forward: forward()
        ehr.cancel(left["id"])
        assert len(api.batch()["booked"]) == 1
        ehr.assert_sound(["p1"], sessions=3)


@pytest.mark.parametrize("answer", ["booked", "cancelled"])
def test_a_pending_booking_waits_for_the_ehrs_answer(answer, tmp_path):
    with ehr_with("isik", ward(1, 3), tmp_path) as ehr:
        api, ehr.ehr.answers_with = ehr.prenota(), "pending"
        assert reasons(api.batch()) == ["awaiting_ehr"]
        time.sleep(3)
        assert reasons(api.batch()) == ["awaiting_ehr"]
        ehr.ehr.answers_with = "booked"
        ehr.ehr.set_status(f"Appointment/{ehr.appointments()[0]['id']}", answer)
        assert reasons(api.batch()) == []
        assert ehr.booked() == [("p1", "s1" if answer == "booked" else "s2")]
        assert len(api.ids("Appointment?status=booked,pending")) == 1


def test_a_refusal_inside_a_successful_bundle_is_no_booking(tmp_path):
    def refuse(_request, _forward):
        entry = [{"resource": outcome(404, "the time is gone").json()}]
        return httpx.Response(200, json={"resourceType": "Bundle", "entry": entry})

    with ehr_with("prenota", ward(1, 3), tmp_path) as ehr:
        api = ehr.prenota()
        once(ehr, refuse)
        api.batch()
        assert ehr.booked() == [("p1", "s2")]


def test_the_site_comes_from_oracles_extension_and_a_stated_need_is_kept(tmp_path):
    other = [location("l2"), schedule("c2", ["Practitioner/d1", "Location/l2"])]
    resources = clinic(*other, slot("s2", day=2, of="c2"))
    with ehr_with("oracle", resources, tmp_path) as ehr:
        api = ehr.prenota(policy=policy(sites={"Location/l2": {"step_free": True}}))
        api.record.entries()
        page = signed_in(api, "p1").open("/patient/needs")
        assert (
            page.press("Save", access="step_free").notice == "Your needs and preferences are saved."
        )
        ehr.ehr.store(patient(name=[{"family": "Renamed"}]))
        api.batch()
        assert ehr.booked() == [("p1", "s2")]


def test_an_order_that_the_office_cancelled_stays_so_when_the_ehr_edits_it(tmp_path):
    with ehr_with("hapi", ward(1, 3), tmp_path) as ehr:
        api = ehr.prenota()
        api.batch()
        order = ehr.full("ServiceRequest/r1")
        api.http.post(f"/fhir/{order}/$cancel").raise_for_status()
        for priority in ("urgent", "asap"):
            ehr.site.change("ServiceRequest/r1", priority=priority)
            assert api.batch()["booked"] == []
        ehr.assert_sound([])


def test_an_order_that_the_ehr_revokes_is_cancelled(tmp_path):
    with ehr_with("hapi", ward(1, 3), tmp_path) as ehr:
        api = ehr.prenota()
        api.batch()
        ehr.site.change("ServiceRequest/r1", status="revoked")
        assert [one["reason"] for one in api.batch()["cancelled"]] == ["request_revoked"]
        ehr.assert_sound([])


def test_what_only_the_ehr_can_write_is_refused(tmp_path):
    with ehr_with("oracle", ward(1, 3), tmp_path) as ehr:
        api = ehr.prenota()
        api.batch()
        (booked,) = api.search("Appointment")
        for sent in (patient("new"), slot("new"), booked | {"start": when("07:00")}):
            path = f"/fhir/{sent['resourceType']}/{sent['id']}"
            assert api.http.put(path, json=sent).status_code == 422
        assert api.http.post("/fhir/ServiceRequest", json=request(who="nobody")).status_code == 422


def test_orders_come_by_hook_and_by_import(tmp_path):
    number = {"system": "https://hospital.test/mrn", "value": "77"}
    listed = patient("p2", identifier=[number], name=[{"family": "Neri", "given": ["Ada"]}])
    with ehr_with("oracle", [*ward(1, 3), listed], tmp_path) as ehr:
        api = ehr.prenota(orders=False)
        secret = {"Authorization": f"Bearer {hook_secret(KEY)}"}
        for _ in range(2):
            api.http.post(
                "/hooks/ServiceRequest", json=request(), headers=secret
            ).raise_for_status()
        api.batch()
        rows = tmp_path / "list.csv"
        rows.write_text("patient_id,service\n77,cardio\n78,cardio\n")
        more = ["--database", api.settings.database, "--patient-system", number["system"]]
        assert run(["import", str(rows), *ehr.arguments, *more]) == 1
        api.batch()
        ehr.assert_sound(patients(2))


def test_run_keeps_its_state_in_the_database_and_no_other_mode_takes_that(tmp_path, capsys):
    with ehr_with("hapi", ward(3, 5), tmp_path) as ehr:
        common = ["run", "--server", ehr.url, "--tag", "|".join(ehr.tag), "--now", NOW_TEXT]
        common += ["--database", str(tmp_path / "db"), "--report", str(tmp_path / "report.json")]
        assert run([*common, "--write-mode", "appointment", "--dry-run"]) == 0
        assert ehr.writes == []
        for _ in range(2):
            assert run([*common, "--write-mode", "appointment"]) == 0
        ehr.assert_sound(patients(3))
        assert run(common) == 2
        assert "use another --database" in capsys.readouterr().err


def test_bookings_made_in_transactions_are_carried_over(tmp_path):
    with ehr_with("hapi", ward(2, 5), tmp_path) as ehr:
        ehr.site.run()
        ehr.withdraw("s1")
        report = ehr.site.run("--write-mode", "appointment")
        assert [one["reason"] for one in report["cancelled"]] == ["slot_withdrawn"]
        ehr.assert_sound(patients(2))
