"""What the members of a family with one sparsity pattern have in common, and how each differs from the others."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from l2qp.jit import Vector, Vector32, WideIndices, helper, kernel, lean_kernel
from l2qp.learn.frame import Frame, frame_at
from l2qp.linalg.meter import Unlimited
from l2qp.linalg.sparse import Csr, diagonal_entry, entries
from l2qp.linalg.system import Direct
from l2qp.problem.data import Data
from l2qp.problem.projections import project
from l2qp.reduce.prepared import Prepared

MAX_RANK = 48  # Principal components that the dense path reads.
SAMPLE = 400  # Members that they are computed from.
EXPLAINED = 0.7  # Components that explain less of the variation than this are noise, and only a few are kept.
NOISE_RANK = 4
MAJORITY = 0.8
SAME_PATTERN = 0.03  # The share of entries that may come and go, as they do when a parameter happens to be 0.
LEAST_SPREAD = 1e-4  # Relative to the centre, where the solutions hardly vary.
ORDER_USES = 100  # Factorisations, over which the search for a good order is spread.


@helper
def _count_nonzeros(matrix: Csr, row: int) -> int:
    count = 0
    for p in entries(matrix, row):
        count += matrix.values[p] != 0.0
    return count


@kernel
def row_lengths(data: Data) -> WideIndices:
    """Of the rows of Q and of A, plus one, with a minus sign on equalities."""
    n, lengths = len(data.c), np.empty(len(data.c) + len(data.b), np.int64)
    for j in range(n):
        lengths[j] = _count_nonzeros(data.Q, j) + 1
    for i in range(len(data.b)):
        lengths[n + i] = (_count_nonzeros(data.A, i) + 1) * (1 if data.I_y[i] else -1)
    return lengths


@lean_kernel
def _distance(lengths: WideIndices, others: WideIndices) -> int:
    total = 0
    for k in range(len(lengths)):
        total += abs(lengths[k] - others[k])
    return total


@helper
def _datum(data: Data, place: int) -> float:
    """An entry of c, b, l, u, the diagonal of Q and the row sums of Q and A, end to end. Infinity reads as 0."""
    n, m, value = len(data.c), len(data.b), 0.0
    if place < n + m:
        value = data.c[place] if place < n else data.b[place - n]
    elif place < 3 * n + m:
        value = data.l[place - n - m] if place < 2 * n + m else data.u[place - 2 * n - m]
    elif place < 4 * n + m:
        value = diagonal_entry(data.Q, place - 3 * n - m)
    else:
        matrix, i = (data.Q, place - 4 * n - m) if place < 5 * n + m else (data.A, place - 5 * n - m)
        for p in entries(matrix, i):
            value += matrix.values[p]
    return value if abs(value) < np.inf else 0.0


@kernel
def vector_data(data: Data) -> Vector:
    """What the dense path may read. Single entries of the matrices reach the prediction through the layers."""
    vector = np.empty(5 * len(data.c) + 2 * len(data.b))
    for place in range(len(vector)):
        vector[place] = _datum(data, place)
    return vector


@kernel
def _deviation(data: Data, places: WideIndices, mean: Vector) -> Vector32:
    deviation = np.empty(len(places), np.float32)
    for k in range(len(places)):
        deviation[k] = _datum(data, places[k]) - mean[k]
    return deviation


@kernel
def _moved(data: Data, D: Vector, E: Vector, center: Vector, spread: Vector, move: Vector32) -> tuple[Vector, Vector]:
    """The centre is projected before the move as well, since that is the origin that the move was learned from."""
    n, x, y = len(D), np.empty(len(D)), np.empty(len(E))
    for stage in range(2):
        for j in range(n):
            x[j] = x[j] + spread[0] * move[j] if stage else center[j] * D[j]
        for i in range(len(E)):
            y[i] = y[i] + spread[1] * move[n + i] if stage else center[n + i] * E[i]
        project(data, x, y)
    return x, y


def majority(members: Sequence[Prepared]) -> list[Prepared]:
    """The members with the commonest pattern, if nearly all have it; else none."""
    patterns = [
        hash((data.n, *(array.tobytes() for array in (row_lengths(data), data.Q.indices, data.A.indices))))
        for data in (member.scaled for member in members)
    ]
    common, count = Counter(patterns).most_common(1)[0]
    if count < max(2, MAJORITY * len(members)):
        return []
    return [member for member, pattern in zip(members, patterns, strict=True) if pattern == common]


class Pattern(NamedTuple):
    """`center` is a point before scaling; `spread` is how far x and y typically are from it after scaling."""

    n: int
    center: np.ndarray
    spread: np.ndarray
    row_lengths: np.ndarray
    order: np.ndarray  # Of the Newton system, so that no solve has to find it again.
    varying: np.ndarray
    data_mean: np.ndarray
    data_basis: np.ndarray

    @property
    def m(self) -> int:
        return len(self.center) - self.n

    def fits(self, data: Data) -> bool:
        if (data.n, data.m) != (self.n, self.m):
            return False
        return _distance(row_lengths(data), self.row_lengths) <= SAME_PATTERN * data.nnz

    def point(self, prepared: Prepared, move: np.ndarray | None = None) -> tuple[Vector, Vector]:
        """The centre as a point of the scaled problem, moved by so many spreads."""
        moved = np.zeros(len(self.center), np.float32) if move is None else move
        return _moved(prepared.scaled, *prepared.scaling, self.center, self.spread, moved)

    def frame(self, prepared: Prepared) -> Frame:
        return frame_at(prepared.scaled, *self.point(prepared), (float(self.spread[0]), float(self.spread[1])))

    def code(self, prepared: Prepared) -> np.ndarray:
        """The member's place in the family, with unit variance."""
        deviation = _deviation(prepared.presolve.reduced, self.varying, self.data_mean)
        return np.einsum("ij,j", self.data_basis, deviation)  # BLAS would wake its threads.


