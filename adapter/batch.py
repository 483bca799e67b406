"""One batch from top to bottom: read, solve, write, and again for what another writer spoiled."""

import logging
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

from adapter.booking import Outcome
from adapter.report import report
from adapter.solver import SiteRules, solve
from mapping.answer import Answer, Skipped
from mapping.fhir import Change, Entry, Hospital, Json, ParseCache, Version, changes, read_hospital
from mapping.model import Code, Problem
from mapping.policy import Policy

log = logging.getLogger(__name__)

MOST_ROUNDS = 12
MOST_IDLE_ROUNDS = 4
"""Rounds in a row in which nothing lands."""
CONTENDED = "another writer is changing it, its Task or its Slots; the next batch tries again"
IN_ROUNDS = "the batch was booked in several rounds, and the bound takes the other rounds as given"


class Record(Protocol):
    """Where the hospital's resources are kept."""

    @property
    def version(self) -> Version | None: ...

    @property
    def base_url(self) -> str | None: ...

    def entries(self) -> Iterable[Entry]:
        """All that a batch needs, as it is now."""

    def write(self, changes: Sequence[Change]) -> Outcome: ...


@dataclass(frozen=True, slots=True)
class Batch:
    report: Json
    hospital: Hospital
    """As it was last read."""
    unwritten: int = 0
    """How many requests the record would not take a write for. The report lists them as skipped."""


def run_batch(
    record: Record,
    policy: Policy,
    now: int,
    *,
    rules: SiteRules | None = None,
    time_limit: float = 45,
    cluster: str | None = None,
    tag: Code | None = None,
    cache: ParseCache | None = None,
    dry_run: bool = False,
) -> Batch:
    cache = cache or ParseCache()
    rounds = _Rounds()
    while True:
        hospital = read_hospital(
            record.entries(),
            policy,
            now,
            version=record.version,
            base_url=record.base_url,
            cache=cache,
        )
        problem = rounds.still_to_solve(hospital.problem)
        answer = Answer("optimal", 0, 0)
        if problem.requests:
            answer = solve(problem, policy, rules=rules, time_limit=time_limit, cluster=cluster)
        if dry_run:
            return Batch(report(answer, hospital), hospital)
        writes = changes(hospital, _urgent_first(answer, problem), tag=tag)
        writes = [change for change in writes if change.request not in rounds.given_up]
        outcome = record.write(writes) if writes else Outcome()
        if not rounds.need_another(hospital, answer, outcome):
            return rounds.batch(hospital, answer, outcome)
        log.info("reading afresh for %d requests", len(outcome.lost) + len(outcome.refused))


def _urgent_first(answer: Answer, problem: Problem) -> Answer:
    """They are written first, so they are the least likely to lose their Slots."""
    booked = sorted(answer.booked, key=lambda each: -problem.requests[each.request].urgency)
    return replace(answer, booked=tuple(booked))


class _Rounds:
    """What the rounds of one batch have come to."""

    def __init__(self) -> None:
        self.given_up: dict[str, str] = {}
        self._booked: list[Json] = []
        self._landed: list[Answer] = []
        """The answer of each round that booked, cut down to what landed."""
        self._suspect: dict[str, set[str]] = {}
        """The Slots of each booking that was refused once: the fault may be theirs."""
        self._count = self._idle = 0

    def still_to_solve(self, problem: Problem) -> Problem:
        if not self._count:
            return problem
        done = {*self.given_up, *(booking["request"] for booking in self._booked)}
        suspect = {slot for slots in self._suspect.values() for slot in slots}
        return replace(
            problem,
            requests={key: each for key, each in problem.requests.items() if key not in done},
            slots={key: each for key, each in problem.slots.items() if key not in suspect},
        )

    def need_another(self, hospital: Hospital, answer: Answer, outcome: Outcome) -> bool:
        landed = _only(answer, outcome.landed)
        if landed.booked:
            self._landed.append(landed)
            self._booked += report(landed, hospital)["booked"]
        self._count += 1
        self._idle = 0 if outcome.landed else self._idle + 1
        for request, reason in outcome.refused.items():
            slots = {slot for each in _only(answer, {request}).sessions for slot in each.slots}
            if slots and request not in self._suspect:
                self._suspect[request] = slots
            else:
                self._suspect.pop(request, None)
                self.given_up[request] = reason
        if self._count >= MOST_ROUNDS or self._idle >= MOST_IDLE_ROUNDS:
            return False
        if outcome.lost:
            time.sleep(0.2 * self._idle)
        return bool(outcome.lost or outcome.refused)

    def batch(self, hospital: Hospital, last: Answer, outcome: Outcome) -> Batch:
        unwritten = self.given_up | outcome.refused | dict.fromkeys(outcome.lost, CONTENDED)
        answers = self._landed or [_only(last, set())]
        whole = Answer(
            answers[0].status if len(answers) == 1 else "feasible",
            sum(each.cost for each in answers),
            sum(each.bound for each in answers),
            waiting=tuple(each for each in last.waiting if each.request not in unwritten),
            most_booked=all(each.most_booked for each in answers),
        )
        skipped = [Skipped(request, reason) for request, reason in sorted(unwritten.items())]
        decisions = report(whole, hospital, skipped=skipped)
        decisions["booked"] = self._booked
        if len(answers) > 1:
            decisions["warnings"].append(IN_ROUNDS)
        return Batch(decisions, hospital, len(unwritten))


def _only(answer: Answer, requests: set[str]) -> Answer:
    """Some of an answer's bookings. They are no further from their bound than the whole is."""
    booked = tuple(each for each in answer.booked if each.request in requests)
    if len(booked) == len(answer.booked):
        return answer
    cost = sum(sum(each.costs.values()) for each in booked)
    bound = cost - (answer.cost - answer.bound) if booked else 0
    return replace(answer, status="feasible", cost=cost, bound=bound, booked=booked)
