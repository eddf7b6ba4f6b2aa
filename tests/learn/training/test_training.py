import dataclasses
import itertools
import math

import cvxpy as cp
import matplotlib
import numpy as np
import pytest
import qpsolvers
import torch

import l2qp
from l2qp.learn.model import predictor_of
from l2qp.learn.predictor import Predictor
from l2qp.learn.report import Tally
from l2qp.learn.training import descent, members
from l2qp.learn.training.parts import network as training
from l2qp.learn.training.search import Search
from l2qp.learn.training.trials import Scored
from l2qp.solver.settings import Settings
from tests.reference import assert_optimal, planted
from tests.solver.pdqp.test_backends import DEVICES

matplotlib.use("agg")
SYN = l2qp.families.syn((60, 50, 0.3, 0.8), count=46)


def same_weights(one, other):
    mine, theirs = predictor_of(one).weights, predictor_of(other).weights
    return all(np.array_equal(mine[name], theirs[name]) for name in mine)


def test_a_shared_pattern_is_noticed_and_the_model_saves_steps_on_unseen_members():
    family, options = (
        l2qp.families.portfolio(60, 4, count=50),
        {"method": "pdqp", "polish": False},
    )
    model = l2qp.train(family[:40], steps=60, **options)
    report = l2qp.evaluate(model, family[40:], **options)
    assert model.specialized and report.predictions_used == report.with_model.solved == 10
    assert report.with_model.iterations < 0.9 * report.without_model.iterations
    assert_optimal(family[45], l2qp.solve(family[45], model=model))


def test_gradient_steps_improve_the_prediction(small_model, small_family):
    def distance(model):
        return np.mean([np.linalg.norm(model.predict(qp).x - l2qp.solve(qp).x) for qp in small_family[120:]])

    assert distance(small_model) < 0.8 * distance(l2qp.train(small_family[:120], steps=0))


@pytest.mark.parametrize("device", DEVICES)
def test_differing_patterns_give_a_model_for_any_size(device):
    model = l2qp.train(SYN[:40], steps=60, polish=False, device=device)
    losses = [checkpoint.loss for checkpoint in model.history if checkpoint.stage == "whole"]
    assert not model.specialized and losses[-1] < losses[0] - 0.3
    x, y = model.predict(qp := planted(0)[0])
    assert (qp.l <= x).all() and (x <= qp.u).all() and (y[qp.I_y] >= 0).all()


def test_another_shape_falls_back_to_the_general_model_and_says_so(small_model):
    guess, general = small_model.predict(SYN[0]), l2qp.load_model("default").predict(SYN[0])
    assert "general model" in guess.note and not general.note and (guess.x == general.x).all()
    result = l2qp.solve(SYN[0], model=small_model, polish=False)
    assert result.start == "model" and "general model" in result.start_note


def test_the_seed_decides_the_model():
    first, again, other = (l2qp.train(SYN[:12], steps=6, seed=seed) for seed in (1, 1, 2))
    assert same_weights(first, again) and not same_weights(first, other)


def test_training_validation_and_report_members_are_apart():
    parts = members.split(list(range(50)), 0.1, np.random.default_rng(0))
    assert [len(part) for part in parts] == [40, 5, 5] and sorted(itertools.chain(*parts)) == list(range(50))


def trained_with_scores(monkeypatch, scores, problems, **options):
    """The model, and the predictors that were scored. `scores` are the first (work, error) pairs."""
    seen, scores = [], iter(scores)

    def score(self, predictor, seconds, rival=math.inf):
        seen.append(predictor)
        return Scored(predictor, *next(scores, (0.7, 1.0)))

    monkeypatch.setattr(training.Validation, "score", score)
    monkeypatch.setattr("l2qp.learn.training.parts.active_sets.learn_active_sets", lambda *_: (None, []))
    return predictor_of(l2qp.train(problems, steps=12, **options)), seen


def test_the_checkpoint_with_the_least_solver_work_is_kept(monkeypatch):
    kept, seen = trained_with_scores(monkeypatch, [(0.9, 1), (0.8, 1), (0.3, 1), (0.6, 0.01)], SYN[:12])
    assert kept is seen[2]


def test_a_tie_in_work_goes_to_the_more_accurate_checkpoint(monkeypatch):
    kept, seen = trained_with_scores(monkeypatch, [(0.9, 0.1), (0.3, 0.5), (0.31, 0.2), (0.3, 0.4)], SYN[:12])
    assert kept is seen[2]


