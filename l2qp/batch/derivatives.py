"""The derivative of a solution, by the implicit function theorem on its active set.

With F the free variables and J the active rows, the solution satisfies Qx + c − Aᵀy = 0 on F and Ax = b on J. For a
loss with gradients in x, y and z, one solve with that system's matrix gives the gradients in c, b, l and u. Those in Q
and A follow as outer products. On the other variables z = Qx + c − Aᵀy, so there its gradient is that in c.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lstsq
from scipy.linalg.lapack import dgetrf, dgetrs
from scipy.sparse.linalg import lsmr

from l2qp.hosts.stack import Buffers, DenseStack, new_buffers, take_member
from l2qp.jit import Indices, Mask, Signs, Table, Vector, lean_kernel, subroutine
from l2qp.linalg.dense import factor_quasidefinite, solve_quasidefinite
from l2qp.linalg.meter import Unlimited
from l2qp.linalg.sparse import Csr, add_row, allocate, fill, row_dot
from l2qp.linalg.system import Direct
from l2qp.optimality.active import active_set, mark_active
from l2qp.optimality.stopping import Terms, new_terms
from l2qp.problem.data import Data
from l2qp.reduce.scaling import equilibrate

DENSE_UP_TO = 400  # Free variables and active rows.
SINGULAR = 1e-11  # A pivot or singular value this far below the largest counts as 0.
REGULAR = 1e-6  # With no pivot this far below its terms, factors that do not pivot are accurate.
REGULARIZATION, REFINEMENTS, SOLVED = 1e-8, 10, 1e-10


class Points(NamedTuple):
    """Or the gradients in them. Each member has a row."""

    x: Table
    y: Table
    z: Table


def adjoint(data: Data, point: list[Vector], gradient: list[Vector]) -> tuple[Vector, Vector, Vector, Vector]:
    """The gradients in c, b, l and u, from those in x, y and z."""
    held, (x_gradient, y_gradient, z_gradient) = active_set(data, *point), gradient
    lower, upper, rows = held[: data.n] > 0, held[: data.n] < 0, held[data.n :] > 0
    free = ~(lower | upper)
    dc, db, count = np.where(free, 0.0, z_gradient), np.zeros(data.m), np.count_nonzero(free)
    if count:
        Q, A = data.Q.select(free, free), data.A.select(rows, free)
        # The scale of the objective must not decide what counts as singular.
        scale = (Q.values.max(initial=0.0) or 1.0) / (np.abs(A.values).max(initial=0.0) or 1.0)
        side = np.r_[(x_gradient + data.Q.dot(dc))[free], scale * (data.A.dot(dc) - y_gradient)[rows]]
        solution = _solve(Q._replace(values=Q.values / scale), A, side)
        dc[free], db[rows] = -solution[:count] / scale, solution[count:]
    reaction = x_gradient + data.Q.dot(dc) - data.A.transposed_dot(db)
    return dc, db, reaction * lower, reaction * upper


def _solve(Q: Csr, A: Csr, side: Vector) -> Vector:
    """[Q, Aᵀ; A, 0]·s = side, in the sense of least squares and least norm if the matrix is singular."""
    n = Q.rows
    if len(side) <= DENSE_UP_TO:
        K = np.zeros((len(side), len(side)))
        K[:n, :n], K[n:, :n] = Q.dense(), A.dense()
        K[:n, n:] = K[n:, :n].T
        factor, swaps, _ = dgetrf(K.T)
        pivots = np.abs(factor.diagonal())
        if pivots.min() > SINGULAR * pivots.max():
            return dgetrs(factor, swaps, side)[0]
    shell = Data(Q, side[:n], A, side[n:], side[:n], side[:n], np.zeros(A.rows, bool))
    scaling = equilibrate(shell)
    scale, scaled = 1 / np.concatenate(scaling), scaling.apply(shell)
    Q, A, side = scaled.Q, scaled.A, scale * side
    K = sp.block_array([[Q.scipy(), A.scipy().T], [A.scipy(), allocate(A.rows, A.rows).scipy()]], format="csr")
    if len(side) <= DENSE_UP_TO:
        return scale * lstsq(K.toarray(), side, SINGULAR, check_finite=False)[0]
    system, solution = Direct(Q, A, Unlimited()), np.zeros(len(side))
    if system.factor_work < np.inf and system.factor(np.repeat([REGULARIZATION, -REGULARIZATION], [n, A.rows])):
        for _ in range(REFINEMENTS):
            solution += system.solve(side - K @ solution, np.inf)[0]
            if np.abs(side - K @ solution).max() <= SOLVED * np.abs(side).max():
                return scale * solution
    return scale * lsmr(K, side, atol=SOLVED, btol=SOLVED, conlim=1 / SINGULAR, maxiter=20 * len(side))[0]


class Adjoints(NamedTuple):
    """The gradients in c, b, l and u, with a row for each member, and whether that row is filled."""

    c: Table
    b: Table
    l: Table
    u: Table
    done: Mask


class _Scratch(NamedTuple):
    held: Signs
    unknowns: Indices
    matrix: Table
    inverse_pivots: Vector
    side: Vector
    row: Vector
    pivot_terms: Vector
    terms: Terms


@subroutine
def _factor_face(data: Data, scratch: _Scratch) -> int:
    """Returns the number of unknowns, or −1 unless the system is plainly regular."""
    n, matrix, unknowns, size, free = len(data.c), scratch.matrix, scratch.unknowns, 0, 0
    line, inverses, terms = scratch.row, scratch.inverse_pivots, scratch.pivot_terms
    for k in range(len(scratch.held)):
        if (scratch.held[k] == 0) == (k < n):
            unknowns[size], size, free = k, size + 1, free + (k < n)
    if size > 2 * free:
        return -1
    for place in range(size):
        k = unknowns[place]
        fill(line, 0.0)
        add_row(line, 1.0, data.Q if k < n else data.A, k if k < n else k - n)
        terms[place] = 0.0
        for other in range(place + 1):
            matrix[place, other] = entry = line[unknowns[other]] if other < free else 0.0
            terms[place] += entry * entry / matrix[other, other] if other < free <= place else 0.0
    regular = factor_quasidefinite(matrix, size, free, inverses) > REGULAR
    for place in range(free, size):
        regular &= 0 < -inverses[place] * terms[place] < 1 / REGULAR
    return size if regular else -1


@lean_kernel
def _fill_adjoints(
    stack: DenseStack,
    buffers: Buffers,
    points: Points,
    gradients: Points,
    members: tuple[int, int],
    scratch: _Scratch,
    out: Adjoints,
) -> None:
    data, n, is_loaded = buffers.data, len(buffers.data.c), False
    for k in range(members[0], members[1]):
        is_loaded = take_member(stack, k, buffers, is_loaded, False)
        if not is_loaded:
            continue
        mark_active(data, points.x[k], points.y[k], points.z[k], scratch.terms, scratch.held)
        size = _factor_face(data, scratch)
        if size < 0:
            continue
        side, reaction, dc, db = scratch.side[:size], scratch.row, out.c[k], out.b[k]
        for j in range(n):
            dc[j] = gradients.z[k, j] if scratch.held[j] else 0.0
        for place in range(size):
            j = scratch.unknowns[place]
            if j < n:
                side[place] = gradients.x[k, j] + row_dot(data.Q, j, dc)
            else:
                side[place] = row_dot(data.A, j - n, dc) - gradients.y[k, j - n]
        solve_quasidefinite(scratch.matrix, scratch.inverse_pivots, side)
        fill(reaction, 0.0)
        for place in range(size):
            j = scratch.unknowns[place]
            if j < n:
                dc[j] = -side[place]
            else:
                db[j - n] = side[place]
                add_row(reaction, -side[place], data.A, j - n)
        for j in range(n):
            if scratch.held[j]:
                (out.l if scratch.held[j] > 0 else out.u)[k, j] = (
                    gradients.x[k, j] + row_dot(data.Q, j, dc) + reaction[j]
                )
        out.done[k] = True


def new_adjoints(count: int, n: int, m: int) -> Adjoints:
    c, b, l, u = (np.zeros((count, size)) for size in (n, m, n, n))
    return Adjoints(c, b, l, u, np.zeros(count, bool))


def fill_adjoints(stack: DenseStack, points: Points, gradients: Points, members: range, out: Adjoints) -> None:
    """Of the small dense members whose derivative is plainly unique. The others are left to `adjoint`."""
    n, m = points.x.shape[1], len(stack.I_y)
    order = min(n + m, 2 * n)
    scratch = _Scratch(
        held=np.empty(n + m, np.int8),
        unknowns=np.empty(n + m, np.int32),
        matrix=np.empty((order, order)),
        inverse_pivots=np.empty(order),
        side=np.empty(order),
        row=np.empty(n),
        pivot_terms=np.empty(order),
        terms=new_terms(n),
    )
    _fill_adjoints(stack, new_buffers(n, m), points, gradients, (members.start, members.stop), scratch, out)
