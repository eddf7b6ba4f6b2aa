"""Parametric principal pivoting on the tracked constraints alone.

On the factored face each constraint has an input and an output: the value and the multiplier if it is held, and the
reverse if not. Outputs are linear in inputs, and row k of the table is the effect of input k. Where the working set
differs from the face, it is the output that is prescribed, so the table's block on those constraints is kept
factored. A change to the working set borders or shrinks it. The numbers are in the constraints' own units.
"""

import numpy as np

from l2qp.jit import Vector, helper, subroutine
from l2qp.linalg import updated_qr
from l2qp.linalg.sparse import add_multiple, fill
from l2qp.problem.data import Data
from l2qp.solver.working_set.response import DENSE_SPEED, read_outputs, respond
from l2qp.solver.working_set.workspace import (
    ABOVE,
    BELOW,
    BOTTOM,
    CHANGED,
    CHANGES,
    COLUMN,
    GIVEN,
    INPUT,
    PIVOT_WORK,
    RESULT,
    SHORT,
    TOP,
    TRACKED,
    UNIT,
    WEIGHTS,
    WORK,
    Workspace,
)

# On the table's diagonal, so that every single pivot is possible, even at a degenerate vertex. It costs that many
# digits when such a pivot is taken, and the next round of refinement removes its effect.
LEAST_PIVOT = 1e-11
ROUNDING = 1e-14  # Of a diagonal entry, which a pivot must also exceed.


@helper
def scale_of(w: Workspace, k: int) -> float:
    """Divide an input by this, or multiply an output, to get it in the constraint's units."""
    return w.vectors[UNIT, k] if w.held[k] else 1 / w.vectors[UNIT, k]


@helper
def _sign(w: Workspace, slot: int) -> float:
    """The table is symmetric but for these signs."""
    return -1.0 if w.held[w.tracked[slot]] else 1.0


@helper
def _count(w: Workspace, work: int) -> None:
    w.counts[WORK] += work
    w.counts[PIVOT_WORK] += work


@subroutine
def track(data: Data, w: Workspace, k: int) -> None:
    """Give a constraint a slot, for the price of one use of the factors."""
    slot, table = w.counts[TRACKED], w.table
    w.slot[k], w.tracked[slot], w.counts[TRACKED] = slot, k, slot + 1
    fill(w.vectors[INPUT], 0.0)
    w.vectors[INPUT, k] = scale_of(w, k)
    respond(data, w)
    read_outputs(data, w, table[slot])
    for other in range(slot + 1):
        table[slot, other] *= scale_of(w, w.tracked[other])
        table[other, slot] = table[slot, other] * _sign(w, slot) * _sign(w, other)
    table[slot, slot] = (1 + ROUNDING) * max(table[slot, slot], 0.0) + LEAST_PIVOT


@helper
def _differs(w: Workspace, slot: int) -> bool:
    return (w.state[w.tracked[slot]] != 0) != w.held[w.tracked[slot]]


@subroutine
def _append(w: Workspace, slot: int) -> None:
    size, column, row = w.counts[CHANGED], w.lines[SHORT], w.lines[WEIGHTS]
    w.changed[size], w.counts[CHANGED] = slot, size + 1
    for a in range(size + 1):
        column[a] = w.table[slot, w.changed[a]]
        row[a] = column[a] * _sign(w, slot) * _sign(w, w.changed[a])
    updated_qr.append(w.G, w.R, column[:size], row)
    _count(w, size * (size + 40))


@subroutine
def _remove(w: Workspace, place: int) -> None:
    size = w.counts[CHANGED]
    updated_qr.remove(w.G, w.R, size, place)
    for a in range(place, size - 1):
        w.changed[a] = w.changed[a + 1]
    w.counts[CHANGED] = size - 1
    _count(w, size * (size + 40))


@subroutine
def follow_working_set(w: Workspace, most_work: int) -> bool:
    """Fit the factored block to a working set that may have been set from outside. False if the work runs out."""
    present, stale = w.lines[COLUMN], 0
    for a in range(w.counts[CHANGED]):
        stale += not _differs(w, w.changed[a])
    if 5 * stale > w.counts[CHANGED]:  # A block is built in a third of the time that replacing its rows would take.
        w.counts[CHANGED] = 0
    fill(present, 0.0)
    for a in range(w.counts[CHANGED] - 1, -1, -1):
        if _differs(w, w.changed[a]):
            present[w.changed[a]] = 1.0
        else:
            _remove(w, a)
    for slot in range(w.counts[TRACKED]):
        if _differs(w, slot) and not present[slot]:
            _append(w, slot)
            if w.counts[WORK] >= most_work:
                return False
    return True


@helper
def _wanted(w: Workspace, slot: int) -> float:
    """The side that an active constraint is held at, or the zero multiplier of an inactive one."""
    side = w.state[w.tracked[slot]]
    return w.lines[BOTTOM, slot] if side > 0 else w.lines[TOP, slot] if side < 0 else 0.0


@subroutine
def _combine(w: Workspace) -> None:
    """WEIGHTS becomes the inputs that move the prescribed outputs by SHORT."""
    updated_qr.solve(w.G, w.R, w.lines[SHORT, : w.counts[CHANGED]], w.lines[WEIGHTS])


