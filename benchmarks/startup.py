"""The time from a new process to its first answer, with an empty cache of kernels and then with a full one.

Usage: python -m benchmarks.startup
"""

import compileall
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter

from benchmarks.common.tables import ROOT, duration, publish

SPARSE = "import l2qp; qp = l2qp.families.mpc(10, 10, 50)[0]"
PROGRAMS = {
    "The README's examples": "\n".join(re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)),
    "A sparse problem of 1,000 variables": f"{SPARSE}; assert l2qp.solve(qp).status == 'optimal'",
    "The same in a `Solver`, which compiles every kernel": f"{SPARSE}; l2qp.Solver(qp).solve()",
}
FOR_OSQP = """
import numpy as np, scipy.sparse as sp, {} as osqp
solver, P = osqp.OSQP(), sp.csc_matrix([[3.0, 1], [1, 2]])
solver.setup(P, np.ones(2), sp.csc_matrix([[1.0, 1], [1, -1]]), np.ones(2), np.full(2, 2.0), verbose=False)
assert solver.solve().info.status == "solved"
"""
PROGRAMS |= {f"Two variables, with `{module}`": FOR_OSQP.format(module) for module in ("l2qp_osqp", "osqp")}
LATER_RUNS = 7


def run(program: str, folder: str) -> float:
    """On a copy of the package, so that kernels beside this one are not found."""
    environment, began = os.environ | {"PYTHONPATH": folder}, perf_counter()
    subprocess.run([sys.executable, "-c", program], cwd=folder, env=environment, check=True, capture_output=True)
    return perf_counter() - began


def main() -> None:
    rows = []
    for label, program in PROGRAMS.items():
        with tempfile.TemporaryDirectory() as folder:
            for package in (ROOT / "l2qp", *(ROOT / "adapters").iterdir()):
                shutil.copytree(package, Path(folder, package.name), ignore=shutil.ignore_patterns("__pycache__"))
            compileall.compile_dir(folder, quiet=1)  # As pip does.
            first = run(program, folder)
            run("from l2qp.cli import main; main(['compile'])" if "l2qp" in program else "", folder)
            rows.append([label, duration(first), duration(min(run(program, folder) for _ in range(LATER_RUNS)))])
    publish("startup", ["A new process", "Just after an install", "After `l2qp compile`"], rows)


if __name__ == "__main__":
    main()
