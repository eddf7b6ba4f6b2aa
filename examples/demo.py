"""Train PDQP-Net on days of dispatch with storage, then solve an unseen day through cvxpy, with and without the model.

Usage: python examples/demo.py [FIGURE]
"""

import os
import sys
from pathlib import Path
from time import perf_counter

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp

import l2qp
from l2qp.cli import main as command

SMALL = bool(os.environ.get("L2QP_SMALL"))  # The tests run this at a small size.
SIDE, PERIODS, DAYS, SECONDS = (4, 24, 8, 4) if SMALL else (12, 48, 30, 20)
TOWNS = SIDE * SIDE

fixed = np.random.default_rng(0)
STEP = sp.eye_array(SIDE - 1, SIDE, k=1) - sp.eye_array(SIDE - 1, SIDE)
LINES = sp.hstack([sp.kron(STEP, sp.eye_array(SIDE)).T, sp.kron(sp.eye_array(SIDE), STEP).T])  # The towns form a grid.
PLANTS, BATTERIES = (sp.eye_array(TOWNS, format="csc")[:, ::spacing] for spacing in (3, 5))
PRICE, CAPACITY = fixed.uniform(10, 60, PLANTS.shape[1]), fixed.uniform(60, 110, (PLANTS.shape[1], 1))
USUAL_LOAD, HOURS = fixed.uniform(10, 25, (TOWNS, 1)), np.arange(PERIODS) * 24 / PERIODS


def dispatch(day: int) -> tuple[cp.Problem, cp.Expression]:
    """The problem, and what the batteries hold together. The weather sets the load and its evening peak."""
    level, peak = np.random.default_rng(day).normal([1, 0.35], 0.02)
    load = USUAL_LOAD * (level - 0.15 * np.cos(np.pi * HOURS / 12) + peak * np.exp(-((HOURS - 19) ** 2) / 5))
    held, rise, fall = (cp.Variable((BATTERIES.shape[1], PERIODS), nonneg=k > 0) for k in range(3))
    made, flow = cp.Variable((len(PRICE), PERIODS), nonneg=True), cp.Variable((LINES.shape[1], PERIODS))
    rules = [PLANTS @ made + LINES @ flow + BATTERIES @ (0.9 * fall - rise) == load, flow <= 60, flow >= -60]
    rules += [held[:, 0] == 20, held[:, -1] >= 20, cp.diff(held, axis=1) == (rise - fall)[:, :-1] * 24 / PERIODS]
    rules += [held >= 0, held <= 60, rise <= 15, fall <= 15, fall[:, -1] == 0, made <= CAPACITY]
    rules += [cp.abs(cp.diff(made, axis=1)) <= 3 * CAPACITY / PERIODS]
    return cp.Problem(cp.Minimize(cp.sum(PRICE @ made)), rules), cp.sum(held, axis=0)


def timed(name: str, **options: object) -> None:
    """A new problem each time, so that nothing is left over from the solve before."""
    problem, began = dispatch(DAYS)[0], perf_counter()
    problem.solve(**options)
    whole, stats = perf_counter() - began, problem.solver_stats
    times = f"{whole - problem.compilation_time:9.3f}{whole:14.3f}"
    name = name or f"{stats.solver_name} (default)"
    print(f"{name:20}{times}{stats.num_iters:7d}{problem.value:14.1f}  {problem.status}", flush=True)


def stored_energy(x: np.ndarray) -> np.ndarray:
    """At a point in the variables of `l2qp.as_qp`, which are cvxpy's own, stacked."""
    problem, total = dispatch(DAYS)
    places = problem.get_problem_data(l2qp.PDQPNET)[0][cp.settings.PARAM_PROB].var_id_to_col
    (held,) = total.variables()
    return x[places[held.id] :][: held.size].reshape(held.shape, order="F").sum(axis=0)


def draw(model: l2qp.Model, path: Path) -> None:
    qp = l2qp.as_qp(dispatch(DAYS)[0])
    results = {"without the model": l2qp.solve(qp, model=None), "with the model": l2qp.solve(qp, model=model)}
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.5), layout="constrained")
    left.plot(HOURS, stored_energy(results["with the model"].x), label="answer")
    left.plot(HOURS, stored_energy(model.predict(qp).x), "--", label="prediction")
    left.set(xlabel="hour", ylabel="energy in all batteries")
    left.legend()
    l2qp.plot_convergence(results, right)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=80)


def main(path: Path) -> None:
    print("1. Compiling l2qp's kernels. That is needed once, and takes up to a minute.", flush=True)
    command(["compile"])
    print(f"\n2. Training for {SECONDS} s on {DAYS} days of {TOWNS} towns, with no solutions given.", flush=True)
    model = l2qp.train([dispatch(day)[0] for day in range(DAYS)], time_limit=SECONDS, verbose=True)
    print(
        f"\n3. Solving another day.\n{'':20}{'solver, s':>9}{'prob.solve, s':>14}{'steps':>7}{'cost':>14}", flush=True
    )
    timed("l2qp, untrained", solver=l2qp.PDQPNET, model=None)
    timed("l2qp, trained", solver=l2qp.PDQPNET, model=model)
    timed("")
    draw(model, path)
    print(f"\nThe prediction and the convergence are in {path}.")


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else "build/demo.png"))
