"""The worker's repository for a FHIR server, which it reads through the mirror."""

from collections.abc import Collection, Iterable, Sequence

from adapter import stopping
from adapter.client import Client
from adapter.db import Lease
from adapter.db.scope import Scope
from adapter.repository.fhir_server.booker import Booker
from adapter.repository.fhir_server.direct import read_directly
from adapter.repository.fhir_server.mirror import Mirror
from adapter.repository.fhir_server.resources import FILLED
from adapter.repository.outcome import WriteOutcome
from adapter.settings import Settings
from mapping.fhir import Change, Entry, Json, Version
from mapping.fhir.raw import key_of


class MirroredBookings:
    """Reads through the mirror, and writes in the same way as `prenota run`."""

    def __init__(self, settings: Settings, scope: Scope, lease: Lease, client: Client) -> None:
        self.base_url = client.base_url
        self._client = client
        self._scope = scope
        self._lease = lease
        self._mirror = Mirror(client, settings, scope, lease)
        self._booker = Booker(
            client,
            lease,
            tag=settings.selection.tag,
            mode=settings.write_mode,
            bundle_size=settings.bundle_size,
        )
        self._to_reread: set[str] = set()
        self._noted = False

    @property
    def version(self) -> Version:
        return self._client.version

    def watch(self, changed: Collection[str]) -> bool:
        """Polls the types that have changed, and returns whether a `stat` request has arrived."""
        if changed:
            self._mirror.refresh(changed)
        urgent, self._mirror.urgent = self._mirror.urgent, False
        return urgent

    def sweep_soon(self) -> None:
        self._mirror.sweep_due = True

    def entries(self) -> Iterable[Entry]:
        stopping.check()
        if not self._client.read_only:
            self._to_reread |= self._booker.recover()
        self._mirror.refresh(to_reread=self._to_reread)
        self._to_reread.clear()
        self._mirror.urgent = False
        if not self._noted:
            self._scope.state.set_note(self._lease, FILLED, self.version)
            self._noted = True
        return map(Entry, self._mirror.held.values())

    def read(self, references: Collection[str]) -> dict[str, Json | None]:
        found = read_directly(self._client, references)
        self._to_reread |= {key for key, one in found.items() if one != self._mirror.held.get(key)}
        return found

    def write(self, changes: Sequence[Change]) -> WriteOutcome:
        # Should the write fail half-way, searches may lag behind what it did.
        to_reread = self._to_reread
        self._to_reread = to_reread | {key_of(change.task) for change in changes}
        with stopping.shielded():
            outcome = self._booker.write(changes)
        self._to_reread = to_reread
        for change in changes:
            if change.request not in outcome.committed:
                written = (change.task, *change.slots, *change.amended)
                self._to_reread |= {change.request, *map(key_of, written)}
        for kind in ("Task", "Slot", "Appointment"):
            self._scope.state.flag(kind)
        return outcome
