"""`prenota plan` says how many more hours a week meet the target waits, and where."""

from __future__ import annotations

import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import click

from adapter.cli import options, server_options
from adapter.cli.console import write_result
from adapter.logs import one_line
from mapping.i18n.text import translate
from mapping.model.errors import InputError, RefusedError

if TYPE_CHECKING:
    from adapter.client import ServerSettings
    from adapter.client.connection import Pairs
    from adapter.operations.planning import Trial
    from mapping.fhir import Json, Version
    from mapping.model.policy import Policy
    from mapping.model.problem import Code

_CHARTED_VISITS = 6


@click.command()
@click.argument("files", metavar="[FILE]...", nargs=-1)
@click.option(
    "--weeks",
    metavar="N",
    type=click.IntRange(1, 52),
    default=12,
    show_default=True,
    help="The target wait is to be met by this week.",
)
@click.option(
    "--target-days",
    metavar="N",
    type=click.IntRange(1, 182),
    help="The longest wait for any request. Default: its deadline, or else 60 days.",
)
@click.option(
    "--try",
    "trials",
    metavar="VISIT:HOURS:DAY",
    multiple=True,
    help="Try further hours each week, such as cardiology:4:tue. It may be repeated.",
)
@click.option(
    "--chart", metavar="FILE", help="Draw the visits that are worst off in this SVG file."
)
@options.report
@options.now
@options.policy
@options.fhir_version
@server_options.optional_server
@options.tag
@server_options.selection
def command(
    files: tuple[str, ...],
    weeks: int,
    target_days: int | None,
    trials: tuple[str, ...],
    chart: str | None,
    report: Path | None,
    now: int,
    policy: Policy,
    fhir_version: Version | None,
    server: ServerSettings | None,
    tag: Code | None,
    request_filter: Pairs,
    schedule_filter: Pairs,
) -> None:
    """Say how many more hours a week meet the target waits, and where they help most.

    It reads FHIR files or a server, and books nothing. Include the requests that were booked or
    completed in the last six weeks, as new ones are expected at their rate.
    """
    from adapter.batch.report import write_report
    from adapter.cli.sources import history_of
    from adapter.client.selection import Selection
    from adapter.files import write_atomically
    from adapter.operations.planning import capacity_of, plan
    from mapping.planning import words
    from mapping.views.charts import svg_document

    outputs = [os.path.realpath(name) for name in (chart, report) if name]
    if len({*outputs} - {*map(os.path.realpath, files)}) < len(outputs):
        raise InputError("--chart or --report would overwrite another file of this command")
    wanted, days = list(map(_trial, trials)), policy.protection.history_days
    selection = Selection(tag, request_filter, schedule_filter)
    history = history_of(files, server, selection, policy, now, days, fhir_version)
    try:
        found = plan(capacity_of(history, policy, now, weeks, target_days), wanted)
    except RefusedError as refusal:
        raise InputError(f"--try: {refusal}") from None
    write_result("".join(f"{line}\n" for line in _lines(found)))
    if report:
        write_report(report, found)
    if chart:
        visits = found["visits"][:_CHARTED_VISITS]
        drawn = [one for visit in visits for one in words.charts(visit, policy.language)]
        title = translate(words.headline(found), policy.language)
        write_atomically(Path(chart), svg_document(title, drawn))


def _trial(text: str) -> Trial:
    from adapter.operations.planning import MAX_TRIED_HOURS, Trial
    from mapping.fhir.codes import WEEKDAYS

    try:
        visit, hours, day = text.rsplit(":", 2)
        trial = Trial(visit, float(hours), list[str](WEEKDAYS).index(day.strip().lower()[:3]) + 1)
    except ValueError:
        trial = None
    if trial is None or not 0 < trial.hours <= MAX_TRIED_HOURS:
        raise InputError(f"--try takes VISIT:HOURS:DAY, such as cardiology:4:tue, and not {text!r}")
    return trial


def _lines(plan: Json) -> Iterator[str]:
    from mapping.planning import words

    yield words.headline(plan)
    yield from (f"Warning: {one_line(text)}" for text in words.warnings(plan))
    names = [name for name in words.OUTLOOKS if any(name in one for one in plan["visits"])]
    outlooks = "".join(f"  {words.OUTLOOKS[name].lower():<22}" for name in names)
    width = max([33, *(len(one_line(one["visit"])) for one in plan["visits"])]) + 1
    yield f"\n{'sessions':<{width}}{'a week':>8}{'offered':>9}{'backlog':>9}{outlooks}".rstrip()
    for one in plan["visits"]:
        outlooks = "".join(f"  {words.outlook(one[name]):<22}" for name in names)
        figures = f"{one['arrivals']:>8.1f}{one['supply']:>9.1f}{one['backlog']:>9,}"
        yield f"{one_line(one['visit']):<{width}}{figures}{outlooks}".rstrip()
    for title, name in (
        ("Tried:", "tried"),
        ("Further sessions, the most useful first:", "sessions"),
    ):
        yield from [f"\n{title}"] if plan[name] else ()
        for one in plan[name]:
            place = ", ".join(filter(None, (one["visit"], one["site"], one.get("doctor"))))
            yield f"  {one['hours']:g} h, {words.when(one)}: {one_line(place)}"
            yield f"      Visits more in time: {one['gain']:g}. {words.what_binds(one)}"
    yield "\nAssumptions:"
    yield from (f"  {text}" for text in words.assumptions(plan))
