"""Searches a FHIR server for everything that a batch needs.

The selection says which requests Prenota books, and into which Slots. It never hides what would
make a booking wrong: the needs and the busy time of the selected patients and doctors are read
whatever their tag, their author or their Schedule.

Order matters. A booking's `If-Match` is on its Task and Slots, so those are read before the
Appointments. If they were read afterwards, their versions could include another writer's booking
whose Appointment had been missed, and `If-Match` would then allow a second booking.
"""

import logging
from collections.abc import Collection, Iterable
from datetime import UTC, datetime

from adapter.client import Client
from adapter.client.client import OnPage, token
from adapter.client.connection import Pairs
from adapter.client.selection import CATALOGUE, Selection
from adapter.repository.fhir_server.budgets import budgets_start
from adapter.repository.fhir_server.gathering import ACTORS, DIRECTORY, STAFF, ResourceFetcher
from mapping.fhir.codes import (
    APPOINTMENT_IDENTIFIER,
    TASK_CODES,
    TASK_IDENTIFIER,
)
from mapping.fhir.marks import BOOKED_SLOT_STATUSES
from mapping.fhir.raw import key_of, objects
from mapping.fhir.reference import of_kind, server_key, server_keys
from mapping.fhir.times import parse_instant
from mapping.fhir.types import Json, Version
from mapping.model.policy import Policy
from mapping.model.problem import DAY
from mapping.rest.copies import is_live

log = logging.getLogger(__name__)

LOOK_BACK = 31 * DAY
"""Servers search by start, and a stay that began this long ago may still last."""
LONGEST_ABSENCE = 366 * DAY
MAX_SLOTS_NAMED = 300
"""With more free Slots than this, HAPI gets a chained search. Other servers may ignore a chain."""
_NOT_FOLLOWED = ("Slot", "Appointment", "Group")
_COMPLETED = [("status", "completed")]
NOT_FREE = ("status", "busy,busy-tentative,busy-unavailable")


def read_server(
    client: Client,
    selection: Selection,
    policy: Policy,
    now: int,
    on_kept: OnPage | None = None,
) -> list[Json]:
    """`on_kept` is given most of the result in parts as they arrive, some more than once."""
    reader = _Reader(client, policy, now)
    reader.on_kept = on_kept
    ours = reader.selected(selection)
    # These are read whole, so that references by name or identifier alone can be resolved.
    for kind in (*CATALOGUE, *DIRECTORY):
        reader.keep(filter(selection.has_tag, reader.search(kind, selection.tagged)))
    reader.withdrawn(selection)
    reader.context(ours)
    reader.keep(reader.search("Appointment", [*selection.tagged, reader.recent("date")], on_kept))
    reader.appointments(ours, by_actor=selection.tag is not None)
    reader.closed(selection, [])
    reader.history(selection)
    log.info("read %d resources from %s", len(reader.found), client.base_url)
    return list(reader.found.values())


def read_around(
    client: Client,
    policy: Policy,
    now: int,
    resources: Iterable[Json],
    known: Collection[str] = (),
    selection: Selection | None = None,
) -> list[Json]:
    """Fetches what else these resources need. The keys in `known` are not fetched.

    With a selection, that includes its closed requests that still have Appointments or busy Slots.
    """
    given = list(resources)
    reader = _Reader(client, policy, now, {*known, *map(key_of, given)})
    reader.context(given)
    reader.appointments(given, by_actor=True)
    if selection:
        reader.closed(selection, given)
    return list(reader.found.values())


def history_search(policy: Policy, now: int) -> Pairs:
    """Returns the search for completed requests, from which arrivals are forecast, if needed."""
    since = search_instant(now - (policy.protection.history_days + 1) * DAY)[:10]
    return [("status", "completed"), ("authored", f"ge{since}")] * policy.protection.hold_back


