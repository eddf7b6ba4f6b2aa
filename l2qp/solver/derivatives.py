"""The derivative of a solution, by the implicit function theorem on its active set.

With F the free variables and J the active rows, the solution satisfies Qx + c − Aᵀy = 0 on F and Ax = b on J. For a
loss with gradient v in x, one solve with that system's matrix gives the gradients in c, b, l and u. Those in Q and A
follow as outer products.
"""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lstsq
from scipy.linalg.lapack import dgetrf, dgetrs
from scipy.sparse.linalg import lsmr

from l2qp.jit import Mask, Vector, kernel
from l2qp.linalg.ldl import Ldl
from l2qp.problem.data import Data
from l2qp.problem.scaling import equilibrate
from l2qp.problem.sparse import Csr, allocate, entries
from l2qp.problem.stopping import SHARE, fill_pull_terms
from l2qp.solver.result import Result

DENSE_UP_TO = 400  # Free variables and active rows.
NEGLIGIBLE = 1e-12  # A multiplier this far below the terms of its column is rounding.
SINGULAR = 1e-11  # A pivot or singular value this far below the largest counts as 0.
REGULARIZATION, REFINEMENTS, SOLVED = 1e-8, 10, 1e-10


@kernel
def _active_set(data: Data, x: Vector, y: Vector, z: Vector) -> tuple[Mask, Mask, Mask]:
    """A constraint is active where its multiplier exceeds its slack, each relative to its own terms."""
    n, m = len(x), len(y)
    terms, lower, upper, rows = np.empty(n), np.empty(n, np.bool_), np.empty(n, np.bool_), np.empty(m, np.bool_)
    fill_pull_terms(data.A, y, terms)
    length, price = 1e-300, 1e-300
    for j in range(n):
        for p in entries(data.Q, j):
            terms[j] += abs(data.Q.values[p] * x[data.Q.indices[p]])
        length, price = max(length, abs(x[j])), max(price, terms[j])
    for j in range(n):
        terms[j] += abs(data.c[j]) or SHARE * price
        multiplier, unit = z[j] / terms[j], max(abs(x[j]), SHARE * length)
        fixed = data.l[j] == data.u[j]
        lower[j] = multiplier > max((x[j] - data.l[j]) / unit, NEGLIGIBLE) or (fixed and z[j] >= 0)
        upper[j] = not lower[j] and (fixed or -multiplier > max((data.u[j] - x[j]) / unit, NEGLIGIBLE))
    for i in range(m):
        slack, unit, multiplier = -data.b[i], 1e-300, 0.0
        for p in entries(data.A, i):
            j, a = data.A.indices[p], data.A.values[p]
            slack += a * x[j]
            unit += abs(a) * max(abs(x[j]), SHARE * length)
            multiplier = max(multiplier, y[i] * abs(a) / terms[j])
        rows[i] = not data.I_y[i] or multiplier > max(slack / unit, NEGLIGIBLE)
    return lower, upper, rows


def adjoint(data: Data, result: Result, pull: Vector) -> tuple[Vector, Vector, Vector, Vector]:
    """The gradients in c, b, l and u."""
    lower, upper, rows = _active_set(data, result.x, result.y, result.z)
    free = ~(lower | upper)
    dc, db, count = np.zeros(data.n), np.zeros(data.m), np.count_nonzero(free)
    if count:
        Q, A = data.Q.select(free, free), data.A.select(rows, free)
        # The scale of the objective must not decide what counts as singular.
        scale = (Q.values.max(initial=0.0) or 1.0) / (np.abs(A.values).max(initial=0.0) or 1.0)
        solution = _solve(Q._replace(values=Q.values / scale), A, pull[free])
        dc[free], db[rows] = -solution[:count] / scale, solution[count:]
    held = pull + data.Q.dot(dc) - data.A.transposed_dot(db)
    return dc, db, held * lower, held * upper


def _solve(Q: Csr, A: Csr, pull: Vector) -> Vector:
    """[Q, Aᵀ; A, 0]·s = [pull; 0], in the sense of least squares and least norm if the matrix is singular."""
    n, side = Q.rows, np.concatenate([pull, np.zeros(A.rows)])
    if len(side) <= DENSE_UP_TO:
        K = np.zeros((len(side), len(side)))
        K[:n, :n], K[n:, :n] = Q.dense(), A.dense()
        K[:n, n:] = K[n:, :n].T
        factor, swaps, _ = dgetrf(K.T)
        pivots = np.abs(factor.diagonal())
        if pivots.min() > SINGULAR * pivots.max():
            return dgetrs(factor, swaps, side)[0]
    shell = Data(Q, pull, A, side[n:], pull, pull, np.zeros(A.rows, bool))
    scaling = equilibrate(shell)
    scale, scaled = 1 / np.concatenate(scaling), scaling.apply(shell)
    Q, A, side = scaled.Q, scaled.A, scale * side
    K = sp.block_array([[Q.scipy(), A.scipy().T], [A.scipy(), allocate(A.rows, A.rows).scipy()]], format="csr")
    if len(side) <= DENSE_UP_TO:
        return scale * lstsq(K.toarray(), side, SINGULAR, check_finite=False)[0]
    ldl, solution = Ldl(Q, A), np.zeros(len(side))
    if ldl.work < np.inf and ldl.factor(np.full(n, REGULARIZATION), np.full(A.rows, REGULARIZATION)):
        for _ in range(REFINEMENTS):
            solution += ldl.solve(side - K @ solution)
            if np.abs(side - K @ solution).max() <= SOLVED * np.abs(side).max():
                return scale * solution
    return scale * lsmr(K, side, atol=SOLVED, btol=SOLVED, conlim=1 / SINGULAR, maxiter=20 * len(side))[0]
