"""Shares the workers and the time among a batch's components, and keeps the best result of each."""

import logging
from collections.abc import Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from dataclasses import replace
from functools import partial
from operator import attrgetter
from threading import Lock

from adapter.solver.components import Component
from adapter.solver.deadline import Deadline
from adapter.solver.result import ComponentResult, batch_bound
from adapter.solver.search import is_good_enough, solve_component
from adapter.solver.workers.pool import Workers

logger = logging.getLogger(__name__)
_LOG_EVERY_SECONDS = 5


class Dispatcher:
    def __init__(
        self,
        components: Sequence[Component],
        workers: Workers,
        deadline: Deadline,
        cutoff: Deadline,
    ) -> None:
        """The components come largest first. A search that overruns is killed at `cutoff`."""
        self._cutoff = cutoff
        self._components, self._workers, self._deadline = components, workers, deadline
        self._results: dict[int, ComponentResult] = {}
        self._running: dict[int, Deadline] = {}
        self._lock = Lock()
        self._queued_requests = self._unstarted = 0
        self._progress: tuple[int, int, bool] | None = None

    def run(self) -> list[ComponentResult]:
        """Returns the best result of each component that reached a schedule.

        With more large components than workers, each gets a good schedule before any gets a proof.
        """
        left = list(range(len(self._components)))
        sizes = [component.requests for component in self._components]
        if sum(sizes[self._workers.size :]) > sizes[0] / 10:
            self._solve_all(left, thorough=False)
            left = list(filter(self._is_open, left))
        if left:
            self._solve_all(left, thorough=True)
        return list(self._results.values())

    def _is_open(self, number: int) -> bool:
        result = self._results.get(number)
        return result is None or not is_good_enough(self._components[number], result)

    def _solve_all(self, numbers: list[int], *, thorough: bool) -> None:
        # The smallest go first, so that the larger ones get the time that they leave.
        numbers = numbers[::-1]
        self._unstarted = len(numbers)
        self._queued_requests = sum(self._components[number].requests for number in numbers)
        threads = ThreadPoolExecutor(self._workers.size)
        try:
            pending = {threads.submit(self._solve, number, thorough) for number in numbers}
            while pending:
                done, pending = wait(pending, _LOG_EVERY_SECONDS, FIRST_EXCEPTION)
                for future in done:
                    future.result()
                if pending:
                    proven = sum(result.optimal for result in list(self._results.values()))
                    logger.info(
                        "Solving for %.0f s: %d of %d parts proven",
                        *(self._deadline.spent(), proven, len(self._components)),
                    )
        finally:
            threads.shutdown(wait=False, cancel_futures=True)

    def _solve(self, number: int, thorough: bool) -> None:
        try:
            self._search(number, thorough, self._allot(number))
        finally:
            with self._lock:
                del self._running[number]

    def _allot(self, number: int) -> Deadline:
        """Gives a component its share of the workers' time that the running ones do not have."""
        requests, size = self._components[number].requests, self._workers.size
        with self._lock:
            left = self._deadline.left()
            free = size * left - sum(it.left() for it in self._running.values())
            seconds = max(free * requests / self._queued_requests, 0.05 * left)
            is_last = self._unstarted <= size - len(self._running)
            self._running[number] = Deadline(left if is_last else min(left, seconds))
            self._queued_requests -= requests
            self._unstarted -= 1
            return self._running[number]

    def _search(self, number: int, thorough: bool, allotted: Deadline) -> None:
        component = self._components[number]
        keep = partial(self._keep, number)
        for _ in range(2):
            if not allotted.left():
                return
            arguments = component, thorough, allotted.left()
            if self._workers.run(solve_component, arguments, keep, self._cutoff):
                return
            if self._cutoff.left():
                logger.warning("A solver process died; its best schedule so far is kept")

    def _keep(self, number: int, result: ComponentResult) -> None:
        """Keeps the better schedule, and the better bound if both schedules book as many."""
        with self._lock:
            known = self._results.get(number, result)
            new, old = result.schedule.rank, known.schedule.rank
            best = result if new <= old else known
            if new[:-1] == old[:-1]:
                best = replace(
                    best,
                    lagrangian=max(known, result, key=attrgetter("bound")).lagrangian,
                    bound=max(known.bound, result.bound),
                    unproven_level=min(known.unproven_level, result.unproven_level),
                )
            self._results[number] = best
            if len(self._results) == len(self._components):
                self._log_progress()

    def _log_progress(self) -> None:
        results = self._results.values()
        cost, bound = sum(it.schedule.cost for it in results), batch_bound(results)
        progress = cost, bound, not any(it.unproven_level for it in results)
        if progress != self._progress:
            self._progress = progress
            booked = sum(len(it.served) for it in results)
            logger.info(
                "%s booked at a cost of %s, bound %s",
                *(f"{number:,}" for number in (booked, cost, bound)),
                extra={"progress": progress},
            )
