"""The large families, untrained, beside other solvers and specialised tools. Run it with OMP_NUM_THREADS=1.

Usage: python -m benchmarks.large [FAMILY... | tools | steps | tables]
"""

import itertools
import multiprocessing
import sys
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from time import perf_counter
from typing import Any

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp

import l2qp
from benchmarks.common.tables import DOCS, duration, keep, kept, publish
from benchmarks.common.yardstick import EPS, solve_each, solve_once
from benchmarks.models import large as models
from benchmarks.models.large import FAMILIES, UNSEEN, as_arrays
from benchmarks.scale import bandwidth, resident
from l2qp.jit.kernels import now
from l2qp.linalg.runs import entries_in_runs
from l2qp.solver.iterating.folded import cold_point, primal_dual_steps
from l2qp.solver.pdqp import schedule
from l2qp.solver.settings import Settings
from l2qp.solver.task import Task

LIMIT, MEMBERS, TIMED_STEPS = 60.0, 2, 100
PEERS = {"PIQP": "piqp", "Clarabel": "clarabel", "SCS": "scs", "OSQP": "osqp"}
# For each variable and each row, a step reads and writes the point, reads and writes its anchor, and reads a step size
# and the other side's vector. It also writes the extrapolated x.
BYTES_PER_ENTRY, BYTES_PER_VARIABLE, BYTES_PER_NONZERO = 48, 8, 12


def peer_seconds(problems: list[l2qp.QP], solver: str, limit: float) -> float:
    """Infinite from the first member that it does not solve in time."""
    seconds = []
    for outcome in solve_each(problems, solver, limit):
        if not outcome.claimed or outcome.error > 10 * EPS or outcome.seconds > limit:
            return np.inf
        seconds.append(outcome.seconds)
    return float(np.mean(seconds))


def race(name: str) -> None:
    """A peer is stopped once it cannot be the fastest."""
    earlier, *problems = (l2qp.as_qp(as_arrays(FAMILIES[name](UNSEEN + k))) for k in range(-1, MEMBERS))
    (solver := l2qp.Solver(earlier)).solve()
    cold, again, fastest = [solve_once(qp, "l2qp", LIMIT) for qp in problems], [], (LIMIT, "none")
    for qp in problems:
        began = perf_counter()
        solver.update(c=qp.c, b=qp.b)
        is_solved = solver.solve().status == "optimal"
        again.append(perf_counter() - began if is_solved else LIMIT)
    for label, peer in PEERS.items():
        fastest = min(fastest, (peer_seconds(problems, peer, min(1.5 * fastest[0], LIMIT)), label))
    mine = np.mean([outcome.seconds if outcome.solved(LIMIT) else LIMIT for outcome in cold])
    keep(f"large-{name}", {"size": [earlier.n, earlier.m], "cold": mine, "again": np.mean(again), "peer": fastest})


def by_scikit_image(effort: int) -> np.ndarray:
    from skimage.restoration import denoise_tv_bregman

    seen = models.noisy_picture(UNSEEN)
    return denoise_tv_bregman(seen, 1 / models.SMOOTHING, max_num_iter=10 * 2**effort, eps=0, isotropic=False)


def by_pot(effort: int) -> np.ndarray:
    from ot.smooth import smooth_ot_semi_dual

    data = models.transport_data(UNSEEN)
    return smooth_ot_semi_dual(*data, 2 * models.TRANSPORT_WEIGHT, stopThr=0, numItermax=10 * 2**effort)


def by_scikit_learn(effort: int) -> np.ndarray:
    from sklearn.linear_model import Lasso

    digits, wanted = models.lasso_data(UNSEEN)
    fit = Lasso(models.SPARSITY / len(wanted), fit_intercept=False, tol=0, max_iter=10 * 2**effort)
    return fit.fit(sp.csc_matrix(digits), wanted).coef_


def error_of(problem: cp.Problem, point: np.ndarray, best: float) -> float:
    """In the objective, or in any row."""
    problem.variables()[0].value = point
    return max([abs(problem.objective.value / best - 1), *(np.max(rule.violation()) for rule in problem.constraints)])


def tools() -> None:
    """Each gets twice the iterations until it is as accurate as l2qp must be, or until it no longer gains."""
    entrants: dict[str, tuple[str, Callable[[int], np.ndarray]]] = {
        "denoise": ("scikit-image's split Bregman", by_scikit_image),
        "transport": ("POT's smooth semi-dual", by_pot),
        "lasso": ("scikit-learn's coordinate descent", by_scikit_learn),
    }
    rows = []
    for name, (label, call) in entrants.items():
        problem = FAMILIES[name](UNSEEN)
        best, runs = problem.solve(l2qp.PDQPNET, eps_abs=1e-9, eps_rel=1e-9), []
        mine = solve_once(l2qp.as_qp(as_arrays(problem)), "l2qp", LIMIT).seconds
        for effort in itertools.count():
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                began, point = perf_counter(), call(effort)
            runs.append((perf_counter() - began, error_of(problem, point, best)))
            if runs[-1][1] <= EPS or runs[-1][0] > LIMIT / 6 or (effort > 4 and runs[-1][1] > 0.9 * runs[-3][1]):
                break
        seconds, error = next(run for run in runs if run[1] <= 1.1 * min(error for _, error in runs))
        rows.append([name, duration(mine), label, duration(seconds), f"{error:.0e}"])
    publish("large-tools", ["Family", "l2qp", "Tool", "Its time", "Its error"], rows)


