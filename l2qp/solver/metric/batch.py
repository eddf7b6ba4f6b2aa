"""The layers for a batch. The residuals of all members are measured where they are, and those that are done drop out.

Only a member whose residuals pass comes to the host, where the one stopping test has the last word.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from l2qp.jit.kernels import now
from l2qp.problem.projections import clamp
from l2qp.problem.qp import QP, data_of
from l2qp.solver.metric.family import PATIENCE
from l2qp.solver.metric.layers import BLOCK, NAME, Layers
from l2qp.solver.metric.method import relative
from l2qp.solver.run.clock import Clock
from l2qp.solver.run.record import Run
from l2qp.solver.run.start import Point
from l2qp.solver.settings import Settings

FALL = (
    0.1,
    0.8,
)  # The range of the share to which the residuals must fall before a member that has failed is judged again.
ROUNDING_PATIENCE = 50  # For a member that misses the stopping test by rounding alone.


class Dropped(NamedTuple):
    member: int
    layers: int
    error: float  # The larger of its relative residuals.
    point: Point
    run: Run | None  # If it is solved.


def repeat_layers(
    layers: Layers, qp_of: Callable[[int], QP], settings: Settings, most_layers: float, is_late: Callable[[], bool]
) -> Iterator[Dropped]:
    """Yields each member once: when it is solved, has stalled or has met a limit."""
    count, system, began, quiet = len(layers.state.t), layers.system, now(), settings.unwatched()
    members, is_active = np.arange(count), np.ones(count, bool)  # For each row of the batch.
    goal, halved = np.full(count, settings.eps_abs + settings.eps_rel), np.full(count, np.inf)
    deadline, next_verdict = np.full(count, PATIENCE), np.full(count, np.inf)
    while rows := int(is_active.sum()):
        if (room := system.room_for(rows)) > len(members) or room <= 0.75 * len(members):
            layers.keep(kept := np.resize(np.flatnonzero(is_active), room))
            members, is_active = members[kept], np.arange(room) < rows
        with np.errstate(all="ignore"):
            errors = relative(layers.advance(int(min(BLOCK, most_layers - layers.taken))), settings).max(1)
        better = members[has_halved := is_active & (errors < halved[members] / 2)]
        halved[better], deadline[better] = errors[has_halved], layers.taken + PATIENCE
        is_over = (
            ~np.isfinite(errors) | (layers.taken >= np.minimum(deadline[members], most_layers - 0.999)) | is_late()
        )
        is_due = is_over | (errors <= goal[members]) | (layers.taken >= next_verdict[members])
        if not len(due := np.flatnonzero(is_active & is_due)):
            continue
        for row, x, y in zip(due, *layers.points(due), strict=True):
            k = int(members[row])
            run = _judged(qp_of(k), quiet, x, y, now() - (now() - began) / count)
            if run and is_over[row]:
                run.settle()
            if run and run.best and not (run.solved or is_over[row]):
                excess = min(run.best.excess) if run.best.excess.residual > 1 else run.best.excess.kkt
                goal[k] = errors[row] * np.clip(FALL[1] / excess, *FALL)
                next_verdict[k] = layers.taken + ROUNDING_PATIENCE
                deadline[k] = min(deadline[k], layers.taken + (ROUNDING_PATIENCE if run.resolved else PATIENCE))
                continue
            is_active[row] = False
            if run and run.solved:
                run.iterations, run.start, run.device = layers.taken, "model", system.device
                run.note_earlier_attempt(NAME, "steps")
                run.record("steps", [run.best.measured] if run.best else [])
            yield Dropped(k, layers.taken, float(errors[row]), (x, y), run if run and run.solved else None)


@np.errstate(all="ignore")
def _judged(qp: QP, settings: Settings, x: np.ndarray, y: np.ndarray, began: float) -> Run | None:
    """None if the point cannot keep its bounds, which the stopping test takes for granted."""
    if (data := data_of(qp)).m != len(y) or (data.l > data.u).any():
        return None
    run = Run(data, settings, Clock(None, began), qp.constant, qp.maximize)
    run.offer(*clamp(data, x, y))
    return run
