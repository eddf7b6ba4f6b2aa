import numpy as np
import pytest
from hypothesis import given
from numba import njit

import l2qp
from l2qp.linalg import qdldl_symbols, triangular, updated_qr
from l2qp.linalg.ldl import Ldl
from l2qp.problem.qp import data_of
from l2qp.solver.working_set.face import pivoting_work
from tests.reference import prepared, seeds


@njit
def append(G, R, column, row):
    updated_qr.append(G, R, column, row)


@njit
def remove(G, R, size, place):
    updated_qr.remove(G, R, size, place)


@given(seeds)
def test_qr_factors_follow_a_matrix_through_singular_states(seed):
    rng, (G, R), chosen = np.random.default_rng(seed), np.full((2, 12, 12), np.nan), []
    whole = rng.normal(size=(12, 4)) @ rng.normal(size=(4, 12))
    for k in rng.integers(12, size=60):
        if k in chosen:
            remove(G, R, len(chosen), chosen.index(k))
            chosen.remove(k)
        else:
            append(G, R, whole[chosen, k], whole[k, [*chosen, k]])
            chosen.append(k)
        block = np.s_[: len(chosen), : len(chosen)]
        np.testing.assert_allclose(G[block].T @ np.triu(R[block]), whole[np.ix_(chosen, chosen)], atol=1e-12)


@pytest.mark.parametrize("symbols", [True, False])
@pytest.mark.parametrize(("family", "pivots"), [(l2qp.families.dispatch(40), True), (l2qp.families.lasso(30, 2), None)])
@pytest.mark.parametrize("shift", [1e-12, 0.1])
def test_triangular_factors_pivot_only_where_they_must(family, pivots, shift, symbols, monkeypatch):
    if not symbols:
        monkeypatch.setattr(qdldl_symbols, "LIBRARY", None)
    data = prepared(family[0]).scaled
    Q, A = data.Q, data.A.select(~data.I_y, np.ones(data.n, bool))
    p, d = np.full(data.n, shift), np.full(A.rows, shift)
    factors = triangular.factor_kkt(Q, A, p, d, Ldl(Q, A, dense_tail=False))
    K = np.block([[Q.dense() + np.diag(p), A.dense().T], [A.dense(), -np.diag(d)]])
    side = K @ np.sin(np.arange(len(K)))
    triangular.solve_with(factors, solution := side.copy(), np.empty(len(K)))
    assert np.abs(K @ solution - side).max() < 1e-9
    assert pivots is None or (factors.lower is not factors.upper) == (shift < 1e-9)
    assert pivots is None or (pivoting_work(factors) > factors.lower.nnz) == (shift < 1e-9)


@pytest.mark.parametrize("zeros", [False, True])
def test_products_with_dense_rows(zeros):
    rng = np.random.default_rng(0)
    A, x, y = np.tril(rng.normal(size=(50, 40)), 10), rng.normal(size=40), rng.normal(size=50)
    A[::3, 5] *= not zeros
    matrix = data_of(l2qp.QP(0, x, A, y)).A
    np.testing.assert_allclose([*matrix.dot(x), *matrix.transposed_dot(y)], [*A @ x, *A.T @ y], atol=1e-13)
