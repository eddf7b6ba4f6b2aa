"""What the working-set method keeps of a stream of problems, whichever method solved them."""

import contextlib
import threading
from collections.abc import Callable

from l2qp.problem.data import Data
from l2qp.solver.clock import Stop
from l2qp.solver.settings import Settings
from l2qp.solver.working_set.back_off import BackOff
from l2qp.solver.working_set.base import Base
from l2qp.solver.working_set.changes import CHEAP_BUDGET, LIKELY_SHARE, Changes, Solution
from l2qp.solver.working_set.engine import Engine
from l2qp.solver.working_set.regularization import regularization_at

DEAR_FAILURES = 4  # A failure on a large problem counts as so many.

TrainedEngine = Callable[[Data, Settings, float], Engine | None]  # Also given when the solve began.


class Stream:
    def __init__(self, settings: Settings, trained: TrainedEngine | None, abandon: threading.Event | None) -> None:
        self._settings, self._trained, self._abandon = settings, trained, abandon
        self.engine: Engine | None = None
        self.back_off, self._changes = BackOff(), Changes()
        self.has_failed = False  # On the present problem.
        self._solution: Solution | None = None

    def note_solution(self, solution: Solution) -> None:
        """It is learned only when another problem comes, so that a single solve never pays for that."""
        self._solution = solution
        if self.has_failed:  # Where no method finds a solution, this one is not to blame.
            for _ in range(1 if solution.budget <= CHEAP_BUDGET else DEAR_FAILURES):
                self.back_off.note_failure()

    def change_settings(self, settings: Settings) -> None:
        self._settings = settings
        if self.engine:
            self.engine.settings = settings

    def forget(self) -> None:
        self.engine = self._solution = None

    def begin_with(self, engine: Engine | None) -> None:
        self.engine = engine
        self.back_off.reset()
        if engine:
            engine.abandon = self._abandon

    def has_guess_for(self, data: Data, began: float) -> bool:
        """Whether `engine` should try this problem. If not, there is none, or it is backing off after failures."""
        solution, shape, self.has_failed = self._solution, (len(data.c), len(data.b)), False
        if self.engine and self.engine.shape == shape and not (solution or self.back_off.turns_to_skip):
            return True
        self._solution = None
        if solution and (solution.data.n, solution.data.m) != shape:
            solution = None
        if solution and not (solution := self._with_budget(solution, data)).budget:
            return False
        if self.engine is None or self.engine.shape != shape:
            self.begin_with(None)
            with contextlib.suppress(Stop):
                self.begin_with(self._new_engine(data, solution, began))
        if self.engine and solution:
            self.engine.take_solution(*solution)
            self.engine.pivot_budget = max(LIKELY_SHARE * self.engine.budget, CHEAP_BUDGET)
        return self.engine is not None and not self.back_off.skips_turn()

    def _with_budget(self, solution: Solution, data: Data) -> Solution:
        """A model, or gradient steps, may well guess better than that solution does."""
        if self._trained is not None or not data.m:
            return solution
        return solution._replace(budget=self._changes.budget_for(solution, data))

    def _new_engine(self, data: Data, solution: Solution | None, began: float) -> Engine | None:
        if self._trained and (engine := self._trained(data, self._settings, began)):
            return engine
        if solution is None:
            return None
        regularization = regularization_at(solution.data, solution.x, solution.y)
        return Engine(solution.data, self._settings, Base.new(solution.data, regularization), solution.budget)
