import inspect
from functools import partial

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.tests import solver_test_helpers as standard
from cvxpy.tests import test_qp_solvers

import l2qp

TIGHT = {"eps_abs": 1e-10, "eps_rel": 1e-10, "max_iter": 10**6}


def random_problem(seed):
    rng = np.random.default_rng(seed)
    x, X = cp.Variable(6), cp.Variable((2, 3), bounds=[-0.2, 0.4])
    fit = cp.sum_squares(rng.normal(size=(9, 6)) @ x - rng.normal(size=9)) + cp.sum_squares(X - rng.normal(size=(2, 3)))
    constraints = [x >= 0, 2 * x[:3] <= 0.5, cp.sum(x) == 1, rng.normal(size=(3, 6)) @ x <= 0.5, X[0] <= x[3:]]
    return cp.Problem(cp.Maximize(3 - fit), constraints)


def values(problem):
    duals = [constraint.dual_value for constraint in problem.constraints]
    return np.concatenate([np.ravel(v) for v in (problem.value, *(v.value for v in problem.variables()), *duals)])


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.usefixtures("either_path")
def test_it_agrees_with_osqp_in_x_objective_and_duals(seed):
    mine, theirs = random_problem(seed), random_problem(seed)
    mine.solve(solver=l2qp.PDQPNET)
    theirs.solve(solver=cp.OSQP, **TIGHT)
    np.testing.assert_allclose(values(mine), values(theirs), atol=1e-6)
    stats = mine.solver_stats
    assert stats.solver_name == "PDQPNET" and stats.num_iters == stats.extra_stats.iterations > 0
    assert stats.solve_time > 0 and mine.solution.opt_val == pytest.approx(mine.value)


# Without those that ask for native bounds, which are off.
STANDARD = [
    *(getattr(standard.StandardTestLPs, f"test_lp_{k}") for k in range(7)),
    *(
        getattr(standard.StandardTestQPs, name)
        for name in dir(standard.StandardTestQPs)
        if name.startswith("test_qp") and "bound_attr" not in name
    ),
    standard.StandardTestInfeasibleProblems.test_lp_ineq_constraints,
    standard.StandardTestInfeasibleProblems.test_lp_eq_constraints,
]


@pytest.mark.parametrize("test", STANDARD, ids=lambda test: test.__name__)
def test_cvxpys_standard_problems(test):
    test(solver=l2qp.PDQPNET)


def qp_suite():
    """cvxpy's own tests of any QP solver. Before its release 1.10, they are the methods of a class."""
    if hasattr(test_qp_solvers, "TestQp"):
        suite = test_qp_solvers.TestQp()
        suite.setUp()
        suite.solvers = [l2qp.PDQPNET]
        return [suite.test_all_solvers, suite.test_parametric, suite.test_square_param]
    tests = [test for name, test in vars(test_qp_solvers).items() if name.startswith("test_")]
    general = [test for test in tests if list(inspect.signature(test).parameters) == ["solver", "use_quad_obj"]]
    calls = [partial(test, l2qp.PDQPNET, False) for test in general]
    return [*calls, partial(test_qp_solvers.test_parametric, l2qp.PDQPNET), test_qp_solvers.test_square_param]


def test_cvxpys_qp_suite(monkeypatch):
    solve, used = cp.Problem.solve, []

    def with_l2qp(problem, *arguments, **options):
        value = solve(problem, *arguments, **options | {"solver": l2qp.PDQPNET})
        used.append(problem.solver_stats.solver_name)
        return value

    monkeypatch.setattr(cp.Problem, "solve", with_l2qp)
    for test in qp_suite():
        test()
    assert set(used) == {"PDQPNET"} and len(used) > 20


@pytest.mark.filterwarnings("ignore:.*not DPP")
@pytest.mark.parametrize("options", [{}, {"ignore_dpp": True}, {"use_quad_obj": False}])
@pytest.mark.parametrize("has_cone", [False, True])
def test_a_problem_that_is_not_dpp_follows_its_parameters(options, has_cone):
    x, a, b = cp.Variable(3), cp.Parameter(nonneg=True), cp.Parameter(3)
    rules = [cp.sum(x) == a, cp.multiply(a * b, x) <= 1, *[cp.norm(x) <= 1.3 * a] * has_cone]
    problem = cp.Problem(cp.Minimize(a * cp.sum_squares(x - a * b)), rules)
    for a.value, b.value in [(1, [1, 0, -2]), (2, [0, 3, 1]), (2, [0, 3, 1]), (0.5, [2, 2, -4])]:
        problem.solve(solver=l2qp.PDQPNET, **options)
        mine, theirs = values(problem), cp.Problem(problem.objective, rules)
        theirs.solve(solver=cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
        np.testing.assert_allclose(mine, values(theirs), rtol=1e-3, atol=1e-3)


def test_a_long_horizon_is_kept_from_the_backend_whose_memory_is_quadratic():
    x = cp.Variable((4, 1000))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 1)), [x[:, 1:] == np.full((4, 4), 0.25) @ x[:, :-1]])
    assert type(problem.get_problem_data(l2qp.PDQPNET)[0]["param_prob"]).__name__ == "ParamConeProg"


