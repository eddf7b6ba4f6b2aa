"""`optimal` must hold in any units. These are the inputs on which the three residuals alone pass a wrong point."""

import cvxpy as cp
import numpy as np
import pytest
import qpsolvers
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import isotonic_regression, nnls

import l2qp
from tests.disguises import in_box, in_units, moved, with_penalty, with_rows
from tests.reference import changed, infeasible, planted, seeds

WAYS = {
    "default": l2qp.solve,
    "pdqp": lambda qp: l2qp.solve(qp, method="pdqp", polish=False),
    "halpern": lambda qp: l2qp.solve(qp, method="halpern", polish=False),
    "torch": lambda qp: l2qp.solve(qp, backend="torch", polish=False),
    "batch": lambda qp: l2qp.solve_batch([qp, qp], backend="torch", polish=False)[1],
    "sharded": lambda qp: l2qp.solve_sharded(qp, method="pdqp"),
    "re-solve": lambda qp: [solver.solve() for solver in [l2qp.Solver(qp)] * 6][-1],
}
every_way = pytest.mark.parametrize("solve", WAYS.values(), ids=WAYS)


def differences(n):
    return sp.eye_array(n - 1, n, k=1) - sp.eye_array(n - 1, n)


@every_way
@pytest.mark.parametrize("side", [1e6, 1e15])
def test_a_loose_row_hides_no_violation(solve, side):
    result = solve(l2qp.QP(0, [1, 2], [[1, 1], [-1, -3]], [1, -side], l=0))
    assert result.status == "optimal" and result.x == pytest.approx([1, 0], abs=1e-5)


@every_way
def test_a_loose_row_hides_no_contradiction(solve):
    assert solve(l2qp.QP(2 * np.eye(2), [0, 0], [[-1, -1], [1, 1], [-1, 1]], [-1, 2, -1e7])).status == "infeasible"


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_presolve_hides_no_contradiction(unit):
    assert l2qp.solve(l2qp.QP([[1]], [0], [[unit], [-unit]], [2 * unit, -unit])).status == "infeasible"


def test_a_side_that_is_the_rounding_of_zero_is_no_contradiction():
    assert l2qp.solve(l2qp.QP(0, [1, 1], [[1, 0], [1, 1]], [1e-16, 1], l=0, u=[0, 2])).status == "optimal"


def test_an_empty_row_may_miss_by_rounding():
    statuses = [l2qp.solve(l2qp.QP([[1]], [1], [[0]], [side])).status for side in (1e-17, 1e-5)]
    assert statuses == ["optimal", "infeasible"]


@every_way
@pytest.mark.usefixtures("either_path")
def test_a_far_bound_does_not_keep_the_gap_open(solve):
    result = solve(l2qp.QP([[2, 1], [1, 3]], [1, 0.1], l=-1e12, u=1e12))
    assert result.status == "optimal" and result.iterations < 500 and result.gap < 1e-6 and not result.z.any()
    assert result.x == pytest.approx([-0.58, 0.16], abs=1e-6)


@pytest.mark.parametrize("way", ["default", "halpern", "sharded"])
def test_a_huge_penalty_hides_no_gradient(way):
    n, t = 2000, np.random.default_rng(0).standard_normal(2000)
    A = sp.hstack([-differences(n), np.ones((n - 1, 1))])
    qp = l2qp.QP(sp.diags_array(np.r_[np.ones(n), 0]), np.r_[-t, 1e8], A, np.full(n - 1, -0.5), np.r_[[-np.inf] * n, 0])
    result = WAYS[way](qp)
    assert result.status == "optimal" and result.objective == pytest.approx(-669.4645, abs=2e-3)


@pytest.mark.parametrize("options", [{}, {"polish": False}])
def test_a_tiny_objective_is_minimised(options):
    rng = np.random.default_rng(0)
    returns = 0.003 * rng.normal(size=(250, 20))
    index = returns @ rng.dirichlet(np.full(20, 0.3)) + 3e-4 * rng.normal(size=250)
    w = cp.Variable(20, nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(returns @ w - index) / 250))
    assert problem.solve(solver=l2qp.PDQPNET, **options) == pytest.approx(
        nnls(returns, index)[1] ** 2 / 250, rel=1e-5, abs=0
    )


