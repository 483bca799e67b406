"""Demand and supply as weekly flows. Week 0 begins now, and time is counted in minutes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

MAX_TARGET_WEEKS = 26
HalfDay = tuple[int, bool]
"""An ISO weekday, and whether it is its afternoon."""
Limit = Literal["doctors", "rooms", "step_free", "budget"]


@dataclass(frozen=True, slots=True)
class Agenda:
    """The Slots of one Schedule that offer the same visits at one site."""

    schedule: str
    site: str
    doctor: str
    """The names, as `site` is."""
    weekly: float
    """The minutes that it opens in a usual week."""
    free: Sequence[float]
    """The minutes that can still be booked, by week."""
    slot_minutes: int
    longest_session: int
    staff: tuple[str, ...]
    room: str | None
    budgets: tuple[int, ...]
    """The indices of the budgets that its chronic visits draw on."""
    half_days: frozenset[HalfDay]


class Stream(NamedTuple):
    """The requests for one visit that have the same target, and may use the same agendas."""

    visit: str
    target_weeks: int
    minutes: tuple[tuple[int, float], ...]
    """For each agenda's index, the minutes that one session takes there."""
    price: int
    """What a session draws from a site's budget."""
    needs_access: bool
    is_urgent: bool


class Demand(NamedTuple):
    """In sessions."""

    backlog: float = 0
    weekly: float = 0


class Allowance(NamedTuple):
    """What is left of a site's budget, and the weeks that it covers."""

    site: str
    amount: int
    weeks: range


class VisitHistory(NamedTuple):
    name: str
    codes: tuple[str, ...]
    recent: int
    """The number of requests from which its arrivals are estimated."""
    unserved: Mapping[str, int]
    """By rule, its open requests that no agenda may take."""


@dataclass(frozen=True, slots=True)
class Capacity:
    weeks: int
    """The target is to be met by the end of this many weeks."""
    agendas: Sequence[Agenda]
    demand: Mapping[Stream, Demand]
    visits: Mapping[str, VisitHistory]
    budgets: Sequence[Allowance] = ()
    busy: Mapping[str, frozenset[HalfDay]] = field(default_factory=dict)
    """When each doctor, device or room has Slots in a usual week."""
    history_days: int = 0
    """0 if the history is too short for any estimate."""
    has_served: bool = True
    """Whether the history has booked or completed requests, and not only the waiting ones."""

    @property
    def horizon(self) -> int:
        return self.weeks + MAX_TARGET_WEEKS
