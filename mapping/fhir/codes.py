"""The code systems, codes and standard extension URLs that Prenota reads and writes."""

from functools import lru_cache
from typing import Literal

from mapping.model.overrides import Weekday
from mapping.model.problem import Code, Hours, Mode, Restriction, Urgency

BASE = "https://prenota.example/fhir"

# Prenota finds its own resources again by these systems, so no setting may change them.
TASK_IDENTIFIER = f"{BASE}/sid/booking-task"
"""The identifier's value is the key of the Task's request."""
APPOINTMENT_IDENTIFIER = f"{BASE}/sid/appointment"
EHR_APPOINTMENT_IDENTIFIER = f"{BASE}/sid/ehr-appointment"
"""Its value is the id that the EHR gave to an Appointment that Prenota keeps in its database."""
MESSAGE_IDENTIFIER = f"{BASE}/sid/message"
CLAIM_IDENTIFIER = f"{BASE}/sid/claim"
TRIGGER_IDENTIFIER = f"{BASE}/sid/triggered-request"
REQUEST_IDENTIFIER = f"{BASE}/sid/request"
NEED_IDENTIFIER = f"{BASE}/sid/stated-need"
PATIENT_IDENTIFIER = f"{BASE}/sid/patient"
"""A patient's number that the office typed or imported, if it is not a codice fiscale."""
DIRECTORY_IDENTIFIER = f"{BASE}/sid/directory"
"""A site or a doctor that an agenda created."""
AGENDA_IDENTIFIER = f"{BASE}/sid/agenda"
"""An agenda's Schedule, or a Slot that the agenda still offers or that someone else withdrew."""
ABSENCE_IDENTIFIER = f"{BASE}/sid/absence"
BOOKING_STATUS = f"{BASE}/CodeSystem/booking-status"
FALLBACK = "fallback"
"""The second booking status of a request that a CUP could not book within its time limit."""
WAITING_REASON = f"{BASE}/CodeSystem/waiting-reason"
TASK_CODES = f"{BASE}/CodeSystem/task"
CANCELLATION_CAUSE = f"{BASE}/CodeSystem/cancellation-cause"

_SD = "http://hl7.org/fhir/StructureDefinition/"
_THO = "http://terminology.hl7.org/CodeSystem/"
_PLAN_NET = "http://hl7.org/fhir/us/davinci-pdex-plan-net/"
SNOMED = "http://snomed.info/sct"
DISABILITY_TYPE = _THO + "v3-PersonDisabilityType"
CANCELLATION_REASON = _THO + "appointment-cancellation-reason"
APPOINTMENT_TYPE = _THO + "v2-0276"
LOCATION_FORM = _THO + "location-physical-type"
ACT_CODE = _THO + "v3-ActCode"
ACT_PRIORITY = _THO + "v3-ActPriority"
ROLE_CODE = _THO + "v3-RoleCode"
ACCESSIBILITY_CODES = _PLAN_NET + "CodeSystem/AccessibilityCS"

ACCESSIBILITY = _PLAN_NET + "StructureDefinition/accessibility"
DISABILITY = _SD + "patient-disability"
GEOLOCATION = _SD + "geolocation"
INTERPRETER_REQUIRED = _SD + "patient-interpreterRequired"
PERFORMER_ORDER = _SD + "request-performerOrder"
REPLACES = "http://hl7.org/fhir/5.0/StructureDefinition/extension-Appointment.replaces"
SLOT_CAPACITY = "http://fhir-registry.smarthealthit.org/StructureDefinition/slot-capacity"
TIMEZONE = _SD + "timezone"
TIMEZONE_CODE = _SD + "tz-code"
TRANSLATION = _SD + "translation"

TEXT = "text"
"""The code system given to a CodeableConcept that has only text."""

WEEKDAYS: tuple[Weekday, ...] = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")

NEEDS_ACCESS = Code(SNOMED, "1108191000000103")
# Findings that imply the need: in a wheelchair (six codes) and the device itself, confined to a
# chair or to bed, dependent on a stick or an aid, and unable or barely able to walk (three codes).
MOBILITY_FINDINGS = frozenset(
    Code(SNOMED, code)
    for code in (
        *("105503008", "225612007", "165243005", "165244004", "713655003", "413121008"),
        *("58938008", "160684002", "160685001", "105504002", "160683008"),
        *("282145008", "719232003", "82971005"),
    )
)
ACCESS_NEEDS = MOBILITY_FINDINGS.union(
    [NEEDS_ACCESS], (Code(DISABILITY_TYPE, code) for code in ("WC", "WK", "CR", "G", "5"))
)
NEEDS_INTERPRETER = frozenset({Code(SNOMED, "315593009"), Code(SNOMED, "315594003")})
NEEDS_HOME_VISIT = Code(SNOMED, "1325371000000107")
NEEDS_CARER = Code(SNOMED, "1108151000000106")
SENSITIVITIES = {
    Code(SNOMED, "1325381000000109"): "light",
    Code(SNOMED, "1325391000000106"): "noise",
}
DAY_EDGES: dict[Code, Literal["first", "last"]] = {
    Code(SNOMED, "1325351000000103"): "first",
    Code(SNOMED, "1325361000000100"): "last",
}
DOCTOR_GENDERS = {Code(SNOMED, "314434008"): "female", Code(SNOMED, "314435009"): "male"}

