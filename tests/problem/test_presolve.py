import numpy as np
import pytest
from hypothesis import given

import l2qp
from l2qp.problem.qp import data_of
from l2qp.reduce.presolve import Presolve
from tests.reference import absolute_error, assert_optimal, planted, seeds

pytestmark = pytest.mark.usefixtures("general_loop")


@given(seeds)
def test_duals_are_recovered_exactly_on_very_sparse_rows(seed):
    qp, objective = planted(seed, 10, 14, density=0.15)
    result = l2qp.solve(qp)
    assert_optimal(qp, result)
    assert absolute_error(qp, result.x, result.y) < 1e-9 and result.objective == pytest.approx(objective, abs=1e-8)


def test_each_reduction_exposes_the_next():
    A = [[0, 1, 1, 0], [2, 1, 0, 0], [1, 0, 0, 0], [0, 0, 0, 0], [1, 1, 1, 1]]
    qp = l2qp.QP(np.eye(4), np.zeros(4), A, [5, 3, 1, -1, -np.inf], I_y=[True, False, False, True, True])
    reduced = Presolve(data_of(qp)).reduced
    assert (reduced.n, reduced.m, list(reduced.l)) == (2, 0, [4, -np.inf])
    result = l2qp.solve(qp)
    np.testing.assert_allclose(result.x, [1, 1, 4, 0], atol=1e-12)
    np.testing.assert_allclose(result.y, [4, -3, 7, 0, 0], atol=1e-12)


def test_only_the_tightest_of_several_rows_gets_the_multiplier():
    result = l2qp.solve(l2qp.QP([[1]], [0], [[1], [2], [1]], [1, 6, 2], l=0))
    assert result.x == [3] and list(result.y) == [0, 1.5, 0] and result.z == [0]


def test_a_problem_with_every_variable_fixed_is_solved():
    result = l2qp.solve(l2qp.QP(np.eye(2), [1, 1], [[1, 1]], [1], [1, 2], [1, 2]))
    assert (result.status, list(result.x), result.objective) == ("optimal", [1, 2], 5.5)


def test_an_empty_row_missed_by_rounding_is_no_contradiction():
    assert l2qp.solve(l2qp.QP([[1]], [1], [[0]], [1e-17])).x == pytest.approx([-1])
