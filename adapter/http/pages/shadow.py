"""The pages of a gradual start: the comparison with the hospital, and the proposals to accept."""

from fastapi import APIRouter, Response

from adapter.http import threads
from adapter.http.api.indicators import csv_response
from adapter.http.pages import actions, lookup
from adapter.http.pages.forms import Submitted
from adapter.http.pages.indicators import class_names
from adapter.http.pages.page import Page, ThisPage
from adapter.repository.shadow import all_of, forget, records_of
from mapping.fhir.reference import server_keys
from mapping.fhir.times import parse_instant
from mapping.fhir.types import Json
from mapping.i18n.text import _, translate
from mapping.model.errors import RefusedError, TakenError
from mapping.model.grouping import grouped
from mapping.rescheduling.review import describe_reason
from mapping.self_booking.finding import FindQuery
from mapping.shadow.comparison import caveats, comparison_rows, is_compared
from mapping.views.appointments import appointment_view
from mapping.views.requests import OPEN_STATES

router = APIRouter(prefix="/office", include_in_schema=False)

_GONE = _("That time can no longer be booked. The next batch will propose another.")


@router.get("/shadow")
def comparison(page: ThisPage) -> Response:
    found = _comparison(page)
    records = filter(is_compared, records_of(page.scope).values())
    paged = page.paged(sorted(records, key=lambda one: (-one["since"], one["id"])))
    patients = {one["patient"] for one in paged.rows}
    page.call.patients.update(patients)
    return page.show(
        "office/shadow.html",
        found=found,
        since=found and page.local(parse_instant(found["from"])),
        caveats=caveats(found) if found else [],
        classes=class_names(page) | {"all": _("All")},
        describe=describe_reason,
        paged=paged,
        people=lookup.people(page, patients),
    )


@router.get("/shadow.csv")
def spreadsheet(page: ThisPage) -> Response:
    if not (found := _comparison(page)):
        raise RefusedError(404, _("There is nothing to compare yet."))
    notes = ({"caveat": translate(text, page.language)} for text in caveats(found))
    rows = [*comparison_rows(found), *notes]
    return page.sent(csv_response(rows, f"shadow-{found['to'][:10]}", page.language))


@router.get("/proposals")
def proposals(page: ThisPage) -> Response:
    return _proposals(page)


@router.post("/proposals")
@threads.writes.runs
def accept(page: ThisPage, form: Submitted) -> Response:
    """The time is checked against every hard rule again, as any time that a clerk chooses is."""
    _require_proposing(page)
    request, start = form["request"], form.whole("start")
    search = FindQuery(request=request, slot=form["slot"], start=start, end=start, count=1)
    try:
        for choice in page.front_desk.find(search, by=None).choices if start else ():
            page.call.touched(page.front_desk.book(choice.id, by=None))
            forget(page.scope.shadow, [request])
            return page.stay(done="booked")
        raise TakenError
    except TakenError:
        forget(page.scope.shadow, [request])
        return _proposals(page, 409, _GONE)
    except RefusedError as refusal:
        return _proposals(page, refusal.status, actions.alert_for(refusal))


def _comparison(page: Page) -> Json:
    found: Json = page.pages.reports.last()[1]["shadow"] or {}
    return found


def _require_proposing(page: Page) -> None:
    if not ((rollout := page.repository.settings.rollout) and rollout.proposes):
        raise RefusedError(404, _("Prenota makes no proposals here."))


def _proposals(page: Page, status: int = 200, alert: str = "") -> Response:
    _require_proposing(page)
    made = (one for one in all_of(page.scope.shadow, "Appointment") if one["status"] == "booked")
    by_request = grouped(
        (request, one)
        for one in sorted(made, key=lambda one: parse_instant(one["start"]) or 0)
        for request in server_keys(one["basedOn"], "ServiceRequest")
    )
    queue = page.pages.waiting_list.entries()
    paged = page.paged([one for one in queue if one.key in by_request and one.state in OPEN_STATES])
    patients = {line.request.patient for line in paged.rows}
    page.call.patients.update(patients)
    return page.show(
        "office/proposals.html",
        status,
        alert=alert,
        paged=paged,
        people=lookup.people(page, patients),
        sessions={
            line.key: [appointment_view(one, page.directory) for one in by_request[line.key]]
            for line in paged.rows
        },
        first={line.key: by_request[line.key][0] for line in paged.rows},
    )
