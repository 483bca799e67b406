"""Reads Schedules, Slots and Appointments."""

from typing import NamedTuple

from mapping.fhir import codes
from mapping.fhir import extensions as ext
from mapping.fhir.causes import Cause, cause_of, standard_reason
from mapping.fhir.marks import Hold, hold_extension, replaced_appointment
from mapping.fhir.raw import objects
from mapping.fhir.read import common
from mapping.fhir.read.elements import Element
from mapping.fhir.read.places import mode_of
from mapping.fhir.read.recurrence import Recurrence, recurrences
from mapping.fhir.read.values import Reference, fold_text
from mapping.fhir.times import Moment, Period, parse_moment
from mapping.model.errors import UnreadableError
from mapping.model.overrides import MAX_MINUTES, MAX_PER_DAY
from mapping.model.problem import MAX_CLINGO_INT, Code, Mode, Restriction

_SLOT_STATUSES = ("free", "busy", "busy-unavailable", "busy-tentative", "entered-in-error")
_TIMED = ("booked", "arrived", "fulfilled", "noshow", "checked-in")
_OPTIONAL = ("optional", "information-only", False)
_APPOINTMENT_STATUSES = codes.INACTIVE_STATUSES | {"pending", *_TIMED}


class ServiceElements(NamedTuple):
    """The elements in which a Slot, a Schedule or an Appointment describes its service."""

    services: frozenset[Code] = frozenset()
    specialties: frozenset[Code] = frozenset()
    links: tuple[Reference, ...] = ()
    """R5 may name a HealthcareService in place of a code."""
    mode: Mode | None = None
    holder: str | None = None
    """The id of the Slot that contains that HealthcareService, since `#name` is local to it."""
    restrictions: frozenset[Restriction] = frozenset()
    unknown_type: bool = False
    """Whether it has an `appointmentType` whose meaning is not known."""
    names: frozenset[tuple[Code, Code]] = frozenset()
    """Pairs of a service's text or display and its code."""


_SERVICE_ELEMENTS = ("serviceType", "specialty", "serviceCategory", "appointmentType")
_MAX_CACHED = 2**13
_service_cache: dict[str, ServiceElements] = {}


class ScheduleRecord(NamedTuple):
    actors: tuple[Reference, ...]
    active: bool = True
    stated: ServiceElements = ServiceElements()
    horizon: Period = Period()


class SlotRecord(NamedTuple):
    status: str
    schedule: Reference | None
    start: Moment | None
    end: Moment | None
    stated: ServiceElements = ServiceElements()
    capacity: int = 1
    bookings: int = 0
    overbooked: bool = False
    states_capacity: bool = False

    @property
    def is_cut(self) -> bool:
        """Whether Prenota has divided it into visits and booked some of them."""
        return self.capacity == 1 and self.bookings > 0


class AppointmentRecord(NamedTuple):
    status: str | None
    based_on: tuple[Reference, ...]
    slots: tuple[Reference, ...]
    actors: tuple[Reference, ...]
    start: Moment | None
    end: Moment | None
    minutes: int | None
    stated: ServiceElements
    by_prenota: bool
    created: Moment | None = None
    price: int | None = None
    chronic: bool | None = None
    has_unreadable_time: bool = False
    hold: Hold | None = None
    """Its hold extension, whatever its present status."""
    replaces: str | None = None
    cause: Cause | None = None
    reason: str = ""
    """HL7's code for why it was cancelled."""
    declined_by: tuple[Reference, ...] = ()
    optional: tuple[Reference, ...] = ()
    """The participants that it can go ahead without."""
    recurrences: tuple[Recurrence, ...] = ()
    origin: tuple[Reference, int] | None = None
    """The recurring Appointment of which it is an occurrence, and its number in that series."""


def schedule(element: Element) -> ScheduleRecord:
    actors = element.links("actor")
    active = element.flag("active") is not False
    return ScheduleRecord(
        actors, active, _service_elements(element), element.period("planningHorizon")
    )


def salvage_schedule(element: Element) -> ScheduleRecord:
    return ScheduleRecord(common.salvage_links(element, "actor"))


def slot(element: Element) -> SlotRecord:
    status = element.require("status", element.code("status", _SLOT_STATUSES))
    start, end = _time(element, "start"), _time(element, "end")
    _check_order(element.require("start", start), element.require("end", end), least=1)
    capacity = element.extension(codes.SLOT_CAPACITY)
    bookings = element.extension(ext.SEAT_BOOKINGS.url)
    service = _service_elements(element)
    if service.links and "contained" in element.data:
        service = service._replace(holder=element.label("id"))
    if service.unknown_type:
        element.context.notes.append("appointmentType is not taken into account")
    return SlotRecord(
        status,
        element.require("schedule", element.link("schedule")),
        start,
        end,
        service,
        common.integer_value(capacity, 0, MAX_PER_DAY) if capacity else 1,
        common.integer_value(bookings, 0, MAX_CLINGO_INT - MAX_PER_DAY) if bookings else 0,
        bool(element.flag("overbooked")),
        capacity is not None,
    )


def salvage_slot(element: Element) -> SlotRecord:
    status = element.label("status")
    return SlotRecord(
        status if status in ("free", "busy-unavailable", "entered-in-error") else "busy",
        common.salvage_link(element, "schedule"),
        _salvage_time(element, "start"),
        _salvage_time(element, "end"),
    )


