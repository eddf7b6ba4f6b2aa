"""A run of solves with the same options. Whatever still holds from one problem is reused for the next."""

import contextlib
import dataclasses
import functools
import threading
from collections.abc import Callable
from time import perf_counter
from typing import Any, TypeVar

import numpy as np

from l2qp.devices import fallback_note, reporting_failure
from l2qp.errors import DeviceError
from l2qp.hosts.completion import completed
from l2qp.inputs.arrays import as_vector
from l2qp.jit import Signs, Vector
from l2qp.jit.kernels import now
from l2qp.learn.model import TOO_SMALL, Model, experience_of, guess_active_set, predicted_starts, resolve
from l2qp.linalg.sparse import Csr
from l2qp.problem.data import Data, sharing
from l2qp.problem.qp import QP
from l2qp.reduce.prepared import Prepared
from l2qp.solver import loop
from l2qp.solver.clock import Clock, Stop
from l2qp.solver.log import Log
from l2qp.solver.result import Check, Result, Status, build_result
from l2qp.solver.run import Run
from l2qp.solver.settings import Settings, parse_settings
from l2qp.solver.start import Point, Start, choose_start
from l2qp.solver.working_set import small
from l2qp.solver.working_set.engine import SEARCH_WORK, Engine, cold_budget, is_small
from l2qp.solver.working_set.metric import metric_at
from l2qp.solver.working_set.rounds import Outcome

Value = TypeVar("Value")
Solved = tuple[Data, Result, float]  # A problem that the loop solved, its result, and the work that it took.
Answer = tuple[Vector, Vector, Vector]

OPTIMAL, new_tuple = Status.OPTIMAL, tuple.__new__  # A small re-solve notices the time to look them up.


def parse_options(options: dict[str, Any]) -> tuple[Settings, Model | None]:
    rest = options.copy()
    model = rest.pop("model", "default")
    try:
        settings = _known_settings(**rest)
    except TypeError:  # A value cannot be hashed.
        settings = parse_settings(rest, ["model"])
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


def reported(outcome: Outcome, qp: QP) -> Outcome:
    """With the objective as the user wrote it."""
    status, objective, residuals, spent = outcome
    return status, (objective + qp.constant) * (-1 if qp.maximize else 1), residuals, spent


