"""Rewrites R4 resources as R5, so that one generated hospital serves both."""

from mapping.fhir.types import Json

_RELATIONSHIPS = {
    "equal": "equivalent",
    "equivalent": "equivalent",
    "wider": "source-is-narrower-than-target",
    "narrower": "source-is-broader-than-target",
}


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
    elif kind == "Slot" and "appointmentType" in new:
        new["appointmentType"] = [new["appointmentType"]]
    elif kind == "Location" and "physicalType" in new:
        new["form"] = new.pop("physicalType")
    elif kind == "Practitioner" and "communication" in new:
        new["communication"] = [{"language": concept} for concept in new["communication"]]
    elif kind == "Coverage":
        new["kind"] = "insurance"
        if payors := new.pop("payor", None):
            new["insurer"] = payors[0]
    elif kind == "ConceptMap":
        new["group"] = [_group(group) for group in new.get("group", ())]
    elif kind == "Appointment":
        new["participant"] = [
            one | {"required": one["required"] == "required"} if "required" in one else one
            for one in new["participant"]
        ]
    return new


def _group(group: Json) -> Json:
    def target(old: Json) -> Json:
        return {"code": old["code"], "relationship": _RELATIONSHIPS[old["equivalence"]]}

    rows = [row | {"target": list(map(target, row["target"]))} for row in group["element"]]
    return group | {"element": rows}
