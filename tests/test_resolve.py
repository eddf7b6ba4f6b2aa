import collections
import copy
import pickle
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import l2qp
from l2qp.linalg import lu, orderings, system
from l2qp.reduce import prepared
from l2qp.solver.experience import Experience
from tests.reference import assert_optimal, changed, planted, seeds

PARTS = ("c", "b", "l", "u", "Q", "A")


@pytest.mark.usefixtures("either_path")
@given(seeds, st.lists(st.sets(st.sampled_from(PARTS), min_size=1), min_size=1, max_size=4))
def test_an_update_always_agrees_with_a_fresh_solve(seed, updates):
    qp, rng = planted(seed, density=0.3)[0], np.random.default_rng(seed)
    solver = l2qp.Solver(qp)
    solver.solve()
    for k, names in enumerate(updates):
        other = planted(seed + k + 1, density=0.3)[0]
        fresh = {"Q": other.Q, "A": other.A, "c": other.c, "b": qp.b - rng.normal(size=qp.m)}
        fresh |= {"l": np.minimum(other.l, qp.u), "u": np.maximum(other.u, qp.l)}
        parts = {name: fresh[name] for name in names}
        solver.update(**parts)
        qp = changed(qp, **parts)
        mine, theirs = solver.solve(), l2qp.solve(qp)
        assert mine.status == theirs.status
        if mine.status == "optimal":
            assert_optimal(qp, mine)
            assert mine.objective == pytest.approx(theirs.objective, rel=1e-5, abs=1e-6)


@pytest.mark.usefixtures("either_path")
def test_solving_again_ends_at_the_first_check():
    solver = l2qp.Solver(planted(0)[0])
    first, second = solver.solve(), solver.solve()
    assert (first.start, second.start, second.iterations, second.factorizations) == ("cold", "previous", 0, 0)
    assert second.x is not first.x
    np.testing.assert_allclose(second.x, first.x, atol=1e-12)


def counted(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *arguments: calls.append(1) or original(*arguments))
    return calls


@pytest.mark.usefixtures("general_loop")
def test_scaling_order_and_factors_are_reused_while_they_hold(monkeypatch):
    qp = l2qp.families.mpc(8, 4, 40)[0]
    scalings, orderings = (
        counted(monkeypatch, prepared, "equilibrate"),
        counted(monkeypatch, system.orderings, "minimum_degree"),
    )
    solver = l2qp.Solver(qp)
    solver.solve()
    before = len(orderings)
    for factor in (1.0001, 1.0002):
        solver.update(b=factor * qp.b, A=qp.A.toarray())
        result = solver.solve()
    assert_optimal(solver.qp, result)
    assert (len(scalings), result.factorizations) == (1, 0) and result.iterations > 0
    solver.update(Q=2 * qp.Q)
    assert_optimal(solver.qp, solver.solve())
    assert (len(scalings), len(orderings)) == (2, before)


@pytest.mark.usefixtures("general_loop")
def test_cvxpy_re_solves_reuse_the_set_up(monkeypatch):
    scalings = counted(monkeypatch, prepared, "equilibrate")
    x, target = cp.Variable(120), cp.Parameter(120)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [x >= 0, cp.sum(x) == 1])
    for k in range(3):
        target.value = 3.0 * (np.arange(120) == k)
        problem.solve(solver=l2qp.PDQPNET)
        np.testing.assert_allclose(x.value, target.value / 3, atol=1e-8)
    assert len(scalings) == 1


@pytest.mark.usefixtures("general_loop")
def test_it_starts_from_the_better_of_previous_and_prediction(small_model, small_family):
    solver = l2qp.Solver(small_family[125], model=small_model)
    starts = [solver.solve().start]
    for b in (1.0001 * small_family[125].b, -small_family[125].b):
        solver.update(b=b)
        starts.append(solver.solve().start)
    assert starts == ["model", "previous", "model"]


