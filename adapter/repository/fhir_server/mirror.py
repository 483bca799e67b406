"""Keeps a copy of what a batch needs from a FHIR server, in memory and in the database.

A sweep reads everything, as `prenota run` does. A poll asks only for what changed since the last
poll, with some overlap, because a slow commit can appear with an earlier timestamp. Each of them
updates the copy completely or not at all.
"""

import logging
from collections import deque
from collections.abc import Collection, Iterable
from functools import partial

from adapter.client import Client
from adapter.client.selection import CATALOGUE
from adapter.db import Lease
from adapter.db.resources import AT_ONCE, chunks
from adapter.db.scope import Scope
from adapter.processes import threads
from adapter.repository.fhir_server.gathering import DIRECTORY
from adapter.repository.fhir_server.reading import (
    has_identifier,
    history_search,
    read_around,
    read_server,
    search_instant,
)
from adapter.repository.fhir_server.resources import FILLED
from adapter.settings import Settings
from mapping.fhir.codes import TASK_IDENTIFIER
from mapping.fhir.raw import key_of
from mapping.fhir.reference import server_key, server_keys
from mapping.fhir.resolve.index import resource_types_read
from mapping.fhir.types import CUP_TYPES, EVENT_TYPES, PATHWAY_TYPES, RESOURCE_TYPES, Json
from mapping.model.errors import ServerError, ServerUnavailableError
from mapping.model.problem import DAY
from mapping.rest.search import Query
from mapping.rest.search_values import STORED_TYPES
from mapping.rest.validation import is_open_stat_request

log = logging.getLogger(__name__)

_FIRST_COPY_STEP = 5_000
_OPTIONAL = (*CUP_TYPES, *EVENT_TYPES)
_LAST = ("Schedule", "ServiceRequest", "Task", "Slot", "Appointment")
ORDER = (*(kind for kind in (*RESOURCE_TYPES, *_OPTIONAL) if kind not in _LAST), *_LAST)
"""The order of polling: referenced types first, and Tasks and Slots before Appointments."""
_NEED_CONTEXT = (
    "ServiceRequest",
    "Schedule",
    "Patient",
    "PractitionerRole",
    "Appointment",
    "Group",
    *PATHWAY_TYPES,
)

Changes = dict[str, Json | None]
"""The new version of each resource by key, or None if it is deleted or no longer selected."""


