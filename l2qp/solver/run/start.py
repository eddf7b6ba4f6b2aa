"""Starting points, and the choice among them."""

from operator import itemgetter
from typing import NamedTuple

import numpy as np

from l2qp.jit import Vector
from l2qp.optimality.measure import Evaluator, Measured
from l2qp.problem.data import Data
from l2qp.problem.projections import clamp, project
from l2qp.reduce.prepared import Prepared
from l2qp.solver.primal_weight import bounded, default_weight
from l2qp.solver.run.record import Run

Point = tuple[Vector, Vector]

HANDED_ON = "handed on"  # The kind of a start that an earlier method of the same solve has left.
NO_PREDICTION = "a prediction would cost more than it could save on this problem"


class Start(NamedTuple):
    """A point of the scaled problem.

    A `near` one comes from a similar problem. An `eager` one gets the finish before any first-order step: active-set
    steps, or interior-point steps if it has a factor for their `smoothing`.
    """

    kind: str
    x: Vector
    y: Vector
    weight: float | None = None
    near: bool = False
    eager: bool = False
    smoothing: float = 0.0

    @property
    def point(self) -> Point:
        return self.x, self.y


def cold_start(prepared: Prepared) -> Start:
    data = prepared.scaled
    x, y = np.zeros(len(data.c)), np.zeros(len(data.b))
    project(data, x, y)
    return Start("cold", x, y)


def _step_length(data: Data, start: Start, weight: float) -> float:
    """How far a projected primal-dual step moves from the start."""
    x, y, evaluator = start.x, start.y, Evaluator(data)
    evaluator.measure(x, y)
    new_x, new_y = clamp(data, x - evaluator.gradient() / weight, y + weight * (data.b - evaluator.products.Ax))
    return float(weight * np.square(new_x - x).sum() + np.square(new_y - y).sum() / weight)


def choose_start(prepared: Prepared, run: Run, offers: list[Start]) -> Start:
    """The offer with the least KKT loss, unless zero is better. The caller's own start is taken if it is finite.

    The relative residuals flatter zero, where both objectives vanish, so zero must also have the shorter step.
    """

    def judge(start: Start) -> tuple[float, Start, Measured]:
        measured = run.offer(*prepared.to_original(start.x, start.y)).measured
        return measured.primal_residual + measured.dual_residual + measured.gap, start, measured

    data, judged = prepared.scaled, [judge(start) for start in offers]
    loss, start, measured = min(judged, key=itemgetter(0)) if judged else judge(cold_start(prepared))
    if (start.kind not in ("user", "cold") and not run.solved) or loss == np.inf:
        cold_loss, cold, cold_measured = judge(cold_start(prepared))
        weight = start.weight or default_weight(data)
        if loss == np.inf or (
            loss > cold_loss and not _step_length(data, start, weight) <= _step_length(data, cold, weight)
        ):
            start, measured = cold, cold_measured
    for loss, other, _ in judged:
        if other.kind != "previous" and other is not start:
            subject = "the prediction was" if other.kind == "model" else "the residuals of the given start were"
            run.note(f"{subject} {f'worse than the {start.kind} start' if loss < np.inf else 'not finite'}")
    run.start = start.kind
    run.weight = bounded(float(run.settings.primal_weight or start.weight or default_weight(data)))
    run.record("start", [measured])
    return start
