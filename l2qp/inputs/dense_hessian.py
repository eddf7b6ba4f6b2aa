"""A dense Q that is plainly valid. A small one is taken in one pass and one single-precision Cholesky factorisation.

A large one is copied once. With its indices, which products do not read, it takes 1.5 times its own bytes.
"""

import functools
import threading
from typing import Any

import numpy as np
import scipy

from l2qp.inputs.arrays import MAX_ENTRIES, is_well_formed
from l2qp.jit import Indices, Table, Table32, Vector, lean_kernel, subroutine, unchecked, unsigned, vectorized
from l2qp.linalg.sparse import Csr, fill, is_full, same

MAX_ORDER = 1000  # Beyond it, Lanczos steps cost less than the factorisation.
SMALL = 48  # Up to this order, room is not worth keeping or trimming.
LAPACK_FROM = 140  # Below it, `has_cholesky` is the faster.
LEAST_SIZE = 1e-60  # Of the diagonal, whose roots must fit single precision.
TILE = 16  # Rows and columns are read together, so both must stay in the cache.
LARGE_TILE, SAMPLED_ROWS = 64, 32
FULL = 2 / 3  # From this share of nonzeros, a product is faster if it reads the zeros too, and no indices.
ASYMMETRY = 1e-5  # It allows for data that was computed or stored in single precision.
ROUNDING = 1e-14  # An asymmetry this far below the diagonal is averaged away.
NEGATIVE_EIGENVALUE = 1e-5  # Of Q scaled to a unit diagonal. It allows for data in single precision.
DIAGONAL_FLOOR = 1e-3  # Rescaling a smaller diagonal entry to 1 would magnify the rounding of larger ones.


@vectorized
def has_cholesky(matrix: Table32, n: int) -> bool:
    """Of its upper triangle, which it overwrites. Earlier rows are subtracted four at a time."""
    for k in range(n):
        row, first = matrix[k, k:], k % 4
        for i in range(first):
            line, factor = matrix[i, k:], matrix[i, k] / matrix[i, i]
            for j in range(len(row)):
                row[j] -= factor * line[j]
        for i in range(first, k, 4):
            a, b, c, d = matrix[i, k:], matrix[i + 1, k:], matrix[i + 2, k:], matrix[i + 3, k:]
            p, q = a[0] / matrix[i, i], b[0] / matrix[i + 1, i + 1]
            r, s = c[0] / matrix[i + 2, i + 2], d[0] / matrix[i + 3, i + 3]
            for j in range(len(row) if p or q or r or s else 0):
                row[j] -= p * a[j] + q * b[j] + r * c[j] + s * d[j]
        if not row[0] > 0:
            return False
    return True


@subroutine
def _average(given: Table, copy: Vector, largest: float) -> bool:
    """With its transpose. False if that is more than rounding."""
    n, doubts = len(given), 0
    for top in range(0, n, TILE):
        for i in range(unsigned(top), unsigned(n)):
            for j in range(unsigned(top), unsigned(min(top + TILE, n))):
                below, above = given[i, j], given[j, i]
                if below != above:
                    doubts += not abs(below - above) <= ROUNDING * largest or below * above <= 0.0
                    copy[i * unsigned(n) + j] = copy[j * unsigned(n) + i] = 0.5 * (below + above)
    return not doubts


@subroutine
def close_up(Q: Csr) -> None:
    n, count = Q.columns, 0
    for i in range(n):
        Q.indptr[i] = count
        for j in range(n):
            value = Q.values[unsigned(i * n + j)]
            Q.indices[unsigned(count)], Q.values[unsigned(count)] = j, value
            count += value != 0.0
    Q.indptr[n] = count
    fill(Q.values[count:], 0.0)


@unchecked
@lean_kernel
def take_symmetric(given: Table, Q: Csr, unit: Table32) -> tuple[int, bool]:
    """Write a symmetric copy into Q, and its upper triangle, scaled to a unit diagonal, into `unit`.

    Returns the nonzeros, or −1 in doubt, and whether it is shown to be convex. A full Q gets only its values.
    """
    n, scale, largest, count, main, doubts = len(given), unit[-1], 0.0, 0, 0, 0
    for j in range(n):
        largest, main = max(largest, given[j, j]), main + (given[j, j] != 0.0)
        doubts += not 0.0 <= given[j, j] < np.inf
    if doubts or not largest:
        return -1, False
    for j in range(n):
        scale[j] = 1 / np.sqrt(max(given[j, j], DIAGONAL_FLOOR * largest))
    for i in range(n):
        row, mine, scaled, factor = given[i], Q.values[i * n :], unit[i], np.float64(scale[i])
        for j in range(n):
            mine[j], count = row[j], count + (row[j] != 0.0)
        for j in range(unsigned(i), unsigned(n)):
            scaled[j] = row[j] * scale[j] * factor
        scaled[i] += NEGATIVE_EIGENVALUE
    if not (LEAST_SIZE < largest < 1 / LEAST_SIZE and _average(given, Q.values, largest)):
        return -1, False
    if count < n * n:
        close_up(Q)
    return count, count == main or (n < LAPACK_FROM and has_cholesky(unit, n))


