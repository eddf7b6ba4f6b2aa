import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import lsq_linear

import l2qp
from l2qp.solver.working_set.kernel import rounds
from l2qp.solver.working_set.kernel.workspace import SECOND_OF_PAIR, Ending
from tests.reference import assert_optimal, changed, infeasible, planted, seeds
from tests.solver.test_certificates import assert_proves_infeasible

GRID = l2qp.families.dispatch(300, count=400)


def by_working_set(result):
    return [check.phase for check in result.history] == ["finish"]


def stream(problems, **options):
    solver, results = l2qp.Solver(problems[0], **options), []
    for qp in problems:
        solver.update(c=qp.c, b=qp.b, l=qp.l, u=qp.u)
        results.append(solver.solve())
    return solver, results


def engine_of(solver):
    return solver._session.memory.engine


def assert_agrees_with_the_loop(qp, result):
    assert_optimal(qp, result)
    assert result.objective == pytest.approx(l2qp.solve(qp, method="halpern").objective, rel=2e-6, abs=1e-6)


@given(seeds, st.sampled_from([None, 0, 3]), st.booleans(), st.sampled_from([12, 70]), st.sampled_from([0, 2]))
def test_streams_of_singular_degenerate_and_badly_scaled_problems(seed, rank, degenerate, n, spread):
    qp, rng = planted(seed, n, n // 2, rank, 4 / n, degenerate, spread)[0], np.random.default_rng(seed)
    first = l2qp.solve(qp).x
    width = 3 * np.abs(first) + 1 / (1e-3 + abs(qp.A).sum(0))
    qp = changed(qp, l=np.maximum(qp.l, first - width), u=np.minimum(qp.u, first + width))
    problems = [
        changed(qp, c=qp.c * rng.uniform(0.5, 1.5, n), b=qp.b - qp.I_y * rng.random() * np.abs(qp.b)) for _ in range(5)
    ]
    for problem, result in zip(problems, stream(problems)[1], strict=True):
        assert_agrees_with_the_loop(problem, result)


@pytest.mark.parametrize("rank", [None, 0, 3])
@pytest.mark.parametrize("n", [12, 70])
def test_it_finishes_most_of_such_streams_itself(rank, n):
    finished = []
    for seed in range(10):
        qp, rng = planted(seed, n, n // 2, rank, 4 / n, degenerate=True)[0], np.random.default_rng(seed)
        qp = changed(qp, l=np.maximum(qp.l, -9), u=np.minimum(qp.u, 9))
        finished += map(by_working_set, stream([changed(qp, c=qp.c + rng.normal(size=n)) for _ in range(8)])[1][2:])
    assert np.mean(finished) >= 0.8


@given(seeds)
def test_it_starts_from_any_guess(seed):
    qp, rng = planted(seed, 20, 30)[0], np.random.default_rng(seed)
    result = l2qp.solve(qp, 5 * rng.normal(size=qp.n), 5 * rng.normal(size=qp.m))
    np.testing.assert_allclose(result.x, l2qp.solve(qp).x, atol=1e-7)


def test_a_solver_learns_which_member_is_nearest(monkeypatch):
    monkeypatch.setattr("l2qp.solver.working_set.guesses.SEARCH_WORK", 40_000)  # The pivots of this grid are cheap.
    solver, results = stream(GRID)
    assert all(map(by_working_set, results[3:]))
    early, late = (np.mean([result.iterations for result in part]) for part in (results[1:6], results[-100:]))
    assert late < 0.5 * early
    assert engine_of(solver).bases.current.space.state.candidates < 0.2 * (GRID[0].n + GRID[0].m)
    for k in (5, 200, 399):
        assert_agrees_with_the_loop(GRID[k], results[k])


def test_the_same_sequence_gives_the_same_answers():
    for mine, theirs in zip(stream(GRID[:60])[1], stream(GRID[:60])[1], strict=True):
        assert mine.iterations == theirs.iterations and np.array_equal(mine.x, theirs.x)


@pytest.mark.parametrize("limit", [0, 6e5])
def test_the_memory_limit_is_kept(limit):
    solver, results = stream(GRID[:60], memory_limit=limit)
    assert_agrees_with_the_loop(GRID[59], results[-1])
    if limit:
        assert by_working_set(results[-1])
        assert engine_of(solver).size_in_bytes <= limit < engine_of(stream(GRID[:60])[0]).size_in_bytes


def test_a_stream_that_jumps_gets_a_base_for_each_regime():
    rng, n = np.random.default_rng(0), 300
    root, centers = rng.normal(size=(2 * n, n)), 30 * rng.normal(size=(2, n))
    base = l2qp.QP(root.T @ root / n, centers[0], np.ones(n), -1, l=0)
    problems = [changed(base, c=centers[int(k >= 10)] + 10 * rng.normal(size=n)) for k in range(80)]
    solver, results = stream([*problems, problems[5]])
    assert engine_of(solver).bases.others and results[-1].iterations == results[-1].factorizations == 0
    assert_agrees_with_the_loop(problems[-1], results[-2])


def test_where_sets_never_repeat_gradient_steps_give_the_guess():
    rng, n = np.random.default_rng(0), 500
    blur = sp.diags_array([1.0, 2.0, 3.0, 2.0, 1.0], offsets=range(-2, 3), shape=(n, n))
    base = l2qp.QP(blur @ blur + 0.1 * sp.eye_array(n), np.zeros(n), l=0)
    problems = [changed(base, c=rng.normal(size=n)) for _ in range(8)]
    solver, results = stream(problems)
    assert engine_of(solver).guesses.by_gradient and by_working_set(results[-1]) and results[-1].iterations < 10
    assert_agrees_with_the_loop(problems[-1], results[-1])
    solver.solve()
    assert not engine_of(solver).guesses.by_gradient


def test_opposite_rows_are_one_range_and_each_gets_its_own_multiplier():
    row = np.array([1.0, 2.0])
    solver = l2qp.Solver(l2qp.QP(np.eye(2), [0, 0], [row, [1, 0], -row], [5, -9, -10]))
    for b, y in (
        ([5, -9, -10], [1, 0, 0]),
        ([-10, -9, 5], [0, 0, 1]),
        ([-1, -9, -1], [0, 0, 0]),
        ([5, -9, -5], [1, 0, 0]),
    ):
        solver.update(b=b)
        result = solver.solve()
        assert by_working_set(result) and result.y == pytest.approx(y, abs=1e-10)
    assert list(engine_of(solver).bases.current.space.opposite) == [2, -1, SECOND_OF_PAIR]
    solver.update(b=[5, -9, -4])
    assert solver.solve().status == "infeasible"
    solver.update(b=[-5, -9, -10], I_y=[False, True, True])
    assert solver.solve().x == pytest.approx(-row)


def test_fifty_thousand_constraints():
    rng, n, m = np.random.default_rng(0), 30, 50_000
    A = sp.csr_array((rng.normal(size=3 * m), (np.repeat(np.arange(m), 3), rng.integers(n, size=3 * m))), shape=(m, n))
    base = l2qp.QP(np.eye(n), np.zeros(n), A, -rng.uniform(1, 9, m))
    problems = [changed(base, c=np.ones(n) + 0.2 * rng.normal(size=n)) for _ in range(5)]
    solver, results = stream(problems)
    assert all(map(by_working_set, results[1:])) and engine_of(solver).bases.current.space.state.candidates < 1000
    assert_agrees_with_the_loop(problems[-1], results[-1])


def test_with_changing_dense_matrices_it_factors_only_the_free_variables():
    returns = np.random.default_rng(0).normal(0.02, 0.1, (300, 120))
    solver = l2qp.Solver(l2qp.QP(np.eye(120), np.zeros(120), np.ones(120), 1, 0, 0.2, False))
    for day in range(4):
        solver.update(Q=np.cov(returns[day : day + 250].T), c=-returns[day : day + 250].mean(0))
        result = solver.solve()
        assert by_working_set(result)
        assert_agrees_with_the_loop(solver.qp, result)
    assert engine_of(solver).bases.current.space.in_base.sum() > 100


def test_a_method_that_keeps_failing_is_tried_rarely(monkeypatch):
    calls = []
    monkeypatch.setattr(rounds, "solve", lambda *_: calls.append(1) or Ending.FAILED)
    solver = l2qp.Solver(l2qp.QP(np.eye(2), [1, -1], l=0))
    for k in range(40):
        solver.update(c=[1, -1 - k])
        assert solver.solve().status == "optimal"
    assert 2 <= len(calls) <= 4


def test_what_it_cannot_solve_goes_to_the_loop_and_the_stream_goes_on():
    solver = stream(GRID[:5])[0]
    for b in (np.r_[9 * GRID[0].b[:300], GRID[0].b[300:]], np.r_[-np.inf, GRID[0].b[1:]]):
        solver.update(b=b)
        assert solver.solve().status == "infeasible"
    solver.update(b=GRID[6].b)
    assert_agrees_with_the_loop(GRID[6], solver.solve())
    solver.update(b=GRID[7].b)
    assert by_working_set(solver.solve())


def test_changing_a_result_does_not_reach_the_next_solve():
    solver, (first,) = stream(GRID[:1])
    first.x[:], first.y[:] = np.nan, np.nan
    solver.update(b=GRID[1].b)
    assert_agrees_with_the_loop(GRID[1], solver.solve())


def double_integrator(horizon=20):
    """The first two rows fix the position and the speed at the start."""
    F, B, eye = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]]), sp.eye_array
    A = sp.hstack(
        [eye(2 * horizon + 2) - sp.kron(eye(horizon + 1, k=-1), F), -sp.kron(eye(horizon + 1, horizon, k=-1), B)]
    )
    limits = np.r_[np.tile([1, np.inf], horizon + 1), np.ones(horizon)]
    return l2qp.QP(eye(len(limits)), np.zeros(len(limits)), A, np.zeros(A.shape[0]), -limits, limits, False)


