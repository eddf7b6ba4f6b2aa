"""The Newton system, and the cheapest way to solve it: sparse, dense or matrix-free.

    (Q + diag(p))·dx − Aᵀ·dy = f
     A·dx + diag(d)·dy       = g

Vectors are stacked, [dx; dy] and [f; g]. Costs are in sparse multiply-adds.
"""

import functools
import math
from abc import ABC, abstractmethod

import numpy as np
from scipy.sparse.linalg import LinearOperator, minres

from l2qp.jit import Table, Vector, WideIndices, lean_kernel
from l2qp.linalg import dense
from l2qp.linalg.ldl import Ldl
from l2qp.linalg.meter import Meter
from l2qp.linalg.symbolic import MAX_FILL
from l2qp.problem.sparse import Csr, diagonal, multiply, multiply_transposed

CALL_WORK = 20_000  # What the interpreter adds to a solve.
DENSE_SPEED = 24  # Dense multiply-adds per unit of work.
MAX_DENSE_ENTRIES = 50_000_000
ANALYSIS_WORK = 100  # Per nonzero, row and column, to order a matrix and count its fill.
COUNTING_WORK = 30  # The same when the order is known.
FILL_WORK = 4  # Per entry of the factor, to count it.
DEGREE_WORK = 4  # Where rows and columns are both long, ordering is quadratic in their length.
LINEAR_ANALYSIS = 100_000  # Past this size, ordering a matrix that fills in takes far more than linear time.
MAX_REFINEMENTS = 5
MAX_EXACT_STEPS, IDLE_EXACT_STEPS = 20, 5
KRYLOV_STEPS = 400  # Per solve. The next Newton step goes on from where they end.
KRYLOV_TOLERANCE = 1e-7


@lean_kernel
def _inner(left: Vector, right: Vector, weights: Vector) -> float:
    total = 0.0
    for j in range(len(left)):
        total += left[j] * right[j] * weights[j]
    return total


@lean_kernel
def _residual(Q: Csr, A: Csr, p: Vector, d: Vector, v: Vector, side: Vector, out: Vector, pull: Vector) -> float:
    """out = side − Kv; returns its size relative to `side`."""
    n, largest, size, poison = len(p), 0.0, 1e-300, 0.0
    multiply(Q, v[:n], out[:n])
    multiply(A, v[:n], out[n:])
    multiply_transposed(A, v[n:], pull)
    for k in range(len(v)):
        out[k] = side[k] - out[k] - (p[k] * v[k] - pull[k] if k < n else d[k - n] * v[k])
        largest, size = max(largest, abs(out[k])), max(size, abs(side[k]))
        poison += 0.0 * out[k]
    return largest / size + poison


@lean_kernel
def _minimize_residual(moves: Table, images: Table, weights: Vector, v: Vector, residual: Vector) -> float:
    """Make the last image orthogonal to the others, and add the best multiple of its move. Returns the new norm."""
    move, image = moves[-1], images[-1]
    for _ in range(2):  # The images are nearly parallel, so once is not enough.
        for k in range(len(moves) - 1):
            overlap = _inner(images[k], image, weights)
            for j in range(len(v)):
                move[j], image[j] = move[j] - overlap * moves[k, j], image[j] - overlap * images[k, j]
    norm = np.sqrt(_inner(image, image, weights))
    length = _inner(image, residual, weights) / norm
    for j in range(len(v)):
        move[j], image[j] = move[j] / norm, image[j] / norm
        v[j], residual[j] = v[j] + length * move[j], residual[j] - length * image[j]
    return np.sqrt(_inner(residual, residual, weights))


