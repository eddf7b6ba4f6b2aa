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
def row_sizes(data: Data, i: int, x: Vector, reach: float) -> RowSizes:
    """No entry of x counts as larger than `reach`."""
    terms, cut_sum, cut_terms, smallest, largest, cut = abs(data.b[i]), 0.0, 0.0, np.inf, 0.0, min(reach, 1.0)
    for p in entries(data.A, i):
        value, a = x[unsigned(data.A.indices[p])], data.A.values[p]
        cut_term = a * min(max(value, -cut), cut)
        terms += abs(a) * min(abs(value), reach)
        cut_sum += cut_term
        cut_terms += abs(cut_term)
        smallest, largest = min(smallest, abs(a)), max(largest, abs(a))
    return RowSizes(abs(data.b[i]), terms, cut_sum, cut_terms, smallest, largest)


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
    terms, cut_sum, cut_terms, smallest, largest, cut = abs(side), 0.0, 0.0, np.inf, 0.0, min(reach, 1.0)
    for i in range(head, end):
        weight = 1.0 if i == head else abs(factor * slacks[i])
        for p in entries(A, i):
            j = unsigned(A.indices[p])
            a, scratch[j], extent = scratch[j], 0.0, min(abs(x[j]), reach)  # So each column counts once.
            cut_term = a * min(max(x[j], -cut), cut)
            all_terms += weight * abs(A.values[p]) * extent
            terms += abs(a) * extent
            cut_sum += cut_term
            cut_terms += abs(cut_term)
            smallest, largest = min(smallest, abs(A.values[p])), max(largest, abs(A.values[p]))
    return RowSizes(abs(side), terms, cut_sum, cut_terms, smallest, largest), all_terms + all_sides, all_sides


@subroutine
def cancel_in_heads(data: Data, y: Vector, kept: float, terms: Vector, sums: Vector, sizes: Vector) -> None:
    """From |A|ᵀ|y| in `terms`, take what cancels between a cone's head and its tail, but for the share `kept`."""
    A = data.A
    for k in range(len(data.cones) - 1):
        head, end = rows_of(data.cones, len(y), k)
        for p in cone_entries(A, head, end):
            sums[unsigned(A.indices[p])] = sizes[unsigned(A.indices[p])] = 0.0
        for i in range(head, end):
            for p in entries(A, i):
                sums[unsigned(A.indices[p])] += y[i] * A.values[p]
                sizes[unsigned(A.indices[p])] += abs(y[i] * A.values[p])
        for p in entries(A, head):
            j = unsigned(A.indices[p])
            terms[j] = max(terms[j] - sizes[j], 0.0) + max(abs(sums[j]), kept * sizes[j])
