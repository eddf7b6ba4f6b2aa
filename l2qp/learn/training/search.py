"""A search, by validation work, for how the solver should take up a prediction."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

from l2qp.learn.predictor import CONSTANT
from l2qp.learn.training.parts.active_sets import GuessValidation
from l2qp.learn.training.trials import Scored, Validation

# The usual rule; active-set steps at once; interior-point steps at once, with the usual smoothing, more or less.
FIRST_METHODS = ((False, 0.0), (True, 0.0), (True, 1.0), (True, 3.0), (True, 0.3))
WEIGHT_STEP, WEIGHT_STEPS = math.log(3), 4
GAIN = 1.02  # Work is counted in blocks of steps, so a smaller saving is chance.
METHOD_TRIALS, WEIGHT_TRIALS = 3, 3  # What each typically costs, in validations, as hopeless ones are dropped early.


def search_seconds(validation: Validation | GuessValidation) -> float:
    """The time to leave for one checkpoint and a search."""
    return validation.seconds * (1 + METHOD_TRIALS * validation.polish + WEIGHT_TRIALS * validation.sees_the_end)


class Search:
    """Changes one thing at a time, and keeps what saves work."""

    def __init__(
        self,
        best: Scored,
        validation: Validation | GuessValidation,
        seconds_left: Callable[[], float],
    ) -> None:
        self.best, self._validation, self._seconds_left = best, validation, seconds_left

    def run(self) -> Scored:
        self.choose_first_method()
        if self._validation.sees_the_end and not self.best.predictor.smoothing:  # Newton steps have their own weight.
            before = self.best
            self._shift_weight(WEIGHT_STEP, WEIGHT_STEPS)
            self._shift_weight(WEIGHT_STEP / 2, 1)
            if self.best is not before:
                self.choose_first_method()
        return self.best

    def _improves(self, **changes: Any) -> bool:
        candidate = dataclasses.replace(self.best.predictor, **changes)
        scored = self._validation.score(candidate, self._seconds_left(), self.best.work)
        if GAIN * scored.work >= self.best.work:
            return False
        self.best = scored
        return True

    def choose_first_method(self) -> None:
        present = self.best.predictor.eager, self.best.predictor.smoothing
        for eager, smoothing in FIRST_METHODS:
            if self._validation.polish and (eager, smoothing) != present:
                self._improves(eager=eager, smoothing=smoothing)

    def _shift_weight(self, step: float, most: int) -> None:
        for shift in (step * CONSTANT, -step * CONSTANT):
            moves = 0
            while moves < most and self._improves(head=self.best.predictor.head + shift):
                moves += 1
            if moves:
                return
