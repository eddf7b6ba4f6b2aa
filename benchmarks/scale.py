"""Memory and time per step on a sparse problem with up to a million variables. It reads /proc, so it needs Linux."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from time import perf_counter

import numpy as np
import scipy.sparse as sp

import l2qp
from benchmarks.common.tables import duration, publish
from l2qp.families.family import random_pattern, with_values


def resident(field: str) -> int:
    line = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith(field))
    return 1024 * int(line.split()[1])


def bandwidth() -> float:
    """Bytes read and written per second when one core copies an array far larger than the cache."""
    source, target, best = np.ones(30_000_000), np.ones(30_000_000), np.inf
    for _ in range(3):
        began = perf_counter()
        np.copyto(target, source)
        best = min(best, perf_counter() - began)
    return 2 * source.nbytes / best


def measure(n: int) -> list[str]:
    """Ten nonzeros per variable, in random places. The caller's own copy of the data counts towards the peak."""
    l2qp.solve(l2qp.families.syn((150, 100, 0.3, 0.8))[0])
    interpreter, rng, m = resident("VmRSS"), np.random.default_rng(0), n // 2
    A = random_pattern(rng, m, n, 18 / n)
    A, Q = with_values(A, rng.normal(size=A.nnz)), sp.diags_array(rng.uniform(0.5, 2, n), format="csr")
    c, b = rng.normal(size=n), A @ rng.uniform(0, 1, n) - rng.uniform(0, 1, m)
    size = sum(array.nbytes for M in (A, Q) for array in (M.data, M.indices, M.indptr))
    Path("/proc/self/clear_refs").write_text("5")  # Forget the generator's own peak.
    began = perf_counter()
    result = l2qp.solve(l2qp.QP(Q, c, A, b, 0, 1), eps_abs=1e-4, eps_rel=1e-4)
    seconds, peak = perf_counter() - began, resident("VmHWM") - interpreter
    step = result.times["steps"] / result.iterations
    outcome = f"{result.status}, {result.iterations} steps, {duration(seconds)}"
    memory = f"{peak / 1e6:.0f} MB, {peak / size:.1f}× the matrices"
    return [f"{n:,}", f"{A.nnz + n:,}", outcome, memory, duration(step), f"{2 * size / step / 1e9:.1f} GB/s"]


def main() -> None:
    rows = []
    for n in (100_000, 1_000_000):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            rows.append(fresh.submit(measure, n).result())
    rate = f"Matrix bytes per second (a copy: {bandwidth() / 1e9:.1f} GB/s)"
    publish("scale", ["Variables", "Nonzeros", "To 1e-4", "Peak memory", "Step", rate], rows)


if __name__ == "__main__":
    main()
