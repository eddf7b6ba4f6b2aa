"""Large models through the public calls."""

import cvxpy as cp
import numpy as np
import pytest
import qpsolvers
import scipy.sparse as sp

import l2qp
from l2qp.optimality.certificates import contradiction, is_proof
from l2qp.problem.qp import data_of
from l2qp.solver.plan import steps as plan_steps
from l2qp.solver.settings import Settings
from tests.disguises import in_units
from tests.folding import models
from tests.pretend import DEVICE, pretend_device
from tests.reference import changed

LARGE = {
    "Halpern": lambda: models.denoising(48),
    "MultiplierNewton": lambda: models.doubly_stochastic(70),
    "MultiplierNewton, on the dual": models.classifier,
    "QuasiNewton": models.nonnegative_fit,
}


@pytest.fixture
def used(monkeypatch):
    """The names of the methods that ran on a folded problem."""
    names, started = [], plan_steps.started
    monkeypatch.setattr(plan_steps, "started", lambda *call: names.append(type(call[2]).__name__) or started(*call))
    return names


@pytest.fixture(scope="module")
def picture():
    return l2qp.as_qp(models.denoising(48))


@pytest.mark.parametrize("name", LARGE)
def test_the_method_fits_the_model_and_agrees_with_clarabel(name, used):
    problem = LARGE[name]()
    wanted = problem.solve(cp.CLARABEL)
    multipliers = [rule.dual_value for rule in problem.constraints[:1]]
    assert problem.solve(l2qp.PDQPNET, warm_start=False) == pytest.approx(wanted, rel=2e-6)
    assert used == [name.split(",")[0]]
    for rule, multiplier in zip(problem.constraints, multipliers, strict=False):
        assert np.max(rule.violation()) < 1e-6
        np.testing.assert_allclose(rule.dual_value, multiplier, atol=2e-2)


@pytest.mark.parametrize("name", LARGE)
@pytest.mark.parametrize("units", [(1e6, 1e-3, 1e2), (1e-5, 1e4, 1e-3)])
def test_units_do_not_change_the_answer(name, units):
    qp = l2qp.as_qp(LARGE[name]())
    other, back = in_units(qp, *units)
    result, x = l2qp.solve(other), l2qp.solve(qp).x
    value = lambda x: x @ (qp.Q @ x) / 2 + qp.c @ x  # noqa: E731
    assert result.status == "optimal" and value(back(result.x)) == pytest.approx(value(x), rel=1e-5)


def test_the_papers_solver_folds_only_what_there_is_to_fold(picture, used):
    assert l2qp.solve(l2qp.families.syn((400, 300, 0.3, 0.8))[0], method="pdqp", polish=False).status == "optimal"
    assert not used
    assert l2qp.solve(picture, method="pdqp", polish=False).status == "optimal" and used == ["Pdqp"]


def test_a_folded_solve_has_a_history_that_falls_to_its_answer(picture):
    result = l2qp.solve(picture)
    errors = [max(check[4:]) for check in result.history]
    assert (
        len(errors) > 10
        and errors[0] > 1e-3
        and errors[-1] == max(result.primal_residual, result.dual_residual, result.gap)
    )
    assert np.isfinite(errors).all() and np.diff([check.iteration for check in result.history]).max() <= 48


def test_threads_do_not_change_the_answer(picture, monkeypatch):
    monkeypatch.setattr("l2qp.solver.pdqp.cpu.steps.WORK_PER_THREAD", 1000)
    np.testing.assert_array_equal(l2qp.solve(picture, threads=1).x, l2qp.solve(picture, threads=3).x)


def test_the_steps_run_on_a_device(picture, used):
    with pretend_device():
        result = l2qp.solve(picture, device=DEVICE, eps_abs=1e-3, eps_rel=1e-3)
    assert result.status == "optimal" and result.device.startswith(DEVICE.type) and used == ["Halpern"]


