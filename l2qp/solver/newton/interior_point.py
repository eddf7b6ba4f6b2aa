"""A proximal interior-point method with Mehrotra's and Gondzio's correctors, which can start beside any point.

Every slack s and its multiplier z are held to sz = μ while μ falls. It needs no guess of the active set, so it copes
with the degenerate problems on which active-set steps wander.

A first attempt is bold: its slacks and multipliers take steps of their own lengths, which aim at no residual at all.
Later ones take one length, and keep the residuals in step with μ. If those fall faster, the multipliers can diverge on
problems whose feasible set has no interior.
"""

import numpy as np

from l2qp.jit import Table, Vector, helper, lean_kernel, subroutine, unchecked, unsigned
from l2qp.linalg import ldl as factors
from l2qp.linalg.ldl import SHIFTS, Ldl
from l2qp.linalg.refinement import solve_refined
from l2qp.linalg.sparse import copy
from l2qp.linalg.system import Direct
from l2qp.optimality.measure import from_products
from l2qp.optimality.residuals import excess, relative
from l2qp.problem.data import Data
from l2qp.reduce.prepared import Prepared
from l2qp.solver.newton import pairs
from l2qp.solver.newton.active_set import Face
from l2qp.solver.newton.pairs import BEST, DS, DZ, KEPT, POINT, SIDE, SIGN, START, STEP, VALUES, S, State, Z

FIRST_REGULARIZATION, LEAST_REGULARIZATION = 1e-8, 1e-16  # The root of the rounding unit, and the unit.
BIAS_SHARE = 1e-3  # A proximal term may account for this share of the gap.
FASTEST_CUT = 0.03
LEAST_RADIUS = 1e-3  # Of the first smoothing, relative to x. Pairs that start nearer their kink block the steps.
TO_BOUNDARY = (0.99, 0.9999)  # The share of the way to the boundary, early and late.
PREDICTOR_TOLERANCE, CORRECTOR_TOLERANCE = 1e-5, 1e-8  # The predictor only sets the target.
USELESS_ERROR, CHECK_SPACING = 1e-4, 3
MAX_FAILURES = 8
BLOCKED, RECENTERINGS = 0.1, 2  # A first step this short shows that the smoothing was too slight for the distance.

# After so many steps this short, far from the end, a bold attempt leaps.
CREEPING, CREEPING_STEPS, MAX_LEAPS = 0.15, 2, 2
CORRECTORS, LONG_ENOUGH = 2, 0.7  # Gondzio's, for a step that is shorter.
NEAR_THE_END = 100.0

# Entries of the state's `numbers`: what is given, what is counted, and a primal and a dual one of the last three.
WEIGHT, SMOOTHING, IS_BOLD, OFFSET, EPS_ABS, EPS_REL, LEAST_EXCESS = range(7)
STEPS, SHORT_STEPS, LEAPS, REFINES, FACTORIZATIONS, SOLVES = range(7, 13)
SIZE, FLOOR, BIAS = 13, 15, 17
FRESH = (np.inf, *[0.0] * 6, *[FIRST_REGULARIZATION] * 2, *[LEAST_REGULARIZATION] * 2, 0.0, 0.0)
# Columns of the log, which has a row per step.
LENGTH, GAP, EXCESS, OBJECTIVE, RESIDUALS = range(5)


@subroutine
def _regularize_more(numbers: Vector, both: bool) -> None:
    """After a failed factorisation, raise the proximal term that matters less.

    Problems that need one of them tiny are then solved without making the system singular to working precision.
    """
    least = min(numbers[BIAS], numbers[BIAS + 1])
    for k in range(2):
        if both or not numbers[BIAS + k] > 30 * least:
            numbers[SIZE + k] = numbers[FLOOR + k] = 100 * numbers[SIZE + k]
            numbers[BIAS + k] *= 100


@helper
def _regularize_less(numbers: Vector, k: int, bias: float, gap: float) -> None:
    """A proximal term falls only while it is what holds the gap up."""
    numbers[BIAS + k], numbers[FLOOR + k] = bias, max(0.5 * numbers[FLOOR + k], LEAST_REGULARIZATION)
    cut = min(max(BIAS_SHARE * gap / (bias + 1e-300), FASTEST_CUT), 1.0)
    numbers[SIZE + k] = max(cut * numbers[SIZE + k], numbers[FLOOR + k])


@subroutine
def _begin(data: Data, state: State, smoothing: float) -> None:
    """Round the kinks over so many times the start's error."""
    copy(state.vectors[START], state.vectors[POINT])
    pairs.evaluate(data, state)
    error, size = pairs.distance_to_optimum(data, state, state.numbers[WEIGHT])
    pairs.center(data, state, state.numbers[WEIGHT], max(max(smoothing * error, LEAST_RADIUS * size), 1e-30))


