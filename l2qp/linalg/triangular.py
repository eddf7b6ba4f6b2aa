"""Sparse triangular factors in a form that kernels can hold: from LDLᵀ where that is accurate, and else from LU."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from l2qp.jit import Indices, Vector, lean_kernel, unchecked, unsigned
from l2qp.linalg import ldl
from l2qp.linalg.system import Direct
from l2qp.problem.sparse import Csr, allocate, entries

ACCURATE = 1e-10  # The backward error from which a matrix is taken to need pivoting.
PIVOT_THRESHOLD = 0.01
LU_OPERATION_WORK = 2
LU_ENTRY_WORK = 60  # For each entry of LU factors, to pivot and then to bring it into the kernels' form.


class Factors(NamedTuple):
    """K[rows][:, columns] = (I + lowerᵀ)·diag(1/inverses)·(I + upper)."""

    lower: Csr
    upper: Csr
    inverses: Vector
    rows: Indices
    columns: Indices


NO_FACTORS = Factors(allocate(0, 0), allocate(0, 0), np.empty(0), np.empty(0, np.int32), np.empty(0, np.int32))


@lean_kernel
def solve_with(factors: Factors, side: Vector, spare: Vector) -> None:
    """In place."""
    lower, upper = factors.lower, factors.upper
    for j in range(len(side)):
        spare[j] = side[unsigned(factors.rows[j])]
    for j in range(len(side)):
        value = spare[j]
        if value != 0.0:
            for p in entries(lower, j):
                spare[unsigned(lower.indices[p])] -= lower.values[p] * value
    for j in range(len(side) - 1, -1, -1):
        value = spare[unsigned(j)] * factors.inverses[unsigned(j)]
        for p in entries(upper, j):
            value -= upper.values[p] * spare[unsigned(upper.indices[p])]
        spare[unsigned(j)] = side[unsigned(factors.columns[unsigned(j)])] = value


@unchecked
@lean_kernel
def _take_diagonal(matrix: Csr, main: Vector) -> int:
    """In place, and drop the zeros too. Returns how many entries are left."""
    count = begin = 0
    for i in range(len(main)):
        for p in range(unsigned(begin), unsigned(matrix.indptr[i + 1])):
            j, value = matrix.indices[p], matrix.values[p]
            main[i] = value if j == i else main[i]
            matrix.indices[unsigned(count)], matrix.values[unsigned(count)] = j, value
            count += (j != i) & (value != 0.0)
        begin, matrix.indptr[i + 1] = matrix.indptr[i + 1], count
    return count


def _split(triangle: sp.csc_array) -> tuple[Csr, Vector]:
    """Its columns as rows, without the diagonal, and the diagonal. SciPy would take longer than the factorisation."""
    indptr, indices, main = (
        triangle.indptr.astype(np.int32),
        triangle.indices.astype(np.int32),
        np.zeros(triangle.shape[0]),
    )
    count = _take_diagonal(Csr(indptr, indices, triangle.data, len(main)), main)
    return Csr(indptr, indices[:count], triangle.data[:count], len(main)), main


@unchecked
@lean_kernel
def _rescale(triangle: Csr, rows: Vector, columns: Vector, out: Vector) -> None:
    for i in range(len(rows)):
        for p in entries(triangle, i):
            out[p] = triangle.values[p] * rows[i] * columns[unsigned(triangle.indices[p])]


def _rescaled(triangle: Csr, rows: Vector, columns: Vector) -> Csr:
    _rescale(triangle, rows, columns, values := np.empty(triangle.nnz))
    return triangle._replace(values=values)


def _by_ldl(system: Direct, shifts: Vector) -> Factors | None:
    """None unless they are accurate."""
    if not system.factor(shifts):
        return None
    K, size = system.K, system.size
    lower, places = allocate(size, size, system.extent.values + 1), system.order.astype(np.int32)
    count = ldl.export(system.factors, lower)
    lower = Csr(lower.indptr, lower.indices[:count].copy(), lower.values[:count].copy(), size)
    factors = Factors(lower, lower, system.factors.vectors[ldl.INVERSES].copy(), places, places)
    probe = np.cos(np.arange(size))
    side = K.dot(probe) + shifts * probe
    solve_with(factors, solution := side.copy(), np.empty(size))
    error = np.abs(K.dot(solution) + shifts * solution - side).max()
    return factors if error <= ACCURATE * np.abs(side).max() else None


def factor_kkt(system: Direct, shifts: Vector) -> tuple[Factors | None, float]:
    """Of a system whose entries are of order 1.

    Where variables without curvature are pinned by rows, both diagonal blocks vanish, and LDLᵀ loses all its digits.
    The second result is the work that LU then took, which cannot be known ahead.
    """
    if factors := _by_ldl(system, shifts):
        return factors, 0.0
    places = np.arange(system.size + 1, dtype=np.int32)
    matrix = (system.K.scipy() + Csr(places, places[:-1], shifts, system.size).scipy()).T  # It is symmetric.
    try:
        lu = splu(matrix, "COLAMD", PIVOT_THRESHOLD, relax=1, options={"Equil": False})
    except RuntimeError:  # It is singular.
        return None, 0.0
    (lower, _), (by_columns, pivots) = _split(lu.L), _split(lu.U)
    inverses = 1 / pivots
    upper = _rescaled(by_columns.transposed(), inverses, np.ones(len(pivots)))
    rows, columns = (np.argsort(order).astype(np.int32) for order in (lu.perm_r, lu.perm_c))
    work = LU_OPERATION_WORK * np.diff(lower.indptr).astype(float) @ np.diff(upper.indptr)
    return Factors(lower, upper, inverses, rows, columns), float(work + LU_ENTRY_WORK * (lower.nnz + upper.nnz))


def unscaled(factors: Factors, scale: Vector) -> Factors:
    """Those of K, given those of diag(scale)·K·diag(scale)."""
    rows, columns = scale[factors.rows], scale[factors.columns]
    lower = _rescaled(factors.lower, rows, 1 / rows)
    upper = lower if factors.upper is factors.lower else _rescaled(factors.upper, columns, 1 / columns)
    return factors._replace(lower=lower, upper=upper, inverses=factors.inverses * rows * columns)
