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
        self._A, self._At = matrix_tensor(matrices.A, device), matrix_tensor(matrices.transposed, device)
        self._Q = matrix_tensor(matrices.Q, device) if matrices.Q.nnz else None
        self._f, self._g = ((Costs(*map(self.vector, cost)), shape_of_all(cost)) for cost in (problem.f, problem.g))

    def vector(self, values: Any) -> Any:
        return torch.from_numpy(np.array(values, float)).to(self._device)

    @staticmethod
    def on_host(vector: Any) -> Vector:
        return vector.cpu().numpy()

    def set_step_sizes(self, primal: Vector, dual: Vector) -> None:
        self.step_sizes = self.vector(primal), self.vector(dual)

    def advance(self, state: Any, schedule: Table) -> None:
        x, v, x_memory, v_memory = state
        for step in map(Step._make, schedule.tolist()):
            gradient = self._At @ v
            if self._Q is not None:
                gradient += self._Q @ torch.lerp(x, x_memory, step.lag)
            tau, sigma = self.step_sizes[0] * step.primal, self.step_sizes[1] * step.dual
            new_x = proximal_point(*self._f, x - tau * gradient, tau)
            new_v = proximal_slope(*self._g, v + sigma * (self._A @ (new_x + step.extrapolation * (new_x - x))), sigma)
            _update(x, x_memory, new_x, step)
            _update(v, v_memory, new_v, step)


def _update(z: Tensor, memory: Tensor, new: Tensor, step: Step) -> None:
    z.mul_(step.of_old).add_(new, alpha=step.of_new).add_(memory, alpha=step.of_memory)
    if step.averaging:
        memory.lerp_(new, step.averaging)
