"""Cancels or confirms Appointments and frees Slots, on a server without atomic transactions."""

from collections.abc import Sequence

from adapter.repository.fhir_server.guarded import GuardedWriter, concerns_one_resource
from adapter.repository.outcome import WriteOutcome
from mapping.fhir import Json
from mapping.fhir.causes import cause_of, uncancelled
from mapping.fhir.raw import key_of
from mapping.fhir.write.holds import slots_of
from mapping.model.errors import ServerError


def amend(
    guarded: GuardedWriter, amended: Sequence[Json], outcome: WriteOutcome, *, begin: bool
) -> bool:
    """Writes the resources in order, and returns whether the first is written, now or earlier.

    Without `begin`, it only continues what was begun. After the first resource, one that another
    writer has changed is left as it is, and so are its Slots. The next batch looks at it again.
    """
    first, *rest = amended
    if not ((begin and guarded.put(first)) or is_done(first, _current(guarded, first))):
        return False
    kept: set[str] = set()
    for resource in rest:
        if key_of(resource) in kept or not _is_written(guarded, resource):
            outcome.untouched.add(key_of(resource))
            kept |= slots_of(resource)
    return True


def is_done(wanted: Json, current: Json | None) -> bool:
    if current is None:
        return False
    return (current.get("status"), cause_of(current)) == (wanted["status"], cause_of(wanted))


def restored(wanted: Json, current: Json) -> Json | None:
    """Returns the write that undoes an amendment, for a server that did not roll it back."""
    if not is_done(wanted, current):
        return None
    if current["status"] == "cancelled":
        return uncancelled(current)
    return current | {"status": "busy"} if current["status"] == "free" else None


def restore(guarded: GuardedWriter, amended: Sequence[Json]) -> list[Json]:
    """Gives back the booking that a withdrawn move had cancelled, if its Slots are still free.

    Returns the Slots that it has taken again, as stored.
    """
    written = []
    for wanted in reversed(amended):
        current = _current(guarded, wanted)
        undone = current and restored(wanted, current)
        if not (stored := undone and guarded.put(undone)):
            break
        written.append(stored)
    return [one for one in written if one["resourceType"] == "Slot"]


def _is_written(guarded: GuardedWriter, resource: Json) -> bool:
    try:
        return bool(guarded.put(resource)) or is_done(resource, _current(guarded, resource))
    except ServerError as error:
        if not concerns_one_resource(error):
            raise
        return False


def _current(guarded: GuardedWriter, resource: Json) -> Json | None:
    return guarded.client.read(resource["resourceType"], resource["id"])
