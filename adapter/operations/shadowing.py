"""Books in shadow the requests that Prenota does not really book, and records how that compares."""

from collections.abc import Collection, Iterable
from contextlib import suppress
from math import inf

from adapter.batch.run import run_batch
from adapter.db import Lease
from adapter.db.resources import chunks
from adapter.db.scope import Scope
from adapter.operations.indicators.computing import fits_of
from adapter.repository.bookings import without_requests
from adapter.repository.shadow import ChosenServices, WouldBeBookings, all_of, forget, records_of
from adapter.settings import Settings
from mapping.fhir import Entry, Json, ParseCache, Version
from mapping.fhir.raw import key_of
from mapping.fhir.reference import server_keys
from mapping.fhir.resolve.resolved import ResolvedResources
from mapping.fhir.times import parse_instant
from mapping.indicators.history import RequestRows
from mapping.indicators.rows import RequestRow
from mapping.model.errors import UnreadableError
from mapping.shadow import world
from mapping.shadow.comparison import RECORD, Outcome, Record, compare

_SINCE = "shadowing since"
_NO_LIMIT = 1_000_000


class Shadowing:
    def __init__(self, settings: Settings, scope: Scope, lease: Lease) -> None:
        assert settings.rollout is not None
        self._settings, self._rollout = settings, settings.rollout
        self._scope, self._lease, self._cache = scope, lease, ParseCache()
        # No operator confirms a would-be cancellation.
        unlimited = settings.policy.rescheduling.model_copy(
            update={"most_cancellations": _NO_LIMIT}
        )
        self._policy = settings.policy.model_copy(update={"rescheduling": unlimited})
        self._version: Version | None = None
        self._now = 0

    def after(self, batch: ChosenServices) -> Json:
        """Call this after each real batch. Returns the comparison for its report."""
        self._version, self._now = batch.version, self._settings.now()
        entries, records = batch.everything(), records_of(self._scope)
        since: int | None = self._scope.state.note(_SINCE)
        real = self._resolve(entries)
        if self._rollout.proposes:
            self._propose(entries, real)
        else:
            self._enrol(real, records, is_first=since is None)
            self._shadow(entries, real, records)
            self._store(records)
            since = self._scope.state.set_note_once(_SINCE, self._now)
        return compare(records.values(), self._now if since is None else since, self._now)

    def _propose(self, entries: list[Entry], real: ResolvedResources) -> None:
        """Proposals are made around all the real bookings, so that a clerk can accept them."""
        wanted = {
            item.key
            for item in real.index.all("ServiceRequest")
            if self._is_open(item.resource)
            and not world.is_booked_live(item.resource, self._rollout)
            if not real.timetable.is_served(item)
        }
        wanted -= set(world.unnamed_bookings(real, wanted).values())
        made = all_of(self._scope.shadow, "Appointment", "Task")
        begun = [one for one in made if (parse_instant(one.get("start")) or inf) <= self._now]
        stale = server_keys(made, "ServiceRequest") - wanted | server_keys(begun, "ServiceRequest")
        forget(self._scope.shadow, stale, self._lease)
        self._book([one for one in entries if one.resource["resourceType"] != "Task"], wanted)

    def _enrol(self, real: ResolvedResources, records: dict[str, Record], is_first: bool) -> None:
        """Every request is compared that was not booked already when shadowing began."""
        items = list(real.index.all("ServiceRequest"))
        new = {one.key for one in items if one.key not in records and self._is_open(one.resource)}
        guessed = set(world.unnamed_bookings(real, new).values()) if is_first else set()
        for item in items:
            is_live = world.is_booked_live(item.resource, self._rollout)
            if item.key in new and not is_live:
                booked = real.timetable.by_request.get(item.key, ())
                is_old = item.key in guessed or any(
                    is_first or one.item.record.by_prenota for one in booked
                )
                records[item.key] = Record(
                    resourceType=RECORD,
                    id=item.resource["id"],
                    state="booked before" if is_old else "compared",
                )
                continue
            has_left = is_live or item.resource.get("status") in ("revoked", "entered-in-error")
            if has_left and (record := records.get(item.key)) and record["state"] == "compared":
                record["state"] = "handed over" if is_live else "withdrawn"
                forget(self._scope.shadow, [item.key], self._lease)

    def _shadow(
        self, entries: list[Entry], real: ResolvedResources, records: dict[str, Record]
    ) -> None:
        compared = {key: one for key, one in records.items() if one["state"] == "compared"}
        served = {it: key for key, one in compared.items() for it in one.get("guessed", ())}
        served = world.unnamed_bookings(real, compared) | served
        if served:
            real = self._resolve(entries := world.with_requests_named(entries, served))
        selection = self._settings.selection
        unbooked = world.without_bookings(
            entries, compared, selection.tag, is_filtered=bool(selection.schedule_filter)
        )
        would_be, displaced = self._book(unbooked, compared.keys())
        ours = self._outcomes(self._resolve(would_be.entries()), compared)
        theirs = self._outcomes(real, compared)
        for key in compared.keys() & real.index.items.keys():
            record, booked = compared[key], real.timetable.by_request.get(key, ())
            if known := ours.get(key) or theirs.get(key):
                row, item = known[0], real.index.items[key]
                record["patient"] = real.patients.subject_of(item).patient.key
                record["visit"], record["priority"] = row.service, row.priority
                record["since"] = row.since or record.get("since", self._now)
                record["deadline"] = row.deadline
            record["prenota"] = ours[key][1] if key in ours else None
            record["hospital"] = theirs[key][1] if key in theirs else None
            record["guessed"] = sorted(one.key for one in booked if one.key in served)
            record["unchecked"] = not all(map(real.timetable.slots_of, booked))
            record["refused"] = record.get("refused", False) or any(
                one.was_booked for one in real.timetable.inactive(key)
            )
            record["displaced"] = record.get("displaced", False) or key in displaced

    def _book(
        self, entries: list[Entry], wanted: Collection[str]
    ) -> tuple[WouldBeBookings, set[str]]:
        """Runs the batch. Also returns the requests that had lost their would-be time before it."""
        requests = (
            it.resource for it in entries if it.resource["resourceType"] == "ServiceRequest"
        )
        others = {key_of(one) for one in requests if self._is_open(one)}.difference(wanted)
        stored, settings = self._scope.shadow, self._settings
        would_be = WouldBeBookings(
            stored, self._lease, self._version, without_requests(entries, others)
        )
        displaced = world.displaced(self._resolve(would_be.entries()), wanted)
        forget(stored, displaced, self._lease)
        run_batch(
            would_be,
            self._policy,
            self._now,
            rules=settings.rules,
            time_limit=settings.time_limit,
            cluster=settings.cluster,
            tag=settings.selection.tag,
            cache=self._cache,
            reviewing=False,
        )
        return would_be, displaced

    def _outcomes(
        self, resolved: ResolvedResources, requests: Iterable[str]
    ) -> dict[str, tuple[RequestRow, Outcome | None]]:
        reader, read = RequestRows(resolved, 0), {}
        for item in filter(None, map(resolved.index.items.get, requests)):
            with suppress(UnreadableError):
                if found := reader.read(item):
                    read[item.key] = found
        booked = [course for _, course in read.values() if course.sessions]
        fits, broken = dict(fits_of(booked, self._policy, self._now)), world.broken_rules(resolved)
        outcomes = {
            key: Outcome(
                start=course.sessions[0].start,
                last=course.sessions[-1].start,
                preferences=len(fits[key].met | fits[key].missed),
                preferences_met=len(fits[key].met),
                breaches=sorted(broken.get(key, ())),
            )
            for key, (_, course) in read.items()
            if course.sessions
        }
        return {key: (row, outcomes.get(key)) for key, (row, _) in read.items()}

    def _store(self, records: dict[str, Record]) -> None:
        old = records_of(self._scope)
        for some in chunks(dict(one) for key, one in records.items() if one != old.get(key)):
            with self._scope.shadow.editing(self._lease) as edit:
                edit.put(some)

    def _is_open(self, request: Json) -> bool:
        return request.get("status") in self._policy.fhir.request_statuses

    def _resolve(self, entries: Iterable[Entry]) -> ResolvedResources:
        base_url = self._scope.shadow.base_url
        return ResolvedResources(
            entries, self._policy, self._now, self._version, base_url, self._cache
        )
