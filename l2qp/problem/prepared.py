"""A problem after presolve and scaling, with the maps between its points and the original's."""

from collections.abc import Callable

import numpy as np

from l2qp.jit import Vector
from l2qp.problem.data import Data
from l2qp.problem.presolve import Presolve
from l2qp.problem.projections import clamp
from l2qp.problem.scaling import equilibrate
from l2qp.problem.spectrum import operator_norms


class Prepared:
    """`scaled` is the problem that the network, the steps and the finish all work on."""

    def __init__(self, presolve: Presolve, tick: Callable[[], None] = lambda: None) -> None:
        self.presolve = presolve
        self.original = presolve.original
        self.scaling = equilibrate(presolve.reduced, tick)
        self.scaled = self.scaling.apply(presolve.reduced)
        self._norms: tuple[float, float] | None = None

    def norms(self, tick: Callable[[], None] = lambda: None) -> tuple[float, float]:
        """‖Q‖ and ‖A‖ of the scaled problem."""
        if self._norms is None:
            self._norms = operator_norms(self.scaled.Q, self.scaled.A, tick)
        return self._norms

    def to_scaled(self, x: Vector, y: Vector) -> tuple[Vector, Vector]:
        x, y = self.presolve.reduce(x, y)
        return clamp(self.scaled, x * self.scaling.D, y * self.scaling.E)

    def to_original(self, x: Vector, y: Vector) -> tuple[Vector, Vector]:
        """The original's point, within its bounds exactly, and on them where the scaled point is."""
        reduced = self.presolve.reduced
        inside, y = clamp(reduced, x / self.scaling.D, y / self.scaling.E)
        np.copyto(inside, reduced.l, where=x <= self.scaled.l)
        np.copyto(inside, reduced.u, where=x >= self.scaled.u)
        return self.presolve.recover(inside, y)


def default_weight(data: Data) -> float:
    """The primal weight ‖c‖/‖b‖, or 1 if either is about zero."""
    cost, side = float(np.square(data.c).sum()) ** 0.5, float(np.square(data.b).sum()) ** 0.5
    return cost / side if 1e-10 < min(cost, side) and max(cost, side) < np.inf else 1.0
