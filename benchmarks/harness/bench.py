"""Runs each trial once, and keeps its outcome on disk so that a long run can be resumed."""

import json
from bisect import insort
from dataclasses import asdict, dataclass, field
from itertools import product
from operator import attrgetter
from pathlib import Path

from adapter.files import write_atomically
from benchmarks.harness import parent
from benchmarks.harness.trial import GB, Instance, Outcome, Trial, excess
from benchmarks.peers import SOLVERS

TIME_LIMIT = 45.0
_SECONDS = attrgetter("seconds")
_COLUMNS = ("solver", "result", "seconds", "peak GB", "booked", "cost", "over best", "own gap")


@dataclass
class Bench:
    results: Path
    seed: int = 0
    scale: float = 1.0
    time_limit: float = TIME_LIMIT
    memory_cap: int = 8 * GB
    outcomes: dict[str, Outcome] = field(default_factory=dict)

    def resume(self) -> None:
        """Failed trials are run again."""
        stored = json.loads(self.results.read_text("utf-8")) if self.results.exists() else {}
        for key, fields in stored.items():
            fields["counts"] = tuple(fields["counts"])
            if fields["status"] != "failed":
                self.outcomes[key] = Outcome(**fields)

    def instance(self, scenario: str, supply: str, patients: int) -> Instance:
        return Instance(scenario, supply, max(1, round(patients * self.scale)), self.seed)

    def run(
        self, solver: str, instance: Instance, time_limit: float | None = None, repeat: int = 0
    ) -> Outcome:
        trial = Trial(solver, instance, time_limit or self.time_limit)
        key = f"{solver}, {instance}, seed {instance.seed}, {trial.time_limit:g} s"
        key += f", repeat {repeat}" if repeat else ""
        if key not in self.outcomes:
            self.outcomes[key] = parent.run(trial, self.memory_cap)
            stored = {name: asdict(outcome) for name, outcome in self.outcomes.items()}
            self.results.parent.mkdir(parents=True, exist_ok=True)
            write_atomically(self.results, json.dumps(stored, indent=1))
        return self.outcomes[key]

    def compare(
        self, instance: Instance, *solvers: str, time_limit: float | None = None, rounds: int = 1
    ) -> dict[str, Outcome]:
        """Runs the solvers in turn, and prints the median trial of each in a Markdown table."""
        print(f"\n{instance}, time limit {time_limit or self.time_limit:g} s\n", flush=True)
        trials: dict[str, list[Outcome]] = {solver: [] for solver in solvers}
        for repeat, solver in product(range(rounds), solvers):
            insort(trials[solver], self.run(solver, instance, time_limit, repeat), key=_SECONDS)
        outcomes = {solver: own[rounds // 2] for solver, own in trials.items()}
        best = max(outcomes.values(), key=lambda outcome: outcome.quality)
        rows: list[tuple[str, ...]] = [_COLUMNS, ("---",) * len(_COLUMNS)]
        rows += [(SOLVERS[solver], *_cells(one, best)) for solver, one in outcomes.items()]
        if rounds > 1:
            spreads = (f"{own[0].seconds:.2f}-{own[-1].seconds:.2f}" for own in trials.values())
            column = f"seconds in {rounds} trials", "---", *spreads
            rows = [(*row, cell) for row, cell in zip(rows, column, strict=True)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        for row in rows:
            print("|", " | ".join(map(str.ljust, row, widths)), "|", flush=True)
        return outcomes


def _cells(outcome: Outcome, best: Outcome) -> tuple[str, ...]:
    result = f"{outcome.status}: {outcome.note}" if outcome.note else outcome.status
    used = f"{outcome.seconds:.2f}", f"{outcome.memory / GB:.2f}"
    if outcome.cost is None or best.cost is None:
        return result, *used, "", "", "", ""
    as_many = outcome.counts == best.counts
    return (
        result,
        *used,
        "/".join(map(str, outcome.counts)),
        f"{outcome.cost:,}",
        f"{excess(outcome.cost, best.cost):.3%}" if as_many else "books fewer",
        "" if outcome.gap is None else f"{outcome.gap:.3%}",
    )
