"""The console's indicators, as charts and as a spreadsheet."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import datetime
from functools import partial

from fastapi import APIRouter, Response
from markupsafe import Markup

from adapter.http import threads
from adapter.http.api.indicators import as_csv
from adapter.http.pages.page import Page, ThisPage
from mapping.fhir.codes import CUP_CLASSES
from mapping.fhir.types import Json
from mapping.i18n.text import Language, _, translate
from mapping.views.charts import Bar, Chart, inline_svg
from mapping.views.formats import NOTHING, number, percent

router = APIRouter(prefix="/office", include_in_schema=False)

PERIODS = (7, 30, 90, 365)
_PERSONAS = {
    "well": _("No special needs"),
    "chronic": _("Chronic care"),
    "complex": _("Complex needs"),
}
_DISABLED = {True: _("Disabled patients"), False: _("Other patients")}
_SPANS = {"past": _("In this period"), "ahead": _("Still to come")}

Rows = Sequence[tuple[str, Json]]
"""Pairs of a label and its figures."""


@router.get("/indicators")
def indicators(page: ThisPage) -> Response:
    days = _days(page)
    latest = page.pages.services.indicators.latest(days)
    figures, charts, as_of = latest.figures, [], None
    classes = class_names(page)
    by_visit = sorted(figures["by_service_and_class"] if figures else (), key=_lateness)
    if figures:
        as_of = page.local(datetime.fromisoformat(figures["to"]).timestamp())
        charts = [
            (chart.title, Markup(inline_svg(_in_language(chart, page.language))))
            for chart in _charts(figures, classes)
            if any(bar.value is not None for bar in chart.bars)
        ]
    return page.show(
        "office/indicators.html",
        charts=charts,
        by_visit=page.paged(by_visit),
        classes=classes,
        latest=latest,
        as_of=as_of,
        days=days,
        periods=PERIODS,
    )


@router.get("/indicators.csv")
@threads.server_reads.runs
def spreadsheet(page: ThisPage) -> Response:
    """Returns the figures that the page shows. Each row states the time that it is as of."""
    indicators, days = page.pages.services.indicators, _days(page)
    figures = indicators.latest(days).figures or indicators.current(days)
    return page.sent(as_csv(figures, page.language))


def class_names(page: Page) -> dict[str, str]:
    names = {it.name.lower(): label.text for it, label in page.urgencies.items()}
    return names | {name: page.urgencies[it].text for name, it in CUP_CLASSES.items()}


def _days(page: Page) -> int:
    days = page.query.whole("days")
    return days if days in PERIODS else 30


def _lateness(row: Json) -> tuple[int, float]:
    """The visit with the most requests past their deadline comes first."""
    return -row["late"] - row["overdue"], -(row["wait_median_days"] or 0)


def _charts(figures: Json, names: dict[str, str]) -> Iterator[Chart]:
    classes = [(names.get(row["class"], row["class"]), row) for row in figures["by_class"]]
    groups = [(_PERSONAS[row["persona"]], row) for row in figures["by_persona"]]
    groups += [(_DISABLED[row["disabled"]], row) for row in figures["by_disability"]]
    spans = [(_SPANS[row["span"]], row) for row in figures["slot_use"]]
    yield Chart(_("On time, by urgency"), _bars(classes, "on_time_share", percent), most=1)
    yield Chart(_("Wait, by urgency"), list(_waits(classes)))
    yield Chart(_("Median wait, by kind of patient"), _bars(groups, "wait_median_days", _in_days))
    yield Chart(_("Median journey, by kind of patient"), _bars(groups, "travel_median_km", _in_km))
    title = _("Preferences met, by kind of patient")
    yield Chart(title, _bars(groups, "preferences_met_share", percent), most=1)
    yield Chart(_("Share of places taken"), _bars(spans, "use_share", percent), most=1)
    yield Chart(_("Hours booked for each doctor"), list(_workload(figures["workload"])))


def _bars(rows: Rows, figure: str, formatter: Callable[[float | None], str]) -> list[Bar]:
    return [Bar(label, row[figure], formatter(row[figure])) for label, row in rows]


def _waits(rows: Rows) -> Iterator[Bar]:
    for label, row in rows:
        for name, figure in ((_("Half within"), "median"), (_("Nine in ten within"), "p90")):
            days = row[f"wait_{figure}_days"]
            yield Bar(name, days, _in_days(days), label)


def _workload(rows: Iterable[Json]) -> Iterator[Bar]:
    names = {"least": _("Least"), "median": _("Median"), "most": _("Most")}
    for row in (row for row in rows if row["doctors"]):
        for figure, name in names.items():
            hours = row[f"hours_{figure}"]
            yield Bar(name, hours, number(hours, 1), _SPANS[row["span"]])


def _in_days(days: float | None) -> str:
    return NOTHING if days is None else _("{count} days", count=number(days, 1))


def _in_km(km: float | None) -> str:
    return NOTHING if km is None else number(km, 1) + " km"


def _in_language(chart: Chart, language: Language) -> Chart:
    tr = partial(translate, language=language)
    bars = [Bar(tr(one.label), one.value, tr(one.text), tr(one.group)) for one in chart.bars]
    return Chart(tr(chart.title), bars, chart.most)