class System(ABC):
    order: WideIndices | None = None
    factor_work: float
    solve_work: float
    useless_error = 1e-4  # A solve that refinement leaves worse than this counts as a failed factorisation.

    def __init__(self, Q: Csr, A: Csr, meter: Meter) -> None:
        self.Q, self.A, self.meter, self.n = Q, A, meter, Q.rows
        self.product_work = Q.nnz + 2 * A.nnz + 10 * (Q.rows + A.rows) + CALL_WORK

    @functools.cached_property
    def _pull(self) -> Vector:
        return np.empty(self.n)

    @functools.cached_property
    def _curvature(self) -> Vector:
        return np.maximum(diagonal(self.Q)[0], 0.0)

    @abstractmethod
    def _factor(self) -> bool: ...

    @abstractmethod
    def _solve(self, side: Vector) -> Vector: ...

    def step_work(self, solves: int) -> float:
        return self.factor_work + solves * (self.solve_work + self.product_work)

    def factor(self, p: Vector, d: Vector) -> bool:
        """False means that p and d are too small for this precision."""
        self.p, self.d = p, d
        self.meter.factorizations += 1
        self.meter.work += self.factor_work
        return self.meter.call(self.factor_work, self._factor)

    def solve(self, side: Vector, tolerance: float) -> tuple[Vector, float]:
        """A solution, refined while that helps, and its residual relative to the right-hand side."""
        best, least, residual = side, math.inf, side
        for _ in range(1 + MAX_REFINEMENTS):
            self.meter.work += self.solve_work + self.product_work
            trial, before = self._solve(side) if residual is side else best + self._solve(residual), least
            residual = np.empty(len(side))
            error = _residual(self.Q, self.A, self.p, self.d, trial, side, residual, self._pull)
            if error < least:
                best, least = trial, error
            if error <= tolerance or not error < 0.2 * before:
                break
            self.meter.tick()
        return best, least

    def solve_unshifted(self, side: Vector, weights: Vector, noise: float) -> Vector:
        """Solve with p = d = 0, until the weighted residual is down to `noise`. Unknowns of weight 0 are left out.

        The shifts hide directions of slighter curvature, as in a badly conditioned fit. A minimal-residual iteration,
        with the factors as its preconditioner, recovers about one of them per step.
        """
        moves, images = np.empty((2, MAX_EXACT_STEPS, len(side)))
        zero, present = np.zeros(len(side)), weights > 0
        v, best, residual, feed = zero.copy(), zero, side.copy(), side
        norm = least = math.sqrt(_inner(side, side, weights))
        idle = 0
        for k in range(MAX_EXACT_STEPS):
            self.meter.tick()
            self.meter.work += self.solve_work + self.product_work
            moves[k] = self._solve(feed) * present
            _residual(self.Q, self.A, zero[: self.n], zero[self.n :], -moves[k], zero, images[k], self._pull)
            images[k] *= present
            before, norm = norm, _minimize_residual(moves[: k + 1], images[: k + 1], weights, v, residual)
            idle += 1
            if norm < 0.5 * least:  # A slighter gain, on a singular face, can come with a huge step.
                best, least, idle = v.copy(), norm, 0
            if not norm > noise or idle == IDLE_EXACT_STEPS:
                break
            feed = residual if norm < 0.9 * before else images[k]
        return best


class Sparse(System):
    def __init__(self, Q: Csr, A: Csr, meter: Meter, order: WideIndices | None = None) -> None:
        super().__init__(Q, A, meter)
        work = analysis_work(Q, A, order is not None)
        meter.work += work
        self._ldl = ldl = meter.call(5 * work, lambda: Ldl(Q, A, order))
        self.order = ldl.order
        meter.work += FILL_WORK * min(ldl.fill, MAX_FILL)
        self.factor_work = ldl.work + 30 * ldl.size + CALL_WORK
        self.solve_work = 3 * ldl.fill + 15 * ldl.size

    def _factor(self) -> bool:
        return self._ldl.factor(self.p, self.d)

    def _solve(self, side: Vector) -> Vector:
        out = self._ldl.solve(side)
        out[self.n :] *= -1
        return out


class Dense(System):
    """Cholesky of what is left when either dx, for a diagonal Q, or dy is eliminated.

    In the second case slack-like variables, with a diagonal row of Q and at most one entry in A, are folded into d
    first. Modelling tools add one for every loss term, so what is left is often far smaller than n.
    """

    def __init__(self, Q: Csr, A: Csr, meter: Meter) -> None:
        super().__init__(Q, A, meter)
        self._kept = dense.coupled_variables(Q, A)
        kept = int(np.count_nonzero(self._kept))
        by_rows, by_columns = dense_work(A.rows, self.n), dense_work(kept, A.rows)
        self._by_rows = by_rows < by_columns and diagonal(Q)[1]
        self._shape = (A.rows, self.n) if self._by_rows else (kept, A.rows)
        self.factor_work = by_rows if self._by_rows else by_columns
        self.solve_work = self._shape[0] ** 2 / 2 + 3 * A.nnz + 2 * CALL_WORK
        self._buffers: tuple[Table, Table] | None = None

    def _factor(self) -> bool:
        if self._buffers is None:
            shape = self._shape if self._by_rows else self._shape[::-1]
            self._buffers = np.zeros(shape), np.empty((self._shape[0], self._shape[0]))
        self._inverse = 1 / (self._curvature + self.p)
        if self._by_rows:
            return dense.factor_by_rows(self.A, self._inverse, self.d, *self._buffers)
        self._inverse[self._kept], self._folded = 0.0, self.d.copy()
        return dense.factor_by_columns(self.Q, self.A, self._kept, self._inverse, self.p, self._folded, *self._buffers)

    def _solve(self, side: Vector) -> Vector:
        assert self._buffers is not None
        A, f, factor = self.A, side[: self.n], self._buffers[1]
        dy, dx = side[self.n :] - A.dot(self._inverse * f), np.zeros(self.n)
        if self._by_rows:
            dense.solve(factor, dy)
        else:
            kept = (f + A.transposed_dot(dy / self._folded))[self._kept]
            dense.solve(factor, kept)
            dx[self._kept] = kept
            dy = (dy - A.dot(dx)) / self._folded
        return np.concatenate([dx + self._inverse * (f + A.transposed_dot(dy)), dy])


