"""The equations that hold a solution in place, linearised: those of its free variables, active rows and active cones.

They are written into the Newton system of the whole problem, whose other unknowns get a scale of 0:

    [Q   Aᵀ]
    [A  −W ]

W is 0 on active linear rows, and on a cone at its tip. A cone (t, r) on its boundary, with the multiplier λ(1, −u) for
u = r/‖r‖, is held along (1, −u) and free along (1, u). Across those it gives way by κ = ‖r‖/λ. So W is κ on the
diagonal, and the cone's two own unknowns make up for those two directions.
"""

from typing import NamedTuple

import numpy as np

from l2qp.jit import Indices, Signs, Vector, helper, subroutine, unsigned
from l2qp.linalg.sparse import Csr, entries, fill, row_dot
from l2qp.optimality.active import length_of
from l2qp.optimality.stopping import SHARE, UNDERFLOW
from l2qp.problem.cones import rows_of
from l2qp.problem.data import Data

FIRST_SOURCE = 2  # The entries that tie a cone to its own unknowns have the source 1.
MAX_PASSES, BALANCED = 20, 4.0  # Scaling ends when the largest entry of each row is within this factor of 1.


class Face(NamedTuple):
    """The unknowns of K are two for each cone, then the variables, and then the rows."""

    K: Csr
    sources: Indices  # For each entry of K, its place among the values of Q and then of A, from `FIRST_SOURCE` on.
    held: Signs  # As `mark_active` gives it.
    diagonal: Vector  # To be added to K.
    scales: Vector
    signs: Signs  # Of each unknown's pivot.
    unknowns: Indices  # Those that take part, with the positive pivots first.
    work: Vector


@subroutine
def _tie_cone(data: Data, x: Vector, y: Vector, k: int, length: float, face: Face) -> None:
    """An active one. At its tip, its own unknowns stay out."""
    (head, end), K, first, slacks = rows_of(data.cones, len(y), k), face.K, len(face.scales) - len(y), face.work
    radius, force, unit = 0.0, 0.0, UNDERFLOW
    for i in range(head, end):
        slacks[i] = row_dot(data.A, i, x) - data.b[i]
        radius, force = radius + (i > head) * slacks[i] ** 2, force + (i > head) * y[i] ** 2
        for p in entries(data.A, i):
            unit = max(unit, abs(data.A.values[p]) * max(abs(x[data.A.indices[p]]), SHARE * length))
    radius, force = np.sqrt(radius), np.sqrt(force)
    if not (radius > 0.0 and y[head] > 0.0) or (y[head] - force) / y[head] > (slacks[head] + radius) / unit:
        return
    give, own = radius / y[head], K.indptr[2 * k] - head
    face.scales[2 * k] = face.scales[2 * k + 1] = 1.0
    face.diagonal[2 * k + 1] = -2 / give
    for i in range(head, end):
        ties = (1.0, 1.0) if i == head else (slacks[i] / radius, -slacks[i] / radius)
        K.values[own + i], K.values[own + end - head + i] = ties
        K.values[K.indptr[first + i]], K.values[K.indptr[first + i] + 1] = ties
        face.diagonal[first + i] = -give


@helper
def _list_unknowns(face: Face) -> int:
    count = 0
    for sign in (1, -1):
        for k in range(len(face.scales)):
            if face.scales[k] and face.signs[k] == sign:
                face.unknowns[count], count = k, count + 1
    return count


@helper
def _largest_entry(face: Face, k: int) -> float:
    """Of a row of K, with its columns scaled."""
    largest = 0.0
    for p in entries(face.K, k):
        largest = max(largest, abs(face.K.values[p]) * face.scales[unsigned(face.K.indices[p])])
    return largest


@subroutine
def _equilibrate(face: Face, unknowns: Indices, x: Vector, terms: Vector, length: float, extra: int) -> None:
    """Ruiz's scaling keeps much of the units that it starts from. So it starts from those of the solution itself."""
    scales, norms, first_row = face.scales, face.work, extra + len(x)
    for k in unknowns:
        is_variable = extra <= k < first_row
        scales[k] = np.sqrt(max(abs(x[k - extra]), SHARE * length) / terms[k - extra]) if is_variable else 0.0
    for first, end in ((first_row, len(scales)), (0, extra)):
        for k in unknowns:
            if first <= k < end:
                scales[k] = 1 / (max(_largest_entry(face, k), np.sqrt(abs(face.diagonal[k]))) or 1.0)
    for _ in range(MAX_PASSES):
        is_balanced = True
        for k in unknowns:
            norms[k] = max(_largest_entry(face, k), abs(face.diagonal[k]) * scales[k]) * scales[k] or 1.0
            is_balanced &= 1 / BALANCED <= norms[k] <= BALANCED
        if is_balanced:
            return
        for k in unknowns:
            scales[k] /= np.sqrt(norms[k])


@subroutine
def pose(data: Data, x: Vector, y: Vector, terms: Vector, face: Face) -> int:
    """Write the scaled equations, given `held` and the size of each gradient's terms. Returns how many they are."""
    n, K, scales, in_Q = len(x), face.K, face.scales, len(data.Q.values)
    extra = len(scales) - n - len(y)
    fill(scales, 0.0)
    fill(face.diagonal, 0.0)
    for k in range(n + len(y)):
        if (face.held[k] == 0) == (k < n):
            scales[extra + k] = 1.0
            for p in entries(K, extra + k):
                source = face.sources[p] - FIRST_SOURCE
                K.values[p] = (
                    0.0 if source < 0 else data.Q.values[source] if source < in_Q else data.A.values[source - in_Q]
                )
    length = length_of(data, x)
    for k in range(extra // 2):
        if face.held[n + rows_of(data.cones, len(y), k)[0]]:
            _tie_cone(data, x, y, k, length, face)
    unknowns = face.unknowns[: _list_unknowns(face)]
    _equilibrate(face, unknowns, x, terms, length, extra)
    for k in unknowns:
        face.diagonal[k] *= scales[k] ** 2
        for p in entries(K, k):
            K.values[p] *= scales[k] * scales[unsigned(K.indices[p])]
    return len(unknowns)
