"""Defines the search parameters, extracts their values, and decides what a patient may read."""

import re
from collections.abc import Iterator
from typing import Literal, NamedTuple

from mapping.fhir.codes import APPOINTMENT_IDENTIFIER
from mapping.fhir.raw import at, key_of, text_at
from mapping.fhir.reference import local_key, local_keys
from mapping.fhir.times import parse_millis
from mapping.fhir.types import CUP_TYPES, EVENT_TYPES, RESOURCE_TYPES, Json

STORED_TYPES = (*RESOURCE_TYPES, *EVENT_TYPES, *CUP_TYPES, "Organization", "Observation")
ANYONE = "anyone"
_PATIENT_PATHS = {
    "Appointment": ("participant.actor", "subject"),
    "AppointmentResponse": ("actor",),
    "Coverage": ("beneficiary",),
    "Encounter": ("subject",),
    "Flag": ("subject",),
    "Group": ("member.entity",),
    "Observation": ("subject",),
    "Procedure": ("subject",),
    "RequestGroup": ("subject",),
    "RequestOrchestration": ("subject",),
    "Schedule": ("actor",),
    "ServiceRequest": ("subject",),
    "Task": ("for",),
}
_DIRECTORY = frozenset(
    {"ActivityDefinition", "HealthcareService", "Location", "PractitionerRole", "Schedule"}
)
_ACTORS = (
    *("Patient", "Group", "Practitioner", "PractitionerRole", "RelatedPerson", "Device"),
    *("HealthcareService", "Location"),
)
_PATIENT = re.compile(r"(^|/)Patient[/?]")
_TYPED = re.compile(r"(^|/)(Practitioner(Role)?|Location|HealthcareService|Device)[/?]")
_COMMON = ("resourceType", "id", "meta", "serviceCategory", "serviceType", "specialty")
_SHARED = {
    "Appointment": (*_COMMON, "status", "start", "end", "minutesDuration", "slot", "subject"),
    "Schedule": (*_COMMON, "active", "planningHorizon"),
}
"""The types that can name several patients, each with the elements that identify none of them."""
_WRITTEN_BY_PRENOTA = (
    *("identifier", "extension", "basedOn", "replaces", "description", "_description", "priority"),
    *("created", "cancelationReason", "cancellationReason", "patientInstruction"),
)
_MASKED = {
    "extension": [
        {"url": "http://hl7.org/fhir/StructureDefinition/data-absent-reason", "valueCode": "masked"}
    ]
}


class Parameter(NamedTuple):
    kind: Literal["token", "reference", "date"]
    paths: tuple[str, ...]
    target: str | None = None
    """The one type that a reference may point at."""


def _token(*paths: str) -> Parameter:
    return Parameter("token", paths)


def _reference(path: str, target: str | None = None) -> Parameter:
    return Parameter("reference", (path,), target)


_SERVICE = _token("serviceType.coding", "serviceType.concept.coding")
_START = Parameter("date", ("start",))
_TYPE_PARAMETERS = {
    "Appointment": {
        "status": _token("status"),
        "date": _START,
        "based-on": _reference("basedOn", "ServiceRequest"),
        "actor": _reference("participant.actor"),
        "practitioner": _reference("participant.actor", "Practitioner"),
        "location": _reference("participant.actor", "Location"),
        "slot": _reference("slot", "Slot"),
        "service-type": _SERVICE,
    },
    "Coverage": {"beneficiary": _reference("beneficiary", "Patient")},
    "Schedule": {
        "actor": _reference("actor"),
        "service-type": _SERVICE,
        "specialty": _token("specialty.coding"),
    },
    "ServiceRequest": {
        "status": _token("status"),
        "subject": _reference("subject", "Patient"),
        "code": _token("code.coding", "code.concept.coding"),
        "priority": _token("priority"),
        "requisition": _token("requisition"),
    },
    "Slot": {
        "status": _token("status"),
        "start": _START,
        "schedule": _reference("schedule", "Schedule"),
        "service-type": _SERVICE,
        "specialty": _token("specialty.coding"),
    },
    "Task": {
        "status": _token("status"),
        "focus": _reference("focus", "ServiceRequest"),
        "business-status": _token("businessStatus.coding"),
        "group-identifier": _token("groupIdentifier"),
    },
}


def _parameters(kind: str) -> dict[str, Parameter]:
    found = {
        "_id": _token("id"),
        "identifier": _token("identifier"),
        **_TYPE_PARAMETERS.get(kind, {}),
    }
    if kind in _PATIENT_PATHS and kind not in ("Group", "Schedule"):
        found["patient"] = Parameter("reference", _PATIENT_PATHS[kind], "Patient")
    return found


