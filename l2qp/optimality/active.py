"""The constraints that are active at a point, in any units."""

import numpy as np

from l2qp.jit import Mask, Signs, Vector, helper, lean_kernel, subroutine, unchecked
from l2qp.linalg.sparse import diagonal_entry, entries, fill, largest_entry, row_dot
from l2qp.optimality.stopping import SHARE, UNDERFLOW, Terms, fill_terms, least_size, new_terms
from l2qp.problem.cones import first_cone_row, rows_of
from l2qp.problem.data import Data

NEGLIGIBLE = 1e-12  # A multiplier this far below the terms of its column is rounding.


def active_set(data: Data, x: Vector, y: Vector, z: Vector) -> Signs:
    """For each variable and then each row: 1 at its lower side, −1 at its upper one, and 0 if it is not active."""
    held = np.empty(data.n + data.m, np.int8)
    mark_active(data, x, y, z, new_terms(data.n), held)
    return held


@unchecked
@lean_kernel
def mark_exactly_active(data: Data, x: Vector, y: Vector, z: Vector, rows: Mask, bounds: Signs) -> None:
    """As a `Result` has them, for a point that lies exactly on its bounds, and whose idle rows have no multiplier."""
    for i in range(len(y)):
        rows[i] = (y[i] != 0.0) | (not data.I_y[i])
    for j in range(len(x)):
        is_low, is_high = x[j] == data.l[j], x[j] == data.u[j]
        bounds[j] = 1 if is_high and (z[j] < 0.0 or not is_low) else -1 if is_low else 0


@subroutine
def length_of(data: Data, x: Vector) -> float:
    """The size of x. Where x vanishes, it is the shortest length that the data names, or 1 if it names none."""
    largest, least = largest_entry(x), np.inf
    for j in range(len(x)):
        least = least_size(least_size(least, data.l[j]), data.u[j])
    for matrix, side in ((data.Q, data.c), (data.A, data.b)):
        for i in range(len(side)):
            if least > largest and side[i] != 0.0:  # A shorter one would change nothing.
                for p in entries(matrix, i):
                    least = least_size(least, side[i] / matrix.values[p])
    return max(largest, least if least < np.inf else 1.0)


@subroutine
def _price(data: Data, terms: Vector, length: float) -> float:
    """The size of the gradient's terms. Where they vanish, it is the least slope that the data names, or 1."""
    largest, least = largest_entry(terms), np.inf
    for j in range(len(terms)):
        least = least_size(least_size(least, data.c[j]), diagonal_entry(data.Q, j) * length)
    return max(largest, least if least < np.inf else 1.0)


@helper
def _holds_cone(data: Data, x: Vector, y: Vector, head: int, end: int, terms: Vector, length: float) -> bool:
    squares, unit, multiplier = 0.0, UNDERFLOW, 0.0
    for i in range(head, end):
        squares += (row_dot(data.A, i, x) - data.b[i]) ** 2 if i > head else 0.0
        for p in entries(data.A, i):
            j, a = data.A.indices[p], data.A.values[p]
            unit = max(unit, abs(a) * max(abs(x[j]), SHARE * length))
            multiplier = max(multiplier, abs(y[i] * a) / terms[j])
    top = row_dot(data.A, head, x) - data.b[head]
    return multiplier > max((top - np.sqrt(squares)) / max(unit, top), NEGLIGIBLE)


@lean_kernel
def mark_active(data: Data, x: Vector, y: Vector, z: Vector, scratch: Terms, held: Signs) -> None:
    """A constraint is active where its multiplier exceeds its slack, each relative to its own terms.

    All of x, or all of y, may be rounding, and would then look large beside itself. So the data sets a floor for both.
    The size of the terms of each variable's gradient is left in `scratch.Aty`.
    """
    n, m, terms, Q_terms = len(x), len(y), scratch.Aty, scratch.Qx
    fill(held, 0)
    fill_terms(data.A, y, np.inf, terms)
    fill_terms(data.Q, x, np.inf, Q_terms)
    for j in range(n):
        terms[j] += Q_terms[j]
    length = length_of(data, x)
    price = _price(data, terms, length)
    for j in range(n):
        terms[j] += abs(data.c[j]) or SHARE * price
        slack = x[j] - data.l[j] if z[j] > 0 else data.u[j] - x[j]
        if data.l[j] >= data.u[j] or abs(z[j]) / terms[j] > max(slack / max(abs(x[j]), SHARE * length), NEGLIGIBLE):
            held[j] = 1 if z[j] >= 0 else -1
    for i in range(first_cone_row(data.cones, m)):
        slack, unit, multiplier = -data.b[i], UNDERFLOW, 0.0
        for p in entries(data.A, i):
            j, a = data.A.indices[p], data.A.values[p]
            slack += a * x[j]
            unit += abs(a) * max(abs(x[j]), SHARE * length)
            multiplier = max(multiplier, y[i] * abs(a) / terms[j])
        held[n + i] = not data.I_y[i] or multiplier > max(slack / unit, NEGLIGIBLE)
    for k in range(len(data.cones) - 1):
        head, end = rows_of(data.cones, m, k)
        fill(held[n + head : n + end], _holds_cone(data, x, y, head, end, terms, length))
