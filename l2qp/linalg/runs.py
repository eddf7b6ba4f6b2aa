"""Products that need no indices. A run is a stretch of rows that have the same values, each one column further on.

That is what a stencil, a difference or a blur looks like. A product is taken tile by tile, so that its caller can use
each tile while it is still in the cache.
"""

from typing import NamedTuple

import numpy as np

from l2qp.jit import Indices, Mask, Vector, helper, lean_kernel, subroutine, unchecked, unsigned
from l2qp.jit.simd import LANES, load, splat, store
from l2qp.linalg.sparse import Csr, entries, from_scipy, multiply_rows, row_dot, run_end

TILE = 256
STRIDE = 2 * LANES  # Rows of a run that are taken at once. The last of them may overshoot.
SHORTEST_RUN = 4
RUN_ENTRY_WORK, DENSE_ENTRY_WORK, ROW_WORK = 0.12, 0.3, 1.5  # Relative to an entry with an index.
WELL_COVERED = 0.8  # With this share of the entries in runs, no other order of the rows is tried.
LEAST_GAIN = 0.1  # Of the entries, for which another order is worth taking.


class Runs(NamedTuple):
    """The rows in stretches, none of which crosses the border of a tile."""

    matrix: Csr
    starts: Indices  # The first row of each stretch, and then the number of rows.
    is_run: Mask
    tile_starts: Indices  # The first stretch of each tile, and then their number.