def test_a_solver_keeps_the_folding_and_starts_from_a_near_solution(picture, monkeypatch):
    monkeypatch.setattr(Settings, "allows_working_set", property(lambda _: False))
    solver = l2qp.Solver(picture)
    first = solver.solve()
    monkeypatch.setattr("l2qp.reduce.folding.composite.Matrices.__init__", None)  # No new matrix can be made.
    solver.update(b=picture.b * 1.0001)
    near = solver.solve()
    solver.update(b=l2qp.as_qp(models.denoising(48, seed=1)).b)
    far = solver.solve()
    monkeypatch.undo()
    assert (near.start, far.start) == ("previous", "cold") and near.iterations < first.iterations
    assert far.objective == pytest.approx(l2qp.solve(solver.qp).objective, rel=1e-6)


def test_a_far_problem_is_not_given_to_the_working_set_method(monkeypatch):
    monkeypatch.setattr("l2qp.solver.plan.pivoting.SMALL_STAKE", 0)
    monkeypatch.setattr("l2qp.solver.working_set.engine.Engine.solve", None)
    solver = l2qp.Solver(models.doubly_stochastic(70))
    for seed in range(3):
        solver.update(b=l2qp.as_qp(models.doubly_stochastic(70, seed)).b)
        assert solver.solve().status == "optimal"


def test_a_solution_as_the_start_needs_no_step(picture):
    first = l2qp.solve(picture)
    again = l2qp.solve(picture, x0=first.x, y0=first.y)
    assert (again.status, again.start, again.iterations) == ("optimal", "user", 0)


@pytest.mark.parametrize("name", LARGE)
def test_limits_end_a_solve_with_a_whole_point(name):
    qp = l2qp.as_qp(LARGE[name]())
    result = l2qp.solve(qp, max_iter=3)
    assert (result.status, result.iterations) == ("iteration_limit", 3) and np.isfinite(np.r_[result.x, result.y]).all()
    assert l2qp.solve(qp, time_limit=1e-4).status == "time_limit"


@pytest.mark.parametrize("options", [{}, {"polish": False}], ids=str)
def test_infeasible_models_get_a_proof(options):
    rules = lambda X: [cp.abs(cp.diff(X, axis=0)) <= 0.01, X[0] == 0, X[8] == 1]  # noqa: E731
    plan = l2qp.as_qp(models.doubly_stochastic(70))
    for qp in (
        l2qp.as_qp(models.denoising(48, rules=rules)),
        changed(plan, u=np.where(plan.Q.diagonal(), np.inf, 0.01)),
    ):
        result = l2qp.solve(qp, **options)
        assert result.status == "infeasible"
        assert is_proof(contradiction(data_of(qp), result.certificate, np.zeros(qp.n), Settings().tolerance))


@pytest.mark.parametrize("options", [{}, {"polish": False}], ids=str)
def test_an_unbounded_model_gets_a_direction(options):
    X = cp.Variable((48, 48))
    qp = l2qp.as_qp(cp.Problem(cp.Minimize(cp.norm1(cp.diff(X, axis=0)) + cp.norm1(cp.diff(X, axis=1)) - cp.sum(X))))
    result = l2qp.solve(qp, **options)
    assert result.status == "unbounded" and qp.c @ result.certificate < 0 <= (qp.A @ result.certificate).min() + 1e-9


def test_arrays_fold_as_cvxpy_does(used):
    """Transport with its bounds given as bounds, so that only its shape calls for Newton steps."""
    rng, side = np.random.default_rng(0), 80
    A = sp.vstack([sp.kron(sp.eye(side), np.ones((1, side))), sp.kron(np.ones((1, side)), sp.eye(side))], "csc")
    P, q = sp.eye(side**2, format="csc"), rng.random(side**2)
    problem = qpsolvers.Problem(P, q, A=A, b=np.ones(2 * side), lb=np.zeros(side**2))
    assert qpsolvers.solve_problem(problem, "l2qp").is_optimal(1e-4) and used == ["MultiplierNewton"]


def test_with_nothing_to_fold_pdqp_is_the_papers_solver_whatever_the_shape(monkeypatch):
    monkeypatch.setattr("l2qp.solver.plan.steps.started", None)
    result = l2qp.solve(l2qp.families.syn((100, 600, 0.5, 0.9))[0], method="pdqp", polish=False)
    assert result.status == "optimal"