@pytest.mark.parametrize(
    ("options", "unrolled"), [({}, False), ({"polish": False}, True), ({"layers": 3}, True)], ids=str
)
def test_layers_that_save_no_work_are_dropped_before_a_finish(options, unrolled, small_family, monkeypatch):
    improving = ((0.5, 1 / k) for k in itertools.count(1))
    assert trained_with_scores(monkeypatch, improving, small_family[:20], **options)[0].unrolled == unrolled


def test_new_checkpoints_are_searched_before_they_lose_to_the_given_model(monkeypatch):
    scores = [(0.3, 1), *[(0.4, 1)] * 6, (0.2, 1)]
    kept, seen = trained_with_scores(monkeypatch, scores, SYN[:12], model="default")
    assert kept is seen[7] and kept.weights is seen[1].weights


@pytest.mark.parametrize(("smoothing", "work"), [(0.0, 1), (0.3, 1 + 1.5 * math.log(3))])
def test_the_search_finds_the_best_first_method_and_the_weight_of_steps(smoothing, work):
    class Bowl:
        polish = sees_the_end = True

        def score(self, predictor, seconds, rival):
            is_best = (predictor.eager, predictor.smoothing) == (True, smoothing)
            return Scored(predictor, 2 + abs(predictor.head[0] + 1.5 * math.log(3)) - is_best)

    first = Predictor({})
    best = Search(Bowl().score(first, 0, 0), Bowl(), lambda: 1.0).run()
    assert (best.predictor.eager, best.predictor.smoothing, best.work) == (True, smoothing, pytest.approx(work))


def test_validation_charges_a_prediction_its_own_work(small_model, small_family):
    validation = training.Validation(
        members.prepare_each([qp._data for qp in small_family[120:123]], []), Settings(), math.inf
    )
    useless = {"g_x_out_bias": np.full(1, np.nan, np.float32)}
    predictor = predictor_of(small_model)
    predictor = dataclasses.replace(predictor, weights=predictor.weights | useless, unrolled=True)
    assert 1.01 < validation.score(predictor, math.inf).work < 2
    assert validation.score(predictor, math.inf, rival=0.1).work == math.inf


def test_ctrl_c_keeps_the_best_model_so_far(monkeypatch, tmp_path, capsys):
    step, count = descent.Descent.step, itertools.count()

    def interrupted(self, progress):
        if next(count) == 25:
            raise KeyboardInterrupt
        return step(self, progress)

    monkeypatch.setattr(descent.Descent, "step", interrupted)
    model = l2qp.train(SYN[:12], steps=60, path=tmp_path / "model")
    assert [checkpoint.step for checkpoint in model.history] == [0, 10, 20]
    assert same_weights(model, l2qp.load_model(tmp_path / "model")) and "interrupted" in capsys.readouterr().err


def test_the_time_limit_ends_training_on_an_endless_stream(monkeypatch):
    looks = itertools.count()
    monkeypatch.setattr("l2qp.learn.training.base.now", lambda: 10.0 * next(looks))
    model = l2qp.train(itertools.cycle(SYN), time_limit=1000)
    assert 500 < model.training_seconds < 1200 and model.history[-1].step > 5


def test_training_continues_from_a_saved_model_without_changing_it(small_model, small_family, tmp_path):
    small_model.save(path := tmp_path / "model")
    before = path.read_bytes()
    assert same_weights(l2qp.train(small_family[:40], steps=0, model=path), small_model)
    more = l2qp.train(small_family[:40], steps=6, model=small_model)
    assert more.specialized and more.training_seconds > small_model.training_seconds
    assert path.read_bytes() == before and same_weights(small_model, l2qp.load_model(path))


def test_training_from_one_cvxpy_problem_whose_parameters_keep_changing():
    rng = np.random.default_rng(0)
    x, target = cp.Variable(25), cp.Parameter(25)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [x >= 0, cp.sum(x) == 1])

    def draws():
        for _ in range(30):
            target.value = rng.normal(np.arange(25) / 10, 0.1)
            yield problem

    model = l2qp.train(draws(), steps=20)
    assert model.specialized and len(predictor_of(model).pattern.varying) == 25
    target.value = np.arange(25) / 10
    problem.solve(solver=l2qp.PDQPNET, model=model)
    assert problem.solver_stats.extra_stats.start == "model"
    np.testing.assert_allclose(x.value[-5:], [0, 0.1, 0.2, 0.3, 0.4], atol=1e-5)


