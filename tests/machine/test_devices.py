"""Every path that can run on a GPU, on the pretend device. The counts are exact, so one more transfer fails a test."""

import dataclasses
import pickle

import numpy as np
import pytest
import torch

import l2qp
from benchmarks import device as benchmark
from l2qp.learn.model import predictor_of
from l2qp.learn.network import PdqpNet
from l2qp.learn.training.descent import Descent
from l2qp.machine import devices
from l2qp.solver.iterating.loop import Loop
from l2qp.solver.metric.layers import MEMORY, Layers
from l2qp.solver.metric.tensors import TensorSystem
from l2qp.solver.pdqp import selection
from l2qp.solver.pdqp.primal_dual import PrimalDual
from tests.folding import models
from tests.pretend import DEVICE, pretend_device
from tests.reference import assert_optimal, planted
from tests.solver.pdqp.test_backends import METHODS, PROBLEMS
from tests.test_batch import siblings

STEPS_ONLY = {"polish": False, "model": None}


@pytest.fixture
def device():
    with pretend_device() as operations:
        yield operations


@pytest.fixture
def auto(device, monkeypatch):
    """device="auto" sees the pretend device, and takes it from 100 nonzeros."""
    monkeypatch.setattr(devices, "GPU", DEVICE)
    monkeypatch.setattr(devices, "has_gpu", lambda: True)
    monkeypatch.setattr(selection, "GPU_FROM", 100)
    return device


@pytest.fixture(scope="module", params=["general", "layers", "dense path"])
def model(request, small_model):
    source = l2qp.load_model("default") if request.param == "general" else small_model
    return l2qp.Model(dataclasses.replace(predictor_of(source), unrolled=request.param != "dense path"))


def crossings(device, call):
    before = device.counts.copy()
    call()
    return tuple(device.counts[name] - before[name] for name in ("uploads", "waits"))


def crossings_between(device, monkeypatch, owner, name):
    """A list that gets the crossings from each call of this method to the next."""
    original, marks, found = getattr(owner, name), [], []

    def call(*arguments):
        marks.append(np.array([device.counts["uploads"], device.counts["waits"]]))
        found.extend(map(tuple, np.diff(marks[-2:], axis=0).tolist()))
        return original(*arguments)

    monkeypatch.setattr(owner, name, call)
    return found


def forward_passes(monkeypatch, model):
    """A list that gets the device and the number of members of each."""
    name, passes = "forward" if predictor_of(model).unrolled else "moves", []
    original = getattr(PdqpNet, name)

    def call(self, given):
        out = original(self, given)
        passes.append(((first := out[0] if name == "forward" else out).device, len(first)))
        return out

    monkeypatch.setattr(PdqpNet, name, call)
    return passes


def test_the_pretend_device_refuses_what_cuda_does_and_counts(device):
    there = torch.arange(3.0).to(DEVICE)
    for misuse in (
        lambda: there + torch.ones(3),
        lambda: torch.ones(2, 3) @ there,
        there.numpy,
        lambda: np.array(there),
    ):
        with pytest.raises((RuntimeError, TypeError), match="device"):
            misuse()
    assert (there.device, (2 * there).tolist(), there.sum().item()) == (DEVICE, [0, 2, 4], 3)
    assert device.counts == {"uploads": 1, "waits": 2}


def test_every_kind_of_model_predicts_there_in_one_pass_and_moves_once(model, small_family, device, monkeypatch):
    problems, passes = list(small_family[120:126]), forward_passes(monkeypatch, model)
    model = pickle.loads(pickle.dumps(model))
    first, second, alone = (
        crossings(device, lambda p=p: model.predict(p, DEVICE)) for p in (problems, problems, problems[0])
    )
    assert passes == [(DEVICE, 6), (DEVICE, 6), (DEVICE, 1)] and second == alone and second[1] == 2  # One is the probe.
    assert first[0] - second[0] == len(predictor_of(model).weights)
    for there, qp in zip(model.predict(iter(problems), device=DEVICE), problems, strict=True):
        here = model.predict(qp)
        np.testing.assert_allclose(np.r_[*there, there.primal_weight], np.r_[*here, here.primal_weight], 1e-3, 1e-4)
    assert pickle.loads(pickle.dumps(model)).predict([]) == []


