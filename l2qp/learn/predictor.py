"""A network's weights, ready to predict a start for a prepared problem."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from l2qp.jit import Table32
from l2qp.learn import compiled
from l2qp.learn.frame import Frame, frame_at, statistics
from l2qp.learn.pattern import Pattern
from l2qp.learn.shapes import STATISTICS, Shapes, member_shapes, network_shapes, pattern_shapes
from l2qp.problem.prepared import Prepared
from l2qp.solver.start import Start, cold_start

MAX_LOG_WEIGHT = 12.0  # Relative to the frame's units. Beyond it the head would be extrapolating wildly.


def frame_for(prepared: Prepared, pattern: Pattern | None) -> Frame:
    return pattern.frame(prepared) if pattern else frame_at(prepared.scaled, *cold_start(prepared)[1:3])


@dataclass(frozen=True, eq=False)
class Predictor:
    weights: dict[str, np.ndarray]
    pattern: Pattern | None = None
    head: np.ndarray = field(default_factory=lambda: np.zeros(STATISTICS))
    eager: bool = False  # Whether trying the finish at once saved work in validation.

    @cached_property
    def _packed(self) -> Table32:
        return compiled.pack(self.weights)

    def output(self, prepared: Prepared, frame: Frame, device: Any = None) -> np.ndarray:
        """The forward pass: compiled on the CPU, or in PyTorch on the given device."""
        code = self.pattern.code(prepared) if self.pattern else None
        if device is not None:
            return self._torch_output(prepared, frame, code, device)
        extras = None
        if self.pattern and code is not None:
            w, n, (x_spread, y_spread) = self.weights, self.pattern.n, self.pattern.spread
            hidden = np.maximum(code @ w["path_in"] + w["path_in_bias"], 0)
            path = np.einsum("i,ij", np.concatenate([code, hidden, [1]], dtype=np.float32), w["path_out"])
            path[:n] *= x_spread / frame.x_unit
            path[n:] *= y_spread / frame.y_unit
            extras = w["embedding"] + path[:, None], np.exp(w["log_gain"])
        return compiled.forward(prepared.scaled, frame, self._packed, extras)

    def _torch_output(self, prepared: Prepared, frame: Frame, code: np.ndarray | None, device: Any) -> np.ndarray:
        import torch

        from l2qp.learn.batch import Batch
        from l2qp.learn.network import PdqpNet

        with torch.no_grad():
            network = PdqpNet(self.weights, self.pattern.spread if self.pattern else None).to(device)
            batch = Batch([(prepared, frame)], device, codes=None if code is None else [code])
            return torch.cat(network(batch), 1).flatten().cpu().numpy()

    def start(self, prepared: Prepared, device: Any = None) -> Start:
        frame = frame_for(prepared, self.pattern)
        output = self.output(prepared, frame, device)
        exponent = np.clip((self.head * statistics(frame, output)).sum(), -MAX_LOG_WEIGHT, MAX_LOG_WEIGHT)
        weight = float(frame.y_unit / frame.x_unit * np.exp(exponent))
        x, y = frame.point(prepared.scaled, output)
        return Start("model", x, y, weight if 0 < weight < np.inf else None, self.pattern is not None, self.eager)

    def to_arrays(self) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        arrays, config = {**self.weights, "head": self.head}, {"eager": self.eager, "variables": None}
        if not self.pattern:
            return arrays, config
        fields = self.pattern._asdict()
        return arrays | {name: fields[name] for name in Pattern._fields[1:]}, config | {"variables": self.pattern.n}

    @staticmethod
    def from_arrays(arrays: dict[str, np.ndarray], config: dict[str, Any]) -> "Predictor":
        """Raises KeyError, TypeError or ValueError unless every array is as the kernels expect it."""
        learned, pattern = network_shapes(len(arrays["beta"])), None
        others: Shapes = {"head": (STATISTICS,)}
        if (n := config["variables"]) is not None:
            pattern = Pattern(int(n), *(arrays[name] for name in Pattern._fields[1:]))
            learned |= member_shapes(pattern.n, pattern.m, len(pattern.data_basis))
            others |= pattern_shapes(pattern.n, pattern.m, *pattern.data_basis.shape)
        kinds = dict.fromkeys([*learned, "data_basis"], np.float32) | dict.fromkeys(
            ["varying", "row_lengths", "order"], np.int64
        )
        for name, shape in (learned | others).items():
            array = arrays[name]
            if array.shape != shape or array.dtype != kinds.get(name, np.float64) or not np.isfinite(array).all():
                raise ValueError(f"the array {name} has the wrong shape or type, or is not finite")
        if pattern and not (
            0 < pattern.n <= len(pattern.center)
            and np.array_equal(np.sort(pattern.order), np.arange(len(pattern.order)))
            and (pattern.spread > 0).all()
            and ((pattern.varying >= 0) & (pattern.varying < 4 * pattern.n + pattern.m)).all()
        ):
            raise ValueError("its description of the family is out of range")
        return Predictor({name: arrays[name] for name in learned}, pattern, arrays["head"], bool(config["eager"]))
