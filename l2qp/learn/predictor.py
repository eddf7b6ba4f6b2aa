"""A network's weights, ready to predict a start for a prepared problem."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from l2qp.jit import Signs, Table32, Vector, Vector32
from l2qp.learn import forward
from l2qp.learn.frame import Frame, frame_at, statistics
from l2qp.learn.pattern import Pattern
from l2qp.learn.shapes import STATISTICS, Shapes, member_shapes, network_shapes, pattern_shapes
from l2qp.problem.data import Data
from l2qp.reduce.prepared import Prepared
from l2qp.solver.primal_weight import norm_ratio
from l2qp.solver.run.start import Start, cold_start

MAX_LOG_WEIGHT = 12.0  # Relative to the frame's units. Beyond it the head would be extrapolating wildly.
CONSTANT = np.eye(STATISTICS)[0]
# The work of a layer per nonzero, per variable or row, and in the interpreter; and of one weight of the dense path.
NONZERO_WORK, ENTRY_WORK, CALL_WORK, PATH_WORK = 2.0, 25.0, 4e4, 0.15
FRAME_PASSES = 3  # The frame and the MLPs cost as much as this many layers.
MOST_TOGETHER = 4_000_000  # Of `_extent` in one forward pass, which then takes about 2 GB.


def _extent(data: Data) -> int:
    return data.n + data.m + data.nnz // 20


def frame_for(prepared: Prepared, pattern: Pattern | None) -> Frame:
    return pattern.frame(prepared) if pattern else frame_at(prepared.scaled, *cold_start(prepared)[1:3])


class Guess(NamedTuple):
    """A scaled point, the ratio of the units of y and x, and the inputs of the weight head."""

    x: Vector
    y: Vector
    ratio: float
    statistics: Vector


@dataclass(frozen=True, eq=False)
class Predictor:
    """`eager` and `smoothing` are as in `Start`. They and `unrolled` took the least work in validation."""

    weights: dict[str, np.ndarray]
    pattern: Pattern | None = None
    head: np.ndarray = field(default_factory=lambda: np.zeros(STATISTICS))
    eager: bool = False
    smoothing: float = 0.0
    unrolled: bool = True  # Without the layers, the dense path alone predicts, and no entry of A is read.
    settled: Signs | None = None  # Only models of 0.5.0 have it. It is kept with them, but not used.
    pays: bool = True  # If not, solves go on as they would without this model.

    @cached_property
    def _packed(self) -> Table32:
        return forward.pack(self.weights)

    @cached_property
    def _gain(self) -> Vector32:
        return np.exp(self.weights["log_gain"])

    def work(self, data: Data) -> float:
        """Of one prediction, in the solver's unit."""
        work = PATH_WORK * self.weights["path_out"].size + CALL_WORK if self.pattern else 0.0
        if self.unrolled:
            passes = FRAME_PASSES + len(self.weights["beta"])
            work += passes * (NONZERO_WORK * data.nnz + ENTRY_WORK * (data.n + data.m) + CALL_WORK)
        return work

    def _path(self, prepared: Prepared) -> Vector32:
        assert self.pattern is not None
        w = self.weights
        return forward.dense_path(self.pattern.code(prepared), w["path_in"], w["path_in_bias"], w["path_out"])

    def output(self, prepared: Prepared, frame: Frame | None) -> Vector32:
        """The compiled forward pass. Without a frame it is the dense path alone."""
        if frame is None:
            return self._path(prepared)
        extras = None
        if self.pattern:
            scales = self.pattern.spread / (frame.x_unit, frame.y_unit)
            state = forward.with_path(self.weights["embedding"], self._path(prepared), self.pattern.n, *scales)
            extras = state, self._gain
        return forward.forward(prepared.scaled, frame, self._packed, extras)

    @cached_property
    def _on_devices(self) -> Any:
        from l2qp.learn.inference import Networks

        return Networks(self.weights, self.pattern)

    def guesses(self, members: list[Prepared], device: Any = None) -> Iterator[Guess]:
        """For members of one shape: compiled on the CPU, or together in PyTorch on the given device."""
        size = 1 if device is None else max(1, MOST_TOGETHER // _extent(members[0].scaled))
        for part in (members[k : k + size] for k in range(0, len(members), size)):
            frames = [frame_for(member, self.pattern) if self.unrolled else None for member in part]
            outputs = map(self.output, part, frames) if device is None else self._on_devices.run(part, frames, device)
            yield from map(self._decoded, part, frames, outputs)

    def _decoded(self, prepared: Prepared, frame: Frame | None, output: Vector32) -> Guess:
        if frame is None:
            assert self.pattern is not None
            x_spread, y_spread = self.pattern.spread
            return Guess(*self.pattern.point(prepared, output), y_spread / x_spread, CONSTANT)
        inputs = statistics(frame, output, norm_ratio(prepared.scaled.c, prepared.scaled.b))
        return Guess(*frame.point(prepared.scaled, output), frame.y_unit / frame.x_unit, inputs)

    def guess(self, prepared: Prepared) -> Guess:
        return next(self.guesses([prepared]))

    def starts(self, members: list[Prepared], device: Any = None) -> Iterator[Start]:
        for x, y, ratio, inputs in self.guesses(members, device):
            weight = float(ratio * np.exp(min(max(self.head.dot(inputs), -MAX_LOG_WEIGHT), MAX_LOG_WEIGHT)))
            near = self.pattern is not None
            yield Start("model", x, y, weight if 0 < weight < np.inf else None, near, self.eager, self.smoothing)

    def start(self, prepared: Prepared) -> Start:
        return next(self.starts([prepared]))

    def to_arrays(self) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        arrays = {**self.weights, "head": self.head} | ({} if self.settled is None else {"settled": self.settled})
        config = {
            "pays": self.pays,
            "eager": self.eager,
            "smoothing": self.smoothing,
            "unrolled": self.unrolled,
            "variables": None,
        }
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
            and ((pattern.varying >= 0) & (pattern.varying < 5 * pattern.n + 2 * pattern.m)).all()
        ):
            raise ValueError("its description of the family is out of range")
        smoothing, unrolled = float(config["smoothing"]), bool(config["unrolled"])
        if not (0 <= smoothing < np.inf and (unrolled or pattern) and len(arrays["beta"])):
            raise ValueError("its configuration is out of range")
        weights = {name: arrays[name] for name in learned}
        settled, pays = arrays.get("settled"), bool(config.get("pays", True))  # Both came with format 4.
        if settled is not None and not (settled.dtype == np.int8 and settled.ndim == 1 and pattern):
            raise ValueError("the array settled has the wrong shape or type")
        return Predictor(weights, pattern, arrays["head"], bool(config["eager"]), smoothing, unrolled, settled, pays)
