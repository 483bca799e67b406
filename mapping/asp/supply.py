"""The facts about the policy, visits, sites, doctors and openings."""

from collections.abc import Iterable, Iterator

from scipy.sparse import csr_array

from mapping.asp.numbering import Numbering
from mapping.asp.openings import Ints, Openings, row_of
from mapping.asp.terms import FOREVER, Terms, checked
from mapping.model import Doctor, Site, Urgency, Visit
from mapping.policy import PERSONAS, WEIGHTS, Policy


def policy_facts(policy: Policy) -> Iterator[str]:
    rules, costs = policy.rules, policy.costs
    yield f"tick({costs.tick})."
    for urgency in Urgency:
        # With no notice at all, a slot must still start after now.
        yield f"notice({urgency.value},{max(1, 60 * rules.notice_minutes.of(urgency))})."
        yield f"waiting_rate({urgency.value},{costs.waiting.of(urgency)})."
    for persona in PERSONAS:
        for name in WEIGHTS:
            points = checked(costs.weight(name, persona), f"the policy's {name}, in points,")
            yield f"weight({persona},{name},{points})."
    for setting, value in (
        ("travel_seconds", 60 * rules.travel_minutes),
        ("travel_seconds_per_km", 60 * rules.travel_minutes_per_km),
        ("home_care_if_town_unknown", int(rules.home_care_if_town_unknown)),
        ("overdue", costs.overdue),
        ("unknown_km", costs.unknown_km),
        ("seniority", costs.points(costs.seniority / 24)),
        ("workload", costs.points(costs.workload)),
        ("idle_quarter_hour", costs.points(costs.idle_quarter_hour)),
    ):
        points = checked(value, f"the policy's {setting}, in points,")
        yield f"setting({setting},{points})."


def visit_facts(visit: Visit, numbers: Numbering, terms: Terms) -> Iterator[str]:
    it = numbers.visits[visit.key]
    for name, holds in (
        ("chronic", visit.chronic),
        ("on_site_only", visit.on_site),
        ("in_person_only", visit.in_person),
    ):
        if holds:
            yield f"{name}({it})."
    if visit.price:
        yield f"price({it},{checked(visit.price, f'the price of {visit.key}')})."
    if visit.minutes:
        yield f"duration({it},{min(60 * visit.minutes, FOREVER)})."
    if visit.experience:
        yield f"needs_experience({it},{terms.experience(visit.experience)})."
    for system, code in sorted(visit.specialties):
        yield f"visit_specialty({it},{terms.word(system)},{terms.word(code)})."


def site_facts(site: Site, numbers: Numbering, terms: Terms) -> Iterator[str]:
    it = numbers.sites[site.key]
    yield f"mode({it},{site.mode.value})."
    yield f"building({it},{numbers.sites[site.building]})."
    if site.accessible:
        yield f"accessible({it})."
    for outer in site.part_of:
        yield f"part_of({it},{numbers.sites[outer]})."
    for catchment in sorted(site.catchments):
        yield f"serves_catchment({it},{terms.word(catchment)})."
    for number, condition in enumerate(site.conditions):
        period = terms.period(condition.start, condition.end)
        when = (
            f"recurring({terms.timetable(condition.hours)},{period})"
            if condition.hours
            else f"between({period})"
        )
        level = checked(condition.level, f"a condition's level at {site.key}")
        yield f"condition({number},{it},{terms.word(condition.kind)},{level},{when})."


def doctor_facts(doctor: Doctor, numbers: Numbering, terms: Terms) -> Iterator[str]:
    it = numbers.staff[doctor.key]
    yield f"doctor({it})."
    for name, word in (("kind", doctor.kind), ("town", doctor.town), ("gender", doctor.gender)):
        if word is not None:
            yield f"doctor_{name}({it},{terms.word(word)})."
    for system, code in sorted(doctor.specialties):
        yield f"doctor_specialty({it},{terms.word(system)},{terms.word(code)})."
    for field, years in sorted(doctor.experience.items()):
        yield f"doctor_years({it},{terms.word(field)},{checked(years, f'years of {doctor.key}')})."
    for language in sorted(doctor.languages):
        yield f"doctor_speaks({it},{terms.word(language)})."
    if doctor.daily_limit is not None:
        yield f"daily_limit({it},{checked(doctor.daily_limit, f'the limit of {doctor.key}')})."


def opening_facts(
    openings: Openings, chosen: Iterable[int], seats: Ints, moments_by_slot: csr_array
) -> Iterator[str]:
    """The facts about some openings and their slots."""
    slots = set()
    for it in chosen:
        yield f"opening({it},{openings.visit[it]},{openings.start[it]},{openings.end[it]})."
        yield f"located({it},{openings.site[it]},{openings.doctor[it]})."
        yield f"local({it},{openings.day[it]},{openings.weekday[it]},{openings.second[it]})."
        if openings.idle[it]:
            yield f"idle({it},{openings.idle[it]})."
        if openings.first_of_day[it]:
            yield f"edge({it},first)."
        if openings.last_of_day[it]:
            yield f"edge({it},last)."
        if openings.kept_for[it] > Urgency.ROUTINE:
            yield f"kept_for({it},{openings.kept_for[it]})."
        for person in row_of(openings.staff, it):
            yield f"attends({it},{person})."
        for slot in openings.slots_of(it):
            slots.add(slot)
            yield f"takes({it},{slot})."
    for slot in sorted(slots):
        yield f"seats({slot},{seats[slot]})."
        for moment in row_of(moments_by_slot, slot):
            yield f"simultaneous({moment},{slot})."
