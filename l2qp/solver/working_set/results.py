"""The `Result` of a solve by the working-set method, which has one check, at its end."""

from l2qp.problem.qp import QP
from l2qp.solver.result import Check, Result, Status
from l2qp.solver.working_set.engine import Point
from l2qp.solver.working_set.stack import Summary
from l2qp.solver.working_set.workspace import Outcome


def result_of(
    point: Point,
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
    (x, y, z), objective, changes = point, outcome.objective, int(outcome.changes)
    primal, dual, gap = outcome.primal_residual, outcome.dual_residual, outcome.gap
    if qp is not None:
        objective = -(objective + qp._constant) if qp._maximize else objective + qp._constant
    return Result(
        status=Status.OPTIMAL,
        x=x,
        y=y,
        z=z,
        objective=objective,
        iterations=changes,
        factorizations=int(outcome.factorizations),
        primal_residual=primal,
        dual_residual=dual,
        gap=gap,
        start=start,
        start_note=start_note,
        primal_weight=primal_weight,
        certificate=None,
        times={"setup": setup, "predict": predict, "steps": 0.0, "finish": total - setup - predict, "total": total},
        history=[Check(changes, total, "finish", objective, primal, dual, gap)],
    )
