"""The solve loop: blocks of first-order steps, a check after each, and the finish whenever it is due."""

import math
from typing import Any, NoReturn

from l2qp.jit import Vector
from l2qp.optimality.residuals import Residuals
from l2qp.problem.projections import clamp
from l2qp.reduce.prepared import Prepared
from l2qp.reduce.presolve import Presolve
from l2qp.solver.clock import Stop
from l2qp.solver.first_order.iterates import BLOCK
from l2qp.solver.first_order.methods import Method
from l2qp.solver.newton.finish import Finish
from l2qp.solver.newton.policy import SMOOTHING_RANGE
from l2qp.solver.proofs.search import Proofs, check_sides, try_farkas
from l2qp.solver.repairs import convexified
from l2qp.solver.result import Status
from l2qp.solver.run import Excess, Run
from l2qp.solver.start import cold_start

CHECK_WORK = 50_000  # What the interpreter adds to a block.
EARLY_STEPS, EARLY_BLOCK = 120, 10  # The first weight is often far off, and only a restart can mend it.
CHUNK_WORK = 3e7  # A longer block is taken in parts, with a look at the clock and at Ctrl-C between them.
PROOF_SPACING = 1.25  # The drift is tested at step counts that grow by this factor.
MAX_RECOVERIES = 2
CREEPING_STEPS, NEGATIVE_CURVATURE = 1000, 1e-13  # The latter is beyond rounding, as the scaled Q has a norm of 1.
# A solve has stalled if its error has not halved for this many steps, and for three times as many as came before.
# First-order steps cross long plateaus, so they get long, unless there is other evidence that nothing will come.
PLATEAU, HOPELESS_PLATEAU = 200_000, 2_000
HOPELESS_FAILURES, ROUNDING_ERROR = 4, 1e-13


def prepare(run: Run, earlier: Prepared | None = None) -> Prepared:
    """Presolve and scale, reusing what still holds of an earlier problem."""
    check_sides(run)
    presolve = Presolve(run.data, 0.1 * run.settings.eps_abs, earlier=earlier.presolve if earlier else None)
    if (conflict := presolve.conflict()) is not None:
        try_farkas(run, presolve.recover_farkas(conflict))
    return Prepared(presolve, run.clock.tick, earlier)


def stop_if_indefinite(run: Run) -> None:
    """After a failure of the interior-point method, which needs a Q that is convex beyond doubt."""
    if run.may_repair:
        run.convexified = convexified(run.data, run)
        if run.convexified:
            raise Stop(Status.NUMERICAL_ERROR)
        run.may_repair = False


def _solve_auxiliary(prepared: Prepared, run: Run) -> None:
    Finish(prepared, run).interior_point(cold_start(prepared).point, 1.0, SMOOTHING_RANGE[1])


