"""The finish: attempts of the active-set and interior-point methods, whose points go to the run."""

import functools
import math
from collections.abc import Callable

import numpy as np

from l2qp.jit import Mask, Vector
from l2qp.linalg.sparse import diagonal
from l2qp.optimality.measure import NEARLY_EXACT
from l2qp.optimality.stopping import count_inequalities, is_refined
from l2qp.reduce.prepared import Prepared
from l2qp.solver.newton import policy
from l2qp.solver.newton.active_set import ActiveSet, Face
from l2qp.solver.newton.cancelling import without_cancelling
from l2qp.solver.newton.interior_point import InteriorPoint
from l2qp.solver.newton.systems import Systems
from l2qp.solver.primal_weight import default_weight
from l2qp.solver.run.record import Excess, Judged, Run
from l2qp.solver.run.rescaling import Rescaling
from l2qp.solver.run.start import Point, Start, cold_start

KINDS_OF_RETRY = 4


class Finish:
    """`watch` looks for a proof in the scaled x and y of an interior-point attempt that diverges, or of any."""

    def __init__(
        self,
        prepared: Prepared,
        run: Run,
        watch: Callable[[Vector, Vector], None] | None = None,
        watches_all: bool = False,
        rescaling: Rescaling | None = None,
    ) -> None:
        self._watches_all, self._rescaling = watches_all, rescaling
        self.prepared, self.data, self.run, self._watch = prepared, prepared.scaled, run, watch
        self._systems = Systems(prepared, run)
        self.knows_face = not count_inequalities(self.data)
        self._refines = is_refined(self.data)
        self.last_point: Point | None = None  # Of the original problem: where an interior-point attempt has failed.
        self._cone_power = policy.CONE_POWERS[0]

    @functools.cached_property
    def _flat(self) -> Mask:
        return diagonal(self.data.Q)[0] <= 0

    def least_face_work(self) -> float:
        return self._systems.least_on_face()

    def interior_work(self, most_work: float) -> float:
        """Of a usual attempt. This analyses the Newton system, unless ordering it would take more than `most_work`."""
        return policy.INTERIOR_STEPS * self._systems.whole(most_work).step_work(3)

    def has_room(self) -> bool:
        """For the factors of interior-point steps."""
        self.run.use()
        return self._systems.whole_for_many_steps().reserve()

    def active_set_from(self, start: Start, weight: float) -> None:
        """From a start that is likely to be on the right face."""
        interior_work = policy.INTERIOR_STEPS * self._systems.step_cost()
        budget = max(policy.TRUSTED_STEPS * policy.step_work(self.data), policy.ACTIVE_SHARE * interior_work)
        self.active_set(start.point, weight, budget)

    def refine(self, point: Point, weight: float) -> None:
        """Make an answer that meets the tolerance exact, if that is cheap."""
        if not self._is_done():
            self.active_set(point, weight, policy.ACTIVE_STEPS * policy.CHEAP_STEP)

    def interior_point_near(self, start: Start, smoothing: float) -> float:
        """From the start's smoothed projections. Returns the shortest step, or 0 if it is too far to be worth one."""
        if start.kind == "cold" or self.knows_face:
            return 0.0
        newton = self._new_attempt((start.x, without_cancelling(self.data, *start.point)), 1.0, 0.0, bold=True)
        if not (newton and newton.smooth_near_start(smoothing * (start.smoothing or 1.0))):
            return 0.0
        return self._interior_point(newton, start.weight or self.run.weight, least_length=policy.POOR_START)

    def interior_point_from_nothing(self, weight: float | None = None) -> None:
        has_long_cones = self.data.has_cones and np.diff(self.data.cones).max() > policy.LONG_CONE
        for self._cone_power in policy.CONE_POWERS[: 1 + has_long_cones]:
            self._attempt(cold_start(self.prepared).point, weight or default_weight(self.data), 0.0, bold=True)
            if self.run.best and self.run.best.excess.residual <= 1:
                return

    def careful_interior_point(self) -> None:
        self._attempt(cold_start(self.prepared).point, 1.0, policy.WIDE_SMOOTHING)

    def retry(self, point: Point, weight: float, failures: int) -> None:
        """Retries take turns from the point, and from zero under another scaling or under this one."""
        if failures % 2:
            self._attempt(point, weight, policy.WIDE_SMOOTHING * failures**2)
        else:
            prepared = self.prepared.rescaled(self.run.clock.tick) if failures % KINDS_OF_RETRY == 2 else self.prepared
            smoothing = policy.WIDE_SMOOTHING * (failures - 1) ** 3
            Finish(prepared, self.run)._attempt(cold_start(prepared).point, default_weight(prepared.scaled), smoothing)

    def _is_done(self) -> bool:
        if self.run.best is None or not self.run.solved:
            return False
        return self.run.best.inexactness <= NEARLY_EXACT or not (
            self._refines and self._systems.step_cost() < policy.CHEAP_STEP
        )

    def _offer(self, x: Vector, y: Vector) -> Judged:
        self.run.work += 2 * self._systems.product_work
        return self.run.offer(*self.prepared.to_original(x, y))

    def active_set(
        self,
        point: Point,
        weight: float,
        budget: float,
        trusted: bool = True,
        face: Face | None = None,
        most: int = policy.MAX_ACTIVE_STEPS,
    ) -> None:
        """Step until solved, out of budget, or the guesses stop settling. A cone has no faces to guess among."""
        if self.data.has_cones:
            return
        run, newton, begun = self.run, ActiveSet(self.data, *point, weight), self.run.work
        known, face = face is not None or self.knows_face, face or newton.guess()
        if not (trusted or policy.is_regular(face, self._flat)):
            return
        run.use("active_set", "finish")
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

    def _new_attempt(self, start: Point, weight: float, smoothing: float, bold: bool) -> InteriorPoint | None:
        """None if the factors would not fit."""
        if not self.has_room():
            return None
        system, tolerance = self._systems.whole(), self.run.settings.tolerance
        return InteriorPoint(self.prepared, system, start, weight, smoothing, bold, tolerance, self._cone_power)

    def _attempt(self, start: Point, weight: float, smoothing: float, bold: bool = False) -> None:
        if newton := self._new_attempt(start, weight, smoothing, bold):
            self._interior_point(newton, weight)

    def _interior_point(self, newton: InteriorPoint, weight: float, least_length: float = 0.0) -> float:
        """Step until solved or stalled, or the first step is shorter than `least_length`. Returns the shortest."""
        run, step_cost, progress = self.run, self._systems.step_cost(), policy.InteriorPointProgress()
        batch = 1 if run.settings.callback else policy.steps_per_call(step_cost)
        budget, begun, solved_at = policy.ACTIVE_STEPS * step_cost, run.work, math.inf
        try:
            while not (newton.is_broken or progress.has_stalled or (run.resolved and progress.has_hit_rounding)):
                self._advance(
                    newton, 1 if least_length and not progress.steps else progress.next_steps(batch), progress
                )
                if progress.steps == 1 and progress.shortest < least_length:
                    return progress.shortest
                if self._rescaling and progress.steps >= policy.STALL_STEPS and not run.solved:
                    self._rescaling.while_slow(run, lambda: self.prepared.to_original(*newton.point()))
                solved_at = min(solved_at, run.work) if run.solved else math.inf
                if not self._is_done() and (run.solved or progress.is_face_due()):
                    affordable = policy.ACTIVE_STEPS * policy.CHEAP_STEP if run.solved else budget
                    self.active_set(newton.point(), weight, affordable, face=newton.face(), most=1 + run.solved)
                progress.refinements += run.solved
                if self._is_done() or progress.has_refined_enough(solved_at - begun, run.work - solved_at):
                    return progress.shortest
        finally:
            if progress.has_measured and not run.solved:
                self._offer(*newton.point(best=True))
        if progress.steps and not run.solved:  # The face may be known by now.
            self.active_set(newton.point(), weight, budget, face=newton.face())
        run.settle()
        self.last_point = None if run.solved else self.prepared.to_original(*newton.point())
        return progress.shortest

    def _advance(self, newton: InteriorPoint, count: int, progress: policy.InteriorPointProgress) -> None:
        """Only the last point, if its residuals pass, is judged on the original data."""
        run = self.run
        run.use("interior_point", "finish")
        log = newton.advance(count if run.solved else run.allowance(count), progress.goal)
        run.record(
            "finish",
            [(step.objective, step.primal_residual, step.dual_residual, step.gap) for step in log],
            iterations=not run.solved,
            x=lambda: self.prepared.to_original(*newton.point())[0],
        )
        for step in log:
            is_judged = step.excess <= 1 and step is log[-1]
            excess = self._judge(*newton.point()) if is_judged else Excess(max(step.excess, 1.0))
            progress.note_step(step.length, step.complementarity, excess)
            progress.note_residual(step.complementarity, step.excess)
        if self._watch and log and (log[-1].has_grown or self._watches_all) and not run.solved:
            self._watch(*map(np.copy, newton.point()))

    def _judge(self, x: Vector, y: Vector) -> Excess:
        excess = self._offer(x, y).excess
        if excess.kkt > policy.NEAR_KKT and len(y):
            smaller = without_cancelling(self.data, x, y)
            if np.abs(smaller).max() < policy.MUCH_SMALLER * np.abs(y).max():
                return min(excess, self._offer(x, smaller).excess)
        return excess
