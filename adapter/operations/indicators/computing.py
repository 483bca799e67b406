"""Computes indicators from FHIR resources. Clingo derives personas and the preferences met."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence

from adapter.processes import threads
from adapter.repository.history import ResourceHistory
from adapter.solver.asp.encodings import NO_OPTIMISATION, first_answer_set, ground
from mapping.fhir import Entry, Json, ParseCache, Version
from mapping.fhir.raw import has_tag
from mapping.indicators import DEFAULT_PERIOD_DAYS, compute_indicators
from mapping.indicators.history import read_history
from mapping.indicators.preferences import SHOW, PreferenceFit, PreferenceQuery, RequestSessions
from mapping.model.memory import gc_paused
from mapping.model.policy import Policy
from mapping.model.problem import DAY, Code

_AT_ONCE = 500
"""The number of requests in one ASP program, which limits Clingo's memory."""


@gc_paused()
def indicators_of(
    entries: Iterable[Entry],
    policy: Policy,
    now: int,
    *,
    days: int = DEFAULT_PERIOD_DAYS,
    version: Version | None = None,
    base_url: str | None = None,
    cache: ParseCache | None = None,
    is_ours: Callable[[Json], bool] = lambda _: True,
) -> Json:
    start = now - days * DAY
    history = read_history(
        entries,
        policy,
        start,
        now,
        version=version,
        base_url=base_url,
        cache=cache,
        is_ours=is_ours,
    )
    fits = dict(fits_of([course for _, course in history.requests], policy, now))
    requests = []
    for case, course in history.requests:
        persona, met, missed = fits[course.request.key]
        count = len(met) + len(missed)
        requests.append(case._replace(persona=persona, preferences=count, preferences_met=len(met)))
    return compute_indicators(requests, history.seats, start, now) | {
        "unreadable": history.unreadable
    }


def indicators_from(
    history: ResourceHistory, policy: Policy, now: int, days: int = DEFAULT_PERIOD_DAYS
) -> Json:
    entries, version, base_url, is_ours = history
    return indicators_of(
        entries, policy, now, days=days, version=version, base_url=base_url, is_ours=is_ours
    )


def tagged_with(tag: Code | None) -> Callable[[Json], bool]:
    return lambda resource: has_tag(resource, tag)


def fits_of(
    courses: Sequence[RequestSessions], policy: Policy, now: int
) -> Iterator[tuple[str, PreferenceFit]]:
    """Yields each request's key with its persona and the preferences that were met."""

    def fits(some: list[RequestSessions]) -> list[tuple[str, PreferenceFit]]:
        question = PreferenceQuery(some, policy, now)
        atoms = first_answer_set(ground(question.facts(), "", SHOW, NO_OPTIMISATION)) or []
        return list(zip((course.request.key for course in some), question.fits(atoms), strict=True))

    with threads(2) as pool:  # Clingo grounds without the GIL.
        for found in pool.map(fits, _in_chunks(courses)):
            yield from found


def _in_chunks(courses: Sequence[RequestSessions]) -> Iterator[list[RequestSessions]]:
    by_patient = defaultdict(list)
    for course in courses:
        by_patient[course.patient.key].append(course)
    lot: list[RequestSessions] = []
    for own in by_patient.values():
        lot += own
        if len(lot) >= _AT_ONCE:
            yield lot
            lot = []
    if lot:
        yield lot
