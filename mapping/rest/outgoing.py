"""Turns changes into what an EHR that takes only Appointments is sent, and what Prenota keeps."""

from collections.abc import Mapping, Sequence

from mapping.fhir.codes import REPLACES
from mapping.fhir.datatypes import drop_empty
from mapping.fhir.marks import extensions_except, replaced_appointment
from mapping.fhir.raw import at, child, key_of, objects, tagged
from mapping.fhir.reference import rewrite_references, server_key
from mapping.fhir.types import Change, Json
from mapping.fhir.write.holds import slots_of
from mapping.fhir.write.transactions import appointment_url
from mapping.model.problem import Code
from mapping.model.server_profile import Writing
from mapping.rest.copies import ehr_key, is_copy, is_live

_ONLY_HERE = ("id", "replaces", "supportingInformation")
"""These elements hold ids from Prenota's database, which mean nothing to the EHR."""


def resources_of(changes: Sequence[Change]) -> list[Json]:
    """Returns all that the changes write. A new Appointment's id is its identifier."""
    new = {
        appointment_url(one): one | {"id": one["identifier"][0]["value"]}
        for change in changes
        for one in change.appointments
    }
    rest = [one for change in changes for one in (*change.slots, *change.amended, change.task)]
    return [
        *new.values(),
        *rewrite_references(rest, lambda to: key_of(new[to]) if to in new else to),
    ]


def to_book(resources: Sequence[Json]) -> list[Json]:
    """A hold stays in Prenota's database. The EHR gets it once it is confirmed."""
    return [
        one for one in _appointments(resources) if one["status"] == "booked" and not ehr_key(one)
    ]


def to_cancel(resources: Sequence[Json]) -> list[Json]:
    return [one for one in _appointments(resources) if not is_live(one) and ehr_key(one)]


def moved_from(appointment: Json, resources: Sequence[Json]) -> str | None:
    """Returns the EHR's key of the Appointment that this one takes the place of."""
    old = replaced_appointment(appointment)
    return next((ehr_key(one) for one in to_cancel(resources) if key_of(one) == old), None)


def as_sent(appointment: Json, known: Mapping[str, Json], form: Writing) -> Json:
    """Returns the Appointment as the EHR takes it. `known` has its order, Slots and Schedules."""
    sent = {name: value for name, value in appointment.items() if name not in _ONLY_HERE}
    orders = objects(appointment, "basedOn")
    sent |= {
        "meta": {"tag": objects(child(appointment, "meta"), "tag")},
        "extension": extensions_except(appointment, REPLACES),
        "basedOn": [one for one in orders if is_copy(known.get(one["reference"], {}))],
        **_offered(appointment, known),
    }
    sent["meta"] = drop_empty(sent["meta"])
    if form.patient_only:
        patient = sent["participant"][0]["actor"]["reference"]
        sent["participant"] = [{"actor": {"reference": patient}, "status": "accepted"}]
    if form.elements:
        sent = {name: sent[name] for name in ("resourceType", *form.elements) if name in sent}
    return drop_empty(tagged(sent, Code(*form.tag.split("|")) if form.tag else None))


def _offered(appointment: Json, known: Mapping[str, Json]) -> Json:
    """Returns the EHR's own specialty for the time, and its service if it offers only one."""
    slot = known.get(min(slots_of(appointment), default=""), {})
    schedule = known.get(server_key(slot.get("schedule")) or "", {})
    services = at(slot, "serviceType") or at(schedule, "serviceType")
    specialty = {"specialty": at(slot, "specialty") or at(schedule, "specialty")}
    return specialty | ({"serviceType": services} if len(services) == 1 else {})


def _appointments(resources: Sequence[Json]) -> list[Json]:
    return [one for one in resources if one["resourceType"] == "Appointment"]
