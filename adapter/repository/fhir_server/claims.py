"""Books on a server without atomic transactions, one guarded write at a time.

1. Mark the Task, then each Slot, as claimed.
2. Create the Appointments.
3. Amend what the change ends or confirms. Once the first is written, nothing is undone.
4. Write the Task that names the Appointments. From this moment the booking exists.
5. Take the marks off the Slots.

`conclude` completes or undoes an interrupted claim, from what the server holds. Whoever does so
must first change the Task, so two writers can never end one claim in two ways.
"""

from collections.abc import Sequence
from dataclasses import asdict

from adapter.client.client import token
from adapter.db import Intent, Journal
from adapter.repository.fhir_server.amending import amend
from adapter.repository.fhir_server.claim_marks import (
    WORKING_SECONDS,
    Claim,
    claim_on,
    marked,
    unmarked,
)
from adapter.repository.fhir_server.guarded import (
    GuardedWriter,
    bare_task,
    concerns_one_resource,
    note_refusal,
    with_task,
)
from adapter.repository.outcome import WriteOutcome
from mapping.fhir import Change, Json, appointment_url, rebase_change
from mapping.fhir.codes import APPOINTMENT_IDENTIFIER, CLAIM_IDENTIFIER
from mapping.fhir.datatypes import drop_empty
from mapping.fhir.raw import child, key_of, objects, version_id
from mapping.fhir.reference import server_keys
from mapping.model.errors import ServerError
from mapping.rest.copies import is_live

MODE = "claim-first"
AMENDING = "claim-first, amending"
"""It has its own name in the journal, so that an older Prenota never recovers only half of it."""


