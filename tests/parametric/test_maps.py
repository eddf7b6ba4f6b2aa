"""The maps from Parameters to data, against cvxpy's own data, and as `problem.solve` uses them."""

import copy
import pickle
import warnings

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings

import l2qp
from l2qp.hosts import cvxpy_internals
from l2qp.hosts.parametric import Members
from l2qp.linalg.sparse import Csr
from l2qp.problem.qp import data_of, wrap
from tests.parametric.models import Random, dense, regulator
from tests.reference import planted, seeds

TURN = np.array([[1.0, 0.5], [0, 0.9]])


def members_of(problem):
    program = problem.get_problem_data(l2qp.PDQPNET)[0]["param_prob"]
    return Members(cvxpy_internals.family_of(program)), cvxpy_internals.ParameterValues(program)


@given(seeds)
def test_the_maps_give_cvxpys_own_data(seed):
    model, rng = Random(seed), np.random.default_rng(seed)
    model.assign(model.draw(rng))
    members, read_theta = members_of(model.problem)
    for _ in range(3):
        model.assign(model.draw(rng))
        right, theta = l2qp.as_qp(model.problem), read_theta()
        by_values, mapped = members.family.by_values(theta).qp, members.at(theta).qp
        for qp in (by_values, mapped) if mapped.m == right.m else (by_values,):
            for name in ("Q", "c", "A", "b", "l", "u", "I_y", "cones", "constant"):
                ours, theirs = (np.asarray(dense(getattr(one, name)), float) for one in (qp, right))
                np.testing.assert_allclose(ours, theirs, rtol=1e-13, atol=1e-14, err_msg=name)


@settings(max_examples=40)
@given(seeds)
def test_loops_and_families_agree_with_clarabel(seed):
    model, twin, rng = Random(seed), Random(seed), np.random.default_rng(seed)
    family, draws = (
        l2qp.Parametric(model.problem, model.parameters, model.variables),
        [model.draw(rng) for _ in range(4)],
    )
    batch = family.solve(*map(np.stack, zip(*draws, strict=True)))
    for k, values in enumerate(draws):
        model.assign(values), twin.assign(values)
        best = twin.problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, warm_start=False)
        answer, value = family.solve(*values), model.problem.solve(solver=l2qp.PDQPNET)
        assert answer.status == batch.status[k] == batch.result[k].status == model.problem.status == "optimal"
        assert [answer.objective, batch.objective[k], batch.result[k].objective, value] == pytest.approx(
            [best] * 4, rel=1e-5, abs=1e-6
        )
        for place, (own, right) in enumerate(zip(model.variables, twin.variables, strict=True)):
            for found in (answer.values[place], batch.values[place][k], dense(own.value)):
                assert found.shape == own.shape and np.abs(found - dense(right.value)).max() < 2e-3
        for own, right in zip(model.problem.constraints, twin.problem.constraints, strict=True):
            duals = [answer.dual(own), batch.dual(own), own.dual_value, right.dual_value]
            for single, many, *others in zip(*duals, strict=True) if isinstance(own, cp.SOC) else [duals]:
                for found in (single, many[k], others[0]):
                    assert np.shape(found) == np.shape(others[1]) and np.abs(found - others[1]).max() < 2e-2


def test_matrices_stay_the_same_objects_and_keep_their_pattern():
    problem, (first, A, limit), _ = regulator()
    first.value, A.value, limit.value = np.ones(2), TURN, 1.0
    members, read_theta = members_of(problem)
    before = data_of(members.at(read_theta()).qp)
    first.value, limit.value = -np.ones(2), 0.5
    same = data_of(members.at(read_theta()).qp)
    assert same.Q is before.Q and same.A is before.A and (same.u.min(), before.u.min()) == (0.5, 1)
    A.value = np.diag([1.0, 0.9])
    through_zero = data_of(members.at(read_theta()).qp)
    assert through_zero.A.indices is before.A.indices and not through_zero.A.values.all() and before.A.values.all()
    A.value = np.ones((2, 2))
    assert data_of(members.at(read_theta()).qp).A.nnz == before.A.nnz + 6