def appointment(element: Element) -> AppointmentRecord:
    status = element.require("status", element.code("status", _APPOINTMENT_STATUSES))
    if status in codes.INACTIVE_STATUSES:
        return salvage_appointment(element)
    start, end = _time(element, "start"), _time(element, "end")
    slots = element.links("slot")
    minutes = None if end else element.integer("minutesDuration", 0, MAX_MINUTES)
    if start and end:
        _check_order(start, end, least=0)
    elif not slots and (status in _TIMED or start or end):
        element.require("start", start)
        element.require("end", minutes or None)
    templates: tuple[Recurrence, ...] = ()
    with element.faults_as_warnings():
        templates = recurrences(element)
    people = [
        (one.data, link) for one in element.children("participant") for link in one.links("actor")
    ]
    optional = [link for one, link in people if one.get("required") in _OPTIONAL]
    return AppointmentRecord(
        status=status,
        based_on=element.links("basedOn"),
        slots=slots,
        actors=(*element.links("subject"), *(link for _, link in people)),
        start=start,
        end=end,
        minutes=minutes,
        stated=_service_elements(element),
        by_prenota=_is_ours(element),
        created=common.try_read(element.moment_as_written, "created"),
        price=common.price(element),
        chronic=common.boolean_extension(element, ext.CHRONIC.url),
        hold=hold_extension(element.data),
        replaces=replaced_appointment(element.data),
        declined_by=tuple(link for one, link in people if one.get("status") == "declined"),
        optional=tuple(optional),
        recurrences=templates,
        origin=_origin(element),
    )


def salvage_appointment(element: Element) -> AppointmentRecord:
    actors = common.salvage_links(element, "subject") + tuple(
        link
        for one in objects(element.data, "participant")
        for link in common.salvage_links(Element(one, element.context), "actor")
    )
    start, end = _salvage_time(element, "start"), _salvage_time(element, "end")
    services, specialties = (
        common.try_read(element.concepts, name) or frozenset()
        for name in ("serviceType", "specialty")
    )
    return AppointmentRecord(
        # An unknown modifier extension could reverse any status, even `cancelled`.
        status=None if element.data.get("modifierExtension") else element.label("status"),
        based_on=common.salvage_links(element, "basedOn"),
        slots=common.salvage_links(element, "slot"),
        actors=actors,
        start=start,
        end=end,
        minutes=common.try_read(element.integer, "minutesDuration", 0, MAX_MINUTES),
        stated=ServiceElements(services, specialties),
        by_prenota=_is_ours(element),
        price=common.try_read(common.price, element),
        chronic=common.try_read(common.boolean_extension, element, ext.CHRONIC.url),
        has_unreadable_time=not (start or end)
        and bool(element.data.get("start") or element.data.get("end")),
        hold=hold_extension(element.data),
        replaces=replaced_appointment(element.data),
        cause=cause_of(element.data),
        reason=standard_reason(element.data),
        created=common.try_read(element.moment_as_written, "created"),
        origin=_origin(element),
    )


def _origin(element: Element) -> tuple[Reference, int] | None:
    if "recurrenceId" not in element.data:
        return None
    link = common.salvage_link(element, "originatingAppointment")
    number = common.try_read(element.integer, "recurrenceId", 1, MAX_CLINGO_INT)
    return (link, number) if link and number else None


def _service_elements(element: Element) -> ServiceElements:
    """Caches the result, because thousands of Slots state the same service."""
    cache_key = repr(list(map(element.data.get, _SERVICE_ELEMENTS)))
    if (service := _service_cache.get(cache_key)) is None:
        if len(_service_cache) >= _MAX_CACHED:
            _service_cache.clear()
        service = _read_service_elements(element)
        if len(cache_key) < _MAX_CACHED:
            _service_cache[cache_key] = service
    return service


def _read_service_elements(element: Element) -> ServiceElements:
    services = element.concepts("serviceType")
    links = tuple(
        link
        for item in objects(element.data, "serviceType")
        if "reference" in item
        for link in element.wrap("serviceType", item).links("reference")
    )
    categories = common.try_read(element.concepts, "serviceCategory") or frozenset()
    types = common.try_read(element.concepts, "appointmentType") or frozenset()
    known = {*codes.SLOT_RESTRICTIONS, *codes.OPEN_TO_ALL, *codes.MODES}
    return ServiceElements(
        services,
        element.concepts("specialty"),
        links,
        mode_of(services | categories | types),
        restrictions=frozenset(filter(None, map(codes.SLOT_RESTRICTIONS.get, types))),
        unknown_type=bool(types) and types.isdisjoint(known),
        names=frozenset(
            (Code(codes.TEXT, fold_text(name)), code)
            for one in element.each("serviceType")
            for name in common.words_of(one.data["serviceType"])
            for code in one.concepts("serviceType")
        ),
    )


def _is_ours(element: Element) -> bool:
    systems = (one.get("system") for one in objects(element.data, "identifier"))
    return codes.APPOINTMENT_IDENTIFIER in systems


def _time(element: Element, name: str) -> Moment | None:
    moment = element.moment_as_written(name)
    if moment and moment.span:
        raise element.fault(name, "is a date with no time of day")
    return moment


def _check_order(start: Moment, end: Moment, least: int) -> None:
    if (start.offset is None) != (end.offset is None):
        raise UnreadableError("only one of its start and end has a time zone")
    if end.utc - start.utc < least:
        raise UnreadableError("it does not end after it starts")


def _salvage_time(element: Element, name: str) -> Moment | None:
    """Returns the time or, if that is unreadable, its date."""
    text = element.label(name) or ""
    for candidate in (text, text[:10]):
        try:
            return parse_moment(candidate)
        except ValueError:
            continue
    return None