def test_a_list_may_mix_shapes(small_model, small_family):
    problems = [small_family[125], planted(0)[0], l2qp.QP([[1]], [1], l=2, u=2), planted(1)[0], small_family[126]]
    for together, qp in zip(small_model.predict(problems, device="cpu"), problems, strict=True):
        alone = small_model.predict(qp)
        np.testing.assert_allclose(together.x, alone.x, atol=1e-4)
        assert together.note == alone.note


@pytest.mark.parametrize("polish", [False, True])
def test_a_solve_from_a_models_start(model, small_family, polish, device, monkeypatch, general_loop):
    qp, passes = small_family[125], forward_passes(monkeypatch, model)
    result = l2qp.solve(qp, model=model, device=DEVICE, polish=polish)
    assert_optimal(qp, result)
    assert (result.start, result.device, result.device_note, passes) == ("model", "meta", "", [(DEVICE, 1)])


@pytest.fixture
def blocks(device, monkeypatch):
    """The crossings from each block to the next. A point that comes down to be judged is not counted."""
    point = PrimalDual.trial_point
    monkeypatch.setattr(PrimalDual, "trial_point", lambda *call: device.counts.subtract(["waits"]) or point(*call))
    return crossings_between(device, monkeypatch, PrimalDual, "take_block")


@pytest.mark.parametrize("solve", [l2qp.solve, l2qp.solve_sharded])
@pytest.mark.parametrize("name", ["dense", "sparse Q", "folded"])
@pytest.mark.parametrize("method", METHODS)
def test_the_host_waits_once_for_a_block_and_sends_nothing(method, name, solve, blocks):
    qp = l2qp.as_qp(models.denoising(48)) if name == "folded" else PROBLEMS[name]()
    result = solve(qp, method=method, device=DEVICE, eps_abs=1e-300, eps_rel=0, max_iter=40, **STEPS_ONLY)
    assert result.device == "meta" and blocks == [(0, 1)] * 4


def test_few_points_come_down_to_be_judged(device, monkeypatch):
    turns, verdicts = (crossings_between(device, monkeypatch, Loop, name) for name in ("turn", "judge"))
    result = l2qp.solve(l2qp.families.syn((300, 300, 0.3, 0.8))[0], device=DEVICE, **STEPS_ONLY)
    assert result.status == "optimal" and len(verdicts) < len(turns) / 4


@pytest.mark.parametrize("method", METHODS)
def test_a_batch_crosses_once_for_all_its_members(method, blocks):
    problems = siblings(7)[1:]
    results = l2qp.solve_batch(problems, method=method, device=DEVICE, **STEPS_ONLY)
    for qp, result in zip(problems, results, strict=True):
        assert_optimal(qp, result)
    assert blocks[0] == (0, 1) and {waits for _, waits in blocks} == {1}


def test_layers_wait_once_a_block_and_only_members_that_pass_come_down(control, control_model, device, monkeypatch):
    problems, down, points = list(control[60:80]), [], Layers.points
    monkeypatch.setattr(Layers, "points", lambda self, members: down.extend(members) or points(self, members))
    blocks = crossings_between(device, monkeypatch, Layers, "advance")
    model = pickle.loads(pickle.dumps(control_model))
    for qp, result in zip(problems, l2qp.solve_batch(problems, model=model, device=DEVICE, polish=False), strict=True):
        assert_optimal(qp, result)
        assert (result.device, [effort.name for effort in result.methods]) == ("meta", ["layers"])
    assert blocks[0] == (0, 1) and max(waits for _, waits in blocks) <= 3 and len(down) < 3 * len(problems)
    np.testing.assert_allclose(model.predict(problems[0], DEVICE).x, model.predict(problems[0]).x, atol=1e-9)


@pytest.fixture(scope="module")
def study():
    problem, values = benchmark.scenarios(30, 100)
    return problem, values[60:], l2qp.Parametric(problem, polish=False, max_iter=500).train(values[:60], steps=0)


