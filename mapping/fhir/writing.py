"""An answer as FHIR: Appointments, the Slots they take, and a Task for each request."""

from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from uuid import UUID, uuid5

from mapping.answer import Answer, Booking, Session
from mapping.fhir import codes
from mapping.fhir import extensions as ext
from mapping.fhir.records.orders import service_name, shared_name
from mapping.fhir.times import parse_moment, spoken, written
from mapping.fhir.types import Change, Hospital, Json, Order, Verdict, Version
from mapping.model import Code, Mode, Urgency

_NAMESPACE = UUID("5f0c1f6e-8a53-4c0b-9a55-2f6b7d1e9c34")
"""Ids and identifiers on servers derive from it, so it never changes."""
_ACT_PRIORITY = "http://terminology.hl7.org/CodeSystem/v3-ActPriority"
_PRIORITIES = {
    Urgency.STAT: (1, "S"),
    Urgency.ASAP: (3, "A"),
    Urgency.URGENT: (5, "UR"),
    Urgency.ROUTINE: (9, "R"),
}
_CATEGORIES = {Mode.TELEMEDICINE: "VR", Mode.HOME_CARE: "HH"}
_PLACES = {Mode.TELEMEDICINE: " by telemedicine", Mode.HOME_CARE: " at home"}
_STATES = {
    "booked": ("completed", "Booked"),
    "booked-late": ("completed", "Booked after the deadline"),
    "waiting": ("on-hold", "Waiting"),
    "unusable": ("on-hold", "Needs correcting"),
    "closed": ("cancelled", "No longer to be booked"),
}
_REWRITTEN = ("text", "statusReason", "output")


def changes(hospital: Hospital, answer: Answer, *, tag: Code | None = None) -> list[Change]:
    """Bookings first. A Task is rewritten only when its status or its reason changes."""
    orders = hospital.source.orders
    found = [_booking(hospital, booking, tag) for booking in answer.booked]
    verdicts = {key: order.verdict for key, order in orders.items() if order.verdict}
    for one in answer.waiting:
        if one.request in hospital.problem.requests:
            verdicts[one.request] = Verdict("waiting", one.message, one.reason)
    for key, verdict in sorted(verdicts.items()):
        order = orders[key]
        task = _task(hospital, key, verdict, (), tag)
        # The solver's wording counts free slots, so it drifts while the reason stays.
        if order.task is None or _gist(task, order) != _gist(order.task, order):
            found.append(Change(key, task, order.task))
    return found


def transaction(changes: Iterable[Change]) -> Json:
    """Each Slot and Task is guarded by the version that was read, and a new Task by version 0."""
    entries: list[Json] = []
    slots: dict[str, Json] = {}
    takers: dict[str, int] = {}
    for change in changes:
        for appointment in change.appointments:
            request = {"method": "POST", "url": "Appointment"}
            url = appointment_url(appointment)
            entries.append({"fullUrl": url, "resource": appointment, "request": request})
        for slot in change.slots:
            name = slot["id"]
            takers[name] = takers.get(name, 0) + 1
            if name not in slots:
                slots[name] = _put(slot, version_id(slot))
                entries.append(slots[name])
            elif takers[name] > change.seats.get(name, 1):
                raise ValueError(f"Slot/{name} is taken by more changes than it has seats")
            else:
                merged = slots[name]["resource"]
                full = takers[name] == change.seats[name]
                slots[name]["resource"] = _seated(merged, _seat_bookings(merged) + 1, full)
        entries.append(_put(change.task, version_id(change.old_task) if change.old_task else "0"))
    bundle: Json = {"resourceType": "Bundle", "type": "transaction"}
    return bundle | {"entry": entries} if entries else bundle


def after(change: Change, landed: Iterable[Change], versions: Mapping[str, str]) -> Change:
    """The change, once others of the same answer have taken seats in Slots that it shares.

    `versions` has the version that each such Slot now has, by reference.
    """
    taken = Counter(name for other in landed for name in other.seats)
    slots, seats = list(change.slots), dict(change.seats)
    for place, slot in enumerate(slots):
        name = slot["id"]
        if name in seats and taken[name]:
            seats[name] -= taken[name]
            slot = _seated(slot, _seat_bookings(slot) + taken[name], full=seats[name] == 1)
            if version := versions.get(f"Slot/{name}"):
                slot["meta"] = {**slot.get("meta", {}), "versionId": version}
            slots[place] = slot
    return replace(change, slots=tuple(slots), seats=seats)


