"""What each rank runs in test_distributed.py: python -m tests.ranks JOB FOLDER."""

import itertools
import os
import pickle
import signal
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import torch

import l2qp
from l2qp.distributed import Ranks
from l2qp.learn.training.descent import Descent
from l2qp.machine import devices
from l2qp.solver.pdqp.primal_dual import PrimalDual
from l2qp.solver.shards import ShardSteps
from tests.pretend import DEVICE, pretend_device
from tests.reference import changed, infeasible, planted, unbounded

SOLVED = changed(planted(1, 30, 24, density=0.9)[0], l=-5, u=5)
FAMILY = l2qp.families.mpc(4, 2, 10, count=41)
TRAINING = {"steps": 24, "batch_size": 5}


def own_rows(qp, rank, cut=None):
    rows = slice(cut or qp.m // 3) if rank == 0 else slice(cut or qp.m // 3, None)
    return changed(qp, A=qp.A[rows], b=qp.b[rows], I_y=qp.I_y[rows])


def die_on_call(owner, name, number):
    original, calls = getattr(owner, name), itertools.count(1)

    def call(*arguments):
        if next(calls) == number:
            os.kill(os.getpid(), signal.SIGKILL)
        return original(*arguments)

    setattr(owner, name, call)


def with_noise(rank, method):
    """Each rank rounds Q·x in its own way. Returns the result, and every collective that it issued."""
    product, call, calls, rng = ShardSteps.hessian_times, Ranks._call, [], np.random.default_rng(rank)

    def noisy(self, x):
        return product(self, x) * torch.from_numpy(1 + 2.0**-52 * rng.integers(-1, 2, len(x)))

    def recorded(self, function, tensor, *arguments):
        calls.append((function.__name__, tuple(tensor.shape), str(arguments)))
        return call(self, function, tensor, *arguments)

    with mock.patch.object(ShardSteps, "hessian_times", noisy), mock.patch.object(Ranks, "_call", recorded):
        return l2qp.solve_sharded(
            own_rows(SOLVED, rank), method=method, eps_abs=1e-300, eps_rel=0, max_iter=1600
        ), calls


def on_the_pretend_device(rank):
    with pretend_device() as device:
        result = l2qp.solve_sharded(own_rows(SOLVED, rank), device=DEVICE)
        counts = device.counts.copy()
        device.fails_from = 1 if rank else None
        with mock.patch.object(devices, "GPU", DEVICE), mock.patch.object(devices, "has_gpu", lambda: True):
            return result, counts, l2qp.solve_sharded(own_rows(SOLVED, rank))


def everything(rank, folder):
    out = {method: l2qp.solve_sharded(own_rows(SOLVED, rank), method=method) for method in ("pdqp", "halpern")}
    out |= {f"noisy {method}": with_noise(rank, method) for method in ("pdqp", "halpern")}
    out["pretend"] = on_the_pretend_device(rank)
    out["rank without rows"] = l2qp.solve_sharded(own_rows(SOLVED, rank, SOLVED.m))
    out["time"] = l2qp.solve_sharded(own_rows(SOLVED, rank), eps_abs=1e-300, eps_rel=0, time_limit=0.2)
    for make in (infeasible, unbounded):
        out[make.__name__] = l2qp.solve_sharded(own_rows(make(0), rank), method="pdqp", max_iter=20_000)
    try:
        l2qp.solve_sharded(changed(own_rows(SOLVED, rank), c=SOLVED.c + rank))
    except l2qp.ProblemError as error:
        out["mismatch"] = str(error)
    out["prediction"] = l2qp.train(FAMILY[:40], path=folder / f"model-{rank}", **TRAINING).predict(FAMILY[40]).x
    (folder / f"out-{rank}").write_bytes(pickle.dumps(out))


def killed_in_training(rank, folder):
    if rank == 1:
        die_on_call(Descent, "step", 15)
    l2qp.train(FAMILY[:40], path=folder / "model", **TRAINING)


def killed_in_solve(rank, folder):
    if rank == 1:
        die_on_call(PrimalDual, "advance", 3)
    l2qp.solve_sharded(own_rows(SOLVED, rank))


if __name__ == "__main__":
    globals()[sys.argv[1]](int(os.environ["RANK"]), Path(sys.argv[2]))
