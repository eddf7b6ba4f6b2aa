"""Plain reference code, written from the definitions, and problems whose answers are known."""

import numpy as np
import osqp
import scipy.sparse as sp
from hypothesis import strategies as st

import l2qp
from l2qp.problem.qp import data_of
from l2qp.reduce.prepared import Prepared
from l2qp.reduce.presolve import Presolve

seeds = st.integers(0, 2**32 - 1)
BOUND_KINDS = ("free", "lower", "upper", "box", "fixed")


def prepared(qp):
    return Prepared(Presolve(data_of(qp)))


def kkt_terms(qp, x, y):
    """(primal, its size, dual, its size, primal objective, dual objective), one entry at a time."""
    Qx, Ax, Aty = qp.Q @ x, qp.A @ x, qp.A.T @ y
    primal = primal_size = dual = 0.0
    P, D = x @ Qx / 2 + qp.c @ x, -x @ Qx / 2
    for i in range(qp.m):
        if qp.b[i] > -np.inf:
            primal = max(primal, max(qp.b[i] - Ax[i], 0) if qp.I_y[i] else abs(qp.b[i] - Ax[i]))
            primal_size = max(primal_size, abs(qp.b[i]), abs(Ax[i]))
            D += qp.b[i] * y[i]
    for j in range(qp.n):
        g = Qx[j] + qp.c[j] - Aty[j]
        if g > 0 and np.isfinite(qp.l[j]):
            D += qp.l[j] * g
        elif g < 0 and np.isfinite(qp.u[j]):
            D += qp.u[j] * g
        else:
            dual = max(dual, abs(g))
    return primal, primal_size, dual, np.abs([qp.c, Qx, Aty]).max(), P, D


def kkt_errors(qp, x, y):
    primal, primal_size, dual, dual_size, P, D = kkt_terms(qp, x, y)
    return primal / (1 + primal_size), dual / (1 + dual_size), abs(P - D) / (1 + max(abs(P), abs(D)))


def absolute_error(qp, x, y):
    primal, _, dual, _, P, D = kkt_terms(qp, x, y)
    return max(primal, dual, abs(P - D))


def assert_optimal(qp, result, eps=1e-6):
    assert result.status == "optimal"
    assert (qp.l <= result.x).all() and (result.x <= qp.u).all() and (result.y[qp.I_y] >= 0).all()
    assert max(kkt_errors(qp, result.x, result.y)) <= 1.001 * eps


def bounds_around(x, kinds, rng):
    kinds = np.array(kinds)
    l = np.where(np.isin(kinds, ("lower", "box")), x - rng.uniform(0.1, 2, len(x)), -np.inf)
    u = np.where(np.isin(kinds, ("upper", "box")), x + rng.uniform(0.1, 2, len(x)), np.inf)
    return np.where(kinds == "fixed", x, l), np.where(kinds == "fixed", x, u)


def planted(seed, n=12, m=9, rank=None, density=0.6, degenerate=False, spread=0.0):
    """A problem built around a KKT point, and its optimal objective. Rows and columns span 10**±spread."""
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(n + 2 if rank is None else rank, n))
    Q, A = root.T @ root / n, rng.normal(size=(m, n)) * (rng.random((m, n)) < density)
    if degenerate and m > 1:
        A[-1] = A[0]
    x, I_y = rng.normal(size=n), rng.random(m) < 0.7
    l, u = bounds_around(x, rng.choice(BOUND_KINDS, n, p=[0.25, 0.25, 0.15, 0.3, 0.05]), rng)
    at_lower, active = np.isfinite(l) & (rng.random(n) < 0.3), ~I_y | (rng.random(m) < (0.8 if degenerate else 0.3))
    at_upper = np.isfinite(u) & ~at_lower & (rng.random(n) < 0.3)
    x = np.where(at_lower, l, np.where(at_upper, u, x))
    strict = rng.random(n + m) < (0.6 if degenerate else 1)
    z = rng.uniform(0.5, 2, n) * (1.0 * at_lower - at_upper) * strict[:n]
    y = np.where(I_y, rng.uniform(0.5, 2, m), rng.normal(size=m)) * active * strict[n:]
    b, c = A @ x - ~active * rng.uniform(0.5, 2, m), A.T @ y + z - Q @ x
    D, E = 10 ** rng.uniform(-spread, spread, n), 10 ** rng.uniform(-spread, spread, m)
    return l2qp.QP(Q * np.outer(D, D), c * D, E[:, None] * A * D, E * b, l / D, u / D, I_y), x @ Q @ x / 2 + c @ x


def changed(qp, **parts):
    kept = {name: getattr(qp, name) for name in ("Q", "c", "A", "b", "l", "u", "I_y")}
    return l2qp.QP(**kept | parts)


def infeasible(seed, spread=0.0, **sizes):
    """One more row contradicts a positive combination of the others."""
    qp, _ = planted(seed, spread=spread, **sizes)
    A = qp.A.toarray()
    weights = np.random.default_rng(seed).uniform(0.5, 2, qp.m) / (1e-9 + np.abs(A).max(1) + np.abs(qp.b))
    side = -weights @ qp.b + 0.5
    return changed(qp, A=np.vstack([A, -weights @ A]), b=np.append(qp.b, side), I_y=np.append(qp.I_y, True))


def unbounded(seed, spread=0.0, **sizes):
    """Two more variables cancel in every row and in the curvature, and gain together."""
    qp, _ = planted(seed, spread=spread, **sizes)
    column = np.random.default_rng(seed).normal(size=(qp.m, 1))
    Q = sp.block_diag([qp.Q, [[1.0, -1.0], [-1.0, 1.0]]])
    A = np.hstack([qp.A.toarray(), column, -column])
    return changed(qp, Q=Q, c=[*qp.c, 1, -2], A=A, l=[*qp.l, 0, -np.inf], u=[*qp.u, np.inf, np.inf])


def osqp_solution(qp):
    """x, y and the objective, by OSQP at high accuracy."""
    solver = osqp.OSQP()
    A = sp.csc_matrix(sp.vstack([qp.A, sp.eye(qp.n)]))
    lower, upper = np.r_[qp.b, qp.l], np.r_[np.where(qp.I_y, np.inf, qp.b), qp.u]
    tight = {"eps_abs": 1e-10, "eps_rel": 1e-10, "max_iter": 10**6, "verbose": False}
    solver.setup(sp.csc_matrix(qp.Q), qp.c.copy(), A, lower, upper, **tight)
    result = solver.solve(raise_error=True)
    return result.x, -result.y[: qp.m], result.info.obj_val
