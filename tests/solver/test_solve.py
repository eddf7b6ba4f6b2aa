import itertools
import pickle
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import l2qp
from tests.reference import absolute_error, assert_optimal, changed, kkt_errors, osqp_solution, planted, seeds


@given(
    seeds, st.integers(1, 25), st.integers(0, 25), st.sampled_from([None, 0, 3]), st.booleans(), st.sampled_from([0, 3])
)
@pytest.mark.usefixtures("either_path")
def test_random_degenerate_and_badly_scaled_problems_reach_their_optimum(seed, n, m, rank, degenerate, spread):
    qp, objective = planted(seed, n, m, rank, degenerate=degenerate, spread=spread)
    result = l2qp.solve(qp)
    assert_optimal(qp, result)
    assert result.objective == pytest.approx(objective, rel=1e-5, abs=1e-5)


@given(seeds)
@pytest.mark.usefixtures("either_path")
def test_small_well_posed_problems_come_back_exact(seed):
    qp, _ = planted(seed)
    result = l2qp.solve(qp)
    assert absolute_error(qp, result.x, result.y) < 1e-9
    np.testing.assert_allclose(result.x, osqp_solution(qp)[0], atol=1e-6)


@pytest.mark.parametrize("method", ["auto", "pdqp", "halpern"])
@pytest.mark.parametrize("seed", range(6))
def test_first_order_steps_alone_solve(method, seed):
    qp, objective = planted(seed, 30, 20, rank=(None, 5, 0)[seed % 3])
    result = l2qp.solve(qp, method=method, polish=False)
    assert_optimal(qp, result)
    assert result.objective == pytest.approx(objective, rel=1e-4, abs=1e-4) and result.factorizations == 0


def test_the_result_describes_its_point_and_pickles():
    base, objective = planted(1)
    qp = l2qp.QP(base.Q, base.c, base.A, base.b, base.l, base.u, base.I_y, constant=7)
    result = pickle.loads(pickle.dumps(l2qp.solve(qp, polish=False)))
    assert result.status is l2qp.Status.OPTIMAL and f"{result.status}" == "optimal"
    assert result.objective == pytest.approx(objective + 7, abs=1e-4)
    np.testing.assert_allclose(
        [result.primal_residual, result.dual_residual, result.gap], kkt_errors(qp, result.x, result.y), atol=1e-13
    )
    np.testing.assert_allclose(qp.Q @ result.x + qp.c - qp.A.T @ result.y, result.z, atol=1e-4)
    assert result.history[0].phase == "start" and result.history[-1].iteration == result.iterations
    assert 2 * result.times["total"] == pytest.approx(sum(result.times.values()))


def test_the_tolerance_can_be_purely_absolute():
    base, _ = planted(2)
    qp = changed(base, Q=1e3 * base.Q, c=1e3 * base.c)
    result = l2qp.solve(qp, eps_abs=1e-6, eps_rel=0, polish=False)
    assert result.status == "optimal" and absolute_error(qp, result.x, result.y) <= 1e-6


@pytest.mark.parametrize(("limit", "polish"), [*itertools.product([0, 1, 6], [True, False]), (41, False)])
def test_the_iteration_limit_is_kept_and_the_best_point_comes_back(limit, polish):
    qp, _ = planted(3, 60, 50, rank=0, degenerate=True)
    result = l2qp.solve(qp, max_iter=limit, polish=polish, model=None)
    assert (result.status, result.iterations) == ("iteration_limit", limit)
    best = min(max(check[4:]) for check in result.history)
    assert max(kkt_errors(qp, result.x, result.y)) == pytest.approx(best)


@pytest.mark.usefixtures("either_path")
def test_a_start_at_the_optimum_ends_at_the_first_check():
    qp, _ = planted(4)
    first = l2qp.solve(qp)
    again = l2qp.solve(qp, first.x, first.y)
    assert (again.status, again.start, again.iterations, len(again.history)) == ("optimal", "user", 0, 1)


@pytest.mark.parametrize("size", [1e3, 1e12, 1e200])
@pytest.mark.usefixtures("either_path")
def test_a_wild_start_still_ends_at_the_optimum(size):
    qp, objective = planted(5)
    result = l2qp.solve(qp, np.full(qp.n, size), np.full(qp.m, -size))
    assert_optimal(qp, result)
    assert result.objective == pytest.approx(objective)


def test_overflow_is_a_status_and_not_a_claim():
    result = l2qp.solve(l2qp.QP(np.eye(2) * 1e-300, [1e300, -1e300], [[1, 1]], [1], I_y=False), max_iter=2000)
    assert result.status in ("numerical_error", "iteration_limit")


@pytest.mark.usefixtures("either_path")
def test_it_is_silent_unless_verbose(capsys):
    qp, _ = planted(6)
    l2qp.solve(qp)
    assert capsys.readouterr() == ("", "")
    result = l2qp.solve(qp, verbose=True)
    printed = capsys.readouterr().out
    assert "12 variables, 9 rows" in printed and "primal res" in printed and "status:     optimal" in printed
    assert f"{result.objective:.10g}" in printed


@pytest.mark.parametrize("first", ["l2qp", "l2qp_cvxpy", "l2qp_qpsolvers"])
def test_any_package_can_be_imported_first_and_a_solve_needs_no_torch(first):
    program = (
        f"import {first}, sys, l2qp, qpsolvers, numpy as np;"
        "print(qpsolvers.solve_qp(np.eye(1), np.ones(1), solver='l2qp').round(9), 'torch' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "[-1.] False"


@pytest.mark.parametrize("options", [{}, {"method": "halpern"}, {"polish": False}])
@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_the_active_set_in_any_units(options, unit):
    rows, sides = [[0, 0, 1, 0], [0, 0, 0, 1], [0, 0, 0, -1], [1, 0, 0, 0]], np.array([1, -5, -9, -3])
    qp = l2qp.QP(np.eye(4), unit * np.array([9, -9, 0, 0.5]), rows, unit * sides, -2 * unit, 2 * unit)
    for result in [l2qp.solve(qp, **options), *l2qp.solve_batch([qp, qp], **options)]:
        assert result.active_rows.tolist() == [True, False, False, False]
        assert result.active_bounds.tolist() == [-1, 1, 0, 0]
    assert l2qp.solve(l2qp.QP([[1]], [0], [[1]], [0], I_y=False), **options).active_rows.tolist() == [True]
