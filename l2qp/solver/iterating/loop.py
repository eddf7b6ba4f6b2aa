"""The one loop: advance a method, and have its points judged on the original data as often as that is worth it."""

import enum
import math
from collections.abc import Callable
from typing import Protocol

from l2qp.jit import Vector
from l2qp.solver.iterating.progress import Progress
from l2qp.solver.method import Merit, Method
from l2qp.solver.run.clock import Stop
from l2qp.solver.run.record import Judged, Run

VERDICT_SPACING = 20  # Without a goal in reach, so many times a verdict's work pass between two of them.
GOAL_MARGIN, LEAST_FALL = 0.7, 0.8  # For the merit at the next verdict.
STRICTER = 3.0  # The stopping test usually asks this much more than the three residuals.
FAR_BETTER = 0.1  # Of the method's own error. A restart loses its momentum, so a slighter gain is not worth one.
MAX_RECOVERIES = 2
REFINING_WAIT = 0.15  # Of the work of the solve, for the merit to halve again.
ROUNDING_ERROR, HOPELESS_PATIENCE = 1e-13, 50  # Once the error is at rounding, a plateau is not waited out.


class Reduction(Protocol):
    """The maps between the points of the problem that a method works on and those of the original."""

    verdict_work: float

    def fold(self, x: Vector, y: Vector) -> tuple[Vector, Vector]: ...

    def unfold(self, x: Vector, v: Vector) -> tuple[Vector, Vector]: ...


class Outcome(enum.Enum):
    """Of a check. A proof or a limit ends the solve by raising `Stop` instead."""

    GOES_ON = enum.auto()
    SOLVED = enum.auto()
    STALLED = enum.auto()


class Loop:
    """The method has loaded its start, which has this `merit`. `watch` looks for a proof at each point that fails."""

    def __init__(
        self,
        run: Run,
        reduction: Reduction,
        method: Method,
        merit: float,
        cold_merit: float,
        watch: Callable[[Judged], None],
    ) -> None:
        self.run, self.method, self._reduction, self._watch = run, method, reduction, watch
        self.progress, self.patience, self._cold_merit = Progress(merit), method.patience, cold_merit or 1.0
        self.goal = method.first_goal * (run.settings.eps_abs + run.settings.eps_rel) * cold_merit
        self._merit, self._error_per_merit = merit, 1 / self._cold_merit
        self._recoveries, self._judged_at, self._has_new_point = 0, 0.0, False
        self._last: Judged | None = None

    @property
    def error(self) -> float:
        """The largest relative residual, as the last verdict and the merit since then suggest it."""
        return self._error_per_merit * self._merit

    def begin(self) -> Outcome:
        """The first turn. A start that looks like a solution is judged before any step."""
        return Outcome.SOLVED if self._merit <= self.goal and self.judge() is Outcome.SOLVED else self.turn()

    def repeat(self) -> Outcome:
        outcome = self.begin()
        while outcome is Outcome.GOES_ON:
            outcome = self.turn()
        return outcome

    def turn(self) -> Outcome:
        run, before, self.method.goal = self.run, self.run.work, self.goal
        run.use(self.method.name, self.method.phase)
        try:
            merit = self.method.advance()
        except Stop:
            self.offer_last()
            raise
        return self.check(merit, run.work - before)

    def check(self, merit: Merit, work: float) -> Outcome:
        """After the method has advanced by this much work."""
        run, method, progress, verdict_work = self.run, self.method, self.progress, self._reduction.verdict_work
        self._merit, self._has_new_point, run.weight = merit.whole, True, float(method.weight or run.weight)
        if self._merit == math.inf:
            return self._recover()
        progress.note(self._merit, work)
        is_hopeless = run.resolved is not None or self.error < ROUNDING_ERROR
        has_stalled = method.has_stalled or progress.has_stalled(
            min(self.patience, HOPELESS_PATIENCE if is_hopeless else math.inf)
        )
        if (
            has_stalled
            or run.settings.callback
            or self._merit <= self.goal
            or progress.spent >= self._judged_at + VERDICT_SPACING * verdict_work
        ):
            if self.judge() is Outcome.SOLVED:
                return Outcome.SOLVED
        elif verdict_work > work:  # The verdicts are then too few for a history.
            run.record(method.phase, [(math.nan, *(part / self._cold_merit for part in (*merit, merit.whole)))])
        method.take_short_cuts(self._merit / self._cold_merit)
        return Outcome.STALLED if has_stalled else Outcome.GOES_ON

    def point(self) -> tuple[Vector, Vector]:
        """The method's last one, for the original problem."""
        return self._reduction.unfold(*self.method.point())

    def _offer(self) -> Judged:
        self._last, self._has_new_point = self.run.offer(*self.point()), False
        self.run.record(self.method.phase, [self._last.measured])
        return self._last

    def offer_last(self) -> Judged | None:
        """The method's last point, if it has taken a step. The run gets it, unless it has seen it."""
        return self._offer() if self._has_new_point and not self.run.solved else self._last

    def judge(self) -> Outcome:
        judged, self._judged_at = self._offer(), self.progress.spent
        self.run.work += self._reduction.verdict_work
        if self.run.solved:
            return Outcome.SOLVED
        self._watch(judged)
        excess = judged.excess.kkt if judged.excess.residual <= 1 else STRICTER * judged.excess.residual
        self.goal = self._merit * min(GOAL_MARGIN / excess, LEAST_FALL)
        self._error_per_merit = max(judged.measured[1:]) / (self._merit or 1.0)
        return Outcome.GOES_ON

    def refine(self) -> None:
        """Go on from a solution while the merit falls fast, as that of Newton steps does, until it is exact."""
        run, least, spent = self.run, self._merit, self.progress.spent
        deadline, halved_at = run.work + spent, run.work
        while least > ROUNDING_ERROR * self._cold_merit and run.work < min(deadline, halved_at + REFINING_WAIT * spent):
            merit = self.method.advance().whole
            if merit < least / 2:
                least, halved_at, point = merit, run.work, self.method.point()
        if least < self._merit:
            run.record(self.method.phase, [run.offer(*self._reduction.unfold(*point)).measured])

    def take_up_better_point(self) -> None:
        """If another method has left one that is far better."""
        best = self.run.best
        if best and best is not self._last and max(best.measured[1:]) < FAR_BETTER * self.error and not self.run.solved:
            self._merit, self._last = self.method.load(*self._reduction.fold(best.x, best.y)).whole, best

    def _recover(self) -> Outcome:
        """Go back to the best point after an overflow."""
        best, self._recoveries, self._has_new_point = self.run.best, self._recoveries + 1, False
        if self._recoveries > MAX_RECOVERIES or best is None:
            return Outcome.STALLED
        self._merit = self.method.recover(*self._reduction.fold(best.x, best.y)).whole
        return Outcome.GOES_ON
