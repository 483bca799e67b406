"""Polling, the sweep and writing through, in this process and against the real HAPI."""

import time
from contextlib import contextmanager
from dataclasses import replace
from itertools import count

import pytest

from adapter.client import Client, ServerSettings
from adapter.client.connection import ATTEMPTS
from adapter.client.selection import Selection
from adapter.settings import Settings
from adapter.worker import subscriptions
from mapping.fhir import changes, read_hospital
from mapping.fhir.raw import key_of
from mapping.model.errors import ServerError
from tests.adapter.batch.test_department import without_events
from tests.adapter.http.api.harness import as_patient, bearer, complaint, running
from tests.adapter.http.api.portal import Portal
from tests.adapter.repository.writer import desk, planned
from tests.adapter.worker.processes import eventually
from tests.builders import DEFAULT
from tests.mapping.fhir.builders import (
    NOW,
    appointment,
    bundle,
    concept,
    location,
    patient,
    practitioner,
    ref,
    request,
    resource,
    schedule,
    slot,
)
from tests.servers.fixtures import on
from tests.servers.proxy import is_write, outcome, proxy
from tests.servers.site import ward


@contextmanager
def beside(site, url=None, poll_overlap=2, **filters):
    settings = {
        "server": ServerSettings(url or site.url),
        "selection": Selection(site.tag, **filters),
    }
    with running(site.database(), poll_overlap=poll_overlap, **settings) as api:
        yield api


def polled(api):
    return {key_of(entry.resource): entry.resource for entry in api.record.entries()}


def swept(api):
    api.record.sweep_soon()
    return polled(api)


def test_a_poll_sees_all_that_a_sweep_would(site):
    site.put(*ward(1, 3), slot("withdrawn", "18:00"))
    site.put(patient("p2"), appointment("old", actors=["Patient/p2"]), tagged=False)
    with beside(site) as api:
        assert complaint(api.http.get("/readyz")) == complaint(api.http.get("/fhir/Slot")) == (503,)
        polled(api)
        site.http.delete(site.full("Slot/s3")).raise_for_status()
        site.put(
            request("r2", who="p2"),
            practitioner("d2"),
            schedule("c2", ["Practitioner/d2", "Location/l1"]),
            slot("new", of="c2"),
            slot("withdrawn", "18:00", status="busy-unavailable"),
        )
        site.put(
            patient("stranger"),
            request("lab", who="stranger"),
            appointment("elsewhere", actors=["Patient/stranger", "Practitioner/d1"]),
            schedule("private", ["Practitioner/d1"]),
            slot("not-ours", of="private"),
            slot("away", "12:00", of="private", status="busy"),
            tagged=False,
        )
        held = polled(api)
        assert held == swept(api)
        names = set(site.short(list(held)))
        assert {"Appointment/old", "Appointment/elsewhere", "Slot/new", "Slot/away"} <= names
        assert not {"Slot/s3", "Slot/not-ours", "ServiceRequest/lab", "Patient/stranger"} & names
        assert sorted(site.short(api.ids("Slot?status=free"))) == ["new", "s1", "s2"]


def test_what_leaves_a_filter_is_no_longer_ours(site):
    visit = {"category": [concept("visit")]}
    site.put(*ward(1, 1))
    site.put(schedule(active=True))
    filters = {"request_filter": [("category", "visit")], "schedule_filter": [("active", "true")]}
    with beside(site, **filters) as api:

        def ours():
            polled(api)
            return site.short(api.ids("ServiceRequest") + api.ids("Slot"))

        assert ours() == ["s1"]
        site.put(request(**visit), request("lab"), schedule(active=False))
        assert ours() == ["r1"]
        site.put(request(), schedule(active=True))
        assert ours() == ["s1"]


def test_with_no_history_a_deleted_slot_is_found_out_at_booking(site):
    def no_history(sent, forward):
        return outcome(400, "no history") if "_history" in sent.url.path else forward()

    site.put(*ward(1, 2))
    with proxy(site.url, no_history) as url, beside(site, url) as api:
        polled(api)
        site.http.delete(site.full("Slot/s1")).raise_for_status()
        api.batch()
    assert site.booked() == {"r1": ["s2"]}


def test_a_request_revoked_during_the_solve_is_not_booked(site):
    from adapter.solver import solve

    site.put(*ward(1, 1))
    with beside(site) as api:
        hospital = read_hospital(api.record.entries(), api.settings.policy, NOW)
        planned = changes(hospital, solve(hospital.problem, api.settings.policy), tag=site.tag)
        site.put(request(status="revoked"))
        assert api.record.write(planned).lost == {site.full("ServiceRequest/r1")}
        assert (api.batch()["booked"], site.live()) == ([], [])