def appointment_url(appointment: Json) -> str:
    """What stands for a new Appointment until the server has given it an id."""
    return f"urn:uuid:{appointment['identifier'][0]['value']}"


def task_id(request: str) -> str:
    return f"prenota-{uuid5(_NAMESPACE, request)}"


def version_id(resource: Json) -> str | None:
    meta = resource.get("meta")
    version = meta.get("versionId") if isinstance(meta, dict) else None
    return None if version in (None, "") else str(version)


def _put(resource: Json, version: str | None) -> Json:
    url = f"{resource['resourceType']}/{resource['id']}"
    request = {"method": "PUT", "url": url} | ({"ifMatch": f'W/"{version}"'} if version else {})
    return {
        "fullUrl": f"urn:uuid:{uuid5(_NAMESPACE, url)}",
        "resource": resource,
        "request": request,
    }


def _booking(hospital: Hospital, booking: Booking, tag: Code | None) -> Change:
    source, key = hospital.source, booking.request
    appointments = tuple(_appointment(hospital, session, tag) for session in booking.sessions)
    slots, seats = [], {}
    for name in (name for session in booking.sessions for name in session.slots):
        slot = source.slots[name]
        if name in source.seat_bookings:
            seats[slot["id"]] = left = hospital.problem.slots[name].seats
            slots.append(_seated(slot, source.seat_bookings[name] + 1, full=left == 1))
        else:
            slots.append(slot | {"status": "busy"})
    verdict = Verdict("booked-late" if booking.late else "booked", _told(hospital, booking))
    task = _task(hospital, key, verdict, appointments, tag)
    order = source.orders[key]
    return Change(key, task, order.task, appointments, tuple(slots), seats, order.version)


def _seated(slot: Json, bookings: int, full: bool) -> Json:
    """The count changes the Slot even while it stays free, so that its version guards the seat."""
    stated = slot.get("extension")
    kept = [one for one in (stated if isinstance(stated, list) else [stated]) if not _is_count(one)]
    extensions = [*kept, ext.SEAT_BOOKINGS.of(bookings)]
    return slot | {"extension": extensions, "status": "busy" if full else "free"}


def _is_count(extension: object) -> bool:
    return isinstance(extension, dict) and extension.get("url") == ext.SEAT_BOOKINGS.url


def _seat_bookings(slot: Json) -> int:
    return int(next(filter(_is_count, slot["extension"]))[ext.SEAT_BOOKINGS.value_key])


def _appointment(hospital: Hospital, session: Session, tag: Code | None) -> Json:
    problem, order = hospital.problem, hospital.source.orders[session.request]
    request = problem.requests[session.request]
    visit, site = (
        problem.visits[request.visit],
        problem.sites[problem.calendars[session.calendar].site],
    )
    r5 = hospital.version == Version.R5
    # Booking the same slot again, after a cancellation, is another Appointment.
    attempt = (str(order.lapsed), version_id(order.task or {}) or "")
    name = uuid5(_NAMESPACE, "\n".join((session.request, *attempt, *session.slots)))
    rank, priority = _PRIORITIES[request.urgency]
    service = _service(order)
    category = _CATEGORIES.get(site.mode)
    terms = [ext.PRICE.of({"value": visit.price / 100})] if visit.price else []
    actors = (order.patient, *hospital.source.actors[session.calendar])
    appointment = {
        "resourceType": "Appointment",
        "meta": tagged_meta({}, tag),
        "extension": terms + ([ext.CHRONIC.of(True)] if visit.chronic else []),
        "identifier": [{"system": codes.APPOINTMENT_IDENTIFIER, "value": str(name)}],
        "status": "booked",
        "serviceCategory": category and [_concept(codes.ACT_CODE, category)],
        "serviceType": service and [{"concept": service} if r5 else service],
        "priority": _concept(_ACT_PRIORITY, priority) if r5 else rank,
        "description": _visit_name(hospital, session.request),
        "start": written(session.start, session.offset),
        "end": written(session.end, session.offset),
        "minutesDuration": (session.end - session.start) // 60,
        "slot": [{"reference": slot} for slot in session.slots],
        "created": written(problem.now),
        "basedOn": [{"reference": session.request}],
        "subject": r5 and order.patient,
        "participant": [
            {"actor": actor, "required": True if r5 else "required", "status": "accepted"}
            for actor in actors
        ],
    }
    return _present(appointment)


