"""Sparse LU with threshold pivoting, one column at a time (Gilbert and Peierls, with Eisenstat and Liu's pruning).

Its time is proportional to its arithmetic, which it counts. So it can be given a bound, and stopped at any column.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from l2qp.jit import Indices, Scalars, Vector, helper, lean_kernel, signed, subroutine, unchecked, unsigned
from l2qp.linalg.sparse import Csr, entries, same_pattern
from l2qp.linalg.triangular import Factors, Triangle, room_for

PIVOT_THRESHOLD = 0.1  # Of the largest entry that is left in the column.
KEPT_THRESHOLD = 0.01  # The same, for a pivot that was chosen for other values.
ENTRY_WORK, COLUMN_WORK = 20, 60  # To find and store an entry of the factors, and for each column.
ENTRY_BYTES = 16
SLICE = 30_000_000  # Of work, between looks at the clock.
NONE = -1


class Progress(Scalars):
    column: int
    lower: int  # Entries so far.
    upper: int
    work: int
    is_singular: bool


class Elimination(NamedTuple):
    """Rows keep their numbers in K until the end. Columns are numbered by the step that eliminates them."""

    K: Csr  # It is symmetric, so its rows serve as columns.
    shifts: Vector
    order: Indices
    place: Indices  # In the order.
    lower: Triangle
    upper: Triangle
    inverses: Vector
    pivot_rows: Indices
    step_of: Indices  # Of each row: the step whose pivot it is, or NONE.
    starts: Indices  # Of the columns of `lower`.
    search_ends: Indices  # The rows behind these can be reached through later columns.
    seen: Indices
    reach: Indices  # The search's stack grows from the front, and its result from the back.
    cursors: Indices
    values: Vector
    progress: Progress


@helper
def _search_from(e: Elimination, first: int, top: int) -> int:
    """Depth first. The rows that it reaches are listed before `top`, each ahead of those that it updates."""
    k, depth, row = e.progress.column, 0, signed(first)
    while depth >= 0:
        step = signed(e.step_of[unsigned(row)])
        if e.seen[unsigned(row)] != k:
            e.seen[unsigned(row)], e.reach[unsigned(depth)] = k, row
            e.cursors[unsigned(depth)] = e.starts[unsigned(max(step, 0))]
        p, end = signed(e.cursors[unsigned(depth)]), signed(e.search_ends[unsigned(step)]) if step != NONE else 0
        while p < end and e.seen[unsigned(e.lower.rows[unsigned(p)])] == k:
            p += 1
        if p < end:
            e.cursors[unsigned(depth)], depth, row = p + 1, depth + 1, signed(e.lower.rows[unsigned(p)])
        else:
            top, depth = top - 1, depth - 1
            e.reach[unsigned(top)], row = row, signed(e.reach[unsigned(max(depth, 0))])
    return top


@helper
def _subtract_column(e: Elimination, step: int, factor: float) -> int:
    """Returns the work."""
    first, last = e.starts[unsigned(step)], e.starts[unsigned(step + (factor != 0.0))]
    for p in range(unsigned(first), unsigned(last)):
        e.values[unsigned(e.lower.rows[p])] -= e.lower.values[p] * factor
    return last - first


@subroutine
def _solve_column(e: Elimination) -> int:
    """With the columns so far. Writes its part of `upper`, and returns where its rows begin in `reach`."""
    progress, values = e.progress, e.values
    k, j, top = progress.column, e.order[progress.column], len(values)
    for p in entries(e.K, j):
        values[unsigned(e.K.indices[p])] = e.K.values[p]
        if e.seen[unsigned(e.K.indices[p])] != k:
            top = _search_from(e, e.K.indices[p], top)
    values[j] += e.shifts[j]
    if e.seen[j] != k:
        top = _search_from(e, j, top)
    count, work = progress.upper, COLUMN_WORK + ENTRY_WORK * (len(values) - top)
    for position in range(unsigned(top), unsigned(len(values))):
        row = unsigned(e.reach[position])
        step, value = signed(e.step_of[row]), values[row]
        if step != NONE:
            e.upper.rows[count], e.upper.columns[count], e.upper.values[count] = step, k, value * e.inverses[step]
            count, work = count + 1, work + _subtract_column(e, step, value)
    progress.upper, progress.work = count, progress.work + work
    return top


@subroutine
def _choose_pivot(e: Elimination, top: int) -> int:
    """Among the rows that are large enough, the first in the order, which has the least fill to pass on."""
    largest, best = 0.0, NONE
    for row in e.reach[top:]:
        largest = max(largest, abs(e.values[unsigned(row)]) if e.step_of[unsigned(row)] == NONE else 0.0)
    for row in e.reach[top:]:
        is_eligible = e.step_of[unsigned(row)] == NONE and abs(e.values[unsigned(row)]) > PIVOT_THRESHOLD * largest
        if is_eligible and (best == NONE or e.place[unsigned(row)] < e.place[best]):
            best = signed(row)
    return best


@helper
def _prune(e: Elimination, step: int, pivot_row: int) -> None:
    """If this column has the pivot's row, the new column has all of its rows that are not pivots yet."""
    rows, values, head, end = e.lower.rows, e.lower.values, signed(e.starts[step]), signed(e.starts[step + 1])
    has_pivot_row = False
    for p in range(unsigned(head), unsigned(end if e.search_ends[step] == end else head)):
        has_pivot_row |= rows[p] == pivot_row
    if has_pivot_row:
        for p in range(head, end):
            if e.step_of[unsigned(rows[p])] != NONE:
                rows[p], rows[head], values[p], values[head] = rows[head], rows[p], values[head], values[p]
                head += 1
        e.search_ends[step] = head


