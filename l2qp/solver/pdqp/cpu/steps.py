"""The compiled back end: it lays a problem out for the kernel, shares it among threads, and takes short cuts."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from l2qp.jit import Table, Vector
from l2qp.jit.simd import LANES
from l2qp.linalg.runs import ROW_WORK, TILE, padded, tile_work
from l2qp.problem.costs import proximal_slope, shape_of_all
from l2qp.reduce.folding.composite import PROXIMAL_WORK, Composite
from l2qp.solver.pdqp.back_end import State
from l2qp.solver.pdqp.cpu import kernel
from l2qp.solver.pdqp.cpu.groups import no_groups, plan_groups
from l2qp.solver.pdqp.cpu.kernel import Half, Plan, Vectors
from l2qp.solver.pdqp.cpu.sweep import most_threads, plan_sweep
from l2qp.solver.pdqp.cpu.threads import run_on_threads
from l2qp.solver.pdqp.cpu.tiles import aligned, tiled
from l2qp.solver.pdqp.schedule import PLAIN, STEP_MARGIN, Step
from l2qp.solver.pdqp.step_sizes import Metric
from l2qp.solver.settings import Settings

WORK_PER_THREAD = 40_000  # A step with less for each thread does not earn back their meetings.
CHUNK_WORK = 3e7  # A longer block is taken in parts, with a look at the clock and at Ctrl-C between them.
INDEXED_SHARE = 0.8  # If so much of a product's work needs indices, A is swept.
CACHED_ENTRIES = 2048  # Of A, that stay in the nearest cache.
SKIPPING_FROM, LONG_COLUMNS = 100_000, 12  # With fewer nonzeros, or fewer per column, skipping rows saves too little.
FAR = 2.0  # A row is skipped if it would stay idle after so many times its last move.
SINGLE_FROM = 1_000_000  # Smaller problems fit the cache in either precision.
SINGLE_UNTIL = 1e-5  # Rounding the matrix moves the solution by about 1e-7 times its condition number.
SINGLE_BLOCKS = 60  # That number can be large, so single precision also ends after this many blocks.


def _table(steps: Step, count: int) -> Table:
    table = np.empty((count, len(steps)))
    for column, field in zip(table.T, steps, strict=True):
        column[:] = field
    return table


ONE_PLAIN_STEP = _table(PLAIN, 1)


class CpuSteps:
    """With method="auto", a sweep of a large matrix is in single precision at first, and skips rows far from active."""

    device, speed, members = "cpu", 1.0, tuple[int, ...]()
    where = staticmethod(np.where)

    def __init__(self, problem: Composite, metric: Metric, settings: Settings, tick: Callable[[], None]) -> None:
        (matrices, f, g, groups), self._metric, self._tick = problem, metric, tick
        self._g, self._n, self._m, self._offset = g, matrices.n, matrices.m, padded(matrices.n)
        self._whole_work = self.step_work = problem.step_work
        A, row_work = matrices.A, tile_work(matrices.runs)
        sweeps = not groups and row_work[-1] >= INDEXED_SHARE * (A.nnz + ROW_WORK * A.rows)
        most = min(settings.thread_count, most_threads(A)) if sweeps else settings.thread_count
        self.threads = threads = max(1, min(most, int(self.step_work // WORK_PER_THREAD)))
        columns = matrices.hessian_runs if sweeps else matrices.transposed_runs
        is_single = sweeps and settings.method == "auto" and A.nnz >= SINGLE_FROM
        self._plan = Plan(
            columns=Half(columns, tiled(f, self._n), self._ones(self._n), self._shares(tile_work(columns))),
            rows=Half(matrices.runs, tiled(g, self._m), self._ones(self._m), self._shares(row_work)),
            Q=matrices.hessian_runs,
            groups=plan_groups(matrices, groups, threads) if groups else no_groups(),
            sweep=plan_sweep(A, aligned(np.zeros(0), padded(self._m * sweeps)), threads * sweeps, is_single),
            sweep_rows=int(np.clip(2 ** np.floor(np.log2(CACHED_ENTRIES * (A.rows + 1) / (A.nnz + 1))), LANES, TILE)),
            middle=self._ones(self._n),
            ahead=self._ones(self._n),
            products=aligned(np.zeros(0), 2 * threads * padded(TILE)).reshape(2 * threads, -1),
        )
        self._dual_weights = (metric.places == np.arange(len(metric.roles))[:, None]) / metric.dual
        self._may_skip = sweeps and A.nnz >= max(SKIPPING_FROM, LONG_COLUMNS * self._n)
        self._group_rows = groups.some_rows() if groups else np.zeros(0, np.intp)
        self._blocks, self._last_activity = 0, np.empty(0)

    @staticmethod
    def _ones(size: int) -> Vector:
        return aligned(np.ones(padded(size)), padded(size))

    def _shares(self, work: Vector) -> np.ndarray:
        """From the work of the products up to each tile."""
        work = work + PROXIMAL_WORK * TILE * np.arange(len(work))
        return np.searchsorted(work, np.linspace(0, work[-1], self.threads + 1)).astype(np.int32)

    def array(self, values: Any) -> Any:
        return np.array(values, float)

    def on_host(self, array: Any) -> Any:
        return array

    def stacked(self, x: Vector, v: Vector) -> Vector:
        point = aligned(x, self._offset + padded(self._m))
        point[self._offset :][: self._m] = v
        return point

    def copy(self, point: Vector) -> Vector:
        return aligned(point, len(point))

    def split(self, point: Vector) -> tuple[Vector, Vector]:
        return point[: self._n].copy(), point[self._offset :][: self._m].copy()

    def may_hold(self, condition: Any) -> bool:
        return bool(condition)

    def assign(self, target: Any, value: Any, condition: Any) -> None:
        target[...] = value

    def set_weights(self, weights: Vector) -> None:
        metric = self._metric
        kernel.fill_step_sizes(self._plan, weights, metric.primal, metric.dual, metric.places, STEP_MARGIN)
        if len(self._group_rows):
            self._plan.groups.step_sizes[: len(self._group_rows)] = self._plan.rows.step_sizes[self._group_rows]

    def largest_curvatures(self) -> tuple[float, float]:
        shares = self._metric.primal[-1] * self._plan.columns.step_sizes[: self._n] / STEP_MARGIN
        return shares.max(), abs(1 - shares.min())

    def _run(self, point: Vector, out: Vector, memory: Vector, table: Table, reads_all: bool) -> None:
        k = self._offset
        vectors = Vectors(point[:k], point[k:], out[:k], out[k:], memory[:k], memory[k:])
        run_on_threads(kernel.advance, self.threads, self._plan, vectors, table, reads_all)

    def advance(self, state: State, steps: Step, count: int) -> None:
        table, chunk = _table(steps, count), max(1, int(CHUNK_WORK / self.step_work))
        for first in range(0, count, chunk):
            if first:
                self._tick()
            self._run(state.point, state.point, state.memory, table[first : first + chunk], False)

    def try_step(self, point: Vector, trial: Vector) -> None:
        self._run(point, trial, point, ONE_PLAIN_STEP, True)

    def squared_moves(self, end: Vector, start: Vector) -> tuple[Vector, Vector]:
        primal, dual = np.empty(len(self._metric.primal)), np.empty(len(self._dual_weights))
        kernel.fill_squared_moves(end, start, self._metric.primal, primal)
        kernel.fill_squared_moves(end[self._offset :], start[self._offset :], self._dual_weights, dual)
        return primal, dual

    def run_block(self, name: Hashable | None, block: Callable[[], None], changed: list[Any]) -> None:
        block()

    def take_short_cuts(self, state: State, error: float) -> None:
        sweep, self._blocks = self._plan.sweep, self._blocks + 1
        if len(sweep.single_lines) and (error < SINGLE_UNTIL or self._blocks > SINGLE_BLOCKS):
            self._plan = self._plan._replace(sweep=plan_sweep(sweep.A, sweep.activity, self.threads, False))
        if self._may_skip:
            self._skip_idle_rows(state)

    def _skip_idle_rows(self, state: State) -> None:
        """Every measurement of the merit reads all rows, so one that was wrongly skipped is taken back after it."""
        sweep, rows = self._plan.sweep, self._plan.rows
        activity, before, self._last_activity = sweep.activity[: self._m], self._last_activity, sweep.activity.copy()
        if not len(before):
            return
        move, sizes, shape = np.abs(activity - before[: self._m]), rows.step_sizes[: self._m], shape_of_all(self._g)
        reach = FAR * np.maximum(move, move.mean())
        slopes = [proximal_slope(self._g, shape, sizes * (activity + way * reach), sizes) for way in (1, -1)]
        sweep.is_read[:] = np.any([*slopes, *(point[self._offset :][: self._m] for point in state)], axis=0)
        lengths = np.diff(sweep.A.indptr) * sweep.is_read
        self.step_work = self._whole_work - 2 * float(sweep.A.nnz - lengths.sum())
        rows.shares[:] = self._shares(np.append(0, np.add.reduceat(lengths, np.arange(0, self._m, TILE)).cumsum()))
