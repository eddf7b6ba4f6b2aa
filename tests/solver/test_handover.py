"""Methods go on from each other's points, by one rule, and the user can see and stop that."""

import pickle
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
import qpsolvers
import scipy.sparse as sp

import l2qp
from l2qp.problem.qp import data_of
from l2qp.reduce import survey
from l2qp.solver.memory import Solved
from l2qp.solver.newton.cancelling import without_cancelling
from l2qp.solver.plan import contest, sifting
from l2qp.solver.plan.changes import is_inside_a_face
from l2qp.solver.plan.contender import Bid, Contender, Priority
from l2qp.solver.run.clock import Stop
from l2qp.solver.settings import Settings
from l2qp.solver.task import Task
from tests.reference import assert_optimal, changed, planted


def names(result):
    return [method.name for method in result.methods]


def steps(result, name):
    return sum(method.steps for method in result.methods if method.name == name)


def freight(k, depots=120, goods=6):
    rng, ring = np.random.default_rng(0), np.arange(depots)
    eye, tails = sp.eye_array(depots, format="csc"), np.tile(ring, 3)
    roads = eye[:, (tails + np.repeat([1, 3, 11], depots)) % depots] - eye[:, tails]
    wanted = rng.random((depots, goods)) * np.random.default_rng(k).uniform(0.95, 1.05, (depots, goods))
    wanted[20 * np.arange(goods), np.arange(goods)] -= wanted.sum(0)
    moved = cp.Variable((6 * depots, goods), nonneg=True)
    rules = [sp.hstack([roads, -roads]) @ moved == wanted, cp.sum(moved, axis=1) <= 20]
    return l2qp.as_qp(cp.Problem(cp.Minimize(rng.uniform(1, 3, 6 * depots) @ cp.sum(moved, axis=1)), rules))


def monotone(n=20_000):
    x, seen = cp.Variable(n), np.linspace(0, 1, n) ** 2 + 0.3 * np.random.default_rng(0).normal(size=n)
    return l2qp.as_qp(cp.Problem(cp.Minimize(cp.sum_squares(x - seen)), [cp.diff(x) >= 0]))


def assignment(seed=0, size=220):
    share, cost = cp.Variable((size, size), nonneg=True), np.random.default_rng(seed).random((size, size))
    rules = [cp.sum(share, axis=0) == 1, cp.sum(share, axis=1) == 1]
    return l2qp.as_qp(cp.Problem(cp.Minimize(cp.sum(cp.multiply(cost, share))), rules)), cost


def test_the_lowest_bid_takes_each_turn_and_a_priority_beats_any_cost(monkeypatch):
    turns, task = [], Task(planted(0)[0], Settings(), 0.0)

    def scripted(name, *bids):
        left = [bid if isinstance(bid, Bid | None) else Bid(Priority.BY_COST, bid) for bid in bids]

        class Scripted(Contender):
            def bid(self):
                return left[0]

            def take_turn(self):
                turns.append(name)
                task.run.work, task.run.solved = task.run.work + 1, len(left) == 1
                del left[0]
                task.run.stop_if_solved()

        return Scripted

    methods = scripted("a", 1, 2, 9, 9), scripted("b", 5, 20), scripted("c", Bid(Priority.PROVEN, 99), None)
    monkeypatch.setattr(contest, "METHODS", methods)
    with pytest.raises(Stop):
        contest.Contest(task).run()
    ledger = task.memory.ledger
    assert turns == list("caabaa") and (ledger.finisher, ledger.finisher_work) == (methods[0], 4)


def test_asking_for_bids_changes_nothing():
    task = Task(freight(0), Settings(), 0.0)
    asked = contest.Contest(task)
    assert asked.lowest_bidder() is asked.lowest_bidder() and task.run.best is None and task.first_start is None


def test_no_steps_are_begun_on_a_chain():
    assert names(l2qp.solve(monotone()))[0] == "interior_point"


def test_the_interior_point_method_goes_on_from_the_steps(monkeypatch):
    monkeypatch.setattr("l2qp.reduce.survey.is_chain", lambda _: False)
    qp = monotone()
    handed_on, alone = l2qp.solve(qp), l2qp.solve(qp, method="interior_point")
    assert_optimal(qp, handed_on)
    assert names(handed_on)[:2] == ["halpern", "interior_point"] and "halpern" not in names(alone)
    assert steps(handed_on, "interior_point") < 0.85 * steps(alone, "interior_point")


def test_a_poor_start_costs_little_more_than_none():
    qp = freight(0)
    cold = l2qp.solve(qp, method="interior_point")
    for scale in (1e-3, 1, 1e3):
        x0, y0 = (scale * np.random.default_rng(0).random(size) for size in (qp.n, qp.m))
        result = l2qp.solve(qp, x0, y0, method="interior_point")
        assert result.status == "optimal" and result.factorizations <= 1.1 * cold.factorizations + 2


