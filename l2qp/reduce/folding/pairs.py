"""A variable t that two inequalities hold from the same side, as in t ≥ aᵀx and t ≥ −aᵀx."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from l2qp.jit import Vector
from l2qp.linalg.sparse import Csr, from_scipy
from l2qp.reduce.folding import algebra
from l2qp.reduce.folding.algebra import choose, put, take
from l2qp.reduce.folding.composite import Composite, Fold, Matrices, Point, spread, without
from l2qp.reduce.folding.parallel import multiples
from l2qp.reduce.folding.singletons import place_slack, with_slack


class Pairs(NamedTuple):
    """Row k of a pair reads restₖ + entriesₖ·t against sidesₖ. Each table has a column for either row."""

    columns: np.ndarray
    rows: np.ndarray
    entries: np.ndarray
    sides: np.ndarray
    direction: Vector  # 1 if the rows bound t from below, and −1 if from above.

    def only(self, chosen: np.ndarray) -> "Pairs":
        return self if chosen.all() else Pairs(*(part[chosen] for part in self))


def _find(problem: Composite) -> Pairs:
    """No two of them share a row."""
    matrices, _, g, _ = problem
    columns, rows, entries = matrices.columns_of_length(2)
    is_inequality = algebra.is_linear(g) & (g.left == 0) & ((g.low > -np.inf) != (g.high < np.inf))
    senses = np.broadcast_to(is_inequality * choose(g.low > -np.inf, 1.0, -1.0), matrices.m)
    sides = np.broadcast_to(choose(g.low > -np.inf, g.low, g.high), matrices.m)
    directions = senses[rows] * np.sign(entries)
    pairs = Pairs(columns, rows, entries, sides[rows], directions[:, 0]).only(directions[:, 0] * directions[:, 1] > 0)
    claims = np.bincount(pairs.rows.ravel())
    return pairs.only(claims[pairs.rows[:, 0]] + claims[pairs.rows[:, 1]] == 2)


def fold_priced(problem: Composite) -> Fold | None:
    """A free t at a price c is the larger of two limits p and p′, and c·max(p, p′) = c·(p + p′)/2 + c·|p − p′|/2.

    So the first row becomes (p − p′)/2 with a kink, and the rest is linear.
    """
    (matrices, f, g, _), pairs = problem, _find(problem)
    cost = take(f, pairs.columns)
    pairs = pairs.only(algebra.is_linear(cost) & ~algebra.is_bounded(cost) & (cost.left * pairs.direction >= 0))
    if not len(pairs.columns):
        return None
    columns, (first, second), price = pairs.columns, pairs.rows.T, take(f, pairs.columns).left
    kept_rows, kept_columns = without(matrices.m, second), without(matrices.n, columns)
    rest, smaller = matrices.derived("priced pairs", lambda: _halve(matrices, pairs, kept_rows, kept_columns), columns)
    limits, zero = pairs.sides / pairs.entries, algebra.quadratic(0.0, 0.0, -np.inf, np.inf)
    kink = zero._replace(center=algebra.compact((limits[:, 0] - limits[:, 1]) / 2), left=-abs(price), right=abs(price))
    even = np.zeros(matrices.m)  # The multipliers if the two rows share the price equally.
    even[first], even[second] = -price / 2 / pairs.entries[:, 0], -price / 2 / pairs.entries[:, 1]
    tilt = algebra.compact(rest.transposed_dot(even))

    def unfold(point: Point) -> Point:
        x, settled, v = spread(point.x, kept_columns), spread(point.settled, kept_columns), spread(point.v, kept_rows)
        activity, half = rest.dot(point.x), v[first] / 2
        reached = [pairs.direction * (limits[:, k] - activity[pairs.rows[:, k]] / pairs.entries[:, k]) for k in (0, 1)]
        x[columns] = settled[columns] = pairs.direction * np.maximum(*reached)
        v[first], v[second] = (half - price / 2) / pairs.entries[:, 0], (-half - price / 2) / pairs.entries[:, 1]
        return Point(x, settled, v)

    def fold(x: Vector, v: Vector) -> tuple[Vector, Vector]:
        v = v.copy()
        v[first] = v[first] * pairs.entries[:, 0] - v[second] * pairs.entries[:, 1]
        return x[kept_columns], v[kept_rows]

    f, g = algebra.tilted(take(f, kept_columns), tilt), take(put(g, matrices.m, first, kink), kept_rows)
    return Fold(Composite(smaller, f, g, problem.groups and problem.groups.only(kept_rows)), unfold, fold)


def _halve(matrices: Matrices, pairs: Pairs, kept_rows: np.ndarray, kept_columns: np.ndarray) -> tuple[Csr, Matrices]:
    """A without the columns of the pairs, and the matrices in which each pair is one row."""
    rest, m = matrices.select(np.ones(matrices.m, bool), kept_columns), matrices.m
    partner, own, other = np.arange(m), np.ones(m), np.zeros(m)
    first = pairs.rows[:, 0]
    partner[first], own[first], other[first] = pairs.rows[:, 1], 0.5 / pairs.entries[:, 0], -0.5 / pairs.entries[:, 1]
    kept = np.flatnonzero(kept_rows)
    weights, rows = (np.stack(both, 1).ravel() for both in ((own[kept], other[kept]), (kept, partner[kept])))
    starts = np.arange(0, len(rows) + 1, 2, dtype=np.int32)
    mixing = sp.csr_array((weights, rows.astype(np.int32), starts), shape=(len(kept), m))
    return rest.A, Matrices(rest.Q, from_scipy(mixing @ rest.A.scipy()))


def fold_opposite(problem: Composite) -> Fold | None:
    """If the rows are opposite, at most one of them pushes t beyond the value at which they cross.

    So each row can have a copy of t that is bounded by that value, and take it in as a slack.
    """
    (matrices, f, g, _), pairs = problem, _find(problem)
    if not len(pairs.columns):
        return None

    def compare() -> Vector:
        rest = matrices.A.select(np.ones(matrices.m, bool), without(matrices.n, pairs.columns))
        return multiples(rest, *pairs.rows.T)

    ratio = matrices.derived("opposite rows", compare, pairs.columns)
    for _ in range(2):  # The second time, all of them fit.
        entries, sides, direction = pairs.entries.T, pairs.sides.T, pairs.direction
        lever = entries[1] - ratio * entries[0]
        crossing, own = (sides[1] - ratio * sides[0]) / lever, take(f, pairs.columns)
        bounds = choose(direction > 0, crossing, -np.inf), choose(direction > 0, np.inf, crossing)
        copy, row_costs = algebra.restricted(own, *bounds), [take(g, rows) for rows in pairs.rows.T]
        totals, fits = zip(*map(with_slack, row_costs, (copy, copy), entries), strict=True)
        chosen = (ratio * entries[0] * entries[1] < 0) & (copy.low <= copy.high) & fits[0] & fits[1]
        if not chosen.any():
            return None
        if chosen.all():
            break
        pairs, ratio = pairs.only(chosen), ratio[chosen]
    for rows, total in zip(pairs.rows.T, totals, strict=True):
        g = put(g, matrices.m, rows, total)
    kept = without(matrices.n, pairs.columns)
    folded = problem._replace(g=g).select(np.ones(matrices.m, bool), kept, "opposite pairs")
    smaller = folded.matrices.A

    def unfold(point: Point) -> Point:
        x, settled, v = spread(point.x, kept), spread(point.settled, kept), point.v.copy()
        activity, (first, second) = smaller.dot(point.x), pairs.rows.T
        copies = [
            place_slack(row_costs[k], copy, entries[k], activity[rows], v[rows])
            for k, rows in enumerate((first, second))
        ]
        x[pairs.columns], settled[pairs.columns] = (
            direction * np.maximum(direction * one, direction * other) for one, other in zip(*copies, strict=True)
        )
        # At the crossing, the two rows make up what the copies' bounds paid, in a way that cancels for x.
        slope = -(entries[0] * v[first] + entries[1] * v[second])
        missing = (slope - np.clip(slope, *algebra.slopes_at(own, settled[pairs.columns]))) / lever
        v[first] -= ratio * missing
        v[second] += missing
        return Point(x, settled, v)

    return Fold(folded, unfold, lambda x, v: (x[kept], v))
