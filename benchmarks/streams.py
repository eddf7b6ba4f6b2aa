"""Real streams, beside solvers that are set up once and updated. Run it with OMP_NUM_THREADS=1.

Usage: python -m benchmarks.streams [FAMILY[:train | :race | :parts]... | small | varying | cold | hosts]
"""

import dataclasses
import sys
from collections.abc import Callable
from time import perf_counter
from unittest import mock

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import qpsolvers

import l2qp
from benchmarks.common.peers import Daqp, L2qp, Osqp, Peer, Piqp
from benchmarks.common.tables import DOCS, RESULTS, duration, keep, kept, publish
from benchmarks.common.yardstick import EPS, worst_row
from benchmarks.models.problems import for_qpsolvers
from benchmarks.models.real import LARGE, SMALL, TRACKING, Stream
from l2qp.learn.model import active_sets_of
from l2qp.learn.training.parts.network import NetworkPart

MEMBERS, WARM_UP, OWN_STREAM, TRAINING_SECONDS = 100, 5, 500, 60
LIMIT, LARGEST_DENSE, ENOUGH_SOLVED = 2.0, 1500, 0.95
PART_MEMBERS = 30


def unseen(stream: Stream, count: int = MEMBERS + WARM_UP) -> list[l2qp.QP]:
    return [stream.member(k) for k in range(max(stream.count - count, 0), stream.count)]


def train(name: str) -> None:
    """Beside the model, this keeps its best checkpoint with the dense path alone, and the best with the layers."""
    stream, scores, keep_score = LARGE[name], [], NetworkPart._keep
    order = np.random.default_rng(0).permutation(stream.count - MEMBERS - WARM_UP)
    with mock.patch.object(NetworkPart, "_keep", lambda *call: (scores.append(call[1]), keep_score(*call))):
        model = l2qp.train(map(stream.member, order), time_limit=TRAINING_SECONDS)
    RESULTS.mkdir(parents=True, exist_ok=True)
    model.save(RESULTS / f"{name}.safetensors")
    print(name, model, [(row.step, round(row.work, 3)) for row in model.history], flush=True)
    for unrolled in (False, True):
        alike = [scored for scored in scores if scored.predictor.unrolled == unrolled]
        if alike and (active_sets := active_sets_of(model)):
            best = min(alike, key=lambda scored: scored.work).predictor
            part = l2qp.Model(best, active_sets=dataclasses.replace(active_sets, guess="network"))
            part.save(RESULTS / f"{name}-{'layers' if unrolled else 'path'}.safetensors")


def objective(qp: l2qp.QP, x: np.ndarray) -> float:
    return float(x @ (qp.Q @ x) / 2 + qp.c @ x)


def lap(
    peer: Peer, problems: list[l2qp.QP], optima: list[float], skipped: int = WARM_UP, to_beat: float = np.inf
) -> list[float]:
    """The mean and the longest time, and the share solved: every row holds, and the objective is the reference's.

    It ends early once the mean can no longer come below `to_beat`.
    """
    seconds, solved = [], []
    for k, qp in enumerate(problems):
        took, (x, _) = peer.timed(qp)
        if k >= skipped:
            best = optima[k - len(problems)]
            seconds.append(took)
            solved.append(
                worst_row(qp, x) <= 10 * EPS and abs(objective(qp, x) - best) <= 10 * EPS * (abs(best) + 1e-3)
            )
        if sum(seconds) > to_beat * (len(problems) - skipped):
            break
    return [float(np.mean(seconds)), max(seconds), sum(solved) / (len(problems) - skipped)]


def reference(problems: list[l2qp.QP], dense: bool) -> list[float]:
    found = (qpsolvers.solve_problem(for_qpsolvers(qp, dense), "piqp", eps_abs=1e-9, eps_rel=1e-11) for qp in problems)
    return [objective(qp, solution.x) for qp, solution in zip(problems, found, strict=True)]


def race(name: str) -> None:
    stream, model = LARGE[name], RESULTS / f"{name}.safetensors"
    problems = unseen(stream)
    optima = reference(problems, stream.dense)
    mine = {"trained": L2qp(EPS, LIMIT, stream.dense, model=model), "untrained": L2qp(EPS, LIMIT, stream.dense)}
    peers = {"PIQP": Piqp(EPS / 10, LIMIT, stream.dense), "OSQP": Osqp(EPS, LIMIT)}
    if problems[0].n <= LARGEST_DENSE:
        peers["DAQP"] = Daqp(EPS, LIMIT)
    runs, fastest = {label: lap(solver, problems, optima) for label, solver in mine.items()}, np.inf
    for label, peer in peers.items():
        runs[label] = mean, _, solved = lap(peer, problems, optima, to_beat=fastest)
        fastest = min(fastest, mean) if solved >= ENOUGH_SOLVED else fastest
    runs["later"] = lap(L2qp(EPS, LIMIT, stream.dense), unseen(stream, OWN_STREAM + MEMBERS), optima, OWN_STREAM)
    print(name, runs, flush=True)
    keep(f"stream-{name}", runs)


