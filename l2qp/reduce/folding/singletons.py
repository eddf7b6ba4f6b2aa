"""A row with one entry becomes a cost on its variable, and a variable in one row becomes a cost on that row."""

from typing import Any, NamedTuple

import numpy as np

from l2qp.jit import Vector
from l2qp.problem.costs import Costs
from l2qp.reduce.folding import algebra
from l2qp.reduce.folding.algebra import choose, put, scaled, take
from l2qp.reduce.folding.composite import Composite, Fold, Point, one_of_each, spread, without

MOST_LAYERS = 6  # Of rows on one variable.
FEW_SLACKS = 0.01  # For each row. So few are just the ends of a chain or the corners of a grid.
# A pass takes one slack from each row. So a row may have any number, if so many rows share each pass. Otherwise
# they are the problem's own variables, as in Σx = 1. Two are always taken, as for the two sides of one row.
ROWS_PER_SLACK = 100


class _Layer(NamedTuple):
    """Rows of which no two have the same variable, with the costs that are added up."""

    rows: np.ndarray
    columns: np.ndarray
    values: Vector
    of_row: Costs
    own: Costs


def _next_layer(problem: Composite, rows: np.ndarray) -> tuple[_Layer, Costs] | None:
    """Also the sums."""
    (matrices, f, g, _), A = problem, problem.matrices.A
    columns, values = A.indices[A.indptr[rows]].astype(np.intp), A.values[A.indptr[rows]]
    of_row, own = scaled(take(g, rows), values), take(f, columns)
    total, fits = algebra.added(own, of_row)
    chosen = np.flatnonzero(np.broadcast_to(fits, len(rows)))
    chosen = chosen[one_of_each(columns[chosen], matrices.n)]
    if len(chosen) < len(rows):
        rows, columns, values = rows[chosen], columns[chosen], values[chosen]
        of_row, own, total = (take(cost, chosen) for cost in (of_row, own, total))
    return (_Layer(rows, columns, values, of_row, own), total) if len(rows) else None


def fold_rows(problem: Composite) -> Fold | None:
    """Empty rows that hold go too, as a mask that is multiplied into a model leaves many."""
    matrices, layers = problem.matrices, list[_Layer]()
    is_single, g = (matrices.row_lengths == 1) & problem.is_alone, problem.g
    kept = ~(
        (matrices.row_lengths == 0)
        & problem.is_alone
        & algebra.is_linear(g)
        & (g.left == 0)
        & (g.low <= 0)
        & (g.high >= 0)
    )
    while len(layers) < MOST_LAYERS and len(rows := np.flatnonzero(is_single & kept)):
        if (found := _next_layer(problem, rows)) is None:
            break
        layer, total = found
        problem, kept[layer.rows] = problem._replace(f=put(problem.f, matrices.n, layer.columns, total)), False
        layers.append(layer)
    if kept.all():
        return None

    def unfold(point: Point) -> Point:
        v = spread(point.v, kept)
        slopes = -(matrices.A.transposed_dot(v) + matrices.Q.dot(point.x))
        for rows, columns, values, of_row, own in reversed(layers):
            share = algebra.share_of_slope(of_row, own, point.settled[columns], slopes[columns])
            v[rows] = share / values
            slopes[columns] -= share
        return point._replace(v=v)

    folded = problem.select(kept, np.ones(matrices.n, bool), "singleton rows")
    return Fold(folded, unfold, lambda x, v: (x, v[kept]))


def with_slack(row: Costs, slack: Costs, entry: Vector) -> tuple[Costs, Any]:
    """s ↦ the least of row(s + entry·t) + slack(t)."""
    return algebra.convolved(row, scaled(slack, -1 / entry))


def place_slack(row: Costs, slack: Costs, entry: Vector, rest: Vector, v: Vector) -> tuple[Vector, Vector]:
    """The best t for the rest of the row and its multiplier: as an entry of x, and as one of `settled`."""
    slope = -entry * v
    settled = algebra.nearest_with_slope(slack, slope, slack.center)
    activity = algebra.nearest_with_slope(row, v, rest + entry * settled)
    settled = algebra.nearest_with_slope(slack, slope, (activity - rest) / entry)
    is_straight = algebra.is_straight(slack)  # Then moving it does not change its slope.
    if not np.any(is_straight):
        return settled, settled
    activity = rest + entry * settled
    allowed = np.clip(activity, row.low, row.high)
    keeping_row = np.clip((allowed - rest) / entry, slack.low, slack.high)
    return choose(is_straight & (allowed != activity), keeping_row, settled), settled


def fold_columns(problem: Composite) -> Fold | None:
    """One variable for each row at a time."""
    matrices, f, g, _ = problem
    columns, rows, values = matrices.columns_of_length(1)
    rows, values = rows[:, 0], values[:, 0]
    has_room = (matrices.row_lengths > 1) & problem.is_alone
    slacks = np.bincount(rows, minlength=matrices.m)
    has_others = matrices.row_lengths > slacks
    most = np.where(has_others, max(int(np.count_nonzero(has_others & (slacks > 2))) // ROWS_PER_SLACK, 2), 2)
    chosen = np.flatnonzero(((slacks <= most) & has_room)[rows])
    if len(chosen) <= FEW_SLACKS * matrices.m:
        return None
    columns, rows, values = columns[chosen], rows[chosen], values[chosen]
    row, slack = take(g, rows), take(f, columns)
    total, fits = with_slack(row, slack, values)
    chosen = np.flatnonzero(np.broadcast_to(fits, len(rows)))
    chosen = chosen[one_of_each(rows[chosen], matrices.m)]
    if not len(chosen):
        return None
    if len(chosen) < len(rows):
        rows, columns, values = rows[chosen], columns[chosen], values[chosen]
        row, slack, total = (take(cost, chosen) for cost in (row, slack, total))
    kept = without(matrices.n, columns)
    folded = problem._replace(g=put(g, matrices.m, rows, total))
    folded = folded.select(np.ones(matrices.m, bool), kept, "singleton columns")
    smaller = folded.matrices.A

    def unfold(point: Point) -> Point:
        x, settled = spread(point.x, kept), spread(point.settled, kept)
        x[columns], settled[columns] = place_slack(row, slack, values, smaller.dot(point.x)[rows], point.v[rows])
        return Point(x, settled, point.v)

    return Fold(folded, unfold, lambda x, v: (x[kept], v))
