"""EHRs in memory, built from their published documentation. They refuse what it does not list."""

import json
import threading
from datetime import datetime
from itertools import count

import httpx

from tests.servers.proxy import outcome

LOCATION = "https://fhir-ehr.cerner.com/r4/StructureDefinition/scheduling-location"
EXTERNAL = {"system": "http://fhir.de/CodeSystem/common-meta-tag-de", "code": "external"}
PAGE = 20


class Refusal(Exception):
    """Its arguments are a status and a reason."""


def require(condition, why, status=400):
    if not condition:
        raise Refusal(status, why)


def moment(text):
    return datetime.fromisoformat(text)


def actors(resource):
    links = [one["actor"] for one in resource.get("participant", ())] or resource.get("actor", ())
    return {link["reference"] for link in links}


class StandIn:
    """`unlisted` keeps each call that the documentation does not allow."""

    def __init__(self, resources):
        self.held, self.unlisted = {}, []
        self._ids, self._pages, self._lock = count(1_000), {}, threading.RLock()
        for one in resources:
            self.store(one)

    def store(self, resource):
        key = f"{resource['resourceType']}/{resource['id']}"
        version = int(self.held[key]["meta"]["versionId"]) + 1 if key in self.held else 0
        self.held[key] = resource | {"meta": {"versionId": str(version)}}
        return self.held[key]

    def all(self, kind):
        with self._lock:
            return [one for one in self.held.values() if one["resourceType"] == kind]

    def take(self, slot, patient, status="booked"):
        """Books as the EHR's own scheduler does: it keeps the Slot, and adds its participants."""
        with self._lock:
            slot = self.held.get(slot)
            require(slot and slot["status"] == "free", "the slot is not available", 422)
            require(patient in self.held, "no such patient", 422)
            schedule = self.held[slot["schedule"]["reference"]]
            site = [one["valueReference"] for one in slot.get("extension", ())]
            links = ({"reference": patient}, *schedule["actor"], *site)
            self.store(slot | {"status": "busy"})
            return self.store(
                {
                    "resourceType": "Appointment",
                    "id": str(next(self._ids)),
                    "status": status,
                    "serviceType": schedule["serviceType"],
                    "start": slot["start"],
                    "end": slot["end"],
                    "slot": [{"reference": f"Slot/{slot['id']}"}],
                    "participant": [{"actor": link, "status": "accepted"} for link in links],
                }
            )

    def set_status(self, key, status):
        with self._lock:
            stored = self.store(self.held[key] | {"status": status})
            for link in stored.get("slot", ()) if status == "cancelled" else ():
                if self.held[link["reference"]]["status"] == "busy":
                    self.store(self.held[link["reference"]] | {"status": "free"})
            return stored

    def __call__(self, request):
        path = request.url.path.removeprefix("/fhir/")
        try:
            with self._lock:
                if request.method != "GET":
                    return self.write(request, path, json.loads(request.content))
                return self._get(request, path)
        except Refusal as refusal:
            status, why = refusal.args
            if status in (400, 405, 412, 415):
                self.unlisted.append(f"{request.method} {request.url}: {why}")
            return outcome(status, why)

    def _get(self, request, path):
        params = request.url.params
        if path == "metadata":
            return httpx.Response(200, json=self.statement())
        if "/" in path:
            require(path.partition("/")[0] in self.SEARCHES, "no such type")
            require(path in self.held, "not found", 404)
            return httpx.Response(200, json=self.held[path])
        if "-page" in params:
            return self._page(request, self._pages[params["-page"]])
        require(path in self.SEARCHES, "no such type")
        require(set(params) <= set(self.SEARCHES[path]), "unknown parameter")
        self.check_search(path, params)
        found = [
            one
            for one in self.all(path)
            if all(self._matches(one, *pair) for pair in params.multi_items())
            if self.is_listed(one, params)
        ]
        return self._page(request, found, total=len(found))

    def _page(self, request, found, **total):
        bundle = {"resourceType": "Bundle", "type": "searchset", **(total if self.COUNTS else {})}
        if request.url.params.get("_summary"):
            return httpx.Response(200, json=bundle)
        if found[PAGE:]:
            self._pages[name := str(next(self._ids))] = found[PAGE:]
            link = request.url.copy_with(params={"-page": name})
            bundle["link"] = [{"relation": "next", "url": str(link)}]
        entries = {"entry": [{"resource": one} for one in found[:PAGE]]} if found else {}
        return httpx.Response(200, json=bundle | entries)

    def _matches(self, resource, name, value):
        values = set(value.split(","))
        match name:
            case "_id" | "status":
                return resource[name.lstrip("_")] in values
            case "start" | "date":
                return (moment(resource["start"]) >= moment(value[2:])) == (value[:2] == "ge")
            case "schedule":
                return resource["schedule"]["reference"] in values
            case "actor":
                return bool(actors(resource) & values)
            case "patient" | "practitioner" | "location":
                return bool(actors(resource) & {f"{name.title()}/{id}" for id in values})
            case "identifier":
                return any(one["value"] in values for one in resource.get("identifier", ()))
            case "service-type":
                (coding,) = self.held[resource["schedule"]["reference"]]["serviceType"][0]["coding"]
                return f"{coding['system']}|{coding['code']}" in values
        return True

    def is_listed(self, resource, params):
        return True

    def statement(self):
        resources = [
            {
                "type": kind,
                "interaction": [{"code": code} for code in ("read", "search-type")],
                "searchParam": [{"name": name} for name in names],
            }
            | (self.WRITES if kind == "Appointment" else {})
            for kind, names in self.SEARCHES.items()
        ]
        return {
            "resourceType": "CapabilityStatement",
            "fhirVersion": "4.0.1",
            "publisher": self.PUBLISHER,
            "rest": [{"mode": "server", "resource": resources}],
        }


