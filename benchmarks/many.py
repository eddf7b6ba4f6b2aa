"""Re-solves, batches and gradients.

Usage: python -m benchmarks.many [resolve | osqp_loop | soft | batch | layer]...
"""

import sys
import warnings
from time import perf_counter
from typing import Any

import numpy as np
import osqp
import qpsolvers
import scipy.sparse as sp

import l2qp
import l2qp_osqp
from benchmarks.common.peers import Daqp, L2qp, Osqp, Piqp
from benchmarks.common.tables import data_folder, duration, publish
from benchmarks.common.yardstick import EPS, kkt_error
from benchmarks.models.problems import for_qpsolvers
from benchmarks.models.real import LARGE, SMALL

SEQUENCES, BATCH, ROUNDS = ("LIPMWALK", "WHLIPBAL"), 1000, 15
LOOP_STEPS, KNOCK = 300, 0.2


def sequence(name: str) -> list[l2qp.QP]:
    paths = (data_folder() / "mpc").glob(f"{name}*.npz")
    return [l2qp.read(path) for path in sorted(paths, key=lambda path: int(path.stem.removeprefix(name)))]


def resolve() -> None:
    rows = []
    for name in SEQUENCES:
        problems, times, solved = sequence(name), {}, {}
        for _ in range(ROUNDS):
            peers: dict[str, Any] = {
                "l2qp": L2qp(EPS, 1),
                "OSQP": Osqp(EPS, 1),
                "DAQP": Daqp(EPS, 1),
                "PIQP": Piqp(EPS, 1, True),
            }
            for label, peer in peers.items():
                staged = []
                for qp in problems:  # All staging comes first, so that it does not flush the caches between solves.
                    peer.stage(qp)
                    staged.append((peer.fresh, peer.data, qp))
                seconds, results = [], []
                for peer.fresh, peer.data, peer.qp in staged:
                    began = perf_counter()
                    result = peer.solve()
                    seconds.append(perf_counter() - began)
                    results.append([np.array(v) for v in peer.point(result)])
                times.setdefault(label, []).append(np.mean(seconds[1:]))
                solved[label] = sum(kkt_error(qp, *point) <= EPS for qp, point in zip(problems, results, strict=True))
        mine = np.median(times["l2qp"])
        for label, each in times.items():
            rows.append(
                [
                    name,
                    label,
                    duration(np.median(each)),
                    f"{np.median(each) / mine:.1f}×",
                    f"{solved[label]} of {len(problems)}",
                ]
            )
    publish("resolve", ["Sequence", "Solver", "Update and solve", "Relative to l2qp", "Within 1e-6"], rows)


def blends(name: str) -> list[l2qp.QP]:
    """Random points between neighbours of the sequence, all of which are feasible."""
    problems, rng = sequence(name), np.random.default_rng(0)
    pairs = ((problems[k], problems[k + 1], rng.random()) for k in rng.integers(len(problems) - 1, size=BATCH))
    return [l2qp.QP(p.Q, t * p.c + (1 - t) * q.c, p.A, t * p.b + (1 - t) * q.b) for p, q, t in pairs]


