"""The state of the interior-point method, and the arithmetic on its pairs of a slack s and a multiplier z.

Inequality rows and finite bounds are treated alike, as sides of an entry of the stacked vector [x; Ax].
Cones take part in each step, and their own arithmetic is in `cone_pairs.py`.
"""

from typing import NamedTuple

import numpy as np

from l2qp.jit import Indices, Vector, helper, lean_kernel, subroutine, unchecked, unsigned, vectorized
from l2qp.linalg.ldl import Ldl
from l2qp.linalg.sparse import copy
from l2qp.optimality.products import Products, fill_products, gradient_at
from l2qp.optimality.stopping import fill_terms
from l2qp.problem.data import Data
from l2qp.solver.newton import cone_pairs
from l2qp.solver.newton.cone_pairs import ConePairs, new_cone_pairs, rounded_corner

LIFT, FAR = 1.25, 100.0  # Times the most negative entry; and times that lift, the slack of a far side.
SLIGHT, LEAST_SHARE = 1e-3, 1e-8  # A column is slight if its terms are below this share of the mean.
# A step may overrun this share of the pairs. Its length is sought in these strides, and kept this far inside the rest.
OUTLIERS, SHORTER, INSIDE = 0.002, 0.8, 0.99
STRAYED, RESTORED = 0.01, 0.3  # Of μ: the product of a pair that has to be smoothed anew, and what it gets.
SPREAD = 10.0  # Products within this factor of μ count as centred.


class Pairs(NamedTuple):
    """Pair k stands for sign·([x; Ax][place] − level) ≥ 0. The pairs of bounds come first, then those of rows."""

    place: Indices
    sign: Vector
    level: Vector
    s: Vector
    z: Vector
    ds: Vector
    dz: Vector
    miss: Vector  # By how much s exceeds the true slack.
    target: Vector  # The change in sz that the step aims at.
    earlier_target: Vector  # Before the last correction.
    over_s: Vector  # 1/s
    over_z: Vector
    stiffness: Vector  # z/s, which a bound adds to the diagonal of the Newton system.


class State(NamedTuple):
    pairs: Pairs
    bounds: int  # The number of pairs that belong to bounds.
    size: int  # The number of pairs.
    cones: ConePairs
    degree: float  # The gap is so many times μ.
    point: Vector  # [x; y]
    values: Vector  # [x; Ax]
    products: Products  # Its Ax is the end of `values`.
    start: Vector
    best: Vector
    residual: Vector  # The right-hand side without complementarity.
    whole_side: Vector  # These two begin with the cones' own unknowns, and end in the next two.
    whole_step: Vector
    side: Vector
    step: Vector  # [dx; −dy]
    earlier_step: Vector  # Before the last correction.
    shares: Vector  # Of the primal proximal term, for each variable.


def new_state(data: Data, cone_power: float) -> State:
    n, m = len(data.c), len(data.b)
    pairs = Pairs(np.empty(2 * n + m, np.int32), *np.empty((len(Pairs._fields) - 1, 2 * n + m)))
    bounds, size = _list_sides(data, pairs)
    point, values, start, best, residual, earlier_step = np.empty((6, n + m))
    extra = 2 * (len(data.cones) - 1)
    side, step = np.zeros(extra + n + m), np.empty(extra + n + m)
    products = Products(Qx=np.empty(n), Aty=np.empty(n), Ax=values[n:])
    vectors = start, best, residual, side, step, side[extra:], step[extra:], earlier_step, np.ones(n)
    cones = new_cone_pairs(data.cones, point[n:], values[n:], data.b, cone_power)
    return State(pairs, bounds, size, cones, size + float(cones.degree.sum()), point, values, products, *vectors)


@unchecked
@lean_kernel
def _list_sides(data: Data, pairs: Pairs) -> tuple[int, int]:
    n, count = len(data.c), 0
    for j in range(n):
        for sign, level in ((1.0, data.l[j]), (-1.0, data.u[j])):
            if abs(level) < np.inf:
                pairs.place[count], pairs.sign[count], pairs.level[count] = j, sign, level
                count += 1
    bounds = count
    for i in range(len(data.b)):
        if data.I_y[i]:
            pairs.place[count], pairs.sign[count], pairs.level[count] = n + i, 1.0, data.b[i]
            count += 1
    return bounds, count


