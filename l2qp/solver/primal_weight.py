"""The first primal weight, which is the ratio of the dual step to the primal one, and its limits."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from l2qp.jit import Vector, lean_kernel, unchecked
from l2qp.problem.data import Data
from l2qp.reduce.folding.composite import Composite

OUTLIER = 1e4
NOISE = 1e-10
WEIGHT_RANGE = (1e-20, 1e20)  # Diverging iterates must not drive the steps to 0 or ∞.

Reduce = Callable[[float], Any]


class Sizes(NamedTuple):
    """Of a vector's entries. An entry of c or b is idle if it gives the point x = 0 no reason to move."""

    largest: float
    largest_not_idle: float
    sum_of_squares: float


def norm_ratio(cost: Vector, side: Vector) -> float:
    """‖c‖/‖b‖, or 1 if either is about zero."""
    top, bottom = float(np.square(cost).sum()) ** 0.5, float(np.square(side).sum()) ** 0.5
    return top / bottom if min(top, bottom) > NOISE and max(top, bottom) < np.inf else 1.0


def default_weight(data: Data, peak: Reduce = float, total: Reduce = float) -> float:
    """The primal weight ‖c‖/‖b‖, without huge penalties and loose rows, which say nothing about the solution.

    Where other processes hold further rows, `peak` and `total` take the maximum and the sum of a number over them.
    """
    costs, sides, curvature = _survey(data)
    if costs.largest > OUTLIER * costs.largest_not_idle:
        costs = _without_outliers(data.c, OUTLIER * costs.largest_not_idle, (), float)
    if peak(sides.largest) > (limit := OUTLIER * peak(sides.largest_not_idle)):
        sides = _without_outliers(data.b, limit, (data.l, data.u), peak)
    top, bottom = costs.sum_of_squares**0.5, float(total(sides.sum_of_squares)) ** 0.5
    if top > NOISE * curvature and bottom > NOISE and max(top, bottom) < np.inf:
        return top / bottom
    # Without that ratio it is 1, unless the objective is in extreme units.
    slope = max(costs.largest, curvature) or 1.0
    return min(max(1.0, slope / OUTLIER**2), slope * OUTLIER)


@unchecked
@lean_kernel
def _survey(data: Data) -> tuple[Sizes, Sizes, float]:
    """The sizes of c and of b, and the largest entry of Q."""
    cost = busy_cost = cost_squares = side = busy_side = side_squares = curvature = 0.0
    for j in range(len(data.c)):
        x, size = min(max(data.l[j], 0.0), data.u[j]), abs(data.c[j])
        idle = data.l[j] >= x if data.c[j] > 0 else data.u[j] <= x
        cost, busy_cost, cost_squares = max(cost, size), max(busy_cost, 0.0 if idle else size), cost_squares + size**2
    for i in range(len(data.b)):
        idle, size = data.I_y[i] and data.b[i] < 0, abs(data.b[i])
        side, busy_side, side_squares = max(side, size), max(busy_side, 0.0 if idle else size), side_squares + size**2
    for p in range(len(data.Q.values)):
        curvature = max(curvature, data.Q.values[p])
    return Sizes(cost, busy_cost, cost_squares), Sizes(side, busy_side, side_squares), curvature


def _without_outliers(v: Vector, limit: float, alike: tuple[Vector, ...], peak: Reduce) -> Sizes:
    """Without the entries that are above the limit, and dwarf the lower quartile of the sizes in v and `alike`."""
    sizes, known = np.abs(v), np.abs(np.concatenate([v, *alike]))
    known = np.sort(known[(known > 0) & (known < np.inf)])
    quartile = -peak(-known[len(known) // 4] if len(known) else -np.inf)
    sizes = sizes[sizes <= max(limit, OUTLIER * quartile)]
    return Sizes(float(sizes.max(initial=0.0)), limit, float(np.square(sizes).sum()))


def folded_weight(problem: Composite, D: Vector, E: Vector) -> float:
    """The ratio of the slopes to the lengths that the costs name, with the columns scaled by D and the rows by E."""
    _, f, g, groups = problem
    slopes = (
        np.hypot(np.linalg.norm((abs(f.left) + abs(f.right)) / D), np.linalg.norm((abs(g.left) + abs(g.right)) * E)) / 2
    )
    if groups:
        slopes = np.hypot(slopes, np.linalg.norm(groups.cost.right * E[groups.some_rows()]))
    lengths = np.hypot(np.linalg.norm(f.center * D), np.linalg.norm(g.center / E))
    curvature = np.mean(f.right_curvature / D**2) + (np.mean(g.right_curvature * E**2) if len(E) else 0.0)
    weight = slopes / lengths if slopes > 0 and lengths > 0 else curvature
    return float(weight) if 0 < weight < np.inf else 1.0


def bounded(weight: float) -> float:
    return min(max(weight, WEIGHT_RANGE[0]), WEIGHT_RANGE[1])
