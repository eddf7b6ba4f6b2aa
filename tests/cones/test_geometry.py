"""Projections, residuals and the stopping test, against their definitions."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar

import l2qp
from l2qp.optimality import certificates
from l2qp.optimality.measure import Evaluator
from l2qp.optimality.tensors import TensorCones
from l2qp.problem.costs import Costs, Shape, shrinking
from l2qp.problem.projections import clamp_multipliers
from l2qp.problem.qp import data_of
from l2qp.solver.settings import Settings
from tests.cones.reference import blocks, planted, primal_residual, projection
from tests.reference import seeds

sizes = st.lists(st.integers(1, 7), min_size=1, max_size=5)
EPS = Settings().tolerance


@given(seeds, sizes, st.booleans())
def test_projections_match_the_definition(seed, sizes, is_whole):
    qp, v = planted(seed, sizes=sizes, rows=0)[0], 2 * np.random.default_rng(seed).normal(size=sum(sizes))
    v = v.round() if is_whole else v  # Then some lie exactly on an edge, the axis or the tip.
    expected = np.concatenate([projection(v[rows]) for rows in blocks(sizes, qp.m)])
    np.testing.assert_allclose(clamp_multipliers(data_of(qp), v), expected, atol=1e-12)
    np.testing.assert_allclose(TensorCones(data_of(qp), "cpu").project(torch.from_numpy(v)), expected, atol=1e-11)


@given(seeds, sizes)
def test_the_primal_residual_matches_the_definition(seed, sizes):
    qp, x = planted(seed, sizes=sizes, rows=0)[0], np.random.default_rng([seed, 1]).normal(size=12)
    assert Evaluator(data_of(qp)).measure(x, np.zeros(qp.m)).primal == pytest.approx(primal_residual(qp, x), abs=1e-12)
    misses = TensorCones(data_of(qp), "cpu").with_violations(torch.from_numpy(qp.b - qp.A @ x))
    assert float(misses.max()) == pytest.approx(primal_residual(qp, x), abs=1e-11)


@given(st.floats(0, 9), st.floats(0.1, 3), st.floats(0, 2), st.floats(0, 2), st.floats(0.1, 5))
def test_a_cost_on_the_norm_shrinks_by_moreaus_identity(norm, step, price, curvature, limit):
    def value(t):
        return price * t + curvature * t**2 / 2 + step * (t - norm / step) ** 2 / 2

    best = minimize_scalar(value, bounds=(0, limit), method="bounded", options={"xatol": 1e-10}).x
    cost = Costs(left=price, right=price, left_curvature=curvature, right_curvature=curvature, high=limit)
    assert shrinking(cost, Shape(), np.array([norm]), step)[0] == pytest.approx(norm - step * best, abs=1e-5)


def passes(qp, x, y):
    return (
        Evaluator(data_of(qp)).judge(np.array(x, float), np.array(y, float), np.empty(qp.n), EPS, True).kkt_excess <= 1
    )


def parabola(size, cost=None):
    """min t with z² ≤ t and z ≥ size, as cvxpy writes it."""
    A, b = [[1, 0], [0, 1], [0, -1], [2, 0]], [size, -1, -1, 0]
    return l2qp.QP(None, cost or [0, 1], A, b, cones=[3])


@pytest.mark.parametrize("size", [1e-4, 1e-2, 1.0, 1e3])
def test_a_square_is_held_to_its_own_size_and_not_to_the_ones_beside_it(size):
    def point(z, t):
        return [z, t], [2 * z, (1 + z * z) / 2, (z * z - 1) / 2, -z]

    assert passes(parabola(size), *point(size, size**2))
    assert not passes(parabola(size), *point(size, 0.9999 * size**2))
    assert not passes(parabola(size), *point(size, 1.0001 * size**2))


def test_a_small_cone_must_hold_beside_a_large_one():
    A, b = np.array([[0, 0], [1, 0], [0, 0], [0, 1]]), [-1e4, 0, -1e-4, 0]
    qp, y = l2qp.QP(None, [-1, -1], A, b, cones=[2, 2]), [1, -1, 1, -1]
    assert passes(qp, [1e4, 1e-4], y) and not passes(qp, [1e4, 1.001e-4], y)


def test_a_proof_of_infeasibility_must_lie_in_the_cone():
    data = data_of(l2qp.QP(None, [0], [[1], [0], [1]], [2, -1, 0], cones=[2]))  # x ≥ 2 and |x| ≤ 1.
    is_proof = [
        certificates.is_proof(certificates.contradiction(data, np.array([1, head, -1.0]), np.zeros(1), EPS))
        for head in (1.0, 0.999)
    ]
    assert is_proof == [True, False]


def test_a_direction_that_leaves_a_parabola_only_far_out_is_no_proof():
    assert not certificates.proves_descent(data_of(parabola(0, [-1, 1e-9])), np.array([1e-8, 1.0]), EPS)
    assert certificates.proves_descent(data_of(parabola(0, [1, -1])), np.array([0, 1.0]), EPS)