def _new_pattern(n: int) -> tuple[Indices, Indices]:
    return np.arange(0, n * n + 1, n, dtype=np.int32), np.tile(np.arange(n, dtype=np.int32), n)


_full_pattern = functools.lru_cache(maxsize=4)(_new_pattern)


@functools.lru_cache(maxsize=4)
def _scratch(n: int, thread: int) -> Table32:
    """Fresh pages would cost as much as the factorisation."""
    return np.empty((n + 1, n), np.float32)


def plain_hessian(value: np.ndarray, known: Csr | None) -> Csr | None:
    """None if anything about this square float64 array is in doubt, which the full checks then name."""
    n = len(value)
    given = value if value.flags.c_contiguous else np.ascontiguousarray(value.T)
    Q = Csr(np.empty(n + 1, np.int32), np.empty(n * n, np.int32), np.empty(n * n), n)
    unit = np.empty((n + 1, n), np.float32) if n <= SMALL else _scratch(n, threading.get_ident())
    count, convex = take_symmetric(given, Q, unit)
    if count < 0:
        return None
    if count == n * n:
        Q = Csr(*_full_pattern(n), Q.values, n)
    elif n <= SMALL:
        Q = Csr(Q.indptr, Q.indices[:count], Q.values[:count], n)
    else:
        Q = Csr(Q.indptr, Q.indices[:count].copy(), Q.values[:count].copy(), n)
    if known and same(Q, known):
        return known
    # LAPACK stops at a pivot that is not positive, but may pass over one that has overflowed.
    if not convex and n >= LAPACK_FROM:
        convex = scipy.linalg.lapack.spotrf(unit[:n].T, 1, 0, 1)[1] == 0 and unit[n - 1, -1] > 0
    return Q if convex else None


@unchecked
@lean_kernel
def _symmetrize(Q: Table, allowed: float) -> int:
    """In place. Returns the nonzeros below the diagonal, or −1 if an entry is not finite or differs by more."""
    count = doubts = 0
    for top in range(0, len(Q), LARGE_TILE):
        for left in range(0, top + 1, LARGE_TILE):
            for i in range(unsigned(top), unsigned(min(top + LARGE_TILE, len(Q)))):
                for j in range(unsigned(left), min(unsigned(left + LARGE_TILE), i)):
                    below, above = Q[i, j], Q[j, i]
                    count, doubts = count + (below != 0.0), doubts + (not abs(below - above) <= allowed)
                    if below != above:
                        Q[i, j] = Q[j, i] = 0.5 * (below + above)
    return -1 if doubts else count


def large_hessian(value: Any, n: int, sign: float, known: Csr | None) -> Csr | None:
    """A symmetric copy that stores every entry, of an array or a SciPy matrix. Its convexity is not checked.

    None if it is not mostly full, or if anything about it is in doubt, which the full checks then name.
    """
    if value.shape != (n, n) or value.dtype.kind != "f" or n * n > MAX_ENTRIES:
        return None
    if type(value) is np.ndarray:
        if np.count_nonzero(value[:: n // SAMPLED_ROWS]) < FULL * SAMPLED_ROWS * n / 2:
            return None
        table = np.multiply(value.T if value.flags.f_contiguous else value, sign, dtype=float, order="C")
    elif value.nnz >= FULL * n * n and is_well_formed(value):
        table = (value.T if value.format == "csc" else value).toarray().astype(float, copy=False)
        table *= sign
    else:
        return None
    main = table.diagonal()
    if not (0 < main.min() <= main.max() < np.inf and 2 * _symmetrize(table, ASYMMETRY * main.max()) >= FULL * n * n):
        return None
    indptr, indices = known[:2] if known and known.columns == n and is_full(known) else _new_pattern(n)
    return Csr(indptr, indices, table.reshape(-1), n)
