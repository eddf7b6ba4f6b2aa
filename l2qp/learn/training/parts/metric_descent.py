"""Gradient steps on the logarithms of the weights, by the KKT loss after the very layers that will run."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from l2qp.distributed import CPU
from l2qp.jit import Vector
from l2qp.linalg.meter import Unlimited
from l2qp.problem.cones import cone_of_rows, head_rows
from l2qp.problem.data import Data
from l2qp.solver.metric.family import Network
from l2qp.solver.metric.layers import FIRST_REVIEW, Layers, State
from l2qp.solver.metric.problems import TINY, Problems
from l2qp.solver.metric.start import StartNetwork
from l2qp.solver.metric.system import Array, Map, Metric, System, inverse_of
from l2qp.solver.metric.tensors import TensorSystem

LEARNING_RATE = 0.07
MOST_MEMBERS, MOST_ENTRIES = 16, 40_000  # Of a batch. The latter are members times constraints.
DEPTH = 0.6  # Of the usual number of layers. At the end, most members would show only rounding.
FLOOR = 1e-9  # Below this residual, a member stops drawing the training to itself.


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, table: Tensor, forward: Map, transposed: Map) -> Tensor:
        context.transposed = transposed
        return torch.from_numpy(forward(table.detach().numpy()))

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return torch.from_numpy(context.transposed(gradient.numpy())), None, None


class _System(TensorSystem):
    """Tensors with gradients, around the sparse matrices and factors of the `host`."""

    def __init__(self, host: System, weights: Tensor) -> None:
        self._host = host
        super().__init__(host.metric, CPU)
        self.weights = weights

    def map_of(self, matrix: Any) -> Map:
        maps = self._host.map_of(matrix), self._host.map_of(matrix.transposed())
        return lambda table: _Linear.apply(table, *maps)

    def writable(self, array: Tensor) -> Tensor:
        return array.clone()

    def solve(self, table: Tensor) -> Tensor:
        return _Linear.apply(table, self._host.solve, self._host.solve)


class _Layers(Layers):
    def primal_step(self, state: State, z: Array, y: Array) -> State:
        """The factors have no gradient. But a second step from the exact x moves nowhere, and has the right one."""
        with torch.no_grad():
            state = super().primal_step(state, z, y)
        return super().primal_step(state, z, y)


def _length(table: Tensor, _: Any) -> Tensor:
    return (table.square().sum(1) + TINY).sqrt()


class MetricDescent:
    """The gradient must pass through the extrapolation too. With its shares held constant, the weights get worse."""

    def __init__(
        self, metric: Metric, start: StartNetwork, members: list[Data], layers: float, rng: np.random.Generator
    ) -> None:
        self._metric, self._members, self._rng = metric, members, rng
        self._first, self._depth = Network(System(metric), start), int(np.clip(DEPTH * layers, 2, FIRST_REVIEW))
        size, m, first = len(metric.weights), metric.A.rows, metric.A.rows - metric.cones[-1]
        self._owners = np.arange(size)  # The rows of a cone go by its head.
        self._owners[first:m] = head_rows(metric.cones, m)[cone_of_rows(metric.cones, m)[first:]]
        self.logarithms = torch.zeros(size, dtype=torch.float64, requires_grad=True)
        self._optimizer = torch.optim.Adam([self.logarithms], LEARNING_RATE, eps=1e-4)

    def _weights(self) -> Tensor:
        changes = self.logarithms[self._owners] * torch.from_numpy(self._metric.is_sided)
        return torch.from_numpy(self._metric.weights) * changes.exp()

    @property
    def weights(self) -> Vector:
        return self._weights().detach().numpy()

    def loss(self, members: list[Data]) -> Tensor:
        """The mean logarithm of their relative residuals."""
        metric = self._metric._replace(weights=self.weights)
        if not (inverse := inverse_of(metric, Unlimited())):
            raise MemoryError("there is no room for the factors of the metric")
        system, first = _System(System(metric, inverse), self._weights()), Problems.of(self._first.system, members)
        z = first.project(t := self._first.start.predict(first))
        start = system.array(z) + system.array((t - z) * self._metric.weights) / system.weights
        layers = _Layers(Problems.of(system, members), start)
        residuals = layers.block(layers.state, self._depth, _length).residuals
        return ((residuals[:, ::2] / (1 + residuals[:, 1::2].detach())).sum(1) + FLOOR).log().mean()

    def step(self) -> float:
        count = int(np.clip(MOST_ENTRIES // len(self._owners), 1, MOST_MEMBERS))
        loss = self.loss([self._members[k] for k in self._rng.permutation(len(self._members))[:count]])
        self._optimizer.zero_grad()
        loss.backward()
        if torch.nn.utils.clip_grad_norm_(self.logarithms, 1.0).isfinite():
            self._optimizer.step()
        return loss.item()
