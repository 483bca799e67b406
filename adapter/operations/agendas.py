"""Publishes weekly agendas as Schedules and Slots. Publishing again changes only what differs."""

import logging
from dataclasses import dataclass, field

from adapter.db import Lease
from adapter.db.scope import Scope
from adapter.repository.fhir_server.reading import search_instant
from adapter.repository.records import Records, create, create_all, write_all
from mapping.fhir import extensions as ext
from mapping.fhir.marks import extensions_except
from mapping.fhir.raw import at, key_of
from mapping.fhir.read.elements import Element, ReadContext
from mapping.fhir.read.people import names
from mapping.fhir.reference import ID, server_keys
from mapping.fhir.types import Json
from mapping.i18n.text import _
from mapping.intake import supply
from mapping.intake.agendas import Agenda, agenda_extension, agenda_in
from mapping.intake.visits import SERVICE_ELEMENTS, KnownVisits
from mapping.model.errors import RefusedError
from mapping.model.policy import Policy
from mapping.model.problem import DAY
from mapping.rest.copies import is_live
from mapping.rest.writes import AppliedWrite, versioned_update

log = logging.getLogger(__name__)


@dataclass(slots=True)
class Published:
    schedule: str
    added: int = 0
    retired: int = 0
    outside: int = 0
    """The number of booked Slots that the agenda no longer has."""
    refused: list[RefusedError] = field(default_factory=list)


def publishing_lease(scope: Scope, wait: float) -> Lease:
    """While it is held, no other process of the service publishes. Raises LeaseError."""
    return scope.store.lease(f"{scope.key}-agendas", wait=wait)


def known_visits(records: Records, policy: Policy) -> KnownVisits:
    resources = (one for kind in SERVICE_ELEMENTS for one in records.search(kind))
    return KnownVisits(resources, is_cup=policy.cup is not None)


def schedule_for(records: Records, agenda: Agenda, visits: KnownVisits) -> Json:
    """Returns the agenda's Schedule, not yet stored. A new site or doctor is stored."""
    service = visits.concept(agenda.visit, agenda.code)
    actors = [_actor(records, agenda.site, supply.new_site(agenda))]
    if agenda.doctor:
        actors.insert(0, _actor(records, agenda.doctor, supply.new_doctor(agenda.doctor)))
    return supply.new_schedule(agenda, actors, service)


def stored(records: Records, schedule: Json) -> Json | None:
    found = records.search("Schedule", any_of=("identifier", at(schedule, "identifier.value")))
    return next(iter(found), None)


def publish(records: Records, agenda: Agenda, schedule: Json, now: int) -> Published:
    """The Schedule records the agenda last, so that publishing again completes a failed try."""
    key = key_of(schedule) if "id" in schedule else create(records, schedule)
    current = stored(records, schedule)
    until = agenda.horizon(now)
    wanted = set(agenda.times(now, until))
    coming = [("schedule", key), ("start", f"ge{search_instant(now - DAY)}")]
    slots = records.search("Slot", coming) if current else []
    wanted |= supply.begun(slots, now)
    leaving = [key_of(one) for one in supply.unwanted(slots, wanted)]
    inside = records.search("Appointment", any_of=("slot", leaving)) if leaving else []
    booked = server_keys(list(filter(is_live, inside)), "Slot")
    before = supply.published_times(*agenda_in(current or {}), now)
    plan = supply.plan_slots(wanted, before, slots, booked)
    retired = write_all(records, list(map(versioned_update, plan.to_retire)))
    result = Published(key, outside=plan.outside)
    result.retired = sum(isinstance(one, AppliedWrite) for one in retired)
    result.refused = [one for one in retired if isinstance(one, RefusedError)]
    if result.refused:
        # A Slot was booked meanwhile, and the new ones could overlap it.
        return result
    added = create_all(records, [supply.new_slot(key, one, agenda.zone) for one in plan.to_add])
    result.added = sum(isinstance(one, AppliedWrite) and one.status == 201 for one in added)
    result.refused = [one for one in added if isinstance(one, RefusedError)]
    if current and not result.refused and agenda_in(current) != (agenda, until):
        stated = [*extensions_except(current, ext.AGENDA.url), agenda_extension(agenda, until)]
        records.write([versioned_update(current | {"extension": stated})], whole=True)
    return result


def roll_forward(records: Records, schedules: list[Json], now: int) -> int:
    """Publishes the days that have come within each agenda's horizon. Returns the Slots added."""
    added = 0
    for copy in schedules:
        schedule = stored(records, copy) or {}
        if (agenda := agenda_in(schedule)[0]) and schedule.get("active", True):
            try:
                done = publish(records, agenda, schedule, now)
            except RefusedError as refusal:
                done = Published(key_of(schedule), refused=[refusal])
            added += done.added
            if done.refused:
                log.warning("%s was not published in full: %s", done.schedule, done.refused[0])
    return added


def _actor(records: Records, typed: str, new: Json) -> str:
    """Returns the key of the site or doctor that is named, and creates one that is not known.

    A second record of one doctor would let her be booked twice at one time.
    """
    kind, words = new["resourceType"], supply.name_words(typed)
    if typed.startswith(kind) and ID.fullmatch(typed.partition("/")[2]):
        return typed
    own = records.search(kind, any_of=("identifier", at(new, "identifier.value")))
    sought = [typed] if kind == "Location" else [max(words, key=len)]
    found = own or [
        one
        for one in records.named(kind, sought)
        if words in map(supply.name_words, names(Element(one, ReadContext())))
    ]
    if len(found) > 1:
        keys = ", ".join(sorted(map(key_of, found)))
        message = _(
            "Several records are called {name}. Give one of: {keys}.", name=typed, keys=keys
        )
        raise RefusedError(422, message)
    return key_of(found[0]) if found else create(records, new)
