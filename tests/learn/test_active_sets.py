import dataclasses
import pickle
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import qpsolvers
import scipy.sparse as sp

import l2qp
from l2qp.learn import storage
from l2qp.learn.model import active_sets_of, predictor_of
from tests.reference import assert_optimal, changed
from tests.solver.working_set.test_engine import GRID, assert_agrees_with_the_loop, by_working_set, stream

DATA = Path(__file__).parents[1] / "data"
UNSEEN = list(GRID[380:])


@pytest.fixture(scope="module")
def model():
    return l2qp.train(GRID[:300], steps=6)


def with_guess(model, guess):
    return l2qp.Model(predictor_of(model), active_sets=dataclasses.replace(active_sets_of(model), guess=guess))


def test_the_first_solve_of_a_saved_model_needs_no_loop(model, tmp_path):
    model.save(tmp_path / "grid")
    result = l2qp.solve(UNSEEN[0], model=tmp_path / "grid")
    assert by_working_set(result) and (result.start, result.factorizations) == ("model", 0)
    assert_agrees_with_the_loop(UNSEEN[0], result)
    assert all(map(by_working_set, l2qp.solve_batch(UNSEEN, model=model)))


def test_stateless_calls_through_qpsolvers_use_it(model):
    qp, rows = UNSEEN[1], UNSEEN[1].I_y
    G, A = sp.csc_matrix(-qp.A[rows]), sp.csc_matrix(-qp.A[~rows])
    problems = [qpsolvers.Problem(sp.csc_matrix(q.Q), q.c, G, -q.b[rows], A, -q.b[~rows], q.l, q.u) for q in GRID[:41]]
    result = qpsolvers.solve_problem(problems[40], "l2qp", model=l2qp.train(problems[:40], steps=0)).extras["result"]
    assert by_working_set(result) and result.factorizations == 0


def test_the_nearest_member_is_a_better_guess_than_the_usual_set(model):
    usual, nearest, network = (
        [l2qp.solve(qp, model=guessing) for qp in UNSEEN]
        for guessing in (with_guess(model, guess) for guess in ("usual", "nearest", "network"))
    )
    assert sum(r.iterations for r in nearest) < 0.5 * sum(r.iterations for r in usual)
    assert [r.objective for r in network] == pytest.approx([r.objective for r in nearest], rel=1e-6)


@pytest.mark.parametrize("guess", ["nearest", "network"])
def test_answers_depend_neither_on_earlier_solves_nor_on_other_threads(model, guess):
    used = with_guess(model, guess)
    stream(UNSEEN, model=used)
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda qp: l2qp.solve(qp, model=used).x, UNSEEN[:8]))
    for qp, x in zip(UNSEEN, together, strict=False):
        np.testing.assert_array_equal(x, l2qp.solve(qp, model=pickle.loads(pickle.dumps(used))).x)


def test_other_matrices_and_other_shapes_are_still_solved(model):
    for qp in (
        changed(UNSEEN[0], Q=2 * UNSEEN[0].Q),
        l2qp.families.dispatch(300, seed=1)[0],
        l2qp.families.dispatch(30)[0],
    ):
        assert_agrees_with_the_loop(qp, l2qp.solve(qp, model=model))


def test_a_model_does_not_displace_the_working_set_method():
    qp = l2qp.read(DATA / "format-1-problem.qps")
    assert by_working_set(l2qp.solve(qp, model=DATA / "format-1-specialized.safetensors"))


def test_without_the_finish_no_active_sets_are_learned():
    assert active_sets_of(l2qp.train(GRID[:10], steps=0, polish=False, max_iter=200)) is None


def test_training_for_the_guess_improves_it():
    rng, n = np.random.default_rng(0), 60
    root = rng.normal(size=(4 * n, n))
    base = l2qp.QP(root.T @ root / n, np.zeros(n), l=0)
    problems = [changed(base, c=rng.normal(size=n)) for _ in range(220)]
    trained = l2qp.train(problems[:200], steps=150, layers=3)
    guessed, nearest = (
        sum(l2qp.solve(qp, model=with_guess(trained, guess)).iterations for qp in problems[200:])
        for guess in ("network", "nearest")
    )
    assert guessed < 0.3 * nearest


def test_a_file_of_format_2_still_starts_the_working_set_method():
    """These files are never regenerated."""
    qp = l2qp.read(DATA / "format-2-problem.qps.gz")
    result = l2qp.solve(qp, model=DATA / "format-2-dispatch.safetensors")
    assert_optimal(qp, result)
    assert by_working_set(result) and (result.start, result.factorizations) == ("model", 0) and result.iterations <= 4
    guess = l2qp.load_model(DATA / "format-2-dispatch.safetensors").predict(qp)
    np.testing.assert_allclose([*guess.x, *guess.y], np.loadtxt(DATA / "format-2-dispatch.txt"), 1e-3, 1e-3)


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("doubtful", lambda v: v + 10**6),
        ("doubtful", lambda v: 0 * v),
        ("usual", lambda v: v + 1),
        ("table", lambda v: v[1:]),
    ],
)
def test_damaged_active_sets_are_refused(name, change, model, tmp_path):
    model.save(path := tmp_path / "grid")
    arrays, config = storage.decode(path.read_bytes(), path)
    path.write_bytes(storage.encode(arrays | {f"sets_{name}": change(arrays[f"sets_{name}"])}, config))
    with pytest.raises(l2qp.ModelError, match="damaged"):
        l2qp.load_model(path)
