"""The Newton system of a face of a full Q, by LAPACK. One array holds both the face's part of Q and its factor."""

import numpy as np
import scipy

from l2qp.jit import Mask, Vector
from l2qp.linalg.meter import Meter
from l2qp.linalg.refinement import IDLE_EXACT_STEPS, MAX_EXACT_STEPS, MAX_REFINEMENTS
from l2qp.linalg.sparse import Csr, allocate
from l2qp.linalg.system import CALL_WORK, System

LAPACK_WORK, COPY_WORK = 0.07, 4  # Of a multiply-add, and to gather an entry.


def dense_work(n: float, m: float) -> float:
    """To factor so many free variables and active rows."""
    return LAPACK_WORK * (n + m) ** 3 / 6 + COPY_WORK * n * (n + m) + 20 * CALL_WORK


class DenseSystem(System):
    """Q + diag(p) is factored first, and then the Schur complement of the rows."""

    def __init__(self, Q: Csr, A: Csr, free: Mask, rows: Mask, meter: Meter) -> None:
        part = A.select(rows, free)
        super().__init__(allocate(part.columns, part.columns), part, meter)
        self._whole, self._free, self._A = Q.values.reshape(Q.columns, -1), np.flatnonzero(free), part.dense()
        self.factor_work, self.solve_work = dense_work(self.n, len(self._A)), self.n * self.size + 20 * CALL_WORK

    def factor(self, shifts: Vector) -> bool:
        self.shifts, self._factor = None, np.empty((0, 0))
        self.meter.factorizations += 1
        self.meter.work += self.factor_work
        try:
            self._factor, self._border, self._schur = self.meter.call(self.factor_work, lambda: self._factors(shifts))
        except (np.linalg.LinAlgError, MemoryError):
            return False
        self.shifts = shifts
        return True

    def _factors(self, shifts: Vector) -> tuple[np.ndarray, ...]:
        """The factor takes the lower triangle, and Q stays above it."""
        block = self._whole[np.ix_(self._free, self._free)].T
        block.flat[:: self.n + 1] += shifts[: self.n]
        factor, _ = scipy.linalg.cho_factor(block, lower=True, overwrite_a=True, check_finite=False)
        border = scipy.linalg.solve_triangular(factor, self._A.T, lower=True, check_finite=False)
        return factor, border, np.linalg.cholesky(border.T @ border - np.diag(shifts[self.n :]))

    def _solved(self, side: Vector) -> Vector:
        self.meter.work += self.solve_work
        triangular, has_rows = scipy.linalg.blas.dtrsv, self.size > self.n
        half = triangular(self._factor, side[: self.n], lower=1)
        miss = self._border.T @ half - side[self.n :]
        v = scipy.linalg.cho_solve((self._schur, True), miss, check_finite=False) if has_rows else miss
        return np.append(triangular(self._factor, half - self._border @ v, lower=1, trans=1), v)

    def _product(self, v: Vector) -> Vector:
        """Without the shifts."""
        x, main = v[: self.n], self._whole.diagonal()[self._free] - self._factor.diagonal()
        return np.append(scipy.linalg.blas.dsymv(1.0, self._factor, x) + main * x + v[self.n :] @ self._A, self._A @ x)

    def solve(self, side: Vector, tolerance: float) -> tuple[Vector, float]:
        assert self.shifts is not None
        out, residual, least = np.zeros(self.size), side, np.inf
        for _ in range(MAX_REFINEMENTS):
            trial = out + self._solved(residual)
            residual = side - self._product(trial) - self.shifts * trial
            if not (error := np.abs(residual).max() / (np.abs(side).max() + 1e-300)) < least:
                break
            least, out = error, trial
            if least <= tolerance:
                break
        return out, least

    def solve_unshifted(self, side: Vector, weights: Vector, noise: float) -> Vector:
        """By the same minimal-residual iteration as for sparse factors."""
        roots, pairs = np.sqrt(weights), list[tuple[Vector, Vector]]()
        out, v, residual, idle = np.zeros(self.size), np.zeros(self.size), roots * side, 0
        least = np.linalg.norm(residual)
        while least > noise and idle < IDLE_EXACT_STEPS and len(pairs) < MAX_EXACT_STEPS:
            image = roots * self._product(move := self._solved(residual / roots))
            for earlier_move, earlier_image in 2 * pairs:
                move, image = move - (overlap := earlier_image @ image) * earlier_move, image - overlap * earlier_image
            pairs.append((move := move / (size := np.linalg.norm(image)), image := image / size))
            v, residual, idle = v + (length := image @ residual) * move, residual - length * image, idle + 1
            if (norm := np.linalg.norm(residual)) < least / 2:
                least, out, idle = norm, v, 0
        return out
