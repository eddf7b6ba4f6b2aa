"""The derivative of a solution, by the implicit function theorem on its face.

For a loss with gradients in x, y and z, one solve with the face's equations gives the gradients in c, b, l and u. Those
in Q and A follow as outer products. On a variable at its bound z = Qx + c − Aᵀy, so there its gradient is that in c.

The equations are singular where rows repeat, or where a variable that cvxpy has added is free to drift. They are then
still consistent, as long as the loss has a derivative, and refinement with shifted factors finds their least solution.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from l2qp.gradients.face import FIRST_SOURCE, Face, pose
from l2qp.jit import Table, Vector, lean_kernel, subroutine, unchecked, unsigned
from l2qp.linalg import ldl as factors
from l2qp.linalg.cone_system import ConeSystem
from l2qp.linalg.dense import factor_quasidefinite, solve_quasidefinite
from l2qp.linalg.ldl import Ldl
from l2qp.linalg.meter import Unlimited
from l2qp.linalg.sparse import allocate, copy, entries, fill, largest_entry, multiply, multiply_transposed, row_dot
from l2qp.linalg.system import Direct
from l2qp.optimality.active import mark_active
from l2qp.optimality.stopping import Terms, new_terms
from l2qp.problem.data import Data

DENSE_UP_TO = 400  # Unknowns.
SHIFTS = (1e-9, 1e-7, 1e-5)  # The next is tried if rounding has spoilt the factors.
REFINEMENTS, SOLVED, NEARLY_SOLVED = 12, 1e-10, 1e-7
SINGULAR = 1e-11  # A singular value this far below the largest counts as 0.


class Point(NamedTuple):
    """Or the gradients in one."""

    x: Vector
    y: Vector
    z: Vector


class Adjoint(NamedTuple):
    """The gradients in c and b, and for each variable the one in the bound that holds it."""

    c: Vector
    b: Vector
    bounds: Vector


class Workspace(NamedTuple):
    """For problems of one pattern. A face that fits `dense` is factored there, and others by `ldl`, if it has room."""

    face: Face
    ldl: Ldl
    dense: Table
    inverses: Vector
    side: Vector
    solution: Vector
    residual: Vector
    step: Vector
    terms: Terms
    out: Adjoint


def new_workspace(data: Data) -> Workspace:
    n, m, numbers = data.n, data.m, np.arange(FIRST_SOURCE, FIRST_SOURCE + data.nnz, dtype=float)
    Q, A = data.Q._replace(values=numbers[: data.Q.nnz]), data.A._replace(values=numbers[data.Q.nnz :])
    system = ConeSystem(Q, A, data.cones, Unlimited(), 1, math.inf) if data.has_cones else Direct(Q, A, Unlimited())
    size, order = system.size, int(min((12 * system.step_work(2)) ** (1 / 3), system.size, DENSE_UP_TO))
    ldl = system.factors if system.reserve() else Direct(allocate(1, 1), allocate(0, 1), Unlimited()).factors
    signs = np.concatenate([np.resize([1, -1], size - n - m), np.ones(n), -np.ones(m)]).astype(np.int8)
    (diagonal, scales, work, *vectors), held = np.empty((8, size)), np.empty(n + m, np.int8)
    face = Face(
        system.K, system.K.values.astype(np.int32), held, diagonal, scales, signs, np.empty(size, np.int32), work
    )
    out = Adjoint(np.empty(n), np.empty(m), np.empty(n))
    return Workspace._make((face, ldl, np.empty((order, order)), *vectors, new_terms(n), out))


@subroutine
def _factor(w: Workspace, size: int, shift: float) -> bool:
    face, K, positive = w.face, w.face.K, 0
    if size <= len(w.dense):
        fill(face.work, size)  # The place of each unknown.
        for place in range(size):
            k, line = face.unknowns[place], w.dense[place, : place + 1]
            face.work[k], positive = place, positive + (face.signs[k] > 0)
            fill(line, 0.0)
            for p in entries(K, k):
                if face.work[unsigned(K.indices[p])] <= place:
                    line[int(face.work[unsigned(K.indices[p])])] = K.values[p]
            line[place] += face.diagonal[k] + face.signs[k] * shift
        return factor_quasidefinite(w.dense, size, positive, w.inverses) < np.inf
    if w.ldl.K.columns != K.columns:
        return False
    for k in range(K.columns):
        w.ldl.shifts[k] = face.diagonal[k] + face.signs[k] * (shift if face.scales[k] else 1.0)
        if not face.scales[k]:
            fill(K.values[K.indptr[k] : K.indptr[k + 1]], 0.0)
    return factors.factor(w.ldl)


@subroutine
def _refine(w: Workspace, size: int) -> float:
    """From zero. Returns the residual, relative to the side."""
    face, unknowns, first = w.face, w.face.unknowns[:size], largest_entry(w.side)
    fill(w.solution, 0.0)
    copy(w.side, w.residual)
    error = 1.0 * (first > 0.0)
    for _ in range(REFINEMENTS):
        if not error > SOLVED:
            break
        if size <= len(w.dense):
            for place in range(size):
                face.work[place] = w.residual[unknowns[place]]
            solve_quasidefinite(w.dense, w.inverses, face.work[:size])
        else:
            factors.solve(w.ldl, w.residual, w.step)
        for place in range(size):
            w.solution[unknowns[place]] += face.work[place] if size <= len(w.dense) else w.step[unknowns[place]]
        error = 0.0
        for k in unknowns:
            w.residual[k] = w.side[k] - row_dot(face.K, k, w.solution) - face.diagonal[k] * w.solution[k]
            error = max(error, abs(w.residual[k]) / first) + 0.0 * w.residual[k]
    return error


@unchecked
@lean_kernel
def read_solution(data: Data, gradient: Point, w: Workspace) -> None:
    """Into `out`."""
    n, scales, out, Qdc = len(data.c), w.face.scales, w.out, w.residual[: len(data.c)]
    extra = len(scales) - n - len(data.b)
    for j in range(n):
        out.c[j] = gradient.z[j] if w.face.held[j] else -scales[extra + j] * w.solution[extra + j]
    for i in range(len(data.b)):
        out.b[i] = scales[extra + n + i] * w.solution[extra + n + i]
    multiply(data.Q, out.c, Qdc)
    multiply_transposed(data.A, out.b, out.bounds)
    for j in range(n):
        out.bounds[j] = gradient.x[j] + Qdc[j] - out.bounds[j] if w.face.held[j] else 0.0


@unchecked
@lean_kernel
def differentiate(data: Data, point: Point, gradient: Point, w: Workspace) -> bool:
    """Fill `out`, after `mark_active`. False if the equations have no solution, and need `by_least_squares`."""
    n, face, fixed = len(point.x), w.face, w.out.c
    size, extra = pose(data, point.x, point.y, w.terms.Aty, face), len(face.scales) - n - len(point.y)
    for j in range(n):
        fixed[j] = gradient.z[j] if face.held[j] else 0.0
    has_fixed = largest_entry(fixed) > 0.0
    fill(w.side, 0.0)
    for k in face.unknowns[:size]:
        j, i = k - extra, k - extra - n
        if i >= 0:
            w.side[k] = face.scales[k] * ((row_dot(data.A, i, fixed) if has_fixed else 0.0) - gradient.y[i])
        elif j >= 0:
            w.side[k] = face.scales[k] * ((row_dot(data.Q, j, fixed) if has_fixed else 0.0) + gradient.x[j])
    for shift in SHIFTS:
        if _factor(w, size, shift) and _refine(w, size) <= NEARLY_SOLVED:
            read_solution(data, gradient, w)
            return True
    return False


def by_least_squares(data: Data, gradient: Point, w: Workspace) -> None:
    """Where the solution is not unique, the directions in which it can move get no gradient."""
    face, unknowns = w.face, np.flatnonzero(w.face.scales)
    K, side = (face.K.scipy() + sp.diags_array(face.diagonal))[unknowns][:, unknowns], w.side[unknowns]
    w.solution[:] = 0.0
    if not np.isfinite(side).all():
        w.solution[unknowns] = np.nan
    elif len(side) <= DENSE_UP_TO:
        w.solution[unknowns] = np.linalg.lstsq(K.toarray(), side, SINGULAR)[0]
    else:
        limits = {"atol": SOLVED, "btol": SOLVED, "conlim": 1 / SINGULAR, "maxiter": 20 * len(side)}
        w.solution[unknowns] = sp.linalg.lsmr(K, side, **limits)[0]
    read_solution(data, gradient, w)


def adjoint(data: Data, point: Point, gradient: Point, w: Workspace) -> Adjoint:
    """It is the workspace's own."""
    mark_active(data, *point, w.terms, w.face.held)
    if not differentiate(data, point, gradient, w):
        by_least_squares(data, gradient, w)
    return w.out
