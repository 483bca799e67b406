"""`prenota import` turns a waiting list in CSV or Excel into FHIR."""

from __future__ import annotations

import logging
from typing import TYPE_CHECKING

import click

from adapter.cli import options, server_options
from mapping.model.errors import InputError, PrenotaError, RefusedError

if TYPE_CHECKING:
    from adapter.client import ServerSettings
    from mapping.fhir import Version
    from mapping.intake.dates import DateOrder
    from mapping.model.policy import Policy
    from mapping.model.problem import Code

log = logging.getLogger(__name__)


@click.command()
@options.files
@click.option(
    "--column",
    metavar="HEADING=NAME",
    multiple=True,
    help="Read the column with this heading as patient_id, service and so on. "
    "With no NAME, leave it out.",
)
@click.option(
    "--date-order",
    type=click.Choice(["dmy", "mdy"]),
    help="Whether the day or the month comes first, if the file does not show it.",
)
@click.option(
    "--patient-system",
    metavar="URI",
    help="The identifier system of patient numbers that are not a codice fiscale.",
)
@options.policy
@options.now
@options.tag
@server_options.optional_server
@server_options.write_mode
@options.database
@options.fhir_version
def command(
    files: tuple[str, ...],
    column: tuple[str, ...],
    date_order: DateOrder | None,
    patient_system: str | None,
    policy: Policy,
    now: int,
    tag: Code | None,
    server: ServerSettings | None,
    write_mode: str,
    database: str,
    fhir_version: Version | None,
) -> None:
    """Turn waiting lists in CSV or Excel into Patients and ServiceRequests.

    It prints a transaction Bundle, or uploads them to --server. Importing twice makes no copies.
    A bad row is named and left out, and the exit code is then 1. With --write-mode appointment or
    book, the patients are looked up on --server, and the requests go to --database.
    """
    from datetime import UTC, datetime
    from zoneinfo import ZoneInfo

    from adapter.cli.entering import own_records, records_of
    from adapter.client.selection import Selection
    from adapter.files.disk import name_of, read_raw
    from adapter.files.limits import LIMITS
    from adapter.operations.importing import Importer, rows_in
    from adapter.settings import Settings
    from mapping.intake.waiting_list import read_waiting_list
    from mapping.model.memory import gc_paused

    zone = ZoneInfo(policy.fhir.zone) if policy.fhir.zone else UTC
    today, mapped, lists = datetime.fromtimestamp(now, zone).date(), _mapped(column), []
    for path, name in zip(files, map(name_of, files), strict=True):
        try:
            rows = rows_in(read_raw(path, LIMITS.text_bytes), name, mapped)
            lists.append((name, read_waiting_list(rows, mapped, date_order, today)))
        except RefusedError as refusal:
            raise InputError(f"{name}: {refusal} (See prenota import --help.)") from None
    left_out = 0
    if server and server.profile:
        settings = Settings(database, policy, server, Selection(tag), fhir_version)
        target = own_records(settings)
    else:
        target = records_of(server, tag, fhir_version)
    with gc_paused(), target as records:
        importer = Importer(records, policy, today, patient_system)
        for name, listed in lists:
            for heading in listed.unknown:
                log.warning("%s: the column %r is not read; --column maps it", name, heading[:40])
            importer.enter(plan := importer.plan(listed))
            for number, cause in plan.bad:
                log.warning("%s, row %d: %s", name, number, cause)
            if server and (waiting := plan.unoffered.total()):
                log.warning(
                    "%s: %d requests are for a visit that nothing offers yet", name, waiting
                )
            log.info("%s: %d new requests, %d there already", name, len(plan.new), plan.known)
            left_out += len(plan.bad)
    if left_out:
        raise PrenotaError(f"rows left out: {left_out:,}")


def _mapped(given: tuple[str, ...]) -> dict[str, str]:
    from mapping.intake.waiting_list import COLUMNS
    from mapping.model.spelling import spelling_key

    pairs = [one.rpartition("=") for one in given]
    if not all(heading and name in ("", *COLUMNS) for heading, _, name in pairs):
        raise InputError(
            f"--column must be HEADING=NAME, where NAME is one of {', '.join(COLUMNS)}"
        )
    return {spelling_key(heading): name for heading, _, name in pairs}
