"""From arrays as people pass them to clean, private copies. Every error names its argument."""

import sys
from typing import Any

import numpy as np
import scipy.sparse as sp

from l2qp.errors import ProblemError
from l2qp.jit import Mask, Table, Vector, lean_kernel, unchecked, unsigned
from l2qp.linalg.sparse import Csr, allocate

NO_BOUND = 9e19  # 1e20 and above means "no bound"; files and single precision store that number inexactly.
MAX_ENTRIES = 2**31 - 1
FLOAT = np.dtype(np.float64)

COMPRESSED = frozenset([sp.csc_array, sp.csc_matrix, sp.csr_array, sp.csr_matrix])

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


def as_numbers(value: Any, name: str) -> np.ndarray:
    """A dense float64 array, which may still be the caller's own."""
    if type(value) is np.ndarray and value.dtype == FLOAT:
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
    """Returns the first entry that is not allowed, or -1. In a limit, huge values become infinite."""
    for i in range(len(values)):
        value = values[i]
        if not abs(value) < NO_BOUND:
            if value != value or (not limit and abs(value) == np.inf):
                return i
            if limit:
                values[i] = value * np.inf
    return -1


def _describe(value: float) -> str:
    return "NaN" if np.isnan(value) else "an infinite value"


def as_vector(value: Any, name: str, size: int | None = None, meaning: str = "", limit: bool = False) -> Vector:
    """A copy as a flat vector of `size` entries. A `limit` may be infinite, and one number stands for all entries."""
    if not (type(value) is np.ndarray and value.dtype is FLOAT and value.ndim == 1):
        value = _flattened(as_numbers(value, name), name, size if limit else None)
    if size is not None and len(value) != size:
        raise ProblemError(f"{name} has {len(value)} entries, but {size} are needed: {meaning}")
    vector = value.copy()
    if (place := _screen(vector, limit)) >= 0:
        raise ProblemError(f"{name} holds {_describe(vector[place])} at index {place}")
    return vector


def _flattened(array: np.ndarray, name: str, repeats: int | None) -> Vector:
    if sum(length != 1 for length in array.shape) > 1:
        raise ProblemError(f"{name} must be a vector, but its shape is {array.shape}")
    return np.full(repeats, array) if array.ndim == 0 and repeats is not None else array.flatten()


def _filled(n: int, value: float) -> Vector:
    vector = np.empty(n)
    vector.fill(value)  # np.full takes three times as long.
    return vector


def as_bound(value: Any, name: str, n: int, absent: float) -> Vector:
    return _filled(n, absent) if value is None else as_vector(value, name, n, "one per variable", True)


def as_mask(value: Any, name: str, size: int, meaning: str) -> Mask:
    vector = as_vector(value, name, size, meaning, limit=True)
    if not ((vector == 0) | (vector == 1)).all():
        raise ProblemError(f"{name} must hold only True and False")
    return vector == 1


@unchecked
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
def _count_nonzeros(dense: Table) -> int:
    count = 0
    for i in range(dense.shape[0]):
        for j in range(dense.shape[1]):
            count += dense[i, j] != 0.0
    return count


@unchecked
@lean_kernel
def compress(dense: Table, out: Csr) -> None:
    count = 0
    for i in range(dense.shape[0]):
        for j in range(dense.shape[1]):
            if dense[i, j] != 0.0:
                out.indices[unsigned(count)], out.values[unsigned(count)] = j, dense[i, j]
                count += 1
        out.indptr[i + 1] = count


def _check_size(count: int, rows: int, name: str) -> None:
    if count > MAX_ENTRIES or rows > MAX_ENTRIES:
        raise ProblemError(f"{name} is too large: at most {MAX_ENTRIES} rows, columns and nonzeros are supported")


def _from_dense(value: np.ndarray, name: str) -> Csr:
    value = np.ascontiguousarray(value)
    _check_size(count := _count_nonzeros(value), len(value), name)
    matrix = allocate(len(value), value.shape[1], count)
    compress(value, matrix)
    return matrix


def is_well_formed(value: Any) -> bool:
    """Of a compressed SciPy matrix, whose own methods trust its indices."""
    by_columns, count = value.format == "csc", int(value.indptr[-1])
    indptr, indices = (np.ascontiguousarray(part, np.int32) for part in (value.indptr, value.indices[:count]))
    values = np.ascontiguousarray(value.data[:count], float)
    matrix = Csr(indptr, indices, values, int(value.shape[not by_columns]))
    return len(indptr) == value.shape[by_columns] + 1 and _inspect(matrix) != _BROKEN


def _from_sparse(value: Any, name: str, shape: tuple[int, int]) -> Csr:
    if value.dtype.kind not in "biuf":
        raise ProblemError(f"{name} must be an array of real numbers: its type is {value.dtype}")
    if value.format not in ("csr", "csc"):
        _check_size(value.nnz, shape[0], name)
        value = sp.csr_array(value.astype(np.float64))
    by_columns, count = value.format == "csc", int(value.indptr[-1])
    _check_size(count, shape[0], name)
    own = np.ascontiguousarray if by_columns else np.array  # Columns are copied by the transposition below.
    arrays = own(value.indptr, np.int32), own(value.indices[:count], np.int32), own(value.data[:count], np.float64)
    matrix = Csr(*arrays, int(shape[not by_columns]))
    state = _inspect(matrix) if len(matrix.indptr) == shape[by_columns] + 1 else _BROKEN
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
    if type(value) is Csr and value.columns == n:  # Already the project's own.
        return value
    sparse = type(value) in COMPRESSED or (type(value) is not np.ndarray and sp.issparse(value := _from_torch(value)))
    if not (sparse := sparse and len(value.shape) == 2):
        value = as_numbers(value, name)
        if value.ndim < 2:
            value = value.reshape((1, -1) if value.size else (0, n))
    shape = value.shape
    if len(shape) == 2 and shape[0] == 0:
        return allocate(0, n)
    if len(shape) != 2 or shape[1] != n:
        raise ProblemError(f"{name} has shape {shape}, but {n} columns are needed: one per variable")
    matrix = _from_sparse(value, name, shape) if sparse else _from_dense(value, name)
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
    return rows, as_vector(side, names[1], len(rows.indptr) - 1, f"one per row of {names[0]}", True)
