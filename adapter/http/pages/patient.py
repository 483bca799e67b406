"""The patient's pages. The patient always comes from the session, never from a URL or a form."""

from datetime import UTC, datetime, timedelta
from functools import partial

from fastapi import APIRouter, Response
from fastapi.concurrency import run_in_threadpool

from adapter.http import threads
from adapter.http.pages import actions, labels, lookup
from adapter.http.pages.forms import Form, Submitted
from adapter.http.pages.page import Page, ThisPage
from mapping.i18n.text import _, translate
from mapping.model.errors import RefusedError, ServerError, TakenError
from mapping.rest.proposals import MAX_DAYS_AHEAD, MAX_PATIENT_NOTE_LENGTH
from mapping.self_booking.subjects import ALREADY_REQUESTED
from mapping.views.appointments import AppointmentView, calendar_identity, successor
from mapping.views.ics import CalendarEvent, calendar_file

router = APIRouter(prefix="/patient", include_in_schema=False)

MAX_PAST_SHOWN = 10
REFRESH_SECONDS = 3
_OUT_OF_DATE = _("This page may be out of date or incomplete. Open it again in a moment.")


@router.get("")
async def home(page: ThisPage) -> Response:
    """The database mirrors a server only for patients with open requests, so this fetches the
    patient. If the server is down or slow, what the database has is still worth showing.
    """
    alert = ""
    if page.repository.settings.source:
        refresh = partial(page.repository.refresh_patient, page.patient)
        try:
            await threads.refreshes.attempt(refresh, REFRESH_SECONDS)
        except (TimeoutError, RefusedError, ServerError):
            alert = _OUT_OF_DATE
    return await run_in_threadpool(_render_home, page, alert=alert)


@router.post("")
@threads.writes.runs
def answer(page: ThisPage, form: Submitted) -> Response:
    try:
        return page.go("/patient", done=_act(page, form["act"], form["id"]))
    except TakenError as refusal:
        return _render_home(page, refusal.status, labels.OFFER_GONE)
    except RefusedError as refusal:
        return _render_home(page, refusal.status, actions.alert_for(refusal))


@router.get("/ask")
def blank_request(page: ThisPage) -> Response:
    return _render_request_form(page, Form())


@router.post("/ask")
@threads.writes.runs
def ask(page: ThisPage, form: Submitted) -> Response:
    front_desk, today = page.front_desk, page.today
    visits = {one.code: one for one in front_desk.visits()}
    code = form.choice("visit", visits, _("Choose the visit that you need."))
    earliest = form.day("earliest")
    if earliest and not today <= earliest <= today + timedelta(MAX_DAYS_AHEAD):
        form.errors["earliest"] = _("Choose a day within the next year, or leave the date empty.")
    note = form.text("note", MAX_PATIENT_NOTE_LENGTH)
    if form.errors:
        return _render_request_form(page, form, 422)
    try:
        request = front_desk.ask(
            page.patient, code, by=page.patient, note=note, earliest=earliest, once=form["once"]
        )
    except RefusedError as refusal:
        if refusal.message != ALREADY_REQUESTED:
            return _render_request_form(page, form, refusal.status, actions.alert_for(refusal))
        form.errors["visit"] = _("You have already asked for this visit. It is on your page.")
        return _render_request_form(page, form, 409)
    page.call.touched([request])
    return page.go("/patient", done="asked" if visits[code].self_bookable else "proposed")


@router.get("/appointments/{id}/appointment.ics")
def calendar_entry(id: str, page: ThisPage) -> Response:
    one, language = lookup.appointment(page, id), page.language
    if one.start is None or one.hold is not None:
        raise RefusedError(404, "the appointment has no confirmed time")
    place = ", ".join(filter(None, (one.site, one.address)))
    # After a move, the entry that came by e-mail has the id of the first booking.
    told = page.scope.outbox.notices_of(page.patient).get(one.key)
    own = lookup.bookings(page, lookup.search(page, "Appointment", "patient", [page.patient]))
    uid, sequence = (told.uid, told.sequence) if told else calendar_identity(one, own)
    event = CalendarEvent(
        uid=uid,
        start=one.start,
        end=one.end or one.start,
        summary=translate(one.visit or _("Hospital appointment"), language),
        location=translate(labels.MODES.get(one.mode, place), language),
        description=translate(one.doctor and _("With {doctor}", doctor=one.doctor), language),
        sequence=sequence,
        cancelled=not one.is_live,
    )
    content = calendar_file(event, datetime.fromtimestamp(page.now, UTC))
    headers = {"Content-Disposition": f'attachment; filename="prenota-{one.start.date()}.ics"'}
    return page.sent(Response(content, 200, headers, "text/calendar"))


def _act(page: Page, act: str, resource_id: str) -> str:
    front_desk, by = page.front_desk, page.patient
    if act in ("earlier", "no-earlier"):
        front_desk.want_earlier(lookup.request(page, resource_id).line.key, act == "earlier", by=by)
        return "listed" if act == "earlier" else act
    if act in ("stop", "resume"):
        page.scope.outbox.set_opted_out(by, act == "stop")
        return act
    offer = lookup.appointment(page, resource_id)
    if act == "confirm":
        page.call.touched([front_desk.confirm(offer.key, by=by)])
        return "will-come"
    if act == "accept":
        page.call.touched(front_desk.book(offer.key, by=by))
        return "moved"
    # An offer that was accepted in another window is a booking now, and must not be cancelled.
    if act != "decline" or not (offer.hold and offer.hold.offer):
        raise RefusedError(409, "this appointment is no longer an open offer")
    page.call.touched([front_desk.cancel(offer.key, by=by)])
    return "declined"


def _render_home(page: Page, status: int = 200, alert: str = "") -> Response:
    me, now = [page.patient], page.now
    orders = lookup.search(page, "ServiceRequest", "patient", me)
    lines = [details.line for details in lookup.request_details(page, orders)]
    lines.sort(key=lambda line: -(line.request.asked or 0))
    bookings = lookup.bookings(page, lookup.search(page, "Appointment", "patient", me))
    settled = [one for one in bookings if one.status in labels.APPOINTMENTS and one.hold is None]
    changed = [(one, successor(one, bookings)) for one in bookings if one.is_ended_by_hospital]
    return page.show(
        "patient/home.html",
        status,
        alert=alert,
        me=lookup.people(page, me).get(page.patient),
        offers=[one for one in bookings if one.is_open_offer(now)],
        ahead=[one for one in bookings if one.is_current(now)],
        changed=[(old, new) for old, new in changed if _is_news(old, new, now)],
        bookings={one.key: one for one in bookings},
        lines={line.key: line for line in lines},
        waiting=[line for line in lines if line.state in labels.ADVICE_FOR_PATIENTS],
        past=[one for one in reversed(settled) if not one.is_current(now)][:MAX_PAST_SHOWN],
        closed=[line for line in lines if line.state == "closed"][:MAX_PAST_SHOWN],
    )


def _is_news(old: AppointmentView, new: AppointmentView | None, now: int) -> bool:
    """The patient should know for as long as they might come at the old time, or miss the new."""
    is_coming = old.start is not None and old.start.timestamp() > now
    return is_coming or (new is not None and new.replaces == old.key and new.is_ahead(now))


def _render_request_form(page: Page, form: Form, status: int = 200, alert: str = "") -> Response:
    visits = {one.code: one.name for one in page.front_desk.visits()}
    context = {"form": form, "alert": alert, "visits": visits, "longest": MAX_PATIENT_NOTE_LENGTH}
    return page.show("patient/ask.html", status, **context)
