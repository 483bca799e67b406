"""Lists the future Appointments that the office should look at. It cancels nothing."""

from collections import defaultdict
from collections.abc import Collection, Iterator

from mapping.audit import Breach, audit
from mapping.explain.phrases import rule_phrases
from mapping.fhir.resolve.bookings import build_bookings
from mapping.fhir.resolve.order_changes import is_due_sooner
from mapping.fhir.resolve.resolved import ResolvedResources
from mapping.fhir.resolve.spans import HOUR
from mapping.fhir.resolve.timetable import ActiveAppointment
from mapping.fhir.times import format_instant, parse_instant
from mapping.fhir.types import Bookings, Json
from mapping.i18n.text import Text, _, translate
from mapping.model.memory import gc_paused
from mapping.model.problem import published_slot

_ITS_SLOT = _("Its slot {}.")
_TOO_MANY = _("The request has more appointments than it needs.")
_MOVED = _("The appointment or its slot was moved, and their times no longer agree.")
_REASONS = {
    "already_served": _("The patient has already had this visit."),
    "booked_twice": _TOO_MANY,
    "declined": _("The patient or the clinician has declined it."),
    "doctor_busy": _("The doctor or the device has something else at that time."),
    "doctor_changed": _("Its slot now belongs to another doctor."),
    "due_sooner": _("The request is now more urgent, or due sooner, than when it was booked."),
    "duplicate": _("Its request is a copy of another."),
    "linked_visit": _("A visit that it needs is not booked, or not at the right time."),
    "malformed": _MOVED,
    "no_free_slot": _("Its slot has more patients than seats."),
    "not_offered": _("Its slot does not offer the visit that is requested."),
    "order_changed": _("The request has changed since it was booked."),
    "outside_slot": _MOVED,
    "patient_died": _("The patient is reported to have died."),
    "replaced": _("Its request was replaced by another."),
    "request_revoked": _("Its request was cancelled."),
    "room_busy": _("Another visit has the same room at that time."),
    "schedule_closed": _("Its schedule is out of service."),
    "session_count": _TOO_MANY,
    "slot_left_free": _("Its slot is still marked free, so another system could book it."),
    "slot_withdrawn": _("Its slot was withdrawn."),
}


def describe_reason(reason: str) -> Text:
    return _REASONS.get(reason) or _ITS_SLOT.format(rule_phrases(reason).slot)


@gc_paused()
def review(
    resolved: ResolvedResources, settled: Collection[str], rebooked: Collection[str]
) -> list[Json]:
    """Returns the report's `to_review` rows, earliest first. They name no patient.

    `settled` are the Appointments that the batch has already cancelled or listed, and `rebooked`
    the requests whose missing sessions it has booked. An unchanged input is audited once an hour.
    """
    cache, hour = resolved.index.cache, resolved.now // HOUR
    state = resolved.index.items, resolved.policy, hour, set(settled), set(rebooked)
    if cache.review[0] != state:
        cache.review = state, _rows(resolved, settled, rebooked)
    return [row for row in cache.review[1] if (parse_instant(row["start"]) or 0) > resolved.now]


def _rows(
    resolved: ResolvedResources, settled: Collection[str], rebooked: Collection[str]
) -> list[Json]:
    coming = {
        one.key: one
        for one in resolved.timetable.booked
        if one.starts_after(resolved.now) and not one.hold
    }
    if not coming:
        return []
    bookings, rows = build_bookings(resolved, resolved.now), dict[tuple[int, str, str], Json]()
    breaches = audit(bookings.problem, resolved.policy, bookings.sessions, made=bookings.made)
    orders = filter(None, map(resolved.index.items.get, rebooked if breaches else ()))
    rebooked_patients = {resolved.patients.find(one.record.subject, one).key for one in orders}
    in_slot = defaultdict(list)
    for session, key in bookings.appointments.items() if breaches else ():
        for slot in session.slots:
            in_slot[slot].append(key)
    for breach in (*bookings.faults, *breaches, *_due_sooner(resolved, bookings, coming)):
        keys = set(_appointments(breach, resolved, in_slot))
        is_repaired = breach.rule == "session_gap" and breach.subject in rebooked
        if breach.rule == "linked_visit":
            is_repaired = bookings.problem.requests[breach.subject].patient in rebooked_patients
        if is_repaired or not keys.isdisjoint(settled) or not _is_fixable(breach, keys, resolved):
            continue
        for key in keys & coming.keys():
            start, _, offset = coming[key].span or (0, 0, 0)
            row = {
                "appointment": key,
                "request": next(iter(coming[key].requests), None),
                "start": format_instant(start, offset),
                "reason": breach.rule,
                "message": translate(describe_reason(breach.rule), resolved.policy.language),
                "detail": f"{breach.subject}: {breach.message}".removeprefix(f"{key}: "),
            }
            rows.setdefault((start, key, breach.rule), row)
    return [rows[key] for key in sorted(rows)]


def _is_fixable(breach: Breach, appointments: set[str], resolved: ResolvedResources) -> bool:
    """Short notice cannot be undone, and other systems often leave their Slots marked free."""
    if breach.rule == "slot_left_free":
        return any(resolved.index.items[key].record.by_prenota for key in appointments)
    return breach.rule != "too_soon"


def _appointments(
    breach: Breach, resolved: ResolvedResources, in_slot: dict[str, list[str]]
) -> Iterator[str]:
    """Yields the Appointments that a breach is about, but not others that only share their Slot."""
    timetable = resolved.timetable
    own = timetable.by_request.get(breach.subject) or timetable.by_patient.get(breach.subject)
    named = {one.key for one in own or ()}
    for key in breach.involves:
        in_this_slot = (one.key for one in timetable.by_slot.get(key, ()))
        for one in in_slot.get(key) or list(in_this_slot) or [published_slot(key)]:
            if not named or one in named:
                yield one
    if not breach.involves:
        yield from named


def _due_sooner(
    resolved: ResolvedResources, bookings: Bookings, coming: dict[str, ActiveAppointment]
) -> Iterator[Breach]:
    seen: set[str] = set()
    for session in sorted(bookings.sessions, key=lambda one: one.start):
        booked = coming.get(bookings.appointments[session])
        if booked and session.request not in seen:
            seen.add(session.request)
            if is_due_sooner(resolved, booked, bookings.problem.requests[session.request]):
                message = "Its priority or its deadline has changed."
                yield Breach("due_sooner", session.request, message, (booked.key,))
