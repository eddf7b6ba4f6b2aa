"""The `Result` of a solve by the working-set method, which has one check, at its end."""

import numpy as np

from l2qp.jit import Mask, Signs
from l2qp.problem.qp import QP
from l2qp.solver.result import Check, Effort, Result, Status
from l2qp.solver.working_set.engine import Point
from l2qp.solver.working_set.kernel.workspace import Outcome
from l2qp.solver.working_set.stack import Summary

NAME = "working_set"
OPTIMAL = Status.OPTIMAL  # Looking up a member of an enum takes as long as a call.


def result_of(
    point: Point,
    active: tuple[Mask, Signs],
    outcome: Outcome | Summary,
    qp: QP | None,
    start: str,
    start_note: str,
    primal_weight: float,
    total: float,
    setup: float = 0.0,
    predict: float = 0.0,
) -> Result:
    """The last three are seconds. `qp` gives the objective's constant and sense."""
    (x, y, z), objective = point, outcome.objective
    if qp is not None:
        objective = -(objective + qp._constant) if qp._maximize else objective + qp._constant
    iterations, factorizations = int(outcome.changes), int(outcome.factorizations)
    primal_residual, dual_residual, gap = outcome.primal_residual, outcome.dual_residual, outcome.gap
    times = {"setup": setup, "predict": predict, "steps": 0.0, "finish": total - setup - predict, "total": total}
    certificate, history = None, [Check(iterations, total, "finish", objective, primal_residual, dual_residual, gap)]
    return Result(  # By position, as keywords would add a fifth to a small solve.
        OPTIMAL,
        x,
        y,
        z,
        objective,
        iterations,
        factorizations,
        primal_residual,
        dual_residual,
        gap,
        start,
        start_note,
        primal_weight,
        certificate,
        times,
        history,
        "cpu",
        "",
        *active,
        [Effort(NAME, iterations, times["finish"])],
    )


def as_infeasible(result: Result, qp: QP) -> Result:
    """The kernel has left its proof in y, and has measured x with multipliers of zero."""
    result.status, result.objective = Status.INFEASIBLE, -np.inf if qp.maximize else np.inf
    result.certificate = result.y / np.abs(result.y).max()
    result.y = np.zeros(len(result.y))
    return result
