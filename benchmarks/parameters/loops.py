"""Whole steps of a cvxpy loop, cvxpy's own time included: set the Parameters, solve, and read a Variable.

Run it with OMP_NUM_THREADS=1. Usage: python -m benchmarks.parameters.loops [LOOP...]
"""

import gc
import math
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

import l2qp
from benchmarks.common.tables import duration, keep, kept, publish
from benchmarks.models.loops import LOOPS, Loop

PEERS, WARM_UP, TURN = ("CLARABEL", "PIQP", "OSQP", "SCS"), 3, 10
OURS = ("`problem.solve`", "The same, cold", "`Parametric`", "A batch")
Entrant = Callable[[slice], list[float]]  # Gives the objectives of these steps.


def in_cvxpy(loop: Loop, **options: Any) -> Entrant:
    def step(values: tuple[np.ndarray, ...]) -> float:
        for parameter, value in zip(loop.parameters, values, strict=True):
            parameter.value = value
        objective = loop.problem.solve(**options)
        return objective if loop.variable.value is not None else math.nan

    return lambda steps: [*map(step, zip(*(table[steps] for table in loop.values), strict=True))]


def compiled(loop: Loop, is_batch: bool) -> Entrant:
    family = l2qp.Parametric(loop.problem, loop.parameters, [loop.variable])
    if is_batch:
        return lambda steps: family.solve(*(table[steps] for table in loop.values)).objective.tolist()
    return lambda steps: [
        family.solve(*values).objective for values in zip(*(table[steps] for table in loop.values), strict=True)
    ]


def race(make: Callable[[], Loop]) -> dict[str, float]:
    """Mean CPU seconds. The entrants take turns, so that they share the machine's noise."""
    ours = [in_cvxpy(make(), solver="PDQPNET", warm_start=is_warm) for is_warm in (True, False)]
    entrants = dict(zip(OURS, [*ours, compiled(make(), False), compiled(make(), True)], strict=True))
    for peer in PEERS:
        try:
            (entrant := in_cvxpy(make(), solver=peer))(slice(1))
            entrants[peer] = entrant
        except cp.SolverError:  # It takes no cones.
            continue
    count, seconds = len(make().values[0]), dict.fromkeys(entrants, 0.0)
    found = {name: entrant(slice(WARM_UP)) for name, entrant in entrants.items()}
    turns = [(name, slice(k, k + TURN)) for k in range(WARM_UP, count, TURN) for name in entrants if name != OURS[-1]]
    gc.collect()
    gc.freeze()  # A full collection would otherwise fall to one entrant by chance.
    for name, steps in (*turns, (OURS[-1], slice(WARM_UP, count))):
        began = time.process_time()
        found[name] += entrants[name](steps)
        seconds[name] += (time.process_time() - began) / (count - WARM_UP)
    errors = {name: np.abs(np.divide(found[name], found["CLARABEL"]) - 1) for name in entrants}
    is_right = {name: (e < 1e-5).all() if name in OURS else (e < 1e-4).mean() >= 0.95 for name, e in errors.items()}
    return {name: seconds[name] if is_right[name] else math.inf for name in entrants}


def table() -> None:
    rows, gains = [], []
    for name in LOOPS:
        if run := kept(f"loops-{name}"):
            seconds, peer = min((run[peer], peer) for peer in PEERS if peer in run)
            gains.append([seconds / run[way] for way in OURS])
            cells = [f"{duration(run[way])}, {seconds / run[way]:.1f}×" for way in OURS]
            rows.append([name, f"{duration(seconds)} ({peer})", *cells])
    means = [f"{mean:.1f}×" for mean in np.exp(np.log(gains).mean(0))]
    publish("loops", ["Loop", "Fastest peer", *OURS], [*rows, ["Geometric mean", "", *means]])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or LOOPS:
        keep(f"loops-{name}", race(LOOPS[name]))
    table()
