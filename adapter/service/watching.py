"""The worker's watch for device readings, wherever its record is."""

from adapter.client import Client
from adapter.service.desk import stored_version
from adapter.service.settings import Settings
from adapter.store import Lease
from adapter.store.scope import Scope
from adapter.triggers.server import ServerWatch
from adapter.triggers.store import StoreWatch
from adapter.triggers.watch import Watch


def trigger_watch(
    settings: Settings, scope: Scope, lease: Lease, client: Client | None
) -> Watch | None:
    """None unless the policy has triggers."""
    policy, tag = settings.policy, settings.selection.tag
    if not policy.triggers:
        return None
    if client is None:
        return StoreWatch(scope, lease, policy, tag, stored_version(settings, scope))
    return ServerWatch(
        client, policy, tag, overlap=settings.poll_overlap, sweep_interval=settings.sweep_interval
    )
