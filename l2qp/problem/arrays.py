"""From arrays as people pass them to clean, private copies. Every error names its argument."""

import sys
from typing import Any

import numpy as np
import scipy.sparse as sp

from l2qp.errors import ProblemError
from l2qp.jit import Mask, Table, Vector, lean_kernel, unchecked
from l2qp.problem.sparse import Csr, allocate

NO_BOUND = 9e19  # 1e20 and above means "no bound"; files and single precision store that number inexactly.
MAX_ENTRIES = 2**31 - 1
FLOAT = np.dtype(np.float64)

_CLEAN, _UNTIDY, _BROKEN = 0, 1, 2


def _from_torch(value: Any) -> Any:
    torch = sys.modules.get("torch")
    if torch is None or not isinstance(value, torch.Tensor):
        return value
    value = value.detach().cpu()
    if value.is_floating_point():
        value = value.double()
    if value.layout == torch.strided:
        return value.numpy()
    if value.ndim != 2:
        return value.to_dense().numpy()
    value = value.to_sparse_coo().coalesce()
    return sp.coo_array((value.values().numpy(), tuple(value.indices().numpy())), shape=tuple(value.shape))


def _numbers(value: Any, name: str) -> np.ndarray:
    """A dense float64 array, which may still be the caller's own."""
    if type(value) is np.ndarray and value.dtype is FLOAT:
        return value
    value = _from_torch(value)
    if value is None:
        raise ProblemError(f"{name} is missing")
    if np.ma.is_masked(value):
        raise ProblemError(f"{name} has masked entries")
    try:
        array = value.toarray() if sp.issparse(value) else np.asarray(value)
        if array.dtype.kind not in "biufO":
            raise TypeError(f"its type is {array.dtype}")
        return array.astype(np.float64, copy=False)
    except (TypeError, ValueError) as error:
        raise ProblemError(f"{name} must be an array of real numbers: {error}") from None


@unchecked
@lean_kernel
def _screen(values: Vector, limit: bool) -> int:
    """The first entry that is not allowed, or -1. In a limit, huge values become infinite."""
    for i in range(len(values)):
        if not abs(values[i]) < NO_BOUND:
            if values[i] != values[i] or (not limit and abs(values[i]) == np.inf):
                return i
            if limit:
                values[i] *= np.inf
    return -1


def _describe(value: float) -> str:
    return "NaN" if np.isnan(value) else "an infinite value"


def as_vector(value: Any, name: str, size: int | None = None, meaning: str = "", limit: bool = False) -> Vector:
    """A copy as a flat vector of `size` entries. A `limit` may be infinite, and one number stands for all entries."""
    array = value if type(value) is np.ndarray and value.dtype is FLOAT else _numbers(value, name)
    if array.ndim == 1:
        vector = array.copy()
    elif sum(length != 1 for length in array.shape) > 1:
        raise ProblemError(f"{name} must be a vector, but its shape is {array.shape}")
    else:
        vector = np.full(size, array) if limit and array.ndim == 0 and size is not None else array.flatten()
    if size is not None and len(vector) != size:
        raise ProblemError(f"{name} has {len(vector)} entries, but {size} are needed: {meaning}")
    if (place := _screen(vector, limit)) >= 0:
        raise ProblemError(f"{name} holds {_describe(vector[place])} at index {place}")
    return vector


def as_bound(value: Any, name: str, n: int, absent: float) -> Vector:
    return np.full(n, absent) if value is None else as_vector(value, name, n, "one per variable", limit=True)


def as_mask(value: Any, name: str, size: int, meaning: str) -> Mask:
    vector = as_vector(value, name, size, meaning, limit=True)
    if not ((vector == 0) | (vector == 1)).all():
        raise ProblemError(f"{name} must hold only True and False")
    return vector == 1


@lean_kernel
def _inspect(matrix: Csr) -> int:
    state = _CLEAN
    if matrix.indptr[0] != 0 or matrix.indptr[-1] != len(matrix.values) or len(matrix.values) != len(matrix.indices):
        return _BROKEN
    for i in range(len(matrix.indptr) - 1):
        if not 0 <= matrix.indptr[i] <= matrix.indptr[i + 1] <= len(matrix.values):
            return _BROKEN
        before = -1
        for p in range(matrix.indptr[i], matrix.indptr[i + 1]):
            j = matrix.indices[p]
            if j <= before or j >= matrix.columns or matrix.values[p] == 0.0:
                if j < 0 or j >= matrix.columns:
                    return _BROKEN
                state = _UNTIDY
            before = j
    return state


