"""The best point of an infeasible problem, among those whose rows' violations have the least 2-norm."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from l2qp.jit import Vector
from l2qp.linalg.sparse import allocate
from l2qp.optimality.measure import Evaluator
from l2qp.problem.data import Data, uncrossed
from l2qp.problem.qp import QP, data_of, wrap
from l2qp.reduce.softening import Penalty
from l2qp.solver.result import Effort, Result, Status, joined_notes
from l2qp.solver.run.start import Point
from l2qp.solver.settings import Settings

Solve = Callable[[QP, float, Point | None], Result]  # Also given when the call began, and a start.

TIGHTER = 1e-3  # An error in the violations moves the rows of the second solve, so the first is more accurate.
TIGHTEST = 1e-9
UNIT_STEP = 256.0
CLEAR = 1e-6  # A violation, or its pull on a variable, that is no larger a share of the others may be rounding.


class Nearest:
    """It takes two solves. The least violations are unique, so the second just moves the rows by them."""

    def __init__(self, settings: Settings, new_solve: Callable[[Settings], Solve]) -> None:
        plain = settings.without_relaxing().unwatched()
        eps = min(max(TIGHTER * max(plain.eps_abs, plain.eps_rel), TIGHTEST), max(plain.eps_abs, plain.eps_rel))
        self._least_squares = new_solve(
            dataclasses.replace(plain, soft=Penalty.parse((0, 1)), eps_abs=eps, eps_rel=eps)
        )
        self._moved = new_solve(plain)

    def _solve(self, qp: QP, began: float) -> Result | None:
        """The result of the problem with moved rows. None if the bounds cross, or a row is infinitely far."""
        data = data_of(qp)._replace(l=uncrossed(qp.l, qp.u).copy())
        if not _has_nearest_point(data):
            return None
        first = self._least_squares(wrap(_rows_alone(data)), began, None)
        if first.status not in (Status.OPTIMAL, Status.NUMERICAL_ERROR):  # The latter may just miss the extra digits.
            return first
        reached = data.A.dot(first.x)
        moved = data._replace(b=np.where(data.I_y, np.minimum(reached, data.b), reached))
        start = None if data.c.any() or data.Q.nnz else (first.x, np.zeros(data.m))  # Without costs, it is the answer.
        second = self._moved(wrap(moved, qp.constant, qp.maximize), began, start)
        if second.status == Status.NUMERICAL_ERROR:
            first.iterations += second.iterations
            first.factorizations += second.factorizations
            second = self._moved(wrap(_on_face(moved, data.b - reached, first), qp.constant, qp.maximize), began, None)
        if second.status != Status.OPTIMAL:
            second.x, second.y, second.z = first.x, np.zeros(data.m), np.zeros(data.n)
            second.active_rows, second.active_bounds = first.active_rows, first.active_bounds
        second.iterations += first.iterations
        second.factorizations += first.factorizations
        return second

    def move(self, infeasible: Result, qp: QP, began: float) -> Result:
        """The status, the certificate and the objective stay."""
        if (found := self._solve(qp, began)) is None:
            return infeasible
        primal, dual, gap = Evaluator(data_of(qp)).measure(found.x, found.y).relative()
        note = "" if found.status == Status.OPTIMAL else f"the search for the nearest point ended as {found.status}"
        return dataclasses.replace(
            infeasible,
            **{name: getattr(found, name) for name in ("x", "y", "z", "active_rows", "active_bounds")},
            primal_residual=primal,
            dual_residual=dual,
            gap=gap,
            iterations=infeasible.iterations + found.iterations,
            factorizations=infeasible.factorizations + found.factorizations,
            methods=[
                *infeasible.methods,
                Effort("nearest", found.iterations, found.times["total"] - infeasible.times["total"]),
            ],
            start_note=joined_notes(infeasible.start_note, note),
            times=_extended(infeasible.times, found.times["total"]),
        )


def _rows_alone(data: Data) -> Data:
    """Without costs, and in a common unit in which the rows are of order 1. That unit seldom changes in a stream."""
    sizes = [np.abs(part[np.isfinite(part)]).max(initial=0.0) or 1.0 for part in (data.A.values, data.b)]
    unit = UNIT_STEP ** round(math.log(min(sizes), UNIT_STEP))
    rows = data.A._replace(values=data.A.values / unit)
    return data._replace(Q=allocate(data.n, data.n), c=np.zeros(data.n), A=rows, b=data.b / unit)


def _on_face(moved: Data, violations: Vector, first: Result) -> Data:
    """The rows and bounds that hold the least violations in place are equalities at every such point.

    As inequalities they leave the problem no interior, and its multipliers can then grow without end.
    """
    is_violated = np.abs(violations) > CLEAR * np.abs(violations).max()
    is_violated &= (violations > 0) | ~moved.I_y
    pull = moved.A.transposed_dot(violations * is_violated)
    terms = moved.A._replace(values=np.abs(moved.A.values)).transposed_dot(np.abs(violations) * is_violated)
    is_held = (first.active_bounds != 0) & (np.abs(pull) > CLEAR * terms)
    l, u = (np.where(is_held, first.x, bound) for bound in (moved.l, moved.u))
    return moved._replace(l=l, u=u, I_y=moved.I_y & ~is_violated)


def _has_nearest_point(data: Data) -> bool:
    has_bounds = np.all((data.l <= data.u) & (data.l < math.inf) & (data.u > -math.inf))
    return bool(has_bounds and np.all(np.isfinite(data.b) | (data.I_y & (data.b < 0))))


def _extended(times: dict[str, float], total: float) -> dict[str, float]:
    return times | {"finish": times["finish"] + total - times["total"], "total": total}
