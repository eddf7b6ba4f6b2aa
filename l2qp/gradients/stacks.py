"""The derivatives of a stack's small dense members, where they are plainly unique. `adjoint.py` has the formulas."""

from typing import NamedTuple

import numpy as np

from l2qp.hosts.stack import Buffers, DenseStack, new_buffers, take_member
from l2qp.jit import Indices, Mask, Signs, Table, Vector, lean_kernel, subroutine
from l2qp.linalg.dense import factor_quasidefinite, solve_quasidefinite
from l2qp.linalg.sparse import add_row, fill, row_dot
from l2qp.optimality.active import mark_active
from l2qp.optimality.stopping import Terms, new_terms
from l2qp.problem.data import Data

REGULAR = 1e-6  # With no pivot this far below its terms, factors that do not pivot are accurate.


class Points(NamedTuple):
    """Or the gradients in them. Each member has a row."""

    x: Table
    y: Table
    z: Table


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
