"""The words for each rule and cost term."""

from typing import NamedTuple

from mapping.words import Text

# Not strftime's names, which follow the host's locale.
WEEKDAY_NAMES = (
    Text("Monday", "lunedì"),
    Text("Tuesday", "martedì"),
    Text("Wednesday", "mercoledì"),
    Text("Thursday", "giovedì"),
    Text("Friday", "venerdì"),
    Text("Saturday", "sabato"),
    Text("Sunday", "domenica"),
)
MONTHS = (
    Text("January", "gennaio"),
    Text("February", "febbraio"),
    Text("March", "marzo"),
    Text("April", "aprile"),
    Text("May", "maggio"),
    Text("June", "giugno"),
    Text("July", "luglio"),
    Text("August", "agosto"),
    Text("September", "settembre"),
    Text("October", "ottobre"),
    Text("November", "novembre"),
    Text("December", "dicembre"),
)


class Rule(NamedTuple):
    slots: str
    """Completes "3 slots are free, all …" and "2 are …"."""
    slot: str
    """Completes "The earliest slot …"."""
    remedy: str


RULES = {
    "too_soon": Rule(
        "too soon to give the patient notice",
        "is too soon to give the patient notice",
        "A later slot would let it be booked.",
    ),
    "before_window": Rule(
        "before the earliest date on the request",
        "is before the earliest date on the request",
        "A slot after that date would let it be booked.",
    ),
    "too_short": Rule(
        "too short for the visit",
        "is too short for the visit",
        "A longer slot, or free slots back to back, would let it be booked.",
    ),
    "needs_on_site": Rule(
        "at home or by video, while this visit must be at a site",
        "is at home or by video, while this visit must be at a site",
        "A slot at a site would let it be booked.",
    ),
    "needs_in_person": Rule(
        "by video, while this visit must be in person",
        "is by video, while this visit must be in person",
        "A slot in person would let it be booked.",
    ),
    "wrong_specialty": Rule(
        "with doctors of another specialty",
        "is with a doctor of another specialty",
        "A slot with a doctor of this specialty would let it be booked.",
    ),
    "too_little_experience": Rule(
        "with doctors not known to have the experience that the visit needs",
        "is with a doctor not known to have the experience that the visit needs",
        "A slot with such a doctor, or recording a doctor's experience, would let it be booked.",
    ),
    "doctor_busy": Rule(
        "at times when the doctor is busy elsewhere",
        "is at a time when the doctor is busy elsewhere",
        "A slot at another time or with another doctor would let it be booked.",
    ),
    "needs_home_care": Rule(
        "at a site, while the patient needs to be seen at home",
        "is at a site, while the patient needs to be seen at home",
        "A home visit would let it be booked.",
    ),
    "no_telemedicine": Rule(
        "by video, which the patient cannot use",
        "is by video, which the patient cannot use",
        "A visit in person would let it be booked.",
    ),
    "other_town": Rule(
        "home visits by doctors not known to be of the patient's town",
        "is a home visit by a doctor not known to be of the patient's town",
        "A home visit by a doctor of that town would let it be booked.",
    ),
    "not_accessible": Rule(
        "at sites not known to be accessible",
        "is at a site not known to be accessible",
        "A slot at an accessible site, or recording that one of these is, would let it be booked.",
    ),
    "doctor_gender": Rule(
        "with clinicians not known to be of the gender that the patient needs",
        "is with a clinician not known to be of the gender that the patient needs",
        "A slot with such a clinician would let it be booked.",
    ),
    "carer_unavailable": Rule(
        "outside the carer's hours",
        "is outside the carer's hours",
        "A slot within those hours, or wider hours, would let it be booked.",
    ),
    "patient_busy": Rule(
        "at times when the patient has another appointment",
        "clashes with another of the patient's appointments",
        "A slot at another time, or moving that appointment, would let it be booked.",
    ),
    "travel_time": Rule(
        "too close to another of the patient's appointments to travel between them",
        "leaves too little time to travel to or from another appointment",
        "A slot at another time, or in the same building, would let it be booked.",
    ),
    "daily_limit": Rule(
        "on days when the doctor has reached their daily limit",
        "is on a day when the doctor has reached their daily limit",
        "A slot on another day, or a higher limit, would let it be booked.",
    ),
    "clinic_budget": Rule(
        "at sites whose budget for chronic care does not cover it",
        "is at a site whose budget for chronic care does not cover it",
        "More budget, or a slot at another site or in the next period, would let it be booked.",
    ),
    "patient_budget": Rule(
        "beyond what is left of the patient's budget",
        "is beyond what is left of the patient's budget",
        "A higher budget, or a slot in the next period, would let it be booked.",
    ),
    "session_gap": Rule(
        "too close to the course's other sessions, or too far from them",
        "does not fit the spacing of the course's sessions",
        "More slots at the right intervals would let it be booked.",
    ),
    "site_rule": Rule(
        "ruled out by one of this hospital's own rules",
        "is ruled out by one of this hospital's own rules",
        "Another slot, or a change to that rule, would let it be booked.",
    ),
}

MET = {
    "preferred_site": "the preferred site",
    "preferred_doctor": "a preferred doctor",
    "preferred_time": "the preferred time of day",
    "preferred_weekday": "a preferred day of the week",
    "day_edge": "a slot at the start or end of the day",
    "usual_doctor": "the usual doctor",
    "language": "a doctor who speaks the patient's language",
    "sensory": "surroundings that suit the patient's sensory needs",
    "doctor_change": "the same doctor throughout",
}

DEARER = {
    "distance": "is further from the patient's home",
    "sensory": "is in surroundings that the patient finds harder",
    "preferred_site": "is not at the preferred site",
    "preferred_doctor": "is not with the preferred doctor",
    "preferred_time": "is not at the preferred time of day",
    "preferred_weekday": "is not on a preferred day of the week",
    "day_edge": "is not at the start or end of the day",
    "usual_doctor": "is not with the usual doctor",
    "language": "is with a doctor not known to speak the patient's language",
    "idle": "would leave a gap in the doctor's day",
    "workload": "is on a day when the doctor is busier",
}


def rule(name: str) -> Rule:
    """A site's own rule has no words but its name."""
    own = f'ruled out by the hospital\'s rule "{name.replace("_", " ")}"'
    return RULES.get(name) or Rule(own, f"is {own}", RULES["site_rule"].remedy)
