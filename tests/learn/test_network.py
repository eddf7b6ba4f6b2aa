import dataclasses

import numpy as np
import pytest
import torch

import l2qp
from l2qp.learn.batch import Batch
from l2qp.learn.frame import frame_at
from l2qp.learn.inference import Networks
from l2qp.learn.model import GENERAL_MODEL, predictor_of
from l2qp.learn.network import PdqpNet, initial_member_weights, initial_weights, pdqp_weights
from l2qp.learn.predictor import Predictor, frame_for
from l2qp.learn.training.loss import kkt_loss, step_loss, training_loss
from l2qp.learn.training.members import prepare_each
from l2qp.solver.run.start import cold_start
from tests.reference import assert_optimal, changed, planted, prepared
from tests.solver.pdqp.test_backends import CPU, DEVICES, PROBLEMS, started, step_sizes, without_restarts


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("layers", [1, 2, 7])
def test_k_layers_reproduce_k_steps_of_pdqp(layers, name):
    """A diagonal Q is in the step's proximal map. For the network, that is a gain for each variable and no middle."""
    problem, steps = prepared(PROBLEMS[name]()), started(name, method="pdqp")
    data, (tau, sigma) = problem.scaled, step_sizes(steps)
    frame, (norm_A, *norm_Q) = frame_at(data, *cold_start(problem)[1:3], (1.0, 1.0)), steps.metric.primal[:, 0]
    if norm_Q:
        weights = pdqp_weights(layers, norm_Q[0] / 0.99, norm_A / 0.99**0.5, (sigma / tau) ** 0.5)
    else:
        weights = pdqp_weights(layers, 0.0, (sigma * tau) ** -0.5, (sigma / tau) ** 0.5) | {"beta": np.ones(layers)}
    weights |= initial_member_weights(data.n, data.m, 0, np.random.default_rng(0))
    weights["log_gain"][: data.n] = 0.0 if norm_Q else -np.log1p(0.99 * tau * np.diag(data.Q.dense()))
    batch = Batch([(problem, frame)], CPU, torch.float64)
    batch.codes = torch.zeros(1, 0, dtype=torch.float64)
    dx, dy = (part.detach().numpy().ravel() for part in PdqpNet(weights, np.ones(2), torch.float64)(batch))
    expected = without_restarts(steps, layers)[0]
    np.testing.assert_allclose(np.r_[frame.x + dx, dy], expected, atol=1e-5)  # The frame's data is single precision.


def scrambled(predictor):
    rng = np.random.default_rng(0)
    weights = {name: (w + rng.normal(0, 0.1, w.shape)).astype(np.float32) for name, w in predictor.weights.items()}
    return dataclasses.replace(predictor, weights=weights)


def assert_passes_agree(predictor, problem, device):
    frame = frame_for(problem, predictor.pattern)
    compiled = predictor.output(problem, frame)
    (eager,) = Networks(predictor.weights, predictor.pattern).run([problem], [frame], torch.device(device))
    assert np.abs(eager).max() > 0.1
    np.testing.assert_allclose(compiled, eager, atol=1e-4 * np.abs(eager).max())


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_compiled_pass_matches_pytorch(name, device):
    predictor = Predictor(initial_weights(3, np.random.default_rng(0)))
    assert_passes_agree(scrambled(predictor), prepared(PROBLEMS[name]()), device)


@pytest.mark.parametrize("device", DEVICES)
def test_the_compiled_pass_matches_pytorch_when_specialized(small_model, small_family, device):
    assert_passes_agree(scrambled(predictor_of(small_model)), prepared(small_family[125]), device)


