"""PDQP-Net: PDQP's steps unrolled into layers over several channels, with learned step sizes and channel mixing.

    X_md = (1 − β)X̄ + βX
    X⁺   = Π(X − η(Q·X_md·W_x + c1ᵀ − AᵀY·W_y))
    Y⁺   = Π(Y + τ(b1ᵀ − A(X⁺ + θ(X⁺ − X))·W_θ))
    X̄⁺   = (1 − β)X̄ + βX⁺

The MLPs f_x and f_y embed each variable and row, and g_x and g_y read the prediction off the last layer. None of
these weights depends on the size of the problem. A specialised network also has an embedding and a step gain for
each variable and row, and a dense path from the data that varies to the first layer.
"""

import numpy as np
import torch
from torch import Tensor

from l2qp.learn.batch import Batch
from l2qp.learn.shapes import MLPS, WIDTH, member_shapes, network_shapes
from l2qp.problem.projections import project_dual, project_primal
from l2qp.solver.pdqp import schedule

Weights = dict[str, np.ndarray]

NUDGE = 0.02  # The noise that sets the channels apart at the start of training.


def pdqp_weights(layers: int, norm_Q: float = 1.0, norm_A: float = 1.0, weight: float = 1.0) -> Weights:
    """The weights under which every channel takes PDQP's own steps from zero, and the output is that iterate."""
    weights = {name: np.zeros(shape) for name, shape in network_shapes(layers).items()}
    steps = schedule.pdqp(np.arange(layers), norm_Q / weight, norm_A)
    weights["beta"], weights["theta"] = steps.averaging, steps.extrapolation
    weights["log_eta"], weights["log_tau"] = np.log(steps.primal / weight), np.log(steps.dual * weight)
    for name in ("W_x", "W_y", "W_theta"):
        weights[name] += np.eye(WIDTH)
    for name in ("g_x_skip", "g_y_skip"):
        weights[name] += 1 / WIDTH
    return weights


def initial_weights(layers: int, rng: np.random.Generator) -> Weights:
    """PDQP's weights, with hidden units that are ready to learn, and channels that differ but average to the same."""
    weights = pdqp_weights(layers)
    for name in MLPS:
        weights[f"{name}_in"] = rng.normal(0, WIDTH**-0.5, weights[f"{name}_in"].shape)
    for name in ("f_x_skip", "f_y_skip", "W_x", "W_y", "W_theta"):
        noise = rng.normal(0, NUDGE, weights[name].shape)
        weights[name] += noise - noise.mean(-1, keepdims=True)
    return weights


def initial_member_weights(n: int, m: int, rank: int, rng: np.random.Generator) -> Weights:
    """They change no prediction until they are trained."""
    weights = {name: np.zeros(shape) for name, shape in member_shapes(n, m, rank).items()}
    weights["path_in"] = rng.normal(0, max(rank, 1) ** -0.5, weights["path_in"].shape)
    weights["path_in_bias"] = rng.normal(0, 0.5, weights["path_in_bias"].shape)
    return weights


class PdqpNet(torch.nn.Module):
    """`spread` converts the dense path's output to the scaled problem's x and y; a general network has none."""

    def __init__(
        self,
        weights: Weights,
        spread: np.ndarray | None = None,
        dtype: torch.dtype = torch.float32,
        device: torch.device | str = "cpu",
    ) -> None:
        super().__init__()
        tensors = {name: torch.tensor(array, dtype=dtype, device=device) for name, array in weights.items()}
        self.w = torch.nn.ParameterDict({name: torch.nn.Parameter(tensor) for name, tensor in tensors.items()})
        self.spread = None if spread is None else spread.tolist()

    def weights(self) -> Weights:
        return {name: tensor.detach().cpu().numpy().copy() for name, tensor in self.w.items()}

    def _mlp(self, name: str, v: Tensor) -> Tensor:
        hidden = torch.relu(v @ self.w[f"{name}_in"] + self.w[f"{name}_in_bias"])
        return v @ self.w[f"{name}_skip"] + hidden @ self.w[f"{name}_out"] + self.w[f"{name}_out_bias"]

    def moves(self, codes: Tensor) -> Tensor:
        """The dense path's output for each member, in units of the family's spread."""
        hidden = torch.relu(codes @ self.w["path_in"] + self.w["path_in_bias"])
        return torch.cat([codes, hidden, torch.ones_like(hidden[:, :1])], 1) @ self.w["path_out"]

    def path(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """The dense path's own Δx and Δy."""
        assert batch.codes is not None and self.spread is not None
        x, y = self.moves(batch.codes)[..., None].split([batch.n, batch.m], 1)
        return x * (self.spread[0] / batch.x_unit), y * (self.spread[1] / batch.y_unit)

    def forward(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """Δx and Δy, before the last projection."""
        w, sizes = self.w, [batch.n, batch.m]
        X, Y = self._mlp("f_x", batch.features[0]), self._mlp("f_y", batch.features[1])
        x_gain = y_gain = torch.ones_like(batch.x_unit)
        if self.spread is not None:
            (x, y), (x_own, y_own) = self.path(batch), w["embedding"].split(sizes)
            X, Y = X + x + x_own, Y + y + y_own
            x_gain, y_gain = w["log_gain"].exp()[:, None].split(sizes)
        X_bar, curvature = X, batch.x_unit / batch.y_unit
        for k, (beta, theta) in enumerate(zip(w["beta"], w["theta"], strict=True)):
            middle = torch.lerp(X_bar, X, beta)
            gradient = curvature * batch.Q(middle) @ w["W_x"][k] + batch.c - batch.At(Y @ w["W_y"][k])
            new = project_x(batch, X - w["log_eta"][k].exp() * x_gain * gradient)
            shortfall = batch.b - batch.A(new + theta * (new - X)) @ w["W_theta"][k]
            Y = project_y(batch, Y + w["log_tau"][k].exp() * y_gain * shortfall)
            X, X_bar = new, torch.lerp(X_bar, new, beta)
        return self._mlp("g_x", X), self._mlp("g_y", Y)


def project_x(batch: Batch, X: Tensor) -> Tensor:
    return project_primal(X, batch.l, batch.u, batch.I_l, batch.I_u, torch.relu)


def project_y(batch: Batch, Y: Tensor) -> Tensor:
    Y = project_dual(Y, batch.I_y, batch.floor, torch.relu)
    if batch.cones is None:
        return Y
    center = batch.y / batch.y_unit  # The cones have their tips where y is 0, and not at the frame's origin.
    return batch.cones.project((Y + center).transpose(0, 1)).transpose(0, 1) - center
