"""The PDQP step as a fused kernel."""

import numpy as np

from l2qp.jit import Table, Vector, WideIndices, lean_kernel, unsigned
from l2qp.linalg.sparse import multiply_transposed
from l2qp.reduce.prepared import Prepared
from l2qp.solver.first_order.cpu.iterates import CpuIterates
from l2qp.solver.first_order.cpu.operators import Operator, apply
from l2qp.solver.first_order.cpu.sweep import Sweep, gather_pull, update_rows
from l2qp.solver.first_order.cpu.threads import run_on_threads, wait_for_all
from l2qp.solver.first_order.iterates import AVERAGE, CURRENT

ANCHOR, PRODUCT, PULL, MIDDLE, AHEAD = 2, 3, 4, 5, 6  # Further rows of the state; y has only the first.


@lean_kernel
def _steps(
    Q: Operator,
    sweep: Sweep,
    diagonal: Vector,
    c: Vector,
    l: Vector,
    u: Vector,
    xs: Table,
    ys: Table,
    schedule: Table,
    barrier: WideIndices,
    member: int,
) -> None:
    x, x_bar, Qx, Aty, middle, ahead = xs[CURRENT], xs[AVERAGE], xs[PRODUCT], xs[PULL], xs[MIDDLE], xs[AHEAD]
    y, y_bar = ys[CURRENT], ys[AVERAGE]
    threads = len(sweep.shares) - 1
    j0, j1, i0, i1 = sweep.columns[member], sweep.columns[member + 1], sweep.shares[member], sweep.shares[member + 1]
    for step in range(len(schedule)):
        beta, theta, primal_step, dual_step = schedule[step, 0], schedule[step, 1], schedule[step, 2], schedule[step, 3]
        if len(diagonal):
            for j in range(unsigned(j0), unsigned(j1)):
                Qx[j] = diagonal[j] * middle[j]
        else:
            apply(Q, middle, Qx, j0, j1, member)
        if step:
            gather_pull(sweep, Aty, member)
        for j in range(unsigned(j0), unsigned(j1)):
            new = x[j] - primal_step * (Qx[j] + c[j] - Aty[j])
            new = l[j] if new < l[j] else new
            new = u[j] if new > u[j] else new
            ahead[j] = new + theta * (new - x[j])
            x[j] = new
        wait_for_all(barrier, threads)
        update_rows(sweep, ahead, y, dual_step, y, member)
        for i in range(unsigned(i0), unsigned(i1)):
            y_bar[i] += beta * (y[i] - y_bar[i])
        next_beta = schedule[step, 4]
        for j in range(unsigned(j0), unsigned(j1)):
            mean = x_bar[j] + beta * (x[j] - x_bar[j])
            x_bar[j], middle[j] = mean, mean + next_beta * (x[j] - mean)
        wait_for_all(barrier, threads)


@lean_kernel
def _restart(state: Table, which: int) -> float:
    """Make every row the chosen one; return its distance from the anchor."""
    total = 0.0
    for j in range(state.shape[1]):
        total += (state[which, j] - state[ANCHOR, j]) ** 2
    for row in range(len(state)):
        for j in range(state.shape[1]):
            state[row, j] = state[which, j]
    return total**0.5


class CpuPdqp(CpuIterates):
    def __init__(self, prepared: Prepared, threads: int, shortcuts: bool) -> None:
        super().__init__(prepared, threads, shortcuts)
        self.xs, self.ys = np.empty((7, self.data.n)), np.empty((3, self.data.m))
        self.share_scratch(self.xs[PRODUCT : PULL + 1])

    def load(self, x: Vector, y: Vector) -> None:
        self._take_back_rows()
        self.xs[:], self.ys[:] = x, y

    def advance(self, schedule: Table) -> None:
        multiply_transposed(self.data.A, self.ys[CURRENT], self.xs[PULL])
        vectors = self.diagonal, self.data.c, self.data.l, self.data.u
        run_on_threads(_steps, self.threads, self.Q, self.sweep, *vectors, self.xs, self.ys, schedule)

    def restart(self, which: int) -> tuple[float, float]:
        return _restart(self.xs, which), _restart(self.ys, which)
