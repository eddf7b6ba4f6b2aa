"""Dense Gram matrices and factorisations, by the BLAS and LAPACK that SciPy ships, with the GIL released.

Matrices are stored by rows with their lower triangle in use, which Fortran sees as the upper one.
"""

from typing import Any

import numpy as np
from llvmlite import binding
from numba import types
from numba.extending import get_cython_function_address

from l2qp.jit import Indices, Mask, Table, Vector, kernel, lean_kernel, unsigned
from l2qp.problem.sparse import Csr, add_multiple, dot, entries

UPPER, PLAIN, TRANSPOSED = ord("U"), ord("N"), ord("T")
LEAST_PIVOT = 1e-14  # Of its terms.
PANEL = 64  # The block size that LAPACK asks room for.


def _routine(module: str, name: str, arguments: int) -> Any:
    binding.add_symbol(f"l2qp_{name}", get_cython_function_address(f"scipy.linalg.cython_{module}", name))
    return types.ExternalFunction(f"l2qp_{name}", types.void(*[types.uintp] * arguments))


dsyrk, dtrsv, dpotrf = _routine("blas", "dsyrk", 10), _routine("blas", "dtrsv", 8), _routine("lapack", "dpotrf", 5)
dsytrf, dsytrs = _routine("lapack", "dsytrf", 8), _routine("lapack", "dsytrs", 9)


@kernel
def add_gram_and_factor(root: Table, of_rows: bool, normal: Table) -> bool:
    """Add the Gram matrix of the rows, or of the columns, of `root` to `normal`, and factor the sum in place."""
    order, length = len(normal), root.shape[1 if of_rows else 0]
    if order == 0:
        return True
    letters = np.array((UPPER, TRANSPOSED if of_rows else PLAIN), np.uint8)
    sizes, one = np.array((order, length, root.shape[1], 0), np.int32), np.ones(1)
    upper, n, unit, out = letters.ctypes.data, sizes.ctypes.data, one.ctypes.data, normal.ctypes.data
    if length:
        dsyrk(upper, upper + 1, n, n + 4, unit, root.ctypes.data, n + 8, unit, out, n)
    dpotrf(upper, n, out, n, n + 12)
    return sizes[3] == 0 and letters[0] == UPPER and one[0] == 1  # Reading them keeps them alive until here.


@kernel
def solve(factor: Table, side: Vector) -> bool:
    """Solve with a Cholesky factor, in place."""
    letters, sizes = np.array((UPPER, TRANSPOSED, PLAIN), np.uint8), np.array((len(side), 1), np.int32)
    upper, n = letters.ctypes.data, sizes.ctypes.data
    if len(side):
        dtrsv(upper, upper + 1, upper + 2, n, factor.ctypes.data, n, side.ctypes.data, n + 4)
        dtrsv(upper, upper + 2, upper + 2, n, factor.ctypes.data, n, side.ctypes.data, n + 4)
    return sizes[1] == 1 and letters[0] == UPPER  # As above.


@kernel
def factor_indefinite(matrix: Table, swaps: Indices) -> bool:
    """A pivoted LDLᵀ, in place."""
    letters, room = np.array((UPPER,), np.uint8), np.empty(PANEL * len(matrix))
    sizes = np.array((len(matrix), len(room), 0), np.int32)
    n = sizes.ctypes.data
    dsytrf(letters.ctypes.data, n, matrix.ctypes.data, n, swaps.ctypes.data, room.ctypes.data, n + 4, n + 8)
    return sizes[2] == 0 and letters[0] == UPPER and room[0] > 0  # As above.


@kernel
def solve_indefinite(factor: Table, swaps: Indices, side: Vector) -> bool:
    letters, sizes = np.array((UPPER,), np.uint8), np.array((len(side), 1, 0), np.int32)
    n = sizes.ctypes.data
    dsytrs(letters.ctypes.data, n, n + 4, factor.ctypes.data, n, swaps.ctypes.data, side.ctypes.data, n, n + 8)
    return sizes[2] == 0 and letters[0] == UPPER  # As above.


