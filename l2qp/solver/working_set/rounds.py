"""The working-set method as one kernel: rounds of a step, a look at all constraints, and the stopping test.

A round solves for a correction from the true residuals. It is therefore also a step of iterative refinement and of the
proximal-point method, and no error in the factors or the table reaches the answer.
"""

import numpy as np

from l2qp.jit import Vector, helper, lean_kernel, subroutine, unchecked
from l2qp.linalg.sparse import fill
from l2qp.optimality.measure import fill_bound_multipliers, fill_products, from_products
from l2qp.optimality.residuals import excess, relative
from l2qp.optimality.stopping import Tolerance, is_refined, kkt_excess
from l2qp.problem.data import Data
from l2qp.problem.projections import project
from l2qp.solver.working_set import pivoting, response
from l2qp.solver.working_set.workspace import (
    BOTTOM,
    CHANGED,
    CHANGES,
    FACTORED,
    FACTORIZATIONS,
    FEWEST,
    GIVEN,
    HAS_IMAGE,
    HIGH,
    IMAGE,
    INPUT,
    LOW,
    MOVE,
    NEW_A,
    NEW_Q,
    PIVOT_WORK,
    POINT,
    RESULT,
    SECOND,
    SIDE,
    TIED,
    TOP,
    TRACKED,
    UNIT,
    UNTRACKED,
    WANTED,
    WORK,
    Workspace,
)

# How a call ends. After the last three it can be called again, and goes on where it was.
SOLVED, FAILED, SINGULAR, PAUSED, NEEDS_FACTORS, NEEDS_ROOM = range(6)
GO_ON = -1
RESUME, BEGIN, BEGIN_WITH_BLOCKS = range(3)

NOISE = 1e-14  # A smaller violation, relative to the whole point, is rounding.
NEARLY_EXACT, EXACT = 1e-9, (1e-10, 1e-13)  # What a refined answer must meet, and its residuals if a few rounds can.
EXACT_ROUNDS, SLOW_REFINEMENTS, MAX_REFINEMENTS = 3, 4, 8
LEAST_BATCH = 8  # The worst violations are tracked first, as they often cure the rest: so many, or half the table.
BLOCK_FALL = 0.8  # All violated constraints change at once for as long as their number falls by this factor.

# How it ended, the objective, the three residuals, and the changes, factorisations, work and pivoting work so far.
Outcome = tuple[int, float, tuple[float, float, float], tuple[int, int, int, int]]


@subroutine
def _load_ranges(data: Data, w: Workspace) -> bool:
    """Fit the working set to them. False if one is empty."""
    n, low, high = len(data.c), w.vectors[LOW], w.vectors[HIGH]
    for j in range(n):
        low[j], high[j] = data.l[j], data.u[j]
    for i in range(len(data.b)):
        k, other = n + i, w.partner[i]
        low[k], high[k] = data.b[i], data.b[i] if not data.I_y[i] else -data.b[other] if other >= 0 else np.inf
        if other == SECOND:
            low[k] = -np.inf
        elif other >= 0 and w.state[n + other]:  # A guess from outside names the row that gives the upper side.
            w.state[k] = -1
    for k in range(len(low)):
        if not (low[k] <= high[k] and low[k] < np.inf and high[k] > -np.inf):
            return False
        if low[k] == high[k]:
            w.state[k] = 1
        elif w.state[k] and abs(_side(w, k)) == np.inf:
            w.state[k] = 0
    return True


@helper
def _side(w: Workspace, k: int) -> float:
    return w.vectors[LOW, k] if w.state[k] > 0 else w.vectors[HIGH, k] if w.state[k] < 0 else 0.0