ACCESSIBLE = frozenset(
    {
        Code("http://hl7.org/fhir/location-characteristic", "wheelchair"),
        *(Code(ACCESSIBILITY_CODES, code) for code in ("handiaccess", "adacomp", "mobility")),
    }
)
MODES = {
    Code(ACT_CODE, "VR"): Mode.TELEMEDICINE,
    Code(ACT_CODE, "HH"): Mode.HOME_CARE,
    Code(ROLE_CODE, "PTRES"): Mode.HOME_CARE,
}

# The other codes for follow-ups are SNOMED CT's follow-up encounter and follow-up visit.
FOLLOW_UPS = frozenset(
    {Code(APPOINTMENT_TYPE, "FOLLOWUP"), Code(SNOMED, "390906007"), Code(SNOMED, "185389009")}
)
SLOT_RESTRICTIONS = {
    Code(APPOINTMENT_TYPE, "EMERGENCY"): Restriction.EMERGENCY_ONLY,
    Code(ACT_CODE, "EMER"): Restriction.EMERGENCY_ONLY,
    **dict.fromkeys(FOLLOW_UPS, Restriction.FOLLOW_UP_ONLY),
}
OPEN_TO_ALL = frozenset(Code(APPOINTMENT_TYPE, code) for code in ("ROUTINE", "CHECKUP"))

TIME_UNUSABLE = ("prov", "prov-pers", "prov-edu", "maint", "oth-room")
"""HL7's cancellation reasons that lie with the provider, the equipment or the room."""
PATIENT_DECEASED = "pat-dec"
# After these cancellation reasons the visit may not be wanted any more: the patient feels better,
# is no longer a member, has moved, is pregnant, was discharged or is in hospital, or it was
# ordered in error.
NO_LONGER_WANTED = frozenset(
    {"pat-fb", "pat-mt", "pat-mv", "pat-preg", "prov-dch", "prov-hosp", "oth-oerr"}
)

# How a Prenota Appointment states its urgency: as a number in R4, and as a code in R5.
APPOINTMENT_PRIORITIES = {
    Urgency.STAT: (1, "S"),
    Urgency.ASAP: (3, "A"),
    Urgency.URGENT: (5, "UR"),
    Urgency.ROUTINE: (9, "R"),
}
PRIORITIES = {urgency.name.lower(): urgency for urgency in Urgency}
_ITALY = "urn:oid:2.16.840.1.113883.2.9"
CODICE_FISCALE = "http://hl7.it/sid/codiceFiscale"
NRE = f"{_ITALY}.4.3.9"
NATIONAL_CATALOGUE = f"{_ITALY}.6.1.11"
EXEMPTION = f"{_ITALY}.6.1.22"
CUP_CLASS_SYSTEM = f"{_ITALY}.5.2.3"
CUP_CLASSES = {"U": Urgency.STAT, "B": Urgency.ASAP, "D": Urgency.URGENT, "P": Urgency.ROUTINE}

BRANCA = "http://hl7.it/fhir/televisita/CodeSystem/branca-prestazione"
# Common values of `ServiceRequest.category` that are not specialties: laboratory, imaging,
# counselling, education, surgery, evaluation, social service, referral, diagnosis, consultation.
ORDER_CATEGORIES = frozenset(
    Code(SNOMED, code)
    for code in (
        *("108252007", "363679005", "409063005", "409073007", "387713003", "386053000"),
        *("410606002", "3457005", "306206005", "103696004", "103693007", "11429006"),
    )
)
TEST_CATEGORIES = frozenset({Code(SNOMED, "108252007"), Code(SNOMED, "363679005")})

ORDER_INTENTS = frozenset(
    {"order", "original-order", "reflex-order", "filler-order", "instance-order"}
)
INACTIVE_STATUSES = frozenset({"cancelled", "entered-in-error", "proposed", "waitlist"})


_SYSTEM_ALIASES = {
    "urn:oid:2.16.840.1.113883.6.96": SNOMED,
    "urn:oid:2.16.840.1.113883.6.1": "http://loinc.org",
    f"{_ITALY}.4.3.2": CODICE_FISCALE,
}


def specificity(system: str) -> int:
    """Ranks a code system: 0 for HL7's broad lists, 1 for public terminologies, 2 for local."""
    if system.startswith(("http://terminology.hl7.org/", "http://hl7.org/fhir/")):
        return 0
    public = (SNOMED, "http://loinc.org", "http://www.ama-assn.org/go/cpt", NATIONAL_CATALOGUE)
    return 1 if system in public else 2


def canonical_system(system: str) -> str:
    return _SYSTEM_ALIASES.get(system, system)


@lru_cache(maxsize=2**10)
def is_same_system(system: str | None, aliases: tuple[str, ...]) -> bool:
    """Whether the system is one of the aliases, by either its URL or its OID."""
    return canonical_system(system or "") in map(canonical_system, aliases)


def _hours(start: int, end: int) -> Hours:
    return Hours(start * 3_600, end * 3_600 - 1)


# FHIR leaves the exact hours to local custom.
PARTS_OF_DAY = {
    "MORN": (_hours(6, 12),),
    "MORN.early": (_hours(6, 9),),
    "MORN.late": (_hours(9, 12),),
    "NOON": (_hours(11, 13),),
    "AFT": (_hours(12, 18),),
    "AFT.early": (_hours(12, 15),),
    "AFT.late": (_hours(15, 18),),
    "EVE": (_hours(18, 22),),
    "EVE.early": (_hours(18, 20),),
    "EVE.late": (_hours(20, 22),),
    "NIGHT": (_hours(0, 6), _hours(22, 24)),
}
