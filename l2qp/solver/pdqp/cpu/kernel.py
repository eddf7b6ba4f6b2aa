"""The step as a compiled kernel. Each tile of a product goes straight into the proximal map."""

from typing import Any, NamedTuple

from l2qp.jit import Indices, Signs, Table, Vector, WideIndices, helper, lean_kernel, subroutine, unchecked, vectorized
from l2qp.jit.simd import LANES, load, store
from l2qp.linalg.runs import TILE, Runs, multiply_tile
from l2qp.linalg.sparse import add_multiple, fill
from l2qp.problem.costs import proximal_point, proximal_slope
from l2qp.solver.pdqp.cpu.groups import GroupPlan, project_groups
from l2qp.solver.pdqp.cpu.sweep import Sweep, add_rows, begin_line, gather_sums, read_rows
from l2qp.solver.pdqp.cpu.threads import wait_for_all
from l2qp.solver.pdqp.cpu.tiles import TiledCosts, load_costs, look_up
from l2qp.solver.pdqp.schedule import Step


class Half(NamedTuple):
    """What the primal or the dual half of a step works with."""

    runs: Runs  # They are not read in a sweep.
    costs: TiledCosts
    step_sizes: Vector
    shares: Indices  # The first tile of each thread, and then the number of tiles.


class Plan(NamedTuple):
    columns: Half
    rows: Half
    Q: Runs
    groups: GroupPlan
    sweep: Sweep
    sweep_rows: int  # So many are read before they are added. They must stay in the cache meanwhile.
    middle: Vector
    ahead: Vector  # The extrapolated x.
    products: Table  # Two tiles for each thread.


class Vectors(NamedTuple):
    """A step reads the first two and writes the next two, which may be the same arrays."""

    x: Vector
    v: Vector
    new_x: Vector
    new_v: Vector
    x_memory: Vector
    v_memory: Vector


@helper
def _sweeps(plan: Plan) -> bool:
    return len(plan.sweep.lines) + len(plan.sweep.single_lines) > 0


@helper
def _update(out: Vector, memory: Vector, place: int, old: Any, new: Any, step: Step) -> None:
    remembered = load(memory, place)
    store(out, place, new * step.of_new + old * step.of_old + remembered * step.of_memory)
    if step.averaging:
        store(memory, place, remembered + (new - remembered) * step.averaging)


@subroutine
def _primal_half(plan: Plan, z: Vectors, step: Step, thread: int) -> None:
    half, Aty, Qx = plan.columns, plan.products[2 * thread], plan.products[2 * thread + 1]
    for tile in range(half.shares[thread], half.shares[thread + 1]):
        if _sweeps(plan):
            gather_sums(plan.sweep, tile * TILE, TILE, Aty)
        else:
            multiply_tile(half.runs, tile, z.v, Aty)
        if len(plan.Q.matrix.values):
            multiply_tile(plan.Q, tile, plan.middle, Qx)
        at, shape = look_up(half.costs, tile)
        for k in range(0, TILE, LANES):
            j = tile * TILE + k
            x, size = load(z.x, j), load(half.step_sizes, j) * step.primal
            gradient = load(Aty, k) + load(Qx, k)
            new = proximal_point(load_costs(half.costs.pool, at, k), shape, x - size * gradient, size)
            store(plan.ahead, j, new + (new - x) * step.extrapolation)
            _update(z.new_x, z.x_memory, j, x, new, step)


@helper
def _update_rows(
    half: Half, z: Vectors, step: Step, tile: int, part: tuple[int, int], Ax: Vector, waiting: Vector
) -> None:
    """For this part of a tile, whose entries of the product are in `Ax`. Unless `waiting` is empty, they end there."""
    at, shape = look_up(half.costs, tile)
    for k in range(part[0], part[1], LANES):
        i = tile * TILE + k
        v, size = load(z.v, i), load(half.step_sizes, i) * step.dual
        new = proximal_slope(load_costs(half.costs.pool, at, k), shape, v + size * load(Ax, k), size)
        if len(waiting):
            store(waiting, i, new)
        else:
            _update(z.new_v, z.v_memory, i, v, new, step)


