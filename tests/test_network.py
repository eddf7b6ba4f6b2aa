import dataclasses

import numpy as np
import pytest
import torch

import l2qp
from l2qp.learn.batch import Batch
from l2qp.learn.frame import frame_at
from l2qp.learn.loss import kkt_loss, step_loss, training_loss
from l2qp.learn.model import GENERAL_MODEL, predictor_of
from l2qp.learn.network import PdqpNet, initial_weights, pdqp_weights
from l2qp.learn.predictor import Predictor, frame_for
from l2qp.solver.backends.base import CURRENT
from l2qp.solver.start import cold_start
from tests.reference import assert_optimal, planted, prepared
from tests.test_backends import CPU, DEVICES, PROBLEMS, started


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("layers", [1, 2, 7])
def test_k_layers_reproduce_k_steps_of_pdqp(layers, name):
    problem, weight = prepared(PROBLEMS[name]()), 0.7
    frame = frame_at(problem.scaled, *cold_start(problem)[1:3], (1.0, 1.0))
    network = PdqpNet(pdqp_weights(layers, *problem.norms(), weight), dtype=torch.float64)
    dx, dy = (part.detach().numpy().ravel() for part in network(Batch([(problem, frame)], CPU, torch.float64)))
    method = started(problem, weight, method="pdqp")
    method.advance(layers)
    expected = np.concatenate(method.iterates.point(CURRENT))
    np.testing.assert_allclose(np.r_[frame.x + dx, dy], expected, atol=1e-5)  # The frame's data is single precision.


def scrambled(predictor):
    rng = np.random.default_rng(0)
    weights = {name: (w + rng.normal(0, 0.1, w.shape)).astype(np.float32) for name, w in predictor.weights.items()}
    return dataclasses.replace(predictor, weights=weights)


def assert_passes_agree(predictor, problem, device):
    frame = frame_for(problem, predictor.pattern)
    compiled, eager = predictor.output(problem, frame), predictor.output(problem, frame, torch.device(device))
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


def test_members_of_a_batch_do_not_affect_each_other():
    members = [(p := prepared(qp), frame_for(p, None)) for qp in l2qp.families.syn((150, 120, 0.1, 0.8), count=3)]
    network = PdqpNet(predictor_of(l2qp.load_model("default")).weights)
    together = Batch(members, CPU)
    alone = [training_loss(batch, *network(batch)) for batch in (Batch([member], CPU) for member in members)]
    torch.testing.assert_close(training_loss(together, *network(together)), sum(alone) / 3, atol=1e-3, rtol=0)


def test_the_loss_vanishes_at_the_solution_and_has_finite_gradients():
    qp, _ = planted(0)
    problem, result = prepared(qp), l2qp.solve(qp)
    batch = Batch([(problem, frame_at(problem.scaled, *problem.to_scaled(result.x, result.y), (1.0, 1.0)))], CPU)
    dx, dy = (torch.zeros_like(v, requires_grad=True) for v in (batch.x, batch.y))
    assert kkt_loss(batch, dx, dy) < 1e-5 and step_loss(batch, dx, dy) < 1e-6
    assert kkt_loss(batch, dx + 0.1, dy) > 1e-2 and step_loss(batch, dx + 0.1, dy) > 1e-2
    assert all(g.isfinite().all() for g in torch.autograd.grad(training_loss(batch, dx, dy), (dx, dy)))


def test_the_shipped_model_is_small_and_saves_steps_on_syn_small():
    qp = l2qp.families.syn("small")[0]
    assert GENERAL_MODEL.stat().st_size < 1e6 and l2qp.solve(qp).start == "model"
    warm, cold = (l2qp.solve(qp, method="pdqp", polish=False, model=model) for model in ("default", None))
    assert_optimal(qp, warm)
    assert warm.iterations < 0.8 * cold.iterations and warm.times["predict"] > 0 == cold.times["predict"]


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
