"""Cones as cvxpy writes them."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.tests.solver_test_helpers import StandardTestSOCPs

import l2qp
from benchmarks.verdicts import random_cones

STANDARD = [name for name in vars(StandardTestSOCPs) if name.startswith("test_socp") and "bounds" not in name]


@pytest.mark.parametrize("name", STANDARD)
def test_cvxpys_own_tests(name):
    getattr(StandardTestSOCPs, name)(solver=l2qp.PDQPNET)


@pytest.mark.parametrize("units", [False, True])
def test_random_models_agree_with_clarabel(units):
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        outcomes = [random_cones.outcome(seed, units=units) for seed in range(100, 140)]
    assert set(outcomes) <= {"right", "no reference"} and outcomes.count("right") > 30


def test_duals_of_every_kind_of_constraint_match_clarabel_as_parameters_change():
    x, limit = cp.Variable(4), cp.Parameter(nonneg=True)
    rules = [cp.sum(x) == 1, x >= 0.1, cp.sum_squares(x) <= limit, cp.SOC(x[0] + 0.1, x[2:]), x[1] - x[2] <= 0.2]
    problem = cp.Problem(cp.Maximize([1, 2, 4, 3] @ x - cp.sum_squares(x)), rules)
    for limit.value in (0.26, 0.27, 0.5):
        found = []
        for solver, options in ((l2qp.PDQPNET, {}), (cp.CLARABEL, {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10})):
            problem.solve(solver=solver, **options)
            parts = [x.value, *(rule.dual_value for rule in rules if rule is not rules[3]), *rules[3].dual_value]
            found.append(np.concatenate([np.ravel(part) for part in parts]))
        np.testing.assert_allclose(*found, atol=1e-3)


def test_values_on_the_variables_are_a_start():
    x, target = cp.Variable(30), np.arange(30.0)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [cp.norm(x) <= 1])
    x.value = target / np.linalg.norm(target)
    problem.solve(solver=l2qp.PDQPNET)
    assert problem.solver_stats.extra_stats.history[0].dual_residual < 1e-9
    assert problem.solver_stats.extra_stats.start == "user"


@pytest.mark.parametrize("size", [1e-4, 1e-2, 1.0, 1e3])
def test_squares_and_roots_in_other_units(size):
    z, t = cp.Variable(), cp.Variable()
    for cost, rules, best in (
        (t, [cp.square(z) <= t, z >= size], size**2),
        (-z, [cp.square(z) <= size**2], -size),
        (t / (2 * size) - z, [cp.square(z) <= t], -size / 2),
        (cp.inv_pos(z) + z / size**2, [], 2 / size),
        (size * t, [cp.SOC(size * t, cp.hstack([z - 3, 4])), z <= 0], 5),
    ):
        problem = cp.Problem(cp.Minimize(cost), rules)
        assert problem.solve(solver=l2qp.PDQPNET) == pytest.approx(best, rel=2e-5) and problem.status == cp.OPTIMAL


@pytest.mark.parametrize("atom", [cp.sum_squares, cp.norm1])
def test_cvxpy_may_be_told_to_write_no_quadratic_objective(atom):
    problem = cp.Problem(cp.Minimize(atom((x := cp.Variable(3)) - 1)), [cp.sum(x) <= 0])
    assert problem.solve(solver=l2qp.PDQPNET, use_quad_obj=False) == pytest.approx(3)


def test_a_model_without_cones_gets_the_rows_of_a_qp_solver():
    x = cp.Variable(3, nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.norm1(x - 1) + cp.sum_squares(x)), [cp.sum(x) == 1, x[0] <= x[1]])
    ours, theirs = (problem.get_problem_data(name)[0] for name in (l2qp.PDQPNET, cp.OSQP))
    assert all((ours[key] != theirs[key]).sum() == 0 for key in ("P", "q", "A", "b", "F", "G"))


def test_what_is_refused_is_named_with_a_solver_that_takes_it():
    x, C = cp.Variable(2, name="x"), cp.Variable((2, 2), PSD=True, name="C")
    refused = [
        (cp.norm(x) - cp.sum(cp.log(x)), [], r"log\(x\) needs exponential cones.*CLARABEL"),
        (cp.sum(x), [cp.lambda_max(cp.diag(x)) <= 1], r"lambda_max\(.*needs semidefinite cones.*CLARABEL"),
        (cp.trace(C), [], "C needs semidefinite cones"),
        (x[0], [cp.PowCone3D(x[0], x[1], 1, 0.3)], "needs power cones"),
        (cp.norm(x) + cp.Variable(boolean=True, name="is_on"), [], "variable is_on is integer.*SCIP"),
    ]
    for cost, rules, reason in refused:
        for solver in (l2qp.PDQPNET, "PDQPNET"):
            with pytest.raises(cp.SolverError, match=reason):
                cp.Problem(cp.Minimize(cost), rules).solve(solver=solver)
