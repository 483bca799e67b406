"""One batch, from FHIR resources to FHIR resources. Start reading the code here."""

import logging
from collections.abc import Callable, Collection
from functools import partial

from adapter.batch.rescheduling import Rescheduler
from adapter.batch.rounds import Batch, Rounds
from adapter.repository.bookings import BookingRepository
from adapter.solver import SiteRules, solve
from mapping.capacity import protect_capacity
from mapping.fhir import Hospital, ParseCache
from mapping.model.memory import gc_paused
from mapping.model.policy import Policy
from mapping.model.problem import Code
from mapping.rescheduling.courses import Solver

log = logging.getLogger(__name__)


@gc_paused()
def run_batch(
    repository: BookingRepository,
    policy: Policy,
    now: int,
    *,
    rules: SiteRules | None = None,
    time_limit: float = 45,
    cluster: str | None = None,
    tag: Code | None = None,
    cache: ParseCache | None = None,
    solver: Solver | None = None,
    clock: Callable[[], int] | None = None,
    confirmed: Collection[str] = (),
    on_read: Callable[[Hospital], object] | None = None,
    reviewing: bool = True,
) -> Batch:
    """`clock` tells the time after `now`. `confirmed` Appointments may be cancelled beyond the
    policy's limit. `on_read` is called before the first solve. `reviewing` audits old bookings.
    """
    solver = solver or partial(solve, rules=rules, time_limit=time_limit, cluster=cluster)
    rescheduler = Rescheduler(repository, policy, now, clock, tag, confirmed, cache, rules)
    rounds = Rounds()
    while True:
        # 1. Read the resources, and cancel what is no longer wanted, which frees its Slots.
        rescheduler.read_and_release()
        # 2. Map them to a problem, in which requests whose bookings became impossible are open.
        hospital = rescheduler.hospital()
        if on_read:
            on_read(hospital)
            on_read = None
        problem = protect_capacity(rescheduler.solvable(rounds.remaining(hospital.problem)), policy)
        # 3. Solve. The solver states the problem as ASP facts, and audits its own solution.
        solution, moved = rescheduler.solve(problem, hospital, solver)
        if not rescheduler.may_move(moved):
            continue
        # 4. Write each request's Appointments, Slots and Task, together or not at all.
        changes = rounds.writable(rescheduler.changes(hospital, solution, moved))
        outcome = rescheduler.write(changes)
        has_freed = rescheduler.record(changes, outcome)
        # 5. Go round again if another writer came first, Slots were freed or a pathway must move.
        has_room = rescheduler.replans_pathways(hospital) or has_freed
        if not rounds.need_another(hospital, solution, outcome, has_room=has_room):
            break
        log.info("reading again, to book what is still open")

    # 6. Offer the time that no waiting request could use to patients who want an earlier visit.
    if hospital.wishes and not outcome.lost:
        rescheduler.offer_earlier_times(hospital, changes, solver, has_freed=has_freed)
    batch = rounds.result(hospital, solution, outcome, rescheduler.unwritten)
    rescheduler.add_to(batch.report, reviewing=reviewing)
    return batch
