"""A learned metric: its layers solve unseen members, and it never costs an answer."""

import dataclasses
import pickle
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
import torch

import l2qp
from l2qp.learn import storage
from l2qp.learn.model import decode, encode, metric_of, predictor_of
from l2qp.learn.training.parts import metric as part
from l2qp.learn.training.parts.metric_descent import MetricDescent
from l2qp.problem.qp import data_of
from tests.reference import assert_optimal

ALONE = {"polish": False}
BACK_ENDS = pytest.mark.parametrize("backend", ["numba", "torch"])


def names(result):
    return [effort.name for effort in result.methods]


def changed(qp, **parts):
    return l2qp.QP(**{name: getattr(qp, name) for name in ("Q", "c", "A", "b", "l", "u", "I_y")} | parts)


def with_metric(model, **changes):
    return l2qp.Model(predictor_of(model), metric=dataclasses.replace(metric_of(model), **changes))


def both_ways(problems, **options):
    return [*zip(problems, l2qp.solve_batch(problems, **options), strict=True)] + [
        (qp, l2qp.solve(qp, **options)) for qp in problems
    ]


@BACK_ENDS
def test_layers_alone_solve_unseen_members_in_a_fraction_of_the_steps(control, control_model, backend):
    cold = np.median([l2qp.solve(qp, model=None, **ALONE).iterations for qp in control[60:66]])
    for qp, result in both_ways(list(control[60:66]), model=control_model, backend=backend, **ALONE):
        assert_optimal(qp, result)
        assert (names(result), result.start, result.factorizations) == (["layers"], "model", 0)
        assert 0 < result.iterations == result.methods[0].steps < cold / 4


def test_a_weight_for_each_constraint_beats_one_for_all_on_power_flow(monkeypatch):
    family, steps = l2qp.families.dispatch(100, count=110), []
    for floors in (part.FLOORS, (1e9,)):
        monkeypatch.setattr(part, "FLOORS", floors)
        model = l2qp.train(family[:100], steps=0, max_iter=200, **ALONE)
        steps.append(np.median([result.iterations for result in l2qp.solve_batch(family[100:], model=model, **ALONE)]))
    assert steps[0] <= 60 and 2 * steps[0] < steps[1]


@BACK_ENDS
def test_members_may_differ_in_their_matrices_and_even_in_their_patterns(control, control_model, backend):
    rng, problems = np.random.default_rng(0), []
    for k, qp in enumerate(control[60:64]):
        A, link = qp.A.copy(), sp.csr_array(([1.0, -1.0], ([0, 0], [k, k + 5])), (1, qp.n))
        A.data *= rng.uniform(0.99, 1.01, A.nnz)
        problems.append(changed(qp, A=A, Q=1.05 * qp.Q + 0.02 * link.T @ link))
    for qp, result in both_ways(problems, model=control_model, backend=backend, **ALONE):
        assert_optimal(qp, result)
        assert names(result) == ["layers"]


@pytest.mark.parametrize("polish", [False, True])
def test_the_model_never_costs_an_answer(control, control_model, polish):
    qp, model = control[60], with_metric(control_model, beats_finish=True)
    crossed = np.where(np.arange(qp.n) == 3, 1e3, qp.l)
    problems = [changed(qp, Q=1e4 * qp.Q), changed(qp, A=-3 * qp.A), changed(qp, b=1e3 * qp.b + 50), qp]
    problems += [changed(qp, l=crossed), changed(qp, I_y=True), changed(qp, l=-np.inf, u=np.inf)]
    found = both_ways(problems, model=model, polish=polish)
    for problem, result in found:
        wanted = l2qp.solve(problem, model=None)
        assert (result.status, result.objective) == (wanted.status, pytest.approx(wanted.objective, 1e-5, 1e-7))
        assert result.iterations == sum(effort.steps for effort in result.methods)
    assert {result.status for _, result in found} == {"optimal", "infeasible"}
    assert all("fell behind" in found[k][1].start_note for k in (0, len(problems)))


def test_limits_hold_and_leave_the_layers_point(control, control_model):
    for qp, result in both_ways(list(control[60:63]), model=control_model, max_iter=7, **ALONE):
        assert (result.status, result.iterations) == ("iteration_limit", 7)
        assert result.objective == pytest.approx(l2qp.solve(qp).objective, 0.05)
    late = both_ways(list(control[60:63]), model=control_model, time_limit=0, **ALONE)
    assert {result.status for _, result in late} == {"time_limit"}


def test_a_named_method_is_the_papers_solver_and_a_finish_that_is_faster_keeps_its_place(control, control_model):
    for options in ({"method": "pdqp", **ALONE}, {}, {"memory_limit": 100, **ALONE}):
        for qp, result in both_ways(list(control[60:62]), model=control_model, **options):
            assert_optimal(qp, result)
            assert "layers" not in names(result)
    assert l2qp.solve(l2qp.families.mpc(3, 2, 5)[0], model=control_model, **ALONE).status == "optimal"


def test_a_given_start_and_a_near_previous_solution_are_used(control, control_model):
    exact, solver = l2qp.solve(qp := control[60]), l2qp.Solver(control[60], model=control_model, **ALONE)
    result = l2qp.solve(qp, exact.x, exact.y, model=control_model, **ALONE)
    assert (result.status, result.start) == ("optimal", "user") and result.iterations <= 5
    solver.solve()
    solver.update(b=qp.b * (1 + 1e-4))
    assert solver.solve().start == "previous"


