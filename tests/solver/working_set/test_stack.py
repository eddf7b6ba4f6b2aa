"""The one-call path for small dense problems must be that of a session in all but speed."""

import numpy as np
import pytest
import qpsolvers
from hypothesis import given

import l2qp
from l2qp.session import Session
from tests.reference import assert_optimal, changed, planted, seeds


def arrays(seed):
    rng = np.random.default_rng(seed)
    n, m, p = rng.integers(1, 12), rng.integers(0, 20), rng.integers(0, 2)
    root, G, A, x = (rng.normal(size=shape) for shape in ((n + 2, n), (m, n), (p, n), n))
    G *= rng.random(G.shape) < 0.7
    parts = {"P": root.T @ root, "q": rng.normal(size=n), "lb": x - rng.choice([1, 1e20, np.inf], n)}
    parts |= {"G": np.asfortranarray(G), "h": G @ x + rng.random(m)} if m else {}
    return parts | ({"A": A, "b": A @ x, "ub": x + 1} if p else {})


def solve(parts, **options):
    return qpsolvers.solve_problem(qpsolvers.Problem(**parts), "l2qp", **options)


@given(seeds)
def test_one_call_gives_the_answer_of_a_session_whatever_came_before(seed):
    parts = arrays(seed)
    before = {name: value.copy() for name, value in parts.items()}
    first = solve(parts)
    solve(parts | {"q": -parts["q"], "P": np.diag(parts["P"].diagonal())})
    np.testing.assert_array_equal(solve(parts).x, first.x)
    np.testing.assert_allclose(first.x, l2qp.solve(qpsolvers.Problem(**parts)).x, atol=1e-9)
    assert first.is_optimal(1e-8) and all(np.array_equal(parts[name], before[name]) for name in parts)


def test_it_is_taken(monkeypatch):
    monkeypatch.delattr(Session, "solve")
    assert solve(arrays(0)).found
    qp, _ = planted(1)
    results = l2qp.solve_batch(members := [changed(qp, c=qp.c + 0.1 * k) for k in range(30)])
    for member, result in zip(members, results, strict=True):
        assert_optimal(member, result)


@pytest.mark.parametrize("name", ["P", "q", "G", "h", "A", "b", "lb", "ub"])
@pytest.mark.parametrize("fault", ["NaN", "shape"])
def test_faults_are_named_as_ever(name, fault):
    parts = {"P": np.eye(3) + 0.1, "G": np.ones((2, 3)), "A": np.eye(2, 3), "h": np.ones(2), "b": np.zeros(2)}
    parts |= {"q": np.ones(3), "lb": -np.ones(3), "ub": np.ones(3)}
    if fault == "NaN":
        parts[name].flat[1] = np.nan
    else:
        parts[name] = np.repeat(parts[name], 2, axis=-1)
    with pytest.raises(qpsolvers.ProblemError, match=f"{name} holds NaN" if fault == "NaN" else "needed"):
        solve(parts)


def test_what_is_not_convex_or_not_feasible_is_not_solved():
    with pytest.raises(qpsolvers.ProblemError, match="not convex"):
        solve({"P": np.array([[1.0, 2], [2, 1]]), "q": np.ones(2), "lb": -np.ones(2), "ub": np.ones(2)})
    solution = solve({"P": np.eye(1), "q": np.ones(1), "G": np.ones((1, 1)), "h": -np.ones(1), "lb": np.zeros(1)})
    assert solution.extras["result"].status == "infeasible"


def test_a_batch_keeps_the_sense_the_constant_and_each_status():
    problems = [l2qp.QP(-np.eye(2), [k, 1], [[1, 1]], [k], u=2, constant=k, maximize=True) for k in range(7)]
    results = l2qp.solve_batch(problems)
    assert [result.status for result in results] == ["optimal"] * 5 + ["infeasible"] * 2
    assert [r.objective for r in results] == pytest.approx([l2qp.solve(qp).objective for qp in problems])


@pytest.mark.parametrize("shared", [False, True])
def test_a_list_of_dense_problems_is_converted_as_a_whole(shared):
    rng, base = np.random.default_rng(0), arrays(3)
    members = [
        base | {"q": rng.normal(size=len(base["q"])), "P": (1 if shared else 1 + k) * base["P"]} for k in range(9)
    ]
    members[4] = members[4] | {"lb": np.full(len(base["q"]), np.inf)}
    problems = [qpsolvers.Problem(**parts) for parts in members]
    for result, alone in zip(l2qp.solve_batch(problems), map(l2qp.solve, problems), strict=True):
        assert result.status == alone.status
        np.testing.assert_allclose([*result.x, *result.y], [*alone.x, *alone.y], atol=1e-8)
    problems[6].q[0] = np.nan
    with pytest.raises(l2qp.ProblemError, match="problem 6: q holds NaN"):
        l2qp.solve_batch(problems)
