"""Builds the scheduling problem from FHIR: the open requests and the Slots that they could take."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace

from mapping.fhir.resolve.arrivals import arrivals
from mapping.fhir.resolve.bookings import standing_problem
from mapping.fhir.resolve.catalogue import VisitMatcher
from mapping.fhir.resolve.index import ParseCache
from mapping.fhir.resolve.links import LinkResolver
from mapping.fhir.resolve.queue import RequestQueue
from mapping.fhir.resolve.resolved import RECENT_WORK, ResolvedRequest, ResolvedResources
from mapping.fhir.resolve.supply import SlotSupply
from mapping.fhir.resolve.vacancies import Vacancies
from mapping.fhir.types import EarlierWish, Entry, Hospital, Version, WriteContext
from mapping.model.memory import gc_paused
from mapping.model.policy import Policy
from mapping.model.problem import Code, published_slot


@gc_paused()
def read_hospital(
    entries: Iterable[Entry],
    policy: Policy,
    now: int,
    *,
    version: Version | None = None,
    base_url: str | None = None,
    cache: ParseCache | None = None,
) -> Hospital:
    """Skips and reports unusable resources. Raises InputError only if the input is mostly STU3."""
    return build_hospital(ResolvedResources(entries, policy, now, version, base_url, cache), {})


@gc_paused()
def build_hospital(
    resolved: ResolvedResources,
    lifted: Mapping[str, str],
    *,
    by_hand: bool = False,
    with_standing: bool = False,
) -> Hospital:
    """Builds the problem, and collects what is needed to write its solution back as FHIR.

    `lifted` maps each Appointment that is about to be cancelled to a sentence on why. Its request
    is open again, but its time stays taken. `by_hand` says that a person is choosing the time.
    `with_standing` adds the existing Appointments, for a site's own limits to count.
    """
    queue, timetable = RequestQueue(resolved, lifted, by_hand), resolved.timetable
    wanted = queue.open | queue.wishing_earlier
    visits = {one.visit.key: one.visit for one in wanted.values()}
    matcher = VisitMatcher(resolved.catalogue, visits.values())
    vacancies = Vacancies(timetable, matcher.visits_by_key)
    supply = SlotSupply(timetable, resolved.closures, matcher, vacancies)
    offered = set[str]().union(*{calendar.visits for calendar in supply.calendars.values()})
    problem = resolved.problem(wanted, supply, timetable.booked, resolved.now - RECENT_WORK)
    links = LinkResolver(resolved, queue.open, lifted, offered, by_hand=by_hand)
    requests = {key: links.linked(one.request) for key, one in queue.open.items()}
    wishes = {key: _linked_wish(resolved, queue, key, lifted) for key in queue.wishes}
    problem = replace(problem, requests=requests, arrivals=arrivals(resolved, visits))
    if with_standing and wanted:
        problem = replace(problem, standing=standing_problem(resolved))
    unmatched = _unmatched(resolved, queue.open.values(), offered, matcher)
    pieces = Counter(one.block for one in supply.slots.values() if one.block not in (None, one.key))
    items = resolved.index.items
    slots = [items.get(key) or items[published_slot(key)] for key in supply.slots]
    source = WriteContext(
        orders=queue.orders,
        slots={item.key: item.resource for item in slots},
        seat_bookings={
            item.key: max(item.record.bookings, timetable.ours_in_slot.get(item.key, 0))
            for item in slots
            if item.record.capacity > 1 or item.key in pieces
        },
        actors={
            key: resolved.schedules.participants(*own) for key, own in supply.schedules.items()
        },
        pieces={key: count for key, count in pieces.items() if key},
    )
    return Hospital(
        problem=problem,
        version=resolved.version,
        skipped=resolved.notes.all_skipped(),
        waiting=tuple(queue.waiting),
        closed=tuple(queue.closed),
        warnings=resolved.notes.warnings(),
        warned=resolved.notes.folded(),
        unmatched=unmatched,
        source=source,
        language=resolved.policy.language,
        asks_to_confirm=resolved.policy.messages.enabled,
        courses=queue.courses,
        wishes=wishes,
    )


def _linked_wish(
    resolved: ResolvedResources, queue: RequestQueue, key: str, lifted: Collection[str]
) -> EarlierWish:
    """An earlier time must keep the links that the present one does."""
    wish, unbooked = queue.wishes[key], {key: queue.wishing_earlier[key]}
    links = LinkResolver(resolved, unbooked, {*lifted, wish.session.appointment}, ())
    return wish._replace(request=links.linked(wish.request))


def _unmatched(
    resolved: ResolvedResources,
    wanted: Iterable[ResolvedRequest],
    offered: Collection[str],
    matcher: VisitMatcher,
) -> dict[Code, int]:
    """Counts the open requests for each service or specialty code that no Schedule offers."""
    counts: Counter[Code] = Counter()
    for request, _, visit in wanted:
        if visit.key in offered:
            continue
        if visit.key not in matcher.code_offered:
            counts.update(visit.codes or visit.specialties)
        elif visit.key not in matcher.served:
            counts.update(visit.specialties)
            resolved.notes.warn(request.key, "its service is offered only under other specialties")
    return dict(sorted(counts.items()))
