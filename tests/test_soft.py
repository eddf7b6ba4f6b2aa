"""Soft rows and nearest points, against cvxpy models that spell them out."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
import qpsolvers
import scipy.sparse as sp
from hypothesis import given

import l2qp
from benchmarks.models.problems import for_qpsolvers
from tests.reference import changed, seeds

EXACT = {"solver": "CLARABEL", "tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}


def conflicting(rng, n=5, m=12):
    root = rng.normal(size=(rng.choice([0, 2, n]), n))
    rows = rng.normal(size=(m, n)) * (rng.random((m, n)) < 0.7)
    return l2qp.QP(root.T @ root, rng.normal(size=n), rows, rng.normal(2, 1, m), -1, 1, np.arange(m) < m - 3)


def violations(qp, x):
    return np.where(qp.I_y, (qp.b - qp.A @ x).clip(0), qp.b - qp.A @ x)


def objective(qp, x):
    return x @ (qp.Q @ x) / 2 + qp.c @ x


def modelled(qp):
    x, v = cp.Variable(qp.n), cp.Variable(qp.m)
    rows = qp.A @ x + v - qp.b
    cost = cp.quad_form(x, qp.Q, assume_PSD=True) / 2 + qp.c @ x
    return x, v, cost, [rows[qp.I_y] >= 0, rows[~qp.I_y] == 0, x >= qp.l, x <= qp.u]


def soft_optimum(qp, price, curvature):
    (_, v, cost, rules), hard = modelled(qp), np.isinf(price)
    penalty = np.where(hard, 0, price) @ cp.abs(v) + curvature @ cp.square(v) / 2
    return cp.Problem(cp.Minimize(cost + penalty), [*rules, v[hard] == 0]).solve(**EXACT)


@given(seeds)
def test_soft_rows_cost_what_they_say_in_every_re_solve(seed):
    qp = conflicting(rng := np.random.default_rng(seed))
    price, curvature = rng.choice([0, 0.5, 1e3], qp.m), rng.choice([0, 2.0], qp.m)
    price[0] = np.inf
    solver = l2qp.Solver(changed(qp, b=np.r_[-0.01, qp.b[1:]]), soft=(price, curvature))
    for change in ({}, {"c": -qp.c}, {"I_y": np.arange(qp.m) < 2}, {"A": 2 * qp.A, "Q": 3 * qp.Q}, {"u": np.zeros(5)}):
        solver.update(**change)
        result, now = solver.solve(), solver.qp
        v = np.abs(violations(now, result.x))[1:]
        assert result.status == "optimal" and (len(result.z), len(result.active_bounds)) == (qp.n, qp.n)
        assert result.objective == pytest.approx(soft_optimum(now, price, curvature), rel=1e-5, abs=1e-6)
        assert result.objective == pytest.approx(
            objective(now, result.x) + v @ (price[1:] + curvature[1:] * v / 2), 1e-5, 1e-5
        )
        np.testing.assert_allclose(now.Q @ result.x + now.c, now.A.T @ result.y + result.z, atol=1e-3)


@given(seeds)
def test_the_nearest_point_is_the_best_of_least_violation_in_any_units(seed):
    qp = conflicting(rng := np.random.default_rng(seed), n=8, m=6)
    qp = changed(
        qp,
        A=sp.vstack([qp.A, -qp.A[:1]]),
        b=np.r_[qp.b / 4, 10.0 ** rng.integers(-3, 2) - qp.b[0] / 4],
        I_y=np.r_[qp.I_y, True],
    )
    _, v, cost, rules = modelled(qp)
    cp.Problem(cp.Minimize(cp.norm(v)), rules).solve("CLARABEL")
    plain, result = l2qp.solve(qp), l2qp.solve(qp, nearest=True)
    assert (result.status, result.objective) == ("infeasible", np.inf) and (
        result.certificate == plain.certificate
    ).all()
    found = violations(qp, result.x)
    assert np.linalg.norm(found) == pytest.approx(np.linalg.norm(v.value), 1e-5) and np.abs(result.x).max() <= 1
    best = cp.Problem(cp.Minimize(cost), [*rules, cp.abs(v - found) <= 1e-9]).solve("CLARABEL")
    assert objective(qp, result.x) == pytest.approx(best, abs=1e-4)
    unit = 10.0 ** rng.choice([-6, 6])
    scaled = changed(qp, A=unit * qp.A, b=unit * qp.b, Q=qp.Q / unit, c=qp.c / unit)
    assert objective(qp, l2qp.solve(scaled, nearest=True).x) == pytest.approx(best, abs=1e-3)


BETWEEN = l2qp.QP(np.eye(2), [0, -3], [[1, 0], [-1, 0]], [2, -1], u=[9, 2])  # x₁ ≥ 2 and x₁ ≤ 1.


@pytest.mark.parametrize(
    ("options", "status", "first"),
    [
        ({"nearest": True}, "infeasible", 1.5),
        ({"soft": 10}, "optimal", 1),
        ({"soft": [np.inf, 10]}, "optimal", 2),
        ({"soft": (0, 1)}, "optimal", 1),
        ({"soft": ([0.5, 0], 0), "nearest": True}, "optimal", 0.5),
        ({"soft": np.inf, "nearest": True}, "infeasible", 1.5),
    ],
)
def test_every_way_in_takes_both_options(options, status, first):
    problem, solver = for_qpsolvers(BETWEEN, dense=True), pickle.loads(pickle.dumps(l2qp.Solver(BETWEEN, **options)))
    solution = qpsolvers.solve_problem(problem, "l2qp", **options)
    results = [l2qp.solve(BETWEEN, [5, 5], **options), solver.solve(), solver.solve(), solution.extras["result"]]
    results += l2qp.solve_batch([problem] * 2, **options) + l2qp.solve_batch([BETWEEN] * 2, backend="torch", **options)
    for result in results:
        assert result.status == status and result.x == pytest.approx([first, 2], abs=1e-5)
    assert solution.found == (status == "optimal") and solution.x == pytest.approx([first, 2])


def test_a_feasible_row_gives_way_if_that_is_cheaper():
    problem = qpsolvers.Problem(np.eye(1), np.array([-5.0]), np.eye(1), np.ones(1))
    assert [qpsolvers.solve_problem(problem, "l2qp", soft=price).x[0] for price in (9, 3)] == pytest.approx([1, 2])


def test_bounds_stay_hard_and_a_cheap_row_does_not_stop_a_ray():
    crossed = l2qp.solve(l2qp.QP([[1]], [0], [[1]], [0], 2, 1), soft=1, nearest=True)
    unbounded = l2qp.solve(l2qp.QP(None, [2], [[1]], [0]), soft=1)
    assert (crossed.status, unbounded.status, unbounded.certificate.tolist()) == ("infeasible", "unbounded", [-1])


def test_without_a_best_nearest_point_it_is_one_of_least_violation():
    result = l2qp.solve(changed(BETWEEN, Q=None, u=None), nearest=True)
    assert result.x[0] == pytest.approx(1.5) and "unbounded" in result.start_note


def test_on_a_large_problem_the_slacks_are_folded():
    side, size, rng = 150, 150**2, np.random.default_rng(0)
    along, same = sp.eye_array(side - 1, side, k=1) - sp.eye_array(side - 1, side), sp.eye_array(side)
    steps = sp.vstack([sp.kron(along, same), sp.kron(same, along)])
    result = l2qp.solve(l2qp.QP(sp.eye_array(size), rng.normal(size=size), steps, 0, I_y=False), soft=0.3)
    assert (result.status, result.factorizations, len(result.x)) == ("optimal", 0, size)
    assert np.abs(result.y).max() == pytest.approx(0.3)


def test_a_model_is_trained_and_used_with_soft_rows(small_family):
    model = l2qp.train(small_family[:20], steps=2, soft=(1, 1))
    assert l2qp.solve(small_family[125], model=model, soft=(1, 1)).start == "model"


@pytest.mark.parametrize("soft", [-1, np.nan, "high", [1, 2, 3], (1, 2, 3), (1, -1), [[1, 2]], True, [1, [2]]])
def test_bad_prices_are_refused(soft):
    with pytest.raises(l2qp.OptionError, match="soft"):
        l2qp.solve(BETWEEN, soft=soft)


def test_where_rows_are_not_the_users_own_the_options_are_refused():
    with pytest.raises(cp.SolverError, match="slack variables"):
        cp.Problem(cp.Minimize(cp.abs(cp.Variable()))).solve(l2qp.PDQPNET, soft=1)
    for call in (lambda: l2qp.QPLayer(nearest=True), lambda: l2qp.solve_sharded(BETWEEN, soft=1)):
        with pytest.raises(l2qp.OptionError, match="not an option here"):
            call()
