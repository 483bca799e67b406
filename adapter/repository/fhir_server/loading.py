"""Uploads resources, each after those that it refers to. Loading again frees no booked Slot."""

import logging
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from graphlib import TopologicalSorter

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from adapter.client import Client, refuse_untagged_sandbox, server_error
from adapter.client.answers import expect_entries, expect_written, written_entry
from adapter.client.responses import CONFLICTS, entry_status, first_error_text
from adapter.repository.fhir_server.claim_marks import claim_on
from adapter.repository.fhir_server.guarded import concerns_one_resource
from adapter.repository.fhir_server.naming import IdAssigner, Upload
from mapping.fhir import Entry, Json, Version
from mapping.fhir.raw import child, key_of, objects, version_id
from mapping.fhir.reference import etag, server_keys
from mapping.fhir.versions import detect_version
from mapping.fhir.versions import version_of as written_in
from mapping.fhir.write.r5 import to_r5
from mapping.model.errors import InputError
from mapping.model.problem import Code
from mapping.rest.copies import is_live

log = logging.getLogger(__name__)

MAX_PASSES = 4
PROGRESS_SECONDS = 3


@dataclass(slots=True)
class LoadResult:
    total: int = 0
    written: set[str] = field(default_factory=set)
    booked: set[str] = field(default_factory=set)
    """Slots that the files call free, but that hold a booking on the server."""
    withdrawn: set[str] = field(default_factory=set)
    """Slots that the files call free, but that the server has as withdrawn."""
    refused: dict[str, str] = field(default_factory=dict)


def load(
    client: Client, entries: Sequence[Entry], *, tag: Code | None = None, bundle_size: int = 150
) -> LoadResult:
    refuse_untagged_sandbox(client.base_url, tag)
    entries = _in_version(entries, client.version)
    wanted = (each for each in entries if each.resource["resourceType"] != "OperationOutcome")
    naming = IdAssigner(client, wanted, tag)
    written: set[str] = set()
    for attempt in range(1, MAX_PASSES + 1):
        # A deleted resource never matches version 0, so only the first pass relies on it.
        guards_new = attempt == 1 and tag is not None and client.is_hapi
        uploader = _Uploader(client, bundle_size, guards_new, attempt == MAX_PASSES)
        uploader.loaded.written = written
        try:
            uploader.upload(naming.uploads())
            break
        except _ConflictError:
            client.pause(attempt)
    return uploader.loaded


def _in_version(entries: Sequence[Entry], server: Version) -> Sequence[Entry]:
    """Converts R4 to R5 if needed, because a server silently drops another version's elements."""
    resources = [entry.resource for entry in entries]
    files = detect_version(resources)
    if (files == Version.R5) == (server == Version.R5) or files not in map(written_in, resources):
        return entries
    if files == Version.R5:
        raise InputError(f"the files are FHIR R5, and the server would misread them as {server}")
    log.warning("the files are R4: what booking needs is rewritten as R5, and the rest sent as is")
    return [entry._replace(resource=_as_r5(entry.resource)) for entry in entries]


def _as_r5(resource: Json) -> Json:
    try:
        return resource if written_in(resource) == Version.R5 else to_r5(resource)
    except (KeyError, TypeError):
        return resource  # It is malformed, and the server will say how.


class _ConflictError(Exception):
    """A resource changed on the server after it was read."""


