"""The lengths, in the units of x, that a problem's data names. They set the two ends of the scale of a verdict."""

import numpy as np

from l2qp.jit import Vector, helper, lean_kernel, subroutine, unchecked, unsigned
from l2qp.linalg.sparse import diagonal_entry, entries, largest_entry
from l2qp.optimality.products import Products, gradient_at
from l2qp.problem.data import Data

LONGEST = 1e4  # A far bound must not excuse a miss, so longer lengths count as this.
SUM_ROUNDING = 1e-13  # What the caller's own sums may have lost, relative to the longest length.
ROUNDING_SHARE = (1e-5, 0.1)  # Of eps_abs: the least and the most that is put down to such rounding.
RESOLUTION = 10.0  # In rounding lengths: the error in x that is forgiven once the strict test has proved out of reach.
HEADROOM = 1e3  # A solution may well be this many times as large as the lengths that force it.
TOUCHING = 0.1  # A constraint is near a point if its slack is below this share of its side.


@unchecked
@lean_kernel
def longest_length(data: Data) -> float:
    """Of those that the bounds and the sides name, up to `LONGEST`."""
    length = 0.0
    for j in range(len(data.c)):
        for bound in (data.l[j], data.u[j]):
            length = max(length, abs(bound)) if abs(bound) < np.inf else length
    for i in range(len(data.b)):
        if length < LONGEST and 0.0 < abs(data.b[i]) < np.inf:
            for p in entries(data.A, i):
                length = max(length, abs(data.b[i] / data.A.values[p])) if data.A.values[p] else length
    return min(length, LONGEST)


@unchecked
@lean_kernel
def rounding_length(data: Data, eps_abs: float) -> float:
    """A side this short may be the rounding of a zero, as in the last steps of a controller or an SQP method."""
    least, most = ROUNDING_SHARE
    return min(max(least * eps_abs, SUM_ROUNDING * longest_length(data)), most * eps_abs)


@helper
def _forcing_bound(data: Data, x: Vector, products: Products, j: int) -> float:
    """The size of a bound that excludes zero, or that holds the variable back."""
    bound = data.l[j] if gradient_at(data, products, j) > 0.0 else data.u[j]
    holds_back = gradient_at(data, products, j) != 0.0 and abs(bound - x[j]) < TOUCHING * abs(bound)
    return max(max(data.l[j], -data.u[j]), abs(bound) if holds_back else 0.0)


@subroutine
def reach(data: Data, x: Vector, y: Vector, products: Products, largest: float) -> float:
    """How large the data lets a solution be, or `largest`, the size of x, if that is no more.

    Only what forces x away from zero counts: bounds and rows that exclude zero or hold the point back, and a pull
    against a curvature. Along a direction that none of them sees, a point can drift any distance for no reason.
    """
    enough, forced = largest / HEADROOM, 0.0
    for j in range(len(x)):
        curvature = diagonal_entry(data.Q, j)
        forced = max(forced, _forcing_bound(data, x, products, j))
        forced = max(forced, abs(products.Qx[j]) / curvature) if curvature > 0.0 else forced
        if forced >= enough:
            return largest
    for i in range(len(y)):
        b = data.b[i]
        holds_back = y[i] != 0.0 and abs(products.Ax[i] - b) < TOUCHING * abs(b)
        if b > 0.0 or not data.I_y[i] or holds_back:
            for p in entries(data.A, i):
                if data.A.values[p]:
                    forced = max(forced, min(abs(b / data.A.values[p]), abs(x[unsigned(data.A.indices[p])])))
            if forced >= enough:
                return largest
    return HEADROOM * forced if forced else min(largest, 1.0)


@lean_kernel
def is_adrift(data: Data, x: Vector, y: Vector, products: Products) -> bool:
    """Whether x is larger than anything in the data accounts for."""
    largest = largest_entry(x)
    return reach(data, x, y, products, largest) < largest
