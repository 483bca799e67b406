"""The steps of a batch that cancel, rebook and offer earlier times.

An Appointment is cancelled only if a direct read confirms the cause, and only up to the policy's
limit for one batch.
"""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace

from adapter.repository.bookings import BookingRepository, whole_pathways
from adapter.repository.dry_run import DryRunRepository
from adapter.repository.outcome import WriteOutcome
from adapter.solver import SiteRules
from mapping.fhir import Change, Entry, Hospital, Json, ParseCache
from mapping.fhir import changes as changes_for
from mapping.fhir.causes import Cause
from mapping.fhir.marks import hold_extension, replaced_appointment
from mapping.fhir.raw import key_of
from mapping.fhir.resolve.hospital import build_hospital
from mapping.fhir.resolve.resolved import ResolvedResources
from mapping.fhir.times import format_instant, parse_instant
from mapping.i18n.text import _, translate
from mapping.model.memory import gc_paused
from mapping.model.policy import Policy
from mapping.model.problem import Code, Problem
from mapping.model.solution import Solution
from mapping.rescheduling import cancellations
from mapping.rescheduling.courses import Replanned, Solver, solve_around
from mapping.rescheduling.offers import offers, shortlist
from mapping.rescheduling.pathways import PathwayRepair
from mapping.rescheduling.review import review
from mapping.rescheduling.scan import REBOOKED, Cancellation, CancellationScan

MAX_TRIES = 3
CONTENDED = "another writer is changing it, its Task or its Slots; the next batch tries again"
_UNSEEN = _("{}: it is left as it is, because {} could not be read directly")
_UNFOUND = _("{}: it was not found, and is not known to be deleted, so its Appointment stands")