PARAMETERS = {kind: _parameters(kind) for kind in STORED_TYPES}
"""The search parameters of each type. The database indexes these, so a change needs a migration."""
_TERMS = {
    kind: [
        (name, one, {path.partition(".")[0] for path in one.paths})
        for name, one in parameters.items()
        if name not in ("_id", "status") and one.kind != "date"
    ]
    for kind, parameters in PARAMETERS.items()
}
"""The parameters that have no column of their own, each with the elements that it reads."""


def targets_of(parameter: Parameter, only: str = "") -> tuple[str, ...]:
    """Returns the types that a reference parameter may point at, limited to `only` if given."""
    every = (parameter.target,) if parameter.target else _ACTORS
    return tuple(kind for kind in every if only in ("", kind))


def can_name_patients(kind: str) -> bool:
    return kind in ("Patient", "RelatedPerson", *_PATIENT_PATHS)


class SearchValues(NamedTuple):
    version: str
    updated: int | None
    status: str | None
    start: int | None
    terms: frozenset[str]


def search_values_of(resource: Json, base_url: str | None) -> SearchValues:
    terms: set[str] = set()
    for name, parameter, elements in _TERMS.get(resource["resourceType"], ()):
        if not elements.isdisjoint(resource):
            terms.update(f"{name}={value}" for value in _values(resource, parameter, base_url))
    if who := audience(resource, base_url):
        terms.add(f"_audience={who}")
    return SearchValues(
        version=text_at(resource, "meta.versionId") or "",
        updated=parse_millis(text_at(resource, "meta.lastUpdated")),
        status=text_at(resource, "status"),
        start=parse_millis(resource.get("start")),
        terms=frozenset(terms),
    )


def _values(resource: Json, parameter: Parameter, base_url: str | None) -> Iterator[str]:
    for path in parameter.paths:
        if parameter.kind == "reference":
            prefix = f"{parameter.target}/" if parameter.target else ""
            yield from (to for to in local_keys(resource, path, base_url) if to.startswith(prefix))
            continue
        for value in at(resource, path):
            if isinstance(value, str):
                yield value
            elif code := text_at(value, "code") or text_at(value, "value"):
                yield code
                yield f"{text_at(value, 'system') or ''}|{code}"


def patients_of(resource: Json, base_url: str | None) -> set[str]:
    """Returns the keys of the patients whom a resource is about."""
    if resource["resourceType"] == "Patient":
        return {key_of(resource)} if "id" in resource else set()
    return {
        reference
        for path in _PATIENT_PATHS.get(resource["resourceType"], ())
        for reference in local_keys(resource, path, base_url)
        if reference.startswith("Patient/")
    }


def audience(resource: Json, base_url: str | None) -> str | None:
    """Returns the one patient whose token may read this, or `ANYONE`, or None for staff only.

    A group's Appointment names other patients, a busy Slot's comment may do so, and a Practitioner
    can hold a home address. Encounters and Procedures are kept only to tell which orders were
    served.
    """
    if resource["resourceType"] in EVENT_TYPES or _has_unresolved_patient(resource, base_url):
        return None
    if about := patients_of(resource, base_url):
        return about.pop() if len(about) == 1 else None
    if resource["resourceType"] == "Slot":
        return ANYONE if resource.get("status") == "free" else None
    return ANYONE if resource["resourceType"] in _DIRECTORY else None


def for_patients(resource: Json, base_url: str | None) -> Json:
    """Returns the resource as a patient may see it.

    An actor of no stated type may be another patient, so it is masked and all free text is dropped.
    """
    kind = resource["resourceType"]
    if kind not in _SHARED or not any(
        _is_untyped(link, base_url) for link in at(resource, _PATIENT_PATHS[kind][0])
    ):
        return resource

    def masked(link: object) -> object:
        return _MASKED if _is_untyped(link, base_url) else link

    is_own = APPOINTMENT_IDENTIFIER in at(resource, "identifier.system")
    kept = (*_SHARED[kind], *(_WRITTEN_BY_PRENOTA if is_own else ()))
    shown = {name: value for name, value in resource.items() if name in kept}
    if kind == "Schedule":
        return shown | {"actor": list(map(masked, at(resource, "actor")))}
    participants = [
        {"actor": masked(link), "status": text_at(one, "status")}
        for one in at(resource, "participant")
        for link in at(one, "actor")
    ]
    return shown | {"participant": participants}


def _is_untyped(link: object, base_url: str | None) -> bool:
    reference = text_at(link, "reference") or ""
    return not (text_at(link, "type") or local_key(reference, base_url) or _TYPED.search(reference))


def _has_unresolved_patient(resource: Json, base_url: str | None) -> bool:
    """Whether the resource names a patient by identifier, by name or on another server."""
    return any(
        text_at(link, "type") == "Patient" or _PATIENT.search(text_at(link, "reference") or "")
        for path in _PATIENT_PATHS.get(resource["resourceType"], ())
        for link in at(resource, path)
        if not local_key(text_at(link, "reference"), base_url)
    )
