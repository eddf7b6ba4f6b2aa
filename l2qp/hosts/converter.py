"""Converts a series of qpsolvers problems, checking their matrices only when those change."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from l2qp.inputs.arrays import as_bound, as_vector
from l2qp.problem.data import Data
from l2qp.problem.qp import from_arrays

MAX_COMPARED = 1_000_000  # Entries. Larger problems take so long to solve that converting them anew does not matter.


def _fingerprint(matrix: Any) -> object:
    """Equal only for equal matrices. It is a copy, as the caller may write to the same array between problems."""
    if matrix is None:
        return None
    if type(matrix) is np.ndarray and matrix.dtype.kind == "f" and matrix.size <= MAX_COMPARED:
        return matrix.shape, matrix.dtype, matrix.tobytes()
    if sp.issparse(matrix) and matrix.format in ("csc", "csr") and matrix.nnz <= MAX_COMPARED:
        arrays = matrix.indptr, matrix.indices, matrix.data
        return matrix.format, matrix.shape, [(array.dtype, array.tobytes()) for array in arrays]
    return object()


class Converter:
    def __init__(self) -> None:
        self._key: object = None
        self._last: Data | None = None
        self._counts = 0, 0

    def convert(self, P: Any, q: Any, G: Any, h: Any, A: Any, b: Any, lb: Any, ub: Any) -> Data:
        key = _fingerprint(P), _fingerprint(G), _fingerprint(A), h is None, b is None, lb is None, ub is None
        last = self._last
        if last is None or key != self._key or P is None:
            self._last = data = from_arrays(P, q, G, h, A, b, lb, ub, last.Q if last else None)
            inequalities = int(np.count_nonzero(data.I_y))
            self._key, self._counts = key, (inequalities, data.m - inequalities)
            return data
        n, sides = len(last.c), last.b[:0]
        if h is not None:
            sides = as_vector(h, "h", self._counts[0], "one per row of G", True)
        if b is not None:
            sides = np.concatenate([sides, as_vector(b, "b", self._counts[1], "one per row of A", True)])
        lower = last.l if lb is None else as_bound(lb, "lb", n, -np.inf)
        upper = last.u if ub is None else as_bound(ub, "ub", n, np.inf)
        return Data(last.Q, as_vector(q, "q", n, "one per row of P"), last.A, -sides, lower, upper, last.I_y)
