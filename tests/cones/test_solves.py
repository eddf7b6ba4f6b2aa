"""Cones in `QP`, through each method and each way of solving."""

import pickle

import numpy as np
import pytest
import qpsolvers
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import l2qp
from tests.cones.reference import assert_solves, blocks, in_units, outside, planted, primal_residual
from tests.reference import changed, seeds

sizes = st.lists(st.sampled_from([1, 2, 3, 5, 20]), min_size=1, max_size=5)
DISC = {"Q": None, "c": [3, 4], "A": [[0, 0], [1, 0], [0, 1]], "b": [-1, 0, 0], "cones": [3]}


@given(seeds, sizes, st.sampled_from([0, 3]), st.sampled_from([0, 3]))
def test_planted_problems_in_any_units(seed, sizes, rank, spread):
    qp, objective = planted(seed, sizes=sizes, places=("edge", "edge", "tip", "inside", "both"), rank=rank)
    other, D = in_units(qp, seed, spread)
    result = l2qp.solve(other)
    assert result.status == "optimal" and result.objective == pytest.approx(objective, rel=1e-5, abs=1e-6)
    assert primal_residual(qp, result.x * D) <= 1e-5 * (1 + np.abs(qp.b).max())


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize("method", ["pdqp", "halpern"])
def test_first_order_steps_alone_solve(method, backend):
    qp, objective = planted(1, rank=12)
    result = l2qp.solve(qp, method=method, backend=backend, polish=False)
    assert_solves(qp, result, objective)
    assert result.factorizations == 0


def test_the_answer_on_a_disc_with_its_multipliers_and_active_rows():
    result = l2qp.solve(l2qp.QP(**DISC))
    np.testing.assert_allclose([*result.x, *result.y], [-0.6, -0.8, 5, 3, 4], atol=1e-6)
    assert result.active_rows.all() and not l2qp.solve(l2qp.QP(**DISC | {"Q": 10 * np.eye(2)})).active_rows.any()


def test_repeated_cones_and_a_cone_with_no_interior():
    twice = DISC | {"A": DISC["A"] * 2, "b": DISC["b"] * 2, "cones": [3, 3]}
    assert l2qp.solve(l2qp.QP(**twice)).objective == pytest.approx(-5, abs=1e-6)
    assert l2qp.solve(l2qp.QP(**DISC | {"b": [0, 1, 2]})).x == pytest.approx([1, 2], abs=1e-6)


@pytest.mark.parametrize(("fixed", "status"), [(0.5, "optimal"), (0.5**0.5, "optimal"), (0.8, "infeasible")])
def test_a_cone_on_variables_that_are_all_fixed(fixed, status):
    assert l2qp.solve(l2qp.QP(**DISC, l=fixed, u=fixed)).status == status


def test_a_long_cone_keeps_the_factors_sparse():
    n, c = 50_000, np.random.default_rng(0).normal(size=50_000)
    A = sp.eye_array(n + 1, n, k=-1)
    result = l2qp.solve(l2qp.QP(None, c, A, -np.eye(1, n + 1)[0], cones=[n + 1]), method="interior_point")
    assert result.objective == pytest.approx(-np.linalg.norm(c)) and 0 < result.factorizations < 20


@settings(max_examples=25)
@given(seeds, st.sampled_from([0, 3]))
def test_infeasible_problems_come_with_a_proof(seed, spread):
    rng = np.random.default_rng(seed)
    centers, ball = rng.normal(size=(2, 6)), np.eye(7, 6, -1)
    b = np.concatenate([[-0.48 * np.linalg.norm(centers[0] - centers[1]), *center] for center in centers])
    qp, _ = in_units(l2qp.QP(None, rng.normal(size=6), np.vstack([ball, ball]), b, cones=[7, 7]), seed, spread)
    result = l2qp.solve(qp)
    y = result.certificate
    assert result.status == "infeasible" and qp.b @ y > 0
    assert (np.abs(qp.A.T @ y) <= 1e-9 * (abs(qp.A).T @ np.abs(y))).all()
    assert all(outside(y[rows]) <= 1e-14 * y[rows][0] for rows in blocks(qp.cones, qp.m))


@settings(max_examples=25)
@given(seeds, st.sampled_from([0, 3]))
def test_unbounded_problems_come_with_a_ray(seed, spread):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(5, 5))
    qp, _ = in_units(l2qp.QP(None, A.T @ [1, 1.1, 0, 0, 0], A, rng.normal(size=5), cones=[5]), seed, spread)
    result = l2qp.solve(qp)
    move = qp.A @ result.certificate
    assert result.status == "unbounded" and qp.c @ result.certificate < 0 and outside(move) <= 1e-9 * move[0]


