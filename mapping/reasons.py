"""Turns the solver's findings into bookings and reasons that a receptionist could read out."""

from collections.abc import Iterator, Sequence
from datetime import UTC, datetime

from mapping import phrases
from mapping.answer import Booking, Session, Waiting
from mapping.findings import Earlier, Served, Unserved
from mapping.model import Mode, Problem, Request, Slot


class Explainer:
    """`requests` and `slots` are in the order of their numbers."""

    def __init__(self, problem: Problem, requests: Sequence[str], slots: Sequence[Slot]) -> None:
        self._problem, self._requests, self._slots = problem, requests, slots
        self._offered = {visit for it in problem.calendars.values() for visit in it.visits}

    def booking(self, served: Served) -> Booking:
        request = self._problem.requests[self._requests[served.request]]
        sessions = tuple(self._session(request, numbers) for numbers in served.sessions)
        late = request.deadline is not None and sessions[-1].start > request.deadline
        reasons = list(self._needs_met(request, sessions))
        met = tuple(m for m in served.met if m != "language" or self._understood(request, sessions))
        if met:
            reasons.append(f"The booking has {_listed([phrases.MET[term] for term in met])}.")
        if served.missed:
            missed = _listed([phrases.MET[term] for term in served.missed], "or")
            always = "always " if len(sessions) > 1 else ""
            reasons.append(f"It does not {always}have {missed}.")
        reasons.append(self._why_not_earlier(request, served.earlier))
        if late:
            subject = "The last session" if len(sessions) > 1 else "The appointment"
            reasons.append(f"{subject} is after the deadline on the request.")
        return Booking(
            request.key,
            sessions,
            late,
            served.persona,
            served.costs,
            met,
            tuple(served.missed),
            tuple(reasons),
        )

    def waiting(self, unserved: Unserved) -> Waiting:
        request = self._problem.requests[self._requests[unserved.request]]
        name = self._problem.visits[request.visit].name or "this visit"
        reason = unserved.reason
        if request.visit not in self._offered:
            reason = "not_offered"
            message = f"No schedule offers {name}. Opening slots for it would let it be booked."
        elif reason == "no_free_slot":
            needs = f"The course needs {request.sessions} sessions."
            remedy = (
                needs if request.sessions > 1 else "A suitable new slot would let it be booked."
            )
            message = f"No slot for {name} is free. {remedy}"
        elif reason == "time_limit":
            message = "The batch ran out of time before placing it. The next one tries again."
        elif reason == "session_gap" and _contradictory(request):
            message = (
                "The intervals asked for between the sessions contradict each other."
                " Correcting one would let it be booked."
            )
        else:
            message = _free_slots(request, name, unserved)
            if reason == "session_gap" and not unserved.suitable and request.sessions > 1:
                message += f" In any case, what is free cannot make up {_course(request)}."
            message += f" {phrases.rule(reason).remedy}"
        return Waiting(request.key, reason, message)

    def _session(self, request: Request, numbers: list[int]) -> Session:
        slots = sorted((self._slots[number] for number in numbers), key=lambda slot: slot.start)
        first, keys = slots[0], tuple(slot.key for slot in slots)
        return Session(request.key, keys, first.calendar, first.start, slots[-1].end, first.offset)

    def _understood(self, request: Request, sessions: Sequence[Session]) -> bool:
        """A doctor with no recorded languages may cost nothing, yet is not known to speak any."""
        problem = self._problem
        spoken = problem.patients[request.patient].languages
        keys = (problem.calendars[it.calendar].doctor or "" for it in sessions)
        return all(
            key in problem.doctors and problem.doctors[key].languages & spoken for key in keys
        )

    def _needs_met(self, request: Request, sessions: Sequence[Session]) -> Iterator[str]:
        problem = self._problem
        patient = problem.patients[request.patient]
        modes = {problem.sites[problem.calendars[it.calendar].site].mode for it in sessions}
        if len(sessions) > 1:
            count = len(sessions)
            spacing = _spacing(request)
            yield (
                f"The {count} sessions are{spacing}."
                if spacing
                else f"It is a course of {count} sessions."
            )
        if patient.needs_access and Mode.ON_SITE in modes:
            yield f"{'Each' if len(sessions) > 1 else 'The'} site has step-free access."
        if patient.needs_home_care:
            yield "The patient is seen at home."
        if patient.carer_hours:
            yield "The time is within the carer's hours."
        if patient.doctor_gender:
            yield f"The clinician is {patient.doctor_gender}, as the patient needs."
        if patient.needs_interpreter:
            yield "The patient has asked for an interpreter."

    def _why_not_earlier(self, request: Request, earlier: Earlier | None) -> str:
        subject = "It starts in" if request.sessions > 1 else "It is"
        if earlier is None:
            return f"{subject} the earliest free slot for this visit."
        if earlier.rule:
            cause = phrases.rule(earlier.rule).slot
        elif earlier.taken_by is not None:
            more = earlier.taken_by > request.urgency
            cause = "went to " + ("a more urgent request" if more else "another request")
        elif earlier.dearer_in:
            own = f'costs more under the hospital\'s rule "{earlier.dearer_in.replace("_", " ")}"'
            cause = phrases.DEARER.get(earlier.dearer_in, own)
        elif request.sessions > 1:
            cause = "would suit the later sessions less well"
        else:
            cause = "would be no better once all the requests are weighed together"
        slot = self._slots[earlier.slot]
        local = datetime.fromtimestamp(slot.start + slot.offset, UTC)
        when = f"{local.day} {_MONTHS[local.month - 1]} at {local:%H:%M}"
        which = "The earliest slot that is not too soon" if earlier.in_time else "The earliest slot"
        return f"{which}, on {when}, {cause}."


