"""Reads the datatypes and extensions that several resource types share."""

from collections.abc import Callable
from typing import NamedTuple, ParamSpec, TypeVar

from mapping.fhir import extensions as ext
from mapping.fhir.codes import WEEKDAYS
from mapping.fhir.extensions import ExtensionSpec
from mapping.fhir.raw import objects
from mapping.fhir.read.elements import Element
from mapping.fhir.read.values import Reference, fold_text
from mapping.fhir.times import Period, split_at_midnight
from mapping.model.errors import UnreadableError
from mapping.model.overrides import MAX_DAYS, MAX_YEARS
from mapping.model.problem import Code, Experience, Gap, Hours, Position

P = ParamSpec("P")
T = TypeVar("T")
SWAPPED = "its latitude and longitude look swapped, and are read the other way round"
Identifiers = tuple[tuple[str | None, str], ...]
"""Pairs of an identifier's system and value."""


class BudgetRecord(NamedTuple):
    """A budget whose dates are not yet converted to instants."""

    amount: int
    period: Period


class GapRecord(NamedTuple):
    gap: Gap
    visit: frozenset[Code] = frozenset()


class PreferencesRecord(NamedTuple):
    times: tuple[Hours, ...] = ()
    weekdays: frozenset[int] = frozenset()
    experience: tuple[Experience, ...] = ()


_NO_WISHES = PreferencesRecord()


def try_read(read: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T | None:
    """Calls `read`, and returns None if what it reads is unreadable."""
    try:
        return read(*args, **kwargs)
    except UnreadableError:
        return None


def salvage_links(element: Element, name: str) -> tuple[Reference, ...]:
    """Returns every readable reference, including one written as a bare string."""
    if name not in element.data:
        return ()
    links = []
    for item in element.many(name):
        if isinstance(item, dict):
            item = {key: value for key, value in item.items() if key != "modifierExtension"}
        data = {"reference": item} if isinstance(item, str) else item
        links.append(try_read(Element({name: data}, element.context).link, name))
    return tuple(link for link in links if link)


def salvage_link(element: Element, name: str) -> Reference | None:
    return next(iter(salvage_links(element, name)), None)


def identifiers(element: Element, *names: str) -> Identifiers:
    """Returns every readable Identifier in the named elements."""
    if element.data.keys().isdisjoint(names):
        return ()
    found = (Element(one, element.context) for name in names for one in objects(element.data, name))
    return tuple((one.label("system"), value) for one in found if (value := one.label("value")))


def words_of(concept: object) -> list[str]:
    """Returns the displays and the text of a CodeableConcept or an R5 CodeableReference."""
    plain = next(iter(objects(concept, "concept")), concept)
    texts = [one.get("display") for one in objects(plain, "coding")]
    texts.append(plain.get("text") if isinstance(plain, dict) else None)
    return [text for text in texts if isinstance(text, str) and text.strip()]


def absences(element: Element) -> tuple[Period, ...]:
    """Returns when a role, service or site is unavailable. R5 states this in `Availability`."""
    entries = element.children("notAvailable")
    for name in ("availability", "hoursOfOperation"):
        for one in try_read(element.children, name) or ():
            entries += one.children("notAvailableTime")
    periods = [one.period("during") for one in entries]
    if not all(map(any, periods)):
        element.context.notes.append("an absence with no dates is not taken into account")
    return tuple(filter(any, periods))


def boolean_extension(element: Element, url: str) -> bool | None:
    extension = element.extension(url)
    return extension.flag(extension.value("Boolean")) if extension else None


def word(extension: Element) -> str:
    name = extension.value("Code", "String")
    return fold_text(extension.require(name, extension.text(name)))


def optional_word(element: Element, url: str) -> str | None:
    extension = element.extension(url)
    return word(extension) if extension else None


def integer_value(extension: Element, least: int, most: int) -> int:
    name = extension.value("UnsignedInt", "PositiveInt", "Integer")
    return extension.require(name, extension.integer(name, least, most))


def price(element: Element) -> int | None:
    extension = element.extension(ext.PRICE.url)
    return extension.cents("valueMoney") if extension else None


def period_part(element: Element) -> Period:
    extension = element.extension("period")
    return extension.period(extension.value("Period")) if extension else Period()


def weekday(extension: Element, name: str) -> str:
    return extension.require(name, extension.code(name, WEEKDAYS))


def hours(extension: Element) -> tuple[Hours, ...]:
    days = [weekday(day, "valueCode") for day in extension.extensions("day")]
    start, end = (extension.part(name).time_of_day("valueTime") for name in ("start", "end"))
    return split_at_midnight(start, end, days)


def all_hours(element: Element, spec: ExtensionSpec) -> tuple[Hours, ...]:
    return tuple(
        interval for extension in element.own_extensions(spec) for interval in hours(extension)
    )


def experience(extension: Element) -> Experience:
    years = integer_value(extension.part("years"), 0, MAX_YEARS)
    return Experience(years, optional_word(extension, "field"), optional_word(extension, "type"))


def wishes(element: Element) -> PreferencesRecord:
    if "extension" not in element.data:
        return _NO_WISHES
    days = [weekday(day, "valueCode") for day in element.own_extensions(ext.PREFERRED_WEEKDAY)]
    return PreferencesRecord(
        all_hours(element, ext.PREFERRED_HOURS),
        frozenset(WEEKDAYS.index(day) + 1 for day in days),
        tuple(map(experience, element.own_extensions(ext.PREFERRED_EXPERIENCE))),
    )


def budgets(element: Element) -> tuple[BudgetRecord, ...]:
    return tuple(
        BudgetRecord(extension.part("amount").cents("valueMoney"), period_part(extension))
        for extension in element.own_extensions(ext.BUDGET)
    )


def intervals(element: Element) -> tuple[GapRecord, ...]:
    return tuple(map(_interval, element.own_extensions(ext.SESSION_INTERVAL)))


def _interval(extension: Element) -> GapRecord:
    least = integer_value(extension.part("least"), 0, MAX_DAYS)
    most, visit = extension.extension("most"), extension.extension("visit")
    gap = Gap(least, integer_value(most, least, MAX_DAYS) if most else None)
    return GapRecord(gap, coded_value(visit) if visit else frozenset())


def coded_value(extension: Element) -> frozenset[Code]:
    return extension.concepts(extension.value("Coding", "CodeableConcept"))


def position(element: Element, north: Element, east: Element, *names: str) -> Position | None:
    """Reads a latitude and a longitude. Systems write 0, 0 for an unknown place: it gives None."""
    latitude = float(north.require(names[0], north.number(names[0], -180, 180)))
    longitude = float(east.require(names[1], east.number(names[1], -180, 180)))
    if abs(latitude) > 90:
        if abs(longitude) > 90:
            raise north.fault(names[0], "is not between -90 and 90")
        element.context.notes.append(SWAPPED)
        return Position(longitude, latitude)
    return Position(latitude, longitude) if latitude or longitude else None
