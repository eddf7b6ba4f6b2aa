"""Which base to solve from: a few are kept, and another is factored once not having it has cost as much."""

import contextlib

import numpy as np

from l2qp.jit import Signs, Vector
from l2qp.problem.data import Data
from l2qp.solver.run.clock import Stop
from l2qp.solver.working_set.base import Allowance, Base
from l2qp.solver.working_set.history import History, central
from l2qp.solver.working_set.kernel import rounds
from l2qp.solver.working_set.regularization import with_ties_released

MAX_BASES = 4
BASE_WORK = 2e6  # What the interpreter adds to making one.
REVIEW = 8  # After so many solves, the base is compared with the most central of twice as many working sets.
NEARER = 0.7  # That set must differ from the others by less than this share of what the base does.


class Bases:
    """`current` holds the last solution and its working set."""

    def __init__(self, first: Base) -> None:
        self.current = first
        self.others: list[Base] = []  # The most recently used first.
        self.regularization = None if first.space.is_definite else first.space.regularization
        self.has_ties = bool(first.space.regularization.is_tied.any())
        self._reviewed_solves = self._pivot_work = 0  # The latter since the last review.
        self._needless_bounds = 0  # The solves in a row that had some.

    @property
    def size_in_bytes(self) -> int:
        return sum(base.size_in_bytes for base in (self.current, *self.others))

    def trim(self, most_bytes: float) -> None:
        while self.others and self.size_in_bytes > most_bytes:
            self.others.pop()

    def forget_factors(self, has_new_rows: bool) -> None:
        """After the matrices have changed. Only the working set is kept."""
        base, self.others = self.current, []
        base.space.state.has_new_Q = True
        base.space.state.has_new_A |= has_new_rows
        base.cost = base.regret = 0.0

    def adopt(self, guess: Signs, data: Data, allowance: Allowance) -> None:
        """Set the working set, on the nearest base, or on a new one if that costs less than to get there by pivots."""
        if self.others:
            is_active = guess != 0
            self._turn_to(
                min(self.current, *self.others, key=lambda one: np.count_nonzero(one.space.in_base != is_active))
            )
        base = self.current
        base.space.working_set[:] = guess
        if base.cost and rounds.departure_work(base.space) > BASE_WORK + base.cost:
            self._factor(guess, data, allowance)

    def review(self, history: History, pivot_work: int, data: Data, allowance: Allowance) -> None:
        """After a solve that pivoted for long, and whose working set is the last of the history."""
        self._pivot_work += pivot_work
        self._reviewed_solves += 1
        if self._reviewed_solves % REVIEW or self._pivot_work <= BASE_WORK:
            return
        base, recent = self.current, history.latest(min(2 * REVIEW, self._reviewed_solves))
        active = recent != 0
        center = recent[central(active)]
        from_base, from_center = (np.count_nonzero(active != held) for held in (base.space.in_base, center != 0))
        if from_center < NEARER * from_base:
            base.regret += self._pivot_work * (1 - from_center / from_base)
        self._pivot_work = 0
        candidates = np.count_nonzero(active.any(0) != active.all(0))
        if base.regret > BASE_WORK + base.cost + candidates * rounds.candidate_work(base.space):
            base.regret = 0.0
            self._factor(center, data, allowance)

    def release_ties(self, z: Vector, data: Data, allowance: Allowance) -> None:
        """Free tied variables from needless bounds, for the next solve. If those keep coming back, ever more rarely."""
        space = self.current.space
        released = with_ties_released(data, space.regularization, space.working_set, z)
        self._needless_bounds = 0 if released is None else self._needless_bounds + 1
        if released is not None and self._needless_bounds.bit_count() == 1:
            self.adopt(released, data, allowance)

    def _factor(self, held: Signs, data: Data, allowance: Allowance) -> None:
        """Make this the base. The working set stays as it is."""
        new, working_set = Base.new(data, self.regularization, held), self.current.space.working_set
        with contextlib.suppress(Stop):
            if new.factor_ahead(data, allowance):
                self._turn_to(new)
                new.space.working_set[:] = working_set

    def _turn_to(self, base: Base) -> None:
        last = self.current
        if base is not last:
            self.current = base
            self.others = [last, *(other for other in self.others if other is not base)][: MAX_BASES - 1]
            base.move_to(last.space.point)
