"""Checks bookings against other systems' writes, just before and just after they are written.

A FHIR server has no transaction that includes a search, so a rival can always write between the
first check and the booking. The second check finds it, and Prenota's booking gives way: its
Appointments become `entered-in-error`, and the next read frees their Slots and reopens the request.
The second check is journalled, so that it is still made after a crash.
"""

import logging
import time
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial

from adapter.client import Client
from adapter.db import Intent, Lease
from adapter.repository.bookings import BookingRepository, RepositoryWrapper, whole_pathways
from adapter.repository.fhir_server import amending
from adapter.repository.fhir_server.gathering import ACTORS, REQUIRED, ResourceFetcher
from adapter.repository.fhir_server.guarded import GuardedWriter
from adapter.repository.fhir_server.reading import NOT_FREE, search_instant
from adapter.repository.fhir_server.transactions import identifier_token
from adapter.repository.outcome import WriteOutcome
from mapping.fhir import Change, Entry, Json
from mapping.fhir.raw import key_of, last_updated, version_id
from mapping.fhir.reference import TOLERATED_ID, of_kind
from mapping.fhir.types import PATHWAY_TYPES
from mapping.rest.copies import is_live
from mapping.rest.rivals import Rivals

log = logging.getLogger(__name__)

MODE = "rival check"
OCCUPYING = ("Slot", "Appointment")
ALL_KINDS = ("Patient", "Flag", "ServiceRequest", *PATHWAY_TYPES, "Schedule", *ACTORS, *OCCUPYING)
_LONGEST_WRITE = 600
_COMPARED = ("resourceType", "identifier", "start", "end", "slot", "basedOn", "participant")

Known = Callable[[Collection[str]], Mapping[str, Json]]
"""Returns by key those of these resources that were read when the bookings were decided."""


class CheckedBookings(RepositoryWrapper[BookingRepository]):
    """Adds both checks to a batch's repository.

    A server stamps a write when it begins, so the checks look `overlap` seconds further back.
    """

    def __init__(
        self, inner: BookingRepository, client: Client, lease: Lease, overlap: float
    ) -> None:
        super().__init__(inner)
        self._check = RivalCheck(client, self._known, ALL_KINDS)
        self._lease, self._overlap = lease, overlap
        self._entries: list[Entry] = []
        self._read_at = 0.0

    def entries(self) -> Iterable[Entry]:
        self._read_at = time.monotonic()
        self._entries = list(self._inner.entries())
        return self._entries

    def write(self, changes: Sequence[Change]) -> WriteOutcome:
        since = self._read_at - self._overlap
        return self._check.around(self._lease, self._inner.write, changes, since)

    def _known(self, keys: Collection[str]) -> dict[str, Json]:
        resources = (entry.resource for entry in self._entries)
        return {key: one for one in resources if (key := key_of(one)) in keys}


class RivalCheck:
    def __init__(self, client: Client, known: Known, kinds: Sequence[str]) -> None:
        self._client, self._known, self._kinds = client, known, kinds
        self._since = ""
        self._seen: dict[str, str | None] = {}
        """The versions that the last check found. The read that followed it has covered them."""

    def around(
        self,
        lease: Lease,
        write: Callable[[Sequence[Change]], WriteOutcome],
        changes: Sequence[Change],
        since: float,
    ) -> WriteOutcome:
        """Writes the changes that nothing has outdated since an instant of the monotonic clock."""
        if not any(change.appointments for change in changes):
            return write(changes)
        self._since = search_instant(self._client.server_time() - (time.monotonic() - since))
        found = _changed(self._client, self._kinds, self._since)
        read = {key: version_id(one) for key, one in self._known(found).items()}
        unread = _other_versions(found, read)
        lookup = partial(_lookup, self._client, self._known)
        outdated = Rivals(lookup, _other_versions(unread, self._seen)).outdate(changes)
        if self._seen:
            # A rival that the last read should have covered, but did not, is still not booked over.
            missed = Rivals(lookup, unread)
            missed.prepare(one for change in changes for one in change.appointments)
            outdated |= {
                one.request for one in changes if missed.double_booked(one.appointments, one.rooms)
            }
        self._seen = {key: version_id(one) for key, one in found.items()}
        outdated = whole_pathways(outdated, changes)
        changes = [change for change in changes if change.request not in outdated]
        intent = lease.journal.record(_plan(changes, self._since, self._seen))
        outcome = write(changes)
        guarded = GuardedWriter(self._client, lease.check)
        withdrawn = give_way(guarded, intent, self._known, outcome)
        lease.journal.settle(intent)
        outcome.withdrawn |= withdrawn
        outcome.committed -= withdrawn
        outcome.lost |= outdated | withdrawn
        return outcome

    def restore(self, lease: Lease, move: Change) -> None:
        """Gives back the booking that a withdrawn move had cancelled. It must give way too, if a
        rival has taken its time meanwhile.
        """
        old = tuple(one for one in move.amended if one["resourceType"] == "Appointment")
        if old := tuple(one for one in old if one["status"] == "cancelled"):
            plan = _plan([replace(move, appointments=old)], self._since, self._seen)
            intent = lease.journal.record(plan)
            guarded = GuardedWriter(self._client, lease.check)
            slots = amending.restore(guarded, move.amended)
            if give_way(guarded, intent, self._known, WriteOutcome()):
                # The Task no longer names this booking, so no batch would free its Slots.
                for slot in slots:
                    guarded.put(slot | {"status": "free"})
            lease.journal.settle(intent)


