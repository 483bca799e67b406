"""The interface through which the API and the pages write resources.

They read from the database. With a FHIR server, that is a copy, which they can have refreshed.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

from adapter.db import Lease
from adapter.db.resources import chunks
from adapter.db.scope import Scope
from adapter.repository.history import ResourceHistory
from adapter.repository.records import AnyOf, Pairs
from adapter.settings import Settings
from mapping.fhir import Change, Entry, Json, Version
from mapping.fhir.codes import ORDER_INTENTS
from mapping.fhir.raw import tagged
from mapping.fhir.resolve.index import resource_types_read
from mapping.i18n.text import _
from mapping.rest.proposals import is_unconfirmed
from mapping.rest.search import parse_search
from mapping.rest.writes import Write, WriteResult

if TYPE_CHECKING:
    from mapping.self_booking.request_reader import RefreshScope

SHADOWED = _("Prenota is only watching here, so make this change in the hospital's own system")


class UnitOfWork(NamedTuple):
    """Fresh reads, followed by one write that fails if what was read has changed."""

    find: Callable[[str, str, Sequence[str]], list[Json]]
    """Returns the resources of a type in which a search parameter has any of the given values."""
    write: Callable[[Sequence[Write]], list[WriteResult]]


class ResourceRepository(ABC):
    """The methods that are not abstract do what suits a repository that keeps no copy."""

    def __init__(self, settings: Settings, scope: Scope) -> None:
        self.settings = settings
        self.policy = settings.policy
        self.scope = scope

    @abstractmethod
    def version(self) -> Version: ...

    @abstractmethod
    def begin(self, lock: Lease) -> None:
        """Call this on taking the booking lock, before reading. It settles unfinished writes."""

    @abstractmethod
    def commit(self, lock: Lease, change: Change) -> bool:
        """Returns False if the change was not written, because another write conflicts with it."""

    @abstractmethod
    def unit_of_work(self) -> AbstractContextManager[UnitOfWork]: ...

    @abstractmethod
    def _write(self, writes: Sequence[Write], *, whole: bool) -> list[WriteResult]: ...

    def search(self, kind: str, params: Pairs = (), any_of: AnyOf | None = None) -> list[Json]:
        """With `named` and `write`, this makes the repository a `Records`."""
        name, values = any_of or ("", [""])
        found: dict[str, Json] = {}
        with self.scope.resources.viewing() as view:
            for some in chunks(values):
                query = parse_search(kind, params)
                query.terms += [{f"{name}={value}" for value in some}] if name else []
                rows = view.get([f"{kind}/{id}" for id in view.ids(query)])
                found |= {key: row.resource for key, row in rows.items()}
        return list(found.values())

    def named(self, kind: str, words: Sequence[str]) -> list[Json]:
        return self.search(kind)

    def write(self, writes: Sequence[Write], *, whole: bool) -> list[WriteResult]:
        """If `whole`, either all of them are written or a `RefusedError` is raised."""
        tag = self.settings.selection.tag
        marked = [
            replace(one, resource=one.resource and tagged(one.resource, tag)) for one in writes
        ]
        if self.settings.server:
            marked = list(map(self._clear_of_proposals, marked))
        return self._write(marked, whole=whole)

    def _clear_of_proposals(self, write: Write) -> Write:
        """Narrows a request's condition, so that the server cannot match a patient's proposal.

        No search can tell who made a proposal, so it goes by intent. It admits an intent other
        than an order's if the copy shows such a request of the hospital's, or if the write has
        that intent and the copy shows none of a patient's.
        """
        if not (write.kind == "ServiceRequest" and write.condition and write.resource):
            return write
        with self.scope.resources.viewing() as view:
            found = [row.resource for row in view.search(write.query)]
        intents = {write.resource.get("intent")}
        intents -= {one.get("intent") for one in found if is_unconfirmed(one)}
        intents |= {one.get("intent") for one in found if not is_unconfirmed(one)}
        admitted = ",".join(sorted(ORDER_INTENTS.union(filter(None, intents))))
        return replace(write, condition=f"{write.condition}&intent={admitted}")

    def history(self, days: int) -> ResourceHistory:
        """Returns what the indicators of the last `days` days are computed from."""
        with self.scope.resources.viewing() as view:
            # A resource that is written meanwhile comes again, in its new version.
            rows = {
                row.key: row for row in view.since(0, resource_types_read(self.policy))
            }.values()
        return ResourceHistory([Entry(row.resource) for row in rows if row.text], self.version())

    def require_ready(self) -> None:
        """Raises a `RefusedError` until the worker has made the first copy."""
        return

    def refresh_patient(self, key: str) -> bool:
        """Refreshes the copy of one patient's resources, given a Patient, request or Appointment.

        Returns False if that resource is known not to exist in this scope.
        """
        return True

    def refresh(self, keys: Collection[str], around: "RefreshScope | None" = None) -> None:
        """Refreshes the copy of these resources, and of the Appointments in any Slot among them."""
        return

    def close(self) -> None:
        return