def test_the_dense_path_alone_matches_pytorch(small_model, small_family):
    predictor = dataclasses.replace(scrambled(predictor_of(small_model)), unrolled=False)
    problem, pattern = prepared(small_family[125]), predictor.pattern
    frame = frame_for(problem, pattern)
    moves = PdqpNet(predictor.weights, pattern.spread).path(
        Batch([(problem, frame)], CPU, codes=[pattern.code(problem)])
    )
    expected = np.concatenate(frame.point(problem.scaled, torch.cat(moves, 1).detach().numpy().ravel()))
    assert np.abs(expected - np.r_[frame.x, frame.y]).max() > 0.01
    np.testing.assert_allclose(np.concatenate(predictor.guess(problem)[:2]), expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(
    "family",
    [
        l2qp.families.syn((150, 120, 0.1, 0.8), count=3),
        l2qp.families.mpc(8, 4, 20, count=3),
        l2qp.families.perturbed(planted(0, m=0)[0], count=3),
    ],
    ids=["own matrices", "shared matrices", "no rows"],
)
def test_members_of_a_batch_do_not_affect_each_other(family):
    members = [(member, frame_for(member, None)) for member in prepare_each([qp._data for qp in family], [])]
    network = PdqpNet(predictor_of(l2qp.load_model("default")).weights)

    def loss_and_gradient(part):
        batch = Batch(part, CPU)
        loss = training_loss(batch, *network(batch))
        return torch.cat([loss[None], torch.autograd.grad(loss, network.w["W_x"])[0].flatten()])

    alone = sum(loss_and_gradient([member]) for member in members) / 3
    torch.testing.assert_close(loss_and_gradient(members), alone, atol=1e-3, rtol=1e-2)


def test_an_output_past_its_bound_is_drawn_back_only_towards_the_solution():
    problem = prepared(l2qp.QP(np.eye(2), [-0.5, -2], l=0, u=1))
    batch = Batch([(problem, frame_for(problem, None))], CPU)
    dx = torch.full_like(batch.x, 50.0, requires_grad=True)
    (gradient,) = torch.autograd.grad(training_loss(batch, dx, batch.y), dx)
    assert gradient.flatten().sign().tolist() == [1, 0]


def test_the_loss_vanishes_at_the_solution_and_has_finite_gradients():
    qp, _ = planted(0)
    problem, result = prepared(qp), l2qp.solve(qp)
    batch = Batch([(problem, frame_at(problem.scaled, *problem.to_scaled(result.x, result.y), (1.0, 1.0)))], CPU)
    dx, dy = (torch.zeros_like(v, requires_grad=True) for v in (batch.x, batch.y))
    assert kkt_loss(batch, dx, dy) < 1e-5 and step_loss(batch, dx, dy) < 1e-6
    assert kkt_loss(batch, dx + 0.1, dy) > 1e-2 and step_loss(batch, dx + 0.1, dy) > 1e-2
    assert all(g.isfinite().all() for g in torch.autograd.grad(training_loss(batch, dx, dy), (dx, dy)))


def test_the_shipped_model_is_small_and_finds_a_weight_for_syn_small():
    qp = l2qp.families.syn("small")[0]
    assert GENERAL_MODEL.stat().st_size < 1e6 and l2qp.solve(qp).start == "model"
    warm, cold = (l2qp.solve(qp, method="pdqp", polish=False, model=model) for model in ("default", None))
    assert_optimal(qp, warm)
    assert (
        warm.iterations < 1000 and warm.times["predict"] > 0 == cold.times["predict"]
    )  # As in the release it is from.
    assert 0.5 < l2qp.load_model("default").predict(qp).primal_weight / cold.primal_weight < 2.5


def test_the_shipped_model_is_not_asked_about_a_tiny_problem():
    for polish in (True, False):
        result = l2qp.solve(planted(0)[0], polish=polish)
        assert (result.start, result.times["predict"]) == ("cold", 0) and "cost more" in result.start_note


@pytest.mark.parametrize(("bias", "note"), [(np.nan, "not finite"), (1e3, "worse than the cold start")])
def test_a_bad_prediction_is_dropped_with_its_weight(bias, note):
    general, qp = predictor_of(l2qp.load_model("default")), planted(0, 30, 20)[0]
    spoiled = {name: np.full(1, bias, np.float32) for name in ("g_x_out_bias", "g_y_out_bias")}
    model = l2qp.Model(dataclasses.replace(general, weights=general.weights | spoiled))
    result, cold = (l2qp.solve(qp, model=m, polish=False) for m in (model, None))
    assert result.start == "cold" and note in result.start_note
    np.testing.assert_array_equal(result.x, cold.x)


@pytest.mark.parametrize("smoothing", [0.0, 0.3, 3.0])
@pytest.mark.usefixtures("general_loop")
def test_an_eager_start_gets_the_finish_first_and_a_wrong_one_does_no_harm(smoothing, small_model, small_family):
    predictor = dataclasses.replace(predictor_of(small_model), eager=True, smoothing=smoothing)
    result = l2qp.solve(qp := small_family[125], model=l2qp.Model(predictor))
    assert_optimal(qp, result)
    assert result.start == "model" and {check.phase for check in result.history} == {"start", "finish"}
    far = changed(qp, b=1e4 * qp.b)
    assert_optimal(far, l2qp.solve(far, model=l2qp.Model(predictor)))
    impossible = changed(qp, b=1e4 * qp.b, l=np.maximum(qp.l, -1), u=np.minimum(qp.u, 1))
    assert l2qp.solve(impossible, model=l2qp.Model(predictor)).status == "infeasible"
