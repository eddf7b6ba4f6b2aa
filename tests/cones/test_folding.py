"""Cones that become costs on norms, and cones that become QPs."""

import cvxpy as cp
import numpy as np
import pytest

import l2qp
from l2qp.problem.qp import data_of
from l2qp.reduce.folding.composite import Matrices
from l2qp.reduce.folding.folding import Folding
from l2qp.reduce.squares import squares_in
from l2qp.solver.iterating.folded import cold_point, methods_for, primal_dual_steps
from l2qp.solver.iterating.loop import Outcome
from l2qp.solver.iterating.starts import started
from l2qp.solver.run.clock import Clock
from l2qp.solver.run.record import Run
from l2qp.solver.settings import Settings
from tests.cones import models
from tests.cones.reference import assert_solves

RNG = np.random.default_rng(1)
A, B = RNG.normal(size=(15, 10)), RNG.normal(size=15)


@np.errstate(all="ignore")
def solve_folded(problem, method_for):
    data = data_of(qp := l2qp.as_qp(problem))
    folding, run = Folding(data, Matrices(data.Q, data.A)), Run(data, Settings(), Clock(None), qp.constant)
    assert (
        started(folding, run, method_for(folding.problem, run), cold_point(folding.problem), {}).repeat()
        is Outcome.SOLVED
    )
    assert_solves(qp, result := run.result(l2qp.Status.OPTIMAL), problem.solve(solver=cp.CLARABEL))
    return folding.problem, result


@pytest.mark.parametrize("name", models.FOLDING)
def test_heads_fold_and_the_steps_solve_the_original(name):
    folded, _ = solve_folded(models.FOLDING[name](), lambda folded, run: primal_dual_steps(folded, run, None))
    assert folded.groups.is_head.sum() == (4 if name == "some heads stay" else 0)


@pytest.mark.parametrize("threads", [1, 2])
def test_a_picture_is_denoised_without_a_factorisation(threads, monkeypatch):
    monkeypatch.setattr("l2qp.solver.pdqp.cpu.steps.WORK_PER_THREAD", 100)
    problem = models.total_variation(np.tile(models.PICTURE, (4, 4)))
    result = l2qp.solve(problem, method="halpern", polish=False, threads=threads)
    assert_solves(l2qp.as_qp(problem), result, problem.solve(solver=cp.CLARABEL))
    assert result.iterations < 5000


def disguised(x, b=B):
    fit = cp.norm(A @ x - b)
    return {
        "squared": (3 * fit**2 + cp.norm1(x), []),
        "two squares and a cone": (fit**2 + cp.square(cp.norm(x - 1)), [cp.norm(x) <= 0.3]),
        "whole": (0.01 * fit + 7, [x >= 0, cp.sum(x) == 1]),
        "exact fit": (cp.norm(A[:4] @ x - b[:4]), []),
    }


@pytest.mark.parametrize("name", disguised(cp.Variable(10)))
def test_a_qp_in_disguise_is_solved_as_one(name):
    cost, rules = disguised(cp.Variable(10))[name]
    problem = cp.Problem(cp.Minimize(cost), rules)
    result = l2qp.solve(qp := l2qp.as_qp(problem))
    assert_solves(qp, result, problem.solve(solver=cp.CLARABEL))
    assert ("active_set" in [method.name for method in result.methods]) == ("cone" not in name)
    assert l2qp.solve(qp, result.x, result.y).start == "user"


def test_a_norm_that_is_not_all_of_the_objective_or_is_limited_stays_a_cone():
    fit = cp.norm(A @ (x := cp.Variable(10)) - B)
    for problem in (cp.Problem(cp.Minimize(fit + x[0])), cp.Problem(cp.Minimize(fit**2 + x[0]), [fit <= 9])):
        assert squares_in(data_of(l2qp.as_qp(problem))) is None


def test_a_disguised_qp_has_proofs_in_the_rows_and_variables_that_were_posed():
    x, free = cp.Variable(10), cp.Variable()
    qp = l2qp.as_qp(cp.Problem(cp.Minimize(cp.norm(A @ x - B)), [cp.sum(x) >= 1, cp.sum(x) <= 0]))
    y = l2qp.solve(qp).certificate
    assert np.abs(qp.A.T @ y).max() < 1e-12 and qp.b @ y > 0.5
    qp = l2qp.as_qp(cp.Problem(cp.Minimize(cp.norm(A @ x - B) ** 2 + free)))
    ray = l2qp.solve(qp).certificate
    assert qp.c @ ray == pytest.approx(-1) and np.abs(qp.A @ ray).max() < 1e-12


def test_a_model_of_disguised_qps_starts_them():
    shifts = 0.1 * np.random.default_rng(0).normal(size=(21, 15))
    members = [l2qp.as_qp(cp.Problem(cp.Minimize(disguised(cp.Variable(10), B + s)["squared"][0]))) for s in shifts]
    model = l2qp.train(members[:20], steps=20)
    guess, exact = model.predict(members[20]), l2qp.solve(members[20])
    assert not guess.note and np.abs(guess.x - exact.x).max() < 0.2 * np.abs(exact.x).max()
    assert_solves(members[20], l2qp.solve(members[20], model=model), exact.objective)


@pytest.mark.parametrize("variation", ["plain", "weights, centers and an intercept"])
def test_a_group_lasso_takes_newton_steps_on_its_multipliers(variation):
    rng, W, intercept = np.random.default_rng(2), cp.Variable((4, 80)), cp.Variable(nonneg=True)
    X, is_plain = rng.normal(size=(70, 320)), variation == "plain"
    fit = X @ cp.vec(W, "F") - X[:, :12].sum(1) - rng.normal(size=70) + (0 if is_plain else intercept - 3)
    penalty = 40 * cp.mixed_norm(W.T) if is_plain else rng.uniform(9, 30, 80) @ cp.norm(-2 * W - 0.05, axis=0)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(fit) + penalty))
    _, result = solve_folded(problem, lambda folded, run: next(methods_for(folded, run)))
    assert [method.name for method in result.methods] == ["multiplier_newton"] and result.iterations < 40
