"""Whether the stopping test can see a problem's cones in the units that they have.

The test takes all variables to be in like units, and forgives rounding. But the t of x² ≤ t is in the square of x's
units, and beside the 1 in ‖(1 − t, 2x)‖ ≤ 1 + t it may be all rounding. A verdict on such a cone does not count. The
problem is put in units that suit the point, and is judged again.
"""

from typing import NamedTuple

import numpy as np

from l2qp.jit import Indices, Mask, Vector, helper, lean_kernel, subroutine, unchecked, unsigned
from l2qp.linalg.sparse import entries, largest_entry, row_dot
from l2qp.optimality.stopping import UNDERFLOW, Tolerance, cancellation
from l2qp.problem.cones import first_cone_row, rows_of
from l2qp.problem.data import Data
from l2qp.problem.rotated import PLAIN

SAFE_SPREAD = 1e4  # The test's floors cost a cone no digits until its lengths are this many times apart.
IDLE_WORTH = 10.0  # In tolerances of the objective. Cones that are loose or at their tip are worth about one together.


class ConeSizes(NamedTuple):
    """For each cone. The u and the v of a plain one are both its head."""

    u: Vector
    v: Vector
    worth: Vector  # Its multipliers times its rows, without their signs.
    spread: Vector  # The most that u, v and the lengths that its rows name in x are apart, as a ratio.
    is_broken: Mask  # By its own terms.


class Side(NamedTuple):
    """u, v or the norm of r, at a point."""

    value: float
    largest_entry: float
    terms: float
    column: int  # Its variable, if it is nothing but a multiple of one. Otherwise −1.


class Shortfalls(NamedTuple):
    """For each variable that is the smaller side of a cone that the test cannot see: that cone, and what it lacks."""

    cones: Indices
    amounts: Vector


@helper
def _side(data: Data, head: int, partner: int, sign: float, x: Vector) -> Side:
    """The entries cancel before they meet x."""
    A, other, sign = data.A, head if partner == PLAIN else partner, 0.0 if partner == PLAIN else sign
    value, shift = -(data.b[head] + sign * data.b[other]), unsigned(A.indptr[other] - A.indptr[head])
    largest, terms, count, column = 0.0, abs(value), int(value != 0.0), -1
    for p in entries(A, head):
        entry = A.values[p] + sign * A.values[unsigned(p + shift)]
        if entry != 0.0:
            column, count, largest = A.indices[p], count + 1, max(largest, abs(entry))
            value, terms = value + entry * x[column], terms + abs(entry * x[column])
    return Side(value, largest, terms, column if count == 1 else -1)


@helper
def _rest(data: Data, head: int, end: int, partner: int, x: Vector) -> Side:
    A, squares, terms, largest = data.A, 0.0, 0.0, 0.0
    for i in range(head + 1, end):
        if i != partner:
            squares += (row_dot(A, i, x) - data.b[i]) ** 2
            for p in entries(A, i):
                terms, largest = terms + abs(A.values[p] * x[unsigned(A.indices[p])]), max(largest, abs(A.values[p]))
    return Side(np.sqrt(squares), largest, terms, -1)


@helper
def _spread(u: float, v: float, largest_entries: tuple[float, float, float]) -> float:
    longest, shortest, sizes = 0.0, np.inf, (u, v, np.sqrt(u) * np.sqrt(v))
    for k in range(3):
        if largest_entries[k]:
            longest, shortest = (
                max(longest, sizes[k] / largest_entries[k]),
                min(shortest, sizes[k] / largest_entries[k]),
            )
    return max(longest / shortest, u / v, v / u)