@subroutine
def _fill_image(data: Data, w: Workspace) -> None:
    n, point, image = len(data.c), w.vectors[POINT], w.vectors[IMAGE]
    if not w.counts[HAS_IMAGE]:
        fill_products(data, point[:n], point[n:], w.products, image[n:])
        w.counts[HAS_IMAGE] = 1
        w.counts[WORK] += (len(data.Q.values) // 2 + len(data.A.values)) + 10 * len(point)
    for j in range(n):
        image[j] = w.products[0, j] + data.c[j] - w.products[1, j]


@subroutine
def _adopt_working_set(data: Data, w: Workspace, most_work: int) -> int:
    """Make the table fit a working set that may have been set from outside."""
    untracked = 0
    for k in range(len(w.state)):
        untracked += ((w.state[k] != 0) != w.held[k]) & (w.slot[k] == UNTRACKED)
    w.counts[WANTED] = w.counts[TRACKED] + untracked
    if w.counts[WANTED] > len(w.tracked):
        return NEEDS_ROOM
    for k in range(len(w.state) if untracked else 0):
        if (w.state[k] != 0) != w.held[k] and w.slot[k] == UNTRACKED:
            if w.counts[WORK] >= most_work:
                return PAUSED
            pivoting.track(data, w, k)
    return GO_ON if pivoting.follow_working_set(w, most_work) else PAUSED


@subroutine
def _step(data: Data, w: Workspace, most_changes: int, most_work: int) -> int:
    """Move the point to the solution of the problem that has the face's and the tracked constraints only."""
    n, tracked, lines = len(data.c), w.counts[TRACKED], w.lines
    point, image, given, move = w.vectors[POINT], w.vectors[IMAGE], w.vectors[INPUT], w.vectors[MOVE]
    for k in range(len(point)):
        now = image[k] if response.is_unknown(w, n, k) else point[k]
        given[k] = _side(w, k) - now if (w.state[k] != 0) == w.held[k] else 0.0
    response.respond(data, w)
    if tracked:
        response.read_outputs(data, w, lines[RESULT])
        for slot in range(tracked):
            k = w.tracked[slot]
            now, effect = (image[k], point[k]) if response.is_unknown(w, n, k) else (point[k], image[k])
            scale, unit = pivoting.scale_of(w, k), w.vectors[UNIT, k]
            origin = point[k] if k < n else image[k]  # Values are counted from here, to keep their digits.
            lines[GIVEN, slot] = (given[k] + (0.0 if w.held[k] else now)) / scale
            lines[RESULT, slot] = (lines[RESULT, slot] + (effect if w.held[k] else 0.0)) * scale
            lines[BOTTOM, slot], lines[TOP, slot] = (
                (w.vectors[LOW, k] - origin) / unit,
                (w.vectors[HIGH, k] - origin) / unit,
            )
        before = w.counts[CHANGES]
        pivoting.meet_working_set(w)
        if not pivoting.follow_path(w, _noise(w, n), most_changes, most_work):
            return FAILED if w.counts[CHANGES] >= most_changes else PAUSED
        if w.counts[CHANGED] or w.counts[CHANGES] > before:
            for slot in range(tracked):
                k = w.tracked[slot]
                multiplier = 0.0 if w.held[k] else image[k] if k < n else point[k]
                given[k] = lines[GIVEN, slot] * pivoting.scale_of(w, k) - multiplier
            response.respond(data, w)
    for j in range(n):
        point[j] = _side(w, j) if w.state[j] else point[j] + move[j]
    for k in range(n, len(point)):
        point[k] = point[k] + move[k] if w.state[k] else 0.0
    w.counts[HAS_IMAGE] = 0
    _fill_image(data, w)
    return GO_ON


@subroutine
def _noise(w: Workspace, n: int) -> float:
    size, point, unit = 0.0, w.vectors[POINT], w.vectors[UNIT]
    for j in range(n):
        size = max(size, abs(point[j]) / unit[j])
    return NOISE * size


@subroutine
def _measure_violations(w: Workspace, n: int) -> tuple[int, float]:
    """Write into SIDE how far untracked constraints are off, in their units. Returns their number and the worst."""
    vectors, noise, count, worst = w.vectors, _noise(w, n), 0, 0.0
    for k in range(len(w.state)):
        value, multiplier = (vectors[POINT, k], vectors[IMAGE, k]) if k < n else (vectors[IMAGE, k], vectors[POINT, k])
        if w.state[k] == 0:
            miss = max(vectors[LOW, k] - value, value - vectors[HIGH, k])
            miss = miss / vectors[UNIT, k] if miss > 0.0 else 0.0
        else:
            miss = -w.state[k] * multiplier * vectors[UNIT, k] if vectors[LOW, k] < vectors[HIGH, k] else 0.0
        vectors[SIDE, k] = 0.0
        if miss > noise and w.slot[k] == UNTRACKED:
            vectors[SIDE, k], count, worst = miss, count + 1, max(worst, miss)
    return count, worst


@subroutine
def _change_all_violated(w: Workspace, n: int) -> None:
    """A step of block pivoting, which leaves the face to be factored again."""
    for k in range(len(w.state)):
        if w.vectors[SIDE, k]:
            value = w.vectors[POINT if k < n else IMAGE, k]
            w.state[k] = 0 if w.state[k] else 1 if value < w.vectors[LOW, k] else -1
    w.counts[FACTORED] = -1
    w.counts[CHANGES] += 1


@subroutine
def _is_block_step_cheaper(w: Workspace, n: int, violated: int) -> bool:
    """Only while there is no table to lose, and the steps converge. At a vertex they do not, nor beyond one."""
    size, active = w.counts[FACTORED], 0
    if w.counts[TRACKED] or violated > BLOCK_FALL * w.counts[FEWEST]:
        return False
    for k in range(len(w.state)):
        active += (w.state[k] != 0) != (w.vectors[SIDE, k] != 0.0)
    if active > n:
        return False
    factor_work = response.dense_work(size) if size <= len(w.dense) else 100 * response.sparse_work(w)
    return violated * (response.response_work(w) + violated * violated) > factor_work


@subroutine
def _track_worst(data: Data, w: Workspace, violated: int, worst: float, most_work: int) -> int:
    misses, queue = w.vectors[SIDE], w.changed[len(w.tracked) :]
    batch = min(violated, max(LEAST_BATCH, w.counts[TRACKED] // 2))
    w.counts[WANTED] = w.counts[TRACKED] + batch
    if w.counts[WANTED] > len(w.tracked):
        return NEEDS_ROOM
    count, level = 0, worst
    while count < batch:
        level = level / 2 if batch < violated else 0.0
        for k in range(len(misses)):
            if misses[k] > level and count < batch:
                queue[count], misses[k] = k, 0.0
                count += 1
    for place in range(count):
        if place and w.counts[WORK] >= most_work:
            break
        pivoting.track(data, w, queue[place])
    return GO_ON


@subroutine
def _write_answer(data: Data, w: Workspace, x: Vector, y: Vector) -> None:
    """Within its bounds and signs, and with its products in the workspace."""
    n, point = len(x), w.vectors[POINT]
    for j in range(n):
        x[j] = point[j]
    for i in range(len(y)):
        if w.partner[i] != SECOND:
            y[i] = point[n + i]
            if w.partner[i] >= 0:
                y[w.partner[i]] = -y[i]
    project(data.l, data.u, data.I_y, x, y)
    for j in range(n):
        w.counts[HAS_IMAGE] &= x[j] == point[j]
        point[j] = x[j]
    for i in range(len(y)):
        if w.partner[i] == response.NO_PARTNER:
            w.counts[HAS_IMAGE] &= y[i] == point[n + i]
            point[n + i] = y[i]
    _fill_image(data, w)


@subroutine
def _center_ties(data: Data, w: Workspace) -> None:
    """Where tied variables share what is left, start them mid-range. Else they would drift onto their bounds."""
    tied, sharing = w.vectors[TIED], False
    for j in range(len(data.c)):
        sharing |= (tied[j] != 0.0) & (w.state[j] == 0)
    for j in range(len(data.c) if sharing else 0):
        if tied[j] and data.u[j] - data.l[j] < np.inf:
            w.vectors[POINT, j], w.counts[HAS_IMAGE] = 0.5 * (data.l[j] + data.u[j]), 0


@subroutine
def _prepare(data: Data, w: Workspace) -> int:
    if w.counts[NEW_Q] or w.counts[NEW_A]:
        if w.counts[NEW_A]:
            response.pair_rows(data, w)
        if not response.measure_units(data, w):
            return SINGULAR
        w.counts[NEW_Q], w.counts[NEW_A], w.counts[HAS_IMAGE], w.counts[FACTORED] = 0, 0, 0, -1
    if not _load_ranges(data, w):
        return FAILED
    if not (w.definite or w.counts[WORK]):
        _center_ties(data, w)
    _fill_image(data, w)
    return GO_ON


@subroutine
def _factor(data: Data, w: Workspace) -> int:
    w.counts[WANTED] = size = response.hold_working_set(w, len(data.c))
    if size > len(w.dense):
        return NEEDS_FACTORS
    return GO_ON if response.factor_dense(data, w, size) else SINGULAR


@helper
def _spent(w: Workspace) -> tuple[int, int, int, int]:
    return w.counts[CHANGES], w.counts[FACTORIZATIONS], w.counts[WORK], w.counts[PIVOT_WORK]


@lean_kernel
def solve(
    data: Data,
    w: Workspace,
    eps_abs: float,
    eps_rel: float,
    most_changes: int,
    opening: int,
    most_work: int,
    x: Vector,
    y: Vector,
    z: Vector,
) -> Outcome:
    """From the workspace's working set and point."""
    if opening != RESUME:
        fill(w.counts[CHANGES:], 0)
        w.counts[FEWEST] = 2 * len(w.state) if opening == BEGIN_WITH_BLOCKS else 0
    n, Ax, refinements, adopted, least = len(x), w.vectors[IMAGE, len(x) :], 0, False, np.inf
    most = NEARLY_EXACT if is_refined(data) else np.inf
    tight = Tolerance(min(eps_abs, most), min(eps_rel, most))
    status = _prepare(data, w)
    while status == GO_ON:
        if w.counts[FACTORED] < 0:
            status = _factor(data, w)
        if status == GO_ON and not adopted:
            status, adopted = _adopt_working_set(data, w, most_work), True
        if status == GO_ON:
            status = _step(data, w, most_changes, most_work)
        if status != GO_ON:
            break
        violated, worst = _measure_violations(w, n)
        if not violated:
            _write_answer(data, w, x, y)
            numbers = from_products(data, x, y, w.products, Ax, x[:0], x[:0])
            error = excess(numbers, eps_abs, eps_rel)
            if error <= 1:
                error = kkt_excess(data, x, y, w.products, Ax, w.products[2:], tight)
                if error <= 1 and (
                    refinements >= EXACT_ROUNDS or most == np.inf or excess(numbers, EXACT[0], EXACT[1]) <= 1
                ):
                    fill_bound_multipliers(data, x, w.products, z)
                    primal, dual, gap = relative(numbers)
                    return SOLVED, numbers[4], (primal, dual, gap), _spent(w)
            refinements, least = refinements + (1 if error < least else 2), min(least, error)
            if refinements > SLOW_REFINEMENTS and w.counts[CHANGED]:  # The face is too ill-conditioned, or too far.
                w.counts[FACTORED] = -1
            status = GO_ON if refinements <= MAX_REFINEMENTS and error < np.inf else FAILED
        elif w.counts[CHANGES] >= most_changes or not worst < np.inf:
            status = FAILED
        elif _is_block_step_cheaper(w, n, violated):
            w.counts[FEWEST] = violated
            _change_all_violated(w, n)
        else:
            status = _track_worst(data, w, violated, worst, most_work)
        if status == GO_ON and w.counts[WORK] >= most_work:
            status = PAUSED
    return status, np.nan, (np.inf, np.inf, np.inf), _spent(w)


@lean_kernel
def prepare_face(data: Data, w: Workspace) -> int:
    """Factor the working set ahead of any solve, or ask for its factors."""
    status = _prepare(data, w)
    return _factor(data, w) if status == GO_ON else status


@lean_kernel
def tabulate(data: Data, w: Workspace, k: int) -> None:
    """Track a constraint ahead of any solve. There must be room."""
    pivoting.track(data, w, k)


@lean_kernel
def column_work(w: Workspace) -> int:
    """To track one more constraint."""
    return response.response_work(w)


@unchecked
@lean_kernel
def departure_work(w: Workspace) -> int:
    """To track and factor all on which the working set differs from the face."""
    changed = untracked = 0
    for k in range(len(w.state)):
        differs = (w.state[k] != 0) != w.held[k]
        changed, untracked = changed + differs, untracked + (differs & (w.slot[k] == UNTRACKED))
    return untracked * response.response_work(w) + changed**3 // 3
