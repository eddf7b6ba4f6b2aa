"""Squares and cones in any units."""

import gzip
import io
import warnings

import cvxpy as cp
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import l2qp
from benchmarks.verdicts import cone_units
from tests.cones.reference import blocks, outside
from tests.reference import seeds

powers = st.integers(-9, 9)


def parabolas(seed, verdict, scale=1.0, boost=1.0):
    """Two cones ‖Fx − g‖² ≤ uv, with u and v among the variables, and the difference anywhere in the tail."""
    rng, rows, sides = np.random.default_rng(seed), [], []
    for k in range(2):
        (u, v), F = np.eye(7)[3 + 2 * k : 5 + 2 * k], np.c_[rng.normal(size=(4, 3)), np.zeros((4, 4))]
        u, v, place, sign = boost * u, v / boost, rng.integers(5), rng.choice([-1, 1])
        rows += [scale * (u + v) / 2, *scale * np.insert(F, place, sign * (u - v) / 2, 0)]
        sides += [0, *scale * np.insert(rng.normal(size=4) + 3 * k, place, 0)]
    c = np.r_[0.1 * rng.normal(size=3), rng.uniform(1, 2, 3), -1 if verdict == "unbounded" else 1]
    upper = np.r_[np.full(3, np.inf), np.full(4, 0.01 if verdict == "infeasible" else np.inf)]
    return l2qp.QP(None, c, rows, sides, u=upper, cones=[6, 6])


@given(seeds, st.sampled_from(["optimal", "infeasible", "unbounded"]), powers, powers)
def test_a_verdict_stays_when_a_cone_is_scaled_or_its_sides_are_rebalanced(seed, verdict, scale, boost):
    plain = parabolas(seed, verdict)
    expected, found = l2qp.solve(plain), l2qp.solve(parabolas(seed, verdict, 10.0**scale, 10.0**boost), max_iter=300)
    assert found.status == expected.status == verdict
    if verdict == "optimal":
        slacks = plain.A @ found.x - plain.b
        assert found.objective == pytest.approx(expected.objective, rel=1e-5)
        assert all(outside(slacks[rows]) <= 1e-5 * slacks[rows][0] for rows in blocks(plain.cones, plain.m))


@pytest.mark.parametrize("make", cone_units.MODELS, ids=lambda make: make.__name__)
def test_models_are_right_in_any_units(make):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = [cone_units.outcome(make, 20, unit) for unit in (1e-12, 1e-6, 1e4, 1e9)]
    assert {answer[0] for answer in found if answer} == {"right"}


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize("options", [{}, {"polish": False}, {"polish": False, "backend": "torch"}], ids=str)
def test_a_limit_on_squares_holds_by_every_method_with_its_price(unit, options):
    x, gains = cp.Variable(3), np.array([1.0, 2, 2])
    problem = cp.Problem(cp.Maximize(gains @ x), [limit := cp.sum_squares(x) <= unit**2])
    assert problem.solve(solver=l2qp.PDQPNET, max_iter=20_000, **options) == pytest.approx(3 * unit, rel=1e-5)
    assert problem.status == cp.OPTIMAL and x.value @ x.value <= (1 + 1e-5) * unit**2
    assert limit.dual_value * unit == pytest.approx(1.5, rel=1e-4)


def test_members_of_a_batch_that_advance_together_are_not_called_optimal_too_soon():
    x = cp.Variable(2)
    members = [cp.Problem(cp.Maximize(cp.sum(x)), [cp.sum_squares(x) <= 2 * r**2]) for r in (1.0, 1e-9)]
    results = l2qp.solve_batch(members, backend="torch", polish=False, max_iter=3000)
    assert [result.objective for result in results if result.status == "optimal"] in (
        [pytest.approx(2, rel=1e-5)],
        [pytest.approx(2, rel=1e-5), pytest.approx(2e-9, rel=1e-5)],
    )


@pytest.mark.parametrize("radius", [1e-4, 1e-8])
@pytest.mark.parametrize("form", ["norm", "squares", "sum of squares"])
def test_a_small_ball_far_from_the_origin_is_kept(form, radius):
    x = cp.Variable(4)
    size = {"norm": cp.norm(x - 1), "squares": cp.sum_squares(x - 1), "sum of squares": cp.sum(cp.square(x - 1))}[form]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 1 - radius)), [size <= radius ** (1 + (form != "norm"))])
    problem.solve(solver=l2qp.PDQPNET)
    assert problem.status == cp.OPTIMAL and np.linalg.norm(x.value - 1) <= 1.001 * radius


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_a_narrow_feasible_set_is_found_and_an_empty_one_is_proved(unit):
    x = cp.Variable(4)
    for least, status in ((1.999, cp.OPTIMAL), (2.5, cp.INFEASIBLE)):
        problem = cp.Problem(cp.Minimize(x[0]), [cp.sum_squares(x) <= unit**2, cp.sum(x) >= least * unit])
        problem.solve(solver=l2qp.PDQPNET)
        assert problem.status == status


def test_a_start_that_breaks_a_small_square_is_not_optimal():
    qp = l2qp.QP(None, [0, 0], [[0, 1], [0, -1], [2, 0]], [-1, -1, 0], u=[np.inf, 1e-18], cones=[3])  # x² ≤ t.
    assert l2qp.solve(qp, [5e-9, 1e-18], max_iter=0).status == "iteration_limit"
    assert l2qp.solve(qp, [5e-10, 1e-18], max_iter=0).status == "optimal"


