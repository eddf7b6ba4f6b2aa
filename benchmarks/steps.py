"""Time per step of both back ends, and the whole call beside OSQP and SCS.

Usage: python -m benchmarks.steps
"""

from time import perf_counter

import numpy as np

import l2qp
from benchmarks.common.tables import duration, publish
from benchmarks.common.yardstick import solve_each
from benchmarks.models.problems import family, public

LIMIT, ROUNDS = 10, 3


def step_seconds(qp: l2qp.QP, backend: str, steps: int) -> float:
    """Checks and restarts included, set-up not."""
    options = {"method": "pdqp", "polish": False, "model": None, "eps_abs": 1e-300, "eps_rel": 0}
    result = l2qp.solve(qp, backend=backend, device="cpu", max_iter=steps, **options)
    return result.times["steps"] / result.iterations


def main() -> None:
    problems = {name: public(name) for name in ("QISRAEL", "QSHIP04L", "QPLIB_3547", "QPLIB_8845", "QPLIB_8559")}
    problems |= {name: family(name)[1][0] for name in ("SYN-small", "SYN-mid")}
    rows = []
    for name, qp in problems.items():
        began, steps = perf_counter(), 40 if name == "SYN-mid" else 400
        fused, eager = np.median([[step_seconds(qp, b, steps) for b in ("numba", "torch")] for _ in range(ROUNDS)], 0)
        rows.append([name, f"{qp.Q.nnz + qp.A.nnz:,}", duration(fused), duration(eager), f"{eager / fused:.1f}×"])
        print(rows[-1], f"{perf_counter() - began:.0f} s", flush=True)
    for solver in ("l2qp", "osqp", "scs"):
        for row, outcome in zip(rows, solve_each(problems.values(), solver, LIMIT), strict=True):
            row.append(duration(outcome.seconds) if outcome.solved(LIMIT) else "–")
    header = ["Problem", "Nonzeros", "Numba step", "PyTorch step", "Ratio", "l2qp call", "OSQP call", "SCS call"]
    publish("steps", header, rows)


if __name__ == "__main__":
    main()
