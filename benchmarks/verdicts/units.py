"""Whether a solver's answer survives other units, and additions that change nothing. Every solver has its defaults.

Usage: python -m benchmarks.verdicts.units [SEED...]
"""

import sys
import warnings
from collections import Counter
from collections.abc import Iterator

import numpy as np
import qpsolvers

import l2qp
from benchmarks.common.tables import publish
from benchmarks.common.yardstick import largest, worst_row
from benchmarks.models.problems import for_qpsolvers
from benchmarks.solvers import folder
from tests.disguises import Disguise, in_box, in_units, moved, with_penalty, with_rows

MAX_VARIABLES, LIMIT = 3000, 5.0
RIGHT, ROUGH = 1e-4, 1e-3
SOLVERS = {"l2qp": {"time_limit": LIMIT}, "clarabel": {}, "piqp": {}}
VERDICTS = ("right", "rough", "wrong", "gave up")


def solve(qp: l2qp.QP, solver: str, **options: float) -> qpsolvers.Solution:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return qpsolvers.solve_problem(for_qpsolvers(qp), solver, **options)


def miss(qp: l2qp.QP, x: np.ndarray, best: np.ndarray) -> float:
    mine, optimum = (v @ (qp.Q @ v) / 2 + qp.c @ v for v in (x, best))
    return max(abs(mine - optimum) / max(abs(optimum), abs(qp.c @ best) / 1000, 1e-6), worst_row(qp, x))


def variants(qp: l2qp.QP, best: qpsolvers.Solution, rng: np.random.Generator) -> Iterator[tuple[Disguise, bool]]:
    """Each with whether it is feasible."""
    length, price = 1 + largest(best.x), 1 + largest(qp.c, best.y, best.z)
    row = np.isin(np.arange(qp.n), rng.permutation(qp.n)[:5]) * 1.0
    feasible = [in_units(qp), moved(qp, np.full(qp.n, 10 * length)), with_penalty(qp, 1e8 * price)]
    feasible += [
        in_units(qp, **{name: size**sign})
        for name, size in {"objective": 1e8, "variables": 1e6, "rows": 1e6}.items()
        for sign in (1, -1)
    ]
    feasible.append(in_units(qp, variables=10 ** rng.uniform(-3, 3, qp.n), rows=10 ** rng.uniform(-3, 3, qp.m)))
    for far in (1e8 * length, 1e15):
        feasible += [with_rows(qp, -row[None], [-far]), in_box(qp, far)]
    feasible.append(with_rows(qp, qp.A, qp.b, qp.I_y))
    yield from ((disguise, True) for disguise in feasible)
    level = row @ best.x
    yield with_rows(qp, np.array([-row, -row, row]), [-1e8 * length, -level, level + length / 100]), False


def verdict(qp: l2qp.QP, best: np.ndarray, disguise: Disguise, feasible: bool, solver: str) -> str:
    solution = solve(disguise[0], solver, **SOLVERS[solver])
    extras = solution.extras
    status = str(extras.get("status") or (extras.get("result") or extras["info"]).status).lower()
    if not solution.found:
        return ("wrong" if feasible else "right") if "infeasible" in status or "unbounded" in status else "gave up"
    error = miss(qp, disguise[1](solution.x), best) if feasible else np.inf
    return "right" if error <= RIGHT else "rough" if error <= ROUGH else "wrong"


def main(seeds: list[int]) -> None:
    counts: dict[str, Counter] = {solver: Counter() for solver in SOLVERS}
    for qp in (qp for qp in folder("maros_meszaros")[0].values() if qp.n <= MAX_VARIABLES):
        best = solve(qp, "piqp", eps_abs=1e-10, eps_rel=1e-11, eps_duality_gap_abs=1e-11)
        second = solve(qp, "clarabel", tol_gap_abs=1e-11, tol_gap_rel=1e-10, tol_feas=1e-10)
        if best.found and second.found and miss(qp, second.x, best.x) < 1e-6:  # Else the optimum is in doubt.
            for case in (case for seed in seeds for case in variants(qp, best, np.random.default_rng(seed))):
                for solver, count in counts.items():
                    count[verdict(qp, best.x, *case, solver)] += 1
    names = {"l2qp": "l2qp", "clarabel": "Clarabel", "piqp": "PIQP"}
    rows = [[names[solver], count.total(), *(count[name] for name in VERDICTS)] for solver, count in counts.items()]
    publish("units", ["Solver", "Cases", *map(str.capitalize, VERDICTS)], rows)


if __name__ == "__main__":
    main([int(seed) for seed in sys.argv[1:]] or [0])
