"""Finds times, and holds or books the one that a caller chose."""

import sys
import uuid
from collections import Counter
from contextlib import nullcontext, suppress
from dataclasses import replace
from datetime import date, timedelta
from typing import NamedTuple

from adapter.db import Lease
from adapter.operations.booking_writer import CHANGING, BookingWriter
from adapter.repository.cache import ResourceCache
from adapter.repository.fhir_server.claim_marks import claim_on
from adapter.repository.resources import ResourceRepository
from adapter.solver.ranking import Ranking, rank
from mapping.fhir import Change, Json, changes
from mapping.fhir.causes import Cause
from mapping.fhir.codes import REQUEST_IDENTIFIER
from mapping.fhir.marks import pending_hold, with_choosing, with_declined_offer, with_patient_status
from mapping.fhir.raw import key_of
from mapping.fhir.times import parse_instant
from mapping.fhir.write import holds
from mapping.i18n.text import _, translate
from mapping.model.errors import RefusedError, TakenError
from mapping.model.problem import DAY, PreviousSession, Slot, published_slot
from mapping.model.solution import Booking, Session, Solution
from mapping.rescheduling.spacing import keeps_gaps
from mapping.rest.proposals import as_order, is_tentative, with_lapsed_limit
from mapping.rest.writes import Write, versioned_update
from mapping.self_booking import finding, stated
from mapping.self_booking.finding import FindQuery, FindResult, ProposalId, ProposedTime
from mapping.self_booking.request_reader import RequestContext, RequestReader
from mapping.self_booking.stated import NO_COMMENT, Comment
from mapping.self_booking.subjects import ResolvedSubject, SubjectResolver, not_found

MAX_STEPS = 16
MAX_COUNTED = 5_000
"""The most times of one visit that a search counts."""
REMEMBERED_SECONDS = 10
"""How long a search's result may be reused, if nothing at all is written meanwhile."""
NONE_THEN = _("No suitable time is free in that period.")
NEEDS_APPROVAL = _("this visit can be booked once the office has approved a request for it")
_IS_BOOKED = _("this time is booked already")
_TOO_MANY = _("a patient may hold {} times at once: book or release one")


class _BookingCall(NamedTuple):
    choice: str
    """A proposal's id, or the reference of a hold."""
    patient: str | None
    holding: bool
    may_order: bool
    """Whether a staff caller may create a request, if there is none yet."""
    comment: Comment = NO_COMMENT
    is_patients_wish: bool = False


