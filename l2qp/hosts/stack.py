"""Small dense problems of one shape as one set of arrays, which kernels convert one member at a time.

The kernels take only what is plainly valid. Any other member goes through the full checks, which name the fault.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from l2qp.inputs.arrays import FLOAT, NO_BOUND
from l2qp.inputs.dense_hessian import close_up, has_cholesky, take_symmetric
from l2qp.jit import Mask, Stack, Table, Table32, Vector, helper, subroutine, unsigned
from l2qp.linalg.sparse import Csr, allocate, fill
from l2qp.problem.data import Data

MAX_ENTRIES = 20_000_000  # Of a stack's matrices.
NO_MATRIX, NO_VECTOR = np.empty((1, 0, 0)), np.empty((1, 0))
ABSENT = (NO_MATRIX, NO_VECTOR) * 3 + (NO_VECTOR, NO_VECTOR)  # For P, q, G, h, A, b, lb and ub.


class DenseStack(NamedTuple):
    """The first axis of each array counts the members, or has length 1 if they share it. Empty bounds are none.

    The canonical rows and their sides are row_sign·[G; A] and row_sign·[h; b].
    """

    Q: Stack
    c: Table
    G: Stack
    h: Table
    A: Stack
    b: Table
    l: Table
    u: Table
    I_y: Mask
    row_sign: float


class Buffers(NamedTuple):
    """Where a member is converted. The matrices of `data` may have more values than their rows use."""

    data: Data
    unit_Q: Table32  # Q scaled to a unit diagonal, for the test of convexity.


def new_buffers(n: int, m: int) -> Buffers:
    Q, A = allocate(n, n, n * n), allocate(m, n, m * n + 1)
    data = Data(Q=Q, c=np.empty(n), A=A, b=np.empty(m), l=np.empty(n), u=np.empty(n), I_y=np.empty(m, bool))
    return Buffers(data, unit_Q=np.empty((n + 1, n), np.float32))


def canonical_stack(Q: Stack, c: Table, A: Stack, b: Table, l: Table, u: Table, I_y: Mask) -> DenseStack:
    return DenseStack(Q=Q, c=c, G=A, h=b, A=NO_MATRIX, b=NO_VECTOR, l=l, u=u, I_y=I_y, row_sign=1.0)


def stack_sharing_matrices(members: list[Data]) -> DenseStack | None:
    """None unless their rows are of the same kinds too."""
    if len({data.I_y.tobytes() for data in members}) > 1:
        return None
    c, b, l, u = (np.array([getattr(data, name) for data in members]) for name in "cblu")
    return canonical_stack(members[0].Q.dense()[None], c, members[0].A.dense()[None], b, l, u, members[0].I_y)


def stack_problems(problems: Sequence[Any]) -> DenseStack | None:
    """Of qpsolvers problems. None unless all have one shape and hold dense float64 arrays alone."""
    if not (parts := _arrays_of(problems[0])):
        return None
    if len(problems) > 1:
        if len(problems) * sum(part.size for part in parts) > MAX_ENTRIES:
            return None
        try:
            parts = [_joined(column) for column in zip(parts, *map(_arrays_of, problems[1:]), strict=True)]
        except ValueError:
            return None
    _, _, _, h, _, b, _, _ = parts
    return DenseStack._make((*parts, _row_kinds(h.shape[1], b.shape[1]), -1.0))


def _arrays_of(problem: Any) -> list[np.ndarray]:
    """As a stack of one. Empty if an array needs converting."""
    arrays = []
    for value, absent in zip(problem.unpack(), ABSENT, strict=True):
        if value is None:
            arrays.append(absent)
        elif type(value) is np.ndarray and value.dtype == FLOAT and value.ndim == absent.ndim - 1 and value.size:
            arrays.append(np.ascontiguousarray(value)[None])
        else:
            return []
    return arrays


def _joined(column: tuple[np.ndarray, ...]) -> np.ndarray:
    first, content = column[0], column[0].tobytes()
    is_shared = first.ndim == 3 and all(array.shape == first.shape and array.tobytes() == content for array in column)
    return first if is_shared else np.concatenate(column)


@functools.lru_cache(maxsize=16)
def _row_kinds(inequalities: int, equalities: int) -> Mask:
    return np.arange(inequalities + equalities) < inequalities


@helper
def _fits(rows: Stack, sides: Table, n: int) -> bool:
    return rows.shape[1] == sides.shape[1] and (rows.shape[2] == n or not rows.shape[1])


@subroutine
def _has_fitting_shapes(stack: DenseStack) -> bool:
    n = stack.c.shape[1]
    has_bounds = (stack.l.shape[1] == n or not stack.l.shape[1]) and (stack.u.shape[1] == n or not stack.u.shape[1])
    return has_bounds and _fits(stack.Q, stack.c, n) and _fits(stack.G, stack.h, n) and _fits(stack.A, stack.b, n)


@subroutine
def _take_hessian(given: Table, out: Buffers, checks_convexity: bool) -> bool:
    n = len(given)
    count, is_convex = take_symmetric(given, out.data.Q, out.unit_Q)
    if count == n * n:
        close_up(out.data.Q)
    return count >= n and (is_convex or not checks_convexity or has_cholesky(out.unit_Q, n))


@subroutine
def _take_rows(given: Table, sign: float, first: int, out: Csr) -> bool:
    count, is_finite = out.indptr[first], True
    for i in range(len(given)):
        row = given[i]
        for j in range(len(row)):  # Writing always and advancing sometimes avoids a branch.
            out.indices[unsigned(count)] = j
            out.values[unsigned(count)] = sign * row[j]
            count += row[j] != 0.0
            is_finite &= abs(row[j]) < np.inf
        out.indptr[first + i + 1] = count
    return is_finite


@subroutine
def _take_limits(given: Vector, sign: float, out: Vector) -> bool:
    """Huge entries become infinite."""
    is_valid = True
    for k in range(len(given)):
        out[k] = sign * given[k] * (1.0 if abs(given[k]) < NO_BOUND else np.inf)
        is_valid &= given[k] == given[k]
    return is_valid


@subroutine
def _take_vectors(stack: DenseStack, k: int, data: Data) -> bool:
    c, h, b, l, u, sign = stack.c, stack.h, stack.b, stack.l, stack.u, stack.row_sign
    fill(data.l, -np.inf)
    fill(data.u, np.inf)
    is_valid = _take_limits(l[k % len(l)], 1.0, data.l) and _take_limits(u[k % len(u)], 1.0, data.u)
    is_valid &= _take_limits(h[k % len(h)], sign, data.b) and _take_limits(b[k % len(b)], sign, data.b[h.shape[1] :])
    is_valid &= _take_limits(c[k % len(c)], 1.0, data.c)
    for j in range(len(data.c)):
        is_valid &= abs(data.c[j]) < np.inf
    for i in range(len(data.b)):
        data.I_y[i] = stack.I_y[i]
    return is_valid


@helper
def shares_matrices(stack: DenseStack) -> bool:
    return len(stack.Q) == 1 and len(stack.G) == 1 and len(stack.A) == 1


@subroutine
def take_member(stack: DenseStack, k: int, out: Buffers, holds_shared: bool, checks_convexity: bool) -> bool:
    """False unless member k is plainly valid. `holds_shared` says that the buffers have the shared matrices already."""
    Q, G, A, rows = stack.Q, stack.G, stack.A, out.data.A
    if not (holds_shared or _has_fitting_shapes(stack)):
        return False
    if (len(Q) > 1 or not holds_shared) and not _take_hessian(Q[k % len(Q)], out, checks_convexity):
        return False
    if len(G) > 1 or len(A) > 1 or not holds_shared:
        sign = stack.row_sign
        if not (_take_rows(G[k % len(G)], sign, 0, rows) and _take_rows(A[k % len(A)], sign, G.shape[1], rows)):
            return False
    return _take_vectors(stack, k, out.data)