def fit_pattern(members: Sequence[Prepared], pilots: list[tuple[Vector, Vector]]) -> tuple[Pattern, bool]:
    """The pattern, given scaled points for the first members, and whether few components explain the variation."""
    table = np.array([vector_data(member.presolve.reduced) for member in members[:SAMPLE]])
    mean, deviation = table.mean(0), table.std(0)
    varying = np.flatnonzero(deviation > 1e-9 * np.abs(mean))
    basis, explained = np.zeros((0, 0)), False
    if len(varying):
        _, values, vectors = np.linalg.svd((table - mean)[:, varying] / deviation[varying], full_matrices=False)
        rank = min(int((values > 1e-3 * values[0]).sum()), MAX_RANK, max(len(table) // 2, 1))
        explained = bool((values[:rank] ** 2).sum() >= EXPLAINED * (values**2).sum())
        rank = rank if explained else min(rank, NOISE_RANK)
        basis = vectors[:rank] / deviation[varying] * (len(table) ** 0.5 / values[:rank, None])
    centers, spread = [], []
    for side in range(2):
        scales = np.array([member.scaling[side] for member in members[: len(pilots)]])
        points = np.array([pilot[side] for pilot in pilots])
        centers.append((points / scales).mean(0))
        size, distance = (np.sqrt(np.square(v).sum() / max(v.size, 1)) for v in (points, points - centers[-1] * scales))
        spread.append(max(distance, (LEAST_SPREAD if len(pilots) > 1 else 0.1) * size) or 1.0)
    first = members[0].scaled
    arrays = (
        np.concatenate(centers),
        np.array(spread),
        row_lengths(first),
        _order_of(first),
        varying,
        mean[varying],
    )
    return Pattern(first.n, *arrays, np.ascontiguousarray(basis, np.float32)), explained


def _order_of(data: Data) -> WideIndices:
    system = Direct(data.Q, data.A, Unlimited(), ORDER_USES)
    system.dissect(ORDER_USES)
    return system.order