def batch() -> None:
    sets = {name: blends(name) for name in SEQUENCES}
    sets["MPC, 150 variables"] = list(l2qp.families.mpc(10, 5, 10, count=BATCH))
    sets["MPC, 1,500 variables"] = list(l2qp.families.mpc(count=BATCH // 5))
    rows = []
    for name, qps in sets.items():
        forms = {"sparse": [for_qpsolvers(qp) for qp in qps]}
        if qps[0].n <= 200:
            forms["dense"] = [for_qpsolvers(qp, dense=True) for qp in qps]
        best = {}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for solver, form in [("osqp", "sparse"), *(("piqp", form) for form in forms)]:
                began = perf_counter()
                for problem in forms[form]:
                    qpsolvers.solve_problem(problem, solver, eps_abs=EPS, eps_rel=EPS)
                best[solver] = min(best.get(solver, np.inf), perf_counter() - began)
        l2qp.solve_batch(qps[:2], progress=False)  # Loading stays off the clock.
        began = perf_counter()
        results = l2qp.solve_batch(forms.get("dense", forms["sparse"]), progress=False)
        mine, solved = perf_counter() - began, sum(result.status == "optimal" for result in results)
        ratios = [f"{best[solver] / mine:.1f}×" for solver in ("osqp", "piqp")]
        rows.append([name, f"{solved} of {len(qps)}", duration(mine), *ratios])
    publish("batch", ["Problems", "Solved", "solve_batch", "OSQP loop", "PIQP loop"], rows)


def layer() -> None:
    import torch
    from qpth.qp import QPFunction

    rows = []
    for n, m, size in ((10, 10, 128), (50, 50, 128), (200, 100, 16)):
        rng = np.random.default_rng(0)
        root, A = rng.normal(size=(size, n, n)), rng.normal(size=(size, m, n))
        arrays = root @ root.mT / n + 0.1 * np.eye(n), rng.normal(size=(size, n)), A, -rng.uniform(0, 1, (size, m))
        Q, c, A, b = inputs = [torch.tensor(array, requires_grad=True) for array in arrays]
        none = torch.empty(0, dtype=torch.float64)
        forwards = l2qp.QPLayer(), lambda Q, c, A, b, none=none: QPFunction(verbose=-1)(Q, c, -A, -b, none, none)
        times, gradients = [], []
        for forward in forwards * 4:
            began = perf_counter()
            gradients.append(torch.autograd.grad(forward(Q, c, A, b).square().sum(), inputs)[1])
            times.append(perf_counter() - began)
        mine, theirs = np.median(times[2::2]), np.median(times[3::2])
        difference = (gradients[0] - gradients[1]).abs().max(1).values.median().item()
        rows.append(
            [f"{n}, {m}, {size}", duration(mine), duration(theirs), f"{theirs / mine:.1f}×", f"{difference:.0e}"]
        )
    publish("layer", ["Variables, rows, batch", "QPLayer", "qpth", "Ratio", "Median difference of gradients"], rows)


def osqp_loop() -> None:
    """One program, with either module. The plant follows the first input, and is knocked about."""
    rows = []
    for states, inputs, horizon in ((6, 3, 20), (12, 4, 20), (20, 10, 20)):
        qp, times, errors = l2qp.families.mpc(states, inputs, horizon)[0], {}, {}
        A, dynamics = sp.csc_matrix(sp.vstack([qp.A, sp.eye(qp.n)])), -qp.A[states : 2 * states, :states].toarray()
        for module in (l2qp_osqp, osqp) * 3:
            rng, l, u, solver = np.random.default_rng(0), np.r_[qp.b, qp.l], np.r_[qp.b, qp.u], module.OSQP()
            solver.setup(sp.csc_matrix(qp.Q), qp.c.copy(), A, l, u, verbose=False)
            seconds, worst = [], 0.0
            for _ in range(LOOP_STEPS):
                began = perf_counter()
                solver.update(l=l, u=u)
                x = solver.solve(raise_error=True).x
                seconds.append(perf_counter() - began)
                worst = max(worst, (l - A @ x).max(), (A @ x - u).max())
                l[:states] = u[:states] = dynamics @ x[:states] + rng.normal(0, KNOCK, states)
            times.setdefault(module, []).append(np.mean(seconds[1:]))
            errors[module] = worst
        mine, theirs = (np.median(times[module]) for module in (l2qp_osqp, osqp))
        cells = duration(mine), duration(theirs), f"{theirs / mine:.1f}×", *(f"{e:.0e}" for e in errors.values())
        rows.append([qp.n, *cells])
    header = ["Variables", "l2qp_osqp at 1e-6", "OSQP at 1e-3", "Ratio", "l2qp's worst row", "OSQP's"]
    publish("osqp-loop", header, rows)


def soft() -> None:
    """Recorded and generated control problems, whose inequalities are made soft in two ways."""
    rows, streams = [], {name: map(SMALL[name].member, range(SMALL[name].count)) for name in ("diesel", "crane")}
    for name, members in (streams | {"opf500": map(LARGE["opf500"].member, range(100))}).items():
        problems, means = list(members), []
        kinds = [(np.where(problems[0].I_y, price, np.inf), curvature) for price, curvature in ((1e6, 0), (0, 1e4))]
        for penalty in (None, *kinds):
            peer = L2qp(EPS, 1, name in SMALL, soft=penalty)
            means.append(np.mean([peer.timed(qp)[0] for qp in problems][5:]))
        rows.append([name, duration(means[0]), *(f"{mean / means[0]:.2f}×" for mean in means[1:])])
    publish("soft", ["Stream", "Hard rows", "With a price", "With a curvature alone"], rows)


if __name__ == "__main__":
    for part in sys.argv[1:] or ("resolve", "osqp_loop", "soft", "batch", "layer"):
        globals()[part]()
