"""HiGHS as a MILP solver, given the whole matrix at once."""

import math
import time
from functools import partial

import highspy
import numpy as np

from benchmarks.peers import in_stages
from benchmarks.peers.linear import NO_BOUND, Program, Result


def _minimise(program: Program, deadline: float) -> Result:
    matrix, width = program.matrix, len(program.costs)
    highs = highspy.Highs()  # type: ignore[no-untyped-call]
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("mip_rel_gap", 0.0)
    # The relaxation is nearly integral and a feasible start is given, so these only cost time.
    highs.setOptionValue("presolve", "off")
    highs.setOptionValue("mip_detect_symmetry", False)
    highs.setOptionValue("mip_heuristic_run_feasibility_jump", False)
    highs.passModel(
        width,
        matrix.shape[0],
        matrix.nnz,
        int(highspy.MatrixFormat.kRowwise),
        int(highspy.ObjSense.kMinimize),
        0.0,
        program.costs.astype(np.float64),
        program.least.astype(np.float64),
        np.ones(width),
        np.where(program.lower == -NO_BOUND, -np.inf, program.lower),
        np.where(program.upper == NO_BOUND, np.inf, program.upper),
        matrix.indptr.astype(np.int32),
        matrix.indices.astype(np.int32),
        matrix.data.astype(np.float64),
        np.ones(width, np.int32),
    )
    highs.setSolution(width, np.arange(width, dtype=np.int32), program.start.astype(np.float64))
    highs.setOptionValue("time_limit", max(0.01, deadline - time.monotonic()))
    highs.run()
    solution, bound = highs.getSolution(), highs.getInfo().mip_dual_bound
    if not solution.value_valid:
        return Result(program.start)
    return Result(
        np.rint(solution.col_value).astype(np.int64),
        highs.getModelStatus() == highspy.HighsModelStatus.kOptimal,
        round(bound) if math.isfinite(bound) else None,
    )


solve = partial(in_stages.solve, _minimise)
