"""Tries each part of a model for folded problems in turn, and keeps those that save work on held-out members."""

import contextlib
import dataclasses
import math
import os
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import numpy as np

from l2qp.jit.kernels import now
from l2qp.learn.active_sets import ActiveSets
from l2qp.learn.model import Model, general_model, learned_of, predictor_of, prepare_next
from l2qp.learn.report import Checkpoint
from l2qp.learn.training.active_sets import MAX_CANDIDATES, GuessValidation, learn_active_sets
from l2qp.learn.training.base import READING, Training
from l2qp.learn.training.folded.cases import Case
from l2qp.learn.training.folded.directions import directions_of
from l2qp.learn.training.folded.schedule import ScheduleSearch, first_schedule
from l2qp.learn.training.members import Split, read_data, split
from l2qp.optimality.active import active_set
from l2qp.problem.data import Data
from l2qp.problem.qp import QP, wrap
from l2qp.reduce.prepared import Prepared
from l2qp.reduce.survey import size_of
from l2qp.solver.clock import Stop
from l2qp.solver.folded import methods_for
from l2qp.solver.learned import Learned
from l2qp.solver.pdqp.primal_dual import PrimalDual
from l2qp.solver.pdqp.step_sizes import present_roles
from l2qp.solver.quasi_newton import QuasiNewton
from l2qp.solver.task import Carried

# Shares of the time limit. The schedule gets what the others leave.
VALIDATION_CASES, TRAINING_CASES, TRACES, ACTIVE_SETS = 0.03, 0.05, 0.04, 0.4
MOST_CASES, CASE_BYTES, BYTES_PER_ENTRY = 32, 1.5e9, 120  # For validation, and again for training.
LEAST_CASES = 6
GAIN = 1.04  # A part must save this much.
ACTIVE_SET_WORK = 0.5  # Of a cold solve's. Its counted work leaves out more than that of the steps does.
CHECKPOINT_SOLVES = 30  # What a checkpoint of the schedule takes, beside its validation.
Item = TypeVar("Item")


