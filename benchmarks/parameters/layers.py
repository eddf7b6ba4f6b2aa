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


def timed(make: Callable[[], Loop], entrant: str) -> float:
    """The mean CPU seconds after the first step."""
    layer, rng, seconds = layer_of(loop := make(), entrant), np.random.default_rng(0), list[float]()
    weights = torch.tensor(rng.normal(size=loop.variable.shape))
    while len(seconds) <= STEPS and sum(seconds[1:]) < ENOUGH_SECONDS:
        members = rng.integers(len(loop.values[0]), size=BATCH)
        values, began = [torch.tensor(table[members], requires_grad=True) for table in loop.values], time.process_time()
        torch.autograd.grad((layer(*values)[0] * weights).sum(), values)
        seconds.append(time.process_time() - began)
    return float(np.mean(seconds[1:]))


def error(loop: Loop, step: float = 1e-4) -> float:
    """Of our slopes along random directions, against central differences of Clarabel's solutions."""
    rng, layer, pairs = np.random.default_rng(0), layer_of(loop, "l2qp"), []
    for k in range(9):
        values, weights = [table[k] for table in loop.values], rng.normal(size=loop.variable.shape)
        moves, losses = [value * rng.normal(size=value.shape) for value in values], []
        for length in (step, -step):
            for parameter, value, move in zip(loop.parameters, values, moves, strict=True):
                parameter.value = value + length * move
            loop.problem.solve(solver="CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
            losses.append(np.vdot(weights, loop.variable.value))
        inputs = [torch.tensor(value, requires_grad=True) for value in values]
        found = torch.autograd.grad((layer(*inputs)[0] * torch.tensor(weights)).sum(), inputs)
        pairs.append((sum(map(np.vdot, found, moves)), np.subtract(*losses) / (2 * step)))
    ours, right = np.transpose(pairs)
    return float(np.median(np.abs(ours - right)) / np.abs(right).mean())


def row(name: str) -> list[str]:
    seconds, peer = min((timed(LOOPS[name], peer), peer) for peer in PEERS)
    ours = [timed(LOOPS[name], entrant) for entrant in ("l2qp", "plug-in")]
    cells = [f"{duration(own)}, {seconds / own:.1f}×" for own in ours]
    return [name, f"{duration(seconds)} ({peer})", *cells, f"{error(LOOPS[name]()):.0e}"]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    publish("layers", ["Problem", "Faster peer", "`Parametric`", "The plug-in", "Error"], map(row, NAMES))
