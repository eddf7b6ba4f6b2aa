"""What earlier solves have shown about the methods, on problems like the present one."""

import math

from l2qp.solver.run import Run
from l2qp.solver.working_set.back_off import BackOff

RUNG = 3.0  # The factor between two smoothings that are tried.
# If an attempt's shortest step is this short it asks for more smoothing, or this long for less.
SHORT, LONG = 0.15, 0.55
LOWEST, HIGHEST = -3, 2


class Smoothing:
    """A factor on the smoothing of warm interior-point starts. It moves to where it has taken the fewest steps."""

    def __init__(self, first: float = 1.0) -> None:
        self._first, self.rung, self._steps = first, 0, dict[int, float]()

    @property
    def factor(self) -> float:
        return self._first * RUNG**self.rung

    def note(self, steps: float, shortest: float) -> None:
        self._steps[self.rung] = steps
        suggested = min(max(self.rung + (shortest < SHORT) - (shortest > LONG), LOWEST), HIGHEST)
        self.rung = min(self._steps, key=self._steps.__getitem__) if suggested in self._steps else suggested


class Experience:
    """`finisher` is the method that ended the last solve, and `work` is what it took."""

    def __init__(self) -> None:
        self.finisher, self.work = "", 0.0
        self.smoothing = Smoothing()
        self.previous_starts = BackOff()  # The last solution can be a worse start than none. Then it is offered rarely.
        self.active_sets = BackOff(handicap=3)
        self.cold_work = math.inf

    def note_solution(self, run: Run) -> None:
        if run.start == "cold":
            self.cold_work = run.whole_work
        elif run.start == "previous" and run.whole_work > self.cold_work:
            self.previous_starts.note_failure()
        elif run.start == "previous":
            self.previous_starts.reset()