@lean_kernel
def factor_quasidefinite(matrix: Table, size: int, positive: int, inverses: Vector, row: Vector) -> float:
    """LDLᵀ of the leading block, without pivoting, of which the first `positive` pivots must be positive.

    A pivot lost to cancellation is replaced. Returns the least of the positive ones, relative to its diagonal entry.
    """
    least = 1.0
    for i in range(size):
        line = matrix[i]
        for j in range(i):
            row[j] = line[j] - dot(row[:j], matrix[j])
        pivot, terms = line[i], abs(line[i])
        for j in range(i):
            line[j] = row[j] * inverses[j]
            pivot, terms = pivot - line[j] * row[j], terms + abs(line[j] * row[j])
        sign = 1.0 if i < positive else -1.0
        if i < positive:
            least = min(least, pivot / (line[i] + 1e-300))
        inverses[i] = sign / max(sign * pivot, LEAST_PIVOT * terms + 1e-300)
    return least


@lean_kernel
def solve_quasidefinite(factor: Table, inverses: Vector, side: Vector) -> None:
    for i in range(len(side)):
        side[i] -= dot(side[:i], factor[i])
    for i in range(len(side)):
        side[i] *= inverses[i]
    for i in range(len(side) - 1, 0, -1):
        add_multiple(side, -side[i], factor[i, :i])


@kernel
def coupled_variables(Q: Csr, A: Csr) -> Mask:
    """The variables with an off-diagonal entry in Q, or with more than one entry in A."""
    counts, coupled = np.zeros(A.columns, np.int32), np.empty(A.columns, np.bool_)
    for p in range(len(A.indices)):
        counts[unsigned(A.indices[p])] += 1
    for j in range(A.columns):
        length = Q.indptr[j + 1] - Q.indptr[j]
        coupled[j] = counts[j] > 1 or length > 1 or (length == 1 and Q.indices[Q.indptr[j]] != j)
    return coupled


@kernel
def factor_by_rows(A: Csr, inverse: Vector, d: Vector, root: Table, normal: Table) -> bool:
    """Factor A·diag(inverse)·Aᵀ + diag(d). `root` must be zero outside the pattern of A."""
    scale = np.empty(len(inverse))
    for j in range(len(scale)):
        scale[j] = np.sqrt(inverse[j])
    for i in range(len(d)):
        for p in entries(A, i):
            j = unsigned(A.indices[p])
            root[i, j] = A.values[p] * scale[j]
        for k in range(i):
            normal[i, k] = 0.0
        normal[i, i] = d[i]
    return add_gram_and_factor(root, True, normal)


@kernel
def factor_by_columns(
    Q: Csr, A: Csr, kept: Mask, inverse: Vector, p: Vector, d: Vector, root: Table, normal: Table
) -> bool:
    """Fold the other variables into d, and factor Q + diag(p) + Aᵀ·diag(1/d)·A on the kept ones."""
    place, count = np.empty(len(kept), np.uintp), 0
    for j in range(len(kept)):
        place[j] = count
        count += kept[j]
    for j in range(len(kept)):
        if kept[j]:
            for k in range(count):
                normal[place[j], k] = 0.0
            for entry in entries(Q, j):
                normal[place[j], place[unsigned(Q.indices[entry])]] = Q.values[entry]
            normal[place[j], place[j]] += p[j]
    for i in range(len(d)):
        total = d[i]
        for entry in entries(A, i):
            total += A.values[entry] ** 2 * inverse[unsigned(A.indices[entry])]
        d[i], scale = total, 1 / np.sqrt(total)
        for entry in entries(A, i):
            column = unsigned(A.indices[entry])
            if kept[column]:
                root[i, place[column]] = A.values[entry] * scale
    return add_gram_and_factor(root, False, normal)
