"""Folding on small models: what it leaves, and that a solution comes back whole."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import l2qp
from l2qp.linalg import runs
from l2qp.linalg.sparse import from_scipy
from l2qp.problem.costs import Shape, proximal_point, proximal_slope
from l2qp.problem.qp import data_of
from l2qp.reduce.folding.composite import Matrices
from l2qp.reduce.folding.folding import Folding
from l2qp.solver.plan.steps import FoldedSteps
from tests.disguises import in_units
from tests.folding.models import MODELS, denoising
from tests.reference import assert_optimal, kkt_errors, osqp_solution, planted, seeds


def folding_of(qp):
    data = data_of(qp)
    return Folding(data, Matrices(data.Q, data.A))


def shuffled(qp, rng):
    """In other units, and with its rows and variables in another order."""
    qp, _ = in_units(qp, 3.0, 2.0 ** rng.integers(-2, 3, qp.n), rng.uniform(0.2, 5, qp.m))
    rows, columns = rng.permutation(qp.m), rng.permutation(qp.n)
    Q, A = qp.Q[columns][:, columns], qp.A[rows][:, columns]
    return l2qp.QP(Q, qp.c[columns], A, qp.b[rows], qp.l[columns], qp.u[columns], qp.I_y[rows])


def assert_round_trip(qp):
    """A solution, folded, is a fixed point of the proximal maps, and unfolds into a solution."""
    # A slack and its multiplier may each be as large as the root of the gap.
    exact, folding = l2qp.solve(qp, eps_abs=1e-13, eps_rel=1e-13), folding_of(qp)
    (matrices, f, g, _), (x, v) = folding.problem, folding.fold(exact.x, exact.y)
    new_x = proximal_point(f, Shape(), x - matrices.Q.dot(x) - matrices.A.transposed_dot(v), 1.0)
    new_v = proximal_slope(g, Shape(), v + matrices.A.dot(x), 1.0)
    np.testing.assert_allclose(np.r_[new_x, new_v], np.r_[x, v], atol=1e-6)
    assert max(kkt_errors(qp, *folding.unfold(new_x, new_v))) < 1e-6
    return matrices.n, matrices.m


@pytest.mark.parametrize("name", MODELS)
@settings(max_examples=4)
@given(seed=seeds)
def test_every_added_variable_is_folded_and_comes_back(name, seed):
    problem, left = MODELS[name](rng := np.random.default_rng(seed))
    qp = l2qp.as_qp(problem)
    assert assert_round_trip(qp) == left
    assert assert_round_trip(shuffled(qp, rng)) == left


@settings(max_examples=150)
@given(seeds, st.sampled_from([0.1, 0.2]))
def test_whatever_folds_in_a_sparse_problem_comes_back(seed, density):
    qp, _ = planted(seed, n=14, m=12, rank=0, density=density)
    curvature = sp.diags_array(1.0 * np.random.default_rng(seed).integers(0, 2, qp.n))
    assert_round_trip(l2qp.QP(curvature, qp.c, qp.A, qp.b, qp.l, qp.u, qp.I_y))


@pytest.fixture
def always_folded(monkeypatch):
    """Small problems take the way of large ones, and no method comes after it."""
    monkeypatch.setattr("l2qp.solver.plan.contest.METHODS", (FoldedSteps,))
    monkeypatch.setattr("l2qp.solver.task.Task.may_fold", True)
    monkeypatch.setattr("l2qp.reduce.folding.folding.Folding.has_shrunk", True)


@pytest.mark.parametrize("options", [{}, {"method": "halpern"}, {"method": "pdqp"}], ids=str)
@pytest.mark.parametrize("name", MODELS)
def test_each_method_solves_each_model(name, options, always_folded):
    qp = l2qp.as_qp(MODELS[name](np.random.default_rng(1))[0])
    assert_optimal(qp, result := l2qp.solve(qp, **options))
    assert result.objective - qp.constant == pytest.approx(osqp_solution(qp)[2], rel=1e-5)


@pytest.mark.parametrize("name", ["huber", "coupled", "soft_limits"])
@pytest.mark.parametrize("method", ["halpern", "pdqp"])
def test_the_back_ends_take_the_same_steps(name, method, always_folded):
    qp = l2qp.as_qp(MODELS[name](np.random.default_rng(2))[0])
    compiled, tensors = (l2qp.solve(qp, method=method, backend=one, max_iter=60) for one in ("numba", "torch"))
    np.testing.assert_allclose(np.r_[tensors.x, tensors.y], np.r_[compiled.x, compiled.y], atol=1e-9)


@given(seeds, st.integers(1, 700))
def test_products_by_runs(seed, rows):
    rng = np.random.default_rng(seed)
    stencil = sp.diags_array(rng.normal(size=3), offsets=[0, 1, 9], shape=(rows, rows + 9), format="csr")
    others = sp.random(40, rows + 9, rng.choice([0.01, 1.0]), random_state=rng)
    matrix = sp.csr_array(sp.vstack([stencil[: rows // 2], others, stencil[rng.random(rows) < 0.9]]))
    x = rng.normal(size=rows + 9)
    np.testing.assert_allclose(runs.product(runs.find_runs(from_scipy(matrix.copy())), x), matrix @ x, atol=1e-12)


def test_a_stencil_is_found_in_any_order_of_the_rows():
    qp = l2qp.as_qp(denoising(32))
    order = np.random.default_rng(0).permutation(qp.m)
    left = folding_of(l2qp.QP(qp.Q, qp.c, qp.A[order], qp.b[order], qp.l, qp.u, qp.I_y[order])).problem.matrices
    assert (left.n, left.m) == (32 * 32, 2 * 32 * 31) and runs.entries_in_runs(left.runs) > 0.9 * left.A.nnz
