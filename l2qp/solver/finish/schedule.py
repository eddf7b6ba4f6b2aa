"""When the finish is tried, with which linear algebra, and when it hands back. All of it is decided by counted work."""

import bisect
import math

import numpy as np

from l2qp.jit import Vector
from l2qp.problem.prepared import Prepared, default_weight
from l2qp.problem.projections import bounded_variables
from l2qp.problem.sparse import diagonal
from l2qp.solver.backends.base import step_work
from l2qp.solver.finish.active_set import ActiveSet, Face
from l2qp.solver.finish.choice import ACTIVE_STEPS, SMOOTHED_STEPS, Systems
from l2qp.solver.finish.smoothed import Smoothed
from l2qp.solver.run import Excess, Run
from l2qp.solver.start import cold_start

Point = tuple[Vector, Vector]

MAX_ACTIVE_STEPS, MAX_SMOOTHED_STEPS = 20, 200
ACTIVE_BUDGET = 2.0  # An active-set attempt may spend this many times the first-order work so far,
ACTIVE_SHARE = 0.4  # or this share of the smoothed attempt that would otherwise begin.
TRUSTED_STEPS = 400  # A start from a similar problem is worth a budget of this many first-order steps.
CLOSE = 1e-3  # Below this error a face is tried even if its counts show that it is degenerate.
CAUTION_RANGE, CAUTION_PER_ERROR = (3.0, 100.0), 1e3  # The residual understates the distance most when it is large.
STALL_STEPS = 12
FAR_EXCESS = 1e3
FACE_EXCESS, FACE_SPACING, MAX_REFINEMENTS = 300, 6, 3
DEAR_WORK = 5e10  # First-order steps get as much work as a smoothed attempt this dear; before a cheap one, far less.
SMALL_SIZE, SMALL_WORK = 1500, 5e6  # Within this size and this cost of a step, answers are refined until exact.
FEW = (
    0.1  # So are those of larger problems with this share of inequalities, such as fits, which may be ill-conditioned.
)


def patience(cost: float) -> float:
    """The first-order work to do before an attempt of this cost."""
    return cost * min(1.0, math.sqrt(cost / DEAR_WORK))


