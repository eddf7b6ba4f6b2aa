"""What users pickled with a release opens in every later one. The files in tests/data are never regenerated."""

import gzip
import pickle
import pickletools
from pathlib import Path

import numpy as np
import pytest

import l2qp
from tests.reference import assert_optimal

DATA = Path(__file__).parent / "data"


@pytest.fixture
def old():
    return pickle.loads(gzip.decompress((DATA / "pickles-0.1.0.pkl.gz").read_bytes()))


def test_problems_and_results(old):
    qp, fresh = old["qp"], l2qp.read(DATA / "format-1-problem.qps")
    assert (qp.Q != fresh.Q).nnz == (qp.A != fresh.A).nnz == 0
    assert all(np.array_equal(getattr(qp, name), getattr(fresh, name)) for name in ("c", "b", "l", "u", "I_y"))
    assert l2qp.solve(old["maximisation"]).objective == pytest.approx(8)
    assert_optimal(qp, old["result"])
    assert (
        old["result"].history[-1].objective == pytest.approx(l2qp.solve(qp).objective) and old["result"].times["total"]
    )
    assert old["proof"].status is l2qp.Status.INFEASIBLE and list(old["proof"].certificate) == [1, 1]


@pytest.mark.parametrize("kind", ["general", "specialized", "path"])
def test_models_predict_what_they_did_and_can_be_stored_again(kind, old):
    for model in (old[kind], pickle.loads(pickle.dumps(old[kind]))):
        guess, wanted = model.predict(old["qp"]), np.loadtxt(DATA / f"format-1-{kind}.txt")
        np.testing.assert_allclose([*guess.x, *guess.y, guess.primal_weight], wanted, 1e-3, 1e-4)
        assert_optimal(old["qp"], l2qp.solve(old["qp"], model=model))


def test_a_model_keeps_its_report_and_history(old):
    for model in (old["trained"], pickle.loads(pickle.dumps(old["trained"]))):
        assert (model.report.problems, model.report.with_model.solved, model.history[-1].step) == (2, 2, 4)


def test_the_shipped_model_stays_the_shipped_one(old):
    for model in (old["default"], pickle.loads(pickle.dumps(l2qp.load_model("default")))):
        assert "more than it could save" in l2qp.solve(l2qp.families.mpc(5, 2, 30)[0], model=model).start_note


@pytest.mark.parametrize("name", ["solver", "solver_with_model"])
def test_solvers_go_on(name, old):
    solver = old[name]
    for factor in (1.0, 0.9, 0.8, 0.7):
        solver.update(b=factor * old["qp"].b)
        assert_optimal(solver.qp, solver.solve(), 1e-7 if name == "solver" else 1e-6)


def test_what_a_later_release_pickled_in_the_middle_of_a_stream():
    stored = pickle.loads(gzip.decompress((DATA / "pickles-0.3.0.pkl.gz").read_bytes()))
    assert_optimal(stored["qp"], stored["result"])
    assert l2qp.solve(stored["qp"], model=stored["model"]).start == "model"
    stored["solver"].update(b=0.9 * stored["qp"].b)
    assert_optimal(stored["solver"].qp, stored["solver"].solve(), 1e-7)


def test_a_solver_with_soft_rows_and_a_model_for_folded_problems():
    stored = pickle.loads(gzip.decompress((DATA / "pickles-0.4.0.pkl.gz").read_bytes()))
    assert [*stored["solver"].solve().x, *stored["result"].x] == pytest.approx([2, 2])
    assert stored["result"].active_rows.tolist() == [True, True] and "learned weights" in repr(stored["model"])


def test_a_stored_result_gets_its_active_set(old):
    stored, fresh = old["result"], l2qp.solve(old["qp"])
    assert fresh.active_bounds.any() and (stored.active_bounds == fresh.active_bounds).all()
    assert (stored.active_rows == fresh.active_rows).all() and stored.active_rows.dtype == bool


def test_a_model_is_pickled_as_its_file(old):
    words = {word for _, word, _ in pickletools.genops(pickle.dumps(old["specialized"])) if isinstance(word, str)}
    assert {word for word in words if word.startswith(("l2qp", "numpy"))} == {"l2qp.learn.model"}
