"""A step size for each variable and row. They take the place of scaling, which would break the runs of a matrix.

Rows have one of three roles, and each role has a primal weight of its own: the multipliers of a fit, of a penalty and
of a constraint are often orders of magnitude apart.
"""

import enum
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from l2qp.jit import Mask, Vector
from l2qp.linalg.spectrum import extreme_eigenvalues
from l2qp.problem.costs import Costs
from l2qp.problem.data import Data
from l2qp.reduce.folding import algebra
from l2qp.reduce.folding.composite import Composite, Matrices
from l2qp.reduce.scaling import equilibrate
from l2qp.solver.first_order.rules import NORM_MARGIN, STEP_MARGIN, TINY_MOVE

WEIGHT_SPREAD = 1e3  # No role's weight is further than this factor from the weight of all rows together.
TIGHT = 0.8  # A bound on a norm that is this near the estimate is kept.
IDLE = 1e-6  # The metric of a variable that is in no row, relative to that of the others.


class Role(enum.IntEnum):
    FIT = 0  # Its cost is curved.
    PENALTY = 1  # It is straight, and its slopes are finite.
    CONSTRAINT = 2


def roles_of(g: Costs, m: int) -> np.ndarray:
    is_curved = (g.left_curvature > 0) | (g.right_curvature > 0)
    roles = np.where(is_curved, Role.FIT, np.where(algebra.is_bounded(g), Role.CONSTRAINT, Role.PENALTY))
    return np.broadcast_to(roles.astype(np.int8), m)


def present_roles(problem: Composite) -> Mask:
    """Which roles the rows have, and then which the variables."""
    matrices, f, g = problem
    roles = roles_of(g, matrices.m), roles_of(f, matrices.n)
    return np.array([(part == role).any() for part in roles for role in Role])


class Metric(NamedTuple):
    """With a weight ω for each role, σ = ω·dual and 1/τ = Σ ω·primal + curvature are safe, by Schur's test."""

    roles: np.ndarray
    dual: Vector
    primal: dict[int, Vector]  # Of each role that has rows.
    curvature: Vector | float
    column_scales: Vector
    row_scales: Vector


def _norm(operator: Callable[[Vector], Vector], bound: Vector, tick: Callable[[], None]) -> float:
    """Of a symmetric operator, relative to a diagonal that is known to bound it."""
    root = np.divide(1.0, np.sqrt(bound), out=np.zeros(len(bound)), where=bound > 0)
    estimate = extreme_eigenvalues(lambda x: root * operator(root * x), len(bound), tick=tick)[1]
    return NORM_MARGIN * estimate if 0 < estimate < TIGHT else 1.0


def _normal_times(matrices: Matrices, weights: Vector, x: Vector) -> Vector:
    return matrices.transposed_times(weights * matrices.times(x))


def _new_metric(matrices: Matrices, roles: np.ndarray, tick: Callable[[], None], spreads: Vector | None) -> Metric:
    Q, A, x, y = matrices.Q, matrices.A, np.zeros(matrices.n), np.zeros(matrices.m)
    D, E = equilibrate(Data(Q, x, A, y, x, x, y > 0), tick)
    D = D if spreads is None else D / spreads
    sizes = A._replace(values=np.abs(A.values))
    row_sums = E * sizes.dot(1 / D)
    dual, primal = 1 / np.where(row_sums > 0, row_sums, 1.0), {}
    for role in np.flatnonzero(np.bincount(roles)):
        bound, weights = D * sizes.transposed_dot((roles == role) / E), dual * (roles == role)
        if (A.values < 0).any():  # Otherwise the bound is tight.
            bound *= _norm(functools.partial(_normal_times, matrices, weights), bound, tick)
        primal[int(role)] = bound + IDLE * D**2
    curvature: Vector | float = 0.0
    if Q.nnz:
        bound = D * Q._replace(values=np.abs(Q.values)).dot(1 / D)
        curvature = bound * _norm(matrices.hessian_times, bound, tick)
    return Metric(roles, dual, primal or {Role.CONSTRAINT: IDLE * D**2}, curvature, D, E)


def metric_of(problem: Composite, tick: Callable[[], None], spreads: Vector | None = None) -> Metric:
    """The step of each variable is in proportion to its entry of `spreads`."""
    matrices, roles = problem.matrices, roles_of(problem.g, problem.matrices.m)
    name = "metric" if spreads is None else "metric with spreads"
    return matrices.derived(name, lambda: _new_metric(matrices, roles, tick, spreads), roles, spreads)


def step_sizes(metric: Metric, weights: Vector, primal_factors: Vector | float = 1.0) -> tuple[Vector, Vector]:
    inverse: Any = sum(weights[role] * part for role, part in metric.primal.items()) + metric.curvature
    return STEP_MARGIN * primal_factors / inverse, metric.dual * weights[metric.roles]


def first_weight(problem: Composite, D: Vector, E: Vector) -> float:
    """The ratio of the slopes to the lengths that the costs name, with the columns scaled by D and the rows by E."""
    _, f, g = problem
    slopes = (
        np.hypot(np.linalg.norm((abs(f.left) + abs(f.right)) / D), np.linalg.norm((abs(g.left) + abs(g.right)) * E)) / 2
    )
    lengths = np.hypot(np.linalg.norm(f.center * D), np.linalg.norm(g.center / E))
    curvature = np.mean(f.right_curvature / D**2) + (np.mean(g.right_curvature * E**2) if len(E) else 0.0)
    weight = slopes / lengths if slopes > 0 and lengths > 0 else curvature
    return float(weight) if 0 < weight < np.inf else 1.0


def balancing_weights(metric: Metric, weights: Vector, dx: Vector, dv: Vector) -> Vector:
    """Those under which these moves of x and v would have been shortest. A role that did not move keeps its weight."""
    dual, squares = np.bincount(metric.roles, dv * dv / metric.dual, len(Role)), dx * dx
    primal = np.array([squares @ metric.primal[role] if role in metric.primal else 0.0 for role in Role])
    if not (TINY_MOVE**2 < primal.sum() < np.inf and TINY_MOVE**2 < dual.sum() < np.inf):
        return weights
    whole = np.sqrt(dual.sum() / primal.sum())
    each = np.sqrt(np.divide(dual, primal, out=weights**2, where=(dual > 0) & (primal > 0)))
    return each.clip(whole / WEIGHT_SPREAD, whole * WEIGHT_SPREAD)
