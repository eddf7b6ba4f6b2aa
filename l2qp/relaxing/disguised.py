"""Solves a problem whose cones disguise sums of squares as the QP that it is, and judges the answer as it was posed."""

import dataclasses
from collections.abc import Callable

import numpy as np

from l2qp.jit import Vector
from l2qp.problem.qp import QP, wrap
from l2qp.reduce.squares import Squares
from l2qp.solver.result import Result, Status
from l2qp.solver.run.clock import Clock
from l2qp.solver.run.record import Run
from l2qp.solver.run.start import Point
from l2qp.solver.settings import Settings

Solve = Callable[[QP, Point | None], Result]


def _certificate(squares: Squares, result: Result) -> Vector | None:
    """Neither kind of proof involves the squares, as their variables are free and curved."""
    if result.certificate is None:
        return None
    is_ray = result.status == Status.UNBOUNDED
    proof = result.certificate[: squares.original.n] if is_ray else squares.spread(result.certificate)
    return proof / (np.abs(proof).max(initial=0.0) or 1.0)


def _followed_by(first: Result, last: Result) -> Result:
    later = [check._replace(iteration=first.iterations + check.iteration) for check in last.history]
    return dataclasses.replace(
        last,
        iterations=first.iterations + last.iterations,
        factorizations=first.factorizations + last.factorizations,
        history=first.history + later,
        methods=first.methods + last.methods,
        start=first.start,
        start_note=first.start_note,
    )


@np.errstate(all="ignore")
def solve_disguised(
    qp: QP, squares: Squares, settings: Settings, began: float, start: Point | None, as_qp: Solve, as_posed: Solve
) -> Result:
    """An answer of the QP that falls short as it was posed is the start of a solve with the cones."""
    inner = as_qp(wrap(squares.data, qp.constant, qp.maximize), start and squares.fold(*start))
    run = Run(squares.original, settings.unwatched(), Clock(None, began), qp.constant, qp.maximize)
    run.offer(*(point := squares.unfold(inner.x, inner.y)))
    if inner.status == Status.OPTIMAL and not run.solved:
        run.offer(*squares.unfold(inner.x, inner.y, is_exact_fit=True))
        run.settle()
    if inner.status in (Status.OPTIMAL, Status.NUMERICAL_ERROR) and not run.solved:
        return _followed_by(inner, as_posed(qp, point))
    run.solved &= inner.status == Status.OPTIMAL  # The other cones may be in units that this test cannot see.
    run.certificate = _certificate(squares, inner)
    result = run.result(inner.status)
    seconds = result.times["total"] - inner.times["total"]
    result.times = inner.times | {"setup": inner.times["setup"] + seconds, "total": result.times["total"]}
    for name in ("iterations", "factorizations", "start", "start_note", "primal_weight", "history", "methods"):
        setattr(result, name, getattr(inner, name))
    result.device, result.device_note = inner.device, inner.device_note
    return result
