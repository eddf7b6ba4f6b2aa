"""The record of one solve: its limits, its history, and the best point as measured on the original data."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from l2qp.jit import Vector
from l2qp.optimality.active import active_set
from l2qp.optimality.lengths import RESOLUTION, rounding_length
from l2qp.optimality.measure import Evaluator, Measured
from l2qp.optimality.residuals import Residuals
from l2qp.problem.data import Data
from l2qp.problem.projections import clamp
from l2qp.solver.result import Check, Effort, Result, Status, joined_notes
from l2qp.solver.run.callback import asks_to_stop
from l2qp.solver.run.clock import Clock, Stop
from l2qp.solver.run.log import Log
from l2qp.solver.settings import Settings

SETUP_WORK, SETUP_PER_ENTRY = 8e5, 100  # Python's share of a solve, and that of presolve and scaling.
FAR_NEARER = 0.01  # Of the violation at a cold start, for a point to be the better answer whatever its gap.
HISTORY_ROWS = 4096  # A longer history is thinned to every other row.


class Excess(NamedTuple):
    """Multiples of the tolerance, at least 1: in the three residuals, and once they pass, in the stopping test."""

    residual: float = math.inf
    kkt: float = math.inf

    def beats(self, other: "Excess", factor: float) -> bool:
        return self.residual < factor * other.residual or self.kkt < factor * other.kkt


class Judged(NamedTuple):
    """A point of the original problem and its measurements."""

    x: Vector
    y: Vector
    z: Vector
    measured: Measured
    excess: Excess
    is_adrift: bool  # Whether x is larger than anything in the data accounts for.
    inexactness: float  # Of a point that passes, how far it is from being exact to rounding.

    @property
    def rank(self) -> tuple[Excess, bool, float]:
        """The lower the better."""
        return self.excess, self.is_adrift, self.inexactness


class Run:
    """Every candidate answer passes through `offer`, so no phase can make the answer worse or call it optimal."""

    def __init__(
        self,
        data: Data,
        settings: Settings,
        clock: Clock,
        constant: float = 0.0,
        maximize: bool = False,
        evaluator: Callable[[Data], Evaluator] = Evaluator,
        strict: bool = True,
    ) -> None:
        """The three residuals alone end a run that is not `strict`. That is for answers with a check of their own."""
        self._strict = strict
        self.data, self.settings, self.clock = data, settings, clock
        self._constant, self._sense = constant, -1.0 if maximize else 1.0
        self.unit = 1.0  # Of the objective of `data`.
        self.tick, self.call = clock.tick, clock.call
        self.iterations = self.factorizations = 0
        self.work = 0.0  # In multiply-adds on sparse data, about half a nanosecond each. It is counted, never timed.
        self.start, self.start_note, self.weight = "cold", "", 1.0
        self.device = "cpu"
        self.certificate: Vector | None = None
        self.best: Judged | None = None
        self._best_step: Judged | None = None  # The best point but for the starts.
        self.solved = False
        self.resolved: Judged | None = None  # The best point that misses the strict test by rounding alone.
        self.depth = 0  # Of side problems.
        # These ask conclusion.py for a nearby problem, once the run has been stopped.
        self.widths: Vector | None = None
        self.contradiction: Vector | None = None  # The multipliers that the widths come from.
        self.convexified: Data | None = None
        self.may_repair = True
        self.history: list[Check] = []
        self._new_evaluator, self._evaluator = evaluator, evaluator(data)
        self.show: Callable[[Vector], Vector] = lambda x: x  # To a callback, as the caller posed the problem.
        self._efforts: dict[str, Effort] = {}
        self._method, self._method_began = "", (0, 0.0)  # With the iterations and the seconds by then.
        self._callback, self._last_x = settings.callback, data.c
        self._log = Log() if settings.verbose else None
        if self._log:
            self._log.header(data, settings)

    @property
    def whole_work(self) -> float:
        """With an estimate for the set-up, which is not counted."""
        return self.work + SETUP_WORK + SETUP_PER_ENTRY * (self.data.nnz + self.data.n + self.data.m)

    def excess(self, residuals: Residuals) -> float:
        return residuals.excess(self.settings.eps_abs, self.settings.eps_rel)

    def offer(self, x: Vector, y: Vector) -> Judged:
        """Measure a point of the original problem, and keep it if it is the best so far."""
        z, best, self._last_x = np.empty(len(x)), self.best, x
        verdict = self._evaluator.judge(x, y, z, self.settings.tolerance, self._strict)
        excess = Excess(verdict.residual_excess, verdict.kkt_excess)
        judged = Judged(x, y, z, verdict.measured, excess, verdict.is_adrift, verdict.inexactness)
        if best is None or judged.rank < best.rank:
            self.best, self.solved = judged, excess.kkt <= 1
        if self.iterations and (self._best_step is None or judged.rank < self._best_step.rank):
            self._best_step = judged
        is_candidate = (
            excess.residual <= 1 and not self.solved and not (self.resolved and self.resolved.excess <= excess)
        )
        if is_candidate and self._passes_at(judged, RESOLUTION * rounding_length(self.data, self.settings.eps_abs)):
            self.resolved = judged
        return judged

    def _passes_at(self, judged: Judged, resolution: float) -> bool:
        return self._evaluator.passes_at(
            judged.x, judged.y, self.settings.tolerance._replace(resolution=float(resolution))
        )

    def settle(self, resolution: float = 0.0) -> None:
        """The strict test has proved out of reach, so accept a point that is right up to rounding.

        Failing that, accept the best point if it is right to this resolution.
        """
        best = self.best
        if self.solved or best is None:
            return
        if self.resolved:
            self.best, self.solved = self.resolved, True
        elif resolution and best.excess.residual <= 1:
            self._evaluator.measure(best.x, best.y)
            self.solved = self._passes_at(best, resolution)

    def replace_data(self, data: Data, evaluator: Evaluator | None = None) -> None:
        self.data, self._evaluator = data, evaluator or self._new_evaluator(data)
        self.forget_best()

    def forget_best(self) -> None:
        self.best, self._best_step, self.resolved, self.solved = None, None, None, False

    def note(self, text: str) -> None:
        self.start_note = joined_notes(self.start_note, text)

    def use(self, method: str = "", phase: str = "setup") -> None:
        """From now on the steps and the time are this method's, or nobody's."""
        if method != self._method or phase != self.clock.phase:
            self.clock.enter(phase)
            (iterations, seconds), self._method_began = self._method_began, (self.iterations, self.clock.elapsed())
            if name := self._method:
                _, steps, spent = self._efforts.get(name) or Effort(name, 0, 0.0)
                now_iterations, now_seconds = self._method_began
                self._efforts[name] = Effort(name, steps + now_iterations - iterations, spent + now_seconds - seconds)
            self._method = method

    def note_earlier_attempt(self, method: str, phase: str) -> None:
        """The time so far went to a method that works without a run, and failed."""
        self._method, self.clock.phase = method, phase
        self.use()

    def record(
        self,
        phase: str,
        points: Iterable[Sequence[float]],
        iterations: bool = False,
        x: Callable[[], Vector] | None = None,
    ) -> None:
        """Add what was `Measured` at these points to the history, and count each as an iteration if asked.

        `x` gives the point to a callback, if it is not the one that was offered last.
        """
        seconds, history = self.clock.elapsed(), self.history
        for objective, primal, dual, gap in points:
            self.iterations += iterations
            if len(history) == HISTORY_ROWS:
                del history[1::2]
            objective = self._sense * (self.unit * objective + self._constant)
            history.append(Check(self.iterations, seconds, phase, objective, primal, dual, gap))
            if self._log:
                self._log.row(history[-1], self._method)
            if self._callback:
                self._call_back(history[-1], x or (lambda: self._last_x))

    def _call_back(self, check: Check, x: Callable[[], Vector]) -> None:
        """A request to stop takes effect at the next look at the limits, so the point of this check is not lost."""
        assert self._callback
        if asks_to_stop(self._callback, check, self._method, lambda: self.show(x())):
            self._callback, self.clock.is_interrupted = None, True

    def stop_if_solved(self) -> None:
        if self.solved:
            raise Stop(Status.OPTIMAL)

    def allowance(self, wanted: int = 1) -> int:
        """How many of the wanted iterations may be taken. Stops the solve at a limit."""
        if self.iterations >= self.settings.max_iter:
            raise Stop(Status.ITERATION_LIMIT)
        self.clock.tick()
        return min(wanted, self.settings.max_iter - self.iterations)

    def check_limits(self) -> None:
        """Stop the solve at a limit, unless all that is left is to refine its answer."""
        if not self.solved:
            self.allowance()

    @contextlib.contextmanager
    def side_problem(
        self, data: Data, settings: Settings, strict: bool = True, name: str = "auxiliary"
    ) -> Iterator["Run"]:
        """A silent run for an auxiliary problem, which shares this one's limits and counts."""
        side = Run(
            data,
            dataclasses.replace(settings, verbose=False, callback=None, primal_weight=None),
            self.clock,
            evaluator=self._new_evaluator,
            strict=strict,
        )
        side.iterations, side.depth = self.iterations, self.depth + 1
        self.use(name, "finish")
        if self._callback and self.best and self.history:  # It hears of no progress, but can still end the solve.
            best, last = self.best, self.history[-1]
            side._callback = lambda at: self._call_back(
                last._replace(iteration=at.iteration, seconds=at.seconds), lambda: best.x
            )
        try:
            yield side
        finally:
            self.iterations = side.iterations
            self.factorizations += side.factorizations

    def result(self, status: Status) -> Result:
        data = self.data
        if self.best is None:
            x, y = clamp(data, np.zeros(data.n), np.zeros(data.m))
            self.offer(np.nan_to_num(x, posinf=0.0, neginf=0.0), y)
        assert self.best is not None
        best, proven = self.best, {Status.INFEASIBLE: math.inf, Status.UNBOUNDED: -math.inf}
        if self.solved and status not in proven:
            status = Status.OPTIMAL
        # The relative residuals flatter a cold start, at which both objectives vanish.
        if (step := self._best_step) and self.start == "cold" and not (self.solved or status in proven):
            is_nearer = step.measured.primal_residual < FAR_NEARER * best.measured.primal_residual
            best = step if is_nearer and not best.y.any() else best
        self.use(phase=self.clock.phase)
        held = active_set(data, best.x, best.y, best.z)
        result = Result(
            status=status,
            x=best.x,
            y=best.y,
            z=best.z,
            objective=self._sense * proven.get(status, self.unit * best.measured.objective + self._constant),
            iterations=self.iterations,
            factorizations=self.factorizations,
            primal_residual=best.measured.primal_residual,
            dual_residual=best.measured.dual_residual,
            gap=best.measured.gap,
            start=self.start,
            start_note=self.start_note,
            primal_weight=self.weight,
            certificate=self.certificate if status in proven else None,
            times=self.clock.times(),
            history=self.history,
            device=self.device,
            active_rows=held[data.n :] != 0,
            active_bounds=-held[: data.n],
            methods=list(self._efforts.values()),
        )
        if self._log:
            self._log.summary(result)
        return result
