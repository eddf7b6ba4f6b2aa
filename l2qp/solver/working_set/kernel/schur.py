"""The Schur complement on the candidates, and parametric principal pivoting within it.

Each constraint has an input and an output: its value and its multiplier if it is in the base, and the reverse if not.
Outputs are linear in inputs, and row k of the Schur complement is the effect of input k. Where the working set differs
from the base, it is the output that is prescribed, so the block on those constraints is kept factored. A change to
the working set borders or shrinks that block. All numbers are in the constraints' own units.
"""

import numpy as np

from l2qp.jit import Vector, helper, subroutine
from l2qp.linalg import updated_qr
from l2qp.linalg.sparse import add_multiple, copy, fill
from l2qp.problem.data import Data
from l2qp.solver.working_set.kernel.kkt import DENSE_SPEED, differs_from_base, read_outputs, respond
from l2qp.solver.working_set.kernel.workspace import Workspace

# On the diagonal, so that every single pivot is possible, even at a degenerate vertex. It costs that many digits when
# such a pivot is taken, and the next round of refinement removes its effect.
LEAST_PIVOT = 1e-11
BIAS = 100 * LEAST_PIVOT  # Times the move of the multipliers: violations that may be nothing but that effect.
FEW_CHANGES = 24
ROUNDING = 1e-14  # Of a diagonal entry, which a pivot must also exceed.


@helper
def scale_of(w: Workspace, k: int) -> float:
    """Divide an input by this, or multiply an output, to get it in the constraint's units."""
    return w.unit[k] if w.in_base[k] else 1 / w.unit[k]


@helper
def _sign(w: Workspace, slot: int) -> float:
    """The Schur complement is symmetric but for these signs."""
    return -1.0 if w.in_base[w.schur.candidates[slot]] else 1.0


@helper
def _count(w: Workspace, work: int) -> None:
    w.outcome.work += work
    w.outcome.pivot_work += work


@subroutine
def add_candidate(data: Data, w: Workspace, k: int) -> None:
    """Give a constraint a slot, for the price of one use of the factors."""
    slot, matrix = w.state.candidates, w.schur.matrix
    w.slot[k] = slot
    w.schur.candidates[slot] = k
    w.state.candidates += 1
    fill(w.inputs, 0.0)
    w.inputs[k] = scale_of(w, k)
    respond(data, w)
    read_outputs(data, w, matrix[slot])
    for other in range(slot + 1):
        matrix[slot, other] *= scale_of(w, w.schur.candidates[other])
        matrix[other, slot] = matrix[slot, other] * _sign(w, slot) * _sign(w, other)
    matrix[slot, slot] = (1 + ROUNDING) * max(matrix[slot, slot], 0.0) + LEAST_PIVOT


@helper
def _differs(w: Workspace, slot: int) -> bool:
    return differs_from_base(w, w.schur.candidates[slot])


@subroutine
def _add_to_block(w: Workspace, slot: int) -> None:
    schur, size = w.schur, w.state.differing
    column, row = schur.block_side, schur.block_solution
    schur.differing[size] = slot
    w.state.differing += 1
    for a in range(size + 1):
        column[a] = schur.matrix[slot, schur.differing[a]]
        row[a] = column[a] * _sign(w, slot) * _sign(w, schur.differing[a])
    updated_qr.append(schur.G, schur.R, column[:size], row)
    _count(w, size * (size + 40))


@subroutine
def _remove_from_block(w: Workspace, place: int) -> None:
    schur, size = w.schur, w.state.differing
    updated_qr.remove(schur.G, schur.R, size, place)
    for a in range(place, size - 1):
        schur.differing[a] = schur.differing[a + 1]
    w.state.differing -= 1
    _count(w, size * (size + 40))