class Finish:
    def __init__(self, prepared: Prepared, run: Run, near: bool = False) -> None:
        self.prepared, self.data, self.run, self._near = prepared, prepared.scaled, run, near
        self._spent: list[float] = []  # First-order work at each check, and the least error by then.
        self._errors: list[float] = []
        self.work = 0.0
        self.failures = 0  # Of smoothed attempts. One suggests that there is no solution.
        self.best: Point | None = None  # The last scaled point that improved the run's answer.
        self._systems = Systems(prepared, run)
        self._flat = diagonal(self.data.Q)[0] <= 0
        size = self.data.n + self.data.m
        inequalities = np.count_nonzero(self.data.I_y) + np.count_nonzero(bounded_variables(self.data))
        self.knows_face, self._may_refine = not inequalities, size <= SMALL_SIZE or inequalities <= FEW * size
        self._active_due, self._attempts = ACTIVE_STEPS * self._systems.least_on_face() / ACTIVE_BUDGET, 0
        self._smoothed_due = 0.0

    def _smoothed_cost(self) -> float:
        return SMOOTHED_STEPS * self._systems.step_cost()

    def due(self, error: float) -> bool:
        """Whether there is something to try at this check."""
        spent = self.run.work - self.work
        self._spent.append(spent)
        self._errors.append(min(error, *self._errors[-1:], 1.0))
        return spent >= self._active_due or self._smoothed_is_due(spent)

    def _smoothed_is_due(self, spent: float) -> bool:
        """Once patience has run out, unless at their recent rate the first-order steps will be close sooner."""
        cost = self._smoothed_cost()
        if spent < max(self._smoothed_due, patience(cost)):
            return False
        halfway = bisect.bisect(self._spent, spent / 2) - 1
        if spent > 0.5 * cost or halfway < 0:
            return True
        error = max(self._errors[-1], 1e-300)
        rate = math.log(max(self._errors[halfway], error) / error) / (spent - self._spent[halfway])
        return rate * cost < max(math.log(error / (0.1 * CLOSE)), 2.0)

    def attempt(self, x: Vector, y: Vector, weight: float, error: float) -> None:
        """Try what is due, from a point with this relative error."""
        run, spent = self.run, self.run.work - self.work
        run.clock.enter("finish")
        self.best = None
        if spent >= self._active_due:
            self._active_due = 1.4 * spent
            instead = ACTIVE_SHARE * self._smoothed_cost() if self._smoothed_is_due(spent) else 0.0
            if self._active_steps(x, y, weight, max(ACTIVE_BUDGET * spent, instead), error < CLOSE):
                self._active_due = 3 * spent
        if not run.solved and self._smoothed_is_due(spent):
            self._systems.whole()
            if self._smoothed_is_due(spent):
                caution = min(max(CAUTION_PER_ERROR * error * (not self._near), CAUTION_RANGE[0]), CAUTION_RANGE[1])
                if self._attempts % 2:
                    self._attempt_afresh()
                else:
                    self.smoothed_steps(x, y, weight, CAUTION_RANGE[1] * 30 if self._attempts else caution)
                self._attempts += 1
                self._smoothed_due = spent + (run.work - spent) * (0.1 if self._attempts < 3 else 1.0)
        self.work = run.work - spent

    def _attempt_afresh(self) -> None:
        """From zero and in other units, as the iterate or the scaling may be what misled the last attempt."""
        prepared = self.prepared.rescaled(self.run.clock.tick) if self._attempts % 4 == 1 else self.prepared
        other, (_, x, y, *_) = Finish(prepared, self.run), cold_start(prepared)
        other.smoothed_steps(x, y, default_weight(prepared.scaled), CAUTION_RANGE[1] * self._attempts**3)
        self.failures += other.failures

    def attempt_at_start(self, x: Vector, y: Vector, weight: float, smoothing: float) -> None:
        """Try the finish at once, from a start that is likely to be good."""
        self.run.clock.enter("finish")
        if smoothing:
            self.smoothed_steps(x, y, weight, smoothing)
            self.failures = 0  # The start is the likelier cause, so the solve goes on as if nothing had been tried.
        else:
            budget = max(TRUSTED_STEPS * step_work(self.data), ACTIVE_SHARE * self._smoothed_cost())
            self._active_steps(x, y, weight, budget, True)
        self.work = self.run.work

    def refine(self, x: Vector, y: Vector, weight: float) -> None:
        """Make an answer that meets the tolerance exact, if that is cheap."""
        if self._wants_more():
            self.run.clock.enter("finish")
            self._active_steps(x, y, weight, ACTIVE_STEPS * SMALL_WORK, True)

    def _wants_more(self) -> bool:
        best = self.run.best
        if best is None or not self.run.solved:
            return True
        return self._may_refine and self._systems.step_cost() < SMALL_WORK and best.inexactness > 1

    def _offer(self, x: Vector, y: Vector) -> Excess:
        """Count a step and judge its point. Refining an answer that is already optimal is not an iteration."""
        run, before = self.run, self.run.best
        run.iterations += not run.solved
        residuals, excess = run.offer(*self.prepared.to_original(x, y))
        run.work += 2 * self._systems.product_work
        run.record("finish", residuals)
        if run.best is not before:
            self.best = x.copy(), y.copy()
        return excess

    def _is_regular(self, face: Face) -> bool:
        """By counts alone: the active rows do not outnumber the free variables, and pin those without curvature."""
        free = face.free
        return bool(np.count_nonzero(free & self._flat) <= np.count_nonzero(face.rows) <= np.count_nonzero(free))

    def _active_steps(
        self,
        x: Vector,
        y: Vector,
        weight: float,
        budget: float,
        close: bool,
        face: Face | None = None,
        most: int = MAX_ACTIVE_STEPS,
    ) -> bool:
        """Step until solved, out of budget, or the guesses stop settling. Returns whether anything was analysed."""
        run, newton, begun = self.run, ActiveSet(self.data, x, y, weight), self.run.work
        guess = newton.guess()
        face, known = face or guess, face is not None or self.knows_face
        if not (close or self._is_regular(face)):
            return False
        system = self._systems.recall(face, newton)
        changes, fewest, least, misses = int(system is None), math.inf, Excess(), 0
        for count in range(most):
            if not run.solved:
                run.allowance()
            if changes:
                # Once the guesses are settling, what has been spent is no reason to stop.
                left = budget / ACTIVE_STEPS if count == 0 else budget - (run.work - begun) * (misses > 0)
                system = self._systems.on_face(face, left)
            exact = run.solved or known or (count > 0 and not changes)
            if system is None or not newton.step(face, system, bool(changes), exact):
                break
            self._systems.remember(face, system, newton)
            excess = self._offer(newton.x, newton.y)
            if not self._wants_more():
                break
            previous, face = face, newton.guess()
            changes = face.distance(previous)
            settling = 0 < changes < 0.8 * fewest and (close or run.solved or self._is_regular(face))
            misses += not (settling or excess.beats(least, 0.3)) or (count == 0 and not settling and changes > 0)
            fewest, least = min(fewest, changes or fewest), min(least, excess)
            if misses > (0 if run.solved else 1):
                break
        return run.work - begun > 3 * self._systems.product_work

    def smoothed_steps(self, x: Vector, y: Vector, weight: float, caution: float) -> None:
        """Step until solved, or until neither the error falls nor the steps get anywhere."""
        run, newton = self.run, Smoothed(self.data, self._systems.whole())
        least, travelled, idle, refinements = Excess(), 0.0, 0, 0
        gap, point = math.inf, (x, y)
        if newton.system.factor_work == math.inf:
            return
        run.allowance()
        next_try = 0
        for count, point in enumerate(newton.steps(x, y, weight, caution)):
            excess = self._offer(*point)
            if not self._wants_more():
                return
            # An exact step on the face saves the slow approach to constraints whose slack and multiplier both vanish.
            if count >= next_try and (run.solved or FACE_EXCESS < excess.kkt < math.inf):
                self._active_steps(
                    *point, weight, ACTIVE_STEPS * self._systems.step_cost(), True, newton.face(), 1 + run.solved
                )
                next_try = count + (1 if run.solved else FACE_SPACING)
            refinements += run.solved
            if refinements > MAX_REFINEMENTS or not self._wants_more():
                return
            if not run.solved:
                run.allowance()
            travelled, idle = travelled + (newton.length if newton.length < 0.5 else 0.0), idle + 1
            closing = excess.residual > FAR_EXCESS and newton.gap < 0.1 * gap
            if excess.beats(least, 0.7) or travelled > 0.5 or closing:
                least, travelled, idle, gap = min(least, excess), 0.0, 0, newton.gap
            if idle >= STALL_STEPS or count >= MAX_SMOOTHED_STEPS:
                break
        if not run.solved:  # The face may be known by now.
            self._active_steps(*point, weight, ACTIVE_STEPS * self._systems.step_cost(), True, newton.face())
        self.failures += not run.solved
