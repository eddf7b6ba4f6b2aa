"""The groups' part of the dual half. Each finds the factor by which the rows of its tail shrink."""

import functools
from typing import NamedTuple

import numpy as np

from l2qp.jit import Indices, Vector, subroutine, unsigned
from l2qp.jit.simd import LANES, load, sqrt, store
from l2qp.linalg.runs import TILE, Runs, find_runs, padded, sum_squares_in_tile
from l2qp.linalg.sparse import Csr, allocate
from l2qp.problem.cones import projected
from l2qp.problem.costs import Costs, shrinking
from l2qp.reduce.folding.composite import Groups, Matrices
from l2qp.solver.pdqp.cpu.tiles import TiledCosts, aligned, load_costs, look_up, tiled

TINY = 1e-300  # A tail that is zero stays so.


class GroupPlan(NamedTuple):
    """Without groups, `waiting` is empty."""

    waiting: Vector  # The new multipliers, before their groups have acted on them.
    tails: Runs  # Which rows each group sums.
    owners: Runs  # Which factor each row takes.
    factors: Vector  # One for each group. Past their tiles is a 1, for the rows that are in no tail.
    costs: TiledCosts
    step_sizes: Vector
    shares: Indices  # The first tile of each thread, and then the number of tiles.
    cones: Indices  # The groups that have a head, in order,
    heads: Indices  # the rows of those heads,
    first_cones: Indices  # and where each tile begins in both.


def plan_groups(matrices: Matrices, groups: Groups, threads: int) -> GroupPlan:
    m, size, tiles = matrices.m, padded(groups.number), -(-groups.number // TILE)

    def find() -> tuple[Runs, Runs]:
        owners = np.where(groups.is_tail, groups.owners, size).astype(np.int32)
        return find_runs(groups.tails(matrices)), find_runs(
            Csr(np.arange(m + 1, dtype=np.int32), owners, np.ones(m), size + 1)
        )

    heads = np.flatnonzero(groups.is_head)
    heads = heads[np.argsort(groups.owners[heads])]
    tails, owners = matrices.derived("runs of groups", find, groups.owners, groups.is_head)
    return GroupPlan(
        waiting=aligned(np.zeros(0), padded(m)),
        tails=tails,
        owners=owners,
        factors=aligned(np.ones(size + 1), size + 1),
        costs=tiled(groups.cost, groups.number),
        step_sizes=aligned(np.ones(size), size),
        shares=np.linspace(0, tiles, threads + 1).astype(np.int32),
        cones=groups.owners[heads].astype(np.int32),
        heads=heads.astype(np.int32),
        first_cones=np.searchsorted(groups.owners[heads], TILE * np.arange(tiles + 1)).astype(np.int32),
    )


@functools.cache
def no_groups() -> GroupPlan:
    runs, vector, indices = find_runs(allocate(1, 1)), np.zeros(0), np.zeros(0, np.int32)
    return GroupPlan(vector, runs, runs, vector, tiled(Costs(), 1), vector, indices, indices, indices, indices)


@subroutine
def project_groups(plan: GroupPlan, dual_factor: float, thread: int, squares: Vector) -> None:
    """It writes the factors, and the new multipliers of the heads. Those are −y, so they lie in the cone's negative."""
    for tile in range(plan.shares[thread], plan.shares[thread + 1]):
        sum_squares_in_tile(plan.tails, tile, plan.waiting, squares)
        at, shape = look_up(plan.costs, tile)
        for k in range(0, TILE, LANES):
            norm, size = sqrt(load(squares, k)), load(plan.step_sizes, tile * TILE + k) * dual_factor
            shrunk = shrinking(load_costs(plan.costs.pool, at, k), shape, norm, size)
            store(plan.factors, tile * TILE + k, shrunk / (norm + TINY))
        for k in range(plan.first_cones[tile], plan.first_cones[tile + 1]):
            group, row = plan.cones[k], unsigned(plan.heads[k])
            head, plan.factors[group] = projected(-plan.waiting[row], np.sqrt(squares[group - tile * TILE]))
            plan.waiting[row] = -head
