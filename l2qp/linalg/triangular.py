"""Sparse triangular factors in a form that kernels can hold: from LDLᵀ where that is accurate, and else from LU."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from l2qp.jit import Indices, Vector, WideIndices, lean_kernel, unsigned
from l2qp.linalg.ldl import OPERATION_WORK, Ldl
from l2qp.problem.sparse import Csr, allocate, entries

ACCURATE = 1e-10  # The backward error from which a matrix is taken to need pivoting.
PIVOT_THRESHOLD = 0.01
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


def _compressed(indptr: WideIndices, indices: WideIndices, values: Vector) -> Csr:
    return Csr(indptr.astype(np.int32), indices.astype(np.int32), np.ascontiguousarray(values), len(indptr) - 1)


def factor_kkt(Q: Csr, A: Csr, p: Vector, d: Vector, ldl: Ldl) -> tuple[Factors | None, float]:
    """Of [Q + diag(p), Aᵀ; A, −diag(d)], whose entries are of order 1 and which `ldl` has analysed.

    Where variables without curvature are pinned by rows, both diagonal blocks vanish, and LDLᵀ loses all its digits.
    The second result is the work that LU then took, which cannot be known ahead.
    """
    n = Q.rows
    if ldl.factor(p, d):
        L, inverses, order = ldl.factors()
        lower, places = _compressed(*L), order.astype(np.int32)
        factors = Factors(lower, lower, inverses, places, places)

        def product(v: Vector) -> Vector:
            return np.concatenate([Q.dot(v[:n]) + p * v[:n] + A.transposed_dot(v[n:]), A.dot(v[:n]) - d * v[n:]])

        side = product(np.cos(np.arange(ldl.size)))
        solve_with(factors, solution := side.copy(), np.empty(ldl.size))
        if np.abs(product(solution) - side).max() <= ACCURATE * np.abs(side).max():
            return factors, 0.0
    shifts = sp.diags_array(np.concatenate([p, -d]))
    try:
        lu = splu(
            (sp.block_array([[Q.scipy(), A.scipy().T], [A.scipy(), None]]) + shifts).tocsc(),
            "COLAMD",
            PIVOT_THRESHOLD,
            relax=1,
            options={"Equil": False},
        )
    except RuntimeError:  # It is singular.
        return None, 0.0
    inverses = 1 / lu.U.diagonal()
    triangles = sp.tril(lu.L, -1, "csc"), (sp.diags_array(inverses) @ sp.triu(lu.U, 1)).tocsr()
    lower, upper = (_compressed(part.indptr, part.indices, part.data) for part in triangles)
    rows, columns = (np.argsort(order).astype(np.int32) for order in (lu.perm_r, lu.perm_c))
    work = OPERATION_WORK * np.diff(lower.indptr).astype(float) @ np.diff(upper.indptr)
    return Factors(lower, upper, inverses, rows, columns), float(work + LU_ENTRY_WORK * (lower.nnz + upper.nnz))


def unscaled(factors: Factors, scale: Vector) -> Factors:
    """Those of K, given those of diag(scale)·K·diag(scale)."""

    def moved(triangle: Csr, scale: Vector) -> Csr:
        ratios = np.repeat(scale, np.diff(triangle.indptr)) / scale[triangle.indices]
        return triangle._replace(values=triangle.values * ratios)

    rows, columns = scale[factors.rows], scale[factors.columns]
    lower = moved(factors.lower, rows)
    upper = lower if factors.upper is factors.lower else moved(factors.upper, columns)
    return factors._replace(lower=lower, upper=upper, inverses=factors.inverses * rows * columns)