@subroutine
def follow_working_set(w: Workspace, most_work: int) -> bool:
    """Fit the factored block to a working set that may have been set from outside. False if the work runs out."""
    differing, is_in_block, stale = w.schur.differing, w.schur.column, 0
    for a in range(w.state.differing):
        stale += not _differs(w, differing[a])
    if 5 * stale > w.state.differing:  # A block is built in a third of the time that replacing its rows would take.
        w.state.differing = 0
    fill(is_in_block[: w.state.candidates], 0.0)
    for a in range(w.state.differing - 1, -1, -1):
        if _differs(w, differing[a]):
            is_in_block[differing[a]] = 1.0
        else:
            _remove_from_block(w, a)
    for slot in range(w.state.candidates):
        if _differs(w, slot) and not is_in_block[slot]:
            _add_to_block(w, slot)
            if w.outcome.work >= most_work:
                return False
    return True


@helper
def _prescribed(w: Workspace, slot: int) -> float:
    """The side that an active constraint is held at, or the zero multiplier of an inactive one."""
    side = w.working_set[w.schur.candidates[slot]]
    return w.schur.low[slot] if side > 0 else w.schur.high[slot] if side < 0 else 0.0


@subroutine
def _solve_block(w: Workspace) -> None:
    """`block_solution` becomes the inputs that move the prescribed outputs by `block_side`."""
    updated_qr.solve(w.schur.G, w.schur.R, w.schur.block_side[: w.state.differing], w.schur.block_solution)


