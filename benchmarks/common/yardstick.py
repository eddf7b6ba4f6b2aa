"""Times any solver through qpsolvers, and judges its answer with code that no solver shares."""

import contextlib
import multiprocessing
import time
import warnings
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import qpsolvers

import l2qp
from benchmarks.models.problems import for_qpsolvers

EPS = 1e-6
SHIFT = 0.01  # Seconds added before the geometric mean, so that the tiniest problems do not decide it.
GRACE = 1.0  # Some solvers have no time limit of their own, and are stopped this long after it.


class Outcome(NamedTuple):
    claimed: bool
    error: float
    seconds: float
    objective: float

    def solved(self, limit: float) -> bool:
        return self.claimed and self.error <= EPS and self.seconds <= limit


def options_for(solver: str, limit: float) -> dict[str, Any]:
    """Others normalise their residuals differently, and meet this yardstick only if asked for a tenth of it."""
    tenth = EPS / 10
    both = {"eps_abs": tenth, "eps_rel": tenth}
    if solver == "l2qp":
        return {"time_limit": limit}
    if solver == "osqp":
        return both | {"time_limit": limit, "max_iter": 10**9, "polishing": True}
    if solver == "scs":
        return both | {"time_limit_secs": limit, "max_iters": 10**9}
    if solver == "piqp":
        return both | {"eps_duality_gap_abs": tenth, "eps_duality_gap_rel": tenth}
    if solver == "clarabel":
        return {"tol_feas": tenth / 10, "tol_gap_abs": tenth, "tol_gap_rel": tenth, "time_limit": limit}
    return {"primal_tol": tenth}


def largest(*vectors: np.ndarray) -> float:
    return max(float(np.abs(v).max(initial=0)) for v in vectors)


def worst_row(qp: l2qp.QP, x: np.ndarray) -> float:
    """Each row and bound is measured by itself, so that a large one excuses no other."""
    A, shortfall = abs(qp.A), qp.b - qp.A @ x
    widest = A.max(axis=1).toarray() if qp.m else qp.b
    sizes = np.where((widest > 0) & (widest < 1), widest, 1) + np.abs(qp.b) + A @ np.abs(x) / 1000
    rows = np.where(qp.I_y, shortfall.clip(0), shortfall) / sizes
    inside = np.clip(x, qp.l, qp.u)
    return largest(rows, (x - inside) / (1 + np.abs(inside)))


def kkt_error(qp: l2qp.QP, x: np.ndarray, y: np.ndarray, z: np.ndarray | None = None) -> float:
    """The largest relative residual, or a tenth of the worst row. Without z, the best one is taken."""
    y = np.where(qp.I_y, np.maximum(y, 0), y)
    Qx, Ax, Aty = qp.Q @ x, qp.A @ x, qp.A.T @ y
    z = Qx + qp.c - Aty if z is None else z
    at_lower, at_upper = (z > 0) & qp.I_l, (z < 0) & qp.I_u
    outside = x - np.clip(x, qp.l, qp.u)
    primal = largest(np.where(qp.I_y, np.maximum(qp.b - Ax, 0), qp.b - Ax), outside) / (1 + largest(qp.b, Ax))
    dual = largest(Qx + qp.c - Aty - z * (at_lower | at_upper)) / (1 + largest(qp.c, Qx, Aty))
    P = x @ Qx / 2 + qp.c @ x
    D = qp.b @ y - x @ Qx / 2 + qp.l[at_lower] @ z[at_lower] + qp.u[at_upper] @ z[at_upper]
    gap = abs(P - D) / (1 + max(abs(P), abs(D)))
    return float(np.nan_to_num(np.max([primal, dual, gap, worst_row(qp, x) / 10]), nan=np.inf))


def solve_once(
    qp: l2qp.QP, solver: str, limit: float, dense: bool = False, absolute: float = 0.0, **extra: Any
) -> Outcome:
    """The whole call is timed, from the host's arrays to its solution.

    With an `absolute` tolerance there is no relative one, and the error is as qpsolvers computes it.
    """
    problem, options = for_qpsolvers(qp, dense), options_for(solver, limit)
    if absolute:
        names = ["eps_abs", "eps_rel", *(name for name in options if name.startswith("eps_"))]
        options |= {name: absolute if name.endswith("abs") else 0 for name in names}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        began = time.perf_counter()
        solution = qpsolvers.solve_problem(problem, solver, **options, **extra)
        seconds = time.perf_counter() - began
    if not solution.found:
        return Outcome(False, np.inf, seconds, np.nan)
    x, y = solution.x, np.zeros(qp.m)
    y[qp.I_y], y[~qp.I_y] = (v if v is not None and len(v) else 0 for v in (solution.z, solution.y))
    error = kkt_error(qp, x, y, None if problem.lb is None else -solution.z_box)
    if absolute:
        error = max(solution.primal_residual(), solution.dual_residual(), solution.duality_gap())
    return Outcome(True, error, seconds, float(x @ (qp.Q @ x) / 2 + qp.c @ x + qp.constant))


def _received(pipe: Any) -> Iterator[l2qp.QP]:
    """Until the other end is closed."""
    with contextlib.suppress(EOFError):
        while True:
            yield pipe.recv()


def _serve(pipe: Any, solver: str, limit: float, extra: dict[str, Any]) -> None:
    solve_once(l2qp.families.syn((150, 100, 0.3, 0.8))[0], solver, 60, **extra)  # Loading stays off the clock.
    pipe.send(None)
    for qp in _received(pipe):
        pipe.send(None)
        try:
            pipe.send(solve_once(qp, solver, limit, **extra))
        except Exception:  # A solver that raises has not solved the problem.
            pipe.send(Outcome(False, np.inf, limit, np.nan))


def solve_each(problems: Iterable[l2qp.QP], solver: str, limit: float, **extra: Any) -> Iterator[Outcome]:
    """In a process of its own, which is replaced if it overruns."""
    context, worker = multiprocessing.get_context("spawn"), None
    for qp in problems:
        if worker is None:
            pipe, far_end = context.Pipe()
            worker = context.Process(target=_serve, args=(far_end, solver, limit, extra), daemon=True)
            worker.start()
            pipe.recv()
        pipe.send(qp)
        pipe.recv()
        if pipe.poll(limit + GRACE):
            yield pipe.recv()
        else:
            worker.kill()
            worker = None
            yield Outcome(False, np.inf, limit, np.nan)


def mean_time(outcomes: list[Outcome], limit: float) -> float:
    """The shifted geometric mean. A problem that is not solved costs the whole limit."""
    seconds = np.array([outcome.seconds if outcome.solved(limit) else limit for outcome in outcomes])
    return float(np.exp(np.log(seconds + SHIFT).mean()) - SHIFT)
