"""One doctor's or site's week: the Appointments, and between them the free and blocked time."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from operator import attrgetter
from typing import Literal

from mapping.fhir.parts import key_of
from mapping.fhir.types import Json
from mapping.rest.elements import references, text_at
from mapping.views.appointments import Booking
from mapping.views.directory import Directory

Kind = Literal["booking", "free", "taken", "blocked"]
_KINDS: dict[str | None, Kind] = {
    "free": "free",
    "busy": "taken",
    "busy-tentative": "taken",
    "busy-unavailable": "blocked",
}


@dataclass(slots=True)
class Stretch:
    """One Appointment, or Slots of one Schedule and kind that follow each other."""

    kind: Kind
    start: datetime
    end: datetime
    doctor: str
    site: str
    slots: int = 1
    booking: Booking | None = None


def week(
    monday: date, slots: Iterable[Json], bookings: Iterable[Booking], directory: Directory
) -> dict[date, list[Stretch]]:
    """What falls outside the seven local days is left out."""
    live = [one for one in bookings if one.is_live]
    stretches = [
        Stretch("booking", one.start, one.end or one.start, one.doctor, one.site, booking=one)
        for one in live
        if one.start
    ]
    stretches += _runs(slots, {slot for one in live for slot in one.slots}, directory)
    days: dict[date, list[Stretch]] = {monday + timedelta(day): [] for day in range(7)}
    for stretch in sorted(stretches, key=attrgetter("start", "doctor")):
        days.get(stretch.start.date(), []).append(stretch)
    return days


def _runs(slots: Iterable[Json], explained: set[str], directory: Directory) -> list[Stretch]:
    """The Slots come earliest first."""
    runs: list[Stretch] = []
    latest: dict[str, Stretch] = {}
    for slot in slots:
        schedule = next(references(slot, "schedule", directory.base_url), "")
        doctor, site = directory.rotas.get(schedule, ("", ""))
        start, end = (directory.at_site(slot.get(name), site) for name in ("start", "end"))
        kind = _KINDS.get(text_at(slot, "status"))
        if not (start and end and kind) or (kind == "taken" and key_of(slot) in explained):
            continue
        run = latest.get(schedule)
        if run and (run.kind, run.end, run.start.date()) == (kind, start, start.date()):
            run.end, run.slots = end, run.slots + 1
        else:
            place = directory.places.get(site)
            latest[schedule] = Stretch(kind, start, end, doctor, place.name if place else "")
            runs.append(latest[schedule])
    return runs
