"""A problem after presolve and scaling, with the maps between its points and the original's."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from l2qp.jit import Vector, lean_kernel, unchecked
from l2qp.problem.data import Data
from l2qp.problem.presolve import Presolve, expand
from l2qp.problem.projections import clamp, project
from l2qp.problem.scaling import Scaling, equilibrate, geometric_scaling
from l2qp.problem.sparse import same, same_pattern
from l2qp.problem.spectrum import operator_norms

OUTLIER = 1e4
NOISE = 1e-10
WEIGHT_RANGE = (1e-20, 1e20)  # Diverging iterates must not drive the steps to 0 or ∞.

Reduce = Callable[[float], Any]
Sizes = tuple[float, float, float]
ALL, BUSY, SQUARES = range(3)  # The largest entry, the largest that is not idle, and the sum of squares.


@dataclass
class Memory:
    """What solves have worked out about the scaled matrices. Problems that share the matrices share it."""

    norms: tuple[float, float] | None = None
    order: np.ndarray | None = None  # Of the Newton system. It depends on the pattern alone.
    system: Any = None  # The Newton system of the whole problem, analysed.
    factored: Any = None  # The last face that was factored.


class Prepared:
    """`scaled` is the problem that the network, the steps and the finish all work on."""

    def __init__(
        self,
        presolve: Presolve,
        tick: Callable[[], None] = lambda: None,
        earlier: "Prepared | None" = None,
        scaling: Scaling | None = None,
    ) -> None:
        self.presolve, self.original, data = presolve, presolve.original, presolve.reduced
        self.scaling: Scaling
        self.scaled: Data
        self.memory: Memory
        if earlier and data.Q is earlier.presolve.reduced.Q and data.A is earlier.presolve.reduced.A:
            self.scaling, self.memory = earlier.scaling, earlier.memory
            self.scaled = self.scaling.apply_to_vectors(data, earlier.scaled.Q, earlier.scaled.A)
            return
        self.scaling = scaling or equilibrate(data, tick)
        self.scaled, self.memory = self.scaling.apply(data), Memory()
        if earlier and same_pattern(data.Q, earlier.scaled.Q) and same_pattern(data.A, earlier.scaled.A):
            self.memory.order = earlier.memory.order

    def rescaled(self, tick: Callable[[], None] = lambda: None) -> "Prepared":
        """The same problem under a scaling that does not depend on its units."""
        data = self.presolve.reduced
        other = Prepared(self.presolve, scaling=equilibrate(data, tick, start=geometric_scaling(data, tick)))
        other.memory.order = self.memory.order
        return other

    def norms(self, tick: Callable[[], None] = lambda: None) -> tuple[float, float]:
        """‖Q‖ and ‖A‖ of the scaled problem."""
        if self.memory.norms is None:
            self.memory.norms = operator_norms(self.scaled.Q, self.scaled.A, tick)
        return self.memory.norms

    def to_scaled(self, x: Vector, y: Vector) -> tuple[Vector, Vector]:
        x, y = self.presolve.reduce(x, y)
        return clamp(self.scaled, x * self.scaling.D, y * self.scaling.E)

    def to_original(self, x: Vector, y: Vector) -> tuple[Vector, Vector]:
        """The original's point, within its bounds exactly, and on them where the scaled point is."""
        presolve, n, m = self.presolve, len(x), len(y)
        point = np.empty(len(self.original.c)), np.empty(len(self.original.b))
        point[0][:n], point[1][:m] = x, y
        _unscale(self.scaled, presolve.reduced, *self.scaling, *point)
        if presolve.changed:
            expand(self.original, presolve.reduction, n, m, *point, np.empty(len(point[0])), True)
        return point


@unchecked
@lean_kernel
def _unscale(scaled: Data, data: Data, D: Vector, E: Vector, x: Vector, y: Vector) -> None:
    for j in range(len(D)):
        x[j] = np.inf if x[j] >= scaled.u[j] else -np.inf if x[j] <= scaled.l[j] else x[j] / D[j]
    for i in range(len(E)):
        y[i] /= E[i]
    project(data.l, data.u, data.I_y, x[: len(D)], y[: len(E)])


def sharing(data: Data, last: Data) -> Data:
    """The same problem, holding the matrices of `last` where they are equal, since reuse goes by identity."""
    Q, A = last.Q if same(data.Q, last.Q) else data.Q, last.A if same(data.A, last.A) else data.A
    return data if Q is data.Q and A is data.A else data._replace(Q=Q, A=A)


def norm_ratio(cost: Vector, side: Vector) -> float:
    """‖c‖/‖b‖, or 1 if either is about zero."""
    top, bottom = float(np.square(cost).sum()) ** 0.5, float(np.square(side).sum()) ** 0.5
    return top / bottom if min(top, bottom) > NOISE and max(top, bottom) < np.inf else 1.0


def default_weight(data: Data, peak: Reduce = float, total: Reduce = float) -> float:
    """The primal weight ‖c‖/‖b‖, without huge penalties and loose rows, which say nothing about the solution.

    Where other processes hold further rows, `peak` and `total` take the maximum and the sum of a number over them.
    """
    costs, sides, curvature = _survey(data)
    if costs[ALL] > OUTLIER * costs[BUSY]:
        costs = _without_outliers(data.c, OUTLIER * costs[BUSY], (), float)
    if peak(sides[ALL]) > (limit := OUTLIER * peak(sides[BUSY])):
        sides = _without_outliers(data.b, limit, (data.l, data.u), peak)
    top, bottom = costs[SQUARES] ** 0.5, float(total(sides[SQUARES])) ** 0.5
    if top > NOISE * curvature and bottom > NOISE and max(top, bottom) < np.inf:
        return top / bottom
    # Without that ratio it is 1, unless the objective is in extreme units.
    slope = max(costs[ALL], curvature) or 1.0
    return min(max(1.0, slope / OUTLIER**2), slope * OUTLIER)


@unchecked
@lean_kernel
def _survey(data: Data) -> tuple[Sizes, Sizes, float]:
    """The sizes of c and of b, and the largest entry of Q. Entries are idle where the cold start satisfies them."""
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
    return (cost, busy_cost, cost_squares), (side, busy_side, side_squares), curvature


def _without_outliers(v: Vector, limit: float, alike: tuple[Vector, ...], peak: Reduce) -> Sizes:
    """Without the entries that are above the limit, and dwarf the lower quartile of the sizes in v and `alike`."""
    sizes, known = np.abs(v), np.abs(np.concatenate([v, *alike]))
    known = np.sort(known[(known > 0) & (known < np.inf)])
    quartile = -peak(-known[len(known) // 4] if len(known) else -np.inf)
    sizes = sizes[sizes <= max(limit, OUTLIER * quartile)]
    return float(sizes.max(initial=0.0)), limit, float(np.square(sizes).sum())


def bounded(weight: float) -> float:
    return min(max(weight, WEIGHT_RANGE[0]), WEIGHT_RANGE[1])
