"""A run of solves with the same options. Whatever still holds from one problem is carried to the next."""

import dataclasses
import functools
import threading
from typing import Any

import numpy as np

from l2qp import routes
from l2qp.hosts.completion import completed
from l2qp.hosts.conversion import Converted
from l2qp.hosts.parametric import Members
from l2qp.inputs.arrays import as_vector
from l2qp.jit import Vector
from l2qp.jit.kernels import now
from l2qp.learn.model import (
    Model,
    active_sets_of,
    learned_of,
    metric_of,
    predicted_start,
    resolve,
    return_setup,
    starts_solves,
    take_setup,
    trained_engine,
)
from l2qp.linalg.sparse import Csr
from l2qp.machine.devices import fallback_note
from l2qp.problem.data import Data
from l2qp.problem.qp import QP, wrap
from l2qp.reduce.squares import squares_in
from l2qp.relaxing.disguised import solve_disguised
from l2qp.relaxing.nearest import Nearest
from l2qp.relaxing.soft import SoftRows
from l2qp.solver.memory import Memory, Setup
from l2qp.solver.metric.layers import NAME as LAYERS
from l2qp.solver.peer_options import PEER_NAMES
from l2qp.solver.result import Effort, Result, Status, joined_notes
from l2qp.solver.run.start import Point
from l2qp.solver.settings import Settings, parse_settings, refuse_relaxing
from l2qp.solver.task import Context, Task


def parse_options(options: dict[str, Any]) -> tuple[Settings, Model | None]:
    others = options.copy()
    model = others.pop("model", "default")
    try:  # A callback must not be kept alive by the cache, and a warning must not be lost in it.
        is_plain = "callback" not in others and PEER_NAMES.isdisjoint(others)
        settings = _known_settings(**others) if is_plain else parse_settings(others, ["model"])
    except TypeError:  # A value cannot be hashed.
        settings = parse_settings(others, ["model"])
    return settings, resolve(model)


@functools.lru_cache(maxsize=32, typed=True)
def _known_settings(**options: Any) -> Settings:
    return parse_settings(options, ["model"])


def given_start(data: Data, x0: Any, y0: Any) -> Point | None:
    if x0 is None and y0 is None:
        return None
    return (
        np.zeros(data.n) if x0 is None else as_vector(x0, "x0", data.n, "one per variable"),
        np.zeros(data.m) if y0 is None else as_vector(y0, "y0", data.m, "one per row"),
    )