def search_instant(seconds: float) -> str:
    return datetime.fromtimestamp(max(seconds, 0), UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def has_identifier(resource: Json, system: str) -> bool:
    return any(each.get("system") == system for each in objects(resource, "identifier"))


class _Reader(ResourceFetcher):
    def __init__(self, client: Client, policy: Policy, now: int, known: Iterable[str] = ()) -> None:
        super().__init__(client, known)
        self.policy = policy
        self.now = now
        self._patients: set[str] = set()
        self._actors: set[str] = set()

    def recent(self, name: str) -> tuple[str, str]:
        return name, f"ge{search_instant(self.now - LOOK_BACK)}"

    def selected(self, selection: Selection) -> list[Json]:
        """Reads the selected requests, Schedules and free Slots."""
        statuses = ("status", ",".join(self.policy.fhir.request_statuses))
        requests = self.search("ServiceRequest", [statuses, *selection.search("ServiceRequest")])
        schedules = self.search("Schedule", selection.search("Schedule"))
        names = set(map(key_of, schedules))
        free = [
            ("status", "free"),
            ("start", f"ge{search_instant(self.now - DAY)}"),
            *selection.tagged,
        ]
        if selection.schedule_filter:
            slots = self.ask("Slot", "schedule", names, free)
        else:
            slots = self.search("Slot", free, self.on_kept)
        if selection.search("Schedule"):
            slots = [slot for slot in slots if server_key(slot.get("schedule")) in names]
        # A server may pass over a search parameter that it does not know.
        return self.keep(filter(selection.has_tag, (*requests, *schedules, *slots)))

    def withdrawn(self, selection: Selection) -> None:
        """Reads the requests that were closed while waiting, so that their Tasks can be closed."""
        waiting = [("status", "on-hold"), ("code", token(TASK_CODES, "book")), *selection.tagged]
        tasks = {server_key(task.get("focus")) or "": task for task in self.search("Task", waiting)}
        ids = (
            name.partition("/")[2]
            for name in of_kind(tasks.keys() - self.found.keys(), "ServiceRequest")
        )
        for request in self.ask("ServiceRequest", "_id", ids, selection.search("ServiceRequest")):
            task = tasks.get(key_of(request))
            if task and request.get("status") not in self.policy.fhir.request_statuses:
                self.keep([request, task])

    def closed(self, selection: Selection, given: list[Json]) -> None:
        """Reads the requests that are not open but still have time booked, which may need
        freeing.
        """
        holding = filter(self._holds_time, (*given, *self.held(self.found, "Appointment")))
        names = server_keys([each.get("basedOn") for each in holding], "ServiceRequest")
        ids = (name.partition("/")[2] for name in names - self.found.keys() - self.sought)
        found = self.ask("ServiceRequest", "_id", ids, selection.search("ServiceRequest"))
        if requests := self.keep(filter(selection.has_tag, found)):
            self.context(requests)
            self.appointments(requests, by_actor=False)

    def history(self, selection: Selection) -> None:
        if search := history_search(self.policy, self.now):
            with self.optional("completed requests, so less is held back for urgent ones"):
                found = self.search(
                    "ServiceRequest", [*search, *selection.search("ServiceRequest")]
                )
                for request in filter(selection.has_tag, found):
                    self.found.setdefault(key_of(request), request)

    def context(self, ours: list[Json]) -> None:
        """Reads the people and places, Prenota's Tasks, and the same doctors' and rooms' busy
        Slots.
        """
        requests, schedules = _only(ours, "ServiceRequest"), _only(ours, "Schedule")
        others = [each for each in ours if each["resourceType"] not in _NOT_FOLLOWED]
        followed = self.follow(others, "Patient", *ACTORS)
        people = [requests, _only([*ours, *followed], "Patient")]
        self._patients = server_keys(people, "Patient") | set(map(key_of, people[1]))
        self._merged_records()
        self.keep(self.ask("Flag", "subject", self._patients))
        if self.policy.cup:
            with self.optional("Coverage, so no exemption is known"):
                self.keep(self.ask("Coverage", "beneficiary", self._patients))

        self._actors = server_keys(schedules, *ACTORS) | of_kind(map(key_of, ours), *STAFF)
        self._actors |= of_kind(map(key_of, self.named_in(schedules)), *ACTORS)
        self._actors |= server_keys(self.held(self._actors, "PractitionerRole"), *ACTORS)
        self._actors |= server_keys(
            self.held(self._actors, "HealthcareService", "Device"), "Location"
        )
        doctors, sites = of_kind(self._actors, "Practitioner"), of_kind(self._actors, "Location")
        buildings = self._enclosing(sites)
        roles = self.keep(self.ask("PractitionerRole", "practitioner", doctors))
        self.keep(self.ask("HealthcareService", "location", sites | buildings))
        self._actors.update(map(key_of, roles))
        if schedules:
            with self.optional("roles by their location, so a room may seem free"):
                roles += self.keep(self.ask("PractitionerRole", "location", sites))
        # A room's bookings, and the closures of a site or a service, are in Schedules of their own.
        sharing = {*self._actors, *map(key_of, roles), *buildings, *self._patients}
        elsewhere = self.keep(self.ask("Schedule", "actor", sharing))
        self.follow([*roles, *elsewhere], *ACTORS)

        calendars = list(map(key_of, (*schedules, *elsewhere)))
        taken = self.ask("Slot", "schedule", calendars, [NOT_FREE, self.recent("start")])
        taken += self._long_absences(calendars)
        self.keep(slot for slot in taken if slot.get("status") != "free")
        tasks = self.ask("Task", "focus", map(key_of, requests))
        self.keep(task for task in tasks if has_identifier(task, TASK_IDENTIFIER))
        linked = self._pathways(_only(ours, self.client.version.pathway_type))
        for kind in ("Procedure", "Encounter"):
            self.ask_if_allowed(kind, "based-on", {*map(key_of, requests), *linked})
        if requests and self.has_any("ServiceRequest", _COMPLETED):
            self._completed_as(requests)

    def appointments(self, ours: list[Json], *, by_actor: bool) -> None:
        """Reads the patients' and requests' Appointments, and others that take the
        doctors' time.
        """
        requests = set(map(key_of, _only(ours, "ServiceRequest")))
        self.keep(self.ask("Appointment", "patient", self._patients))
        self.keep(self.ask("Appointment", "based-on", requests))
        self._recurring_and_in_groups(_only(ours, "Group"))
        self.keep(self._appointments_in(_only(ours, "Slot")))
        if by_actor:
            self.keep(self.ask("Appointment", "actor", self._actors, [self.recent("date")]))
        locations, lately = self.held(self.found, "Location"), search_instant(self.now - LOOK_BACK)
        if (since := budgets_start(self.policy, locations, lately)) is not None:
            sites = of_kind(self.found, "Location")
            self.keep(
                self.ask("Appointment", "actor", sites, [("date", f"ge{search_instant(since)}")])
            )
        # Where searches lag behind writes, a Task still names what was just booked.
        for name in server_keys(self.held(self.found, "Task"), "Appointment") - self.found.keys():
            self.keep(filter(None, [self.client.read(*name.split("/"))]))

        every = [*_only(ours, "Appointment"), *self.held(self.found, "Appointment")]
        live = list(filter(is_live, every))
        concerns_us = self._patients | requests
        placed_by_slot = [
            appointment.get("slot")
            for appointment in live
            if not (appointment.get("start") and appointment.get("end"))
            or server_keys(appointment, "Patient", "ServiceRequest") & concerns_us
        ]
        # These Slots are not selected, and each has an active Appointment, so none counts as free.
        slots = self.keep(
            {**slot, "status": "busy"} if slot.get("status") == "free" else slot
            for slot in self.fetch(server_keys(placed_by_slot, "Slot"))
        )
        self.follow([*live, *slots], "Schedule", *ACTORS)
        with self.optional("Group, so its members' other Appointments are not known"):
            self.keep(self.fetch(server_keys(live, "Group")))
        coming = (one for one in live if (parse_instant(one.get("start")) or 0) > self.now)
        self.ask_if_allowed("AppointmentResponse", "appointment", map(key_of, coming))

    def _pathways(self, given: list[Json]) -> set[str]:
        """Reads the patients' RequestGroups and their closed orders. Returns all their orders.

        An open order that the selection left out stays unread, as Prenota would then book it.
        """
        groups = given + self.ask_if_allowed(
            self.client.version.pathway_type, "subject", self._patients
        )
        names = server_keys(groups, "ServiceRequest")
        ids = (name.partition("/")[2] for name in names - self.found.keys() - self.sought)
        statuses = self.policy.fhir.request_statuses
        self.keep(
            one
            for one in self.ask("ServiceRequest", "_id", ids)
            if one.get("status") not in statuses
        )
        return names

    def _merged_records(self) -> None:
        """Reads the patients' older records. The surviving record need not link back to them."""
        with self.optional("Patient by link, so a merged record's Appointments may be missed"):
            new = self._patients
            while new and self.has_any("Patient", [("link:missing", "false")]):
                found = self.ask("Patient", "link", new)
                linked = self.keep(one for one in found if server_keys(one, "Patient") & new)
                new = set(map(key_of, linked)) - self._patients
                self._patients |= new

    def _completed_as(self, requests: list[Json]) -> None:
        """Reads the completed orders that duplicate, fulfil or replace these requests."""
        names = set(map(key_of, requests))
        placers = server_keys([each.get("basedOn") for each in requests], "ServiceRequest") - names
        numbers = {
            token(str(each.get("system", "")), value)
            for request in requests
            for each in objects(request, "identifier")
            if isinstance(value := each.get("value"), str) and value
        }
        ids = {name.partition("/")[2] for name in placers}
        searches = {"identifier": numbers, "based-on": names, "replaces": names, "_id": ids}
        for name, values in searches.items():
            with self.optional(f"completed requests by {name}, so a copy of one may be booked"):
                for each in self.ask("ServiceRequest", name, values, _COMPLETED):
                    # A server may pass over a search parameter that it does not know.
                    is_ours = server_key(each.get("subject")) in self._patients
                    if is_ours and each.get("status") == "completed":
                        self.found.setdefault(key_of(each), each)

    def _recurring_and_in_groups(self, groups: list[Json]) -> None:
        """Reads R5's recurring and group Appointments. No search finds a series by a later date."""
        if self.client.version != Version.R5:
            return
        members = self._patients | of_kind(self._actors, *STAFF)
        groups = [*groups, *self.ask_if_allowed("Group", "member", members)]
        for name in ("actor", "subject"):
            self.keep(self.ask("Appointment", name, map(key_of, groups)))
        older = [
            ("date", f"ge{search_instant(self.now - LONGEST_ABSENCE)}"),
            ("date", f"lt{search_instant(self.now - LOOK_BACK)}"),
            ("status", "booked,pending"),
        ]
        found = self.ask("Appointment", "actor", self._actors, older)
        self.keep(one for one in found if "recurrenceTemplate" in one)

    def _enclosing(self, actors: set[str]) -> set[str]:
        found, inner = set[str](), actors
        while inner := server_keys(self.held(inner, "Location"), "Location") - found:
            found |= inner
        return found

    def _appointments_in(self, slots: list[Json]) -> list[Json]:
        """Returns the Appointments that name these Slots, whatever their other elements say."""
        named = set(map(key_of, slots))
        free = {key_of(slot) for slot in slots if slot.get("status") == "free"}
        if len(free) <= MAX_SLOTS_NAMED or not self.client.is_hapi:
            return self.ask("Appointment", "slot", named)
        # A Slot that stopped being free after it was read has a new version, so `If-Match` fails.
        chained = [("slot.status", "free"), ("slot.start", f"ge{search_instant(self.now - DAY)}")]
        found = self.search("Appointment", chained)
        inside = [
            each for each in found if not free.isdisjoint(server_keys(each.get("slot"), "Slot"))
        ]
        return inside + self.ask("Appointment", "slot", named - free)

    def _holds_time(self, resource: Json) -> bool:
        if not has_identifier(resource, APPOINTMENT_IDENTIFIER):
            return False
        is_coming = (parse_instant(resource.get("start")) or 0) > self.now
        if is_live(resource):
            return is_coming or resource.get("status") == "pending"
        slots = self.held(server_keys(resource.get("slot"), "Slot"), "Slot")
        return is_coming and any(slot.get("status") in BOOKED_SLOT_STATUSES for slot in slots)

    def _long_absences(self, schedules: list[str]) -> list[Json]:
        """Returns leave that began long ago and is not over. Slots cannot be searched by end."""
        lately = search_instant(self.now - LOOK_BACK)
        search = [
            ("status", "busy-unavailable"),
            ("start", f"ge{search_instant(self.now - LONGEST_ABSENCE)}"),
            ("start", f"lt{lately}"),
        ]
        found = self.ask("Slot", "schedule", schedules, search)
        return [slot for slot in found if str(slot.get("end", "")) >= lately]


def _only(resources: list[Json], kind: str) -> list[Json]:
    return [resource for resource in resources if resource["resourceType"] == kind]
