"""The KKT system of the base: how the point responds to a force on what is free, or to a move of what is held.

With L = [Q + ρ, −Aᵀ; A, δ], a move d of the point changes its image by Ld. Free variables and active rows are the
unknowns: their entry of Ld is the input, and that of d the output. For the others it is the other way round.
"""

import numpy as np

from l2qp.jit import Vector, helper, subroutine, unsigned
from l2qp.linalg.dense import factor_quasidefinite, solve_quasidefinite
from l2qp.linalg.sparse import add_row, diagonal_entry, entries, fill, multiply_transposed, row_dot
from l2qp.linalg.triangular import solve_with
from l2qp.problem.data import Data
from l2qp.solver.working_set.kernel.workspace import NO_OPPOSITE, NO_SLOT, SECOND_OF_PAIR, Workspace

ROW_SHIFT = 1e-13  # δ in the row's units, so that dependent ones can be active together.
SINGULAR = 1e-13  # A pivot this far below its diagonal entry shows that Q is not positive definite.
DENSE_SPEED = 4  # Multiply-adds on contiguous data per unit of work.


@helper
def is_unknown(w: Workspace, n: int, k: int) -> bool:
    return w.in_base[k] == (k >= n)


@helper
def differs_from_base(w: Workspace, k: int) -> bool:
    return (w.working_set[k] != 0) != w.in_base[k]


@helper
def _proximal(w: Workspace, j: int) -> float:
    return w.regularization.proximal_weight[j] / w.unit[j] ** 2


@subroutine
def measure_units(data: Data, w: Workspace) -> bool:
    """False if a variable has no curvature, and no stiffness stands in for it."""
    n = len(data.c)
    for j in range(n):
        stiffness = max(diagonal_entry(data.Q, j), w.regularization.stiffness[j])
        if not stiffness > 0.0:
            return False
        w.unit[j] = 1 / np.sqrt(stiffness)
    for i in range(len(data.b)):
        total = 0.0
        for p in entries(data.A, i):
            total += (data.A.values[p] * w.unit[unsigned(data.A.indices[p])]) ** 2
        w.unit[n + i] = np.sqrt(total) if total else 1.0
    return True


@helper
def _are_opposite(data: Data, i: int, k: int) -> bool:
    A = data.A
    offset = A.indptr[k] - A.indptr[i]
    if A.indptr[k + 1] - A.indptr[i + 1] != offset:
        return False
    for p in range(A.indptr[i], A.indptr[i + 1]):
        if A.indices[p] != A.indices[p + offset] or A.values[p] != -A.values[p + offset]:
            return False
    return True


@subroutine
def pair_rows(data: Data, w: Workspace) -> None:
    """Find the inequalities that are each other's negative, by a hash table of their products with a fixed vector."""
    probe, keys, buckets = w.row, w.side, w.unknowns
    for j in range(len(data.c)):
        probe[j] = np.sqrt(j + 2.5)
    fill(buckets, -1)  # There are more of them than rows.
    for i in range(len(data.b)):
        w.opposite[i] = NO_OPPOSITE
        keys[i] = row_dot(data.A, i, probe)
        if data.I_y[i] and 0.0 < abs(keys[i]) < np.inf:
            place = int((1e4 * np.log(abs(keys[i]))) % 1.0 * (len(buckets) - 1))
            while buckets[place] >= 0 and abs(keys[buckets[place]]) != abs(keys[i]):
                place = (place + 1) % len(buckets)
            k = buckets[place]
            if k >= 0 and w.opposite[k] == NO_OPPOSITE and _are_opposite(data, k, i):
                w.opposite[k] = i
                w.opposite[i] = SECOND_OF_PAIR
            else:
                buckets[place] = i


