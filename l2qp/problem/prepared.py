"""A problem after presolve and scaling, with the maps between its points and the original's."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from l2qp.jit import Mask, Vector
from l2qp.problem.data import Data
from l2qp.problem.presolve import Presolve
from l2qp.problem.projections import clamp, project
from l2qp.problem.scaling import Scaling, equilibrate, geometric_scaling
from l2qp.problem.sparse import same, same_pattern
from l2qp.problem.spectrum import operator_norms

OUTLIER = 1e4
NOISE = 1e-10
WEIGHT_RANGE = (1e-20, 1e20)  # Diverging iterates must not drive the steps to 0 or ∞.

Reduce = Callable[[float], Any]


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
        reduced = self.presolve.reduced
        inside, y = x / self.scaling.D, y / self.scaling.E
        inside[x <= self.scaled.l], inside[x >= self.scaled.u] = -np.inf, np.inf
        project(reduced.l, reduced.u, reduced.I_y, inside, y)
        return self.presolve.recover(inside, y)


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
    x = np.minimum(np.maximum(data.l, 0.0), data.u)
    cost = _without_outliers(data.c, np.where(data.c > 0, data.l >= x, data.u <= x), (), float)
    side = _without_outliers(data.b, data.I_y & (data.b < 0), (data.l, data.u), peak)
    top, bottom = float(np.square(cost).sum()) ** 0.5, float(total(np.square(side).sum())) ** 0.5
    curvature = data.Q.values.max(initial=0.0)
    if top > NOISE * curvature and bottom > NOISE and max(top, bottom) < np.inf:
        return top / bottom
    # Without that ratio it is 1, unless the objective is in extreme units.
    slope = max(np.abs(cost).max(initial=0.0), curvature) or 1.0
    return min(max(1.0, slope / OUTLIER**2), slope * OUTLIER)


def _without_outliers(v: Vector, idle: Mask, alike: tuple[Vector, ...], peak: Reduce) -> Vector:
    """v without those idle entries that dwarf both the others and the lower quartile of the sizes in v and `alike`."""
    sizes = np.abs(v)
    limit = OUTLIER * peak(sizes.max(initial=0.0, where=~idle))
    if peak(sizes.max(initial=0.0)) <= limit:
        return v
    known = np.abs(np.concatenate([v, *alike]))
    known = np.sort(known[(known > 0) & (known < np.inf)])
    quartile = -peak(-known[len(known) // 4] if len(known) else -np.inf)
    return v[sizes <= max(limit, OUTLIER * quartile)]


def bounded(weight: float) -> float:
    return min(max(weight, WEIGHT_RANGE[0]), WEIGHT_RANGE[1])