class FoldedTraining(Training):
    """The leader does all of it, as nearly all is compiled code on the CPU."""

    members: Split[Data] = Split([], [], [])
    _best: Learned | None = None
    _active_sets: ActiveSets | None = None
    _least_work = 1.0

    @property
    def held_out(self) -> list[Data]:
        return self.members.test

    def model(self) -> Model:
        general, history = predictor_of(general_model()), tuple(self.history)
        return Model(general, history, self._seconds_in_all(), None, self._active_sets, self._best or Learned())

    def _run(self, problems: Iterable[QP]) -> None:
        plan, self.has_model = self.plan, True
        if not plan.ranks.leads:
            return
        members = read_data(problems, lambda: self.elapsed() > self._seconds(READING))
        self.members, self._carried = split(members, plan.validation, self.rng), Carried()
        if plan.path is not None and not os.path.exists(plan.path):
            self._save()
        with np.errstate(all="ignore"), contextlib.suppress(Stop):  # The time is up.
            self._bar.set_postfix_str("solving them")
            self._validation = self._solved(self.members.validation, VALIDATION_CASES)
            self._training = self._solved(self.members.training, TRAINING_CASES)
            # A schedule that suits hard members loses little on easy ones, but the reverse leaves a slow tail.
            self._training.sort(key=lambda case: -case.cold.iterations)
            del self._training[max(len(self._training) // 3, LEAST_CASES) :]
            if self._validation and self._training:
                self._train()

    def _solved(self, members: list[Data], share: float) -> list[Case]:
        """Those that have the same kinds of costs as the first one that was solved."""
        cases, size = list[Case](), 0.0
        for data in self._while_in_time(members[:MOST_CASES], share):
            if (size := size + BYTES_PER_ENTRY * size_of(data)) > CASE_BYTES and cases:
                break
            with contextlib.suppress(Stop):
                case = Case(data, self.plan.settings, self._carried, now() + self._left_before_report())
                self._solve_seconds = max(self._solve_seconds, case.seconds)
                if case.cold.solved and case.cold.iterations:
                    self._best = self._best or Learned(present_roles(case.problem))
                    cases += [case] * np.array_equal(self._best.roles, present_roles(case.problem))
        return cases

    def _while_in_time(self, items: list[Item], share: float) -> Iterator[Item]:
        """The first in any case."""
        deadline = now() + self._seconds(share)
        for item in items:
            yield item
            if now() > deadline:
                return

    def _train(self) -> None:
        plan, first = self.plan, self._training[0]
        given = learned_of(plan.model)
        if given and self._best and np.array_equal(given.roles, self._best.roles):
            self._try(given, "given")
        matrices = first.problem.matrices
        is_fixed = plan.specialize and all(
            case.problem.matrices is matrices for case in self._training + self._validation
        )
        method = next(methods_for(first.problem, first.new_run()))
        if plan.specialize and plan.settings.allows_working_set and self._shares_active_sets():
            self._learn_active_sets()
        if isinstance(method, QuasiNewton) and is_fixed:
            self._try(
                self._learned._replace(directions=directions_of(first, self.rng, first.new_run().tick)),
                "directions",
            )
        if isinstance(method, PrimalDual) and plan.steps != 0:
            self._train_schedule()

    @property
    def _learned(self) -> Learned:
        assert self._best
        return self._best

    def _try(self, learned: Learned, stage: str, loss: float = math.nan, most_work: float | None = None) -> bool:
        """By default, it is kept if it is clearly better than the best so far."""
        work = math.exp(np.mean([case.log_work(learned) for case in self._validation]))
        self.history.append(Checkpoint(self.step, self.elapsed(), loss, work, stage))
        if is_kept := work <= (most_work or self._least_work / GAIN):
            self._best, self._least_work = learned, work
            self._save()
        self._bar.set_postfix_str(f"{stage}, solver work {self._least_work:.2f} of a cold start's")
        return is_kept

    def _train_schedule(self) -> None:
        traces = [case.trace(self._learned) for case in self._while_in_time(self._training, TRACES)]
        schedule = self._learned.schedule or first_schedule(traces, self._training[0].steps(self._learned)[0])
        search = ScheduleSearch(self._learned._replace(schedule=schedule), self._training, self.rng)
        solve_seconds = float(np.mean([case.seconds for case in self._training]))
        closing = solve_seconds * (CHECKPOINT_SOLVES + len(self._validation))
        without = self._least_work
        for share in (0.5, 1.0):
            seconds = share * (self._left_before_report() - closing / share)
            loss = self._repeat(lambda progress: search.generation(), seconds, 0.5)
            if found := search.best():
                self._try(
                    self._learned._replace(schedule=found), "schedule", loss, min(without / GAIN, self._least_work)
                )

    def _repeat(self, step: Callable[[float], float], seconds: float, share_of_steps: float) -> float:
        """Until the time or the steps are used up. Returns the mean of the later losses."""
        began, losses, count = now(), list[float](), share_of_steps * (self.plan.steps or math.inf)
        while seconds > 0 and (progress := max((now() - began) / seconds, len(losses) / count)) < 1:
            losses.append(step(progress))
            self.step += 1
            self._bar.update(min(self.elapsed() / self.plan.time_limit, 1.0) - self._bar.n)
        return float(np.mean(losses[len(losses) // 2 :])) if losses else math.nan

    def _shares_active_sets(self) -> bool:
        """Whether two members differ in few enough constraints for the working-set method."""
        sets = []
        for case in (self._training[0], self._validation[0]):
            assert case.cold.best
            data, (x, y, *_) = case.data, case.cold.best
            sets.append(active_set(data, x, y, data.Q.dot(x) + data.c - data.A.transposed_dot(y)))
        return len(sets[0]) == len(sets[1]) and int(np.count_nonzero(sets[0] != sets[1])) <= MAX_CANDIDATES

    def _learn_active_sets(self) -> None:
        settings, prepared = self.plan.settings, list[Prepared]()
        members = self.members.validation[:MOST_CASES] + self.members.training
        for data in self._while_in_time(members, READING):
            with contextlib.suppress(Stop):
                prepared.append(prepare_next(wrap(data), prepared))
        held = min(len(self.members.validation), MOST_CASES, len(prepared) // 2)
        if held and (active_sets := learn_active_sets(prepared[held:], settings, self._seconds(ACTIVE_SETS))[0]):
            guesses = GuessValidation(active_sets, prepared[:held], settings, self._seconds(VALIDATION_CASES))
            self.history.append(
                Checkpoint(self.step, self.elapsed(), math.nan, float(guesses.plain_work), "active sets")
            )
            if guesses.plain_work < ACTIVE_SET_WORK:
                self._active_sets = dataclasses.replace(active_sets, guess=guesses.plain_guess)
                self._save()
