"""A loop that has done its job poses problems of vanishing size, and sides that are rounding. They must be solved."""

import cvxpy as cp
import numpy as np
import pytest
import qpsolvers
import scipy.linalg
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import l2qp
import l2qp_osqp
from tests.reference import changed, infeasible, planted, seeds

WAYS = [{}, {"method": "halpern"}, {"polish": False}]


def controller(F, B, horizon, price=None, floor=-1.0):
    """The problem for a state of zero. Its first rows take the state, and x holds the states, inputs and slacks."""
    (states, inputs), eye = B.shape, sp.eye_array
    a, b = horizon * states, horizon * inputs
    A = sp.hstack([eye(a) - sp.kron(eye(horizon, k=-1), F), -sp.kron(eye(horizon), B)])
    weights, c, l, u = (
        np.r_[[2.0] * a, [0.02] * b],
        np.zeros(a + b),
        np.r_[[-np.inf] * a, [floor] * b],
        np.r_[[np.inf] * a, [1] * b],
    )
    if price is None:
        return l2qp.QP(sp.diags_array(weights), c, A, np.zeros(a), l, u, False)
    A, zeros = sp.block_array([[A, None], [eye(a, a + b), eye(a)]]), np.zeros(a)
    bounds = np.r_[l, zeros], np.r_[u, zeros + np.inf]
    return l2qp.QP(
        sp.diags_array(np.r_[weights, zeros]),
        np.r_[c, zeros + price],
        A,
        np.zeros(2 * a),
        *bounds,
        np.arange(2 * a) >= a,
    )


def by_solver(qp):
    solver = l2qp.Solver(qp)
    return lambda b: solver.update(b=b) or solver.solve()


def by_qpsolvers(qp):
    rows, (Q, A) = qp.I_y, map(sp.csc_matrix, (qp.Q, qp.A))
    problem = lambda b: qpsolvers.Problem(Q, qp.c, -A[rows], -b[rows], A[~rows], b[~rows], qp.l, qp.u)  # noqa: E731
    return lambda b: qpsolvers.solve_problem(problem(b), "l2qp").extras["result"]


def by_cvxpy(qp):
    x, side, rows = cp.Variable(qp.n), cp.Parameter(qp.m), qp.I_y
    rules = [(qp.A @ x - side)[~rows] == 0, x[qp.I_l] >= qp.l[qp.I_l], x[qp.I_u] <= qp.u[qp.I_u]]
    rules += [(qp.A @ x - side)[rows] >= 0] if rows.any() else []
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, qp.Q, assume_PSD=True) / 2 + qp.c @ x), rules)

    def solve(b):
        side.value = b
        problem.solve("PDQPNET")
        return problem.solver_stats.extra_stats

    return solve


def by_osqp(qp):
    solver = l2qp_osqp.OSQP()
    sides = lambda b: {"l": np.r_[b, qp.l], "u": np.r_[np.where(qp.I_y, np.inf, b), qp.u]}  # noqa: E731
    solver.setup(qp.Q, qp.c, sp.vstack([qp.A, sp.eye_array(qp.n)]), **sides(qp.b))
    return lambda b: solver.update(**sides(b)) or solver.solve().l2qp


def run(F, B, state, qp, host, steps):
    """Returns the results, and the last state."""
    solve, results, first_input = host(qp), [], np.count_nonzero(~qp.I_y)
    for step in range(steps):
        b = np.r_[F @ state, np.zeros(qp.m - len(state))]
        results.append(result := solve(b))
        slack = qp.A @ result.x - b
        assert result.status == "optimal" and np.where(qp.I_y, -slack, np.abs(slack)).max() < 1e-7, step
        state = F @ state + B @ result.x[first_input : first_input + B.shape[1]]
    return results, state


@pytest.mark.parametrize("options", WAYS)
@pytest.mark.parametrize("size", [1e-20, 1e-100, 1e-160, 1e-200, 1e-290, 1e-310, 5e-324])
def test_a_side_of_any_size_is_met(size, options):
    one = l2qp.solve(l2qp.QP([[1]], [0], [[1]], [size], I_y=False), **options)
    two = l2qp.solve(l2qp.QP(np.eye(2), [0, 0], [[1, 1]], [2 * size], I_y=False), **options)
    assert one.status == two.status == "optimal" and two.iterations < 500
    assert [*one.x, *two.x] == pytest.approx([size] * 3, rel=1e-5, abs=1e-299)


@pytest.mark.parametrize("host", [by_solver, by_qpsolvers, by_cvxpy, by_osqp])
def test_a_controller_with_soft_limits_comes_to_rest(host):
    F, B = np.array([[0.3, -0.6], [-0.2, -0.1]]), np.array([[0.3], [-0.1]])
    _, state = run(F, B, np.ones(2), controller(F, B, 3, price=1e3), host, 100)
    assert np.abs(state).max() < 1e-9


