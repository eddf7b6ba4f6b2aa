"""A light compressed-row matrix that kernels can take, and its products and rearrangements."""

from typing import Any, NamedTuple

import numpy as np
import scipy
import scipy.sparse as sp

from l2qp.jit import (
    Indices,
    Mask,
    Table,
    Vector,
    helper,
    lean_kernel,
    subroutine,
    unchecked,
    unsigned,
    vectorized,
)

LONG_RUN, LONGEST_TAIL = 12, 2
BLAS_FROM = 500  # A smaller matrix is in the cache, where reading half of it gains little.


class Csr(NamedTuple):
    """Compressed rows with sorted, distinct 32-bit indices. Building a SciPy matrix costs as much as a small solve."""

    indptr: Indices
    indices: Indices
    values: Vector
    columns: int

    @property
    def rows(self) -> int:
        return len(self.indptr) - 1

    @property
    def nnz(self) -> int:
        return len(self.values)

    def dot(self, x: Vector) -> Vector:
        out = np.empty(self.rows)
        multiply(self, x, out)
        return out

    def transposed_dot(self, y: Vector) -> Vector:
        out = np.empty(self.columns)
        multiply_transposed(self, y, out)
        return out

    def transposed(self) -> "Csr":
        out = allocate(self.columns, self.rows, self.nnz)
        _transpose(self, out)
        return out

    def select(self, rows: Mask, columns: Mask) -> "Csr":
        """The submatrix on the marked rows and columns."""
        rows, columns = np.ascontiguousarray(rows, bool), np.ascontiguousarray(columns, bool)
        renumbered = np.empty(len(columns), np.int32)
        height, width, room = _plan_selection(self, rows, columns, renumbered)
        out = allocate(height, width, room)
        count = _select(self, rows, columns, renumbered, out)
        return Csr(out.indptr, out.indices[:count], out.values[:count], width)

    def dense(self) -> Table:
        out = np.zeros((self.rows, self.columns))
        _scatter(self, out)
        return out

    def scipy(self) -> sp.csr_array:
        return sp.csr_array((self.values, self.indices, self.indptr), shape=(self.rows, self.columns))


def allocate(rows: int, columns: int, nnz: int = 0) -> Csr:
    """A matrix with room for `nnz` entries; with none, the zero matrix."""
    return Csr(np.zeros(rows + 1, np.int32), np.empty(nnz, np.int32), np.empty(nnz), columns)


def from_scipy(matrix: sp.csr_array) -> Csr:
    """Takes over its arrays."""
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    indptr, indices = (part.astype(np.int32, copy=False) for part in (matrix.indptr, matrix.indices))
    return Csr(indptr, indices, matrix.data, matrix.shape[1])


def is_full(matrix: Csr) -> bool:
    """Whether it stores every entry, so that its values are a dense matrix."""
    return len(matrix.values) == (len(matrix.indptr) - 1) * matrix.columns


def symmetric_dot(matrix: Csr, x: Vector) -> Vector:
    """BLAS reads only half of a full matrix."""
    if matrix.columns < BLAS_FROM or not is_full(matrix):
        return matrix.dot(x)
    return scipy.linalg.blas.dsymv(1.0, matrix.values.reshape(matrix.columns, -1).T, x)


def without_zeros(matrix: Csr) -> Csr:
    """A family keeps an entry in its pattern while it passes through zero."""
    return matrix if matrix.values.all() else from_scipy(matrix.scipy().copy())


def stack(top: Csr, bottom: Csr) -> Csr:
    """The rows of `top` above those of `bottom`."""
    if not top.rows or not bottom.rows:
        return top if top.rows else bottom
    return Csr(
        np.concatenate([top.indptr, bottom.indptr[1:] + np.int32(top.nnz)]),
        np.concatenate([top.indices, bottom.indices]),
        np.concatenate([top.values, bottom.values]),
        top.columns,
    )


def same_pattern(left: Csr, right: Csr) -> bool:
    return left.nnz == right.nnz and same(left, right._replace(values=left.values))


def same(left: Csr, right: Csr) -> bool:
    return left is right or _are_equal(left, right)


