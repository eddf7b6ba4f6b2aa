"""Room into which kernels convert small dense problems, one after another, without the interpreter.

They take only what is plainly valid. Anything else goes through the full checks, which name the fault.
"""

from typing import NamedTuple

import numpy as np

from l2qp.inputs.arrays import NO_BOUND
from l2qp.inputs.dense_hessian import close_up, has_cholesky, take_symmetric
from l2qp.jit import Mask, Stack, Table, Table32, Vector, subroutine, unsigned
from l2qp.linalg.sparse import Csr, allocate, fill
from l2qp.problem.data import Data


class Room(NamedTuple):
    """The matrices of `data` may have more values than their rows use."""

    data: Data
    unit: Table32
    checks_convexity: bool


class Stacked(NamedTuple):
    """Problems of one shape. A part has a first axis of their number, or of 1 if they share it.

    For a matrix, 0 means that the room holds it already.
    """

    Q: Stack
    c: Table
    A: Stack
    b: Table
    l: Table
    u: Table


def room_for(n: int, I_y: Mask, matrices: tuple[Csr, Csr] | None = None, checks_convexity: bool = True) -> Room:
    m = len(I_y)
    Q, A = matrices or (allocate(n, n, n * n), allocate(m, n, m * n + 1))
    unit = np.empty((0, 0) if matrices else (n + 1, n), np.float32)
    return Room(Data(Q, np.empty(n), A, np.empty(m), np.empty(n), np.empty(n), I_y), unit, checks_convexity)


@subroutine
def take_hessian(given: Table, room: Room) -> bool:
    n = len(given)
    count, convex = take_symmetric(given, room.data.Q, room.unit)
    if count == n * n:
        close_up(room.data.Q)
    return count >= n and (convex or not room.checks_convexity or has_cholesky(room.unit, n))


@subroutine
def take_rows(given: Table, sign: float, first: int, out: Csr) -> bool:
    count, poison = out.indptr[first], False
    for i in range(len(given)):
        row = given[i]
        for j in range(len(row)):  # Writing always and advancing sometimes avoids a branch.
            out.indices[unsigned(count)], out.values[unsigned(count)] = j, sign * row[j]
            count, poison = count + (row[j] != 0.0), poison | (not abs(row[j]) < np.inf)
        out.indptr[first + i + 1] = count
    return not poison


@subroutine
def take_vector(given: Vector, sign: float, out: Vector) -> bool:
    """Huge entries become infinite, as in a limit."""
    doubts = 0
    for k in range(len(given)):
        out[k], doubts = (
            sign * given[k] * (1.0 if abs(given[k]) < NO_BOUND else np.inf),
            doubts + (given[k] != given[k]),
        )
    return not doubts


@subroutine
def take_cost_and_bounds(c: Vector, l: Vector, u: Vector, data: Data) -> bool:
    """Empty bounds are none."""
    fill(data.l, -np.inf)
    fill(data.u, np.inf)
    valid = take_vector(c, 1.0, data.c) and take_vector(l, 1.0, data.l) and take_vector(u, 1.0, data.u)
    for j in range(len(c)):
        valid &= abs(data.c[j]) < np.inf
    return valid


@subroutine
def take_member(stacked: Stacked, k: int, room: Room, shared_too: bool) -> bool:
    Q, c, A, b, l, u = stacked.Q, stacked.c, stacked.A, stacked.b, stacked.l, stacked.u
    if len(Q) > 1 - shared_too and not take_hessian(Q[k % len(Q)], room):
        return False
    if len(A) > 1 - shared_too and not take_rows(A[k % len(A)], 1.0, 0, room.data.A):
        return False
    valid = take_vector(b[k % len(b)], 1.0, room.data.b)
    return valid and take_cost_and_bounds(c[k % len(c)], l[k % len(l)], u[k % len(u)], room.data)
