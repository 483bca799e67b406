"""Every page in Chromium: axe-core, a phone's width, the keyboard and the security policy.

Set PRENOTA_TEST_SCREENSHOTS to a folder, to keep a picture of each.
"""

import os
import re
import threading
from contextlib import contextmanager
from itertools import chain
from pathlib import Path

import pytest
import uvicorn
from axe_playwright_python.sync_playwright import Axe

from adapter.cli.serving import listen, url_of
from adapter.http.auth_middleware import AuthSettings
from adapter.http.pages import page as rendering
from adapter.messages.links import VisitLinks
from adapter.messages.messenger import Messenger
from adapter.messages.planning import turn_on_or_off
from adapter.operations.indicators.cached import Indicators, Latest
from adapter.settings import MessageSettings
from adapter.worker.batching import Batching
from mapping.model.problem import Code
from mapping.model.rollout import Rollout
from tests.adapter.http.api.harness import KEY, running
from tests.adapter.http.pages.browser import DESKTOP, PHONE, chromium, new_page
from tests.adapter.http.pages.visitor import URL, hospital, link, named, signed_in
from tests.adapter.messages.post_office import reachable
from tests.mapping.fhir.builders import (
    appointment,
    flag,
    policy,
    ref,
    request,
    schedule,
    slot,
    when,
)

WCAG = ["wcag2a", "wcag2aa", "wcag21a", "wcag21aa", "wcag22aa", "best-practice"]
# Preloading would fetch the style sheet from a script, which the security policy forbids.
VIOLATIONS = """async tags => {
    const found = await axe.run({runOnly: tags, preload: false, resultTypes: ['violations']});
    return found.violations.flatMap(rule => rule.nodes.map(node => [rule.id, node.html]));
}"""
OVERFLOW = "document.documentElement.scrollWidth - document.documentElement.clientWidth"
# What can be operated, and is out of the Tab order or has no ring when it has the focus.
UNREACHABLE = """[...document.querySelectorAll('a, button, input, select, textarea, summary')]
    .filter(one => one.type !== 'hidden' && !one.disabled)
    .filter(one => {
        one.focus({focusVisible: true});
        const ring = getComputedStyle(one).outlineStyle !== 'none';
        return one.tabIndex !== 0 || document.activeElement !== one || !ring;
    }).map(one => one.outerHTML)"""
WHEELCHAIR = Code("http://snomed.info/sct", "105503008")
LONG_NAME = "Pierfrancescomariavittorioemanuele" * 2


@contextmanager
def on_a_port(app):
    with listen("127.0.0.1", 0) as listener:
        server = uvicorn.Server(uvicorn.Config(app, log_config=None, lifespan="off", ws="none"))
        thread = threading.Thread(target=server.run, args=([listener],))
        url = url_of(listener)
        thread.start()
        try:
            yield url
        finally:
            server.should_exit = True
            thread.join()


def fill(api):
    """Something of every kind. Returns the id of Anna's booking."""
    far = [slot(f"s{n}", "09:00", 20 + n) for n in (1, 2, 3)]
    others = [schedule("c2", service="eye"), *(slot(f"e{n}", f"1{n}:00", of="c2") for n in (1, 2))]
    late = {"priority": "stat", "occurrencePeriod": {"end": when(day=-1)}}
    requests = [
        request("proposal", who="p2", intent="proposal", note=[{"text": LONG_NAME}]),
        request("waits", service="skin", **late),
        request("unusable", service=None),
        *(request(f"eye{n}", who=f"p{n}", service="eye") for n in (2, 3)),
        *(request(f"more{n}", who="p3", service="skin") for n in range(3)),
    ]
    turn_on_or_off(api.scope, api.settings)
    api.load(hospital(reachable(), named("p3", "Anna", LONG_NAME), *far, *others, *requests))
    api.end_batch()
    signed_in(api, "p1").open("/patient").press("Offer me")
    api.load([slot("soon", "15:00"), schedule("c2", service="eye", active=False)])
    api.end_batch()
    api.load([request("new", who="p2")])
    return api.ids("Appointment?based-on=r1&status=booked")[0]


