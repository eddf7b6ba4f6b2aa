"""What every training has: its clock, its progress bar, its history and its file."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Iterable

import numpy as np
import torch
from tqdm import tqdm

from l2qp.jit.kernels import now
from l2qp.learn.model import Model, decode, encode
from l2qp.learn.report import Checkpoint
from l2qp.learn.training.plan import Plan
from l2qp.problem.data import Data
from l2qp.problem.qp import QP

READING, REPORT = 0.15, 0.06  # Shares of the time limit.
REPORT_SOLVES = 3  # Time for this many is left in any case, if that is at most half of the limit.


class Training(ABC):
    """Once `has_model`, `model()` is the best so far at any time, so an interruption loses nothing."""

    has_model = False

    def __init__(self, plan: Plan, began: float) -> None:
        self.plan, self.began = plan, began
        self.rng = np.random.default_rng(plan.seed)
        self.step = 0
        self.history: list[Checkpoint] = []
        self._solve_seconds = 0.0  # Of the longest cold solve.

    @abstractmethod
    def _run(self, problems: Iterable[QP]) -> None: ...

    @abstractmethod
    def model(self) -> Model: ...

    @property
    @abstractmethod
    def held_out(self) -> list[Data]:
        """For the report."""

    def run(self, problems: Iterable[QP]) -> None:
        layout = "training: {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
        bar = tqdm(total=1.0, bar_format=layout, disable=self.plan.quiet, leave=False)
        with torch.inference_mode(False), torch.enable_grad(), contextlib.closing(bar) as self._bar:
            self._bar.set_postfix_str("reading problems")
            self._run(problems)

    def elapsed(self) -> float:
        return now() - self.began

    def left(self) -> float:
        return self.plan.time_limit - self.elapsed()

    def _seconds(self, share: float) -> float:
        return share * self.plan.time_limit

    def _left_before_report(self) -> float:
        reserve = min(REPORT_SOLVES * self._solve_seconds, self._seconds(0.5))
        return min(self._seconds(1 - REPORT), self.plan.time_limit - reserve) - self.elapsed()

    def _seconds_in_all(self) -> float:
        return self.elapsed() + (self.plan.model.training_seconds if self.plan.model else 0.0)

    def shared(self, model: Model) -> Model:
        """The leader's model, on every rank. Only the leader runs the solver, and so only it knows the best."""
        ranks = self.plan.ranks
        return decode(ranks.share(encode(model)), "sent by rank 0") if ranks.size > 1 else model

    def _save(self) -> None:
        if self.plan.path is not None:
            self.model().save(self.plan.path)
