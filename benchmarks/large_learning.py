"""What a model gains on the large families, and what each of its parts buys. Run it with OMP_NUM_THREADS=1.

Usage: python -m benchmarks.large_learning [FAMILY[:train | :time | :parts]... | tables]
"""

import resource
import sys
from collections.abc import Callable
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import qpsolvers

import l2qp
from benchmarks.common.tables import RESULTS, duration, keep, kept, publish
from benchmarks.common.yardstick import kkt_error
from benchmarks.models.large import FAMILIES, UNSEEN, as_arrays

EPS, TRAINING_SECONDS, TRAINING_MEMBERS = 1e-6, 60, 40
MEMBERS, ROUNDS = 6, 3
BY_STEPS = ("denoise", "deblur", "tomography", "heating")


def model_file(name: str, eps: float) -> Path:
    RESULTS.mkdir(parents=True, exist_ok=True)
    return RESULTS / f"large-{name}-{eps:g}-model.safetensors"


def members(name: str, first: int, count: int) -> list[qpsolvers.Problem]:
    return [as_arrays(FAMILIES[name](k)) for k in range(first, first + count)]


def train(name: str, eps: float) -> None:
    problems, began = members(name, 0, TRAINING_MEMBERS), perf_counter()
    model = l2qp.train(problems, time_limit=TRAINING_SECONDS, eps_abs=eps, eps_rel=eps)
    seconds, peak = perf_counter() - began, 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    model.save(model_file(name, eps))
    print(name, eps, model, *model.history, model.report, f"{seconds:.0f} s, {peak / 1e9:.1f} GB", sep="\n", flush=True)


def call_seconds(problem: qpsolvers.Problem, eps: float, **options: Any) -> float:
    """The whole call through qpsolvers, whose answer is checked."""
    began = perf_counter()
    solution = qpsolvers.solve_problem(problem, "l2qp", eps_abs=eps, eps_rel=eps, **options)
    seconds, result = perf_counter() - began, solution.extras["result"]
    if not (solution.found and kkt_error(l2qp.as_qp(problem), result.x, result.y, result.z) <= eps):
        raise RuntimeError(f"l2qp ended with {result}")
    return seconds


def compared(problems: list[qpsolvers.Problem], eps: float, *models: Any) -> list[float]:
    """The mean time with each model. They take turns, and each member counts with its best round."""
    rounds = [[[call_seconds(p, eps, model=model) for model in models] for p in problems] for _ in range(ROUNDS)]
    return np.min(rounds, axis=0).mean(axis=0).tolist()


def time(name: str, eps: float) -> None:
    model = l2qp.load_model(model_file(name, eps))
    keep(f"large-model-{name}-{eps:g}", compared(members(name, UNSEEN, MEMBERS), eps, "default", model))


def parts(name: str, eps: float) -> None:
    """Mean steps. The nearest member is chosen among the training members."""
    if name not in BY_STEPS:
        return
    known, unseen = ([*map(l2qp.as_qp, members(name, *span))] for span in ((0, TRAINING_MEMBERS), (UNSEEN, MEMBERS)))

    def solve(qp: l2qp.QP, *start: np.ndarray, **options: Any) -> l2qp.Result:
        return l2qp.solve(qp, *start, eps_abs=eps, eps_rel=eps, **options)

    def mean_steps(call: Callable[[l2qp.QP], l2qp.Result]) -> float:
        return float(np.mean([call(qp).iterations for qp in unseen]))

    def from_nearest(qp: l2qp.QP) -> l2qp.Result:
        nearest = solve(min(known, key=lambda other: np.linalg.norm(np.r_[other.c - qp.c, other.b - qp.b])))
        return solve(qp, nearest.x, nearest.y, primal_weight=nearest.primal_weight)

    steps = {"adaptive": mean_steps(solve), "nearest": mean_steps(from_nearest)}
    steps["model"] = mean_steps(lambda qp: solve(qp, model=model_file(name, eps)))
    keep(f"large-parts-{name}-{eps:g}", steps)


def tables() -> None:
    rows, part_rows = [], []
    for name in FAMILIES:
        if seconds := kept(f"large-model-{name}-{EPS:g}"):
            rows.append([name, duration(seconds[0]), f"{seconds[0] / seconds[1]:.2f}×"])
        if steps := kept(f"large-parts-{name}-{EPS:g}"):
            part_rows.append([name, *(f"{steps[key]:,.0f}" for key in ("adaptive", "model", "nearest"))])
    publish("large-models", ["Family", "Untrained", "With a model"], rows)
    header = ["Adaptive rules", "With the model", "Nearest member"]
    publish("large-parts", ["Family", *header], part_rows)


if __name__ == "__main__":
    for argument in sys.argv[1:] or FAMILIES:
        family, _, only = argument.partition(":")
        for step in (train, time, parts) if family in FAMILIES else ():
            if only in ("", step.__name__):
                step(family, EPS)
    tables()