def test_the_number_of_rows_can_change():
    solver = l2qp.Solver(l2qp.QP(np.eye(2), [0, 0], [[1, 1]], [2]))
    solver.solve()
    solver.update(A=np.eye(2), b=[3, -1])
    np.testing.assert_allclose(solver.solve().x, [3, 0])


def test_a_refused_update_changes_nothing_and_arrays_are_copied():
    solver, c = l2qp.Solver(l2qp.QP(np.eye(2), [0, 0], [[1, 1]], [-9])), np.array([1.0, 2])
    solver.update(c=c)
    c[:] = 7
    for parts, message in [
        ({"b": [1, 2]}, "b has 2"),
        ({"A": np.eye(2)}, "b has 1"),
        ({"Q": -np.eye(2)}, "not convex"),
    ]:
        with pytest.raises(l2qp.ProblemError, match=message):
            solver.update(c=[5, 5], **parts)
    np.testing.assert_allclose(solver.solve().x, [-1, -2])


def test_a_copy_is_independent():
    solver = l2qp.Solver(qp := l2qp.families.mpc(8, 4, 40)[0])
    x = solver.solve().x
    for twin in (copy.deepcopy(solver), pickle.loads(pickle.dumps(solver))):
        twin.update(b=-qp.b)
        np.testing.assert_allclose(twin.solve().x, -x, atol=1e-5)
    assert solver.solve().iterations == 0


@pytest.mark.parametrize(("n", "rank"), [(12, 0), (12, 3), (110, 3), (110, None)])
def test_long_sequences_on_singular_and_degenerate_problems(n, rank):
    qp, objective = planted(n, n, n // 2, rank, degenerate=True)
    solver = l2qp.Solver(qp)
    for factor in np.linspace(1, 2, 7):
        solver.update(c=factor * qp.c, b=factor * qp.b, l=factor * qp.l, u=factor * qp.u)
        assert_optimal(solver.qp, result := solver.solve())
        assert result.objective == pytest.approx(factor**2 * objective, rel=1e-6)


def time_varying(k, horizon=40):
    """Control of a turning plant, whose states have no cost but at the end, so that its factors need pivoting."""
    angle = 0.1 + 2e-4 * k
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    states = sp.eye(2 * horizon) - sp.kron(sp.eye(horizon, k=-1), turn)
    rows = sp.hstack([states, sp.kron(sp.eye(horizon), [[0.0], [-0.1]])])
    Q, limit = (
        sp.diags(np.r_[np.zeros(2 * horizon - 2), 50, 50, np.ones(horizon)]),
        np.r_[[9] * 2 * horizon, [0.3] * horizon],
    )
    return l2qp.QP(Q, np.zeros(3 * horizon), rows, np.r_[1, np.zeros(2 * horizon - 1)], -limit, limit, False)


def test_new_values_keep_the_ordering_and_the_pivots(monkeypatch):
    solver, calls = l2qp.Solver(time_varying(0)), collections.Counter()
    for k in range(30):
        if k == 2:
            for owner, name in ((orderings, "minimum_degree"), (lu, "factor")):
                real = getattr(owner, name)
                monkeypatch.setattr(owner, name, lambda *a, real=real, name=name: calls.update([name]) or real(*a))
        solver.update(A=time_varying(k).A)
        assert_optimal(solver.qp, result := solver.solve())
        assert k < 2 or (len(result.history), result.factorizations) == (1, 1)
    assert not calls["minimum_degree"] and 0 < calls["factor"] < 20


def test_a_start_that_costs_more_than_none_is_offered_ever_more_rarely():
    starts, offered = Experience(), []
    starts.note_solution(SimpleNamespace(start="cold", whole_work=10))
    for work in [20] * 9 + [5] * 11:
        offered.append(not starts.previous_starts.skips_turn())
        if offered[-1]:
            starts.note_solution(SimpleNamespace(start="previous", whole_work=work))
    assert offered[0] and sum(offered[:9]) < 5 and all(offered[-5:])
