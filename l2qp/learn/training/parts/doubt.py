"""Which variables and rows a family leaves in no doubt: those that stay at a bound, and those that stay loose."""

import numpy as np

from l2qp.jit import Signs
from l2qp.optimality.active import active_set
from l2qp.reduce.prepared import Prepared
from l2qp.solver.start import Point

LEAST_MEMBERS = 4
CAUTION = 2.0  # One that is wrongly settled costs a whole further round.
LEAST_SETTLED = 0.25  # Of the variables and rows. With fewer, the smaller problem is not worth setting up.


def settled_in(members: list[Prepared], points: list[Point]) -> Signs | None:
    """As `Start.settled` has them, given the members' scaled solutions.

    Each has a margin: a multiplier, or a slack. It is settled if its least margin is well above their range.
    """
    if len(points) < LEAST_MEMBERS or len({(member.original.n, member.original.m) for member in members}) > 1:
        return None
    margins = []
    for member, point in zip(members, points, strict=False):
        data, (x, y) = member.original, member.to_original(*point)
        gradient = data.Q.dot(x) + data.c - data.A.transposed_dot(y)
        is_held = active_set(data, x, y, gradient) != 0
        slacks = np.where(is_held[data.n :], 0.0, np.minimum(data.A.dot(x) - data.b, np.finfo(float).max))
        margins.append(np.concatenate([gradient * is_held[: data.n], slacks]))
    least, most = np.min(margins, 0), np.max(margins, 0)
    settled = (least > CAUTION * (most - least)).astype(np.int8) - (most < CAUTION * (least - most))
    settled[data.n :] = settled[data.n :] > 0
    return settled if np.count_nonzero(settled) >= LEAST_SETTLED * len(settled) else None