def parts(name: str) -> None:
    """The changes to the working set that are left after each kind of guess."""
    problems, model = unseen(LARGE[name], PART_MEMBERS + 1), l2qp.load_model(RESULTS / f"{name}.safetensors")
    active_sets, changes = active_sets_of(model), {}
    assert active_sets is not None

    def guessing(guess: str) -> l2qp.Model:
        return l2qp.Model(model._predictor, active_sets=dataclasses.replace(active_sets, guess=guess))

    def mean(solve: Callable[[int], l2qp.Result]) -> str:
        results = [solve(k) for k in range(1, len(problems))]
        counts = [result.iterations for result in results if len(result.history) == 1]
        return f"{np.mean(counts):.1f}" if 2 * len(counts) > len(results) else "gives up"

    usual, solutions = guessing("usual"), [l2qp.solve(qp, model=model) for qp in problems]
    changes["previous"] = mean(lambda k: l2qp.solve(problems[k], solutions[k - 1].x, solutions[k - 1].y, model=usual))
    models = {"nearest": guessing("nearest")} | {
        part: RESULTS / f"{name}-{part}.safetensors" for part in ("path", "layers")
    }
    for part, other in (models | ({} if problems[0].m else {"descent": guessing("descent")})).items():
        if isinstance(other, l2qp.Model) or other.exists():
            changes[part] = mean(lambda k, other=other: l2qp.solve(problems[k], model=other))
    keep(f"parts-{name}", changes | {"chosen": active_sets.guess})


def small() -> None:
    rows, ratios = [], []
    for name, stream in SMALL.items():
        problems = unseen(stream, stream.count)
        optima = reference(problems, True)
        mine, theirs = (lap(peer, problems, optima) for peer in (L2qp(EPS, LIMIT, True), Daqp(EPS, LIMIT)))
        ratios.append(mine[0] / theirs[0])
        times = *map(duration, (mine[0], theirs[0])), f"{ratios[-1]:.1f}×", f"{mine[1] / theirs[1]:.1f}×"
        rows.append([name, f"{problems[0].n}, {problems[0].m}", *times, f"{mine[2]:.0%}"])
    rows.append(["Geometric mean", "", "", "", f"{np.exp(np.log(ratios).mean()):.1f}×", "", ""])
    header = [
        "Sequence",
        "Variables, rows",
        "l2qp",
        "DAQP",
        "l2qp's time over DAQP's",
        "The same, slowest member",
        "Solved",
    ]
    publish("small", header, rows)


def varying() -> None:
    """Matrices that change their values at every step."""
    problems = unseen(TRACKING, TRACKING.count)
    optima, peers = reference(problems, False), (L2qp(EPS, LIMIT), Piqp(EPS / 10, LIMIT), Osqp(EPS, LIMIT))
    runs = [lap(peer, problems, optima) for peer in peers]
    mine, *theirs = (duration(mean) + f", {solved:.0%} solved" * (solved < 1) for mean, _, solved in runs)
    cold = np.mean([l2qp.solve(qp).times["total"] for qp in problems])
    publish("varying", ["Stream", "l2qp", "l2qp, cold", "PIQP", "OSQP"], [["tracking", mine, duration(cold), *theirs]])


def cold() -> None:
    """Stateless calls through qpsolvers, as robotics libraries make them. The solvers take turns on each member."""
    rows, ratios = [], []
    for name in ("crane", "diesel", "ik_draco3", "ik_dual_ur3"):
        seconds = []
        for problem in [for_qpsolvers(qp, dense=True) for qp in unseen(SMALL[name], SMALL[name].count)]:
            for solver in ("l2qp", "daqp"):
                began = perf_counter()
                is_found = qpsolvers.solve_problem(problem, solver).found
                seconds.append(perf_counter() - began if is_found else np.nan)
        mine, theirs = np.reshape(seconds, (-1, 2))[WARM_UP:].mean(0)
        ratios.append(mine / theirs)
        rows.append([name, duration(mine), duration(theirs), f"{ratios[-1]:.2f}×"])
    rows.append(["Geometric mean", "", "", f"{np.exp(np.log(ratios).mean()):.2f}×"])
    publish("cold", ["Sequence", "l2qp", "DAQP", "l2qp's time over DAQP's"], rows)


