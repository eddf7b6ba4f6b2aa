"""Data that is consistent, or convex, only up to its rounding to float32."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import l2qp
from tests.reference import seeds

MARGINS = np.vstack([np.kron(np.eye(5), np.ones(5)), np.kron(np.ones(5), np.eye(5))])


def transport(seed, total=1.0):
    rng = np.random.default_rng(seed)
    masses = rng.random((2, 5), np.float32) ** 3 + np.float32(1e-4)
    return rng.random(25, np.float32), (np.float32(total) * masses / masses.sum(1, keepdims=True)).ravel()


@settings(max_examples=25)
@given(seeds, st.sampled_from([1.0, 1e4]), st.sampled_from([1.0, 0.01]))
def test_the_layer_solves_and_differentiates_a_transport_problem(seed, total, curvature):
    cost, masses = (torch.tensor(part, requires_grad=True) for part in transport(seed, total))
    Q, A = curvature / total * torch.eye(25), torch.tensor(MARGINS, dtype=torch.float32)
    plan = l2qp.QPLayer()(Q, cost, A, masses, l=0, I_y=False)
    (gradient,) = torch.autograd.grad(plan.square().sum(), cost)
    exact = masses.detach().double().view(2, 5)
    exact = (exact * exact[0].sum() / exact.sum(1, keepdim=True)).flatten()
    wanted = l2qp.QPLayer()(Q.double(), cost.double(), A.double(), exact, l=0, I_y=False)
    np.testing.assert_allclose(plan.detach(), wanted.detach(), atol=1e-5 * total)
    np.testing.assert_allclose(gradient, torch.autograd.grad(wanted.square().sum(), cost)[0], 1e-2, 1e-3 * total**2)


def test_the_layer_still_refuses_a_contradiction_beyond_rounding():
    cost, masses = map(torch.tensor, transport(0))
    masses[0] += 1e-4
    with pytest.raises(l2qp.SolveError, match="infeasible"):
        l2qp.QPLayer()(torch.eye(25), cost, MARGINS, masses, l=0, I_y=False)


@pytest.mark.usefixtures("either_path")
@given(seeds, st.sampled_from([1.0, 0.0]))
def test_margins_that_differ_by_less_than_the_tolerance_are_met(seed, curvature):
    cost, masses = transport(seed)
    result = l2qp.solve(l2qp.QP(curvature * np.eye(25), cost, MARGINS, masses, l=0, I_y=False))
    assert result.status == "optimal"
    np.testing.assert_allclose(MARGINS @ result.x, masses, rtol=3e-6)


@pytest.mark.usefixtures("either_path")
@given(seeds)
def test_many_dependent_rows_may_each_be_rounded(seed):
    rng = np.random.default_rng(seed)
    A, x = rng.integers(0, 2, (12, 5)) @ rng.integers(0, 2, (5, 10)), rng.uniform(0.01, 0.1, 10)
    result = l2qp.solve(l2qp.QP(np.eye(10), rng.normal(size=10), A, (A @ x).astype(np.float32), l=0, I_y=False))
    assert result.status == "optimal"
    np.testing.assert_allclose(A @ result.x, A @ x, rtol=3e-6, atol=1e-12)


def least_variance(X, matrix=np.asarray):
    n = X.shape[1]
    return l2qp.QP(matrix(X.T @ X), np.zeros(n), np.ones(n), 1, -1, 1, False)


@pytest.mark.parametrize(("seed", "polish"), [*((seed, True) for seed in range(6)), (3, False)])
def test_a_singular_covariance_is_solved_as_convex(seed, polish):
    qp = least_variance(np.random.default_rng(seed).normal(size=(30, 100)).astype(np.float32))
    result = l2qp.solve(qp, polish=polish)
    assert result.status == "optimal" and result.x.sum() == pytest.approx(1)
    assert abs(result.objective) < 1e-6 and result.objective == pytest.approx(
        result.x @ (qp.Q @ result.x) / 2, abs=1e-12
    )


@settings(max_examples=12)
@given(
    seeds, st.sampled_from([1e-3, 1.0, 1e3]), st.sampled_from([20, 350]), st.sampled_from([np.asarray, sp.csr_array])
)
def test_it_is_in_any_units_and_in_a_stream(seed, unit, n, matrix):
    rng = np.random.default_rng(seed)
    X = (unit * rng.normal(size=(n // 4, n))).astype(np.float32)
    solver = l2qp.Solver(least_variance(X, matrix))
    for total in (1.0, 2.0):
        solver.update(b=[total])
        result = solver.solve()
        assert result.status == "optimal" and result.x.sum() == pytest.approx(total)
        assert np.abs(X @ result.x).max() < 1e-3 * unit
