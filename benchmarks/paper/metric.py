"""Steps to 1e-6 without the finish, on a batch of unseen members in PyTorch, and what each part of the metric buys.

Usage: python -m benchmarks.paper.metric [FAMILY...]
"""

import sys
from time import perf_counter
from unittest import mock

import numpy as np

import l2qp
from benchmarks.common.tables import data_folder, duration, keep, kept, publish
from benchmarks.common.yardstick import EPS, kkt_error
from benchmarks.models import real
from l2qp.learn.training.parts import metric
from l2qp.problem.qp import data_of

LIMIT, UNSEEN, TRAINING, SECONDS = 5000, 16, 300, 60
OPTIONS = {"polish": False, "backend": "torch", "device": "cpu"}
ALIKE = (1e9,)  # A floor under the spreads that drowns them, so that all inequalities get one weight.


def perturbed(name: str) -> l2qp.families.Family:
    return l2qp.families.perturbed(l2qp.read(data_folder() / f"qplib/{name}.qplib", relax_integers=True), count=120)


def stream(name: str) -> tuple:
    return (real.LARGE | real.SMALL)[name][:2]


def generated(family: l2qp.families.Family) -> tuple:
    return family.__getitem__, len(family)


FAMILIES = {
    "opf500": lambda: stream("opf500"),
    "opf500_hourly": lambda: (lambda k: real.hourly(500, k), 8784),
    **{
        name: lambda name=name: stream(name)
        for name in ("opf2000_hourly", "crane", "diesel", "chain80w", "mnist_deblur")
    },
    "mpc": lambda: generated(l2qp.families.mpc(12, 4, 30, count=400)),
    "portfolio": lambda: generated(l2qp.families.portfolio(500, 10, count=400)),
    **{name: lambda name=name: generated(perturbed(name)) for name in ("QPLIB_3547", "QPLIB_8845")},
}


def race(problems: list[l2qp.QP], model: l2qp.Model | None) -> tuple[list[int], float]:
    """A member that is not solved costs the limit. The seconds are for each."""
    began, results = perf_counter(), l2qp.solve_batch(problems, model=model, max_iter=LIMIT, **OPTIONS)
    seconds = (perf_counter() - began) / len(problems)
    solved = [r.status == "optimal" and kkt_error(qp, r.x, r.y) <= EPS for qp, r in zip(problems, results, strict=True)]
    return [r.iterations if is_solved else LIMIT for r, is_solved in zip(results, solved, strict=True)], seconds


def statistics_alone(members: list[l2qp.QP], floors: tuple[float, ...]) -> l2qp.Model:
    """The layers are kept however slow they are."""
    with mock.patch.multiple(metric, FLOORS=floors), mock.patch.object(metric.MetricPart, "_is_worth_keeping"):
        return l2qp.train(members, time_limit=SECONDS, steps=0, verbose=False, max_iter=100, **OPTIONS)


def measure(name: str) -> None:
    member, count = FAMILIES[name]()
    chosen = [member(int(k)) for k in np.random.default_rng(0).permutation(count)[: UNSEEN + TRAINING]]
    unseen, earlier = chosen[:UNSEEN], chosen[UNSEEN:]
    models = [None, statistics_alone(earlier, ALIKE), statistics_alone(earlier, metric.FLOORS)]
    models.append(l2qp.train(earlier, time_limit=SECONDS, verbose=False, **OPTIONS))
    keep(f"metric-{name}", {"size": data_of(unseen[0]).n, "races": [race(unseen, model) for model in models]})


def cell(steps: list[int]) -> str:
    median, unsolved = np.median(steps), steps.count(LIMIT)
    return (
        f"{f'{median:,.0f}' if median < LIMIT else '–'} ({f'{unsolved} unsolved' if unsolved else f'{max(steps):,}'})"
    )


def main(names: list[str]) -> None:
    for name in names or FAMILIES:
        measure(name)
    found = {name: one for name in FAMILIES if (one := kept(f"metric-{name}"))}
    rows, gains = [], []
    for name, one in found.items():
        (cold, cold_seconds), *_, (steps, seconds) = one["races"]
        gains.append((np.exp(np.log(np.divide(cold, steps)).mean()), cold_seconds / seconds))
        rows.append([name, one["size"], *(cell(race[0]) for race in one["races"]), duration(seconds)])
    gains.append(np.exp(np.log(gains).mean(0)))
    rows.append(["Geometric mean", *[""] * 6])
    header = ["Family", "Variables", "Untrained", "One weight", "Statistics", "After the KKT loss", "Time each"]
    rows = [[*row, f"{steps:.0f}×", f"{time:.1f}×"] for row, (steps, time) in zip(rows, gains, strict=True)]
    publish("metric", [*header, "Gain in steps", "In time"], rows)


if __name__ == "__main__":
    main(sys.argv[1:])