def tell(api):
    """Words the messages, and returns the paths of a letter and of each kind of link."""
    repository = api.http.app.state.services.repository
    with api.scope.store.lease("mail") as lease:
        messenger = Messenger(repository, lease, None)
        while messenger.step():
            pass
    links = VisitLinks(KEY, api.scope.key)
    booking, offer = (
        "visit?link=" + links.token(f"Appointment/{id}", "Patient/p1")
        for status in ("booked", "pending")
        for id in api.ids(f"Appointment?based-on=r1&status={status}")
    )
    return {
        "letter": f"office/messages/{api.scope.outbox.for_office()[0].id}",
        "visit": booking,
        "visit-change": f"{booking}&step=change",
        "visit-cancel": f"{booking}&step=cancel",
        "visit-offer": offer,
    }


def tour(page, url, booking, told, monkeypatch):
    """Stops at each page, and at each form with a mistake in it."""

    def send(selector="main form[method=post] button"):
        with page.expect_navigation():
            page.locator(selector).first.click()

    for name, path in (("sign-in", "/office"), ("spent-link", "/sign-in?link=spent")):
        page.goto(url + path)
        yield name
    for name in told.keys() - {"letter"}:
        page.goto(f"{url}/{told[name]}")
        yield name
    for patient in ("p1", None):
        page.goto(link(patient, url))
        if patient:
            yield "link"
        send()
    page.goto(f"{url}/{told['letter']}")
    yield "letter"
    for path in (
        *("office", "office?show=booked", "office?q=nobody", "office/requests/waits"),
        *("office/requests/new", "office/requests/r1", "office/requests/waits/cancel"),
        *(f"office/appointments/{booking}", "office/calendar", "office/batches?done=started"),
        *("office/indicators", "office/problems", "office/cancellations", "office/connection"),
        *("office/review", "office/messages", "office/messages?show=office"),
        *("office/new?q=anna", "office/todo", "office/day?day=2026-03-03", "office/batches/1"),
        *(f"patient/appointments/{booking}/times", "patient/requests/waits/times"),
        *("office/nowhere", "patient", "patient/requests/waits/cancel"),
    ):
        page.goto(f"{url}/{path}")
        yield path.replace(booking, "one")
    yield from office_work(page, url, send)
    for path in (
        *("office/new", "office/patients/p1", "office/agendas/new", "office/import"),
        *("office/requests/proposal", f"office/appointments/{booking}/cancel", "patient/ask"),
        *("patient/needs", f"patient/appointments/{booking}/cancel"),
    ):
        page.goto(f"{url}/{path}")
        yield path.replace(booking, "one")
        for box in page.locator("[value$=_of_day]").all():
            box.check()
        send()
        assert page.locator(".notice.bad").count() == 1
        yield f"{path.replace(booking, 'one')}-mistake"
    monkeypatch.setattr(Indicators, "latest", lambda *_: Latest(None, is_renewing=True))
    page.goto(f"{url}/office/indicators")
    yield "office/indicators-to-come"
    monkeypatch.setattr(
        Indicators, "latest", lambda self, days: Latest(self.current(days), True, True, True)
    )
    page.reload()
    yield "office/indicators-outdated"


def gradual_start(page, url, api):
    """The hospital books one request where a patient with a wheelchair cannot go."""
    orders = [request(f"late{n}", who=f"w{n}", service="ear") for n in (1, 2)]
    people = [named("w1", "Ada", "Neri"), named("w2", "Ugo", "Bruni")]
    times = [slot(f"o{n}", f"0{n}:00", 9, of="c3") for n in (6, 7, 8)]
    api.load([schedule("c3", service="ear"), *times, *people, *orders])
    for name, rollout in (("shadow", Rollout()), ("proposals", Rollout(proposes=True))):
        object.__setattr__(api.settings, "rollout", rollout)
        api._batching = Batching(api.settings, api.scope, api.lease, api.stack)
        api.end_batch()
        by_hand = appointment("hand", "08:00", 9, actors=["Patient/w1"], based_on="late1")
        api.load([by_hand | {"slot": [ref("Slot/o8")]}, flag(WHEELCHAIR, "wheels", "w1")])
        api.end_batch()
        page.goto(f"{url}/office/{name}")
        assert page.locator("tbody tr").count()
        yield f"office/{name}"


