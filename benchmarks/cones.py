"""The families with cones through cvxpy: cold, solved again, and by Clarabel and SCS.

Run it with OMP_NUM_THREADS=1. Usage: python -m benchmarks.cones [FAMILY... | tables]
"""

import sys
import warnings

from benchmarks.common.tables import duration, keep, kept, publish
from benchmarks.everyday import race
from benchmarks.models.cones import FAMILIES


def table() -> None:
    rows = []
    for name in FAMILIES:
        if run := kept(f"cones-{name}"):
            seconds, peer = run["peer"]
            cells = [f"{duration(run[way])}, {seconds / run[way]:.1f}×" for way in ("cold", "again")]
            rows.append([name, "{:,}, {:,}".format(*run["size"]), f"{duration(seconds)} ({peer})", *cells])
    publish("cones", ["Family", "Variables, rows", "Fastest peer", "Cold", "Solved again"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or FAMILIES:
        if name != "tables":
            keep(f"cones-{name}", race(FAMILIES[name], ("CLARABEL", "SCS")))
    table()