# Not strftime's names, which follow the host's locale.
_MONTHS = (
    "January", "February", "March", "April", "May", "June",
    "July", "August", "September", "October", "November", "December",
)  # fmt: skip


def _free_slots(request: Request, name: str, unserved: Unserved) -> str:
    ruled_out, total = unserved.ruled_out, sum(unserved.ruled_out.values()) + unserved.suitable
    free = f"1 slot for {name} is free" if total == 1 else f"{total} slots for {name} are free"
    if len(ruled_out) == 1 and not unserved.suitable:
        words = phrases.rule(next(iter(ruled_out)))
        return f"{free}, but it {words.slot}." if total == 1 else f"{free}, all {words.slots}."
    causes = [f"{count} {_are(count, rule)}" for rule, count in ruled_out.items()]
    text = f"{free}: {'; '.join(causes)}." if causes else f"{free}."
    if unserved.suitable == 1:
        rest = "The other one" if causes else "It"
    else:
        rest = f"The other {unserved.suitable}" if causes else "They"
    if unserved.suitable and request.sessions > 1:
        course = _course(request)
        if unserved.reason in ruled_out or unserved.reason == "session_gap":
            return f"{text} {rest} cannot make up {course}."
        return f"{text} For {course}, some would be {phrases.rule(unserved.reason).slots}."
    if unserved.suitable:
        return f"{text} {rest} {_are(unserved.suitable, unserved.reason)}."
    return text


def _course(request: Request) -> str:
    return f"a course of {request.sessions} sessions{_spacing(request)}"


def _are(count: int, rule: str) -> str:
    return phrases.rule(rule).slot if count == 1 else f"are {phrases.rule(rule).slots}"


def _interval(request: Request) -> tuple[int, int | None]:
    least = max((gap.least for gap in request.gaps), default=0)
    return least, min((gap.most for gap in request.gaps if gap.most is not None), default=None)


def _contradictory(request: Request) -> bool:
    least, most = _interval(request)
    return most is not None and most < least


def _spacing(request: Request) -> str:
    least, most = _interval(request)
    if most is None:
        return f" at least {_days(least)} apart" if least else ""
    if not least:
        return f" at most {_days(most)} apart" if most else " on the same day"
    return f" {_days(most)} apart" if least == most else f" {least} to {_days(most)} apart"


def _days(count: int) -> str:
    return "1 day" if count == 1 else f"{count} days"


def _listed(items: list[str], last: str = "and") -> str:
    return f" {last} ".join(filter(None, [", ".join(items[:-1]), items[-1]]))
