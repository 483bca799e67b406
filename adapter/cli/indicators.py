"""`prenota indicators`: how a hospital's bookings serve its patients, as CSV."""

from __future__ import annotations

import logging
from typing import TYPE_CHECKING

import click

from adapter.cli import options, server_options
from adapter.cli.console import write_result

if TYPE_CHECKING:
    from adapter.client import ServerSettings
    from adapter.client.connection import Pairs
    from mapping.fhir import Version
    from mapping.model.policy import Policy
    from mapping.model.problem import Code

log = logging.getLogger(__name__)


@click.command()
@click.argument("files", metavar="[FILE]...", nargs=-1)
@click.option(
    "--days",
    metavar="N",
    type=click.IntRange(1, 366),
    default=30,
    show_default=True,
    help="Cover the requests booked in this many days up to now, and all that still wait.",
)
@options.now
@options.policy
@options.fhir_version
@server_options.optional_server
@options.tag
@server_options.selection
def command(
    files: tuple[str, ...],
    days: int,
    now: int,
    policy: Policy,
    fhir_version: Version | None,
    server: ServerSettings | None,
    tag: Code | None,
    request_filter: Pairs,
    schedule_filter: Pairs,
) -> None:
    """Print the indicators of FHIR files, or of a server, as CSV.

    Share on time and waits by class and service, slot use, workload, and fairness between
    patients. It books and writes nothing. With an Italian policy, the CSV suits Italian Excel.
    """
    from adapter.cli.sources import history_of
    from adapter.client.selection import Selection
    from adapter.files.spreadsheet import to_csv
    from adapter.operations.indicators.computing import indicators_from
    from mapping.indicators.table import indicator_rows

    selection = Selection(tag, request_filter, schedule_filter)
    history = history_of(files, server, selection, policy, now, days, fhir_version)
    figures = indicators_from(history, policy, now, days)
    if unreadable := figures["unreadable"]:
        log.warning("requests left out as unusable: %s; a batch's report says why", unreadable)
    write_result(to_csv(indicator_rows(figures), policy.language))