def _service(order: Order) -> Json | None:
    """Without the displays, which a validating server would hold against us."""
    if order.service is None:
        return None
    codings = [
        {key: value for key, value in coding.items() if key != "display"}
        for coding in order.service.get("coding", ())
        if "code" in coding
    ]
    return _present({"coding": codings, "text": service_name(order.service)})


def task_saying(verdict: Verdict, request: str, old: Json | None, now: int) -> Json:
    """A request's Task with a new verdict, and no reason or outputs yet."""
    status, label = _STATES[verdict.status]
    task = old or {
        "resourceType": "Task",
        "id": task_id(request),
        "identifier": [{"system": codes.TASK_IDENTIFIER, "value": request}],
        "intent": "order",
        "code": _concept(codes.TASK_CODES, "book", "Book the request"),
        "focus": {"reference": request},
        "authoredOn": written(now),
    }
    return {name: value for name, value in task.items() if name not in _REWRITTEN} | {
        "status": status,
        "businessStatus": _concept(codes.BOOKING_STATUS, verdict.status, label),
        "description": verdict.text,
        "lastModified": _modified(now, task.get("authoredOn")),
    }


def _task(
    hospital: Hospital, key: str, verdict: Verdict, appointments: tuple[Json, ...], tag: Code | None
) -> Json:
    order = hospital.source.orders[key]
    reason = verdict.reason and _concept(codes.WAITING_REASON, verdict.reason, verdict.text)
    request = hospital.problem.requests.get(key)
    task = task_saying(verdict, key, order.task, hospital.problem.now)
    outputs = (*order.held, *map(appointment_url, appointments))
    task |= {
        "meta": tagged_meta(task.get("meta"), tag),
        "statusReason": {"concept": reason} if reason and hospital.version == "R5" else reason,
        "priority": request.urgency.name.lower() if request else task.get("priority"),
        "for": order.patient or task.get("for"),
        "output": [
            {
                "type": _concept(codes.TASK_CODES, "appointment", "Appointment"),
                "valueReference": {"reference": reference},
            }
            for reference in outputs
        ],
    }
    return _present(task)


def _modified(now: int, authored: object) -> str:
    """FHIR forbids a Task to be changed before it was made, which a given `now` could claim."""
    with suppress(ValueError):
        made = parse_moment(str(authored))
        if made.wall - (made.offset or 0) > now:
            return str(authored)
    return written(now)


def _gist(task: Json, order: Order) -> tuple[object, ...]:
    reason = task.get("statusReason")
    reason = reason.get("concept", reason) if isinstance(reason, dict) else None
    wording = task.get("description") if order.verdict else None
    return task.get("status"), _code(task.get("businessStatus")), _code(reason), wording


def _code(concept: object) -> object:
    match concept:
        case {"coding": [{"code": code}, *_]}:
            return code
    return None


def _told(hospital: Hospital, booking: Booking) -> str:
    problem = hospital.problem
    sentences = []
    for session in booking.sessions:
        calendar = problem.calendars[session.calendar]
        site, doctor = problem.sites[calendar.site], problem.doctors.get(calendar.doctor or "")
        who = f" with {doctor.name}" if doctor and doctor.name else ""
        where = _PLACES.get(site.mode) or (f" at {site.name}" if site.name else "")
        sentences.append(f"{spoken(session.start, session.offset)}{who}{where}")
    what = _visit_name(hospital, booking.request) or "The visit"
    return " ".join((f"{what} is booked for {'; and '.join(sentences)}.", *booking.reasons))


def _visit_name(hospital: Hospital, request: str) -> str:
    """The catalogue's name, else the order's own words."""
    name = hospital.problem.visits[hospital.problem.requests[request].visit].name
    service = hospital.source.orders[request].service
    return service_name(service) if name == shared_name(service) else name


def _concept(system: str, code: str, text: str = "") -> Json:
    return _present({"coding": [{"system": system, "code": code}], "text": text})


def tagged_meta(meta: object, tag: Code | None) -> Json:
    meta = meta if isinstance(meta, dict) else {}
    tags = meta["tag"] if isinstance(meta.get("tag"), list) else []
    if tag is None or any(_is_tag(one, tag) for one in tags):
        return meta
    return meta | {"tag": [*tags, _present(tag._asdict())]}


def _is_tag(coding: object, tag: Code) -> bool:
    return isinstance(coding, dict) and (coding.get("system", ""), coding.get("code")) == tag


def _present(element: Json) -> Json:
    """FHIR has no empty values."""
    return {name: value for name, value in element.items() if value}