@subroutine
def _solve(ldl: Ldl, state: State, tolerance: float) -> float:
    """While the factors have needed no refinement, only a corrector now and then is checked."""
    numbers, out = state.numbers, state.vectors[STEP]
    if tolerance and not numbers[REFINES] and (tolerance > CORRECTOR_TOLERANCE or (numbers[STEPS] + 1) % CHECK_SPACING):
        factors.solve(ldl, state.vectors[SIDE], out)
        numbers[SOLVES] += 1
        return 0.0
    error, solves = solve_refined(ldl, state.vectors[SIDE], tolerance, out)
    numbers[SOLVES], numbers[REFINES] = numbers[SOLVES] + solves, solves > 1
    return error


@subroutine
def _predict(data: Data, ldl: Ldl, state: State) -> float:
    """Factor, and write the step that aims at sz = 0. Returns μ, or NaN if the numbers break down."""
    numbers = state.numbers
    for failures in range(MAX_FAILURES):
        rho, delta = numbers[SIZE] * numbers[WEIGHT], numbers[SIZE + 1] / numbers[WEIGHT]
        mu = pairs.linearize(data, state, rho, delta, ldl.vectors[SHIFTS])
        if state.size and not 0 < mu < np.inf:
            break
        pairs.aim(state, 0.0, 1.0)
        numbers[FACTORIZATIONS] += 1
        tolerance = PREDICTOR_TOLERANCE if state.size else 0.0
        if factors.factor(ldl) and _solve(ldl, state, tolerance) < USELESS_ERROR:
            return mu
        _regularize_more(numbers, failures >= 2)
    return np.nan


@subroutine
def _leap(data: Data, ldl: Ldl, state: State, mu: float) -> float:
    """Mehrotra's start: take the whole predicted step, lift the pairs until they are positive, and predict anew.

    That finds the scale of the solution, towards which ordinary steps can only creep.
    """
    weight = state.numbers[WEIGHT]
    pairs.complete(state, 1.0)
    pairs.move(state, len(data.c), 1.0, 1.0)
    pairs.lift(state, weight, LEAST_RADIUS * np.sqrt(mu / weight))
    pairs.evaluate(data, state)
    return _predict(data, ldl, state)


@subroutine
def _open(data: Data, ldl: Ldl, state: State) -> float:
    """Find a start whose first step is not blocked, and predict that step."""
    smoothing = state.numbers[SMOOTHING]
    for _ in range(1 + RECENTERINGS):
        _begin(data, state, smoothing or 1.0)
        mu = _predict(data, ldl, state)
        if mu > 0 and not smoothing:
            return _leap(data, ldl, state, mu)
        primal, dual = pairs.complete(state, 1.0)
        if not (mu > 0 and min(primal, dual) < BLOCKED):
            break
        smoothing /= max(min(primal, dual), 1e-3)
    return mu


@subroutine
def _correct(ldl: Ldl, state: State, mu: float) -> tuple[float, float]:
    """Turn the predicted step into the one to take. Returns its primal and dual lengths, or 0 if it is useless."""
    numbers = state.numbers
    primal, dual = pairs.complete(state, 1.0)
    centering = min(pairs.gap_after(state, primal, dual) / (state.size * mu), 1.0) ** 3
    target = min(max(centering * mu, BIAS_SHARE * max(numbers[BIAS], numbers[BIAS + 1]) / state.size), mu)
    share = 1.0 if numbers[IS_BOLD] else 1 - centering
    pairs.aim(state, target, share)
    if not _solve(ldl, state, CORRECTOR_TOLERANCE) < USELESS_ERROR:
        return 0.0, 0.0
    primal, dual = pairs.complete(state, share)
    for _ in range(CORRECTORS if numbers[IS_BOLD] else 0):
        if min(primal, dual) > LONG_ENOUGH:
            break
        copy(state.vectors[STEP], state.vectors[KEPT])
        pairs.recenter(state, min(2 * primal + 0.1, 1.0), min(2 * dual + 0.1, 1.0), target, share)
        _solve(ldl, state, PREDICTOR_TOLERANCE)
        before, (primal, dual) = primal + dual, pairs.complete(state, share)
        if not primal + dual > before:
            primal, dual = pairs.take_back(state, share)
            break
    if not numbers[IS_BOLD]:
        primal = dual = min(primal, dual)
    inside = min(max(1 - centering, TO_BOUNDARY[0]), TO_BOUNDARY[1])
    return inside * primal, inside * dual


@subroutine
def _measure(data: Data, state: State, D: Vector, E: Vector, row: Vector) -> None:
    """The residuals before scaling. The point is kept if it is the best so far."""
    n, numbers, point = len(data.c), state.numbers, state.vectors[POINT]
    found = from_products(data, point[:n], point[n:], state.pulls, state.vectors[VALUES, n:], D, E)
    primal = found[0]
    for j in range(n):
        primal = max(primal, max(data.l[j] - point[j], point[j] - data.u[j]) / D[j])
    found = primal, found[1], found[2], found[3], found[4] + numbers[OFFSET], found[5] + numbers[OFFSET]
    row[EXCESS], row[OBJECTIVE] = excess(found, numbers[EPS_ABS], numbers[EPS_REL]), found[4]
    row[RESIDUALS], row[RESIDUALS + 1], row[RESIDUALS + 2] = relative(found)
    if row[EXCESS] < numbers[LEAST_EXCESS]:
        numbers[LEAST_EXCESS] = row[EXCESS]
        copy(point, state.vectors[BEST])


