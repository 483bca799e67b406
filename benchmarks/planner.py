"""Checks the capacity planner against the simulation, on seeded booking offices.

    python -m benchmarks.planner [--seeds 0 1 2 3 4 5] [--load 1.3]

Each office gets the sessions that the planner names as Slots, and then half of each visit's. The
target is met if nine in ten requests of the last two weeks are booked within it, for each visit.
Exits with 1 unless the hours named meet it, and half of them do not.
"""

import argparse
import sys
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from datetime import datetime, time, timedelta
from functools import partial

from adapter.files.policy import load_policy
from adapter.operations.planning import capacity_of, plan
from adapter.repository.history import ResourceHistory
from adapter.scenarios.cup import ZONE, CupOffice
from adapter.scenarios.elements import slot_resource
from adapter.simulation.comparison import PRENOTA, simulate
from mapping.fhir import Entry, Json
from mapping.model.grouping import grouped
from mapping.model.policy import Policy
from mapping.model.problem import DAY

NOW = int(datetime(2026, 3, 2, 7, tzinfo=ZONE).timestamp())
WEEKS, TARGET_DAYS, SHARE_IN_TIME = 8, 14, 0.9
DAYS_BY_CLASS = {"U": 3, "B": 10}
SLOT = timedelta(minutes=30)


class ExtendedOffice(CupOffice):
    def __init__(self, seed: int, load: float, sessions: list[Json], share: float) -> None:
        super().__init__(seed, NOW, load)
        self.further: list[tuple[Json, int]] = []
        for own in grouped((one["visit"], one) for one in sessions).values():
            slots = [(one, place) for one in own for place in range(round(2 * one["hours"]))]
            self.further += slots[: round(share * len(slots))]

    def _slots(self, day: int) -> Iterator[Json]:
        yield from super()._slots(day)
        today = self._date(day)
        for number, (session, place) in enumerate(self.further):
            if session["weekday"] == today.isoweekday():
                opens = time(14 if session["afternoon"] else 8, 30)
                start = datetime.combine(today, opens, ZONE) + place * SLOT
                times = start.isoformat(), (start + SLOT).isoformat()
                key = f"Slot/further-{day}-{number}"
                yield slot_resource(key, session["schedule"], "free", *times)


def share_in_time(entries: list[Entry]) -> float:
    """Counts from the resources alone, and returns the share of the visit that is worst off."""

    def seconds(text: str) -> float:
        return datetime.fromisoformat(text).timestamp()

    by_type = grouped((one.resource["resourceType"], one.resource) for one in entries)
    starts = {
        one["basedOn"][0]["reference"]: seconds(one["start"])
        for one in by_type["Appointment"]
        if one["status"] in ("booked", "fulfilled")
    }
    asked, in_time = Counter[str](), Counter[str]()
    for order in by_type["ServiceRequest"]:
        made, start = seconds(order["authoredOn"]), starts.get(f"ServiceRequest/{order['id']}")
        if made > NOW + (WEEKS - 2) * 7 * DAY and order["status"] != "revoked":
            days = DAYS_BY_CLASS.get(order["category"][0]["coding"][0]["code"], TARGET_DAYS)
            asked[order["code"]["text"]] += 1
            in_time[order["code"]["text"]] += start is not None and (start - made) // DAY <= days
    return min(in_time[visit] / asked[visit] for visit in asked)


def trial(policy: Policy, load: float, seed: int) -> tuple[float, float, float]:
    history = ResourceHistory(CupOffice(seed, NOW, load).initial_entries())
    found = plan(capacity_of(history, policy, NOW, WEEKS, TARGET_DAYS))
    offices = (ExtendedOffice(seed, load, found["sessions"], share) for share in (1, 0.5))
    runs = (simulate(it, PRENOTA, policy, seed=seed, days=7 * WEEKS) for it in offices)
    whole, half = (share_in_time(run.entries) for run in runs)
    return found["hours"], whole, half


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(6))
    parser.add_argument("--load", type=float, default=1.3, help="demand over supply")
    given, failed = parser.parse_args(), False
    with ProcessPoolExecutor(2) as pool:
        results = pool.map(partial(trial, load_policy("cup"), given.load), given.seeds)
        for seed, (hours, whole, half) in zip(given.seeds, results, strict=True):
            print(f"seed {seed}: {hours} h a week, in time {whole:.1%}; with half {half:.1%}")
            failed |= not half < SHARE_IN_TIME <= whole
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
