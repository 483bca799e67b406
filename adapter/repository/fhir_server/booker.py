"""Writes a batch's changes to a FHIR server, and recovers an earlier writer's unfinished ones."""

import logging
import time
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from weakref import WeakSet

from adapter.client import Client, refuse_untagged_sandbox
from adapter.client.selection import Selection
from adapter.db import Lease
from adapter.repository.bookings import in_groups, whole_pathways
from adapter.repository.fhir_server import claims, rivals, transactions
from adapter.repository.fhir_server.claim_marks import ABANDONED_SECONDS, Claim, claim_on
from adapter.repository.fhir_server.guarded import NO_VERSIONS, GuardedWriter, choose_mode
from adapter.repository.fhir_server.reading import search_instant
from adapter.repository.outcome import WriteOutcome
from adapter.settings import Settings
from mapping.fhir import Change
from mapping.fhir.codes import REPLACES
from mapping.fhir.marks import without_r5_replaces
from mapping.fhir.raw import key_of, version_id
from mapping.model.errors import ServerError, StoreError
from mapping.model.problem import DAY, Code

log = logging.getLogger(__name__)

PROGRESS_SECONDS = 3
_REFUSING_LINKS: WeakSet[Client] = WeakSet()
"""The clients whose server has refused R5's `Appointment.replaces`."""


class Booker:
    def __init__(
        self,
        client: Client,
        lease: Lease,
        *,
        tag: Code | None = None,
        mode: str = "auto",
        bundle_size: int = 150,
    ) -> None:
        if not client.read_only:
            refuse_untagged_sandbox(client.base_url, tag)
        self._client = client
        self._guarded = GuardedWriter(client, lease.check)
        self._journal = lease.journal
        self._selection = Selection(tag)
        self._mode = mode
        self._bundle_size = bundle_size

    def recover(self) -> set[str]:
        """Finishes or undoes unfinished writes, and returns their keys. Call it before reading."""
        claim_writer = claims.ClaimWriter(self._guarded, self._journal)
        if pending := self._journal.pending():
            log.info("settling %d writes that were left unfinished", len(pending))
        # A check for rivals comes last, when the writes that it is about are settled.
        for intent in sorted(pending, key=lambda one: one.body.get("mode") == rivals.MODE):
            if intent.body.get("mode") == transactions.MODE:
                transactions.fence_off(self._guarded, self._journal, intent)
                claim_writer.outcome.touched.add(key_of(intent.body["task"]))
            elif intent.body.get("mode") in (claims.MODE, claims.AMENDING):
                claim_writer.resume(intent)
            elif intent.body.get("mode") == rivals.MODE:
                rivals.give_way(self._guarded, intent, lambda _: {}, claim_writer.outcome)
                self._journal.settle(intent)
            else:
                raise StoreError("a newer Prenota left a write unfinished: run that one to end it")
        for claim, slots in self._claimed_slots().items():
            if claim.age > ABANDONED_SECONDS:
                claim_writer.conclude(claim, slots)
        return claim_writer.outcome.touched

    def write(self, changes: Sequence[Change]) -> WriteOutcome:
        outcome = WriteOutcome()
        claimed = {one.request for one in changes if not self._can_be_written(one, outcome)}
        outcome.lost |= (claimed := whole_pathways(claimed, changes))
        ready = [change for change in changes if change.request not in claimed]
        if is_plain := self._client in _REFUSING_LINKS:
            ready = list(map(_without_r5_links, ready))
        mode = choose_mode(self._client, self._mode)
        told = time.monotonic()
        groups = in_groups(ready, self._bundle_size, transactions.entries_of)
        for each in self._client.in_flight.map(lambda group: self._write(group, mode), groups):
            outcome.add(each)
            if time.monotonic() - told > PROGRESS_SECONDS:
                log.info("written for %d of %d requests", len(outcome.committed), len(changes))
                told = time.monotonic()
        for request, reason in list(outcome.refused.items()):
            if REPLACES in reason and not is_plain:
                _REFUSING_LINKS.add(self._client)
                del outcome.refused[request]
                outcome.lost.add(request)
        return outcome

    def _write(self, group: list[Change], mode: str) -> WriteOutcome:
        moved = whole_pathways(self._changed_requests(group), group)
        writer = (
            claims.ClaimWriter(self._guarded, self._journal)
            if mode == claims.MODE
            else transactions.TransactionWriter(self._guarded, self._journal, self._bundle_size)
        )
        outcome = writer.write([change for change in group if change.request not in moved])
        outcome.lost |= moved
        return outcome

    def _changed_requests(self, group: list[Change]) -> set[str]:
        """Returns the requests that were revoked or changed during the solve.

        Prenota never writes a request, so no `If-Match` covers it. It is read again just before the
        write.
        """
        decided = {each.request: each.request_version for each in group if each.request_version}
        ids = (request.partition("/")[2] for request in decided)
        found = self._client.search_any("ServiceRequest", "_id", ids)
        current = {key_of(request): version_id(request) for request in found}
        return {request for request in decided if current.get(request) != decided[request]}

    def _can_be_written(self, change: Change, outcome: WriteOutcome) -> bool:
        """Whether the change's resources have versions, and no other writer has claimed
        its Task.
        """
        for guard in filter(None, (*change.slots, *change.amended, change.old_task)):
            if version_id(guard) is None:
                raise ServerError(NO_VERSIONS.format(key_of(guard)))
        if (claim := claim_on(change.old_task)) is None:
            return True
        if claim.age > ABANDONED_SECONDS:
            claim_writer = claims.ClaimWriter(self._guarded, self._journal)
            claim_writer.conclude(claim, self._claimed_slots().get(claim, []))
            outcome.add(claim_writer.outcome)
        outcome.touched.add(claim.task)
        return False

    def _claimed_slots(self) -> dict[Claim, list[str]]:
        lately = ("_lastUpdated", f"ge{search_instant(time.time() - 366 * DAY)}")
        found = defaultdict(list)
        search = [("status", "busy-tentative"), lately, *self._selection.tagged]
        for slot in self._client.search("Slot", search):
            if claim := claim_on(slot):
                found[claim].append(key_of(slot))
        return found


def _without_r5_links(change: Change) -> Change:
    appointments, amended = (
        tuple(map(without_r5_replaces, some)) for some in (change.appointments, change.amended)
    )
    return replace(change, appointments=appointments, amended=amended)


def booker(settings: Settings, client: Client, lock: Lease) -> Booker:
    """Returns a writer whose journal belongs to the lock, so the next holder can recover it."""
    return Booker(client, lock, tag=settings.selection.tag, mode=settings.write_mode)
