"""The finish: attempts of the two Newton methods, whose points go to the run. `policy` decides when."""

import functools
import math

from l2qp.jit import Mask, Vector
from l2qp.linalg.sparse import diagonal
from l2qp.optimality.measure import NEARLY_EXACT
from l2qp.optimality.stopping import count_inequalities, is_refined
from l2qp.reduce.prepared import Prepared
from l2qp.solver.newton import policy
from l2qp.solver.newton.active_set import ActiveSet, Face
from l2qp.solver.newton.interior_point import InteriorPoint
from l2qp.solver.newton.systems import Systems
from l2qp.solver.primal_weight import default_weight
from l2qp.solver.run import Excess, Judged, Run
from l2qp.solver.start import Point, Start, cold_start


class Finish:
    def __init__(self, prepared: Prepared, run: Run, near: bool = False) -> None:
        self.prepared, self.data, self.run, self._near = prepared, prepared.scaled, run, near
        self.failures = 0  # Of interior-point attempts. One suggests that there is no solution.
        self.best: Point | None = None  # The last scaled point that improved the run's answer.
        self._work, self._bold = 0.0, True
        self._systems = Systems(prepared, run)
        self._schedule = policy.Schedule(self._systems.least_on_face())
        self.knows_face = not count_inequalities(self.data)
        self._refines = is_refined(self.data)

    @functools.cached_property
    def _flat(self) -> Mask:
        return diagonal(self.data.Q)[0] <= 0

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
        if self._bold and not self._near and error > policy.CLOSE:  # Then Mehrotra's start is the better one.
            self._interior_point_from_nothing()
        elif not attempts:
            self.interior_point(point, weight, policy.first_smoothing(0.0 if self._near else error), self._bold)
        elif attempts % 2 == 0:
            self.interior_point(point, weight, policy.RETRY_SMOOTHING * widest)
        else:
            prepared = self.prepared.rescaled(self.run.clock.tick) if attempts % 4 == 1 else self.prepared
            other = Finish(prepared, self.run)
            other.interior_point(cold_start(prepared).point, default_weight(prepared.scaled), widest * attempts**3)
            self.failures += other.failures

    def _interior_point_from_nothing(self, weight: float | None = None) -> None:
        self.interior_point(cold_start(self.prepared).point, weight or default_weight(self.data), 0.0, bold=True)

    def attempt_at_start(self, start: Start, weight: float, step_work: float) -> None:
        """Try the finish at once, from a start that is likely to be good."""
        self.run.clock.enter("finish")
        if start.smoothing:
            self.interior_point(start.point, weight, start.smoothing, bold=True)
            self.failures = 0  # The start is the likelier cause, so the solve goes on as if nothing had been tried.
        else:
            budget = max(policy.TRUSTED_STEPS * step_work, policy.ACTIVE_SHARE * self._interior_cost())
            self._active_set(start.point, weight, budget)
        self._work = self.run.work

    def steps_cost_less(self, work: float) -> bool:
        """Whether one interior-point step does. The first test needs no analysis of the system."""
        return self._systems.step_cost() < work and self._systems.whole().step_work(3) < work

    def attempt_before_steps(self, start: Start, weight: float) -> None:
        """Go to the interior-point method at once."""
        self.run.clock.enter("finish")
        if start.eager and not start.smoothing:
            self.interior_point(start.point, weight, policy.first_smoothing(0.0), bold=True)
        else:  # The start is not known to suit this method, or has failed it already.
            self._interior_point_from_nothing(weight if start.kind == "cold" else None)
        self.failures, self._work = 0, self.run.work  # The solve goes on as if nothing had been tried.

    def refine(self, point: Point, weight: float) -> None:
        """Make an answer that meets the tolerance exact, if that is cheap."""
        if not self._is_done():
            self.run.clock.enter("finish")
            self._active_set(point, weight, policy.ACTIVE_STEPS * policy.CHEAP_STEP)

    def _is_done(self) -> bool:
        if self.run.best is None or not self.run.solved:
            return False
        return self.run.best.inexactness <= NEARLY_EXACT or not (
            self._refines and self._systems.step_cost() < policy.CHEAP_STEP
        )

    def _offer(self, x: Vector, y: Vector) -> Judged:
        run, before = self.run, self.run.best
        judged = run.offer(*self.prepared.to_original(x, y))
        run.work += 2 * self._systems.product_work
        if run.best is not before:
            self.best = x.copy(), y.copy()
        return judged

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
        known, face = face is not None or self.knows_face, face or newton.guess()
        if not (trusted or policy.is_regular(face, self._flat)):
            return
        system, progress = self._systems.recall(face, newton), policy.ActiveSetProgress()
        changes = int(system is None)
        for count in range(most):
            run.check_limits()
            if changes:
                spent = run.work - begun if progress.misses else 0.0  # It is no reason to stop while guesses settle.
                system = self._systems.on_face(face, budget - spent if count else budget / policy.ACTIVE_STEPS)
            exact = run.solved or known or (count > 0 and not changes)
            if system is None or not newton.step(face, system, bool(changes), exact):
                break
            self._systems.remember(face, system, newton)
            counts = not run.solved  # Refining an answer that is already optimal is not an iteration.
            judged = self._offer(newton.x, newton.y)
            excess = judged.excess
            run.record("finish", [judged.measured], iterations=counts)
            if self._is_done() or count + 1 == most or (run.solved and excess.residual > policy.FAR_EXCESS):
                break
            previous, face = face, newton.guess()
            changes = face.distance(previous)
            progress.note_step(changes, trusted or run.solved or policy.is_regular(face, self._flat), excess)
            if progress.misses > (0 if run.solved else 1):
                break

    def interior_point(self, start: Point, weight: float, smoothing: float, bold: bool = False) -> None:
        """Step until solved, or until the steps stall."""
        run, system, self._bold = self.run, self._systems.whole_for_many_steps(), self._bold and not bold
        if system.factor_work == math.inf:
            return
        newton = InteriorPoint(self.prepared, system, start, weight, smoothing, bold, run.settings.tolerance)
        budget, progress = policy.ACTIVE_STEPS * self._systems.step_cost(), policy.InteriorPointProgress()
        batch, begun, solved_at = policy.steps_per_call(system.step_work(3)), run.work, math.inf
        try:
            while not (newton.is_broken or progress.has_stalled or (run.resolved and progress.has_hit_rounding)):
                self._advance(newton, progress.next_steps(batch), progress)
                solved_at = min(solved_at, run.work) if run.solved else math.inf
                if not self._is_done() and (run.solved or progress.is_face_due()):
                    affordable = policy.ACTIVE_STEPS * policy.CHEAP_STEP if run.solved else budget
                    self._active_set(newton.point(), weight, affordable, face=newton.face(), most=1 + run.solved)
                progress.refinements += run.solved
                if self._is_done() or progress.has_refined_enough(solved_at - begun, run.work - solved_at):
                    return
        finally:
            if progress.has_measured and not run.solved:
                self._offer(*newton.point(best=True))
        if progress.steps and not run.solved:  # The face may be known by now.
            self._active_set(newton.point(), weight, budget, face=newton.face())
        run.settle()
        self.failures += not run.solved

    def _advance(self, newton: InteriorPoint, count: int, progress: policy.InteriorPointProgress) -> None:
        """Only the last point, if its residuals pass, is judged on the original data."""
        run = self.run
        log = newton.advance(count if run.solved else run.allowance(count), progress.goal)
        run.record(
            "finish",
            [(step.objective, step.primal_residual, step.dual_residual, step.gap) for step in log],
            iterations=not run.solved,
        )
        for step in log:
            is_judged = step.excess <= 1 and step is log[-1]
            excess = self._offer(*newton.point()).excess if is_judged else Excess(max(step.excess, 1.0))
            progress.note_step(step.length, step.complementarity, excess)
            progress.note_residual(step.complementarity, step.excess)
