import numpy as np
import pytest
import qpsolvers
import scipy.sparse as sp

import l2qp

TIGHT = {"eps_abs": 1e-10, "eps_rel": 1e-10, "max_iter": 10**6}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::PendingDeprecationWarning")


def random_problem(seed, parts="GAlu", matrix=np.asarray):
    rng = np.random.default_rng(seed)
    root, G, A, x = rng.normal(size=(10, 8)), rng.normal(size=(6, 8)), rng.normal(size=(2, 8)), rng.normal(size=8)
    lb, ub = x - 0.3, x + 0.3
    lb[0], ub[1] = -np.inf, np.inf
    return qpsolvers.Problem(
        matrix(root.T @ root),
        5 * rng.normal(size=8),
        *((matrix(G), G @ x + 0.2) if "G" in parts else (None, None)),
        *((matrix(A), A @ x) if "A" in parts else (None, None)),
        lb if "l" in parts else None,
        ub if "u" in parts else None,
    )


def test_it_is_listed_as_dense_and_sparse():
    for names in (qpsolvers.available_solvers, qpsolvers.dense_solvers, qpsolvers.sparse_solvers):
        assert names.count("l2qp") == 1


@pytest.mark.parametrize("matrix", [np.asarray, sp.csc_matrix])
@pytest.mark.parametrize("parts", ["GAlu", "G", "A", "l", "u", "Gu", "Alu"])
@pytest.mark.usefixtures("either_path")
def test_it_agrees_with_osqp_in_x_objective_and_duals(parts, matrix):
    problem = random_problem(len(parts), parts, matrix)
    mine, theirs = qpsolvers.solve_problem(problem, "l2qp"), qpsolvers.solve_problem(problem, "osqp", **TIGHT)
    assert mine.found and mine.is_optimal(1e-9)
    for name in ("x", "y", "z", "z_box"):
        np.testing.assert_allclose(getattr(mine, name), getattr(theirs, name), atol=1e-6, strict=True)
    assert mine.obj == pytest.approx(theirs.x @ (problem.P @ theirs.x) / 2 + problem.q @ theirs.x)
    assert isinstance(mine.extras["result"], l2qp.Result) and mine.build_time > 0 and mine.solve_time > 0


@pytest.mark.usefixtures("either_path")
def test_a_problem_without_constraints():
    problem = random_problem(0, "")
    solution = qpsolvers.solve_problem(problem, "l2qp")
    np.testing.assert_allclose(solution.x, np.linalg.solve(problem.P, -problem.q), atol=1e-10)
    assert solution.y.shape == solution.z.shape == solution.z_box.shape == (0,)


def test_a_linear_program_with_an_infinite_side():
    G, h = np.array([[1.0, 2], [3, 1], [1, 1]]), np.array([4, 6, np.inf])
    problem = qpsolvers.Problem(np.zeros((2, 2)), -np.ones(2), G, h, lb=np.zeros(2))
    solution = qpsolvers.solve_problem(problem, "l2qp")
    np.testing.assert_allclose([*solution.x, *solution.z], [1.6, 1.2, 0.4, 0.2, 0], atol=1e-9)


def test_no_solution_is_not_found():
    P, q = np.zeros((2, 2)), np.array([1.0, 0])
    assert qpsolvers.solve_qp(P, q, solver="l2qp") is None
    problem = qpsolvers.Problem(P, q, np.array([[1.0, 1], [-1, -1]]), np.array([0.0, -1]))
    solution = qpsolvers.solve_problem(problem, "l2qp")
    assert solution.found is False and solution.extras["result"].status == "infeasible"
    assert not qpsolvers.solve_problem(random_problem(0), "l2qp", max_iter=1).found


def test_initvals_and_options_reach_the_solver():
    problem = random_problem(1, "lu")
    x = qpsolvers.solve_problem(problem, "l2qp").x
    result = qpsolvers.solve_problem(problem, "l2qp", initvals=x, polish=False).extras["result"]
    assert (result.start, result.iterations) == ("user", 0)


@pytest.mark.parametrize("matrix", [np.asarray, sp.csc_matrix])
def test_least_squares_with_a_start(matrix):
    rng = np.random.default_rng(0)
    R, s, box = rng.normal(size=(9, 4)), rng.normal(size=9), {"lb": np.zeros(4), "ub": np.ones(4)}
    x = qpsolvers.solve_ls(matrix(R), s, **box, solver="l2qp", initvals=np.full(4, 0.5))
    np.testing.assert_allclose(x, qpsolvers.solve_ls(R, s, **box, solver="osqp", **TIGHT), atol=1e-7)


def test_errors_become_the_hosts_own_with_their_message():
    problem = random_problem(0, matrix=sp.csc_matrix)
    with pytest.raises(qpsolvers.ParamError, match="did you mean 'max_iter'"):
        qpsolvers.solve_problem(problem, "l2qp", max_itre=3)
    with pytest.raises(qpsolvers.ProblemError, match="initvals has 7 entries, but 8"):
        qpsolvers.solve_problem(problem, "l2qp", initvals=np.ones(7))
    problem.h[2] = np.nan
    with pytest.raises(qpsolvers.ProblemError, match="h holds NaN at index 2"):
        qpsolvers.solve_problem(problem, "l2qp")


@pytest.mark.parametrize("matrix", [np.asarray, sp.csc_matrix, sp.csr_matrix])
@pytest.mark.parametrize("parts", ["G", "A", "GAlu"])
def test_the_callers_arrays_are_not_changed(parts, matrix):
    problem = random_problem(0, parts, matrix)
    assert qpsolvers.solve_problem(problem, "l2qp").found
    for after, before in zip(problem.unpack(), random_problem(0, parts, matrix).unpack(), strict=True):
        assert after is None or (after != before).sum() == 0
