"""Where the working set's constraints contradict each other, only the regularisation keeps the multipliers finite.

They then move along a ray, which is the proof of infeasibility that dual active-set methods find. If it shows no more
than the tolerance allows, the rows behind it are widened instead, and the solve goes on.
"""

import numpy as np

from l2qp.jit import Vector, subroutine
from l2qp.linalg.sparse import fill
from l2qp.optimality.certificates import WIDENING, contradiction_of, is_proof, row_allowance
from l2qp.optimality.lengths import rounding_length
from l2qp.optimality.stopping import Tolerance
from l2qp.problem.data import Data
from l2qp.solver.working_set.kernel.workspace import SECOND_OF_PAIR, Ending, Workspace

RAY_LIKE = 1e6  # A move of the multipliers that is this many times that of x may be a ray.
NOISE_LEVELS = (1e-12, 1e-9, 1e-6)  # Its entries this far below the largest are tried as zeros.
MAX_WIDENINGS = 4


@subroutine
def size_of_ray(w: Workspace, n: int) -> float:
    """Of the multipliers' last move, in their units. It is 0 unless that move looks like a ray."""
    primal = dual = 0.0
    for j in range(n):
        primal = max(primal, abs(w.move[j]) / w.unit[j])
    for k in range(n, len(w.move)):
        dual = max(dual, abs(w.move[k]) * w.unit[k] if w.working_set[k] else 0.0)
    return dual if dual > RAY_LIKE * primal else 0.0


@subroutine
def _write_ray(data: Data, w: Workspace, noise: float, y: Vector) -> None:
    """As multipliers of the problem's own rows."""
    n = len(data.c)
    fill(y, 0.0)
    for i in range(len(y)):
        move = w.move[n + i]
        if w.working_set[n + i] and abs(move) * w.unit[n + i] > noise:
            if move > 0.0 or not data.I_y[i]:
                y[i] = move
            elif w.opposite[i] >= 0:
                y[w.opposite[i]] = -move


@subroutine
def _widen_rows(data: Data, w: Workspace, eps: Tolerance, share: float, y: Vector) -> None:
    """Those of the ray y, by this share of their allowance. The multipliers start again from zero."""
    n, length = len(data.c), rounding_length(data, eps.absolute)
    for i in range(len(y)):
        if w.opposite[i] != SECOND_OF_PAIR and (y[i] or (w.opposite[i] >= 0 and y[w.opposite[i]])):
            width = share * row_allowance(data, i, eps, length)
            w.low[n + i] -= width
            w.high[n + i] += width
    fill(w.point[n:], 0.0)
    w.state.has_image = False
    w.outcome.widenings += 1


@subroutine
def follow_ray(data: Data, w: Workspace, eps: Tolerance, size: float, may_widen: bool, y: Vector) -> Ending:
    """INFEASIBLE with the proof in y, GO_ON if rows were widened, or FAILED if the move is not a ray, or not yet."""
    for level in NOISE_LEVELS:
        _write_ray(data, w, level * size, y)
        found = contradiction_of(data, y, w.point[: len(data.c)], eps, w.terms)
        if is_proof(found):
            return Ending.INFEASIBLE
        if found.value > 0.0 and may_widen and w.outcome.widenings < MAX_WIDENINGS:
            _widen_rows(data, w, eps, WIDENING * found.value / found.allowance, y)
            return Ending.GO_ON
    return Ending.FAILED


@subroutine
def uncross_ranges(data: Data, w: Workspace, eps: Tolerance, y: Vector) -> Ending:
    """Two opposite rows whose sides cross are a proof, which goes into y, or else meet half-way."""
    n = len(data.c)
    for k in range(len(w.low)):
        if w.low[k] == np.inf or w.high[k] == -np.inf or (k < n and w.low[k] > w.high[k]):
            return Ending.FAILED
        if w.low[k] > w.high[k]:
            fill(y, 0.0)
            y[k - n] = y[w.opposite[k - n]] = 1.0
            if is_proof(contradiction_of(data, y, w.point[:n], eps, w.terms)):
                return Ending.INFEASIBLE
            w.low[k] = w.high[k] = 0.5 * (w.low[k] + w.high[k])
            w.working_set[k] = 1
            w.outcome.widenings += 1
    return Ending.GO_ON