def test_a_hovering_quadcopter_is_regulated_for_minutes():
    """Three positions and three angles, their rates, and four rotors. The state ends far below 1e-160."""
    dynamics, forces = np.eye(12, k=6), np.zeros((12, 4))
    dynamics[6, 4], dynamics[7, 3] = 9.81, -9.81
    forces[8:] = [[0.3] * 4, [0, -14.5, 0, 14.5], [-14.5, 0, 14.5, 0], [-3, 3, -3, 3]]
    whole = scipy.linalg.expm(0.1 * np.block([[dynamics, forces], [np.zeros((4, 16))]]))
    F, B = whole[:12, :12], whole[:12, 12:]
    _, state = run(F, B, np.r_[0.2, -0.2, 1, np.zeros(9)], controller(F, B, 10), by_osqp, 9000)
    assert np.abs(state).max() < 1e-170


@settings(max_examples=12)
@given(
    seeds, st.sampled_from([None, 1e2, 1e5]), st.sampled_from([0.0, -1.0]), st.sampled_from([by_solver, by_qpsolvers])
)
def test_any_controller_goes_on_at_rest_without_more_effort(seed, price, floor, host):
    rng = np.random.default_rng(seed)
    F, B = rng.normal(size=(3, 3)), rng.normal(size=(3, 2))
    F *= 0.1 / np.abs(np.linalg.eigvals(F)).max()
    qp = controller(F, B, 6, price, floor)
    results, state = run(F, B, 20 * rng.normal(size=3), qp, host, 350 if host is by_solver else 60)
    assert np.abs(state).max() < 1e-8
    assert np.mean([result.iterations for result in results[-30:]]) <= 2 * max(r.iterations for r in results[:3]) + 5


def test_a_solver_that_starts_at_rest_handles_a_disturbance():
    F, B = np.array([[0.3, -0.6], [-0.2, -0.1]]), np.array([[0.3], [-0.1]])
    qp = controller(F, B, 8, price=1e3)
    solve = by_solver(qp)
    for size in (1e-80, 1e-81, 1.0, 0.9):
        result = solve(b := np.r_[size, -size, np.zeros(qp.m - 2)])
    assert len(result.history) == 1 and result.objective == pytest.approx(l2qp.solve(changed(qp, b=b)).objective)


def test_the_processor_still_computes_with_denormals_afterwards():
    l2qp.Solver(l2qp.QP([[1]], [1e-310])).solve()
    assert np.float64(1e-300) * 1e-10 > 0


@pytest.mark.parametrize("options", [*WAYS, {"eps_abs": 1e-3}])
def test_dependent_rows_whose_sides_are_rounding_are_no_contradiction(options):
    A = np.array([[1, 1, 0, 0], [0, 0, 1, 1], [1, 0, 1, 0], [0, 1, 0, 1.0]])
    b = np.array([0.3, 0.7, 0.4, 0.6]) - A @ [0.1, 0.2, 0.3, 0.4]
    result = l2qp.solve(l2qp.QP(np.eye(4), np.zeros(4), A, b, I_y=False), **options)
    assert result.status == "optimal" and np.abs(result.x).max() < 1e-12


@pytest.mark.usefixtures("either_path")
@given(seeds, st.sampled_from([1.0, 1e3, 1e6]), st.booleans())
def test_the_last_step_of_an_sqp_method_is_zero(seed, size, is_curved):
    rng = np.random.default_rng(seed)
    A, x = rng.normal(size=(9, 4)) @ rng.normal(size=(4, 12)), size * rng.uniform(1, 2, 12)
    b = A @ x - (A[:, ::-1] * x[::-1]).sum(1)  # The same sums, in another order.
    result = l2qp.solve(l2qp.QP(is_curved * np.eye(12), np.zeros(12), A, b, -x, x, False))
    assert result.status == "optimal" and np.abs(A @ result.x - b).max() < 1e-11 * size
    assert np.abs(result.x).max() < 1e-9 * size or not is_curved


def test_a_cost_that_is_rounding_proves_no_descent():
    result = l2qp.solve(l2qp.QP([[1, 1], [1, 1]], [0.1 + 0.2 - 0.3, 0]))
    assert result.status == "optimal" and np.abs(result.x).max() < 1e-3


@pytest.mark.usefixtures("either_path")
@given(seeds, st.sampled_from([1e-12, 1e-30, 1e-100]))
def test_a_problem_that_can_be_solved_to_its_own_size_still_is(seed, size):
    qp = planted(seed)[0]
    result = l2qp.solve(changed(qp, c=size * qp.c, b=size * qp.b, l=size * qp.l, u=size * qp.u))
    assert result.status == "optimal"
    np.testing.assert_allclose(result.x / size, l2qp.solve(qp).x, atol=1e-4)


@pytest.mark.usefixtures("either_path")
@given(seeds)
def test_a_small_contradiction_that_is_no_rounding_is_still_proven(seed):
    qp = infeasible(seed)
    assert l2qp.solve(changed(qp, b=1e-8 * qp.b, l=1e-8 * qp.l, u=1e-8 * qp.u)).status == "infeasible"
