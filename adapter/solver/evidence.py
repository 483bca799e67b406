"""Why each request got what it got, read from the same tables that decided it."""

from collections import Counter, defaultdict

import numpy as np

from adapter.solver.decision import Decision
from adapter.solver.ledger import Ledger
from adapter.solver.market import SLACK, Market, Plan
from adapter.solver.parts import MOMENT, SEAT
from adapter.solver.pricing import Pricer
from mapping.asp.openings import Flags, grouped
from mapping.asp.tables import ALWAYS, ANYWHERE, EVERYONE, Row, Who
from mapping.findings import Earlier, Served, Unserved
from mapping.phrases import RULES

_ORDER = {rule: place for place, rule in enumerate(RULES)}
_OWN_RULES = _ORDER["patient_busy"] - 0.5


def _rank(rule: str) -> tuple[float, str]:
    """Rules about the visit come first, then the patient's needs, then what others have taken."""
    return _ORDER.get(rule, _OWN_RULES), rule


class Evidence:
    """Looks at the state that the batch leaves, so that the next gives the same reasons."""

    def __init__(self, market: Market, decision: Decision) -> None:
        self._market, self._decision = market, decision
        self._ledger = Ledger(market, decision.plans)
        self._pricer = Pricer(market, np.zeros(len(market.room)))
        self._common: dict[int, tuple[Flags, dict[str, Flags]]] = {}
        self._first: dict[tuple[int, int], int] = {}
        self._holders: dict[int, list[int]] = defaultdict(list)
        for plan in decision.plans:
            for opening in plan.openings:
                for slot in market.openings.slots_of(opening):
                    self._holders[slot].append(plan.request)
        self._closed: dict[str, Flags] = defaultdict(lambda: np.zeros(len(market.openings), bool))
        for row in market.part.tables.barred.get(EVERYONE, ()):
            everywhere = range(len(market.openings))
            self._closed[row.name][market.scopes.select(row.where, row.when, everywhere)] = True

    def served(self, plan: Plan) -> Served:
        market, need = self._market, self._market.needs[plan.request]
        costs: Counter[str] = Counter()
        sessions = defaultdict(set)
        for opening, term, points in self._decision.charges.get(plan.request, ()):
            costs[term] += points
            sessions[term].add(opening)
        met = [wish for wish in need.wishes if len(sessions[wish]) == len(plan.openings)]
        met += [dislike for dislike in need.dislikes if not sessions[dislike]]
        return Served(
            market.numbers[plan.request],
            [market.openings.slots_of(opening) for opening in plan.openings],
            need.persona,
            {term: points for term, points in sorted(costs.items()) if points},
            met,
            [term for term in need.wishes + need.dislikes if term not in met],
            self._earlier(plan),
        )

    def _earlier(self, plan: Plan) -> Earlier | None:
        """Slots before the notice or the window are passed over, unless no later one was missed."""
        market, booked = self._market, self._market.openings.start[plan.openings[0]]
        bars = market.part.tables.barred.get(market.numbers[plan.request], ())
        allowed = max(it.when[1] for it in bars if it.where == ANYWHERE and it.when[0] == "before")
        first, opening = (self._earliest(plan.request, since) for since in (1, allowed))
        if market.openings.start[opening] >= booked:
            opening = first
        if market.openings.start[opening] >= booked:
            return None
        return self._why_not(plan, opening)._replace(in_time=opening != first)

    def _earliest(self, request: int, since: int) -> int:
        span = self._market.spans[request]
        if (span.start, since) not in self._first:
            starts = self._market.openings.start[span.start : span.stop]
            place = int(np.where(starts >= since, starts, np.inf).argmin())
            self._first[span.start, since] = span.start + place
        return self._first[span.start, since]

    def _why_not(self, plan: Plan, opening: int) -> Earlier:
        market, request = self._market, plan.request
        its, span = market.openings, market.spans[request]
        slot = int(its.first_slot[opening])
        rules = [row.name for row in self._covering(market.part.tables.barred, request, opening)]
        rules += [rule for rule, closed in self._closed.items() if closed[opening]]
        if (first := market.may_come_first(request)) is not None and not first[
            opening - span.start
        ]:
            rules.append("session_gap")
        if rules:
            return Earlier(slot, rule=min(rules, key=_rank))
        for taken in its.slots_of(opening):
            others = [other for other in self._holders.get(taken, ()) if other != request]
            if len(others) >= market.part.seats[taken]:
                return Earlier(slot, taken_by=int(market.urgency[others].min()))
        if rule := self._obstacle_to_moving(plan, opening):
            return Earlier(slot, rule=rule)
        there, here = (self._terms(request, it) for it in (opening, plan.openings[0]))
        there.subtract(here)
        if market.part.rules.constraints and there.total() < 0:
            return Earlier(slot, rule="site_rule")
        term = max(sorted(there), key=there.__getitem__, default=None)
        return Earlier(slot, dearer_in=term if term and there[term] > 0 else None)

    def _obstacle_to_moving(self, plan: Plan, opening: int) -> str | None:
        """What stops the plan's first session from moving to the opening."""
        market, ledger = self._market, self._ledger
        own = ledger.uses(Plan(plan.request, plan.openings[:1]))
        for resource, (amount, _) in ledger.uses(Plan(plan.request, (opening,))).items():
            if amount > ledger.left[resource] + own.get(resource, (0, 0))[0] + SLACK:
                reason = market.part.resources[resource].reason
                return MOMENT if reason == SEAT else reason
        stays = ledger.stays[market.needs[plan.request].patient]
        others = np.array([stay for stay in stays if stay not in plan.openings], int)
        for rule, travel in (("patient_busy", False), ("travel_time", True)):
            if len(others) and market.clashes(opening, others, travel=travel).any():
                return rule
        if len(plan.openings) > 1:
            sessions = [market.costs(plan.request)] * len(plan.openings)
            onward = market.steps(plan.request).onward(sessions, 0)[0]
            if np.isinf(onward[opening - market.spans[plan.request].start]):
                return "session_gap"
        return None

    def _covering(self, table: dict[Who, list[Row]], request: int, opening: int) -> list[Row]:
        market = self._market
        site = "site", market.openings.site[opening]
        whos: list[Who] = [market.numbers[request], ("visit", market.needs[request].visit)]
        return [
            row
            for who in (whos if table is market.part.tables.barred else [*whos, EVERYONE])
            for row in table.get(who, ())
            if (
                row.where == site
                if row.when == ALWAYS and row.where[0] == "site"
                else len(market.scopes.select(row.where, row.when, range(opening, opening + 1)))
            )
        ]

    def _terms(self, request: int, opening: int) -> Counter[str]:
        market, terms = self._market, Counter[str]()
        for row in self._covering(market.part.tables.costs, request, opening):
            terms[row.name] += row.amount
        for measure, term, points in market.needs[request].rates:
            span = market.spans[request]
            terms[term] += points * int(market.measure(measure, request)[opening - span.start])
        return terms

    def unserved(self, request: int) -> Unserved:
        """The reason is the first rule, in order, after which no plan is left."""
        market, number = self._market, self._market.numbers[request]
        usable, blocked = self._blocked(request)
        if not usable.any():
            return Unserved(number, SEAT, {})
        reason = None if self._possible(request, usable) else "session_gap"
        ruled_out = {}
        for rule in sorted(blocked, key=_rank):
            if count := int(np.count_nonzero(usable & blocked[rule])):
                ruled_out[rule] = count
                usable = usable & ~blocked[rule]
                if reason is None and not self._possible(request, usable):
                    reason = rule
        if reason is None:
            plan = self._pricer.best(request, ~usable)
            if plan is None:
                reason = "session_gap"
            elif obstacle := self._ledger.obstacle(plan):
                reason = obstacle[0]
            else:
                reason = "site_rule" if market.part.rules.constraints else "time_limit"
        return Unserved(number, reason, ruled_out, int(np.count_nonzero(usable)))

    def _possible(self, request: int, usable: Flags) -> bool:
        market = self._market
        if (sessions := market.needs[request].sessions) == 1:
            return bool(usable.any())
        values = [np.where(usable, 0.0, np.inf)] * sessions
        return bool(market.steps(request).onward(values, 0)[0].min() == 0)

    def _blocked(self, request: int) -> tuple[Flags, dict[str, Flags]]:
        """The openings of the request's span that are still free, and those each rule blocks."""
        market, ledger = self._market, self._ledger
        need, span = market.needs[request], market.spans[request]
        here = slice(span.start, span.stop)
        free, common = self._of_visit(need.visit, span)
        blocked: dict[str, Flags] = defaultdict(lambda: np.zeros(len(span), bool))
        blocked.update((rule, closed.copy()) for rule, closed in common.items())
        for who in (market.numbers[request], ("visit", need.visit)):
            for row in market.part.tables.barred.get(who, ()):
                blocked[row.name][market.scopes.select(row.where, row.when, span)] = True
        for resource, covered in ledger.exhausted(request):
            blocked[market.part.resources[resource].reason] |= covered
        for opening in ledger.stays.get(need.patient, ()):
            blocked["patient_busy"] |= market.clashes(opening, here, travel=False)
            blocked["travel_time"] |= market.clashes(opening, here)
        if need.sessions == 1 and (first := market.may_come_first(request)) is not None:
            blocked["session_gap"] |= ~first
        return free, blocked

    def _of_visit(self, visit: int, span: range) -> tuple[Flags, dict[str, Flags]]:
        if visit not in self._common:
            market, here = self._market, slice(span.start, span.stop)
            free = market.openings.start[here] >= 0
            blocked: dict[str, Flags] = defaultdict(lambda: np.zeros(len(span), bool))
            blocked.update((rule, closed[here].copy()) for rule, closed in self._closed.items())
            blocked[MOMENT] |= self._ledger.rivalled[here]
            cells = market.part.usage[here].tocoo()
            short = cells.data > self._ledger.left[cells.col] + SLACK
            for (row,), places in grouped(*np.array([cells.row, cells.col], int)[:, short]).items():
                resource = market.part.resources[row]
                # A run whose later slot is taken is what the next batch sees as too short.
                blocked["too_short" if resource.reason == SEAT else resource.reason][places] = True
                free[places] &= market.openings.first_slot[here][places] != resource.slot
            self._common[visit] = free, dict(blocked)
        return self._common[visit]
