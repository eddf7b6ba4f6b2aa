"""Checks of proofs of infeasibility and unboundedness.

Every test compares a sum with the sizes of its own terms. Rescaling a row, a variable or the objective therefore
changes no verdict, and a small coefficient or a slight curvature counts as much as a large one. A proof that passes
is exact for data that differs entry by entry by a relative `TOLERANCE` at most.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from l2qp.jit import Vector, lean_kernel
from l2qp.linalg.sparse import Csr
from l2qp.optimality.residuals import absorbed, is_near, violation
from l2qp.problem.data import Data

Total = Callable[[Any], Any]  # Completes a sum over rows, where other processes hold further ones.

TOLERANCE = 1e-10
CURVATURE = 1e-15  # dᵀQd is second order in the error of d, so it can be held to rounding.
MARGIN = 1e-10  # The decisive sum must stand this far clear of its terms; a one-point feasible set gives 0.
REACH = 1e3  # A proof's own error must not matter even for points this many times as far out as the iterate.


def _magnitudes(matrix: Csr) -> Csr:
    return matrix._replace(values=np.abs(matrix.values))


@lean_kernel
def _absorb(pull: Vector, l: Vector, u: Vector, bounds: Vector) -> float:
    value = 0.0
    for j in range(len(pull)):
        r = absorbed(-pull[j], 1.0 * (l[j] > -np.inf), 1.0 * (u[j] < np.inf))
        bounds[j] = l[j] if r > 0 else u[j] if r < 0 else 0.0
        value += r * bounds[j]
        pull[j] = abs(pull[j] + r)
    return value


def farkas_terms(data: Data, y: Vector, total: Total = lambda v: v) -> tuple[float, Vector, Vector]:
    """With r the part of −Aᵀy that the bounds absorb: bᵀy + lᵀr₊ − uᵀr₋, what r leaves over, and the bounds used."""
    leftover, bounds, used = total(data.A.transposed_dot(y)), np.empty(data.n), y != 0
    value = total((data.b[used] * y[used]).sum()) + _absorb(leftover, data.l, data.u, bounds)
    return float(value), leftover, bounds


def without_far_bounds(data: Data, x: Vector) -> Data:
    """A relaxation, in which rounding in Aᵀy is not multiplied by a huge distance."""
    l, u = np.where(is_near(data.l, x), data.l, -np.inf), np.where(is_near(data.u, x), data.u, np.inf)
    return data._replace(l=l, u=u)


def proves_infeasible(data: Data, y: Vector, x: Vector, total: Total = lambda v: v) -> bool:
    """Whether no point within the bounds meets the rows combined by y. x gives the scale of the variables."""
    return _proves_infeasible(without_far_bounds(data, x), y, x, total) or _proves_infeasible(data, y, x, total)


def _proves_infeasible(data: Data, y: Vector, x: Vector, total: Total) -> bool:
    value, leftover, bounds = farkas_terms(data, y, total)
    terms, used = total(_magnitudes(data.A).transposed_dot(np.abs(y))), y != 0
    size = total(np.abs(data.b[used] * y[used]).sum()) + (np.abs(bounds) * terms).sum()
    clear = value > MARGIN * size + REACH * (leftover * np.abs(x)).sum()
    return bool(clear and (leftover <= TOLERANCE * terms).all() and (y[data.I_y] >= 0).all())


def within_recession_cone(data: Data, direction: Vector) -> Vector:
    """The direction without the entries that would leave a bound."""
    blocked = ((direction < 0) & (data.l > -np.inf)) | ((direction > 0) & (data.u < np.inf))
    return np.where(blocked, 0.0, direction)


def row_departures(data: Data, direction: Vector) -> Vector:
    return np.where(data.b > -np.inf, np.abs(violation(data.A.dot(direction), 0.0, data.I_y)), 0.0)


def proves_descent(data: Data, direction: Vector) -> bool:
    """Whether the objective falls without end along the direction, from any feasible point."""
    size = np.abs(direction)
    Qd, Q_terms = data.Q.dot(direction), _magnitudes(data.Q).dot(size)
    return bool(
        np.array_equal(direction, within_recession_cone(data, direction))
        and -(data.c * direction).sum() > MARGIN * (np.abs(data.c) * size).sum()
        and (direction * Qd).sum() <= CURVATURE * (size * Q_terms).sum()
        and (np.abs(Qd) <= TOLERANCE * Q_terms).all()
        and (row_departures(data, direction) <= TOLERANCE * _magnitudes(data.A).dot(size)).all()
    )
