"""A large dense Q: how it is taken in, and solves that work only on the variables that are free."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import qpsolvers
import scipy.sparse as sp
from scipy.optimize import nnls
from scipy.spatial.distance import cdist

import l2qp
from l2qp.linalg.sparse import is_full
from l2qp.problem.qp import data_of
from tests.reference import assert_optimal

N = 1100


def names(result):
    return [effort.name for effort in result.methods]


@pytest.fixture(scope="module")
def kernel():
    """Of a support vector machine, times its labels, and those."""
    rng = np.random.default_rng(0)
    points = rng.normal(size=(N, 6))
    labels = np.sign(points[:, 0] * points[:, 1] + 0.2 * rng.normal(size=N))
    return np.exp(-cdist(points, points, "sqeuclidean") / 6) * np.outer(labels, labels), labels


def machine(kernel, C=10.0, units=1.0):
    Q, labels = kernel
    return l2qp.QP(Q * units * np.reshape(units, (-1, 1)), -np.ones(N) * units, labels * units, 0, 0, C / units, False)


@pytest.mark.parametrize("form", [np.array, np.asfortranarray, np.float32, sp.csc_array, sp.csr_matrix])
def test_every_form_of_a_nearly_full_q_is_held_dense_and_the_callers_is_not_changed(kernel, form):
    Q = np.where(np.abs(kernel[0]) < 1e-4, 0.0, kernel[0]) + 0.1 * np.eye(N)
    Q[3, 5] *= 1 + 1e-7
    given, before = form(Q), form(Q.copy())
    for qp in (l2qp.QP(given, np.ones(N)), l2qp.QP(-given, np.ones(N), maximize=True)):
        held = qp.Q.toarray()
        assert is_full(data_of(qp).Q) and (held == held.T).all() and (held == 0).any()
        np.testing.assert_allclose(held, Q, 1e-6)
    assert abs(given - before).max() == 0


@pytest.mark.parametrize(
    ("places", "value", "message"),
    [
        ([(700, 2)], np.nan, r"NaN at \(700, 2\)"),
        ([(9, 9)], np.inf, "infinite"),
        ([(2, 700), (700, 2)], np.inf, "infinite"),
        ([(2, 700)], 0.9, "not symmetric"),
        ([(2, 700), (700, 2)], 1.5, "negative eigenvalue"),
        ([(9, 9)], -1.0, "diagonal entry 9"),
    ],
)
def test_a_fault_in_a_large_q_is_named(kernel, places, value, message):
    Q = kernel[0].copy()
    Q[tuple(zip(*places, strict=True))] = value
    with pytest.raises(l2qp.ProblemError, match=message):
        l2qp.QP(Q, np.ones(N))


def test_a_large_indefinite_q_is_refused(kernel):
    with pytest.raises(l2qp.ProblemError, match="not convex"):
        l2qp.QP(kernel[0] - 0.02, np.ones(N))


@pytest.mark.parametrize("spread", [0, 3])
def test_a_kernel_machine_is_solved_without_factoring_the_whole_in_any_units(kernel, spread):
    result = l2qp.solve(qp := machine(kernel, units=10 ** np.random.default_rng(1).uniform(-spread, spread, N)))
    assert_optimal(qp, result)
    assert names(result) in (["coordinates"], ["coordinates", "sifting"])
    assert result.objective == pytest.approx(l2qp.solve(machine(kernel), method="interior_point").objective, 1e-6)


def test_bounds_may_come_as_rows_and_through_cvxpy(kernel):
    Q, labels = kernel
    G, h = sp.vstack([-sp.eye(N), sp.eye(N)], "csc"), np.repeat([0.0, 10.0], N)
    qp = l2qp.as_qp(qpsolvers.Problem(sp.csc_matrix(Q), -np.ones(N), G, h, sp.csc_matrix(labels), np.zeros(1)))
    assert_optimal(qp, result := l2qp.solve(qp))
    x = cp.Variable(N)
    problem = cp.Problem(
        cp.Minimize(cp.quad_form(x, cp.psd_wrap(Q)) / 2 - cp.sum(x)), [x >= 0, x <= 10, labels @ x == 0]
    )
    assert problem.solve(solver=l2qp.PDQPNET) == pytest.approx(result.objective, 1e-6)
    assert names(result)[0] == names(problem.solver_stats.extra_stats)[0] == "coordinates"


def test_a_non_negative_fit_is_exact():
    rng = np.random.default_rng(0)
    A = rng.random((1400, 700))
    b = A @ (rng.random(700) * (rng.random(700) < 0.2)) + rng.normal(size=1400)
    result = l2qp.solve(l2qp.QP(A.T @ A, -A.T @ b, l=0))
    assert names(result)[0] == "coordinates"
    np.testing.assert_allclose(result.x, nnls(A, b, maxiter=10**5)[0], atol=1e-9)


def test_a_solve_takes_at_most_twice_the_bytes_of_q(kernel):
    l2qp.solve(machine(kernel, 3.0))
    Q = np.kron(np.ones((2, 2)) + np.eye(2), kernel[0])
    tracemalloc.start()
    result = l2qp.solve(l2qp.QP(Q, np.random.default_rng(0).normal(0.3, 1, 2 * N), l=0, u=1))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.status == "optimal" and peak <= 2 * Q.nbytes


def test_a_path_over_c_goes_on_from_the_last_solution(kernel):
    solver = l2qp.Solver(machine(kernel, 8.0))
    solver.solve()
    for C in (9.0, 10.0):
        solver.update(u=np.full(N, C))
        assert_optimal(machine(kernel, C), result := solver.solve())
        assert result.start == "previous" and "interior_point" not in names(result)


def test_problems_without_a_solution_get_their_proofs(kernel):
    Q, labels = kernel
    assert l2qp.solve(l2qp.QP(Q, -np.ones(N), labels, 2 * N, 0, 1, False)).status == "infeasible"
    factors = np.random.default_rng(0).normal(size=(700, 5))
    assert l2qp.solve(l2qp.QP(factors @ factors.T, -np.ones(700), l=0)).status == "unbounded"