@unchecked
@lean_kernel
def _are_equal(left: Csr, right: Csr) -> bool:
    count = len(left.values)
    if left.columns != right.columns or len(left.indptr) != len(right.indptr) or count != len(right.values):
        return False
    if count and left.values[0] != right.values[0]:
        return False
    differences = 0
    for i in range(len(left.indptr)):
        differences += left.indptr[i] != right.indptr[i]
    for p in range(count):
        differences += (left.indices[p] != right.indices[p]) | (left.values[p] != right.values[p])
    return differences == 0


@helper
def entries(matrix: Csr, row: int) -> range:
    """The positions of a row's entries."""
    return range(unsigned(matrix.indptr[unsigned(row)]), unsigned(matrix.indptr[unsigned(row + 1)]))


@helper
def multiply_rows(indptr: Indices, indices: Any, values: Any, x: Any, out: Vector, first: int, last: int) -> None:
    """Rows `first` to `last` of a product. Four running sums hide the latency of addition on long rows."""
    one, two, three, four = unsigned(1), unsigned(2), unsigned(3), unsigned(4)
    for i in range(unsigned(first), unsigned(last)):
        p, end = unsigned(indptr[i]), unsigned(indptr[i + one])
        s0 = s1 = s2 = s3 = x.dtype.type(0)
        while p + four <= end:
            s0 += values[p] * x[unsigned(indices[p])]
            s1 += values[p + one] * x[unsigned(indices[p + one])]
            s2 += values[p + two] * x[unsigned(indices[p + two])]
            s3 += values[p + three] * x[unsigned(indices[p + three])]
            p += four
        if p + two <= end:
            s0 += values[p] * x[unsigned(indices[p])]
            s1 += values[p + one] * x[unsigned(indices[p + one])]
            p += two
        if p < end:
            s2 += values[p] * x[unsigned(indices[p])]
        out[i] = (s0 + s1) + (s2 + s3)


@vectorized
def dot(left: Vector, right: Vector) -> float:
    total = 0.0
    for k in range(len(left)):
        total += left[k] * right[k]
    return total


@vectorized
def add_multiple(out: Vector, factor: float, v: Vector) -> None:
    for k in range(len(v)):
        out[k] += factor * v[k]


@helper
def _run_start(matrix: Csr, first: int, last: int) -> int:
    """The column of the first of these entries, if they are many and side by side, as in dense data. Otherwise −1."""
    if last - first < LONG_RUN or matrix.indices[unsigned(last - 1)] - matrix.indices[unsigned(first)] >= last - first:
        return -1
    return matrix.indices[unsigned(first)]


@helper
def run_end(matrix: Csr, first: int, last: int) -> int:
    """Of the run that these entries begin with, or `first`. A dense row may end in a few others, such as slacks."""
    if last - first < LONG_RUN:
        return first
    for end in range(last, last - LONGEST_TAIL - 1, -1):
        if _run_start(matrix, first, end) >= 0:
            return end
    return first


@helper
def row_dot(matrix: Csr, i: int, x: Vector) -> float:
    first, last = matrix.indptr[unsigned(i)], matrix.indptr[unsigned(i + 1)]
    end = run_end(matrix, first, last)
    total = dot(matrix.values[first:end], x[matrix.indices[first] :]) if end > first else 0.0
    for p in range(unsigned(end), unsigned(last)):
        total += matrix.values[p] * x[unsigned(matrix.indices[p])]
    return total


@helper
def add_row(out: Vector, factor: float, matrix: Csr, i: int) -> None:
    first, last = matrix.indptr[unsigned(i)], matrix.indptr[unsigned(i + 1)]
    end = run_end(matrix, first, last)
    if end > first:
        add_multiple(out[matrix.indices[first] :], factor, matrix.values[first:end])
    for p in range(unsigned(end), unsigned(last)):
        out[unsigned(matrix.indices[p])] += matrix.values[p] * factor


@helper
def fill(out: Any, value: Any) -> None:
    for k in range(len(out)):
        out[k] = value


