"""The sample hospitals: the FHIR files of a folder of fhir_fixtures, with its rosters laid out."""

import json
import tomllib
from collections import defaultdict
from collections.abc import Iterator
from copy import deepcopy
from datetime import date, datetime, time, timedelta
from itertools import count
from typing import NamedTuple
from zoneinfo import ZoneInfo

from adapter.scenarios.dice import Dice
from adapter.scenarios.elements import (
    capacity,
    key_of,
    participants,
    present,
    reference,
    resource,
)
from adapter.shipped import FIXTURES
from mapping.fhir import Json
from mapping.fhir import extensions as ext
from mapping.fhir.codes import WEEKDAYS

_FILES = (
    *("Organization", "Location", "ActivityDefinition", "HealthcareService", "Practitioner"),
    *("PractitionerRole", "Schedule", "Patient", "Flag", "Coverage", "ServiceRequest"),
)
"""Each refers only to itself and to those before it."""
_OPTIONAL: Json = {
    "oldest_days": {},
    "age_days": {},
    "not_before_days": {},
    "deadline_days": {},
    "budgets": {},
    "appointments": [],
}


class _Opening(NamedTuple):
    schedule: str
    start: datetime
    end: datetime
    seats: int

    @property
    def name(self) -> str:
        return f"{self.schedule}-{self.start:%Y%m%d-%H%M}"


def sample_hospital(now: int, *, cup: bool = False) -> list[Json]:
    """R4 resources with six weeks of slots from `now`, each after those that it refers to.

    With `cup` they are those of an Italian booking office, for the policy of that name.
    """
    folder = FIXTURES / ("cup" if cup else "hospital")
    plan = _OPTIONAL | tomllib.loads((folder / "rosters.toml").read_text("utf-8"))
    undated = [
        json.loads(line)
        for kind in _FILES
        for path in folder.glob(f"{kind}.ndjson")
        for line in path.read_text("utf-8").splitlines()
    ]
    layout = _Layout(plan, undated, datetime.fromtimestamp(now, ZoneInfo(plan["zone"])))
    layout.date_orders()
    layout.grant_budgets()
    return undated + layout.diary()


class _Layout:
    def __init__(self, plan: Json, resources: list[Json], now: datetime) -> None:
        self._plan = plan
        self._now = now
        self._resources = {key_of(found): found for found in resources}
        self._orders = [it for it in resources if it["resourceType"] == "ServiceRequest"]

    def date_orders(self) -> None:
        """The `stat` orders are an hour old, and the others some days."""
        for order in self._orders:
            oldest = self._plan["oldest_days"].get(order["priority"], 4)
            days = 0 if order["priority"] == "stat" else Dice(order["id"]).between(1, oldest)
            days = self._plan["age_days"].get(order["id"], days)
            age = timedelta(days=days, hours=1).total_seconds()
            authored = datetime.fromtimestamp(self._now.timestamp() - age, self._now.tzinfo)
            order["authoredOn"] = authored.isoformat()
            window = {
                "start": self._plan["not_before_days"].get(order["id"]),
                "end": self._plan["deadline_days"].get(order["priority"]),
            }
            if window := present(**window):
                order["occurrencePeriod"] = {
                    end: str(authored.date() + timedelta(days)) for end, days in window.items()
                }

    def grant_budgets(self) -> None:
        weeks = {"start": str(self._day(0)), "end": str(self._day(self._plan["days"]))}
        for site, euros in self._plan["budgets"].items():
            budget = ext.BUDGET.of(amount=ext.money(euros * 100), period=weeks)
            self._resources[f"Location/{site}"].setdefault("extension", []).append(budget)

    def diary(self) -> list[Json]:
        """The Slots, then the Appointments."""
        openings = [
            opening
            for days in range(self._plan["days"] + 1)
            for schedule in self._plan["rosters"]
            for opening in self._openings(schedule, self._day(days))
            if opening.start > self._now
        ]
        named = {self._first_opening(entry): entry for entry in self._plan["appointments"]}
        taken = dict(self._held_by_others(openings)) | named
        return [
            *(self._slot(opening, is_free=opening not in taken) for opening in openings),
            *(self._appointment(opening, entry) for opening, entry in taken.items()),
        ]

    def _day(self, days: int) -> date:
        return self._now.date() + timedelta(days)

    def _at(self, day: date, clock: time) -> datetime:
        return datetime.combine(day, clock, self._now.tzinfo)

    def _openings(self, schedule: str, day: date) -> Iterator[_Opening]:
        if f"{day:%m-%d}" in self._plan["closed"]:
            return
        for hours in self._plan["rosters"][schedule]:
            if WEEKDAYS[day.weekday()] in hours["days"]:
                start, length = self._at(day, hours["from"]), timedelta(minutes=hours["minutes"])
                for place in range((self._at(day, hours["to"]) - start) // length):
                    begins = start + place * length
                    yield _Opening(schedule, begins, begins + length, hours.get("seats", 1))

    def _first_opening(self, entry: Json) -> _Opening:
        days = map(self._day, count(entry["day"]))
        return next(opening for day in days for opening in self._openings(entry["schedule"], day))

    def _held_by_others(self, openings: list[_Opening]) -> Iterator[tuple[_Opening, Json]]:
        """A slot's name decides whether it is taken. No patient comes twice in a day."""
        waiting = {order["subject"]["reference"] for order in self._orders}
        others = [
            found["id"]
            for key, found in self._resources.items()
            if found["resourceType"] == "Patient" and key not in waiting
        ]
        by_day: dict[date, list[_Opening]] = defaultdict(list)
        for opening in openings:
            if opening.seats == 1 and Dice(opening.name).chance(self._plan["taken"]):
                by_day[opening.start.date()].append(opening)
        for day, held in by_day.items():
            for opening, patient in zip(held, Dice(day).sample(others, len(others)), strict=False):
                yield opening, {"id": opening.name, "patient": patient}

    def _slot(self, opening: _Opening, *, is_free: bool) -> Json:
        schedule = self._resources[f"Schedule/{opening.schedule}"]
        return resource(
            f"Slot/{opening.name}",
            extension=capacity(opening.seats),
            serviceType=deepcopy(schedule["serviceType"]),
            schedule=reference(key_of(schedule)),
            status="free" if is_free else "busy",
            start=opening.start.isoformat(),
            end=opening.end.isoformat(),
        )

    def _appointment(self, opening: _Opening, entry: Json) -> Json:
        schedule = self._resources[f"Schedule/{opening.schedule}"]
        role, room, _ = (actor["reference"] for actor in schedule["actor"])
        doctor = self._resources[role]["practitioner"]["reference"]
        if "visit" in entry:
            service = self._resources[f"ActivityDefinition/{entry['visit']}"]["code"]
        else:
            service = Dice("service", opening.name).pick(schedule["serviceType"])
        is_past = opening.start <= self._now
        order = entry.get("based_on")
        return resource(
            f"Appointment/{entry['id']}",
            status="fulfilled" if is_past else "booked",
            serviceType=[deepcopy(service)],
            start=opening.start.isoformat(),
            end=opening.end.isoformat(),
            slot=None if is_past else [reference(f"Slot/{opening.name}")],
            basedOn=order and [reference(f"ServiceRequest/{order}")],
            participant=participants(f"Patient/{entry['patient']}", doctor, room),
        )