def test_a_re_solve_begins_with_the_method_that_finished_and_keeps_its_analysis(monkeypatch):
    solver = l2qp.Solver(freight(0))
    cold = solver.solve()
    monkeypatch.setattr(
        "l2qp.linalg.analysis.symbolic.tree_for", lambda *_: pytest.fail("it analysed the system again")
    )
    monkeypatch.setattr("l2qp.solver.plan.pivoting.WorkingSet.bid", lambda _: None)
    for k in (1, 2, 3):
        qp = freight(k)
        solver.update(b=qp.b, A=qp.A * (1 + 0.01 * (k == 3)))
        assert_optimal(solver.qp, result := solver.solve())
        assert (result.start, names(result)) == ("previous", ["interior_point"])
        assert result.factorizations < 0.8 * cold.factorizations


def test_a_solution_that_still_holds_is_returned_as_it_is():
    solver = l2qp.Solver(monotone(8000))
    first, again = solver.solve(), solver.solve()
    assert (again.status, again.start, again.iterations, again.methods) == ("optimal", "previous", 0, [])
    assert (again.x == first.x).all()


@pytest.mark.parametrize(("change", "most"), [(1e-2, 6), (1e-4, 3)])
def test_a_good_start_ends_in_few_factorisations(change, most):
    qp, other = freight(0), freight(1)
    cold = l2qp.solve(qp, method="interior_point")
    near = l2qp.solve(changed(qp, b=qp.b + change * (other.b - qp.b)), cold.x, cold.y, method="interior_point")
    assert near.status == "optimal" and near.factorizations <= most < cold.factorizations / 1.5


def test_no_order_is_searched_for_where_that_costs_more_than_the_steps(monkeypatch):
    n, rng = 40_000, np.random.default_rng(0)
    A = sp.csr_array((rng.normal(size=5 * n), (np.repeat(np.arange(n), 5), rng.integers(n, size=5 * n))), (n, n))
    monkeypatch.setattr("l2qp.linalg.analysis.orderings.AMD", lambda *_: pytest.fail("it was ordered"))
    assert l2qp.solve(l2qp.QP(sp.eye(n), rng.normal(size=n), A, -rng.random(n))).status == "optimal"


def test_multipliers_that_only_cancel_a_bound_are_dropped():
    data = l2qp.QP(None, [1, 2], [[-1, 0], [0, 1]], [0, 1], l=0)._data  # 0 ≤ x₀ ≤ 0, and x₁ ≥ 1.
    assert without_cancelling(data, np.array([0.0, 1.0]), np.array([1e9, 2.0])).tolist() == [0, 2]


@pytest.mark.parametrize("kept", [sifting.KEPT_PER_ROW, 1])
def test_sifting_gives_the_optimum_of_the_whole(kept, monkeypatch):
    from scipy.optimize import linear_sum_assignment

    monkeypatch.setattr(sifting, "KEPT_PER_ROW", kept)
    qp, cost = assignment()
    assert_optimal(qp, result := l2qp.solve(qp))
    assert "sifting" in names(result) and result.objective == pytest.approx(cost[linear_sum_assignment(cost)].sum())


def test_sifting_does_not_begin_at_the_solution_of_an_unrelated_problem():
    solver = l2qp.Solver(qp := assignment()[0])
    solver.solve()
    solver.update(c=qp.c[::-1])
    again, cold = solver.solve(), l2qp.solve(solver.qp)
    assert (again.status, again.start) == ("optimal", "cold") and again.factorizations <= cold.factorizations


def test_sifting_does_not_take_its_own_infeasibility_for_the_problems():
    solver = l2qp.Solver(qp := assignment()[0])
    solver.solve()
    solver.update(b=np.where(np.arange(qp.m) % 220 == 0, 150.0, 0.01) * qp.b)
    assert_optimal(solver.qp, solver.solve())
    solver.update(b=np.where(np.arange(qp.m) == 0, 2.0, 1.0) * qp.b)
    assert solver.solve().status == "infeasible"


def test_no_solution_takes_no_more_factorisations_than_a_solution():
    qp = freight(0)
    usual = l2qp.solve(qp).factorizations
    narrow = l2qp.solve(changed(qp, b=np.where(qp.I_y, 0.05 * qp.b, qp.b)))
    paid = l2qp.solve(l2qp.QP(None, qp.c - 3, qp.A[~qp.I_y], qp.b[~qp.I_y], l=0, I_y=False))
    assert (narrow.status, paid.status) == ("infeasible", "unbounded")
    assert max(narrow.factorizations, paid.factorizations) <= 1.5 * usual


