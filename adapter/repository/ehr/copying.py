"""Keeps the database's copies of an EHR's resources current, and leaves Prenota's own alone."""

from collections.abc import Collection, Iterable

from adapter.client import Client
from adapter.db import Lease
from adapter.db.resources import ResourceReader, chunks
from adapter.db.scope import Scope
from adapter.repository.database import writes as local
from adapter.repository.ehr.reading import EhrReader
from adapter.repository.fhir_server.direct import read_directly
from adapter.settings import Settings
from mapping.fhir.codes import EHR_APPOINTMENT_IDENTIFIER
from mapping.fhir.raw import key_of
from mapping.fhir.reference import ID, of_kind, server_keys
from mapping.fhir.times import parse_instant
from mapping.fhir.types import Json
from mapping.model.errors import InputError
from mapping.model.problem import DAY
from mapping.rest import copies
from mapping.rest.search import Query
from mapping.rest.search_values import STORED_TYPES, patients_of
from mapping.rest.writes import Write

KEEPS_STATE = "keeps state"
"""The note that says that the database is the only record of the requests' states."""
KEPT_PATIENT_DAYS = 30
_PERSONAL = ("Patient", "Flag", "Coverage")


def prepare_database(settings: Settings, scope: Scope) -> None:
    """Call this before any other use of a scope that has a FHIR server."""
    if bool(settings.ehr) == bool(scope.state.note(KEEPS_STATE)):
        return
    if not settings.ehr:
        raise InputError(
            "this database holds the requests' states for --write-mode appointment or book, which "
            "another mode would lose: keep that mode, or use another --database"
        )
    if scope.has_unsettled_writes():
        raise InputError("a write is unfinished: run one batch in the earlier --write-mode first")
    # What an earlier mode copied from the server would now count as Prenota's own.
    with scope.resources.editing() as edit:
        for kind in set(STORED_TYPES) - {"Task"}:
            edit.remove([f"{kind}/{id}" for id in edit.ids(Query(kind))])
    scope.state.set_note_once(KEEPS_STATE, True)