def with_stored_zeros(qp, rng):
    def padded(matrix, is_symmetric):
        extra = sp.random_array(matrix.shape, density=min(0.3, 3 / matrix.shape[1]), rng=rng)
        pattern = sp.csr_array(abs(matrix) + extra + (extra.T if is_symmetric else 0 * extra))
        pattern.sort_indices()
        rows = np.repeat(np.arange(matrix.shape[0]), np.diff(pattern.indptr))
        values = np.asarray(matrix[rows, pattern.indices], float) if len(rows) else np.zeros(0)
        return Csr(pattern.indptr.astype(np.int32), pattern.indices.astype(np.int32), values, matrix.shape[1])

    return wrap(data_of(qp)._replace(Q=padded(qp.Q, True), A=padded(qp.A, False)), qp.constant)


@settings(max_examples=20)
@given(seeds)
def test_stored_zeros_change_no_answer(seed):
    rng = np.random.default_rng(seed)
    qp = planted(seed, 12, 10, rank=int(rng.choice([0, 4, 12])))[0]
    qp = l2qp.QP(qp.Q, qp.c, sp.vstack([qp.A, sp.eye_array(2, 12)]), np.r_[qp.b, -50, -50], qp.l, qp.u, [*qp.I_y, 1, 1])
    best = l2qp.solve(qp).objective
    for options in ({}, {"method": "interior_point"}, {"method": "halpern"}):
        result = l2qp.solve(with_stored_zeros(qp, rng), **options)
        assert result.status == "optimal" and result.objective == pytest.approx(best, rel=1e-5, abs=1e-6)


def test_a_large_problem_with_stored_zeros_is_solved():
    x, weights, rng = cp.Variable(8000), cp.Parameter(7999), np.random.default_rng(0)
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(x - rng.normal(size=8000)) + cp.norm1(cp.multiply(weights, cp.diff(x))))
    )
    for weights.value in (np.ones(7999), 1.0 * (rng.random(7999) < 0.7)):
        value = problem.solve(solver=l2qp.PDQPNET, algorithm="halpern")
        assert value == pytest.approx(l2qp.solve(problem).objective, rel=1e-5) and problem.status == "optimal"


def test_bounds_that_cross_or_vanish():
    x, low, high = cp.Variable(2), cp.Parameter(2), cp.Parameter(2)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 3)), rules := [x >= low, x <= high])
    for low.value, high.value, status, best in (
        ([0, 0], [1, 1], "optimal", 8),
        ([-np.inf, 0], [np.inf, 1], "optimal", 4),
        ([1 + 1e-12, 0], [1, 1], "optimal", 8),
        ([2, 0], [1, 1], "infeasible", np.inf),
    ):
        assert problem.solve(solver=l2qp.PDQPNET) == pytest.approx(best) and problem.status == status
    assert rules[0].dual_value[0] == pytest.approx(rules[1].dual_value[0]) and rules[0].dual_value[0] > 0


def test_a_proof_of_infeasibility_reaches_the_rows_that_became_bounds():
    x, total = cp.Variable(2), cp.Parameter(value=3.0)
    problem = cp.Problem(cp.Minimize(x[0]), rules := [cp.sum(x) >= total, 2 * x <= 2])
    assert problem.solve(solver=l2qp.PDQPNET) == np.inf
    np.testing.assert_allclose(2 * rules[1].dual_value, rules[0].dual_value)
    assert rules[0].dual_value > 0


@pytest.mark.parametrize("by", ["family", "single problems"])
def test_a_model_serves_the_problem_that_it_was_trained_on(by):
    x, c, signs, rng = cp.Variable(30), cp.Parameter(30), cp.Parameter(30), np.random.default_rng(0)
    cost = cp.quad_form(x, np.eye(30) + 0.1) + c @ x
    problem = cp.Problem(cp.Minimize(cost), [cp.multiply(signs, x) >= 0, cp.sum(x) <= 5])
    costs, signs.value = np.cos(np.arange(30)) + 0.1 * rng.normal(size=(61, 30)), np.sign(rng.normal(size=30))
    if by == "family":
        model = l2qp.Parametric(problem, [c, signs]).train(costs[:60], signs.value, steps=10)
    else:
        model = l2qp.train((problem for c.value in costs[:60]), steps=10)
    c.value = costs[60]
    best = l2qp.solve(problem).objective
    assert problem.solve(solver=l2qp.PDQPNET, model=model) == pytest.approx(best, rel=1e-6)
    answer = l2qp.Parametric(problem, [c, signs], model=model).solve(c.value, signs.value)
    assert problem.solver_stats.extra_stats.start == answer.result.start == "model"


