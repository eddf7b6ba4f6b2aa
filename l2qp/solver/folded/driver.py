"""Runs the methods for a folded problem in turn, and has their points judged on the original data.

A verdict costs as much as a hundred steps, so it is asked for when the merit says that it is likely to be `optimal`.
"""

import bisect
import math
from collections.abc import Callable, Iterator

import numpy as np

from l2qp.jit import Vector
from l2qp.optimality import certificates
from l2qp.reduce.folding.composite import Composite
from l2qp.reduce.folding.folding import Folding
from l2qp.reduce.survey import size_of
from l2qp.solver.clock import Stop
from l2qp.solver.first_order.selection import torch_device
from l2qp.solver.folded import multiplier_newton, quasi_newton
from l2qp.solver.folded.cpu import CpuSteps, step_work
from l2qp.solver.folded.learned import Learned
from l2qp.solver.folded.method import Method
from l2qp.solver.folded.network import Network
from l2qp.solver.folded.primal_dual import Halpern, Pdqp, PrimalDual
from l2qp.solver.folded.step_sizes import present_roles
from l2qp.solver.proofs.search import try_farkas
from l2qp.solver.result import Status
from l2qp.solver.run import Judged, Run
from l2qp.solver.start import Point

# Work for each nonzero, variable and row of the original problem.
VERDICT_WORK = 20
TRIAL_WORK = 80  # No forecast is believed before this much.
# The interior-point method seldom takes less than this, so only then is its cost worked out. On a chain, such as a
# time series, that is quick. Elsewhere it can take as long as the steps, so a plateau must last longer first.
CHAIN_WORK, INTERIOR_WORK, ANALYSIS_WORK = 700, 2000, 500

GOAL_MARGIN, LEAST_FALL = 0.7, 0.8  # For the merit at the next verdict.
STRICTER = 3.0  # The stopping test usually asks this much more than the three residuals.
VERDICT_SPACING, VERDICT_GROWTH = 30, 3  # Without a goal in reach: in verdicts' work, and in all the work so far.
NEAR = 0.2  # Of the merit of a cold start. From a start that is no nearer, the methods take as long, or longer.
LONGEST_FORECAST = 20  # Times the work so far.
QUASI_NEWTON_STEPS = 4  # One of its iterations gets about as far as so many primal-dual steps.


def primal_dual_steps(problem: Composite, run: Run, learned: Learned | None) -> PrimalDual:
    steps, device = Pdqp if run.settings.method == "pdqp" else Halpern, torch_device(run.settings, run.data)
    spreads = learned.spreads if learned else None
    fits = spreads is not None and np.allclose(spreads.fingerprint, problem.matrices.fingerprint, 1e-9, 0)
    factors = spreads.factors if spreads and fits else None
    if device is None:
        return steps(problem, run, CpuSteps(problem, run.settings.thread_count), factors)
    from l2qp.solver.folded.tensors import TensorSteps

    return steps(problem, run, TensorSteps(problem, device), factors)


def methods_for(problem: Composite, run: Run, learned: Learned | None = None) -> Iterator[Method]:
    """Each is made only when the one before it has stalled."""
    settings = run.settings
    if learned and any(learned[1:]) and not np.array_equal(learned.roles, present_roles(problem)):
        run.note("the model was trained on problems with other kinds of costs")
        learned = None
    if settings.chooses_method and multiplier_newton.applies(problem):
        yield multiplier_newton.MultiplierNewton(problem, run)
    is_smooth = settings.chooses_method and quasi_newton.applies(problem)
    if is_smooth and quasi_newton.iteration_work(problem) < QUASI_NEWTON_STEPS * step_work(problem):
        yield quasi_newton.QuasiNewton(problem, run, learned.directions if learned else None)
    steps = primal_dual_steps(problem, run, learned)
    has_steps = learned and (learned.wide or learned.narrow or learned.spreads)
    yield Network(learned, problem, run, steps) if learned and has_steps else steps


def cold_point(problem: Composite) -> tuple[Vector, Vector]:
    matrices, f, _ = problem
    return np.clip(np.zeros(matrices.n), f.low, f.high), np.zeros(matrices.m)


def predict(folding: Folding, run: Run, learned: Learned) -> Point | None:
    """The network's x and y. None unless it has layers for costs of these kinds."""
    problem = folding.problem
    if not ((learned.wide or learned.narrow) and np.array_equal(learned.roles, present_roles(problem))):
        return None
    network = Network(learned, problem, run, primal_dual_steps(problem, run, learned))
    network.load(*cold_point(problem))
    return folding.unfold(*network.prediction())


class Progress:
    """The least merit so far, by the work spent."""

    def __init__(self, merit: float, work: float) -> None:
        self._first_work, self._work, self._merits = work, [0.0], [merit]
        self._halved, self._halved_at = merit, 0

    @property
    def spent(self) -> float:
        return self._work[-1]

    def note(self, merit: float, work: float) -> None:
        self._work.append(work - self._first_work)
        self._merits.append(min(merit, self._merits[-1]) if len(self._merits) > 1 else merit)
        if len(self._merits) == 2 or merit < self._halved / 2:
            self._halved, self._halved_at = merit, len(self._merits)

    def has_stalled(self, patience: int) -> bool:
        return len(self._merits) - self._halved_at > max(patience, 3 * self._halved_at)

    def forecast(self, goal: float) -> float:
        """The work that is left, at the rate of the second half so far."""
        halfway, merit = bisect.bisect(self._work, self.spent / 2) - 1, self._merits[-1]
        if merit <= goal:
            return 0.0
        rate = math.log(self._merits[halfway] / merit) / (self.spent - self._work[halfway])
        return math.log(merit / goal) / rate if rate > 0 and goal > 0 else math.inf


