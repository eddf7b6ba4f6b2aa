"""The point of the working-set method: its ranges, its step, what it violates, and the answer that it stands for."""

import numpy as np

from l2qp.jit import Vector, helper, subroutine
from l2qp.linalg.sparse import copy, fill
from l2qp.optimality.lengths import HEADROOM
from l2qp.optimality.products import fill_products, gradient_at
from l2qp.optimality.stopping import UNDERFLOW
from l2qp.problem.data import Data
from l2qp.problem.projections import project
from l2qp.solver.working_set.kernel import kkt, schur
from l2qp.solver.working_set.kernel.workspace import NO_OPPOSITE, NO_SLOT, SECOND_OF_PAIR, Ending, Workspace

NOISE = 1e-14  # A smaller violation, relative to the whole point, is rounding.
MULTIPLIER_NOISE = 2e-15
CANCELLING = 1e6  # Multipliers that are this many times the forces that they answer mostly cancel each other.
JUMP = 1e6  # A step that is this many times as long as the residual that caused it has met no curvature.


@helper
def _active_side(w: Workspace, k: int) -> float:
    return w.low[k] if w.working_set[k] > 0 else w.high[k] if w.working_set[k] < 0 else 0.0


@helper
def value_and_multiplier(w: Workspace, n: int, k: int) -> tuple[float, float]:
    return (w.point[k], w.image[k]) if k < n else (w.image[k], w.point[k])


@subroutine
def load_ranges(data: Data, w: Workspace) -> bool:
    """And fit the working set to them. False if one is empty."""
    n, low, high = len(data.c), w.low, w.high
    copy(data.l, low)
    copy(data.u, high)
    for i in range(len(data.b)):
        k, other = n + i, w.opposite[i]
        low[k] = -np.inf if other == SECOND_OF_PAIR else data.b[i]
        high[k] = data.b[i] if not data.I_y[i] else -data.b[other] if other >= 0 else np.inf
        if other >= 0 and w.working_set[n + other]:  # A guess from outside names the row that gives the upper side.
            w.working_set[k] = -1
    is_ordinary = True
    for k in range(len(low)):
        is_ordinary &= low[k] <= high[k] and low[k] < np.inf and high[k] > -np.inf
        if low[k] == high[k]:
            w.working_set[k] = 1
        elif w.working_set[k] and abs(_active_side(w, k)) == np.inf:
            w.working_set[k] = 0
    return is_ordinary


@subroutine
def center_ties(data: Data, w: Workspace) -> None:
    """Where tied variables share what is left, start them mid-range. Else they would drift onto their bounds."""
    is_tied, sharing = w.regularization.is_tied, False
    for j in range(len(data.c)):
        sharing |= (is_tied[j] != 0.0) & (w.working_set[j] == 0)
    for j in range(len(data.c) if sharing else 0):
        if is_tied[j] and data.u[j] - data.l[j] < np.inf:
            w.point[j] = 0.5 * (data.l[j] + data.u[j])
            w.state.has_image = False