class Steps:
    """Blocks of steps and their checks. Every ending is a `Stop`."""

    def __init__(self, prepared: Prepared, run: Run, method: Method, finish: Finish | None, proofs: Any = None) -> None:
        self.prepared, self.run, self.method, self.finish = prepared, run, method, finish
        self.proofs, self.proof_due = proofs or Proofs(prepared, run), 2 * BLOCK
        run.device = method.iterates.device
        self.least = math.inf
        self._last_x: Vector | None = None
        self._milestone, self._milestone_at = Excess(), 0
        self.recoveries, self.first_weight = 0, method.weight

    def repeat(self) -> NoReturn:
        run, method = self.run, self.method
        checks_early = run.settings.method == "auto" and method.iterates.step_work > 2 * CHECK_WORK
        try:
            while True:
                self.advance(run.allowance(EARLY_BLOCK if checks_early and method.t < EARLY_STEPS else BLOCK))
                self.check()
        except Stop:
            self.offer_best()
            raise

    def advance(self, count: int) -> None:
        run, work = self.run, self.method.iterates.step_work
        run.clock.enter("steps")
        chunk = max(1, int(min(CHUNK_WORK * self.method.iterates.speed / work, count)))
        for done in range(0, count, chunk):
            if done:
                run.clock.tick()
            part = min(chunk, count - done)
            self.method.advance(part)
            run.iterations += part
        run.work += (count + 2) * work + CHECK_WORK

    def check(self) -> None:
        run, method, finish, iterates = self.run, self.method, self.finish, self.method.iterates
        which, residuals, excess = self._measure()
        error = max(residuals.relative())
        if error == math.inf:
            self._recover()
            return
        if excess <= 1:
            point = iterates.point(which)
            run.offer(*self.prepared.to_original(*point))
            if run.solved:
                if finish:
                    finish.refine(point, method.weight)
                raise Stop(Status.OPTIMAL)
        if method.t >= self.proof_due:
            self.proof_due = int(PROOF_SPACING * method.t)
            x, y = iterates.point(which)
            self.proofs.follow(x, y)
            self._look_for_negative_curvature(x)
        if self._has_stalled(error):
            raise Stop(Status.NUMERICAL_ERROR)
        if not (finish and finish.due(error) and self._try_finish(finish, which, error)):
            iterates.adapt(error)
            method.restart_if_due()
            run.weight = method.weight

    def _look_for_negative_curvature(self, x: Vector) -> None:
        """Where Q is indefinite by rounding, the iterates creep along it for ever."""
        if self.method.t < CREEPING_STEPS or not self.run.may_repair:
            return
        Q, last, self._last_x = self.prepared.scaled.Q, self._last_x, x
        if last is not None:
            move = x - last
            if move @ Q.dot(move) < -NEGATIVE_CURVATURE * (move @ move):
                stop_if_indefinite(self.run)

    def _has_stalled(self, error: float) -> bool:
        run, steps = self.run, self.method.t
        reached = min(Excess(max(self.least, 1.0)), run.best.excess if run.best else Excess())
        if reached.beats(self._milestone, 0.5):
            self._milestone, self._milestone_at = reached, steps
        is_at_rounding = error < ROUNDING_ERROR or run.resolved is not None
        hopeless = is_at_rounding or (self.finish is not None and self.finish.failures >= HOPELESS_FAILURES)
        return steps - self._milestone_at > max(HOPELESS_PLATEAU if hopeless else PLATEAU, 3 * self._milestone_at)

    def _measure(self) -> tuple[int, Residuals, float]:
        """The better candidate, measured before scaling. It is kept if it is the best so far."""
        run, offset = self.run, self.prepared.presolve.offset
        candidates = self.method.candidates()
        if offset:
            candidates = {which: r.shifted(offset) for which, r in candidates.items()}
        excess, which = min((run.excess(residuals), which) for which, residuals in candidates.items())
        run.record("steps", [(candidates[which].primal_objective, *candidates[which].relative())])
        if excess < self.least:
            self.least = excess
            self.method.iterates.keep(which)
        return which, candidates[which], excess

    def _try_finish(self, finish: Finish, which: int, error: float) -> bool:
        """Returns whether the steps go on from the finish's point."""
        run = self.run
        finish.attempt(self.method.iterates.point(which), self.method.weight, error)
        if run.solved:
            raise Stop(Status.OPTIMAL)
        if finish.failures and not self.proofs.searched:
            stop_if_indefinite(run)
            self.proofs.search(_solve_auxiliary)
        if finish.best is None or run.best is None or not run.best.excess.residual < 0.1 * self.least:
            return False
        self.method.load(*clamp(self.prepared.scaled, *finish.best))
        return True

    def _recover(self) -> None:
        """Go back to the best point after an overflow."""
        self.offer_best()
        self.recoveries += 1
        if self.recoveries > MAX_RECOVERIES or self.run.best is None:
            raise Stop(Status.NUMERICAL_ERROR)
        self.method.weight = self.first_weight
        self.method.load(*self.prepared.to_scaled(self.run.best.x, self.run.best.y))

    def offer_best(self) -> None:
        if self.least < math.inf and not self.run.solved:
            self.run.offer(*self.prepared.to_original(*self.method.iterates.kept()))
