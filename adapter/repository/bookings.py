"""The interface through which a batch reads a hospital and writes its bookings."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import Generic, Protocol, TypeVar

from adapter.repository.outcome import WriteOutcome
from mapping.fhir import Change, Entry, Json, Version
from mapping.fhir.raw import key_of
from mapping.fhir.reference import server_key
from mapping.model.grouping import connected, grouped


class ResourceSource(Protocol):
    @property
    def version(self) -> Version | None: ...

    @property
    def base_url(self) -> str | None: ...

    def entries(self) -> Iterable[Entry]:
        """Returns every resource that a batch needs, in its current version."""

    def read(self, references: Collection[str]) -> Mapping[str, Json | None]:
        """Reads by key, past any cache. None means deleted. An unreadable one is left out."""


class BookingRepository(ResourceSource, Protocol):
    def write(self, changes: Sequence[Change]) -> WriteOutcome:
        """Writes each change whole or not at all."""


Inner = TypeVar("Inner", bound=ResourceSource)


class RepositoryWrapper(Generic[Inner]):
    """The base of a repository that adds to another one. It passes every read through."""

    def __init__(self, inner: Inner) -> None:
        self._inner = inner

    @property
    def version(self) -> Version | None:
        return self._inner.version

    @property
    def base_url(self) -> str | None:
        return self._inner.base_url

    def entries(self) -> Iterable[Entry]:
        return self._inner.entries()

    def read(self, references: Collection[str]) -> Mapping[str, Json | None]:
        return self._inner.read(references)


def without_requests(entries: Iterable[Entry], keys: Collection[str]) -> list[Entry]:
    """Hides these requests and their Tasks from a batch. Their Appointments still take time."""

    def is_hidden(resource: Json) -> bool:
        if resource["resourceType"] == "Task":
            return server_key(resource.get("focus")) in keys
        return resource["resourceType"] == "ServiceRequest" and key_of(resource) in keys

    return [entry for entry in entries if not (keys and is_hidden(entry.resource))]


def whole_pathways(requests: set[str], changes: Collection[Change]) -> set[str]:
    """Adds to requests whose changes cannot be written the other requests of their pathways."""
    broken = {change.pathway for change in changes if change.request in requests} - {""}
    return requests | {change.request for change in changes if change.pathway in broken}


def by_pathway(changes: Iterable[Change]) -> list[list[Change]]:
    """Returns the changes that must be written together. Most stand alone."""
    return list(grouped((one.pathway or one.request, one) for one in changes).values())


def in_groups(
    changes: Iterable[Change], limit: int, size: Callable[[Change], int] = lambda _: 1
) -> Iterator[list[Change]]:
    """Groups the changes, in order, so that a group's size is within the limit where possible.

    Changes that take seats in one Slot stay in one group, because each builds on the version of
    the Slot that the one before it wrote. So do the changes of one pathway.
    """
    group: list[Change] = []
    total = 0
    for linked in _sharing_slots(list(changes)):
        more = sum(map(size, linked))
        if group and total + more > limit:
            yield group
            group, total = [], 0
        group += linked
        total += more
    if group:
        yield group


def _sharing_slots(changes: Sequence[Change]) -> Iterator[list[Change]]:
    """Yields each change with all that share a Slot or a pathway with it, even indirectly."""
    edges = (
        (number, shared)
        for number, change in enumerate(changes)
        for shared in (change.pathway or change.request, *change.seats)
    )
    nodes: list[list[int | str]] = connected(edges)
    for together in nodes:
        yield [changes[number] for number in sorted(it for it in together if isinstance(it, int))]
