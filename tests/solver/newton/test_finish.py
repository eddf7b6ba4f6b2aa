import numpy as np
import pytest
import scipy.sparse as sp

import l2qp
from l2qp.linalg import system as systems
from l2qp.linalg.meter import Unlimited
from l2qp.problem.qp import data_of
from l2qp.solver.newton import interior_point
from l2qp.solver.newton.finish import Finish
from tests.reference import assert_optimal, changed, planted

pytestmark = pytest.mark.usefixtures("general_loop")

SHAPES = {
    "coupled": lambda: planted(0, 40, 25)[0],
    "diagonal Q": lambda: l2qp.families.syn((60, 15, 0.4, 0.8))[0],
    "slack variables": lambda: l2qp.families.svm(80, 10)[0],
    "no rows": lambda: planted(1, 10, 0)[0],
    "fills in": lambda: changed(qp := l2qp.families.syn((900, 700, 0.008, 0.8))[0], Q=qp.Q),
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("kind", [systems.Direct, systems.MatrixFree])
def test_every_system_solves_the_newton_equations_without_refinement(kind, shape):
    qp, rng = SHAPES[shape](), np.random.default_rng(0)
    system = kind(data_of(qp).Q, data_of(qp).A, Unlimited())
    shifts, side = rng.uniform(0.5, 1, qp.n + qp.m) * np.repeat([1, -1], [qp.n, qp.m]), rng.normal(size=qp.n + qp.m)
    assert system.factor(shifts)
    K = sp.block_array([[qp.Q, qp.A.T], [qp.A, None]]) + sp.diags_array(shifts)
    assert np.abs(K @ system.solve(side, np.inf)[0] - side).max() < (1e-3 if kind is systems.MatrixFree else 1e-10)


def test_no_first_order_step_is_taken_where_newton_steps_are_cheap():
    qp = l2qp.families.mpc(5, 2, 30)[0]
    result = l2qp.solve(qp)
    assert_optimal(qp, result)
    assert {check.phase for check in result.history} == {"start", "finish"} and result.iterations < 20
    assert "steps" in {check.phase for check in l2qp.solve(qp, method="halpern").history}


def test_the_iteration_limit_holds_within_a_batch_of_newton_steps():
    result = l2qp.solve(l2qp.families.svm(80, 10)[0], max_iter=3)
    assert (result.status, result.iterations) == ("iteration_limit", 3) and result.gap < result.history[
        0
    ].primal_residual * 9


def test_a_better_start_needs_fewer_factorisations():
    qp = l2qp.families.portfolio(400, 8)[0]
    cold = l2qp.solve(qp, model=None)
    noise = 1 + 1e-4 * np.random.default_rng(0).normal(size=qp.n)
    warm = l2qp.solve(qp, cold.x * noise, cold.y)
    assert_optimal(qp, warm)
    assert warm.factorizations == 1 < cold.factorizations and warm.iterations <= 2


def test_where_factoring_is_too_dear_the_finish_is_matrix_free(monkeypatch):
    monkeypatch.setattr(systems.symbolic, "_analyze", lambda K, tree: (0, 0, 0, 0, 0, 0, np.inf))
    monkeypatch.setattr(systems, "KRYLOV_CALL_WORK", 0)
    n = 400
    Q = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (n, n))
    qp = l2qp.QP(Q, np.random.default_rng(0).normal(size=n), np.ones(n), 1, I_y=False)
    result, plain = (l2qp.solve(qp, model=None, method="halpern", polish=polish) for polish in (True, False))
    assert_optimal(qp, result)
    assert result.factorizations == 0 and result.history[-1].phase == "finish" and result.iterations < plain.iterations


def test_a_finish_that_fails_hands_back_to_the_steps(monkeypatch):
    monkeypatch.setattr(interior_point, "_advance", lambda *_: (0, False))
    monkeypatch.setattr(systems.Direct, "solve", lambda self, side, tolerance: (1e3 * np.cos(side), 0.0))
    monkeypatch.setattr(systems.Direct, "solve_unshifted", lambda self, side, *_: 1e3 * np.cos(side))
    qp, _ = planted(2, 30, 20)
    result = l2qp.solve(qp)
    assert_optimal(qp, result)
    assert result.factorizations > 0


def test_the_finish_never_makes_an_answer_worse(monkeypatch):
    monkeypatch.setattr(Finish, "least_face_work", lambda _: np.inf)
    monkeypatch.setattr("l2qp.solver.plan.interior.InteriorPointSteps.bid", lambda _: None)
    monkeypatch.setattr(systems.Direct, "solve", lambda self, side, tolerance: (np.ones(len(side)), 0.0))
    monkeypatch.setattr(systems.Direct, "solve_unshifted", lambda self, side, *_: np.ones(len(side)))
    qp, _ = planted(2, 30, 20)
    spoiled = l2qp.solve(qp, model=None)
    assert spoiled.factorizations > 0
    np.testing.assert_array_equal(spoiled.x, l2qp.solve(qp, model=None, polish=False).x)
