"""Clingo's check of a finished schedule, where a site has no rules of its own.

Python can go on while Clingo grounds. So what needs no schedule is grounded while one is being
found, and the rest while the caller explains it.
"""

from collections.abc import Callable

from adapter.solver import proposal
from adapter.solver.first_pass import stages_of
from adapter.solver.market import Market, Plan
from adapter.solver.stages import Stages, in_background
from mapping.asp.supply import OPENING_PREDICATES
from mapping.errors import SolverError

_SCHEDULE = frozenset({"shortlisted", "shortlist", "book", "booked", "distance"})
_BOOK = """
shortlisted.
shortlist(Request, Session, Opening) :- proposed(Request, Session, Opening).
book(Request, Session, Opening) :- proposed(Request, Session, Opening).
booked(Request) :- proposed(Request, 1, _Opening).
"""


class Check:
    """Serves for one schedule."""

    def __init__(self, market: Market) -> None:
        """Where the schedule will use most of the openings, all are stated now."""
        self._market = market
        self._states_all = len(market.openings) <= 2 * sum(it.sessions for it in market.needs)
        self._stages = in_background(self._prepared)

    def cost(self, plans: list[Plan], meanwhile: Callable[[], object] = lambda: None) -> int:
        """What Clingo counts for the plans. Raises `SolverError` if they break a rule."""
        facts = [
            *(() if self._states_all else proposal.about_openings(self._market, plans)),
            *proposal.about_journeys(self._market, plans),
            *proposal.about_sessions(self._market, "proposed", plans),
        ]
        atoms = self._stages.result().check(facts, _BOOK, meanwhile)
        if atoms is None:
            raise SolverError("Clingo rejected the pricer's schedule; please report this")
        return proposal.cost_shown(atoms)

    def _prepared(self) -> Stages:
        stages, show = stages_of(self._market.part.facts), proposal.SHOW_COST
        if self._states_all:
            openings = "".join(proposal.about_openings(self._market))
            stages.prepare(openings, OPENING_PREDICATES, _SCHEDULE, show)
        else:
            stages.prepare("", frozenset(), _SCHEDULE | OPENING_PREDICATES, show)
        return stages
