"""Carries out changes on an EHR, one Appointment at a time, and then stores them in the database.

The EHR has no transaction and no `If-Match` for a new Appointment. So the changes of one request or
pathway follow a plan, which the journal holds from before the first call until after the last:

1. Read what is near the new times again, and give up if it has changed.
2. Book each Appointment. Nothing is sent twice: a lost reply is settled by reading.
3. Look for another writer's booking of the same time, and give way to it.
4. Cancel the Appointments that are replaced.
5. Store it all.

If a step fails, the new Appointments are cancelled again. The next batch goes on with a plan that a
crash interrupted, or that waits for the EHR. Until then, nothing else is booked for its requests.
"""

import logging
from collections.abc import Sequence
from enum import Enum, auto

from adapter.db import Intent, Lease
from adapter.db.resources import ResourceWriter
from adapter.repository.database import writes as local
from adapter.repository.database.rivals import DatabaseRivals
from adapter.repository.ehr.calls import AppointmentCalls
from adapter.repository.ehr.copying import EhrCopy, put
from adapter.repository.ehr.reading import involved
from adapter.repository.fhir_server.guarded import concerns_one_resource
from mapping.fhir import Change, Json
from mapping.fhir import extensions as ext
from mapping.fhir.causes import Cause, cancelled
from mapping.fhir.datatypes import drop_empty
from mapping.fhir.raw import key_of, objects, version_id
from mapping.fhir.reference import of_kind, server_keys
from mapping.fhir.times import parse_instant
from mapping.fhir.types import TaskState
from mapping.fhir.write.bookings import task_with_state
from mapping.fhir.write.holds import slots_of
from mapping.i18n.text import _
from mapping.model.errors import NoAnswerError, ServerError, ServerUnavailableError, StoreError
from mapping.rest import copies, outgoing
from mapping.rest.rivals import Rivals

log = logging.getLogger(__name__)

MODE = "appointments"
LOOKS = 3
"""How often a booking whose reply was lost is looked for, before that is left to later batches."""
AWAITING = TaskState(
    "waiting", _("A booking has been sent to the EHR, which is yet to confirm it."), "awaiting_ehr"
)
_NOT_UNDONE = _(
    "A booking failed halfway, and the EHR did not let Prenota cancel {}. Cancel it there."
)


class Result(Enum):
    COMMITTED = auto()
    LOST = auto()
    """Nothing stands, and the requests can be solved again."""
    PENDING = auto()
    UNANSWERED = auto()


def unsettled(lock: Lease) -> dict[str, Intent]:
    """Returns the unfinished plans, by the key of each of their requests."""
    pending = lock.journal.pending()
    if any(one.body.get("mode") != MODE for one in pending):
        raise StoreError("a newer Prenota left a write unfinished: run that one to end it")
    return {request: one for one in pending for request in one.body["requests"]}


