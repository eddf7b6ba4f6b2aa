"""A proximal interior-point method with Mehrotra's and Gondzio's correctors, which can start beside any point.

Every slack s and its multiplier z are held to sz = μ while μ falls. It needs no guess of the active set, so it copes
with the degenerate problems on which active-set steps wander.

A first attempt is bold: its slacks and multipliers take steps of their own lengths, which aim at no residual at all.
Later ones take one length, and keep the residuals in step with μ. If those fall faster, the multipliers can diverge on
problems whose feasible set has no interior.
"""

from typing import NamedTuple

import numpy as np

from l2qp.jit import Scalars, Table, Vector, helper, lean_kernel, subroutine, unchecked, unsigned, write_row
from l2qp.linalg import ldl as factors
from l2qp.linalg.ldl import Ldl
from l2qp.linalg.refinement import solve_refined
from l2qp.linalg.sparse import copy, largest_entry
from l2qp.linalg.system import Direct
from l2qp.optimality.measure import Measured, measured_from, residuals_of
from l2qp.optimality.residuals import Residuals, excess
from l2qp.optimality.stopping import Tolerance
from l2qp.problem.data import Data
from l2qp.reduce.prepared import Prepared
from l2qp.reduce.scaling import Scaling
from l2qp.solver.newton import pairs
from l2qp.solver.newton.active_set import Face
from l2qp.solver.newton.pairs import State

FIRST_REGULARIZATION, LEAST_REGULARIZATION = 1e-8, 1e-16  # The root of the rounding unit, and the unit.
WEIGHED_BELOW = 1e-10  # A primal proximal term that has to fall this far is likely held up by a few slight costs.
BIAS_SHARE = 1e-3  # A proximal term may account for this share of the gap.
FASTEST_CUT = 0.03
LEAST_RADIUS = 1e-3  # Of the first smoothing, relative to x. Pairs that start nearer their kink block the steps.
TO_BOUNDARY = (0.99, 0.9999)  # The share of the way to the boundary, early and late. Cones stay at the first.
PREDICTOR_TOLERANCE, CORRECTOR_TOLERANCE = 1e-5, 1e-8  # The predictor only sets the target.
LAST_TOLERANCE = 1e-12  # Once the residuals pass. They are then far below the slacks, which make most of the side.
USELESS_ERROR, CHECK_SPACING = 1e-4, 3
MAX_FAILURES = 8
BLOCKED, RECENTERINGS = 0.1, 2  # A first step this short shows that the smoothing was too slight for the distance.

# After so many steps this short, far from the end, a bold attempt leaps.
CREEPING, CREEPING_STEPS, MAX_LEAPS = 0.15, 2, 2
CORRECTORS, LONG_ENOUGH = 2, 0.7  # Gondzio's, for a step that is shorter.
# A shorter step is often blocked by a few pairs that have to change sides, and need not wait for them.
# That does not hold of cones.
OVERRUN_BELOW = 0.5
NEAR_THE_END = 100.0
GROWTH = 20.0
DRIFT, SLACK_REACH = 300.0, 1.0  # Times the size of the first iterate: for x, and for what centring does to a slack.
LEAST_LENGTH = 1e-140  # Its square must not underflow.


class ProximalTerm(Scalars):
    """On the primal or the dual variables. It keeps the Newton system solvable, and biases the step."""

    size: float
    floor: float  # The least size that is safe, as far as failed factorisations have shown.
    bias: float  # What it added to the gap in the last step.


class Progress(Scalars):
    steps: int
    short_steps: int  # In a row.
    leaps: int
    needs_refinement: bool  # Whether the last checked solve did.
    least_excess: float
    radius: float  # The size of the first iterate.
    damping: float  # A proximal weight that keeps later ones from drifting far beyond it.
    size_of_x: float  # When growth was last reported.
    size_of_y: float
    factorizations: int  # These two are counted since the last call.
    solves: int


class Control(NamedTuple):
    """What an attempt is given, and the numbers that steer it."""

    weight: float
    smoothing: float
    radius: float
    is_bold: bool
    objective_offset: float
    eps_abs: float
    eps_rel: float
    primal: ProximalTerm
    dual: ProximalTerm
    progress: Progress


class StepReport(NamedTuple):
    length: float
    complementarity: float  # The sum of all sz.
    has_grown: float  # 1 if x or y is far larger than when that was last said, as it is without a solution.
    excess: float
    objective: float
    primal_residual: float
    dual_residual: float
    gap: float


@subroutine
def _regularize_more(control: Control, both: bool) -> None:
    """After a failed factorisation, raise the proximal term that matters less.

    Problems that need one of them tiny are then solved without making the system singular to working precision.
    """
    least = min(control.primal.bias, control.dual.bias)
    for term in (control.primal, control.dual):
        if both or not term.bias > 30 * least:
            term.size = term.floor = 100 * term.size
            term.bias *= 100


