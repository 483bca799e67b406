"""OR-Tools CP-SAT. The model is written straight to its proto, which is many times quicker."""

import time
from functools import partial
from itertools import pairwise

import numpy as np
from ortools.sat.python import cp_model

from benchmarks.peers import in_stages
from benchmarks.peers.linear import Program, Result

# With its defaults, CP-SAT spends most of the time limit in presolve.
_LEAN = """
cp_model_presolve: false  symmetry_level: 0  cp_model_probing_level: 0
add_lp_constraints_lazily: false  root_lp_iterations: 1000000
"""
_BY_LP = """
num_workers: 1  linearization_level: 2  hint_conflict_limit: 0  use_optimization_hints: false
"""
_PORTFOLIO = """
num_workers: 2  num_full_subsolvers: 1  subsolvers: "max_lp"
"""


def _minimise(program: Program, deadline: float) -> Result:
    model, matrix = cp_model.CpModel(), program.matrix
    proto = model.proto
    for least in program.least.tolist():
        proto.variables.add().domain.extend((least, 1))
    bounds = zip(program.lower.tolist(), program.upper.tolist(), strict=True)
    for (first, last), domain in zip(pairwise(matrix.indptr.tolist()), bounds, strict=True):
        row = proto.constraints.add().linear
        row.vars.extend(matrix.indices[first:last].tolist())
        row.coeffs.extend(matrix.data[first:last].tolist())
        row.domain.extend(domain)
    priced = np.flatnonzero(program.costs)
    proto.objective.vars.extend(priced.tolist())
    proto.objective.coeffs.extend(program.costs[priced].tolist())
    proto.solution_hint.vars.extend(range(len(program.start)))
    proto.solution_hint.values.extend(program.start.tolist())

    solver = cp_model.CpSolver()
    solver.parameters.merge_text_format(_LEAN + (_BY_LP if program.is_matching else _PORTFOLIO))
    solver.parameters.max_time_in_seconds = max(0.01, deadline - time.monotonic())
    status = solver.solve(model)
    if status == cp_model.UNKNOWN:
        return Result(program.start)
    if status not in (cp_model.OPTIMAL, cp_model.FEASIBLE):
        raise RuntimeError(f"CP-SAT ended with {solver.status_name(status)}")
    values = np.array(solver.response_proto.solution, np.int64)
    return Result(values, status == cp_model.OPTIMAL, round(solver.best_objective_bound))


solve = partial(in_stages.solve, _minimise)
