"""Runs one batch on files or on resources in memory, with no server and no database."""

import logging
import os
import time
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from datetime import datetime

from adapter.batch.run import run_batch
from adapter.batch.summary import summary
from adapter.files.bundles import FileContents, ResourceCollector
from adapter.files.disk import StrPath, read_text
from adapter.files.limits import LIMITS
from adapter.files.policy import load_policy
from adapter.files.reading import read_files
from adapter.operations.indicators.computing import indicators_of, tagged_with
from adapter.operations.triggers import TriggerReport, TriggerWatcher
from adapter.repository.dry_run import DryRunRepository
from adapter.repository.files import FileResources
from adapter.solver import SiteRules, site_rules
from mapping.fhir import Entry, Hospital, Json, ParseCache, Version, read_hospital
from mapping.fhir.raw import has_tag, key_of
from mapping.fhir.reference import etag
from mapping.fhir.write.transactions import transaction_bundle
from mapping.model.errors import InputError
from mapping.model.memory import gc_paused
from mapping.model.policy import Policy
from mapping.model.problem import Code

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Result:
    bundle: Json = field(repr=False)
    """The transaction Bundle that makes the bookings when it is posted to the FHIR server."""
    report: Json = field(repr=False)
    summary: str


def schedule(
    source: StrPath | Json | Iterable[StrPath | Json],
    *,
    now: datetime | None = None,
    policy: StrPath = "default",
    rules: StrPath | Iterable[StrPath] = (),
    time_limit: float = 45,
    confirmed: Iterable[str] = (),
) -> Result:
    """Does what `prenota schedule` does.

    `source` is a file, a folder, a Bundle or other resource as a dict, or several of those.
    `confirmed` are Appointments that an earlier report listed as unconfirmed, by reference.
    Raises `InputError` for unusable input, and `PrenotaError` for any other failure.
    """
    if now is not None and now.utcoffset() is None:
        raise InputError("now has no time zone")
    if not time_limit > 0:
        raise InputError("time_limit must be more than 0")
    settings = load_policy(policy)
    paths = [rules] if isinstance(rules, str | os.PathLike) else rules
    texts = [(os.fspath(path), read_text(path)) for path in paths]
    contents = _read([source] if isinstance(source, str | os.PathLike | dict) else list(source))
    return book(
        contents,
        settings,
        int(now.timestamp() if now else time.time()),
        rules=site_rules(texts) if texts else None,
        time_limit=time_limit,
        confirmed=[confirmed] if isinstance(confirmed, str) else list(confirmed),
    )


def _read(sources: list[StrPath | Json]) -> FileContents:
    collector = ResourceCollector(LIMITS)
    for number, source in enumerate(sources, 1):
        if not isinstance(source, str | os.PathLike):
            collector.add(source, f"item {number}")
    given = collector.finish()
    contents = read_files(source for source in sources if isinstance(source, str | os.PathLike))
    contents += given
    contents.skipped += given.skipped
    return contents


def map_hospital(
    contents: FileContents,
    policy: Policy,
    now: int,
    *,
    version: Version | None = None,
    tag: Code | None = None,
) -> Hospital:
    entries = _tagged(contents, tag)
    hospital = read_hospital(entries, policy, now, version=version)
    _tell(hospital, len(entries))
    return hospital


def _tagged(contents: FileContents, tag: Code | None) -> Sequence[Entry]:
    entries = [entry for entry in contents if _in_scope(entry.resource, tag)] if tag else contents
    if len(entries) < len(contents):
        log.warning(
            "passed over %s untagged requests and slots", f"{len(contents) - len(entries):,}"
        )
    return entries


def _tell(hospital: Hospital, resources: int) -> None:
    for warning in hospital.warnings:
        log.warning("%s", warning)
    log.info(
        "Read %s resources (FHIR %s): %s requests to book, %s free slots",
        f"{resources:,}",
        hospital.version,
        f"{len(hospital.problem.requests):,}",
        f"{len(hospital.problem.slots):,}",
    )


def _in_scope(resource: Json, tag: Code) -> bool:
    """The tag limits which requests and free Slots are booked. Busy time counts whatever
    its tag.
    """
    kind = resource["resourceType"]
    if kind != "ServiceRequest" and (kind, resource.get("status")) != ("Slot", "free"):
        return True
    return has_tag(resource, tag)


@gc_paused()
def book(
    contents: FileContents,
    policy: Policy,
    now: int,
    *,
    rules: SiteRules | None,
    time_limit: float,
    version: Version | None = None,
    cluster: str | None = None,
    tag: Code | None = None,
    confirmed: Collection[str] = (),
    with_indicators: bool = True,
) -> Result:
    files = FileResources(contents, policy, version, ParseCache())
    raised = (
        TriggerWatcher(files, policy, tag).before_batch(now) if policy.triggers else TriggerReport()
    )
    entries, cache = [*_tagged(contents, tag), *files.created], files.cache
    dry_run = DryRunRepository(FileResources(entries, policy, version, cache))
    batch = run_batch(
        dry_run,
        policy,
        now,
        rules=rules,
        time_limit=time_limit,
        cluster=cluster,
        tag=tag,
        cache=cache,
        confirmed=confirmed,
        on_read=lambda hospital: _tell(hospital, len(entries)),
    )
    decisions = batch.report
    unread = [{"resource": one.resource, "message": one.message} for one in contents.skipped]
    decisions["skipped"][:0] = unread
    decisions["warnings"][:0] = contents.warnings
    raised.add_to(decisions)
    bundle = _with_requests(dry_run.bundle, files.created)
    if with_indicators:
        decisions["indicators"] = indicators_of(
            dry_run.entries(), policy, now, version=version, cache=cache, is_ours=tagged_with(tag)
        )
    return Result(bundle, decisions, summary(decisions, batch.hospital))


def _with_requests(bundle: Json, requests: Sequence[Entry]) -> Json:
    """Puts the triggered requests first. If one exists by then, the whole transaction fails."""
    writes = [
        {
            "fullUrl": one.full_url,
            "resource": one.resource,
            "request": {"method": "PUT", "url": key_of(one.resource), "ifMatch": etag("0")},
        }
        for one in requests
    ]
    return transaction_bundle([*writes, *bundle.get("entry", ())])
