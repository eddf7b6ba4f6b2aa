"""Prediction by the PyTorch network, on any device."""

import threading
from typing import Any

import numpy as np
import torch

from l2qp.jit import Table32
from l2qp.learn.batch import Batch
from l2qp.learn.network import PdqpNet, Weights
from l2qp.learn.pattern import Pattern
from l2qp.machine.devices import without_autocast
from l2qp.reduce.prepared import Prepared


class Networks:
    """One set of weights, moved to each device once. Threads can share it."""

    def __init__(self, weights: Weights, pattern: Pattern | None) -> None:
        self._weights, self._pattern, self._lock = weights, pattern, threading.Lock()
        self._networks: dict[torch.device, PdqpNet] = {}

    def _on(self, device: torch.device) -> PdqpNet:
        with self._lock, torch.inference_mode(False):
            if device not in self._networks:
                spread = self._pattern.spread if self._pattern else None
                self._networks[device] = PdqpNet(self._weights, spread, device=device)
            return self._networks[device]

    def run(self, members: list[Prepared], frames: list[Any], device: torch.device) -> Table32:
        """One forward pass, with a row of output for each member. Without frames it is the dense path alone."""
        network, codes = self._on(device), [self._pattern.code(member) for member in members] if self._pattern else []
        with torch.no_grad(), without_autocast():
            if frames[0] is None:
                output = network.moves(torch.from_numpy(np.stack(codes)).to(device))
            else:
                batch = Batch(list(zip(members, frames, strict=True)), device, codes=codes or None)
                output = torch.cat(network(batch), 1)[..., 0]
        return np.ascontiguousarray(output.cpu().numpy())