def test_the_start_is_nearer_than_the_mean_solution(control, control_model):
    mean = np.mean([l2qp.solve(qp).x for qp in control[:30]], 0)
    exact = np.array([l2qp.solve(qp).x for qp in control[60:70]])
    predicted = [prediction.x for prediction in control_model.predict(control[60:70])]
    assert np.linalg.norm(predicted - exact) < 0.3 * np.linalg.norm(mean - exact)


def test_the_gradient_of_the_loss_is_that_of_the_layers(control, control_model):
    learned, members = metric_of(control_model), [data_of(qp) for qp in control[60:63]]
    descent = MetricDescent(learned.metric, learned.start, members, 10, np.random.default_rng(0))
    (gradient,) = torch.autograd.grad(descent.loss(members), descent.logarithms)
    direction, losses = gradient / gradient.norm(), []
    for move in (1e-5, -2e-5):
        descent.logarithms.data += move * direction
        losses.append(descent.loss(members).item())
    assert (losses[0] - losses[1]) / 2e-5 == pytest.approx(gradient.norm().item(), 0.05)  # The sizes have none.


def test_training_says_when_the_factors_do_not_fit_and_keeps_the_network(control):
    with pytest.warns(RuntimeWarning, match="memory_limit"):
        model = l2qp.train(control[:20], steps=2, memory_limit=1000, max_iter=100, **ALONE)
    assert metric_of(model) is None and predictor_of(model).pattern


def test_at_default_settings_a_fast_solver_leaves_no_metric_and_the_seed_decides(control, control_model):
    assert metric_of(l2qp.train(control[:30], steps=1)) is None
    again = l2qp.train(control[:60], steps=4, backend="torch", max_iter=500, **ALONE)
    np.testing.assert_array_equal(metric_of(again).metric.weights, metric_of(control_model).metric.weights)


def test_a_copy_takes_the_same_layers_and_a_damaged_file_is_refused(control, control_model):
    copy, (arrays, config) = pickle.loads(pickle.dumps(control_model)), storage.decode(encode(control_model), "")
    mine, other = (l2qp.solve(control[70], model=model, **ALONE) for model in (control_model, copy))
    np.testing.assert_array_equal(mine.x, other.x)
    assert "metric" in repr(copy) and copy.specialized and str(copy.report) == str(control_model.report)
    for name in [name for name in arrays if name.startswith("metric_")]:
        array = arrays[name]
        spoiled = np.full_like(array, np.nan if array.dtype.kind == "f" else -1)
        for wrong in [array[1:], array[None], *[spoiled] * (array.dtype != bool)]:
            with pytest.raises(l2qp.ModelError, match="damaged"):
                decode(storage.encode(arrays | {name: wrong}, config), "")


@BACK_ENDS
def test_a_parametric_with_cones_and_with_parameters_in_matrices_and_bounds(backend):
    rng, x = np.random.default_rng(0), cp.Variable(20)
    target, cap, prices, stiffness = cp.Parameter(20), cp.Parameter(), cp.Parameter(20), cp.Parameter(nonneg=True)
    rules = [x >= 0, x <= cap, 2 * x[:5] <= 0.7, prices @ x == 3, cp.norm(x[:10] - 0.1) <= 0.4, cp.norm(x[10:]) <= 9]
    problem = cp.Problem(cp.Maximize(target @ x - stiffness * cp.sum_squares(x)), rules)
    values = [rng.normal(np.linspace(1, -1, 20), 0.1, (80, 20)), rng.uniform(0.3, 0.4, 80)]
    values += [rng.uniform(0.98, 1.02, (80, 20)), rng.uniform(0.95, 1.05, 80)]
    leaves = [target, cap, prices, stiffness]
    model = l2qp.Parametric(problem, leaves, max_iter=500, backend="torch", **ALONE).train(
        *(v[:60] for v in values), steps=2
    )
    unseen = [v[60:] for v in values]
    unseen[1][[0, 7]] = -1.0, 0.01  # Bounds that cross, and a budget that cannot be spent.
    wanted = l2qp.Parametric(problem, leaves).solve(*unseen)
    found = l2qp.Parametric(problem, leaves, model=model, backend=backend, **ALONE).solve(*unseen)
    assert list(found.status) == list(wanted.status) and found.status[7] == "infeasible"
    np.testing.assert_allclose(found.values[0], wanted.values[0], atol=1e-3)
    np.testing.assert_allclose(found.dual(rules[1]), wanted.dual(rules[1]), atol=1e-3)
    assert sum((result.status, names(result)) == ("optimal", ["layers"]) for result in found.result) == 18


def test_a_report_says_which_way_of_calling_pays():
    family = l2qp.families.dispatch(60, count=120)
    report = l2qp.train(family, steps=0).report
    assert report.is_settled and report.settled_on >= 50 and "only" not in str(report)
    assert report.solved_again.factorizations < report.without_model.factorizations / 2
    assert "In separate calls" in str(report) and "In a loop" in str(report)
    assert "had seen only 3 problems" in str(l2qp.evaluate("default", family[:6]))


def test_a_file_of_format_5_still_predicts_and_solves():
    stored, qp = Path(__file__).parents[1] / "data" / "format-5-metric", l2qp.families.mpc(3, 2, 5, count=40)[35]
    model = l2qp.load_model(f"{stored}.safetensors")
    np.testing.assert_allclose(np.r_[*model.predict(qp)], np.loadtxt(f"{stored}.txt"), 1e-6, 1e-7)
    assert_optimal(qp, result := l2qp.solve(qp, model=model, **ALONE))
    assert names(result) == ["layers"] and result.iterations <= 40