@pytest.mark.parametrize("options", [{}, {"polish": False}])
@pytest.mark.parametrize("host", ["cvxpy", "qpsolvers"])
def test_an_isotonic_fit_far_from_the_origin(host, options):
    t = 1e6 + np.linspace(0, 5, 500) + np.random.default_rng(0).normal(size=500)
    if host == "cvxpy":
        x = cp.Variable(500)
        cp.Problem(cp.Minimize(cp.sum_squares(x - t)), [cp.diff(x) >= 0]).solve(solver=l2qp.PDQPNET, **options)
        fit = x.value
    else:
        P, G = sp.eye(500, format="csc"), sp.csc_matrix(-differences(500))
        fit = qpsolvers.solve_qp(P, -t, G, np.zeros(499), solver="l2qp", **options)
    np.testing.assert_allclose(fit, isotonic_regression(t).x, rtol=0, atol=2e-4)


def least_residual(points, values, degree):
    return np.square(np.polynomial.Polynomial.fit(points, values, degree)(points) - values).sum()


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("samples", [31, 3000])
@pytest.mark.parametrize("seed", range(3))
def test_a_cubic_in_calendar_years(seed, samples):
    years = np.linspace(1990, 2020, samples)
    values = np.sin((years - 1990) / 5) + 0.1 * np.random.default_rng(seed).normal(size=samples)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(np.vander(years, 4) @ cp.Variable(4) - values)))
    assert problem.solve(solver=l2qp.PDQPNET) == pytest.approx(least_residual(years, values, 3), rel=1e-5)
    assert problem.status == "optimal" or samples > 100  # Then rounding in Aᵀy alone exceeds the tolerance.


@pytest.mark.parametrize("units", [1e-9, 1e6, 1e12])
@pytest.mark.parametrize("samples", [40, 2000])
def test_a_constrained_fit_with_one_feature_in_other_units(units, samples):
    rng, scales, beta = np.random.default_rng(0), np.array([1, 1, units, 1]), cp.Variable(4)
    X = rng.uniform(size=(samples, 4))
    values = X @ [1, -1, 2, 3] + 0.1 * rng.normal(size=samples)
    cp.Problem(cp.Minimize(cp.sum_squares(X * scales @ beta - values)), [beta >= 0]).solve(solver=l2qp.PDQPNET)
    np.testing.assert_allclose(beta.value * scales, nnls(X, values)[0], atol=1e-6)


@pytest.mark.parametrize("matrix", [np.asarray, sp.csc_matrix])
@pytest.mark.parametrize("bound", [None, 1e9])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.usefixtures("either_path")
def test_a_polynomial_of_degree_nine(seed, bound, matrix):
    points = np.linspace(0, 1, 60)
    R, values = np.vander(points, 10), np.sin(6 * points) + 0.1 * np.random.default_rng(seed).normal(size=60)
    box = {} if bound is None else {"lb": np.full(10, -bound), "ub": np.full(10, bound)}
    x = qpsolvers.solve_ls(matrix(R), values, solver="l2qp", **box)
    assert np.square(R @ x - values).sum() == pytest.approx(least_residual(points, values, 9), rel=1e-5)


def test_rows_of_rounding_noise_do_not_slow_a_solve():
    """After scaling they are loose rows, which must not decide the primal weight."""
    qp = l2qp.families.mpc(10, 5, 20)[0]
    noise = 1e-15 * np.random.default_rng(0).normal(size=(5, qp.n))
    noisy = changed(qp, A=sp.vstack([qp.A, noise]), b=np.r_[qp.b, -np.ones(5)], I_y=np.r_[qp.I_y, [True] * 5])
    plain, result = l2qp.solve(qp), l2qp.solve(noisy)
    assert result.objective == pytest.approx(plain.objective) and result.iterations <= 2 * plain.iterations


@pytest.mark.parametrize("polish", [True, False])
def test_a_solve_that_cannot_progress_ends_soon_with_its_best_point(polish):
    qp, objective = planted(1, 120, 60)
    result = l2qp.solve(qp, eps_abs=1e-30, eps_rel=0, polish=polish)
    assert result.status == "numerical_error" and result.iterations < 20_000
    assert result.objective == pytest.approx(objective, rel=1e-12)