class ClaimWriter:
    """Writes one group of changes, which shares no Slot with any other group."""

    def __init__(self, guarded: GuardedWriter, journal: Journal) -> None:
        self.outcome = WriteOutcome()
        self._guarded = guarded
        self._client = guarded.client
        self._journal = journal
        self._versions: dict[str, str] = {}
        self._if_match_works = False

    def write(self, changes: Sequence[Change]) -> WriteOutcome:
        seated: list[Change] = []
        for change in changes:
            try:
                committed = self._write(rebase_change(change, seated, self._versions))
            except ServerError as error:
                note_refusal(self.outcome, change.request, error)
                continue
            (self.outcome.committed if committed else self.outcome.lost).add(change.request)
            self.outcome.touched.update(map(key_of, (*change.slots, *change.amended)))
            if committed and change.seats:
                seated.append(change)
        return self.outcome

    def resume(self, intent: Intent) -> None:
        """Completes or undoes a claim that an earlier holder of the lease left in the journal."""
        plan, amended = intent.body, intent.body.get("amended", ())
        try:
            self.conclude(Claim(**plan["claim"]), plan["slots"], plan, amended)
        except ServerError as error:
            if not concerns_one_resource(error):
                raise
            self.conclude(Claim(**plan["claim"]), plan["slots"], None, amended)
        self._journal.settle(intent)

    def conclude(
        self,
        claim: Claim,
        slots: Sequence[str],
        plan: Json | None = None,
        amended: Sequence[Json] = (),
    ) -> bool:
        """Completes a claim or undoes it, and returns whether the booking exists.

        Given its `plan`, a recent claim that holds all its Slots is completed. Undoing it would be
        unsafe, because a delayed Appointment could still arrive in a Slot that had been freed. An
        old plan cancels nothing, unless the Appointment that replaces it exists.
        """
        self.outcome.touched.update((claim.task, *slots, *map(key_of, amended)))
        has_amended = False

        def decide(task: Json) -> Json | None:
            nonlocal has_amended
            if claim_on(task) != claim:
                return None
            if task.get("status") == "cancelled":
                return unmarked(task)
            made = self._made(claim)
            resumable = plan and claim.age < WORKING_SECONDS and self._holds(claim, slots)
            if plan and resumable and len(made) < claim.sessions:
                made = self._create(claim, plan["appointments"])
            if len(made) < claim.sessions:
                return unmarked(task, "requested")
            if amended:
                has_amended = amend(self._guarded, amended, self.outcome, begin=bool(plan and made))
                if not has_amended:
                    return unmarked(task, "requested")
            return _task_with_outputs(
                plan["task"] if plan else _bare_with_outputs(task, made), task, made
            )

        self._guarded.amend(claim.task, decide)
        named = server_keys(self._client.read(*claim.task.split("/")), "Appointment")
        made = set(map(key_of, self._appointments(claim)))
        self.outcome.touched |= made
        for unwanted in sorted(made - named):
            self._guarded.withdraw(unwanted)
        stands = bool(made & named) or (has_amended and not claim.sessions)
        for slot in slots:
            self._release(slot, claim, None if stands else "free")
        return stands

    def _write(self, change: Change) -> bool:
        self._guarded.check_lease()
        task, needs_claim = change.old_task, bool(change.appointments or change.amended)
        if task is None:
            first = bare_task(change.task) if needs_claim else change.task
            if (task := self._guarded.create_task(change.request, first)) is None:
                return False
            change = with_task(change, task)
        elif not needs_claim and not self._guarded.put(change.task, version_id(task)):
            self.outcome.touched.add(key_of(task))
            return False
        self.outcome.touched.add(key_of(task))
        if not needs_claim:
            return True

        claim = Claim.on(task, len(change.appointments))
        slots = list(map(key_of, change.slots))
        plan = {"task": change.task, "appointments": list(change.appointments), "slots": slots}
        mode = {"mode": AMENDING, "amended": change.amended} if change.amended else {"mode": MODE}
        intent = self._journal.record({**mode, "claim": asdict(claim), **plan})
        try:
            stands = self._book(claim, change, task)
            stands = stands or self.conclude(claim, slots, plan, change.amended)
        except ServerError as error:
            # After an outage the intent stays, and the next batch ends the claim.
            if concerns_one_resource(error):
                stands = self.conclude(claim, slots, None, change.amended)
                self._journal.settle(intent)
                if stands:
                    return True
            raise
        self._journal.settle(intent)
        return stands

    def _book(self, claim: Claim, change: Change, task: Json) -> bool:
        """The five steps. Returns False at the first write that is not known to have succeeded."""
        claimed_task = self._claim(marked(task, claim, "completed"), claim)
        if claimed_task is None:
            return False
        self._check_if_match_works(claimed_task, task, claim)
        claimed = []
        for slot in change.slots:
            if (held := self._claim(marked(slot, claim, slot["status"]), claim)) is None:
                return False
            claimed.append(held)
        self._guarded.check_lease()
        if claim.age >= WORKING_SECONDS:
            return False
        made = self._create(claim, change.appointments)
        if change.amended and not amend(self._guarded, change.amended, self.outcome, begin=True):
            return False
        if not self._guarded.put(_task_with_outputs(change.task, claimed_task, made)):
            return False
        for slot in claimed:
            if stored := self._guarded.put(unmarked(slot)):
                self._versions[key_of(slot)] = version_id(stored) or ""
            else:
                self._release(key_of(slot), claim, None)
        # On a server whose conditional creates are not atomic, a retry can leave a duplicate.
        twins = self._appointments(claim) if made else ()
        for twin in set(map(key_of, twins)) - set(made.values()):
            self._guarded.withdraw(twin)
        return True

    def _claim(self, resource: Json, claim: Claim) -> Json | None:
        stored = self._guarded.put(resource)
        stored = stored or self._client.read(resource["resourceType"], resource["id"])
        return stored if claim_on(stored) == claim else None

    def _check_if_match_works(self, claimed_task: Json, task: Json, claim: Claim) -> None:
        """Safety depends on `If-Match`, so a stale one is sent once, to see that it is refused."""
        if not self._if_match_works and self._guarded.put(claimed_task, version_id(task)):
            self.conclude(claim, ())
            raise ServerError("the server ignores If-Match, so nothing would stop a double booking")
        self._if_match_works = True

    def _create(self, claim: Claim, appointments: Sequence[Json]) -> dict[str, str]:
        """Creates the Appointments, and returns the key of each by its `urn:uuid:` placeholder."""
        made = {}
        for appointment in appointments:
            own, mark = (
                appointment["identifier"][0],
                {"system": CLAIM_IDENTIFIER, "value": claim.id},
            )
            stored, _ = self._guarded.create(
                appointment | {"identifier": [*appointment["identifier"], mark]},
                (APPOINTMENT_IDENTIFIER, own["value"]),
                (CLAIM_IDENTIFIER, claim.id),
            )
            made[appointment_url(appointment)] = key_of(stored)
        self.outcome.touched.update(made.values())
        return made

    def _appointments(self, claim: Claim) -> list[Json]:
        found = self._client.search(
            "Appointment", {"identifier": token(CLAIM_IDENTIFIER, claim.id)}
        )
        mark = {"system": CLAIM_IDENTIFIER, "value": claim.id}
        return [each for each in found if is_live(each) and mark in objects(each, "identifier")]

    def _made(self, claim: Claim) -> dict[str, str]:
        found = self._appointments(claim)
        return {appointment_url(each): key_of(each) for each in found}

    def _holds(self, claim: Claim, slots: Sequence[str]) -> bool:
        return all(claim_on(self._client.read(*slot.split("/"))) == claim for slot in slots)

    def _release(self, slot: str, claim: Claim, status: str | None) -> None:
        self._guarded.amend(
            slot, lambda it: unmarked(it, status) if claim_on(it) == claim else None
        )


def _task_with_outputs(final: Json, current: Json, made: dict[str, str]) -> Json:
    """The final Task, with its Appointments' real references, guarded by the current version."""
    outputs = []
    for output in objects(final, "output"):
        name = made.get(str(child(output, "valueReference").get("reference")))
        outputs.append(output | {"valueReference": {"reference": name}} if name else output)
    return drop_empty(final | {"output": outputs, "meta": current["meta"]})


def _bare_with_outputs(task: Json, made: dict[str, str]) -> Json:
    """The Task of a claim whose plan is unknown. The next batch writes its description."""
    outputs = [
        {"type": {"text": "Appointment"}, "valueReference": {"reference": each}} for each in made
    ]
    return bare_task(task) | {"output": [*objects(task, "output"), *outputs]}
