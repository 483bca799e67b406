"""A digest of a patient's needs, kept on each Appointment to tell later which have changed."""

from hashlib import sha256

from mapping.fhir.extensions import NEEDS_DIGEST
from mapping.fhir.parts import objects
from mapping.fhir.types import Json
from mapping.model import Gap, Patient

RULES = (
    "not_accessible",
    "needs_home_care",
    "no_telemedicine",
    "other_town",
    "doctor_gender",
    "carer_unavailable",
    "session_gap",
)
"""The hard rules that rest on a need. Stored digests follow this order, so it only grows."""


def stated(patient: Patient, gaps: tuple[Gap, ...], extension_base: str | None) -> tuple[str, ...]:
    """The one setting that bears on how needs are read, then what each rule sees of the patient."""
    hours = sorted((one.start, one.end, sorted(one.weekdays)) for one in patient.carer_hours)
    needs = (
        extension_base,
        patient.needs_access,
        patient.needs_home_care,
        patient.can_use_telemedicine,
        patient.town,
        patient.doctor_gender,
        hours,
        sorted(f"{gap.least}-{gap.most}" for gap in gaps),
    )
    return tuple(map(str, needs))


def digest(needs: tuple[str, ...], identifier: str) -> str:
    """It differs from one Appointment to the next, so like patients cannot be told by sight."""
    return ".".join(sha256(f"{identifier}\n{need}".encode()).hexdigest()[:6] for need in needs)


def changed_since(appointment: Json, needs: tuple[str, ...]) -> frozenset[str] | None:
    """The rules whose need has changed since the booking. None where it has no digest.

    Under another `extension_base` the same record reads differently, so nothing counts as changed.
    """
    marks = (one for one in objects(appointment, "extension") if one.get("url") == NEEDS_DIGEST.url)
    then = str(next(marks, {}).get("valueString", "")).split(".")
    if len(then) < 2:
        return None
    for identifier in objects(appointment, "identifier"):
        now = digest(needs, str(identifier.get("value"))).split(".")
        if now[0] == then[0]:
            pairs = zip(RULES, then[1:], now[1:], strict=False)
            return frozenset(rule for rule, old, new in pairs if old != new)
    return frozenset()