def test_cvxpy_gets_the_best_point_of_a_stalled_solve():
    rng, x = np.random.default_rng(0), cp.Variable(5)
    R, s = rng.normal(size=(9, 5)), rng.normal(size=9)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(R @ x - s)))
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver=l2qp.PDQPNET, eps_abs=1e-30, eps_rel=0)
    assert problem.status == "user_limit" and x.value == pytest.approx(np.linalg.lstsq(R, s)[0])


def test_a_looser_tolerance_ends_sooner():
    qp = planted(2, 60, 40)[0]
    steps = [l2qp.solve(qp, eps_abs=eps, eps_rel=eps, polish=False).iterations for eps in (1e-2, 1e-5, 1e-8)]
    assert steps[0] < steps[1] < steps[2]


DISGUISES = {
    "objective": lambda qp, rng: in_units(qp, objective=10 ** rng.uniform(-12, 10)),
    "rows": lambda qp, rng: in_units(qp, rows=10 ** rng.uniform(-8, 8)),
    "each row": lambda qp, rng: in_units(qp, rows=10 ** rng.uniform(-6, 6, qp.m)),
    "variables": lambda qp, rng: in_units(qp, variables=10 ** rng.uniform(-8, 8)),
    "each variable": lambda qp, rng: in_units(qp, variables=10 ** rng.uniform(-4, 4, qp.n)),
    "origin": lambda qp, rng: moved(qp, 10 ** rng.uniform(0, 6) * rng.normal(size=qp.n)),
    "idle row": lambda qp, rng: with_rows(qp, rng.normal(size=(1, qp.n)), [-(10 ** rng.uniform(3, 18))]),
    "idle bounds": lambda qp, rng: in_box(qp, 10 ** rng.uniform(3, 18)),
    # It only tightens the rows, so that an infeasible problem stays so.
    "idle penalty": lambda qp, rng: with_penalty(qp, 10 ** rng.uniform(3, 14), -1.0 * qp.I_y),
}


@pytest.mark.parametrize("disguise", DISGUISES.values(), ids=DISGUISES)
@pytest.mark.usefixtures("either_path")
@given(seeds, st.booleans())
def test_a_disguise_does_not_change_the_solution(disguise, seed, degenerate):
    qp = planted(seed, degenerate=degenerate)[0]
    other, back = disguise(qp, np.random.default_rng(seed))
    result = l2qp.solve(other)
    assert result.status == "optimal"
    np.testing.assert_allclose(back(result.x), l2qp.solve(qp).x, atol=1e-3 if degenerate else 1e-4)


@pytest.mark.parametrize("disguise", DISGUISES.values(), ids=DISGUISES)
@given(seeds)
def test_a_disguise_does_not_change_the_optimum_of_a_linear_program(disguise, seed):
    qp, objective = planted(seed, rank=0)
    qp = changed(qp, l=np.maximum(qp.l, -20), u=np.minimum(qp.u, 20))  # Then its solutions cannot be far away.
    other, back = disguise(qp, np.random.default_rng(seed))
    result = l2qp.solve(other)
    slack = qp.A @ back(result.x) - qp.b
    assert result.status == "optimal" and qp.c @ back(result.x) == pytest.approx(objective, abs=1e-4)
    assert np.where(qp.I_y, -slack, np.abs(slack)).max() < 1e-5


@pytest.mark.parametrize("disguise", DISGUISES.values(), ids=DISGUISES)
@given(seeds)
def test_a_disguise_does_not_hide_infeasibility(disguise, seed):
    assert l2qp.solve(disguise(infeasible(seed), np.random.default_rng(seed))[0]).status == "infeasible"


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_a_side_that_is_a_rounded_zero_is_no_contradiction(unit):
    A, b = np.array([[-1.0, 0.0], [1.0, 1.0]]) / unit, [0.1 + 0.2 - 0.3, 2.0]
    result = l2qp.solve(l2qp.QP(np.eye(2) / unit**2, np.zeros(2), A, b, l=np.zeros(2), I_y=np.zeros(2, bool)))
    assert result.status == "optimal"
    np.testing.assert_allclose(result.x / unit, [0, 2], atol=1e-6)
