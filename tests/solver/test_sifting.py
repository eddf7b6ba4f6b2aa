"""Nearly linear problems that only end without most of their variables, and slacks as people write them."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog

import l2qp
from tests.reference import assert_optimal


def names(result):
    return [effort.name for effort in result.methods]


def scattered(rng, rows, columns, per_row):
    places = np.repeat(np.arange(rows), per_row), rng.integers(columns, size=rows * per_row)
    return sp.csr_array((rng.normal(size=rows * per_row), places), (rows, columns))


@pytest.mark.parametrize(("n", "share", "seed"), [(70, 0.8, 0), (70, 0.8, 1), (130, 0.8, 0), (130, 0.985, 0)])
def test_routes_that_a_huge_cost_forbids(n, share, seed):
    rng, ones, eye = np.random.default_rng(seed), np.ones((1, n)), sp.eye_array(n)
    A = sp.vstack([-sp.kron(eye, ones), sp.kron(ones, eye)])
    b = np.r_[-rng.dirichlet(np.full(n, 5)), rng.dirichlet(np.full(n, 5))]
    c = np.where(rng.random(n * n) < share, 1e9, rng.random(n * n))
    result = l2qp.solve(qp := l2qp.QP(None, c, A, b, l=0))
    assert_optimal(qp, result)
    assert result.objective == pytest.approx(linprog(c, -A, -b).fun, 1e-5) and result.iterations < 300


def test_a_flow_whose_factors_fill_in_is_ended_on_few_arcs():
    rng, nodes, arcs = np.random.default_rng(0), 9000, 80000
    tails = rng.integers(nodes, size=arcs)
    ends = np.r_[tails, (tails + rng.integers(1, nodes, arcs)) % nodes]
    A, capacity = (
        sp.csr_array((np.repeat([1.0, -1.0], arcs), (ends, np.tile(np.arange(arcs), 2)))),
        rng.uniform(1, 10, arcs),
    )
    b = A @ (capacity * rng.random(arcs) * (rng.random(arcs) < 0.3))
    qp = l2qp.QP(1e-3 * sp.eye_array(arcs), rng.uniform(1, 10, arcs), A, b, 0, capacity, False)
    assert_optimal(qp, result := l2qp.solve(qp))
    assert names(result)[-1] == "sifting" and "interior_point" not in names(result)


def test_a_row_may_have_three_slacks():
    rng, m, n = np.random.default_rng(0), 6000, 600
    A, eye = scattered(rng, m, n, 6), sp.eye_array(m)
    b = A @ rng.normal(size=n) + rng.standard_t(2, m)
    Q, c = sp.diags_array(np.repeat([0.0, 2, 0], [n, m, 2 * m])), np.repeat([0.0, 2], [n + m, 2 * m])
    qp = l2qp.QP(Q, c, sp.hstack([A, -eye, -eye, eye]), b, np.repeat([-np.inf, 0], [n + m, 2 * m]), None, False)
    assert_optimal(qp, result := l2qp.solve(qp))
    assert names(result) == ["multiplier_newton"]


def test_a_fit_with_few_inequalities_folds_where_factors_fill_in_and_is_still_exact():
    rng, m, n = np.random.default_rng(0), 24000, 3000
    A, truth = scattered(rng, m, n, 6), rng.uniform(1, 2, n)
    Q, low = sp.diags_array(np.repeat([0.0, 2], [n, m])), np.repeat([0, -np.inf], [n, m])
    b = A @ truth + 0.1 * rng.normal(size=m)
    qp = l2qp.QP(Q, np.zeros(n + m), sp.hstack([A, -sp.eye_array(m)]), b, low, None, False)
    result = l2qp.solve(qp)
    assert (result.status, names(result)) == ("optimal", ["multiplier_newton"])
    np.testing.assert_allclose(result.x[:n], sp.linalg.lsqr(A, b, atol=1e-15, btol=1e-15)[0], atol=1e-9)
