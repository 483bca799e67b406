"""Routes for the indicators, which only staff may read."""

import json
from typing import Annotated

from fastapi import APIRouter, Query, Request, Response

from adapter.api.context import ThisCall
from adapter.service.indicators import Indicators
from adapter.spreadsheet import to_csv
from mapping.fhir.types import Json
from mapping.indicators import DAYS, MOST_DAYS
from mapping.indicators.table import table
from mapping.words import Language

router = APIRouter(tags=["Indicators"])
Days = Annotated[int, Query(ge=1, le=MOST_DAYS, description="The period, up to now.")]


class _Csv(Response):
    media_type = "text/csv"


def current(request: Request, days: int = DAYS) -> Json:
    """It may block, and leaves it to the caller to check who asks."""
    state = request.app.state
    if not hasattr(state, "indicators"):
        state.indicators = Indicators(state.parts.desk)
    kept: Indicators = state.indicators
    return kept.current(days)


def as_csv(figures: Json, language: str) -> Response:
    saved_as = f'attachment; filename="indicators-{figures["to"][:10]}.csv"'
    return _Csv(to_csv(table(figures), language), headers={"Content-Disposition": saved_as})


@router.get("/indicators")
def read_indicators(request: Request, call: ThisCall, days: Days = DAYS) -> Response:
    """Share on time, waits, slot use, workload and fairness. Needs `system/Task.s`."""
    call.caller.need("Task", "s", staff=True)
    return Response(json.dumps(current(request, days)), media_type="application/json")


@router.get("/indicators.csv", response_class=_Csv)
def download_indicators(
    request: Request,
    call: ThisCall,
    days: Days = DAYS,
    language: Annotated[
        Language | None, Query(description="`it` suits Italian Excel. Default: the policy's.")
    ] = None,
) -> Response:
    """The same figures, for a spreadsheet."""
    call.caller.need("Task", "s", staff=True)
    return as_csv(current(request, days), language or call.parts.desk.policy.language)
