"""Replays a block of steps as a CUDA graph, so that the host launches once per block and not once per operation."""

import functools
import threading
import warnings
import weakref
from collections.abc import Callable, Hashable

import torch
from torch import Tensor

# A process may capture only one graph at a time. A replay must wait for that too, since it advances the random
# generator, which refuses during a capture.
_CAPTURING = threading.Lock()
MOST_GRAPHS, MOST_KEPT = 512, 48  # For one stream, and for one set of matrices.


class _Capturer:
    """Captures the graphs that are replayed on one stream. Those never run at once, so they can share their memory.

    A graph's own pool would stay reserved after its solve, and each new side stream would get its own work spaces.

    It owns the graphs, as PyTorch cannot take their destruction at just any time. One that the collector destroys
    during a capture voids that capture. And each takes with it a work space of cuBLAS that the others still use.
    """

    def __init__(self) -> None:
        self._side = torch.cuda.Stream()
        self._graphs: list[torch.cuda.CUDAGraph] = []  # The first only keeps the pool alive.
        self._users = weakref.WeakSet["Block"]()

    def capture(self, function: Callable[[], None], user: "Block", device: torch.device) -> torch.cuda.CUDAGraph:
        if not self._graphs:
            with torch.inference_mode(False):  # A first capture makes tensors that all later ones write to.
                self._record(lambda: torch.zeros(1, device=device))
        if not self._users or len(self._graphs) > MOST_GRAPHS:  # Those that are still in use are captured again.
            for other in self._users:
                other.graph = None
            self._users.clear()
            del self._graphs[1:]
        graph = self._record(function)
        self._users.add(user)
        return graph

    def _record(self, function: Callable[[], object]) -> torch.cuda.CUDAGraph:
        """`torch.cuda.graph` would synchronise the whole device, and after a failure stay on the side stream."""
        main, side, graph = torch.cuda.current_stream(), self._side, torch.cuda.CUDAGraph()
        pool = self._graphs[0].pool() if self._graphs else None
        side.wait_stream(main)
        with torch.cuda.stream(side):
            try:
                function()  # Libraries set up their work spaces on first use, which a capture forbids.
            finally:
                main.wait_stream(side)
            graph.capture_begin(pool=pool, capture_error_mode="thread_local")
            try:
                function()
            finally:
                graph.capture_end()
        self._graphs.append(graph)
        return graph


@functools.cache
def _capturer_for(stream: torch.cuda.Stream) -> _Capturer:
    return _Capturer()


class Block:
    """A function that reads and writes fixed tensors only. It runs eagerly wherever it cannot be captured."""

    def __init__(self, device: torch.device) -> None:
        self._device, self._is_eager = device, False
        self.graph: torch.cuda.CUDAGraph | None = None

    def run(self, function: Callable[[], None], state: list[Tensor]) -> None:
        with _CAPTURING:
            if not (self.graph or self._is_eager):
                self._capture(function, state)
            if self.graph:
                self.graph.replay()
                return
        function()

    def _capture(self, function: Callable[[], None], state: list[Tensor]) -> None:
        saved = [tensor.clone() for tensor in state]
        try:
            with torch.cuda.device(self._device):
                self.graph = _capturer_for(torch.cuda.current_stream()).capture(function, self, state[0].device)
        except RuntimeError as error:  # Some builds cannot capture sparse products.
            self._is_eager = True
            message = f"l2qp could not capture a CUDA graph, and launches its steps one by one: {error}"
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        for tensor, copy in zip(state, saved, strict=True):
            tensor.copy_(copy)


def has_graphs(device: torch.device) -> bool:
    return device.type == "cuda"


class Graphs(threading.local):
    """The blocks that have run on one set of matrices, so that the next solve need not capture them again.

    A graph goes on working in the tensors of the solve that captured it, and later solves copy theirs in and out. So
    that solve must be over, which is why each thread has graphs of its own.
    """

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._known: dict[Hashable, tuple[Block, Callable[[], None], list[Tensor]]] = {}

    def run(self, name: Hashable, function: Callable[[], None], changed: list[Tensor], read: list[Tensor]) -> None:
        """Functions of one name must do the same to these tensors."""
        if not has_graphs(self._device):
            return function()
        own = [*changed, *read]
        key = name, torch.is_inference_mode_enabled(), tuple(tensor.shape for tensor in own)
        block, function, fixed = self._known[key] = self._known.pop(key, (Block(self._device), function, own))
        if len(self._known) > MOST_KEPT:
            del self._known[next(iter(self._known))]
        _copy(own, fixed)
        block.run(function, fixed[: len(changed)])
        _copy(fixed[: len(changed)], changed)


def _copy(sources: list[Tensor], targets: list[Tensor]) -> None:
    for source, target in zip(sources, targets, strict=True):
        if source is not target:
            target.copy_(source)
