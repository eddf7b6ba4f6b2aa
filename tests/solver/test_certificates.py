import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import l2qp
from tests.reference import assert_optimal, changed, infeasible, planted, seeds, unbounded

spreads = st.sampled_from([0, 2])


def assert_proves_infeasible(qp, result):
    assert result.status == "infeasible" and result.objective == np.inf
    y = result.certificate
    pull, terms = qp.A.T @ y, abs(qp.A).T @ np.abs(y)
    pull[np.abs(pull) <= 1e-9 * terms] = 0
    most = sum(p * (u if p > 0 else l) for p, l, u in zip(pull, qp.l, qp.u, strict=True) if p)
    assert (y[qp.I_y] >= 0).all() and most < qp.b @ y


def assert_proves_unbounded(qp, result):
    assert result.status == "unbounded" and result.objective == -np.inf
    d, Ad = result.certificate, qp.A @ result.certificate
    assert qp.c @ d < 0 and (d[qp.I_l] >= 0).all() and (d[qp.I_u] <= 0).all()
    assert (np.abs(qp.Q @ d) <= 1e-9 * abs(qp.Q) @ np.abs(d)).all()
    assert (np.where(qp.I_y, -Ad, np.abs(Ad)) <= 1e-9 * abs(qp.A) @ np.abs(d)).all()
    assert result.primal_residual <= 1e-6


@given(seeds, spreads, st.sampled_from([None, 0]), st.sampled_from([0.2, 0.8]))
@pytest.mark.usefixtures("either_path")
def test_infeasible_problems_are_proven(seed, spread, rank, density):
    qp = infeasible(seed, spread, rank=rank, density=density)
    assert_proves_infeasible(qp, l2qp.solve(qp, max_iter=100_000))


@given(seeds, spreads, st.sampled_from([None, 0]))
def test_unbounded_problems_are_proven(seed, spread, rank):
    qp = unbounded(seed, spread, rank=rank)
    assert_proves_unbounded(qp, l2qp.solve(qp, max_iter=100_000))


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize("method", ["pdqp", "halpern"])
def test_first_order_steps_alone_find_proofs(method, backend):
    options = {"method": method, "backend": backend, "polish": False, "max_iter": 100_000}
    assert_proves_infeasible(infeasible(0), l2qp.solve(infeasible(0), **options))
    assert_proves_unbounded(unbounded(0), l2qp.solve(unbounded(0), **options))


def test_an_infeasible_problem_with_a_descent_ray_is_infeasible():
    qp = l2qp.QP(0, [0, 0, -1], [[1, 1, 0], [-1, -1, 0]], [1, 0])
    assert_proves_infeasible(qp, l2qp.solve(qp))


@pytest.mark.usefixtures("general_loop")
def test_contradictions_found_in_presolve_carry_their_proof():
    qp = l2qp.QP(np.eye(2), [0, 0], [[1, 0], [1, 1], [0, -2]], [1, 3, -2], I_y=[False, False, True])
    result = l2qp.solve(qp)
    assert_proves_infeasible(qp, result)
    assert result.iterations == 0


@pytest.mark.parametrize(
    "parts",
    [{"l": [2], "u": [1]}, {"l": [np.inf]}, {"A": [[1]], "b": [np.inf]}, {"A": [[1]], "b": [-1e30], "I_y": False}],
)
@pytest.mark.usefixtures("either_path")
def test_sides_that_cannot_be_met_are_infeasible(parts):
    result = l2qp.solve(l2qp.QP([[1]], [0], **parts))
    assert result.status == "infeasible" and np.isfinite(result.certificate).all()


def rotated(*eigenvalues):
    rotation = np.array([[0.6, 0.8], [-0.8, 0.6]])
    return rotation @ np.diag(eigenvalues) @ rotation.T


LOOK_ALIKES = {
    "one point": l2qp.QP(0, [1, -1], [[1, 1], [-1, 0.5], [0.5, -1]], [2, -0.5, -0.5]),
    "one point, by bounds": l2qp.QP(np.eye(3), [1, 2, 3], [[0.1, 0.2, 0.3]], [0.6], 0, 1),
    "tiny curvature": l2qp.QP(np.diag([1, 1e-14]), [0, -1]),
    "tiny rotated curvature": l2qp.QP(rotated(1, 1e-11), [1, 1]),
    "tiny coefficient bounds the ray": l2qp.QP(0, [-1, 0], [[-1e-11, -1]], [-1], l=0),
    "feasible only far away": l2qp.QP(np.eye(2), [0, 0], [[1e-10, 1], [0, -1]], [1, 0]),
    "nearly parallel rows": l2qp.QP(np.eye(2), [0, 0], [[1, 1], [-1, -1 - 1e-8]], [1, 0]),
}


@pytest.mark.parametrize("polish", [True, False])
@pytest.mark.parametrize("name", LOOK_ALIKES)
@pytest.mark.usefixtures("either_path")
def test_solvable_look_alikes_get_no_proof(name, polish):
    qp = LOOK_ALIKES[name]
    for start in (None, np.full(qp.n, 1e9)):
        result = l2qp.solve(qp, start, polish=polish, max_iter=5000)
        assert result.status in ("optimal", "iteration_limit") and result.certificate is None


@given(seeds)
def test_very_bad_scaling_and_a_poor_start_give_no_proof(seed):
    qp, _ = planted(seed, rank=2, degenerate=True, spread=6)
    start = np.random.default_rng(seed).normal(0, 1e8, qp.n)
    result = l2qp.solve(qp, start, max_iter=2000)
    assert result.status in ("optimal", "iteration_limit")


def test_a_zero_objective_finds_a_feasible_point():
    qp = changed(planted(0)[0], Q=0, c=np.zeros(12))
    assert_optimal(qp, l2qp.solve(qp))