@helper
def largest_entry(v: Vector) -> float:
    largest = 0.0
    for k in range(len(v)):
        largest = max(largest, abs(v[k]))
    return largest


@subroutine
def copy(v: Vector, out: Vector) -> None:
    for k in range(len(v)):
        out[k] = v[k]


@lean_kernel
def multiply(matrix: Csr, x: Vector, out: Vector) -> None:
    middle = len(out) // 2
    if len(out) and run_end(matrix, matrix.indptr[middle], matrix.indptr[middle + 1]) > matrix.indptr[middle]:
        for i in range(len(out)):
            out[i] = row_dot(matrix, i, x)
    else:
        multiply_rows(matrix.indptr, matrix.indices, matrix.values, x, out, 0, len(out))


@lean_kernel
def multiply_transposed(matrix: Csr, y: Vector, out: Vector) -> None:
    """out = Mᵀy, reading only the rows where y is not zero."""
    fill(out, 0.0)
    for i in range(len(y)):
        if y[i] != 0.0:
            add_row(out, y[i], matrix, i)


@lean_kernel
def multiply_symmetric(matrix: Csr, x: Vector, out: Vector) -> None:
    nonzeros = 0
    for j in range(len(x)):
        nonzeros += x[j] != 0.0
    if 2 * nonzeros < len(x):
        multiply_transposed(matrix, x, out)
    else:
        multiply(matrix, x, out)


@unchecked
@lean_kernel
def _transpose(matrix: Csr, out: Csr) -> None:
    for p in range(len(matrix.indices)):
        out.indptr[unsigned(matrix.indices[p] + 1)] += 1
    total = 0
    for j in range(1, len(out.indptr)):  # Until the end, entry j + 1 is where row j is filled next.
        total, out.indptr[j] = total + out.indptr[j], total
    for i in range(len(matrix.indptr) - 1):
        for p in entries(matrix, i):
            j = unsigned(matrix.indices[p] + 1)
            place = unsigned(out.indptr[j])
            out.indptr[j] += 1
            out.indices[place] = i
            out.values[place] = matrix.values[p]


@unchecked
@lean_kernel
def _plan_selection(matrix: Csr, rows: Mask, columns: Mask, renumbered: Indices) -> tuple[int, int, int]:
    width = height = room = 0
    for j in range(len(columns)):
        renumbered[j] = width
        width += columns[j]
    for i in range(len(rows)):
        height, room = height + rows[i], room + rows[i] * (matrix.indptr[i + 1] - matrix.indptr[i])
    return height, width, room


@unchecked
@lean_kernel
def _select(matrix: Csr, rows: Mask, columns: Mask, renumbered: Indices, out: Csr) -> int:
    height = count = 0
    for i in range(len(rows)):
        if rows[i]:
            for p in entries(matrix, i):  # Writing always and advancing sometimes avoids a branch.
                column = unsigned(matrix.indices[p])
                out.indices[unsigned(count)], out.values[unsigned(count)] = renumbered[column], matrix.values[p]
                count += columns[column]
            height += 1
            out.indptr[height] = count
    return count


@unchecked
@lean_kernel
def _scatter(matrix: Csr, out: Table) -> None:
    for i in range(len(out)):
        for p in entries(matrix, i):
            out[i, unsigned(matrix.indices[p])] = matrix.values[p]


@helper
def diagonal_entry(matrix: Csr, i: int) -> float:
    low, high = matrix.indptr[i], matrix.indptr[i + 1]
    if high - low == matrix.columns:
        return matrix.values[low + i]
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if matrix.indices[middle] <= i else (low, middle)
    return matrix.values[low] if low < high and matrix.indices[low] == i else 0.0


@unchecked
@lean_kernel
def _diagonal(matrix: Csr, out: Vector) -> bool:
    found = 0
    for i in range(len(out)):
        out[i] = diagonal_entry(matrix, i)
        found += out[i] != 0.0
    return found == len(matrix.values)


def diagonal(matrix: Csr) -> tuple[Vector, bool]:
    """The diagonal of a square matrix, and whether that is all there is."""
    out = np.zeros(matrix.rows)
    return out, _diagonal(matrix, out)
