"""A cone as one row: its head plus its tail in some direction. A point is judged by the row that touches the cone.

Within that row, entries of the head and of the tail may cancel. cvxpy writes x² ≤ t as ‖(1 − t, 2x)‖ ≤ 1 + t, whose
entries say nothing of the size of x² − t. What is left after they have cancelled does, in any units.
"""

from typing import NamedTuple

import numpy as np

from l2qp.jit import Vector, helper, subroutine, unsigned
from l2qp.linalg.sparse import Csr, entries
from l2qp.problem.cones import rows_of, tail
from l2qp.problem.data import Data


class RowSizes(NamedTuple):
    """Of a row at a point. A cut term has x cut off at ±1."""

    side: float
    terms: float  # With the side.
    cut_sum: float
    cut_terms: float
    smallest: float  # Of the entries.
    largest: float


@helper
def cone_entries(A: Csr, head: int, end: int) -> range:
    return range(unsigned(A.indptr[unsigned(head)]), unsigned(A.indptr[unsigned(end)]))


@helper
def _side_alone(side: float) -> RowSizes:
    return RowSizes(abs(side), abs(side), 0.0, 0.0, np.inf, 0.0)


@helper
def _with_term(row: RowSizes, entry: float, size: float, value: float, reach: float) -> RowSizes:
    """With one more entry, which had this size before anything cancelled, times a value of x."""
    cut = min(reach, 1.0)
    terms, cut_term = row.terms + abs(entry) * min(abs(value), reach), entry * min(max(value, -cut), cut)
    smallest, largest = min(row.smallest, size) if size else row.smallest, max(row.largest, size)
    return RowSizes(row.side, terms, row.cut_sum + cut_term, row.cut_terms + abs(cut_term), smallest, largest)


@helper
def row_sizes(data: Data, i: int, x: Vector, reach: float) -> RowSizes:
    """No entry of x counts as larger than `reach`."""
    row, A = _side_alone(data.b[i]), data.A
    for p in entries(A, i):
        row = _with_term(row, A.values[p], abs(A.values[p]), x[unsigned(A.indices[p])], reach)
    return row


@subroutine
def combine_rows(A: Csr, head: int, end: int, weights: Vector, factor: float, out: Vector) -> None:
    """The head plus factor·weights times the tail. Only the columns of the cone are written."""
    for p in cone_entries(A, head, end):
        out[unsigned(A.indices[p])] = 0.0
    for i in range(head, end):
        weight = 1.0 if i == head else factor * weights[i]
        for p in entries(A, i):
            out[unsigned(A.indices[p])] += weight * A.values[p]


@subroutine
def tangent_sizes(
    data: Data, k: int, x: Vector, slacks: Vector, norm: float, reach: float, scratch: Vector
) -> tuple[RowSizes, float, float]:
    """Of the row that touches cone k beside its `slacks`, whose tail has this norm.

    Also its terms and its side as they were before anything cancelled, on which its rounding depends.
    """
    A, (head, end), factor = data.A, rows_of(data.cones, len(slacks), k), -1 / norm if norm > 0.0 else 0.0
    combine_rows(A, head, end, slacks, factor, scratch)
    side, all_sides, all_terms = data.b[head], abs(data.b[head]), 0.0
    for i in tail(head, end):
        side += factor * slacks[i] * data.b[i]
        all_sides += abs(factor * slacks[i] * data.b[i])
    row = _side_alone(side)
    for i in range(head, end):
        weight = 1.0 if i == head else abs(factor * slacks[i])
        for p in entries(A, i):
            j = unsigned(A.indices[p])
            row, scratch[j] = _with_term(row, scratch[j], abs(A.values[p]), x[j], reach), 0.0  # So it counts once.
            all_terms += weight * abs(A.values[p]) * min(abs(x[j]), reach)
    return row, all_terms + all_sides, all_sides


@subroutine
def sum_cone_rows(A: Csr, head: int, end: int, top: float, y: Vector, sums: Vector, sizes: Vector) -> None:
    """A cone's part of Aᵀy and of |A|ᵀ|y|, with `top` for its head's y. Only the columns of the cone are written."""
    for p in cone_entries(A, head, end):
        sums[unsigned(A.indices[p])] = sizes[unsigned(A.indices[p])] = 0.0
    for i in range(head, end):
        for p in entries(A, i):
            term = (top if i == head else y[i]) * A.values[p]
            sums[unsigned(A.indices[p])] += term
            sizes[unsigned(A.indices[p])] += abs(term)


@subroutine
def cancel_in_heads(data: Data, y: Vector, kept: float, terms: Vector, sums: Vector, sizes: Vector) -> None:
    """From |A|ᵀ|y| in `terms`, take what cancels between a cone's head and its tail, but for the share `kept`."""
    for k in range(len(data.cones) - 1):
        head, end = rows_of(data.cones, len(y), k)
        sum_cone_rows(data.A, head, end, y[head], y, sums, sizes)
        for p in entries(data.A, head):
            j = unsigned(data.A.indices[p])
            terms[j] = max(terms[j] - sizes[j], 0.0) + max(abs(sums[j]), kept * sizes[j])
