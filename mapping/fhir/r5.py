"""Rewrites R4 resources as R5, so that one generated hospital serves both."""

from mapping.fhir.types import Json


def in_r5(resource: Json) -> Json:
    """It covers the elements that the mapping reads, and is no general converter."""
    kind, new = resource["resourceType"], dict(resource)
    if "serviceType" in new:
        new["serviceType"] = [{"concept": concept} for concept in new["serviceType"]]
    if kind == "ServiceRequest":
        if "code" in new:
            new["code"] = {"concept": new["code"]}
        if "locationReference" in new:
            new["location"] = [{"reference": site} for site in new.pop("locationReference")]
    elif kind == "Location" and "physicalType" in new:
        new["form"] = new.pop("physicalType")
    elif kind == "Practitioner" and "communication" in new:
        new["communication"] = [{"language": concept} for concept in new["communication"]]
    elif kind == "Appointment":
        new["participant"] = [
            one | {"required": one["required"] == "required"} if "required" in one else one
            for one in new["participant"]
        ]
    return new
