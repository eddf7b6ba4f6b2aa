"""Two processes on the loopback address."""

import os
import pickle
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import l2qp
from tests.ranks import FAMILY, SOLVED, TRAINING
from tests.reference import kkt_errors

PATIENCE = 240  # Only a hang takes this long.
OPTIONS = {"cwd": Path(__file__).parent.parent, "text": True}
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
