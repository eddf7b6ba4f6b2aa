"""Every option of the manual arrives through both hosts. Wrappers and renamings in cvxpy lose as little as can be."""

import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import qpsolvers
from cvxpy.reductions.chain import Chain

import l2qp
from l2qp.reduce.softening import Penalty
from l2qp.session import Session

VALUES = {
    "model": None,
    "eps_abs": 1e-4,
    "eps_rel": 1e-5,
    "time_limit": 99.0,
    "max_iter": 999,
    "method": "halpern",
    "algorithm": "pdqp",
    "polish": False,
    "primal_weight": 2.0,
    "soft": Penalty.parse(3.0),
    "nearest": True,
    "device": "cpu",
    "backend": "torch",
    "threads": 1,
    "memory_limit": 1e6,
    "verbose": True,
    "callback": lambda _: False,
}


def nearest_point():
    x = cp.Variable(3)
    return x, cp.Problem(cp.Minimize(cp.sum_squares(x - [1, 2, -3])), [x >= 0, cp.sum(x) <= 2])


def test_these_are_the_options_of_the_manual():
    table = (Path(__file__).parents[2] / "docs/api.md").read_text().split("## Options")[1].split("\n## ")[0]
    assert {name for cell in re.findall(r"^\| (`.*?) \|", table, re.M) for name in cell.split("`")[1::2]} == {*VALUES}


@pytest.mark.parametrize("host", ["cvxpy", "qpsolvers"])
@pytest.mark.parametrize("name", VALUES)
def test_an_option_arrives(name, host, monkeypatch):
    sessions, solve = [], Session.solve
    monkeypatch.setattr(Session, "solve", lambda self, *given: sessions.append(self) or solve(self, *given))
    monkeypatch.setattr("l2qp_qpsolvers.interface.can_stack", lambda *_: False)
    option = {name: VALUES[name]}
    if host == "qpsolvers":
        qpsolvers.solve_qp(np.eye(2), np.ones(2), -np.ones((1, 2)), np.zeros(1), solver="l2qp", **option)
    elif name in ("soft", "nearest"):
        with pytest.raises(cp.SolverError, match=f"{name} is not an option here"):
            nearest_point()[1].solve(solver=l2qp.PDQPNET, **option)
        return
    else:
        nearest_point()[1].solve(solver=l2qp.PDQPNET, **option)
    holder = sessions[0] if name == "model" else sessions[0].settings
    assert getattr(holder, "method" if name == "algorithm" else name) == VALUES[name]


def test_the_two_names_of_the_method_must_agree():
    qp = l2qp.QP([[1]], [1])
    assert l2qp.solve(qp, method="pdqp", algorithm="pdqp").status == "optimal"
    with pytest.raises(l2qp.OptionError, match="one option"):
        l2qp.solve(qp, method="halpern", algorithm="pdqp")
    with pytest.raises(l2qp.OptionError, match="algorithm must be one of"):
        l2qp.solve(qp, algorithm="simplex")


@pytest.mark.parametrize("on_a_thread", [False, True])
def test_a_wrapper_does_not_lose_the_start(on_a_thread, monkeypatch):
    inner = type(l2qp.PDQPNET).solve_via_data

    def solve_via_data(*arguments):
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(inner, *arguments).result() if on_a_thread else inner(*arguments)

    monkeypatch.setattr(type(l2qp.PDQPNET), "solve_via_data", solve_via_data)
    x, problem = nearest_point()
    x.value = np.array([0.5, 1.5, 0])
    problem.solve(solver=l2qp.PDQPNET)
    assert problem.solver_stats.extra_stats.start == "user"


def test_a_cvxpy_without_an_internal_name_loses_the_start_alone(monkeypatch):
    x, problem = nearest_point()
    data, chain, inverse = problem.get_problem_data(l2qp.PDQPNET)
    x.value = np.array([0.5, 1.5, 0])
    with monkeypatch.context() as patch:
        patch.delattr(Chain, "compose_var_id_map")
        problem.unpack_results(chain.solve_via_data(problem, data, warm_start=True), chain, inverse)
    assert problem.value == pytest.approx(9.5) and "cannot be read" in problem.solver_stats.extra_stats.start_note


@pytest.mark.parametrize(
    ("removal", "outcome"),
    [
        ("sys.modules['cvxpy.reductions.solvers.defines'] = None", "optimal"),
        ("del cp.reductions.solution.failure_solution", "does not work with this version of cvxpy"),
        ("del cp.reductions.solvers.qp_solvers.qp_solver.QpSolver", "does not work with this version of cvxpy"),
    ],
)
def test_a_cvxpy_that_lacks_more_still_solves_or_says_why(removal, outcome):
    program = f"""
import sys, cvxpy as cp
kept = dict(sys.modules)
{removal}
import l2qp
sys.modules.update(kept)
problem = cp.Problem(cp.Minimize(cp.square(cp.Variable() - 1)))
try:
    problem.solve(solver=l2qp.PDQPNET)
    print(problem.status)
except (cp.SolverError, l2qp.Error) as error:
    print(error)
"""
    assert outcome in subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout
