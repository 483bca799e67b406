"""The API's in-memory index of the database's resources, kept current by the change feed."""

import gc
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from adapter.db.resources import Resources
from adapter.repository.change_feed import ChangeFeed
from mapping.model.memory import gc_paused
from mapping.self_booking.finding import FindResult
from mapping.self_booking.request_reader import RequestReader

_MANY = 20_000
_MAX_ANSWERS = 200


class ResourceCache:
    def __init__(self, resources: Resources, empty: Callable[[], RequestReader]) -> None:
        self._resources, self._empty = resources, empty
        self._lock = threading.Lock()
        self._reader: RequestReader | None = None
        self._feed = ChangeFeed(resources)
        self.answers: dict[str, FindResult] = {}
        """The results of recent searches for times. Any write to the database empties it."""

    @contextmanager
    def reader(self) -> Iterator[RequestReader]:
        """Yields an up-to-date reader. Other callers wait meanwhile, so make no network call."""
        with self._lock, gc_paused():
            before = self._feed.revision
            reader = self._read()
            if self._feed.revision - before > _MANY:
                gc.freeze()  # or each full collection would walk them all, in some caller's time
            yield reader

    def read_ahead(self) -> Iterator[None]:
        """Catches up with the database in short steps, so that the next caller need not."""
        with self._lock:
            self._read(until=0)
        steps = self._feed.steps()
        for revision in steps:
            yield
            with self._lock:
                self._read(until=revision)
            if steps.stop - steps.start > _MANY:
                gc.collect()
                gc.freeze()

    def _read(self, until: int | None = None) -> RequestReader:
        if self._reader is None or self._feed.is_stale:
            self._reader, self._feed = self._empty(), ChangeFeed(self._resources)
        before = self._feed.revision
        for row in self._feed.read(until):
            if row.kind != "Observation":
                self._reader.put(row.key, row.resource if row.text else None)
        if self._feed.revision != before or len(self.answers) > _MAX_ANSWERS:
            self.answers = {}
        return self._reader
