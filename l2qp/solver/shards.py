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
from l2qp.reduce.prepared import Prepared
from l2qp.reduce.presolve import Presolve
from l2qp.reduce.scaling import MAX_NORM, equilibrate
from l2qp.solver import loop
from l2qp.solver.clock import Clock, Stop
from l2qp.solver.conclusion import conclude
from l2qp.solver.first_order.iterates import step_work
from l2qp.solver.first_order.selection import tensor_method
from l2qp.solver.first_order.torch.steps import TensorProblem
from l2qp.solver.primal_weight import default_weight
from l2qp.solver.proofs.rays import NOISE_LEVELS
from l2qp.solver.proofs.search import check_sides
from l2qp.solver.result import Status
from l2qp.solver.run import Run
from l2qp.solver.start import Start, choose_start


class SharedClock(Clock):
    def __init__(self, time_limit: float | None, began: float, ranks: Ranks) -> None:
        super().__init__(time_limit, began)
        self._ranks = ranks

    def tick(self) -> None:
        if self.deadline < math.inf and self._ranks.combine(now() >= self.deadline, MAX):
            raise Stop(Status.TIME_LIMIT)


def _complete(ranks: Ranks, numbers: Tensor, own_value: Tensor) -> Tensor:
    """Whole residuals from ones that saw this rank's rows only. `own_value` is those rows' part of bᵀy."""
    numbers[5::6] += ranks.reduce(own_value.clone()) - own_value
    return ranks.reduce(numbers.nan_to_num(torch.inf, torch.inf, -torch.inf), MAX)


class ShardEvaluator(Evaluator):
    def __init__(self, data: Data, ranks: Ranks) -> None:
        super().__init__(data)
        self._ranks = ranks

    def measure(self, x: Vector, y: Vector) -> Residuals:
        fill_products(self.data, x, y, self.products)
        self.products.Aty[:] = self._ranks.combine(self.products.Aty)
        numbers = np.array(residuals_of(self.data, x, y, self.products, UNSCALED, UNSCALED))
        own_value = np.array((self.data.b[y != 0] * y[y != 0]).sum())
        return Residuals(*_complete(self._ranks, torch.from_numpy(numbers), torch.from_numpy(own_value)).tolist())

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


class ShardProblem(TensorProblem):
    capturable = False

    def __init__(self, prepared: Prepared, ranks: Ranks) -> None:
        super().__init__(prepared, ranks.device)
        self._ranks = ranks

    def At(self, y: Tensor) -> Tensor:
        return self._ranks.reduce(super().At(y))

    def sum_over_rows(self, partial: Tensor) -> Tensor:
        return self._ranks.reduce(partial)

    def agreed(self, tensor: Tensor) -> Tensor:
        return self._ranks.broadcast(tensor)

    def measure(self, x: Tensor, y: Tensor, members: slice | None = None) -> Tensor:
        x.copy_(self.agreed(x))
        return _complete(self._ranks, super().measure(x, y), (self.vectors.b * y).sum())


class ShardProofs:
    """Tests the drift as it is. Sharpening it, and the auxiliary programs, would need all rows in one place."""

    def __init__(self, prepared: Prepared, run: Run, ranks: Ranks) -> None:
        self._prepared, self._run, self._ranks = prepared, run, ranks
        self._last: tuple[Vector, Vector] | None = None

    def follow(self, x: Vector, y: Vector) -> None:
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
    prepared.memory.norms = tuple(ranks.combine(norms, MAX).tolist())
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
            work = float(ranks.combine(step_work(data), MAX))
            halpern = run.settings.method == "halpern"
            method = tensor_method(ShardProblem(prepared, ranks), work, prepared.norms(), halpern, run.weight)
            method.load(start.x, start.y)
            loop.Steps(prepared, run, method, None, ShardProofs(prepared, run, ranks)).repeat()
        except Stop as stop:
            return conclude(run, stop.status, solve)

    return solve
