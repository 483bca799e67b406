"""Runs in the measured process. It sends None at the start, then its seconds, then the score."""

import gc
import re
import time
from datetime import UTC, datetime
from importlib import import_module
from multiprocessing.connection import Connection
from pathlib import Path

import psutil

from adapter.files.policy import load_policy
from adapter.scenarios import generate
from benchmarks.costs import Tariff, booked_counts
from benchmarks.harness.trial import Outcome, Status, Trial
from benchmarks.peers import InexpressibleError, Schedule
from mapping.audit import audit
from mapping.model.policy import Policy
from mapping.model.problem import Problem

NOW = int(datetime(2026, 1, 5, tzinfo=UTC).timestamp())


def measure(trial: Trial, parent: Connection) -> None:
    solver, instance = import_module(f"benchmarks.peers.{trial.solver}"), trial.instance
    if hasattr(solver, "warm_up"):
        solver.warm_up()
    # A first small batch triggers the libraries' lazy imports.
    solver.solve(generate("A", 3, now=NOW), load_policy("paper"), 30)
    policy = load_policy(instance.policy)
    problem = generate(
        instance.scenario, instance.patients, supply=instance.supply, seed=instance.seed, now=NOW
    )
    gc.collect()
    _let_workers_settle()

    parent.send(None)
    started = time.perf_counter()
    try:
        schedule = solver.solve(problem, policy, trial.time_limit)
    except InexpressibleError as error:
        parent.send(Outcome("cannot express", 0.0, note=str(error)))
        return
    seconds = time.perf_counter() - started
    parent.send(seconds)
    parent.send(scored(problem, policy, schedule, seconds, _own_peak()))


def scored(
    problem: Problem, policy: Policy, schedule: Schedule, seconds: float, memory: int
) -> Outcome:
    if breaches := audit(problem, policy, schedule.sessions):
        return Outcome("failed", seconds, memory, note=f"its schedule breaks {breaches[0].rule}")
    cost = Tariff(problem, policy).total(schedule.sessions)
    bound = cost if schedule.optimal and schedule.bound is None else schedule.bound
    if bound is not None and (bound > cost or (schedule.optimal and bound < cost)):
        return Outcome("failed", seconds, memory, note=f"it states a bound of {bound} for {cost}")
    counts = booked_counts(problem, schedule.sessions)
    status: Status = "optimal" if schedule.optimal else "feasible"
    return Outcome(status, seconds, memory, counts, cost, bound, schedule.note)


def _own_peak() -> int:
    """Reads the peak from Linux, as sampling may miss it and `ru_maxrss` includes the parent's."""
    status = Path("/proc/self/status")
    peak = re.search(r"VmHWM:\s+(\d+) kB", status.read_text()) if status.exists() else None
    return int(peak[1]) * 1024 if peak else 0


def _let_workers_settle() -> None:
    """Waits, for a few seconds at most, until no worker is still importing."""
    before = 0.0
    for _ in range(50):
        busy = sum(worker.cpu_times().user for worker in psutil.Process().children(recursive=True))
        if busy == before:
            return
        before = busy
        time.sleep(0.2)
