"""Sparse triangular factors in a form that kernels can hold: from LDLᵀ where that is accurate, and else from LU."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from l2qp.jit import Indices, Vector, lean_kernel, unchecked, unsigned, vectorized
from l2qp.linalg import ldl, symbolic
from l2qp.linalg.orderings import minimum_degree
from l2qp.linalg.sparse import Csr, allocate, entries, from_scipy
from l2qp.linalg.system import Direct

ACCURATE = 1e-10  # The backward error from which a matrix is taken to need pivoting.
PIVOT_THRESHOLD = 0.01
LU_OPERATION_WORK = 2
LU_ENTRY_WORK = 60  # For each entry of LU factors, to pivot and then to bring it into the kernels' form.


class Triangle(NamedTuple):
    """The entries off a unit diagonal, in the order of a substitution by columns.

    That is then one loop. Over short columns, the ends of the inner loops would cost as much as their arithmetic.
    """

    rows: Indices
    columns: Indices
    values: Vector


class Factors(NamedTuple):
    """K[rows][:, columns] = (I + lower)·diag(1/inverses)·(I + upper)."""

    lower: Triangle
    upper: Triangle
    inverses: Vector
    rows: Indices
    columns: Indices


def _room_for(count: int) -> Triangle:
    return Triangle(np.empty(count, np.int32), np.empty(count, np.int32), np.empty(count))


NO_FACTORS = Factors(_room_for(0), _room_for(0), np.empty(0), np.empty(0, np.int32), np.empty(0, np.int32))


@vectorized
def _substitute(triangle: Triangle, v: Vector) -> None:
    for p in range(len(triangle.values)):
        v[unsigned(triangle.rows[p])] -= triangle.values[p] * v[unsigned(triangle.columns[p])]


@lean_kernel
def solve_with(factors: Factors, side: Vector, spare: Vector) -> None:
    """In place."""
    for j in range(len(side)):
        spare[j] = side[unsigned(factors.rows[j])]
    _substitute(factors.lower, spare)
    for j in range(len(side)):
        spare[j] *= factors.inverses[j]
    _substitute(factors.upper, spare)
    for j in range(len(side)):
        side[unsigned(factors.columns[j])] = spare[j]


@unchecked
@lean_kernel
def _list_entries(by_columns: Csr, backwards: bool, main: Vector, out: Triangle) -> int:
    count = 0
    for step in range(len(main)):
        j = len(main) - 1 - step if backwards else step
        for p in entries(by_columns, j):
            i, value, place = by_columns.indices[p], by_columns.values[p], unsigned(count)
            main[j] = value if i == j else main[j]
            out.rows[place], out.columns[place], out.values[place] = i, j, value
            count += (i != j) & (value != 0.0)
    return count


def _split(by_columns: Csr, backwards: bool) -> tuple[Triangle, Vector]:
    """Into what is off the diagonal, and the diagonal."""
    out, main = _room_for(by_columns.nnz), np.zeros(by_columns.columns)
    count = _list_entries(by_columns, backwards, main, out)
    return Triangle._make(part[:count] for part in out), main


def _columns_of(matrix: sp.csc_array) -> Csr:
    return Csr(matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data, matrix.shape[0])


@unchecked
@lean_kernel
def _rescale(triangle: Triangle, rows: Vector, columns: Vector) -> None:
    for p in range(len(triangle.values)):
        triangle.values[p] *= rows[unsigned(triangle.rows[p])] * columns[unsigned(triangle.columns[p])]


def _by_ldl(system: Direct, shifts: Vector) -> Factors | None:
    """None unless they are accurate."""
    if not system.factor(shifts):
        return None
    K, size = system.K, system.size
    L, places = allocate(size, size, system.extent.values + 1), system.order.astype(np.int32)
    count = ldl.export(system.factors, L)
    L = Csr(L.indptr, L.indices[:count], L.values[:count], size)
    inverses = system.factors.vectors[ldl.INVERSES].copy()
    factors = Factors(_split(L, False)[0], _split(L.transposed(), True)[0], inverses, places, places)
    probe = np.cos(np.arange(size))
    side = K.dot(probe) + shifts * probe
    solve_with(factors, solution := side.copy(), np.empty(size))
    error = np.abs(K.dot(solution) + shifts * solution - side).max()
    return factors if error <= ACCURATE * np.abs(side).max() else None


def _order_for_pivoting(matrix: sp.csc_array, most_work: float) -> np.ndarray | None:
    """An order of the columns in which LU takes no more work than this, whichever rows it picks as pivots.

    The Cholesky factor of KᵀK holds every entry that LU can have (George and Ng).
    """
    if LU_ENTRY_WORK * np.square(np.diff(matrix.indptr), dtype=float).sum() > most_work:
        return None
    pattern = sp.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), shape=matrix.shape)
    square = from_scipy(pattern @ pattern)
    order = minimum_degree(square, int(np.diff(square.indptr).max()))
    extent = symbolic.tree_for(square, order)[1]
    return (
        order
        if LU_OPERATION_WORK * extent.values * extent.tallest + LU_ENTRY_WORK * extent.values <= most_work
        else None
    )


def factor_kkt(system: Direct, shifts: Vector, most_work: float) -> tuple[Factors | None, float]:
    """Of a system whose entries are of order 1.

    Where variables without curvature are pinned by rows, both diagonal blocks vanish, and LDLᵀ loses all its digits.
    The second result is the work that LU then took. It is begun only if that is certain to be at most `most_work`.
    """
    if factors := _by_ldl(system, shifts):
        return factors, 0.0
    size, places = system.size, np.arange(system.size + 1, dtype=np.int32)
    matrix = (system.K.scipy() + Csr(places, places[:-1], shifts, size).scipy()).T  # It is symmetric.
    if (order := _order_for_pivoting(matrix, most_work)) is None:
        return None, 0.0
    try:
        lu = sp.linalg.splu(matrix[:, order], "NATURAL", PIVOT_THRESHOLD, relax=1, options={"Equil": False})
    except RuntimeError:  # It is singular.
        return None, 0.0
    (lower, _), (upper, pivots) = _split(_columns_of(lu.L), False), _split(_columns_of(lu.U), True)
    _rescale(upper, 1 / pivots, np.ones(size))
    rows, columns = np.argsort(lu.perm_r).astype(np.int32), order[np.argsort(lu.perm_c)].astype(np.int32)
    operations = np.bincount(lower.columns, minlength=size) @ np.bincount(upper.rows, minlength=size)
    work = LU_OPERATION_WORK * operations + LU_ENTRY_WORK * (len(lower.values) + len(upper.values))
    return Factors(lower, upper, 1 / pivots, rows, columns), float(work)


def unscale(factors: Factors, scale: Vector) -> None:
    """Turn those of diag(scale)·K·diag(scale) into those of K."""
    rows, columns = scale[factors.rows], scale[factors.columns]
    _rescale(factors.lower, 1 / rows, rows)
    _rescale(factors.upper, columns, 1 / columns)
    factors.inverses[:] *= rows * columns
