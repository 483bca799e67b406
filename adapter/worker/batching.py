"""Runs the service's batches on whichever repository its settings ask for."""

from collections.abc import Collection
from contextlib import ExitStack

from adapter.batch.rounds import Batch
from adapter.batch.run import run_batch
from adapter.client import Client
from adapter.db import Lease
from adapter.db.scope import Scope
from adapter.operations.shadowing import Shadowing
from adapter.repository.booking_lock import beside_other_writers
from adapter.repository.database.bookings import DatabaseBookings
from adapter.repository.ehr.bookings import EhrBookings
from adapter.repository.fhir_server.mirrored_bookings import MirroredBookings
from adapter.repository.shadow import ChosenServices
from adapter.settings import Settings
from mapping.fhir import ParseCache


class Batching:
    """`client` is set only for a server that holds the Tasks."""

    def __init__(self, settings: Settings, scope: Scope, lease: Lease, stack: ExitStack) -> None:
        self._settings, self._scope, self._lease = settings, scope, lease
        self._cache = ParseCache()
        self._shadowing = Shadowing(settings, scope, lease) if settings.rollout else None
        self.client: Client | None = None
        self.repository: DatabaseBookings | MirroredBookings
        if settings.server:
            self.client = stack.enter_context(Client(settings.server, settings.fhir_version))
            self.repository = MirroredBookings(settings, scope, lease, self.client)
        elif settings.ehr:
            ehr = stack.enter_context(Client(settings.ehr, settings.fhir_version))
            self.repository = EhrBookings(settings, scope, lease, ehr)
        else:
            self.repository = DatabaseBookings(settings, scope, lease)

    def run(self, confirmed: Collection[str] = ()) -> Batch:
        settings = self._settings
        safe = beside_other_writers(
            self.repository, settings, self._scope, self._lease, self.client
        )
        chosen = ChosenServices(safe, settings.rollout) if settings.rollout else None
        batch = run_batch(
            chosen or safe,
            settings.policy,
            settings.now(),
            rules=settings.rules,
            time_limit=settings.time_limit,
            cluster=settings.cluster,
            tag=settings.selection.tag,
            cache=self._cache,
            clock=settings.now,
            confirmed=confirmed,
        )
        if isinstance(self.repository, EhrBookings):
            self.repository.add_to(batch.report)
        if chosen and self._shadowing:
            batch.report["shadow"] = self._shadowing.after(chosen)
        batch.report["warned"] = batch.hospital.warned
        return batch
