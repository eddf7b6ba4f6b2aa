"""A study of load scenarios on a power grid, in cvxpy. PDQP-Net learns its metric from some, and solves the others.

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
import torch

import l2qp
from l2qp.cli import main as command

SMALL = bool(os.environ.get("L2QP_SMALL"))  # The tests run this at a small size.
SIDE, TRAINING, STEPS, SCENARIOS, UNTRAINED = (6, 30, 2, 20, 2) if SMALL else (20, 200, 20, 1000, 16)
TOWNS = SIDE * SIDE
STEPS_ALONE = {"polish": False, "max_iter": 3000}  # No Newton step, and no factorisation but the family's one.
DEVICE = "cuda" if torch.cuda.is_available() else "cpu"

fixed = np.random.default_rng(0)
STEP = sp.eye_array(SIDE - 1, SIDE, k=1) - sp.eye_array(SIDE - 1, SIDE)
LINES = sp.vstack([sp.kron(STEP, sp.eye_array(SIDE)), sp.kron(sp.eye_array(SIDE), STEP)])  # The towns form a grid.
PLANTS = sp.eye_array(TOWNS, format="csc")[:, fixed.permutation(TOWNS)[: TOWNS // 5]]
SUSCEPTANCE, RATING = 10 ** fixed.uniform(1, 3, LINES.shape[0]), fixed.uniform(80, 160, LINES.shape[0])
PRICE, CAPACITY = fixed.uniform(10, 60, TOWNS // 5), fixed.uniform(100, 250, TOWNS // 5)
USUAL_LOAD = fixed.uniform(10, 30, TOWNS)

load, made, angle = cp.Parameter(TOWNS), cp.Variable(TOWNS // 5), cp.Variable(TOWNS)
flow = cp.multiply(SUSCEPTANCE, LINES @ angle)
cost = PRICE @ made + 0.02 * cp.sum_squares(made)
rules = [PLANTS @ made - LINES.T @ flow == load, angle[0] == 0, flow <= RATING, flow >= -RATING]
rules += [made >= 0, made <= CAPACITY]


def dispatch() -> cp.Problem:
    """A new problem each time, so that nothing is left over from the solve before."""
    return cp.Problem(cp.Minimize(cost), rules)


def loads(count: int, seed: int) -> np.ndarray:
    rng = np.random.default_rng(seed)
    return USUAL_LOAD * rng.uniform(0.8, 1.1, (count, 1)) * rng.uniform(0.9, 1.1, (count, TOWNS))


def solve_one(name: str, **options: object) -> None:
    problem = dispatch()
    problem.solve(**options)
    stats = problem.solver_stats
    name = name or f"{stats.solver_name}, cvxpy's default"
    print(f"{name:28}{1e3 * stats.solve_time:11.1f}{stats.num_iters:7d}{problem.value:14.1f}  {problem.status}")


def solve_many(name: str, scenarios: np.ndarray, model: l2qp.Model | None) -> np.ndarray:
    family = l2qp.Parametric(dispatch(), [load], [made], model=model, device=DEVICE, **STEPS_ALONE)
    began, answers = perf_counter(), family.solve(scenarios)
    each, steps = 1e3 * (perf_counter() - began) / len(scenarios), [result.iterations for result in answers.result]
    solved = f"{np.sum(answers.status == 'optimal')} of {len(scenarios)}"
    print(f"{name:28}{each:11.1f}{np.median(steps):14.0f}{solved:>14}", flush=True)
    return answers.objective


def draw(model: l2qp.Model, costs: np.ndarray, path: Path) -> None:
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.5), layout="constrained")
    left.hist(costs, 30)
    left.set(xlabel="cost", ylabel="scenarios")
    models, watched = {"without the model": None, "with the model": model}, {"callback": lambda _: None}
    results = {name: l2qp.solve(dispatch(), model=one, **STEPS_ALONE, **watched) for name, one in models.items()}
    l2qp.plot_convergence(results, right).set_xscale("symlog", linthresh=10)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=80)


def main(path: Path) -> None:
    print("1. Compiling l2qp's kernels. That is needed once, and takes a minute or two.", flush=True)
    command(["compile"])
    print(f"\n2. Training for {STEPS} steps on {TRAINING} loads of {TOWNS} towns, with no solutions given.", flush=True)
    family = l2qp.Parametric(dispatch(), [load], [made], **STEPS_ALONE)
    model = family.train(loads(TRAINING, seed=1), steps=STEPS, verbose=True)
    print(f"{model}\n\n3. Solving an unseen scenario.\n{'':28}{'solver, ms':>11}{'steps':>7}{'cost':>14}", flush=True)
    scenarios = loads(SCENARIOS, seed=2)
    load.value = scenarios[0]
    solve_one("l2qp, network and steps", solver=l2qp.PDQPNET, model=model, **STEPS_ALONE)
    solve_one("l2qp, with Newton steps", solver=l2qp.PDQPNET)
    solve_one("")
    print(f"\n4. Solving a batch by steps alone, on the {'CPU' if DEVICE == 'cpu' else 'GPU'}.")
    print(f"{'':28}{'each, ms':>11}{'median steps':>14}{'solved':>14}", flush=True)
    solve_many("without the model", scenarios[:UNTRAINED], None)
    draw(model, solve_many("with the model", scenarios, model), path)
    print(f"\nThe costs and the convergence are in {path}.")


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else "build/demo.png"))