def give_way(
    guarded: GuardedWriter, intent: Intent, known: Known, outcome: WriteOutcome
) -> set[str]:
    """The second check. Returns the requests whose new Appointments it has withdrawn."""
    client, plan = guarded.client, intent.body
    if not plan["bookings"]:
        return set()
    ours = {
        identifier_token(one) for booking in plan["bookings"] for one in booking["appointments"]
    }
    found = _other_versions(_changed(client, OCCUPYING, plan["since"]), plan["seen"])
    amended = set(plan["amended"])
    others = {
        k: one for k, one in found.items() if k not in amended and identifier_token(one) not in ours
    }
    rivals = Rivals(partial(_lookup, client, known), others)
    rivals.prepare(one for booking in plan["bookings"] for one in booking["appointments"])
    withdrawn = set()
    for booking in plan["bookings"]:
        if not (keys := rivals.double_booked(booking["appointments"], booking["rooms"])):
            continue
        tokens = map(identifier_token, booking["appointments"])
        stored = client.search_any("Appointment", "identifier", tokens)
        # After a long outage, a rival that came much later is the office's choice, and is reviewed.
        written_at = max((last_updated(one) or 0 for one in stored), default=0)
        if min(last_updated(others[key]) or 0 for key in keys) <= written_at + _LONGEST_WRITE:
            for appointment in map(key_of, filter(is_live, stored)):
                log.warning("%s gives way to %s, which another writer made", appointment, min(keys))
                guarded.withdraw(appointment)
                outcome.touched.add(appointment)
                withdrawn.add(booking["request"])
    return withdrawn


def _plan(changes: Sequence[Change], since: str, seen: Mapping[str, str | None]) -> Json:
    bookings = [
        {
            "request": change.request,
            "rooms": sorted(change.rooms),
            "appointments": [
                {name: one[name] for name in _COMPARED if name in one}
                for one in change.appointments
            ],
        }
        for change in changes
        if change.appointments
    ]
    return {
        "mode": MODE,
        "since": since,
        "seen": {key: version for key, version in seen.items() if key.startswith(OCCUPYING)},
        "amended": [key_of(one) for change in changes for one in (*change.slots, *change.amended)],
        "bookings": bookings,
    }


def _changed(client: Client, kinds: Sequence[str], since: str) -> dict[str, Json]:
    fetcher = ResourceFetcher(client)

    def search(kind: str) -> list[Json]:
        params = [("_lastUpdated", f"ge{since}"), *([NOT_FREE] if kind == "Slot" else [])]
        with nullcontext() if kind in REQUIRED else fetcher.optional(f"recent changes of {kind}"):
            return fetcher.search(kind, params)
        return []

    return {key_of(one): one for found in client.in_flight.map(search, kinds) for one in found}


def _other_versions(found: Mapping[str, Json], seen: Mapping[str, str | None]) -> dict[str, Json]:
    return {key: one for key, one in found.items() if (key, version_id(one)) not in seen.items()}


def _lookup(client: Client, known: Known, keys: set[str]) -> list[Json]:
    """Only what can lead to a doctor or a patient is worth asking the server for."""
    read = known(keys)
    wanted = of_kind(keys - read.keys(), "Slot", "Schedule", "PractitionerRole", "Patient")
    safe = {key for key in wanted if TOLERATED_ID.fullmatch(key.partition("/")[2])}
    return [*read.values(), *ResourceFetcher(client).fetch(safe)]
