"""The units in which the working-set method measures variables that have little curvature, and how it settles ties."""

import math

import numpy as np

from l2qp.jit import Signs, Vector
from l2qp.linalg.sparse import diagonal
from l2qp.optimality.lengths import longest_length
from l2qp.problem.data import Data
from l2qp.reduce.scaling import equilibrate
from l2qp.solver.working_set.base import is_dense
from l2qp.solver.working_set.kernel.workspace import Regularization

PROXIMAL_WEIGHT = 1e-12  # Relative to the stiffness. It only keeps the KKT system solvable.
COUPLED_WEIGHT = 1e-9  # Where Q is not diagonal. That system is often singular, and is then inverted at this weight.
TIE_STIFFNESS, TIE_WEIGHT = 1e3, 1e-9  # A boxed variable without curvature gets a million times that, to settle ties.
NARROW = 1e3  # A box that is this many times as wide as x is large counts as none.
MANY_TIES = 100
NOISE = 1e-6  # Forces this far below their terms are the error of the solution.
AT_REST = 1e-6  # An x this far below the bounds and sides says nothing about later solutions.


def _primal_weight(data: Data, x: Vector, y: Vector, D: Vector, curvature: Vector) -> float:
    """The size of the forces at the solution over that of x, after scaling by D. Rounding must not stand for either."""
    stiffest = float((curvature / D**2).max())
    force = max(float(np.linalg.norm(v / D)) for v in (data.A.transposed_dot(y), data.Q.dot(x)))
    cost, length = float(np.linalg.norm(data.c / D)), float(np.linalg.norm(x * D))
    if not force > NOISE * (cost + stiffest * length) or not (cost or stiffest):  # Then y is the solver's own error.
        force = cost
    shortest = AT_REST * min(longest_length(data), 1.0)
    if np.abs(x).max() < shortest:
        return max(force / float(np.linalg.norm(shortest * D)), stiffest) or 1.0
    weight = force / length if length else 0.0
    return weight if 0 < weight < math.inf else stiffest or 1.0


@np.errstate(all="ignore")
def regularization_at(data: Data, x: Vector, y: Vector, may_be_definite: bool = True) -> Regularization | None:
    """For problems like this one, given its solution. A dense Q that `may_be_definite` gets none."""
    curvature = diagonal(data.Q)[0]
    if may_be_definite and is_dense(data) and curvature.min() > 0:
        return None
    D = equilibrate(data).D
    stiffness = _primal_weight(data, x, y, D, curvature) * D * D
    proximal = np.where(np.diff(data.Q.indptr) > 1, COUPLED_WEIGHT, PROXIMAL_WEIGHT)
    # Where costs tie, the proximal term chooses the solution. If it moves each variable by the same share of its
    # range, they do not reach their bounds one by one.
    widths = data.u - data.l
    boxed = (curvature == 0) & (widths > 0) & (widths * D < NARROW * np.abs(x * D).max())
    if boxed.any():
        stiffness[boxed] = TIE_STIFFNESS * np.median((stiffness * widths)[boxed]) / widths[boxed]
        proximal[boxed] = TIE_WEIGHT
    _, groups, sizes = np.unique(np.where(boxed, data.c, np.inf), return_inverse=True, return_counts=True)
    return Regularization(stiffness, proximal_weight=proximal, is_tied=1.0 * (boxed & (sizes[groups] >= MANY_TIES)))


def with_ties_released(data: Data, regularization: Regularization, working_set: Signs, z: Vector) -> Signs | None:
    """The working set without the bounds that hold tied variables for no reason, if they hold most of them.

    At such a vertex of the set of solutions, each new problem moves tied variables one by one. Inside that set they
    move together.
    """
    stiffness, proximal, is_tied = regularization
    places = np.flatnonzero(is_tied)
    pull = (stiffness * proximal)[places] * (data.u[places] - data.l[places])
    idle = places[(working_set[places] != 0) & (np.abs(z[places]) <= pull)]
    if len(idle) < MANY_TIES or 2 * len(idle) < len(places):
        return None
    released = working_set.copy()
    released[idle] = 0
    return released
