"""The one compiled entry for small dense problems: it converts and solves a stack of one or more.

Nothing is learned, and nothing grows. A member that is not solved here at once is for a `Session`.
"""

import threading
from typing import NamedTuple

import numpy as np

from l2qp.hosts.stack import Buffers, DenseStack, new_buffers, shares_matrices, take_member
from l2qp.jit import MaskTable, SignTable, Table, Vector, lean_kernel, subroutine, unchecked, write_row
from l2qp.linalg.sparse import fill
from l2qp.optimality.active import mark_exactly_active
from l2qp.problem.data import Data
from l2qp.solver.settings import Limits
from l2qp.solver.working_set.base import SLICE
from l2qp.solver.working_set.kernel import rounds, workspace
from l2qp.solver.working_set.kernel.workspace import Ending, Workspace

KEPT_SHAPES, KEPT_ENTRIES = 4, 250_000  # Each thread keeps the memory for so many shapes, of at most this size.


class Summary(NamedTuple):
    """Of one member, as floats so that it is a row of a table. The fields but two are those of `Outcome`."""

    ending: float
    is_cold: float
    changes: float
    factorizations: float
    objective: float
    primal_residual: float
    dual_residual: float
    gap: float


class Answers(NamedTuple):
    """A row for each member."""

    x: Table
    y: Table
    z: Table
    active_rows: MaskTable
    active_bounds: SignTable
    summaries: Table


def new_answers(count: int, n: int, m: int) -> Answers:
    summaries = np.zeros((count, len(Summary._fields)))  # Each has `Ending.FAILED`.
    x, y, z = np.empty((count, n)), np.empty((count, m)), np.empty((count, n))
    return Answers(x, y, z, np.empty((count, m), bool), np.empty((count, n), np.int8), summaries)


def is_answered(answers: Answers) -> np.ndarray:
    return Summary._make(answers.summaries.T).ending == Ending.SOLVED  # type: ignore[return-value]


class _Memory(threading.local):
    """Only memory is kept from one call to the next, and nothing of what was in it."""

    def __init__(self) -> None:
        self._by_shape: dict[tuple[int, int], tuple[Buffers, Workspace]] = {}

    def for_shape(self, n: int, m: int) -> tuple[Buffers, Workspace]:
        if found := self._by_shape.get((n, m)):
            return found
        size = min(n + m, 2 * n + workspace.FIRST_CAPACITY)
        found = new_buffers(n, m), workspace.with_capacity(workspace.allocate(n, m, size, None), size)
        if n * (n + m) <= KEPT_ENTRIES:
            if len(self._by_shape) == KEPT_SHAPES:
                del self._by_shape[next(iter(self._by_shape))]
            self._by_shape[n, m] = found
        return found


_memory = _Memory()


@subroutine
def _solve(
    data: Data, w: Workspace, limits: Limits, budget: int, cold: bool, x: Vector, y: Vector, z: Vector
) -> Ending:
    if cold:
        fill(w.working_set, 0)
        fill(w.point, 0.0)
        w.state.has_new_Q = w.state.has_new_A = True
    ending = rounds.solve(data, w, limits, cold, budget, x, y, z)
    while ending == Ending.NEEDS_CAPACITY and w.state.candidates:
        w.state.is_factored = False  # The working set becomes the base, which needs no candidates.
        ending = rounds.resume(data, w, limits, budget, x, y, z)
    return ending


@subroutine
def write_summary(data: Data, w: Workspace, ending: int, is_cold: bool, k: int, out: Answers) -> None:
    """Of member k, with its active set."""
    outcome = w.outcome
    mark_exactly_active(data, out.x[k], out.y[k], out.z[k], out.active_rows[k], out.active_bounds[k])
    summary = Summary(
        ending=float(ending),
        is_cold=1.0 * is_cold,
        changes=float(outcome.changes),
        factorizations=float(outcome.factorizations),
        objective=outcome.objective,
        primal_residual=outcome.primal_residual,
        dual_residual=outcome.dual_residual,
        gap=outcome.gap,
    )
    write_row(summary, out.summaries[k])


@unchecked
@lean_kernel
def _solve_slice(
    stack: DenseStack, buffers: Buffers, w: Workspace, limits: Limits, budget: int, first: int, last: int, out: Answers
) -> int:
    """Returns the member to go on with, or `last` if most failed. Those that share Q and A start from each other."""
    work, failures, is_cold = 0, 0, True
    for k in range(first, last):
        ending = Ending.FAILED.value
        if take_member(stack, k, buffers, not is_cold, True):
            ending = _solve(buffers.data, w, limits, budget, is_cold, out.x[k], out.y[k], out.z[k])
            work += w.outcome.work
        write_summary(buffers.data, w, ending, is_cold, k, out)
        failures += ending != Ending.SOLVED
        is_cold = ending != Ending.SOLVED or not shares_matrices(stack)
        if work >= SLICE:
            return last if 2 * failures > k + 1 - first else k + 1
    return last


def solve_members(
    stack: DenseStack, members: range, limits: Limits, budget: int, out: Answers, abandon: threading.Event | None = None
) -> None:
    """`budget` is the work that each member may take."""
    buffers, space = _memory.for_shape(out.x.shape[1], out.y.shape[1])
    first = members.start
    while first < members.stop and not (abandon and abandon.is_set()):
        first = _solve_slice(stack, buffers, space, limits, budget, first, members.stop, out)
