"""Deletes what is old, so that the database does not grow for ever."""

from adapter.db import Lease
from adapter.db.resources import ResourceReader, chunks
from adapter.db.scope import Scope
from adapter.settings import Settings
from mapping.fhir.reference import local_keys, server_keys
from mapping.fhir.types import PATHWAY_TYPES
from mapping.model.problem import DAY
from mapping.rest.search import Query
from mapping.shadow.comparison import RECORD

REPORTS_KEPT = 200
_ENDED = {"revoked", "completed", "entered-in-error"}


def trim(scope: Scope, lease: Lease, settings: Settings, now: int) -> None:
    """`now` is in milliseconds, on the database's clock."""
    before = now - settings.keep_days * DAY * 1000
    scope.batches.trim(lease, before=before, reports=REPORTS_KEPT)
    scope.accesses.trim(before=before)
    scope.sessions.trim()
    scope.outbox.trim(before, min(before, settings.now() * 1000))
    scope.resources.forget_removed(lease, before)
    with scope.resources.viewing() as view:
        if settings.server:
            old = _keys(view, Query("Task"), before)
        else:
            old = _finished(view, before, min(before, settings.now() * 1000))
    for chunk in chunks(old):
        with scope.resources.editing(lease) as edit:
            edit.remove(chunk, stored_before=before)
    with scope.shadow.editing(lease) as edit:
        for kind in ("Appointment", "Task", RECORD):
            edit.remove(_keys(edit, Query(kind), before))
    scope.shadow.forget_removed(lease, now)


def _keys(view: ResourceReader, query: Query, before: int) -> list[str]:
    return [f"{query.kind}/{identity}" for identity in view.ids(query, stored_before=before)]


def _finished(view: ResourceReader, before: int, past: int) -> list[str]:
    """Returns the old resources of a stand-alone service that may be deleted.

    An open request keeps its Appointments, Procedures and Encounters, however old they are. Without
    them it would be booked again. It also keeps the other orders of its pathway.
    """
    ended = set(_keys(view, Query("ServiceRequest", statuses=[_ENDED]), before))
    staying = {f"ServiceRequest/{id}" for id in view.ids(Query("ServiceRequest"))} - ended
    unused = []
    for kind in PATHWAY_TYPES:
        for row in view.get([f"{kind}/{id}" for id in view.ids(Query(kind))]).values():
            orders = server_keys(row.resource, "ServiceRequest")
            if orders & staying:
                ended, staying = ended - orders, staying | orders
            else:
                unused.append(row.key)
    old = [
        key for kind in PATHWAY_TYPES for key in _keys(view, Query(kind), before) if key in unused
    ]
    old += [*ended, *_keys(view, Query("Slot", starts_before=[past]), before)]
    old += _keys(view, Query("Observation"), before)
    for query, path in (
        (Query("Task"), "focus"),
        (Query("Procedure"), "basedOn"),
        (Query("Encounter"), "basedOn"),
        (Query("Appointment", starts_before=[past]), "basedOn"),
    ):
        old += _about_none(view, _keys(view, query, before), path, staying)
    if answers := _keys(view, Query("AppointmentResponse"), before):
        kept = {f"Appointment/{id}" for id in view.ids(Query("Appointment"))}.difference(old)
        old += _about_none(view, answers, "appointment", kept)
    return old


def _about_none(view: ResourceReader, keys: list[str], path: str, staying: set[str]) -> list[str]:
    return [
        row.key
        for chunk in chunks(keys)
        for row in view.get(chunk).values()
        if row.text and staying.isdisjoint(local_keys(row.resource, path, None))
    ]
