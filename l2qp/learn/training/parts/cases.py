"""Members that are folded once and solved many times, and what the adaptive rules do on them."""

import contextlib
import dataclasses
import functools
import math

import numpy as np

from l2qp.jit.kernels import now
from l2qp.learn.model import learned_of
from l2qp.learn.training.base import GAIN, Training
from l2qp.learn.training.parts.active_sets import MAX_CANDIDATES
from l2qp.learn.training.trials import MAX_ITERATIONS, OVERRUN
from l2qp.optimality.active import active_set
from l2qp.problem.data import Data
from l2qp.problem.qp import wrap
from l2qp.reduce.survey import size_of
from l2qp.solver.iterating.folded import cold_point, methods_for
from l2qp.solver.iterating.loop import Outcome
from l2qp.solver.iterating.starts import started
from l2qp.solver.learned import NO_ROLES, Learned
from l2qp.solver.method import Method
from l2qp.solver.pdqp.step_sizes import present_roles
from l2qp.solver.run.clock import Clock, Stop
from l2qp.solver.run.record import Run
from l2qp.solver.run.start import Point
from l2qp.solver.settings import Settings
from l2qp.solver.task import Context, Task

VALIDATION_CASES, TRAINING_CASES = 0.03, 0.05  # Shares of the time limit.
MOST_CASES, CASE_BYTES, BYTES_PER_ENTRY = 32, 1.5e9, 120  # For validation, and again for training.
LEAST_CASES = 6


class Case:
    """It is solved cold when it is made. Everything raises `Stop` at the deadline, and runs on the CPU."""

    def __init__(self, data: Data, settings: Settings, context: Context, deadline: float) -> None:
        began, self.data, self._deadline = now(), data, deadline
        self.settings = dataclasses.replace(
            settings, device="cpu", time_limit=None, verbose=False, max_iter=min(settings.max_iter, MAX_ITERATIONS)
        )
        self.folding = Task(wrap(data), self.settings, began, context).fold_problem()
        self.problem = self.folding.problem
        self.cold = self.solve(None)
        self.seconds = now() - began

    @property
    def solution(self) -> Point:
        assert self.cold.best
        return self.cold.best.x, self.cold.best.y

    def new_run(self, max_iter: int | None = None) -> Run:
        settings = dataclasses.replace(self.settings, max_iter=max_iter or self.settings.max_iter)
        return Run(self.data, settings, Clock(self._deadline - now()))

    def solve(self, learned: Learned | None, max_iter: int | None = None, start: Point | None = None) -> Run:
        run = self.new_run(max_iter)
        with contextlib.suppress(Stop):
            for method in methods_for(self.problem, run, learned):
                offers = {"model": start} if start else {}
                if started(self.folding, run, method, cold_point(self.problem), offers).repeat() is Outcome.SOLVED:
                    break
        run.tick()
        return run

    def log_work(self, learned: Learned | None, start: Point | None = None) -> float:
        """Relative to the cold solve."""
        run = self.solve(learned, OVERRUN * self.cold.iterations + 200, start)
        return math.log(run.whole_work / self.cold.whole_work) if run.solved else math.inf


class Cases:
    """Those that are solved in the time, and have the same kinds of costs. They validate the folded parts."""

    def __init__(self, training: Training) -> None:
        self._training, self._context, self._roles = training, Context(), NO_ROLES
        self.validation = self._solved(training.members.validation, VALIDATION_CASES)
        self._all = self._solved(training.members.training, TRAINING_CASES)
        # Weights that suit hard members lose little on easy ones, but the reverse leaves a slow tail.
        hardest = sorted(self._all, key=lambda case: -case.cold.iterations)
        self.training = hardest[: max(len(hardest) // 3, LEAST_CASES)]
        self.are_solved, self.least_work = bool(self.validation and self.training), 1.0
        self.best = training.learned = Learned(self._roles)

    def _solved(self, members: list[Data], share: float) -> list[Case]:
        training, cases, size = self._training, list[Case](), 0.0
        for data in training.while_in_time(members[:MOST_CASES], share):
            if (size := size + BYTES_PER_ENTRY * size_of(data)) > CASE_BYTES and cases:
                break
            with contextlib.suppress(Stop):
                case = Case(data, training.plan.settings, self._context, now() + training.left_before_report())
                training.solve_seconds = max(training.solve_seconds, case.seconds)
                if case.cold.solved and case.cold.iterations:
                    self._roles = self._roles if self._roles.any() else present_roles(case.problem)
                    cases += [case] * np.array_equal(self._roles, present_roles(case.problem))
        return cases

    @functools.cached_property
    def method(self) -> Method:
        """The first that a solve tries."""
        return next(methods_for(self.training[0].problem, self.training[0].new_run()))

    def try_part(self, learned: Learned, stage: str, loss: float = math.nan, most_work: float | None = None) -> None:
        """By default, it is kept if it is clearly better than the best so far."""
        training, work = self._training, math.exp(np.mean([case.log_work(learned) for case in self.validation]))
        training.note_checkpoint(work, stage, loss)
        if work <= (most_work or self.least_work / GAIN):
            self.best = training.learned = learned
            self.least_work = work
            training.save()
        training.show(f"{stage}, solver work {self.least_work:.2f} of a cold start's")

    def try_given_model(self) -> None:
        given = learned_of(self._training.plan.model)
        if given and np.array_equal(given.roles, self.best.roles):
            self.try_part(given, "given")

    def share_active_sets(self) -> bool:
        """Whether two members differ in few enough constraints for the working-set method."""
        sets = []
        for case in (self.training[0], self.validation[0]):
            data, (x, y) = case.data, case.solution
            sets.append(active_set(data, x, y, data.Q.dot(x) + data.c - data.A.transposed_dot(y)))
        return len(sets[0]) == len(sets[1]) and int(np.count_nonzero(sets[0] != sets[1])) <= MAX_CANDIDATES

    def work_from_the_mean(self) -> float:
        """Of a held-out member that starts from the mean of the others' solutions, relative to a cold start."""
        case = self.validation[0]
        if any((other.data.n, other.data.m) != (case.data.n, case.data.m) for other in self._all):
            return math.inf
        x, y = (np.mean(part, 0) for part in zip(*(other.solution for other in self._all), strict=True))
        return math.exp(case.log_work(None, (x, y)))