@unchecked
@lean_kernel
def _compress(dense: Table, out: Csr) -> None:
    count = 0
    for i in range(dense.shape[0]):
        for j in range(dense.shape[1]):
            if dense[i, j] != 0.0:
                out.indices[count], out.values[count] = j, dense[i, j]
                count += 1
        out.indptr[i + 1] = count


def compressed(dense: Table, count: int) -> Csr:
    """Of a contiguous float64 array with this many nonzeros."""
    matrix = allocate(len(dense), dense.shape[1], count)
    _compress(dense, matrix)
    return matrix


def _from_sparse(value: Any, name: str) -> Csr:
    if value.dtype.kind not in "biuf":
        raise ProblemError(f"{name} must be an array of real numbers: its type is {value.dtype}")
    if value.format not in ("csr", "csc"):
        value = sp.csr_array(value.astype(np.float64))
    by_columns = value.format == "csc"

    def own(array: np.ndarray, dtype: type) -> np.ndarray:  # Columns are copied by the transposition below.
        return np.array(array, dtype, order="C", copy=None if by_columns and array.flags.writeable else True)

    count = value.indptr[-1]
    indices, values = own(value.indices[:count], np.int32), own(value.data[:count], np.float64)
    matrix = Csr(own(value.indptr, np.int32), indices, values, int(value.shape[0 if by_columns else 1]))
    state = _inspect(matrix)
    if state == _BROKEN:
        raise ProblemError(f"{name} is a malformed sparse matrix: its indices do not fit its shape")
    if by_columns:
        matrix = matrix.transposed()
    if state == _UNTIDY:
        tidy = matrix.scipy()
        tidy.sum_duplicates()
        tidy.eliminate_zeros()
        matrix = Csr(tidy.indptr.astype(np.int32), tidy.indices.astype(np.int32), tidy.data, matrix.columns)
    return matrix


def as_matrix(value: Any, name: str, n: int) -> Csr:
    """A copy in compressed rows with `n` columns. None is a matrix without rows, and a vector is one row."""
    if value is None:
        return allocate(0, n)
    if isinstance(value, Csr) and value.columns == n:  # Already the project's own.
        return value
    value = _from_torch(value)
    sparse = sp.issparse(value) and value.ndim == 2
    if not sparse:
        value = _numbers(value, name)
        if value.ndim < 2:
            value = value.reshape((1, -1) if value.size else (0, n))
    if value.ndim == 2 and value.shape[0] == 0:
        return allocate(0, n)
    if value.ndim != 2 or value.shape[1] != n:
        raise ProblemError(f"{name} has shape {value.shape}, but {n} columns are needed: one per variable")
    count = value.nnz if sparse else int(np.count_nonzero(value))
    if max(count, *value.shape) > MAX_ENTRIES:
        raise ProblemError(f"{name} is too large: at most {MAX_ENTRIES} rows, columns and nonzeros are supported")
    matrix = _from_sparse(value, name) if sparse else compressed(np.ascontiguousarray(value), count)
    if (place := _screen(matrix.values, False)) >= 0:
        row = np.searchsorted(matrix.indptr, place, side="right") - 1
        raise ProblemError(f"{name} holds {_describe(matrix.values[place])} at ({row}, {matrix.indices[place]})")
    return matrix


def as_rows(matrix: Any, side: Any, names: tuple[str, str], n: int) -> tuple[Csr, Vector]:
    """Constraint rows and their right-hand side, given together or not at all."""
    rows = as_matrix(matrix, names[0], n)
    if side is None:
        if rows.rows:
            raise ProblemError(f"{names[0]} is given without {names[1]}")
        return rows, np.empty(0)
    if matrix is None and np.size(side):
        raise ProblemError(f"{names[1]} is given without {names[0]}")
    return rows, as_vector(side, names[1], rows.rows, f"one per row of {names[0]}", limit=True)
