"""Judges one resource at the door, by the same reading that a batch gives it."""

import re

from mapping.declared import Declared
from mapping.fhir import fault_in, records
from mapping.fhir.types import Json, Version
from mapping.fhir.versions import version_of
from mapping.model import Urgency
from mapping.rest.outcome import RefusedError

_ELEMENT_FIRST = re.compile(r"(?!(?:it|its|the|this) )([a-z]\S*) (.+)")


def vet(resource: Json, version: Version, policy: Declared) -> None:
    """Refuses what a batch would have to set aside."""
    kind = resource["resourceType"]
    if fault := fault_in(resource, policy):
        named = _ELEMENT_FIRST.fullmatch(fault)
        raise RefusedError(400, *((named[2], f"{kind}.{named[1]}") if named else (fault, kind)))
    # A server drops the elements of another version without a word, the service among them.
    shown = version_of(resource)
    if shown is not None and (shown == Version.R5) != (version is Version.R5):
        raise RefusedError(
            400, f"is written in FHIR {shown}, but this service speaks {version}", kind
        )


def urgency_of(resource: Json, policy: Declared) -> Urgency | None:
    """None for all but a readable ServiceRequest."""
    if resource["resourceType"] != "ServiceRequest":
        return None
    parsed = records.parse(resource, policy.fhir)
    return None if parsed.fault else getattr(parsed.record, "urgency", None)


def proposed_by(patient: str, request: Json) -> Json:
    """A patient's own request: it is no order, and nobody else's name is on it."""
    return request | {"intent": "proposal", "requester": {"reference": patient}}


def cannot_wait(resource: Json, policy: Declared) -> bool:
    """Whether this starts a batch at once."""
    is_open = resource.get("status") in policy.fhir.request_statuses
    return is_open and urgency_of(resource, policy) is Urgency.STAT
