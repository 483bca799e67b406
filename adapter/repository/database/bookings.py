"""The worker's repository when there is no FHIR server, and the database holds the resources."""

from collections.abc import Collection, Iterable, Sequence

from adapter import stopping
from adapter.db import Lease
from adapter.db.resources import ResourceWriter, chunks
from adapter.db.scope import Scope
from adapter.repository.bookings import by_pathway
from adapter.repository.change_feed import ChangeFeed
from adapter.repository.database import writes as local
from adapter.repository.database.resources import stored_version
from adapter.repository.database.rivals import DatabaseRivals
from adapter.repository.database.writes import writes_of
from adapter.repository.outcome import WriteOutcome
from adapter.settings import Settings
from mapping.fhir import Change, Entry, Json, Version, rebase_change
from mapping.fhir.resolve.index import resource_types_read
from mapping.model.errors import RefusedError
from mapping.rest.validation import is_open_stat_request
from mapping.rest.writes import AppliedWrite

CHANGES_AT_ONCE = 25
"""The changes in one database transaction, during which the API's writes wait."""


class DatabaseBookings:
    """A booking is one database transaction, so no journal is needed."""

    base_url: str | None = None

    def __init__(
        self, settings: Settings, scope: Scope, lease: Lease, version: Version | None = None
    ) -> None:
        self.version = version or stored_version(settings, scope)
        self._settings = settings
        self._resources = scope.resources
        self._lease = lease
        self._held: dict[str, Entry] = {}
        self._kinds = resource_types_read(settings.policy)
        self._feed = ChangeFeed(scope.resources, self._kinds)
        self._rivals = DatabaseRivals(0, self._kinds)

    def watch(self, changed: Collection[str]) -> bool:
        """Reads the latest writes, and returns whether they include a `stat` request."""
        urgent = False
        for row in self._feed.read():
            if row.text is None:
                self._held.pop(row.key, None)
            else:
                self._held[row.key] = entry = Entry(row.resource)
                urgent = urgent or is_open_stat_request(entry.resource, self._settings.policy)
        return urgent

    def sweep_soon(self) -> None:
        """Does nothing, because the change feed misses no write."""

    def entries(self) -> Iterable[Entry]:
        stopping.check()
        self.watch(())
        self._rivals = DatabaseRivals(self._feed.revision, self._kinds)
        return self._held.values()

    def read(self, references: Collection[str]) -> dict[str, Json | None]:
        with self._resources.viewing() as view:
            rows = view.get(references)
        return {key: row.resource if row.text else None for key, row in rows.items()}

    def write(self, changes: Sequence[Change]) -> WriteOutcome:
        outcome = WriteOutcome()
        sharing: list[Change] = []
        versions: dict[str, str] = {}
        for chunk in chunks(by_pathway(changes), CHANGES_AT_ONCE):
            with stopping.shielded(), self._resources.editing(self._lease) as edit:
                outdated = self._rivals.outdate(edit, [one for own in chunk for one in own])
                for pathway in chunk:
                    requests = {change.request for change in pathway}
                    if requests & outdated:
                        outcome.lost |= requests
                        continue
                    mine = [
                        rebase_change(one, sharing, versions) if one.seats else one
                        for one in pathway
                    ]
                    try:
                        written = self._write(edit, mine)
                    except RefusedError as refusal:
                        if refusal.status == 412:
                            outcome.lost |= requests
                        else:
                            outcome.refused |= dict.fromkeys(requests, refusal.message)
                        continue
                    outcome.committed |= requests
                    if seated := [change for change in pathway if change.seats]:
                        sharing += seated
                        versions |= {one.key: one.version for one in written if one.version}
                self._rivals.skip_own_writes(edit)
        return outcome

    def _write(self, edit: ResourceWriter, changes: list[Change]) -> list[AppliedWrite]:
        for key, now in edit.get([change.request for change in changes]).items():
            if (read := self._held.get(key)) and (
                now.text is None or now.resource != read.resource
            ):
                raise RefusedError(412, "the request has changed")
        return [
            one for one in local.apply(edit, writes_of(*changes)) if isinstance(one, AppliedWrite)
        ]
