"""What the parts of a training share: the members, the clock, the progress bar, the history, and the model so far."""

import contextlib
import functools
import math
import os
from collections.abc import Iterable, Iterator
from typing import TypeVar

import numpy as np

from l2qp.distributed import MAX
from l2qp.errors import ProblemError
from l2qp.jit.kernels import now
from l2qp.learn.active_sets import ActiveSets
from l2qp.learn.model import Model, decode, encode, general_model, predictor_of
from l2qp.learn.predictor import Predictor
from l2qp.learn.report import Checkpoint
from l2qp.learn.training.descent import load_optimizer
from l2qp.learn.training.members import Split, prepare_all, read_data, split
from l2qp.learn.training.plan import Plan
from l2qp.machine.progress import progress_bar
from l2qp.problem.data import Data
from l2qp.problem.qp import QP
from l2qp.reduce.prepared import Prepared
from l2qp.solver.learned import Learned
from l2qp.solver.metric.family import LearnedMetric

READING, REPORT, LONGEST_REPORT = 0.15, 0.06, 0.25  # Shares of the time limit.
REPORT_SOLVES = 3  # Time for this many is left in any case, if that is at most half of the limit.
GAIN = 1.04  # A part must save this much.
Item = TypeVar("Item")


class Training:
    """Once it `has_model`, `model()` is the best so far at any time, so an interruption loses nothing."""

    def __init__(self, plan: Plan) -> None:
        load_optimizer()
        self.plan, self.began, self.rng = plan, now(), np.random.default_rng(plan.seed)
        self.members: Split[Data] = Split([], [], [])
        self.step, self.has_model = 0, False
        self.history: list[Checkpoint] = []
        self.solve_seconds = 0.0  # Of the longest cold solve.
        self.predictor: Predictor | None = None
        self.active_sets: ActiveSets | None = None
        self.learned: Learned | None = None
        self.metric: LearnedMetric | None = None

    def model(self) -> Model:
        seconds = self.elapsed() + (self.plan.model.training_seconds if self.plan.model else 0.0)
        predictor = self.predictor or predictor_of(general_model())
        return Model(predictor, tuple(self.history), seconds, None, self.active_sets, self.learned, self.metric)

    def shared(self, model: Model) -> Model:
        """The leader's model, on every rank. Only the leader runs the solver, and so only it knows the best."""
        ranks = self.plan.ranks
        return decode(ranks.share(encode(model)), "sent by rank 0") if ranks.size > 1 else model

    def read(self, problems: Iterable[QP]) -> None:
        self.show("reading problems")
        members = read_data(problems, lambda: self._is_past(self.seconds(READING)))
        if len(set(self.plan.ranks.combine([len(members), -len(members)], MAX) * [1, -1])) > 1:
            raise ProblemError("the ranks were given different numbers of problems; each must be given them all")
        self.members = split(members, self.plan.validation, self.rng)
        self.show("solving them")

    def prepare(self, together: bool) -> Split[Prepared]:
        """Presolved and scaled, as far as the time allows. If all ranks do so `together`, they stop together."""
        deadline = self.elapsed() + self.seconds(READING)
        return prepare_all(self.members, lambda: self._is_past(deadline) if together else self.elapsed() > deadline)

    @functools.cached_property
    def prepared(self) -> Split[Prepared]:
        return self.prepare(together=True)

    def _is_past(self, seconds: float) -> bool:
        return bool(self.plan.ranks.agree(self.elapsed() > seconds))

    def elapsed(self) -> float:
        return now() - self.began

    def left(self) -> float:
        return self.plan.time_limit - self.elapsed()

    def seconds(self, share: float) -> float:
        return share * self.plan.time_limit

    def left_before_report(self) -> float:
        reserve = min(REPORT_SOLVES * self.solve_seconds, self.seconds(0.5))
        return min(self.seconds(1 - REPORT), self.plan.time_limit - reserve) - self.elapsed()

    def while_in_time(self, items: list[Item], share: float) -> Iterator[Item]:
        """The first in any case."""
        deadline = now() + self.seconds(share)
        for item in items:
            yield item
            if now() > deadline:
                return

    @contextlib.contextmanager
    def showing_progress(self) -> Iterator[None]:
        layout = "training: {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
        with progress_bar(self.plan.verbose, total=1.0, bar_format=layout) as self._bar:
            yield

    def show(self, text: str) -> None:
        self._bar.set_postfix_str(text, refresh=False)
        self._bar.update(0)

    def count_step(self, share_done: float) -> None:
        self.step += 1
        self._bar.update(min(share_done, 1.0) - self._bar.n)

    def note_checkpoint(self, work: float, stage: str, loss: float = math.nan) -> None:
        self.history.append(Checkpoint(self.step, self.elapsed(), loss, float(work), stage))

    def begin_saving(self) -> None:
        """An older model stays in the file until a new one has been validated."""
        self.has_model = True
        if self.plan.path is not None and not os.path.exists(self.plan.path):
            self.save()

    def save(self) -> None:
        if self.plan.path is not None:
            self.model().save(self.plan.path)
