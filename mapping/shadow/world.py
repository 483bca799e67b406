"""Builds the hospital as it would be if Prenota, and nobody else, had booked some requests."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress

from mapping.audit import audit
from mapping.fhir.marks import BOOKED_SLOT_STATUSES
from mapping.fhir.raw import at, has_tag, key_of
from mapping.fhir.read.values import parse_token
from mapping.fhir.reference import server_key, server_keys
from mapping.fhir.resolve.bookings import build_bookings
from mapping.fhir.resolve.resolved import ResolvedResources
from mapping.fhir.types import Entry, Json
from mapping.model.errors import UnreadableError
from mapping.model.problem import Code, published_slot
from mapping.model.rollout import Rollout
from mapping.rest.copies import is_live

CLASHES = frozenset(
    {"no_free_slot", "doctor_busy", "room_busy", "patient_busy", "turnaround", "daily_limit"}
    | {"travel_time", "doctor_travel"}
)
"""The rules that a booking can come to break through someone else's later booking."""


def is_booked_live(request: Json, rollout: Rollout) -> bool:
    """Whether the request is for one of the services that batches really book."""
    codings = (*at(request, "code.coding"), *at(request, "code.concept.coding"))
    codes = (
        parse_token(f"{one.get('system', '')}|{one.get('code')}")
        for one in codings
        if isinstance(one, dict)
    )
    return any({one, Code("", one.code)} & rollout.services for one in codes)


def unnamed_bookings(real: ResolvedResources, requests: Collection[str]) -> dict[str, str]:
    """Maps each Appointment that names no request to the one of these that it seems to serve.

    That is the patient's oldest request for the same visit, written before the Appointment starts.
    """
    served: dict[str, str] = {}
    items = filter(None, map(real.index.items.get, requests))
    dated = ((real.clock.first_or_now(it.record.authored), it.key) for it in items if not it.fault)
    for ordered, key in sorted(dated):
        item = real.index.items[key]
        with suppress(UnreadableError):
            request, patient, visit = real.wanted(item, real.patients.subject_of(item))
            found = sorted(
                (one.span, one.key)
                for one in real.timetable.by_patient.get(patient.key, ())
                if one.span and one.starts_after(ordered) and one.key not in served
                if not one.requests and real.catalogue.is_for(one, visit)
            )
            lacking = max(0, request.sessions - len(real.timetable.by_request.get(key, ())))
            served |= {appointment: key for _, appointment in found[:lacking]}
    return served


def with_requests_named(entries: Iterable[Entry], served: Mapping[str, str]) -> list[Entry]:
    return [
        Entry(entry.resource | {"basedOn": [{"reference": request}]})
        if (request := served.get(key_of(entry.resource)))
        else entry
        for entry in entries
    ]


def without_bookings(
    entries: Iterable[Entry], requests: Collection[str], tag: Code | None, *, is_filtered: bool
) -> list[Entry]:
    """Leaves out the Appointments of these requests and all Tasks, and frees the Slots.

    A Slot that is not selected stays taken. If Schedules `is_filtered`, only those with a free Slot
    are known to be selected.
    """
    kept, freed, selected = [], set[str](), set[str | None]()
    for entry in entries:
        one, kind = entry.resource, entry.resource["resourceType"]
        served = server_keys(one.get("basedOn"), "ServiceRequest") if kind == "Appointment" else ()
        if any(key in requests for key in served):
            freed |= server_keys(one.get("slot"), "Slot") if is_live(one) else set()
        elif kind != "Task":
            kept.append(entry)
        if kind == "Slot" and one.get("status") == "free":
            selected.add(server_key(one.get("schedule")))

    def is_freed(slot: Json) -> bool:
        is_taken = key_of(slot) in freed and slot.get("status") in BOOKED_SLOT_STATUSES
        is_offered = not is_filtered or server_key(slot.get("schedule")) in selected
        return is_taken and is_offered and has_tag(slot, tag)

    return [Entry(it.resource | {"status": "free"}) if is_freed(it.resource) else it for it in kept]


def broken_rules(resolved: ResolvedResources) -> dict[str, set[str]]:
    """Returns the hard rules that each request's Appointments break, whoever booked them."""
    bookings, timetable = build_bookings(resolved), resolved.timetable
    breaches = audit(bookings.problem, resolved.policy, bookings.sessions, made=bookings.made)
    owners: dict[str, set[str]] = defaultdict(set)
    for one in timetable.booked:
        owners[one.key].update(one.requests)
        for request in one.requests:
            owners[request].add(request)
    for session in bookings.sessions:
        for slot in session.slots:
            owners[slot].add(session.request)
    found: dict[str, set[str]] = defaultdict(set)
    for breach in (*breaches, *bookings.faults):
        # Whether a Slot is marked as taken is the server's matter, and not the booker's.
        if breach.rule != "slot_left_free":
            for key in (breach.subject, *breach.involves):
                for request in owners[key] or owners[published_slot(key)]:
                    found[request].add(breach.rule)
    return found


def displaced(world: ResolvedResources, requests: Iterable[str]) -> set[str]:
    """Returns those requests whose would-be time the hospital has since used for someone else."""
    broken, items = broken_rules(world), world.index.items
    return {
        key
        for key in requests
        for one in world.timetable.by_request.get(key, ())
        if one.starts_after(world.now) and one.item.record.by_prenota
        if broken.get(key, set()) & CLASHES
        or any(it in items and items[it].record.status in BOOKED_SLOT_STATUSES for it in one.slots)
    }
