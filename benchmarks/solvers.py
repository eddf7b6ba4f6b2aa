"""l2qp at its default settings beside other solvers.

Usage: python -m benchmarks.solvers [maros[:SOLVER,...] | largest | tight | syn | qplib | infeasible | scale]...
"""

import csv
import itertools
import sys

import matplotlib.pyplot as plt
import numpy as np

import l2qp
from benchmarks import scale
from benchmarks.common.tables import DOCS, data_folder, duration, keep, kept, publish
from benchmarks.common.yardstick import EPS, Outcome, mean_time, solve_each
from benchmarks.models.problems import family

LIMIT, LONG_LIMIT = 10, 60
SLOWEST = 6
TIGHT = 1e-9
CONTENDERS = {
    "l2qp": ("l2qp", {}),
    "l2qp, model=None": ("l2qp", {"model": None}),
    "PIQP": ("piqp", {}),
    "Clarabel": ("clarabel", {}),
    "SCS": ("scs", {}),
    "OSQP": ("osqp", {}),
}


def folder(name: str) -> tuple[dict[str, l2qp.QP], dict[str, float]]:
    """The problems and, where they are published, their optima."""
    paths, optima = sorted((data_folder() / name).iterdir()), data_folder() / name / "optimal.csv"
    problems = {path.stem: l2qp.read(path, relax_integers=True) for path in paths if path != optima}
    rows = csv.DictReader(optima.read_text().splitlines()) if optima.exists() else []
    return problems, {row["name"]: float(row["objective"]) for row in rows}


def miss(outcome: Outcome, optimum: float) -> float:
    return abs(outcome.objective - optimum) / max(1, abs(optimum))


def maros(labels: str = "") -> None:
    """Run the named solvers, or all, in turn on each problem so that they share the machine's moods.

    The table takes the others from their last run.
    """
    (problems, optima), runs, rows = folder("maros_meszaros"), {}, []
    streams = {
        label: solve_each(problems.values(), solver, LIMIT, **extra)
        for label, (solver, extra) in CONTENDERS.items()
        if not labels or solver in labels.split(",")
    }
    by_problem = list(zip(*streams.values(), strict=True))
    for label, column in zip(streams, zip(*by_problem, strict=True), strict=True):
        keep(f"maros-{label}", column)
    for label in CONTENDERS:
        if not (last := kept(f"maros-{label}")):
            continue
        runs[label] = outcomes = [Outcome(*row) for row in last]
        solved = {name: outcome for name, outcome in zip(problems, outcomes, strict=True) if outcome.solved(LIMIT)}
        false = sum(outcome.claimed and outcome.error > 10 * EPS for outcome in outcomes)
        close = sum(miss(outcome, optima[name]) <= 1e-5 for name, outcome in solved.items())
        rows.append([label, len(solved), false, f"{mean_time(outcomes, LIMIT):.4f} s", close])
        print(rows[-1], flush=True)
    publish(
        "maros", ["Solver", f"Solved of {len(problems)}", "False claims", "Mean time", "Objective within 1e-5"], rows
    )
    rows = []
    for name, mine, theirs in zip(problems, runs.get("l2qp", ()), runs.get("PIQP", ()), strict=False):
        if not (mine.solved(LIMIT) and miss(mine, optima[name]) <= 1e-5):
            cells = [f"{miss(o, optima[name]):.0e}" if o.solved(LIMIT) else "not solved" for o in (mine, theirs)]
            rows.append([name, *cells])
    publish("maros-misses", ["Problem", "l2qp's objective is off by", "PIQP's"], rows)
    if {"l2qp", "PIQP"} <= set(streams):
        beside_piqp(problems, runs["l2qp"], runs["PIQP"])
    profile({label: outcomes for label, outcomes in runs.items() if "model" not in label})


def beside_piqp(problems: dict[str, l2qp.QP], mine: list[Outcome], theirs: list[Outcome]) -> None:
    """By size. A problem that is not solved costs the whole limit."""
    seconds = np.array([[o.seconds if o.solved(LIMIT) else LIMIT for o in run] for run in (mine, theirs)])
    ratios, sizes, rows = seconds[0] / seconds[1], np.array([qp.n + qp.m for qp in problems.values()]), []
    for label, chosen in (
        ("Up to 300", sizes <= 300),
        ("To 3,000", (sizes > 300) & (sizes <= 3000)),
        ("More", sizes > 3000),
        ("All", sizes > 0),
    ):
        worst = np.where(chosen, ratios, 0).argmax()
        means = [mean_time(list(itertools.compress(run, chosen)), LIMIT) for run in (mine, theirs)]
        faster = f"{(ratios[chosen] < 1).sum()} of {chosen.sum()}"
        rows.append([label, faster, f"{means[0] / means[1]:.2f}×", f"{ratios[worst]:.1f}× ({list(problems)[worst]})"])
    publish("maros-piqp", ["Variables and rows", "l2qp is faster", "Mean time over PIQP's", "At worst"], rows)


