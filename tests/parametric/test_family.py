"""`Parametric`: its values, its errors and its batches."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import l2qp
from l2qp.parametric import batches
from tests.parametric.models import regulator

TURN = np.array([[1.0, 0.5], [0, 0.9]])
STATES = np.random.default_rng(0).normal(size=(300, 2))


def test_it_leaves_the_problem_alone_learns_and_pickles():
    problem, parameters, variables = regulator()
    family = l2qp.Parametric(problem, parameters, variables)
    first, second = family.solve([1, 2], TURN, 0.5), family.solve([1.1, 2], TURN, 0.5)
    assert (first.result.start, second.result.start) == ("cold", "previous") and "optimal" in repr(first)
    assert all(leaf.value is None for leaf in (*parameters, *problem.variables())) and problem.status is None
    copied, rule = pickle.loads(pickle.dumps((family, problem.constraints[0])))
    np.testing.assert_allclose(copied.solve([1, 2], TURN, 0.5).dual(rule), first.dual(problem.constraints[0]))
    assert pickle.loads(pickle.dumps(first)).objective == first.objective


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (([1, 2, 3], TURN, 1), r"Parameter first has shape \(2,\).*\(3,\)"),
        (([1, np.nan], TURN, 1), "^the Parameter first holds NaN"),
        (([1, 2], TURN, -1), "limit must be nonneg, but holds -1"),
        (([1, 2], TURN, [1, 1, -2]), "member 2: the Parameter limit must be nonneg"),
        (([[1, 2], [np.nan, 0]], TURN, 1), "member 1: the Parameter first holds NaN"),
        (([1, 2], np.inf * np.ones((2, 2)), 1), "Parameter A is infinite"),
        ((STATES[:3], TURN, [1, 2]), "one size.*'first': 3, 'limit': 2"),
        (([1, 2], TURN), r"\(first, A, limit\), but 2"),
        (([1, 2], TURN, "one"), "Parameter limit must be an array of real numbers"),
        (([1, 2j], TURN, 1), "Parameter first must be an array of real numbers"),
        ((None, TURN, 1), "Parameter first is missing"),
    ],
)
def test_a_bad_value_is_named_and_changes_nothing(values, cause):
    family = l2qp.Parametric(*regulator())
    before = family.solve([1, 2], TURN, 0.5)
    with pytest.raises(l2qp.ProblemError, match=cause):
        family.solve(*values)
    after = family.solve([1, 2], TURN, 0.5)
    assert after.objective == pytest.approx(before.objective) and after.result.iterations == 0


@pytest.mark.parametrize(
    ("attributes", "good", "bad", "cause"),
    [
        ({"symmetric": True}, [[1, 2], [2, 1]], [[1, 2], [3, 1]], "symmetric"),
        ({"PSD": True}, [[2, 1], [1, 2]], [[1, 2], [2, 1]], "positive semidefinite"),
        ({"diag": True}, sp.diags_array([1.0, 2]), [[1, 2], [0, 1]], "zero outside"),
        ({"sparsity": [(0, 1), (1, 0)]}, [[0, 3], [4, 0]], sp.eye_array(2), "zero outside"),
        ({"integer": True}, [[1, 2], [3, 4]], [[1, 2], [3, 4.5]], "whole"),
        ({"bounds": [0, 4]}, [[1, 2], [3, 4]], [[1, 2], [3, 4.5]], "within its bounds"),
    ],
)
def test_attributes_of_parameters(attributes, good, bad, cause):
    X, target = cp.Variable((2, 2)), cp.Parameter((2, 2), name="target", **attributes)
    family = l2qp.Parametric(cp.Problem(cp.Minimize(cp.sum_squares(X - target))))
    np.testing.assert_allclose(family.solve(good).values[0], sp.csr_array(good).toarray(), atol=1e-8)
    with pytest.raises(l2qp.ProblemError, match=f"target must be {cause}"):
        family.solve(bad)


def test_complex_parameters_variables_and_duals():
    z, target, total = cp.Variable(2, complex=True), cp.Parameter(2, complex=True), cp.Parameter(complex=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(z - target)), [rule := cp.sum(z) == total])
    answer = l2qp.Parametric(problem, [target, total]).solve(value := np.array([1 + 2j, 3 - 1j]), 2 - 1j)
    target.value, total.value = value, 2 - 1j
    problem.solve(solver=cp.CLARABEL)
    np.testing.assert_allclose([*answer.values[0], answer.dual(rule)], [*z.value, rule.dual_value], atol=1e-4)


def test_what_cannot_be_compiled_is_named():
    x, a, b = cp.Variable(name="x"), cp.Parameter(name="a"), cp.Parameter(name="b")
    plain = cp.Problem(cp.Minimize(cp.square(x - a) + b))
    for arguments, cause in (
        ((cp.Problem(cp.Minimize(cp.square(x)), [a * b * x >= 1]),), r"not DPP, as a [@*] b is"),
        ((cp.Problem(cp.Minimize(cp.exp(x - a))),), "exponential cones"),
        ((plain, [a]), "Parameter b once, and not 0"),
        ((plain, [a, b, a]), "Parameter a once, and not 2"),
        ((plain, [a, b], [cp.Variable(name="other")]), "other is not a Variable"),
        ((plain, a), "must be a list"),
        ((l2qp.QP(None, [1]),), "must be a cvxpy.Problem"),
    ):
        with pytest.raises(l2qp.ProblemError, match=cause):
            l2qp.Parametric(*arguments)
    with pytest.raises(l2qp.ProblemError, match="no constraint of this problem"):
        l2qp.Parametric(plain).solve(1, 2).dual(x >= 0)


def test_a_wrapped_matrix_that_is_not_convex_is_refused():
    x, P = cp.Variable(2), cp.Parameter((2, 2), symmetric=True)
    family = l2qp.Parametric(cp.Problem(cp.Minimize(cp.quad_form(x, cp.psd_wrap(P)) - x[0]), [x <= 1, x >= -1]))
    with pytest.raises(l2qp.ProblemError, match=r"member 3: .*not convex"):
        family.solve([np.eye(2) + 0.1] * 3 + [[[1, 2], [2, 1]]])


@pytest.mark.parametrize("chunk", [batches.CHUNK_ENTRIES, 5000])
@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("varies", ["sides", "matrices"])
def test_a_batch_is_its_members_one_by_one(varies, threads, chunk, monkeypatch):
    monkeypatch.setattr(batches, "CHUNK_ENTRIES", chunk)
    problem, parameters, variables = regulator()
    A = TURN if varies == "sides" else TURN + np.triu(0.1 * STATES[::-1, :, None] * STATES[:, None])
    family = l2qp.Parametric(problem, parameters, variables, threads=threads)
    answers = family.solve(STATES, A, 0.5)
    assert answers.values[0].shape == (300, 1, 6) and (answers.status == "optimal").all() and len(answers.result) == 300
    for k in (0, 1, 77, 151, -1):
        one, result = family.solve(STATES[k], A if varies == "sides" else A[k], 0.5), answers.result[k]
        assert answers.objective[k] == result.objective == pytest.approx(one.objective)
        np.testing.assert_allclose(answers.values[0][k], one.values[0], atol=1e-7)
        for rule in problem.constraints:
            np.testing.assert_allclose(answers.dual(rule)[k], one.dual(rule), atol=1e-6)
        for name in batches.ARRAYS:
            np.testing.assert_allclose(getattr(result, name), getattr(one.result, name), atol=1e-6)


def test_small_members_are_solved_without_python(monkeypatch):
    family, calls, solve = l2qp.Parametric(*regulator(), threads=1), [], l2qp.session.Session.solve
    monkeypatch.setattr("l2qp.session.Session.solve", lambda *given: calls.append(1) or solve(*given))
    assert (family.solve(STATES, TURN, 0.5).status == "optimal").all() and len(calls) < 10


def test_each_member_has_its_own_status():
    x, least, most, slope = cp.Variable(2), cp.Parameter(), cp.Parameter(), cp.Parameter()
    problem = cp.Problem(
        cp.Maximize(slope * x[1] - cp.square(x[0]) + 1), rules := [x[0] >= least, x[0] <= most, x[1] >= 0]
    )
    answers = l2qp.Parametric(problem, [least, most, slope]).solve(
        [1, 3, 1, 1, 2], [2, 2, 2, np.inf, 2], [-1, -1, 1, -1, -1]
    )
    assert answers.status.tolist() == ["optimal", "infeasible", "unbounded", "optimal", "optimal"]
    np.testing.assert_allclose(answers.objective, [0, -np.inf, np.inf, 0, -3], atol=1e-8)
    np.testing.assert_allclose(answers.values[0][:, 0], [1, np.nan, np.nan, 1, 2])
    np.testing.assert_allclose(answers.dual(rules[0]), [2, np.nan, np.nan, 2, 4])
    assert answers.result[1].certificate is not None and len(answers.result[1:3]) == 2


def test_a_batch_may_be_empty_and_shows_progress_when_asked(capsys):
    family = l2qp.Parametric(*regulator())
    assert family.solve(STATES[:0], TURN, 1).values[0].shape == (0, 1, 6)
    family.solve(STATES, TURN, 1, progress=True)
    assert "/300" in capsys.readouterr().err
    with pytest.raises(l2qp.ProblemError, match="needs a batch"):
        family.train(STATES[0], TURN, 1)


@pytest.mark.parametrize("has_cones", [False, True])
def test_a_problem_without_parameters_is_a_family_of_one(has_cones):
    X = cp.Variable((2, 2))
    rules = [X[0, 0] == 0.3, X[1, 1] <= 0.1, *[cp.norm(X, axis=0) <= [1, 0.5]] * has_cones]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - 1)), rules)
    answer = l2qp.Parametric(problem).solve()
    problem.solve(solver=cp.CLARABEL)
    np.testing.assert_allclose(answer.values[0], X.value, atol=1e-4)
    for rule in rules:
        np.testing.assert_allclose(answer.dual(rule), rule.dual_value, atol=1e-3)
