"""The solvers that are compared. Each is a module with `solve(problem, policy, seconds)`.

They are imported one to a process: OR-Tools carries a HiGHS that clashes with highspy's.
"""

from collections.abc import Sequence
from typing import NamedTuple

from mapping.model.solution import Session

SOLVERS = {
    "prenota": "Prenota",
    "first_come": "First come, first served",
    "greedy": "Greedy by urgency",
    "all_pairs": "Clingo, all pairs",
    "highs": "HiGHS MILP",
    "cp_sat": "CP-SAT",
    "flow": "Min-cost flow",
    "assignment": "SciPy assignment",
}


class Schedule(NamedTuple):
    sessions: Sequence[Session]
    optimal: bool = False
    bound: int | None = None
    note: str = ""


class InexpressibleError(Exception):
    """The problem has rules that this peer's model cannot state."""
