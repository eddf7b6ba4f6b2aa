"""The Halpern step as a fused kernel.

The state z = (x, w, y) carries Qw and Aᵀy along, as they combine linearly. A step first mixes z, z̄ and the anchor
z₀, and then computes the new z̄, so that z̄ − z is at hand between blocks.
"""

import numpy as np

from l2qp.jit import Stack, Table, Vector, WideIndices, helper, lean_kernel, unsigned
from l2qp.linalg.sparse import Csr, multiply
from l2qp.reduce.prepared import Prepared
from l2qp.solver.first_order.cpu.iterates import CpuIterates
from l2qp.solver.first_order.cpu.operators import Operator, apply
from l2qp.solver.first_order.cpu.sweep import Sweep, gather_pull, update_rows
from l2qp.solver.first_order.cpu.threads import run_on_threads, wait_for_all
from l2qp.solver.first_order.rules import CURVED_ANCHORING, Move

BAR, PLAIN, ANCHOR = 0, 1, 2  # z̄, z and z₀.
X, W, QW, ATY = 0, 1, 2, 3


@helper
def _mix(part: Table, pull: float, first: int, last: int) -> None:
    bar, plain, anchor = part[BAR], part[PLAIN], part[ANCHOR]
    for j in range(unsigned(first), unsigned(last)):
        reflected = 2 * bar[j] - plain[j]
        plain[j] = reflected + pull * (anchor[j] - reflected)


@lean_kernel
def _steps(
    Q: Operator,
    sweep: Sweep,
    diagonal: Vector,
    c: Vector,
    l: Vector,
    u: Vector,
    primal: Stack,
    ys: Table,
    spare: Table,
    k: int,
    count: int,
    sigma: float,
    lambda_Q: float,
    lambda_A: float,
    anchoring: float,
    barrier: WideIndices,
    member: int,
) -> None:
    x, w, Qw, Aty, y = primal[X, PLAIN], primal[W, PLAIN], primal[QW, PLAIN], primal[ATY, PLAIN], ys[PLAIN]
    x_bar, w_bar, Qw_bar, Aty_bar, y_bar = primal[X, BAR], primal[W, BAR], primal[QW, BAR], primal[ATY, BAR], ys[BAR]
    half, ahead = spare[0], spare[1]
    threads = len(sweep.shares) - 1
    j0, j1, i0, i1 = sweep.columns[member], sweep.columns[member + 1], sweep.shares[member], sweep.shares[member + 1]
    damping, dual_step = 1 / (1 + sigma * lambda_Q), 1 / (sigma * lambda_A)
    for step in range(k, k + count):
        pull = anchoring / (step + 1)
        for part in range(4):
            _mix(primal[part], pull, j0, j1)
        _mix(ys, pull, i0, i1)
        for j in range(unsigned(j0), unsigned(j1)):
            new = x[j] + sigma * (Aty[j] - Qw[j] - c[j])
            new = l[j] if new < l[j] else new
            new = u[j] if new > u[j] else new
            x_bar[j], ahead[j] = new, 2 * new - x[j]
        if len(diagonal):  # With λ_Q = Q, the point that A is applied to is w½ itself.
            for j in range(unsigned(j0), unsigned(j1)):
                ahead[j] = w[j] + (ahead[j] - w[j]) / (1 + sigma * diagonal[j])
        else:
            for j in range(unsigned(j0), unsigned(j1)):
                half[j] = w[j] + damping * (ahead[j] - w[j])
            wait_for_all(barrier, threads)
            apply(Q, half, Qw_bar, j0, j1, member)
            for j in range(unsigned(j0), unsigned(j1)):
                ahead[j] += sigma * (Qw[j] - Qw_bar[j])
        wait_for_all(barrier, threads)
        update_rows(sweep, ahead, y, dual_step, y_bar, member)
        wait_for_all(barrier, threads)
        gather_pull(sweep, Aty_bar, member)
        if len(diagonal):
            for j in range(unsigned(j0), unsigned(j1)):
                new = ahead[j] + sigma * (Aty_bar[j] - Aty[j]) / (1 + sigma * diagonal[j])
                w_bar[j], Qw_bar[j] = new, diagonal[j] * new
        else:
            for j in range(unsigned(j0), unsigned(j1)):
                w_bar[j] = half[j] + sigma * damping * (Aty_bar[j] - Aty[j])
            wait_for_all(barrier, threads)
            apply(Q, w_bar, Qw_bar, j0, j1, member)