def dense_work(order: int, other: int) -> float:
    """To form and factor a Gram matrix of this order from vectors of length `other`."""
    entries = order * (order + other)
    if entries > MAX_DENSE_ENTRIES:
        return math.inf
    return order * order * (other / 2 + order / 3) / DENSE_SPEED + 2 * entries + 2 * CALL_WORK


class MatrixFree(System):
    """MINRES with a diagonal preconditioner. It needs products alone, so its memory is linear."""

    useless_error = math.inf  # The caller judges the point that results.

    def __init__(self, Q: Csr, A: Csr, meter: Meter) -> None:
        super().__init__(Q, A, meter)
        self._step_work = self.product_work + 20 * (self.n + A.rows) + 5 * CALL_WORK
        self.factor_work, self.solve_work = 0.0, KRYLOV_STEPS * self._step_work

    def factor(self, p: Vector, d: Vector) -> bool:
        self.p, self.d = p, d
        return self._factor()

    def _factor(self) -> bool:
        main = self._curvature
        primal = 1 / (self.p + np.where(main > 0, main, main.max(initial=0.0) or 1.0))
        dual = 1 / (self.d + self.A._replace(values=np.square(self.A.values)).dot(primal))
        self._preconditioner = np.concatenate([primal, dual])
        return True

    def _solve(self, side: Vector) -> Vector:
        zero, signs = np.zeros(len(side)), np.repeat([1.0, -1.0], [self.n, self.A.rows])

        def product(v: Vector) -> Vector:  # With −dy as the unknown, the matrix is symmetric.
            self.meter.tick()
            self.meter.work += self._step_work
            out = np.empty(len(v))
            _residual(self.Q, self.A, self.p, self.d, -signs * v, zero, out, self._pull)
            return out

        shape = (len(side), len(side))
        operator = LinearOperator(shape, product, dtype=float)
        preconditioner = LinearOperator(shape, lambda v: self._preconditioner * v, dtype=float)
        return signs * minres(operator, side, M=preconditioner, rtol=KRYLOV_TOLERANCE, maxiter=KRYLOV_STEPS)[0]

    def solve_unshifted(self, side: Vector, weights: Vector, noise: float) -> Vector:
        return self._solve(side)  # It is too inexact for the shifts to matter.

    def solve(self, side: Vector, tolerance: float) -> tuple[Vector, float]:
        step = self._solve(side)
        return step, _residual(self.Q, self.A, self.p, self.d, step, side, np.empty(len(side)), self._pull)


def analysis_work(Q: Csr, A: Csr, ordered: bool = False, share: float = 1.0) -> float:
    """To order the Newton matrix and count its fill, or those of a face with this share of its entries."""
    size = share * (Q.nnz / 2 + A.nnz + Q.rows + A.rows)
    if ordered:
        return COUNTING_WORK * size + 6 * CALL_WORK
    degrees = share * A.nnz**2 / max(A.rows, A.columns, 1)
    return ANALYSIS_WORK * size * max(1.0, size / LINEAR_ANALYSIS) + DEGREE_WORK * degrees + 10 * CALL_WORK


def cheapest_factorization(by_density: Dense, uses: int, order: WideIndices | None = None) -> System:
    """The dense system or a sparse one, whichever costs less over `uses` factorisations. Nothing is factored yet."""
    Q, A = by_density.Q, by_density.A
    least_sparse = 10 * (Q.nnz / 2 + A.nnz) + CALL_WORK
    if uses * (by_density.factor_work + by_density.solve_work - least_sparse) <= analysis_work(Q, A, order is not None):
        return by_density
    sparse = Sparse(Q, A, by_density.meter, order)
    # Eliminating by blocks loses more digits than the sparse order does, so it must win clearly.
    return by_density if 1.5 * by_density.step_work(2) < sparse.step_work(2) else sparse
