"""A problem after presolve and scaling, with the maps between its points and the original's."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from l2qp.jit import Vector
from l2qp.problem.data import Data
from l2qp.problem.presolve import Presolve
from l2qp.problem.projections import clamp
from l2qp.problem.scaling import Scaling, equilibrate
from l2qp.problem.sparse import same, same_pattern
from l2qp.problem.spectrum import operator_norms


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
        np.minimum(np.maximum(inside, reduced.l, out=inside), reduced.u, out=inside)
        np.maximum(y, 0.0, out=y, where=reduced.I_y)
        np.copyto(inside, reduced.l, where=x <= self.scaled.l)
        np.copyto(inside, reduced.u, where=x >= self.scaled.u)
        return self.presolve.recover(inside, y)


def sharing(data: Data, last: Data) -> Data:
    """The same problem, holding the matrices of `last` where they are equal, since reuse goes by identity."""
    return data._replace(Q=last.Q if same(data.Q, last.Q) else data.Q, A=last.A if same(data.A, last.A) else data.A)


def default_weight(data: Data) -> float:
    """The primal weight ‖c‖/‖b‖, or 1 if either is about zero."""
    cost, side = float(np.square(data.c).sum()) ** 0.5, float(np.square(data.b).sum()) ** 0.5
    return cost / side if min(cost, side) > 1e-10 and max(cost, side) < np.inf else 1.0
