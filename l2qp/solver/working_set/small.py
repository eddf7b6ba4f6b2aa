"""Small dense problems, converted and solved in one compiled call: one that stands alone, or a whole stack of them.

Nothing is learned, and nothing grows. What is not solved here at once is for a `Session`.
"""

import threading
from typing import Any, NamedTuple

import numpy as np

from l2qp.inputs.arrays import FLOAT
from l2qp.jit import Table, Vector, lean_kernel, subroutine, unchecked
from l2qp.linalg.sparse import fill
from l2qp.problem.data import Data
from l2qp.problem.stack import (
    Room,
    Stacked,
    room_for,
    take_cost_and_bounds,
    take_hessian,
    take_member,
    take_rows,
    take_vector,
)
from l2qp.solver.settings import Settings
from l2qp.solver.working_set import rounds, workspace
from l2qp.solver.working_set.engine import COLD_ROWS, Point, cold_budget
from l2qp.solver.working_set.face import ALWAYS_DENSE, SLICE
from l2qp.solver.working_set.rounds import BEGIN, BEGIN_WITH_BLOCKS, FAILED, NEEDS_ROOM, RESUME, SOLVED, Outcome
from l2qp.solver.working_set.workspace import CHANGED, FACTORED, HAS_IMAGE, NEW_A, NEW_Q, POINT, TRACKED, Workspace

LEAST_SECONDS, LEAST_BYTES = 0.1, 2**26  # A call is neither interrupted nor trimmed, so lesser limits rule it out.
KEPT_SHAPES = 4
NONE, NO_ROWS = np.empty(0), np.empty((0, 0))
ABSENT = None, NO_ROWS, NO_ROWS, None, NONE, NONE, NONE, NONE  # What stands in for each array, matrices first.
UNSOLVED = FAILED, np.nan, (np.inf, np.inf, np.inf), (0, 0, 0, 0)
OBJECTIVE, RESIDUALS, CHANGES, FACTORIZATIONS, IS_COLD = 0, 1, 4, 5, 6  # Columns of a stack's figures.


Limits = tuple[float, float, int, int]  # The two tolerances, and the most changes and work.


class Answers(NamedTuple):
    """A row for each member. The objective of one that is not solved is NaN."""

    x: Table
    y: Table
    z: Table
    figures: Table


def suits(settings: Settings) -> bool:
    has_time = settings.time_limit is None or settings.time_limit >= LEAST_SECONDS
    return has_time and settings.memory_limit >= LEAST_BYTES and settings.allows_working_set and not settings.verbose


def _workspace_for(data: Data) -> Workspace:
    n, m = len(data.c), len(data.b)
    size = min(n + m, 2 * n + workspace.FIRST_CAPACITY)
    return workspace.with_capacity(workspace.allocate(n, m, size, None), size)


@subroutine
def _solve(data: Data, w: Workspace, limits: Limits, cold: bool, x: Vector, y: Vector, z: Vector) -> Outcome:
    if cold:
        fill(w.state, 0)
        fill(w.vectors[POINT], 0.0)
        w.counts[TRACKED] = w.counts[CHANGED] = w.counts[HAS_IMAGE] = 0
        w.counts[NEW_Q] = w.counts[NEW_A] = 1
    eps_abs, eps_rel, most_changes, most_work = limits
    opening = BEGIN_WITH_BLOCKS if cold else BEGIN
    while True:
        outcome = rounds.solve(data, w, eps_abs, eps_rel, most_changes, opening, most_work, x, y, z)
        if outcome[0] != NEEDS_ROOM or not w.counts[TRACKED]:
            return outcome
        w.counts[FACTORED], opening = -1, RESUME  # The working set becomes the face, which empties the table.


@unchecked
@lean_kernel
def _solve_arrays(
    matrices: tuple[Table, Table, Table],
    vectors: tuple[Vector, Vector, Vector, Vector, Vector],
    room: Room,
    w: Workspace,
    limits: Limits,
    point: tuple[Vector, Vector, Vector],
) -> Outcome:
    (P, G, A), (q, h, b, lb, ub), data = matrices, vectors, room.data
    valid = take_hessian(P, room) and take_rows(G, -1.0, 0, data.A) and take_rows(A, -1.0, len(G), data.A)
    valid = valid and take_vector(h, -1.0, data.b) and take_vector(b, -1.0, data.b[len(h) :])
    if valid and take_cost_and_bounds(q, lb, ub, data):
        return _solve(data, w, limits, True, point[0], point[1], point[2])
    return UNSOLVED