def hosts() -> None:
    """A model carries its rows' order and signs, so each host gets one trained on what that host hands over."""
    stream = LARGE["opf2000"]
    problems, base, rows = unseen(stream, 30), stream.member(0), []
    x, b = cp.Variable(base.n, bounds=[base.l, base.u]), cp.Parameter(base.m)
    cost = cp.quad_form(x, base.Q, assume_PSD=True) / 2 + base.c @ x
    problem = cp.Problem(
        cp.Minimize(cost), [base.A[base.I_y] @ x >= b[base.I_y], base.A[~base.I_y] @ x == b[~base.I_y]]
    )
    arrays = [for_qpsolvers(qp) for qp in problems]
    model = l2qp.train((for_qpsolvers(stream.member(k)) for k in range(400)), steps=0)

    def through_cvxpy(k: int) -> float:
        b.value = problems[k].b
        problem.solve(solver=l2qp.PDQPNET)
        return problem.solver_stats.extra_stats.times["total"]

    calls = {
        "qpsolvers, l2qp with a model": lambda k: (
            qpsolvers.solve_problem(arrays[k], "l2qp", model=model).extras["result"].times["total"]
        ),
        "qpsolvers, PIQP": lambda k: (
            qpsolvers.solve_problem(arrays[k], "piqp", eps_abs=EPS / 10, eps_rel=EPS / 10) and np.nan
        ),
        "cvxpy with a Parameter, l2qp untrained": through_cvxpy,
    }
    for label, call in calls.items():
        times = []
        for k in range(len(problems)):
            began = perf_counter()
            inside = call(k)
            times.append((perf_counter() - began, inside))
        whole, inside = np.mean(times[WARM_UP:], 0)
        rows.append([label, duration(whole), "–" if np.isnan(inside) else f"{1 - inside / whole:.0%}"])
    publish("hosts", ["opf2000 through", "Whole call", "The host's share"], rows)


def plot(bars: dict[str, tuple[float, ...]]) -> None:
    figure, axes = plt.subplots(figsize=(7, 3.6), layout="constrained")
    kinds = {"The fastest of PIQP, OSQP and DAQP": "0.6", "l2qp, untrained": "C0", "l2qp, trained for a minute": "navy"}
    for k, (label, color) in enumerate(kinds.items()):
        milliseconds = [1e3 * times[k] for times in bars.values()]
        axes.barh(np.arange(len(bars)) + 0.27 * (k - 1), milliseconds, 0.27, label=label, color=color)
    axes.set(xscale="log", xlabel="milliseconds per update and solve", yticks=range(len(bars)), yticklabels=list(bars))
    axes.invert_yaxis()
    figure.legend(loc="outside upper center", ncols=3, frameon=False, fontsize=9)
    figure.savefig(DOCS / "streams.png", dpi=100)


def tables() -> None:
    rows, ratios, part_rows, bars = [], [], [], {}
    for name in LARGE:
        if runs := kept(f"stream-{name}"):
            best, rival = min(
                (runs[peer][0], peer)
                for peer in ("PIQP", "OSQP", "DAQP")
                if runs.get(peer, [0] * 3)[2] >= ENOUGH_SOLVED
            )
            mine = [runs[label] for label in ("trained", "untrained", "later")]
            ratios.append(best / mine[0][0])
            bars[name] = best, mine[1][0], mine[0][0]
            times = *(duration(run[0]) for run in mine), f"{duration(best)} ({rival})"
            rows.append([name, *times, f"{ratios[-1]:.1f}×", f"{min(run[2] for run in mine):.0%}"])
        if changes := kept(f"parts-{name}"):
            part_rows.append(
                [
                    name,
                    *(changes.get(key, "–") for key in ("previous", "nearest", "path", "layers", "descent", "chosen")),
                ]
            )
    if rows:
        rows.append(["Geometric mean", "", "", "", "", f"{np.exp(np.log(ratios).mean()):.1f}×", ""])
        header = [
            "Family",
            "Trained",
            "Untrained",
            "Untrained, after 500",
            "Fastest peer",
            "Over trained",
            "l2qp solved",
        ]
        publish("streams", header, rows)
        plot(bars)
    if part_rows:
        header = [
            "Family",
            "Previous set",
            "Nearest member",
            "Dense path",
            "Unrolled layers",
            "Gradient steps",
            "The model's choice",
        ]
        publish("parts", header, part_rows)


if __name__ == "__main__":
    for argument in sys.argv[1:] or [*LARGE, "small", "varying", "cold", "hosts"]:
        family, _, only = argument.partition(":")
        if family in LARGE:
            for step in (train, race, parts):
                if only in ("", step.__name__):
                    step(family)
        else:
            {"small": small, "varying": varying, "cold": cold, "hosts": hosts, "tables": lambda: None}[family]()
    tables()
