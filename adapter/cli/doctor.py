"""`prenota doctor` checks whether a FHIR server and its data are ready for booking."""

from __future__ import annotations

from typing import TYPE_CHECKING

import click

from adapter.cli import options, server_options
from adapter.cli.console import write_result
from adapter.logs import one_line

if TYPE_CHECKING:
    from adapter.client import ServerSettings
    from adapter.client.connection import Pairs
    from mapping.fhir import Version
    from mapping.model.policy import Policy
    from mapping.model.problem import Code


@click.command()
@options.now
@options.policy
@options.tag
@server_options.selection
@server_options.server
@server_options.write_mode
@options.fhir_version
def command(
    now: int,
    policy: Policy,
    tag: Code | None,
    request_filter: Pairs,
    schedule_filter: Pairs,
    server: ServerSettings,
    write_mode: str,
    fhir_version: Version | None,
) -> None:
    """Check whether a FHIR server and its data are ready for booking.

    It writes nothing to the server. It exits with 1 if it finds a problem, which is anything that
    stops a request from being booked.
    """
    from adapter.client import Client
    from adapter.client.selection import Selection
    from adapter.operations.doctor import examine

    healthy = True
    with Client(server, fhir_version) as client:
        selection = Selection(tag, request_filter, schedule_filter)
        for finding in examine(client, selection, policy, now, write_mode):
            write_result(f"{finding.level:<8}{one_line(finding.text)}\n")
            healthy &= finding.level != "problem"
    if not healthy:
        click.get_current_context().exit(1)