class Session:
    """
    Parameters
    ----------
    is_sequence
        Whether each problem follows on from the last. In a batch it does not, and only equal matrices count.
    abandon
        Another thread sets it to end the solve.
    """

    def __init__(
        self,
        settings: Settings,
        model: Model | None,
        *,
        is_sequence: bool = True,
        abandon: threading.Event | None = None,
    ) -> None:
        self.settings, self.model, self.memory = settings, model, Memory(is_sequence)
        self.metric = metric_of(model)
        self._context = Context(
            self.memory,
            may_pivot=settings.allows_working_set,
            predict=functools.partial(predicted_start, model) if model else None,
            has_own_model=starts_solves(model),
            learned=learned_of(model),
            metric=self.metric,
            trained_engine=functools.partial(trained_engine, model) if active_sets_of(model) else None,
            abandon=abandon,
        )
        self._working_settings, self._device_note = settings, ""  # They change if the GPU fails.
        self._soft_rows = None if settings.soft is None else SoftRows(settings.soft)

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy starts afresh, as factorisations hold addresses."""
        return Session, (self.settings, self.model)

    @property
    def hessian(self) -> Csr | None:
        """The last Q, which need not be checked again."""
        return self.memory.posed.Q if self.memory.posed else None

    def member_of(self, members: Members, theta: Vector) -> Converted:
        """A model that was trained on single problems may know the rows that their own values gave them."""
        member, sets = members.at(theta), active_sets_of(self.model)
        if sets and not sets.fits(member.qp._data) and sets.fits((other := members.family.by_values(theta)).qp._data):
            return other
        return member

    def solve(self, qp: QP, began: float, start: Point | None = None, hint: Vector | None = None) -> Result:
        """`began` is when the call began.

        `start` is taken as it is. `hint` holds some entries of x, with NaN for the others, and becomes the start only
        if no other one on offer is better.
        """
        if qp._data.has_cones:
            return self._solve_with_cones(qp, began, start, hint)
        if self._soft_rows is None:
            return self._solve(qp, began, start, hint)
        self._context.show = lambda x: x[: qp.n]
        return self._soft_rows.solve(qp, began, start, lambda *task: self._as_posed.solve(*task), self._solve)

    def go_on_after_layers(self, qp: QP, start: Point | None, layers: int, seconds: float) -> Result:
        """By the other methods, for a member of a batch that has had so many layers in so many seconds."""
        settings, self._context.metric = self.settings, None
        self.change_settings(dataclasses.replace(settings, max_iter=settings.max_iter - layers))
        try:
            result = dataclasses.replace(self.solve(qp, now() - seconds, start))
        finally:
            self._context.metric = self.metric
            self.change_settings(settings)
        result.iterations += layers
        result.methods = [Effort(LAYERS, layers, seconds), *result.methods]
        result.history = [check._replace(iteration=check.iteration + layers) for check in result.history]
        result.start, result.start_note = "model", f"the model's layers fell behind after {layers}"
        return result

    def _solve_with_cones(self, qp: QP, began: float, start: Point | None, hint: Vector | None) -> Result:
        refuse_relaxing(self.settings, "this problem has second-order cones, so write the slack variables into it")
        squares = self.memory.squares = squares_in(qp._data, self.memory.squares)
        if squares is None:
            return self._solve(qp, began, start, hint)
        longer = None if hint is None else np.append(hint, np.full(squares.data.n - qp.n, np.nan))
        self._context.show = squares.unfolded_x
        try:
            return solve_disguised(
                qp,
                squares,
                self.settings,
                began,
                start,
                as_qp=lambda inner, point: self._solve(inner, began, point, longer),
                as_posed=lambda posed, point: self._as_posed._solve(posed, began, point),
            )
        finally:
            self._context.show = np.asarray

    @functools.cached_property
    def _as_posed(self) -> "Session":
        """For a problem that is usually solved in another form, which this session keeps its own memory for."""
        return Session(self.settings.without_relaxing(), self.model, abandon=self._context.abandon)

    def change_settings(self, settings: Settings) -> None:
        """What has been learned is kept. The choice of methods and the device must stay the same."""
        old, self.settings = self.settings, settings
        self._working_settings = dataclasses.replace(settings, device=self._working_settings.device)
        if settings.soft != old.soft:
            self._soft_rows = None if settings.soft is None else SoftRows(settings.soft)
            self._context.show = np.asarray
        if "_as_posed" in vars(self):
            self._as_posed.change_settings(settings.without_relaxing())
        if self.memory.engine:
            self.memory.engine.settings = settings
        vars(self).pop("_nearest", None)

    @functools.cached_property
    def _nearest(self) -> Nearest:
        return Nearest(self.settings, lambda settings: Session(settings, None, abandon=self._context.abandon).solve)

    def _solve(self, qp: QP, began: float, start: Point | None, hint: Vector | None = None) -> Result:
        memory, has_own_model = self.memory, self._context.has_own_model
        if (data := memory.admit(qp._data)) is not qp._data:
            qp = wrap(data, qp._constant, qp._maximize)
        if self.model and has_own_model:  # Then a lone solve is spared the set-up too.
            memory.setup = take_setup(self.model)
        task = Task(qp, self._working_settings, began, self._context, start)
        task = task.with_last_units() if data.has_cones else task
        try:
            if hint is not None and task.is_best_start(point := task.fold(completed(data, hint))):
                task.given = point
            result = routes.solve(task)
        except BaseException as error:
            memory.setup = Setup()  # After Ctrl-C, one of its factorisations may still be running.
            self._device_note = fallback_note(error, task.settings.device)
            self._working_settings = dataclasses.replace(self.settings, device="cpu")
            return self._solve(qp, began, start, hint)
        if self.model and has_own_model:
            return_setup(self.model, memory.setup)
        if hint is not None and task.given is None:
            result.start_note = joined_notes(result.start_note, "the given values were not the best start")
        result.device_note = self._device_note
        result = task.rescaling.as_posed(result) if task.rescaling else result
        if self.settings.nearest and result.status == Status.INFEASIBLE:
            return self._nearest.move(result, qp, began)
        return result
