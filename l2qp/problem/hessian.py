"""Checks that Q is square, symmetric and not clearly indefinite."""

from typing import Any

import numpy as np
from scipy.linalg.lapack import dpotrf

from l2qp.errors import ProblemError
from l2qp.jit import Vector, lean_kernel
from l2qp.problem.arrays import FLOAT, as_matrix
from l2qp.problem.dense_hessian import DIAGONAL_FLOOR, MAX_ORDER, NEGATIVE_EIGENVALUE, plain_hessian
from l2qp.problem.sparse import Csr, allocate, diagonal, entries, same
from l2qp.problem.spectrum import extreme_eigenvalues

# These allow for data that was computed or stored in single precision.
ASYMMETRY = 1e-5
NEGATIVE_DIAGONAL = 1e-7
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
    if isinstance(value, Csr) and value.columns == n:
        return value
    if value is None or ((getattr(value, "ndim", None) == 0 or np.isscalar(value)) and value == 0):
        return allocate(n, n)
    Q = as_matrix(value, name, n)
    if Q.rows != n:
        raise ProblemError(f"{name} has shape {(Q.rows, n)}, but it must be {(n, n)}: one row per variable")
    if negate:
        np.negative(Q.values, out=Q.values)
    main, is_diagonal = diagonal(Q)
    if not is_diagonal:
        Q = known if known and same(Q, known) else _symmetric(Q, name, symmetrize)
    if known and same(Q, known):
        return known
    name = f"the negative of {name}, which is maximised," if negate else name
    j = int(main.argmin())
    if main[j] < -NEGATIVE_DIAGONAL * max(main.max(), 0.0):
        raise ProblemError(_not_convex(name, f"its diagonal entry {j} is {main[j]:.3g}"))
    if not is_diagonal:
        _check_spectrum(Q, main, name)
    return Q


def _not_convex(name: str, evidence: str) -> str:
    return f"{name} is not positive semidefinite, so the problem is not convex: {evidence}"


def _symmetric(Q: Csr, name: str, symmetrize: bool) -> Csr:
    mirror = Q.transposed()
    if same(Q, mirror):
        return Q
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


@lean_kernel
def _unit_diagonal(Q: Csr, scale: Vector, out: Vector) -> tuple[bool, float]:
    """Scale Q into `out`. Returns whether its diagonal dominates, and its largest entry."""
    dominant, largest = True, 0.0
    for i in range(len(scale)):
        margin = 0.0
        for p in entries(Q, i):
            out[p] = Q.values[p] * scale[i] * scale[Q.indices[p]]
            margin += Q.values[p] * (1 + 1e-12) if Q.indices[p] == i else -abs(Q.values[p])
            largest = max(largest, abs(out[p]))
        dominant = dominant and margin >= 0.0
    return dominant, largest


def _check_spectrum(Q: Csr, main: Vector, name: str) -> None:
    if main.max() <= 0:
        raise ProblemError(_not_convex(name, "its diagonal is zero and other entries are not"))
    scaled = Q._replace(values=np.empty(Q.nnz))
    dominant, largest = _unit_diagonal(Q, np.maximum(main, DIAGONAL_FLOOR * main.max()) ** -0.5, scaled.values)
    if dominant:
        return
    if largest > 1.01 or not (_has_cholesky(scaled) if Q.rows <= CHOLESKY_UP_TO else _looks_semidefinite(scaled)):
        raise ProblemError(_not_convex(name, "it has a clearly negative eigenvalue"))


def _has_cholesky(Q: Csr) -> bool:
    shifted = Q.dense()
    shifted.flat[:: Q.rows + 1] += NEGATIVE_EIGENVALUE * Q.rows**0.5
    return bool(dpotrf(shifted.T, clean=False, overwrite_a=True)[1] == 0)


def _looks_semidefinite(Q: Csr) -> bool:
    """Every Lanczos estimate is a Rayleigh quotient, so a negative one is a proof and a valid Q never fails."""
    least, greatest = extreme_eigenvalues(Q.dot, Q.rows, LANCZOS_STEPS)
    return least >= -NEGATIVE_EIGENVALUE * greatest
