"""One solve on its way through the methods. What only some of them need is made when the first one asks."""

import contextlib
import dataclasses
import functools
import math
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from l2qp.jit.kernels import load_cached
from l2qp.linalg.sparse import same
from l2qp.problem.data import sharing
from l2qp.problem.qp import QP, wrap
from l2qp.reduce.prepared import Prepared
from l2qp.solver import plain
from l2qp.solver.clock import Clock, Stop
from l2qp.solver.learned import Learned
from l2qp.solver.newton.finish import Finish
from l2qp.solver.proofs.search import check_sides
from l2qp.solver.result import Result, Status
from l2qp.solver.run import Run
from l2qp.solver.settings import Settings
from l2qp.solver.start import Point, Start, choose_start
from l2qp.solver.working_set.back_off import BackOff
from l2qp.solver.working_set.stream import Stream

if TYPE_CHECKING:
    from l2qp.reduce.folding.composite import Matrices
    from l2qp.reduce.folding.folding import Folding


class WarmStarts:
    """Newton steps from the last solution can take longer than from nothing. Then it is offered ever more rarely."""

    def __init__(self) -> None:
        self.back_off, self._cold_work = BackOff(), math.inf

    def note(self, run: Run) -> None:
        if run.start == "cold":
            self._cold_work = run.work
        elif run.start == "previous" and run.work > self._cold_work:
            self.back_off.note_failure()
        elif run.start == "previous":
            self.back_off.reset()


@dataclass
class Carried:
    """What a session carries from one solve to the next. A solve on its own has none of it."""

    stream: Stream | None = None  # None if the working-set method is ruled out.
    predict: Callable[[Prepared, Run], list[Start]] | None = None  # None without a model.
    learned: Learned | None = None  # What the model has for folded problems.
    previous: Result | None = None
    warm_starts: WarmStarts = dataclasses.field(default_factory=WarmStarts)
    prepared: Prepared | None = None  # The last problem that was presolved and scaled.
    matrices: "Matrices | None" = None  # Of the last problem that was folded.
    abandon: threading.Event | None = None  # Another thread sets it to end the solve.


class Scaled(NamedTuple):
    """What first-order and Newton steps work with."""

    prepared: Prepared
    start: Start
    finish: Finish | None


class Task:
    """`began` is when the call began, and `given` is the caller's own start."""

    _run: Run | None = None
    _prepared: Prepared | None = None
    _offers: list[Start] | None = None
    _scaled: Scaled | None = None

    def __init__(self, qp: QP, settings: Settings, began: float, carried: Carried, given: Point | None = None) -> None:
        self.qp, self.data, self.settings = qp, qp._data, settings
        self.began, self.carried, self.given = began, carried, given

    @staticmethod
    def around(run: Run, prepared: Prepared | None = None, offers: list[Start] | None = None) -> "Task":
        """For a caller that has made some of the parts itself."""
        task = Task(wrap(run.data), run.settings, run.clock.began, Carried())
        task._run, task._prepared, task._offers = run, prepared, offers
        return task

    @property
    def run(self) -> Run:
        if self._run is None:
            load_cached()  # Only small dense problems get by with a few kernels.
            last = self.carried.prepared
            data = sharing(self.data, last.original) if last else self.data
            clock = Clock(self.settings.time_limit, self.began, self.carried.abandon)
            self._run = Run(data, self.settings, clock, self.qp.constant, self.qp.maximize)
        return self._run

    @property
    def scaled(self) -> Scaled:
        if self._scaled is None:
            with np.errstate(all="ignore"):
                run, prepared = self.run, self._prepare(self.run)
                given = self.given and [Start("user", *prepared.to_scaled(*self.given), near=True, eager=True)]
                start = choose_start(prepared, run, given or self._other_starts(prepared))
            if not prepared.scaled.n:  # Presolve fixed every variable, so there is nothing left to improve.
                raise Stop(Status.OPTIMAL if run.solved else Status.NUMERICAL_ERROR)
            self._scaled = Scaled(prepared, start, Finish(prepared, run, start.near) if self.settings.polish else None)
        return self._scaled

    def begin_again(self) -> None:
        """The methods for the scaled problem have a start of their own, which may have been chosen by now."""
        if self._scaled:
            self.run.start = self._scaled.start.kind

    @functools.cached_property
    def folding(self) -> "Folding":
        from l2qp.reduce.folding.composite import Matrices
        from l2qp.reduce.folding.folding import Folding

        run, carried = self.run, self.carried
        check_sides(run)
        if not (carried.matrices and same(carried.matrices.Q, run.data.Q) and same(carried.matrices.A, run.data.A)):
            carried.matrices = Matrices(run.data.Q, run.data.A)
        return Folding(run.data, carried.matrices, run.tick)

    @property
    def previous(self) -> Result | None:
        """The last result, if it can serve as a start."""
        last = self.carried.previous
        fits = last and last.certificate is None and (len(last.x), len(last.y)) == (self.data.n, self.data.m)
        return last if fits else None

    def _prepare(self, run: Run) -> Prepared:
        if self._prepared is None:
            self._prepared = plain.prepare(run, self.carried.prepared)
        return self._prepared

    def _other_starts(self, prepared: Prepared) -> list[Start]:
        """The model's prediction and the previous solution."""
        if self._offers is None:
            predict = self.carried.predict
            self._offers = predict(prepared, self.run) if predict else []
            if (previous := self.previous) and not self.carried.warm_starts.back_off.skips_turn():
                point = prepared.to_scaled(previous.x, previous.y)
                self._offers.append(Start("previous", *point, previous.primal_weight, near=True, eager=True))
        return self._offers

    @np.errstate(all="ignore")
    def is_best_start(self, point: Point) -> bool:
        """Whether it measures better than zero, the model's prediction and the previous solution."""
        with contextlib.suppress(Stop):
            check_sides(self.run)
            trial = Run(self.run.data, dataclasses.replace(self.settings, verbose=False), self.run.clock)
            prepared = self._prepare(trial)
            offer = Start("offered", *prepared.to_scaled(*point))
            return choose_start(prepared, trial, [offer, *self._other_starts(prepared)]) is offer
        return False

    def result(self, status: Status) -> Result:
        """After a time limit, a factorisation may still be running on what was prepared, so that is not kept."""
        self.carried.prepared = None if status == Status.TIME_LIMIT else self._prepared or self.carried.prepared
        if status == Status.OPTIMAL:
            self.carried.warm_starts.note(self.run)
        return self.run.result(status)
