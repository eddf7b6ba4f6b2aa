"""A cone ‖r‖ ≤ t whose t is a constant, or a variable that is in no other row, becomes a cost on the norm of r.

A price on t gives c‖r‖, a limit on t gives a ball, and any other cost of t carries over in the same way.
"""

import numpy as np

from l2qp.jit import Vector
from l2qp.problem.costs import Costs
from l2qp.reduce.folding import algebra
from l2qp.reduce.folding.algebra import choose, put, scaled, take
from l2qp.reduce.folding.composite import Composite, Fold, Point, spread, without
from l2qp.reduce.folding.singletons import place_slack


def _head_costs(
    problem: Composite, rows: np.ndarray, columns: np.ndarray, entries: Vector
) -> tuple[Costs, Costs, Vector]:
    """Of the variables, and of the heads entry·t − side. Also those sides. A constant has a t that is fixed at 0."""
    sides, zero = take(problem.g, rows).center, algebra.quadratic(0.0, 0.0, 0.0, 0.0)
    own = Costs(*(choose(columns < 0, *fields) for fields in zip(zero, take(problem.f, columns), strict=True)))
    cost = scaled(own, 1 / entries)
    return own, cost._replace(center=cost.center - sides, low=cost.low - sides, high=cost.high - sides), sides


def fold_heads(problem: Composite) -> Fold | None:
    matrices, _, _, groups = problem
    if groups is None or not groups.is_head.any():
        return None
    columns, entries = np.full(matrices.m, -1), np.ones(matrices.m)
    lone, places, values = matrices.columns_of_length(1)
    columns[places[:, 0]], entries[places[:, 0]] = lone, values[:, 0]
    has_tail = np.diff(groups.tails(matrices).indptr)[groups.owners] > 0
    rows = np.flatnonzero(groups.is_head & has_tail & (matrices.row_lengths == (columns >= 0)))
    own, cost, sides = _head_costs(problem, rows, columns[rows], entries[rows])
    folds = np.broadcast_to((cost.high >= 0) & (algebra.slope_range(cost)[1] >= 0), len(rows))
    if not folds.any():
        return None
    rows, own, cost, sides = rows[folds], take(own, folds), take(cost, folds), np.broadcast_to(sides, len(rows))[folds]
    columns, entries, owners = columns[rows], entries[rows], groups.owners[rows]
    is_variable = columns >= 0
    kept_rows, kept_columns = without(matrices.m, rows), without(matrices.n, columns[is_variable])
    folded = problem._replace(groups=groups._replace(cost=put(groups.cost, groups.number, owners, cost)))
    folded = folded.select(kept_rows, kept_columns, "heads")
    assert folded.groups
    tails, centers = folded.groups.tails(folded.matrices), folded.g.center

    def unfold(point: Point) -> Point:
        x, settled, v = spread(point.x, kept_columns), spread(point.settled, kept_columns), spread(point.v, kept_rows)
        norms, prices = (
            np.sqrt(tails.dot(np.square(part))[owners]) for part in (folded.matrices.A.dot(point.x) - centers, point.v)
        )
        t, at_slope = place_slack(Costs(center=norms, low=norms), own, entries, -sides, -prices)
        x[columns[is_variable]], settled[columns[is_variable]] = t[is_variable], at_slope[is_variable]
        lower, upper = algebra.slopes_at(own, at_slope)
        v[rows] = -np.maximum(prices, np.where(entries > 0, lower, upper) / entries)
        return Point(x, settled, v)

    return Fold(folded, unfold, lambda x, v: (x[kept_columns], v[kept_rows]))
