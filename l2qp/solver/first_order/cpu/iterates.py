"""What the two compiled methods share: their matrices, their checks, and the short cuts for large problems."""

from typing import cast

import numpy as np

from l2qp.jit import Mask, Table, Vector
from l2qp.linalg.sparse import diagonal
from l2qp.optimality.measure import Evaluator, residuals_of
from l2qp.reduce.prepared import Prepared
from l2qp.solver.first_order.cpu.operators import lay_out
from l2qp.solver.first_order.cpu.sweep import Sweep, most_threads, plan_sweep
from l2qp.solver.first_order.iterates import Reading, step_work

WORK_PER_THREAD = 40_000  # A step with less per thread does not earn back starting threads and meeting.
SHORTCUTS_FROM = 100_000  # Nonzeros from which the short cuts can pay.
SINGLE_FROM = 1_000_000  # Smaller problems fit the cache in either precision.
SINGLE_UNTIL = 1e-4  # Rounding the matrices moves the solution by about 1e-7 times its condition number.
SINGLE_CHECKS = 50  # That number can be large, so single precision also ends after this many checks.
LONG_COLUMNS = 12  # With fewer entries per column, skipping rows saves too little.
FAR, NEAR = 2.0, 0.25  # A row is skipped, and taken back, at a slack of so many times its last move.
WORTH_REBUILDING = 0.85


class CpuIterates:
    """`xs[which]` and `ys[which]` are the candidates.

    With `shortcuts`, early steps read single-precision matrices, and all steps skip rows that are far from active.
    Checks always read every row in double precision, so a wrongly skipped row is taken back at the next one.
    """

    xs: Table
    ys: Table
    device, speed = "cpu", 1.0

    def __init__(self, prepared: Prepared, threads: int, shortcuts: bool) -> None:
        self.data = data = prepared.scaled
        self._scaling, self._evaluator, self._most_threads = prepared.scaling, Evaluator(data), threads
        main, is_diagonal = diagonal(data.Q)
        self.diagonal = np.maximum(main, 0.0) if is_diagonal else np.empty(0)
        if is_diagonal and np.array_equal(self.diagonal, data.Q.values):
            self.diagonal = data.Q.values
        self.floor = np.where(data.I_y, 0.0, -np.inf)
        self._shortcuts = shortcuts and data.nnz >= SHORTCUTS_FROM
        self._single = shortcuts and data.nnz >= SINGLE_FROM
        self._checks = 0
        self._last_Ax: Vector | None = None
        self._kept = np.empty(data.n), np.empty(data.m)
        self.sweep = cast(Sweep, None)
        self._lay_out(np.ones(data.m, bool))

    def share_scratch(self, scratch: Table) -> None:
        """Let the checks use two vectors that the steps need only while they run."""
        Qx, Aty = scratch
        self._evaluator.products = self._evaluator.products._replace(Qx=Qx, Aty=Aty)

    def _lay_out(self, rows: Mask) -> None:
        data, earlier = self.data, self.sweep
        self.rows, self.step_work = rows, step_work(data) - 2 * float(np.diff(data.A.indptr)[~rows].sum())
        self.threads = max(1, min(self._most_threads, most_threads(data.A), int(self.step_work // WORK_PER_THREAD)))
        singles, self.sweep = earlier.singles if earlier else None, cast(Sweep, None)
        del earlier  # Its lines are freed before the new ones are made.
        self.sweep = plan_sweep(data, self.floor, rows, self.threads, self._single, singles)
        self.Q = lay_out(data.Q, self.threads, self._single)

    def read(self, which: int) -> Reading:
        x, y, evaluator = self.xs[which], self.ys[which], self._evaluator
        self._last_read = which
        scaled = evaluator.measure(x, y)
        return Reading(scaled, residuals_of(self.data, x, y, evaluator.products, *self._scaling))

    def keep(self, which: int) -> None:
        self._kept[0][:], self._kept[1][:] = self.xs[which], self.ys[which]

    def kept(self) -> tuple[Vector, Vector]:
        return self._kept

    def point(self, which: int) -> tuple[Vector, Vector]:
        return self.xs[which].copy(), self.ys[which].copy()

    def _take_back_rows(self) -> None:
        self._last_Ax = None
        if not self.rows.all():
            self._lay_out(np.ones(self.data.m, bool))

    def adapt(self, error: float) -> None:
        if not self._shortcuts:
            return
        self._checks += 1
        rebuild = self._single and (error < SINGLE_UNTIL or self._checks > SINGLE_CHECKS)
        self._single &= not rebuild
        Ax, before, rows = self._evaluator.products.Ax, self._last_Ax, self.rows
        if self.data.A.nnz >= LONG_COLUMNS * self.data.n:
            self._last_Ax = Ax.copy()
        if before is not None and self.data.I_y.any():
            slack, move = Ax - self.data.b, np.abs(Ax - before)
            move = np.maximum(move, move.mean())
            wanted = ~self.data.I_y | (self.ys[self._last_read] != 0) | (slack <= FAR * move)
            lengths = np.diff(self.data.A.indptr)
            if (~rows & (slack <= NEAR * move)).any():
                rows, rebuild = rows | wanted, True
            elif lengths[wanted].sum() < WORTH_REBUILDING * lengths[rows].sum():
                rows, rebuild = wanted, True
        if rebuild:
            self._lay_out(rows)
