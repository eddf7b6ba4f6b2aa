"""Two processes on the loopback address."""

import contextlib
import os
import pickle
import socket
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch

import l2qp
from l2qp import distributed
from tests.ranks import FAMILY, SOLVED, TRAINING
from tests.reference import kkt_errors

PATIENCE = 240  # Only a hang takes this long.
OPTIONS = {"cwd": Path(__file__).parents[2], "text": True}
LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0", "CUDA_VISIBLE_DEVICES": ""}


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    folder = tmp_path_factory.mktemp("job")
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
    command = [*launcher, f"--master-port={free_port()}", "-m", "tests.ranks", "everything", folder]
    subprocess.run(command, env=os.environ | LOOPBACK, check=True, timeout=PATIENCE, **OPTIONS)
    return folder, *(pickle.loads((folder / f"out-{rank}").read_bytes()) for rank in range(2))


@pytest.mark.parametrize("method", ["pdqp", "halpern"])
def test_a_sharded_solve_matches_one_process(job, method):
    first, second = job[1][method], job[2][method]
    alone = l2qp.solve(SOLVED, method=method, polish=False, model=None)
    assert (first.status, first.iterations, len(first.y)) == ("optimal", alone.iterations, 8)
    assert (first.x == second.x).all() and first.objective == second.objective
    np.testing.assert_allclose(np.r_[first.x, first.y, second.y], np.r_[alone.x, alone.y], atol=1e-7)
    errors = kkt_errors(SOLVED, first.x, np.r_[first.y, second.y])
    np.testing.assert_allclose([second.primal_residual, second.dual_residual, second.gap], errors, atol=1e-12)


@pytest.mark.parametrize("method", ["pdqp", "halpern"])
def test_ranks_that_round_differently_stay_in_step(job, method):
    (first, calls), (second, other_calls) = (out[f"noisy {method}"] for out in job[1:])
    assert calls == other_calls and first.iterations == 1600 and first.primal_residual < 1e-13
    assert (first.x == second.x).all() and first.primal_weight == second.primal_weight


def test_a_sharded_solve_on_a_device_and_when_one_rank_has_lost_its_own(job):
    for out in job[1:]:
        there, counts, fallen_back = out["pretend"]
        assert (there.device, fallen_back.device) == ("meta", "cpu") and "CPU" in fallen_back.device_note
        for result in (there, fallen_back):
            np.testing.assert_allclose(result.x, out["halpern"].x, atol=1e-12)
        assert there.iterations < counts["waits"] < 2 * there.iterations  # gloo takes Aᵀy through the host.


@pytest.mark.parametrize("backend", ["cuda:nccl", "cpu:gloo,cuda:gloo"])
def test_nccl_gets_only_tensors_of_the_device_that_is_set_and_never_waits_for_the_leader(backend, monkeypatch):
    """The caller has made the group, and all of torch.distributed is a stand-in."""
    gpu, current, sent = torch.device("cuda:1"), [], []

    @contextlib.contextmanager
    def setting(device):
        current.append(device)
        yield
        current.pop()

    def send(tensor, how, group):
        sent.append((group if isinstance(group, tuple) else ("nccl", None), tensor.device, *current))

    dist = mock.Mock(all_reduce=send, broadcast=send, new_group=lambda backend, timeout: (backend, timeout))
    dist.get_rank.return_value, dist.get_world_size.return_value, dist.get_backend_config.return_value = 0, 2, backend
    monkeypatch.setattr(distributed, "dist", dist)
    monkeypatch.setattr(distributed, "process_device", lambda _: gpu)
    monkeypatch.setattr(torch.cuda, "device", setting)
    ranks = distributed.Ranks("cuda")
    assert (ranks.agree(3), ranks.share(b"model"), ranks.combine(2.0)) == (3, b"model", 2)
    assert set(sent) == {(("gloo", distributed.LONGEST_WAIT), torch.device("cpu"))}
    ranks.reduce(torch.ones(2, device="meta"))
    assert sent[-1] == (("nccl", None), torch.device("meta"), gpu) and not current


def test_all_ranks_end_alike(job):
    expected = {
        "rank without rows": "optimal",
        "time": "time_limit",
        "infeasible": "infeasible",
        "unbounded": "unbounded",
    }
    for out in job[1:]:
        assert {name: out[name].status for name in expected} == expected
        assert out["mismatch"].startswith("c differs between the ranks")


def test_parallel_training_matches_one_process_and_one_rank_writes(job):
    folder, first, second = job
    assert (first["prediction"] == second["prediction"]).all() and not (folder / "model-1").exists()
    assert (l2qp.load_model(folder / "model-0").predict(FAMILY[40]).x == first["prediction"]).all()
    alone = l2qp.train(FAMILY[:40], **TRAINING)
    np.testing.assert_allclose(first["prediction"], alone.predict(FAMILY[40]).x, atol=2e-3)
    losses = [[c.loss for c in model.history] for model in (alone, l2qp.load_model(folder / "model-0"))]
    np.testing.assert_allclose(*losses, atol=0.02)


@pytest.mark.parametrize("name", ["killed_in_training", "killed_in_solve"])
def test_a_killed_rank_ends_the_other_with_an_error(name, tmp_path):
    """Started without torchrun, which would itself end the survivor."""
    job = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port(), "WORLD_SIZE": "2"} | LOOPBACK
    command = [sys.executable, "-m", "tests.ranks", name, tmp_path]
    ranks = [
        subprocess.Popen(command, env=os.environ | job | {"RANK": rank}, stderr=subprocess.PIPE, **OPTIONS)
        for rank in "01"
    ]
    try:
        errors = [rank.communicate(timeout=PATIENCE)[1] for rank in ranks]
    finally:
        for rank in ranks:
            rank.kill()
    assert [rank.returncode for rank in ranks] == [1, -9] and "lost contact with another rank" in errors[0]
    if name == "killed_in_training":
        assert l2qp.solve(FAMILY[40], model=tmp_path / "model").status == "optimal"
