"""Compares the hospital's bookings with Prenota's would-be ones, from a record of each request.

The records are stored, because a server stops showing a request once it is completed.
"""

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from typing import Literal, NotRequired, TypedDict

from mapping.fhir.times import format_instant
from mapping.fhir.types import Json
from mapping.i18n.text import Text, _
from mapping.indicators import compute_indicators
from mapping.indicators.rows import RequestRow

RECORD = "ShadowRecord"
Side = Literal["hospital", "prenota"]
SIDES: tuple[Side, Side] = ("hospital", "prenota")
NEEDS = frozenset(
    {"not_accessible", "needs_home_care", "needs_on_site", "needs_in_person", "no_telemedicine"}
    | {"carer_unavailable", "doctor_gender", "outside_catchment", "wrong_age", "wrong_weekday"}
)
"""The hard rules that stand for a need of the patient's."""
_FIGURES = ("wait_median_days", "wait_p90_days", "on_time_share", "preferences_met_share")
CAVEATS = {
    "unasked": _(
        "No patient was asked about Prenota's times, and some would have refused them. Clerks also "
        "know things that the records do not say. Both favour Prenota."
    ),
    "own_rules": _(
        "Both sides are judged by Prenota's policy, which Prenota follows and the clerks were not "
        "given. This favours Prenota."
    ),
    "refused": _(
        "Requests whose patient refused or lost a time at the hospital: {count}. Their wait counts "
        "against the hospital."
    ),
    "hospital_only": _(
        "Requests that only the hospital has booked: {count}. They are not in the waits, which "
        "favours Prenota."
    ),
    "prenota_only": _(
        "Requests that only Prenota has booked: {count}. They are not in the waits, though their "
        "times were closed to Prenota's other requests."
    ),
    "displaced": _(
        "Requests that Prenota had to book again, because the hospital gave their time to someone "
        "who is not compared: {count}. This counts against Prenota."
    ),
    "guessed": _(
        "Requests matched to an appointment only by patient and visit, since it names no request: "
        "{count}."
    ),
    "unchecked": _(
        "Requests whose appointment at the hospital names no known slot: {count}. Only its clashes "
        "are checked, and its time was not freed for Prenota."
    ),
}


class Outcome(TypedDict):
    """How one side has booked a request."""

    start: int
    last: int
    """The start of its last session."""
    preferences: int
    preferences_met: int
    breaches: list[str]


class Record(TypedDict):
    resourceType: str
    id: str
    """The id of the request."""
    state: Literal["compared", "booked before", "withdrawn", "handed over"]
    """A request is `handed over` once Prenota really books its service."""
    patient: NotRequired[str]
    visit: NotRequired[str]
    priority: NotRequired[str]
    since: NotRequired[int]
    deadline: NotRequired[int | None]
    hospital: NotRequired[Outcome | None]
    prenota: NotRequired[Outcome | None]
    guessed: NotRequired[list[str]]
    """Its Appointments at the hospital that name no request."""
    refused: NotRequired[bool]
    unchecked: NotRequired[bool]
    displaced: NotRequired[bool]


def is_compared(record: Record) -> bool:
    is_frozen = record["state"] == "handed over" and bool(record.get("hospital"))
    return "since" in record and (record["state"] == "compared" or is_frozen)


def compare(records: Collection[Record], since: int, now: int) -> Json:
    """The waits and shares are those of the requests that both sides have booked."""
    counted = list(filter(is_compared, records))
    both = [one for one in counted if one.get("hospital") and one.get("prenota")]
    sides = Counter((bool(one.get("hospital")), bool(one.get("prenota"))) for one in counted)
    counts = {
        "hospital_only": sides[True, False],
        "prenota_only": sides[False, True],
        **{
            name: sum(bool(one.get(name)) for one in counted)
            for name in ("refused", "displaced", "guessed", "unchecked")
        },
    }
    figures = {side: _figures(both, side, now) for side in SIDES}
    broken = {
        side: Counter(rule for one in counted if (own := one.get(side)) for rule in own["breaches"])
        for side in SIDES
    }
    return {
        "from": format_instant(since),
        "to": format_instant(now),
        "requests": len(counted),
        "booked_by_both": len(both),
        "booked_by_neither": sides[False, False],
        "by_class": [
            {"class": name, "requests": own["requests"]}
            | {side: figures[side][name] for side in SIDES}
            for name, own in figures["hospital"].items()
        ],
        "breaches": [
            {"rule": rule} | {side: broken[side][rule] for side in SIDES}
            for rule in sorted({*broken["hospital"], *broken["prenota"]})
        ],
        "caveats": counts,
    }


def caveats(comparison: Json) -> list[Text]:
    """Says what makes the comparison unfair, leaving out what does not apply."""
    counts = comparison["caveats"]
    return [
        text.format(count=counts[name]) if name in counts else text
        for name, text in CAVEATS.items()
        if counts.get(name, 1)
    ]


def comparison_rows(comparison: Json) -> Iterator[Json]:
    """Flattens the comparison into one table, for a spreadsheet."""
    period = {name: comparison[name] for name in ("from", "to")}
    for group in comparison["by_class"]:
        for figure in group["hospital"]:
            values = {side: group[side][figure] for side in SIDES}
            yield period | {"class": group["class"], "figure": figure} | values
    for row in comparison["breaches"]:
        values = {side: row[side] for side in SIDES}
        yield period | {"class": "all", "figure": f"breaches of {row['rule']}"} | values


def _outcome(record: Record, side: Side) -> Outcome:
    outcome = record[side]
    assert outcome is not None
    return outcome


def _figures(records: Sequence[Record], side: Side, now: int) -> dict[str, Json]:
    """Returns one side's figures for each urgency, and last for `all`."""
    rows, unmet = [], Counter[str]()
    for record in records:
        booked, deadline = _outcome(record, side), record["deadline"]
        rows.append(
            RequestRow(
                *(record["priority"], "", record["since"], deadline, booked["start"]),
                late=deadline is not None and booked["last"] > deadline,
                preferences=booked["preferences"],
                preferences_met=booked["preferences_met"],
            )
        )
        unmet.update((record["priority"], "all") if NEEDS.intersection(booked["breaches"]) else ())
    found = compute_indicators(rows, (), 0, now)
    groups = [*found["by_class"], found["overall"] | {"class": "all"}] if rows else []
    return {
        one["class"]: {name: one[name] for name in ("requests", *_FIGURES)}
        | {"needs_met_share": round(1 - unmet[one["class"]] / one["requests"], 4)}
        for one in groups
    }