def test_a_parametric_sends_only_its_values_after_the_first_batch(study, device, monkeypatch):
    problem, values, model = study
    family = l2qp.Parametric(problem, model=pickle.loads(pickle.dumps(model)), device=DEVICE, polish=False)
    np.testing.assert_allclose(family.solve(values).objective, l2qp.Parametric(problem).solve(values).objective, 1e-5)
    sent, array = [], TensorSystem.array
    monkeypatch.setattr(TensorSystem, "array", lambda self, given: sent.append(given) or array(self, given))
    assert {result.device for result in family.solve(values).result} == {"meta"}
    assert [given.shape for given in sent if given.ndim > 1] == [(40, 31), (MEMORY, MEMORY)]


def test_auto_takes_a_gpu_for_a_large_batch_with_a_metric_and_survives_its_failure(study, auto, monkeypatch):
    problem, values, model = study
    monkeypatch.setattr(selection, "GPU_FROM", 3000)
    family = l2qp.Parametric(problem, model=pickle.loads(pickle.dumps(model)))
    assert family.solve(values[0]).result.device == family.solve(values[:2]).result[0].device == "cpu"
    first = family.solve(values)
    auto.fails_from = auto.operations + 300
    second = family.solve(values)
    np.testing.assert_allclose(first.objective, second.objective, 1e-5)
    assert (first.result[5].device, second.result[5].device) == ("meta", "cpu") and "GiB" in second.result[
        5
    ].device_note


def test_a_named_device_says_where_steps_run_and_not_which_method(device):
    for problem in (models.doubly_stochastic(70), l2qp.families.svm(300, 20)[0], planted(0)[0]):
        here, there = l2qp.solve(problem), l2qp.solve(problem, device=DEVICE)
        assert (there.status, there.iterations, there.device) == ("optimal", here.iterations, "cpu")
    assert l2qp.solve(planted(0)[0], device=DEVICE, method="pdqp").device == "meta"


