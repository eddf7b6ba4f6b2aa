"""The layers for one problem, as a method of the loop."""

import numpy as np

from l2qp.jit import Vector
from l2qp.problem.data import Data
from l2qp.problem.projections import clamp
from l2qp.solver.method import Merit, Method
from l2qp.solver.metric.family import PATIENCE, Network
from l2qp.solver.metric.layers import BLOCK, NAME, Layers
from l2qp.solver.metric.problems import Problems
from l2qp.solver.metric.system import System
from l2qp.solver.run.record import Run
from l2qp.solver.settings import Settings

INTERPRETER_WORK = 4e5  # What Python adds to a layer, for any number of members.


def relative(residuals: np.ndarray, settings: Settings) -> np.ndarray:
    """Each member's primal and dual residual, in units in which the tolerance is eps_abs + eps_rel."""
    allowed = (settings.eps_abs + settings.eps_rel * residuals[:, 1::2]) / (settings.eps_abs + settings.eps_rel)
    return residuals[:, ::2] / (allowed + 1e-300)


def state_at(data: Data, weights: Vector, x: Vector, y: Vector) -> Vector:
    gradient = data.Q.dot(x) + data.c - data.A.transposed_dot(y)
    is_held = np.where(gradient > 0, x <= data.l, x >= data.u)
    return np.append(data.A.dot(x), x) - np.append(y, gradient * is_held) / weights


class Unreduced:
    """The layers work on the problem as it is."""

    def __init__(self, data: Data, system: System) -> None:
        self._data, self.verdict_work = data, system.layer_work

    def fold(self, x: Vector, y: Vector) -> tuple[Vector, Vector]:
        return x, -y

    def unfold(self, x: Vector, v: Vector) -> tuple[Vector, Vector]:
        return clamp(self._data, x, -v)


class LayerSteps(Method):
    """It begins at the network's start. The merit is the relative residuals, so that of a cold start is about 1."""

    name, is_learned, patience = NAME, True, PATIENCE // BLOCK

    def __init__(self, network: Network, run: Run) -> None:
        self._run, self._system = run, network.system
        self._layers = network.layers(Problems.of(network.system, [run.data]))

    def load(self, x: Vector, v: Vector) -> Merit:
        t = state_at(self._run.data, self._system.metric.weights, *clamp(self._run.data, x, -v))
        self._layers = Layers(self._layers.problems, self._system.array(t[None]))
        return self.measure()

    def measure(self) -> Merit:
        return Merit(*relative(self._layers.advance(0), self._run.settings)[0])

    def advance(self) -> Merit:
        run, count = self._run, self._run.allowance(BLOCK)
        run.iterations += count
        run.work += count * (self._system.layer_work + INTERPRETER_WORK)
        return Merit(*relative(self._layers.advance(count), run.settings)[0])

    def point(self) -> tuple[Vector, Vector]:
        (x,), (y,) = self._layers.points(np.zeros(1, np.int64))
        return x, -y
