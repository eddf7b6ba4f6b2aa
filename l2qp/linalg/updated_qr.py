"""G·B = R for a square B that gains and loses rows and columns, with G orthogonal and R upper triangular.

Rotations lose no digits when B passes through a nearly singular state, as an inverse or an LDLᵀ would.
"""

import numpy as np

from l2qp.jit import Table, Vector, helper, subroutine, vectorized
from l2qp.linalg.sparse import dot


@vectorized
def _rotate(top: Vector, bottom: Vector, cosine: float, sine: float) -> None:
    for k in range(len(top)):
        upper, lower = top[k], bottom[k]
        top[k], bottom[k] = cosine * upper + sine * lower, cosine * lower - sine * upper


@helper
def _eliminate(G: Table, R: Table, size: int, kept: int, other: int, first: int, a: float, b: float) -> None:
    """Rotate two rows, from column `first` of R, so that the entries (a, b) become (r, 0)."""
    if b != 0.0:
        length = np.sqrt(a * a + b * b) or max(abs(a), abs(b))
        _rotate(R[kept, first:size], R[other, first:size], a / length, b / length)
        _rotate(G[kept, :size], G[other, :size], a / length, b / length)


@subroutine
def solve(G: Table, R: Table, side: Vector, out: Vector) -> None:
    size = len(side)
    for i in range(size - 1, -1, -1):
        out[i] = (dot(side, G[i]) - dot(R[i, i + 1 : size], out[i + 1 :])) / R[i, i]


@subroutine
def append(G: Table, R: Table, column: Vector, row: Vector) -> None:
    """Border B. `row` is one longer than `column`, as it ends in the corner."""
    last = len(column)
    for i in range(last):
        R[i, last], R[last, i], G[i, last], G[last, i] = dot(column, G[i]), row[i], 0.0, 0.0
    R[last, last], G[last, last] = row[last], 1.0
    for i in range(last):
        _eliminate(G, R, last + 1, i, last, i, R[i, i], R[last, i])


@helper
def _close_gap(line: Vector) -> None:
    for k in range(len(line) - 1):
        line[k] = line[k + 1]


@subroutine
def remove(G: Table, R: Table, size: int, place: int) -> None:
    """Take a row and the same column out of B."""
    last = size - 1
    for i in range(last - 1, -1, -1):
        R[last, i] = 0.0
        _eliminate(G, R, size, last, i, i, G[last, place], G[i, place])
    for i in range(last):
        _close_gap(G[i, place:size])
        _close_gap(R[i, max(place, i - 1) : size])
    for i in range(place, last - 1):
        _eliminate(G, R, last, i, i + 1, i, R[i, i], R[i + 1, i])
