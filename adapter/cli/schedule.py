"""`prenota schedule` books the requests in FHIR files and prints a transaction Bundle."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING

import click

from adapter.cli import confirming, options
from adapter.cli.console import show_summary, write_result
from mapping.model.errors import InputError

if TYPE_CHECKING:
    from adapter.solver import SiteRules
    from mapping.fhir import Version
    from mapping.model.policy import Policy
    from mapping.model.problem import Code


@click.command()
@options.files
@options.report
@confirming.option
@options.now
@options.policy
@options.rules
@options.time_limit
@options.tag
@options.fhir_version
@options.cluster
def command(
    files: tuple[str, ...],
    report: Path | None,
    confirm: str | None,
    now: int,
    policy: Policy,
    rules: SiteRules | None,
    time_limit: float,
    tag: Code | None,
    fhir_version: Version | None,
    cluster: str | None,
) -> None:
    """Book the requests in FHIR files, and print a transaction Bundle.

    Each FILE is a JSON, NDJSON or XML file (which may be gzipped), a folder of such files, or - for
    standard input. Nothing is booked until you post the Bundle to a FHIR server.
    """
    if report and os.path.realpath(report) in map(os.path.realpath, files):
        raise InputError(f"--report {report} would overwrite that input file")
    confirmed = confirming.confirmed(confirm, report)
    if cluster is None:
        from adapter.solver import warm_up

        # The solver's processes load their libraries while this one reads.
        warm_up()

    from adapter.batch.report import indented_in_parts, write_report
    from adapter.files import read_files
    from adapter.operations.schedule_files import book
    from mapping.model.memory import gc_paused

    click.get_current_context().with_resource(gc_paused())
    contents = read_files(files, fhir_version)
    result = book(
        contents,
        policy,
        now,
        rules=rules,
        time_limit=time_limit,
        version=fhir_version,
        cluster=cluster,
        tag=tag,
        confirmed=confirmed,
        with_indicators=report is not None,
    )
    if report:
        write_report(report, result.report)
    for text in indented_in_parts(result.bundle):
        write_result(text)
    show_summary(result.summary, set_aside=len(result.report["skipped"]))