class Driver:
    """`is_cheaper` says whether the interior-point method takes less than some work."""

    def __init__(self, folding: Folding, run: Run, is_cheaper: Callable[[float], bool]) -> None:
        self._folding, self._run, self._is_cheaper = folding, run, is_cheaper
        self._size = size_of(run.data)
        self._last: Judged | None = None

    def solve(self, given: Point | None, offers: dict[str, Point], learned: Learned | None = None) -> None:
        """Ends with a `Stop`, or leaves the problem to other methods. A start that is `given` is not questioned."""
        run = self._run
        for method in methods_for(self._folding.problem, run, learned):
            if method.usual_work > CHAIN_WORK * self._size and self._is_cheaper(method.usual_work):
                return
            merit, cold_merit = self._start(method, given, offers)
            run.clock.enter(method.phase)
            try:
                if not self._iterate(method, merit, (run.settings.eps_abs + run.settings.eps_rel) * cold_merit):
                    return
            except Stop as stop:
                if stop.status in (Status.TIME_LIMIT, Status.ITERATION_LIMIT):
                    self._judge(method)
                raise
            finally:
                run.clock.enter("setup")

    def _start(self, method: Method, given: Point | None, offers: dict[str, Point]) -> tuple[float, float]:
        """Load the best start. Returns its merit, and that of zero."""
        run, starts = self._run, {"cold": cold_point(self._folding.problem)}
        starts |= {kind: self._folding.fold(*point) for kind, point in ({"user": given} if given else offers).items()}
        merits = {kind: method.load(*start) for kind, start in starts.items()}
        near = [kind for kind, merit in merits.items() if merit < (math.inf if given else NEAR * merits["cold"])]
        run.start = "user" if "user" in near else min(near, key=merits.__getitem__, default="cold")
        if run.start != [*starts][-1]:
            method.load(*starts[run.start])
        return merits[run.start], merits["cold"]

    def _iterate(self, method: Method, merit: float, unit: float) -> bool:
        """Returns whether another method for the folded problem should go on. `unit` is that of its first goal."""
        run, verdict_work = self._run, float(VERDICT_WORK * self._size)
        progress, due = Progress(merit, run.work), VERDICT_SPACING * verdict_work
        revised: float | None = None
        while merit < math.inf:
            goal = method.first_goal * unit if revised is None else revised
            has_stalled = method.has_stalled or progress.has_stalled(method.patience)
            if merit <= goal or progress.spent >= due or has_stalled:
                excess = self._verdict(method)
                goal = revised = merit * min(GOAL_MARGIN / excess, LEAST_FALL)
                due = max(due, VERDICT_GROWTH * progress.spent)
                if has_stalled or not merit:
                    break
            if self._is_outdone(progress, goal):
                return False
            method.goal = goal
            merit = method.advance()
            progress.note(merit, run.work)
        run.settle()
        if run.solved:
            raise Stop(Status.OPTIMAL)
        return True

    def _is_outdone(self, progress: Progress, goal: float) -> bool:
        if progress.spent < TRIAL_WORK * self._size:
            return False
        work = max(min(progress.forecast(goal), LONGEST_FORECAST * progress.spent), progress.spent)
        is_overdue = work > INTERIOR_WORK * self._size and progress.spent > ANALYSIS_WORK * self._size
        is_in_doubt = is_overdue or (work > CHAIN_WORK * self._size and self._folding.problem.matrices.is_chain)
        return is_in_doubt and self._is_cheaper(work)

    def _judge(self, method: Method) -> Judged:
        judged = self._run.offer(*self._folding.unfold(*method.point()))
        self._run.record(method.phase, [judged.measured])
        return judged

    def _verdict(self, method: Method) -> float:
        """Ends the solve, or returns how far the point is from the test."""
        run, last = self._run, self._last
        self._last = judged = self._judge(method)
        run.work += VERDICT_WORK * self._size
        if run.solved:
            raise Stop(Status.OPTIMAL)
        if last and not judged.excess.beats(last.excess, 0.5):
            self._try_drift(judged.x - last.x, judged.y - last.y)
        return judged.excess.kkt if judged.excess.residual <= 1 else STRICTER * judged.excess.residual

    def _try_drift(self, dx: Vector, dy: Vector) -> None:
        """Without a solution, the points move along a ray, which is the proof."""
        run, data = self._run, self._run.data
        if np.isfinite(dy).all() and (dy := np.where(data.I_y, np.maximum(dy, 0.0), dy)).any():
            try_farkas(run, dy)
        dx = certificates.within_recession_cone(data, dx)
        if np.isfinite(dx).all() and dx.any() and certificates.proves_descent(data, dx, run.settings.tolerance):
            run.certificate = dx / np.abs(dx).max()
            raise Stop(Status.UNBOUNDED)