@helper
def slack(state: State, k: int) -> float:
    return state.pairs.sign[k] * (state.values[unsigned(state.pairs.place[k])] - state.pairs.level[k])


@subroutine
def evaluate(data: Data, state: State) -> None:
    """Bring the values and the products up to date with the point."""
    n, point, values = len(data.c), state.point, state.values
    fill_products(data, point[:n], point[n:], state.products)
    for j in range(n):
        values[j] = point[j]


@subroutine
def distance_to_optimum(data: Data, state: State, weight: float) -> tuple[float, float, float]:
    """The largest move of a projected gradient step, the root mean square of those moves, and that of x."""
    n, point, values, largest, moves, squares = len(data.c), state.point, state.values, 0.0, 0.0, 0.0
    for j in range(n):
        trial = point[j] - (gradient_at(data, state.products, j)) / weight
        error = abs(point[j] - min(max(trial, data.l[j]), data.u[j]))
        largest, moves, squares = max(largest, error), moves + error**2, squares + point[j] ** 2
    for i in range(len(data.b) - len(state.cones.s)):
        miss = values[n + i] - data.b[i]
        error = abs(min(point[n + i] / weight, miss) if data.I_y[i] else miss)
        largest, moves = max(largest, error), moves + error**2
    in_cones, more = cone_pairs.errors(state.cones, weight)
    return max(largest, in_cones), np.sqrt((moves + more) / len(point)), np.sqrt(squares / n)


@helper
def _multiplier(data: Data, state: State, k: int) -> float:
    """The one that the point implies for a pair. It may be negative."""
    j = unsigned(state.pairs.place[k])
    return state.pairs.sign[k] * (gradient_at(data, state.products, j) if k < state.bounds else state.point[j])


@subroutine
def mean_sizes(data: Data, state: State) -> tuple[float, float]:
    """Of the positive slacks and multipliers. A side that is further away than x is wide counts as 0."""
    width = 0.0
    for j in range(len(data.c)):
        width = max(width, 2 * abs(state.point[j]))
    slacks, multipliers = cone_pairs.sum_of_heads(state.cones, width)
    for k in range(state.size):
        slacks += slack(state, k) if 0.0 < slack(state, k) <= width else 0.0
        multipliers += max(_multiplier(data, state, k), 0.0)
    return slacks / state.degree, multipliers / state.degree


@helper
def _smooth(state: State, k: int, s: float, z: float, weight: float, mu: float) -> None:
    """The projection of s − z/weight with its corner rounded, which leaves the pair's product at exactly μ."""
    pairs = state.pairs
    pairs.s[k] = rounded_corner(0.5 * (s - z / weight), mu / weight)
    pairs.z[k] = mu / pairs.s[k]
    if k >= state.bounds:
        state.point[unsigned(pairs.place[k])] = pairs.z[k]


@subroutine
def center(data: Data, state: State, weight: float, radius: float) -> None:
    """Put every pair on sz = weight · radius², next to the slack and the multiplier that it has at the point."""
    for k in range(state.size):
        _smooth(state, k, slack(state, k), _multiplier(data, state, k), weight, weight * radius * radius)
    cone_pairs.center(state.cones, weight, weight * radius * radius)
    evaluate(data, state)


@subroutine
def lift(state: State, weight: float, least: float) -> None:
    """Add one number to all slacks and another to all multipliers. Those of far sides, which say nothing, get less."""
    pairs, cones = state.pairs, state.cones
    primal = max(least, -LIFT * cone_pairs.least_eigenvalue(cones, cones.s))
    dual = max(least * weight, -LIFT * cone_pairs.least_eigenvalue(cones, cones.z))
    for k in range(state.size):
        primal, dual = max(primal, -LIFT * pairs.s[k]), max(dual, -LIFT * pairs.z[k])
    for k in range(state.size):
        pairs.s[k] += primal
        pairs.z[k] = (pairs.z[k] + dual) * min(FAR * primal / pairs.s[k], 1.0)
        if k >= state.bounds:
            state.point[unsigned(state.pairs.place[k])] = pairs.z[k]
    cone_pairs.lift(cones, primal, dual, FAR * primal)


