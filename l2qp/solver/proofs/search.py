"""Looks for proofs of infeasibility and unboundedness. Only one that passes on the original data ends a solve.

Without a solution the iterates drift along a ray, which is the proof in the limit. Where a factorisation is affordable,
two auxiliary linear programs that always have a solution give the ray to full precision much sooner.
"""

import dataclasses
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from l2qp.inputs.arrays import as_matrix
from l2qp.jit import Mask, Vector, lean_kernel, unchecked
from l2qp.linalg.sparse import allocate, stack
from l2qp.optimality import certificates
from l2qp.optimality.residuals import is_near
from l2qp.problem.cones import head_rows
from l2qp.problem.data import Data, uncrossed
from l2qp.problem.projections import clamp_multipliers
from l2qp.reduce.prepared import Prepared
from l2qp.reduce.presolve import Presolve
from l2qp.solver.proofs.rays import Cone, candidates, direction_candidates
from l2qp.solver.result import Status
from l2qp.solver.run.clock import Stop
from l2qp.solver.run.record import Judged, Run
from l2qp.solver.run.repairs import stop_if_indefinite
from l2qp.solver.run.start import cold_start

PROMISING = 1e-6  # A drift whose error is a larger share of its size is not worth the strict check.
AUXILIARY_TOLERANCE = 1e-13
MAX_WIDENINGS = 4
FIRST_TEST, TEST_SPACING = 80, 1.25  # Of the drift, in steps.
CREEPING_STEPS, NEGATIVE_CURVATURE = 1000, 1e-13  # The latter is beyond rounding, as the scaled Q has a norm of 1.
NEGLIGIBLE = 10 * AUXILIARY_TOLERANCE

Watch = Callable[[Vector, Vector], None]  # Of a method's x and y.
Method = Callable[[Prepared, Run, Watch], None]


def _conclude(run: Run, status: Status, ray: Vector) -> None:
    run.certificate = ray / np.abs(ray).max()
    raise Stop(status)


def try_farkas(run: Run, y: Vector, is_settled: bool = True) -> None:
    """End the solve if these multipliers of the original rows are a proof.

    If they show a contradiction that is within the tolerance, it ends too, to begin again on wider rows. But
    multipliers that are not yet settled may show too little of it.
    """
    data, eps = run.data, run.settings.tolerance
    x = np.zeros(data.n) if run.best is None or run.best.is_adrift else run.best.x
    found = certificates.contradiction(data, y, x, eps)
    if certificates.is_proof(found):
        _conclude(run, Status.INFEASIBLE, y)
    if is_settled and found.value > 0 and run.depth < MAX_WIDENINGS and not run.solved:
        run.widths, run.contradiction = np.empty(data.m), y
        certificates.fill_widths(data, y, eps, certificates.WIDENING * found.value / found.allowance, run.widths)
        raise Stop(Status.NUMERICAL_ERROR)


@unchecked
@lean_kernel
def _has_ordinary_sides(data: Data) -> bool:
    ordinary = True
    for j in range(len(data.c)):
        ordinary &= (data.l[j] <= data.u[j]) & (data.l[j] < np.inf) & (data.u[j] > -np.inf)
    for i in range(len(data.b)):
        ordinary &= abs(data.b[i]) < np.inf
    return ordinary


def check_sides(run: Run) -> None:
    """End the solve if a bound or a right-hand side cannot be met whatever the matrices are.

    Bounds that cross by a rounding are made equal instead.
    """
    data = run.data
    if _has_ordinary_sides(data):
        return
    if (l := uncrossed(data.l, data.u)) is not data.l:
        run.replace_data(data := data._replace(l=l))
    if ((data.l > data.u) | (data.l == np.inf) | (data.u == -np.inf)).any():
        run.certificate = np.zeros(data.m)  # The box is empty, so no row is needed.
        raise Stop(Status.INFEASIBLE)
    if np.isinf(data.b).any() and (hopeless := np.isinf(data.b) & ((data.b > 0) | ~data.I_y)).any():
        _conclude(run, Status.INFEASIBLE, np.sign(data.b) * hopeless)


