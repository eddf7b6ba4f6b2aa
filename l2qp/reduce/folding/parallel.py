"""Rows that are multiples of one another become one row, as two opposite inequalities become a range."""

import numpy as np

from l2qp.jit import Mask, Vector, WideIndices, lean_kernel
from l2qp.linalg.sparse import Csr
from l2qp.reduce.folding import algebra
from l2qp.reduce.folding.algebra import put, scaled, take
from l2qp.reduce.folding.composite import Composite, Fold, Matrices, Point, spread, without

ROUNDING = 2e-15  # By which two entries may differ.
KEY_ROUNDING = 1e-12


@lean_kernel
def _compare(A: Csr, first: WideIndices, second: WideIndices, ratios: Vector) -> None:
    for k in range(len(ratios)):
        p, q = A.indptr[first[k]], A.indptr[second[k]]
        length = A.indptr[first[k] + 1] - p
        is_multiple = length > 0 and length == A.indptr[second[k] + 1] - q
        ratio = A.values[q] / A.values[p] if is_multiple else 0.0
        for offset in range(length * is_multiple):
            is_multiple &= A.indices[p + offset] == A.indices[q + offset]
            is_multiple &= abs(ratio * A.values[p + offset] - A.values[q + offset]) <= ROUNDING * abs(
                A.values[q + offset]
            )
        ratios[k] = ratio if is_multiple else 0.0


def multiples(A: Csr, first: np.ndarray, second: np.ndarray) -> Vector:
    """What multiple each second row is of the first, or 0 if it is none."""
    ratios = np.empty(len(first))
    _compare(A, np.ascontiguousarray(first, np.int64), np.ascontiguousarray(second, np.int64), ratios)
    return ratios


def _find(matrices: Matrices, is_alone: Mask) -> tuple[np.ndarray, np.ndarray, Vector]:
    """Multiples have the same product with a random vector, once divided by their first entry. No row comes twice."""
    A, rows = matrices.A, np.flatnonzero((matrices.row_lengths > 1) & is_alone)
    keys = A.dot(np.random.default_rng(0).random(matrices.n))[rows] / A.values[A.indptr[rows]]
    order = np.argsort(keys)
    rows, keys = rows[order], keys[order]
    places = np.flatnonzero(np.diff(keys) <= KEY_ROUNDING * np.abs(keys[1:]))
    ratios = multiples(A, rows[places], rows[places + 1])
    places = places[ratios != 0]
    places = places[np.diff(places, prepend=-2) > 1]
    first, second = np.minimum(rows[places], rows[places + 1]), np.maximum(rows[places], rows[places + 1])
    order = np.argsort(first)
    return first[order], second[order], multiples(A, first[order], second[order])


def merge_rows(problem: Composite) -> Fold | None:
    (matrices, _, g, _), is_alone = problem, problem.is_alone
    first, second, ratios = matrices.derived("multiples", lambda: _find(matrices, is_alone), is_alone)
    own, other = take(g, first), scaled(take(g, second), ratios)
    is_same_kink = np.abs(other.center - own.center) <= ROUNDING * np.abs(own.center)
    other = other._replace(
        center=np.clip(algebra.choose(is_same_kink, own.center, other.center), other.low, other.high)
    )
    total, fits = algebra.added(own, other)
    if not len(first) or not np.any(fits):
        return None
    if not np.all(fits):
        first, second, ratios = first[fits], second[fits], ratios[fits]
        own, other, total = (take(cost, fits) for cost in (own, other, total))
    kept = without(matrices.m, second)

    def unfold(point: Point) -> Point:
        v = spread(point.v, kept)
        slope = v[first]
        activity = algebra.nearest_with_slope(total, slope, matrices.A.dot(point.x)[first])
        v[second] = algebra.share_of_slope(other, own, activity, slope) / ratios
        v[first] = np.clip(slope - v[second] * ratios, *algebra.slopes_at(own, activity))
        return point._replace(v=v)

    def fold(x: Vector, v: Vector) -> tuple[Vector, Vector]:
        v = v.copy()
        v[first] += ratios * v[second]
        return x, v[kept]

    merged = problem._replace(g=put(g, matrices.m, first, total))
    return Fold(merged.select(kept, np.ones(matrices.n, bool), "parallel rows"), unfold, fold)
