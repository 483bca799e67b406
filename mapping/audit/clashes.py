"""The rules against using a seat, a doctor or a patient twice.

What was already taken is only compared with the sessions under audit, never with itself.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from mapping.audit.placed import Breach, Placed
from mapping.geography import km_between
from mapping.model import Mode, Problem, Site
from mapping.policy import Rules


class _Span(NamedTuple):
    start: int
    end: int
    name: str
    audited: bool
    shared_slots: tuple[str, ...] = ()


class _Stay(NamedTuple):
    span: _Span
    site: Site | None


def seats(placed: Sequence[Placed]) -> Iterator[Breach]:
    taken = Counter(key for one in placed for key in one.session.slots)
    for one in placed:
        for slot in one.slots:
            if taken[slot.key] > slot.seats:
                message = f"It has {taken[slot.key]} sessions, and room for {slot.seats}."
                yield Breach("no_free_slot", slot.key, message)


def staff(problem: Problem, placed: Sequence[Placed]) -> Iterator[Breach]:
    diaries: dict[str, set[_Span]] = defaultdict(set)
    for one in placed:
        for slot in one.slots:
            for member in problem.calendars[slot.calendar].staff:
                diaries[member].add(_Span(slot.start, slot.end, slot.key, True))
    for taken in problem.commitments:
        for member in taken.staff:
            if member in diaries:
                diaries[member].add(_Span(taken.start, taken.end, taken.key, False, taken.slots))
    for member, diary in diaries.items():
        for first, second in _overlaps(diary):
            if first.name not in second.shared_slots and second.name not in first.shared_slots:
                yield Breach("doctor_busy", member, f"{first.name} overlaps {second.name}.")


def patients(problem: Problem, rules: Rules, placed: Sequence[Placed]) -> Iterator[Breach]:
    diaries: dict[str, list[_Stay]] = defaultdict(list)
    entries = Counter(one.patient.key for one in placed)
    entries.update(patient for taken in problem.commitments for patient in taken.patients)
    for one in placed:
        if entries[one.patient.key] > 1:
            span = _Span(one.session.start, one.session.end, one.label, True)
            diaries[one.patient.key].append(_Stay(span, one.site))
    for taken in problem.commitments:
        for patient in taken.patients:
            if patient in diaries:
                site = None if taken.site is None else problem.sites.get(taken.site)
                span = _Span(taken.start, taken.end, taken.key, False)
                diaries[patient].append(_Stay(span, site))
    for patient, diary in diaries.items():
        for first, second in _overlaps(stay.span for stay in diary):
            yield Breach("patient_busy", patient, f"{first.name} overlaps {second.name}.")
        for message in _hurried(rules, diary):
            yield Breach("travel_time", patient, message)


def _overlaps(spans: Iterable[_Span]) -> Iterator[tuple[_Span, _Span]]:
    running: list[_Span] = []
    for span in sorted(spans):
        running = [other for other in running if other.end > span.start]
        for other in running:
            if (span.audited or other.audited) and other.start < span.end:
                yield other, span
        running.append(span)


def _hurried(rules: Rules, diary: list[_Stay]) -> Iterator[str]:
    """Each arrival is compared with the latest departure from every site."""
    departures: dict[tuple[str, bool], tuple[_Span, Site]] = {}
    for span, site in sorted(diary, key=lambda stay: stay.span):
        if site is None:
            continue
        for before, origin in departures.values():
            if (span.audited or before.audited) and before.end <= span.start:
                needed = journey_minutes(rules, origin, site)
                if span.start - before.end < needed * 60:
                    yield (
                        f"{(span.start - before.end) // 60} minutes lie between {before.name} "
                        f"and {span.name}, and the journey takes {needed}."
                    )
        latest = departures.get((site.key, span.audited))
        if latest is None or latest[0].end < span.end:
            departures[site.key, span.audited] = span, site


def journey_minutes(rules: Rules, origin: Site, destination: Site) -> int:
    at_home = [site.mode != Mode.ON_SITE for site in (origin, destination)]
    if any(at_home):
        return 0 if all(at_home) else rules.travel_minutes
    if origin.building == destination.building:
        return 0
    km = km_between(origin.position, destination.position) or 0
    return rules.travel_minutes + rules.travel_minutes_per_km * km
