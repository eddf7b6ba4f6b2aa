"""The start of a method that has a merit of its own to choose by."""

import math

from l2qp.solver.iterating.loop import Loop, Reduction
from l2qp.solver.method import Method
from l2qp.solver.proofs.search import RawDrift
from l2qp.solver.run.record import Run
from l2qp.solver.run.start import HANDED_ON, Point


def started(reduction: Reduction, run: Run, method: Method, cold: Point, offers: dict[str, Point]) -> Loop:
    """From the best of the offers, if it is near. The user's own start is not questioned."""
    starts = {"cold": cold} | {kind: reduction.fold(*point) for kind, point in offers.items()}
    merits = {kind: method.load(*start).whole for kind, start in starts.items()}
    near = [
        kind for kind, merit in merits.items() if merit < (math.inf if kind == "user" else method.near * merits["cold"])
    ]
    chosen = "user" if "user" in near else min(set(near) - {"cold"}, key=merits.__getitem__, default="cold")
    if chosen != [*starts][-1]:
        method.load(*starts[chosen])
    if HANDED_ON not in offers:
        run.start = "model" if chosen == "cold" and method.is_learned else chosen
    return Loop(run, reduction, method, merits[chosen], merits["cold"], RawDrift(run).follow)