@helper
def _regularize_less(term: ProximalTerm, bias: float, gap: float) -> None:
    """A proximal term falls only while it is what holds the gap up."""
    term.bias = bias
    term.floor = max(0.5 * term.floor, LEAST_REGULARIZATION)
    cut = min(max(BIAS_SHARE * gap / (bias + 1e-300), FASTEST_CUT), 1.0)
    term.size = max(cut * term.size, term.floor)


@subroutine
def _begin(data: Data, state: State, control: Control, smoothing: float) -> None:
    """Round the kinks over the given radius, or else over so many times the start's error."""
    copy(state.start, state.point)
    pairs.evaluate(data, state)
    error, _, size = pairs.distance_to_optimum(data, state, control.weight)
    radius = control.radius or max(smoothing * error, LEAST_RADIUS * size)
    pairs.center(data, state, control.weight, max(radius, LEAST_LENGTH))


@subroutine
def _solve(ldl: Ldl, state: State, control: Control, tolerance: float) -> float:
    """While the factors have needed no refinement, only a corrector now and then is checked, until the end is near."""
    progress, out = control.progress, state.whole_step
    if progress.least_excess <= 1 and tolerance == CORRECTOR_TOLERANCE:
        tolerance, progress.needs_refinement = LAST_TOLERANCE, True
    if (
        tolerance
        and not progress.needs_refinement
        and (tolerance > CORRECTOR_TOLERANCE or (progress.steps + 1) % CHECK_SPACING)
    ):
        factors.solve(ldl, state.whole_side, out)
        progress.solves += 1
        return 0.0
    error, solves = solve_refined(ldl, state.whole_side, tolerance, out)
    progress.solves += solves
    progress.needs_refinement = solves > 1
    return error


@subroutine
def _predict(data: Data, ldl: Ldl, state: State, control: Control) -> float:
    """Factor, and write the step that aims at sz = 0. Returns μ, or NaN if the numbers break down."""
    if control.progress.steps and control.primal.size < WEIGHED_BELOW:
        pairs.weigh_columns(data, state)
    for failures in range(MAX_FAILURES):
        rho, delta = control.primal.size * control.weight, control.dual.size / control.weight
        rho += control.progress.damping
        mu = pairs.linearize(data, state, rho, delta, ldl)
        if state.degree and not 0 < mu < np.inf:
            break
        pairs.aim(state, 0.0, 1.0, np.inf)
        control.progress.factorizations += 1
        tolerance = PREDICTOR_TOLERANCE if state.degree else 0.0
        if factors.factor(ldl) and _solve(ldl, state, control, tolerance) < USELESS_ERROR:
            return mu
        _regularize_more(control, failures >= 2)
    return np.nan


@subroutine
def _leap(data: Data, ldl: Ldl, state: State, control: Control, mu: float) -> float:
    """Mehrotra's start: take the whole predicted step, lift the pairs until they are positive, and predict anew.

    That finds the scale of the solution, towards which ordinary steps can only creep.
    """
    weight = control.weight
    pairs.complete(state, 1.0)
    pairs.move(state, len(data.c), 1.0, 1.0)
    pairs.lift(state, weight, LEAST_RADIUS * np.sqrt(mu / weight))
    pairs.evaluate(data, state)
    return _predict(data, ldl, state, control)


@subroutine
def _find_start(data: Data, ldl: Ldl, state: State, control: Control) -> float:
    """Find a start whose first step is not blocked, and predict that step."""
    smoothing = control.smoothing
    for _ in range(1 + RECENTERINGS):
        _begin(data, state, control, smoothing or 1.0)
        mu = _predict(data, ldl, state, control)
        if control.radius:
            break
        if mu > 0 and not smoothing:
            return _leap(data, ldl, state, control, mu)
        primal, dual = pairs.complete(state, 1.0)
        if not (mu > 0 and min(primal, dual) < BLOCKED):
            break
        smoothing /= max(min(primal, dual), 1e-3)
    return mu


