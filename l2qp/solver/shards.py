"""The parts of a solve that differ when each rank holds only some rows of A.

x and everything as long as x is the same on every rank; y is as long as the rank's rows. The loop, the methods and
the steps are the usual ones. A GPU's products are not reproducible to the bit, so the copies of x drift apart by
rounding. Every point that is measured, and every number that the methods decide on, is therefore rank 0's.
"""

import contextlib
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from l2qp.distributed import MAX, SUM, Ranks
from l2qp.jit import Vector
from l2qp.jit.kernels import now
from l2qp.linalg.sparse import allocate
from l2qp.linalg.spectrum import operator_norms
from l2qp.optimality import certificates
from l2qp.optimality.measure import UNSCALED, Evaluator, Measured, Verdict, fill_bound_multipliers, residuals_of
from l2qp.optimality.products import fill_products
from l2qp.optimality.residuals import Residuals
from l2qp.optimality.stopping import Tolerance, fill_terms, kkt_parts, new_terms
from l2qp.problem.data import Data
from l2qp.problem.projections import clamp
from l2qp.reduce.folding.composite import Composite
from l2qp.reduce.prepared import Prepared
from l2qp.reduce.presolve import Presolve
from l2qp.reduce.scaling import MAX_NORM, equilibrate
from l2qp.solver.conclusion import conclude
from l2qp.solver.iterating.loop import Loop, Outcome
from l2qp.solver.iterating.plain import PATIENCE, Plain
from l2qp.solver.pdqp.selection import schedule_for
from l2qp.solver.pdqp.step_sizes import Metric
from l2qp.solver.pdqp.torch.steps import TensorSteps
from l2qp.solver.primal_weight import default_weight
from l2qp.solver.proofs.rays import NOISE_LEVELS
from l2qp.solver.proofs.search import FIRST_TEST, TEST_SPACING, check_sides
from l2qp.solver.result import Status
from l2qp.solver.run.clock import Clock, Stop
from l2qp.solver.run.record import Judged, Run
from l2qp.solver.run.start import Start, choose_start, cold_start


class SharedClock(Clock):
    def __init__(self, time_limit: float | None, began: float, ranks: Ranks) -> None:
        super().__init__(time_limit, began)
        self._ranks = ranks

    def tick(self) -> None:
        if self.deadline < math.inf and self._ranks.combine(now() >= self.deadline, MAX):
            raise Stop(Status.TIME_LIMIT)


class ShardEvaluator(Evaluator):
    def __init__(self, data: Data, ranks: Ranks) -> None:
        super().__init__(data)
        self._ranks = ranks

    def measure(self, x: Vector, y: Vector) -> Residuals:
        fill_products(self.data, x, y, self.products)
        self.products.Aty[:] = self._ranks.combine(self.products.Aty)
        numbers = np.array(residuals_of(self.data, x, y, self.products, UNSCALED, UNSCALED))
        own_value = (self.data.b[y != 0] * y[y != 0]).sum()  # This rank's part of bᵀy.
        numbers[-1] += self._ranks.combine(own_value) - own_value
        return Residuals(
            *self._ranks.combine(np.nan_to_num(numbers, nan=np.inf, posinf=np.inf, neginf=-np.inf), MAX).tolist()
        )

    def judge(self, x: Vector, y: Vector, z: Vector, eps: Tolerance, strict: bool) -> Verdict:
        residuals = self.measure(x, y)
        fill_bound_multipliers(self.data, x, self.products, z)
        excess = max(residuals.excess(eps.absolute, eps.relative), 1.0)
        kkt = math.inf if excess > 1 else max(self._kkt_excess(x, y, eps), 1.0) if strict else 1.0
        measured = Measured(residuals.primal_objective, *residuals.relative())
        return Verdict(measured, residual_excess=excess, kkt_excess=kkt, is_adrift=False, inexactness=math.inf)

    def passes_at(self, x: Vector, y: Vector, eps: Tolerance) -> bool:
        resolution = float(self._ranks.combine(eps.resolution, MAX))
        return self._kkt_excess(x, y, eps._replace(resolution=resolution)) <= 1

    def _kkt_excess(self, x: Vector, y: Vector, eps: Tolerance) -> float:
        terms, combine = new_terms(len(x)), self._ranks.combine
        fill_terms(self.data.A, y, np.inf, terms.Aty)
        terms.Aty[:] = combine(terms.Aty)
        worst, column_gap, row_gap = kkt_parts(self.data, x, y, self.products, terms, eps)
        return float(combine(np.nan_to_num([worst, column_gap + combine(row_gap)], nan=np.inf), MAX).max())