@subroutine
def _dual_half(plan: Plan, z: Vectors, step: Step, thread: int) -> None:
    half, Ax = plan.rows, plan.products[2 * thread]
    for tile in range(half.shares[thread], half.shares[thread + 1]):
        multiply_tile(half.runs, tile, plan.ahead, Ax)
        _update_rows(half, z, step, tile, (0, TILE), Ax, plan.groups.waiting)


@subroutine
def _update_grouped_rows(plan: Plan, z: Vectors, step: Step, thread: int) -> None:
    groups, factors = plan.groups, plan.products[2 * thread]
    for tile in range(plan.rows.shares[thread], plan.rows.shares[thread + 1]):
        multiply_tile(groups.owners, tile, groups.factors, factors)
        for k in range(0, TILE, LANES):
            i = tile * TILE + k
            _update(z.new_v, z.v_memory, i, load(z.v, i), load(groups.waiting, i) * load(factors, k), step)


@subroutine
def _dual_sweep(plan: Plan, z: Vectors, step: Step, reads_all: bool, adds: bool, thread: int) -> None:
    """It `adds` up Aᵀv if another step follows."""
    half, sweep = plan.rows, plan.sweep
    begin_line(sweep, plan.ahead, thread)
    for tile in range(half.shares[thread], half.shares[thread + 1]):
        for k in range(0, TILE, plan.sweep_rows):
            rows = tile * TILE + k, tile * TILE + k + plan.sweep_rows
            read_rows(sweep, rows, reads_all, thread)
            _update_rows(half, z, step, tile, (k, k + plan.sweep_rows), sweep.activity[tile * TILE :], z.v[:0])
            if adds:
                add_rows(sweep, z.new_v, rows, thread)


@unchecked
@lean_kernel
def advance(plan: Plan, z: Vectors, schedule: Table, reads_all: bool, barrier: WideIndices, thread: int) -> None:
    """One step for each row of the schedule."""
    columns, rows, threads = plan.columns.shares, plan.rows.shares, len(plan.rows.shares) - 1
    if _sweeps(plan):
        begin_line(plan.sweep, z.x, thread)
        add_rows(plan.sweep, z.v, (rows[thread] * TILE, rows[thread + 1] * TILE), thread)
        wait_for_all(barrier, threads)
    for number, row in enumerate(schedule):
        step = Step(row[0], row[1], row[2], row[3], row[4], row[5], row[6], row[7])
        if len(plan.Q.matrix.values):
            for j in range(columns[thread] * TILE, columns[thread + 1] * TILE, LANES):
                x = load(z.x, j)
                store(plan.middle, j, x + (load(z.x_memory, j) - x) * step.lag)
            wait_for_all(barrier, threads)
        _primal_half(plan, z, step, thread)
        wait_for_all(barrier, threads)
        if _sweeps(plan):
            _dual_sweep(plan, z, step, reads_all, number + 1 < len(schedule), thread)
        else:
            _dual_half(plan, z, step, thread)
        if len(plan.groups.waiting):
            wait_for_all(barrier, threads)
            project_groups(plan.groups, step.dual, thread, plan.products[2 * thread])
            wait_for_all(barrier, threads)
            _update_grouped_rows(plan, z, step, thread)
        wait_for_all(barrier, threads)


@vectorized
def _weighted_squares(end: Vector, start: Vector, weights: Vector) -> float:
    total = 0.0
    for k in range(len(weights)):
        total += weights[k] * (end[k] - start[k]) ** 2
    return total


@unchecked
@lean_kernel
def fill_squared_moves(end: Vector, start: Vector, weights: Table, out: Vector) -> None:
    for row in range(len(weights)):
        out[row] = _weighted_squares(end, start, weights[row])


@unchecked
@lean_kernel
def fill_step_sizes(plan: Plan, weights: Vector, primal: Table, dual: Vector, places: Signs, margin: float) -> None:
    """The tables are those of a `Metric`."""
    sizes = plan.columns.step_sizes[: primal.shape[1]]
    fill(sizes, 0.0)
    for row in range(len(primal)):
        add_multiple(sizes, weights[row] if row < len(weights) else 1.0, primal[row])
    for j in range(len(sizes)):
        sizes[j] = margin / sizes[j]
    for i in range(len(dual)):
        plan.rows.step_sizes[i] = dual[i] * weights[places[i]]
