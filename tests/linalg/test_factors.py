import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from numba import njit

import l2qp
from l2qp.jit.kernels import load_all
from l2qp.linalg import blas, ldl, lu, triangular, updated_qr
from l2qp.linalg.analysis import dissection, orderings, symbolic
from l2qp.linalg.kkt_factors import Factoring
from l2qp.linalg.meter import Unlimited
from l2qp.linalg.sparse import allocate, from_scipy
from l2qp.linalg.system import Direct
from l2qp.problem.qp import data_of
from l2qp.solver.run.clock import Clock, Stop
from tests.reference import prepared, seeds


@njit
def append(G, R, column, row):
    updated_qr.append(G, R, column, row)


@njit
def remove(G, R, size, place):
    updated_qr.remove(G, R, size, place)


@given(seeds)
def test_qr_factors_follow_a_matrix_through_singular_states(seed):
    load_all()  # Only then have the subroutines their addresses.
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


def system_of(data, rows=None, **options):
    A = data.A if rows is None else data.A.select(rows, np.ones(data.n, bool))
    return Direct(data.Q, A, Unlimited(), **options)


def assert_solves(system, seed=0):
    rng = np.random.default_rng(seed)
    shifts, side = rng.uniform(0.5, 1, system.size), rng.normal(size=system.size)
    shifts[system.n :] *= -1
    assert system.factor(3 * shifts) and system.factor(shifts)
    ldl.solve(system.factors, side, solution := np.empty(system.size))
    assert np.abs(system.K.dot(solution) + shifts * solution - side).max() < 1e-9


@given(seeds)
def test_ldl_solves_in_any_order_at_any_density(seed):
    rng = np.random.default_rng(seed)
    n, m = rng.integers(1, 150), rng.integers(0, 150)
    root = sp.random_array((n, n), density=rng.choice([0, 0.005, 0.05]), random_state=rng)
    A = sp.random_array((m, n), density=rng.choice([0.01, 0.05, 0.3, 1]), random_state=rng)
    data = data_of(l2qp.QP(root @ root.T, np.ones(n), A, np.ones(m)))
    for order in (None, np.arange(n + m), rng.permutation(n + m)):
        system = system_of(data, order=order, uses=1000)
        np.testing.assert_array_equal(system.K.dense(), sp.block_array([[root @ root.T, A.T], [A, None]]).toarray())
        assert_solves(system, seed)


def grid(side):
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    return data_of(l2qp.QP(sp.kronsum(sp.kronsum(line, line), line), np.ones(side**3)))


def test_a_matrix_that_fills_in_gets_wide_supernodes():
    system = system_of(data_of(l2qp.families.syn((900, 700, 0.008, 0.8))[0]), uses=15)
    assert system.extent.widest > 100
    assert_solves(system)


def test_the_fill_is_that_of_the_factor():
    data = grid(4)
    system = system_of(data, order=np.arange(data.n))
    assert system.factor(np.ones(data.n))
    count = ldl.export(system.factors, allocate(data.n, data.n, system.extent.values + 1))
    assert count == np.count_nonzero(np.linalg.cholesky(data.Q.dense())) - data.n


def test_wrong_signs_fail_the_factorisation():
    system = system_of(data_of(l2qp.QP(np.eye(2), [1, 1], [[1, 1]], [1])))
    assert not any(system.factor(np.array(shifts)) for shifts in ([-9.0, 1, -1], [1, 1, np.nan], [-1.0, -1, -1]))


def test_the_public_class_of_qdldl_stands_in_for_its_exported_ordering(monkeypatch):
    usual = system_of(grid(8), uses=1000)
    monkeypatch.setattr(orderings, "AMD", None)
    system = system_of(grid(8), uses=1000)
    assert (
        system.extent.values < 1.2 * usual.extent.values < system_of(grid(8), order=np.arange(512)).extent.values * 1.2
    )
    assert_solves(system)


def test_a_chain_of_dense_blocks_is_ordered_in_a_band_that_fills_no_more(monkeypatch):
    rng, states, steps = np.random.default_rng(0), 120, 10
    A = sp.kron(sp.eye(steps, steps + 1), rng.standard_normal((states, states)) / states, format="csc")
    A = (A - sp.eye(*A.shape, k=states))[:, rng.permutation(A.shape[1])]
    data = data_of(l2qp.QP(sp.eye(A.shape[1]), np.ones(A.shape[1]), A, np.ones(A.shape[0])))
    with monkeypatch.context() as patch:
        patch.setattr(orderings, "_is_chain_of_blocks", lambda _: False)
        searched = system_of(data, uses=1000)
    monkeypatch.setattr(orderings, "AMD", lambda *_: pytest.fail("an order was searched for"))
    system = system_of(data, uses=1000)
    assert system.factor_work < 1.1 * searched.factor_work
    assert_solves(system)


