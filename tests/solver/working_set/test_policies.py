"""Which guess, which base, and when to back off: each policy on its own."""

import numpy as np

import l2qp
from l2qp.problem.qp import data_of
from l2qp.solver.run.clock import Clock
from l2qp.solver.working_set.base import Allowance, Base
from l2qp.solver.working_set.bases import BASE_WORK, MAX_BASES, REVIEW, Bases
from l2qp.solver.working_set.guesses import SEARCH_WORK, Guesses, Prior
from l2qp.solver.working_set.history import History, sketch_of
from l2qp.solver.working_set.kernel.workspace import Outcome

N = 12
ALLOWANCE = Allowance(Clock(None))


def problem(cost):
    return data_of(l2qp.QP(np.eye(N), np.full(N, cost), np.ones(N), -99, l=0))


def holding(count):
    return (np.arange(N + 1) < count).astype(np.int8)


def test_earlier_problems_give_the_guess_only_while_pivoting_is_dear():
    guesses, dear = Guesses(N + 1, 1e6), Outcome(pivot_work=20 * SEARCH_WORK)
    assert not guesses.learn(problem(0), holding(0), Outcome(pivot_work=SEARCH_WORK), had_guess=False)
    for k in (1, 5, 9, 2):
        assert guesses.learn(problem(k), holding(k), dear, had_guess=False)
    np.testing.assert_array_equal(guesses.propose(problem(8.8), problem(2), holding(2)), holding(9))
    assert guesses.propose(problem(2.1), problem(2), holding(2)) is None
    for _ in range(40):
        guesses.learn(problem(2), holding(2), Outcome(), had_guess=False)
    assert guesses.propose(problem(8.8), problem(2), holding(2)) is None


def test_a_model_gives_the_first_guess_and_then_its_problems():
    known = np.stack([sketch_of(problem(k)) for k in (1, 9)], 1), np.stack([holding(1), holding(9)])
    guesses = Guesses(N + 1, 1e6, Prior(lambda _: holding(3), lambda: known, beats_nearest=False))
    for cost, wanted in ((3, 3), (9, 9)):
        np.testing.assert_array_equal(guesses.propose(problem(cost), problem(3), holding(3)), holding(wanted))
        assert guesses.is_from_model


def test_a_far_base_is_replaced_once_it_has_cost_enough_and_is_taken_up_again():
    data = problem(1)
    bases, history = Bases(first := Base.new(data, None)), History(N + 1, 1e6)
    assert first.factor_ahead(data, ALLOWANCE)
    for pivot_work in (1, BASE_WORK):
        assert bases.current is first
        for _ in range(REVIEW):
            history.add(sketch_of(data), holding(8))
            bases.review(history, int(pivot_work), data, ALLOWANCE)
    assert bases.current.space.in_base.sum() == 8 and bases.others == [first]
    bases.adopt(holding(1), data, ALLOWANCE)
    assert bases.current is first and first.space.working_set.sum() == 1 and len(bases.others) < MAX_BASES
    bases.forget_factors(has_new_rows=False)
    assert bases.others == [] and first.space.state.has_new_Q
