import collections
import copy
import gc
import pickle
import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import l2qp
from l2qp.linalg import lu, system
from l2qp.linalg.analysis import orderings
from l2qp.reduce import prepared
from l2qp.solver.ledger import EXPLORING, Account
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


def test_a_way_that_loses_gets_a_small_share_of_the_work_and_comes_back_when_it_pays():
    account, taken = Account(), []
    for cost in [2.0] * 1000 + [0.5] * 100:
        taken.append(account.is_open)
        account.note(cost) if account.is_open else account.note_unused()
    assert taken[:3] == [True, True, False] and sum(taken[:1000]) <= 2 + 1000 * EXPLORING and all(taken[-40:])


def test_pivoting_is_left_where_it_costs_more_than_newton_steps():
    """The prices of a battery move on by an hour, and so does every active constraint."""
    hours, rng = 48, np.random.default_rng(0)
    (charged, taken), price = (cp.Variable(hours, bounds=[0, 1]) for _ in range(2)), cp.Parameter(hours)
    level, bought, load = cp.Variable(hours + 1, bounds=[0, 4]), cp.Variable(hours, nonneg=True), cp.Parameter(hours)
    rules = [bought == load + charged - taken, level[0] == 2, cp.diff(level) == 0.95 * charged - taken / 0.95]
    family = l2qp.Parametric(cp.Problem(cp.Minimize(price @ bought + 30 * cp.max(bought)), rules), [price, load])
    loads = 1 + 0.3 * np.sin(np.arange(120) * np.pi / 12) + 0.03 * rng.normal(size=120)
    prices = 40 * loads**2 * rng.lognormal(0, 0.2, 120)
    results = [family.solve(prices[k : k + hours], loads[k : k + hours]).result for k in range(60)]
    assert sum(result.methods[0].name == "working_set" for result in results[20:]) <= 8


@pytest.mark.parametrize("limit", [0, 400_000, 1_500_000])
def test_the_memory_limit_counts_all_that_is_kept(limit):
    line, rng = sp.diags([-1.0, 2, -1], [-1, 0, 1], (40, 40)), np.random.default_rng(0)
    A = sp.random(200, 1600, 0.003, random_state=0)
    qp = l2qp.QP(sp.kronsum(line, line) + 0.01 * sp.eye(1600), np.ones(1600), A, -np.ones(200), l=-1, u=1)
    for _ in range(2):  # The first round loads the kernels.
        tracemalloc.start()
        solver = l2qp.Solver(qp, memory_limit=limit, model=None)
        for _ in range(4):
            solver.update(c=rng.normal(size=qp.n))
            assert solver.solve().status == "optimal"
        gc.collect()
        kept = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
    assert kept <= limit + 100 * (qp.n + qp.m)