def largest() -> None:
    """The problems that one thread leaves unsolved or takes longest on, with all cores."""
    problems = folder("maros_meszaros")[0]
    seconds = [o.seconds if o.solved(LIMIT) else np.inf for o in (Outcome(*row) for row in kept("maros-l2qp"))]
    names = [name for _, name in sorted(zip(seconds, problems, strict=True), reverse=True)[:SLOWEST]]
    outcomes = solve_each(map(problems.get, names), "l2qp", LONG_LIMIT)
    cells = [duration(outcome.seconds) if outcome.solved(LONG_LIMIT) else "not solved" for outcome in outcomes]
    publish("largest", names, [cells])


def tight() -> None:
    """Absolute residuals, as qpsolvers recomputes them."""
    problems, rows = folder("maros_meszaros")[0].values(), []
    for label, solver in (("l2qp", "l2qp"), ("PIQP", "piqp")):
        outcomes = list(solve_each(problems, solver, LIMIT, absolute=TIGHT))
        claimed = [outcome for outcome in outcomes if outcome.claimed and outcome.seconds <= LIMIT]
        rows.append([label, sum(outcome.error < TIGHT for outcome in claimed), len(claimed)])
    publish("tight", ["Solver", f"Within 1e-9, of {len(problems)}", "Reported as solved"], rows)


def profile(runs: dict[str, list[Outcome]]) -> None:
    seconds = np.array([[o.seconds if o.solved(LIMIT) else np.inf for o in outcomes] for outcomes in runs.values()])
    factors = np.geomspace(1, 1000, 300)
    figure, axes = plt.subplots(figsize=(6.4, 3.8), layout="constrained")
    for label, ratios in zip(runs, seconds / np.minimum(seconds.min(0), LIMIT), strict=True):
        axes.semilogx(
            factors, (ratios <= factors[:, None]).mean(1), label=label, linewidth=2.5 if label == "l2qp" else 1.2
        )
    axes.set(
        xlabel="within this factor of the fastest solver", ylabel="share of the problems", xlim=(1, 1000), ylim=(0, 1)
    )
    axes.legend(loc="lower right")
    axes.grid(alpha=0.3)
    figure.savefig(DOCS / "performance-profile.png", dpi=100)


def syn() -> None:
    peers = {
        "SYN-small": [("daqp", True), ("piqp", True), ("scs", False)],
        "SYN-mid": [("scs", False)],
        "SYN-large": [],
    }
    rows = []
    for name, others in peers.items():
        problems, limit = list(family(name)[1][: 5 if name == "SYN-small" else 1]), 3 * LONG_LIMIT
        medians = {}
        for solver, dense in [("l2qp", False), *others]:
            extra = {"model": None} if solver == "l2qp" else {"dense": dense}
            outcomes = list(solve_each(problems, solver, limit, **extra))
            seconds = float(np.median([outcome.seconds for outcome in outcomes]))
            medians[solver] = seconds
            label = "l2qp, model=None" if solver == "l2qp" else solver.upper() + ", dense" * dense
            solved = f"{sum(outcome.solved(limit) for outcome in outcomes)} of {len(outcomes)}"
            rows.append([name, label, solved, duration(seconds), f"{seconds / medians['l2qp']:.1f}×"])
    publish("syn", ["Family", "Solver", "Solved", "Median time", "Relative to l2qp"], rows)


def qplib() -> None:
    problems, optima = folder("qplib")
    rows = [
        [
            name,
            duration(outcome.seconds) if outcome.solved(LONG_LIMIT) else "not solved",
            f"{miss(outcome, optima[name]):.0e}",
        ]
        for name, outcome in zip(problems, solve_each(problems.values(), "l2qp", LONG_LIMIT), strict=True)
    ]
    publish("qplib", ["Problem", "Time", "Objective is off by"], rows)


def infeasible() -> None:
    results = {name: l2qp.solve(qp, time_limit=LIMIT) for name, qp in folder("infeasible")[0].items()}
    rows = []
    for status in l2qp.Status:
        if names := [name for name, result in results.items() if result.status == status]:
            longest = max(results[name].times["total"] for name in names)
            rows.append([status, len(names), duration(longest), ", ".join(names)])
    publish("infeasible", ["Status", "Count", "Longest", "Problems"], rows)


PARTS = {
    "maros": maros,
    "largest": largest,
    "tight": tight,
    "syn": syn,
    "qplib": qplib,
    "infeasible": infeasible,
    "scale": scale.main,
}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        name, *arguments = part.split(":")
        PARTS[name](*arguments)