@subroutine
def weigh_columns(data: Data, state: State) -> None:
    """A variable with a slight cost moves only under a proximal term that is as slight, and that would leave the other
    variables no pivots. So each gets a share of the term, by the size of its gradient's terms.
    """
    n, shares, mean = len(data.c), state.shares, 0.0
    fill_terms(data.A, state.point[n:], np.inf, shares)
    for j in range(n):
        shares[j] += abs(data.c[j]) + abs(state.products.Qx[j])
        mean += shares[j] / n
    for j in range(n):
        shares[j] = min(shares[j] / (SLIGHT * mean) + LEAST_SHARE, 1.0) if mean else 1.0


@subroutine
def linearize(data: Data, state: State, rho: float, delta: float, ldl: Ldl) -> float:
    """Write the diagonal shifts, and the residual. Returns μ."""
    n, pairs, base, total = len(data.c), state.pairs, state.residual, 0.0
    shifts = ldl.shifts[len(ldl.shifts) - len(base) :]
    for j in range(n):
        base[j], shifts[j] = state.products.Aty[j] - state.products.Qx[j] - data.c[j], rho * state.shares[j]
    for i in range(len(data.b)):
        base[n + i], shifts[n + i] = 0.0 if data.I_y[i] else data.b[i] - state.values[n + i], -delta
    for k in range(state.size):
        place, s, z = unsigned(state.pairs.place[k]), pairs.s[k], pairs.z[k]
        total, inverse = total + s * z, 1 / (s * z)
        pairs.miss[k], pairs.over_s[k], pairs.over_z[k] = s - slack(state, k), z * inverse, s * inverse
        pairs.ds[k] = pairs.dz[k] = 0.0
        if k < state.bounds:
            pairs.stiffness[k] = stiffness = z / (s + delta * z)
            base[place] += pairs.sign[k] * z
            shifts[place] += stiffness
        else:
            shifts[place] -= s * s * inverse
    return (total + cone_pairs.linearize(state.cones, delta, ldl.K, ldl.shifts)) / max(state.degree, 1)


@subroutine
def _fill_side(state: State, share: float) -> None:
    pairs, base, side = state.pairs, state.residual, state.side
    for k in range(len(base)):
        side[k] = share * base[k]
    for k in range(state.size):
        wanted = share * pairs.miss[k] + pairs.target[k] * pairs.over_z[k]
        side[unsigned(state.pairs.place[k])] += (
            pairs.sign[k] * wanted * pairs.stiffness[k] if k < state.bounds else wanted
        )
    cone_pairs.fill_side(state.cones, share, side[len(side) - len(state.cones.s) :])


@helper
def _wanted_product(pairs: Pairs, k: int, mu: float, reach: float) -> float:
    """μ, unless that would push the slack beyond `reach`. A slight cost leaves z tiny, and μ/z out of all bounds."""
    return min(mu, pairs.z[k] * max(pairs.s[k], reach))


@subroutine
def aim(state: State, mu: float, share: float, reach: float) -> None:
    """Aim the right-hand side at sz = μ, less the last step's second-order term, and at `share` of the residuals.

    A pair that blocked that step counts only as far as it could go. Its whole term would throw the others off.
    """
    pairs = state.pairs
    for k in range(state.size):
        overshoot = max(1.0, max(-pairs.ds[k] * pairs.over_s[k], -pairs.dz[k] * pairs.over_z[k]))
        second_order = pairs.ds[k] * pairs.dz[k] / overshoot
        pairs.target[k] = _wanted_product(pairs, k, mu, reach) - pairs.s[k] * pairs.z[k] - second_order
    cone_pairs.aim(state.cones, mu)
    _fill_side(state, share)


@subroutine
def recenter(state: State, primal: float, dual: float, mu: float, share: float, reach: float) -> None:
    """Gondzio's correction: aim the products that longer steps would leave far from μ back towards it."""
    pairs = state.pairs
    for k in range(state.size):
        product = (pairs.s[k] + primal * pairs.ds[k]) * (pairs.z[k] + dual * pairs.dz[k])
        least = _wanted_product(pairs, k, mu / SPREAD, reach)
        pairs.target[k] += max(min(max(product, least), SPREAD * mu) - product, -SPREAD * mu)
    cone_pairs.recenter(state.cones, primal, dual, mu / SPREAD, SPREAD * mu)
    _fill_side(state, share)


