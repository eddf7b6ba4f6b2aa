"""A step size for each variable and row. On a folded problem they stand in for scaling, which would break its runs.

Rows have one of three roles, and each role has a primal weight of its own: the multipliers of a fit, of a penalty and
of a constraint are often orders of magnitude apart.
"""

import enum
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from l2qp.jit import Mask, Table, Vector
from l2qp.linalg.spectrum import extreme_eigenvalues
from l2qp.problem.costs import Costs
from l2qp.problem.data import Data
from l2qp.reduce.folding import algebra
from l2qp.reduce.folding.composite import Composite, Matrices
from l2qp.reduce.scaling import equilibrate

NORM_MARGIN = 1.05  # The steps need upper bounds on the norms, and Lanczos estimates from below.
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


def row_roles(problem: Composite) -> np.ndarray:
    """The rows of a group without a head take the role of its cost."""
    matrices, _, g, groups = problem
    if groups is None:
        return roles_of(g, matrices.m)
    of_groups = roles_of(groups.cost._replace(low=-np.inf), groups.number).copy()  # No norm is below 0 anyway.
    of_groups[groups.owners[groups.is_head]] = Role.CONSTRAINT
    return np.where(problem.is_alone, roles_of(g, matrices.m), of_groups[groups.owners])


def present_roles(problem: Composite) -> Mask:
    """Which roles the rows have, and then which the variables."""
    roles = row_roles(problem), roles_of(problem.f, problem.matrices.n)
    return np.array([(part == role).any() for part in roles for role in Role])


class Metric(NamedTuple):
    """With a weight ω for each role, σ = ω·dual and 1/τ = Σ ω·primal + curvature are safe, by Schur's test."""

    roles: list[int]  # Those that have rows, and so weights.
    places: np.ndarray  # Of each row's role among them.
    dual: Vector
    primal: Table  # A row for each of the roles. The curvature is one more, if Q ties any variables together.
    column_scales: Vector
    row_scales: Vector

    @property
    def has_curvature(self) -> bool:
        return len(self.primal) > len(self.roles)


def scaled_metric(matrices: Matrices, norm_Q: float, norm_A: float) -> Metric:
    """Of a plain problem that has been scaled. All variables share one step size, and all rows another."""
    norm, n, m = NORM_MARGIN**0.5 * norm_A or IDLE, matrices.n, matrices.m
    primal = [np.full(n, norm), *([NORM_MARGIN * norm_Q * matrices.is_coupled] if matrices.Q.nnz else [])]
    return Metric(
        [Role.CONSTRAINT], np.zeros(m, np.int8), np.full(m, 1 / norm), np.array(primal), np.ones(n), np.ones(m)
    )


def _norm(operator: Callable[[Vector], Vector], bound: Vector, tick: Callable[[], None]) -> float:
    """Of a symmetric operator, relative to a diagonal that is known to bound it."""
    root = np.divide(1.0, np.sqrt(bound), out=np.zeros(len(bound)), where=bound > 0)
    estimate = extreme_eigenvalues(lambda x: root * operator(root * x), len(bound), tick=tick)[1]
    return NORM_MARGIN * estimate if 0 < estimate < TIGHT else 1.0


def _normal_times(matrices: Matrices, weights: Vector, x: Vector) -> Vector:
    return matrices.transposed_times(weights * matrices.times(x))


def _new_metric(problem: Composite, roles: np.ndarray, tick: Callable[[], None]) -> Metric:
    matrices = problem.matrices
    Q, A, x, y = matrices.Q, matrices.A, np.zeros(matrices.n), np.zeros(matrices.m)
    D, E = equilibrate(Data(Q, x, A, y, x, x, y > 0), tick)
    sizes = A._replace(values=np.abs(A.values))
    row_sums = E * sizes.dot(1 / D)
    dual, primal = 1 / np.where(row_sums > 0, row_sums, 1.0), []
    if groups := problem.groups:  # The rows of a group share the least of their step sizes.
        largest = np.zeros(groups.number + 1)
        np.maximum.at(largest, groups.owners, row_sums)
        shared = np.where(problem.is_alone | (largest[groups.owners] == 0), 1 / dual, largest[groups.owners])
        E, dual = E * shared * dual, 1 / shared
    present = np.flatnonzero(np.bincount(roles)).tolist() or [Role.CONSTRAINT]
    for role in present:
        bound, weights = D * sizes.transposed_dot((roles == role) / E), dual * (roles == role)
        if (A.values < 0).any():  # Otherwise the bound is tight.
            bound *= _norm(functools.partial(_normal_times, matrices, weights), bound, tick)
        primal.append(bound + IDLE * D**2)
    if Q.nnz:
        bound = D * Q._replace(values=np.abs(Q.values)).dot(1 / D)
        primal.append(bound * _norm(matrices.hessian_times, bound, tick))
    return Metric(
        present, np.searchsorted(present, np.arange(len(Role))).astype(np.int8)[roles], dual, np.array(primal), D, E
    )


def metric_of(problem: Composite, tick: Callable[[], None]) -> Metric:
    """Of a folded problem."""
    roles, owners = row_roles(problem), problem.groups and problem.groups.owners
    return problem.matrices.derived("metric", lambda: _new_metric(problem, roles, tick), roles, owners)
