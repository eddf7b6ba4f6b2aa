"""Semismooth Newton steps on the multipliers, for a problem with many more variables than rows.

In min Σ f(x) + Σ g(s) with Ax = s, a proximal term makes x and s functions of the multipliers v, and Newton's method
solves Ax(v) = s(v). Its matrix holds only the variables that no bound or kink holds, which are often few. The term is
then centred on the new point, and weakened. With many more rows than variables, the same is done to the dual problem.
"""

import math
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import LinearOperator, cg

from l2qp.jit import Vector
from l2qp.linalg.sparse import Csr
from l2qp.problem.costs import Costs, Shape, proximal_point, proximal_slope, shape_of_all
from l2qp.reduce.folding import algebra
from l2qp.reduce.folding.composite import Composite
from l2qp.reduce.survey import is_lopsided
from l2qp.solver.method import Merit, Method
from l2qp.solver.primal_weight import folded_weight
from l2qp.solver.run.record import Run

FIRST_REACH, REACH_GROWTH, MOST_REACH = 10.0, 3.0, 1e9  # The steps of the proximal term, relative to plain ones.
INNER_SHARE = 2.0  # The term moves once the residual of Ax = s is down to this times what the term itself causes.
MOST_TRIALS, FLAT = 12, 0.1  # A line search ends when the slope has fallen to this share.
CG_TOLERANCE, MOST_CG_STEPS, USUAL_CG_STEPS, CG_CALL_WORK = 0.02, 300, 60, 25_000
LINEAR_ITERATIONS = 80  # It takes about so many if the costs on the many side have no curvature.
DENSE_WORK, ENTRY_WORK, CALL_WORK = 0.03, 20, 500_000  # Of a dense multiply-add, each of the many, and an iteration.


def applies(problem: Composite) -> bool:
    matrices = problem.matrices
    return not (matrices.Q.nnz or problem.groups) and is_lopsided(matrices.n, matrices.m)


class Many(Protocol):
    """What a line search needs of the side that has many entries."""

    def proximal(self, point: Vector, step: Vector) -> Vector: ...

    def moved(self, new: Vector, old: Vector) -> np.ndarray:
        """The places that differ, and all that share a cost with those."""

    def only(self, places: np.ndarray) -> "Many": ...


class Side(NamedTuple):
    """Costs, or their conjugates."""

    cost: Costs
    shape: Shape
    is_conjugate: bool

    def proximal(self, point: Vector, step: Vector) -> Vector:
        return (proximal_slope if self.is_conjugate else proximal_point)(self.cost, self.shape, point, step)

    def response(self, point: Vector, step: Vector, image: Vector) -> Vector:
        """`step` times the derivative of the proximal map, given its `image`."""
        if not self.is_conjugate:
            return 1 / (1 / step + algebra.curvature_at(self.cost, image))
        curvature = algebra.curvature_at(self.cost, proximal_point(self.cost, self.shape, point / step, 1 / step))
        return 1 / (1 / step + 1 / curvature)

    def moved(self, new: Vector, old: Vector) -> np.ndarray:
        return np.flatnonzero(new != old)

    def only(self, places: np.ndarray) -> "Side":
        return self._replace(cost=algebra.take(self.cost, places))


