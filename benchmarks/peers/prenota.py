"""Prenota's solver, as `prenota schedule` calls it. Its time includes its audit and its reasons."""

from functools import partial

from adapter import solver
from benchmarks.peers import Schedule
from mapping.model.policy import Policy
from mapping.model.problem import Problem

warm_up = partial(solver.warm_up, 2)


def solve(problem: Problem, policy: Policy, seconds: float) -> Schedule:
    answer = solver.solve(problem, policy, time_limit=seconds)
    optimal, note = answer.status == "optimal", "" if answer.most_booked else "may book too few"
    return Schedule(answer.sessions, optimal, answer.bound, note)
