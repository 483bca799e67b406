"""Builds a batch's report, the JSON that `--report` writes. It holds no patient's name."""

from collections.abc import Iterable, Iterator
from datetime import datetime, timedelta, timezone

from pydantic_core import to_json

from adapter.files.disk import StrPath, write_atomically
from mapping.fhir.cup.write import report_fields
from mapping.fhir.types import Hospital, Json
from mapping.i18n.text import translate
from mapping.model.problem import Problem
from mapping.model.solution import Booking, CupDetails, Session, Skipped, Solution, Waiting


def report(
    solution: Solution,
    hospital: Hospital,
    *,
    skipped: Iterable[Skipped] = (),
    warnings: Iterable[str] = (),
) -> Json:
    """`skipped` and `warnings` are added to those that the mapping found."""
    return {
        "status": solution.status,
        "cost": solution.cost,
        "bound": solution.bound,
        "most_booked": solution.most_booked,
        **({"penalties": dict(solution.penalties)} if solution.penalties else {}),
        "now": _instant(hospital.problem.now),
        "fhir_version": str(hospital.version),
        "booked": [_booking(booking, hospital) for booking in solution.booked],
        "waiting": [_unplaced(one, hospital) for one in (*solution.waiting, *hospital.waiting)],
        "closed": [
            {
                "request": one.request,
                "reason": one.reason,
                "message": translate(one.message, hospital.language),
            }
            for one in hospital.closed
        ],
        "skipped": [
            {"resource": entry.resource, "message": entry.message}
            for entry in (*skipped, *hospital.skipped)
        ],
        "warnings": [*warnings, *solution.warnings, *hospital.warnings],
    }


def write_report(path: StrPath, report: Json) -> None:
    write_atomically(path, indented(report))


def indented(value: Json) -> str:
    """The standard library indents in pure Python, which is slow for a large batch."""
    return to_json(value, indent=2, inf_nan_mode="strings").decode() + "\n"


def indented_in_parts(bundle: Json, entries_each: int = 200) -> Iterator[str]:
    """Yields the text of `indented` in parts, since a region's whole text would fill the memory."""
    if not (entries := bundle.get("entry")):
        yield indented(bundle)
        return
    before, _, after = indented(bundle | {"entry": [None]}).rpartition("    null")
    for at in range(0, len(entries), entries_each):
        text = indented({"entry": entries[at : at + entries_each]})
        yield before + text.removeprefix('{\n  "entry": [\n').removesuffix("\n  ]\n}\n")
        before = ",\n"
    yield after


def _instant(seconds: int, offset: int = 0) -> str:
    return datetime.fromtimestamp(seconds, timezone(timedelta(seconds=offset))).isoformat()


def _prescription(hospital: Hospital, request: str) -> CupDetails | None:
    order = hospital.source.orders.get(request)
    return order.prescription if order else None


def _unplaced(waiting: Waiting, hospital: Hospital) -> Json:
    return {
        "request": waiting.request,
        "reason": waiting.reason,
        "message": translate(waiting.message, hospital.language),
        **report_fields(_prescription(hospital, waiting.request), "waiting", waiting.reason),
    }


def _booking(booking: Booking, hospital: Hospital) -> Json:
    problem, status = hospital.problem, "booked-late" if booking.late else "booked"
    request = problem.requests[booking.request]
    return {
        "request": booking.request,
        "patient": request.patient,
        "urgency": request.urgency.name.lower(),
        "persona": booking.persona,
        "slots": [slot for session in booking.sessions for slot in session.published],
        "sessions": [_session(session, problem) for session in booking.sessions],
        "late": booking.late,
        "costs": dict(booking.costs),
        "preferences": {"met": list(booking.met), "missed": list(booking.missed)},
        "reasons": [translate(reason, hospital.language) for reason in booking.reasons],
        **report_fields(_prescription(hospital, booking.request), status),
    }


def _session(session: Session, problem: Problem) -> Json:
    return {
        "start": _instant(session.start, session.offset),
        "end": _instant(session.end, session.offset),
        "schedule": problem.calendars[session.calendar].schedule,
        "slots": list(session.published),
    }
