"""The state of the interior-point method, and the arithmetic on its pairs of a slack s and a multiplier z.

Inequality rows and finite bounds are treated alike, as sides of an entry of the stacked vector [x; Ax].
"""

from typing import NamedTuple

import numpy as np

from l2qp.jit import Indices, Table, Vector, helper, lean_kernel, subroutine, unchecked, unsigned, vectorized
from l2qp.linalg.sparse import copy
from l2qp.optimality.measure import fill_products
from l2qp.problem.data import Data

LIFT, FAR = 1.25, 100.0  # Times the most negative entry; and times that lift, the slack of a far side.
SPREAD = 10.0  # Products within this factor of μ count as centred.

# Rows of `pairs`. Pair k has the slack SIGN · ([x; Ax][place] − LEVEL), from which S differs by MISS.
SIGN, LEVEL, S, Z, DS, DZ, MISS, TARGET, OVER_S, OVER_Z, KEPT_TARGET, STIFFNESS = range(12)
# Rows of `vectors`. POINT is [x; y], VALUES is [x; Ax], and STEP is [dx; −dy].
POINT, VALUES, START, BEST, BASE, SIDE, KEPT, STEP = range(8)


class State(NamedTuple):
    place: Indices
    bounds: int  # The pairs of bounds come first.
    size: int  # The number of pairs.
    pairs: Table
    vectors: Table
    pulls: Table  # Qx and Aᵀy.
    numbers: Vector


def new_state(data: Data, numbers: Vector) -> State:
    n, m = len(data.c), len(data.b)
    place, pairs = np.empty(2 * n + m, np.int32), np.empty((STIFFNESS + 1, 2 * n + m))
    bounds, count = _list_sides(data, place, pairs)
    return State(place, bounds, count, pairs, np.empty((STEP + 1, n + m)), np.empty((2, n)), numbers)


@unchecked
@lean_kernel
def _list_sides(data: Data, place: Indices, pairs: Table) -> tuple[int, int]:
    n, count = len(data.c), 0
    for j in range(n):
        for sign, level in ((1.0, data.l[j]), (-1.0, data.u[j])):
            if abs(level) < np.inf:
                place[count], pairs[SIGN, count], pairs[LEVEL, count] = j, sign, level
                count += 1
    bounds = count
    for i in range(len(data.b)):
        if data.I_y[i]:
            place[count], pairs[SIGN, count], pairs[LEVEL, count] = n + i, 1.0, data.b[i]
            count += 1
    return bounds, count


@helper
def slack(state: State, k: int) -> float:
    return state.pairs[SIGN, k] * (state.vectors[VALUES, unsigned(state.place[k])] - state.pairs[LEVEL, k])


@subroutine
def evaluate(data: Data, state: State) -> None:
    """Bring VALUES and `pulls` up to date with POINT."""
    n, point, values = len(data.c), state.vectors[POINT], state.vectors[VALUES]
    fill_products(data, point[:n], point[n:], state.pulls, values[n:])
    for j in range(n):
        values[j] = point[j]


@subroutine
def distance_to_optimum(data: Data, state: State, weight: float) -> tuple[float, float]:
    """The largest move of a projected gradient step, and the root mean square of x."""
    n, point, values, error, squares = len(data.c), state.vectors[POINT], state.vectors[VALUES], 0.0, 0.0
    for j in range(n):
        trial = point[j] - (state.pulls[0, j] + data.c[j] - state.pulls[1, j]) / weight
        error, squares = max(error, abs(point[j] - min(max(trial, data.l[j]), data.u[j]))), squares + point[j] ** 2
    for i in range(len(data.b)):
        miss = values[n + i] - data.b[i]
        error = max(error, abs(min(point[n + i] / weight, miss) if data.I_y[i] else miss))
    return error, np.sqrt(squares / n)


@subroutine
def center(data: Data, state: State, weight: float, radius: float) -> None:
    """Put every pair on sz = weight · radius², next to the slack and the multiplier that it has at POINT."""
    pairs, point = state.pairs, state.vectors[POINT]
    for k in range(state.size):
        j = unsigned(state.place[k])
        pull = state.pulls[0, j] + data.c[j] - state.pulls[1, j] if k < state.bounds else point[j]
        kink = 0.5 * (slack(state, k) - pairs[SIGN, k] * pull / weight)
        larger = abs(kink) + np.sqrt(kink * kink + radius * radius)
        pairs[S, k] = larger if kink > 0 else radius * radius / larger
        pairs[Z, k] = weight * radius * radius / pairs[S, k]
        if k >= state.bounds:
            point[j] = pairs[Z, k]
    evaluate(data, state)


@subroutine
def lift(state: State, weight: float, least: float) -> None:
    """Add one number to all slacks and another to all multipliers. Those of far sides, which say nothing, get less."""
    pairs, primal, dual = state.pairs, least, least * weight
    for k in range(state.size):
        primal, dual = max(primal, -LIFT * pairs[S, k]), max(dual, -LIFT * pairs[Z, k])
    for k in range(state.size):
        pairs[S, k] += primal
        pairs[Z, k] = (pairs[Z, k] + dual) * min(FAR * primal / pairs[S, k], 1.0)
        if k >= state.bounds:
            state.vectors[POINT, unsigned(state.place[k])] = pairs[Z, k]


