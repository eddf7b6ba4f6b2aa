"""One solve after another by the working-set method, for problems of one shape. Counted work decides everything."""

import contextlib
import math
import threading

import numpy as np

from l2qp.jit import Signs, Vector
from l2qp.optimality.active import active_set
from l2qp.problem.data import Data, sharing
from l2qp.problem.projections import clamp
from l2qp.solver.run.clock import Clock, Stop
from l2qp.solver.settings import Settings
from l2qp.solver.working_set.base import SLICE, Allowance, Base
from l2qp.solver.working_set.bases import Bases
from l2qp.solver.working_set.guesses import Guesses, Prior
from l2qp.solver.working_set.kernel import rounds
from l2qp.solver.working_set.kernel.workspace import Ending, Outcome
from l2qp.solver.working_set.regularization import regularization_at

HISTORY_SHARE, BASES_SHARE = 0.125, 0.75  # Of the memory limit. The rest is left to what other methods keep.
SOLVE_SLOWNESS = 2  # Factorisations and their solves take this much longer for each multiply-add than pivots do.
SOLVED = int(Ending.SOLVED)

Point = tuple[Vector, Vector, Vector]  # x, y and z.


class Engine:
    """`budget` is the work that one solve may take. An engine `is_warm` once it has a working set worth keeping."""

    def __init__(
        self,
        data: Data,
        settings: Settings,
        base: Base,
        budget: float,
        prior: Prior | None = None,
        by_gradient: bool = False,
    ) -> None:
        self.settings, self.budget, self.shape = settings, budget, (len(data.c), len(data.b))
        self.bases = Bases(base)
        self.guesses = Guesses(sum(self.shape), HISTORY_SHARE * settings.memory_limit, prior, by_gradient)
        self.is_warm = prior is not None
        self.pivot_budget = math.inf  # For the part of the work that serves no later solve.
        self.abandon: threading.Event | None = None
        self.outcome = Outcome()  # Of the last solve.
        self._data, self._needs_regularization = data, False

    @property
    def working_set(self) -> Signs:
        return self.bases.current.space.working_set

    @property
    def size_in_bytes(self) -> int:
        history = self.guesses.history
        return self.bases.size_in_bytes + (0 if history is None else history.size_in_bytes)

    @property
    def whole_work(self) -> float:
        """Of the last solve, in the units of the other methods."""
        return self.outcome.pivot_work + SOLVE_SLOWNESS * (self.outcome.work - self.outcome.pivot_work)

    def take_solution(self, data: Data, x: Vector, y: Vector, budget: float) -> None:
        """Go on from what another method found."""
        self.budget = budget
        if self._needs_regularization:
            self.bases = Bases(Base.new(data, regularization_at(data, x, y, may_be_definite=False)))
            self._data, self._needs_regularization = data, False
        self.start_from(data, x, y)

    @np.errstate(all="ignore")
    def start_from(self, data: Data, x: Vector, y: Vector) -> Signs:
        """Returns the working set of that point."""
        x, y = clamp(data, x, y)
        self.working_set[:] = active_set(data, x, y, data.Q.dot(x) + data.c - data.A.transposed_dot(y))
        self.bases.current.move_to(np.concatenate([x, y]))
        self.is_warm = True
        return self.working_set

    def propose(self, data: Data) -> Signs | None:
        return self.guesses.propose(data, self._data, self.working_set)

    def solve(self, data: Data, guess: Signs | None, began: float) -> Point | None:
        """From the guess, or else from the last working set. None if it falls short within its budget.

        If `outcome.is_infeasible`, y is the proof.
        """
        bases, guesses, last, self._data = self.bases, self.guesses, self._data, data
        is_far = not self.is_warm
        if data.Q is not last.Q or data.A is not last.A or data.I_y is not last.I_y:
            is_far |= self._note_matrices(data, last)
        if guess is not None:
            bases.adopt(guess, data, self._allowance(began))
        elif guesses.by_gradient:
            guesses.guess_by_gradient(data, bases.current.space)
            is_far = False
        (n, m), space = self.shape, bases.current.space
        point = x, y, z = np.empty(n), np.empty(m), np.empty(n)
        self.outcome = space.outcome
        ending = rounds.solve(
            data, space, self.settings.limits, is_far, SLICE if self.budget > SLICE else int(self.budget), x, y, z
        )
        if ending != SOLVED:
            ending = self._resume(ending, data, point, self._allowance(began))
            if ending == Ending.INFEASIBLE:
                return point
            if ending != SOLVED:
                self._recover(ending, data)
                return None
        self.is_warm = True
        if bases.has_ties:
            bases.release_ties(z, data, self._allowance(began))
        if guesses.learn(data, space.working_set, self.outcome, guess is not None) and guesses.history:
            bases.review(guesses.history, self.outcome.pivot_work, data, self._allowance(began))
        return point

    def note_problem(self, data: Data) -> None:
        """The kernel has gone on to this one by itself, and has kept the present base up to date."""
        last, self._data = self._data, sharing(data, self._data)
        if not (self._data.Q is last.Q and self._data.A is last.A):
            self.bases.others = []
            self.guesses.note_new_matrices(data)

    def _allowance(self, began: float) -> Allowance:
        clock = Clock(self.settings.time_limit, began, self.abandon)
        return Allowance(clock, work=self.budget, bytes=BASES_SHARE * self.settings.memory_limit)

    def _note_matrices(self, data: Data, last: Data) -> bool:
        """Returns whether they differ. Equal ones are the same objects, as `Memory.admit` leaves them."""
        has_new_rows = not (data.A is last.A and (data.I_y is last.I_y or np.array_equal(data.I_y, last.I_y)))
        if not has_new_rows and data.Q is last.Q:
            return False
        self.bases.forget_factors(has_new_rows)
        self.guesses.note_new_matrices(data)
        return True

    def _has_budget_left(self) -> bool:
        return self.outcome.work < self.budget and self.outcome.pivot_work < self.pivot_budget

    def _resume(self, ending: Ending, data: Data, point: Point, allowance: Allowance) -> Ending:
        """Give the kernel what it asks for, and look at the clock between slices of its work."""
        base, outcome = self.bases.current, self.outcome
        with contextlib.suppress(Stop):
            while self._has_budget_left() and base.supply(ending, data, allowance):
                allowance.clock.tick()
                pause = int(min(self.budget, outcome.work + SLICE))
                ending = rounds.resume(data, base.space, self.settings.limits, pause, *point)
        self.bases.trim(allowance.bytes)
        return ending

    def _recover(self, ending: Ending, data: Data) -> None:
        """A failure leaves the working set and the point anywhere, so go back to the base."""
        base = self.bases.current
        self.working_set[:] = base.space.in_base * (self.working_set | 1)
        base.move_to(0.0)
        self._needs_regularization |= ending == Ending.SINGULAR
        self.guesses.note_failure(data, self.budget / 2 if ending == Ending.PAUSED else 0.0)
        if ending == Ending.FAILED:  # The Schur complement may be to blame.
            base.space.state.is_factored = False
