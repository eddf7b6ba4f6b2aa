"""Rows with two sides, low ≤ Ax ≤ high, as canonical rows and bounds, and their multipliers back.

The last row with a single entry on a variable gives that variable's bounds, so bounds never cross. Any other row has a
canonical row for each side that it has ever needed. So updates keep the shape, and what a solver has learned.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from l2qp.jit import Indices, Mask, Vector, lean_kernel, unchecked

NONE = -1
FITS, NEW_KINDS, NEEDS_ROW, CROSSED = range(4)  # What new sides mean for a layout, from the best to the worst.


class Gather(NamedTuple):
    """A matrix whose entries are picked from a vector of values."""

    indptr: np.ndarray
    indices: np.ndarray
    sources: np.ndarray
    signs: np.ndarray
    shape: tuple[int, int]

    @staticmethod
    def of(
        rows: np.ndarray, columns: np.ndarray, sources: np.ndarray, signs: np.ndarray, shape: tuple[int, int]
    ) -> "Gather":
        order, indptr = np.lexsort((columns, rows)), np.append(0, np.bincount(rows, minlength=shape[0]).cumsum())
        return Gather(indptr, columns[order], sources[order], signs[order], shape)

    def matrix(self, values: Vector) -> sp.csr_array:
        return sp.csr_array((values[self.sources] * self.signs, self.indices, self.indptr), shape=self.shape)


class Layout(NamedTuple):
    """For each row: its canonical rows, the variable that it bounds, and its entry there. Each may be `NONE`."""

    lower: Indices
    upper: Indices
    variable: Indices
    entry: Vector


class Sides(NamedTuple):
    b: Vector
    l: Vector
    u: Vector
    I_y: Mask


def bounding_rows(A: sp.coo_array, kept: Mask | None = None) -> tuple[Indices, Vector]:
    """The last two fields of a `Layout`. Rows that are `kept` never become bounds."""
    m, n = A.shape
    single = np.flatnonzero((np.bincount(A.row, minlength=m)[A.row] == 1) & (A.data != 0))
    single = single if kept is None else single[~kept[A.row[single]]]
    last = np.full(n, NONE)
    np.maximum.at(last, A.col[single], A.row[single])
    chosen = single[last[A.col[single]] == A.row[single]]
    variable, entry = np.full(m, NONE, np.int32), np.zeros(m)
    variable[A.row[chosen]], entry[A.row[chosen]] = A.col[chosen], A.data[chosen]
    return variable, entry


def lay_out(
    A: sp.coo_array, low: Vector, high: Vector, earlier: Layout | None = None, kept: Mask | None = None
) -> tuple[Layout, Gather]:
    """Lower sides and equalities come first, and then the upper sides, negated."""
    variable, entry = bounding_rows(A, kept)
    wanted = np.array([low > -np.inf, (high < np.inf) & ((low < high) | (low == -np.inf))])
    wanted |= np.array(earlier[:2]) != NONE if earlier else False
    wanted &= variable == NONE
    lower, upper = places = np.where(wanted, wanted.cumsum().reshape(2, -1) - 1, NONE).astype(np.int32)
    side, sources = np.nonzero(wanted[:, A.row])
    shape = int(wanted.sum()), A.shape[1]
    rows = Gather.of(places[side, A.row[sources]], A.col[sources], sources, 1.0 - 2 * side, shape)
    return Layout(lower, upper, variable, entry), rows


def sides_for(layout: Layout, shape: tuple[int, int], low: Vector, high: Vector, I_y: Mask) -> tuple[Sides, int]:
    """And whether they fit. `I_y` is the last one, or empty."""
    m, n = shape
    sides = Sides(np.empty(m), np.empty(n), np.empty(n), np.empty(m, bool))
    return sides, _fill_sides(layout, low, high, I_y, sides)


@unchecked
@lean_kernel
def _fill_sides(layout: Layout, low: Vector, high: Vector, last_kinds: Mask, out: Sides) -> int:
    verdict = FITS
    for j in range(len(out.l)):
        out.l[j], out.u[j] = -np.inf, np.inf
    for i in range(len(low)):
        j, below, above = layout.variable[i], layout.lower[i], layout.upper[i]
        if low[i] > high[i]:
            return CROSSED
        if j != NONE:
            one, other = low[i] / layout.entry[i], high[i] / layout.entry[i]
            out.l[j], out.u[j] = min(one, other), max(one, other)
            continue
        is_equality = low[i] == high[i] and low[i] > -np.inf
        if below != NONE:
            out.b[below], out.I_y[below] = low[i], not is_equality
        if above != NONE:
            out.b[above], out.I_y[above] = -np.inf if is_equality else -high[i], True
        if (below == NONE and low[i] > -np.inf) or (above == NONE and high[i] < np.inf and not is_equality):
            verdict = NEEDS_ROW
    for k in range(len(last_kinds)):
        verdict = max(verdict, NEW_KINDS) if last_kinds[k] != out.I_y[k] else verdict
    return verdict


@lean_kernel
def fill_multipliers(layout: Layout, y: Vector, z: Vector, out: Vector) -> None:
    """Those of the rows, positive at an upper side, from the canonical ones."""
    for i in range(len(out)):
        j, below, above = layout.variable[i], layout.lower[i], layout.upper[i]
        if j != NONE:
            out[i] = 0.0 - z[j] / layout.entry[i]
        else:
            out[i] = (y[above] if above != NONE else 0.0) - (y[below] if below != NONE else 0.0)
