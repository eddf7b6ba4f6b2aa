"""A model for problems that end in Newton steps, and what its report says."""

import dataclasses
import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import l2qp
from l2qp.evaluation import compare
from l2qp.learn.model import predictor_of, without_use
from l2qp.learn.report import Tally
from l2qp.learn.training import descent
from tests.reference import assert_optimal
from tests.solver.test_handover import freight, names


@pytest.fixture(scope="module")
def family():
    return [freight(k) for k in range(16)]


@pytest.fixture(scope="module")
def model(family):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("l2qp.learn.training.parts.active_sets.learn_active_sets", lambda *_: (None, []))
        return l2qp.train(family[:12], steps=6, validation=0.15)


def test_the_finish_starts_from_the_prediction_and_the_report_says_so(model, family):
    for qp in family[12:]:
        assert_optimal(qp, result := l2qp.solve(qp, model=model))
        assert (result.start, names(result)[0]) == ("model", "pdqp_net") and "halpern" not in names(result)
    report = model.report
    assert report.predictions_used == report.problems == 2 and report.solved_again.solved == 2
    assert report.with_model.factorizations < 0.8 * report.without_model.factorizations
    assert "In separate calls, the model" in str(report) and "In a loop" in str(report)


def test_a_lone_solve_is_spared_the_set_up_and_threads_agree(model, family, monkeypatch):
    model = l2qp.Model(dataclasses.replace(predictor_of(model), eager=True, smoothing=1.0))
    alone = [l2qp.solve(qp, model=model).x for qp in family[12:]]
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda qp: l2qp.solve(qp, model=model).x, 2 * family[12:]))
    np.testing.assert_allclose(together, 2 * alone, atol=1e-4)
    monkeypatch.setattr("l2qp.reduce.prepared.equilibrate", lambda *_: pytest.fail("it scaled the problem again"))
    monkeypatch.setattr(
        "l2qp.linalg.analysis.symbolic.tree_for", lambda *_: pytest.fail("it analysed the system again")
    )
    assert l2qp.solve(family[12], model=model).status == "optimal"


def test_a_network_that_saves_no_work_is_not_used_but_still_predicts(family, monkeypatch, tmp_path):
    monkeypatch.setattr("l2qp.learn.training.parts.active_sets.learn_active_sets", lambda *_: (None, []))
    monkeypatch.setattr("l2qp.learn.predictor.Predictor.work", lambda *_: 1e10)
    l2qp.train(family[:6], steps=2, path=tmp_path / "m")
    model = l2qp.load_model(tmp_path / "m")
    result = l2qp.solve(family[12], model=model)
    assert result.start == "cold" and "saved no work" in result.start_note and "saved no work" in repr(model)
    assert model.predict(family[12]).x.any()


def test_a_model_that_its_report_finds_slower_is_not_used(family, model, monkeypatch):
    slow = l2qp.Report(3, Tally(5, 5, 1.2, 3), Tally(9, 9, 1.0, 3), 3, 1.0)
    monkeypatch.setattr("l2qp.evaluation.compare", lambda *_: slow)
    for dropped in (l2qp.train(family[:6], time_limit=2), without_use(model)):
        assert l2qp.solve(family[12], model=dropped).start == "cold"


def test_a_report_gives_no_ratio_to_a_solve_that_did_not_end(family, model):
    text = str(l2qp.Report(2, Tally(5, 5, 1.0, 2), Tally(9, 9, 30.0, 0), 2, 1.0))
    assert "no speed-up can be given" in text and "30.00x" not in text
    assert compare(model, family[12:], l2qp.solver.settings.Settings(), seconds=0.0) is None


def test_a_gradient_that_is_not_finite_is_reported(small_family, monkeypatch):
    loss = descent.training_loss
    monkeypatch.setattr(descent, "training_loss", lambda *given: math.nan * loss(*given))
    with pytest.warns(RuntimeWarning, match="gradient was not finite"):
        model = l2qp.train(small_family[:12], steps=4)
    assert np.isfinite(model.predict(small_family[12]).x).all()


def test_a_log_is_not_flooded(small_family, capsys):
    l2qp.train(small_family[:40], steps=100, verbose=True)
    assert 1 <= capsys.readouterr().err.count("training:") <= 3