@subroutine
def fill_image(data: Data, w: Workspace) -> None:
    n = len(data.c)
    if not w.state.has_image:
        fill_products(data, w.point[:n], w.point[n:], w.products)
        w.state.has_image = True
        w.outcome.work += (len(data.Q.values) // 2 + len(data.A.values)) + 10 * len(w.point)
    for j in range(n):
        w.image[j] = gradient_at(data, w.products, j)


@subroutine
def _noise(w: Workspace, n: int, resolution: float) -> float:
    """The rounding of x, or where x vanishes that which the multipliers leave in it, up to the resolution."""
    primal = dual = largest_unit = 0.0
    for j in range(n):
        primal = max(primal, abs(w.point[j]) / w.unit[j])
        largest_unit = max(largest_unit, w.unit[j])
    for k in range(n, len(w.point)):
        dual = max(dual, abs(w.point[k]) * w.unit[k])
    return max(NOISE * primal, min(MULTIPLIER_NOISE * dual, resolution / largest_unit)) + UNDERFLOW


@subroutine
def forget_cancelling_multipliers(data: Data, w: Workspace) -> bool:
    """Dependent constraints keep what a contradiction on the way gave them. From zero, they take what is needed."""
    n, force, largest = len(data.c), 0.0, 0.0
    for j in range(n):
        force = max(force, (abs(w.products.Qx[j]) + abs(data.c[j])) * w.unit[j])
    for k in range(n, len(w.point)):
        largest = max(largest, abs(w.point[k]) * w.unit[k])
    if not largest > CANCELLING * force > 0.0:
        return False
    fill(w.point[n:], 0.0)
    w.state.has_image = False
    fill_image(data, w)
    return True


@subroutine
def _pose_candidates(data: Data, w: Workspace) -> None:
    """Write their inputs, outputs and ranges after the base's own move. Values are counted from the present ones."""
    kkt.read_outputs(data, w, w.schur.outputs)
    for slot in range(w.state.candidates):
        k = w.schur.candidates[slot]
        value, multiplier = value_and_multiplier(w, len(data.c), k)
        scale = schur.scale_of(w, k)
        w.schur.inputs[slot] = (w.inputs[k] + (0.0 if w.in_base[k] else multiplier)) / scale
        w.schur.first_inputs[slot] = w.schur.inputs[slot]
        w.schur.outputs[slot] = (w.schur.outputs[slot] + (multiplier if w.in_base[k] else 0.0)) * scale
        w.schur.low[slot] = (w.low[k] - value) / w.unit[k]
        w.schur.high[slot] = (w.high[k] - value) / w.unit[k]


@subroutine
def _size_of_inputs(w: Workspace) -> float:
    size = 0.0
    for k in range(len(w.inputs)):
        size = max(size, abs(w.inputs[k]) / schur.scale_of(w, k))
    return size


@subroutine
def _size(x: Vector, units: Vector) -> float:
    size = 0.0
    for j in range(len(x)):
        size = max(size, abs(x[j]) / units[j])
    return size


@subroutine
def take_back_jump(data: Data, w: Workspace) -> None:
    """Once it has shown what blocks it. Else the proximal term would hold all that it dragged along far out."""
    if w.state.has_jumped:
        copy(w.earlier_point, w.point)
        w.state.has_image = False
        fill_image(data, w)


@subroutine
def step(data: Data, w: Workspace, resolution: float, most_changes: int, most_work: int) -> Ending:
    """Move the point to the solution of the problem that has only the base's constraints and the candidates."""
    n, point = len(data.c), w.point
    for k in range(len(point)):
        present = w.image[k] if kkt.is_unknown(w, n, k) else point[k]
        w.inputs[k] = 0.0 if kkt.differs_from_base(w, k) else _active_side(w, k) - present
    residual = 0.0 if w.is_definite else _size_of_inputs(w)
    kkt.respond(data, w)
    w.state.bias = 0.0
    if w.state.candidates:
        changes = w.outcome.changes
        _pose_candidates(data, w)
        schur.meet_working_set(w)
        if not schur.follow_path(w, _noise(w, n, resolution), most_changes, most_work):
            return Ending.FAILED if w.outcome.changes >= most_changes else Ending.PAUSED
        if w.state.differing or w.outcome.changes > changes:
            for slot in range(w.state.candidates):
                k = w.schur.candidates[slot]
                multiplier = 0.0 if w.in_base[k] else w.image[k] if k < n else point[k]
                w.inputs[k] = w.schur.inputs[slot] * schur.scale_of(w, k) - multiplier
            kkt.respond(data, w)
    length = 0.0 if w.is_definite else _size(w.move[:n], w.unit)
    w.state.has_jumped = length > JUMP * residual and length > HEADROOM * _size(point[:n], w.unit)
    if w.state.has_jumped:
        copy(point, w.earlier_point)
    for j in range(n):
        point[j] = _active_side(w, j) if w.working_set[j] else point[j] + w.move[j]
    for k in range(n, len(point)):
        point[k] = point[k] + w.move[k] if w.working_set[k] else 0.0
    w.state.has_image = False
    fill_image(data, w)
    return Ending.GO_ON


@subroutine
def measure_violations(w: Workspace, n: int, resolution: float) -> tuple[int, float]:
    """How far the constraints that are not candidates are off, in their units. Returns their number and the worst."""
    noise, count, worst = _noise(w, n, resolution), 0, 0.0
    for k in range(len(w.working_set)):
        value, multiplier = value_and_multiplier(w, n, k)
        if w.working_set[k] == 0:
            miss = max(w.low[k] - value, value - w.high[k])
            miss = miss / w.unit[k] - w.state.bias if miss > 0.0 else 0.0
        else:
            miss = -w.working_set[k] * multiplier * w.unit[k] if w.low[k] < w.high[k] else 0.0
        w.violations[k] = 0.0
        if miss > noise and w.slot[k] == NO_SLOT:
            w.violations[k] = miss
            count += 1
            worst = max(worst, miss)
    return count, worst


@subroutine
def write_answer(data: Data, w: Workspace, x: Vector, y: Vector) -> None:
    """Within its bounds and signs, and with its products in the workspace."""
    n, point, is_same = len(x), w.point, True
    copy(point[:n], x)
    for i in range(len(y)):
        if w.opposite[i] != SECOND_OF_PAIR:
            y[i] = point[n + i]
            if w.opposite[i] >= 0:
                y[w.opposite[i]] = -y[i]
    project(data, x, y)
    for j in range(n):
        is_same &= x[j] == point[j]
        point[j] = x[j]
    for i in range(len(y)):
        if w.opposite[i] == NO_OPPOSITE:
            is_same &= y[i] == point[n + i]
            point[n + i] = y[i]
    w.state.has_image &= is_same
    fill_image(data, w)
