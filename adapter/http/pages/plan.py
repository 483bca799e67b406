"""The console's capacity plan, on which a manager can try further hours."""

from contextlib import suppress

from fastapi import APIRouter, Response
from markupsafe import Markup

from adapter.http import threads
from adapter.http.pages.forms import Form
from adapter.http.pages.page import ThisPage
from mapping.i18n.text import _
from mapping.planning import words
from mapping.views.charts import inline_svg
from mapping.views.formats import weekday

router = APIRouter(prefix="/office", include_in_schema=False)

WEEKS = (4, 8, 12, 26, 52)
TARGETS = (7, 14, 30, 60, 90, 120, 180)
_WEEKDAYS = {str(day): weekday(day) for day in range(1, 8)}
_CHARTED_VISITS = 2


@router.get("/plan")
@threads.server_reads.runs
def show_plan(page: ThisPage) -> Response:
    # This loads the solver's libraries, which the pages may otherwise do without.
    from adapter.operations.planning import MAX_TRIED_HOURS, Trial, plan

    query = page.query
    weeks, target = query.whole("weeks"), query.whole("target")
    weeks, target = weeks if weeks in WEEKS else 12, target if target in TARGETS else None
    form = Form([("weeks", str(weeks)), *page.request.query_params.multi_items()])
    capacity, trials = page.pages.services.capacities.current(weeks, target), []
    visits = {one.visit: capacity.visits[one.visit].name for one in capacity.demand}
    if form["hours"].strip():
        hours = 0.0
        with suppress(ValueError):
            hours = float(form["hours"].replace(",", "."))
        if not 0 < hours <= MAX_TRIED_HOURS:
            form.errors["hours"] = _("Enter the hours a week as a number, such as 4.")
        visit = form.choice("visit", visits, _("Choose a visit."))
        day = form.choice("day", _WEEKDAYS, _("Choose a day."))
        trials = [] if form.errors else [Trial(visit, hours, int(day))]
    found = plan(capacity, trials)
    charted = sorted(found["visits"], key=lambda one: one["key"] != form["visit"])
    return page.show(
        "office/plan.html",
        422 if form.errors else 200,
        form=form,
        plan=found,
        words=words,
        outlooks={
            name: it for name, it in words.OUTLOOKS.items() if trials or "trials" not in name
        },
        paged=page.paged(found["visits"]),
        charts=[
            (chart.title, Markup(inline_svg(chart)))
            for visit in charted[:_CHARTED_VISITS]
            for chart in words.charts(visit, page.language)
        ],
        visits=dict(sorted(visits.items(), key=lambda pair: pair[1])),
        weekdays=_WEEKDAYS,
        weeks={str(one): str(one) for one in WEEKS},
        targets={str(one): _("{count} days", count=one) for one in TARGETS},
    )
