"""The everyday families through cvxpy: cold, solved again, with a model, and by other solvers.

Run it with OMP_NUM_THREADS=1. Usage: python -m benchmarks.everyday [FAMILY[:race | :train]... | tables]
"""

import math
import multiprocessing
import signal
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any
from unittest import mock

import cvxpy as cp
import numpy as np

import l2qp
from benchmarks.common.tables import duration, keep, kept, publish
from benchmarks.models.everyday import FAMILIES, RECURRING, UNSEEN
from l2qp.learn.model import predictor_of
from l2qp.learn.pattern import vector_data
from l2qp.learn.training.members import prepare_each
from l2qp.learn.training.parts.network import NetworkPart
from l2qp.learn.training.trials import Scored, pilot_points, trial
from l2qp.problem.qp import data_of
from l2qp.reduce.prepared import Prepared
from l2qp.solver.iterating.plain import Plain
from l2qp.solver.memory import Setup
from l2qp.solver.pdqp.selection import build_steps
from l2qp.solver.run.clock import Clock
from l2qp.solver.run.record import Run
from l2qp.solver.run.start import Start
from l2qp.solver.settings import Settings

LIMIT, TOLERANCE, MEMBERS, EARLIER, TRAINING_MEMBERS, TRAINING_SECONDS = 60.0, 1e-5, 3, 3, 30, 60
PEERS = {"PIQP": {}, "HIGHS": {}, "CLARABEL": {}, "SCS": {"eps_abs": 1e-6, "eps_rel": 1e-6}}
STARTS = "The nearest member", "The dense path", "The layers", "Plain steps of their cost"
Make = Callable[[int], cp.Problem]


def timed(problem: cp.Problem, solver: str, options: dict[str, Any], cache: dict, limit: float) -> tuple[float, float]:
    """CPU seconds without cvxpy's own, and the objective to be minimised, which is infinite for a wrong answer."""
    data, chain, inverse = problem.get_problem_data(solver, solver_opts={})
    signal.setitimer(signal.ITIMER_PROF, limit)  # That ends the process.
    began = time.process_time()
    raw = chain.solver.solve_via_data(data, True, False, dict(options), cache)
    seconds = time.process_time() - began
    signal.setitimer(signal.ITIMER_PROF, 0)
    problem.unpack_results(raw, chain, inverse)
    if problem.status not in ("optimal", "optimal_inaccurate"):
        return seconds, math.inf
    size = 1 + max(np.abs(variable.value).max() for variable in problem.variables())
    holds = all(np.max(rule.violation()) <= TOLERANCE * size for rule in problem.constraints)
    return seconds, problem.value * (1 if isinstance(problem.objective, cp.Minimize) else -1) if holds else math.inf


def stream(make: Make, solver: str, options: dict[str, Any], is_warm: bool, limit: float = LIMIT) -> np.ndarray:
    """A row for each member. A warm solver has met the members before, and l2qp has loaded its kernels."""
    cache: dict[str, Any] = {}
    for k in range(UNSEEN - (EARLIER if is_warm and solver == "PDQPNET" else is_warm or solver == "PDQPNET"), UNSEEN):
        timed(make(k), solver, options, cache, 3 * limit)
    return np.array([timed(make(UNSEEN + k), solver, options, cache if is_warm else {}, limit) for k in range(MEMBERS)])


def in_child(*arguments: Any) -> np.ndarray:
    receiver, sender = multiprocessing.Pipe(False)
    child = multiprocessing.get_context("fork").Process(target=lambda: sender.send(stream(*arguments)))
    child.start()
    child.join()
    return receiver.recv() if receiver.poll() else np.full((MEMBERS, 2), math.inf)


def mean_seconds(rows: np.ndarray, best: np.ndarray) -> float:
    return float(rows[:, 0].mean()) if np.all(rows[:, 1] - best <= TOLERANCE * np.abs(best)) else math.inf


def race(make: Make, peers: Sequence[str] = tuple(PEERS)) -> dict[str, Any]:
    """A peer is stopped once it cannot be the fastest."""
    fastest = LIMIT, "none"
    cold, again = (in_child(make, "PDQPNET", {}, is_warm) for is_warm in (False, True))
    best = np.minimum(cold[:, 1], again[:, 1])
    for is_warm in (False, True):
        for peer in peers:
            rows = in_child(make, peer, PEERS[peer], is_warm, 1.5 * fastest[0])
            fastest, best = (
                min(fastest, (mean_seconds(rows, best), peer + ", warm" * is_warm)),
                np.minimum(best, rows[:, 1]),
            )
    qp = l2qp.as_qp(make(UNSEEN))
    mine = {"cold": mean_seconds(cold, best), "again": mean_seconds(again, best)}
    return {"size": [qp.n, qp.m], "peer": fastest, "best": best.tolist(), **mine}


