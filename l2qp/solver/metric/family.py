"""What a model has learned for the layers, when they are used, and the factors that it keeps for them."""

import dataclasses
import threading
from typing import Any, NamedTuple

from l2qp.problem.cones import same_cones
from l2qp.problem.data import Data
from l2qp.solver.metric.layers import Layers
from l2qp.solver.metric.problems import Problems
from l2qp.solver.metric.start import StartNetwork
from l2qp.solver.metric.system import Metric, System, inverse_of
from l2qp.solver.pdqp import selection
from l2qp.solver.settings import Settings

BYTES_PER_ENTRY = 16  # Of sparse factors.
# So many times the usual layers may pass before a member turns to the finish. Without one, it has so many layers to
# halve its residuals.
OVERRUN, PATIENCE = 4, 1000


class Network(NamedTuple):
    """On one back end."""

    system: System
    start: StartNetwork

    def layers(self, problems: Problems) -> Layers:
        return Layers(problems, self.start.predict(problems))


@dataclasses.dataclass(frozen=True, eq=False)
class LearnedMetric:
    """Threads can share it. The factors are made when they are first needed, once for each back end."""

    metric: Metric
    start: StartNetwork
    usual_layers: float  # For a validation member.
    factor_entries: int
    beats_finish: bool  # Whether on a CPU the layers took less work than a `Solver` with its Newton steps.
    _networks: dict[Any, Network] = dataclasses.field(default_factory=dict, init=False)
    _lock: threading.Lock = dataclasses.field(default_factory=threading.Lock, init=False)

    def fits(self, data: Data) -> bool:
        A = self.metric.A
        return (data.m, data.n) == (A.rows, A.columns) and same_cones(data.cones, self.metric.cones)

    def serves(self, data: Data, settings: Settings, members: int = 1) -> bool:
        """A GPU makes the layers pay for a large batch, whatever they gain on a CPU."""
        has_room = BYTES_PER_ENTRY * self.factor_entries <= settings.memory_limit
        if not (settings.method == "auto" and has_room and self.fits(data)):
            return False
        is_large = members > 1 and members * data.nnz >= selection.GPU_FROM and self._may_invert(settings)
        return (
            not settings.polish
            or self.beats_finish
            or (is_large and selection.speed_for(settings, members * data.nnz) > 1)
        )

    def most_layers(self, settings: Settings) -> float:
        return min(OVERRUN * self.usual_layers, settings.max_iter) if settings.polish else settings.max_iter

    def _may_invert(self, settings: Settings) -> bool:
        return 8 * self.metric.A.columns**2 <= settings.memory_limit

    def network(self, settings: Settings, clock: Any, members: int = 1) -> Network | None:
        """In PyTorch where first-order steps would be, if the dense inverse fits. None if memory has run out."""
        nonzeros = members * (self.metric.Q.nnz + self.metric.A.nnz)
        device = selection.torch_device(settings, nonzeros) if self._may_invert(settings) else None
        with self._lock:
            if None not in self._networks and (inverse := inverse_of(self.metric, clock)):
                self._networks[None] = Network(System(self.metric, inverse), self.start)
            if device not in self._networks and (host := self._networks.get(None)):
                from l2qp.solver.metric.tensors import dense_inverse

                work = host.system.n * self.factor_entries
                self._networks[device] = self.on(device, clock.call(work, lambda: dense_inverse(host.system)))
            return self._networks.get(device)

    def on(self, device: Any, inverse: Any = None) -> Network:
        """Without an inverse, it can only predict. Without a device, it does so in NumPy."""
        if device is None:
            return Network(System(self.metric), self.start)
        import torch

        from l2qp.solver.metric.tensors import TensorSystem

        with torch.inference_mode(False):
            system = TensorSystem(self.metric, device, inverse)
            return Network(system, StartNetwork._make(map(system.array, self.start)))
