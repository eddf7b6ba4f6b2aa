import dataclasses
import os
import pickle
from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy

import l2qp
from l2qp.learn import storage
from l2qp.learn.model import predictor_of

DATA = Path(__file__).parents[1] / "data"


@pytest.fixture
def saved(small_model, tmp_path):
    small_model.save(tmp_path / "model.safetensors")
    return tmp_path / "model.safetensors"


def test_a_model_comes_back_whole(small_model, small_family, saved):
    loaded = l2qp.load_model(saved)
    mine, theirs = loaded.predict(small_family[125]), small_model.predict(small_family[125])
    assert (mine.x == theirs.x).all() and (mine.y == theirs.y).all() and mine.primal_weight == theirs.primal_weight
    assert (loaded.report, loaded.training_seconds) == (small_model.report, small_model.training_seconds)
    assert repr(loaded.history) == repr(small_model.history)  # Some losses are NaN.
    assert "W_theta" in safetensors.numpy.load_file(saved)


@pytest.mark.parametrize("kind", ["general", "specialized", "path"])
def test_a_file_of_format_1_still_predicts_what_it_did(kind):
    """These files are never regenerated: a change that breaks this test needs a new version and a migration."""
    guess = l2qp.load_model(DATA / f"format-1-{kind}.safetensors").predict(l2qp.read(DATA / "format-1-problem.qps"))
    assert not guess.note
    np.testing.assert_allclose(
        [*guess.x, *guess.y, guess.primal_weight], np.loadtxt(DATA / f"format-1-{kind}.txt"), 1e-3, 1e-4
    )


def test_a_file_of_format_4_still_predicts_what_it_did():
    model = l2qp.load_model(DATA / "format-4-settled.safetensors")
    guess = model.predict(qp := l2qp.read(DATA / "format-1-problem.qps"))
    np.testing.assert_allclose([*guess.x, *guess.y], np.loadtxt(DATA / "format-4-settled.txt"), 1e-3, 1e-4)
    result = l2qp.solve(qp, model=model, method="interior_point")
    assert (result.status, result.start) == ("optimal", "model") and model.report.solved_again.solved
    assert model._predictor.settled.any() and model._predictor.pays


def test_every_truncation_and_flipped_byte_is_noticed(saved):
    content = saved.read_bytes()
    for size in (0, 5, 8, 100, len(content) // 2, len(content) - 1):
        saved.write_bytes(content[:size])
        with pytest.raises(l2qp.ModelError, match="truncated"):
            l2qp.load_model(saved)
    saved.write_bytes(content[:-9] + bytes([content[-9] ^ 1]) + content[-8:])
    with pytest.raises(l2qp.ModelError, match="checksum"):
        l2qp.load_model(saved)


@pytest.mark.parametrize("content", [pickle.dumps({"weights": [1.0] * 9}), safetensors.numpy.save({"w": np.ones(2)})])
def test_a_foreign_file_is_named_as_such(content, saved):
    saved.write_bytes(content)
    with pytest.raises(l2qp.ModelError, match="not an l2qp model file"):
        l2qp.load_model(saved)


def test_a_newer_file_asks_for_an_upgrade(small_model, saved, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(storage, "VERSION", storage.VERSION + 1)
        small_model.save(saved)
    with pytest.raises(l2qp.ModelError, match="newer l2qp"):
        l2qp.load_model(saved)


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("W_x", lambda w: w[:, :4]),
        ("beta", lambda w: w * np.nan),
        ("order", lambda w: w * 0),
        ("varying", lambda w: w + 10**6),
    ],
)
def test_arrays_that_the_kernels_could_not_take_are_refused(name, change, saved):
    arrays, config = storage.decode(saved.read_bytes(), saved)
    saved.write_bytes(storage.encode(arrays | {name: change(arrays[name])}, config))
    with pytest.raises(l2qp.ModelError, match="damaged"):
        l2qp.load_model(saved)


@pytest.mark.parametrize("change", [{"smoothing": -1}, {"smoothing": "much"}, {"unrolled": False, "variables": None}])
def test_a_configuration_out_of_range_is_refused(change, saved):
    arrays, config = storage.decode(saved.read_bytes(), saved)
    saved.write_bytes(storage.encode(arrays, config | change))
    with pytest.raises(l2qp.ModelError, match="damaged"):
        l2qp.load_model(saved)


def test_how_the_solver_takes_up_a_prediction_is_saved(small_model, saved):
    l2qp.Model(dataclasses.replace(predictor_of(small_model), eager=True, smoothing=0.3, unrolled=False)).save(saved)
    loaded = predictor_of(l2qp.load_model(saved))
    assert (loaded.eager, loaded.smoothing, loaded.unrolled) == (True, 0.3, False)


def test_missing_and_oversized_files(saved):
    with pytest.raises(l2qp.ModelError, match="max_bytes=100"):
        l2qp.load_model(saved, max_bytes=100)
    with pytest.raises(l2qp.ModelError, match="No such file"):
        l2qp.solve(l2qp.QP([[1]], [1]), model=saved.with_name("absent"))


def test_a_failed_save_leaves_the_old_file_and_nothing_else(saved, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(l2qp.ModelError, match="No space left"):
        l2qp.load_model("default").save(saved)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]


def test_a_path_is_read_again_when_its_file_changes(saved):
    qp = l2qp.QP(np.eye(2), [1, 1])
    assert "another shape" in l2qp.solve(qp, model=saved, polish=False).start_note
    l2qp.load_model("default").save(saved)
    assert "another shape" not in l2qp.solve(qp, model=saved, polish=False).start_note
