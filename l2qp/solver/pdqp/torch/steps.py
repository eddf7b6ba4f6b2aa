"""The PyTorch back end: double precision on any device, in place on fixed tensors, with no transfer within a block.

A state may have a last axis of batch members, which share the matrices. The products are then matrix–matrix products.
"""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from l2qp.jit import Vector
from l2qp.optimality.tensors import matrix_tensor
from l2qp.problem.costs import Costs, proximal_point, proximal_slope, shape_of_all
from l2qp.reduce.folding.composite import Composite, Matrices
from l2qp.solver.pdqp.back_end import GPU_SPEED, State
from l2qp.solver.pdqp.schedule import PLAIN, STEP_MARGIN, Step
from l2qp.solver.pdqp.step_sizes import Metric
from l2qp.solver.pdqp.torch.graphs import Graphs
from l2qp.solver.pdqp.torch.groups import TensorGroups


def _side_by_side(costs: list[Costs], size: int) -> Costs:
    """With an axis for the members."""
    fields = zip(*costs, strict=True)
    return Costs(*(np.stack([np.broadcast_to(part, size) for part in field], axis=1) for field in fields))


def _group_costs(problems: list[Composite], is_batch: bool) -> Costs:
    groups = [one.groups for one in problems if one.groups]
    return _side_by_side([one.cost for one in groups], groups[0].number) if is_batch else groups[0].cost


def _uploaded(matrices: Matrices, device: torch.device) -> tuple[Tensor, Tensor, Tensor | None, Graphs]:
    """A, Aᵀ, Q, and a place for the graphs that read them."""
    with torch.inference_mode(False):
        A, Q = matrix_tensor(matrices.A, device), matrix_tensor(matrices.Q, device) if matrices.Q.nnz else None
        return (
            A,
            A.T if A.layout == torch.strided else matrix_tensor(matrices.A.transposed(), device),
            Q,
            Graphs(device),
        )


def _is(field: Any, number: float) -> bool:
    """Whether a field of a schedule is this one number. The operations that it makes idle are left out."""
    return not isinstance(field, Tensor) and field == number