class MultiplierNewton(Method):
    """Its names are those for many variables. For many rows, its x is v, its v is x, and its A is −Aᵀ."""

    name, phase = "multiplier_newton", "finish"

    def __init__(self, problem: Composite, run: Run) -> None:
        (matrices, f, g, _), self._run = problem, run
        self._is_dual = is_dual = matrices.m > matrices.n
        self._own, self._few = (Side(cost, shape_of_all(cost), is_dual) for cost in ((g, f) if is_dual else (f, g)))
        self._many: Many = self._own
        self._sign, self._columns = (-1.0, matrices.A) if is_dual else (1.0, matrices.transposed)
        rows = matrices.squares.dot(np.ones(matrices.n))
        rows[rows == 0] = 1.0
        columns = matrices.squares.transposed_dot(1 / rows)
        columns[columns == 0] = columns.max()
        weight = folded_weight(problem, np.sqrt(columns), np.sqrt(rows))
        tau, sigma = 1 / (weight * columns), weight / rows
        self._plain_tau, self._plain_rho = (sigma, 1 / tau) if is_dual else (tau, 1 / sigma)
        self._work = matrices.nnz + ENTRY_WORK * len(self._plain_tau) + CALL_WORK
        self.usual_work = 0.0 if self._own.shape.is_curved else LINEAR_ITERATIONS * self._work

    def load(self, x: Vector, v: Vector) -> Merit:
        self._x, self._v = (v, x) if self._is_dual else (x, v)
        self._s, self._reach = self._sign * self._columns.transposed_dot(self._x), FIRST_REACH
        self._Atv = self._sign * self._columns.dot(self._v)
        self._recenter()
        return self._merit()

    def _recenter(self) -> None:
        self._x_center, self._s_center = self._x, self._s
        self._tau, self._rho = self._reach * self._plain_tau, self._reach * self._plain_rho
        self._x = self._many.proximal(self._x_center - self._tau * self._Atv, self._tau)
        self._s = self._few.proximal(self._s_center + self._rho * self._v, self._rho)
        self._Ax = self._sign * self._columns.transposed_dot(self._x)

    def _merit(self) -> Merit:
        """From the residual of Ax = s, and what the proximal term adds to the gradient."""
        miss, dx, ds = self._Ax - self._s, self._x - self._x_center, self._s - self._s_center
        primal = math.sqrt((miss / self._plain_rho) @ miss)
        dual = math.sqrt(((dx / self._tau) @ dx + (ds / self._rho) @ ds) / self._reach)
        self._is_near = primal <= INNER_SHARE * dual
        return Merit(dual, primal) if self._is_dual else Merit(primal, dual)

    def point(self) -> tuple[Vector, Vector]:
        other = self._few._replace(is_conjugate=not self._is_dual)
        v = other.proximal(self._v + self._s_center / self._rho, 1 / self._rho)
        return (v, self._x) if self._is_dual else (self._x, v)

    def advance(self) -> Merit:
        run = self._run
        run.iterations += run.allowance()
        run.work += self._work
        if self._is_near:
            self._reach = min(REACH_GROWTH * self._reach, MOST_REACH)
            self._recenter()
        self._move_along(self._direction())
        return self._merit()

    def _responding(self) -> tuple[Csr, Vector]:
        """The columns of the variables that nothing holds, and how far each moves for a change in its slope."""
        point = self._x_center - self._tau * self._Atv if self._is_dual else self._x
        response = self._own.response(point, self._tau, self._x)
        free = response > 0
        return self._columns.select(free, np.ones(len(self._v), bool)), response[free]

    def _direction(self) -> Vector:
        own = self._few.response(self._s_center + self._rho * self._v, self._rho, self._s)
        return _solve(*self._responding(), own + self._plain_rho / self._reach, self._Ax - self._s, self._run)

    def _move_along(self, direction: Vector) -> None:
        """As far as the dual function rises, up to a whole step. Only the variables that this moves are looked at."""
        Atd = self._sign * self._columns.dot(direction)
        whole = self._many.proximal(self._x_center - self._tau * (self._Atv + Atd), self._tau)
        moved = self._many.moved(whole, self._x)
        side, tau, pushes, x = self._many.only(moved), self._tau[moved], Atd[moved], self._x[moved]
        point, first_slope = self._x_center[moved] - tau * self._Atv[moved], direction @ (self._Ax - self._s)
        length, new_x, below, above = 1.0, whole[moved], (0.0, first_slope), None
        for trial in range(MOST_TRIALS):
            new_s = self._few.proximal(self._s_center + self._rho * (self._v + length * direction), self._rho)
            slope = first_slope + pushes @ (new_x - x) - direction @ (new_s - self._s)
            if abs(slope) <= FLAT * first_slope or (slope > 0 and above is None) or trial == MOST_TRIALS - 1:
                break
            below, above = ((length, slope), above) if slope > 0 else (below, (length, slope))
            assert above
            length = below[0] + (above[0] - below[0]) * np.clip(below[1] / (below[1] - above[1]), 0.2, 0.8)
            new_x = side.proximal(point - length * tau * pushes, tau)
        self._run.work += ENTRY_WORK * (trial + 1) * len(moved)
        whole[moved] = new_x
        self._v, self._Atv, self._x, self._s = self._v + length * direction, self._Atv + length * Atd, whole, new_s
        self._Ax = self._sign * self._columns.transposed_dot(whole)


def _solve(columns: Csr, weights: Vector, diagonal: Vector, side: Vector, run: Run) -> Vector:
    """(diag(diagonal) + Cᵀ·diag(weights)·C)·d = side, by the cheapest of three ways."""
    order, count = len(side), len(weights)
    least, most = sorted((order, count))
    dense_work = DENSE_WORK * least**2 * (most + least / 3) + 2 * order * count
    step_work = 2 * columns.nnz + 10 * (order + count) + CG_CALL_WORK
    if dense_work <= USUAL_CG_STEPS * step_work:
        run.work += dense_work
        run.factorizations += 1
        scale = diagonal**-0.5
        return scale * run.call(
            dense_work, lambda: _solve_dense(columns.dense(), np.sqrt(weights), scale, scale * side)
        )

    def product(d: Vector) -> Vector:
        run.tick()
        run.work += step_work
        return diagonal * d + columns.transposed_dot(weights * columns.dot(d))

    inverse = 1 / (diagonal + columns._replace(values=columns.values**2).transposed_dot(weights))
    operators: Any = [LinearOperator((order, order), times, dtype=float) for times in (product, inverse.__mul__)]
    return cg(operators[0], side, M=operators[1], rtol=CG_TOLERANCE, maxiter=MOST_CG_STEPS)[0]


def _solve_dense(C: np.ndarray, row_scale: Vector, column_scale: Vector, side: Vector) -> Vector:
    """(I + CᵀC)·d = side once C is scaled, through the smaller of CᵀC and CCᵀ."""
    C *= row_scale[:, None]
    C *= column_scale
    is_wide = len(C) < len(side)
    gram = C @ C.T if is_wide else C.T @ C
    gram.flat[:: len(gram) + 1] += 1.0 + 1e-14 * gram.diagonal()
    if not len(gram):
        return side
    factors = linalg.cho_factor(gram.T, lower=True, overwrite_a=True, check_finite=False)
    if is_wide:
        return side - C.T @ linalg.cho_solve(factors, C @ side, check_finite=False)
    return linalg.cho_solve(factors, side, check_finite=False)
