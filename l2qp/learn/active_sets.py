"""What training learned about the active sets of a family, ready to start the working-set method."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from l2qp.jit import Signs, Table32, Vector32
from l2qp.linalg.sparse import same
from l2qp.problem.data import Data
from l2qp.reduce.prepared import Prepared
from l2qp.reduce.presolve import Presolve
from l2qp.solver.plan.pivoting import WARM_BUDGET
from l2qp.solver.run.clock import Clock
from l2qp.solver.settings import Settings
from l2qp.solver.working_set.base import Allowance, Base
from l2qp.solver.working_set.engine import Engine
from l2qp.solver.working_set.gradient_guess import gradient_guess_work
from l2qp.solver.working_set.guesses import Prior
from l2qp.solver.working_set.history import WIDTH, distances, scales_of, sketch_of
from l2qp.solver.working_set.kernel.workspace import Regularization, copied, size_in_bytes

GUESSES = ("usual", "nearest", "network", "descent")
PREFIX = "sets_"  # Of its arrays in a model file.


def digest_of(data: Data) -> int:
    value = zlib.crc32(data.I_y.tobytes())
    for array in (*data.Q[:3], *data.A[:3]):
        value = zlib.crc32(array.data, value)
    return value


class Template(NamedTuple):
    """The usual working set, factored for the matrices of `data`. It is only ever copied, so threads can share it."""

    data: Data
    base: Base | None


@dataclass(frozen=True, eq=False)
class ActiveSets:
    """Working sets are numbered as in the working-set method. The fields are named as in docs/model-format.md."""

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

    def working_set_of(self, member: int) -> Signs:
        state = self.usual.copy()
        state[self.doubtful] = self.states[member]
        return state

    def nearest_working_set(self, data: Data) -> Signs:
        return self.working_set_of(
            int(distances(self.sketches, len(self.states), sketch_of(data), self._scales).argmin())
        )

    def new_base(self, data: Data) -> Base:
        return Base.new(data, Regularization._make(self.metric) if len(self.metric) else None, self.usual)

    def _factored_base(self, data: Data, settings: Settings, began: float) -> Base | None:
        """None unless these are the matrices that all members had."""
        if known := self._cache.get("template"):
            mine = known.data
            is_same = same(data.A, mine.A) and same(data.Q, mine.Q) and np.array_equal(data.I_y, mine.I_y)
            return known.base if is_same else None
        if self.digest is None or self.digest != digest_of(data):
            return None
        base = self.new_base(data)
        if is_factored := base.factor_ahead(data, Allowance(Clock(settings.time_limit, began))):
            base.add_candidates(data, self.doubtful[: len(self.table)], self.table)
        self._cache["template"] = template = Template(data, base if is_factored else None)
        return template.base

    def engine(self, data: Data, settings: Settings, began: float, predict: Callable[[Data], Signs | None]) -> Engine:
        """One of its own for the caller."""
        shared = self._factored_base(data, settings, began)
        if shared and size_in_bytes(shared.space) <= settings.memory_limit / 2:
            base = Base(copied(shared.space), shared.cost)
        else:
            base = self.new_base(data)
        base.move_to(self.point)
        prior = Prior(predict, self._members, beats_nearest=self.guess == "network")
        by_gradient = self.guess == "descent" and gradient_guess_work(data) < np.inf
        return Engine(data, settings, base, WARM_BUDGET * self.budget, prior, by_gradient)

    def _members(self) -> tuple[Table32, np.ndarray] | None:
        if self.guess not in ("nearest", "network"):
            return None
        working_sets = np.tile(self.usual, (len(self.states), 1))
        working_sets[:, self.doubtful] = self.states
        return self.sketches, working_sets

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
    def from_arrays(arrays: dict[str, np.ndarray], config: dict[str, Any]) -> "ActiveSets":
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
        return ActiveSets(**mine, digest=config["digest"], budget=float(config["budget"]), guess=config["guess"])