@subroutine
def _correct(ldl: Ldl, state: State, control: Control, mu: float) -> tuple[float, float]:
    """Turn the predicted step into the one to take. Returns its primal and dual lengths, or 0 if it is useless."""
    primal, dual = pairs.complete(state, 1.0)
    centering = min(pairs.gap_after(state, primal, dual) / (state.degree * mu), 1.0) ** 3
    target = min(max(centering * mu, BIAS_SHARE * max(control.primal.bias, control.dual.bias) / state.degree), mu)
    share = 1.0 if control.is_bold else 1 - centering
    reach = SLACK_REACH * control.progress.radius if control.progress.steps else np.inf
    pairs.aim(state, target, share, reach)
    if not _solve(ldl, state, control, CORRECTOR_TOLERANCE) < USELESS_ERROR:
        return 0.0, 0.0
    primal, dual = pairs.complete(state, share)
    has_cones = state.degree > state.size
    if has_cones and primal > LONG_ENOUGH:  # Off the central path, x is off by the root of the gap along a cone.
        pairs.remember_step(state)
        pairs.aim(state, target, share, reach)
        _solve(ldl, state, control, CORRECTOR_TOLERANCE)
        before, (primal, dual) = primal, pairs.complete(state, share)
        if not primal >= before:
            primal, dual = pairs.take_back(state, share)
    for _ in range(CORRECTORS if control.is_bold else 0):
        if min(primal, dual) > LONG_ENOUGH:
            break
        pairs.remember_step(state)
        pairs.recenter(state, min(2 * primal + 0.1, 1.0), min(2 * dual + 0.1, 1.0), target, share, reach)
        _solve(ldl, state, control, PREDICTOR_TOLERANCE)
        before, (primal, dual) = primal + dual, pairs.complete(state, share)
        if not primal + dual > before:
            primal, dual = pairs.take_back(state, share)
            break
    if not control.is_bold:
        primal = dual = min(primal, dual)
    inside = TO_BOUNDARY[0] if has_cones else min(max(1 - centering, TO_BOUNDARY[0]), TO_BOUNDARY[1])
    return inside * primal, inside * dual


@subroutine
def _damp(state: State, control: Control, n: int, gap: float) -> None:
    """Along a direction with no cost and no curvature, the barrier pushes x away from its sides without end.

    A proximal weight of μ/radius² stops that near the radius, and vanishes with μ.
    """
    progress, mu = control.progress, gap / max(state.degree, 1)
    if not progress.steps:
        progress.radius = np.sqrt(mu / control.weight)
        for j in range(n):
            progress.radius = max(progress.radius, abs(state.point[j]))
    progress.damping = mu / (DRIFT * progress.radius) ** 2 if progress.radius > 0.0 else 0.0


@subroutine
def _has_grown(state: State, progress: Progress, n: int) -> bool:
    x, y = largest_entry(state.point[:n]), largest_entry(state.point[n:])
    has_grown = progress.steps > 0 and (x > GROWTH * progress.size_of_x or y > GROWTH * progress.size_of_y)
    if has_grown or not progress.steps:
        progress.size_of_x, progress.size_of_y = x, y
    return has_grown


@subroutine
def _measure(data: Data, state: State, control: Control, scaling: Scaling) -> tuple[float, Measured]:
    """The excess and the residuals before scaling. The point is kept if it is the best so far."""
    n, point, offset = len(data.c), state.point, control.objective_offset
    primal, primal_size, dual, dual_size, P, D = residuals_of(
        data, point[:n], point[n:], state.products, scaling.D, scaling.E
    )
    for j in range(n):
        primal = max(primal, max(data.l[j] - point[j], point[j] - data.u[j]) / scaling.D[j])
    residuals = Residuals(primal, primal_size, dual, dual_size, P + offset, D + offset)
    found = excess(residuals, control.eps_abs, control.eps_rel)
    if found < control.progress.least_excess:
        control.progress.least_excess = found
        copy(point, state.best)
    return found, measured_from(residuals)


@unchecked
@lean_kernel
def _advance(
    data: Data, ldl: Ldl, state: State, control: Control, scaling: Scaling, goal: float, log: Table
) -> tuple[int, bool]:
    """A step for each row of the log, as `InteriorPoint.advance` says. Returns how many, and whether more can be."""
    progress, steps, failures = control.progress, 0, 0
    while steps < len(log):
        mu = _predict(data, ldl, state, control) if progress.steps else _find_start(data, ldl, state, control)
        if mu > 0 and control.is_bold and progress.short_steps >= CREEPING_STEPS and progress.leaps < MAX_LEAPS:
            mu = _leap(data, ldl, state, control, mu)
            progress.short_steps = 0
            progress.leaps += 1
        if not mu >= 0 or failures == MAX_FAILURES:
            return steps, False
        primal, dual = _correct(ldl, state, control, mu) if state.degree else (1.0, 1.0)
        if not min(primal, dual) > 0:
            _regularize_more(control, failures >= 2)
            failures += 1
            continue
        overruns = control.is_bold and min(primal, dual) < OVERRUN_BELOW and state.degree == state.size
        if overruns:
            primal = pairs.length_past_outliers(state.pairs.ds[: state.size], state.pairs.over_s, primal)
            dual = pairs.length_past_outliers(state.pairs.dz[: state.size], state.pairs.over_z, dual)
        gap = pairs.gap_after(state, primal, dual)
        primal_bias, dual_bias = pairs.move(state, len(data.c), primal, dual)
        gap = pairs.restore_outliers(state) if overruns else gap
        _regularize_less(control.primal, control.primal.size * control.weight * primal_bias, gap)
        _regularize_less(control.dual, control.dual.size / control.weight * dual_bias, gap)
        _damp(state, control, len(data.c), gap)
        pairs.evaluate(data, state)
        found, (objective, primal_residual, dual_residual, relative_gap) = _measure(data, state, control, scaling)
        has_grown = _has_grown(state, progress, len(data.c)) and found > NEAR_THE_END
        report = StepReport(
            min(primal, dual), gap, 1.0 * has_grown, found, objective, primal_residual, dual_residual, relative_gap
        )
        write_row(report, log[steps])
        steps += 1
        progress.steps += 1
        is_creeping = report.length < CREEPING and report.excess > NEAR_THE_END
        progress.short_steps = progress.short_steps + 1 if is_creeping else 0
        if has_grown or (report.excess <= 1 and gap <= goal):
            break
    return steps, True


