"""Replays a block of steps as a CUDA graph, so that the host launches once per block and not once per operation."""

from collections.abc import Callable

import torch
from torch import Tensor


class Block:
    """A function that reads and writes fixed tensors only. It runs eagerly wherever it cannot be captured."""

    def __init__(self, device: torch.device, capturable: bool = True) -> None:
        self._device = device
        self._tried = device.type != "cuda" or not capturable
        self.graph: torch.cuda.CUDAGraph | None = None

    def run(self, function: Callable[[], None], state: list[Tensor]) -> None:
        if not self._tried:
            self._tried = True
            saved = [tensor.clone() for tensor in state]
            try:
                self.graph = _capture(function, self._device)
            except RuntimeError:  # Some builds cannot capture sparse products.
                self.graph = None
            for tensor, copy in zip(state, saved, strict=True):
                tensor.copy_(copy)
        if self.graph is None:
            function()
        else:
            self.graph.replay()


def _capture(function: Callable[[], None], device: torch.device) -> torch.cuda.CUDAGraph:
    with torch.cuda.device(device):
        side = torch.cuda.Stream()
        side.wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(side):
            function()  # Libraries set up their work spaces on first use, which a capture forbids.
        torch.cuda.current_stream().wait_stream(side)
        graph = torch.cuda.CUDAGraph()
        with torch.cuda.graph(graph, stream=side, capture_error_mode="thread_local"):
            function()
    return graph
