"""The pages' in-memory caches, which follow the database through its change feed."""

import json
import threading
from collections import defaultdict
from collections.abc import Iterator, Sequence
from operator import attrgetter

from adapter.db.batches import Batches, StoredBatch
from adapter.db.resources import Resources, StoredResource
from adapter.repository.change_feed import ChangeFeed
from adapter.repository.directory_cache import DirectoryCache
from mapping.fhir.types import Json
from mapping.model.memory import gc_paused
from mapping.rest.proposals import is_tentative
from mapping.views.directory import HospitalDirectory
from mapping.views.requests import (
    AppointmentSummary,
    PatientSummary,
    QueueEntry,
    RequestSummary,
    TaskSummary,
    patient_words,
    queue_entry,
    summarise_appointment,
    summarise_patient,
    summarise_request,
    summarise_task,
    visit_name_of,
)


class ReportCache:
    """Keeps the parts of the last batch report that need attention, so it is parsed only once."""

    _KEYS = ("skipped", "warnings", "warned", "unconfirmed", "to_review", "shadow")

    def __init__(self, batches: Batches) -> None:
        self._batches = batches
        self._cached: tuple[StoredBatch | None, Json] = None, {key: [] for key in self._KEYS}

    def last(self) -> tuple[StoredBatch | None, Json]:
        last = self._batches.last("done")
        if last and last != self._cached[0] and (whole := self._batches.get(last.number)):
            report = json.loads(whole.report or "{}")
            self._cached = last, {key: report.get(key, []) for key in self._KEYS}
        return self._cached


class WaitingList:
    """Keeps an entry for every request, in queue order."""

    def __init__(self, resources: Resources, directories: DirectoryCache) -> None:
        self._resources = resources
        self._directories = directories
        self._lock = threading.Lock()
        self._directory: HospitalDirectory | None = None
        self._reset()

    def _reset(self) -> None:
        kinds = ("ServiceRequest", "Patient", "Task", "Appointment")
        self._feed = ChangeFeed(self._resources, kinds)
        self._requests: dict[str, RequestSummary] = {}
        self._patients: dict[str, PatientSummary] = {}
        self._tasks: dict[str, dict[str, TaskSummary]] = defaultdict(dict)
        self._sessions: dict[str, dict[str, AppointmentSummary]] = defaultdict(dict)
        self._dependents: dict[str, set[str]] = defaultdict(set)
        """For each Patient, Task or Appointment, the requests whose entries depend on it."""
        self._outdated: set[str] = set()
        self._entries: dict[str, QueueEntry] = {}
        self._ordered: list[QueueEntry] | None = None

    def entries(self) -> list[QueueEntry]:
        directory = self._directories.directory()
        with self._lock, gc_paused():
            self._use_directory(directory)
            self._read(directory)
            if self._ordered is None:
                self._ordered = sorted(self._entries.values(), key=attrgetter("sort_key"))
            return self._ordered

    def patients(self, words: Sequence[str]) -> list[str]:
        """Returns the keys of the patients who have all these `searchable` words."""
        self.entries()
        with self._lock:
            known = list(self._patients.items())
        texts = ((key, patient_words(person)) for key, person in known)
        return [key for key, text in texts if all(word in text for word in words)]

    def read_ahead(self) -> Iterator[None]:
        """Does in short steps what the next call to `entries` would do at once."""
        directory = self._directories.directory()
        with self._lock:
            self._use_directory(directory)
        for revision in self._feed.steps():
            yield
            with self._lock:
                self._read(self._directory or directory, revision)
        self.entries()

    def _use_directory(self, directory: HospitalDirectory) -> None:
        before, self._directory = self._directory, directory
        if self._feed.is_stale or (before and before.zone != directory.zone):
            self._reset()
        elif before is not directory:
            self._outdated.update(
                key
                for key, one in self._entries.items()
                if one.visit != visit_name_of(one.request, directory)
            )

    def _read(self, directory: HospitalDirectory, until: int | None = None) -> None:
        for row in self._feed.read(until):
            self._apply(row, directory)
        if self._outdated:
            self._rebuild_outdated(directory)

    def _apply(self, row: StoredResource, directory: HospitalDirectory) -> None:
        key, resource = row.key, row.resource if row.text else None
        if row.kind == "ServiceRequest":
            self._outdated.add(key)
            self._requests.pop(key, None)
            if resource and not is_tentative(resource):
                self._requests[key] = request = summarise_request(resource, directory)
                self._dependents[request.patient].add(key)
        elif row.kind == "Patient":
            self._outdated.update(self._dependents.get(key, ()))
            self._patients.pop(key, None)
            self._patients |= {key: summarise_patient(resource)} if resource else {}
        else:
            for former in self._dependents.pop(key, ()):
                self._outdated.add(former)
                self._tasks[former].pop(key, None)
                self._sessions[former].pop(key, None)
            if resource and row.kind == "Task" and (task := summarise_task(resource)):
                self._tasks[task.request][key] = task
                self._link(key, task.request)
            elif resource and row.kind == "Appointment":
                one = summarise_appointment(resource, directory)
                for served in one.requests:
                    self._sessions[served][key] = one
                    self._link(key, served)

    def _link(self, key: str, request: str) -> None:
        self._dependents[key].add(request)
        self._outdated.add(request)

    def _rebuild_outdated(self, directory: HospitalDirectory) -> None:
        for key in self._outdated:
            if request := self._requests.get(key):
                task = next(iter(self._tasks.get(key, {}).values()), None)
                sessions = self._sessions.get(key, {}).values()
                patient = self._patients.get(request.patient)
                self._entries[key] = queue_entry(request, task, patient, sessions, directory)
            else:
                self._entries.pop(key, None)
        self._outdated.clear()
        self._ordered = None