class ShardSteps(TensorSteps):
    capturable = False

    def __init__(self, problem: Composite, metric: Metric, ranks: Ranks) -> None:
        super().__init__([problem], metric, ranks.device)
        self._ranks, self.step_work = ranks, float(ranks.combine(self.step_work, MAX))

    def transposed_times(self, v: Tensor) -> Tensor:
        return self._ranks.reduce(super().transposed_times(v))

    def try_step(self, point: Tensor, trial: Tensor) -> None:
        super().try_step(point, trial)
        trial[: self._n] = self._ranks.broadcast(trial[: self._n])

    def squared_moves(self, end: Tensor, start: Tensor) -> tuple[Tensor, Tensor]:
        primal, dual = super().squared_moves(end, start)
        both = self._ranks.broadcast(torch.cat([primal, self._ranks.reduce(dual)]))
        return both[:-1], both[-1:]


class ShardProofs:
    """Tests the drift as it is. Sharpening it, and the auxiliary programs, would need all rows in one place."""

    def __init__(self, prepared: Prepared, run: Run, ranks: Ranks) -> None:
        self._prepared, self._run, self._ranks = prepared, run, ranks
        self._last: tuple[Vector, Vector] | None = None
        self._due = float(FIRST_TEST)

    def follow(self, point: Judged) -> None:
        if self._run.iterations < self._due:
            return
        (x, y), self._due = self._prepared.to_scaled(point.x, point.y), TEST_SPACING * self._run.iterations
        last, self._last, run, ranks = self._last, (x, y), self._run, self._ranks
        if last is None or run.best is None:
            return
        scaled, presolve, (D, E) = self._prepared.scaled, self._prepared.presolve, self._prepared.scaling
        dx, dy = certificates.within_recession_cone(scaled, x - last[0]), clamp(scaled, x, y - last[1])[1]
        sizes = ranks.combine([np.abs(dx).max(), np.abs(dy).max(initial=0.0)], MAX)
        direction = dx * (np.abs(dx) > NOISE_LEVELS[1] * sizes[0]) / D
        multipliers = presolve.recover_farkas(dy * (np.abs(dy) > NOISE_LEVELS[1] * sizes[1]) / E)
        eps = run.settings.tolerance
        found = certificates.contradiction(run.data, multipliers, run.best.x, eps, ranks.combine)
        for status, ray, proves in (
            (Status.INFEASIBLE, multipliers, certificates.is_proof(found)),
            (Status.UNBOUNDED, direction, certificates.proves_descent(run.data, direction, eps)),
        ):
            if not ranks.combine(not proves, MAX):
                run.certificate = ray / ranks.combine(np.abs(ray).max(initial=0.0), MAX)
                raise Stop(status)


def _prepare(run: Run, ranks: Ranks) -> Prepared:
    with contextlib.suppress(Stop):  # All ranks must stop together.
        check_sides(run)
    if ranks.combine(run.certificate is not None, MAX):
        run.certificate = np.zeros(run.data.m) if run.certificate is None else run.certificate
        raise Stop(Status.INFEASIBLE)
    presolve = Presolve(run.data, level="rows")
    data = presolve.reduced
    counted = data if ranks.leads else data._replace(Q=allocate(data.n, data.n))  # Q must enter the norms once.
    scaling = equilibrate(counted, run.clock.tick, lambda v, order: ranks.combine(v, MAX if order == MAX_NORM else SUM))
    prepared = Prepared(presolve, scaling=scaling)
    norms = operator_norms(prepared.scaled.Q, prepared.scaled.A, total=ranks.combine)
    prepared.analysis.norms = tuple(ranks.combine(norms, MAX).tolist())
    return prepared


def solver_for(ranks: Ranks, given: tuple[Vector, Vector] | None) -> Callable[[Run], Status]:
    @np.errstate(all="ignore")
    def solve(run: Run) -> Status:
        run.may_repair = False
        try:
            prepared = _prepare(run, ranks)
            data = prepared.scaled
            point = prepared.to_scaled(*given or (np.zeros(run.data.n), np.zeros(run.data.m)))
            weight = ranks.agree(default_weight(data, lambda v: ranks.combine(v, MAX), ranks.combine))
            start = choose_start(prepared, run, [Start("user" if given else "cold", *point, weight)])
            if run.solved:
                raise Stop(Status.OPTIMAL)
            run.allowance()
            plain, run.device = Plain(prepared), str(ranks.device)
            plain.verdict_work, metric = float(ranks.combine(plain.verdict_work, MAX)), plain.metric(run)
            back_end = ShardSteps(plain.problem, metric, ranks)
            steps = schedule_for(run.settings, plain.problem.matrices)(plain.problem, metric, back_end, run, run.weight)
            cold_merit, merit = steps.load(*cold_start(prepared).point).whole, steps.load(start.x, -start.y).whole
            loop = Loop(run, plain, steps, merit, cold_merit, ShardProofs(prepared, run, ranks).follow)
            loop.patience = PATIENCE
            raise Stop(Status.OPTIMAL if loop.repeat() is Outcome.SOLVED else Status.NUMERICAL_ERROR)
        except Stop as stop:
            return conclude(run, stop.status, solve)

    return solve
