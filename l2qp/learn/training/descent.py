"""Gradient descent on the training loss."""

import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import torch

from l2qp.distributed import Ranks
from l2qp.learn.network import PdqpNet
from l2qp.learn.training.loss import Stage, training_loss
from l2qp.learn.training.members import Share

PATH_ALONE = 3.0  # The dense path alone has larger batches and a simpler loss, and bears a higher rate.
PATH_WITH_LAYERS = 0.1  # The layers' small batches would shake loose what the dense path has learned.
# Logarithms of step sizes must travel far. An output of the dense path sums a hundred weights that move together.
RATE_FACTORS = {"log_eta": 5.0, "log_tau": 5.0, "log_gain": 3.0, "path_out": 0.1, "embedding": 0.3}
WEIGHT_DECAY = 1e-4
CLIP = 1.0
WARM_UP, LAST_RATE = 0.03, 0.01


def rate_at(progress: float) -> float:
    """A short ramp, then half a cosine, as a share of the peak rate."""
    return min(
        0.05 + progress / WARM_UP, LAST_RATE + (1 - LAST_RATE) * 0.5 * (1 + math.cos(math.pi * min(progress, 1)))
    )


def load_optimizer() -> None:
    """PyTorch imports its compiler with the first optimiser, which takes seconds that belong to no time limit."""
    torch.optim.AdamW([torch.zeros(1, device="cpu")])


def endless(shares: list[Share], rng: np.random.Generator) -> Iterator[Share]:
    while True:
        for k in rng.permutation(len(shares)):
            yield shares[k]


class Descent:
    """AdamW through one stage."""

    def __init__(self, network: PdqpNet, shares: Iterator[Share], stage: Stage, rate: float, ranks: Ranks) -> None:
        path_only = stage == Stage.PATH
        self._forward, self._shares, self._ranks = network.path if path_only else network, shares, ranks
        self._stage, self.skipped = stage, 0  # Steps whose gradient was not finite.
        by_factor = defaultdict(list)
        for name, tensor in network.w.items():
            factor = RATE_FACTORS.get(name, 1.0)
            if name.startswith("path"):
                by_factor[factor * (PATH_ALONE if path_only else PATH_WITH_LAYERS)].append(tensor)
            elif not path_only:
                by_factor[factor].append(tensor)
        self.parameters = [tensor for tensors in by_factor.values() for tensor in tensors]
        groups = [{"params": tensors, "peak": rate * factor} for factor, tensors in by_factor.items()]
        fused = self.parameters[0].device.type in ("cpu", "cuda")
        self._optimizer = torch.optim.AdamW(groups, betas=(0.9, 0.99), weight_decay=WEIGHT_DECAY, fused=fused)

    def step(self, progress: float) -> float:
        """Take one step, and return the batch's loss."""
        for group in self._optimizer.param_groups:
            group["lr"] = group["peak"] * rate_at(progress)
        self._optimizer.zero_grad()
        share, loss = next(self._shares), self.parameters[0].new_zeros(())
        if share.weight:
            dx, dy = self._forward(share.batch)
            loss = share.weight * training_loss(share.batch, dx, dy, self._stage)
            loss.backward()
        if self._ranks.size > 1:
            loss = self._sum_over_ranks(loss.detach())
        if torch.nn.utils.clip_grad_norm_(self.parameters, CLIP).isfinite():  # One overflow must not spoil the weights.
            self._optimizer.step()
        else:
            self.skipped += 1
        return loss.item()

    def _sum_over_ranks(self, loss: torch.Tensor) -> torch.Tensor:
        """The gradients and the loss travel as one message."""
        parts = [torch.zeros_like(tensor) if tensor.grad is None else tensor.grad for tensor in self.parameters]
        total = self._ranks.reduce(torch.cat([part.flatten() for part in (*parts, loss)]))
        for tensor, part in zip(self.parameters, total[:-1].split([part.numel() for part in parts]), strict=True):
            tensor.grad = part.view_as(tensor)
        return total[-1]
