"""Starting points, and the choice among them."""

from typing import NamedTuple

import numpy as np

from l2qp.jit import Vector
from l2qp.problem.prepared import Prepared, default_weight
from l2qp.problem.projections import clamp
from l2qp.solver.rules import bounded
from l2qp.solver.run import Run


class Start(NamedTuple):
    """A point of the scaled problem. A `trusted` one comes from a similar problem, and gets the finish at once."""

    kind: str
    x: Vector
    y: Vector
    weight: float | None = None
    trusted: bool = False


def cold_start(prepared: Prepared) -> Start:
    data = prepared.scaled
    return Start("cold", *clamp(data, np.zeros(data.n), np.zeros(data.m)))


def choose_start(prepared: Prepared, run: Run, offers: list[Start]) -> Start:
    """The caller's own start if there is one; else whichever of the offers and zero has the least KKT loss."""
    if not any(start.kind == "user" for start in offers):
        offers = [cold_start(prepared), *offers]
    measured = [run.offer(*prepared.to_original(start.x, start.y)) for start in offers]
    losses = [sum(residuals.relative()) for residuals in measured]
    best = min(range(len(offers)), key=losses.__getitem__)
    start = offers[best]
    for other, loss in zip(offers, losses, strict=True):
        if other.kind == "model" and other is not start:
            finite = np.isfinite(loss) and np.isfinite(other.y).all()
            run.start_note = f"the prediction was {f'no better than the {start.kind} start' if finite else 'not finite'}"
    run.start = start.kind
    run.weight = bounded(float(run.settings.primal_weight or start.weight or default_weight(prepared.scaled)))
    run.record("start", measured[best])
    return start
