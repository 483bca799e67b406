"""`prenota run`: one batch against a FHIR server."""

from __future__ import annotations

import logging
import time
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import click
from click.core import ParameterSource

from adapter.cli import confirming, options, server_options
from adapter.cli.console import show_summary
from mapping.model.errors import InputError, ServerError

if TYPE_CHECKING:
    from adapter.client import Client, ServerSettings
    from adapter.client.connection import Pairs
    from adapter.repository.bookings import BookingRepository
    from adapter.settings import Settings
    from adapter.solver import SiteRules
    from mapping.fhir import Json, Version
    from mapping.model.policy import Policy
    from mapping.model.problem import Code

log = logging.getLogger(__name__)


@click.command()
@click.option("--dry-run", is_flag=True, help="Decide and report, but write nothing.")
@options.report
@confirming.option
@options.now
@options.policy
@options.rules
@options.time_limit
@options.tag
@server_options.selection
@server_options.server
@server_options.writing
@options.database
@options.fhir_version
@options.cluster
def command(
    dry_run: bool,
    report: Path | None,
    confirm: str | None,
    now: int,
    policy: Policy,
    rules: SiteRules | None,
    time_limit: float,
    tag: Code | None,
    request_filter: Pairs,
    schedule_filter: Pairs,
    server: ServerSettings,
    write_mode: str,
    bundle_size: int,
    database: str,
    fhir_version: Version | None,
    cluster: str | None,
) -> None:
    """Book one batch on a FHIR server.

    It reads the open requests and the free Slots, writes an Appointment for each session and a
    Task for each request, rebooks what has become impossible, and exits. Running it again is
    always safe.
    """
    from adapter.client import Client, refuse_untagged_sandbox
    from mapping.model.memory import gc_paused

    confirmed = confirming.confirmed(confirm, report)
    if not dry_run:
        refuse_untagged_sandbox(server.url, tag)
    with ExitStack() as stack:
        stack.enter_context(gc_paused())
        client = stack.enter_context(Client(server, fhir_version))
        log.info("%s speaks FHIR %s", client.base_url, client.version)
        if cluster is None:
            from adapter.solver import warm_up

            warm_up()

        from adapter.batch.report import write_report
        from adapter.batch.run import run_batch
        from adapter.batch.summary import summary
        from adapter.client.selection import Selection
        from adapter.operations.indicators.computing import indicators_from
        from adapter.operations.triggers import TriggerWatcher
        from adapter.repository.dry_run import DryRunRepository
        from adapter.repository.ehr.bookings import EhrBookings
        from adapter.repository.fhir_server.history import RecordingRepository, server_history
        from adapter.repository.fhir_server.observations import ServerObservations
        from adapter.repository.history import ResourceHistory
        from adapter.settings import Settings

        selection = Selection(tag, request_filter, schedule_filter)
        is_real_time = (
            click.get_current_context().get_parameter_source("now") is ParameterSource.DEFAULT
        )
        settings = Settings(
            *(database, policy, server, selection, fhir_version),
            write_mode=write_mode,
            bundle_size=bundle_size,
            fixed_now=None if is_real_time else now,
        )
        opened = _open(settings, client, now, stack, dry_run=dry_run)
        repository = DryRunRepository(opened) if dry_run else RecordingRepository(opened)
        if policy.triggers and settings.ehr:
            raise InputError("with this --write-mode, the policy's triggers need `prenota serve`")
        observations = ServerObservations(client, policy, tag, dry_run=dry_run)
        raised = (
            TriggerWatcher(observations, policy, tag).before_batch(now) if policy.triggers else None
        )
        batch = run_batch(
            repository,
            policy,
            now,
            rules=rules,
            time_limit=time_limit,
            cluster=cluster,
            tag=tag,
            clock=(lambda: int(time.time())) if is_real_time else None,
            confirmed=confirmed,
        )
        if raised:
            raised.add_to(batch.report)
        if isinstance(opened, EhrBookings):
            opened.add_to(batch.report)
        if report:
            as_left = (
                repository.entries()
                if isinstance(repository, DryRunRepository)
                else repository.as_left
            )
            try:
                history = (
                    ResourceHistory(list(as_left), client.version, client.base_url)
                    if settings.ehr
                    else server_history(client, selection, as_left, policy, now)
                )
                batch.report["indicators"] = indicators_from(history, policy, now)
            except ServerError as error:
                # The bookings are made, so a search that fails must not cost their report.
                batch.report["indicators"] = None
                batch.report["warnings"].append(f"the report has no indicators: {error.unquoted}")

    for warning in batch.report["warnings"]:
        log.warning("%s", warning)
    if report:
        write_report(report, batch.report)
    skipped = list(map(_without_quotes, batch.report["skipped"]))
    notice = "Dry run: nothing was written.\n" if dry_run else ""
    text = summary(batch.report | {"skipped": skipped}, batch.hospital)
    show_summary(notice + text, set_aside=len(skipped))
    if batch.unwritten:
        raise ServerError(
            f"{batch.unwritten:,} of the requests could not be written, and stay open; "
            "the report lists them as skipped"
        )
    if raised and raised.failure:
        raise ServerError(raised.failure)


def _open(
    settings: Settings, client: Client, now: int, stack: ExitStack, *, dry_run: bool
) -> BookingRepository:
    from adapter.db import open_store
    from adapter.repository.booking_lock import beside_other_writers
    from adapter.repository.ehr.bookings import EhrBookings
    from adapter.repository.ehr.copying import prepare_database
    from adapter.repository.fhir_server.booker import Booker
    from adapter.repository.fhir_server.bookings import ServerBookings

    source = ServerBookings(client, settings.selection, settings.policy, now)
    client.read_only = dry_run
    if dry_run and not settings.ehr:
        return source
    scope = settings.scope(stack.enter_context(open_store(settings.database)))
    lease = stack.enter_context(scope.store.lease(scope.key))
    prepare_database(settings, scope)
    if settings.ehr:
        return EhrBookings(settings, scope, lease, client)
    tag, mode = settings.selection.tag, settings.write_mode
    booker = Booker(client, lease, tag=tag, mode=mode, bundle_size=settings.bundle_size)
    return beside_other_writers(replace(source, booker=booker), settings, scope, lease, client)


def _without_quotes(skipped: Json) -> Json:
    """A server's reason for a refusal may quote a patient's record, so it stays in the report."""
    message = skipped["message"]
    is_refusal = message.startswith("could not ")
    return skipped | {"message": message.partition("; ")[0] if is_refusal else message}
