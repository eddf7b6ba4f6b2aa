"""Solves with soft rows. The session that they go to sees only hard ones, and slack variables."""

from collections.abc import Callable

import numpy as np

from l2qp.problem.data import Data
from l2qp.problem.qp import QP, data_of, wrap
from l2qp.reduce.softening import Penalty, Softening
from l2qp.solver.plan.pivoting import is_small
from l2qp.solver.result import Result, Status
from l2qp.solver.run.start import Point

Solve = Callable[[QP, float, Point | None], Result]  # Also given when the call began, and the caller's start.

# With slacks, at the start and after a violation. So the factors for them are ready before a disturbance comes.
CALM_SOLVES = 3


class SoftRows:
    """Slacks outnumber the variables of a small dense problem, so while its rows hold, it is first tried as it is."""

    def __init__(self, penalty: Penalty) -> None:
        self._penalty, self._softening = penalty, Softening(penalty)
        self._have_held = 0  # For so many solves.

    def solve(self, qp: QP, began: float, start: Point | None, solve_hard: Solve, solve_with_slacks: Solve) -> Result:
        data = data_of(qp)
        if self._have_held >= CALM_SOLVES and is_small(data):
            result = solve_hard(qp, began, start)
            is_right = result.status == Status.OPTIMAL and self._penalty.outweighs(result.y)
            if is_right or result.status == Status.INTERRUPTED:
                return result
        lifted = wrap(self._softening.lift(data), qp.constant, qp.maximize)
        result = solve_with_slacks(lifted, began, start and (self._softening.with_slacks(start[0]), start[1]))
        self._have_held = self._have_held + 1 if self._penalty.is_exact and not result.x[data.n :].any() else 0
        return _without_slacks(result, data)


def _without_slacks(result: Result, data: Data) -> Result:
    """A copy, as the session keeps the whole result for its next start."""
    short, n = Result(**vars(result)), data.n
    short.x, short.z, short.active_bounds = result.x[:n], result.z[:n], result.active_bounds[:n]
    if result.x[n:].any():  # A violated row has no multiplier to show for it if its price is 0.
        short.active_rows = result.active_rows | (data.A.dot(short.x) < data.b)
    if result.certificate is not None and result.status == Status.UNBOUNDED:
        short.certificate = result.certificate[:n] / np.abs(result.certificate[:n]).max()
    return short
