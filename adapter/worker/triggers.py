"""Sets up the worker's device triggers on a FHIR server or on the database."""

from adapter.client import Client
from adapter.db import Lease
from adapter.db.scope import Scope
from adapter.operations.triggers import TriggerWatcher
from adapter.repository.database.observations import DatabaseObservations
from adapter.repository.database.resources import stored_version
from adapter.repository.fhir_server.observations import ServerObservations
from adapter.settings import Settings


def trigger_watch(
    settings: Settings, scope: Scope, lease: Lease, client: Client | None
) -> TriggerWatcher | None:
    """Returns None unless the policy has triggers, and orders may be written."""
    policy, tag = settings.policy, settings.selection.tag
    if not policy.triggers or settings.is_read_only:
        return None
    if client is None:
        if settings.ehr and not scope.state.note("version"):
            with Client(settings.ehr, settings.fhir_version) as ehr:
                scope.state.set_note_once("version", ehr.version)
        version = stored_version(settings, scope)
        return TriggerWatcher(DatabaseObservations(scope, lease, version), policy, tag)
    observations = ServerObservations(
        client, policy, tag, overlap=settings.poll_overlap, sweep_interval=settings.sweep_interval
    )
    return TriggerWatcher(observations, policy, tag)