class RawDrift:
    """Tests the move between two points as it is, which needs neither presolve nor scaling."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._last: Judged | None = None

    def follow(self, point: Judged) -> None:
        run, data, last, self._last = self._run, self._run.data, self._last, point
        if last is None or point.excess.beats(last.excess, 0.5):
            return
        dx, dy = certificates.within_recession_cone(data, point.x - last.x), point.y - last.y
        if np.isfinite(dy).all() and (dy := clamp_multipliers(data, dy)).any():
            try_farkas(run, dy)
        if np.isfinite(dx).all() and dx.any() and certificates.proves_descent(data, dx, run.settings.tolerance):
            _conclude(run, Status.UNBOUNDED, dx)


class Proofs:
    def __init__(self, prepared: Prepared, run: Run) -> None:
        self.prepared, self.data, self.run = prepared, prepared.scaled, run
        self._last: tuple[Vector, Vector] | None = None
        self._rays: tuple[Vector, Vector, Vector] | None = None
        self.searched, self._due = False, 0.0
        self._open = bool(np.isinf(self.data.l).any() or np.isinf(self.data.u).any())  # A box holds no ray.

    def _try_multipliers(self, y: Vector, x: Vector, is_settled: bool = True) -> None:
        data, y = certificates.without_far_bounds(self.data, x), clamp_multipliers(self.data, y)
        cone = Cone(data.A.transposed(), data.l == -np.inf, data.u == np.inf)
        for ray in candidates(cone, y, self.run, self.searched):
            ray = clamp_multipliers(data, ray) / self.prepared.scaling.E
            try_farkas(self.run, self.prepared.presolve.recover_farkas(ray), is_settled)

    def _try_direction(self, direction: Vector) -> None:
        data, direction = self.data, certificates.within_recession_cone(self.data, direction)
        for ray in direction_candidates(data, direction, self.run, self.searched):
            original = self.prepared.presolve.recover_ray(ray / self.prepared.scaling.D)
            if certificates.proves_descent(self.run.data, original, self.run.settings.tolerance):
                _conclude(self.run, Status.UNBOUNDED, original)

    def follow(self, point: Judged) -> None:
        """Test the drift since the last test. The tests come ever more rarely, as a longer drift is a clearer one."""
        if self.run.iterations < max(self._due, FIRST_TEST):
            return
        (x, y), self._due = self.prepared.to_scaled(point.x, point.y), TEST_SPACING * self.run.iterations
        data, last, self._last = self.data, self._last, (x, y)
        if last is None:
            return
        move = x - last[0]
        if self.run.iterations >= CREEPING_STEPS and move @ data.Q.dot(move) < -NEGATIVE_CURVATURE * (move @ move):
            stop_if_indefinite(self.run)  # Where Q is indefinite by rounding, the iterates creep along it for ever.
        self.try_rays(move, y - last[1], x, is_settled=True)

    def try_rays(self, move: Vector, dy: Vector, x: Vector, is_settled: bool = False) -> None:
        """Rough ones of the scaled problem, where they are promising. x gives the scale of the variables."""
        data, self._rays = self.data, (move, dy, x)
        dy = clamp_multipliers(data, dy)
        if self._promises_infeasibility(dy, x):
            self._try_multipliers(dy, x, is_settled)
        if not self._open:
            return
        dx = certificates.within_recession_cone(data, move)
        if (data.c * dx).sum() < 0:
            error = max(
                np.abs(data.Q.dot(dx)).max(), certificates.row_departures(data, data.A.dot(dx)).max(initial=0.0)
            )
            if error <= PROMISING * np.abs(dx).max():
                self._try_direction(dx)

    def _promises_infeasibility(self, dy: Vector, x: Vector) -> bool:
        for data in (self.data, certificates.without_far_bounds(self.data, x)):
            gain, leftover = certificates.farkas_terms(data, dy)
            if gain > 0 and leftover <= PROMISING * np.abs(dy).max():
                return True
        return False

    def search(self, method: Method) -> None:
        """Sharpen the last rays by factorisations, and failing that, solve the auxiliary programs by this method."""
        self.searched, no_move, no_rows = True, np.zeros(self.data.n), np.zeros(self.data.m)
        if self._rays:
            self.try_rays(*self._rays)
        is_loose = self.data.I_y & (self.data.b < 0) & ~is_near(self.data.b, 0.0)  # Their slacks can drown the rest.
        for rows in [np.ones(self.data.m, bool), ~is_loose][: 1 + is_loose.any()]:
            self._search_rows(rows, method)
        if self.data.c.any() and self._open:
            direction, _, slope = self._solve(
                _steepest_ray(self.data), method, lambda d, _: self.try_rays(d, no_rows, no_move)
            )
            if slope < -NEGLIGIBLE:
                self._try_direction(direction)

    def _search_rows(self, rows: Mask, method: Method) -> None:
        data, y = self.data, np.zeros(self.data.m)
        if rows.any():
            part = data._replace(A=data.A.select(rows, np.ones(data.n, bool)), b=data.b[rows], I_y=data.I_y[rows])

            def watch(x: Vector, multipliers: Vector) -> None:
                y[rows] = multipliers
                self.try_rays(np.zeros(data.n), y, x[: data.n])

            x, y[rows], violation = self._solve(_least_violation(part), method, watch)
            if violation > NEGLIGIBLE:
                self._try_multipliers(y, x[: data.n])

    def _solve(self, data: Data, method: Method, watch: Watch) -> tuple[Vector, Vector, float]:
        """Its points are often proofs long before they are solutions."""
        tight = dataclasses.replace(self.run.settings, eps_abs=AUXILIARY_TOLERANCE, eps_rel=1e-16)
        with self.run.side_problem(data, tight, strict=False) as run:
            prepared = Prepared(Presolve(data), run.clock.tick)
            run.offer(*prepared.to_original(*cold_start(prepared).point))
            if prepared.scaled.n and not run.solved:
                method(prepared, run, lambda x, y: watch(*prepared.to_original(x, y)))
        assert run.best is not None
        return run.best.x, run.best.y, run.best.measured.objective


def _least_violation(data: Data) -> Data:
    """Minimise the sum of the rows' violations. If that is positive, the multipliers are a proof."""
    identity = sp.eye_array(data.m, format="csc")
    rising = np.append(np.arange(data.linear_rows), head_rows(data.cones, data.m))
    A = sp.hstack([data.A.scipy(), identity[:, rising], -identity[:, data.equalities]], format="csr")
    n, extra = A.shape[1], A.shape[1] - data.n
    l, u = np.append(data.l, np.zeros(extra)), np.append(data.u, np.full(extra, np.inf))
    return data._replace(Q=allocate(n, n), c=1.0 * (np.arange(n) >= data.n), A=as_matrix(A, "A", n), l=l, u=u)


def _steepest_ray(data: Data) -> Data:
    """Minimise cᵀd over the directions in the unit box that no bound, row or curvature stops."""
    A, I_y = stack(data.Q, data.A), np.append(np.zeros(data.n, bool), data.I_y)
    l, u = np.where(data.l > -np.inf, 0.0, -1.0), np.where(data.u < np.inf, 0.0, 1.0)
    return Data(allocate(data.n, data.n), data.c / np.abs(data.c).max(), A, np.zeros(A.rows), l, u, I_y, data.cones)
