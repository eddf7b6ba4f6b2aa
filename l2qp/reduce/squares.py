"""Cones that only disguise a sum of squares, and the QP that they stand for.

If t is in no row but the head of its cone ‖r‖ ≤ t, and costs q·t²/2, that is the cost q‖r‖²/2. If c·t is the whole
objective, ‖r‖²/2 has the same solutions, and its multipliers differ by a factor.
"""

import functools

import numpy as np

from l2qp.jit import Mask, Vector
from l2qp.linalg.sparse import Csr, diagonal, same, stack
from l2qp.problem.cones import head_rows, offsets_of, same_cones, tail_norms
from l2qp.problem.data import Data
from l2qp.problem.projections import clamp


class Squares:
    """In `data`, each row of those tails is an equality with a new variable. Their heads are gone, and each t is 0."""

    def __init__(self, original: Data, chosen: Mask, last: "Squares | None" = None) -> None:
        self.original, self._chosen, sizes = original, chosen, np.diff(original.cones)
        self._heads, first = head_rows(original.cones, original.m)[chosen], original.linear_rows
        places = original.A.indptr[self._heads]
        self._columns, self._entries = original.A.indices[places], original.A.values[places]
        self._is_whole = not original.Q.nnz
        self._curvatures = self._entries**2 if self._is_whole else diagonal(original.Q)[0][self._columns]
        self._is_tail = np.append(np.zeros(first, bool), np.repeat(chosen, sizes))
        self._stays = ~self._is_tail & (np.arange(original.m) >= first)
        self._is_tail[self._heads] = False
        self._is_linear = self._is_tail | (np.arange(original.m) < first)
        self._order = np.append(np.flatnonzero(self._is_linear), np.flatnonzero(self._stays))
        is_repeat = last and same(last.original.Q, original.Q) and same(last.original.A, original.A)
        if (
            last
            and is_repeat
            and same_cones(last.original.cones, original.cones)
            and np.array_equal(last._chosen, chosen)
        ):
            self._matrices = last._matrices

    @functools.cached_property
    def _matrices(self) -> tuple[Csr, Csr]:
        old, sizes, all_columns = self.original, np.diff(self.original.cones), np.ones(self.original.n, bool)
        count = int(np.count_nonzero(self._is_tail))
        n, new = old.n + count, np.arange(old.n, old.n + count, dtype=np.int32)
        rows = old.A.select(self._is_linear, all_columns)
        ends, added = rows.indptr[1 + old.linear_rows :], np.append(0, self._is_tail[self._is_linear].cumsum())
        A = Csr(
            (rows.indptr + added).astype(np.int32),
            np.insert(rows.indices, ends, new),
            np.insert(rows.values, ends, -1.0),
            n,
        )
        if self._stays.any():
            A = stack(A, old.A.select(self._stays, all_columns)._replace(columns=n))
        weights = np.repeat(self._curvatures / self._entries**2, sizes[self._chosen] - 1)
        return stack(old.Q._replace(columns=n), Csr(np.arange(count + 1, dtype=np.int32), new, weights, n)), A

    @functools.cached_property
    def data(self) -> Data:
        old, (Q, A), sizes = self.original, self._matrices, np.diff(self.original.cones)
        free = np.full(count := A.columns - old.n, np.inf)
        c, l, u = np.append(old.c, np.zeros(count)), np.append(old.l, -free), np.append(old.u, free)
        c[self._columns] = l[self._columns] = u[self._columns] = 0.0
        return Data(Q, c, A, old.b[self._order], l, u, old.I_y[self._order], offsets_of(sizes[~self._chosen]))

    def _factor(self, norms: Vector) -> float:
        """On the multipliers of `data`. Where the norm is 0, so are they."""
        if not self._is_whole:
            return 1.0
        return float(self.original.c[self._columns[0]] / self._entries[0] / norms[0]) if norms[0] > 0 else 0.0

    def fold(self, x: Vector, y: Vector) -> tuple[Vector, Vector]:
        slacks = self.original.A.dot(x) - self.original.b
        factor = self._factor(tail_norms(self.original.cones, slacks)[self._chosen])
        return clamp(self.data, np.append(x, slacks[self._is_tail]), y[self._order] / (factor or np.inf))

    def spread(self, y: Vector) -> Vector:
        """Over the original rows, with 0 at the heads."""
        whole = np.zeros(self.original.m)
        whole[self._order] = y
        return whole

    def unfolded_x(self, x: Vector) -> Vector:
        old, x = self.original, x[: self.original.n].copy()
        x[self._columns] = tail_norms(old.cones, old.A.dot(x) - old.b)[self._chosen] / self._entries
        return x

    def unfold(self, x: Vector, y: Vector, is_exact_fit: bool = False) -> tuple[Vector, Vector]:
        """If the norm that is the whole objective vanishes, the multipliers of `data` are only rounding."""
        old, x, y = self.original, self.unfolded_x(x), self.spread(y)
        y *= 0.0 if is_exact_fit else self._factor(tail_norms(old.cones, y)[self._chosen])
        slopes = old.c[self._columns] if self._is_whole else self._curvatures * x[self._columns]
        y[self._heads] = np.maximum(slopes / self._entries, tail_norms(old.cones, y)[self._chosen])
        return clamp(old, x, y)


def squares_in(data: Data, last: Squares | None = None) -> Squares | None:
    """They share their matrices with the `last` ones, if they can."""
    if not data.has_cones or not (data.Q.nnz or np.count_nonzero(data.c) == 1):
        return None
    A, heads = data.A, head_rows(data.cones, data.m)
    chosen = (np.diff(A.indptr)[heads] == 1) & (data.b[heads] == 0) & (np.diff(data.cones) > 1)
    t, entries = A.indices[A.indptr[heads[chosen]]], A.values[A.indptr[heads[chosen]]]
    is_squared = (np.diff(data.Q.indptr)[t] == 1) & (diagonal(data.Q)[0][t] > 0) & (data.c[t] == 0)
    fits = (is_squared if data.Q.nnz else data.c[t] > 0) & (entries > 0) & (data.l[t] <= 0) & (data.u[t] == np.inf)
    chosen[chosen] = fits & (np.bincount(A.indices, minlength=data.n)[t] == 1) if fits.any() else fits
    return Squares(data, chosen, last) if chosen.any() else None


def undisguised(data: Data) -> Data:
    return squares.data if (squares := squares_in(data)) else data
