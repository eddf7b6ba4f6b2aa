"""Reproduces the PDQP-Net paper with its own solver: method="pdqp", polish=False.

Usage: python -m benchmarks.paper [FAMILY[:cold | :warm]... | general | tables]
"""

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

import l2qp
from benchmarks.problems import family, public
from benchmarks.tables import duration, keep, kept, publish
from l2qp.problem.measure import Gauge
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
SLOW = ("QPLIB_8845", "QPLIB_8559", "SYN-mid", "SYN-large")  # A solve takes over 10 s, so 5 members are used.
ABLATED = ("QPLIB_3547", "SYN-small")
TRAINING_SECONDS = {"QPLIB_8559": 240, "SYN-large": 180}


def outcome(result: l2qp.Result) -> list[float]:
    """Steps to 1e-4 and to 1e-6, seconds, seconds of inference, and whether it was solved."""
    rough = next((check.iteration for check in result.history if max(check[4:]) <= 1e-4), result.iterations)
    return [rough, result.iterations, result.times["total"], result.times["predict"], result.status == "optimal"]


def residuals(qp: l2qp.QP, x: np.ndarray, y: np.ndarray) -> tuple[float, float, float]:
    return Gauge(data_of(qp)).measure(x, y).relative()


def tested(name: str) -> Sequence[l2qp.QP]:
    return family(name)[1][: 5 if name in SLOW else 10]


def cold(name: str) -> None:
    rows = []
    for qp in tested(name):
        rows.append(outcome(l2qp.solve(qp, model=None, **PDQP)))
        print(name, "cold", rows[-1], flush=True)
        keep(f"paper-{name}-cold", {"cold": rows})


def warm(name: str) -> None:
    model = l2qp.train(family(name)[0], time_limit=TRAINING_SECONDS.get(name, 120), model="default", **PDQP)
    print(name, model, *model.history, sep="\n", flush=True)
    guesses = [(qp, model.predict(qp)) for qp in tested(name)]
    runs: dict[str, list[Any]] = {"residuals": [residuals(qp, *guess) for qp, guess in guesses]}
    print(name, "residuals", np.mean(runs["residuals"], 0), flush=True)
    for qp, guess in guesses:
        variants: dict[str, dict[str, Any]] = {"both": {"model": model}}
        if name in ABLATED:
            variants |= {"start": {"x0": guess.x, "y0": guess.y}}
            variants |= {"weight": {"model": None, "primal_weight": guess.primal_weight}}
        for variant, options in variants.items():
            runs.setdefault(variant, []).append(outcome(l2qp.solve(qp, **PDQP, **options)))
        print(name, "warm", runs["both"][-1], flush=True)
        keep(f"paper-{name}-warm", runs)


def general() -> None:
    runs = {name: [l2qp.solve(public(name), model=model, **PDQP) for model in (None, "default")] for name in PAPER_FIVE}
    keep("paper-general", {name: [outcome(cold), outcome(warm), warm.start] for name, (cold, warm) in runs.items()})


def saved(cold: float, warm: float) -> str:
    return f"{1 - warm / cold:.0%}"


def tables() -> None:
    quality, steps, ablation = [], [], []
    for name, paper in PAPER.items():
        runs = (kept(f"paper-{name}-cold") or {}) | (kept(f"paper-{name}-warm") or {})
        if not len(runs.get("cold", ())) == len(runs.get("both", ())) > 0:
            continue
        mean = {variant: np.mean(rows, 0) for variant, rows in runs.items() if rows}
        cold, both = mean["cold"], mean["both"]
        quality.append([name, *(f"{mine:.4f} ({its:g})" for mine, its in zip(mean["residuals"], paper, strict=False))])
        solved = f"{sum(row[4] for row in runs['cold'])}, {sum(row[4] for row in runs['both'])} of {len(runs['cold'])}"
        counts = [f"{cold[k]:,.0f} → {both[k]:,.0f}" for k in (0, 1)]
        shares = saved(cold[0], both[0]), f"{saved(cold[1], both[1])} ({paper[3]:.0%})"
        steps.append(
            [name, solved, counts[0], shares[0], counts[1], shares[1], f"{duration(both[3])}, {both[3] / both[2]:.2%}"]
        )
        if "start" in mean:
            ablation.append([name, *(saved(cold[1], mean[variant][1]) for variant in ("start", "weight", "both"))])
    publish("paper-residuals", ["Family", "r_primal (paper)", "r_dual (paper)", "gap (paper)"], quality)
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
            for half in (cold, warm):
                if only in ("", half.__name__):
                    half(name)
    tables()
