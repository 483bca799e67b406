"""Writes a whole batch as facts, in pieces, so that each component can get only its own."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property, reduce
from itertools import chain, count, product
from operator import or_
from typing import Any

from mapping.asp import demand, supply
from mapping.asp.arrays import BatchArrays
from mapping.asp.distances import Distances
from mapping.asp.numbering import Numbering
from mapping.asp.openings import RESTRICTIONS, FreeSlots, local_day
from mapping.asp.ranges import refuse_overflow
from mapping.asp.terms import TermWriter, quoted, require_int32
from mapping.asp.timelines import TURNAROUND, Timelines
from mapping.model.geography import km_between, km_to_site
from mapping.model.grouping import grouped
from mapping.model.policy import Policy
from mapping.model.problem import (
    DAY,
    HORIZON,
    MAX_CLINGO_INT,
    Budget,
    Commitment,
    Mode,
    Problem,
    Request,
)


class Facts:
    """The facts of a batch, except those about openings, which `arrays` writes on demand."""

    def __init__(self, problem: Problem, policy: Policy, base: "Facts | None" = None) -> None:
        """With a `base`, it adds bookings of any date to that batch, and keeps its numbers."""
        self.problem = problem
        self.numbers: Numbering = Numbering(problem, base.numbers if base else None)
        numbers = self.numbers
        self.free = FreeSlots(problem, numbers, problem.now - (HORIZON if base else 2 * DAY))
        self.already_used = ""
        """Facts on how much of a site's own limits existing bookings use. The solver sets them."""
        self._timelines = Timelines(problem, policy.rules, self.free)
        self._restricted = self._timelines.restricted()
        for number, slot in enumerate(self.free.slots):
            for restriction in slot.restrictions:
                self._restricted[restriction].add(number)
        if problem.has_turnarounds:
            self._restricted[TURNAROUND] = set()
        ages = {it.ages for it in problem.visits.values()}
        ages |= {it.ages for it in problem.sites.values()}
        self._ages = sorted(filter(None, ages), key=repr)
        self._seats = self.free.seats()
        self.policy = policy
        self._terms = TermWriter(problem.now)
        self._budgets = count()
        self._journeys: set[tuple[frozenset[str], frozenset[str]]] = set()
        self._distances: list[dict[int, int]] = []
        self._sites_of = {
            visit: frozenset(
                calendar.site
                for calendar in self.free.by_visit.get(visit, ())
                if problem.sites[calendar.site].mode is Mode.ON_SITE
            )
            for visit in numbers.visits
        }
        in_order = (problem.requests[key] for key in numbers.requests)
        self._requests = grouped((request.patient, request) for request in in_order)
        commitments = sorted(problem.commitments, key=lambda taken: (taken.start, taken.key))
        self._taken = grouped((key, taken) for taken in commitments for key in set(taken.patients))

        self._visits = ["\n".join(self._visit(key)) for key in numbers.visits]
        self._patients = [
            "\n".join(self._patient(key, self._requests[key], self._taken[key]))
            for key in numbers.patients
        ]
        self._staff = ["", *("\n".join(self._doctor(key)) for key in numbers.staff)]
        self._staff_time = ["", *("\n".join(["", *self._time_of(key)]) for key in numbers.staff)]
        kept = [f"holding_back({self.free.highest_kept()})."]
        kept += [f"restriction({rule})." for rule in sorted(self._restricted)]
        days = (local_day(slot.start, slot.offset) for slot in self.free.slots)
        self._common = "\n".join(
            chain(supply.policy_facts(policy), kept, self._sites(), self._terms.facts(days))
        )

    @cached_property
    def arrays(self) -> BatchArrays:
        """The tables do not need the arrays, so these can be computed while Clingo runs."""
        openings, (moments, rules) = self.free.openings(self._restricted), self._timelines.moments()
        if TURNAROUND in self._restricted and len(openings):
            visits = [self.problem.visits[key] for key in self.numbers.visits]
            instants, too_close = self._timelines.turnarounds(openings, visits)
            marks = openings.restrictions | too_close * (1 << RESTRICTIONS.index(TURNAROUND))
            openings = replace(openings, turnarounds=instants, restrictions=marks)
        distances = Distances.from_rows(self._distances, len(self.numbers.sites))
        refuse_overflow(self.problem, self.policy, openings, distances.furthest)
        timetables = self._terms.timetables
        return BatchArrays(openings, self._seats, moments.T.tocsr(), rules, timetables, distances)

    def facts_about(
        self,
        patients: Iterable[int],
        visits: Iterable[int],
        staff: Iterable[int],
        *,
        with_time: bool = True,
    ) -> str:
        """`with_time` includes the staff's shifts, and the slots that their bookings overlap."""
        return "\n".join(
            chain(
                [self._common],
                (self._staff[it] + (self._staff_time[it] if with_time else "") for it in staff),
                (self._visits[number] for number in visits),
                (self._patients[number] for number in patients),
            )
        )

    def all_facts(self) -> str:
        return self.facts_about(
            *(range(len(x)) for x in (self._patients, self._visits, self._staff))
        )

    def in_parts(self, most_patients: int) -> list[str]:
        """Splits `all_facts` by patient. One patient's table rows never depend on another's, or
        on the staff's time, which only the first part states.
        """
        patients, parts = range(len(self._patients)), -(-len(self._patients) // most_patients)
        others = range(len(self._visits)), range(len(self._staff))
        size = -(-len(patients) // parts)
        return [
            self.facts_about(patients[at : at + size], *others, with_time=at == 0)
            for at in patients[::size]
        ]

    def site_rule_facts(self) -> str:
        """Returns the facts that only a site's rules read: ids, days, all distances and shifts."""
        return "\n".join([self._ids(), *self._patients_for_site_rules(), self._days()])

    def by_patient(self) -> tuple[str, list[str]]:
        """Returns what `all_facts` and `site_rule_facts` say of no patient, and of each one."""
        shared = self.facts_about((), range(len(self._visits)), range(len(self._staff)))
        own = zip(self._patients, self._patients_for_site_rules(), strict=True)
        return "\n".join([shared, self._ids(), self._days()]), ["\n".join(each) for each in own]

    def _ids(self) -> str:
        numbers, visits = self.numbers, self.problem.visits
        return "\n".join(
            chain(
                (f"site_id({n},{quoted(key)})." for key, n in numbers.sites.items()),
                (f"doctor_id({n},{quoted(key)})." for key, n in numbers.staff.items()),
                (
                    f"visit_code({n},{quoted(system)},{quoted(code)})."
                    for key, n in numbers.visits.items()
                    for system, code in sorted(visits[key].codes)
                ),
            )
        )

    def _days(self) -> str:
        shifts = (self._shifts(key) for key in self.numbers.staff if not self._counts_days(key))
        days = (f"open_day({day})." for day in sorted(set(self.arrays.openings.day.tolist())))
        return "\n".join(chain(*shifts, days, [self.already_used]))

    def _patients_for_site_rules(self) -> list[str]:
        found = []
        for key, it in self.numbers.patients.items():
            about = self.problem.patients[key], self._requests[key], self._taken[key]
            distances = (f"distance({it},{site},{km})." for site, km in self._distances[it].items())
            own = demand.site_rule_facts(*about, self.numbers, self._terms)
            found.append("\n".join(chain(distances, own)))
        return found

    def standing(self) -> str:
        """Returns the batch with its existing bookings in place of its free slots, all booked."""
        batch, existing = self.problem, self.problem.standing
        assert existing is not None
        tables = ("requests", "patients", "visits", "sites", "doctors", "calendars")
        merged: dict[str, Any] = {
            name: {**getattr(existing, name), **getattr(batch, name)} for name in tables
        }
        facts = Facts(replace(existing, now=batch.now, **merged), self.policy, self)
        slots = facts.arrays.openings.first_slot.tolist()
        booked = (facts.numbers.requests[facts.free.slots[slot].key] for slot in slots)
        sessions = (f"book({n},1,{it}).candidate({n},{it})." for it, n in enumerate(booked))
        return "\n".join(
            [facts.all_facts(), facts.site_rule_facts(), *facts.arrays.facts_about(), *sessions]
        )

    def _visit(self, key: str) -> Iterator[str]:
        numbers = self.numbers
        yield from supply.visit_facts(self.problem.visits[key], numbers, self._terms)
        calendars = self.free.by_visit.get(key, ())
        for site, doctor in sorted(
            {(numbers.sites[c.site], numbers.doctor(c.doctor)) for c in calendars}
        ):
            yield f"offered({numbers.visits[key]},{site},{doctor})."

    def _patient(self, key: str, requests: list[Request], taken: list[Commitment]) -> Iterator[str]:
        problem, numbers, terms = self.problem, self.numbers, self._terms
        patient, it = problem.patients[key], numbers.patients[key]
        yield from demand.patient_facts(patient, numbers, terms)
        for ages in self._ages:
            yield demand.age_fact(it, patient.born, ages, terms)
        for request in requests:
            yield from demand.request_facts(request, numbers, terms)
        offered = [self._sites_of[request.visit] for request in requests]
        candidates = reduce(or_, offered)
        known = {
            numbers.sites[site]: km
            for site in sorted(candidates)
            if (km := km_to_site(patient, problem.sites[site])) is not None
        }
        self._distances.append(known)
        if len(known) < len(candidates):
            yield from self._unmeasured(requests, known)
        if len(requests) > 1 or requests[0].sessions > 1:
            self._journeys.update(product(offered, offered))
        for commitment in taken:
            if commitment.end > problem.now - 2 * DAY:
                yield demand.busy_fact(it, commitment, numbers, terms)
                if commitment.site and commitment.site in problem.sites:
                    self._journeys.add((frozenset([commitment.site]), candidates))
        for one in taken if self.policy.costs.trip else ():
            at = problem.sites.get(one.site or "")
            if at and at.mode is Mode.ON_SITE and one.is_visit and one.end > problem.now:
                when = f"{local_day(one.start, one.offset)},{terms.period(one.start, one.end)}"
                yield f"visit_ahead({it},{numbers.sites[at.building]},{when})."
        for budget in patient.budgets:
            paid = (commitment for commitment in taken if not commitment.exempt)
            yield self._budget("patient_budget", key, it, budget, paid)

    def _unmeasured(self, requests: list[Request], known: dict[int, int]) -> Iterator[str]:
        """States each site at an unknown distance, with the furthest known one for the visit."""
        for request in requests:
            own = {self.numbers.sites[site] for site in self._sites_of[request.visit]}
            furthest = max((known.get(site, 0) for site in own), default=0)
            for site in sorted(own - known.keys()):
                yield f"unmeasured({self.numbers.requests[request.key]},{site},{furthest})."

    def _budget(
        self, kind: str, key: str, owner: int, budget: Budget, taken: Iterable[Commitment]
    ) -> str:
        spent = sum(
            commitment.price
            for commitment in taken
            if (budget.start is None or budget.start <= commitment.start)
            and (budget.end is None or commitment.start <= budget.end)
        )
        it, amount = next(self._budgets), require_int32(budget.amount, f"a budget of {key}")
        period = self._terms.period(budget.start, budget.end)
        return f"{kind}({it},{owner},{amount},{period}).\nspent({it},{min(spent, MAX_CLINGO_INT)})."

    def _doctor(self, key: str) -> Iterator[str]:
        if key in self.problem.doctors:
            yield from supply.doctor_facts(self.problem.doctors[key], self.numbers, self._terms)

    def _time_of(self, key: str) -> Iterator[str]:
        it = self.numbers.staff[key]
        if self._counts_days(key):
            yield from self._shifts(key)
        for slot, number, may_share in self._timelines.overlaps(key):
            yield f"overlaps_taken({slot},({it},{number}))."
            if may_share:
                yield f"shares_slot({slot},({it},{number}))."

    def _counts_days(self, key: str) -> bool:
        """Whether a built-in rule asks how full a doctor's days are."""
        doctor = self.problem.doctors.get(key)
        return bool(doctor and (doctor.daily_limit is not None or self.policy.costs.workload))

    def _shifts(self, key: str) -> Iterator[str]:
        members, taken = self.free.by_staff.get(key, []), self._timelines.taken[key]
        booked = Counter(local_day(c.start, c.offset) for c in taken if c.is_visit)
        seats: dict[int, int] = defaultdict(int)
        for number, free in zip(members, self._seats[members].tolist(), strict=True):
            slot = self.free.slots[number]
            seats[local_day(slot.start, slot.offset)] += free
        for day, free in sorted(seats.items()):
            yield f"shift({self.numbers.staff[key]},{day},{free},{booked.get(day, 0)})."

    def _sites(self) -> Iterator[str]:
        sites, numbers = self.problem.sites, self.numbers
        chronic = defaultdict(list)
        for taken in self.problem.commitments:
            if taken.chronic and taken.site and taken.site in sites:
                for key in (taken.site, *sites[taken.site].part_of):
                    chronic[key].append(taken)
        for key in sorted(sites):
            yield from supply.site_facts(sites[key], numbers, self._terms)
            for budget in sites[key].budgets:
                yield self._budget("clinic_budget", key, numbers.sites[key], budget, chronic[key])
        for one, other in sorted({pair for trip in self._journeys for pair in product(*trip)}):
            km = km_between(sites[one].position, sites[other].position)
            if km and sites[one].mode is Mode.ON_SITE:
                yield f"km_apart({numbers.sites[one]},{numbers.sites[other]},{km})."


def program(problem: Problem, policy: Policy) -> str:
    """Returns all the facts of a batch. With `encodings/`, they are a program for plain Clingo."""
    facts = Facts(problem, policy)
    openings = facts.arrays.openings
    lines = chain(
        [facts.all_facts(), facts.site_rule_facts()],
        facts.arrays.facts_about(),
        (f"request_id({n},{quoted(key)})." for key, n in facts.numbers.requests.items()),
        (
            f"first_slot_id({n},{quoted(facts.free.slots[slot].key)})."
            for n, slot in enumerate(openings.first_slot.tolist())
        ),
    )
    return "\n".join(lines) + "\n"
