"""Checks that Q is square, symmetric and not clearly indefinite."""

from typing import Any

import numpy as np
import scipy

from l2qp.errors import NotConvexError, ProblemError
from l2qp.inputs.arrays import COMPRESSED, FLOAT, as_matrix
from l2qp.inputs.dense_hessian import (
    ASYMMETRY,
    DIAGONAL_FLOOR,
    MAX_ORDER,
    NEGATIVE_EIGENVALUE,
    large_hessian,
    plain_hessian,
)
from l2qp.jit import Indices, Table, Vector, lean_kernel, unchecked, unsigned, vectorized
from l2qp.linalg.sparse import Csr, allocate, diagonal_entry, entries, same, symmetric_dot
from l2qp.linalg.spectrum import extreme_eigenvalues

NEGATIVE_DIAGONAL = 1e-7  # It allows for data that was computed or stored in single precision.
LANCZOS_STEPS = 24
CHOLESKY_UP_TO = 300  # Up to this size an exact test costs no more than those steps.


def as_hessian(
    value: Any, name: str, n: int, symmetrize: bool = False, negate: bool = False, known: Csr | None = None
) -> Csr:
    """A checked, exactly symmetric copy. None and the number 0 stand for the zero matrix.

    A matrix that equals `known`, which has been checked before, is not checked again.
    """
    plain = type(value) is np.ndarray and value.shape == (n, n) and value.dtype == FLOAT and n <= MAX_ORDER
    if plain and not negate and (Q := plain_hessian(value, known)):
        return Q
    if type(value) is Csr and value.columns == n:
        return value
    if value is None or (type(value) not in COMPRESSED and _is_zero(value)):
        return allocate(n, n)
    is_large = n > MAX_ORDER and (type(value) is np.ndarray or type(value) in COMPRESSED)
    Q = large_hessian(value, n, -1.0 if negate else 1.0, known) if is_large else None
    if Q is None:
        Q = as_matrix(value, name, n)
        if Q.rows != n:
            raise ProblemError(f"{name} has shape {(Q.rows, n)}, but it must be {(n, n)}: one row per variable")
        if negate:
            np.negative(Q.values, out=Q.values)
        if known and same(Q, known):
            return known
        Q = Q if _is_symmetric(Q, np.empty(n, np.int32)) else _symmetric(Q, name, symmetrize)
    if known and same(Q, known):
        return known
    check_convex(Q, f"the negative of {name}, which is maximised," if negate else name)
    return Q


def check_convex(Q: Csr, name: str) -> None:
    """Of a symmetric matrix."""
    j, largest, dominant = _survey(Q, main := np.empty(Q.columns))
    if main[j] < -NEGATIVE_DIAGONAL * largest:
        raise _not_convex(name, f"its diagonal entry {j} is {main[j]:.3g}")
    if not dominant:
        _check_spectrum(Q, main, largest, name)


@unchecked
@lean_kernel
def _is_symmetric(Q: Csr, cursors: Indices) -> bool:
    for i in range(Q.columns):
        cursors[i] = Q.indptr[i]
    for i in range(Q.columns):
        for p in entries(Q, i):
            j = unsigned(Q.indices[p])
            mirror = unsigned(cursors[j])
            if cursors[j] == Q.indptr[j + unsigned(1)] or Q.indices[mirror] != i or Q.values[mirror] != Q.values[p]:
                return False
            cursors[j] += 1
    return True


@unchecked
@lean_kernel
def _survey(Q: Csr, main: Vector) -> tuple[int, float, bool]:
    """Write the diagonal. Returns where it is least, its largest entry or 0, and whether it dominates the rest."""
    least, largest, dominant = 0, 0.0, True
    for i in range(len(main)):
        main[i], others = diagonal_entry(Q, i), 0.0
        if dominant:
            for p in entries(Q, i):
                others += abs(Q.values[p]) * (Q.indices[p] != i)
        least, largest = i if main[i] < main[least] else least, max(largest, main[i])
        dominant = dominant and others <= max(main[i] * (1 + 1e-12), 0.0)
    return least, largest, dominant