@subroutine
def _add_effect(w: Workspace, factor: float, out: Vector) -> None:
    """Of so many times the inputs in `block_solution`."""
    schur, size, count = w.schur, w.state.differing, w.state.candidates
    for a in range(size):
        add_multiple(out, factor * schur.block_solution[a], schur.matrix[schur.differing[a], :count])
    _count(w, (size * (count + 2 * size)) // DENSE_SPEED + 4 * count)


@subroutine
def _move_inputs(w: Workspace, step: float) -> None:
    for a in range(w.state.differing):
        w.schur.inputs[w.schur.differing[a]] += step * w.schur.block_solution[a]


@subroutine
def meet_working_set(w: Workspace) -> None:
    """Choose the inputs of the differing constraints so that their outputs are as the working set prescribes."""
    schur = w.schur
    for a in range(w.state.differing):
        schur.block_side[a] = _prescribed(w, schur.differing[a]) - schur.outputs[schur.differing[a]]
    _solve_block(w)
    _add_effect(w, 1.0, schur.outputs)
    _move_inputs(w, 1.0)


@subroutine
def _depart_from_base(w: Workspace, slot: int) -> None:
    """The constraint's output is prescribed from now on, and its input is free."""
    schur, column = w.schur, w.schur.column[: w.state.candidates]
    for a in range(w.state.differing):
        schur.block_side[a] = schur.matrix[slot, schur.differing[a]]
    _solve_block(w)
    copy(schur.matrix[slot, : len(column)], column)
    _add_effect(w, -1.0, column)
    if column[slot] < LEAST_PIVOT / 2:  # Rounding has made the Schur complement indefinite.
        schur.matrix[slot, slot] += LEAST_PIVOT - 2 * column[slot]
        column[slot] = LEAST_PIVOT - column[slot]
    step = (_prescribed(w, slot) - schur.outputs[slot]) / column[slot]
    add_multiple(schur.outputs, step, column)
    schur.inputs[slot] += step
    _move_inputs(w, -step)
    _add_to_block(w, slot)


@subroutine
def _return_to_base(w: Workspace, slot: int) -> None:
    """The constraint's input is prescribed again."""
    schur, place = w.schur, 0
    for a in range(w.state.differing):
        schur.block_side[a] = schur.differing[a] == slot
        place = a if schur.differing[a] == slot else place
    _solve_block(w)
    schur.block_solution[place] = abs(schur.block_solution[place]) + 1e-300
    step = (_prescribed(w, slot) - schur.inputs[slot]) / schur.block_solution[place]
    _add_effect(w, step, schur.outputs)
    _move_inputs(w, step)
    _remove_from_block(w, place)


@helper
def _margins(w: Workspace, slot: int) -> tuple[float, float]:
    """For each side: the multiplier if it is the active one, and else the slack. Neither may be negative."""
    schur, k = w.schur, w.schur.candidates[slot]
    low, high, given, found = schur.low[slot], schur.high[slot], schur.inputs[slot], schur.outputs[slot]
    value, multiplier = (given, found) if w.in_base[k] else (found, given)
    if w.working_set[k] == 0:
        return value - low, high - value
    if low == high:
        return np.inf, np.inf
    return (multiplier, high - low) if w.working_set[k] > 0 else (high - low, -multiplier)


@subroutine
def _bias(w: Workspace) -> float:
    """At a degenerate vertex, every constraint would else seem violated, and become active in turn.

    Early in a solve that is allowed, so that a few dependent constraints share their multiplier evenly.
    """
    schur, largest = w.schur, 0.0
    if w.outcome.changes <= max(len(w.row), FEW_CHANGES):
        return 0.0
    for a in range(w.state.differing):
        slot = schur.differing[a]
        if not w.in_base[schur.candidates[slot]]:
            largest = max(largest, abs(schur.inputs[slot] - schur.first_inputs[slot]))
    return BIAS * largest


@subroutine
def _widen_margins(w: Workspace, noise: float) -> bool:
    """Until none is negative. False if none was, beyond the noise.

    Slacks and multipliers are widened apart, so a start that is only primal infeasible takes dual steps alone.
    """
    schur, primal, dual = w.schur, 0.0, 0.0
    for slot in range(w.state.candidates):
        schur.low_margin[slot], schur.high_margin[slot] = _margins(w, slot)
        miss = -min(schur.low_margin[slot], schur.high_margin[slot])
        if w.working_set[schur.candidates[slot]]:
            dual = max(dual, miss)
        else:
            primal = max(primal, miss)
    if not max(primal, dual) > noise:
        return False
    for slot in range(w.state.candidates):
        side = w.working_set[schur.candidates[slot]]
        spread = 1.01 + 0.1 * (0.618034 * slot % 1.0)  # It breaks degenerate ties.
        schur.low_margin[slot] += spread * ((dual if side > 0 else primal) + noise)
        schur.high_margin[slot] += spread * ((dual if side < 0 else primal) + noise)
    return True


@subroutine
def follow_path(w: Workspace, noise: float, most_changes: int, most_work: int) -> bool:
    """Widen every margin until the working set is optimal, and take that back, pivoting wherever one reaches zero.

    Returns whether it came to the end within the limits.
    """
    count, below, above = w.state.candidates, w.schur.low_margin, w.schur.high_margin
    w.state.bias = _bias(w)
    if not _widen_margins(w, noise):
        return True
    while w.outcome.changes < most_changes and w.outcome.work < most_work:
        length, blocking, side = 1.0, -1, 0
        for slot in range(count):
            low, high = _margins(w, slot)
            least = -noise if w.working_set[w.schur.candidates[slot]] else -noise - w.state.bias
            if low < least and below[slot] < length * (below[slot] - low):
                length, blocking, side = below[slot] / (below[slot] - low), slot, 1
            if high < least and above[slot] < length * (above[slot] - high):
                length, blocking, side = above[slot] / (above[slot] - high), slot, -1
        if blocking < 0:
            return True
        for slot in range(count):
            low, high = _margins(w, slot)
            below[slot] = max(below[slot] + length * (low - below[slot]), 0.0) if low < np.inf else low
            above[slot] = max(above[slot] + length * (high - above[slot]), 0.0) if high < np.inf else high
        k = w.schur.candidates[blocking]
        w.working_set[k] = 0 if w.working_set[k] else side
        if _differs(w, blocking):
            _depart_from_base(w, blocking)
        else:
            _return_to_base(w, blocking)
        w.state.bias = _bias(w)
        w.outcome.changes += 1
        w.outcome.work += 8 * count
    return False
