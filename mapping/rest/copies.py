"""The rules for a database that holds copies of an EHR's resources beside Prenota's own.

A copy has `meta.source`, which ends in a digest of what the EHR sent. It is overwritten only when
that digest changes, so what Prenota has noted on it stays until the EHR says something new. An
Appointment that Prenota booked is kept whole, under an id of its own, since an EHR may store little
of it. An identifier links it to the EHR's Appointment, whose status and time it follows.
"""

import hashlib
import json
from collections.abc import Iterable

from mapping.fhir.codes import (
    APPOINTMENT_IDENTIFIER,
    BASE,
    EHR_APPOINTMENT_IDENTIFIER,
    INACTIVE_STATUSES,
)
from mapping.fhir.raw import at, child, first_extension, key_of, objects, text_at, with_meta
from mapping.fhir.reference import server_key, server_keys
from mapping.fhir.types import Json
from mapping.i18n.text import _
from mapping.model.errors import RefusedError
from mapping.model.grouping import grouped

_FOLLOWED = ("status", "start", "end", "slot", "cancelationReason", "cancellationReason")
_IN_THE_EHR = _("this is kept in the EHR: add or change it there")
_NOT_WRITTEN = _("choose a time to book or move an appointment, so that the EHR is told")


def is_copy(resource: Json) -> bool:
    return "#digest-" in (text_at(resource, "meta.source") or "")


def is_live(appointment: Json) -> bool:
    return str(appointment.get("status")) not in INACTIVE_STATUSES


def ehr_key(appointment: Json) -> str | None:
    """Returns the Appointment's key in the EHR, or None if the EHR does not have it."""
    for one in objects(appointment, "identifier"):
        if one.get("system") == EHR_APPOINTMENT_IDENTIFIER:
            return f"Appointment/{one['value']}"
    return key_of(appointment) if is_copy(appointment) else None


def linked(own: Json, theirs: Json, base_url: str) -> Json:
    """Returns Prenota's Appointment with the id, the status and the time that the EHR gives it."""
    link = {"system": EHR_APPOINTMENT_IDENTIFIER, "value": theirs["id"]}
    stated = {name: theirs[name] for name in _FOLLOWED if name in theirs}
    source = _source(base_url, theirs, stated)
    if source == text_at(own, "meta.source"):
        return own
    if not is_live(own) and not is_live(theirs):
        stated = {}  # Prenota's own reason for the cancellation is the more exact.
    identifiers = [*objects(unlinked(own), "identifier"), link]
    return with_meta(own | stated | {"identifier": identifiers}, source=source)


def unlinked(own: Json) -> Json:
    others = [it for it in objects(own, "identifier") if it["system"] != EHR_APPOINTMENT_IDENTIFIER]
    meta = {name: value for name, value in child(own, "meta").items() if name != "source"}
    return own | {"identifier": others, "meta": meta}


def copied(theirs: Json, old: Json | None, base_url: str) -> Json | None:
    """Returns what to store for a resource of the EHR's, or None if there is nothing new."""
    kind, status = theirs["resourceType"], theirs.get("status")
    source = _source(base_url, theirs, theirs | {"meta": None})
    new = with_meta(theirs, source=source)
    if old is None:
        is_undone = APPOINTMENT_IDENTIFIER in at(theirs, "identifier.system") and not is_live(new)
        return None if is_undone else new
    is_freed_only_here = kind == "Slot" and old.get("status") == "free" != status
    if source == text_at(old, "meta.source") and not is_freed_only_here:
        return None
    if kind == "ServiceRequest" and is_revoked_only_here(old):
        return with_meta(old, source=source)
    if kind == "Patient":
        stated = set(at(theirs, "extension.url"))
        kept = [one for one in stated_needs(old) if one["url"] not in stated]
        return new | {"extension": [*objects(theirs, "extension"), *kept]} if kept else new
    return new


def is_revoked_only_here(request: Json) -> bool:
    return {"system": BASE, "code": "revoked"} in objects(request.get("meta"), "tag")


def stated_needs(patient: Json) -> list[Json]:
    return [one for one in objects(patient, "extension") if str(one.get("url")).startswith(BASE)]


def edited(new: Json | None, old: Json | None) -> Json | None:
    """Returns a caller's write as it is stored, or refuses one that only the EHR can make.

    None stands for a resource that is deleted, or that does not exist yet.
    """
    if old and is_copy(old):
        if new is None or not _may_edit_copy(new, old):
            is_moved = new and old["resourceType"] == "Appointment"
            raise RefusedError(422, _NOT_WRITTEN if is_moved else _IN_THE_EHR)
        meta = dict(old["meta"])
        if old["resourceType"] == "ServiceRequest" and new.get("status") != old.get("status"):
            meta["tag"] = [*objects(meta, "tag"), {"system": BASE, "code": "revoked"}]
        return new | {"meta": meta}
    if new is None:
        return None
    kind = new["resourceType"]
    if kind == "Appointment" and is_live(new) and (old or {}).get("status") != new.get("status"):
        raise RefusedError(422, _NOT_WRITTEN)
    if kind == "Patient" or (kind == "Slot" and new.get("status") == "free"):
        raise RefusedError(422, _IN_THE_EHR)
    return with_meta(new, source="urn:prenota") if is_copy(new) else new


def _may_edit_copy(new: Json, old: Json) -> bool:
    differing = {name for name in {*new, *old} - {"meta", "id"} if new.get(name) != old.get(name)}
    match old["resourceType"]:
        case "Appointment":
            is_revived = is_live(new) and not is_live(old)
            return not is_revived and differing.isdisjoint(("start", "end", "slot", "identifier"))
        case "ServiceRequest":
            return not differing or (differing == {"status"} and new["status"] == "revoked")
        case "Slot":
            return differing <= {"status"} and new.get("status") != "busy-unavailable"
        case "Patient":
            others = [
                [it for it in objects(one, "extension") if it not in stated_needs(one)]
                for one in (new, old)
            ]
            return differing <= {"extension"} and others[0] == others[1]
    return not differing


def with_slot_locations(found: Iterable[Json], url: str) -> list[Json]:
    """Makes an actor of each Schedule the Location that its Slots name in an extension.

    A Schedule has one site. So where its Slots differ, none of them is offered.
    """

    def site_of(slot: Json) -> str | None:
        return server_key(first_extension(slot, url).get("valueReference"))

    resources = list(found)
    slots = [one for one in resources if one["resourceType"] == "Slot" and site_of(one)]
    sites = grouped((server_key(slot.get("schedule")), site_of(slot)) for slot in slots)

    def placed(resource: Json) -> Json:
        if len(set(sites.get(server_key(resource.get("schedule")), ()))) > 1:
            return resource | {"status": "busy"} if resource.get("status") == "free" else resource
        named = set(sites.get(key_of(resource), ()))
        if len(named) != 1 or named & server_keys(resource.get("actor"), "Location"):
            return resource
        return resource | {"actor": [*objects(resource, "actor"), {"reference": named.pop()}]}

    return list(map(placed, resources))


def _source(base_url: str, resource: Json, content: Json) -> str:
    digest = hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:16]
    return f"{base_url}/{key_of(resource)}#digest-{digest}"