@subroutine
def remember_step(state: State) -> None:
    copy(state.pairs.target[: state.size], state.pairs.earlier_target)
    copy(state.cones.target, state.cones.earlier_target)
    copy(state.step, state.earlier_step)


@subroutine
def take_back(state: State, share: float) -> tuple[float, float]:
    """To the step that was remembered. Returns what `complete` does."""
    copy(state.pairs.earlier_target[: state.size], state.pairs.target)
    copy(state.cones.earlier_target, state.cones.target)
    copy(state.earlier_step, state.step)
    return complete(state, share)


@subroutine
def complete(state: State, share: float) -> tuple[float, float]:
    """Write ds and dz. Returns the longest steps, up to 1, that the slacks and the multipliers can take."""
    pairs, step, primal, dual = state.pairs, state.step, 1.0, 1.0
    for k in range(state.size):
        move = step[unsigned(state.pairs.place[k])]
        wanted = share * pairs.miss[k] + pairs.target[k] * pairs.over_z[k]
        dz = (wanted - pairs.sign[k] * move) * pairs.stiffness[k] if k < state.bounds else -move
        ds = (pairs.target[k] - pairs.s[k] * dz) * pairs.over_z[k]
        pairs.ds[k], pairs.dz[k] = ds, dz
        primal, dual = max(primal, -ds * pairs.over_s[k]), max(dual, -dz * pairs.over_z[k])
    if cone_pairs.count(state.cones):  # Under one scaling for both, s and z must move together.
        primal = dual = max(primal, dual, cone_pairs.complete(state.cones, step[len(step) - len(state.cones.s) :]))
    return 1 / primal, 1 / dual


@vectorized
def _count_blocking(moves: Vector, inverses: Vector, length: float) -> int:
    count = 0
    for k in range(len(moves)):
        count += length * moves[k] * inverses[k] < -1.0
    return count


@subroutine
def length_past_outliers(moves: Vector, inverses: Vector, length: float) -> float:
    """The longest step that only a few of these slacks or multipliers block, if that is more than `length`."""
    longer = 1.0
    while longer > length and _count_blocking(moves, inverses, longer) > OUTLIERS * len(moves):
        longer *= SHORTER
    return max(length, INSIDE * longer)


@subroutine
def restore_outliers(state: State) -> float:
    """Smooth the pairs that a step has taken across their kinks, each in the units that it had. Returns the gap."""
    pairs, gap = state.pairs, 0.0
    for k in range(state.size):
        gap += max(pairs.s[k], 0.0) * max(pairs.z[k], 0.0)
    mu = gap / state.size
    for k in range(state.size):
        if min(pairs.s[k], pairs.z[k]) <= 0.0 or pairs.s[k] * pairs.z[k] < STRAYED * mu:
            _smooth(state, k, pairs.s[k], pairs.z[k], pairs.over_s[k] / pairs.over_z[k], RESTORED * mu)
    return gap


@vectorized
def gap_after(state: State, primal: float, dual: float) -> float:
    pairs, total = state.pairs, 0.0
    for k in range(state.size):
        total += (pairs.s[k] + primal * pairs.ds[k]) * (pairs.z[k] + dual * pairs.dz[k])
    return abs(total + cone_pairs.gap_after(state.cones, primal, dual))


@subroutine
def move(state: State, n: int, primal: float, dual: float) -> tuple[float, float]:
    """Take the step. Returns what a primal and a dual proximal term of unit weight on it add to the gap."""
    pairs, point, step, primal_bias, dual_bias = state.pairs, state.point, state.step, 0.0, 0.0
    for k in range(state.size):
        pairs.s[k] += primal * pairs.ds[k]
        pairs.z[k] += dual * pairs.dz[k]
    cone_pairs.move(state.cones, primal)
    for k in range(n):
        point[k] += primal * step[k]
        primal_bias += state.shares[k] * abs(step[k]) * max(abs(point[k]), abs(step[k]))
    for k in range(unsigned(n), unsigned(len(point))):
        point[k] -= dual * step[k]
        dual_bias += abs(step[k]) * max(abs(point[k]), abs(step[k]))
    return primal_bias, dual_bias
