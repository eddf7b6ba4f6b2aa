"""Rotated cones ‖r‖² ≤ uv, which arrive as ‖((u − v)/2, r)‖ ≤ (u + v)/2.

The row of the tail that holds the difference is the head's *partner*. Where u and v are far apart, the values of those
two rows lose the smaller one. Their entries still hold it exactly, as a sum or a difference. A *boost* multiplies u by
some factor and divides v by it, which leaves the cone the same.
"""

import numpy as np

from l2qp.jit import Indices, Vector, helper, lean_kernel, unchecked, unsigned
from l2qp.linalg.sparse import Csr, entries
from l2qp.problem.cones import head_rows, rows_of
from l2qp.problem.data import Data

PLAIN = -1  # The partner of a cone that is not rotated.
ALIKE = 1e-3  # Two entries whose sizes differ by less than this share cancel.


@helper
def _count_cancelling(A: Csr, head: int, row: int) -> int:
    """Of their entries. None count unless the two rows have one pattern."""
    count, shift = 0, A.indptr[row] - A.indptr[head]
    if A.indptr[row + 1] - A.indptr[head + 1] != shift:
        return 0
    for p in entries(A, head):
        q = unsigned(p + unsigned(shift))
        if A.indices[p] != A.indices[q]:
            return 0
        count += abs(abs(A.values[p]) - abs(A.values[q])) < ALIKE * abs(A.values[p])
    return count


@unchecked
@lean_kernel
def _find_partners(data: Data, out: Indices) -> None:
    for k in range(len(out)):
        head, end = rows_of(data.cones, len(data.b), k)
        out[k], most = PLAIN, 0
        for i in range(head + 1, end):
            count = _count_cancelling(data.A, head, i)
            if count > most and 2 * count >= data.A.indptr[head + 1] - data.A.indptr[head]:
                out[k], most = i, count


def partners_of(data: Data) -> Indices:
    """For each cone, the row of its tail that cancels at least half of the head's entries, or `PLAIN`."""
    _find_partners(data, partners := np.empty(len(data.cones) - 1, np.int32))
    return partners


def rotated_rows(data: Data, partners: Indices | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The heads of the rotated cones, and their partners."""
    partners = partners_of(data) if partners is None else partners
    return head_rows(data.cones, data.m)[partners != PLAIN], partners[partners != PLAIN]


def paired_entries(A: Csr, heads: np.ndarray, partners: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The places of the entries of these heads and of their partners, and for each, which of the pairs it is in."""
    lengths = A.indptr[heads + 1] - A.indptr[heads]
    pairs = np.repeat(np.arange(len(heads)), lengths)
    within = np.arange(len(pairs)) - (lengths.cumsum() - lengths)[pairs]
    return A.indptr[heads][pairs] + within, A.indptr[partners][pairs] + within, pairs


def with_u_and_v(values: Vector, heads: np.ndarray, partners: np.ndarray) -> Vector:
    """A copy, with u at the heads and v at their partners."""
    out = values.copy()
    out[heads], out[partners] = values[heads] + values[partners], values[heads] - values[partners]
    return out


def with_u_and_v_rows(A: Csr, heads: np.ndarray, partners: np.ndarray) -> Csr:
    return A._replace(values=with_u_and_v(A.values, *paired_entries(A, heads, partners)[:2]))


def boosted(values: Vector, heads: np.ndarray, partners: np.ndarray, factors: Vector) -> Vector:
    out = with_u_and_v(values, heads, partners)
    out[heads] *= factors / 2
    out[partners] /= 2 * factors
    return with_u_and_v(out, heads, partners)