class TensorSteps:
    """For one problem, or with `is_batch` for any number that share their matrices."""

    capturable = True
    members: tuple[int, ...]
    _column: tuple[int, ...]

    def __init__(self, problems: list[Composite], metric: Metric, device: torch.device, is_batch: bool = False) -> None:
        (matrices, f, g, groups), self._device = problems[0], device
        self.device, self.speed = str(device), 1.0 if device.type == "cpu" else GPU_SPEED
        self.step_work, self._n, self._m = problems[0].step_work, matrices.n, matrices.m
        self.members, self._column = ((len(problems),), (-1, 1)) if is_batch else ((), (-1,))
        if is_batch:
            f, g = (
                _side_by_side([one.f for one in problems], self._n),
                _side_by_side([one.g for one in problems], self._m),
            )
        self._A, self._At, self._Q, self._graphs = matrices.derived(f"on {device}", lambda: _uploaded(matrices, device))
        self._f_shape, self._g_shape = shape_of_all(f), shape_of_all(g)
        # As in a plain problem. Such costs need far fewer operations than the general maps take.
        self._has_plain_variables = not (self._f_shape.has_two_sides or self._f_shape.is_capped)
        self._has_plain_rows = not any(np.any(field) for field in g[1:5]) and not self._g_shape.is_capped
        self._f, self._g = Costs(*map(self.array, f)), Costs(*map(self.array, g))
        self._slope = self.array(np.broadcast_to(f.left - f.left_curvature * f.center, (self._n, *self.members)))
        self._primal, self._dual = self.array(metric.primal), self.array(metric.dual.reshape(self._column))
        self._roles = self.array(metric.places == np.arange(len(metric.roles))[:, None])
        self._tau, self._sigma, self._new = (self._zeros(size) for size in (self._n, self._m, self._n + self._m))
        self._one = self.array(1.0)
        self._groups = groups and TensorGroups(matrices, groups, _group_costs(problems, is_batch), device, is_batch)

    def _zeros(self, size: int) -> Tensor:
        return torch.zeros((size, *self.members), dtype=torch.float64, device=self._device)

    def array(self, values: Any) -> Tensor:
        return torch.from_numpy(np.array(values, float)).to(self._device)

    def where(self, condition: Tensor, yes: Any, no: Any) -> Tensor:
        return torch.where(condition, yes, no)

    def on_host(self, array: Tensor) -> Any:
        return array.cpu().numpy()

    def stacked(self, x: Vector, v: Vector) -> Tensor:
        return self.array(np.concatenate([x, v]))

    def copy(self, point: Tensor) -> Tensor:
        return point.clone()

    def split(self, point: Tensor) -> tuple[Vector, Vector]:
        both = self.on_host(point)
        return both[: self._n].copy(), both[self._n :].copy()

    def may_hold(self, condition: Tensor) -> bool:
        return True

    def assign(self, target: Tensor, value: Any, condition: Tensor) -> None:
        if isinstance(value, Tensor):
            target.copy_(torch.where(condition, value, target))
        else:
            target.masked_fill_(condition, value)

    def set_weights(self, weights: Tensor) -> None:
        count = len(weights)
        inverse = self._primal[:count].T @ weights + self._primal[count:].sum(0).reshape(self._column)
        self._tau.copy_(STEP_MARGIN / inverse)
        self._sigma.copy_(self._dual * (self._roles.T @ weights))

    def largest_curvatures(self) -> tuple[Tensor, Tensor]:
        shares = self._primal[-1].reshape(self._column) * self._tau / STEP_MARGIN
        return shares.amax(0), (1 - shares.amin(0)).abs()

    def times(self, x: Tensor) -> Tensor:
        return self._A @ x

    def transposed_times(self, v: Tensor) -> Tensor:
        return self._At @ v

    def hessian_times(self, x: Tensor) -> Tensor:
        assert self._Q is not None
        return self._Q @ x

    def _primal_half(self, x: Tensor, v: Tensor, x_memory: Tensor, step: Step, out: Tensor) -> None:
        gradient, f = self.transposed_times(v), self._f
        if self._Q is not None:
            gradient.add_(self.hessian_times(x if _is(step.lag, 0) else torch.lerp(x, x_memory, step.lag)))
        tau = self._tau if _is(step.primal, 1) else self._tau * step.primal
        if not self._has_plain_variables:
            out.copy_(proximal_point(f, self._f_shape, torch.addcmul(x, tau, gradient, value=-1), tau))
            return
        moved = torch.addcmul(x, tau, gradient.add_(self._slope), value=-1)
        if self._f_shape.is_curved:
            moved.div_(torch.addcmul(self._one, tau, f.left_curvature))
        torch.clamp(moved, f.low, f.high, out=out)

    def _dual_half(self, v: Tensor, ahead: Tensor, step: Step, out: Tensor) -> None:
        sigma, g = self._sigma if _is(step.dual, 1) else self._sigma * step.dual, self._g
        activity = self.times(ahead)
        if self._has_plain_rows:
            shifted = activity.addcdiv_(v, sigma)
            torch.mul(shifted.sub_(shifted.clamp(g.low, g.high)), sigma, out=out)
        else:
            out.copy_(proximal_slope(g, self._g_shape, torch.addcmul(v, sigma, activity), sigma))
        if self._groups:
            self._groups.project(out, sigma)

    def _steps(self, state: State, steps: Step, count: int, out: Tensor) -> None:
        """Unless `out` is the back end's own space, they end at the first z⁺."""
        (point, memory), n = state, self._n
        (x, v), x_memory, (new_x, new_v) = point.split([n, self._m]), memory[:n], out.split([n, self._m])
        steps = steps._replace(extrapolation=1 + steps.extrapolation)
        columns = [field.unbind(0) if isinstance(field, Tensor) else [field] * count for field in steps]
        for step in map(Step._make, zip(*columns, strict=True)):
            self._primal_half(x, v, x_memory, step, new_x)
            self._dual_half(v, torch.lerp(x, new_x, step.extrapolation), step, new_v)
            if out is not self._new:
                return
            if _is(step.of_new, 1):
                point.copy_(out)
            else:
                point.mul_(step.of_old).addcmul_(out, step.of_new).addcmul_(memory, step.of_memory)
            if not _is(step.averaging, 0):
                memory.lerp_(out, step.averaging)

    def advance(self, state: State, steps: Step, count: int) -> None:
        self._steps(state, steps, count, self._new)

    def try_step(self, point: Tensor, trial: Tensor) -> None:
        self._steps(State(point, point), PLAIN, 1, trial)

    def squared_moves(self, end: Tensor, start: Tensor) -> tuple[Tensor, Tensor]:
        of_x, of_v = (end - start).square_().split([self._n, self._m])
        return self._primal @ of_x, self._roles @ (of_v / self._dual)

    def run_block(self, name: Hashable | None, block: Callable[[], None], changed: list[Tensor]) -> None:
        if name is None or not self.capturable:
            return block()
        kinds, read = (self._f_shape, self._g_shape, self._has_plain_rows), [*self._f, *self._g, self._slope]
        read += [self._primal, self._dual, self._roles, *(self._groups.cost if self._groups else ())]
        name = name, kinds, self._groups.kind if self._groups else None
        self._graphs.run(name, block, [*changed, self._tau, self._sigma], read)

    def take_short_cuts(self, state: State, error: float) -> None:
        """A captured graph needs fixed shapes, so there are none."""