@pytest.mark.skipif(not dissection.can_dissect(), reason="pymetis is not installed")
def test_nested_dissection_is_taken_where_it_fills_less():
    system = system_of(grid(16), uses=1000)
    before = system.factor_work
    system.dissect(1000)
    assert system.factor_work < 0.8 * before
    assert_solves(system)


@pytest.mark.parametrize("fault", [("can_dissect", lambda: False), ("DISSECT", "raise SystemExit(1)")])
def test_minimum_degree_stands_in_for_nested_dissection(fault, monkeypatch):
    monkeypatch.setattr(dissection, *fault)
    system = system_of(grid(12), uses=1000)
    before = system.order
    system.dissect(10**6)
    np.testing.assert_array_equal(system.order, before)
    assert_solves(system)


def test_the_time_limit_ends_a_dissection(monkeypatch):
    monkeypatch.setattr(dissection, "DISSECT", "import time; time.sleep(600)")
    with pytest.raises(Stop):
        dissection.nested_dissection(grid(3).Q, Clock(0.0).tick)


@pytest.mark.parametrize(("family", "pivots"), [(l2qp.families.dispatch(40), True), (l2qp.families.lasso(30, 2), None)])
@pytest.mark.parametrize("shift", [1e-12, 0.1])
def test_triangular_factors_pivot_only_where_they_must(family, pivots, shift):
    factoring, K = factoring_of(prepared(family[0]).scaled, shift)
    (factors, plan), scale = factoring.run(None), np.linspace(1, 3, len(K))
    triangular.unscale(factors, scale)
    assert error_of(factors, K / np.outer(scale, scale)) < 1e-9
    assert pivots is None or plan.needs_pivoting == (shift < 1e-9)


def factoring_of(data, shift=1e-12, most_work=np.inf, most_bytes=np.inf):
    A = data.A.select(~data.I_y, np.ones(data.n, bool))
    shifts = np.repeat([shift, -shift], [data.n, A.rows])
    K = symbolic.kkt_matrix(data.Q, A)[0].dense() + np.diag(shifts)
    return Factoring(data.Q, A, shifts, most_work, most_bytes, Clock(None)), K


def error_of(factors, K):
    side = K @ np.sin(np.arange(len(K)))
    triangular.solve_with(factors, solution := side.copy(), np.empty(len(K)))
    return np.abs(K @ solution - side).max()


def test_lu_stops_at_its_bounds():
    data = prepared(l2qp.families.dispatch(40)[0]).scaled
    whole = factoring_of(data)[0]
    plan = whole.run(None)[1]._replace(pivots=None)
    bounded = factoring_of(data, most_work=2000)[0]
    assert bounded.run(plan) is None and 2000 <= bounded.work < 4000 < whole.work
    assert factoring_of(data, most_bytes=100)[0].run(None) is None


@given(seeds)
def test_lu_solves_and_keeps_its_pivots_only_while_they_suit(seed):
    rng, size = np.random.default_rng(seed), 60
    half = sp.csr_array(
        sp.random(size, size, rng.choice([0.02, 0.1]), random_state=rng)
        + sp.eye(size, format="csr")[rng.permutation(size)]
    )
    shifts, done = rng.normal(size=size) * 10.0 ** rng.choice([-9, 0], size), None
    for spread in (0, 1e-4, 5):
        half.data *= np.exp(spread * rng.normal(size=half.nnz))
        K = from_scipy(half + half.T)
        done = done and lu.factor_again(done, K, shifts)
        assert done or spread != 1e-4
        done = done or lu.factor(K, shifts, rng.permutation(size), np.inf, np.inf, lambda: None)[0]
        assert error_of(lu.factors_of(done), K.dense() + np.diag(shifts)) < 1e-8 * K.values.max()
    assert (
        lu.factor(K._replace(values=0 * K.values), 0 * shifts, np.arange(size), np.inf, np.inf, lambda: None)[0] is None
    )


@pytest.mark.parametrize("zeros", [False, True])
def test_products_with_dense_rows(zeros):
    rng = np.random.default_rng(0)
    A, x, y = np.tril(rng.normal(size=(50, 40)), 10), rng.normal(size=40), rng.normal(size=50)
    A[::3, 5] *= not zeros
    matrix = data_of(l2qp.QP(0, x, A, y)).A
    np.testing.assert_allclose([*matrix.dot(x), *matrix.transposed_dot(y)], [*A @ x, *A.T @ y], atol=1e-13)


@pytest.mark.parametrize(("name", "kind"), [("int", np.intc), ("int64_t", np.int64)])
def test_blas_gets_integers_of_the_width_that_it_declares(name, kind):
    word = np.array([7 * blas.integer_unit(f"void (char *, char *, {name} *, {name} *)")], np.int64)
    assert word.view(kind)[0] == 7
    with pytest.raises(l2qp.Error, match="how wide"):
        blas.integer_unit("void (void)")
