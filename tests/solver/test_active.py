"""The active set and the gradients that rest on it, where x, y, b or c vanish, and in other units."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import l2qp
from tests.reference import seeds

UNITS = st.sampled_from([1e-6, 1.0, 1e6])
VANISHING = st.sampled_from(["nothing", "x", "x and b", "y", "c", "x, y and c"])


def regular(seed, vanishing, n=6, m=8):
    """Q, c, A and b with a unique, strictly complementary solution, and its active rows."""
    rng = np.random.default_rng(seed)
    Q, A = np.diag(rng.uniform(1, 2, n)), np.eye(m, n) + 0.2 * rng.normal(size=(m, n))
    active = np.arange(m) < (0 if "y" in vanishing else rng.integers(1, n + 1))
    y, x = active * rng.uniform(1, 2, m), rng.normal(size=n) * ("x" not in vanishing)
    if vanishing == "x and b":
        A, y, active = A[active], y[active], active[active]
    if vanishing == "c":
        x = np.linalg.solve(Q, A.T @ y)
    c = np.zeros(n) if "c" in vanishing else A.T @ y - Q @ x
    return (Q, c, A, A @ x - ~active * rng.uniform(0.5, 2, len(y))), active


def in_units(parts, length, objective, row):
    Q, c, A, b = parts
    return Q * objective / length**2, c * objective / length, A * row / length, b * row


@given(seeds, VANISHING, UNITS, UNITS, UNITS, st.sampled_from([{}, {"method": "pdqp"}, {"polish": False}]))
def test_the_active_rows_are_the_planted_ones(seed, vanishing, length, objective, row, options):
    parts, active = regular(seed, vanishing)
    result = l2qp.solve(l2qp.QP(*in_units(parts, length, objective, row)), model=None, **options)
    assert result.status == "optimal" and result.active_rows.tolist() == active.tolist()


@given(seeds, VANISHING, UNITS, UNITS, UNITS)
def test_gradients_are_finite_differences(seed, vanishing, length, objective, row):
    (parts, _), step = regular(seed, vanishing), 1e-3
    Q, c, A, b = (torch.tensor(part, requires_grad=True) for part in in_units(parts, length, objective, row))
    (l2qp.QPLayer()(Q, c, A, b).sum() / length).backward()
    rng = np.random.default_rng(seed)
    dc, db = rng.normal(size=len(c)), rng.normal(size=len(b))
    ahead, behind = (
        l2qp.solve(l2qp.QP(parts[0], parts[1] + t * dc, parts[2], parts[3] + t * db)).x.sum() for t in (step, -step)
    )
    slope = c.grad.numpy() @ dc * objective / length + b.grad.numpy() @ db * row
    assert slope == pytest.approx((ahead - behind) / (2 * step), rel=1e-4, abs=1e-5)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_every_row_holds_the_tip_of_a_cone(unit):
    A = np.eye(30) - 0.5 * np.eye(30, k=1)
    cost = unit * A.T @ np.random.default_rng(1).uniform(1, 2, 30)
    assert l2qp.solve(l2qp.QP(None, cost, A, np.zeros(30))).active_rows.all()


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_no_loose_row_is_active_when_all_multipliers_are_rounding(unit):
    rng, w = np.random.default_rng(1), cp.Variable(20)
    points = rng.normal(size=(2000, 20))
    margins = cp.multiply(np.sign(points @ rng.normal(size=20)), points @ w)
    qp = l2qp.as_qp(cp.Problem(cp.Minimize(unit * cp.sum(cp.pos(1 - margins)))))
    result = l2qp.solve(qp)
    assert result.status == "optimal" and not (qp.A @ result.x - qp.b > 0.1)[result.active_rows].any()


@pytest.mark.parametrize("price", [0, 1e-15, 0.1])
def test_a_violated_soft_row_is_active_at_any_price(price):
    result = l2qp.solve(l2qp.QP(np.eye(2), [0, 0], [[1, 1], [1, -1], [1, 0]], [2, 1, -5]), soft=[price, np.inf, price])
    assert result.active_rows.tolist() == [True, True, False]
