"""What training learned about the active sets of a family, ready to start the working-set method."""

import zlib
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from l2qp.jit import Signs, Vector32
from l2qp.linalg.sparse import same
from l2qp.problem.data import Data, sharing
from l2qp.reduce.prepared import Prepared
from l2qp.reduce.presolve import Presolve
from l2qp.solver.clock import Clock
from l2qp.solver.settings import Settings
from l2qp.solver.working_set.descent import can_descend
from l2qp.solver.working_set.engine import BUDGET, Engine
from l2qp.solver.working_set.face import Face
from l2qp.solver.working_set.members import WIDTH, distances, scales_of, sketch_of
from l2qp.solver.working_set.workspace import HAS_IMAGE, POINT, copied, size_in_bytes

GUESSES = ("usual", "nearest", "network", "descent")
PREFIX = "sets_"  # Of its arrays in a model file.


def digest_of(data: Data) -> int:
    value = zlib.crc32(data.I_y.tobytes())
    for array in (*data.Q[:3], *data.A[:3]):
        value = zlib.crc32(array.data, value)
    return value


class Template(NamedTuple):
    """The usual face, factored for the matrices of `data`. It is only ever copied, so threads can share it."""

    data: Data
    face: Face | None


@dataclass(frozen=True, eq=False)
class Experience:
    """Working sets are numbered as in the working-set method. docs/model-format.md describes the fields."""

    usual: np.ndarray
    point: np.ndarray
    metric: np.ndarray
    doubtful: np.ndarray
    states: np.ndarray
    sketches: np.ndarray
    table: np.ndarray
    digest: int | None
    budget: float
    guess: str
    _cache: dict[str, Any] = field(default_factory=dict, init=False, repr=False)

    def fits(self, data: Data) -> bool:
        return self.metric.shape[1] == len(data.c) and len(self.usual) == len(data.c) + len(data.b)

    @cached_property
    def _scales(self) -> Vector32:
        return scales_of(self.sketches)

    def state_of(self, member: int) -> Signs:
        state = self.usual.copy()
        state[self.doubtful] = self.states[member]
        return state

    def nearest_state(self, data: Data) -> Signs:
        return self.state_of(int(distances(self.sketches, len(self.states), sketch_of(data), self._scales).argmin()))

    def new_face(self, data: Data) -> Face:
        return Face.new(data, self.metric if len(self.metric) else None, self.usual)

    def _template_for(self, data: Data, settings: Settings, began: float) -> Template | None:
        """None unless these are the matrices that all members had."""
        known = self._cache.get("template")
        if known:
            mine = known.data
            return (
                known if same(data.A, mine.A) and same(data.Q, mine.Q) and np.array_equal(data.I_y, mine.I_y) else None
            )
        if self.digest is None or self.digest != digest_of(data):
            return None
        face = self.new_face(data)
        if factored := face.factor_ahead(data, Clock(settings.time_limit, began)):
            face.track_ahead(data, self.doubtful[: len(self.table)], self.table)
        self._cache["template"] = template = Template(data, face if factored else None)
        return template

    def engine(self, data: Data, settings: Settings, began: float) -> tuple[Engine, Data]:
        """One of its own for the caller, and the problem with the matrices that it knows."""
        template = self._template_for(data, settings, began)
        if template and template.face and size_in_bytes(template.face.space) <= settings.memory_limit / 2:
            data, face = sharing(data, template.data), Face(copied(template.face.space))
            face.cost = template.face.cost
        else:
            face = self.new_face(data)
        face.space.vectors[POINT], face.space.counts[HAS_IMAGE] = self.point, 0
        engine = Engine(data, settings, self.metric if len(self.metric) else None, BUDGET * self.budget, face)
        engine.is_warm, engine.descends = True, self.guess == "descent" and can_descend(data)
        return engine, data

    def teach(self, engine: Engine) -> None:
        """Give the members to an engine that will go on to others."""
        if self.guess in ("nearest", "network"):
            states = np.tile(self.usual, (len(self.states), 1))
            states[:, self.doubtful] = self.states
            engine.remember(self.sketches, states)

    def prepared(self, data: Data) -> Prepared:
        """For the network. Equal matrices are scaled alike, so reusing their scaling changes no result."""
        earlier = self._cache.get("prepared")
        self._cache["prepared"] = prepared = Prepared(
            Presolve(data, earlier=earlier and earlier.presolve), earlier=earlier
        )
        return prepared

    def to_arrays(self) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        values = {part.name: getattr(self, part.name) for part in fields(self) if part.init}
        arrays = {PREFIX + name: value for name, value in values.items() if isinstance(value, np.ndarray)}
        return arrays, {name: value for name, value in values.items() if PREFIX + name not in arrays}

    @staticmethod
    def from_arrays(arrays: dict[str, np.ndarray], config: dict[str, Any]) -> "Experience":
        """Raises KeyError, TypeError or ValueError unless every array is as the kernels expect it."""
        mine = {name.removeprefix(PREFIX): array for name, array in arrays.items() if name.startswith(PREFIX)}
        (size,), (members, doubts), (rows, n), tabled = (
            mine["usual"].shape,
            mine["states"].shape,
            mine["metric"].shape,
            len(mine["table"]),
        )
        for name, shape, kind in (
            ("usual", (size,), np.int8),
            ("point", (size,), np.float64),
            ("metric", (3 if rows else 0, n), np.float64),
            ("doubtful", (doubts,), np.int32),
            ("states", (members, doubts), np.int8),
            ("sketches", (WIDTH, members), np.float32),
            ("table", (tabled, tabled), np.float64),
        ):
            if mine[name].shape != shape or mine[name].dtype != kind or not np.isfinite(mine[name]).all():
                raise ValueError(f"the array {PREFIX}{name} has the wrong shape or type, or is not finite")
        signs = all(np.isin(mine[name], (-1, 0, 1)).all() for name in ("usual", "states"))
        distinct = len(np.intersect1d(mine["doubtful"], np.arange(size))) == doubts
        settled = (
            config["guess"] in GUESSES and 0 < config["budget"] < np.inf and isinstance(config["digest"], int | None)
        )
        if not (signs and distinct and settled and members and 0 < n <= size and tabled <= doubts):
            raise ValueError("its description of the active sets is out of range")
        return Experience(**mine, digest=config["digest"], budget=float(config["budget"]), guess=config["guess"])
