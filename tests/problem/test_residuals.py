import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import l2qp
from l2qp.optimality.measure import Evaluator
from l2qp.optimality.residuals import Residuals, violation
from l2qp.optimality.tensors import tensor_residuals, vector_tensors
from l2qp.problem.projections import clamp, project_dual, project_primal
from l2qp.problem.qp import data_of
from tests.reference import BOUND_KINDS, bounds_around, kkt_errors, kkt_terms, planted, prepared, seeds

CPU = torch.device("cpu")


@st.composite
def problem_and_point(draw):
    """Any mix of bounds and of row kinds, and a point that need respect neither."""
    kinds = draw(st.lists(st.sampled_from(BOUND_KINDS), min_size=1, max_size=6))
    I_y = np.array(draw(st.lists(st.booleans(), max_size=5)), bool)
    rng, n, m = np.random.default_rng(draw(seeds)), len(kinds), len(I_y)
    root = rng.normal(size=(draw(st.integers(0, n)), n))
    l, u = bounds_around(rng.normal(size=n), kinds, rng)
    qp = l2qp.QP(root.T @ root, rng.normal(size=n), rng.normal(size=(m, n)), rng.normal(size=m), l, u, I_y)
    return qp, 3 * rng.normal(size=n), 3 * rng.normal(size=m)


@given(problem_and_point())
def test_projections_match_their_definition(case):
    qp, x, y = case
    wanted_x = [min(max(value, low), high) for value, low, high in zip(x, qp.l, qp.u, strict=True)]
    wanted_y = [max(value, 0) if inequality else value for value, inequality in zip(y, qp.I_y, strict=True)]
    exact_x, exact_y = clamp(data_of(qp), x, y)
    assert list(exact_x) == wanted_x and list(exact_y) == wanted_y
    v = vector_tensors(data_of(qp), CPU)
    np.testing.assert_allclose(project_primal(torch.tensor(x), v.l, v.u, v.I_l, v.I_u), wanted_x, atol=1e-14)
    np.testing.assert_array_equal(project_dual(torch.tensor(y), v.I_y), wanted_y)


@given(problem_and_point())
def test_compiled_residuals_match_their_definition(case):
    qp, x, y = case
    x, y = clamp(data_of(qp), x, y)
    residuals = Evaluator(data_of(qp)).measure(x, y)
    np.testing.assert_allclose(residuals, kkt_terms(qp, x, y), atol=1e-11)
    np.testing.assert_allclose(residuals.relative(), kkt_errors(qp, x, y), atol=1e-11)


@given(problem_and_point())
def test_tensor_residuals_match_their_definition(case):
    qp, x, y = case
    x, y = clamp(data_of(qp), x, y)
    products = tuple(torch.tensor(v) for v in (qp.Q @ x, qp.A.T @ y, qp.A @ x))
    residuals = tensor_residuals(vector_tensors(data_of(qp), CPU), torch.tensor(x), torch.tensor(y), products)
    np.testing.assert_allclose(torch.stack(residuals), kkt_terms(qp, x, y), atol=1e-11)


@given(seeds)
def test_scaling_bounds_the_norms_and_estimates_them(seed):
    problem = prepared(planted(seed, n=30, m=20, spread=3)[0])
    exact = [np.linalg.norm(matrix.dense(), 2) for matrix in (problem.scaled.Q, problem.scaled.A)]
    assert max(exact) <= 1 + 1e-12
    np.testing.assert_allclose(problem.norms(), exact, rtol=0.01)


def test_a_residual_that_is_not_a_number_is_never_optimal():
    qp, _ = planted(0)
    assert Evaluator(data_of(qp)).measure(np.full(qp.n, np.nan), np.zeros(qp.m)).excess(1e9, 1e9) == np.inf


class TestCorrectionsToThePaper:
    """Each test holds the printed formula beside the one in use."""

    def test_the_projection_returns_the_upper_bound(self):
        x, l, u = 5.0, 0.0, 1.0
        assert x + max(l - (x - max(x - u, 0)), 0) == x
        assert project_primal(x, l, u, 1, 1) == u

    def test_absent_bounds_leave_values_and_gradients_finite(self):
        x = torch.tensor([2.0], dtype=torch.float64, requires_grad=True)
        assert project_primal(x, -torch.inf, torch.inf, 0, 0).isnan()
        v = vector_tensors(data_of(l2qp.QP([[1]], [0])), CPU)
        projected = project_primal(x, v.l, v.u, v.I_l, v.I_u)
        assert projected.item() == 2 and torch.autograd.grad(projected, x)[0].item() == 1

    def test_an_equality_keeps_a_negative_multiplier(self):
        result = l2qp.solve(l2qp.QP([[1]], [0], [[1]], [-1], I_y=False))
        assert result.y == pytest.approx([-1])
        assert project_dual(-1.0, 0) == -1 != max(-1.0, 0)

    def test_violation_counts_and_slack_does_not(self):
        Ax, b = np.array([3.0, -2.0]), np.zeros(2)
        assert list(Ax - b + np.maximum(b - Ax, 0)) == [3, 0]
        assert list(violation(Ax, b, 1.0)) == [0, 2]

    def test_the_gap_has_c_times_x(self):
        qp, x, y = l2qp.QP([[1]], [1], [[1]], [1]), np.array([1.0]), np.array([2.0])
        assert x @ x + qp.c @ y - qp.b @ y == 1
        assert Evaluator(data_of(qp)).measure(x, y).relative() == (0, 0, 0)

    def test_the_relative_gap_of_negative_objectives_is_positive(self):
        P, D = -1.0, -3.0
        assert abs(P - D) / (1e-6 + max(P, D)) < 0
        assert Residuals(0, 0, 0, 0, P, D).relative()[2] == 0.5

    def test_beta_is_a_weight_of_an_average(self):
        from l2qp.solver.pdqp.schedule import pdqp

        np.testing.assert_allclose(pdqp(np.arange(5), 1.0, 1.0).averaging, [1 / ((k + 2) / 2) for k in range(5)])

    def test_the_bound_on_the_gap_needs_a_first_order_term(self):
        qp, distance = l2qp.QP([[1]], [0], [[1]], [1]), 0.1  # x* = y* = 1, and c = 0.
        residuals = Evaluator(data_of(qp)).measure(np.array([1 + distance]), np.array([1.0]))
        gap, printed = residuals.primal_objective - residuals.dual_objective, distance**2
        assert printed < gap == pytest.approx(printed + 2 * distance)