def test_auto_goes_by_the_size_after_folding(auto, monkeypatch):
    qp, options = l2qp.as_qp(models.denoising(48)), {"eps_abs": 1e-2, "eps_rel": 1e-2}
    monkeypatch.setattr(selection, "GPU_FROM", qp.A.nnz)
    assert l2qp.solve(qp, **options).device == "cpu"
    monkeypatch.setattr(selection, "GPU_FROM", qp.A.nnz // 10)
    assert l2qp.solve(qp, **options).device == "meta"


def test_a_batch_is_predicted_in_one_pass_where_its_members_together_are_large(model, small_family, auto, monkeypatch):
    problems, passes = list(small_family[120:126]), forward_passes(monkeypatch, model)
    monkeypatch.setattr(selection, "GPU_FROM", 3 * (problems[0].A.nnz + problems[0].Q.nnz))
    assert l2qp.solve(problems[0], model=model, polish=False).device == "cpu" and not passes
    for qp, result in zip(problems, l2qp.solve_batch(problems, model=model, polish=False), strict=True):
        assert_optimal(qp, result)
        assert (result.device, result.start) == ("meta", "model")
    assert passes == [(DEVICE, 6)]


def test_a_training_matches_the_cpus_and_waits_twice_a_step(small_family, device, monkeypatch):
    options = {"steps": 36, "layers": 2, "polish": False, "batch_size": 8, "max_iter": 200}
    here = l2qp.train(small_family[:10], device="cpu", **options)
    steps = crossings_between(device, monkeypatch, Descent, "step")
    there = l2qp.train(small_family[:10], device=DEVICE, **options)
    assert sorted(steps)[len(steps) // 2] == min(steps) == (0, 2)  # For the gradient's norm and for the loss.
    np.testing.assert_allclose([c.loss for c in there.history], [c.loss for c in here.history], atol=0.05)


@pytest.mark.parametrize("solver_device", ["cpu", DEVICE])
def test_the_layer_takes_and_gives_tensors_there(solver_device, device):
    Q, c = torch.eye(2).to(DEVICE), torch.tensor([[-1.0, 2], [-3, -4]]).to(DEVICE).requires_grad_()
    layer, found = l2qp.QPLayer(device=solver_device), []
    forward = crossings(device, lambda: found.append(layer(Q, c, l=0)))
    assert crossings(device, found[0].sum().backward) == (1, 1) and (forward == (1, 2) or solver_device == DEVICE)
    assert found[0].device == c.grad.device == DEVICE and c.grad.abs().tolist() == [[1, 0], [1, 1]]


def test_the_layer_works_on_a_device_without_double_precision(device):
    device.has_float64 = False
    c = torch.tensor([-1.0, 2]).to(DEVICE).requires_grad_()
    with pytest.raises(TypeError, match="float64"):
        c.double()
    x, _, z = l2qp.QPLayer(duals=True)(torch.eye(2).to(DEVICE), c, l=0)
    (x + 3 * z).sum().backward()
    assert (z.device, z.dtype, c.grad.tolist()) == (DEVICE, torch.float32, [-1, 3])


def test_a_gpu_leaves_default_calls_on_small_problems_compiled(auto, small_family, monkeypatch):
    dense = [l2qp.QP(np.eye(12) + 1, np.arange(12.0) - k, l=0) for k in range(9)]
    results = l2qp.solve_batch(dense)
    l2qp.QPLayer()(torch.eye(12) + 1, torch.randn(9, 12, generator=torch.Generator().manual_seed(0)), l=0)
    monkeypatch.setattr(selection, "GPU_FROM", 3 * (small_family[0].A.nnz + small_family[0].Q.nnz))
    results += l2qp.solve_batch(small_family[:6])
    assert {(result.status, result.device) for result in results} == {("optimal", "cpu")} and not auto.operations


@pytest.mark.parametrize("fails_from", [1, 30, 2000], ids=["unusable", "full at once", "full later"])
def test_auto_goes_on_with_the_cpu_and_says_so(fails_from, auto):
    def failing(call, *arguments, **options):
        auto.fails_from = auto.operations + fails_from
        return call(*arguments, **options, **STEPS_ONLY)

    problems = siblings(4)[1:]
    results = [failing(l2qp.solve, problems[0]), *failing(l2qp.solve_batch, problems)]
    for qp, result in zip([problems[0], *problems], results, strict=True):
        assert_optimal(qp, result)
        assert result.device == "cpu" and "CPU" in result.device_note and "2.00 GiB" in result.device_note
    for call, given in ((l2qp.solve, problems[0]), (l2qp.solve_batch, problems), (l2qp.solve_sharded, problems[0])):
        with pytest.raises(l2qp.OptionError, match=r"device.*2\.00 GiB"):
            failing(call, given, device=torch.device(DEVICE))


def test_a_solver_tries_a_failed_gpu_only_once(auto):
    solver, auto.fails_from = l2qp.Solver(planted(0, 30, 20)[0], **STEPS_ONLY), 1
    assert all(solver.solve().device_note for _ in range(3)) and auto.operations == 1


def test_predictions_and_sharded_solves_go_on_with_the_cpu(small_model, small_family, auto):
    auto.fails_from = 1
    assert "CPU" in small_model.predict(small_family[125], device="auto").note
    result = l2qp.solve_sharded(small_family[125])
    assert (result.status, result.device) == ("optimal", "cpu") and "CPU" in result.device_note


@pytest.mark.parametrize("fails_from", [1, 3000])
def test_a_training_goes_on_with_the_cpu(fails_from, small_family, auto):
    auto.fails_from = fails_from
    with pytest.warns(RuntimeWarning, match="went on with the CPU"):
        assert l2qp.train(small_family[:10], steps=20).history[-1].step == 20
    with pytest.raises(l2qp.OptionError, match=r"2\.00 GiB"):
        l2qp.train(small_family[:10], steps=20, device=DEVICE)


def test_other_errors_are_not_taken_for_the_devices(auto, monkeypatch):
    monkeypatch.setattr(PrimalDual, "advance", lambda *_: torch.ones(2) @ torch.ones(3))
    with pytest.raises(RuntimeError, match="inconsistent tensor size"):
        l2qp.solve(planted(0, 30, 20)[0], **STEPS_ONLY)


def test_the_device_benchmark_passes_and_fails_on_a_wrong_answer(monkeypatch, capsys):
    arguments = ["cpu", "--size=30", "--steps=2", "--members=3"]
    assert benchmark.main(arguments) == 0 and capsys.readouterr().out.count("yes") == 9
    monkeypatch.setattr(PdqpNet, "forward", lambda *given, call=PdqpNet.forward: [v + 0.1 for v in call(*given)])
    assert benchmark.main(arguments) == 1