def _is_zero(value: Any) -> bool:
    return bool((getattr(value, "ndim", None) == 0 or np.isscalar(value)) and value == 0)


def _not_convex(name: str, evidence: str) -> NotConvexError:
    return NotConvexError(f"{name} is not positive semidefinite, so the problem is not convex: {evidence}")


def _symmetric(Q: Csr, name: str, symmetrize: bool) -> Csr:
    mirror = Q.transposed()
    if np.array_equal(Q.indptr, mirror.indptr) and np.array_equal(Q.indices, mirror.indices):
        difference, mean = Q.values - mirror.values, Q._replace(values=0.5 * (Q.values + mirror.values))
    else:
        difference, mean = (
            (Q.scipy() - mirror.scipy()).data,
            as_matrix(0.5 * (Q.scipy() + mirror.scipy()), name, Q.rows),
        )
    side = Q.indices - np.repeat(np.arange(Q.rows), np.diff(Q.indptr))
    triangle = side.min() >= 0 or side.max() <= 0
    worst, size = np.abs(difference).max(), np.abs(Q.values).max()
    if symmetrize or worst <= (1e-14 if triangle else ASYMMETRY) * size:
        return mean
    if triangle:
        raise ProblemError(
            f"{name} is not symmetric: it holds only the {'upper' if side.min() >= 0 else 'lower'} triangle. "
            f"Pass the full matrix, {name} + {name}.T - diag({name}.diagonal())"
        )
    raise ProblemError(
        f"{name} is not symmetric: it differs from its transpose by up to {worst:.3g}. "
        f"If that is meant, pass ({name} + {name}.T) / 2, which gives the same objective"
    )


@vectorized
def _count_above(values: Vector, limits: Vector, factor: float) -> int:
    count = 0
    for k in range(len(values)):
        count += abs(values[k]) > factor * limits[k]
    return count


@unchecked
@lean_kernel
def _exceeds_diagonal(Q: Csr, roots: Vector) -> bool:
    """Whether an entry is clearly above the product of these roots of its two diagonal entries."""
    count = 0
    for i in range(len(roots)):
        if Q.indptr[i + 1] - Q.indptr[i] == len(roots):
            count += _count_above(Q.values[Q.indptr[i] : Q.indptr[i] + i], roots, 1.01 * roots[i])
        else:
            for p in entries(Q, i):
                count += abs(Q.values[p]) > 1.01 * roots[i] * roots[unsigned(Q.indices[p])]
    return count > 0


def _check_spectrum(Q: Csr, main: Vector, largest: float, name: str) -> None:
    """Of Q scaled to a unit diagonal."""
    if largest <= 0:
        raise _not_convex(name, "its diagonal is zero and other entries are not")
    if not (present := np.diff(Q.indptr) > 0).all():
        Q, main = Q.select(present, present), main[present]
    roots, test = (
        np.sqrt(np.maximum(main, DIAGONAL_FLOOR * largest)),
        _has_cholesky if len(main) <= CHOLESKY_UP_TO else _looks_semidefinite,
    )
    if _exceeds_diagonal(Q, roots) or not test(Q, 1 / roots):
        raise _not_convex(name, "it has a clearly negative eigenvalue")


def _has_cholesky(Q: Csr, scales: Vector) -> bool:
    shifted = Q.dense() * scales
    shifted *= scales[:, None]
    _add_to_diagonal(shifted, NEGATIVE_EIGENVALUE * Q.columns**0.5)
    return bool(scipy.linalg.lapack.dpotrf(shifted.T, 1, 0, 1)[1] == 0)


@unchecked
@lean_kernel
def _add_to_diagonal(matrix: Table, shift: float) -> None:
    for i in range(len(matrix)):
        matrix[i, i] += shift


def _looks_semidefinite(Q: Csr, scales: Vector) -> bool:
    """Every Lanczos estimate is a Rayleigh quotient, so a negative one is a proof and a valid Q never fails."""
    least, greatest = extreme_eigenvalues(lambda v: scales * symmetric_dot(Q, scales * v), Q.rows, LANCZOS_STEPS)
    return least >= -NEGATIVE_EIGENVALUE * greatest
