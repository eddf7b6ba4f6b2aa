"""The step in a compiled kernel. Each tile of a product goes straight into the proximal map."""

from typing import Any, NamedTuple

import numpy as np

from l2qp.jit import IndexTable, Indices, Table, Vector, WideIndices, helper, lean_kernel, subroutine, unchecked
from l2qp.jit.simd import LANES, load, store
from l2qp.linalg.runs import TILE, Runs, multiply_tile, padded, tile_work
from l2qp.problem.costs import Costs, Shape, proximal_point, proximal_slope, shapes
from l2qp.reduce.folding.composite import Composite
from l2qp.solver.first_order.cpu.threads import run_on_threads, wait_for_all
from l2qp.solver.folded.schedule import State, Step

PROXIMAL_WORK = 1.5  # For each variable or row.
WORK_PER_THREAD = 40_000  # A step with less for each thread does not earn back their meetings.


class TiledCosts(NamedTuple):
    """Tiles in which a field is constant share a block of the pool, so that most fields never leave the cache."""

    pool: Vector
    offsets: IndexTable  # Where each tile finds each field.
    shapes: IndexTable


class Half(NamedTuple):
    """What the primal or the dual half of a step works with."""

    runs: Runs
    costs: TiledCosts
    step_sizes: Vector
    shares: Indices  # The first tile of each thread, and then the number of tiles.


class Plan(NamedTuple):
    columns: Half
    rows: Half
    Q: Runs
    middle: Vector
    ahead: Vector  # The extrapolated x.
    products: Table  # Two tiles for each thread.


