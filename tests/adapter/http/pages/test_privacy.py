"""Walks every route of the pages, so that a new one is covered without being listed."""

import re

import pytest

from adapter.http.pages.routes import ROUTERS
from tests.adapter.http.pages.visitor import Seen, Visitor
from tests.mapping.fhir.builders import appointment, request, slot

ROUTES = sorted(
    (method, route.path) for one in ROUTERS for route in one.routes for method in route.methods
)
OF_PATIENTS = [route for route in ROUTES if route[1].startswith("/patient")]
OF_THE_OFFICE = [route for route in ROUTES if route[1].startswith("/office")]
ACTS = ("accept", "decline", "earlier", "no-earlier", "approve", "reject", "book")
KINDS = ("ServiceRequest", "Appointment", "Slot", "Task", "Flag")


@pytest.fixture
def annas(api, anna):
    """The ids of her request, her booking, an offer to her, and a class that she shares."""
    api.load([slot(name, "09:00", 20 + day) for day, name in enumerate(("s1", "s2", "s3"))])
    api.batch()
    anna.open("/patient").press("Offer me")
    api.load([slot("soon"), appointment("group", day=9, actors=["Patient/p1", "Patient/p2"])])
    api.batch()
    ids = api.ids("Appointment")
    assert len(ids) == 3
    return ["r1", *ids]


def state(api):
    return [api.search(kind) for kind in KINDS], api.read("Patient/p1"), api.read("../batches")


def token_of(visitor, path):
    return visitor.open(path).all("//input[@name='token']/@value")[0]


def test_one_patient_reaches_nothing_of_anothers(api, annas, niccolo):
    before, token = state(api), token_of(niccolo, "/patient")
    theirs = {"patient": "p1", "subject": "Patient/p1", "extent": "request", "token": token}
    for method, path in OF_PATIENTS:
        if path.endswith("sign-out"):
            continue
        for identity in annas:
            for act in ACTS if (method, path) == ("POST", "/patient") else ACTS[:1]:
                fields = theirs | {"act": act, "id": identity}
                how = {"data" if method == "POST" else "params": fields}
                page = Seen(
                    niccolo.http, niccolo.http.request(method, path.format(id=identity), **how)
                )
                assert not re.search("Anna|Verdi|March 2026", page.text), path
                if "{id}" in path or (method, path) == ("POST", "/patient"):
                    assert page.status == 404, (method, path, act)
    assert state(api) == before


def test_each_session_opens_only_its_own_area(api, annas, anna, clerk):
    before = state(api)
    stolen = Visitor(api)
    stolen.http.cookies["prenota-office"] = anna.http.cookies["prenota-patient"]
    for visitor, token, routes in (
        (anna, token_of(anna, "/patient"), OF_THE_OFFICE),
        (stolen, token_of(anna, "/patient"), OF_THE_OFFICE),
        (clerk, token_of(clerk, "/office"), OF_PATIENTS),
        (Visitor(api), "", OF_PATIENTS + OF_THE_OFFICE),
    ):
        for method, path in routes:
            response = visitor.http.request(method, path.format(id="r1"), data={"token": token})
            assert (response.status_code, "Verdi" in response.text) == (401, False), path
    assert state(api) == before


def test_every_form_needs_this_browsers_token_and_this_site(api, annas, anna, clerk, niccolo):
    tokens = {one: token_of(one, "/patient") for one in (anna, niccolo)}
    tokens[clerk] = token_of(clerk, "/office")
    before, posts = state(api), [path for method, path in ROUTES if method == "POST"]
    assert len(posts) > 12
    for path in posts:
        visitor = anna if path.startswith("/patient") else clerk
        address = path.format(id="r1" if "requests" in path else annas[1])
        for token, site in (
            ("", "same-origin"),
            ("è", "same-origin"),
            (tokens[niccolo], "same-origin"),
            (tokens[visitor], "cross-site"),
            (tokens[visitor], "same-site"),
        ):
            fields = {"token": token, "extent": "request"}
            response = visitor.http.post(address, data=fields, headers={"Sec-Fetch-Site": site})
            assert response.status_code == 403, (path, site)
    assert state(api) == before


def test_every_page_is_sent_with_a_strict_policy_and_needs_no_looser_one(api, annas, anna, clerk):
    (booked,) = api.ids("Appointment?status=booked&based-on=r1")
    before = state(api)
    for path in (path for method, path in ROUTES if method == "GET" and "/static/" not in path):
        visitor = anna if path.startswith("/patient") else clerk
        response = visitor.http.get(path.format(id="r1" if "requests" in path else booked))
        others = ("messages/", "absences/", "agendas/{", "batches/", "patients/")
        others += ("proposals", "shadow.csv")
        lacks_its_link = path.startswith(
            ("/sign-in/", "/visit", *(f"/office/{it}" for it in others))
        )
        assert response.status_code == (404 if lacks_its_link else 200), path
        assert response.headers["cache-control"] == "no-store"
        assert set(response.headers["content-security-policy"].split("; ")) == {
            *("default-src 'none'", "style-src 'self'", "img-src 'self'"),
            *("form-action 'self'", "base-uri 'none'", "frame-ancestors 'none'"),
        }
        if response.headers["content-type"].startswith("text/html"):
            page = Seen(visitor.http, response)
            assert page.all("//script|//style|//@style|//@*[starts-with(name(), 'on')]") == []
            assert all(re.match("/(?!/)|#", one) for one in page.all("//@href|//@src|//@action"))
    assert state(api) == before


def test_odd_values_break_no_page(api, annas, anna, clerk):
    names = "page before days day from of show urgency q lang done link next act id choice batch"
    names += (
        " back pick part doctor site first last until added who mark status minutes zone closed"
    )
    tokens = {anna: token_of(anna, "/patient"), clerk: token_of(clerk, "/office")}
    (booked,) = api.ids("Appointment?status=booked&based-on=r1")
    for method, path in OF_PATIENTS + OF_THE_OFFICE:
        if path.endswith(("sign-out", "requests/{id}/cancel")):
            continue
        visitor = anna if path.startswith("/patient") else clerk
        address = path.format(id="r1" if "requests" in path else booked)
        for odd in ("-1", "9" * 30, "\0", "²", "0001-01-01", "9999-12-31"):
            fields = dict.fromkeys(names.split(), odd)
            data = fields | {"token": tokens[visitor]} if method == "POST" else None
            response = visitor.http.request(method, address, params=fields, data=data)
            assert response.status_code < 500, (method, path, odd)
            assert "fhir" not in response.headers["content-type"], (method, path, odd)


def test_the_access_log_says_who_saw_whom(api, clerk, anna):
    api.load([request("r2", who="p2")])
    clerk.open("/office?q=verdi")
    anna.open("/patient")
    anna.open("/patient/requests/r2/cancel")
    seen = api.http.get("/access-log?count=3").json()["accesses"]
    assert [(one["who"], one["path"], one["status"], one["patients"]) for one in seen] == [
        ("Patient/p1", "/patient/requests/r2/cancel", 404, []),
        ("Patient/p1", "/patient", 200, ["Patient/p1"]),
        ("clerk", "/office", 200, ["Patient/p1"]),
    ]
    assert "verdi" not in str(seen) + api.http.get("/metrics").text