@on("r4", "r5")
def test_submitting_and_cancelling_go_through_to_the_server(site):
    with beside(site) as api:
        polled(api)
        hospital = [site.own(one, tagged=False) for one in ward(1, 1)]
        api.http.post("/fhir", json=bundle(hospital)).raise_for_status()
        api.http.headers.update(as_patient(f"{site.prefix}p1"))
        api.http.post(f"/fhir/{site.full('ServiceRequest/r1')}/$cancel").raise_for_status()
        assert site.task("r1")["status"] == "cancelled"

        order = site.own(request(), tagged=False)
        made = api.http.post("/fhir/ServiceRequest", json=order, headers=bearer())
        name = api.http.get(made.headers["Location"]).json()["id"]
        api.batch()
        polled(api)
        assert (site.booked(), len(api.ids("Appointment"))) == ({name: ["s1"]}, 1)

        assert api.http.post(f"/fhir/ServiceRequest/{name}/$cancel").json()["status"] == "cancelled"
        assert (site.live(), site.get("Slot/s1")["status"]) == ([], "free")
        assert site.short(api.ids("Slot?status=free")) == ["s1"]
        assert api.batch()["booked"] == []
        swept(api)
        assert [task["status"] for task in api.search(f"Task?focus={name}")] == ["cancelled"]


# Create the Task, claim it, test the guard, claim the Slot, create the Appointment, complete the
# Task, release the Slot.
@pytest.mark.parametrize("nth", range(3, 8))
def test_a_cancellation_in_the_middle_of_a_claim_holds(site, nth):
    site.put(*ward(1, 1))
    writes, answers = count(1), []
    with beside(site) as api:

        def cancel():
            return api.http.post(f"/fhir/{site.full('ServiceRequest/r1')}/$cancel").status_code

        def meddle(sent, forward):
            if is_write(sent) and next(writes) == nth:
                answers.append(cancel())
            return forward()

        with proxy(site.url, meddle) as url, desk(site, "claim-first", url=url) as ours:
            ours.write(planned(site, r1="s1"))
        assert answers == [200] or (answers, cancel()) == ([409], 200)
    assert (site.live(), site.task("r1")["status"]) == ([], "cancelled")
    assert site.get("Slot/s1")["status"] == "free"


@pytest.mark.parametrize(("answer", "status"), [(None, 503), (500, 503), (403, 502), (422, 422)])
def test_a_write_that_the_server_did_not_take_is_never_answered_as_done(site, answer, status):
    def refuse(sent, forward):
        return (answer and outcome(answer, "no")) if is_write(sent) else forward()

    with proxy(site.url, refuse) as url, beside(site, url) as api:
        assert complaint(api.http.post("/fhir/ServiceRequest", json=request())) == (status,)
        assert api.scope.resources.revision() == 0


def test_the_servers_own_words_stay_out_of_the_log(site, caplog):
    def refuse(sent, forward):
        return forward() if "metadata" in sent.url.path else outcome(400, "no Mario Rossi here")

    with proxy(site.url, refuse) as url, beside(site, url) as api:
        assert complaint(api.http.post("/fhir/ServiceRequest/r1/$cancel")) == (502,)
    assert "answered 400" in caplog.text
    assert "Rossi" not in caplog.text


def test_a_request_outside_the_selection_cannot_be_cancelled(site):
    site.put(patient(), request(), tagged=False)
    with beside(site) as api:
        assert complaint(api.http.post(f"/fhir/{site.full('ServiceRequest/r1')}/$cancel")) == (404,)
    assert site.get("ServiceRequest/r1")["status"] == "active"


def activated(site):
    """Our Subscriptions, once HAPI has switched them on, which it does some seconds later."""
    eventually(lambda: {one["status"] for one in site.all("Subscription")} == {"active"})
    return site.all("Subscription")


@on("r4", "r5")
def test_subscriptions_are_made_once_and_renewed_when_switched_off(site):
    with beside(site) as api, Client(api.settings.server) as client:
        settings = replace(api.settings, hook_secret="s" * 64)
        hook_url = f"{site.url}/{site.prefix}hook"
        try:
            subscriptions.renew(client, settings, hook_url)
            first, second = activated(site)
            site.insist("PUT", first | {"status": "off"})
            subscriptions.renew(client, settings, hook_url)
            on_again = site.all("Subscription", status="requested,active")
            assert {one["id"] for one in on_again} == {first["id"], second["id"]}
        finally:
            site.unsubscribe()


