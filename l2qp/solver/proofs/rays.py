"""Turns an approximate ray into candidates for an exact one."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from l2qp.inputs.arrays import as_matrix
from l2qp.jit import Mask, Vector
from l2qp.linalg.sparse import Csr, allocate, stack
from l2qp.linalg.system import Direct
from l2qp.problem.cones import head_rows, tail_norms
from l2qp.problem.data import Data
from l2qp.solver.run.record import Run

NOISE_LEVELS = (1e-11, 1e-8, 1e-5)  # Entries this far below the largest are tried as zeros.
NEARLY_TIGHT = 1e-4  # A sum this far below its terms is taken to be 0 on the exact ray.
VANISHED = 1e-3  # An entry that a correction shrinks by this factor was noise.
ROUNDS = 3
MAX_LSQR_STEPS = 2000


class Cone(NamedTuple):
    """The vectors v with (Mv)ᵢ ≥ 0 where `at_least` holds, and (Mv)ᵢ ≤ 0 where `at_most` does."""

    matrix: Csr
    at_least: Mask
    at_most: Mask


def candidates(cone: Cone, ray: Vector, run: Run, may_factor: bool) -> Iterator[Vector]:
    """The ray without its noise, and then moved onto the cone. No entry changes its sign."""
    largest = np.abs(ray).max(initial=0.0)
    if not 0 < largest < np.inf:
        return
    supports = [np.abs(ray) > level * largest for level in NOISE_LEVELS]
    cleaned = [ray * support / largest for support in {int(s.sum()): s for s in supports}.values()]
    yield from cleaned
    for v in cleaned if may_factor else cleaned[-1:]:
        for _ in range(ROUNDS):
            v = _corrected(cone, v, run, may_factor)
            if not (v.any() and np.isfinite(v).all()):
                break
            yield v


def direction_candidates(data: Data, direction: Vector, run: Run, may_factor: bool) -> Iterator[Vector]:
    """For a ray of descent. The rows that stand for second-order cones are drawn anew at each better direction."""
    for _ in range(ROUNDS if data.has_cones else 1):
        rows, is_equality = _with_tangents(data, direction) if data.has_cones else (data.A, ~data.I_y)
        at_most = np.append(is_equality, np.ones(data.n, bool))
        cone, rough = Cone(stack(rows, data.Q), np.ones(len(at_most), bool), at_most), direction
        for direction in candidates(cone, rough, run, may_factor):
            yield direction


def _with_tangents(data: Data, direction: Vector) -> tuple[Csr, Mask]:
    """The linear conditions on a ray near this one, and which of them are equalities.

    A cone counts as the row that touches it. But a ray that all but stays at its tip must do so exactly. So must the
    rest of the tail where one entry of it keeps up with the head, as along the axis of a parabola.
    """
    moves, first, sizes = data.A.dot(direction), data.linear_rows, np.diff(data.cones)
    heads, norms = head_rows(data.cones, data.m) - first, tail_norms(data.cones, moves)
    tops, weights = moves[first:][heads], -moves[first:] / np.repeat(np.where(norms > 0, norms, 1.0), sizes)
    weights[heads] = 0.0
    is_main = np.abs(weights) > 1 - NEARLY_TIGHT
    is_axis = np.logical_or.reduceat(is_main, heads) & (tops < (1 + NEARLY_TIGHT) * norms)
    is_tip = tops < NEARLY_TIGHT * np.abs(direction).max()
    is_held = np.repeat(is_tip, sizes) | (np.repeat(is_axis, sizes) & ~is_main)
    weights = np.where(np.repeat(is_axis, sizes), np.sign(weights), weights) * ~is_held
    weights[heads], is_held[heads] = 1.0, False
    A = data.A.scipy()
    tangents = sp.csr_array((weights, np.arange(len(weights)), data.cones)) @ A[first:]
    rows = as_matrix(sp.vstack([A[:first], tangents, A[first:][is_held]], format="csr"), "A", data.n)
    return rows, np.concatenate([~data.I_y[:first], np.zeros(len(sizes), bool), np.ones(is_held.sum(), bool)])


def _corrected(cone: Cone, v: Vector, run: Run, may_factor: bool) -> Vector:
    """The least relative change of the entries that makes every nearly tight or violated condition exact."""
    matrix, support = cone.matrix, v != 0
    sums, terms = matrix.dot(v), matrix._replace(values=np.abs(matrix.values)).dot(np.abs(v))
    tight = (cone.at_least & (sums < NEARLY_TIGHT * terms)) | (cone.at_most & (sums > -NEARLY_TIGHT * terms))
    tight &= terms > 0
    if not tight.any():
        return v
    part = matrix.select(tight, support)
    part.values[:] *= v[support][part.indices] / np.repeat(terms[tight], np.diff(part.indptr))
    factors = np.zeros(len(v))
    factors[support] = 1 - _least_norm(part, sums[tight] / terms[tight], run, may_factor)
    return np.where(factors > VANISHED, v * factors, 0.0)


def _least_norm(matrix: Csr, side: Vector, run: Run, may_factor: bool) -> Vector:
    n = matrix.columns
    if may_factor:
        system = Direct(allocate(n, n), matrix, run)
        if system.factor(np.repeat([1.0, -1e-13], [n, matrix.rows])):
            return system.solve(np.concatenate([np.zeros(n), side]), 0.0)[0][:n]

    def product(v: Vector) -> Vector:
        run.clock.tick()
        return matrix.dot(v)

    operator = sp.linalg.LinearOperator((matrix.rows, n), product, matrix.transposed_dot, dtype=float)
    most_steps = min(run.iterations // 8 + 1, MAX_LSQR_STEPS)
    return sp.linalg.lsqr(operator, side, atol=1e-9, btol=1e-9, iter_lim=most_steps)[0]
