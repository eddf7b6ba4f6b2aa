"""The paper's pipeline, a folded problem, and batches with and without a learned metric, on one torch device.

Each is checked against the compiled CPU code.

Usage: python -m benchmarks.device DEVICE [--size VARIABLES] [--steps GRADIENT_STEPS] [--members COUNT]

It needs no data and no other solver. The exit code is 1 if an answer differs.
"""

import argparse
import sys
from collections.abc import Callable, Sequence
from time import perf_counter
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import l2qp
from benchmarks.common.tables import duration, publish
from benchmarks.common.yardstick import EPS, kkt_error
from l2qp.jit.kernels import load_all

PAPER = {"method": "pdqp", "polish": False}
TRAINING, UNSEEN = 60, 3
SAME_PREDICTION, SAME_OBJECTIVE = 1e-3, 1e-5  # The network is in single precision.


def timed(call: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[str, Any]:
    """Results arrive on the host, so the device has finished."""
    began = perf_counter()
    value = call(*arguments, **options)
    return duration(perf_counter() - began), value


def difference(mine: Any, theirs: Any) -> float:
    return float(np.abs(np.subtract(mine, theirs)).max() / (1 + np.abs(theirs).max()))


def compare_solves(problems: list[l2qp.QP], there: list[l2qp.Result], here: list[l2qp.Result]) -> tuple[float, bool]:
    pairs = list(zip(there, here, strict=True))
    worst = max(difference(mine.objective, theirs.objective) for mine, theirs in pairs)
    errors = [kkt_error(qp, result.x, result.y) for qp, result in zip(problems, there, strict=True)]
    is_solved = all(mine.status == theirs.status == "optimal" and not mine.device_note for mine, theirs in pairs)
    return worst, is_solved and max(errors) <= EPS and worst <= SAME_OBJECTIVE


def denoising(side: int, seed: int) -> l2qp.QP:
    """Total variation on a picture of patches, with a variable for each absolute value, as cvxpy would write it."""
    rng, step, eye = np.random.default_rng(seed), sp.diags([-1.0, 1], [0, 1], (side - 1, side)), sp.eye(side)
    patches = np.arange(side) // 8
    picture = rng.normal(rng.random((side, side))[patches][:, patches], 0.1).ravel()
    edges = sp.vstack([sp.kron(eye, step), sp.kron(step, eye)])
    count, sizes = edges.shape[0], sp.eye(edges.shape[0])
    Q, c = sp.diags(np.r_[np.ones(side**2), np.zeros(count)]), np.r_[-picture, np.full(count, 0.06)]
    return l2qp.QP(Q, c, sp.bmat([[edges, sizes], [-edges, sizes]]), np.zeros(2 * count))


def scenarios(assets: int, count: int) -> tuple[cp.Problem, np.ndarray]:
    """A portfolio with a limit on its risk, which is a cone, and forecasts of its returns."""
    rng, weights, forecast = np.random.default_rng(0), cp.Variable(assets), cp.Parameter(assets)
    risk = cp.norm(rng.normal(size=(5, assets)) @ weights)
    rules = [cp.sum(weights) == 1, weights >= 0, risk <= 0.2]
    problem = cp.Problem(cp.Maximize(forecast @ weights - cp.sum_squares(weights)), rules)
    return problem, rng.normal(rng.normal(0, 0.3, assets), 0.05, (count, assets))


def by_layers_alone(results: Sequence[l2qp.Result]) -> bool:
    """Layers that are broken on the device would go unnoticed otherwise, as other methods take over from them."""
    alone = [[effort.name for effort in result.methods] == ["layers"] for result in results]
    return all(result.status == "optimal" for result in results) and np.mean(alone) > 0.5


def mean_steps(*runs: Sequence[l2qp.Result]) -> str:
    return ", ".join(f"{np.mean([result.iterations for result in results]):.0f}" for results in runs)


def solve_each(problems: list[l2qp.QP], **options: Any) -> list[l2qp.Result]:
    return [l2qp.solve(qp, **options) for qp in problems]


def main(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("device", help="such as cuda, cuda:1 or cpu")
    parser.add_argument("--size", type=int, default=400, help="variables and rows; try 5000 on a GPU")
    parser.add_argument("--steps", type=int, default=200, help="gradient steps of the training")
    parser.add_argument("--members", type=int, default=64, help="of the batch")
    given = parser.parse_args(arguments)
    device, cpu = {"device": given.device, "backend": "torch"}, {"device": "cpu", "backend": "numba"}
    family = l2qp.families.syn((given.size, given.size, 0.3, 0.8), count=TRAINING + UNSEEN)
    unseen = list(family[TRAINING:])
    load_all()
    l2qp.solve(unseen[0], max_iter=80, **PAPER, **device)  # Starting the device stays off the clock.

    seconds, model = timed(l2qp.train, family[:TRAINING], steps=given.steps, layers=4, device=given.device, **PAPER)
    rows, passed = [[f"Train, {given.steps} steps", seconds, "–", "–", "–", "–"]], True

    def report(label: str, times: tuple[str, str], steps: str, worst: float, agrees: bool) -> bool:
        rows.append([label, *times, steps, f"{worst:.0e}", "yes" if agrees else "NO"])
        return agrees

    (seconds, there), (cpu_seconds, here) = (timed(model.predict, unseen, where) for where in (given.device, None))
    worst = max(difference(np.r_[*mine], np.r_[*theirs]) for mine, theirs in zip(there, here, strict=True))
    passed &= report(f"Predict {UNSEEN}", (seconds, cpu_seconds), "–", worst, worst <= SAME_PREDICTION)
    control = l2qp.families.mpc(10, 5, 20, count=given.members + TRAINING)
    batch, steps = list(control[: given.members]), min(given.steps, 10)
    layered = l2qp.train(control[given.members :], steps=steps, polish=False, max_iter=2000, **device)
    by_layers = {"polish": False, "model": layered}
    pictures = [denoising(given.size // 10 + 45, seed) for seed in range(UNSEEN)]
    for label, call, problems, options in (
        (f"PDQP on {UNSEEN}, from the model", solve_each, unseen, PAPER | {"model": model}),
        (f"PDQP on {UNSEEN}, from zero", solve_each, unseen, PAPER | {"model": None}),
        (f"Denoising {UNSEEN} pictures, folded", solve_each, pictures, {"method": "halpern", "polish": False}),
        (f"A batch of {len(batch)} control problems", l2qp.solve_batch, batch, {"polish": False}),
        ("The same, by a learned metric", l2qp.solve_batch, batch, by_layers),
        (f"The same for {UNSEEN}, one by one", solve_each, batch[:UNSEEN], by_layers),
    ):
        (seconds, there), (cpu_seconds, here) = (timed(call, problems, **options, **where) for where in (device, cpu))
        worst, agrees = compare_solves(problems, there, here)
        agrees &= options is not by_layers or by_layers_alone(there)
        passed &= report(label, (seconds, cpu_seconds), mean_steps(there, here), worst, agrees)
    problem, values = scenarios(given.size, given.members + TRAINING)
    model = l2qp.Parametric(problem, polish=False, max_iter=2000, **device).train(values[given.members :], steps=steps)
    families = [l2qp.Parametric(problem, polish=False, model=model, **where) for where in (device, cpu)]
    for label in (f"{given.members} scenarios of a Parametric, by its metric", "The same again, with the graphs kept"):
        (seconds, there), (cpu_seconds, here) = (timed(family.solve, values[: given.members]) for family in families)
        worst = difference(there.objective, here.objective)
        agrees = worst <= SAME_OBJECTIVE and by_layers_alone(there.result)
        passed &= report(label, (seconds, cpu_seconds), mean_steps(there.result, here.result), worst, agrees)
    header = [f"{given.size} variables", f"PyTorch on {given.device}", "Compiled, on the CPU", "Mean steps of each"]
    publish(f"device-{given.device}-{given.size}", [*header, "Difference", "Agrees"], rows)
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
