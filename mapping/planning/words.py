"""A capacity plan in sentences and charts, for the command and for the page."""

from collections.abc import Iterator

from mapping.fhir.types import Json
from mapping.i18n.text import SPACE, Language, Text, _, translate
from mapping.rescheduling.review import describe_reason
from mapping.views.charts import Bar, Chart
from mapping.views.formats import number, weekday

OUTLOOKS = {
    "as_it_is": _("As it is"),
    "with_trials": _("With the hours tried"),
    "with_plan": _("With the further hours"),
}
_CHARTED_WEEKS = 4
_BINDS = {
    "doctors": _("The doctors' hours are too few."),
    "rooms": _("The room is taken whenever the doctor is free, so it needs another room."),
    "step_free": _("Only patients who need step-free access are short of time."),
    "budget": _("The site's budget runs out, so more hours alone would not help."),
}
_NO_DOCTOR = _("The doctor has no free half-day then, so it needs another doctor.")


def headline(plan: Json) -> Text:
    about = {"hours": number(plan["hours"], 1), "weeks": plan["weeks"]}
    if not plan["visits"]:
        return _("There are no requests to plan for.")
    if not plan["sessions"] and any(one["unserved"] for one in plan["visits"]):
        return _("The agendas have enough hours, but some requests fit none of them.")
    if not plan["sessions"]:
        return _(
            "No further hours are needed to meet the target wait by week {weeks}.",
            weeks=plan["weeks"],
        )
    if not plan["hours"]:
        return _("A budget, and not a lack of hours, keeps the target wait from being met.")
    return _("{hours} more hours a week meet the target wait by week {weeks}.", **about)


def outlook(one: Json) -> Text:
    if one["met_from"] is None and one["missed_from"] is None:
        return _("Not offered")
    if one["met_from"] is not None:
        week = one["met_from"] + 1
        return _("Met from week {week}", week=week) if week > 1 else _("Met throughout")
    week = one["missed_from"] + 1
    return _("Missed from week {week}", week=week) if week > 1 else _("Missed throughout")


def when(session: Json) -> str:
    if not session.get("weekday"):
        return _("Any day")
    day = weekday(session["weekday"])
    if session["afternoon"] is None:
        return day
    return (_("{day} afternoon") if session["afternoon"] else _("{day} morning")).format(day=day)


def what_binds(session: Json) -> Text:
    lacks_doctor = session.get("is_free") is False and session["binds"] != "rooms"
    return SPACE.join([_BINDS[session["binds"]], *[_NO_DOCTOR] * lacks_doctor])


def warnings(plan: Json) -> Iterator[Text]:
    if not plan["history_days"]:
        yield _(
            "There is too little history: no request is dated two weeks back or more. The plan "
            "covers only the backlog, and expects no new requests."
        )
    elif not plan["has_served"]:
        yield _(
            "The data has no booked or completed request of the last weeks. If there were any, "
            "more requests arrive than the plan expects."
        )
    if short := [one for one in plan["visits"] if one["with_plan"]["missed_from"] is not None]:
        yield _(
            "Visits that still miss the target: {count}. A budget stops them, or they need first "
            "choice of the agendas that they share.",
            count=len(short),
        )
    few = [one["visit"] for one in plan["visits"] if one["has_little_history"]]
    if few and plan["history_days"]:
        yield _(
            "Visits with under ten recent requests, whose figures are rough: {count}.",
            count=len(few),
        )
    for one in plan["visits"]:
        for rule, count in one["unserved"].items():
            text = _(
                "{visit}: no agenda may take {count} of its requests.",
                visit=one["visit"],
                count=count,
            )
            yield text if rule == "not_offered" else SPACE.join([text, describe_reason(rule)])


def assumptions(plan: Json) -> list[Text]:
    days = plan["history_days"]
    return [
        *[_("Requests go on arriving as in the last {days} days.", days=days)] * bool(days),
        _("After its last published Slot, each agenda goes on as in the weeks before."),
        _(
            "The target is met when nine in ten new requests are seen within their deadline, or "
            "the target wait, in whole weeks."
        ),
        _(
            "The further hours start now. They cover chance in the arrivals 39 times in 40, and "
            "the loss of 3% of all Slots."
        ),
        _("Times of day, the spacing of courses, linked visits and site rules are left out."),
    ]


def charts(visit: Json, language: Language) -> list[Chart]:
    """Returns one visit's arrivals against its supply, and its queue in some of the weeks."""

    def bar(label: str, value: float, group: str = "") -> Bar:
        text = number(value, 0 if isinstance(value, int) else 1)
        return Bar(*(translate(label, language), value, translate(text, language)), group)

    count = len(visit["as_it_is"]["unserved"])
    weeks = sorted({count * part // _CHARTED_WEEKS for part in range(1, _CHARTED_WEEKS + 1)} - {0})
    queue = [
        bar(
            label,
            visit[name]["unserved"][week - 1],
            translate(_("Week {week}", week=week), language),
        )
        for week in weeks
        for name, label in OUTLOOKS.items()
        if name in visit
    ]
    flows = [bar(_("Asked for"), visit["arrivals"]), bar(_("Offered"), visit["supply"])]
    titles = _("{visit}: sessions a week"), _("{visit}: sessions still waiting for a time")
    return [
        Chart(translate(title.format(visit=visit["visit"]), language), bars)
        for title, bars in zip(titles, (flows, queue), strict=True)
        if queue
    ]