@lean_kernel
def _move(
    Q: Csr,
    diagonal: Vector,
    primal: Stack,
    ys: Table,
    spare: Table,
    origin: int,
    sigma: float,
    lambda_Q: float,
    lambda_A: float,
) -> tuple[float, float, float, float, float]:
    """The fields of `Move` for z̄ less z or z₀."""
    t, Qt = spare[0], spare[1]
    for j in range(len(t)):
        t[j] = primal[ATY, BAR, j] - primal[ATY, origin, j]
    multiply(Q, t, Qt)
    dual = squared = curved = damped = cross = 0.0
    for i in range(ys.shape[1]):
        dual += lambda_A * (ys[BAR, i] - ys[origin, i]) ** 2
    for j in range(len(t)):
        bound = diagonal[j] if len(diagonal) else lambda_Q
        dx, dQw = primal[X, BAR, j] - primal[X, origin, j], primal[QW, BAR, j] - primal[QW, origin, j]
        dual += dQw * (bound * (primal[W, BAR, j] - primal[W, origin, j]) - 2 * t[j])
        squared += dx * dx
        curved += t[j] * Qt[j]
        damped += t[j] * Qt[j] / (1 + sigma * bound)
        cross += (t[j] - dQw) * dx
    return dual, squared, curved, damped, cross


class CpuHalpern(CpuIterates):
    def __init__(self, prepared: Prepared, threads: int, shortcuts: bool, bounds: tuple[float, float]) -> None:
        super().__init__(prepared, threads, shortcuts)
        self._bounds = bounds
        is_strongly_convex = shortcuts and len(self.diagonal) and self.diagonal.min() > 0
        is_damped = is_strongly_convex and 2 * self.data.I_y.sum() > self.data.m  # Chains of equalities swing on.
        self._anchoring = CURVED_ANCHORING if is_damped else 1.0
        self._primal, self._spare = np.empty((4, 3, self.data.n)), np.empty((2, self.data.n))
        self.xs, self.ys = self._primal[X], np.empty((3, self.data.m))
        self.share_scratch(self._spare)

    def load(self, x: Vector, y: Vector) -> None:
        self._take_back_rows()
        self._primal[X] = self._primal[W] = x
        self._primal[QW], self._primal[ATY], self.ys[:] = self.data.Q.dot(x), self.data.A.transposed_dot(y), y

    def advance(self, k: int, count: int, sigma: float) -> None:
        if k == 0:
            self._run(0, 1, sigma)
            self._first = self._move(PLAIN, sigma)
            k, count = 1, count - 1
        self._run(k, count, sigma)

    def _run(self, k: int, count: int, sigma: float) -> None:
        problem = self.Q, self.sweep, self.diagonal, self.data.c, self.data.l, self.data.u
        rule = k, count, sigma, *self._bounds, self._anchoring
        run_on_threads(_steps, self.threads, *problem, self._primal, self.ys, self._spare, *rule)

    def _move(self, origin: int, sigma: float) -> Move:
        return Move(
            *_move(self.data.Q, self.diagonal, self._primal, self.ys, self._spare, origin, sigma, *self._bounds)
        )

    def moves(self, sigma: float) -> tuple[Move, Move]:
        return self._first, self._move(PLAIN, sigma)

    def restart(self, sigma: float) -> Move:
        move = self._move(ANCHOR, sigma)
        for part in (*self._primal, self.ys):
            part[PLAIN] = part[ANCHOR] = part[BAR]
        return move
