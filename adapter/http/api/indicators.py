"""Routes for the indicators, which only staff may read."""

import json
from collections.abc import Iterable
from typing import Annotated

from fastapi import APIRouter, Query, Response

from adapter.files.spreadsheet import to_csv
from adapter.http import threads
from adapter.http.context import ThisCall
from mapping.fhir.types import Json
from mapping.i18n.text import Language
from mapping.indicators import DEFAULT_PERIOD_DAYS, MAX_PERIOD_DAYS
from mapping.indicators.table import indicator_rows

router = APIRouter(tags=["Indicators"])
Days = Annotated[int, Query(ge=1, le=MAX_PERIOD_DAYS, description="The period, up to now.")]


class _Csv(Response):
    media_type = "text/csv"


def as_csv(figures: Json, language: str) -> Response:
    return csv_response(indicator_rows(figures), f"indicators-{figures['to'][:10]}", language)


def csv_response(rows: Iterable[Json], name: str, language: str) -> Response:
    saved_as = f'attachment; filename="{name}.csv"'
    return _Csv(to_csv(rows, language), headers={"Content-Disposition": saved_as})


@router.get("/indicators")
@threads.server_reads.runs
def read_indicators(call: ThisCall, days: Days = DEFAULT_PERIOD_DAYS) -> Response:
    """Returns on-time share, waits, slot use, workload and fairness. Needs `system/Task.s`."""
    call.caller.require("Task", "s", staff=True)
    return Response(
        json.dumps(call.services.indicators.current(days)), media_type="application/json"
    )


@router.get("/indicators.csv", response_class=_Csv)
@threads.server_reads.runs
def download_indicators(
    call: ThisCall,
    days: Days = DEFAULT_PERIOD_DAYS,
    language: Annotated[
        Language | None, Query(description="`it` suits Italian Excel. Default: the policy's.")
    ] = None,
) -> Response:
    """Returns the same figures as `/indicators`, as CSV for a spreadsheet."""
    call.caller.require("Task", "s", staff=True)
    figures = call.services.indicators.current(days)
    return as_csv(figures, language or call.repository.policy.language)
