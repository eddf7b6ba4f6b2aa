"""The time from a new process to its first answer, with an empty cache of kernels and then with the one that it left.

Usage: python -m benchmarks.startup [FOLDER], where the folder holds a checkout of another version to run beside this.
"""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter

from benchmarks.tables import ROOT, duration, publish

SPARSE = "import l2qp; qp = l2qp.families.mpc(10, 10, 50)[0]"
PROGRAMS = {
    "The README's examples": "\n".join(re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)),
    "A sparse problem of 1,000 variables": f"{SPARSE}; assert l2qp.solve(qp).status == 'optimal'",
    "The same in a `Solver`, which compiles every kernel": f"{SPARSE}; l2qp.Solver(qp).solve()",
}
LATER_RUNS = 3


def run(program: str, checkout: Path, cache: str) -> tuple[float, str]:
    paths = os.pathsep.join(str(path.resolve()) for path in (checkout, checkout / "adapters"))
    environment, began = os.environ | {"NUMBA_CACHE_DIR": cache, "PYTHONPATH": paths}, perf_counter()
    done = subprocess.run([sys.executable, "-c", program], cwd=cache, env=environment, check=True, capture_output=True)
    return perf_counter() - began, done.stdout.decode().strip()


def main(checkouts: list[Path]) -> None:
    versions = [run("import l2qp; print(l2qp.__version__)", path, tempfile.gettempdir())[1] for path in checkouts]
    rows = []
    for label, program in PROGRAMS.items():
        rows.append([label])
        for checkout in checkouts:
            with tempfile.TemporaryDirectory() as cache:
                first, *later = (run(program, checkout, cache)[0] for _ in range(1 + LATER_RUNS))
            rows[-1] += [duration(first), duration(min(later))]
    header = [f"{when}, {version}" for version in versions for when in ("First run", "Later")]
    publish("startup", ["A new process", *header], rows)


if __name__ == "__main__":
    main([ROOT, *map(Path, sys.argv[1:])])
