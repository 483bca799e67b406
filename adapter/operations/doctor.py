"""Checks a FHIR server and its data for `prenota doctor`. It only reads."""

import time
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from difflib import get_close_matches
from typing import Literal

from adapter.client import Client
from adapter.client.responses import http_date
from adapter.client.selection import Selection
from adapter.operations.abilities import Diagnosis, abilities
from adapter.repository.ehr.reading import EhrReader
from adapter.repository.fhir_server.reading import read_server, search_instant
from mapping.fhir import Entry, Hospital, Json
from mapping.fhir.raw import child, objects
from mapping.fhir.resolve.hospital import build_hospital
from mapping.fhir.resolve.resolved import ResolvedResources
from mapping.fhir.resolve.rooms import Occupancy
from mapping.fhir.types import EVENT_TYPES
from mapping.model.errors import ServerError, ServerUnavailableError
from mapping.model.policy import Policy
from mapping.model.problem import DAY, NO_SITE, Code, Mode, Problem
from mapping.model.server_profile import Reading
from mapping.rescheduling.review import review

MAX_NAMED = 20
LARGEST_SKEW = 60
OLD_DAYS = 365


def examine(
    client: Client, selection: Selection, policy: Policy, now: int, write_mode: str = "auto"
) -> Iterator[Diagnosis]:
    yield Diagnosis("ok", f"{client.software or 'The server'} answers, in FHIR {client.version}.")
    yield from abilities(client, policy, write_mode)
    try:
        if client.profile:
            resources = EhrReader(client, selection, policy, now).everything([], set())
        else:
            yield from _behaviour(client)
            resources = read_server(client, selection, policy, now)
    except ServerUnavailableError:
        raise
    except ServerError as error:
        yield Diagnosis("problem", f"The data cannot be read: {error}.")
        return
    resolved = ResolvedResources(
        map(Entry, resources), policy, now, client.version, client.base_url
    )
    hospital = build_hospital(resolved, {})
    yield from _supply(resources, hospital, client.profile.read if client.profile else None)
    yield from _codes(resources, hospital)
    yield from _listed("problem", (f"{each.resource}: {each.message}" for each in hospital.skipped))
    yield from _listed(
        "note", (f"{each.request} waits: {each.reason}" for each in hospital.waiting)
    )
    yield from _listed("note", hospital.warnings)
    yield from _needs(hospital.problem)
    yield from _rooms(resolved)
    yield from _orders(resolved, hospital)
    rows = review(resolved, (), ())
    yield from _listed("note", (f"{row['appointment']}: {row['message']}" for row in rows))


def _behaviour(client: Client) -> Iterator[Diagnosis]:
    response = client.send("GET", "Slot/_history", params={"_since": search_instant(time.time())})
    if not response.is_success:
        yield Diagnosis("note", "It gives no history, so the service sees deletes only in a sweep.")
    skew = abs((http_date(response.headers.get("Date", "")) or time.time()) - time.time())
    if skew > LARGEST_SKEW:
        yield Diagnosis("note", f"Its clock is {skew:.0f} s away from this machine's.")
    for kind in (one for one in EVENT_TYPES if client.version.has(one)):
        if not (
            client.serves(kind) and client.send("GET", kind, params={"_count": "1"}).is_success
        ):
            yield Diagnosis(
                "note", f"{kind} cannot be searched, so what it says is not taken into account."
            )
    if client.count("Schedule") is None:
        yield Diagnosis("note", "It does not count matches, so a short search would go unnoticed.")


def _supply(
    resources: list[Json], hospital: Hospital, profile: Reading | None
) -> Iterator[Diagnosis]:
    counts = Counter(resource["resourceType"] for resource in resources)
    free = sum(
        each["resourceType"] == "Slot" and each.get("status") == "free" for each in resources
    )
    requests = len(hospital.problem.requests)
    yield Diagnosis(
        "ok",
        f"Open requests: {requests:,}. Schedules: {counts['Schedule']:,}. Free Slots: {free:,}. "
        f"Appointments: {counts['Appointment']:,}.",
    )
    if profile and not profile.orders:
        yield Diagnosis("note", "Orders are not read here: send them by API, hook or import.")
        if not profile.services and any("{services}" in one for one in profile.searches):
            yield Diagnosis("note", "To check the Slots too, list read.services in the profile.")
            return
    elif not counts["ServiceRequest"]:
        yield Diagnosis(
            "note",
            "No ServiceRequest is selected: check --tag, --request-filter and the policy's "
            "request_statuses.",
        )
    if not free:
        yield Diagnosis("problem", "No free Slot lies ahead: check --tag and --schedule-filter.")


