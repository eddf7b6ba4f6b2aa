"""What each rank runs in test_distributed.py: python -m tests.ranks JOB FOLDER."""

import itertools
import os
import pickle
import signal
import sys
from pathlib import Path

import l2qp
from l2qp.learn.training.descent import Descent
from l2qp.solver.first_order.methods import Method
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


def everything(rank, folder):
    out = {method: l2qp.solve_sharded(own_rows(SOLVED, rank), method=method) for method in ("pdqp", "halpern")}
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
        die_on_call(Method, "advance", 3)
    l2qp.solve_sharded(own_rows(SOLVED, rank))


if __name__ == "__main__":
    globals()[sys.argv[1]](int(os.environ["RANK"]), Path(sys.argv[2]))
