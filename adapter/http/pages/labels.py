"""The words that the pages use for each state, choice and outcome."""

from typing import NamedTuple

from mapping.i18n.text import _
from mapping.model.problem import Urgency
from mapping.views.appointments import PLACES


class Label(NamedTuple):
    text: str
    tone: str = ""
    """A CSS class for the colour. The text must make sense without it."""


MENUS = {
    "office": {
        "/office": _("Queue"),
        "/office/new": _("Take a request"),
        "/office/todo": _("To do"),
        "/office/day": _("Day list"),
        "/office/calendar": _("Calendar"),
        "/office/absences": _("Absences"),
        "/office/agendas": _("Agendas"),
        "/office/import": _("Import"),
        "/office/messages": _("Messages"),
        "/office/batches": _("Batches"),
        "/office/indicators": _("Indicators"),
        "/office/plan": _("Capacity"),
        "/office/problems": _("Data problems"),
        "/office/connection": _("Connection"),
    },
    "patient": {
        "/patient": _("Appointments"),
        "/patient/ask": _("Ask for a visit"),
        "/patient/needs": _("Your needs"),
    },
}
ROLLOUT_MENUS = {
    False: {"/office/shadow": _("Comparison")},
    True: {"/office/proposals": _("Proposals")},
}
"""The further entries during a gradual start, by whether Prenota proposes."""
URGENCIES = {
    Urgency.STAT: Label(_("Immediate"), "bad"),
    Urgency.ASAP: Label(_("Very urgent"), "warn"),
    Urgency.URGENT: Label(_("Urgent"), "info"),
    Urgency.ROUTINE: Label(_("Routine")),
}
CLASSES = {
    Urgency.STAT: Label(_("U · Urgent"), "bad"),
    Urgency.ASAP: Label(_("B · Short wait"), "warn"),
    Urgency.URGENT: Label(_("D · Deferrable"), "info"),
    Urgency.ROUTINE: Label(_("P · Planned")),
}
STATES = {
    "approval": Label(_("To approve"), "info"),
    "new": Label(_("For the next batch")),
    "waiting": Label(_("Waiting"), "warn"),
    "unusable": Label(_("Needs correcting"), "bad"),
    "booked": Label(_("Booked"), "good"),
    "completed": Label(_("Completed")),
    "closed": Label(_("Request cancelled")),
    "needless": Label(_("Needs no booking")),
    "paused": Label(_("Not active")),
}
STATES_FOR_PATIENTS = STATES | {
    "approval": Label(_("Waiting for approval"), "info"),
    "new": Label(_("Looking for a time"), "info"),
    "waiting": Label(_("On the waiting list"), "warn"),
    "unusable": Label(_("Needs checking"), "warn"),
}
ADVICE_FOR_PATIENTS = {
    "approval": _("The booking office will check your request. Then we will look for a time."),
    "new": _("We are looking for the best time for you. Check this page again in a few minutes."),
    "waiting": _("You keep your place, and we will book a suitable time as soon as there is one."),
    "unusable": _("Something in your records must be corrected. Please call the booking office."),
    "needless": _(
        "This request needs no appointment of its own. If in doubt, call the booking office."
    ),
    "paused": _("This request is not being booked at present."),
}
NEED_A_PERSON = (
    *("perhaps_booked", "replaces_booked", "unreadable_appointment", "reported_dead"),
    *("no_show", "perhaps_not_wanted", "not_offered", "not_undone"),
)
"""The reasons for waiting that no batch will overcome."""
REASONS_FOR_PATIENTS = dict.fromkeys(
    NEED_A_PERSON, _("The booking office must check something first. Please call them.")
) | {
    "not_offered": _("The hospital has published no times for this visit yet."),
    "awaiting_ehr": _("The hospital is yet to confirm a time."),
    "being_chosen": _("A time is being chosen just now."),
}
PARTS_OF_DAY: dict[str, str] = {
    "morning": _("Morning"),
    "afternoon": _("Afternoon"),
    "evening": _("Evening"),
}
APPOINTMENTS = {
    "booked": Label(_("Confirmed"), "good"),
    "pending": Label(_("Not yet confirmed"), "warn"),
    "arrived": Label(_("Arrived"), "good"),
    "checked-in": Label(_("Arrived"), "good"),
    "fulfilled": Label(_("Took place")),
    "noshow": Label(_("Missed"), "warn"),
    "cancelled": Label(_("Cancelled")),
}
MODES = PLACES
BATCHES = {
    "asked": Label(_("About to start"), "info"),
    "running": Label(_("Running"), "info"),
    "done": Label(_("Done"), "good"),
    "failed": Label(_("Failed"), "bad"),
}
CAUSES = {
    "start": _("The service started"),
    "timer": _("The timer"),
    "stat": _("An immediate request"),
    "api": _("Asked for"),
    "retry": _("After a failure"),
    "freed": _("A time was given back"),
}
MESSAGES = {
    "pending": Label(_("To be sent"), "info"),
    "failing": Label(_("Being tried again"), "warn"),
    "office": Label(_("Call or write"), "bad"),
    "outdated": Label(_("No longer needed")),
    "told": Label(_("Told"), "good"),
}
NEWS = {
    "booked": _("New appointment"),
    "moved": _("Moved"),
    "cancelled": _("Cancelled"),
    "offer": _("Earlier time offered"),
    "reminder": _("Reminder"),
}
MEDIA = {"email": _("E-mail"), "sms": _("SMS"), "phone": _("Phone call"), "letter": _("Letter")}
RESULTS = {
    "sent": _("sent"),
    "invalid": _("not a valid address or number"),
    "refused": _("refused"),
    "failed": _("could not be sent in time"),
}
DONE = {
    "signed-out": _("You have signed out."),
    "proposed": _("Thank you. Your request has gone to the booking office for approval."),
    "asked": _("Thank you. We have your request, and are looking for a time."),
    "saved": _("Your needs and preferences are saved."),
    "approved": _("The request is approved. The next batch will look for a time."),
    "rejected": _("The request is turned down. The patient can read your reason."),
    "booked": _("The appointment is booked."),
    "moved": _("The appointment has been moved to the new time."),
    "cancelled": _("The appointment is cancelled. The request keeps its place in the queue."),
    "withdrawn": _("The request is cancelled, with any appointments still to come."),
    "withdrawn-partly": _(
        "The request is cancelled. An appointment that another system booked still stands."
    ),
    "taken": _("The request is recorded. Choose its time, or leave it to the next batch."),
    "released": _("The next batch will look for a time."),
    "linked": _("The appointment now counts as this request's."),
    "offer-declined": _("The offer is declined. The patient keeps the appointment that they had."),
    "attendance": _("The attendance is recorded."),
    "settled": _("It is off the list."),
    "blocked": _("The time is blocked, and a batch has been asked to rebook the patients."),
    "lifted": _("The block is lifted. The patients who were moved keep their new times."),
    "published": _("The agenda is published."),
    "declined": _("You keep the appointment that you had."),
    "earlier": _("If an earlier time comes free, it will be offered on the patient's page."),
    "listed": _("If an earlier time comes free, we will offer it to you on this page."),
    "no-earlier": _("No earlier time will be offered."),
    "will-come": _("Thank you. We expect you."),
    "has-confirmed": _("The patient's confirmation is recorded."),
    "stop": _("No more e-mail or SMS will be sent about appointments."),
    "resume": _("Messages about appointments will be sent again."),
    "told": _("It is recorded that the patient has been told."),
    "started": _("A batch has been asked for. Reload the page to see how it went."),
    "confirmed": _("The cancellations are confirmed. A batch will now make them."),
}
CHANGED = _("This has changed since the page was opened, so nothing was done. Please check it.")
OFFER_GONE = _("This time has just been taken, or the offer has ended. You keep your appointment.")
TAKEN = _("This time has just been taken. Please choose another.")
_UNAVAILABLE = (
    _("The service is not available just now"),
    _("Please try again in a few minutes. If you were making a change, check whether it was made."),
)
_NOT_FOUND = _("Page not found"), _("The address may be wrong, or what it showed may be gone.")
_NOT_DONE = _("This cannot be done"), _("Nothing was changed. Open the page again, and check it.")
REFUSALS = {
    **dict.fromkeys((400, 403, 408, 409, 412, 422), _NOT_DONE),
    **dict.fromkeys((404, 405, 410), _NOT_FOUND),
    413: (_("This cannot be done"), _("The form holds too much text. Go back, and shorten it.")),
    429: (_("Too many pages at once"), _("Wait a few seconds, and try again.")),
    500: _UNAVAILABLE,
}
