"""`prenota serve` as it is run: with a real SMTP server, Chromium, kills and two replicas."""

import os
import random
import signal
from collections import Counter

from tests.adapter.db.databases import new_database
from tests.adapter.http.pages.browser import PHONE, chromium, new_page, press
from tests.adapter.http.pages.visitor import hospital, link
from tests.adapter.messages.post_office import SENDER, links_in, reachable
from tests.adapter.worker.processes import eventually
from tests.mapping.fhir.builders import bundle, request, slot
from tests.servers.site import ward


def load(service, *resources):
    service.http.post("/fhir", json=bundle(resources)).raise_for_status()
    service.http.post("/batches").raise_for_status()


def test_one_patient_cancels_by_the_link_and_another_accepts_the_time(serve, smtp, tmp_path):
    def mail(to, subject):
        wanted = (f"{to}@patients.example", subject)
        return service.until(
            lambda: next((one for one in smtp.mails if (one["To"], one["Subject"]) == wanted), None)
        )

    service = serve("--interval", 86_400, "--smtp-url", smtp.url, "--mail-from", SENDER).settled()
    people = reachable(), reachable("p2", "Bruno")
    load(service, *hospital(*people, slot(day=3), without=["Slot/s2", "Slot/s3"]))
    first = mail("p1", "Your appointment is booked")
    load(service, request("r2", who="p2"), slot("s9", day=20))
    mail("p2", "Your appointment is booked")
    with chromium() as browser:
        bruno, anna = new_page(browser, PHONE), new_page(browser, PHONE)
        bruno.goto(link("p2", service.url, (tmp_path / "prenota.key").read_bytes().strip()))
        press(bruno, "button", "Sign in")
        press(bruno, "button", "Offer me an earlier time")

        anna.goto(links_in(first)[0])
        press(anna, "link", "Cancel the appointment")
        press(anna, "button", "I no longer need it")
        mail("p1", "Your appointment is cancelled")

        bruno.context.clear_cookies()
        bruno.goto(links_in(mail("p2", "An earlier appointment is free"))[0])
        press(bruno, "button", "Accept the earlier time")
        assert "Thursday 5 March 2026 at 09:00" in bruno.inner_text("main")
    mail("p2", "Your appointment has been moved")
    (booked,) = service.search("Appointment?status=booked")
    assert booked["slot"] == [{"reference": "Slot/s1"}]
    assert booked["participant"][0]["status"] == "accepted"
    assert not any(word in service.output() for word in ("patients.example", "Bruno", "link="))


def test_no_message_is_lost_across_kills_two_replicas_and_an_outage(serve, smtp, tmp_path):
    count, chance = 60, random.Random(0)
    options = ["--smtp-url", smtp.url, "--mail-from", SENDER, "--public-url", "https://cup.example"]
    options += ["--database", new_database("postgresql", tmp_path), "--lease-seconds", 2]
    replicas = [serve(*options).settled(), serve(*options).ready()]
    people = [reachable(f"p{n}") for n in range(1, count + 1)]
    resources = {(one["resourceType"], one["id"]): one for one in (*ward(count, count), *people)}
    smtp.stop()
    load(replicas[0], *resources.values())
    eventually(lambda: len(replicas[0].search("Appointment?_count=100")) == count, *replicas)
    eventually(lambda: any(one.said("messages wait") for one in replicas), *replicas)

    def kill_both():
        for one in replicas:
            one.signal(signal.SIGKILL)

    # These kills come after the server has the mail, and before the sender can record that.
    unrecorded, kills_at = [], sorted(chance.sample(range(5, count - 5), 2))

    def on_mail(mail):
        if len(smtp.mails) in kills_at:
            unrecorded.append(mail["To"])
            kill_both()

    smtp.on_mail = on_mail
    smtp.start()
    for number in (1, 2):
        eventually(lambda number=number: len(unrecorded) == number, *replicas)
        for one in replicas:
            one.kill()
            one.start()
    eventually(lambda: len({mail["To"] for mail in smtp.mails}) == count, *replicas)
    eventually(lambda: len(smtp.mails) == count + 2, *replicas)
    for one in replicas:
        os.kill(one.process.pid, signal.SIGTERM)
        one.process.wait()
    # Both kills may hit the same mail, which then arrives three times.
    received = Counter(mail["To"] for mail in smtp.mails)
    assert received - Counter(set(received)) == Counter(unrecorded)
    assert len({mail["Message-ID"] for mail in smtp.mails}) == count
