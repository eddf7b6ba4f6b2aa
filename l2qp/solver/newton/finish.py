"""The finish: attempts of the two Newton methods, whose points go to the run. `policy` decides when."""

import itertools
import math

from l2qp.jit import Vector
from l2qp.problem.prepared import Prepared, default_weight
from l2qp.problem.projections import bounded_variables
from l2qp.problem.sparse import diagonal
from l2qp.problem.stopping import is_refined
from l2qp.solver.newton import policy
from l2qp.solver.newton.active_set import ActiveSet, Face
from l2qp.solver.newton.interior_point import InteriorPoint
from l2qp.solver.newton.systems import Systems
from l2qp.solver.run import Excess, Run
from l2qp.solver.start import Point, Start, cold_start


class Finish:
    def __init__(self, prepared: Prepared, run: Run, near: bool = False) -> None:
        self.prepared, self.data, self.run, self._near = prepared, prepared.scaled, run, near
        self.failures = 0  # Of interior-point attempts. One suggests that there is no solution.
        self.best: Point | None = None  # The last scaled point that improved the run's answer.
        self._work = 0.0
        self._systems = Systems(prepared, run)
        self._schedule = policy.Schedule(self._systems.least_on_face())
        self._flat = diagonal(self.data.Q)[0] <= 0
        self.knows_face = not (self.data.I_y.any() or bounded_variables(self.data).any())
        self._refines = is_refined(self.data)

    def _interior_cost(self) -> float:
        return policy.INTERIOR_STEPS * self._systems.step_cost()

    def _is_interior_point_due(self) -> bool:
        return self._schedule.is_interior_point_due(self._interior_cost())

    def due(self, error: float) -> bool:
        """Whether there is something to try at this check."""
        self._schedule.note_check(self.run.work - self._work, error)
        return self._schedule.is_active_set_due() or self._is_interior_point_due()

    def attempt(self, point: Point, weight: float, error: float) -> None:
        """Try what is due, from a point with this relative error."""
        run, schedule = self.run, self._schedule
        run.clock.enter("finish")
        self.best = None
        if schedule.is_active_set_due():
            budget = schedule.active_set_budget(self._interior_cost())
            self._active_set(point, weight, budget, trusted=error < policy.CLOSE)
            schedule.after_active_set()
        if not run.solved and self._is_interior_point_due():
            self._systems.whole()  # Its analysis gives the true cost, which may put the attempt off.
            if self._is_interior_point_due():
                self._next_interior_point_attempt(point, weight, error)
                schedule.after_interior_point(run.work - schedule.spent)
        self._work = run.work - schedule.spent

    def _next_interior_point_attempt(self, point: Point, weight: float, error: float) -> None:
        """Retries take turns from the iterate, from zero under another scaling, and from zero under this one."""
        attempts, widest = self._schedule.attempts, policy.SMOOTHING_RANGE[1]
        if not attempts:
            self.interior_point(point, weight, policy.first_smoothing(0.0 if self._near else error))
        elif attempts % 2 == 0:
            self.interior_point(point, weight, policy.RETRY_SMOOTHING * widest)
        else:
            prepared = self.prepared.rescaled(self.run.clock.tick) if attempts % 4 == 1 else self.prepared
            other = Finish(prepared, self.run)
            other.interior_point(cold_start(prepared).point, default_weight(prepared.scaled), widest * attempts**3)
            self.failures += other.failures

    def attempt_at_start(self, start: Start, weight: float, step_work: float) -> None:
        """Try the finish at once, from a start that is likely to be good."""
        self.run.clock.enter("finish")
        if start.smoothing:
            self.interior_point(start.point, weight, start.smoothing)
            self.failures = 0  # The start is the likelier cause, so the solve goes on as if nothing had been tried.
        else:
            budget = max(policy.TRUSTED_STEPS * step_work, policy.ACTIVE_SHARE * self._interior_cost())
            self._active_set(start.point, weight, budget)
        self._work = self.run.work

    def refine(self, point: Point, weight: float) -> None:
        """Make an answer that meets the tolerance exact, if that is cheap."""
        if not self._is_done():
            self.run.clock.enter("finish")
            self._active_set(point, weight, policy.ACTIVE_STEPS * policy.CHEAP_STEP)

    def _is_done(self) -> bool:
        if self.run.best is None or not self.run.solved:
            return False
        return self.run.best.inexactness <= 1 or not (self._refines and self._systems.step_cost() < policy.CHEAP_STEP)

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

    def _active_set(
        self,
        point: Point,
        weight: float,
        budget: float,
        trusted: bool = True,
        face: Face | None = None,
        most: int = policy.MAX_ACTIVE_STEPS,
    ) -> None:
        """Step until solved, out of budget, or the guesses stop settling."""
        run, newton, begun = self.run, ActiveSet(self.data, *point, weight), self.run.work
        guess, known = newton.guess(), face is not None or self.knows_face
        face = face or guess
        if not (trusted or policy.is_regular(face, self._flat)):
            return
        system, progress = self._systems.recall(face, newton), policy.ActiveSetProgress()
        changes = int(system is None)
        for count in range(most):
            run.check_limits()
            if changes:
                spent = (
                    run.work - begun if progress.misses else 0.0
                )  # While the guesses settle, it is no reason to stop.
                system = self._systems.on_face(face, budget - spent if count else budget / policy.ACTIVE_STEPS)
            exact = run.solved or known or (count > 0 and not changes)
            if system is None or not newton.step(face, system, bool(changes), exact):
                break
            self._systems.remember(face, system, newton)
            excess = self._offer(newton.x, newton.y)
            if self._is_done():
                break
            previous, face = face, newton.guess()
            changes = face.distance(previous)
            progress.note_step(changes, trusted or run.solved or policy.is_regular(face, self._flat), excess)
            if progress.misses > (0 if run.solved else 1):
                break

    def interior_point(self, start: Point, weight: float, smoothing: float) -> None:
        """Step until solved, or until the steps stall."""
        run, newton = self.run, InteriorPoint(self.data, self._systems.whole())
        if newton.system.factor_work == math.inf:
            return
        budget, progress = policy.ACTIVE_STEPS * self._systems.step_cost(), policy.InteriorPointProgress()
        point, face_due, refinements = start, 0, 0
        run.check_limits()
        for count, point in enumerate(
            itertools.islice(newton.steps(*start, weight, smoothing), policy.MAX_INTERIOR_STEPS)
        ):
            excess = self._offer(*point)
            if count >= face_due and not self._is_done() and (run.solved or policy.is_face_worth_trying(excess)):
                affordable = policy.ACTIVE_STEPS * policy.CHEAP_STEP if run.solved else budget
                self._active_set(point, weight, affordable, face=newton.face(), most=1 + run.solved)
                face_due = count + (1 if run.solved else policy.FACE_SPACING)
            refinements += run.solved
            if self._is_done() or refinements > policy.MAX_REFINEMENTS:
                return
            run.check_limits()
            progress.note_step(newton.length, newton.gap, excess)
            if progress.has_stalled:
                break
        if not run.solved:  # The face may be known by now.
            self._active_set(point, weight, budget, face=newton.face())
        self.failures += not run.solved