class _Kept(threading.local):
    def __init__(self) -> None:
        self.by_shapes: dict[Any, tuple[Room, Workspace, int] | None] = {}


_kept = _Kept()


def _prepare(shapes: tuple[Any, ...]) -> tuple[Room, Workspace, int] | None:
    """For P, G, A, q, h, b, lb and ub of these shapes, if they fit each other and are small."""
    P, G, A, q, h, b, lb, ub = shapes
    if not (len(q) == len(h) == len(b) == 1 and 0 < (n := q[0]) <= 2 * ALWAYS_DENSE and h[0] + b[0] <= COLD_ROWS):
        return None
    rows_fit = all(matrix == (*side, n) or (matrix, side) == ((0, 0), (0,)) for matrix, side in ((G, h), (A, b)))
    if not (rows_fit and (n, n) == P and lb in (q, (0,)) and ub in (q, (0,))):
        return None
    room = room_for(n, np.arange(h[0] + b[0]) < h[0])
    return room, _workspace_for(room.data), int(cold_budget(room.data))


def solve_arrays(
    settings: Settings, P: Any, q: Any, G: Any, h: Any, A: Any, b: Any, lb: Any, ub: Any
) -> tuple[Point, Outcome] | None:
    """Arrays as qpsolvers names them. Each thread keeps its room for a few shapes, but nothing of what was in it."""
    arrays: Any = []
    for value, absent in zip((P, G, A, q, h, b, lb, ub), ABSENT, strict=True):
        if value is None and absent is not None:
            arrays.append(absent)
        elif type(value) is np.ndarray and value.dtype == FLOAT and value.size:
            arrays.append(np.ascontiguousarray(value) if value.ndim else value)
        else:
            return None
    shapes, kept = tuple([array.shape for array in arrays]), _kept.by_shapes
    if shapes not in kept:
        if len(kept) >= KEPT_SHAPES:
            del kept[next(iter(kept))]
        kept[shapes] = _prepare(shapes)
    if (prepared := kept[shapes]) is None:
        return None
    room, space, budget = prepared
    point = np.empty(len(q)), np.empty(len(room.data.b)), np.empty(len(q))
    outcome = _solve_arrays(tuple(arrays[:3]), tuple(arrays[3:]), room, space, (*settings.limits, budget), point)
    return (point, outcome) if outcome[0] == SOLVED else None


@unchecked
@lean_kernel
def _solve_members(
    stacked: Stacked, room: Room, w: Workspace, limits: Limits, first: int, last: int, out: Answers
) -> int:
    """For a slice of work. Returns the next member. Those that share their matrices start from each other."""
    work, cold = 0, True
    for k in range(first, last):
        outcome = UNSOLVED
        if take_member(stacked, k, room, cold):
            outcome = _solve(room.data, w, limits, cold, out.x[k], out.y[k], out.z[k])
        status, objective, residuals, spent = outcome
        figures = out.figures[k]
        figures[OBJECTIVE], figures[IS_COLD] = objective, cold
        figures[CHANGES], figures[FACTORIZATIONS] = spent[0], spent[1]
        figures[RESIDUALS], figures[RESIDUALS + 1], figures[RESIDUALS + 2] = residuals
        work, cold = work + spent[2], status != SOLVED or max(len(stacked.Q), len(stacked.A)) > 1
        if work >= SLICE:
            return k + 1
    return last


def new_answers(count: int, n: int, m: int) -> Answers:
    return Answers(
        np.empty((count, n)), np.empty((count, m)), np.empty((count, n)), np.full((count, IS_COLD + 1), np.nan)
    )


def solve_members(
    stacked: Stacked, room: Room, settings: Settings, members: range, out: Answers, abandon: threading.Event
) -> None:
    """It gives up on the rest once it fails on most of a slice."""
    space, first = _workspace_for(room.data), members.start
    limits = *settings.limits, int(cold_budget(room.data))
    while first < members.stop and not abandon.is_set():
        begun, first = first, _solve_members(stacked, room, space, limits, first, members.stop, out)
        if np.isnan(out.figures[begun:first, OBJECTIVE]).mean() > 0.5:
            return
