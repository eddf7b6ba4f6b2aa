import numpy as np
import pytest
import scipy.sparse as sp

import l2qp
from l2qp.linalg import ldl, qdldl_symbols, symbolic
from l2qp.linalg import system as systems
from l2qp.problem.qp import data_of
from l2qp.solver.clock import Clock
from l2qp.solver.newton.finish import Finish
from l2qp.solver.run import Run
from l2qp.solver.settings import Settings
from tests.reference import assert_optimal, changed, planted

pytestmark = pytest.mark.usefixtures("general_loop")

SHAPES = {
    "coupled": lambda: planted(0, 40, 25)[0],
    "diagonal Q": lambda: l2qp.families.syn((60, 15, 0.4, 0.8))[0],
    "slack variables": lambda: l2qp.families.svm(80, 10)[0],
    "no rows": lambda: planted(1, 10, 0)[0],
    "fills in": lambda: changed(qp := l2qp.families.syn((900, 700, 0.008, 0.8))[0], Q=qp.Q),
}


def newton_error(kind, qp):
    data, rng = data_of(qp), np.random.default_rng(0)
    system = kind(data.Q, data.A, Run(data, Settings(), Clock(None)))
    p, d, side = rng.uniform(0.5, 1, qp.n), rng.uniform(0.5, 1, qp.m), rng.normal(size=qp.n + qp.m)
    assert system.factor(2 * p, 3 * d) and system.factor(p, d)
    K = np.block([[qp.Q.toarray() + np.diag(p), -qp.A.T.toarray()], [qp.A.toarray(), np.diag(d)]])
    return np.abs(K @ system._solve(side.copy()) - side).max(), system


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("kind", [systems.Sparse, systems.Dense, systems.MatrixFree])
def test_every_system_solves_the_newton_equations_without_refinement(kind, shape):
    assert newton_error(kind, SHAPES[shape]())[0] < (1e-3 if kind is systems.MatrixFree else 1e-10)


@pytest.mark.skipif(not qdldl_symbols.LIBRARY, reason="qdldl does not export its C functions here")
def test_a_matrix_that_fills_in_gets_a_dense_tail():
    assert isinstance(newton_error(systems.Sparse, SHAPES["fills in"]())[1]._ldl._factor, ldl.WithDenseTail)


def test_the_python_class_of_qdldl_stands_in_for_its_c_functions(monkeypatch):
    monkeypatch.setattr(qdldl_symbols, "LIBRARY", None)
    error, system = newton_error(systems.Sparse, SHAPES["coupled"]())
    assert error < 1e-10 and isinstance(system._ldl._factor, ldl.ByClass)
    qp = l2qp.families.mpc(5, 2, 30)[0]
    assert_optimal(qp, l2qp.solve(qp))


def test_the_fill_count_is_that_of_the_factor():
    data = data_of(SHAPES["slack variables"]())
    indptr, indices, _ = symbolic.lower_kkt(data.Q, data.A)
    lower = sp.csr_array((np.random.default_rng(0).uniform(1, 2, len(indices)), indices, indptr)).toarray()
    factor = np.linalg.cholesky(lower + lower.T + 500 * np.eye(len(lower)))
    fill, _ = symbolic.count_fill(indptr, indices, *np.empty((3, len(lower)), np.int64))
    assert fill == np.count_nonzero(factor) - len(lower)


def test_a_better_start_needs_fewer_factorisations():
    qp = l2qp.families.portfolio(400, 8)[0]
    cold = l2qp.solve(qp, model=None)
    noise = 1 + 1e-4 * np.random.default_rng(0).normal(size=qp.n)
    warm = l2qp.solve(qp, cold.x * noise, cold.y)
    assert_optimal(qp, warm)
    assert warm.factorizations == 1 < cold.factorizations and warm.iterations <= 2


def test_where_factoring_is_too_dear_the_finish_is_matrix_free(monkeypatch):
    def dear(self, Q, A, run, order):
        systems.System.__init__(self, Q, A, run)
        self.factor_work = self.solve_work = np.inf

    monkeypatch.setattr(systems.Sparse, "__init__", dear)
    monkeypatch.setattr(systems, "MAX_DENSE_ENTRIES", 0)
    monkeypatch.setattr(systems, "CALL_WORK", 0)
    n = 400
    Q = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (n, n))
    qp = l2qp.QP(Q, np.random.default_rng(0).normal(size=n), np.ones(n), 1, I_y=False)
    result, plain = l2qp.solve(qp, model=None), l2qp.solve(qp, model=None, polish=False)
    assert_optimal(qp, result)
    assert result.factorizations == 0 and result.history[-1].phase == "finish" and result.iterations < plain.iterations


def test_a_finish_that_fails_hands_back_to_the_steps(monkeypatch):
    monkeypatch.setattr(systems.System, "solve", lambda self, side, tolerance: (1e3 * np.cos(side), 0.0))
    monkeypatch.setattr(systems.System, "solve_unshifted", lambda self, side, *_: 1e3 * np.cos(side))
    qp, _ = planted(2, 30, 20)
    result = l2qp.solve(qp)
    assert_optimal(qp, result)
    assert result.factorizations > 0


def test_the_finish_never_makes_an_answer_worse(monkeypatch):
    monkeypatch.setattr(Finish, "due", lambda self, error: False)
    monkeypatch.setattr(systems.System, "solve", lambda self, side, tolerance: (np.ones(len(side)), 0.0))
    monkeypatch.setattr(systems.System, "solve_unshifted", lambda self, side, *_: np.ones(len(side)))
    qp, _ = planted(2, 30, 20)
    spoiled = l2qp.solve(qp, model=None)
    assert spoiled.factorizations > 0
    np.testing.assert_array_equal(spoiled.x, l2qp.solve(qp, model=None, polish=False).x)
