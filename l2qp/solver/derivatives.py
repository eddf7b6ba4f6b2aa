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

from l2qp.jit import Vector
from l2qp.linalg.meter import Unlimited
from l2qp.linalg.system import Direct
from l2qp.problem.active import active_set
from l2qp.problem.data import Data
from l2qp.problem.scaling import equilibrate
from l2qp.problem.sparse import Csr, allocate
from l2qp.solver.result import Result

DENSE_UP_TO = 400  # Free variables and active rows.
SINGULAR = 1e-11  # A pivot or singular value this far below the largest counts as 0.
REGULARIZATION, REFINEMENTS, SOLVED = 1e-8, 10, 1e-10


def adjoint(data: Data, result: Result, pull: Vector) -> tuple[Vector, Vector, Vector, Vector]:
    """The gradients in c, b, l and u."""
    held = active_set(data, result.x, result.y, result.z)
    lower, upper, rows = held[: data.n] > 0, held[: data.n] < 0, held[data.n :] > 0
    free = ~(lower | upper)
    dc, db, count = np.zeros(data.n), np.zeros(data.m), np.count_nonzero(free)
    if count:
        Q, A = data.Q.select(free, free), data.A.select(rows, free)
        # The scale of the objective must not decide what counts as singular.
        scale = (Q.values.max(initial=0.0) or 1.0) / (np.abs(A.values).max(initial=0.0) or 1.0)
        solution = _solve(Q._replace(values=Q.values / scale), A, pull[free])
        dc[free], db[rows] = -solution[:count] / scale, solution[count:]
    reaction = pull + data.Q.dot(dc) - data.A.transposed_dot(db)
    return dc, db, reaction * lower, reaction * upper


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
    system, solution = Direct(Q, A, Unlimited()), np.zeros(len(side))
    if system.factor_work < np.inf and system.factor(np.repeat([REGULARIZATION, -REGULARIZATION], [n, A.rows])):
        for _ in range(REFINEMENTS):
            solution += system.solve(side - K @ solution, np.inf)[0]
            if np.abs(side - K @ solution).max() <= SOLVED * np.abs(side).max():
                return scale * solution
    return scale * lsmr(K, side, atol=SOLVED, btol=SOLVED, conlim=1 / SINGULAR, maxiter=20 * len(side))[0]