class SelfBooking:
    """Serves one call. `by` is the patient to whom the caller is confined."""

    def __init__(
        self,
        repository: ResourceRepository,
        writer: BookingWriter,
        cache: ResourceCache,
        by: str | None,
    ) -> None:
        self._repository, self._cache, self._by = repository, cache, by
        self._writer = writer
        self._settings, self._now = repository.settings, repository.settings.now()
        self._fresh: set[str] = set()
        """The requests and Slots whose context has been read again since the lock was taken."""

    def find(self, search: FindQuery) -> FindResult:
        start = max(search.start or 0, self._now)
        asked = replace(search, start=start if start > self._now else None)
        key = repr((asked, self._by, self._now // REMEMBERED_SECONDS))
        with self._cache.reader() as reader:
            answers = self._cache.answers
            if found := answers.get(key):
                return found
            every = SubjectResolver(reader, self._by, self._now).of_search(search)
            read: list[tuple[ResolvedSubject, RequestContext]] = []
            for one in every:
                # Of all the visits on offer, the patient may have some booked already.
                with suppress(RefusedError) if search.is_for_any_visit else nullcontext():
                    read.append((one, reader.context(one.subject, start, search.end, self._now)))
        answers[key] = found = self._best(replace(search, start=start), read)
        return found

    def _best(
        self, search: FindQuery, read: list[tuple[ResolvedSubject, RequestContext]]
    ) -> FindResult:
        """Named visits keep their order. In a search for any visit, the visits take turns."""
        rules, depth = self._settings.rules, search.count
        if search.is_counted:
            # Clingo checks each time against a site's constraints, which is too slow for counting.
            depth = search.count + 1 if rules and rules.constraints else MAX_COUNTED
        ranked, why_none, has_more = [], "", False
        for target, context in read:
            bookings, waiting = self._rank(context, replace(search, count=depth))
            why_none, has_more = (
                waiting.message if waiting else why_none,
                has_more or len(bookings) == depth,
            )
            distinct = finding.distinct(bookings, context.problem)
            ranked += [(place, context, target, one) for place, one in enumerate(distinct)]
        if search.is_for_any_visit:
            ranked.sort(key=lambda one: (_alternative(search, one[1], one[3]), one[0]))
        best = ranked[: search.count]
        choices = [_choice(context, target, booking) for _, context, target, booking in best]
        targets = [one[2] for one in best] or [target for target, _ in read]
        needs_approval = any(target.needs_approval for target in targets)
        why_none = "" if choices else why_none or NONE_THEN
        days = Counter(_local_day(one[3].sessions[0]) for one in ranked)
        who = finding.providers(context.problem for _target, context in read)
        return FindResult(choices, why_none, needs_approval, len(ranked), has_more, days, *who)

    def hold(self, choice: str, patient: str | None, *, may_order: bool) -> Json:
        return self._take(_BookingCall(choice, patient, holding=True, may_order=may_order))[0]

    def book(
        self, choice: str, patient: str | None, comment: Comment, *, may_order: bool, wished: bool
    ) -> list[Json]:
        """Returns the Appointment, followed by any later sessions of its course.

        `wished` says that the patient asked for this time, whoever makes the call.
        """
        return self._take(_BookingCall(choice, patient, False, may_order, comment, wished))

    def _take(self, wish: _BookingCall) -> list[Json]:
        """Each step reads the current state and does the next thing needed, so retries are safe."""
        with self._writer.locked() as lock:
            self._now = self._settings.now()
            for _step in range(MAX_STEPS):
                if done := self._step(lock, wish):
                    return done
        raise RefusedError(409, CHANGING)

    def _step(self, lock: Lease, wish: _BookingCall) -> list[Json] | None:
        with self._cache.reader() as reader:
            subjects = SubjectResolver(reader, self._by, self._now)
            target, proposal, made = subjects.of_choice(wish.choice, wish.patient)
            live = subjects.live(target.subject.key)
            terms = pending_hold(made) if made else None
            if made and terms and terms.until > self._now and not wish.holding:
                target, made = subjects.of_hold(made), None
            if made is None:
                self._require_permission(reader, target, wish)
                context = reader.context(target.subject, proposal.start, proposal.start, self._now)
        if made:
            return self._made(lock, wish, target, made, live)
        booking = self._check(context, proposal, target.subject.held)
        if not self._is_fresh(target, booking):
            return None
        if not target.is_stored:
            self._order(target.subject.request)
            return None
        with self._cache.reader() as reader:
            declines = wish.is_patients_wish and self._declines_offer(
                reader, target, context, booking
            )
            if declines:
                lapsed = target.subject._replace(request=with_lapsed_limit(target.subject.request))
                context = reader.context(lapsed, proposal.start, proposal.start, self._now)
                booking = self._check(context, proposal, lapsed.held)
            change = self._change(reader, context, target, booking, wish)
        task = with_choosing(change.task, None)
        change = replace(change, task=with_declined_offer(task) if declines else task)
        if not wish.holding:
            change = self._with_comment(change, target, booking, wish)
        if not self._writer.commit(lock, change):
            self._fresh.clear()
        return None

    def _made(
        self, lock: Lease, wish: _BookingCall, target: ResolvedSubject, made: Json, live: list[Json]
    ) -> list[Json] | None:
        """Finishes the call once the Appointment exists, whether this call or another
        created it.
        """
        request, terms = target.subject.request, pending_hold(made)
        if not self._is_fresh(target):
            return None
        if terms and terms.until <= self._now:
            self._repository.refresh(holds.slots_of(made))
            with self._cache.reader() as reader:
                booking_context = reader.booking_context(target.subject.key, [made], self._now)
            self._writer.commit(lock, holds.cancel(made, Cause.HOLD_EXPIRED, booking_context))
            return None
        if terms:
            return [made]
        if wish.holding:
            raise RefusedError(409, _IS_BOOKED)
        if is_tentative(request):
            order = as_order(request, self._settings.policy.fhir)
            self._repository.write([versioned_update(order)], whole=True)
        later = [] if target.subject.moving else live[live.index(made) + 1 :]
        return [made, *(one for one in later if not pending_hold(one))]

    def _require_permission(
        self, reader: RequestReader, target: ResolvedSubject, wish: _BookingCall
    ) -> None:
        request = target.subject.request
        if target.needs_approval:
            raise RefusedError(403 if self._by else 409, NEEDS_APPROVAL)
        if is_tentative(request) and not (wish.may_order or self._by or target.subject.held):
            raise RefusedError(403, "with no request yet, this needs the scope ServiceRequest.c")
        most = self._settings.policy.reception.holds_per_patient
        if wish.holding and len(reader.other_holds(request, self._now)) >= most:
            raise RefusedError(409, _TOO_MANY.format(most))
        if any(map(claim_on, reader.tasks_of_patient(request))) and self._fresh:
            raise RefusedError(409, CHANGING)

    def _check(self, context: RequestContext, proposal: ProposalId, held: Json | None) -> Booking:
        """Checks the proposed time against every hard rule, with Clingo and with the audit."""
        search = FindQuery(start=proposal.start, end=proposal.start, count=1)
        context = context._replace(problem=proposal.narrowed(context.problem, held))
        for booking in self._rank(context, search, proposal).bookings:
            if proposal.matches_terms(booking.sessions[0], context.problem):
                return booking
        raise TakenError

    def _declines_offer(
        self,
        reader: RequestReader,
        target: ResolvedSubject,
        context: RequestContext,
        booking: Booking,
    ) -> bool:
        """Whether a time past the CUP's limit is chosen though one within it could be had."""
        subject = target.subject
        details = context.hospital.source.orders[subject.key].prescription
        if subject.held and (terms := pending_hold(subject.held)) and terms.offer:
            return False
        if not (booking.late and details and details.limit and details.limit > self._now):
            return False
        if subject.moving and (parse_instant(subject.moving["start"]) or 0) <= details.limit:
            return True
        in_time = reader.context(subject._replace(held=None), self._now, details.limit, self._now)
        return bool(self._rank(in_time, FindQuery(end=details.limit, count=1)).bookings)

    def _is_fresh(self, target: ResolvedSubject, booking: Booking | None = None) -> bool:
        """Whether all that the booking depends on was read under the lock. If not, reads it now."""
        if not self._settings.source:
            return True
        subject = target.subject
        about = subject.key if target.is_stored else target.name
        sessions = booking.sessions if booking else ()
        keys = {about, *(slot for session in sessions for slot in session.published)}
        if keys <= self._fresh:
            return True
        with self._cache.reader() as reader:
            leaving = [*reader.holds(subject.key), *filter(None, [subject.moving])]
            refresh_scope = reader.refresh_scope(subject.request, sessions, self._now)
        freeing = (key for one in leaving for key in holds.slots_of(one))
        self._repository.refresh({*refresh_scope.keys, *freeing}, refresh_scope)
        if not self._repository.refresh_patient(about):
            raise not_found(about)
        self._fresh |= keys
        return False

    def _order(self, request: Json) -> None:
        draft = {name: value for name, value in request.items() if name != "id"}
        draft["identifier"] = [{"system": REQUEST_IDENTIFIER, "value": str(uuid.uuid4())}]
        self._repository.write([Write("POST", "ServiceRequest", resource=draft)], whole=True)

    def _change(
        self,
        reader: RequestReader,
        context: RequestContext,
        target: ResolvedSubject,
        booking: Booking,
        wish: _BookingCall,
    ) -> Change:
        subject, tag, holding = target.subject, self._settings.selection.tag, wish.holding
        held, moving, others = subject.held, subject.moving, reader.holds(subject.key)
        booking_context = reader.booking_context(
            subject.key, [*others, *filter(None, [moving])], self._now
        )
        if holding:
            first = booking.sessions[0]
            until = self._now + 60 * self._settings.policy.reception.hold_minutes
            old = key_of(moving) if moving else None
            change = holds.hold(
                context.hospital, first, min(until, first.start), replaces=old, tag=tag
            )
        else:
            change = changes(context.hospital, Solution("feasible", 0, 0, (booking,)), tag=tag)[0]
            change = holds.with_confirmed_hold(change, held, booking_context) if held else change
        for other in others:
            if not held or other["id"] != held["id"]:
                change = holds.with_cancellation(
                    change, other, Cause.HOLD_RELEASED, booking_context
                )
        if moving and not holding:
            offered = held and (terms := pending_hold(held)) and terms.offer
            cause = Cause.MOVED_BY_PATIENT if wish.is_patients_wish and not offered else Cause.MOVED
            change = holds.with_cancellation(change, moving, cause, booking_context, link=not held)
        return change

    def _with_comment(
        self, change: Change, target: ResolvedSubject, booking: Booking, wish: _BookingCall
    ) -> Change:
        """Adds the caller's comment to the first session, which keeps that of a booking it moves.

        A caller may send a proposal back whole. Its reasons are dropped, as they reveal the
        patient's needs to anyone who may read the Appointment.
        """
        held, moving, version = (
            target.subject.held,
            target.subject.moving,
            self._repository.version(),
        )
        comment = wish.comment
        confirmed = (one for one in change.amended if held and key_of(one) == key_of(held))
        first = commented = next(confirmed, None) or change.appointments[0]
        if moving and not comment.replaces:
            base_url = self._repository.scope.resources.base_url
            commented = stated.with_comment_of(first, moving, base_url, version)
        if self._settings.policy.messages.enabled:
            # A patient who picks a time, or takes up an offer, has confirmed it.
            is_offer = held and (terms := pending_hold(held)) and terms.offer
            commented = with_patient_status(
                commented, "accepted" if wish.is_patients_wish or is_offer else "needs-action"
            )
        reasons = [translate(one, self._settings.policy.language) for one in booking.reasons]
        added = Comment(stated.without_sentences(comment.text, reasons))
        return stated.with_changed(change, first, stated.with_comment(commented, added, version))

    def _rank(
        self, context: RequestContext, search: FindQuery, proposal: ProposalId | None = None
    ) -> Ranking:
        problem = finding.with_preferences(context.problem, search.wishes)
        (request,) = problem.requests.values()
        first, last = search.start or 0, search.end or sys.maxsize
        narrowed = search.doctors or search.sites

        def tier(slot: Slot) -> tuple[int, int] | None:
            if not first <= slot.start <= last or search.slot not in (
                None,
                published_slot(slot.key),
            ):
                return None
            hours = search.hours
            if hours and not hours.start <= (slot.start + slot.offset) % DAY <= hours.end:
                return None
            if search.day and _local_day(slot) != search.day:
                return None
            if proposal and not proposal.is_in_slot(slot.key):
                return None
            if context.others and not keeps_gaps(
                request, PreviousSession(slot.start, slot.offset), context.others
            ):
                return None
            return finding.alternative_rank(search, problem, slot) if narrowed else (0, 0)

        policy, rules = self._settings.policy, self._settings.rules
        return rank(problem, policy, tier, search.count, rules=rules, binding=bool(proposal))


def _local_day(session: Session | Slot) -> date:
    return date(1970, 1, 1) + timedelta((session.start + session.offset) // DAY)


def _alternative(search: FindQuery, context: RequestContext, booking: Booking) -> tuple[int, int]:
    slot = context.problem.slots[booking.sessions[0].slots[0]]
    return finding.alternative_rank(search, context.problem, slot) or (0, 0)


def _choice(context: RequestContext, target: ResolvedSubject, booking: Booking) -> ProposedTime:
    about = target.name, target.service, target.specialty
    proposal = ProposalId.of(*about, booking.sessions[0], context.problem)
    moving = key_of(target.subject.moving) if target.subject.moving else None
    return finding.proposed_time(
        context.hospital, booking, proposal, stored=target.is_stored, moving=moving
    )