def after_plain_steps(member: Prepared, start: Start, work: float) -> tuple[Start, float]:
    """And the work that they took, which is at least that of one block."""
    run, plain = Run(member.original, Settings(), Clock(None)), Plain(member)
    steps = build_steps(plain.problem, plain.metric(run), run, start.weight or 1.0)
    steps.load(start.x, -start.y)
    while run.work < work:
        steps.advance()
    x, v = steps.point()
    return start._replace(x=x, y=-v), run.work


def compare_starts(
    model: l2qp.Model, scores: list[Scored], earlier: Sequence[l2qp.QP], unseen: Sequence[l2qp.QP]
) -> list[float]:
    """The counted work from each of `STARTS`, with its own, over that from the mean. All take the model's way."""
    members = prepare_each(map(data_of, earlier), [])
    solutions, table = (
        pilot_points(members, len(members), math.inf),
        np.array([vector_data(one.original) for one in members]),
    )
    way, works, setup = predictor_of(model), [], Setup()
    path, layers = (
        min(
            (one for one in scores if one.predictor.unrolled == unrolled), key=lambda one: (one.work, one.error)
        ).predictor
        for unrolled in (False, True)
    )
    for member in prepare_each(map(data_of, [earlier[0], *unseen]), members):
        start, weights = way.start(member), 1 / np.where(table.std(0) > 0, table.std(0), np.inf)
        nearest = solutions[
            np.square((table - vector_data(member.original)) * weights).sum(1)[: len(solutions)].argmin()
        ]
        points = (
            [np.mean(part, 0) for part in zip(*solutions, strict=True)],
            nearest,
            *(one.start(member).point for one in (path, layers)),
        )
        costs = 0.0, 0.0, path.work(member.scaled), layers.work(member.scaled)
        offers = [(start._replace(x=x, y=y), cost) for (x, y), cost in zip(points, costs, strict=True)]
        stepped, cost = after_plain_steps(member, offers[2][0], costs[3] - costs[2])
        works.append(
            [
                trial(member, Settings(), one, setup=setup)[0].work + cost
                for one, cost in (*offers, (stepped, cost + costs[2]))
            ]
        )
    mean, *others = np.sum(works[1:], 0)  # The first only made the set-up.
    return [float(work / mean) for work in others]


def trained(earlier: Sequence[l2qp.QP], seconds: float = TRAINING_SECONDS) -> tuple[l2qp.Model, list[Scored]]:
    """Also all the checkpoints of its network."""
    scores, keep_score = list[Scored](), NetworkPart._keep
    with mock.patch.object(NetworkPart, "_keep", lambda *call: (scores.append(call[1]), keep_score(*call))):
        return l2qp.train(earlier, time_limit=seconds), scores


def train(name: str) -> None:
    if name not in RECURRING:
        return
    make = RECURRING[name]
    earlier, unseen = (
        [l2qp.as_qp(make(k)) for k in ks] for ks in (range(TRAINING_MEMBERS), range(UNSEEN, UNSEEN + 2 * MEMBERS))
    )
    model, scores = trained(earlier)
    print(name, model, model.report, sep="\n", flush=True)
    cold, rows = (stream(make, "PDQPNET", options, False) for options in ({}, {"model": model}))
    seconds, untrained = (mean_seconds(one, cold[:, 1]) for one in (rows, cold))
    starts = compare_starts(model, scores, earlier, unseen) if predictor_of(model).pattern else None
    keep(f"everyday-{name}-trained", {"seconds": seconds, "untrained": untrained, "starts": starts})


def geometric_mean(ratios: list[float]) -> str:
    return f"{np.exp(np.log(ratios).mean()):.1f}×"


def tables() -> None:
    rows, starts, gains = [], [], [list[float]() for _ in range(3)]
    for name in FAMILIES:
        if not (run := kept(f"everyday-{name}")):
            continue
        (seconds, peer), learned, cells = run["peer"], kept(f"everyday-{name}-trained"), []
        # The model was timed beside a cold solve, so it is scaled by that to the run in which the peers were timed.
        with_model = learned and learned["seconds"] / learned["untrained"] * run["cold"]
        for gain, mine in zip(
            gains, (run["cold"], run["again"] if name in RECURRING else None, with_model), strict=True
        ):
            cells.append(f"{duration(mine)}, {seconds / mine:.1f}×" if mine else "–")
            gain += [seconds / mine] if mine else []
        rows.append([name, "{:,}, {:,}".format(*run["size"]), f"{duration(seconds)} ({peer})", *cells])
        if learned and learned["starts"]:
            starts.append([name, *(f"{share:.2f}" for share in learned["starts"])])
    rows.append(["Geometric mean", "", "", *(geometric_mean(gain) if gain else "–" for gain in gains)])
    publish("everyday", ["Family", "Variables, rows", "Fastest peer", "Cold", "Solved again", "With a model"], rows)
    publish("everyday-starts", ["Work, over that from the mean", *STARTS], starts)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in sys.argv[1:] or FAMILIES:
        family, _, only = part.partition(":")
        if part != "tables" and only != "train":
            keep(f"everyday-{family}", race(FAMILIES[family]))
        if only != "race":
            train(family)
    tables()
