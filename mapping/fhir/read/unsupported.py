"""Warns of elements that Prenota does not obey, and that could make a booking wrong."""

from collections.abc import Iterator

from mapping.fhir.raw import objects
from mapping.fhir.types import Json

_HOURS = ("availableTime", "availability.availableTime", "availabilityExceptions")
_UNSUPPORTED = {
    "Slot": ("comment",),
    "Schedule": ("comment",),
    "ServiceRequest": (
        *("note", "orderDetail", "locationCode", "location.concept"),
        *("quantityRatio", "quantityRange", "occurrenceTiming.repeat.boundsRange"),
        "occurrenceTiming.repeat.offset",
        "occurrenceTiming.repeat.durationMax",
    ),
    "PractitionerRole": _HOURS,
    "HealthcareService": (*_HOURS, "coverageArea"),
    "Location": (
        *("hoursOfOperation.daysOfWeek", "hoursOfOperation.openingTime"),
        *("hoursOfOperation.availableTime", "availabilityExceptions"),
    ),
}
_TOP_LEVEL = {"operationalStatus", "appointmentRequired"}
_TOP_LEVEL |= {path.partition(".")[0] for paths in _UNSUPPORTED.values() for path in paths}
_OUT_OF_USE = ("C", "H", "I", "K")
"""The codes of a bed or room that is closed, being cleaned, isolated or contaminated."""


def unsupported_elements(resource: Json) -> Iterator[str]:
    """Yields a warning for each such element that the resource has."""
    if _TOP_LEVEL.isdisjoint(resource):
        return
    kind = resource["resourceType"]
    paths = [path for path in _UNSUPPORTED.get(kind, ()) if _has(resource, path)]
    if kind == "Location":
        states = (one.get("code") for one in objects(resource, "operationalStatus"))
        paths += ["operationalStatus"] * any(state in _OUT_OF_USE for state in states)
    elif kind == "HealthcareService" and resource.get("appointmentRequired") is False:
        paths.append("appointmentRequired")
    for path in paths:
        shown = "hoursOfOperation" if path.startswith("hoursOfOperation") else path
        yield f"{shown} is not taken into account"


def _has(element: Json, path: str) -> bool:
    name, _, rest = path.partition(".")
    if not rest or name not in element:
        return bool(element.get(name))
    return any(_has(one, rest) for one in objects(element, name))