@subroutine
def rebase(w: Workspace, n: int) -> None:
    """Make the working set the base, with no candidates and no factors yet."""
    size = 0
    for k in range(len(w.working_set)):
        w.in_base[k] = w.working_set[k] != 0
        w.slot[k] = NO_SLOT
        if is_unknown(w, n, k):
            w.unknowns[size] = k
            size += 1
    w.state.unknowns = size
    w.state.candidates = w.state.differing = 0
    w.state.is_factored = False


@subroutine
def factor_dense(data: Data, w: Workspace) -> bool:
    """False if Q turns out to be singular, and has no regularisation."""
    n, size, free = len(data.c), w.state.unknowns, 0
    fill(w.row, 0.0)
    for place in range(size):
        k = w.unknowns[place]
        matrix, i = (data.Q, k) if k < n else (data.A, k - n)
        free += k < n
        add_row(w.row, 1.0, matrix, i)
        for other in range(place + 1):
            w.dense[place, other] = w.row[unsigned(w.unknowns[other])] if other < free else 0.0
        add_row(w.row, -1.0, matrix, i)
        w.dense[place, place] += _proximal(w, k) if k < n else -ROW_SHIFT * w.unit[k] ** 2
    least = factor_quasidefinite(w.dense, size, free, w.inverse_pivots)
    w.state.is_factored = True
    w.outcome.factorizations += 1
    w.outcome.work += dense_work(size)
    return least > SINGULAR or not w.is_definite


@helper
def dense_work(size: int) -> int:
    return size * size * (size // (6 * DENSE_SPEED) + 3)


@helper
def sparse_work(w: Workspace) -> int:
    return len(w.sparse.lower.values) + len(w.sparse.upper.values) + 12 * len(w.sparse.rows)


@helper
def response_work(w: Workspace) -> int:
    size = w.state.unknowns
    return 4 * len(w.working_set) + (size * size // DENSE_SPEED if size <= len(w.dense) else sparse_work(w))


@subroutine
def respond(data: Data, w: Workspace) -> None:
    """From `inputs`, write the whole `move`."""
    n, size = len(data.c), w.state.unknowns
    inputs, move, side, force = w.inputs, w.move, w.side[:size], w.row
    displaced = False
    fill(force, 0.0)
    for j in range(n):
        move[j] = inputs[j] if w.in_base[j] else 0.0
        if move[j] != 0.0:
            displaced = True
            add_row(force, -move[j], data.Q, j)
    for k in range(n, len(move)):
        move[k] = 0.0 if w.in_base[k] else inputs[k]
        if move[k] != 0.0:
            add_row(force, move[k], data.A, k - n)
    for place in range(size):
        k = w.unknowns[place]
        if k < n:
            side[place] = inputs[k] + force[k]
        else:
            side[place] = inputs[k] - row_dot(data.A, k - n, move) if displaced else inputs[k]
    if size <= len(w.dense):
        solve_quasidefinite(w.dense, w.inverse_pivots, side)
    else:
        solve_with(w.sparse, side, w.inverse_pivots)
    for place in range(size):
        k = w.unknowns[place]
        move[k] = side[place] if k < n else -side[place]
    w.outcome.work += response_work(w)


@subroutine
def read_outputs(data: Data, w: Workspace, out: Vector) -> None:
    """Those of the candidates, after `respond`."""
    n, move, Aty, has_Aty, work = len(data.c), w.move, w.row, False, 0
    for slot in range(w.state.candidates):
        k = w.schur.candidates[slot]
        if is_unknown(w, n, k):
            out[slot] = move[k]
        elif k >= n:
            out[slot] = row_dot(data.A, k - n, move)
            work += (data.A.indptr[k - n + 1] - data.A.indptr[k - n]) // 2
        else:
            if not has_Aty:
                multiply_transposed(data.A, move[n:], Aty)
                has_Aty = True
            out[slot] = row_dot(data.Q, k, move) - Aty[k] + _proximal(w, k) * move[k]
            work += (data.Q.indptr[k + 1] - data.Q.indptr[k]) // 2
    w.outcome.work += work