@subroutine
def _follow_shortfalls(data: Data, x: Vector, eps: Tolerance, short: Shortfalls, is_broken: Mask) -> None:
    """Such a cone is broken if a bound or a row of that variable is, by its own terms, once it has what it lacks."""
    A, share = data.A, eps.absolute + eps.relative
    for j in range(len(x)):
        if short.cones[j] >= 0 and x[j] + short.amounts[j] > data.u[j] + share * abs(data.u[j]):
            is_broken[short.cones[j]] = True
    for i in range(first_cone_row(data.cones, len(data.b))):
        miss, terms = data.b[i] - row_dot(A, i, x) if data.I_y[i] else 0.0, abs(data.b[i])
        for p in entries(A, i):
            j = unsigned(A.indices[p])
            terms += abs(A.values[p] * x[j])
            miss += -A.values[p] * short.amounts[j] if data.I_y[i] else abs(A.values[p] * short.amounts[j])
        for p in entries(A, i):
            if miss > share * terms and short.cones[unsigned(A.indices[p])] >= 0:
                is_broken[short.cones[unsigned(A.indices[p])]] = True


@unchecked
@lean_kernel
def _measure(
    data: Data, partners: Indices, x: Vector, y: Vector, eps: Tolerance, short: Shortfalls, out: ConeSizes
) -> None:
    length, is_any_short = min(largest_entry(x), 1.0), False
    for k in range(len(partners)):
        (head, end), partner = rows_of(data.cones, len(y), k), partners[k]
        u, v, r = (
            _side(data, head, partner, 1.0, x),
            _side(data, head, partner, -1.0, x),
            _rest(data, head, end, partner, x),
        )
        noise, smaller = cancellation(eps) * (r.terms + r.largest_entry * length), v if u.value > v.value else u
        larger = max(u.value, v.value, r.value, noise, UNDERFLOW)
        # The smaller side counts as no less than what r asks of it. If it is a constant, the other has to grow.
        size = larger if partner == PLAIN else max(smaller.value, max(r.value, noise) ** 2 / larger, UNDERFLOW)
        is_constant = partner != PLAIN and smaller.value > 0.0 and not smaller.largest_entry
        growth = size / smaller.value if is_constant else 1.0
        out.u[k], out.v[k] = (larger * growth, size / growth) if u.value > v.value else (size / growth, larger * growth)
        difference = 0.0 if partner == PLAIN else y[partner]
        out.worth[k] = (abs(y[head] + difference) * out.u[k] + abs(y[head] - difference) * out.v[k]) / 2
        out.spread[k] = _spread(out.u[k], out.v[k], (u.largest_entry, v.largest_entry, r.largest_entry))
        out.is_broken[k] = False
        if partner != PLAIN and out.spread[k] > SAFE_SPREAD:
            lacking = max(max(r.value - noise, 0.0) ** 2 / larger - smaller.value, 0.0)
            if smaller.column >= 0 and smaller.value * x[smaller.column] >= 0.0:
                short.cones[smaller.column], is_any_short = k, True
                short.amounts[smaller.column] = max(short.amounts[smaller.column], lacking / smaller.largest_entry)
            else:
                out.is_broken[k] = lacking > (eps.absolute + eps.relative) * size + cancellation(eps) * smaller.terms
    if is_any_short:
        _follow_shortfalls(data, x, eps, short, out.is_broken)


class Balance(NamedTuple):
    """Of the cones at a point."""

    sizes: ConeSizes
    matters: Mask  # Which of them are broken, or worth more than the tolerance.
    holds: bool  # Whether a verdict counts.


@np.errstate(all="ignore")
def balance_at(data: Data, partners: Indices, x: Vector, y: Vector, objective: float, eps: Tolerance) -> Balance:
    sizes = ConeSizes._make((*np.empty((4, len(partners))), np.empty(len(partners), bool)))
    _measure(data, partners, x, y, eps, Shortfalls(np.full(data.n, -1, np.int32), np.zeros(data.n)), sizes)
    share, whole = eps.absolute + eps.relative, max(sizes.worth.sum(), abs(objective))
    doubts = sizes.worth * np.minimum(sizes.spread * (share / SAFE_SPREAD), 1 / IDLE_WORTH)
    holds = doubts.sum() <= share * whole and not sizes.is_broken.any()
    return Balance(sizes, sizes.is_broken | (sizes.worth > IDLE_WORTH * share * whole / len(partners)), bool(holds))