@pytest.mark.parametrize(
    ("status", "refusals", "tries"), [(409, 2, 3), (412, 1, 2), (409, 99, ATTEMPTS), (403, 1, 1)]
)
def test_a_renewal_that_loses_to_the_servers_own_write_is_tried_again(
    site, status, refusals, tries
):
    updates = []

    def collide(sent, forward):
        if sent.method == "PUT" and b"/hooks/Slot" in sent.content:
            updates.append(sent)
            if len(updates) <= refusals:
                return outcome(status, "no")
        return forward()

    def renew(secret):
        settings = Settings("", DEFAULT, selection=Selection(site.tag), hook_secret=secret)
        subscriptions.renew(client, settings, f"{site.url}/{site.prefix}hook")

    with proxy(site.url, collide) as url, Client(ServerSettings(url)) as client:
        client.sleep = lambda _: None
        try:
            renew("old" * 16)
            if refusals < tries:
                activated(site)
                renew("new" * 16)
                headers = [one["channel"]["header"] for one in site.all("Subscription")]
                assert headers == [[f"Authorization: Bearer {'new' * 16}"]] * 2
            else:
                with pytest.raises(ServerError, match=f"answered {status}"):
                    renew("new" * 16)
        finally:
            site.unsubscribe()
    assert len(updates) == tries


def test_a_poll_brings_closures_care_and_answers_whatever_their_tag(site):
    site.put(*ward(3, 4), location("building"))
    site.change("Location/l1", partOf=ref("Location/building"))
    with beside(site) as api:
        with desk(site, database="other") as other:
            other.write(planned(site, r1="s1", r2="s2"))
        polled(api)
        (booked,) = site.all("Appointment", patient=site.full("Patient/p2"))
        answer = resource("AppointmentResponse", "no", participantStatus="declined")
        answer = site.own(answer, tagged=False) | {"appointment": ref(key_of(booked))}
        site.http.put(key_of(answer), json=answer).raise_for_status()
        care = {"subject": ref("Patient/p3"), "basedOn": [ref("ServiceRequest/r3")]}
        site.put(
            schedule("closed", ["Location/building"], None),
            slot("closed", "07:00", of="closed", minutes=90, status="busy-unavailable"),
            resource("Procedure", "done", status="completed", **care),
            resource("Procedure", "unrelated", status="completed", subject=ref("Patient/p3")),
            tagged=False,
        )
        held = polled(api)
        assert site.full("Procedure/unrelated") not in held
        assert held == swept(api)
        report = site.short(api.batch())
        assert {
            one["request"]: one["reason"] for one in report["cancelled"] + report["closed"]
        } == {
            "ServiceRequest/r1": "absence",
            "ServiceRequest/r2": "patient_declined",
            "ServiceRequest/r3": "already_served",
        }


@on("r5")
@pytest.mark.parametrize("last", ["member", "appointment"])
def test_a_poll_brings_the_appointments_of_a_patients_group(site, last):
    group = resource("Group", "g1", type="person", actual=True)
    news = {
        "member": group | {"member": [{"entity": ref("Patient/p1")}]},
        "appointment": appointment(actors=["Group/g1"]),
    }
    site.put(*ward(1, 1))
    site.put(group, tagged=False)
    site.put(*(one for name, one in news.items() if name != last), tagged=False)
    with beside(site, poll_overlap=0) as api:
        time.sleep(1.1)
        polled(api)
        site.put(news[last], tagged=False)
        assert site.full("Appointment/a1") in polled(api)


@pytest.mark.parametrize("how", ["forbidden", "unlisted", "unknown"])
def test_the_service_runs_on_a_server_that_withholds_the_optional_types(site, how, caplog):
    site.put(*ward(1, 3))
    with proxy(site.url, without_events(how)) as url, beside(site, url) as api:
        assert len(api.batch()["booked"]) == 1
        site.put(patient("p2"), request("r2", who="p2"))
        polled(api)
        portal = Portal(api, site)
        portal.book(portal.find("p2")[0])
        assert api.batch()["booked"] == []
    assert len(site.live()) == 2
    assert caplog.text.count("search for Procedure") <= 2


def test_a_first_copy_that_breaks_off_is_not_served_and_the_next_leaves_nothing_stale(site):
    site.put(*ward(1, 3))
    is_down = True

    def refuse(sent, forward):
        return outcome(400, "no") if is_down and "/Appointment" in sent.url.path else forward()

    with proxy(site.url, refuse) as url, beside(site, url) as api:
        with pytest.raises(ServerError):
            polled(api)
        assert complaint(api.http.get("/fhir/Slot")) == (503,)
        site.http.delete(site.full("Slot/s3")).raise_for_status()
        is_down = False
        assert site.full("Slot/s3") not in polled(api)
        assert site.short(api.ids("Slot")) == ["s1", "s2"]


def test_a_first_copy_drops_the_slots_that_it_stored_early_and_did_not_select(site):
    site.put(*ward(1, 1), practitioner("d2"), schedule("c2", ["Practitioner/d2"]), tagged=False)
    site.put(*ward(1, 1), slot("in-an-untagged-schedule", of="c2"))
    with beside(site) as api:
        assert site.full("Slot/in-an-untagged-schedule") not in polled(api)
        assert site.short(api.ids("Slot")) == ["s1"]