def test_rows_on_one_variable_become_bounds():
    x = cp.Variable(3)
    qp = l2qp.as_qp(cp.Problem(cp.Minimize(cp.sum_squares(x) + 4), [x >= 0, 2 * x[0] <= 3, cp.sum(x) == 1]))
    assert (list(qp.l), list(qp.u), list(qp.I_y), qp.constant) == ([0] * 3, [1.5, np.inf, np.inf], [False], 4)
    assert qp.I_l.all() and list(qp.I_u) == [True, False, False]


def test_a_snapshot_keeps_the_parameters_it_was_taken_at():
    x, target = cp.Variable(), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.square(x) - 2 * target * x))
    with pytest.raises(l2qp.ProblemError, match="has no value"):
        l2qp.as_qp(problem)
    target.value = 1.0
    snapshot = l2qp.as_qp(problem)
    target.value = 5.0
    assert l2qp.solve(snapshot).x == pytest.approx([1]) and l2qp.solve(problem).x == pytest.approx([5])


@pytest.mark.usefixtures("either_path")
def test_a_re_solve_starts_from_the_previous_solution_unless_told_not_to():
    x, target = cp.Variable(5), cp.Parameter(5, value=np.arange(5.0))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [x >= 0, cp.sum(x) == 3])
    starts = []
    for warm in (True, True, False):
        target.value = target.value + 0.01 * np.arange(5)
        problem.solve(solver=l2qp.PDQPNET, warm_start=warm)
        starts.append(problem.solver_stats.extra_stats.start)
    assert starts == ["cold", "previous", "cold"]


def test_a_proof_of_infeasibility_reaches_rows_that_became_bounds():
    x = cp.Variable(2)
    for third in (cp.sum(x) <= 1, x[0] <= 0.5):
        problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), [x >= 1, third])
        problem.solve(solver=l2qp.PDQPNET)
        lower, upper = (constraint.dual_value for constraint in problem.constraints)
        assert problem.status == "infeasible" and upper > 0
        np.testing.assert_allclose(lower, [upper, upper * (third.args[1].value == 1)], atol=1e-9)


def test_statuses():
    x = cp.Variable(2)
    unbounded = cp.Problem(cp.Maximize(x[0]), [x[0] >= x[1]])
    assert unbounded.solve(solver=l2qp.PDQPNET) == np.inf and unbounded.status == "unbounded"
    limited = random_problem(0)
    with pytest.warns(UserWarning, match="inaccurate"):
        limited.solve(solver=l2qp.PDQPNET, max_iter=3, use_quad_obj=True)
    assert limited.status == "user_limit" and limited.variables()[0].value is not None


def test_infinite_sides_and_a_non_symmetric_wrapped_matrix():
    x = cp.Variable(2)
    cost = cp.quad_form(x, cp.psd_wrap(np.array([[2.0, 2], [0, 2]]))) - 6 * cp.sum(x)
    problem = cp.Problem(cp.Minimize(cost), [x <= np.array([np.inf, 5]), x[0] + x[1] <= np.inf])
    assert problem.solve(solver=l2qp.PDQPNET) == pytest.approx(-6)
    assert not problem.constraints[0].dual_value.any() and problem.constraints[1].dual_value == 0


def test_errors_become_the_hosts_own_with_their_message():
    x = cp.Variable(2)
    with pytest.raises(cp.SolverError, match="not convex"):
        cp.Problem(cp.Minimize(cp.quad_form(x, cp.psd_wrap(np.diag([1.0, -1]))))).solve(solver=l2qp.PDQPNET)
    with pytest.raises(cp.SolverError, match="did you mean 'eps_abs'"):
        random_problem(0).solve(solver=l2qp.PDQPNET, eps_abss=1)
    for problem in (cp.Problem(cp.Minimize(cp.exp(x[0]))), cp.Problem(cp.Minimize(cp.Variable(boolean=True)))):
        with pytest.raises(l2qp.ProblemError, match="cannot write this problem for l2qp"):
            l2qp.as_qp(problem)
