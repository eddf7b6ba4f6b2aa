"""Diagonal equilibration: A ← E⁻¹AD⁻¹ and Q ← D⁻¹QD⁻¹, so that x is multiplied by D and y by E."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from l2qp.jit import Vector, helper, lean_kernel, unsigned
from l2qp.problem.data import Data
from l2qp.problem.sparse import Csr, entries

MAX_NORM = 0
PASSES = (MAX_NORM,) * 10 + (2, 1)  # The last pass leaves ‖A‖ ≤ 1 and ‖Q‖ ≤ 1.
# Each pass in the maximum norm halves the logarithm of the imbalance, so once it is this small the rest do nothing.
BALANCED = 1.05


class Scaling(NamedTuple):
    D: Vector
    E: Vector

    def apply(self, data: Data) -> Data:
        D, E = 1 / self.D, 1 / self.E
        Q, A = data.Q._replace(values=np.empty(data.Q.nnz)), data.A._replace(values=np.empty(data.A.nnz))
        _scale(data.Q, D, D, Q.values)
        _scale(data.A, E, D, A.values)
        return self.apply_to_vectors(data, Q, A)

    def apply_to_vectors(self, data: Data, Q: Csr, A: Csr) -> Data:
        """The scaled problem, given its matrices."""
        return Data(Q, data.c / self.D, A, data.b / self.E, data.l * self.D, data.u * self.D, data.I_y)


@lean_kernel
def _scale(matrix: Csr, left: Vector, right: Vector, out: Vector) -> None:
    for i in range(len(left)):
        for p in entries(matrix, i):
            out[p] = matrix.values[p] * (left[i] * right[unsigned(matrix.indices[p])])


@helper
def _gather(matrix: Csr, left: Vector, right: Vector, order: int, rows: Vector, columns: Vector) -> None:
    """Add the scaled entries to the norms, short of their roots, of the columns; write those of the rows."""
    for i in range(len(left)):
        total, factor = 0.0, left[i]
        if order == MAX_NORM:
            for p in entries(matrix, i):
                j = unsigned(matrix.indices[p])
                size = abs(matrix.values[p]) * factor * right[j]
                total = size if size > total else total
                columns[j] = size if size > columns[j] else columns[j]
        else:
            for p in entries(matrix, i):
                j = unsigned(matrix.indices[p])
                size = abs(matrix.values[p]) * factor * right[j]
                size = size * size if order == 2 else size
                total += size
                columns[j] += size
        rows[i] = total


@helper
def _divide(factors: Vector, norms: Vector, order: int) -> float:
    imbalance = 1.0
    for j in range(len(factors)):
        norm = np.sqrt(norms[j]) if order == 2 else norms[j]
        if 0.0 < norm < np.inf:
            factors[j] /= np.sqrt(norm)
            imbalance = max(imbalance, max(norm, 1 / norm))
        norms[j] = 0.0
    return imbalance


@lean_kernel
def _gather_norms(Q: Csr, A: Csr, order: int, right: Vector, left: Vector, columns: Vector, rows: Vector) -> None:
    _gather(Q, right, right, order, rows, columns)
    _gather(A, left, right, order, rows, columns)


@lean_kernel
def _divide_by_norms(order: int, right: Vector, left: Vector, columns: Vector, rows: Vector) -> float:
    return max(_divide(right, columns, order), _divide(left, rows, order))


def equilibrate(
    data: Data, tick: Callable[[], None] = lambda: None, combine: Callable[[Any, int], Any] = lambda v, order: v
) -> Scaling:
    """Divide each column of [Q; A] and each row of A by the root of its norm, once per pass.

    Where other processes hold further rows, `combine` takes the maximum or, for other orders, the sum over them.
    """
    right, left = np.ones(data.n), np.ones(data.m)
    columns, rows = np.zeros(data.n), np.zeros(max(data.n, data.m))
    imbalance = np.inf
    for order in PASSES:
        if order != MAX_NORM or imbalance > BALANCED:
            tick()
            _gather_norms(data.Q, data.A, order, right, left, columns, rows)
            columns = combine(columns, order)
            imbalance = combine(_divide_by_norms(order, right, left, columns, rows), MAX_NORM)
    return Scaling(1 / right, 1 / left)