@subroutine
def _add_effect(w: Workspace, factor: float, out: Vector) -> None:
    """Of so many times the inputs in WEIGHTS."""
    size, tracked = w.counts[CHANGED], w.counts[TRACKED]
    for a in range(size):
        add_multiple(out, factor * w.lines[WEIGHTS, a], w.table[w.changed[a], :tracked])
    _count(w, (size * (tracked + 2 * size)) // DENSE_SPEED + 4 * tracked)


@subroutine
def _take_step(w: Workspace, step: float) -> None:
    for a in range(w.counts[CHANGED]):
        w.lines[GIVEN, w.changed[a]] += step * w.lines[WEIGHTS, a]


@subroutine
def meet_working_set(w: Workspace) -> None:
    """Choose the inputs of the changed constraints so that their outputs are as the working set prescribes."""
    for a in range(w.counts[CHANGED]):
        w.lines[SHORT, a] = _wanted(w, w.changed[a]) - w.lines[RESULT, w.changed[a]]
    _combine(w)
    _add_effect(w, 1.0, w.lines[RESULT])
    _take_step(w, 1.0)


@subroutine
def _depart_from_face(w: Workspace, slot: int) -> None:
    """The constraint's output is prescribed from now on, and its input is free."""
    tracked, column = w.counts[TRACKED], w.lines[COLUMN]
    for a in range(w.counts[CHANGED]):
        w.lines[SHORT, a] = w.table[slot, w.changed[a]]
    _combine(w)
    for other in range(tracked):
        column[other] = w.table[slot, other]
    _add_effect(w, -1.0, column)
    if column[slot] < LEAST_PIVOT / 2:  # Rounding has made the table indefinite.
        w.table[slot, slot] += LEAST_PIVOT - 2 * column[slot]
        column[slot] = LEAST_PIVOT - column[slot]
    step = (_wanted(w, slot) - w.lines[RESULT, slot]) / column[slot]
    add_multiple(w.lines[RESULT], step, column[:tracked])
    w.lines[GIVEN, slot] += step
    _take_step(w, -step)
    _append(w, slot)


@subroutine
def _return_to_face(w: Workspace, slot: int) -> None:
    """The constraint's input is prescribed again."""
    place = 0
    for a in range(w.counts[CHANGED]):
        place, w.lines[SHORT, a] = a if w.changed[a] == slot else place, w.changed[a] == slot
    _combine(w)
    w.lines[WEIGHTS, place] = abs(w.lines[WEIGHTS, place]) + 1e-300
    step = (_wanted(w, slot) - w.lines[GIVEN, slot]) / w.lines[WEIGHTS, place]
    _add_effect(w, step, w.lines[RESULT])
    _take_step(w, step)
    _remove(w, place)


@helper
def _margins(w: Workspace, slot: int) -> tuple[float, float]:
    """For each side: the multiplier if it is the active one, and else the slack. Neither may be negative."""
    k = w.tracked[slot]
    bottom, top, given, result = w.lines[BOTTOM, slot], w.lines[TOP, slot], w.lines[GIVEN, slot], w.lines[RESULT, slot]
    value, multiplier = (given, result) if w.held[k] else (result, given)
    if w.state[k] == 0:
        return value - bottom, top - value
    if bottom == top:
        return np.inf, np.inf
    return (multiplier, top - bottom) if w.state[k] > 0 else (top - bottom, -multiplier)


@subroutine
def follow_path(w: Workspace, noise: float, most_changes: int, most_work: int) -> bool:
    """Widen every margin until the working set is optimal, and take that back, pivoting wherever one reaches zero.

    Slacks and multipliers are widened apart, so a start that is only primal infeasible takes dual steps alone.
    Returns whether it came to the end within the limits.
    """
    tracked, below, above = w.counts[TRACKED], w.lines[BELOW], w.lines[ABOVE]
    primal = dual = 0.0
    for slot in range(tracked):
        below[slot], above[slot] = _margins(w, slot)
        miss = -min(below[slot], above[slot])
        primal, dual = (primal, max(dual, miss)) if w.state[w.tracked[slot]] else (max(primal, miss), dual)
    if not max(primal, dual) > noise:
        return True
    for slot in range(tracked):
        side, spread = w.state[w.tracked[slot]], 1.01 + 0.1 * (0.618034 * slot % 1.0)  # It breaks degenerate ties.
        below[slot] += spread * ((dual if side > 0 else primal) + noise)
        above[slot] += spread * ((dual if side < 0 else primal) + noise)
    while w.counts[CHANGES] < most_changes and w.counts[WORK] < most_work:
        length, blocking, side = 1.0, -1, 0
        for slot in range(tracked):
            low, high = _margins(w, slot)
            if low < -noise and below[slot] < length * (below[slot] - low):
                length, blocking, side = below[slot] / (below[slot] - low), slot, 1
            if high < -noise and above[slot] < length * (above[slot] - high):
                length, blocking, side = above[slot] / (above[slot] - high), slot, -1
        if blocking < 0:
            return True
        for slot in range(tracked):
            low, high = _margins(w, slot)
            below[slot] = max(below[slot] + length * (low - below[slot]), 0.0) if low < np.inf else low
            above[slot] = max(above[slot] + length * (high - above[slot]), 0.0) if high < np.inf else high
        k = w.tracked[blocking]
        w.state[k] = 0 if w.state[k] else side
        if _differs(w, blocking):
            _depart_from_face(w, blocking)
        else:
            _return_to_face(w, blocking)
        w.counts[CHANGES] += 1
        w.counts[WORK] += 8 * tracked
    return False
