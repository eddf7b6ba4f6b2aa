"""Q laid out for the CPU steps: split among threads, and in double or single precision."""

from typing import NamedTuple

import numpy as np

from l2qp.jit import Indices, Table32, Vector, Vector32, lean_kernel
from l2qp.linalg.sparse import Csr, multiply_rows

ROW_WORK = 8  # A row costs as much as this many entries, with the vector update that follows it.
LONG_VECTOR = 100_000  # From this length, fetching the vector's entries costs more than reading the matrix.

_NO_SINGLES, _NO_COPIES = np.empty(0, np.float32), np.empty((0, 0), np.float32)


class Operator(NamedTuple):
    """Compressed rows, read from `singles` if there are any. With `copies`, the vector is rounded too."""

    indptr: Indices
    indices: Indices
    values: Vector
    singles: Vector32
    copies: Table32  # Each thread's rounded copy of the vector. Its smaller footprint is most of the gain.


def shares_of(lengths: np.ndarray, threads: int) -> Indices:
    """Where each thread's run of these rows begins, and the last one ends."""
    if threads == 1:
        return np.array([0, len(lengths)], np.int32)
    load = np.concatenate([[0], np.cumsum(lengths + ROW_WORK)])
    return np.searchsorted(load, np.linspace(0, load[-1], threads + 1)).astype(np.int32)


def lay_out(matrix: Csr, threads: int, single: bool) -> Operator:
    """The matrix stays in memory anyway, so a rounded copy of a huge one is not made."""
    if not (single and matrix.nnz > 2 * threads * matrix.columns):
        return Operator(matrix.indptr, matrix.indices, matrix.values, _NO_SINGLES, _NO_COPIES)
    singles = _NO_SINGLES if matrix.columns >= LONG_VECTOR else matrix.values.astype(np.float32)
    return Operator(
        matrix.indptr, matrix.indices, matrix.values, singles, np.empty((threads, matrix.columns), np.float32)
    )


@lean_kernel
def apply(matrix: Operator, x: Vector, out: Vector, first: int, last: int, member: int) -> None:
    """Rows `first` to `last` of the product."""
    if not len(matrix.copies):
        multiply_rows(matrix.indptr, matrix.indices, matrix.values, x, out, first, last)
        return
    copy = matrix.copies[member]
    for j in range(len(x)):
        copy[j] = x[j]
    if len(matrix.singles):
        multiply_rows(matrix.indptr, matrix.indices, matrix.singles, copy, out, first, last)
    else:
        multiply_rows(matrix.indptr, matrix.indices, matrix.values, copy, out, first, last)
