"""Reproduces the PDQP-Net paper with its own solver: method="pdqp", polish=False.

Usage: python -m benchmarks.paper.claims [FAMILY[:cold | :train | :warm | :ablate]... | general | tables]
"""

import resource
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import l2qp
from benchmarks.common.tables import RESULTS, duration, keep, kept, publish
from benchmarks.models.problems import family, public
from l2qp.optimality.measure import Evaluator
from l2qp.problem.qp import data_of

PDQP: dict[str, Any] = {"method": "pdqp", "polish": False}
# The paper's r_primal, r_dual and gap, and the share of steps that it saves at 1e-6.
PAPER = {
    "QPLIB_8845": (0.0417, 0.0002, 0.0414, 0.25),
    "QPLIB_3547": (0.0490, 0.0041, 0.0066, 0.06),
    "QPLIB_8559": (0.0884, 0, 0.0015, 0.09),
    "SYN-small": (0.0418, 0, 0.0223, 0.49),
    "SYN-mid": (0.0392, 0, 0.0155, 0.35),
    "SYN-large": (0.0034, 0, 0.0069, 0.29),
}
PAPER_FIVE = {"QSHIP04L": 0.32, "QISRAEL": 0.26, "CVXQP2_M": 0.16, "QBRANDY": 0.14, "DUAL4": -0.02}
MEMBERS = {"QPLIB_8845": 3, "QPLIB_8559": 3, "SYN-mid": 3, "SYN-large": 2}  # Else 10, but these take long to solve.
TRAINING_SECONDS = {"SYN-large": 240}  # Else 120.


def steps_to(result: l2qp.Result, eps: float) -> int:
    """The paper stops at the three residuals, which comes before l2qp's own stopping test passes."""
    return next((check.iteration for check in result.history if max(check[4:]) <= eps), result.iterations)


def outcome(result: l2qp.Result) -> list[float]:
    """Steps to 1e-4 and to 1e-6, seconds, seconds of inference, and whether it was solved."""
    steps = [steps_to(result, eps) for eps in (1e-4, 1e-6)]
    solved = min(max(check[4:]) for check in result.history) <= 1e-6
    return [*steps, result.times["total"], result.times["predict"], solved]


def residuals(qp: l2qp.QP, x: np.ndarray, y: np.ndarray) -> tuple[float, float, float]:
    return Evaluator(data_of(qp)).measure(x, y).relative()


def count(name: str) -> int:
    return MEMBERS.get(name, 10)


def tested(name: str) -> Sequence[l2qp.QP]:
    return family(name)[1][: count(name)]


def solve_all(name: str, variant: str, options: Callable[[l2qp.QP], dict[str, Any]]) -> None:
    rows = []
    for qp in tested(name):
        rows.append(outcome(l2qp.solve(qp, **PDQP, **options(qp))))
        print(name, variant, rows[-1], flush=True)
        keep(f"paper-{name}-{variant}", rows)


def model_file(name: str) -> Path:
    RESULTS.mkdir(parents=True, exist_ok=True)
    return RESULTS / f"paper-{name}.safetensors"


def cold(name: str) -> None:
    solve_all(name, "cold", lambda _: {"model": None})


def train(name: str) -> None:
    """The random families are too large for many gradient steps, so they continue from the general model."""
    first = "default" if name.startswith("SYN") else None
    seconds = TRAINING_SECONDS.get(name, 120)
    model = l2qp.train(family(name)[0], time_limit=seconds, layers=4, model=first, path=model_file(name), **PDQP)
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    errors = np.mean([residuals(qp, *model.predict(qp)) for qp in tested(name)], 0).tolist()
    print(name, model, *model.history, errors, sep="\n", flush=True)
    keep(f"paper-{name}-training", {"residuals": errors, "seconds": seconds, "peak": peak})


def warm(name: str) -> None:
    solve_all(name, "warm", lambda _: {"model": model_file(name)})


def ablate(name: str) -> None:
    if name == "SYN-large":  # It would take as long as all the rest.
        return
    predict = l2qp.load_model(model_file(name)).predict
    solve_all(name, "weight", lambda qp: {"model": None, "primal_weight": predict(qp).primal_weight})
    solve_all(name, "start", lambda qp: dict(zip(("x0", "y0"), predict(qp), strict=True)))


def general() -> None:
    runs = {name: [l2qp.solve(public(name), model=model, **PDQP) for model in (None, "default")] for name in PAPER_FIVE}
    keep("paper-general", {name: [outcome(cold), outcome(warm), warm.start] for name, (cold, warm) in runs.items()})


def saved(cold: float, warm: float) -> str:
    return f"{1 - warm / cold:.0%}"


def tables() -> None:
    quality, steps, ablation = [], [], []
    for name, paper in PAPER.items():
        if training := kept(f"paper-{name}-training"):
            errors = (f"{mine:.4f} ({its:g})" for mine, its in zip(training["residuals"], paper, strict=False))
            quality.append([name, f"{training['seconds'] // 60} min, {training['peak'] / 1e9:.1f} GB", *errors])
        runs = {variant: kept(f"paper-{name}-{variant}") or [] for variant in ("cold", "start", "weight", "warm")}
        mean = {variant: np.mean(rows, 0) for variant, rows in runs.items() if len(rows) == count(name)}
        if "cold" not in mean or "warm" not in mean:
            continue
        cold, both = mean["cold"], mean["warm"]
        solved = f"{sum(row[4] for row in runs['cold'])}, {sum(row[4] for row in runs['warm'])} of {len(runs['cold'])}"
        counts = [f"{cold[k]:,.0f} → {both[k]:,.0f}" for k in (0, 1)]
        shares = saved(cold[0], both[0]), f"{saved(cold[1], both[1])} ({paper[3]:.0%})"
        steps.append(
            [name, solved, counts[0], shares[0], counts[1], shares[1], f"{duration(both[3])}, {both[3] / both[2]:.2%}"]
        )
        if "start" in mean and "weight" in mean:
            ablation.append([name, *(saved(cold[1], mean[variant][1]) for variant in ("start", "weight", "warm"))])
    header = ["Family", "Training, peak memory", "r_primal (paper)", "r_dual (paper)", "gap (paper)"]
    publish("paper-residuals", header, quality)
    header = ["Family", "Solved cold, warm", "Steps to 1e-4", "Saved", "Steps to 1e-6", "Saved (paper)"]
    publish("paper-steps", [*header, "Inference, share of the call"], steps)
    publish("paper-ablation", ["Steps saved at 1e-6", "Start alone", "Weight alone", "Both"], ablation)
    rows = [
        [name, start, f"{cold[1]:,} → {warm[1]:,}", saved(cold[1], warm[1]), f"{PAPER_FIVE[name]:.0%}"]
        for name, (cold, warm, start) in (kept("paper-general") or {}).items()
    ]
    publish("paper-general", ["Problem", "Start", "Steps to 1e-6", "Steps saved", "Time saved in the paper"], rows)


if __name__ == "__main__":
    for part in sys.argv[1:] or [*PAPER, "general"]:
        if part == "general":
            general()
        elif part != "tables":
            name, _, only = part.partition(":")
            for step in (cold, train, warm, ablate):
                if only in ("", step.__name__):
                    step(name)
    tables()
