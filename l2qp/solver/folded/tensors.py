"""The step in PyTorch. Its parameters are numbers of the host, so a block of steps never waits for the device."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from l2qp.jit import Table, Vector
from l2qp.optimality.tensors import matrix_tensor
from l2qp.problem.costs import Costs, proximal_point, proximal_slope, shape_of_all
from l2qp.reduce.folding.composite import Composite
from l2qp.solver.folded.schedule import Step

GPU_SPEED = 30.0  # Assumed, relative to one core.


class TensorSteps:
    def __init__(self, problem: Composite, device: torch.device) -> None:
        matrices, self._device = problem.matrices, device
        self.device, self.speed = str(device), 1.0 if device.type == "cpu" else GPU_SPEED
        self.A: Any = matrix_tensor(matrices.A, device)
        self.At: Any = matrix_tensor(matrices.transposed, device)
        self.Q: Any = matrix_tensor(matrices.Q, device) if matrices.Q.nnz else None
        self._f, self._g = ((Costs(*map(self.vector, cost)), shape_of_all(cost)) for cost in (problem.f, problem.g))

    def vector(self, values: Any) -> Any:
        return torch.from_numpy(np.array(values, float)).to(self._device)

    array = vector

    @staticmethod
    def on_host(vector: Any) -> Vector:
        return vector.cpu().numpy()

    def set_step_sizes(self, primal: Vector, dual: Vector) -> None:
        self.step_sizes = self.vector(primal), self.vector(dual)

    def step(self, x: Tensor, v: Tensor, middle: Tensor, step: Step) -> tuple[Tensor, Tensor]:
        """x⁺ and v⁺. Training takes gradients through it."""
        gradient = self.At @ v if self.Q is None else self.At @ v + self.Q @ middle
        tau, sigma = self.step_sizes[0] * step.primal, self.step_sizes[1] * step.dual
        new_x = proximal_point(*self._f, x - tau * gradient, tau)
        ahead = new_x + step.extrapolation * (new_x - x)
        return new_x, proximal_slope(*self._g, v + sigma * (self.A @ ahead), sigma)

    def advance(self, state: Any, schedule: Table) -> None:
        x, v, x_memory, v_memory = state
        for step in map(Step._make, schedule.tolist()):
            new_x, new_v = self.step(x, v, torch.lerp(x, x_memory, step.lag) if step.lag else x, step)
            _update(x, x_memory, new_x, step)
            _update(v, v_memory, new_v, step)


def _update(z: Tensor, memory: Tensor, new: Tensor, step: Step) -> None:
    z.mul_(step.of_old).add_(new, alpha=step.of_new).add_(memory, alpha=step.of_memory)
    if step.averaging:
        memory.lerp_(new, step.averaging)
