"""Four EHRs that take only Appointments, each behind a proxy at which a test can meddle."""

import json
from collections import Counter
from contextlib import ExitStack, contextmanager, suppress

import pytest

from adapter.client import ServerSettings
from adapter.client.selection import Selection
from adapter.files.server_profile import load_profile
from tests.adapter.http.api.harness import running
from tests.adapter.worker.processes import Service
from tests.hapi.fixtures import fresh_tag, hapi_url
from tests.mapping.fhir.builders import appointment, bundle, patient
from tests.servers.proxy import is_write, outcome, proxy, serving
from tests.servers.site import Site
from tests.servers.stand_ins import Isik, Oracle, Refusal, actors

PROFILES = {"hapi": "standard", "prenota": "ihe", "oracle": "oracle", "isik": "isik"}
every_ehr = pytest.mark.parametrize("name", PROFILES)
RIVALS = [patient(f"x{number}") for number in range(12)]


def is_booking(request):
    return request.method == "POST" and b'"cancelled"' not in request.content


class Ehr:
    """Ids are short in a test. `meddle(request, forward)` answers the calls that Prenota makes."""

    tag = None

    def __init__(self, name, resources, folder, stack):
        self.name, self.folder, self.stack = name, folder, stack
        self.meddle = lambda _request, forward: forward()
        self.writes = []
        self.orders = [one for one in resources if one["resourceType"] == "ServiceRequest"]
        rest = [one for one in (*resources, *RIVALS) if one not in self.orders]
        self.url = stack.enter_context(proxy(self.start(rest), self._answer))
        self.profile = folder / "profile.toml"
        self.profile.write_text(f'extends = "{PROFILES[name]}"\n[write]\nsettle_seconds = 3\n')

    def _answer(self, request, forward):
        if is_write(request):
            self.writes.append(request)
            if not request.url.path.startswith("/fhir/Appointment"):
                return outcome(403, "only Appointments may be written")
        return self.meddle(request, forward)

    def full(self, key):
        return key

    @property
    def arguments(self):
        tag = ["--tag", "|".join(self.tag)] if self.tag else []
        return ["--server", self.url, "--server-profile", str(self.profile), *tag]

    def prenota(self, *, orders=True, read_only=False, **more):
        """Prenota in this process, with the orders that it cannot read given through its API."""
        profile = load_profile(str(self.profile))
        server = ServerSettings(self.url, profile=profile, read_only=read_only)
        api = self.stack.enter_context(
            running(
                self.folder / "prenota.db", server=server, selection=Selection(self.tag), **more
            )
        )
        if orders and self.orders:
            api.load(self.orders)
        return api

    def live(self):
        """The patient and the Slot of each Appointment that takes time."""
        return sorted(
            (
                min(key for key in actors(one) if key.startswith("Patient/"))[8:],
                link["reference"][5:],
            )
            for one in self.appointments()
            if one["status"] in ("booked", "pending")
            for link in one["slot"]
        )

    def booked(self):
        return [pair for pair in self.live() if not pair[0].startswith("x")]

    def assert_sound(self, patients, sessions=1):
        assert Counter(who for who, _ in self.booked()) == dict.fromkeys(patients, sessions)
        assert set(Counter(slot for _, slot in self.live()).values()) <= {1}
        assert {one.url.path.split("/")[2] for one in self.writes} <= {"Appointment"}


class OnHapi(Ehr):
    """HAPI does not guard its Slots: it takes any number of Appointments for one."""

    def start(self, resources):
        self.tag = fresh_tag()
        self.site = self.stack.enter_context(Site(hapi_url("r4"), self.tag, self.folder))
        self.site.put(*resources, *self.orders)
        self.orders, self.full = [], self.site.full
        return self.site.url

    def appointments(self):
        return self.site.short(self.site.all("Appointment"))

    def rival(self, slot, who):
        if slot not in {taken for _, taken in self.live()}:
            times = {name: self.site.get(f"Slot/{slot}")[name] for name in ("start", "end")}
            self.site.put(appointment(who + slot, actors=[f"Patient/{who}"], slots=[slot]) | times)

    def withdraw(self, slot):
        self.site.change(f"Slot/{slot}", status="busy-unavailable")

    def cancel(self, id):
        found = self.site.http.get(f"Appointment/{id}").json()
        self.site.insist("PUT", found | {"status": "cancelled"})


class OnPrenota(Ehr):
    """A second Prenota with no worker, which books only what it is asked to."""

    def start(self, resources):
        (folder := self.folder / "ehr").mkdir()
        service = Service(folder, "--role", "api", "--no-auth", "--rate-limit", 100_000)
        self.stack.callback(service.close)
        self.service, self.http = service.ready(), service.http
        self.http.post("/fhir", json=bundle(resources)).raise_for_status()
        return f"{service.url}/fhir"

    def appointments(self):
        return self.service.search("Appointment?_count=500")

    def _book(self, resource):
        inputs = [{"name": "appointment-resource", "resource": resource}]
        body = {"resourceType": "Parameters", "parameter": inputs}
        return self.http.post("/fhir/Appointment/$book", json=body)

    def rival(self, slot, who):
        times = {
            name: self.http.get(f"/fhir/Slot/{slot}").json()[name] for name in ("start", "end")
        }
        sent = appointment(actors=[f"Patient/{who}"], slots=[slot], service="cardio") | times
        del sent["id"]
        self._book(sent | {"status": "pending"})

    def withdraw(self, slot):
        found = self.http.get(f"/fhir/Slot/{slot}").json() | {"status": "busy-unavailable"}
        self.http.put(f"/fhir/Slot/{slot}", json=found).raise_for_status()

    def cancel(self, id):
        found = self.http.get(f"/fhir/Appointment/{id}").json()
        self._book(found | {"status": "cancelled"}).raise_for_status()


class OnStandIn(Ehr):
    def start(self, resources):
        self.ehr = {"oracle": Oracle, "isik": Isik}[self.name](resources)
        return self.stack.enter_context(serving(self.ehr))

    def appointments(self):
        return json.loads(json.dumps(self.ehr.all("Appointment")))

    def rival(self, slot, who):
        with suppress(Refusal):
            self.ehr.take(f"Slot/{slot}", f"Patient/{who}")

    def withdraw(self, slot):
        self.ehr.set_status(f"Slot/{slot}", "busy-unavailable")

    def cancel(self, id):
        self.ehr.set_status(f"Appointment/{id}", "cancelled")

    def assert_sound(self, patients, sessions=1):
        super().assert_sound(patients, sessions)
        assert self.ehr.unlisted == []


@contextmanager
def ehr_with(name, resources, folder):
    kind = {"hapi": OnHapi, "prenota": OnPrenota}.get(name, OnStandIn)
    with ExitStack() as stack:
        yield kind(name, resources, folder, stack)


def slot_in(request):
    """The short id of the Slot that a booking asks for."""
    text = request.content.decode()
    return text.partition('"Slot/')[2].partition('"')[0].rpartition("-")[2]