def step_figures(qp: l2qp.QP, threads: int) -> tuple[float, float]:
    """The seconds of a step, and the bytes that it must move. Rows in runs need no entries read."""
    task = Task(qp, Settings(threads=threads), now())
    problem = task.fold_problem().problem
    steps, matrices = primal_dual_steps(problem, task.run, None), problem.matrices
    steps.load(*cold_point(problem))
    seconds = []
    for _ in range(5):
        began = perf_counter()
        steps.back_end.advance(steps.state, schedule.halpern(np.arange(TIMED_STEPS), 1.0, 1.0), TIMED_STEPS)
        seconds.append((perf_counter() - began) / TIMED_STEPS)
    listed = sum(runs.matrix.nnz - entries_in_runs(runs) for runs in (matrices.runs, matrices.transposed_runs))
    return min(seconds), BYTES_PER_ENTRY * matrices.order + BYTES_PER_VARIABLE * matrices.n + BYTES_PER_NONZERO * listed


def denoising_arrays(side: int) -> l2qp.QP:
    """With a variable for each absolute value. The picture is pieced together from smaller ones."""
    count, line = side // 256, sp.eye_array(side - 1, side, k=1) - sp.eye_array(side - 1, side)
    seen = np.block([[models.noisy_picture(count * i + j) for j in range(count)] for i in range(count)]).ravel()
    edges = sp.vstack([sp.kron(line, sp.eye_array(side)), sp.kron(sp.eye_array(side), line)])
    sizes = sp.eye_array(edges.shape[0])
    Q, A = (
        sp.diags_array(np.pad(np.ones(side**2), (0, edges.shape[0]))),
        sp.block_array([[edges, sizes], [-edges, sizes]]),
    )
    return l2qp.QP(Q, np.r_[-seen, np.full(edges.shape[0], models.SMOOTHING)], A, np.zeros(A.shape[0]))


def step_row(label: str, make: Callable[..., Any], argument: int) -> list[str]:
    problem = make(argument)
    qp = problem if isinstance(problem, l2qp.QP) else l2qp.as_qp(as_arrays(problem))
    result = l2qp.solve(qp, threads=1)
    whole = (
        f"{duration(result.times['total'])}, {resident('VmHWM') / 1e9:.1f} GB" if result.status == "optimal" else "–"
    )
    (one, moved), (two, _) = step_figures(qp, 1), step_figures(qp, 2)
    return [label, whole, duration(one), f"{moved / one / 1e9:.0f} GB/s", f"{one / two:.1f}×"]


def steps() -> None:
    jobs = [(f"Denoising, {side} × {side}", denoising_arrays, side) for side in (256, 1024)]
    rows = []
    for job in (*jobs, *((name, FAMILIES[name], UNSEEN) for name in ("deblur", "heating", "tomography"))):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            rows.append(fresh.submit(step_row, *job).result())
    rate = f"Bytes per second (a copy: {bandwidth() / 1e9:.0f} GB/s)"
    publish("large-steps", ["Problem", "Solve, peak memory", "Step", rate, "Gain from a second thread"], rows)


def tables() -> None:
    runs, rows = {name: run for name in FAMILIES if (run := kept(f"large-{name}"))}, []
    for name, run in runs.items():
        size, (seconds, peer) = "{:,}, {:,}".format(*run["size"]), run["peer"]
        ratios = f"{seconds / run['cold']:.1f}×", f"{run['again'] / run['cold']:.2f}×"
        rows.append([name, size, duration(run["cold"]), f"{duration(seconds)} ({peer})", *ratios])
    theirs, mine = np.transpose([(run["peer"][0], run["cold"]) for run in runs.values()])
    rows.append(["Geometric mean", "", "", "", f"{np.exp(np.log(theirs / mine).mean()):.1f}×", ""])
    header = [
        "Family",
        "Variables, rows",
        "l2qp",
        "Fastest peer",
        "Its time over l2qp's",
        "A re-solve over a cold solve",
    ]
    publish("large", header, rows)
    figure, axes = plt.subplots(figsize=(7, 3.4), layout="constrained")
    axes.barh(np.arange(len(runs)) - 0.2, theirs, 0.4, label="The fastest of PIQP, Clarabel, SCS and OSQP", color="0.6")
    axes.barh(np.arange(len(runs)) + 0.2, mine, 0.4, label="l2qp, untrained", color="C0")
    axes.set(xscale="log", xlabel="seconds per solve", yticks=range(len(runs)), yticklabels=list(runs))
    axes.invert_yaxis()
    figure.legend(loc="outside upper center", ncols=2, frameon=False, fontsize=9)
    figure.savefig(DOCS / "large.png", dpi=100)


if __name__ == "__main__":
    for part in sys.argv[1:] or [*FAMILIES, "tables", "tools", "steps"]:
        if part in FAMILIES:
            race(part)
        else:
            {"tables": tables, "tools": tools, "steps": steps}[part]()
