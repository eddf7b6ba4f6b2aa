"""Second-order cones. The first row of a cone is its head t, the others are its tail r, and it asks for ‖r‖ ≤ t.

The cones take the last rows of a problem. They are given by offsets from the first of those rows: one for each head,
and then the number of those rows. So they stay the same when other rows come or go.
"""

from typing import Any

import numpy as np

from l2qp.errors import ProblemError
from l2qp.inputs.arrays import as_vector
from l2qp.jit import Indices, Vector, helper, lean_kernel, portable, unchecked, unsigned

NO_CONES = np.zeros(1, np.int32)
HALF = np.float32(0.5)  # It widens nothing that it multiplies.
TINY_SQUARE = 1e-24  # The network adds it under a norm's root. Single precision can still divide by that root, cubed.


def offsets_of(sizes: Any) -> Indices:
    return np.append(0, np.cumsum(sizes)).astype(np.int32) if len(sizes) else NO_CONES


def as_cones(value: Any, m: int) -> Indices:
    """The offsets for the sizes that a user gave."""
    if value is None:
        return NO_CONES
    sizes = as_vector(value, "cones")
    if ((sizes < 1) | (sizes % 1 != 0)).any():
        raise ProblemError("cones must hold the size of each cone: whole numbers of at least 1")
    if sizes.sum() > m:
        raise ProblemError(f"the cones take {sizes.sum():.0f} rows, but A has only {m}")
    return offsets_of(sizes)


def same_cones(first: Indices, second: Indices) -> bool:
    return first is second or np.array_equal(first, second)


@helper
def first_cone_row(cones: Indices, m: int) -> int:
    return m - cones[len(cones) - 1]


@helper
def rows_of(cones: Indices, m: int, k: int) -> tuple[int, int]:
    """The head of cone k, and the row after its tail."""
    first = first_cone_row(cones, m)
    return first + cones[unsigned(k)], first + cones[unsigned(k + 1)]


@helper
def tail(head: int, end: int) -> range:
    return range(unsigned(head + 1), unsigned(end))


@helper
def tail_dot(left: Vector, right: Vector, head: int, end: int) -> float:
    total = 0.0
    for i in tail(head, end):
        total += left[i] * right[i]
    return total


@helper
def tail_norm(v: Vector, head: int, end: int) -> float:
    return np.sqrt(tail_dot(v, v, head, end))


@helper
def tail_distance(left: Vector, right: Vector, head: int, end: int) -> float:
    total = 0.0
    for i in tail(head, end):
        total += (left[i] - right[i]) ** 2
    return np.sqrt(total)


@portable
def projected_norm(head: Any, norm: Any) -> Any:
    """Of the tail, once the point is projected onto the cone. The head becomes the larger of itself and that.

    The same line serves NumPy, PyTorch and the packs of a kernel.
    """
    return ((head + norm) * HALF).clip(norm - norm, norm)


@helper
def projected(head: float, norm: float) -> tuple[float, float]:
    """The head of the projection, and the factor on its tail."""
    if norm <= head:
        return head, 1.0
    mean = 0.5 * (head + norm)
    return (0.0, 0.0) if mean <= 0.0 else (mean, mean / norm)


@unchecked
@lean_kernel
def project_on_cones(cones: Indices, v: Vector) -> None:
    """In place. v has an entry for each row."""
    for k in range(len(cones) - 1):
        head, end = rows_of(cones, len(v), k)
        v[head], factor = projected(v[head], tail_norm(v, head, end))
        for i in tail(head, end):
            v[i] *= factor


@helper
def share_largest(cones: Indices, v: Any) -> None:
    """Give all rows of each cone the largest of their entries."""
    for k in range(len(cones) - 1):
        head, end = rows_of(cones, len(v), k)
        for i in tail(head, end):
            v[head] = max(v[head], v[i])
        for i in tail(head, end):
            v[i] = v[head]


def head_rows(cones: Indices, m: int) -> np.ndarray:
    return (m - cones[-1] + cones[:-1]).astype(np.intp)


def cone_of_rows(cones: Indices, m: int) -> np.ndarray:
    """For each row, the number of its cone, or −1."""
    return np.repeat(np.arange(-1, len(cones) - 1), np.diff(cones, prepend=cones[-1] - m))


def tail_norms(cones: Indices, v: Vector) -> Vector:
    squares, heads = np.square(v), head_rows(cones, len(v))
    squares[heads] = 0.0
    return np.sqrt(np.add.reduceat(squares, heads)) if len(heads) else np.zeros(0)
