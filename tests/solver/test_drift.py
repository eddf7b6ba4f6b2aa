"""Along a direction with no cost and no curvature, a point must neither run away nor pass the test by doing so."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import l2qp
from tests.reference import seeds

CONTRADICTION = l2qp.QP(np.diag([1, 0, 0]), np.zeros(3), [[-2, 1, 1], [1, -1, 0], [2, -1, -1]], [-3, -3, 4])


@pytest.mark.parametrize("options", [{}, {"method": "halpern"}, {"polish": False}])
def test_two_rows_that_contradict_each_other_along_a_flat_direction(options):
    assert l2qp.solve(CONTRADICTION, **options).status == "infeasible"


@pytest.mark.parametrize("distance", [1e13, 4e19])
def test_a_start_so_far_out_that_rounding_hides_the_contradiction_does_not_pass(distance):
    assert l2qp.solve(CONTRADICTION, x0=[0, -distance, distance], max_iter=0).status != "optimal"


def test_a_solver_that_first_had_no_cost_stays_near_the_data():
    solver = l2qp.Solver(l2qp.QP(0, [0, 0], [[2, 0], [2, 2], [2, -1]], [-1, -1, 1], l=0))
    solver.solve()
    solver.update(c=[0, 1])
    result = solver.solve()
    assert result.status == "optimal" and 0.5 - 1e-6 <= result.x[0] < 10 and result.x[1] == pytest.approx(0, abs=1e-9)


@settings(max_examples=300)
@given(seeds, st.integers(2, 8), st.sampled_from([-1, 0, 1]))
def test_flat_problems_get_their_true_status_and_a_point_of_the_datas_size(seed, n, gap):
    rng = np.random.default_rng(seed)
    A, b = rng.integers(-3, 4, (n, n)).astype(float), rng.integers(-3, 4, n)
    A, b = np.vstack([A, -A[0]]), np.r_[b, gap - b[0]]
    l, curvature = np.where(rng.random(n) < 0.4, 0, -np.inf), 1.0 * (rng.random(n) < 0.3)
    c = rng.integers(0, 3, n) * ((l == 0) | (curvature > 0))  # So that it is bounded.
    is_feasible = linprog(np.zeros(n), -A, -b, bounds=[(low, np.inf) for low in l]).status == 0
    solver = l2qp.Solver(l2qp.QP(np.diag(curvature), np.zeros(n), A, b, l))
    solver.solve()
    solver.update(c=c)
    results = solver.solve(), l2qp.solve(solver.qp)
    for result in results:
        assert result.status == ("optimal" if is_feasible else "infeasible")
        assert not is_feasible or ((A @ result.x - b).min() > -1e-5 and np.abs(result.x).max() < 1e5)
    assert results[0].objective == pytest.approx(results[1].objective, abs=1e-4)


def test_a_solution_that_the_rows_magnify_is_still_found():
    n = 9
    result = l2qp.solve(l2qp.QP(0, np.eye(n)[-1], np.eye(n) - 10 * np.eye(n, k=-1), np.eye(n)[0]))
    assert result.status == "optimal" and result.x == pytest.approx(10.0 ** np.arange(n))