class EhrCopy:
    def __init__(self, client: Client, settings: Settings, scope: Scope) -> None:
        self.client, self.settings, self.resources = client, settings, scope.resources
        self._scope = scope

    def reader(self) -> EhrReader:
        settings = self.settings
        return EhrReader(self.client, settings.selection, settings.policy, settings.now())

    def stored(self, keys: Iterable[str]) -> dict[str, Json]:
        with self.resources.viewing() as view:
            return {key: row.resource for key, row in view.get(keys).items() if row.text}

    def renew(self, held: Collection[Json], began: int, lease: Lease) -> None:
        """Reads the EHR in full. `held` is what the database had at the revision `began`."""
        now, statuses = self.settings.now(), self.settings.policy.fhir.request_statuses
        coming = [one for one in held if _is_coming(one, now)]
        served = server_keys(coming, "ServiceRequest")
        requests = [
            one
            for one in held
            if one["resourceType"] == "ServiceRequest"
            if one.get("status") in statuses or key_of(one) in served
        ]
        booked = [one for one in coming if copies.ehr_key(one) != key_of(one)]
        named = {*map(key_of, filter(copies.is_copy, requests)), *server_keys(booked, "Slot")}
        orders = [one for one in requests if not copies.is_copy(one)]
        found = {key_of(one): one for one in self.reader().everything(orders, named)}
        # A search may lag, or may not list what was cancelled or moved far away.
        links = {key: key_of(one) for one in booked if (key := copies.ehr_key(one))}
        unlisted = read_directly(self.client, links.keys() - found.keys())
        found |= {key: one for key, one in unlisted.items() if one}
        self.store(found.values(), began, lease)
        gone = [links[key] for key, one in unlisted.items() if one is None]
        self._remove(held, found.keys() | named - of_kind(named, "ServiceRequest"), gone, began)

    def store(self, found: Iterable[Json], began: int, lease: Lease | None = None) -> None:
        """What was written after the revision `began` may be newer than this, and stays."""
        for some in chunks(one for one in found if ID.fullmatch(one["id"])):
            with self.resources.viewing() as view:
                if not self._updates(view, some, began):
                    continue
            with self.resources.editing(lease) as edit:
                local.apply(edit, list(map(put, self._updates(edit, some, began))))

    def refresh(self, keys: Collection[str]) -> dict[str, Json | None]:
        """Reads the copies among these directly, and returns all that could be read."""
        began, stored = self.resources.revision(), self.stored(keys)
        theirs = {
            copies.ehr_key(stored[key]) or key if key.startswith("Appointment/") else key: key
            for key in stored
            if copies.is_copy(stored[key])
        } | {key: key for key in keys if key not in stored}
        found = read_directly(self.client, theirs)
        # A Schedule is whole only with the Location that its Slots name.
        is_partial = self.client.profile and self.client.profile.read.slot_location
        whole = (one for one in found.values() if one)
        self.store(
            (it for it in whole if not is_partial or it["resourceType"] != "Schedule"), began
        )
        unread = {theirs[key] for key in theirs.keys() - found.keys()}
        deleted = {theirs[key]: None for key, one in found.items() if one is None}
        return {**self.stored(set(keys) - unread), **deleted}

    def _updates(self, view: ResourceReader, found: list[Json], began: int) -> list[Json]:
        ids = [one["id"] for one in found if one["resourceType"] == "Appointment"]
        terms = {f"identifier={EHR_APPOINTMENT_IDENTIFIER}|{id}" for id in ids}
        linked = view.ids(Query("Appointment", terms=[terms])) if ids else ()
        rows = view.get([*map(key_of, found), *(f"Appointment/{id}" for id in linked)])
        own = {copies.ehr_key(rows[f"Appointment/{id}"].resource): id for id in linked}
        updates = []
        for one in found:
            key, base_url = key_of(one), self.client.base_url
            row = rows.get(f"Appointment/{own[key]}" if key in own else key)
            old = row.resource if row and row.text else None
            if row and row.revision > began:
                continue
            if old and key in own:
                new: Json | None = copies.linked(old, one, base_url)
            else:
                new = copies.copied(one, old, base_url)
            if new and new is not old:
                updates.append(new)
        return updates

    def _remove(
        self, held: Iterable[Json], found: Collection[str], gone: list[str], began: int
    ) -> None:
        """Removes the copies that the EHR no longer shows, unless it was not asked for them."""
        now, statuses = self.settings.now(), self.settings.policy.fhir.request_statuses
        unused = []
        for one in held:
            kind, key = one["resourceType"], key_of(one)
            if key in found or not copies.is_copy(one) or copies.ehr_key(one) != key:
                continue
            is_past = (parse_instant(one.get("start")) or now) < now
            is_closed = kind == "ServiceRequest" and one.get("status") not in statuses
            if kind in _PERSONAL and patients_of(one, self.client.base_url).isdisjoint(found):
                unused += [] if copies.stated_needs(one) else [key]
            elif not (is_past or is_closed):
                gone.append(key)
        long_ago = self._scope.now() - KEPT_PATIENT_DAYS * DAY * 1000
        for keys, stored_before in ((gone, None), (unused, long_ago)):
            for some in chunks(keys):
                with self.resources.editing() as edit:
                    old = [key for key, row in edit.get(some).items() if row.revision <= began]
                    edit.remove(old, stored_before=stored_before)


def put(resource: Json) -> Write:
    return Write("PUT", resource["resourceType"], resource["id"], resource)


def _is_coming(resource: Json, now: int) -> bool:
    is_booked = resource["resourceType"] == "Appointment" and copies.is_live(resource)
    return is_booked and (parse_instant(resource.get("start")) or 0) > now