class Mirror:
    def __init__(self, client: Client, settings: Settings, scope: Scope, lease: Lease) -> None:
        self.held: dict[str, Json] = {}
        self.sweep_due = True
        self.urgent = False
        """Whether a `stat` request has arrived."""
        self._client = client
        self._settings = settings
        self._selection = settings.selection
        self._scope = scope
        self._lease = lease
        self._cursors: dict[str, float] = {}
        self._schedules: set[str] = set()
        """The selected Schedules. Others are kept only for their doctors' busy time."""
        self._named: set[str] = set()
        self._no_history: set[str] = set()
        self._forbidden: set[str] = set()
        """The optional types that the server has refused to search since the last sweep."""

    def refresh(self, kinds: Collection[str] = ORDER, to_reread: Collection[str] = ()) -> None:
        """Polls, or sweeps if a sweep is due. The keys in `to_reread` are read in any case."""
        if not self.sweep_due:
            self._poll(kinds, to_reread)
        if self.sweep_due:
            self._sweep()

    def _sweep(self) -> None:
        began, stored_before = self._client.server_time(), self._scope.now()
        schedules = self._client.search("Schedule", self._selection.search("Schedule"))
        changes: Changes = {key_of(resource): resource for resource in self._read_all()}
        with self._scope.resources.viewing() as view:
            # A Task stays, so that the status of a closed request can still be read.
            stored = [
                f"{kind}/{identity}"
                for kind in STORED_TYPES
                if kind != "Task"
                for identity in view.ids(Query(kind), stored_before=stored_before)
            ]
        missing = {*stored, *self.held} - changes.keys()
        tasks = {key for key in missing if key.startswith("Task/")}
        self._commit(changes | dict.fromkeys(missing - tasks))
        for key in tasks:
            del self.held[key]
        self._named = _named_by(self.held.values())
        self._schedules = set(map(key_of, filter(self._selection.has_tag, schedules)))
        self._cursors = dict.fromkeys(ORDER, began)
        self._no_history.clear()
        self._forbidden.clear()
        self.sweep_due = False

    def _read_all(self) -> list[Json]:
        """Nothing is served before the first copy is whole, so that one is stored as it arrives."""
        settings, stored = self._settings, []
        read = partial(read_server, self._client, self._selection, settings.policy, settings.now())
        if self._scope.state.note(FILLED):
            return read()

        arrived = deque[Json]()

        def store() -> None:
            """Takes all that has arrived, so a database that falls behind commits less often."""
            part = [arrived.popleft() for _ in range(len(arrived))]
            self._commit({key_of(one): one for one in part}, _FIRST_COPY_STEP)

        def on_kept(part: list[Json]) -> None:
            arrived.extend(part)
            stored.append(pool.submit(store))

        with threads(1) as pool:
            found = read(on_kept)
            for one in stored:
                one.result()
        return found

    def _poll(self, kinds: Collection[str], to_reread: Collection[str]) -> None:
        began = self._client.server_time()
        changes: Changes = {}
        schedules = set(self._schedules)
        read = set(resource_types_read(self._settings.policy)).intersection(kinds) - self._forbidden
        polled = [kind for kind in ORDER if kind in read and self._client.serves(kind)]
        for kind in polled:
            found = self._changed(kind) | self._read(kind, to_reread)
            updates = {key: one for key, one in found.items() if one != self.held.get(key)}
            if kind == "Schedule":
                ours = self._selected(kind, updates)
                if (schedules & updates.keys()) - ours:
                    self.sweep_due = True
                    return
                changes |= {key_of(slot): slot for slot in self._free_slots(ours - schedules)}
                schedules |= ours
            elif kind == "ServiceRequest":
                ours = self._selected(kind, updates)
                updates = {key: one if key in ours else None for key, one in updates.items()}
            for key, one in updates.items():
                if one is not None and self._is_needed(key, one, schedules, changes):
                    changes[key] = one
                elif key in self.held or key in changes:
                    changes[key] = None
        again = [self.held[key] for key in to_reread if key in self.held and key not in changes]
        self._commit(changes | self._context([*filter(None, changes.values()), *again]))
        self._schedules = schedules
        self._cursors |= dict.fromkeys(polled, began)

    def _changed(self, kind: str) -> Changes:
        since = search_instant(self._cursors[kind] - self._settings.poll_overlap)
        if kind not in self._no_history:
            try:
                return {f"{kind}/{id}": one for id, one in self._client.history(kind, since)}
            except ServerUnavailableError:
                raise
            except ServerError:
                log.info("the server gives no history of %s: its deletes show at a sweep", kind)
                self._no_history.add(kind)
        try:
            found = self._client.search(kind, [("_lastUpdated", f"ge{since}")])
        except ServerError as error:
            if kind not in _OPTIONAL or isinstance(error, ServerUnavailableError):
                raise
            self._forbidden.add(kind)
            return {}
        return {key_of(resource): resource for resource in found}

    def _read(self, kind: str, keys: Collection[str]) -> Changes:
        wanted = (key.partition("/") for key in keys)
        return {f"{kind}/{id}": self._client.read(kind, id) for of, _, id in wanted if of == kind}

    def _selected(self, kind: str, updates: Changes) -> set[str]:
        """Only the server can tell what a search filter matches."""
        tagged = [one for one in updates.values() if one and self._selection.has_tag(one)]
        search = self._selection.search(kind)
        if len(search) > len(self._selection.tagged):
            tagged = self._client.search_any(kind, "_id", [one["id"] for one in tagged], search)
        return set(map(key_of, tagged))

    def _free_slots(self, schedules: set[str]) -> list[Json]:
        free = [("status", "free"), ("start", f"ge{search_instant(self._settings.now() - DAY)}")]
        found = self._client.search_any(
            "Slot", "schedule", schedules, [*free, *self._selection.tagged]
        )
        return list(filter(self._selection.has_tag, found))

    def _is_needed(self, key: str, resource: Json, schedules: set[str], changes: Changes) -> bool:
        """Whether a sweep would read this resource, or the copy already has a version of it."""
        kind, has_tag = resource["resourceType"], self._selection.has_tag(resource)

        def is_held(reference: str | None) -> bool:
            return reference in self.held or changes.get(reference or "") is not None

        if kind == "Slot":
            schedule = server_key(resource.get("schedule"))
            if resource.get("status") != "free":
                return is_held(key) or is_held(schedule)
            return has_tag and (schedule in schedules or not self._selection.search("Schedule"))
        if kind in CATALOGUE:
            return has_tag
        if kind == "ServiceRequest":
            policy, status = self._settings.policy, resource.get("status")
            history = dict(history_search(policy, self._settings.now()))
            is_history = bool(history) and status == history["status"]
            is_recent = is_history and f"ge{resource.get('authoredOn', '')}" >= history["authored"]
            shows_served = status == "completed" and is_held(server_key(resource.get("subject")))
            shows_served &= any(map(is_held, server_keys(resource, "ServiceRequest")))
            is_open = status in policy.fhir.request_statuses
            return is_held(key) or is_recent or shows_served or is_open
        if is_held(key) or key in self._named or key in schedules:
            return True
        if has_tag and kind in (*DIRECTORY, "Appointment"):
            return True
        if kind in ("Procedure", "Encounter"):
            return any(map(is_held, server_keys(resource.get("basedOn"), "ServiceRequest")))
        if kind == "Patient":
            return any(map(is_held, server_keys(resource.get("link"), "Patient")))
        if kind == "Device" or (kind == "Task" and not has_identifier(resource, TASK_IDENTIFIER)):
            return False
        return any(map(is_held, server_keys(resource, *RESOURCE_TYPES, "Group")))

    def _context(self, updates: list[Json]) -> Changes:
        needy = [
            one
            for one in updates
            if one["resourceType"] in _NEED_CONTEXT
            or (one["resourceType"] == "Slot" and one.get("status") == "free")
        ]
        if not needy:
            return {}
        known: Collection[str] = {*self.held, *map(key_of, updates)}
        if any(one["resourceType"] == "Schedule" for one in needy):
            # A role that we hold may lead to a doctor whose busy time we have not needed so far.
            known = {key for key in known if not key.startswith("PractitionerRole/")}
        settings = self._settings
        around = read_around(
            self._client, settings.policy, settings.now(), needy, known, self._selection
        )
        return {key_of(resource): resource for resource in around}

    def _commit(self, changes: Changes, step: int = AT_ONCE) -> None:
        """An unchanged resource stays the same object, which lets the parse cache skip it."""
        updates = [one for key, one in changes.items() if one and one != self.held.get(key)]
        gone = [key for key, one in changes.items() if one is None]
        self._scope.resources.mirror(updates, self._lease, step)
        for chunk in chunks(gone):
            with self._scope.resources.editing(self._lease) as edit:
                edit.remove(chunk)
        for key in gone:
            self.held.pop(key, None)
        self.held.update((key_of(resource), resource) for resource in updates)
        self._named |= _named_by(updates)
        self.urgent |= any(
            is_open_stat_request(resource, self._settings.policy) for resource in updates
        )


def _named_by(resources: Iterable[Json]) -> set[str]:
    """Returns the keys of the people and places that these requests and Schedules refer to."""
    naming = [one for one in resources if one["resourceType"] in ("ServiceRequest", "Schedule")]
    return server_keys(naming, "Patient", "Device", *DIRECTORY)
