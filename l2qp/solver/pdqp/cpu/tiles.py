"""Costs laid out in tiles, for the packs of a kernel."""

from typing import NamedTuple

import numpy as np

from l2qp.jit import IndexTable, Vector, helper
from l2qp.jit.simd import LANES, load
from l2qp.linalg.runs import TILE
from l2qp.problem.costs import Costs, Shape, shapes


class TiledCosts(NamedTuple):
    """Tiles in which a field is constant share a block of the pool, so that most fields never leave the cache."""

    pool: Vector
    offsets: IndexTable  # Where each tile finds each field.
    shapes: IndexTable


def aligned(values: Vector, size: int) -> Vector:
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
    return TiledCosts(aligned(pool, len(pool)), offsets * np.int32(TILE), np.stack(has, axis=1).astype(np.int32))


@helper
def look_up(costs: TiledCosts, tile: int) -> tuple[Costs, Shape]:
    at, has = costs.offsets[tile], costs.shapes[tile]
    return Costs(at[0], at[1], at[2], at[3], at[4], at[5], at[6], at[7], at[8]), Shape(has[0], has[1], has[2], has[3])


@helper
def load_costs(pool: Vector, at: Costs, k: int) -> Costs:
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