def padded(size: int) -> int:
    """The length of a vector that tiles and runs may read and write beyond `size`."""
    return -(-size // TILE) * TILE + STRIDE


@lean_kernel
def _mark_shifted(matrix: Csr, is_shifted: Mask) -> None:
    """Which rows are the one before them, moved one column on."""
    for i in range(1, len(is_shifted)):
        length = matrix.indptr[i] - matrix.indptr[i - 1]
        same = matrix.indptr[i + 1] - matrix.indptr[i] == length
        for p in range(matrix.indptr[i], matrix.indptr[i + 1]):
            same = same and matrix.values[p] == matrix.values[p - length]
            same = same and matrix.indices[p] == matrix.indices[p - length] + 1
            if not same:
                break
        is_shifted[i] = same


def repeat_stencils(matrix: Csr) -> Mask:
    _mark_shifted(matrix, is_shifted := np.zeros(matrix.rows, bool))
    return is_shifted


def _stretches(matrix: Csr) -> tuple[np.ndarray, Mask]:
    is_shifted = repeat_stencils(matrix)
    is_shifted[::TILE] = False
    starts = np.flatnonzero(~is_shifted)
    is_run = np.diff(starts, append=matrix.rows) >= SHORTEST_RUN
    begins = is_run | np.roll(is_run, 1) | (starts % TILE == 0)  # Other rows that follow each other stay together.
    return np.append(starts[begins], matrix.rows), is_run[begins]


def find_runs(matrix: Csr) -> Runs:
    starts, is_run = _stretches(matrix)
    tile_starts = np.append(np.flatnonzero(starts[:-1] % TILE == 0), len(is_run))
    return Runs(matrix, starts.astype(np.int32), is_run, tile_starts.astype(np.int32))


def entries_in_runs(runs: Runs) -> int:
    return int(np.diff(runs.matrix.indptr[runs.starts])[runs.is_run].sum())


def tile_work(runs: Runs) -> Vector:
    """Of a product, up to the start of each tile and then in all."""
    matrix, first = runs.matrix, runs.starts[:-1]
    counts, lengths = np.diff(matrix.indptr[runs.starts]), matrix.indptr[first + 1] - matrix.indptr[first]
    filled = np.flatnonzero(lengths > STRIDE)
    places, is_dense = matrix.indptr[first[filled]], np.zeros(len(first), bool)
    is_dense[filled] = matrix.indices[places + lengths[filled] - 1] - matrix.indices[places] < lengths[filled]
    with_indices = np.where(is_dense, DENSE_ENTRY_WORK, 1.0) * counts + ROW_WORK * np.diff(runs.starts)
    return np.append(0.0, np.cumsum(np.where(runs.is_run, RUN_ENTRY_WORK * counts, with_indices)))[runs.tile_starts]


@lean_kernel
def _hash_stencils(matrix: Csr, keys: Vector) -> None:
    """Rows with the same ratios at the same distances get the same key."""
    for i in range(len(keys)):
        key, first = 0.0, matrix.indptr[i]
        for p in entries(matrix, i):
            distance = matrix.indices[p] - matrix.indices[first]
            key += (
                matrix.values[p] / matrix.values[first] * (1.0 + (distance * 2654435761 % 1000003) * 1e-6)
                + 1e-3 * distance
            )
        keys[i] = key


def arranged_in_runs(runs: Runs, may_scale: Mask) -> tuple[np.ndarray, Vector, Csr] | None:
    """The rows divided by their first entries, and sorted by stencil and column, if that gives clearly more runs.

    Returns their order, those entries and the new matrix. A row that may not be scaled is divided by 1.
    """
    matrix, covered = runs.matrix, entries_in_runs(runs)
    if covered >= WELL_COVERED * matrix.nnz:
        return None
    keys, lengths = np.empty(matrix.rows), np.diff(matrix.indptr)
    _hash_stencils(matrix, keys)
    firsts = np.minimum(matrix.indptr[:-1], matrix.nnz - 1)
    columns = matrix.indices[firsts]
    order = np.lexsort((columns, keys))
    follows = (np.diff(keys[order]) == 0) & (np.diff(columns[order]) == 1)
    if lengths[order[1:]][follows].sum() < covered + LEAST_GAIN * matrix.nnz:
        return None
    ordered, scales = from_scipy(matrix.scipy()[order]), np.where(may_scale, matrix.values[firsts], 1.0)[order]
    return order, scales, ordered._replace(values=ordered.values / np.repeat(scales, lengths[order]))


@helper
def _multiply_run(matrix: Csr, row: int, count: int, x: Vector, out: Vector, place: int) -> None:
    for k in range(0, count, STRIDE):
        lower = upper = splat(0.0)
        for p in entries(matrix, row):
            value, column = matrix.values[p], matrix.indices[p] + k
            lower, upper = lower + load(x, column) * value, upper + load(x, column + LANES) * value
        store(out, place + k, lower)
        store(out, place + k + LANES, upper)


@subroutine
def multiply_tile(runs: Runs, tile: int, x: Vector, out: Vector) -> None:
    """The tile's rows of the product, from the start of `out`. Both vectors are padded."""
    matrix, top = runs.matrix, tile * TILE
    for stretch in range(unsigned(runs.tile_starts[tile]), unsigned(runs.tile_starts[tile + 1])):
        first, last = runs.starts[stretch], runs.starts[stretch + unsigned(1)]
        if runs.is_run[stretch]:
            _multiply_run(matrix, first, last - first, x, out, first - top)
        elif run_end(matrix, matrix.indptr[first], matrix.indptr[first + 1]) > matrix.indptr[first]:
            for i in range(first, last):
                out[i - top] = row_dot(matrix, i, x)
        else:
            multiply_rows(matrix.indptr[top:], matrix.indices, matrix.values, x, out, first - top, last - top)


@subroutine
def sum_squares_in_tile(runs: Runs, tile: int, x: Vector, out: Vector) -> None:
    """As `multiply_tile` with the squares of x, for a matrix of ones."""
    matrix, top = runs.matrix, tile * TILE
    for stretch in range(unsigned(runs.tile_starts[tile]), unsigned(runs.tile_starts[tile + 1])):
        first, last = runs.starts[stretch], runs.starts[stretch + unsigned(1)]
        for k in range(0, (last - first) * runs.is_run[stretch], LANES):
            pack = splat(0.0)
            for p in entries(matrix, first):
                part = load(x, matrix.indices[p] + k)
                pack = pack + part * part
            store(out, first - top + k, pack)
        for i in range(first, first if runs.is_run[stretch] else last):
            total = 0.0
            for p in entries(matrix, i):
                total += x[unsigned(matrix.indices[p])] ** 2
            out[i - top] = total


@unchecked
@lean_kernel
def _multiply(runs: Runs, x: Vector, out: Vector) -> None:
    for tile in range(len(runs.tile_starts) - 1):
        multiply_tile(runs, tile, x, out[tile * TILE :])


def product(runs: Runs, x: Vector) -> Vector:
    longer, out = np.zeros(padded(len(x))), np.empty(padded(runs.matrix.rows))
    longer[: len(x)] = x
    _multiply(runs, longer, out)
    return out[: runs.matrix.rows]