def test_it_proves_infeasibility_itself_and_keeps_its_factors():
    qp, rng = double_integrator(), np.random.default_rng(0)
    starts = rng.uniform(-0.5, 0.5, (60, 2))
    starts[9::10, 1] = 2.5
    problems = [changed(qp, b=np.r_[start, qp.b[2:]]) for start in starts]
    for k, (problem, result) in enumerate(zip(problems, stream(problems)[1], strict=True)):
        assert by_working_set(result) and (result.factorizations == 0 or k == 0)
        (assert_proves_infeasible if k % 10 == 9 else assert_optimal)(problem, result)


@given(seeds, st.sampled_from([0, 2]))
def test_it_proves_any_small_contradiction(seed, spread):
    result = l2qp.solve(qp := infeasible(seed, spread))
    assert_proves_infeasible(qp, result)
    assert by_working_set(result) or spread


@given(seeds, st.sampled_from([(200, 20), (30, 10), (60, 30)]))
def test_a_vertex_where_all_constraints_meet_takes_few_changes(seed, shape):
    rng, (m, n) = np.random.default_rng(seed), shape
    result = l2qp.solve(qp := l2qp.QP(np.eye(n), rng.normal(size=n), rng.normal(size=shape), np.zeros(m)))
    assert by_working_set(result) and result.iterations <= 3 * n
    y = lsq_linear(qp.A.T.toarray(), qp.c, (0, np.inf), "bvls", tol=1e-14).x
    np.testing.assert_allclose(result.x, qp.A.T @ y - qp.c, atol=1e-9)
