"""The factored face: how the point responds to a force on what is free, or to a move of what is held.

With L = [Q + ρ, −Aᵀ; A, δ], a move d of the point changes its image by Ld. Free variables and active rows are the
unknowns: their entry of Ld is the input, and that of d the output. For the others it is the other way round.
"""

import numpy as np

from l2qp.jit import Vector, helper, subroutine, unsigned
from l2qp.linalg.dense import factor_quasidefinite, solve_quasidefinite
from l2qp.linalg.sparse import add_row, diagonal_entry, entries, fill, multiply_transposed, row_dot
from l2qp.linalg.triangular import solve_with
from l2qp.problem.data import Data
from l2qp.solver.working_set.workspace import (
    CHANGED,
    FACTORED,
    FACTORIZATIONS,
    INPUT,
    MOVE,
    NO_PARTNER,
    PIVOTS,
    PROXIMAL,
    SECOND,
    SIDE,
    STIFFNESS,
    TRACKED,
    UNIT,
    UNTRACKED,
    WORK,
    Workspace,
)

ROW_SHIFT = 1e-13  # δ in the row's units, so that dependent ones can be active together.
SINGULAR = 1e-13  # A pivot this far below its diagonal entry shows that Q is not positive definite.
DENSE_SPEED = 4  # Multiply-adds on contiguous data per unit of work.


@helper
def is_unknown(w: Workspace, n: int, k: int) -> bool:
    return w.held[k] == (k >= n)


@helper
def _proximal(w: Workspace, j: int) -> float:
    return w.vectors[PROXIMAL, j] / w.vectors[UNIT, j] ** 2


@subroutine
def measure_units(data: Data, w: Workspace) -> bool:
    """A constraint's unit is how far it would give way to a unit of energy. False if a variable has no curvature."""
    n, unit = len(data.c), w.vectors[UNIT]
    for j in range(n):
        stiffness = max(diagonal_entry(data.Q, j), w.vectors[STIFFNESS, j])
        if not stiffness > 0.0:
            return False
        unit[j] = 1 / np.sqrt(stiffness)
    for i in range(len(data.b)):
        total = 0.0
        for p in entries(data.A, i):
            total += (data.A.values[p] * unit[unsigned(data.A.indices[p])]) ** 2
        unit[n + i] = np.sqrt(total) if total else 1.0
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
    n, m, probe, keys, buckets = len(data.c), len(data.b), w.products[2], w.vectors[SIDE], w.unknowns
    for j in range(n):
        probe[j] = np.sqrt(j + 2.5)
    fill(buckets, -1)  # There are more of them than rows.
    for i in range(m):
        w.partner[i], keys[i] = NO_PARTNER, row_dot(data.A, i, probe)
        if data.I_y[i] and 0.0 < abs(keys[i]) < np.inf:
            place = int((1e4 * np.log(abs(keys[i]))) % 1.0 * (len(buckets) - 1))
            while buckets[place] >= 0 and abs(keys[buckets[place]]) != abs(keys[i]):
                place = (place + 1) % len(buckets)
            k = buckets[place]
            if k >= 0 and w.partner[k] == NO_PARTNER and _are_opposite(data, k, i):
                w.partner[k], w.partner[i] = i, SECOND
            else:
                buckets[place] = i


@subroutine
def hold_working_set(w: Workspace, n: int) -> int:
    """Make the working set the face, with an empty table and no factors yet. Returns the number of unknowns."""
    size = 0
    for k in range(len(w.state)):
        w.held[k], w.slot[k] = w.state[k] != 0, UNTRACKED
        if is_unknown(w, n, k):
            w.unknowns[size] = k
            size += 1
    w.counts[TRACKED], w.counts[CHANGED], w.counts[FACTORED] = 0, 0, -1
    return size


@subroutine
def factor_dense(data: Data, w: Workspace, size: int) -> bool:
    n, line, free = len(data.c), w.products[2], 0
    fill(line, 0.0)
    for place in range(size):
        k = w.unknowns[place]
        matrix, i = (data.Q, k) if k < n else (data.A, k - n)
        free += k < n
        add_row(line, 1.0, matrix, i)
        for other in range(place + 1):
            w.dense[place, other] = line[unsigned(w.unknowns[other])] if other < free else 0.0
        add_row(line, -1.0, matrix, i)
        w.dense[place, place] += _proximal(w, k) if k < n else -ROW_SHIFT * w.vectors[UNIT, k] ** 2
    least = factor_quasidefinite(w.dense, size, free, w.vectors[PIVOTS])
    w.counts[FACTORED] = size
    w.counts[FACTORIZATIONS] += 1
    w.counts[WORK] += dense_work(size)
    return least > SINGULAR or not w.definite


@helper
def dense_work(size: int) -> int:
    return size * size * (size // (6 * DENSE_SPEED) + 3)


@helper
def sparse_work(w: Workspace) -> int:
    return len(w.sparse.lower.values) + len(w.sparse.upper.values) + 12 * len(w.sparse.rows)


@helper
def response_work(w: Workspace) -> int:
    size = w.counts[FACTORED]
    return 4 * len(w.state) + (size * size // DENSE_SPEED if size <= len(w.dense) else sparse_work(w))


@subroutine
def respond(data: Data, w: Workspace) -> None:
    """From INPUT, write the whole move into MOVE."""
    n, size = len(data.c), w.counts[FACTORED]
    given, move, side, force = w.vectors[INPUT], w.vectors[MOVE], w.vectors[SIDE, :size], w.products[2]
    displaced = False
    fill(force, 0.0)
    for j in range(n):
        move[j] = given[j] if w.held[j] else 0.0
        if move[j] != 0.0:
            displaced = True
            add_row(force, -move[j], data.Q, j)
    for k in range(n, len(move)):
        move[k] = 0.0 if w.held[k] else given[k]
        if move[k] != 0.0:
            add_row(force, move[k], data.A, k - n)
    for place in range(size):
        k = w.unknowns[place]
        if k < n:
            side[place] = given[k] + force[k]
        else:
            side[place] = given[k] - row_dot(data.A, k - n, move) if displaced else given[k]
    if size <= len(w.dense):
        solve_quasidefinite(w.dense, w.vectors[PIVOTS], side)
    else:
        solve_with(w.sparse, side, w.vectors[PIVOTS])
    for place in range(size):
        k = w.unknowns[place]
        move[k] = side[place] if k < n else -side[place]
    w.counts[WORK] += response_work(w)


@subroutine
def read_outputs(data: Data, w: Workspace, out: Vector) -> None:
    """Those of the tracked constraints, after `respond`."""
    n, move, pull, pulled = len(data.c), w.vectors[MOVE], w.products[2], False
    for place in range(w.counts[TRACKED]):
        k = w.tracked[place]
        if is_unknown(w, n, k):
            out[place] = move[k]
        elif k >= n:
            out[place] = row_dot(data.A, k - n, move)
            w.counts[WORK] += (data.A.indptr[k - n + 1] - data.A.indptr[k - n]) // 2
        else:
            if not pulled:
                multiply_transposed(data.A, move[n:], pull)
                pulled = True
            out[place] = row_dot(data.Q, k, move) - pull[k] + _proximal(w, k) * move[k]
            w.counts[WORK] += (data.Q.indptr[k + 1] - data.Q.indptr[k]) // 2