@pytest.mark.parametrize("make", [monotone, lambda: freight(0), lambda: assignment()[0], lambda: planted(0)[0]])
def test_the_methods_account_for_the_steps_and_are_named_in_the_log(make, capsys):
    result = l2qp.solve(make(), verbose=True)
    printed = capsys.readouterr().out
    assert result.methods and sum(method.steps for method in result.methods) == result.iterations
    assert 0 < sum(method.seconds for method in result.methods) <= result.times["total"]
    assert all(f"{method.name} ({method.steps} steps" in printed for method in result.methods)
    assert pickle.loads(pickle.dumps(result)).methods == result.methods


def test_the_interior_point_method_can_be_named():
    assert names(l2qp.solve(planted(0)[0], method="interior_point"))[0] == "interior_point"
    with pytest.raises(l2qp.OptionError, match="polish=False rules them out"):
        l2qp.solve(planted(0)[0], method="interior_point", polish=False)


@pytest.mark.parametrize("options", [{}, {"method": "interior_point"}, {"polish": False, "eps_rel": 1e-2}], ids=str)
def test_a_callback_sees_each_check_and_its_point(options):
    qp, seen = monotone(8000), []
    result = l2qp.solve(qp, callback=lambda at: seen.append((at.iteration, at.gap, at.objective, at.x)), **options)
    assert result.status == "optimal" and [row[:2] for row in seen] == [
        (row.iteration, row.gap) for row in result.history
    ]
    for _, _, objective, x in seen[-3:]:
        assert objective == pytest.approx(x @ (qp.Q @ x) / 2 + qp.c @ x + qp.constant, rel=1e-5)


@pytest.mark.parametrize("method", ["auto", "interior_point", "pdqp"])
def test_a_callback_ends_the_solve_with_the_best_point(method):
    calls = []
    result = l2qp.solve(monotone(8000), method=method, callback=lambda at: calls.append(at) or len(calls) == 4)
    assert (result.status, len(calls), result.iterations) == ("interrupted", 4, calls[-1].iteration)
    assert np.isfinite(result.x).all() and result.x.any()
    with pytest.raises(l2qp.Error, match="read x within the callback"):
        calls[0].x  # noqa: B018


def test_a_callback_works_through_both_hosts():
    x, seen = cp.Variable(3000), []
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - np.cos(np.arange(3000)))), [cp.diff(x) >= 0])
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver=l2qp.PDQPNET, callback=lambda at: at.iteration >= 2)
    assert problem.status == "user_limit" and x.value is not None
    x = qpsolvers.solve_qp(np.eye(2), np.ones(2), lb=np.zeros(2), solver="l2qp", callback=lambda at: seen.append(at.x))
    assert seen[-1].tolist() == x.tolist() == [0, 0]


def test_a_callback_sees_no_slacks_and_its_errors_are_its_own():
    qp, sizes = planted(0)[0], set()
    l2qp.solve(qp, soft=5.0, callback=lambda at: sizes.add(len(at.x)))
    assert sizes == {qp.n}
    with pytest.raises(ZeroDivisionError):
        l2qp.solve(qp, callback=lambda _: 1 / 0)
    with pytest.raises(l2qp.OptionError, match="callback must be a function"):
        l2qp.solve(qp, callback=3)
    for many in (l2qp.solve_batch, l2qp.train):
        with pytest.raises(l2qp.OptionError, match="callback is not an option"):
            many([qp], callback=print)


def test_the_equations_of_a_field_are_not_taken_for_a_network():
    line, ring = sp.diags([-1.0, 2, -1], [-1, 0, 1], (60, 60)), np.arange(3600)
    links = sp.coo_array((np.ones(3600), (ring, np.random.default_rng(0).permutation(ring))))
    problems = [
        l2qp.QP(sp.eye(3600), np.ones(3600), A, np.ones(3600), I_y=False)
        for A in (sp.kronsum(line, line), sp.eye(3600) - links)
    ]
    assert [survey.is_coupled(data_of(qp)) for qp in problems] == [False, True]


@pytest.mark.parametrize("tied", [500, 50])
def test_pivoting_from_the_middle_of_a_face_is_tried_only_if_ties_explain_it(tied):
    cost, x = np.where(np.arange(500) < tied, 1.0, 2.0 + np.arange(500)), 0.5 * (np.arange(500) < tied)
    data = data_of(l2qp.QP(None, cost, np.ones((1, 500)), [x.sum()], 0, 1, I_y=False))
    result = SimpleNamespace(x=x, y=np.ones(1), active_rows=np.ones(1, bool), active_bounds=-1 * (x == 0))
    assert is_inside_a_face(Solved(data, result, False)) == (tied < 500)
