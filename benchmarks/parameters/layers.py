"""A training step through a cvxpy problem, beside cvxpylayers' own solvers.

Run it with OMP_NUM_THREADS=1. Usage: python -m benchmarks.parameters.layers
"""

import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from cvxpylayers.torch import CvxpyLayer

import l2qp
import l2qp_cvxpylayers
from benchmarks.common.tables import duration, publish
from benchmarks.models.loops import LOOPS, Loop

NAMES, PEERS = ("thrusters", "heating", "rebalancing", "risk_budget", "pipelines"), ("MOREAU", "DIFFCP")
BATCH, STEPS, ENOUGH_SECONDS = 32, 5, 1.0


def layer_of(loop: Loop, entrant: str) -> Any:
    if entrant == "l2qp":
        return l2qp.Parametric(loop.problem, loop.parameters, [loop.variable])
    solver = l2qp_cvxpylayers.Solver() if entrant == "plug-in" else entrant
    return CvxpyLayer(loop.problem, loop.parameters, [loop.variable], solver=solver)


def timed(make: Callable[[], Loop], entrant: str) -> tuple[float, np.ndarray]:
    """The mean CPU seconds after the first step, and each member's gradient in that one."""
    layer, rng, seconds, gradients = layer_of(loop := make(), entrant), np.random.default_rng(0), list[float](), []
    weights = torch.tensor(rng.normal(size=loop.variable.shape))
    while len(seconds) <= STEPS and sum(seconds[1:]) < ENOUGH_SECONDS:
        members = rng.integers(len(loop.values[0]), size=BATCH)
        values, began = [torch.tensor(table[members], requires_grad=True) for table in loop.values], time.process_time()
        found = torch.autograd.grad((layer(*values)[0] * weights).sum(), values)
        seconds.append(time.process_time() - began)
        gradients.append(torch.cat([part.flatten(1) for part in found], 1).numpy())
    return float(np.mean(seconds[1:])), gradients[0]


def row(name: str) -> list[str]:
    runs = {entrant: timed(LOOPS[name], entrant) for entrant in ("l2qp", "plug-in", *PEERS)}
    peer = min(PEERS, key=lambda entrant: runs[entrant][0])
    (seconds, theirs), ours = runs[peer], runs["l2qp"][1]
    difference = np.median(np.linalg.norm(ours - theirs, axis=1) / np.linalg.norm(theirs, axis=1))
    cells = [f"{duration(runs[entrant][0])}, {seconds / runs[entrant][0]:.1f}×" for entrant in ("l2qp", "plug-in")]
    return [name, f"{duration(seconds)} ({peer})", *cells, f"{difference:.0e}"]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    publish("layers", ["Problem", "Faster peer", "`Parametric`", "The plug-in", "Difference"], map(row, NAMES))