def office_work(page, url, send):
    page.goto(f"{url}/office/plan")
    page.fill("#hours", "4")
    send("main form button")
    assert "The hours tried" in page.content() or "Le ore provate" in page.content()
    yield "office/plan"
    page.goto(f"{url}/office/agendas/new")
    typed = {"site": "Nord", "doctor": "Dr Bianchi", "visit": "Cardiology visit", "minutes": "20"}
    for name, value in (typed | {"mon": "9-13", "thu": "9-11, 14-16"}).items():
        page.fill(f"#{name}", value)
    page.select_option("#zone", "Europe/Rome")
    send()
    yield "office/agendas"
    send("tbody a")
    yield "office/agenda"
    page.goto(f"{url}/office/requests/new?day=2026-03-05")
    send("[name=pick][value='2026-03-05']")
    yield "office/choosing"
    page.goto(f"{url}/office/import")
    rows = b"Cognome;Nome;Data di nascita;Prestazione;Note\nNeri;Ada;13/01/1950;ECG;\nNeri;;;ECG;"
    page.set_input_files("[type=file]", {"name": "a.csv", "mimeType": "text/csv", "buffer": rows})
    send()
    yield "office/import-preview"
    page.goto(f"{url}/office/absences?of=Practitioner/d1&first=2026-03-03")
    yield "office/absences"
    send()
    yield "office/absence"
    send()


@pytest.mark.parametrize("size", [DESKTOP, PHONE], ids=["wide", "narrow"])
@pytest.mark.parametrize("locale", ["en-GB", "it-IT"], ids=["en", "it"])
def test_every_page(tmp_path, monkeypatch, locale, size):
    shown, show = set(), rendering.Page.show
    monkeypatch.setattr(
        rendering.Page, "show", lambda *given, **more: shown.add(given[1]) or show(*given, **more)
    )
    monkeypatch.setattr(rendering, "ROWS", 4)
    auth = AuthSettings(KEY, oidc_issuer="https://login.hospital.test", oidc_client_id="web")
    cautious = policy(rescheduling={"most_cancellations": 1})
    faults = []
    with (
        running(tmp_path / "db", auth, policy=cautious, messages=MessageSettings(URL, KEY)) as api,
        on_a_port(api.http.app) as url,
        chromium() as browser,
    ):
        booking, page = fill(api), new_page(browser, size, locale=locale)
        told = tell(api)
        shown.clear()
        page.add_init_script(Axe().axe_script)
        page.on("console", lambda one: "Security Policy" in one.text and faults.append(one.text))
        for name in chain(
            tour(page, url, booking, told, monkeypatch), gradual_start(page, url, api)
        ):
            assert page.get_attribute("html", "lang") == locale[:2]
            if folder := os.environ.get("PRENOTA_TEST_SCREENSHOTS"):
                file = f"{locale[:2]}-{size['width']}-{re.sub('[^a-z]+', '-', name)}.png"
                page.screenshot(path=Path(folder, file), full_page=True)
            faults += [(name, *one) for one in page.evaluate(VIOLATIONS, WCAG)]
            faults += [(name, "keyboard", one) for one in page.evaluate(UNREACHABLE)]
            faults += [(name, "too wide", extra) for extra in [page.evaluate(OVERFLOW)] if extra]
        assert faults == []
        page.set_content("<img src=data:,>")
        assert "image-alt" in dict(page.evaluate(VIOLATIONS, WCAG)), "axe-core saw nothing"
    templates = Path(rendering.__file__).with_name("templates")
    every = {path.relative_to(templates).as_posix() for path in templates.rglob("*.html")}
    assert every - shown == {"base.html", "macros.html", "lists.html", "times.html"}