class Rescheduler:
    """`confirmed` holds the Appointments that an operator has agreed may be cancelled."""

    def __init__(
        self,
        repository: BookingRepository,
        policy: Policy,
        now: int,
        clock: Callable[[], int] | None,
        tag: Code | None,
        confirmed: Collection[str],
        cache: ParseCache | None,
        rules: SiteRules | None,
    ) -> None:
        self.unwritten: dict[str, str] = {}
        """The requests whose cancellations could not be written, each with the reason."""
        self._repository, self._policy, self._now, self._tag = repository, policy, now, tag
        self._clock = clock or (lambda: now)
        self._cache = cache or ParseCache()
        self._with_standing = bool(rules and rules.has_limits)
        self._confirmed = frozenset(confirmed)
        self._scan: CancellationScan
        self._fresh: dict[str, Json | None] = {}
        self._due: list[Cancellation] = []
        self._writing: dict[str, list[Cancellation]] = {}
        self._done: list[Cancellation] = []
        self._unconfirmed: dict[str, Cancellation] = {}
        self._frozen: set[str] = set()
        """Requests that this batch leaves alone, as their courses may not be replanned."""
        self._pathways, self._solved = PathwayRepair(), Solution("optimal", 0, 0)
        self._tries: Counter[str] = Counter()
        self._freed: dict[str, None] = {}
        self._offered: list[Json] = []
        self._warnings: dict[str, str] = {}

    def read_and_release(self) -> None:
        """Writes the cancellations that need no new booking, and reads again after each write."""
        while True:
            self._read(self._repository.entries())
            self._writing = cancellations.by_request(
                one
                for one in self._due
                if not _is_rebooked(one) and self._tries[one.request] < MAX_TRIES
            )
            self._tries.update(self._writing.keys())
            changes = [
                cancellations.cancellation_change(group, self._scan, self._tag)
                for group in self._writing.values()
            ]
            if not changes:
                return
            outcome = self._repository.write(changes)
            self.record(changes, outcome)
            self.unwritten |= dict.fromkeys(outcome.lost, CONTENDED) | outcome.refused
            self._tries.update(dict.fromkeys(outcome.refused, MAX_TRIES))
            for request in outcome.committed:
                self.unwritten.pop(request, None)

    def _resolve(self, entries: Iterable[Entry]) -> ResolvedResources:
        version, base_url = self._repository.version, self._repository.base_url
        return ResolvedResources(entries, self._policy, self._now, version, base_url, self._cache)

    @gc_paused()
    def _read(self, entries: Iterable[Entry]) -> None:
        """Looks for cancellations, and looks again wherever a direct read tells otherwise."""
        fresh: dict[str, Json | None] = {}
        asked: set[str] = set()
        resolved = self._resolve(entries)
        while True:
            gone = {key for key, resource in fresh.items() if resource is None}
            scan = CancellationScan(
                resolved, gone, self._repository.base_url, self._pathways.replanned
            )
            due, held = self._within_cap(scan.cancellations)
            wanted = scan.missing.union(*(one.evidence for one in due)) - asked
            asked |= wanted
            updates = self._repository.read(wanted) if wanted else {}
            fresh |= updates
            if all(_agrees(resolved, key, resource) for key, resource in updates.items()):
                break
            resolved = self._resolve(_overlaid(resolved, updates))
        self._scan, self._fresh = scan, fresh
        self._unconfirmed |= {one.appointment.key: one for one in held}
        self._due = [one for one in due if self._is_verified(one)]
        for key in sorted(scan.missing - fresh.keys()):
            if key.startswith("Slot/"):
                self._warnings[key] = _UNFOUND.format(key)

    def hospital(self, *, reopening: bool = True) -> Hospital:
        """With `reopening`, a request whose Appointments have become impossible counts as open."""
        rebooked = self._to_rebook() if reopening else []
        notices = {one.appointment.key: cancellations.notice(one) for one in rebooked}
        hospital = build_hospital(self._scan.resolved, notices, with_standing=self._with_standing)
        problem = cancellations.without_cancelled(hospital.problem, rebooked, self._scan)
        return replace(hospital, problem=problem)

    def solvable(self, problem: Problem) -> Problem:
        if not self._frozen:
            return problem
        requests = {key: one for key, one in problem.requests.items() if key not in self._frozen}
        return replace(problem, requests=requests)

    def solve(self, problem: Problem, hospital: Hospital, solver: Solver) -> Replanned:
        """Returns the solution, and the later sessions of courses that it needs to move."""
        if not problem.requests:
            self._solved = Solution("optimal", 0, 0)
            return Replanned(self._solved)
        movable = self._movable() if hospital.courses else ()
        problem = self._pathways.all_or_none(problem)
        solution, moved = solve_around(problem, self._policy, hospital.courses, movable, solver)
        staying = self._staying(solution)
        waiting = tuple(one for one in solution.waiting if one.request not in staying)
        self._solved = solution
        self._due = [one for one in self._due if one.request not in staying]
        return Replanned(replace(solution, waiting=waiting), moved)

    def _staying(self, solution: Solution) -> set[str]:
        """Returns the requests that were open only so that a pathway could move, and did not."""
        causes = cancellations.by_request(self._to_rebook())
        return {
            key
            for key in self._pathways.staying(solution)
            if {one.cause for one in causes.get(key, ())} == {Cause.PATHWAY_REPLANNED}
        }

    def replans_pathways(self, hospital: Hospital) -> bool:
        """Whether another round should move the visits that keep a linked one waiting."""
        return self._pathways.widen(hospital.problem, self._solved, self._scan.movable_requests)

    def _movable(self) -> dict[str, Cancellation]:
        return {one.appointment.key: one for one in self._scan.movable_sessions}

    def may_move(self, moved: Collection[str]) -> bool:
        """Whether these later sessions of courses may be cancelled. If not, solve again."""
        if not moved:
            return True
        moves = list(map(self._movable().__getitem__, moved))
        due, held = self._within_cap([*self._to_rebook(), *moves])
        self._unconfirmed |= {one.appointment.key: one for one in held}
        wanted = frozenset().union(*(one.evidence for one in due)) - self._fresh.keys()
        for key, resource in (self._repository.read(wanted) if wanted else {}).items():
            if _agrees(self._scan.resolved, key, resource):
                self._fresh[key] = resource
        stopped = {
            one.request for one in (*held, *due) if one in held or not self._is_verified(one)
        }
        self._frozen |= stopped
        return not stopped

    def changes(
        self, hospital: Hospital, solution: Solution, moved: Collection[str]
    ) -> list[Change]:
        """Returns the solution as FHIR, each booking with the cancellations that it replaces."""
        if not isinstance(self._repository, DryRunRepository):
            # The most urgent are written first, so they are the least likely to lose their Slots.
            requests = hospital.problem.requests
            booked = sorted(solution.booked, key=lambda each: -requests[each.request].urgency)
            solution = replace(solution, booked=tuple(booked))
        moves = list(map(self._movable().__getitem__, moved)) if moved else []
        self._writing = cancellations.by_request([*self._to_rebook(), *moves])
        hospital = cancellations.with_moves(hospital, moves) if moves else hospital
        return [
            cancellations.with_cancellations(change, group, self._scan)
            if (group := self._writing.get(change.request))
            else change
            for change in changes_for(hospital, solution, tag=self._tag)
        ]

    def write(self, changes: Sequence[Change]) -> WriteOutcome:
        """Writes the changes, except for the bookings whose time has come during the solve."""
        self._now = self._clock()
        begun = {
            change.request
            for change in changes
            if any((parse_instant(one["start"]) or 0) < self._now for one in change.appointments)
        }
        begun = whole_pathways(begun, changes)
        remaining = [change for change in changes if change.request not in begun]
        outcome = self._repository.write(remaining) if remaining else WriteOutcome()
        outcome.lost |= begun
        return outcome

    def offer_earlier_times(
        self, hospital: Hospital, written: Sequence[Change], solver: Solver, *, has_freed: bool
    ) -> None:
        self._pathways = PathwayRepair()
        candidates = shortlist(hospital, self._policy)
        if has_freed or (candidates.requests and any(one.slots or one.amended for one in written)):
            self._read(self._repository.entries())
            hospital = self.hospital(reopening=False)
            candidates = shortlist(hospital, self._policy)
        if candidates.requests and (
            changes := offers(hospital, candidates, self._policy, solver, self._tag)
        ):
            self.record(changes, self.write(changes))

    def record(self, changes: Sequence[Change], outcome: WriteOutcome) -> bool:
        """Records the changes that were written, and returns whether they freed a Slot or
        a seat.
        """
        freed, has_seats = [], False
        for change in changes:
            if change.request in outcome.committed or change.request in outcome.withdrawn:
                ended = self._writing.get(change.request, ()) if change.amended else ()
                self._done += [one for one in ended if one.appointment.key not in outcome.untouched]
                slots = (slot.record for one in ended for slot in one.slots)
                has_seats |= any(slot.capacity > 1 or slot.is_cut for slot in slots)
                freed += [key_of(one) for one in change.amended if one.get("status") == "free"]
            if change.request in outcome.committed:
                self._offered += filter(None, (_offer(change, one) for one in change.appointments))
        self._freed |= dict.fromkeys(key for key in freed if key not in outcome.untouched)
        return has_seats or bool(freed)

    def add_to(self, report: Json, *, reviewing: bool) -> None:
        language = self._policy.language
        done = {one.appointment.key for one in self._done}
        held = [one for key, one in sorted(self._unconfirmed.items()) if key not in done]
        report["cancelled"] = [
            cancellations.report_row(one, language) for one in self._done if one.cause
        ]
        report["freed"] = list(self._freed)
        report["offered"] = self._offered
        report["unconfirmed"] = [cancellations.report_row(one, language) for one in held]
        report["warnings"] += [translate(text, language) for text in self._warnings.values()]
        settled = {one["appointment"] for one in (*report["cancelled"], *report["unconfirmed"])}
        rebooked = {one["request"] for one in report["booked"]}
        report["to_review"] = review(self._scan.resolved, settled, rebooked) if reviewing else []

    def _to_rebook(self) -> list[Cancellation]:
        return [one for one in self._due if _is_rebooked(one) and one.request not in self._frozen]

    def _within_cap(
        self, found: Sequence[Cancellation]
    ) -> tuple[list[Cancellation], list[Cancellation]]:
        """Returns the cancellations that may go ahead, and those that wait for an operator.

        Over the limit all of them wait. Otherwise frequent batches would each cancel a share.
        """
        agreed = {
            one.request for one in (*self._done, *found) if one.appointment.key in self._confirmed
        }

        def counts(one: Cancellation) -> bool:
            follows = one.cause == Cause.COURSE_REPLANNED and one.request in agreed
            return one.is_booking and not follows and one.appointment.key not in self._confirmed

        asking = list(filter(counts, found))
        room = self._policy.rescheduling.most_cancellations - sum(map(counts, self._done))
        if len(asking) <= room and not self._unconfirmed:
            return list(found), []
        return [one for one in found if not counts(one)], asking

    def _is_verified(self, cancellation: Cancellation) -> bool:
        key = cancellation.appointment.key
        if unseen := min(cancellation.evidence - self._fresh.keys(), default=None):
            self._warnings[key] = _UNSEEN.format(key, unseen)
        else:
            self._warnings.pop(key, None)
        return unseen is None


def _is_rebooked(cancellation: Cancellation) -> bool:
    return cancellation.cause in REBOOKED and cancellation.is_booking


def _agrees(resolved: ResolvedResources, key: str, resource: Json | None) -> bool:
    item = resolved.index.items.get(key)
    return item is not None and item.resource == resource


def _overlaid(resolved: ResolvedResources, updates: Mapping[str, Json | None]) -> list[Entry]:
    items = resolved.index.items
    entries = [
        Entry(item.resource, item.full_url) for key, item in items.items() if key not in updates
    ]
    return entries + [Entry(resource) for resource in updates.values() if resource]


def _offer(change: Change, appointment: Json) -> Json | None:
    if (terms := hold_extension(appointment)) is None:
        return None
    return {
        "request": change.request,
        "replaces": replaced_appointment(appointment),
        "slots": [slot["reference"] for slot in appointment["slot"]],
        "start": appointment["start"],
        "until": format_instant(terms.until),
    }
