"""A problem after presolve and scaling, with the maps between its points and the original's."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from l2qp.jit import Vector, lean_kernel, unchecked
from l2qp.linalg.sparse import same_pattern
from l2qp.linalg.spectrum import operator_norms
from l2qp.problem.cones import same_cones
from l2qp.problem.data import Data
from l2qp.problem.projections import clamp, project
from l2qp.reduce.presolve import Presolve, expand
from l2qp.reduce.scaling import Scaling, equilibrate, geometric_scaling, heeding_bounds


@dataclass
class Analysis:
    """What solves have worked out about the scaled matrices. Problems that share the matrices share it."""

    norms: tuple[float, float] | None = None
    matrices: Any = None  # As the steps read them.
    order: np.ndarray | None = None  # Of the Newton system. It depends on the pattern alone.
    system: Any = None  # The Newton system of the whole problem, analysed.
    outdated: Any = None  # That of earlier matrices with the same patterns, until this problem takes it over.
    factored: Any = None  # The last face that was factored.

    def drop_factors(self) -> None:
        """They are most of its memory, and the next solve computes them anew in any case."""
        self.factored = self.outdated = None
        if self.system:
            self.system.drop_factors()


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
        self.analysis: Analysis
        if (
            earlier
            and data.Q is earlier.presolve.reduced.Q
            and data.A is earlier.presolve.reduced.A
            and same_cones(data.cones, earlier.scaled.cones)
        ):
            self.scaling, self.analysis = earlier.scaling, earlier.analysis
            self.scaled = self.scaling.apply_to_vectors(data, earlier.scaled.Q, earlier.scaled.A)
            return
        self.scaling = scaling or heeding_bounds(equilibrate(data, tick), data)
        self.scaled, self.analysis = self.scaling.apply(data), Analysis()
        self.take_analysis_of(earlier)

    def take_analysis_of(self, earlier: "Prepared | None") -> None:
        """All of it if the matrices are the same, and the analysis of the Newton system if their patterns are."""
        Q, A = self.scaled.Q, self.scaled.A
        if earlier and not same_cones(self.scaled.cones, earlier.scaled.cones):
            return
        if earlier and Q is earlier.scaled.Q and A is earlier.scaled.A:
            self.analysis = earlier.analysis
        elif earlier and same_pattern(Q, earlier.scaled.Q) and same_pattern(A, earlier.scaled.A):
            old = earlier.analysis
            self.analysis.order, self.analysis.outdated = old.order, old.system or old.outdated
            old.system = old.outdated = old.factored = None

    def rescaled(self, tick: Callable[[], None] = lambda: None) -> "Prepared":
        """The same problem under a scaling that does not depend on its units."""
        data = self.presolve.reduced
        other = Prepared(self.presolve, scaling=equilibrate(data, tick, start=geometric_scaling(data, tick)))
        other.analysis.order = self.analysis.order
        return other

    def norms(self, tick: Callable[[], None] = lambda: None) -> tuple[float, float]:
        """‖Q‖ and ‖A‖ of the scaled problem."""
        if self.analysis.norms is None:
            self.analysis.norms = operator_norms(self.scaled.Q, self.scaled.A, tick)
        return self.analysis.norms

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
    project(data, x[: len(D)], y[: len(E)])