def test_a_solver_keeps_its_cones_and_starts_warm():
    members = [planted(2, n=40, sizes=(3,) * 10 + (20,), rank=40, shift=k) for k in range(4)]
    solver, results = l2qp.Solver(members[0][0]), []
    for qp, objective in members:
        solver.update(c=qp.c, b=qp.b, l=qp.l, u=qp.u)
        results.append(solver.solve())
        assert_solves(qp, results[-1], objective)
    assert results[-1].start == "previous" and results[-1].iterations < results[0].iterations
    assert_solves(qp, pickle.loads(pickle.dumps(solver)).solve(), objective)


def test_a_solver_takes_other_cones_on_the_same_matrices():
    A = [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]]
    solver = l2qp.Solver(l2qp.QP(None, [2, 2, 1], A, [-1, 0, 0, 0], cones=[4]))
    assert solver.solve().objective == pytest.approx(-3)
    solver.update(cones=[2, 2])  # |x₀| ≤ 1 and |x₂| ≤ x₁.
    assert solver.solve().objective == pytest.approx(-2)
    with pytest.raises(l2qp.ProblemError, match="I_y must say"):
        solver.update(cones=[2])
    assert solver.qp.cones.tolist() == [2, 2]
    solver.update(cones=[], I_y=True)
    assert solver.solve().objective == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("options", [{}, {"backend": "torch", "method": "halpern", "polish": False}])
def test_a_batch_tells_cones_from_rows(options):
    members = [planted(1, rank=12, shift=k) for k in range(3)]
    as_rows = changed(members[0][0], I_y=True)
    *results, last = l2qp.solve_batch([*(qp for qp, _ in members), as_rows], **options)
    for (qp, objective), result in zip(members, results, strict=True):
        assert_solves(qp, result, objective)
    assert last.objective == pytest.approx(l2qp.solve(as_rows).objective, rel=1e-5)


def test_a_model_is_trained_on_cones_and_predicts_within_them():
    members = [planted(2, n=20, sizes=(3,) * 6, rank=20, shift=k) for k in range(41)]
    model, (qp, objective) = l2qp.train([qp for qp, _ in members[:40]], steps=60, layers=2), members[40]
    (x, y), result = model.predict(qp), l2qp.solve(qp, model=model)
    assert_solves(qp, result, objective)
    assert all(outside(y[rows]) <= 1e-12 for rows in blocks(qp.cones, qp.m))
    assert np.abs(x - result.x).max() < 0.1 * np.abs(result.x).max()


def test_files_and_pickles_keep_the_cones(tmp_path):
    qp, objective = planted(4)
    l2qp.write(qp, tmp_path / "p.npz")
    for stored in (l2qp.read(tmp_path / "p.npz"), pickle.loads(pickle.dumps(qp))):
        assert stored.cones.tolist() == [3, 1, 2, 6] and "4 cones" in repr(stored)
        assert_solves(stored, l2qp.solve(stored), objective)
    with pytest.raises(KeyError):  # A reader that knows no cones must not get the problem without them.
        qpsolvers.Problem.load(str(tmp_path / "p.npz"))
    np.savez(tmp_path / "both.npz", **np.load(tmp_path / "p.npz"), G=np.ones((1, 12)))
    with pytest.raises(l2qp.FormatError, match="both G and cone_G"):
        l2qp.read(tmp_path / "both.npz")


def test_what_cannot_take_cones_says_so(tmp_path):
    qp = l2qp.QP(**DISC)
    refusals = [
        lambda: l2qp.write(qp, tmp_path / "p.mps"),
        lambda: l2qp.solve(qp, soft=1.0),
        lambda: l2qp.solve(qp, nearest=True),
        lambda: l2qp.train([qp] * 3, soft=1.0, steps=1),
        lambda: l2qp.solve_sharded(qp),
    ]
    for refusal in refusals:
        with pytest.raises(l2qp.Error, match="second-order cones"):
            refusal()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"cones": [0, 3]}, "at least 1"),
        ({"cones": [1.5]}, "whole numbers"),
        ({"cones": [2, 2]}, "take 4 rows, but A has only 3"),
        ({"cones": [np.nan]}, "cones holds"),
        ({"b": [-np.inf, 0, 0]}, "finite.*row 0"),
    ],
)
def test_bad_cones_are_named(change, cause):
    with pytest.raises(l2qp.ProblemError, match=cause):
        l2qp.QP(**DISC | change)