def test_a_cone_times_a_constant_takes_as_many_steps():
    x, steps = cp.Variable(2), []
    for unit in (1.0, 1e-6, 1e-10, 1e10):
        rule = cp.norm(cp.hstack([unit * x[1], unit])) <= unit * x[0]
        problem = cp.Problem(cp.Minimize(cp.sum_squares(x - [0, 0.1])), [rule])
        assert problem.solve(solver=l2qp.PDQPNET) == pytest.approx(1.005, rel=1e-5)
        steps.append(problem.solver_stats.num_iters)
    assert max(steps) <= 2 * steps[0]


def test_a_loop_keeps_its_units_and_follows_data_into_others():
    x, budget, steps, seen = cp.Variable(3), cp.Parameter(), [], []
    problem = cp.Problem(cp.Minimize(cp.sum(cp.inv_pos(x))), [cp.sum(x) <= 3 * budget])
    for budget.value in (1e7, 1.1e7, 1e-7, 1.0):
        value = problem.solve(solver=l2qp.PDQPNET, callback=lambda at: seen.append(at.x.copy()))
        assert value * budget.value == pytest.approx(3, rel=1e-5) and problem.status == cp.OPTIMAL
        np.testing.assert_allclose(seen[-1], problem.solver_stats.extra_stats.x, rtol=1e-2)
        steps.append(problem.solver_stats.num_iters)
    assert 2 * steps[1] < steps[0]


@pytest.mark.parametrize("kind", ["norms", "powers", "squares"])
def test_a_controller_with_cones_comes_to_rest(kind):
    rng, x, u, first, size = (
        np.random.default_rng(1),
        cp.Variable((2, 4)),
        cp.Variable(3),
        cp.Parameter(2),
        cp.Parameter(),
    )
    F, B, state = np.array([[0.3, 0.1], [0, 0.2]]), rng.normal(size=(2, 1)), np.ones(2)
    rules = [x[:, 0] == first, x[:, 1:] == F @ x[:, :-1] + B @ u[None], cp.norm(u) <= 1]
    cost = cp.sum(cp.norm(x, axis=0)) + cp.norm(u) if kind == "norms" else cp.sum_squares(x) + cp.sum_squares(u)
    cost += cp.sum(cp.power(cp.abs(u), 1.5)) if kind == "powers" else 0
    problem = cp.Problem(cp.Minimize(cost), rules + [cp.sum_squares(x[:, -1]) <= size] * (kind == "squares"))
    for _ in range(80):
        first.value, size.value = state, state @ state / 2
        problem.solve(solver=l2qp.PDQPNET)
        assert problem.status == cp.OPTIMAL
        state = F @ state + B @ u.value[:1]
    assert np.abs(state).max() < 1e-9


def test_an_objective_that_falls_for_ever_without_a_ray_is_soon_given_up():
    result = l2qp.solve(cp.Problem(cp.Maximize(cp.sqrt(cp.Variable() + 1))))
    assert result.status == "numerical_error" and result.iterations < 1500


def test_a_side_that_falls_too_slowly_to_see_is_no_ray():
    from l2qp.optimality.certificates import proves_descent
    from l2qp.problem.qp import data_of
    from l2qp.solver.settings import Settings

    hyperbola = data_of(l2qp.QP(None, [1, 0], [[1, 1], [1, -1], [0, 0]], [0, 0, -2], cones=[3]))  # x₀x₁ ≥ 1.
    assert not proves_descent(hyperbola, np.array([-1e-12, 1.0]), Settings().tolerance)


def test_a_callback_sees_the_head_of_a_qp_in_disguise():
    qp, seen = l2qp.QP(None, [0, 0, 1], np.eye(3)[[2, 0, 1]], [0, 5, 12], u=[0, 0, np.inf], cones=[3]), []
    l2qp.solve(qp, callback=lambda at: seen.append(at.x.copy()))
    np.testing.assert_allclose(seen[-1], [0, 0, 13], atol=1e-6)


@pytest.mark.parametrize(("name", "best"), [("sched_100_50_orig", 181889.9), ("sched_100_100_orig", 717367.0)])
def test_public_schedules_whose_squares_hide_behind_equalities(name, best, public_data):
    path = public_data / "cones" / f"{name}.mat.gz"
    with pytest.raises(l2qp.FormatError, match="SeDuMi"):
        l2qp.read(path)
    parts = scipy.io.loadmat(io.BytesIO(gzip.decompress(path.read_bytes())))
    b, c = (sp.csr_array(parts[key]).toarray().ravel() for key in "bc")
    A = sp.csr_array(parts["A"] if "A" in parts else parts["At"], dtype=float)
    rows = sp.vstack([A if A.shape[1] == len(c) else A.T, sp.eye_array(len(c))])
    kinds, cones = np.arange(rows.shape[0]) >= len(b), parts["K"]["q"][0, 0].ravel()
    result = l2qp.solve(l2qp.QP(None, c, rows, np.append(b, 0 * c), I_y=kinds, cones=cones), max_iter=2000)
    assert result.status == "optimal" and result.objective == pytest.approx(best, rel=1e-5)