def _codes(resources: list[Json], hospital: Hospital) -> Iterator[Diagnosis]:
    offered = {
        Code(str(coding.get("system", "")), str(coding.get("code")))
        for resource in resources
        if resource["resourceType"] in ("Slot", "Schedule", "HealthcareService")
        for concept in (*objects(resource, "serviceType"), *objects(resource, "type"))
        for coding in objects(child(concept, "concept") or concept, "coding")
    }
    lines = []
    for code, count in sorted(hospital.unmatched.items(), key=lambda item: (-item[1], item[0])):
        alike = sorted(each for each in offered if each.code.casefold() == code.code.casefold())
        same_system = [each.code for each in offered if each.system == code.system]
        alike += [
            Code(code.system, near) for near in get_close_matches(code.code, same_system, 1, 0.8)
        ]
        hint = f" The nearest on offer is {'|'.join(alike[0])}." if alike else ""
        lines.append(f"No Slot offers {'|'.join(code)} (requests: {count:,}).{hint}")
    yield from _listed("problem", lines)
    if lines:
        yield Diagnosis("note", "Where orders and Slots use different codes, add a ConceptMap.")
    elif hospital.problem.requests:
        yield Diagnosis("ok", "Every requested service is on offer.")


def _needs(problem: Problem) -> Iterator[Diagnosis]:
    used = {problem.sites[calendar.site].key for calendar in problem.calendars.values()}
    sites = [problem.sites[key] for key in sorted(used) if problem.sites[key].mode == Mode.ON_SITE]
    patients = list(problem.patients.values())
    if any(patient.needs_access for patient in patients):
        unknown = [site.key for site in sites if site.accessible is None]
        yield from _lacking(unknown, "Sites of unknown access, closed to patients who need it")
    if any(patient.position for patient in patients):
        yield from _lacking(
            [each.key for each in sites if not each.position], "Sites with no position"
        )
    nowhere = [each.key for each in patients if not each.position and not each.distances]
    if len(sites) > 1:
        yield from _lacking(nowhere, "Patients with no position, for whom distance cannot count")
    alone = (each for each in problem.calendars.values() if not each.staff)
    unseen = sorted({each.schedule for each in alone if not problem.sites[each.site].room})
    yield from _lacking(
        unseen, "Schedules with no practitioner or room, whose clashes cannot be seen"
    )


def _rooms(resolved: ResolvedResources) -> Iterator[Diagnosis]:
    """Reports whether each Location that has a Schedule is taken to be a single room."""
    assumed: dict[Occupancy, list[str]] = defaultdict(list)
    for key, place in sorted(
        {
            schedule.location.key: schedule.location
            for schedule in resolved.timetable.slots_by_schedule
        }.items()
    ):
        if key != NO_SITE and resolved.sites.place(place).site.mode == Mode.ON_SITE:
            assumed[resolved.sites.rooms.occupancy(key, place.item)].append(key)
    for (is_room, why), keys in sorted(assumed.items()):
        holds = "one visit at a time" if is_room else "several visits at once"
        yield from _lacking(keys, f"Taken to hold {holds}, because {why}", MAX_NAMED)
    if assumed:
        yield Diagnosis(
            "note", 'To correct one, set sites."Location/ID".one_at_a_time in the policy.'
        )


def _orders(resolved: ResolvedResources, hospital: Hospital) -> Iterator[Diagnosis]:
    dates = ((key, resolved.index.items[key].record.authored) for key in hospital.problem.requests)
    since = resolved.now - OLD_DAYS * DAY
    if old := [
        key for key, authored in dates if authored and resolved.clock.last(authored) < since
    ]:
        what = f"Open requests written over a year ago, which a run would book ({len(old):,})"
        yield from _lacking(old, what)
        yield Diagnosis(
            "note", "To let old requests expire, set fhir.expire_after_days in the policy."
        )
    for reason, count in sorted(Counter(each.reason for each in hospital.closed).items()):
        yield Diagnosis("ok", f"Active requests that need no booking, as {reason}: {count:,}.")


def _lacking(names: list[str], what: str, most: int = 3) -> Iterator[Diagnosis]:
    if names:
        more = f" and {len(names) - most:,} more" if len(names) > most else ""
        yield Diagnosis("note", f"{what}: {', '.join(names[:most])}{more}.")


def _listed(level: Literal["note", "problem"], lines: Iterable[str]) -> Iterator[Diagnosis]:
    every = list(lines)
    yield from (Diagnosis(level, line) for line in every[:MAX_NAMED])
    if len(every) > MAX_NAMED:
        more = len(every) - MAX_NAMED
        yield Diagnosis(
            level, f"{more:,} more like these: see `prenota run --dry-run --report FILE`."
        )
