"""PDQP-Net on folded problems."""

import pickle
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import l2qp
from l2qp.learn import storage
from l2qp.learn.model import general_model, learned_of, predictor_of
from tests.disguises import in_units
from tests.folding import models
from tests.pretend import DEVICE, pretend_device
from tests.reference import changed

DATA = Path(__file__).parents[1] / "data"
STORED = DATA / "format-3-steps.safetensors"


def picture(seed, side=40):
    return l2qp.as_qp(models.denoising(side, seed=seed, patches=side // 10))


def model_of(learned):
    return l2qp.Model(predictor_of(general_model()), learned=learned)


@pytest.fixture(scope="module")
def stored():
    """It has a schedule for `picture`, whose weights are used. The file is never regenerated."""
    return l2qp.load_model(STORED)


def test_a_file_of_format_3_comes_back_whole_and_still_predicts(stored, tmp_path):
    stored.save(tmp_path / "again")
    before, after = (storage.decode(path.read_bytes(), "")[0] for path in (STORED, tmp_path / "again"))
    assert all((after[name] == array).all() for name, array in before.items())
    guess = pickle.loads(pickle.dumps(stored)).predict(picture(100))
    assert not guess.note and "learned weights" in repr(stored)
    np.testing.assert_allclose(guess.x[::50], np.loadtxt(DATA / "format-3-steps.txt"), atol=5e-3)


def test_a_file_of_format_5_still_predicts_what_it_did():
    guess = l2qp.load_model(DATA / "format-5-weights.safetensors").predict(picture(100))
    np.testing.assert_allclose(guess.x[::50], np.loadtxt(DATA / "format-5-weights.txt"), atol=1e-5)


def test_both_back_ends_take_the_same_learned_steps(stored):
    qp, options = picture(101), {"model": stored, "eps_abs": 1e-3, "eps_rel": 1e-3}
    compiled, guess = l2qp.solve(qp, **options), stored.predict(qp)
    with pretend_device():
        there, guess_there = l2qp.solve(qp, device=DEVICE, **options), stored.predict(qp, device=DEVICE)
    assert (there.start, there.iterations, there.device) == ("model", compiled.iterations, str(DEVICE))
    np.testing.assert_allclose(np.r_[there.x, guess_there.x], np.r_[compiled.x, guess.x], atol=1e-9)


def plate(seed, side):
    """Heat that brings a plate near to wanted temperatures."""
    line, (warmth, heat) = sp.diags([-1.0, 2, -1], [-1, 0, 1], (side, side)), (cp.Variable(side**2) for _ in range(2))
    wanted = np.kron(np.random.default_rng(seed).random((4, 4)), np.ones((side // 4,) * 2)).ravel()
    cost = cp.sum_squares(warmth - wanted) + cp.sum_squares(heat)
    return l2qp.as_qp(cp.Problem(cp.Minimize(cost), [sp.kronsum(line, line) @ warmth == heat, heat >= 0, heat <= 0.2]))


def test_weights_from_small_members_save_steps_on_larger_ones():
    options = {"eps_abs": 1e-4, "eps_rel": 1e-4, "polish": False}
    model = l2qp.train([plate(seed, 40) for seed in range(12)], steps=80, **options)
    report = l2qp.evaluate(model, [plate(seed, 48) for seed in (100, 101, 102)], **options)
    assert report.predictions_used == report.with_model.solved == 3
    assert report.with_model.iterations < 0.9 * report.without_model.iterations


@pytest.mark.parametrize(
    "unlike",
    [
        lambda qp: in_units(qp, 1e5, 1e-3, 1e2)[0],
        lambda qp: changed(qp, c=30 * qp.c),
        lambda qp: changed(qp, c=qp.c / 30),
        lambda qp: changed(qp, b=qp.b * np.random.default_rng(0).uniform(0, 9, qp.m)),
    ],
    ids=["units", "heavy weight", "light weight", "noise"],
)
def test_unlike_members_cost_little_more(stored, unlike):
    qp = unlike(picture(103))
    cold, warm = l2qp.solve(qp), l2qp.solve(qp, model=stored)
    assert warm.status == "optimal" and warm.iterations <= 1.5 * cold.iterations + 100


@pytest.mark.parametrize("shift", [-12, 12])
def test_the_adaptive_rules_take_over_from_ruinous_weights(stored, shift):
    learned, qp = learned_of(stored), picture(104)
    weights = learned.weights._replace(logarithms=learned.weights.logarithms + shift)
    cold, warm = l2qp.solve(qp), l2qp.solve(qp, model=model_of(learned._replace(weights=weights)))
    assert warm.status == "optimal" and warm.iterations <= 2 * cold.iterations + weights.steps[0] + 100


def test_weights_stay_out_of_other_problems(stored):
    other = l2qp.as_qp(models.doubly_stochastic(70))
    result = l2qp.solve(other, model=stored)
    assert (result.status, result.start) == ("optimal", "cold") and "other kinds of costs" in result.start_note
    assert "general model" in stored.predict(other).note


def test_training_by_steps_is_repeatable_and_reports(tmp_path):
    family, options = [picture(seed) for seed in range(6)], {"steps": 4, "layers": 2, "eps_abs": 1e-4, "eps_rel": 1e-4}
    first, second = l2qp.train(family, path=tmp_path / "m", **options), l2qp.train(family, **options)
    assert {"weights"} == {point.stage for point in first.history} and first.report.with_model.solved == 1
    assert (l2qp.load_model(tmp_path / "m").predict(family[0]).x == second.predict(family[0]).x).all()
    assert l2qp.train(family, model=first, **options).history[0].stage == "given"


def test_stiff_directions_save_iterations_and_are_dropped_for_other_matrices():
    family = [l2qp.as_qp(models.projections(seed)) for seed in range(5)]
    model = pickle.loads(pickle.dumps(l2qp.train(family[:4], steps=1)))
    cold, warm = l2qp.solve(family[4]), l2qp.solve(family[4], model=model)
    assert "stiff directions" in repr(model) and model.specialized
    assert (warm.status, warm.start) == ("optimal", "model") and warm.iterations < 0.8 * cold.iterations
    assert (
        l2qp.solve(models.projections(0, order=np.random.default_rng(0).permutation(1600)), model=model).start == "cold"
    )


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("folded_weights_logarithms", lambda w: w[:2]),
        ("folded_weights_logarithms", lambda w: w * np.nan),
        ("folded_weights_steps", lambda w: -w),
        ("folded_weights_steps", lambda w: w * 1e12),
        ("folded_weights_steps", lambda w: w.astype(int)),
    ],
)
def test_damaged_weights_are_refused(name, change, tmp_path):
    arrays, config = storage.decode((DATA / "format-5-weights.safetensors").read_bytes(), "")
    (tmp_path / "m").write_bytes(storage.encode(arrays | {name: change(arrays[name])}, config))
    with pytest.raises(l2qp.ModelError, match="damaged"):
        l2qp.load_model(tmp_path / "m")
