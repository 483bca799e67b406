"""What changes when a request is cancelled."""

from collections.abc import Iterable

from mapping.fhir import codes
from mapping.fhir.types import Json, Verdict, Version
from mapping.fhir.writing import task_saying
from mapping.rest.elements import at, key_of, millis, references

_REASONS = "http://terminology.hl7.org/CodeSystem/appointment-cancellation-reason"
_ENDED = ("revoked", "completed", "entered-in-error")


def is_ours(resource: Json) -> bool:
    systems = at(resource, "identifier.system")
    return codes.TASK_IDENTIFIER in systems or codes.APPOINTMENT_IDENTIFIER in systems


def still_to_come(appointments: Iterable[Json], now: int) -> list[Json]:
    """We cancel only what we made, and what has not begun."""
    return [
        appointment
        for appointment in appointments
        if is_ours(appointment)
        and appointment.get("status") in ("booked", "pending")
        and (millis(appointment.get("start")) or 0) > now * 1000
    ]


def revoked(request: Json) -> list[Json]:
    return [] if request.get("status") in _ENDED else [request | {"status": "revoked"}]


def cancelled(appointment: Json, version: Version, *, by_patient: bool) -> Json:
    name = "cancellationReason" if version is Version.R5 else "cancelationReason"
    coding = {"system": _REASONS, "code": "pat" if by_patient else "other"}
    reason = {"coding": [coding], "text": "The request was cancelled"}
    return appointment | {"status": "cancelled", name: reason}


def freed(slots: Iterable[Json], staying: Iterable[Json], base_url: str | None) -> list[Json]:
    """A withdrawn Slot is never set free, nor one that the Appointments that stay still fill."""
    taken = [
        slot
        for appointment in staying
        if appointment.get("status") not in codes.DEAD_APPOINTMENT
        for slot in references(appointment, "slot", base_url)
    ]
    return [
        slot | {"status": "free"}
        for slot in slots
        if slot.get("status") == "busy" and taken.count(key_of(slot)) < _seats(slot)
    ]


def _seats(slot: Json) -> int:
    stated = (one for one in at(slot, "extension") if codes.SLOT_CAPACITY in at(one, "url"))
    values = (value for one in stated for value in one.values())
    return next((value for value in values if isinstance(value, int)), 1)


def closed(task: Json | None, request: Json, now: int) -> Json:
    """Written even for a request that has no Task yet: it is what stops a batch in flight."""
    verdict = Verdict("closed", "The request was cancelled.")
    patient = {"for": request["subject"]} if "subject" in request else {}
    return task_saying(verdict, key_of(request), task, now) | patient