def test_a_model_trained_on_arrays_serves_qpsolvers(tmp_path):
    rng = np.random.default_rng(0)
    G = rng.normal(size=(10, 12))
    problems = [qpsolvers.Problem(np.eye(12), rng.normal(3, 0.1, 12), G, np.ones(10)) for _ in range(21)]
    l2qp.train(problems[:20], steps=10, path=tmp_path / "model")
    solution = qpsolvers.solve_problem(problems[20], "l2qp", model=str(tmp_path / "model"))
    assert solution.is_optimal(1e-8) and solution.extras["result"].start == "model"


@pytest.mark.parametrize(
    "problems",
    [
        [planted(0)[0]],
        [planted(0)[0]] * 5,
        [planted(seed, m=0)[0] for seed in range(5)],
        [planted(seed, 5 + seed, rank=0)[0] for seed in range(5)],
        list(l2qp.families.perturbed(l2qp.QP([[1]], [1], l=-5), count=5)),
    ],
    ids=["one problem", "identical problems", "no rows", "linear programs of many sizes", "one variable"],
)
def test_odd_families_train(problems):
    model = l2qp.train(problems, steps=6)
    assert model.history[-1].step == 6
    assert_optimal(problems[0], l2qp.solve(problems[0], model=model))


@pytest.mark.parametrize(
    ("problems", "options", "message"),
    [
        ([], {}, "the iterable is empty"),
        (SYN[0], {}, "must be an iterable"),
        ([SYN[0], "file.qps"], {}, "problem 1: .* not a str"),
        ([l2qp.QP([[1]], [0], l=1, u=0)], {}, "infeasible"),
        (SYN, {"time_limit": -1}, "time_limit must be"),
        (SYN, {"validation": 1}, "below 1"),
        (SYN, {"step": 3}, "did you mean 'steps'"),
        (SYN, {"device": "nowhere"}, "device='nowhere' cannot be used"),
        (SYN, {"path": "no/such/folder/model"}, "cannot write"),
    ],
)
def test_bad_training_input_is_named(problems, options, message):
    with pytest.raises(l2qp.Error, match=message):
        l2qp.train(problems, **options)


def test_progress_and_report_show_only_on_a_terminal_or_on_request(capsys):
    l2qp.train(SYN[:10], steps=2)
    assert capsys.readouterr() == ("", "")
    model = l2qp.train(SYN[:10], steps=2, verbose=True)
    printed = capsys.readouterr().err
    assert "training:" in printed and str(model.report) in printed


def test_a_report_says_when_training_pays_and_when_it_does_not():
    fast, slow = Tally(10, 1, 0.25, 4), Tally(50, 5, 1.0, 4)
    good, bad = l2qp.Report(4, fast, slow, 4, 30.0), l2qp.Report(4, slow, fast, 4, 30.0)
    assert (good.helps, good.speedup, good.break_even) == (True, 4, 40) and "after 40 such calls" in str(good)
    assert (bad.helps, bad.break_even) == (False, math.inf) and "does not help" in str(bad)
    assert not l2qp.Report(4, fast._replace(solved=3), slow, 4, 30.0).helps
    assert not l2qp.Report(4, fast, slow, 0, 30.0).helps


def test_plots_show_the_histories(small_model):
    result = l2qp.solve(SYN[0], polish=False)
    lines = l2qp.plot_convergence(result).lines
    assert list(lines[2].get_ydata()[1:]) == [check.gap for check in result.history[1:]]
    assert [line.get_label() for line in l2qp.plot_convergence({"a": result, "b": result}).lines] == ["a", "b"]
    assert list(l2qp.plot_training(small_model).lines[0].get_ydata()) == [c.work for c in small_model.history]
    stages = l2qp.plot_training(small_model).figure.axes[1].lines
    assert [(line.get_label(), len(line.get_ydata())) for line in stages] == [("path", 3), ("whole", 3)]


def test_a_callers_autocast_changes_neither_training_nor_a_prediction():
    family = l2qp.families.syn((60, 40, 0.1, 0.8), count=8)

    def predicted():
        return l2qp.train(family[:7], steps=2, layers=2, device="cpu").predict(family[7], device="cpu").x

    right = predicted()
    with torch.autocast("cpu", torch.bfloat16):
        np.testing.assert_allclose(predicted(), right, atol=1e-6)
