"""A proximal interior-point method with Mehrotra's corrector, which can start beside any point.

Every slack s and its multiplier z are held to sz = μ while μ falls. It needs no guess of the active set, so it copes
with the degenerate problems on which active-set steps wander. Inequality rows and finite bounds are treated alike, as
pairs (s, z) on an entry of the stacked vector [x; Ax].
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from l2qp.jit import Table, Vector, WideIndices, lean_kernel, unsigned
from l2qp.linalg.system import System
from l2qp.problem.data import Data
from l2qp.problem.sparse import multiply, multiply_transposed
from l2qp.solver.newton.active_set import Face

FIRST_REGULARIZATION, LEAST_REGULARIZATION = 1e-8, 1e-16  # The root of the rounding unit, and the unit.
BIAS_SHARE = 1e-3  # A proximal term may account for this share of the gap.
FASTEST_CUT = 0.03
LEAST_RADIUS = 1e-3  # Of the first smoothing, relative to x. Pairs that start nearer their kink block the steps.
TO_BOUNDARY = (0.99, 0.9999)  # The share of the way to the boundary, early and late.
PREDICTOR_TOLERANCE, CORRECTOR_TOLERANCE = 1e-5, 1e-8  # The predictor only sets the target.
MAX_FAILURES = 8
BLOCKED, RECENTERINGS = 0.1, 2  # A first step this short shows that the smoothing was too slight for the distance.

S, Z, DS, DZ, MISS, TARGET = range(6)  # Rows of the table of pairs.


class Sides(NamedTuple):
    """Pair k has the slack sign[k] · ([x; Ax][place[k]] − level[k])."""

    place: WideIndices
    sign: Vector
    level: Vector


def sides_of(data: Data) -> Sides:
    lower, upper, rows = np.flatnonzero(data.l > -np.inf), np.flatnonzero(data.u < np.inf), np.flatnonzero(data.I_y)
    sign = np.ones(len(lower) + len(upper) + len(rows))
    sign[: len(upper)] = -1.0
    place = np.concatenate([upper, lower, data.n + rows])
    return Sides(place, sign, np.concatenate([data.u[upper], data.l[lower], data.b[rows]]))


@lean_kernel
def _linearize(
    data: Data, sides: Sides, v: Vector, pairs: Table, rho: float, delta: float, base: Vector, shifts: Vector
) -> float:
    """Write the diagonal shifts [p; d] and the right-hand side before complementarity. Returns μ."""
    n = len(data.c)
    multiply(data.Q, v[:n], base[:n])
    multiply(data.A, v[:n], base[n:])
    multiply_transposed(data.A, v[n:], shifts[:n])
    for j in range(n):
        base[j], shifts[j] = shifts[j] - base[j] - data.c[j], rho
    total = 0.0
    for i in range(len(data.b)):
        base[n + i], shifts[n + i] = data.b[i] - base[n + i], delta
    for k in range(len(sides.place)):
        place, s, z = unsigned(sides.place[k]), pairs[S, k], pairs[Z, k]
        total += s * z
        if place < n:
            pairs[MISS, k] = s - sides.sign[k] * (v[place] - sides.level[k])
            base[place] += sides.sign[k] * z
            shifts[place] += 1 / (s / z + delta)
        else:
            pairs[MISS, k] = s + base[place]
            base[place] = 0.0
            shifts[place] += s / z
    return total / max(len(sides.place), 1)


@lean_kernel
def _aim(
    sides: Sides, pairs: Table, n: int, delta: float, mu: float, second: float, share: float, base: Vector, out: Vector
) -> None:
    """The right-hand side that aims at sz = μ, less `second` times the last direction's second-order term.

    It removes only `share` of the residuals. If they fell faster than μ, the multipliers would diverge on problems
    whose feasible set has no interior.
    """
    for k in range(len(base)):
        out[k] = share * base[k]
    for k in range(len(sides.place)):
        place, s, z = unsigned(sides.place[k]), pairs[S, k], pairs[Z, k]
        pairs[MISS, k] *= share
        pairs[TARGET, k] = mu - s * z - second * pairs[DS, k] * pairs[DZ, k]
        wanted = pairs[MISS, k] + pairs[TARGET, k] / z
        out[place] += sides.sign[k] * wanted / (s / z + delta) if place < n else wanted


@lean_kernel
def _complete(sides: Sides, pairs: Table, n: int, delta: float, step: Vector) -> tuple[float, float]:
    """Write ds and dz. Returns the longest step up to 1, and the μ that slacks and multipliers could each reach."""
    primal = dual = 1.0
    for k in range(len(sides.place)):
        place, s, z = unsigned(sides.place[k]), pairs[S, k], pairs[Z, k]
        dz = step[place]
        if place < n:
            dz = (pairs[MISS, k] + pairs[TARGET, k] / z - sides.sign[k] * step[place]) / (s / z + delta)
        ds = (pairs[TARGET, k] - s * dz) / z
        pairs[DS, k], pairs[DZ, k] = ds, dz
        if s + primal * ds < 0:
            primal = -s / ds
        if z + dual * dz < 0:
            dual = -z / dz
    total = 0.0
    for k in range(len(sides.place)):
        total += (pairs[S, k] + primal * pairs[DS, k]) * (pairs[Z, k] + dual * pairs[DZ, k])
    return min(primal, dual), abs(total) / len(sides.place)


@lean_kernel
def _move(pairs: Table, v: Vector, step: Vector, length: float) -> float:
    """Take the step; return the sum of sz."""
    total = 0.0
    for k in range(len(v)):
        v[k] += length * step[k]
    for k in range(pairs.shape[1]):
        pairs[S, k] += length * pairs[DS, k]
        pairs[Z, k] += length * pairs[DZ, k]
        total += pairs[S, k] * pairs[Z, k]
    return total


@lean_kernel
def _proximal_bias(v: Vector, step: Vector) -> float:
    """What a proximal term of unit weight on this step adds to the gap."""
    total = 0.0
    for k in range(len(v)):
        total += abs(step[k]) * max(abs(v[k]), abs(step[k]))
    return total


class Regularization:
    """The relative weights of the primal and the dual proximal term.

    Each falls only while it is what holds the gap up. When a factorisation fails, the one that matters less rises.
    Problems that need one of them tiny are then solved without making the system singular to working precision.
    """

    def __init__(self) -> None:
        self.size, self.floor, self.bias = [FIRST_REGULARIZATION] * 2, [LEAST_REGULARIZATION] * 2, [0.0, 0.0]

    def after_failure(self, again: bool) -> None:
        least = min(self.bias)
        for k in range(2):
            if again or not self.bias[k] > 30 * least:
                self.size[k] = self.floor[k] = 100 * self.size[k]
                self.bias[k] *= 100

    def after_step(self, bias: list[float], gap: float) -> None:
        self.bias = bias
        for k in range(2):
            self.floor[k] = max(0.5 * self.floor[k], LEAST_REGULARIZATION)
            cut = min(max(BIAS_SHARE * gap / (bias[k] + 1e-300), FASTEST_CUT), 1.0)
            self.size[k] = max(cut * self.size[k], self.floor[k])


class InteriorPoint:
    def __init__(self, data: Data, system: System) -> None:
        self.data, self.system, self.sides = data, system, sides_of(data)
        self.pairs = np.zeros((6, len(self.sides.place)))
        self.length = 0.0  # Of the last step, as a share of the full Newton step.
        self.gap = math.inf  # The sum of sz.

    def _center(self, x: Vector, y: Vector, weight: float, smoothing: float) -> Vector:
        """Put every pair on sz = μ next to the given point, rounding the kink over `smoothing` times its error."""
        data, (place, sign, level) = self.data, self.sides
        Ax, g = data.A.dot(x), data.Q.dot(x) + data.c - data.A.transposed_dot(y)
        s, z = sign * (np.concatenate([x, Ax])[place] - level), sign * np.concatenate([g, y])[place]
        primal = np.where(data.I_y, np.minimum(y / weight, Ax - data.b), Ax - data.b)
        dual = x - np.minimum(np.maximum(x - g / weight, data.l), data.u)
        error = max(np.abs(primal).max(initial=0.0), np.abs(dual).max(initial=0.0))
        radius = max(smoothing * error, LEAST_RADIUS * math.sqrt(np.square(x).mean()), 1e-30)
        kink = 0.5 * (s - z / weight)
        larger = np.abs(kink) + np.hypot(kink, radius)
        self.pairs[S] = np.where(kink > 0, larger, radius * radius / larger)
        self.pairs[Z] = weight * radius * radius / self.pairs[S]
        v, rows = np.concatenate([x, y]), place >= data.n
        v[place[rows]] = self.pairs[Z, rows]
        return v

    def steps(self, x: Vector, y: Vector, weight: float, smoothing: float) -> Iterator[tuple[Vector, Vector]]:
        """Yield the point after each Newton step, until the numbers break down. The caller decides when to stop."""
        data, sides, pairs, system, n = self.data, self.sides, self.pairs, self.system, self.data.n
        v, count = self._center(x, y, weight, smoothing), pairs.shape[1]
        base, shifts, side = np.empty((3, len(v)))
        regularization, failures, recenterings = Regularization(), 0, RECENTERINGS
        while failures < MAX_FAILURES:
            rho, delta = regularization.size[0] * weight, regularization.size[1] / weight
            mu = _linearize(data, sides, v, pairs, rho, delta, base, shifts)
            if count and not 0 < mu < math.inf:
                return
            _aim(sides, pairs, n, delta, 0.0, 0.0, 1.0, base, side)
            error = math.inf
            if system.factor(shifts[:n], shifts[n:]):
                step, error = system.solve(side, PREDICTOR_TOLERANCE if count else 0.0)
            if not error < system.useless_error:
                failures += 1
                regularization.after_failure(failures > 2)
                continue
            failures, self.length = 0, 1.0
            if count and recenterings and (length := _complete(sides, pairs, n, delta, step)[0]) < BLOCKED:
                smoothing *= 1 / max(length, 1e-3)
                v, recenterings = self._center(x, y, weight, smoothing), recenterings - 1
                continue
            recenterings = 0
            if count:
                centering = min(_complete(sides, pairs, n, delta, step)[1] / mu, 1.0) ** 3
                target = min(max(centering * mu, BIAS_SHARE * max(regularization.bias) / count), mu)
                _aim(sides, pairs, n, delta, target, 1.0, 1 - centering, base, side)
                step, _ = system.solve(side, CORRECTOR_TOLERANCE)
                inside = min(max(1 - centering, TO_BOUNDARY[0]), TO_BOUNDARY[1])
                self.length = inside * _complete(sides, pairs, n, delta, step)[0]
            self.gap = gap = _move(pairs, v, step, self.length)
            regularization.after_step(
                [rho * _proximal_bias(v[:n], step[:n]), delta * _proximal_bias(v[n:], step[n:])], gap
            )
            yield v[:n], v[n:]

    def face(self) -> Face:
        """The pairs whose slack fell faster than their multiplier in the last step."""
        data, (place, sign, _), pairs = self.data, self.sides, self.pairs
        tight = pairs[DS] / pairs[S] < pairs[DZ] / pairs[Z]
        lower, upper = np.zeros((2, data.n + data.m), bool)
        lower[place[tight & (sign > 0)]] = True
        upper[place[tight & (sign < 0)]] = True
        return Face(lower[: data.n], upper[: data.n], lower[data.n :] | ~data.I_y)
