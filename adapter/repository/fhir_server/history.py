"""Reads the past Slots, Appointments and requests that indicators need from a FHIR server."""

from collections.abc import Iterable, Sequence

from adapter.client import Client
from adapter.client.selection import Selection
from adapter.repository.bookings import BookingRepository, RepositoryWrapper
from adapter.repository.fhir_server.reading import LOOK_BACK, read_around, search_instant
from adapter.repository.history import ResourceHistory
from adapter.repository.outcome import WriteOutcome
from mapping.fhir import Change, Entry, Json
from mapping.fhir.codes import APPOINTMENT_IDENTIFIER
from mapping.fhir.raw import key_of
from mapping.fhir.reference import server_key, server_keys
from mapping.fhir.resolve.index import identifiers
from mapping.indicators import DEFAULT_PERIOD_DAYS
from mapping.model.policy import Policy
from mapping.model.problem import DAY
from mapping.rest.copies import is_live


def server_history(
    client: Client,
    selection: Selection,
    known: Iterable[Entry],
    policy: Policy,
    now: int,
    days: int = DEFAULT_PERIOD_DAYS,
) -> ResourceHistory:
    """Adds to `known`, which is what a batch reads, the unused Slots and the completed requests."""
    start, entries = now - days * DAY, list(known)
    search = selection.search("Schedule")
    schedules = set(map(key_of, client.search("Schedule", search))) if search else None

    def is_selected(resource: Json) -> bool:
        elsewhere = schedules is not None and server_key(resource.get("schedule")) not in schedules
        return selection.has_tag(resource) and not (
            resource["resourceType"] == "Slot" and elsewhere
        )

    past = client.search("Slot", [*selection.tagged, *_between("start", start, now)])
    if start < now - LOOK_BACK:
        early = _between("date", start, now - LOOK_BACK)
        past += client.search("Appointment", [*selection.tagged, *early])
    entries = _as_written(entries, past)
    entries += map(Entry, _closed_requests(client, selection, entries, policy, now))
    return ResourceHistory(entries, client.version, client.base_url, is_selected)


def _as_written(entries: Iterable[Entry], written: Iterable[Json]) -> list[Entry]:
    """Returns the entries as they are after these resources have been written."""
    new = list(written)
    replaced = {(one["resourceType"], one["id"]) for one in new if "id" in one}
    kept = (
        one
        for one in entries
        if (one.resource["resourceType"], str(one.resource.get("id"))) not in replaced
    )
    return [*kept, *map(Entry, new)]


def _between(name: str, start: int, end: int) -> list[tuple[str, str]]:
    return [(name, f"ge{search_instant(start)}"), (name, f"le{search_instant(end)}")]


def _closed_requests(
    client: Client, selection: Selection, entries: list[Entry], policy: Policy, now: int
) -> list[Json]:
    """Reads completed requests and their patients. Without them, the shortest waits would be
    missed.
    """
    resources = [entry.resource for entry in entries]
    held = {key_of(one): one for one in resources if "id" in one}
    live = (one for one in resources if one["resourceType"] == "Appointment" and is_live(one))
    served = server_keys([one.get("basedOn") for one in live], "ServiceRequest")
    ids = (key.partition("/")[2] for key in served - held.keys())
    fetched = client.search_any("ServiceRequest", "_id", ids, selection.search("ServiceRequest"))
    closed = fetched + [
        held[key]
        for key in served & held.keys()
        if held[key].get("status") not in policy.fhir.request_statuses
    ]
    around = read_around(client, policy, now, closed, held) if closed else []
    # An Appointment that the batch has just made is known, though not yet by its id.
    stated = (name for one in resources if "id" not in one for name in identifiers(one))
    made = {name for name in stated if name[0] == APPOINTMENT_IDENTIFIER}
    return fetched + [
        one for one in around if key_of(one) not in held and made.isdisjoint(identifiers(one))
    ]


class RecordingRepository(RepositoryWrapper[BookingRepository]):
    """Keeps what a batch read and wrote, so that indicators need not read it again."""

    def __init__(self, inner: BookingRepository) -> None:
        super().__init__(inner)
        self.as_left: list[Entry] = []

    def entries(self) -> Iterable[Entry]:
        self.as_left = list(self._inner.entries())
        return self.as_left

    def write(self, changes: Sequence[Change]) -> WriteOutcome:
        outcome = self._inner.write(changes)
        committed = (change for change in changes if change.request in outcome.committed)
        written = (one for it in committed for one in (*it.appointments, *it.slots, *it.amended))
        self.as_left = _as_written(self.as_left, written)
        return outcome