def test_a_start_in_the_rows_of_as_qp_is_taken():
    x, sign = cp.Variable(2), cp.Parameter(value=1.0)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x + 1)), [sign * x >= 0, cp.sum(x) >= 1])
    known = l2qp.solve(problem)
    assert problem.solve(solver=l2qp.PDQPNET, x0=known.x, y0=known.y) == pytest.approx(4.5)


def test_data_that_someone_has_changed_is_solved_as_it_stands():
    x, c = cp.Variable(), cp.Parameter(value=1.0)
    problem = cp.Problem(cp.Minimize(c * x), [x >= -1, x <= 2])
    data, chain, inverse = problem.get_problem_data(l2qp.PDQPNET)
    data["q"] = -data["q"]
    problem.unpack_results(chain.solve_via_data(problem, data), chain, inverse)
    assert x.value == pytest.approx(2)


def test_a_solved_problem_can_be_pickled_and_goes_on():
    problem, parameters, _ = regulator()
    for parameter, parameter.value in zip(parameters, (np.ones(2), TURN, 1.0), strict=True):
        assert parameter.value is not None
    best = problem.solve(solver=l2qp.PDQPNET)
    assert pickle.loads(pickle.dumps(problem)).solve(solver=l2qp.PDQPNET) == pytest.approx(best)
    assert copy.copy(problem).solve(solver=l2qp.PDQPNET) == pytest.approx(best)


def test_a_cvxpy_without_a_private_name_still_solves_and_says_why_it_cannot_compile(monkeypatch):
    def renamed(program):
        raise AttributeError("no constr_map")

    monkeypatch.setattr(cvxpy_internals, "_canonical_rows", renamed)
    x, target = cp.Variable(), cp.Parameter(value=2.0)
    problem = cp.Problem(cp.Minimize(cp.square(x - target)), [x <= 1])
    assert problem.solve(solver=l2qp.PDQPNET) == pytest.approx(1)
    with pytest.raises(l2qp.Error, match=r"cvxpy .* lacks .*constr_map"):
        l2qp.Parametric(problem)


def test_the_options_of_other_solvers():
    x, target = cp.Variable(), cp.Parameter(value=2.0)
    problem = cp.Problem(cp.Minimize(cp.square(x - target)), [x <= 1])
    for given_options, own in (
        ({"eps": 1e-3, "max_iters": 50, "time_limit_secs": 0}, (1e-3, 1e-3, 50, None)),
        ({"tol_gap_abs": 1e-9, "time_limit_secs": 2}, (1e-9, 1e-6, 2_000_000, 2)),
        ({"tol_feas": 1e-3}, (1e-6, 1e-6, 2_000_000, None)),
        ({"tol_feas": 1e-3, "tol_gap_abs": 1e-4, "tol_gap_rel": 1e-2}, (1e-4, 1e-3, 2_000_000, None)),
        ({"eps_abs": 1e-4, "eps_duality_gap_abs": 1e-5}, (1e-5, 1e-6, 2_000_000, None)),
    ):
        assert problem.solve(solver=l2qp.PDQPNET, **given_options) == pytest.approx(1)
        found = problem._solver_cache["PDQPNET"].session.settings
        assert (found.eps_abs, found.eps_rel, found.max_iter, found.time_limit) == own
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(3):
            problem.solve(solver=l2qp.PDQPNET, adaptive_rho=True, acceleration_lookback=0, backend="dense")
    assert [str(one.message).split(": ")[1] for one in caught] == ["adaptive_rho, acceleration_lookback, backend"]
    for bad, cause in (
        ({"adaptive_roh": 1}, "unknown"),
        ({"eps": -1}, "eps must"),
        ({"max_iters": 1, "max_iter": 2}, "one"),
    ):
        with pytest.raises(cp.SolverError, match=cause):
            problem.solve(solver=l2qp.PDQPNET, **bad)