def _interactions(*codes):
    return {"interaction": [{"code": code} for code in ("read", "search-type", *codes)]}


class Oracle(StandIn):
    """Oracle Health Millennium R4."""

    PUBLISHER, COUNTS, WRITES = "Cerner", False, _interactions("create", "patch")
    SEARCHES = {  # noqa: RUF012
        "Appointment": ("_id", "patient", "practitioner", "location", "date", "status", "_count"),
        "Slot": ("_id", "service-type", "start", "_count"),
        "Schedule": ("_id",),
        "Patient": ("_id", "identifier", "name", "_count"),
        "Practitioner": ("_id",),
        "Location": ("_id",),
        "ServiceRequest": ("_id", "patient", "subject"),
    }

    def __init__(self, resources):
        """Its Slots name the site, and its Schedules do not."""
        sites = {
            f"Schedule/{one['id']}": one["actor"][-1]
            for one in resources
            if one["resourceType"] == "Schedule"
        }

        def converted(one):
            if one["resourceType"] == "Slot":
                site = sites[one["schedule"]["reference"]]
                return one | {"extension": [{"url": LOCATION, "valueReference": site}]}
            return one | {"actor": one["actor"][:-1]} if "actor" in one else one

        super().__init__(map(converted, resources))

    def check_search(self, kind, params):
        lists = [name for name, _ in params.multi_items() if name not in ("start", "date", "name")]
        require(len(lists) == len(set(lists)), "a parameter is repeated")
        if "_id" in params:
            return
        if kind == "Slot":
            prefixes = sorted(one[:2] for one in params.get_list("start"))
            require("service-type" in params and prefixes == ["ge", "lt"], "needs type and range")
        elif kind == "Appointment":
            require(len({"patient", "practitioner", "location"} & set(params)) == 1, "needs one")
            dates = params.get_list("date")
            require(dates and all("T" in one for one in dates), "needs a date with a time")
        else:
            require({"identifier", "name", "patient", "subject"} & set(params), "needs a parameter")

    def is_listed(self, resource, params):
        return resource["resourceType"] != "Slot" or "_id" in params or resource["status"] == "free"

    def write(self, request, path, body):
        if (request.method, path) == ("POST", "Appointment"):
            allowed = {"resourceType", "status", "slot", "participant", "comment", "reasonCode"}
            require(set(body) <= allowed and body["status"] == "booked", "unsupported field")
            require(len(body["slot"]) == len(body["participant"]) == 1, "one slot, one participant")
            (who,) = body["participant"]
            require(set(who) == {"actor", "status"} and who["status"] == "accepted", "participant")
            made = self.take(body["slot"][0]["reference"], who["actor"]["reference"])
            location = str(request.url.copy_with(path=f"/fhir/Appointment/{made['id']}"))
            return httpx.Response(201, headers={"Location": location, "ETag": 'W/"0"'})
        require(request.method == "PATCH" and path.startswith("Appointment/"), "no such write", 405)
        require(request.headers["Content-Type"] == "application/json-patch+json", "type", 415)
        require("If-Match" in request.headers, "needs If-Match", 412)
        version = self.held[path]["meta"]["versionId"]
        require(request.headers["If-Match"] == f'W/"{version}"', "stale", 409)
        require(body == [{"op": "replace", "path": "/status", "value": "cancelled"}], "patch")
        self.set_status(path, "cancelled")
        return httpx.Response(200, headers={"ETag": f'W/"{int(version) + 1}"'})