@subroutine
def _store_column(e: Elimination, top: int, pivot_row: int) -> None:
    k, count, inverse = e.progress.column, e.progress.lower, 1 / e.values[pivot_row]
    e.inverses[k], e.pivot_rows[k], e.step_of[pivot_row] = inverse, pivot_row, k
    for row in e.reach[top:]:
        step = signed(e.step_of[unsigned(row)])
        if step == NONE:
            e.lower.rows[count], e.lower.columns[count], e.lower.values[count] = row, k, e.values[row] * inverse
            count += 1
        elif step != k:
            _prune(e, step, pivot_row)
        e.values[unsigned(row)] = 0.0
    e.starts[k + 1] = e.search_ends[k] = e.progress.lower = count
    e.progress.column += 1


@unchecked
@lean_kernel
def _eliminate(e: Elimination, most_work: int) -> None:
    """For as long as the work allows, and the next column is sure to fit."""
    progress, size = e.progress, len(e.values)
    while progress.column < size and progress.work < most_work:
        if max(progress.lower, progress.upper) + size > len(e.lower.values):
            return
        top = _solve_column(e)
        pivot_row = _choose_pivot(e, top)
        if pivot_row == NONE:
            progress.is_singular = True
            return
        _store_column(e, top, pivot_row)


@unchecked
@lean_kernel
def _repeat(e: Elimination) -> bool:
    """A whole elimination, for new values. It needs no search. False if a pivot has become too small."""
    values, lower, upper, count, work = e.values, e.lower, e.upper, 0, 0
    for k in range(len(values)):
        j, pivot_row = e.order[k], unsigned(e.pivot_rows[k])
        for p in entries(e.K, j):
            values[unsigned(e.K.indices[p])] = e.K.values[p]
        values[j] += e.shifts[j]
        while count < e.progress.upper and upper.columns[count] == k:
            step = signed(upper.rows[count])
            row = unsigned(e.pivot_rows[unsigned(step)])
            upper.values[count] = values[row] * e.inverses[unsigned(step)]
            count, work = count + 1, work + _subtract_column(e, step, values[row])
            values[row] = 0.0
        inverse, largest = 1 / values[pivot_row], 0.0
        e.inverses[k], values[pivot_row] = inverse, 0.0
        for p in range(unsigned(e.starts[k]), unsigned(e.starts[k + 1])):
            row = unsigned(lower.rows[p])
            lower.values[p], values[row] = values[row] * inverse, 0.0
            largest = max(largest, abs(lower.values[p]))
        if not (largest * KEPT_THRESHOLD <= 1 and abs(inverse) < np.inf):
            return False
    e.progress.work = work + 4 * (e.progress.lower + e.progress.upper)
    return True


def _begin(K: Csr, shifts: Vector, order: np.ndarray, room: int) -> Elimination:
    size = K.columns
    place, pivot_rows, step_of, search_ends, seen, reach, cursors = np.full((7, size), NONE, np.int32)
    place[order] = np.arange(size)
    return Elimination(
        K=K,
        shifts=shifts,
        order=order.astype(np.int32),
        place=place,
        lower=room_for(room),
        upper=room_for(room),
        inverses=np.empty(size),
        pivot_rows=pivot_rows,
        step_of=step_of,
        starts=np.zeros(size + 1, np.int32),
        search_ends=search_ends,
        seen=seen,
        reach=reach,
        cursors=cursors,
        values=np.zeros(size),
        progress=Progress(),
    )


def factor(
    K: Csr, shifts: Vector, order: np.ndarray, most_work: float, most_bytes: float, tick: Callable[[], None]
) -> tuple[Elimination | None, int]:
    """Of K + diag(shifts), and the work that it took. None if it is singular, or goes beyond either bound."""
    e = _begin(K, shifts, order, 4 * K.nnz + 2 * K.columns)
    progress = e.progress
    while progress.column < K.columns:
        is_too_large = ENTRY_BYTES * (progress.lower + progress.upper) > min(most_bytes, 2**33)
        if progress.is_singular or progress.work >= most_work or is_too_large:
            return None, progress.work
        tick()
        if max(progress.lower, progress.upper) + K.columns > (room := len(e.lower.values)):
            lower, upper = (Triangle._make(np.resize(part, 2 * room) for part in half) for half in (e.lower, e.upper))
            e = e._replace(lower=lower, upper=upper)
        _eliminate(e, int(min(most_work, progress.work + SLICE)) + 1)
    return e, progress.work


def factor_again(earlier: Elimination, K: Csr, shifts: Vector) -> Elimination | None:
    """With the same pivots, if they still suit. It takes over the memory, and less work than the first time."""
    e = earlier._replace(K=K, shifts=shifts)
    return e if same_pattern(K, earlier.K) and _repeat(e) else None


@unchecked
@lean_kernel
def _export(e: Elimination, lower: Triangle, upper: Triangle) -> None:
    for p in range(len(lower.values)):
        lower.rows[p], lower.columns[p] = e.step_of[unsigned(e.lower.rows[p])], e.lower.columns[p]
        lower.values[p] = e.lower.values[p]
    for p in range(len(upper.values)):
        q = unsigned(len(upper.values) - 1 - p)
        upper.rows[p], upper.columns[p], upper.values[p] = e.upper.rows[q], e.upper.columns[q], e.upper.values[q]


def factors_of(e: Elimination) -> Factors:
    _export(e, lower := room_for(e.progress.lower), upper := room_for(e.progress.upper))
    return Factors(lower, upper, e.inverses.copy(), e.pivot_rows, e.order)
