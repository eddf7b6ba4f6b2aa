"""Drops the part of a row's multiplier that only the bounds of its variables answer.

Where the feasible set has no interior, as with 0 ≤ x ≤ 0·size, that part can be of any size, and the interior-point
method leaves it enormous. It would drown the other multipliers, in the stopping test and in a warm start.
"""

from l2qp.jit import Vector, lean_kernel, unchecked, unsigned
from l2qp.linalg.sparse import entries
from l2qp.problem.cones import first_cone_row
from l2qp.problem.data import Data

NEGLIGIBLE_ENTRY = 1e-9  # In a scaled matrix.


@unchecked
@lean_kernel
def _drop(data: Data, gradient: Vector, y: Vector) -> None:
    A = data.A
    for i in range(first_cone_row(data.cones, len(y))):
        sign, part = 1.0 if y[i] > 0.0 else -1.0, abs(y[i])
        for p in entries(A, i):
            if part > 0.0 and abs(A.values[p]) > NEGLIGIBLE_ENTRY:
                part = min(part, -sign * gradient[unsigned(A.indices[p])] / A.values[p])
        if part > 0.0:
            y[i] -= sign * part
            for p in entries(A, i):
                gradient[unsigned(A.indices[p])] += sign * part * A.values[p]


def without_cancelling(data: Data, x: Vector, y: Vector) -> Vector:
    """A new y, under which no entry of the gradient is larger or has another sign."""
    _drop(data, data.Q.dot(x) + data.c - data.A.transposed_dot(y), y := y.copy())
    return y