class Session:
    """A problem goes to the working-set method if that has a guess or needs none, and what is left to the loop."""

    def __init__(self, settings: Settings, model: Model | None) -> None:
        self.settings, self.model = settings, model
        self.previous: Result | None = None
        self.abandon: threading.Event | None = None
        self.engine: Engine | None = None
        self.is_settled, self.device_note = False, ""
        self._experience, self._solves = experience_of(model), 0  # The latter with the present engine.
        self._data: Data | None = None
        self._prepared: Prepared | None = None
        self._unlearned: Solved | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy starts afresh, as factorisations hold addresses."""
        return Session, (self.settings, self.model)

    @property
    def hessian(self) -> Csr | None:
        """The last Q, which need not be checked again."""
        return self._data.Q if self._data else None

    def solve(self, qp: QP, began: float, start: Point | None = None, warm: bool = True) -> Result:
        """`began` is when the call began. With `warm`, the last result is a candidate start."""
        data, last, engine = qp._data, self._data, self.engine
        if last and (data.Q is not last.Q or data.A is not last.A):
            data = sharing(data, last)
            if not warm and (data.Q is not last.Q or data.A is not last.A):  # Then it has nothing to do with the last.
                engine = self.engine = self._unlearned = None
        if engine is None or self._unlearned or engine.rest_left or engine.shape != (len(data.c), len(data.b)):
            engine, data = self._engine_for(data, began) if self.settings.allows_working_set else (None, data)
        self._data = data
        result = self._solve_by_working_set(engine, qp, data, began, start) if engine else None
        if result is None:
            result = self._solve_in_full(qp, data, began, start, self.previous if warm else None)
            if engine and result.status == Status.OPTIMAL:
                engine.rest()
        self.previous = result
        is_taught = not self._experience or self._solves >= 2
        is_plain = self.settings.time_limit is None and is_taught and not self.settings.verbose
        self.is_settled = bool(engine and is_plain and not self._unlearned and engine.is_settled)
        return result

    def solve_with_offer(self, qp: QP, began: float, partial: Vector) -> Result:
        """These entries of x, with NaN for the others, are the start only if no other one on offer is better."""
        data, point, is_best = qp._data, completed(qp._data, partial), False
        run = Run(data, dataclasses.replace(self.settings, verbose=False, device="cpu"), self._clock(began))
        with contextlib.suppress(Stop), np.errstate(all="ignore"):
            prepared = loop.prepare(run)
            offer = Start("offered", *prepared.to_scaled(*point))
            is_best = choose_start(prepared, run, [offer, *self._offers(prepared, run, None, self.previous)]) is offer
        result = self.solve(qp, began, point if is_best else None)
        if not is_best:
            result.start_note = "; ".join(filter(None, [result.start_note, "the given values were not the best start"]))
        return result

    def solve_again(self, qp: QP) -> Result:
        """While `is_settled`, with the last problem's rows. With cold caches, each line here is a microsecond."""
        began = perf_counter()
        if not (answer := self.engine.solve_again(qp._data)):  # type: ignore[union-attr]
            return self.solve(qp, now())
        point, outcome = answer
        self._data, self.is_settled = qp._data, outcome[3][3] <= SEARCH_WORK
        if qp._constant or qp._maximize:
            outcome = reported(outcome, qp)
        self.previous = result = self.solved_at_once(point, outcome, "previous", 0.0, 0.0, perf_counter() - began)
        return result

    def on_device(self, attempt: Callable[[Settings], Value]) -> Value:
        """If the GPU of device="auto" fails, the attempt is made again on the CPU, and so are all later ones."""
        if not self.device_note:
            try:
                with reporting_failure():
                    return attempt(self.settings)
            except DeviceError as error:
                self.device_note = fallback_note(error, self.settings.device)
        return attempt(dataclasses.replace(self.settings, device="cpu"))

    def _clock(self, began: float) -> Clock:
        return Clock(self.settings.time_limit, began, self.abandon)

    def _offers(self, prepared: Prepared, run: Run, start: Point | None, previous: Result | None) -> list[Start]:
        if start:
            return [Start("user", *prepared.to_scaled(*start), near=True, eager=True)]
        (starts,) = predicted_starts(self.model, [(prepared, run)])
        if previous and previous.certificate is None and (len(previous.x), len(previous.y)) == (run.data.n, run.data.m):
            point = prepared.to_scaled(previous.x, previous.y)
            starts.append(Start("previous", *point, previous.primal_weight, near=True, eager=True))
        return starts

    def _solve_in_full(self, qp: QP, data: Data, began: float, start: Point | None, previous: Result | None) -> Result:
        earlier, self._prepared, made = self._prepared, None, []

        def prepare(run: Run) -> Prepared:
            made.append(loop.prepare(run, earlier))
            return made[-1]

        def attempt(settings: Settings) -> tuple[Run, Status]:
            run = Run(data, settings, self._clock(began), qp.constant, qp.maximize)
            return run, loop.solve(run, lambda prepared: self._offers(prepared, run, start, previous), prepare)

        run, status = self.on_device(attempt)
        if status != Status.TIME_LIMIT:  # Then, as after Ctrl-C, a factorisation may still be running.
            self._prepared = made[0] if made else earlier
        result = run.result(status)
        result.device_note = self.device_note
        if result.status == Status.OPTIMAL:
            self._unlearned = data, result, run.whole_work
        return result

    def _engine_for(self, data: Data, began: float) -> tuple[Engine | None, Data]:
        """What the loop has solved is learned only now, so that a single solve never pays for it."""
        engine, solved, self._unlearned = self.engine, self._unlearned, None
        if solved and (solved[0].n, solved[0].m) != (data.n, data.m):
            solved = None
        if engine is None or engine.shape != (data.n, data.m):
            engine, data = self._new_engine(data, solved, began)
            self.engine, self._solves = engine, 0
        if engine and solved:
            engine.take_solution(*solved)
        if engine and engine.rest_left:
            engine.rest_left -= 1
            return None, data
        return engine, data

    def _new_engine(self, data: Data, solved: Solved | None, began: float) -> tuple[Engine | None, Data]:
        if self._experience and self._experience.fits(data):
            with contextlib.suppress(Stop):
                return self._experience.engine(data, self.settings, began)
        elif solved:
            return Engine(solved[0], self.settings, metric_at(solved[0], solved[1].x, solved[1].y), 0.0), data
        elif is_small(data):
            return Engine(data, self.settings, None, cold_budget(data)), data
        return None, data

    def _guess(self, engine: Engine, data: Data) -> tuple[str, Signs | None]:
        """Where the working set comes from, and the set itself unless the engine has it already."""
        experience, self._solves = self._experience, self._solves + 1
        if not (experience and self.model and experience.fits(data)):
            return "previous" if engine.is_warm else "cold", engine.remembered_guess(data)
        if self._solves == 2:
            experience.teach(engine)
        if self._solves == 1 or engine.descends:
            return "model", None if engine.descends else guess_active_set(self.model, data)
        if (guess := engine.remembered_guess(data)) is None:
            return "previous", None
        return "model", guess_active_set(self.model, data) if experience.guess == "network" else guess

    def solve_arrays(self, arrays: tuple[Any, ...], began: float) -> Result | None:
        """A small dense problem, as qpsolvers holds it. None if it must be converted and go to `solve`."""
        if (
            self._experience
            or not small.suits(self.settings)
            or not (answer := small.solve_arrays(self.settings, *arrays))
        ):
            return None
        return self.solved_at_once(*answer, "cold", 0.0, 0.0, now() - began)

    def solved_at_once(
        self, point: Answer, outcome: Outcome, start: str, setup: float, guessing: float, total: float
    ) -> Result:
        """The result of the working-set method, given its seconds."""
        _, objective, (primal, dual, gap), spent = outcome
        check = new_tuple(Check, (spent[0], total, "finish", objective, primal, dual, gap))
        times = {"setup": setup, "predict": guessing, "steps": 0.0, "finish": total - setup - guessing, "total": total}
        note = TOO_SMALL if start == "cold" and self.model else ""
        weight = self.settings.primal_weight or (self.previous.primal_weight if self.previous else 1.0)
        return build_result(OPTIMAL, point, check, times, spent[1], start, note, weight, [check])

    def _solve_by_working_set(
        self, engine: Engine, qp: QP, data: Data, began: float, start: Point | None
    ) -> Result | None:
        settings, guessing = self.settings, now()
        guess: Signs | None
        if start:
            engine.start_from(data, *start)
            kind, guess = "user", engine.state
        elif self._experience or engine.members:
            kind, guess = self._guess(engine, data)
        else:
            kind, guess = "previous" if engine.is_warm else "cold", None
        ready = now() if kind == "model" else guessing
        if settings.time_limit is not None and now() - began >= settings.time_limit:
            return None
        if (answer := engine.solve(data, guess, began, self.abandon)) is None:
            return None
        point, outcome = answer
        if qp._constant or qp._maximize:
            outcome = reported(outcome, qp)
        result = self.solved_at_once(point, outcome, kind, guessing - began, ready - guessing, now() - began)
        if settings.verbose:
            Log().whole(data, settings, result)
        return result