@unchecked
@lean_kernel
def _advance(data: Data, ldl: Ldl, state: State, D: Vector, E: Vector, goal: float, log: Table) -> tuple[int, bool]:
    """A step for each row of the log, as `InteriorPoint.advance` says. Returns how many, and whether more can be."""
    numbers, steps, failures = state.numbers, 0, 0
    while steps < len(log):
        mu = _predict(data, ldl, state) if numbers[STEPS] else _open(data, ldl, state)
        if mu > 0 and numbers[IS_BOLD] and numbers[SHORT_STEPS] >= CREEPING_STEPS and numbers[LEAPS] < MAX_LEAPS:
            mu, numbers[SHORT_STEPS], numbers[LEAPS] = _leap(data, ldl, state, mu), 0, numbers[LEAPS] + 1
        if not mu >= 0 or failures == MAX_FAILURES:
            return steps, False
        primal, dual = _correct(ldl, state, mu) if state.size else (1.0, 1.0)
        if not min(primal, dual) > 0:
            _regularize_more(numbers, failures >= 2)
            failures += 1
            continue
        row, gap = log[steps], pairs.gap_after(state, primal, dual)
        primal_bias, dual_bias = pairs.move(state, len(data.c), primal, dual)
        _regularize_less(numbers, 0, numbers[SIZE] * numbers[WEIGHT] * primal_bias, gap)
        _regularize_less(numbers, 1, numbers[SIZE + 1] / numbers[WEIGHT] * dual_bias, gap)
        pairs.evaluate(data, state)
        _measure(data, state, D, E, row)
        row[LENGTH], row[GAP], numbers[STEPS], steps = min(primal, dual), gap, numbers[STEPS] + 1, steps + 1
        numbers[SHORT_STEPS] = numbers[SHORT_STEPS] + 1 if row[LENGTH] < CREEPING and row[EXCESS] > NEAR_THE_END else 0
        if row[EXCESS] <= 1 and gap <= goal:
            break
    return steps, True


@unchecked
@lean_kernel
def _mark_face(data: Data, state: State, face: Face) -> None:
    n, table = len(data.c), state.pairs
    for i in range(len(data.b)):
        face.rows[i] = True
    for k in range(state.size):
        tight, place = table[DS, k] * table[Z, k] < table[DZ, k] * table[S, k], unsigned(state.place[k])
        if k >= state.bounds:
            face.rows[state.place[k] - n] = tight
        elif table[SIGN, k] > 0:
            face.lower[place] = tight
        else:
            face.upper[place] = tight


class InteriorPoint:
    """With a `smoothing` of 0, the scaled start is taken to say nothing about the solution."""

    def __init__(
        self,
        prepared: Prepared,
        system: Direct,
        start: tuple[Vector, Vector],
        weight: float,
        smoothing: float,
        bold: bool,
        tolerance: tuple[float, float],
    ) -> None:
        self._data, self._scaling, self._system = prepared.scaled, prepared.scaling, system
        numbers = np.array((weight, smoothing, bold, prepared.presolve.offset, *tolerance, *FRESH))
        self._state = pairs.new_state(self._data, numbers)
        n, origin = len(start[0]), self._state.vectors[START]
        origin[:n], origin[n:] = start
        self.is_broken = False

    def advance(self, count: int, goal: float) -> list[list[float]]:
        """Up to so many steps, ending early once the residuals pass with the gap at its goal. Returns their log."""
        system, state, log = self._system, self._state, np.empty((count, RESIDUALS + 3))
        meter, ldl, system.shifts = system.meter, system.factors, None
        steps, sound = meter.call(
            system.factor_work, lambda: _advance(self._data, ldl, state, *self._scaling, goal, log)
        )
        factorizations, solves = state.numbers[FACTORIZATIONS : SOLVES + 1].tolist()
        state.numbers[FACTORIZATIONS : SOLVES + 1], self.is_broken = 0.0, not sound
        meter.factorizations += int(factorizations)
        meter.work += factorizations * system.factor_work + solves * (system.solve_work + system.product_work)
        return log[:steps].tolist()

    def point(self, best: bool = False) -> tuple[Vector, Vector]:
        """The present one, or the one with the least residuals."""
        v, n = self._state.vectors[BEST if best else POINT], len(self._data.c)
        return v[:n], v[n:]

    def face(self) -> Face:
        """The pairs whose slack fell faster than their multiplier in the last step."""
        n = len(self._data.c)
        face = Face(np.zeros(n, bool), np.zeros(n, bool), np.empty(len(self._data.b), bool))
        _mark_face(self._data, self._state, face)
        return face