class Isik(StandIn):
    """gematik's ISiK Terminplanung. Bookings take turns at being answered at once, and later."""

    PUBLISHER, COUNTS = "A stand-in", True
    WRITES = _interactions("patch") | {
        "operation": [
            {
                "name": "book",
                "definition": "https://gematik.de/fhir/isik/OperationDefinition/AppointmentBook",
            }
        ]
    }
    SEARCHES = {  # noqa: RUF012
        kind: ("_id", "_count", "_summary", *names)
        for kind, names in {
            "Appointment": ("actor", "slot", "date", "status"),
            "Slot": ("schedule", "status", "start"),
            "Schedule": ("actor",),
            "Patient": ("identifier", "name"),
            "Practitioner": (),
            "Location": (),
        }.items()
    }

    def __init__(self, resources):
        super().__init__(resources)
        self.answers_with = "booked"
        self._jobs, self._turns = {}, count()

    def check_search(self, kind, params):
        require(kind != "Slot" or {"schedule", "_id"} & set(params), "needs schedule")

    def _get(self, request, path):
        if not path.startswith("jobs/"):
            return super()._get(request, path)
        answers = self._jobs[path]
        return answers.pop(0) if answers[1:] else answers[0]

    def write(self, request, path, body):
        require(body["resourceType"] == "Parameters", "needs Parameters")
        if request.method == "PATCH" and path.startswith("Appointment/"):
            (operation,) = body["parameter"]
            parts = [list(one.values())[1] for one in operation["part"]]
            require(parts == ["replace", "Appointment.status", "cancelled"], "patch")
            return httpx.Response(200, json=self.set_status(path, "cancelled"))
        require((request.method, path) == ("POST", "Appointment/$book"), "no such write", 405)
        inputs = {one["name"]: one for one in body["parameter"]}
        require(set(inputs) <= {"appt-resource", "cancelled-appt-id"}, "unknown parameter")
        sent = inputs["appt-resource"]["resource"]
        require({"start", "end", "serviceType", "slot"} <= set(sent), "incomplete")
        require(sent["status"] == "proposed" and EXTERNAL in sent["meta"]["tag"], "status or tag")
        try:
            answer = self._book(sent, inputs.get("cancelled-appt-id"))
        except Refusal as refusal:
            answer = outcome(*refusal.args)
        if request.headers.get("Prefer") != "respond-async" or next(self._turns) % 2:
            return answer
        self._jobs[job := f"jobs/{next(self._ids)}"] = [httpx.Response(202), answer]
        link = str(request.url.copy_with(path=f"/fhir/{job}"))
        return httpx.Response(202, headers={"Content-Location": link})

    def _book(self, sent, old):
        (patient,) = (one for one in actors(sent) if one.startswith("Patient/"))
        made = self.take(sent["slot"][0]["reference"], patient, self.answers_with)
        if old and made["status"] == "booked":
            self.set_status(old["valueUri"].partition("/fhir/")[2], "cancelled")
        return httpx.Response(201 if made["status"] == "booked" else 202, json=made)
