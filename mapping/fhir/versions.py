"""Detects the FHIR version of a server or of a set of resources."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

from mapping.fhir.types import PATHWAY_TYPES, Json, Version
from mapping.model.errors import InputError, ServerError

__all__ = ["Version", "detect_version", "from_capabilities", "majority_version", "version_of"]

_NUMBERS = {"4.0": Version.R4, "4.1": Version.R4B, "4.3": Version.R4B, "5.0": Version.R5}
_SUPPORTED = "Prenota reads R4, R4B and R5"
_STU3_TYPES = ("ProcedureRequest", "ReferralRequest")
_ONLY_IN_R5 = {
    "Appointment": ("subject", "cancellationReason", "note", "replaces", "class", "reason"),
    "Location": ("characteristic", "virtualService", "form", "contact"),
    "Schedule": ("name",),
    "ServiceRequest": ("location", "reason"),
}
_ONLY_IN_R4 = {
    "Appointment": ("cancelationReason", "comment", "reasonCode", "reasonReference"),
    "Location": ("physicalType", "telecom"),
    "ServiceRequest": ("locationReference", "locationCode", "reasonCode", "reasonReference"),
}
_SERVICE = {
    "Appointment": "serviceType",
    "Schedule": "serviceType",
    "ServiceRequest": "code",
    "Slot": "serviceType",
}


def from_capabilities(statement: Json) -> Version:
    """Returns the version that a CapabilityStatement declares."""
    number = statement.get("fhirVersion")
    if not isinstance(number, str):
        raise ServerError("the server's CapabilityStatement states no fhirVersion")
    if number[:3] in _NUMBERS:
        return _NUMBERS[number[:3]]
    name = "STU3" if number.startswith("3.0") else ascii(number[:20])
    raise ServerError(f"the server speaks FHIR {name}, which is not supported: {_SUPPORTED}")


def detect_version(resources: Iterable[Json]) -> Version:
    """Returns the version of most of the resources. R4B is read and written as R4."""
    return majority_version(Counter(map(version_of, resources)))


def majority_version(votes: Counter[str | None]) -> Version:
    if votes["STU3"] > votes[Version.R4] + votes[Version.R5]:
        raise InputError(f"the input is FHIR STU3, which is not supported: {_SUPPORTED}")
    return Version.R5 if votes[Version.R5] > votes[Version.R4] else Version.R4


def version_of(resource: Json) -> str | None:
    """Returns R4, R5 or STU3 if an element of the resource shows its version, or else None."""
    kind = resource.get("resourceType")
    if kind in _STU3_TYPES:
        return "STU3"
    if kind in PATHWAY_TYPES:
        return Version.R5 if kind == Version.R5.pathway_type else Version.R4
    if not isinstance(kind, str) or (kind not in _SERVICE and kind != "Location"):
        return None
    if isinstance(resource.get("serviceCategory"), dict) or "incomingReferral" in resource:
        return "STU3"
    if kind != "Slot" and _has_stu3_profile(resource):
        return "STU3"
    service = _first(resource.get(_SERVICE.get(kind, "")))
    if "concept" in service or "reference" in service:
        return Version.R5
    if "coding" in service or "text" in service:
        return "STU3" if _has_stu3_profile(resource) else Version.R4
    required, names = _first(resource.get("participant")).get("required"), resource.keys()
    if isinstance(required, bool) or not names.isdisjoint(_ONLY_IN_R5.get(kind, ())):
        return Version.R5
    if isinstance(required, str) or not names.isdisjoint(_ONLY_IN_R4.get(kind, ())):
        return Version.R4
    return None


def _has_stu3_profile(resource: Json) -> bool:
    profiles = _first(resource.get("meta")).get("profile")
    return isinstance(profiles, list) and any("/STU3/" in str(url) for url in profiles)


def _first(element: Any) -> Json:
    if isinstance(element, list) and element:
        element = element[0]
    return element if isinstance(element, dict) else {}
