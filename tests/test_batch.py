import numpy as np
import pytest
import qpsolvers
import scipy.sparse as sp

import l2qp
from l2qp.solver.pdqp.torch.steps import TensorSteps
from tests.reference import assert_optimal, changed, planted, unbounded
from tests.solver.pdqp.test_backends import DEVICES


def siblings(count=6):
    """All but the first share their matrices."""
    base = planted(1, 30, 20)[0]
    costs = [np.random.default_rng(k).normal(size=30) * 3.0**k for k in range(count - 1)]
    return [changed(base, Q=2 * base.Q), *(changed(base, c=c) for c in costs)]


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("method", ["pdqp", "halpern"])
def test_members_in_lockstep_take_the_steps_they_take_alone(method, device, monkeypatch):
    shapes, product = set(), TensorSteps.times
    monkeypatch.setattr(TensorSteps, "times", lambda self, x: shapes.add(x.shape[1:]) or product(self, x))
    problems, options = siblings(), {"method": method, "polish": False, "model": None}
    together = l2qp.solve_batch(problems, backend="torch", device=device, **options)
    alone = [l2qp.solve(qp, **options) for qp in problems]
    assert [r.iterations for r in together] == [r.iterations for r in alone]
    assert len({r.iterations for r in together}) > 2 and (5,) in shapes
    for qp, mine, theirs in zip(problems, together, alone, strict=True):
        assert_optimal(qp, mine)
        np.testing.assert_allclose(mine.x, theirs.x, atol=1e-6)


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_mixed_shapes_and_members_without_a_solution(backend):
    base = l2qp.QP(np.eye(2), [1, 1], [[1, 1], [-1, -1]], [1, -2])
    problems = [base, changed(base, b=[1, 0]), planted(0)[0], changed(base, l=1, u=0), unbounded(0), *siblings(3)]
    problems += [changed(base, l=[3, -9], u=[3, 9]), *l2qp.families.mpc(5, 2, 30, count=5)]
    results = l2qp.solve_batch(iter(problems), backend=backend, threads=2)
    assert [r.status for r in results[:5]] == ["optimal", "infeasible", "optimal", "infeasible", "unbounded"]
    for qp, result in zip(problems[5:], results[5:], strict=True):
        assert_optimal(qp, result)
        assert result.objective == pytest.approx(l2qp.solve(qp).objective, rel=1e-5)


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_limits_apply_to_each_member(backend):
    results = l2qp.solve_batch(siblings(), backend=backend, polish=False, max_iter=50)
    assert {(r.status, r.iterations) for r in results} == {("iteration_limit", 50)}


def test_a_bad_member_is_named_and_the_bar_shows_on_request(capsys):
    with pytest.raises(l2qp.ProblemError, match="problem 1"):
        l2qp.solve_batch([planted(0)[0], None])
    assert l2qp.solve_batch([]) == [] and len(l2qp.solve_batch(siblings(2))) == 2 and capsys.readouterr().err == ""
    l2qp.solve_batch(siblings(2), progress=True)
    assert "/2" in capsys.readouterr().err


@pytest.mark.parametrize("matrix", [np.array, sp.csc_matrix])
def test_one_problem_object_that_is_rewritten_between_members(matrix):
    problem = qpsolvers.Problem(matrix(np.eye(2)), np.zeros(2), matrix(np.ones((1, 2))), np.ones(1), ub=np.ones(2))

    def members():
        yield problem
        problem.h[0] = -2
        yield problem
        problem.G *= 2
        yield problem
        problem.q[0], problem.ub[1] = -4, -3
        yield problem

    points = [result.x for result in l2qp.solve_batch(members())]
    np.testing.assert_allclose(points, [[0, 0], [-1, -1], [-0.5, -0.5], [1, -3]], atol=1e-12)
