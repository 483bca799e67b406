"""The instances and trials that are measured, and their outcomes."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

GB = 10**9

Status = Literal["optimal", "feasible", "time cap", "memory cap", "cannot express", "failed"]


class Instance(NamedTuple):
    scenario: str
    supply: str
    patients: int
    seed: int = 0

    @property
    def policy(self) -> str:
        return "default" if self.scenario == "hospital" else "paper"

    def __str__(self) -> str:
        supply = "" if self.scenario == "hospital" else f" {self.supply}"
        return f"{self.scenario}{supply} {self.patients:,}"


class Trial(NamedTuple):
    solver: str
    instance: Instance
    time_limit: float

    @property
    def time_cap(self) -> float:
        """When a solver that has overrun its time limit is stopped."""
        return self.time_limit * 1.25 + 2


@dataclass(frozen=True)
class Outcome:
    status: Status
    seconds: float
    memory: int = 0
    """The peak of the resident bytes of the process and all its descendants."""
    counts: tuple[int, ...] = ()
    """The requests booked of each urgency, most urgent first."""
    cost: int | None = None
    bound: int | None = None
    note: str = ""

    @property
    def quality(self) -> tuple[tuple[int, ...], int]:
        """More is better, and any schedule is better than none."""
        return self.counts, -(self.cost or 0)

    @property
    def gap(self) -> float | None:
        """How far the cost lies above the solver's own bound."""
        return None if self.cost is None or self.bound is None else excess(self.cost, self.bound)


def excess(cost: int, base: int) -> float:
    return (cost - base) / max(1, abs(base))
