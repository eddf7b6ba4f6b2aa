"""Entries, costs and gaps between bounds that are no more than rounding."""

import cvxpy as cp
import numpy as np
import pytest
import qpsolvers
import scipy.sparse as sp

import l2qp
from tests.reference import assert_optimal, changed


def steering(seed, column=0.0, entry=0.0, row=0.0, steps=40):
    """A cart with a second input that has no effect, a coupling that is none, and a limit that sees nothing."""
    rng = np.random.default_rng(seed)
    drift, inputs = np.array([[1, 0.1], [entry, 1]]), np.array([[entry, column], [0.1, -column]])
    dynamics = sp.hstack([sp.eye(2 * steps) - sp.kron(sp.eye(steps, k=-1), drift), -sp.kron(sp.eye(steps), inputs)])
    A = sp.vstack([dynamics, row * sp.eye(5, 4 * steps) + row * sp.eye(5, 4 * steps, 2 * steps + 1)])
    b, high = np.r_[rng.normal(size=2), np.zeros(2 * steps - 2), -np.ones(5)], np.repeat([10.0, 1], 2 * steps)
    cost = 0.1 * rng.normal(size=4 * steps) * (seed % 4 > 0)
    low = np.where((cost < 0) & (seed % 4 == 1), -np.inf, -high)
    low[2 * steps :: 2] = -1
    Q = sp.diags(np.repeat([1.0, 0], 2 * steps))
    return l2qp.QP(Q, cost, A, b, low, high, np.arange(len(b)) >= 2 * steps)


@pytest.mark.parametrize("size", [1e-9, 1e-12, np.sin(np.pi), 1e-32])
@pytest.mark.parametrize("kinds", [["column"], ["entry"], ["row"], ["column", "entry", "row"]], ids=" ".join)
@pytest.mark.parametrize("seed", range(4))
def test_negligible_entries_change_nothing(seed, kinds, size):
    qp = steering(seed, **dict.fromkeys(kinds, size))
    assert_optimal(qp, result := l2qp.solve(qp))
    assert result.objective == pytest.approx(l2qp.solve(steering(seed)).objective, rel=1e-5, abs=1e-6)
    assert result.iterations < 100


def test_a_column_in_tiny_units_is_not_taken_for_negligible():
    qp, units = steering(2, column=0.1), np.r_[np.ones(80), np.tile([1, 1e-12], 40)]
    result = l2qp.solve(changed(qp, A=qp.A @ sp.diags(units), c=qp.c * units, l=qp.l / units, u=qp.u / units))
    assert result.status == "optimal" and result.objective == pytest.approx(l2qp.solve(qp).objective, rel=1e-5)


@pytest.mark.parametrize("weight", [1e-6, 1e-8, 1e-10])
def test_a_term_with_a_slight_weight_does_not_hold_up_the_interior_point_method(weight):
    rng, n = np.random.default_rng(0), 1000
    x, blur = cp.Variable(n), sp.diags([1.0, 2, 1], [0, 1, 2], (n - 2, n))
    twice = [sp.vstack([matrix, matrix]) for matrix in (blur, sp.diags([-1.0, 1], [0, 1], (n - 1, n)))]
    misfit, jumps = (matrix @ x - matrix @ rng.normal(size=n) for matrix in twice)
    fit = rng.uniform(0, 2, misfit.size) @ cp.abs(misfit) + cp.norm1(x - rng.normal(size=n))
    problem = cp.Problem(cp.Minimize(fit + weight * cp.sum(cp.huber(jumps, 0.5))))
    result = l2qp.solve(l2qp.as_qp(problem))
    assert result.status == "optimal" and result.factorizations < 50
    assert result.objective == pytest.approx(problem.solve(solver="CLARABEL"), rel=1e-6)


@pytest.mark.parametrize("cost", [1, -1])
@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_bounds_that_cross_by_a_rounding_are_equal(cost, unit):
    high = 0.3 * unit
    qp = l2qp.QP(np.eye(2), [cost, 1], l=[np.nextafter(high, np.inf), 0], u=high)
    solver = l2qp.Solver(qp)
    for result in (l2qp.solve(qp), solver.solve(), solver.solve(), *l2qp.solve_batch([qp, qp], backend="torch")):
        assert result.status == "optimal" and result.x.tolist() == [high, 0]
    assert qpsolvers.solve_qp(np.eye(2), qp.c, lb=qp.l, ub=qp.u, solver="l2qp").tolist() == [high, 0]
    assert l2qp.solve(changed(qp, l=[high * (1 + 1e-6), 0])).status == "infeasible"
