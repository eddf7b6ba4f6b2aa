"""Training the wide layers by gradients. The loss is the logarithm of the merit, so it needs no solutions."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from l2qp.jit import Vector
from l2qp.learn.batch import Product
from l2qp.learn.training.descent import CLIP, rate_at
from l2qp.learn.training.folded.cases import Case
from l2qp.solver.folded.driver import cold_point
from l2qp.solver.folded.learned import Learned, WideLayers, plain_layers
from l2qp.solver.folded.schedule import Step
from l2qp.solver.folded.step_sizes import step_sizes
from l2qp.solver.folded.tensors import TensorSteps

CHANNELS, NUDGE, RATE_FACTOR = 4, 0.05, 5.0  # The nudge sets the channels apart.


class _Differentiable:
    def __init__(self, matrix: Tensor, transposed: Tensor) -> None:
        self._matrices = matrix, transposed

    def __matmul__(self, vector: Tensor) -> Any:
        return Product.apply(vector, *self._matrices)


def tensor_steps(case: Case, learned: Learned, weights: Vector, device: torch.device) -> TensorSteps:
    steps, back_end = case.steps(learned)[0], TensorSteps(case.problem, device)
    back_end.set_step_sizes(*step_sizes(steps.metric, steps.first_weights * np.exp(weights)))
    A, At, Q = back_end.A, back_end.At, back_end.Q
    back_end.A, back_end.At = _Differentiable(A, At), _Differentiable(At, A)
    back_end.Q = None if Q is None else _Differentiable(Q, Q)
    return back_end


def forward(wide: WideLayers, back_end: TensorSteps, x: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
    """As `run_wide_layers`, with tensors for parameters."""
    xs, vs = (z.expand(len(wide.x_readout), -1) for z in (x, v))
    for layer in range(len(wide.x_mix)):
        steps = map(Step, wide.primal[layer], wide.dual[layer], wide.extrapolation[layer])
        channels = zip(wide.x_mix[layer] @ xs, wide.v_mix[layer] @ vs, steps, strict=True)
        xs, vs = map(torch.stack, zip(*(back_end.step(x, v, x, step) for x, v, step in channels), strict=True))
    return wide.x_readout @ xs, wide.v_readout @ vs


class WideDescent:
    """The rows of a mix keep their sum of 1, so that a solution stays one in every layer."""

    def __init__(
        self,
        learned: Learned,
        cases: list[Case],
        weights: Vector,
        layers: int,
        rate: float,
        device: torch.device,
        rng: Any,
    ) -> None:
        self._first, self._rate = learned.wide or plain_layers(layers, CHANNELS, weights), RATE_FACTOR * rate
        nudge, self._device = 0.0 if learned.wide else NUDGE, device
        self._changes = {
            name: torch.tensor(rng.normal(0, nudge, np.shape(value)), device=device, requires_grad=True)
            for name, value in self._first._asdict().items()
            if name != "weights"
        }
        self._optimizer = torch.optim.Adam(self._changes.values(), betas=(0.9, 0.99))
        self._back_end = functools.cache(lambda case: tensor_steps(case, learned, self._first.weights, device))
        self._cases = self._in_turn(cases)

    @staticmethod
    def _in_turn(cases: list[Case]) -> Iterator[Case]:
        while True:
            yield from cases

    def _layers(self) -> WideLayers:
        fields = {}
        for name, change in self._changes.items():
            first = torch.tensor(getattr(self._first, name), device=self._device)
            if name in ("primal", "dual"):
                fields[name] = first * change.exp()
            else:
                fields[name] = first + (change if name == "extrapolation" else change - change.mean(-1, keepdim=True))
        return self._first._replace(**fields)  # type: ignore[arg-type]

    def layers(self) -> WideLayers:
        weights, *tensors = self._layers()
        return WideLayers(weights, *(tensor.detach().cpu().numpy() for tensor in tensors))

    def step(self, progress: float) -> float:
        back_end = self._back_end(case := next(self._cases))
        self._optimizer.param_groups[0]["lr"] = self._rate * rate_at(progress)
        self._optimizer.zero_grad()
        x, v = forward(self._layers(), back_end, *map(back_end.vector, cold_point(case.problem)))
        (new_x, new_v), (tau, sigma) = back_end.step(x, v, x, Step()), back_end.step_sizes
        loss = (((new_x - x).square() / tau).sum() + ((new_v - v).square() / sigma).sum()).log() / 2
        loss.backward()
        if torch.nn.utils.clip_grad_norm_(self._changes.values(), CLIP).isfinite():
            self._optimizer.step()
        return loss.item()