@subroutine
def linearize(data: Data, state: State, rho: float, delta: float, shifts: Vector) -> float:
    """Write the diagonal shifts, and into BASE the right-hand side before complementarity. Returns μ."""
    n, pairs, base, total = len(data.c), state.pairs, state.vectors[BASE], 0.0
    for j in range(n):
        base[j], shifts[j] = state.pulls[1, j] - state.pulls[0, j] - data.c[j], rho
    for i in range(len(data.b)):
        base[n + i], shifts[n + i] = 0.0 if data.I_y[i] else data.b[i] - state.vectors[VALUES, n + i], -delta
    for k in range(state.size):
        place, s, z = unsigned(state.place[k]), pairs[S, k], pairs[Z, k]
        total, inverse = total + s * z, 1 / (s * z)
        pairs[MISS, k], pairs[OVER_S, k], pairs[OVER_Z, k] = s - slack(state, k), z * inverse, s * inverse
        pairs[DS, k] = pairs[DZ, k] = 0.0
        if k < state.bounds:
            pairs[STIFFNESS, k] = stiffness = z / (s + delta * z)
            base[place] += pairs[SIGN, k] * z
            shifts[place] += stiffness
        else:
            shifts[place] -= s * s * inverse
    return total / max(state.size, 1)


@subroutine
def _fill_side(state: State, share: float) -> None:
    pairs, base, side = state.pairs, state.vectors[BASE], state.vectors[SIDE]
    for k in range(len(base)):
        side[k] = share * base[k]
    for k in range(state.size):
        wanted = share * pairs[MISS, k] + pairs[TARGET, k] * pairs[OVER_Z, k]
        side[unsigned(state.place[k])] += pairs[SIGN, k] * wanted * pairs[STIFFNESS, k] if k < state.bounds else wanted


@subroutine
def aim(state: State, mu: float, share: float) -> None:
    """Write the SIDE that aims at sz = μ, less the last step's second-order term, and at `share` of the residuals."""
    pairs = state.pairs
    for k in range(state.size):
        pairs[TARGET, k] = mu - pairs[S, k] * pairs[Z, k] - pairs[DS, k] * pairs[DZ, k]
    _fill_side(state, share)


@subroutine
def recenter(state: State, primal: float, dual: float, mu: float, share: float) -> None:
    """Gondzio's correction: aim the products that longer steps would leave far from μ back towards it."""
    pairs = state.pairs
    for k in range(state.size):
        product = (pairs[S, k] + primal * pairs[DS, k]) * (pairs[Z, k] + dual * pairs[DZ, k])
        pairs[KEPT_TARGET, k] = pairs[TARGET, k]
        pairs[TARGET, k] += max(min(max(product, mu / SPREAD), SPREAD * mu) - product, -SPREAD * mu)
    _fill_side(state, share)


@subroutine
def take_back(state: State, share: float) -> tuple[float, float]:
    """Undo `recenter`, given the step before it in KEPT. Returns what `complete` does."""
    copy(state.pairs[KEPT_TARGET, : state.size], state.pairs[TARGET])
    copy(state.vectors[KEPT], state.vectors[STEP])
    return complete(state, share)


@subroutine
def complete(state: State, share: float) -> tuple[float, float]:
    """Write DS and DZ for STEP. Returns the longest steps, up to 1, that the slacks and the multipliers can take."""
    pairs, step, primal, dual = state.pairs, state.vectors[STEP], 1.0, 1.0
    for k in range(state.size):
        move = step[unsigned(state.place[k])]
        wanted = share * pairs[MISS, k] + pairs[TARGET, k] * pairs[OVER_Z, k]
        dz = (wanted - pairs[SIGN, k] * move) * pairs[STIFFNESS, k] if k < state.bounds else -move
        ds = (pairs[TARGET, k] - pairs[S, k] * dz) * pairs[OVER_Z, k]
        pairs[DS, k], pairs[DZ, k] = ds, dz
        primal, dual = max(primal, -ds * pairs[OVER_S, k]), max(dual, -dz * pairs[OVER_Z, k])
    return 1 / primal, 1 / dual


@vectorized
def gap_after(state: State, primal: float, dual: float) -> float:
    pairs, total = state.pairs, 0.0
    for k in range(state.size):
        total += (pairs[S, k] + primal * pairs[DS, k]) * (pairs[Z, k] + dual * pairs[DZ, k])
    return abs(total)


@subroutine
def move(state: State, n: int, primal: float, dual: float) -> tuple[float, float]:
    """Take STEP. Returns what a primal and a dual proximal term of unit weight on it add to the gap."""
    pairs, point, step, primal_bias, dual_bias = state.pairs, state.vectors[POINT], state.vectors[STEP], 0.0, 0.0
    for k in range(state.size):
        pairs[S, k] += primal * pairs[DS, k]
        pairs[Z, k] += dual * pairs[DZ, k]
    for k in range(n):
        point[k] += primal * step[k]
        primal_bias += abs(step[k]) * max(abs(point[k]), abs(step[k]))
    for k in range(unsigned(n), unsigned(len(point))):
        point[k] -= dual * step[k]
        dual_bias += abs(step[k]) * max(abs(point[k]), abs(step[k]))
    return primal_bias, dual_bias