@unchecked
@lean_kernel
def _survey(data: Data, state: State) -> tuple[float, float, float]:
    """Of the start: the mean slack, the weight that balances it with the multipliers, and the typical error."""
    copy(state.start, state.point)
    pairs.evaluate(data, state)
    slack, multiplier = pairs.mean_sizes(data, state)
    return slack, multiplier / slack, pairs.distance_to_optimum(data, state, multiplier / slack)[1]


@unchecked
@lean_kernel
def _mark_face(data: Data, state: State, face: Face) -> None:
    n, table = len(data.c), state.pairs
    for i in range(len(data.b)):
        face.rows[i] = True
    for k in range(state.size):
        tight, place = table.ds[k] * table.z[k] < table.dz[k] * table.s[k], unsigned(state.pairs.place[k])
        if k >= state.bounds:
            face.rows[state.pairs.place[k] - n] = tight
        elif table.sign[k] > 0:
            face.lower[place] = tight
        else:
            face.upper[place] = tight


class InteriorPoint:
    """With a `smoothing` of 0, the scaled start is taken to say nothing, unless `smooth_near_start` finds otherwise."""

    def __init__(
        self,
        prepared: Prepared,
        system: Direct,
        start: tuple[Vector, Vector],
        weight: float,
        smoothing: float,
        bold: bool,
        tolerance: Tolerance,
        cone_power: float,
    ) -> None:
        self._data, self._scaling, self._system = prepared.scaled, prepared.scaling, system
        self._control = Control(
            weight=weight,
            smoothing=smoothing,
            radius=0.0,
            is_bold=bold,
            objective_offset=prepared.presolve.offset,
            eps_abs=tolerance.absolute,
            eps_rel=tolerance.relative,
            primal=ProximalTerm(size=FIRST_REGULARIZATION, floor=LEAST_REGULARIZATION),
            dual=ProximalTerm(size=FIRST_REGULARIZATION, floor=LEAST_REGULARIZATION),
            progress=Progress(least_excess=np.inf),
        )
        self._state = pairs.new_state(self._data, cone_power)
        np.concatenate(start, out=self._state.start)
        self.is_broken = False

    def smooth_near_start(self, factor: float) -> bool:
        """Round the kinks over the geometric mean of the start's typical error and its mean slack.

        Over the error alone, the pairs that are on the wrong side of their kinks would block the steps. Over the slack,
        all that the start knows would be lost. False if the error is beyond that slack, as it then knows nothing.
        """
        slack, weight, error = _survey(self._data, self._state)
        if not (0 < weight < np.inf and error <= slack):
            return False
        radius = factor * (error * slack) ** 0.5
        self._control = self._control._replace(weight=weight, radius=radius)
        return True

    def advance(self, count: int, goal: float) -> list[StepReport]:
        """Up to so many steps, ending early if the point grows, or the residuals pass with the gap at its goal."""
        system, progress, log = self._system, self._control.progress, np.empty((count, len(StepReport._fields)))
        meter, system.shifts = system.meter, None
        steps, sound = system.call_that_factors(
            lambda ldl: _advance(self._data, ldl, self._state, self._control, self._scaling, goal, log)
        )
        self.is_broken = not sound
        meter.factorizations += progress.factorizations
        meter.work += progress.factorizations * system.factor_work + progress.solves * (
            system.solve_work + system.product_work
        )
        progress.factorizations = progress.solves = 0
        return list(map(StepReport._make, log[:steps].tolist()))

    def point(self, best: bool = False) -> tuple[Vector, Vector]:
        """The present one, or the one with the least residuals."""
        v, n = self._state.best if best else self._state.point, len(self._data.c)
        return v[:n], v[n:]

    def face(self) -> Face:
        """The pairs whose slack fell faster than their multiplier in the last step."""
        n = len(self._data.c)
        face = Face(np.zeros(n, bool), np.zeros(n, bool), np.empty(len(self._data.b), bool))
        _mark_face(self._data, self._state, face)
        return face