class EhrBooker:
    """Use it under the booking lock. `rivals` follows the database from when it was read."""

    def __init__(self, copy: EhrCopy, lock: Lease, rivals: DatabaseRivals | None = None) -> None:
        assert copy.client.profile is not None
        self._copy, self._client, self._lock, self._rivals = copy, copy.client, lock, rivals
        self._form = copy.client.profile.write
        self._calls = AppointmentCalls(copy.client, self._form)

    def write(self, changes: Sequence[Change]) -> Result:
        """Writes all the changes or none. The EHR's refusal is raised, as a `ServerError`."""
        resources = outgoing.resources_of(changes)
        new = outgoing.to_book(resources)
        rooms = sorted({room for change in changes for room in change.rooms})
        near = self._read_again(new, rooms) if new else []
        if near is None or not self._is_current(changes):
            return Result.LOST
        plan: Json = {
            "mode": MODE,
            "requests": [change.request for change in changes],
            "resources": resources,
            "rooms": rooms,
            "seen": [_sighting(one) for one in near],
            "sent": None,
            "made": {},
            "undoing": False,
        }
        if not (new or outgoing.to_cancel(resources)):
            self._store(resources)
            return Result.COMMITTED
        intent = self._lock.journal.record(plan)
        try:
            return self._carry_out(intent, may_send=True)
        except ServerError as error:
            is_taken = new and not isinstance(error, ServerUnavailableError)
            if is_taken and (self._read_again(new, rooms) is None or not self._is_current(changes)):
                return Result.LOST
            raise

    def resume(self, intent: Intent) -> None:
        """Books nothing more, since what was decided may be out of date by now."""
        try:
            self._carry_out(intent, may_send=False)
        except ServerError as error:
            if isinstance(error, ServerUnavailableError) or not concerns_one_resource(error):
                raise
            log.warning("%s", error.unquoted)

    def _read_again(self, new: list[Json], rooms: list[str]) -> list[Json] | None:
        """Renews the copies that the bookings rest on. Returns None if the EHR lacks a Slot."""
        began, reader = self._copy.resources.revision(), self._copy.reader()
        stored = self._copy.stored(server_keys(new, "Slot", "Patient", "ServiceRequest"))
        reader.keep(reader.fetch({key for key, one in stored.items() if copies.is_copy(one)}))
        near = reader.near(new, involved(new, rooms))
        self._copy.store(reader.found.values(), began, self._lock)
        is_whole = server_keys(new, "Slot") <= reader.found.keys()
        return list(filter(copies.is_live, near)) if is_whole else None

    def _is_current(self, changes: Sequence[Change]) -> bool:
        """Whether the database still has what the changes were decided on."""
        with self._copy.resources.editing(self._lock) as edit:
            if self._rivals and self._rivals.outdate(edit, changes):
                return False
        for change in changes:
            guards = {key_of(one): version_id(one) for one in (*change.slots, *change.amended)}
            guards[key_of(change.task)] = version_id(change.old_task)
            guards |= {change.request: change.request_version} if change.request_version else {}
            stored = self._copy.stored(guards)
            for key, version in guards.items():
                # Each seat that is booked gives a shared Slot a new version.
                if key.removeprefix("Slot/") in change.seats:
                    if stored.get(key, {}).get("status") != "free":
                        return False
                elif version_id(stored.get(key)) != version:
                    return False
        return True

    def _carry_out(self, intent: Intent, *, may_send: bool) -> Result:
        plan = intent.body
        try:
            result = Result.LOST if plan["undoing"] else self._advance(intent, may_send)
        except ServerError as error:
            # After an outage, the next batch reads what stands and goes on from there.
            if not isinstance(error, ServerUnavailableError) and plan["sent"] is None:
                self._undo(intent)
            raise
        if result is Result.LOST:
            return self._undo(intent)
        if result is Result.COMMITTED:
            self._lock.journal.settle(intent)
        else:
            self._tell(plan, AWAITING)
        return result

    def _advance(self, intent: Intent, may_send: bool) -> Result:
        plan, theirs = intent.body, dict[str, Json]()
        resources: list[Json] = plan["resources"]
        new = outgoing.to_book(resources)
        for one in new:
            if one["id"] not in plan["made"] and (stop := self._make(intent, one, may_send)):
                return stop
            made = self._client.read(*plan["made"][one["id"]].split("/"))
            if made is None:
                return Result.UNANSWERED if self._is_recent(intent) else Result.LOST
            if not copies.is_live(made):
                self._note_decline(one, made)
                return Result.LOST
            if not _is_same_booking(one, made):
                raise ServerError("the server booked another time or patient than was sent", 422)
            theirs[key_of(one)] = made
        if new and self._has_rival(plan, new):
            return Result.LOST
        if any(one.get("status") == "pending" for one in theirs.values()):
            return Result.PENDING
        # A server may move an Appointment in place, under its old id.
        made_keys, base_url = set(plan["made"].values()), self._client.base_url
        final = {key_of(one): one for one in resources}
        for old in outgoing.to_cancel(resources):
            if (key := copies.ehr_key(old)) in made_keys:
                final[key_of(old)] = copies.unlinked(old)
            elif key:
                self._calls.cancel(key, old)
        final |= {key: copies.linked(final[key], made, base_url) for key, made in theirs.items()}
        self._store(list(final.values()), made_keys - final.keys())
        return Result.COMMITTED

    def _make(self, intent: Intent, appointment: Json, may_send: bool) -> Result | None:
        """Records the EHR's key for one Appointment, or returns why it has none."""
        plan, key = intent.body, None
        if plan["sent"] is None:
            if not may_send:
                return Result.LOST
            body = outgoing.as_sent(appointment, self._context(appointment), self._form)
            plan["sent"] = appointment["id"]
            self._lock.journal.amend(intent)
            try:
                key = self._calls.book(body, outgoing.moved_from(appointment, plan["resources"]))
            except NoAnswerError as error:
                log.warning("%s; reading the patient's Appointments", error.unquoted)
            except ServerError:
                plan["sent"] = None
                self._lock.journal.amend(intent)
                raise
        key = key or self._look_for(appointment, plan, LOOKS if may_send else 1)
        if key is None:
            return Result.UNANSWERED if self._is_recent(intent) else Result.LOST
        plan["sent"], plan["made"][appointment["id"]] = None, key
        self._lock.journal.amend(intent)
        return None

    def _is_recent(self, intent: Intent) -> bool:
        return intent.age < self._form.settle_seconds

    def _context(self, appointment: Json) -> dict[str, Json]:
        known = self._copy.stored(server_keys(appointment, "Slot", "ServiceRequest"))
        return known | self._copy.stored(server_keys(list(known.values()), "Schedule"))

    def _look_for(self, appointment: Json, plan: Json, looks: int) -> str | None:
        patient = of_kind(involved([appointment], ()), "Patient")
        for attempt in range(looks):
            if attempt:
                self._client.pause(attempt)
            for one in filter(copies.is_live, self._copy.reader().near([appointment], patient)):
                if _sighting(one) not in plan["seen"] and _is_same_booking(appointment, one):
                    return key_of(one)
        return None

    def _has_rival(self, plan: Json, new: list[Json]) -> bool:
        """A server that does not guard its Slots lets two writers book the same time."""
        others: dict[str, Json] = {
            # Without its identifiers, another Prenota's booking counts as a rival too.
            key_of(one): one | {"identifier": []}
            for one in self._copy.reader().near(new, involved(new, plan["rooms"]))
            if _sighting(one) not in plan["seen"] and key_of(one) not in plan["made"].values()
        }
        rivals = Rivals(lambda keys: self._copy.stored(keys).values(), others)
        if keys := rivals.double_booked(new, plan["rooms"]):
            log.warning("%s gives way to %s", plan["requests"][0], min(keys))
        return bool(keys)

    def _undo(self, intent: Intent) -> Result:
        plan, now = intent.body, self._copy.settings.now()
        if not plan["undoing"]:
            plan["undoing"] = True
            self._lock.journal.amend(intent)
        standing = []
        for one in outgoing.to_book(plan["resources"]):
            if (key := plan["made"].get(one["id"])) and (parse_instant(one["start"]) or 0) > now:
                try:
                    self._calls.cancel(key, {})
                except ServerUnavailableError:
                    raise
                except ServerError as error:
                    log.warning("%s", error.unquoted)
                    standing += [] if error.status == 404 else [key]
        if standing:
            self._tell(
                plan, TaskState("waiting", _NOT_UNDONE.format(", ".join(standing)), "not_undone")
            )
            return Result.PENDING
        self._lock.journal.settle(intent)
        return Result.LOST

    def _note_decline(self, own: Json, theirs: Json) -> None:
        """Stores a time that the EHR turned down as a cancelled hold, so it is not tried again."""
        hold = ext.HOLD.of(until=own["start"])
        held = own | {"extension": [*objects(own, "extension"), hold]}
        language = self._copy.settings.policy.language
        ended = cancelled(held, Cause.PRACTITIONER_DECLINED, self._client.version, language)
        self._store([copies.linked(ended, theirs, self._client.base_url)], {key_of(theirs)})

    def _tell(self, plan: Json, state: TaskState) -> None:
        """Gives the plan's Tasks a state that says what they wait for."""
        tasks = [one for one in plan["resources"] if one["resourceType"] == "Task"]
        stored, settings = self._copy.stored(map(key_of, tasks)), self._copy.settings
        told = []
        for task, request in zip(tasks, plan["requests"], strict=True):
            old = stored.get(key_of(task), {})
            about = settings.now(), settings.policy.language, self._client.version
            new = task_with_state(state, request, task, *about) | {"output": old.get("output")}
            told += [drop_empty(new)] if new["statusReason"] != old.get("statusReason") else []
        self._store(told)

    def _store(self, resources: list[Json], copied: set[str] | None = None) -> None:
        """The EHR has acted by now, so no version can stop this write. `copied` are the EHR's own
        keys of the Appointments, under which a read may have stored them meanwhile.
        """
        with self._copy.resources.editing(self._lock) as edit:
            if self._rivals:
                self._rivals.outdate(edit, [])
            edit.remove(copied or ())
            local.apply(edit, [put(one) for one in resources if _is_wanted(edit, one)])
            if self._rivals:
                self._rivals.skip_own_writes(edit)


def _is_wanted(edit: ResourceWriter, resource: Json) -> bool:
    """A Slot of which the EHR has sent a newer version stays as the EHR says."""
    if resource["resourceType"] != "Slot":
        return True
    row = edit.get([key_of(resource)]).get(key_of(resource))
    return bool(row and row.text and row.version == version_id(resource))


def _sighting(appointment: Json) -> list[object]:
    return [key_of(appointment), appointment.get("start"), sorted(slots_of(appointment))]


def _is_same_booking(sent: Json, theirs: Json) -> bool:
    """A server need not give back the Slots that it was sent."""
    patients = (server_keys(one, "Patient") for one in (sent, theirs))
    return (
        parse_instant(theirs.get("start")) == parse_instant(sent["start"])
        and slots_of(theirs) in (set(), slots_of(sent))
        and not next(patients).isdisjoint(next(patients))
    )
