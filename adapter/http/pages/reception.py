"""Taking a request: find or register the patient, and enter the visit."""

from contextlib import suppress
from datetime import timedelta

from fastapi import APIRouter, Response

from adapter.http import threads
from adapter.http.pages import actions, lookup
from adapter.http.pages.forms import Form, Submitted
from adapter.http.pages.links import User, sign_in_link
from adapter.http.pages.page import ROWS, Page, ThisPage
from adapter.operations.importing import register
from mapping.fhir.cup.tax_codes import compact
from mapping.fhir.raw import key_of
from mapping.i18n.text import _
from mapping.intake.orders import Person
from mapping.messages.contacts import email_address
from mapping.model.errors import RefusedError
from mapping.model.spelling import searchable
from mapping.rest.proposals import MAX_DAYS_AHEAD, MAX_NOTE_LENGTH
from mapping.self_booking.subjects import ALREADY_REQUESTED
from mapping.views.requests import PatientSummary, patient_words, summarise_patient

router = APIRouter(prefix="/office", include_in_schema=False)

LINK_MINUTES = 60
_MAX_WORDS = 8


@router.get("/new")
@threads.server_reads.runs
def find_patient(page: ThisPage) -> Response:
    return _render_search(page, page.query)


@router.post("/new")
@threads.writes.runs
def register_patient(page: ThisPage, form: Submitted) -> Response:
    family = form.line("family", _("Enter the family name."))
    given = form.line("given", _("Enter the given name."))
    born, email = form.day("born"), form.line("email")
    if not form.errors.get("born") and (born is None or born > page.today):
        form.errors["born"] = _("Enter the date of birth.")
    if email and not email_address(email):
        form.errors["email"] = _("Enter an address such as name@example.org, or leave it empty.")
    person = Person(form.line("number"), family, given, born, form.line("phone"), email)
    try:
        if not form.errors:
            key = register(page.repository, person)
            page.call.patients.add(key)
            return page.redirect(page.carrying(f"/office/patients/{key.partition('/')[2]}"))
    except RefusedError as refusal:
        form.errors["number"] = actions.alert_for(refusal)
    return _render_search(page, form, 422)


@router.get("/patients/{id}")
@threads.server_reads.runs
def patient_page(id: str, page: ThisPage) -> Response:
    return _render_patient(page, id, Form())


@router.post("/patients/{id}")
@threads.writes.runs
def take_request(id: str, page: ThisPage, form: Submitted) -> Response:
    desk, patient = page.front_desk, f"Patient/{id}"
    if form["act"] == "link":
        url = page.pages.logins.url(page.request)
        link = sign_in_link(User(patient, patient), page.pages.auth.key, url, LINK_MINUTES)
        return _render_patient(page, id, Form(), link=link)
    code = form.choice("visit", [one.code for one in desk.visits()], _("Choose the visit."))
    urgency = form.choice("urgency", page.urgency_choices, _("Choose how urgent it is."))
    earliest, number = form.day("earliest"), form.line("prescription")
    if earliest and not page.today <= earliest <= page.today + timedelta(MAX_DAYS_AHEAD):
        form.errors["earliest"] = _("Choose a day within the next year, or leave the date empty.")
    note = form.text("note", MAX_NOTE_LENGTH)
    if form.errors:
        return _render_patient(page, id, form, 422)
    try:
        with desk.locked():
            request = desk.ask(
                patient,
                code,
                by=None,
                note=note,
                earliest=earliest,
                urgency=urgency,
                once=form["once"],
                prescription=number,
            )
            page.call.touched([request])
            # A batch would close a request that is a copy of another, so it needs no keeping.
            with suppress(RefusedError):
                desk.choose(key_of(request), True, by=None)
    except RefusedError as refusal:
        alert = actions.alert_for(refusal)
        if refusal.message == ALREADY_REQUESTED:
            alert = _(
                "The patient already has a request for this visit. It is listed on this page."
            )
        return _render_patient(page, id, form, refusal.status, alert=alert)
    return page.redirect(page.carrying(f"/office/requests/{request['id']}", done="taken"))


def _render_search(page: Page, form: Form, status: int = 200) -> Response:
    page.repository.require_ready()
    typed, found, alert = page.query["q"].strip()[:200], dict[str, PatientSummary](), ""
    if words := searchable(typed).split()[:_MAX_WORDS]:
        found = lookup.people(page, page.pages.waiting_list.patients(words)[: ROWS + 1])
        try:
            found = _on_server(page, typed, words) | found
        except RefusedError as refusal:
            alert = actions.alert_for(refusal)
    listed = sorted(found.items(), key=lambda item: item[1].name.casefold())
    page.call.patients.update(key for key, _who in listed[:ROWS])
    context = {"found": listed[:ROWS], "has_more": len(listed) > ROWS, "alert": alert}
    return page.show("office/new.html", status, form=form, **context)


def _on_server(page: Page, typed: str, words: list[str]) -> dict[str, PatientSummary]:
    """The database has a copy of only those patients who have an open request."""
    if not page.repository.settings.source:
        return {}
    found = page.repository.search("Patient", any_of=("identifier", {typed, compact(typed)}))
    names = [one for one in typed.replace(",", " ").split() if not any(map(str.isdigit, one))]
    named = page.repository.named("Patient", names[:_MAX_WORDS]) if names and not found else []
    people = {key_of(one): summarise_patient(one) for one in found}
    for one in named:
        text = patient_words(who := summarise_patient(one))
        if all(word in text for word in words):
            people[key_of(one)] = who
    return people


def _render_patient(
    page: Page, resource_id: str, form: Form, status: int = 200, *, alert: str = "", link: str = ""
) -> Response:
    key = key_of(page.front_desk.patient(f"Patient/{resource_id}", by=None))
    requests = lookup.request_details(page, lookup.search(page, "ServiceRequest", "patient", [key]))
    return page.show(
        "office/patient.html",
        status,
        form=form,
        alert=alert,
        who=lookup.people(page, [key]).get(key),
        lines=sorted((one.line for one in requests), key=lambda line: -(line.request.asked or 0)),
        visits={one.code: one.name for one in page.front_desk.visits()},
        link=link,
        minutes=LINK_MINUTES,
    )
