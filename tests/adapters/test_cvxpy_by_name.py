"""The name "PDQPNET", and the values of Variables as a start."""

import copy
import pickle
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.reductions.solvers.qp_solvers.qp_solver import QpSolver

import l2qp
from tests.adapters.test_cvxpy import random_problem


def start_of(problem, **options):
    problem.solve(solver="PDQPNET", **options)
    assert problem.status == "optimal"
    return problem.solver_stats.extra_stats.start


@pytest.mark.parametrize(
    "how", [{"solver": "PDQPNET"}, {"solver": "pdqpnet"}, {"solver_path": [("PDQPNET", {"threads": 1})]}]
)
def test_the_name_solves(how):
    problem = random_problem(0)
    assert problem.solve(**how) == pytest.approx(random_problem(0).solve(solver=cp.CLARABEL))
    assert problem.solver_stats.solver_name == "PDQPNET"


def test_it_is_never_chosen_by_default():
    x = cp.Variable(2, nonneg=True)
    for objective, expected in ((cp.sum_squares(x), "OSQP"), (cp.sum(x), "CLARABEL"), (cp.norm(x), "CLARABEL")):
        (problem := cp.Problem(cp.Minimize(objective))).solve()
        assert problem.solver_stats.solver_name == expected


def test_other_cones_and_integers_are_refused_by_name_and_a_path_goes_on():
    x = cp.Variable(2)
    conic = cp.Problem(cp.Minimize(cp.sum(x)), [cp.sum(cp.exp(-x - 1)) <= 2])
    for problem in (conic, cp.Problem(cp.Minimize(cp.Variable(boolean=True)))):
        with pytest.raises(cp.SolverError, match="l2qp takes linear constraints and second-order cones"):
            problem.solve(solver=l2qp.PDQPNET)
    assert conic.solve(solver_path=[l2qp.PDQPNET, "CLARABEL"]) == pytest.approx(-2)


def test_the_solver_object_is_its_own_name_and_registers_it_in_a_worker():
    assert isinstance(l2qp.PDQPNET, QpSolver) and l2qp.PDQPNET == l2qp.PDQPNET.name() == "PDQPNET"
    assert copy.deepcopy(l2qp.PDQPNET) is l2qp.PDQPNET
    worker = (
        "import sys, types, pickle, cvxpy;"
        "listed = sys.modules['skfolio.optimization.convex._base'] = types.SimpleNamespace(INSTALLED_SOLVERS=[]);"
        "name = pickle.load(sys.stdin.buffer); "
        "print(name in cvxpy.installed_solvers(), name in listed.INSTALLED_SOLVERS)"
    )
    assert subprocess.check_output([sys.executable, "-c", worker], input=pickle.dumps(l2qp.PDQPNET)) == b"True True\n"


def model():
    """With Variables that cvxpy replaces, and auxiliary ones that the user cannot set."""
    rng, x, S = np.random.default_rng(0), cp.Variable(8, nonneg=True), cp.Variable((3, 3), symmetric=True)
    X, target = cp.Variable((2, 3), bounds=[-0.3, 0.4]), cp.Parameter(12, value=rng.normal(size=12))
    fits = (rng.normal(size=(12, 8)) @ x - target, S - rng.normal(size=(3, 3)), X - rng.normal(size=(2, 3)))
    cost = sum(map(cp.sum_squares, fits)) + 0.3 * cp.norm1(x - 0.1)
    return cp.Problem(cp.Minimize(cost), [cp.sum(x) == 1, X[0] <= S[0]])


@pytest.mark.usefixtures("either_path")
def test_values_that_the_user_set_are_a_start():
    solved, problem = model(), model()
    assert start_of(solved) == "cold"
    for warm_start, expected in ((False, "cold"), (True, "user")):
        problem = model()
        for mine, theirs in zip(problem.variables(), solved.variables(), strict=True):
            mine.value = theirs.value
        assert start_of(problem, warm_start=warm_start) == expected and problem.value == pytest.approx(solved.value)
    assert problem.solver_stats.num_iters <= 1 < solved.solver_stats.num_iters


@pytest.mark.usefixtures("either_path")
def test_values_that_l2qp_left_are_not_the_users_and_poor_ones_lose():
    problem = model()
    assert [start_of(problem), start_of(problem)] == ["cold", "previous"]
    assert start_of(cp.Problem(problem.objective, problem.constraints)) == "cold"
    for each, expected in ((problem, "previous"), (model(), "cold")):
        each.variables()[0].value = np.full(8, 1e3)
        assert start_of(each) == expected and "not the best" in each.solver_stats.extra_stats.start_note


def test_a_method_does_not_reach_the_other_solvers_of_a_path():
    x, path = cp.Variable(), [l2qp.PDQPNET, "CLARABEL"]
    assert abs(cp.Problem(cp.Maximize(cp.log(x)), [x <= 1]).solve(method="pdqp", solver_path=path)) < 1e-6
    problem = cp.Problem(cp.Minimize(cp.abs(x - 1)))
    problem.solve(method="pdqp", polish=False, solver_path=path)
    assert problem.solver_stats.extra_stats.methods[0].name == "pdqp"
