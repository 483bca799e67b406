"""Prenota's extensions, for the facts that have no standard FHIR element.

The reader and the published StructureDefinitions both take their names and types from here.
`BUDGET.of(amount=money(50_00))` builds an extension as JSON.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from mapping.fhir.codes import BASE, WEEKDAYS
from mapping.fhir.types import Json
from mapping.model.problem import EVERY_DAY, Hours


@dataclass(frozen=True)
class ExtensionSpec:
    """Describes an extension or a sub-extension, which has either a value `type` or `parts`.

    `on` lists the resource types that may carry it, and is empty for a sub-extension.
    """

    name: str
    meaning: str
    type: str | None = None
    parts: tuple["ExtensionSpec", ...] = ()
    on: tuple[str, ...] = field(default=(), kw_only=True)
    required: bool = field(default=False, kw_only=True)
    repeats: bool = field(default=False, kw_only=True)

    @cached_property
    def url(self) -> str:
        return f"{BASE}/StructureDefinition/{self.name}" if self.on else self.name

    @cached_property
    def value_key(self) -> str:
        kind = self.type or ""
        return f"value{kind[:1].upper()}{kind[1:]}"

    def of(self, value: Any = None, /, **parts: Any) -> Json:
        """Builds the extension as JSON, leaving out the parts given as None.

        Pass a list for a part that repeats, and a dict for one that has parts of its own.
        """
        if self.type is not None:
            return {"url": self.url, self.value_key: value}
        specs = {part.name: part for part in self.parts}
        built = [
            specs[name].of(**item) if specs[name].parts else specs[name].of(item)
            for name, given in parts.items()
            if given is not None
            for item in (given if specs[name].repeats else [given])
        ]
        return {"url": self.url, "extension": built}


def money(cents: int, currency: str = "EUR") -> Json:
    return {"value": cents / 100, "currency": currency}


def hours(interval: Hours) -> Mapping[str, Any]:
    """Returns a range of hours as keyword arguments for `ExtensionSpec.of`."""
    days = None if interval.weekdays == EVERY_DAY else sorted(interval.weekdays)
    return {
        "day": days and [WEEKDAYS[day - 1] for day in days],
        "start": _time_of_day(interval.start),
        "end": _time_of_day(interval.end),
    }


def _time_of_day(seconds: int) -> str:
    minutes, second = divmod(min(seconds, 86_399), 60)
    return f"{minutes // 60:02}:{minutes % 60:02}:{second:02}"


_HOURS = (
    ExtensionSpec("day", "A weekday, mon to sun. None means every day.", "code", repeats=True),
    ExtensionSpec("start", "The local time at which it starts.", "time", required=True),
    ExtensionSpec(
        "end", "Its last local time. Before the start, it is the next day.", "time", required=True
    ),
)
_YEARS = ExtensionSpec("years", "Whole years of practice.", "unsignedInt", required=True)
_FIELD = ExtensionSpec("field", "The field of practice. None means any.", "string")
_EXPERIENCE_PARTS = (
    _YEARS,
    _FIELD,
    ExtensionSpec("type", "The type of doctor. None means any.", "string"),
)
_PATIENT, _ORDER, _DOCTOR = ("Patient",), ("ServiceRequest",), ("Practitioner",)
_SITE, _VISIT, _BOOKING = ("Location",), ("ActivityDefinition",), ("Appointment",)

STEP_FREE = ExtensionSpec(
    "step-free", "Whether the site has step-free access.", "boolean", on=_SITE
)
CONDITION = ExtensionSpec(
    "site-condition",
    "Noise, light or the like at a site.",
    parts=(
        ExtensionSpec("kind", "Such as noise, light or crowding.", "code", required=True),
        ExtensionSpec("level", "How strong it is, from 0 to 1000.", "unsignedInt", required=True),
        ExtensionSpec("period", "When it is in force. None means always.", "Period"),
        ExtensionSpec("hours", "Its hours. None means all day.", parts=_HOURS, repeats=True),
    ),
    on=_SITE,
    repeats=True,
)
BUDGET = ExtensionSpec(
    "budget",
    "A cap on the price of a site's chronic sessions, or of all a patient's sessions.",
    parts=(
        ExtensionSpec(
            "amount", "The most that the sessions may cost together.", "Money", required=True
        ),
        ExtensionSpec("period", "When the sessions start. None means at any time.", "Period"),
    ),
    on=_SITE + _PATIENT,
    repeats=True,
)

DOCTOR_TYPE = ExtensionSpec("doctor-type", "The type of doctor, such as GP.", "string", on=_DOCTOR)
EXPERIENCE = ExtensionSpec(
    "experience", "A doctor's years in a field.", parts=(_YEARS, _FIELD), on=_DOCTOR, repeats=True
)
DAILY_LIMIT = ExtensionSpec(
    "daily-limit", "The most sessions that a doctor attends in a day.", "unsignedInt", on=_DOCTOR
)

DISTANCE = ExtensionSpec(
    "distance",
    "How far the patient is from a site.",
    parts=(
        ExtensionSpec("site", "The Location.", "Reference", required=True),
        ExtensionSpec("km", "Kilometres.", "decimal", required=True),
    ),
    on=_PATIENT,
    repeats=True,
)
SENSITIVITY = ExtensionSpec(
    "sensitivity", "A kind of site condition to avoid.", "code", on=_PATIENT, repeats=True
)
CARER_HOURS = ExtensionSpec(
    "carer-hours", "When the patient's carer can come.", parts=_HOURS, on=_PATIENT, repeats=True
)
CAN_USE_TELEMEDICINE = ExtensionSpec(
    "can-use-telemedicine", "Whether the patient can manage a video call.", "boolean", on=_PATIENT
)
PREFERRED_SITE = ExtensionSpec(
    "preferred-site", "A Location that the patient prefers.", "Reference", on=_PATIENT, repeats=True
)
PREFERRED_WEEKDAY = ExtensionSpec(
    "preferred-weekday", "A preferred day, mon to sun.", "code", on=_PATIENT + _ORDER, repeats=True
)
PREFERRED_HOURS = ExtensionSpec(
    "preferred-hours", "A preferred time of day.", parts=_HOURS, on=_PATIENT + _ORDER, repeats=True
)
PREFERRED_EXPERIENCE = ExtensionSpec(
    "preferred-experience",
    "The experience that the patient would like the doctor to have.",
    parts=_EXPERIENCE_PARTS,
    on=_PATIENT + _ORDER,
    repeats=True,
)
SESSION_INTERVAL = ExtensionSpec(
    "session-interval",
    "The calendar days between consecutive sessions of a course.",
    parts=(
        ExtensionSpec("least", "The fewest days.", "unsignedInt", required=True),
        ExtensionSpec("most", "The most days. None means no limit.", "unsignedInt"),
        ExtensionSpec("visit", "The service that it holds for. None means every one.", "Coding"),
    ),
    on=_PATIENT + _ORDER + _VISIT,
    repeats=True,
)
LINKED_VISIT = ExtensionSpec(
    "linked-visit",
    "Another visit of the same patient that this one needs or excludes.",
    parts=(
        ExtensionSpec(
            "rule",
            "needs-before, needs-after, excludes-before, excludes-after or same-day.",
            "code",
            required=True,
        ),
        ExtensionSpec("visit", "The other visit's service.", "Coding", required=True),
        ExtensionSpec("least", "The fewest calendar days between them.", "unsignedInt"),
        ExtensionSpec("most", "The most days. None means no limit.", "unsignedInt"),
    ),
    on=_VISIT,
    repeats=True,
)
PRIORITY_CLASS = ExtensionSpec(
    "priority-class", "The CUP class: U, B, D or P.", "code", on=(*_ORDER, "Task")
)
FIRST_CONTACT = ExtensionSpec(
    "first-contact", "When the patient first asked for the booking.", "dateTime", on=_ORDER
)
FIRST_OFFER_DECLINED = ExtensionSpec(
    "first-offer-declined",
    "Whether the patient declined a time within the limit of the CUP class.",
    "boolean",
    on=_ORDER,
)
DUE = ExtensionSpec(
    "due", "When the limit of the request's CUP class ends.", "dateTime", on=("Task",)
)
CATCHMENT = ExtensionSpec(
    "catchment",
    "The area in which a patient lives, or one that a site serves.",
    "string",
    on=_PATIENT + _SITE,
    repeats=True,
)
EXEMPT = ExtensionSpec(
    "exempt", "Whether the patient is exempt from its price.", "boolean", on=_BOOKING
)

CHRONIC = ExtensionSpec(
    "chronic", "Whether the visit is chronic care.", "boolean", on=_VISIT + _BOOKING
)
PRICE = ExtensionSpec("price", "The price of one session.", "Money", on=_VISIT + _BOOKING)
ON_SITE = ExtensionSpec("on-site", "Whether the visit must be at a site.", "boolean", on=_VISIT)
IN_PERSON = ExtensionSpec(
    "in-person", "Whether the visit rules out telemedicine.", "boolean", on=_VISIT
)
SELF_BOOKABLE = ExtensionSpec(
    "self-bookable",
    "Whether a patient may book the visit without the office's approval.",
    "boolean",
    on=_VISIT,
)
SPECIALTY = ExtensionSpec(
    "specialty", "A specialty that gives the visit.", "Coding", on=_VISIT, repeats=True
)
REQUIRED_EXPERIENCE = ExtensionSpec(
    "required-experience",
    "The experience that the doctor must have.",
    parts=_EXPERIENCE_PARTS,
    on=_VISIT,
)

SEAT_BOOKINGS = ExtensionSpec(
    "seat-bookings",
    "How many Appointments Prenota has ever made in a Slot that has several seats.",
    "unsignedInt",
    on=("Slot",),
)

HOLD = ExtensionSpec(
    "hold",
    "Marks a pending Appointment that keeps a time for a patient until they answer.",
    parts=(
        ExtensionSpec("until", "When it expires.", "instant", required=True),
        ExtensionSpec("offer", "Whether a batch made it, to offer an earlier time.", "boolean"),
    ),
    on=_BOOKING,
)
NEEDS_DIGEST = ExtensionSpec(
    "needs-digest",
    "A digest of the patient's needs at the time of booking, to tell when they change.",
    "string",
    on=_BOOKING,
)

CLAIM = ExtensionSpec(
    "claim",
    "Marks a booking that is under way on a server without transactions.",
    parts=(
        ExtensionSpec("id", "The claim.", "string", required=True),
        ExtensionSpec("made", "When it was made.", "instant", required=True),
        ExtensionSpec(
            "sessions", "How many Appointments it will make.", "unsignedInt", required=True
        ),
        ExtensionSpec(
            "status", "The status to leave behind once they exist.", "code", required=True
        ),
    ),
    on=("Task", "Slot"),
)

AGENDA = ExtensionSpec(
    "agenda",
    "The weekly hours from which Prenota publishes a Schedule's Slots.",
    parts=(
        ExtensionSpec("definition", "The agenda's settings, as JSON.", "string", required=True),
        ExtensionSpec("until", "The last day that has been published with them.", "date"),
    ),
    on=("Schedule",),
)

ALL = tuple(
    spec for spec in tuple(globals().values()) if isinstance(spec, ExtensionSpec) and spec.on
)