def _aligned(values: Vector, size: int) -> Vector:
    """A copy that is filled up with zeros, and in which no pack straddles two lines of the cache."""
    memory = np.zeros(size + LANES)
    aligned = memory[-memory.ctypes.data // memory.itemsize % LANES :][:size]
    aligned[: len(values)] = values
    return aligned


def tiled(cost: Costs, size: int) -> TiledCosts:
    count = -(-size // TILE)
    blocks, offsets, total = [np.empty((0, TILE))], np.empty((count, len(cost)), np.int32), 0
    constants, is_constant = np.empty(offsets.shape), np.ones(offsets.shape, bool)
    for k, field in enumerate(cost):
        if not np.ndim(field):
            constants[:, k] = field
        elif k and np.array_equal(field, cost[k - 1]):
            for table in (constants, is_constant, offsets):
                table[:, k] = table[:, k - 1]
        else:
            tiles = np.pad(field, (0, count * TILE - size), "edge").reshape(count, TILE)
            constants[:, k], is_constant[:, k] = tiles[:, 0], (tiles == tiles[:, :1]).all(axis=1)
            blocks.append(tiles[~is_constant[:, k]])
            offsets[~is_constant[:, k], k] = total + np.arange(len(blocks[-1]))
            total += len(blocks[-1])
    values, places = np.unique(constants[is_constant], return_inverse=True)
    offsets[is_constant] = total + places
    pool = np.concatenate([*blocks, np.repeat(values[:, None], TILE, axis=1)]).ravel()
    has = [np.logical_or.reduceat(np.broadcast_to(part, size), np.arange(0, size, TILE)) for part in shapes(cost)]
    return TiledCosts(_aligned(pool, len(pool)), offsets * np.int32(TILE), np.stack(has, axis=1).astype(np.int32))


@helper
def _look_up(costs: TiledCosts, tile: int) -> tuple[Costs, Shape]:
    at, has = costs.offsets[tile], costs.shapes[tile]
    return Costs(at[0], at[1], at[2], at[3], at[4], at[5], at[6], at[7], at[8]), Shape(has[0], has[1], has[2], has[3])


@helper
def _load_costs(pool: Vector, at: Costs, k: int) -> Costs:
    return Costs(
        center=load(pool, at.center + k),
        left=load(pool, at.left + k),
        right=load(pool, at.right + k),
        left_curvature=load(pool, at.left_curvature + k),
        right_curvature=load(pool, at.right_curvature + k),
        least=load(pool, at.least + k),
        most=load(pool, at.most + k),
        low=load(pool, at.low + k),
        high=load(pool, at.high + k),
    )


@helper
def _update(z: Vector, memory: Vector, place: int, old: Any, new: Any, step: Step) -> None:
    remembered = load(memory, place)
    store(z, place, new * step.of_new + old * step.of_old + remembered * step.of_memory)
    if step.averaging:
        store(memory, place, remembered + (new - remembered) * step.averaging)


@subroutine
def _primal_half(plan: Plan, state: State, step: Step, thread: int) -> None:
    half, Aty, Qx = plan.columns, plan.products[2 * thread], plan.products[2 * thread + 1]
    for tile in range(half.shares[thread], half.shares[thread + 1]):
        multiply_tile(half.runs, tile, state.v, Aty)
        if len(plan.Q.matrix.values):
            multiply_tile(plan.Q, tile, plan.middle, Qx)
        at, shape = _look_up(half.costs, tile)
        for k in range(0, TILE, LANES):
            j = tile * TILE + k
            x, size = load(state.x, j), load(half.step_sizes, j) * step.primal
            gradient = load(Aty, k) + load(Qx, k)
            new = proximal_point(_load_costs(half.costs.pool, at, k), shape, x - size * gradient, size)
            store(plan.ahead, j, new + (new - x) * step.extrapolation)
            _update(state.x, state.x_memory, j, x, new, step)


@subroutine
def _dual_half(plan: Plan, state: State, step: Step, thread: int) -> None:
    half, Ax = plan.rows, plan.products[2 * thread]
    for tile in range(half.shares[thread], half.shares[thread + 1]):
        multiply_tile(half.runs, tile, plan.ahead, Ax)
        at, shape = _look_up(half.costs, tile)
        for k in range(0, TILE, LANES):
            i = tile * TILE + k
            v, size = load(state.v, i), load(half.step_sizes, i) * step.dual
            new = proximal_slope(_load_costs(half.costs.pool, at, k), shape, v + size * load(Ax, k), size)
            _update(state.v, state.v_memory, i, v, new, step)


@unchecked
@lean_kernel
def _advance(plan: Plan, state: State, schedule: Table, barrier: WideIndices, thread: int) -> None:
    shares = plan.columns.shares
    for row in schedule:
        step = Step(row[0], row[1], row[2], row[3], row[4], row[5], row[6], row[7])
        if len(plan.Q.matrix.values):
            for j in range(shares[thread] * TILE, shares[thread + 1] * TILE, LANES):
                x = load(state.x, j)
                store(plan.middle, j, x + (load(state.x_memory, j) - x) * step.lag)
            wait_for_all(barrier, len(shares) - 1)
        _primal_half(plan, state, step, thread)
        wait_for_all(barrier, len(shares) - 1)
        _dual_half(plan, state, step, thread)
        wait_for_all(barrier, len(shares) - 1)


def step_work(problem: Composite) -> float:
    return problem.matrices.product_work + PROXIMAL_WORK * problem.matrices.order


class CpuSteps:
    device, speed = "cpu", 1.0

    def __init__(self, problem: Composite, threads: int) -> None:
        matrices, n = problem.matrices, problem.matrices.n
        self._threads = max(1, min(threads, int(step_work(problem) // WORK_PER_THREAD)))
        self._plan = Plan(
            columns=self._half(matrices.transposed_runs, problem.f),
            rows=self._half(matrices.runs, problem.g),
            Q=matrices.hessian_runs,
            middle=self.vector(np.zeros(n)),
            ahead=self.vector(np.zeros(n)),
            products=_aligned(np.zeros(0), 2 * self._threads * padded(TILE)).reshape(2 * self._threads, -1),
        )
        self.step_sizes = self._plan.columns.step_sizes[:n], self._plan.rows.step_sizes[: matrices.m]

    def _half(self, runs: Runs, cost: Costs) -> Half:
        work, size = tile_work(runs), runs.matrix.rows
        work += PROXIMAL_WORK * TILE * np.arange(len(work))
        shares = np.searchsorted(work, np.linspace(0, work[-1], self._threads + 1)).astype(np.int32)
        return Half(runs, tiled(cost, size), self.vector(np.ones(padded(size))), shares)

    @staticmethod
    def vector(values: Vector) -> Vector:
        return _aligned(values, padded(len(values)))

    @staticmethod
    def array(values: Any) -> Any:
        return np.asarray(values, float)

    @staticmethod
    def on_host(vector: Vector) -> Vector:
        return vector

    def set_step_sizes(self, primal: Vector, dual: Vector) -> None:
        self.step_sizes[0][:], self.step_sizes[1][:] = primal, dual

    def advance(self, state: State, schedule: Table) -> None:
        run_on_threads(_advance, self._threads, self._plan, state, schedule)
