"""The repositories of a gradual start: one for the services that are booked, one for the rest."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import cast

from adapter.db import Lease
from adapter.db.resources import Resources, chunks
from adapter.db.scope import Scope
from adapter.repository.bookings import BookingRepository, RepositoryWrapper, without_requests
from adapter.repository.database import writes as local
from adapter.repository.outcome import WriteOutcome
from mapping.fhir import Change, Entry, Json, Version
from mapping.fhir.codes import APPOINTMENT_IDENTIFIER
from mapping.fhir.raw import at, key_of
from mapping.fhir.reference import server_keys
from mapping.model.rollout import Rollout
from mapping.rest.copies import is_live
from mapping.rest.search import Query
from mapping.shadow.comparison import RECORD, Record
from mapping.shadow.world import is_booked_live


class ChosenServices(RepositoryWrapper[BookingRepository]):
    """Shows a batch only the requests that Prenota may really book."""

    def __init__(self, inner: BookingRepository, rollout: Rollout) -> None:
        super().__init__(inner)
        self._rollout = rollout
        self._latest: list[Entry] | None = None

    def entries(self) -> Iterable[Entry]:
        self._latest = list(self._inner.entries())
        resources = [entry.resource for entry in self._latest]
        others = {
            key_of(one)
            for one in resources
            if one["resourceType"] == "ServiceRequest" and not is_booked_live(one, self._rollout)
        }
        if self._rollout.proposes:
            # A booking that a clerk has accepted is cancelled or repaired like any other.
            others -= server_keys(list(filter(is_prenotas_booking, resources)), "ServiceRequest")
        return without_requests(self._latest, others)

    def write(self, changes: Sequence[Change]) -> WriteOutcome:
        self._latest = None
        return self._inner.write(changes)

    def everything(self) -> list[Entry]:
        """Returns all the resources as the batch has left them."""
        return list(self._inner.entries()) if self._latest is None else self._latest


def is_prenotas_booking(resource: Json) -> bool:
    is_ours = APPOINTMENT_IDENTIFIER in at(resource, "identifier.system")
    return is_ours and is_live(resource)


class WouldBeBookings:
    """Keeps a batch's Appointments and Tasks in the database, apart from the real ones.

    `world` is the hospital without them. Its Slots stay free, as their Appointments take them.
    """

    def __init__(
        self, stored: Resources, lease: Lease, version: Version | None, world: list[Entry]
    ) -> None:
        self.version, self.base_url = version, stored.base_url
        self._stored, self._lease, self._world = stored, lease, world

    def entries(self) -> list[Entry]:
        return [*self._world, *map(Entry, all_of(self._stored, "Appointment", "Task"))]

    def read(self, references: Collection[str]) -> Mapping[str, Json | None]:
        resources = (entry.resource for entry in self.entries())
        return {key: one for one in resources if (key := key_of(one)) in references}

    def write(self, changes: Sequence[Change]) -> WriteOutcome:
        for some in chunks(changes):
            without_slots = (replace(one, slots=(), seats={}) for one in some)
            writes = [one for one in local.writes_of(*without_slots) if one.kind != "Slot"]
            with self._stored.editing(self._lease) as edit:
                local.apply(edit, writes)
        return WriteOutcome(committed={change.request for change in changes})


def all_of(stored: Resources, *kinds: str) -> list[Json]:
    with stored.viewing() as view:
        keys = [f"{kind}/{id}" for kind in kinds for id in view.ids(Query(kind))]
        return [row.resource for row in view.get(keys).values() if row.text]


def forget(stored: Resources, requests: Collection[str], lease: Lease | None = None) -> None:
    """Drops the would-be bookings and the Tasks of these requests, which are then open again."""
    for some in chunks(requests):
        with stored.editing(lease) as edit:
            for kind, name in (("Appointment", "based-on"), ("Task", "focus")):
                found = edit.ids(Query(kind, terms=[{f"{name}={key}" for key in some}]))
                edit.remove(f"{kind}/{id}" for id in found)


def records_of(scope: Scope) -> dict[str, Record]:
    return {
        f"ServiceRequest/{one['id']}": cast(Record, one) for one in all_of(scope.shadow, RECORD)
    }
