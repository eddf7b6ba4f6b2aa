"""Members that are folded once and solved many times, and what the adaptive rules do on them."""

import contextlib
import dataclasses
import math
from typing import NamedTuple

import numpy as np

from l2qp.jit import Table, Vector
from l2qp.jit.kernels import now
from l2qp.learn.training.trials import MAX_ITERATIONS, OVERRUN
from l2qp.optimality.measure import Evaluator
from l2qp.problem.data import Data
from l2qp.problem.qp import wrap
from l2qp.solver.clock import Clock, Stop
from l2qp.solver.folded import cold_point, methods_for, primal_dual_steps, started
from l2qp.solver.learned import Learned
from l2qp.solver.loop import Outcome
from l2qp.solver.pdqp.primal_dual import PrimalDual
from l2qp.solver.pdqp.step_sizes import Role
from l2qp.solver.run import Run
from l2qp.solver.settings import Settings
from l2qp.solver.task import Carried, Task


class Trace(NamedTuple):
    """Of a solve by the adaptive rules."""

    steps: Vector  # At each measurement.
    weights: Table  # Their logarithms there, relative to the first guess.


class Case:
    """It is solved cold when it is made. Everything raises `Stop` at the deadline, and runs on the CPU."""

    def __init__(self, data: Data, settings: Settings, carried: Carried, deadline: float) -> None:
        began, self.data, self._deadline = now(), data, deadline
        self.settings = dataclasses.replace(
            settings, device="cpu", time_limit=None, verbose=False, max_iter=min(settings.max_iter, MAX_ITERATIONS)
        )
        self.folding = Task(wrap(data), self.settings, began, carried).folding
        self.problem = self.folding.problem
        self.cold = self.solve(None)
        self.seconds = now() - began

    def new_run(self, max_iter: int | None = None) -> Run:
        settings = dataclasses.replace(self.settings, max_iter=max_iter or self.settings.max_iter)
        return Run(self.data, settings, Clock(self._deadline - now()))

    def solve(self, learned: Learned | None, max_iter: int | None = None) -> Run:
        run = self.new_run(max_iter)
        with contextlib.suppress(Stop):
            for method in methods_for(self.problem, run, learned):
                if started(self.folding, run, method, {}).repeat() is Outcome.SOLVED:
                    break
        run.tick()
        return run

    def log_work(self, learned: Learned) -> float:
        """Relative to the cold solve."""
        run = self.solve(learned, OVERRUN * self.cold.iterations + 200)
        return math.log(run.whole_work / self.cold.whole_work) if run.solved else math.inf

    def steps(self, learned: Learned) -> tuple[PrimalDual, float]:
        """At the cold start, and its merit."""
        steps = primal_dual_steps(self.problem, self.new_run(), learned)
        return steps, steps.load(*cold_point(self.problem)).whole

    def miss(self, steps: PrimalDual) -> float:
        """By how many times their point misses the stopping test."""
        return Evaluator(self.data).miss(*self.folding.unfold(*steps.point()), self.settings.tolerance)

    def trace(self, learned: Learned) -> Trace:
        (steps, _), count = self.steps(learned), self.cold.iterations
        counts, weights = [], []
        while steps.taken < count:
            steps.advance()
            counts.append(steps.taken)
            weights.append(np.zeros(len(Role)))
            weights[-1][steps.metric.roles] = np.log(steps.weights / steps.first_weights)
        return Trace(np.array(counts), np.array(weights))
