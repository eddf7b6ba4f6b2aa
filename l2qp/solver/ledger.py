"""What each way of solving has cost on this stream of problems, and so which ways are worth taking.

Costs are counted work, never timed, so the same stream always takes the same ways.
"""

import math

from l2qp.solver.run.record import Run

EXPLORING = 0.02  # The share of a stream's work that may go into trying a way that has not paid so far.
MOST_SAVED = 20.0  # In solves. Older savings are forgotten, so that a way is left soon after it has stopped paying.
# An interior-point step this short shows that the start was smoothed too little. Later ones get so many times as much,
# which then falls by the last factor with each solve.
BLOCKED, MORE_SMOOTHING, LESS_SMOOTHING = 0.25, 3.0, 0.85


class Account:
    """What one way has saved, in units of a solve without it.

    Each solve that goes without it adds a little, so a way that has lost is tried again once that has made up for it.
    """

    def __init__(self) -> None:
        self.balance, self.largest_loss = 0.0, 0.0

    @property
    def is_open(self) -> bool:
        """One loss is forgiven, as a first attempt often pays only later."""
        return self.balance >= -self.largest_loss

    def note(self, cost: float) -> None:
        """Of a whole solve that began this way."""
        if cost > 1:
            self.largest_loss = max(self.largest_loss, cost - 1)
        if cost > 1 or self.balance < MOST_SAVED:
            self.balance += 1 - cost

    def note_unused(self) -> None:
        self.note(1 - EXPLORING)


class Ledger:
    """`finisher` is the class of the contender that ended the last solve, and `finisher_work` is what it took."""

    def __init__(self) -> None:
        self.working_set, self.active_set, self.last_solution = Account(), Account(), Account()
        self.finisher: type | None = None
        self.finisher_work = 0.0
        self.cold_work = 0.0  # Of the last solve from nothing. Until there is one, that of the dearest solve.
        self.usual_work = math.inf  # Of recent solves that the working-set method did not end.
        self.smoothing = 1.0  # A factor on that of warm interior-point starts.
        self._has_been_cold = False

    def note_shortest_step(self, length: float) -> None:
        """Of an interior-point attempt from a warm start."""
        factor = MORE_SMOOTHING if length < BLOCKED else LESS_SMOOTHING
        self.smoothing = min(max(factor * self.smoothing, 1.0), MORE_SMOOTHING**2)

    def note_solve(self, run: Run, failures: dict[Account, float]) -> None:
        """One that has found a solution, after the ways of these accounts had spent so much work in vain."""
        work = run.whole_work
        self.usual_work = work if self.usual_work == math.inf else (self.usual_work + work) / 2
        for account in (self.working_set, self.active_set, self.last_solution):
            if account in failures:
                account.note(1 + failures[account] / self.usual_work)
            elif account is self.last_solution and run.start == "previous" and self._has_been_cold:
                account.note(work / self.cold_work)
            else:
                account.note_unused()
        self._has_been_cold |= run.start == "cold"
        if run.start == "cold" or not self._has_been_cold:
            self.cold_work = work if run.start == "cold" else max(self.cold_work, work)
