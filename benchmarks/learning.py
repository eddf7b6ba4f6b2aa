"""Whether a trained model beats every cheap way to get a start, at default settings and for the whole call.

Usage: python -m benchmarks.learning [FAMILY[:train | :time]...]
"""

import sys
from collections.abc import Callable
from functools import partial
from time import perf_counter

import numpy as np

import l2qp
from benchmarks.common.peers import Osqp, Peer, Piqp
from benchmarks.common.tables import RESULTS, duration, keep, kept, publish
from benchmarks.common.yardstick import EPS, kkt_error
from benchmarks.models.problems import family

FAMILIES = ("SYN-small", "QPLIB_3547", "QPLIB_8845", "QSHIP04L", "MPC", "Portfolio", "SVM", "Lasso")
TRAINING_SECONDS = 60
LIBRARY = 100  # Training members among which the nearest is looked for.
PEER_LIMIT, ROUNDS = 1.5, 3


def train(name: str) -> None:
    RESULTS.mkdir(parents=True, exist_ok=True)
    model = l2qp.train(family(name)[0], time_limit=TRAINING_SECONDS, path=RESULTS / f"{name}.safetensors")
    print(name, model, *model.history, model.report, sep="\n", flush=True)


def vectors(qp: l2qp.QP) -> np.ndarray:
    return np.concatenate([qp.c, qp.b, qp.Q.diagonal()])


def timed(call: Callable[[], l2qp.Result]) -> tuple[float, l2qp.Result]:
    began = perf_counter()
    result = call()
    seconds = perf_counter() - began
    if result.status != "optimal":
        raise RuntimeError(f"l2qp ended with {result.status}")
    return seconds, result


def peer_times(peer: Peer, first: l2qp.QP, problems: list[l2qp.QP]) -> list[list[float]]:
    """The time of each update and solve, and its KKT error. A solve is cut off at `PEER_LIMIT`."""
    peer.timed(first)
    solves = zip(problems, map(peer.timed, problems), strict=True)
    return [[seconds, kkt_error(qp, *point)] for qp, (seconds, point) in solves]


def time(name: str) -> None:
    """The search for the nearest member is not charged to it."""
    (members, unseen), model = family(name), l2qp.load_model(RESULTS / f"{name}.safetensors")
    problems, library = list(unseen), np.array([vectors(qp) for qp in members[:LIBRARY]])
    runs: dict[str, list] = {"model": [], "none": [], "nearest": [], "inference": []}
    for qp in problems:
        sibling = l2qp.solve(members[int(np.linalg.norm(library - vectors(qp), axis=1).argmin())], model=None)
        calls = {
            "model": partial(l2qp.solve, qp, model=model),
            "none": partial(l2qp.solve, qp, model=None),
            "nearest": partial(l2qp.solve, qp, sibling.x, sibling.y, primal_weight=sibling.primal_weight, model=None),
        }
        rounds = [{label: timed(call) for label, call in calls.items()} for _ in range(ROUNDS)]
        for label in calls:
            runs[label].append(min(round_[label][0] for round_ in rounds))
        runs["inference"].append(min(round_["model"][1].times["predict"] for round_ in rounds))
    runs["osqp"] = peer_times(Osqp(EPS, PEER_LIMIT), members[0], problems)
    runs["piqp"] = peer_times(Piqp(EPS, PEER_LIMIT, dense=name == "SYN-small"), members[0], problems)
    keep(f"learning-{name}", runs)


def table() -> None:
    rows = []
    for name in FAMILIES:
        if runs := kept(f"learning-{name}"):
            mine = np.mean(runs["model"])
            row = [name, duration(mine), f"{np.mean(runs['inference']) / mine:.0%}"]
            row += [f"{np.mean(runs[label]) / mine:.2f}×" for label in ("none", "nearest")]
            for label in ("osqp", "piqp"):
                seconds, errors = np.transpose(runs[label])
                cut = "over " if label == "osqp" and seconds.max() >= PEER_LIMIT else ""
                row.append(f"{cut}{seconds.mean() / mine:.2f}× ({(errors <= EPS).sum()})")
            rows.append(row)
    header = ["Family", "With the model", "Inference", "model=None", "Nearest member", "OSQP (solved)", "PIQP (solved)"]
    publish("learning", header, rows)


if __name__ == "__main__":
    for part in sys.argv[1:] or FAMILIES:
        name, _, only = part.partition(":")
        for half in (train, time):
            if only in ("", half.__name__):
                half(name)
    table()
