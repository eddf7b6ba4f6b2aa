"""A dense Q that is plainly valid, taken in one pass and one single-precision Cholesky factorisation."""

import functools
import threading

import numpy as np
from scipy.linalg.lapack import spotrf

from l2qp.jit import Indices, Table, Table32, Vector, lean_kernel, unchecked, unsigned
from l2qp.problem.arrays import compressed
from l2qp.problem.sparse import Csr, same

MAX_ORDER = 1000  # Beyond it, Lanczos steps cost less than the factorisation.
TILE = 16  # Rows and columns are read together, so both must stay in the cache.
ROUNDING = 1e-14  # An asymmetry this far below the diagonal is averaged away.
NEGATIVE_EIGENVALUE = 1e-5  # Of Q scaled to a unit diagonal. It allows for data in single precision.
DIAGONAL_FLOOR = 1e-3  # Rescaling a smaller diagonal entry to 1 would magnify the rounding of larger ones.


@unchecked
@lean_kernel
def _take(given: Table, copy: Table, unit: Table32, scale: Vector) -> int:
    """Write a symmetric copy, and another scaled to a unit diagonal. Returns the nonzeros, or −1 in doubt."""
    n, largest, count, doubts = len(given), 0.0, 0, 0
    for j in range(n):
        largest = max(largest, given[j, j])
        doubts += not 0.0 <= given[j, j] < np.inf
    if doubts or not largest:
        return -1
    for j in range(n):
        scale[j] = 1 / np.sqrt(max(given[j, j], DIAGONAL_FLOOR * largest))
    for i in range(n):
        row, mine, scaled, factor = given[i], copy[i], unit[i], scale[i]
        for j in range(n):
            mine[j], scaled[j], count = row[j], row[j] * scale[j] * factor, count + (row[j] != 0.0)
        scaled[i] += NEGATIVE_EIGENVALUE
    for top in range(0, n, TILE):
        for i in range(unsigned(top), unsigned(n)):
            for j in range(unsigned(top), unsigned(min(top + TILE, n))):
                if given[i, j] != given[j, i]:
                    doubts += (
                        not abs(given[i, j] - given[j, i]) <= ROUNDING * largest or given[i, j] * given[j, i] <= 0.0
                    )
                    copy[i, j] = copy[j, i] = 0.5 * (given[i, j] + given[j, i])
    return -1 if doubts else count


@functools.lru_cache(maxsize=4)
def _full_pattern(n: int) -> tuple[Indices, Indices]:
    return np.arange(0, n * n + 1, n, dtype=np.int32), np.tile(np.arange(n, dtype=np.int32), n)


@functools.lru_cache(maxsize=4)
def _scratch(n: int, thread: int) -> Table32:
    """Fresh pages would cost as much as the factorisation."""
    return np.empty((n, n), np.float32)


def plain_hessian(value: np.ndarray, known: Csr | None) -> Csr | None:
    """None if anything about this square float64 array is in doubt, which the full checks then name."""
    n = len(value)
    given = value if value.flags.c_contiguous else np.ascontiguousarray(value.T)
    copy, unit = np.empty((n, n)), _scratch(n, threading.get_ident())
    if (count := _take(given, copy, unit, np.empty(n))) <= n:
        return None
    Q = Csr(*_full_pattern(n), copy.reshape(-1), n) if count == n * n else compressed(copy, count)
    if known and same(Q, known):
        return known
    # LAPACK stops at a pivot that is not positive, but may pass over one that has overflowed.
    return Q if spotrf(unit.T, 1, 0, 1)[1] == 0 and unit[-1, -1] > 0 else None
