"""Solves with LDLᵀ factors that are made more exact than the factors are."""

import numpy as np

from l2qp.jit import Table, Vector, lean_kernel, subroutine, unchecked, vectorized
from l2qp.linalg import ldl as factors
from l2qp.linalg.ldl import Ldl
from l2qp.linalg.sparse import add_multiple, copy, fill, multiply

MAX_REFINEMENTS = 5
MAX_EXACT_STEPS, IDLE_EXACT_STEPS = 20, 5


@subroutine
def _residual(ldl: Ldl, v: Vector, side: Vector) -> float:
    """Write `ldl.residual`, and return its size relative to `side`."""
    out, shifts, largest, size, poison = ldl.residual, ldl.shifts, 0.0, 1e-300, 0.0
    multiply(ldl.K, v, out)
    for k in range(len(v)):
        out[k] = miss = side[k] - out[k] - shifts[k] * v[k]
        largest, size, poison = max(largest, abs(miss)), max(size, abs(side[k])), poison + 0.0 * miss
    return largest / size + poison


@unchecked
@lean_kernel
def solve_refined(ldl: Ldl, side: Vector, tolerance: float, out: Vector) -> tuple[float, int]:
    """Refine while that helps. Returns the residual relative to the right-hand side, and the number of solves."""
    trial, solves = ldl.trial, 1
    factors.solve(ldl, side, out)
    least, before = _residual(ldl, out, side), np.inf
    while tolerance < least < 0.2 * before and solves <= MAX_REFINEMENTS:
        factors.solve(ldl, ldl.residual, trial)
        add_multiple(trial, 1.0, out)
        error, before, solves = _residual(ldl, trial, side), least, solves + 1
        if error < least:
            least = error
            copy(trial, out)
    return least if least == least else np.inf, solves


@vectorized
def _inner(left: Vector, right: Vector, weights: Vector) -> float:
    total = 0.0
    for j in range(len(left)):
        total += left[j] * right[j] * weights[j]
    return total


@subroutine
def _minimize_residual(moves: Table, images: Table, last: int, weights: Vector, v: Vector, residual: Vector) -> float:
    """Make the last image orthogonal to the others, and add the best multiple of its move. Returns the new norm."""
    move, image = moves[last], images[last]
    for turn in range(2 * last):  # The images are nearly parallel, so once is not enough.
        overlap = _inner(images[turn % last], image, weights)
        add_multiple(move, -overlap, moves[turn % last])
        add_multiple(image, -overlap, images[turn % last])
    scale = 1 / np.sqrt(_inner(image, image, weights))
    for j in range(len(v)):
        move[j], image[j] = move[j] * scale, image[j] * scale
    length = _inner(image, residual, weights)
    add_multiple(v, length, move)
    add_multiple(residual, -length, image)
    return np.sqrt(_inner(residual, residual, weights))


@unchecked
@lean_kernel
def solve_unshifted(ldl: Ldl, side: Vector, weights: Vector, noise: float, room: Table, out: Vector) -> int:
    """Solve without the shifts, until the weighted residual is down to `noise`. Unknowns of weight 0 are left out.

    The shifts hide directions of slighter curvature, as in a badly conditioned fit. A minimal-residual iteration, with
    the factors as its preconditioner, recovers about one of them per step. `room` has two rows for each step. Returns
    the number of solves.
    """
    moves, images, v, residual = (
        room[:MAX_EXACT_STEPS],
        room[MAX_EXACT_STEPS:],
        ldl.trial,
        ldl.residual,
    )
    fill(out, 0.0)
    fill(v, 0.0)
    copy(side, residual)
    norm = least = np.sqrt(_inner(side, side, weights))
    feed, idle = residual, 0
    for k in range(MAX_EXACT_STEPS):
        move, image = moves[k], images[k]
        factors.solve(ldl, feed, move)
        for j in range(len(side)):
            move[j] = move[j] if weights[j] else 0.0
        multiply(ldl.K, move, image)
        for j in range(len(side)):
            image[j] = image[j] if weights[j] else 0.0
        before, norm, idle = norm, _minimize_residual(moves, images, k, weights, v, residual), idle + 1
        if norm < 0.5 * least:  # A slighter gain, on a singular face, can come with a huge step.
            least, idle = norm, 0
            copy(v, out)
        if not norm > noise or idle == IDLE_EXACT_STEPS:
            return k + 1
        feed = residual if norm < 0.9 * before else image
    return MAX_EXACT_STEPS