class _Uploader:
    def __init__(self, client: Client, bundle_size: int, guards_new: bool, is_last: bool) -> None:
        self.loaded = LoadResult()
        self._client = client
        self._absent: set[str] = set()
        self._bundle_size = bundle_size if client.takes_transactions() else 1
        self._guards_new = guards_new
        self._is_last = is_last

    def upload(self, uploads: list[Upload]) -> None:
        self.loaded.total = len(uploads)
        self.loaded.booked = self._booked_slots(uploads)
        self.loaded.withdrawn = {
            upload.name
            for upload in uploads
            if upload.resource["resourceType"] == "Slot" and upload.resource.get("status") == "free"
            if (upload.current or {}).get("status") in ("busy-unavailable", "entered-in-error")
        } - self.loaded.booked
        self._absent = {upload.name for upload in uploads if upload.current is None}
        told = time.monotonic()
        for level in _dependency_levels(uploads):
            for _ in self._client.in_flight.map(self._send, self._bundles(level)):
                if time.monotonic() - told > PROGRESS_SECONDS:
                    log.info("loaded %d of %d", len(self.loaded.written), len(uploads))
                    told = time.monotonic()

    def _booked_slots(self, uploads: list[Upload]) -> set[str]:
        freeing = {
            key_of(upload.resource): upload
            for upload in uploads
            if upload.resource["resourceType"] == "Slot"
            and upload.resource.get("status") == "free"
            and upload.current
            and not self._is_there(upload)
        }
        coming = {key_of(upload.resource): upload.resource for upload in uploads}
        found = self._client.search_any("Appointment", "slot", freeing)
        live = filter(is_live, (coming.get(key_of(each), each) for each in found))
        held = server_keys(list(live), "Slot")
        return {
            each.name for slot, each in freeing.items() if slot in held or claim_on(each.current)
        }

    def _is_there(self, upload: Upload) -> bool:
        current = upload.current or {}
        return current | {"meta": None} == upload.resource | {"meta": None} and all(
            each in objects(child(current, "meta"), kind)
            for kind in ("tag", "security")
            for each in objects(child(upload.resource, "meta"), kind)
        )

    def _bundles(self, level: list[list[Upload]]) -> Iterator[list[list[Upload]]]:
        units = [due for unit in level if (due := self._due(unit))]
        for start in range(0, len(units), self._bundle_size):
            yield units[start : start + self._bundle_size]

    def _due(self, unit: list[Upload]) -> list[Upload]:
        """Returns the uploads that differ from the server's copy and whose references can
        resolve.
        """
        refused = self.loaded.refused
        for upload in unit:
            lacking = sorted(
                name for name in upload.needs if name in refused and name in self._absent
            )
            if cause := upload.fault or (
                lacking and f"it refers to {lacking[0]}, which was not loaded"
            ):
                refused[upload.name] = cause
        return [
            each
            for each in unit
            if each.name not in self.loaded.booked and each.name not in self.loaded.withdrawn
            if not (each.name in refused or self._is_there(each))
        ]

    def _send(self, units: list[list[Upload]]) -> None:
        uploads = [upload for unit in units for upload in unit]
        entries = list(map(self._entry, uploads))
        if len(uploads) == 1:
            method, path, body = "PUT", entries[0]["request"]["url"], uploads[0].resource
            guard = {"If-Match": tag} if (tag := entries[0]["request"].get("ifMatch")) else {}
        else:
            method, path, guard = "POST", "", {}
            body = {"resourceType": "Bundle", "type": "transaction", "entry": entries}
        headers = {"Prefer": "return=minimal", **guard}
        response = self._client.send(method, path, json=body, headers=headers, repeatable=True)
        if response.is_success and method == "PUT":
            expect_written(response, method, path, f"load {path}")
            self.loaded.written.add(uploads[0].name)
            return
        if response.is_success:
            answers = expect_entries(response, len(uploads), "load the resources")
            throttled = set()
            for upload, answer in zip(uploads, answers, strict=True):
                key, status = key_of(upload.resource), entry_status(answer)
                if written_entry(answer, "PUT", key, f"load {key}"):
                    self.loaded.written.add(upload.name)
                elif status == 429 and len(units) > 1:
                    throttled.add(upload.name)
                else:
                    why = first_error_text(child(child(answer, "response"), "outcome"))
                    self._refuse([upload], status, f"the server answered {status}; {why}")
            # A quota can run out within a Bundle. Sent alone, a write is told how long to wait.
            for unit in units:
                if again := [upload for upload in unit if upload.name in throttled]:
                    self._send([again])
            return
        error = server_error(response, "load it")
        if not concerns_one_resource(error):
            raise server_error(response, "load the resources")
        if len(units) == 1 or (response.status_code in CONFLICTS and not self._is_last):
            self._refuse(uploads, response.status_code, str(error))
        else:
            self._send(units[: len(units) // 2])
            self._send(units[len(units) // 2 :])

    def _refuse(self, uploads: list[Upload], status: int, cause: str) -> None:
        if status in CONFLICTS and not self._is_last:
            raise _ConflictError
        for upload in uploads:
            self.loaded.refused[upload.name] = cause

    def _entry(self, upload: Upload) -> Json:
        name = key_of(upload.resource)
        request = {"method": "PUT", "url": name}
        if version := version_id(upload.current) or ("0" if self._guards_new else None):
            request["ifMatch"] = etag(version)
        url = f"{self._client.base_url}/{name}"
        return {"fullUrl": url, "resource": upload.resource, "request": request}


def _dependency_levels(uploads: list[Upload]) -> Iterator[list[list[Upload]]]:
    """Yields levels that refer only to earlier ones. A unit is a resource, or a reference cycle."""
    numbers = {upload.name: number for number, upload in enumerate(uploads)}
    edges = [(numbers[each.name], numbers[name]) for each in uploads for name in each.needs]
    ends = np.array(edges, dtype=np.int32).reshape(-1, 2).T
    matrix = csr_array((np.ones(len(edges)), (ends[0], ends[1])), shape=(len(uploads),) * 2)
    labels = connected_components(matrix, connection="strong")[1].tolist()
    units = defaultdict(list)
    order: TopologicalSorter[int] = TopologicalSorter()
    for upload, label in zip(uploads, labels, strict=True):
        units[label].append(upload)
        order.add(label, *({labels[numbers[name]] for name in upload.needs} - {label}))
    order.prepare()
    while ready := order.get_ready():
        yield [units[label] for label in ready]
        order.done(*ready)
