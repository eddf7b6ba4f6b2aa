"""The stopping test: what `optimal` means. docs/method.md states it in full.

The three residuals are maxima over maxima, so one large number anywhere loosens them for every row and column. They
are necessary, and cheap, so they come first. A point that meets them must then pass `kkt_excess`, which holds each row
and each column to its own terms, and the objective to all that is still violated.

Sizes are taken with x cut off at ±1. They shrink with the variables, but do not grow when the origin moves away.
"""

from typing import NamedTuple

import numpy as np

from l2qp.jit import Vector, helper, lean_kernel, subroutine, unchecked, unsigned, vectorized
from l2qp.linalg.sparse import Csr, entries, fill, run_start
from l2qp.optimality.products import Products
from l2qp.problem.data import Data

# Where terms cancel or vanish, this share of them, or of the problem's unit, stands in as their size.
SHARE = 1e-3
ROUNDING = 4e-15  # Of the terms of a sum. No point in double precision can promise less.
SMALL_SIZE, FEW_INEQUALITIES = 1500, 0.1


class Tolerance(NamedTuple):
    absolute: float
    relative: float


class Terms(NamedTuple):
    """Work space for the test, with an entry for each variable."""

    Aty: Vector  # |A|ᵀ|y|
    Qx: Vector  # |Q||x|
    cut_Qx: Vector  # The same, with x cut off at ±1.
    allowed: Vector  # How large the gradient may be.


def new_terms(n: int) -> Terms:
    return Terms(Aty=np.empty(n), Qx=np.empty(n), cut_Qx=np.empty(n), allowed=np.empty(n))


class Unit(NamedTuple):
    """The size of a whole vector, at most 1, and the error that its large entries leave in those that vanish."""

    size: float
    noise: float


@helper
def _allowed(eps: Tolerance, size: float) -> float:
    """The absolute part shrinks with the size, so that it never dwarfs it."""
    return eps.absolute * min(size, 1.0) + eps.relative * size


@helper
def _cancellation(eps: Tolerance) -> float:
    """The share of its terms to which a sum is held when they are far above its size: at most twice the digits."""
    return max(eps.relative**2, ROUNDING)


@helper
def _cut(value: float) -> float:
    return min(max(value, -1.0), 1.0)


@helper
def _least(least: float, value: float) -> float:
    """The least size that is not zero. Nothing that is added to a problem can raise it."""
    return abs(value) if 0.0 < abs(value) < least else least


@vectorized
def _add_sizes(out: Vector, factor: float, v: Vector) -> None:
    for k in range(len(v)):
        out[k] += factor * abs(v[k])


@lean_kernel
def fill_terms(matrix: Csr, v: Vector, most: float, out: Vector) -> None:
    """out = |M|ᵀ·min(|v|, most)."""
    fill(out, 0.0)
    for i in range(len(v)):
        if v[i] != 0.0:
            first, last, factor = matrix.indptr[i], matrix.indptr[i + 1], min(abs(v[i]), most)
            start = run_start(matrix, first, last)
            if start >= 0:
                _add_sizes(out[start:], factor, matrix.values[first:last])
            else:
                for p in entries(matrix, i):
                    out[unsigned(matrix.indices[p])] += abs(matrix.values[p]) * factor


@helper
def _unit(largest: float, least: float, eps: Tolerance) -> Unit:
    size = min(max(largest, least), 1.0)
    noise = min(ROUNDING * largest, (eps.absolute + eps.relative) * max(least, 1.0))
    return Unit(size, _cancellation(eps) * size + noise)


@subroutine
def _length_unit(data: Data, x: Vector, eps: Tolerance) -> Unit:
    """Of x. Where x vanishes, it is the shortest length that the data names."""
    largest, least = 0.0, np.inf
    for j in range(len(x)):
        largest, least = max(largest, abs(x[j])), _least(_least(least, data.l[j]), data.u[j])
    enough = 1.0 if ROUNDING * largest > eps.absolute + eps.relative else largest if largest < 1.0 else np.inf
    for matrix, side in ((data.Q, data.c), (data.A, data.b)):
        for i in range(len(side)):
            if least > enough and side[i] != 0.0:  # A shorter one would change nothing.
                for p in entries(matrix, i):
                    least = _least(least, side[i] / matrix.values[p])
    return _unit(largest, least, eps)


@subroutine
def _price_unit(data: Data, Qx: Vector, pull_terms: Vector, length: float, eps: Tolerance) -> Unit:
    """Of the gradient. Costs that only a bound answers, as that of an idle penalty, cannot raise it."""
    largest, least = 0.0, np.inf
    for j in range(len(Qx)):
        largest, least = max(largest, max(pull_terms[j], abs(Qx[j]))), _least(least, data.c[j])
    for p in range(len(data.Q.values)):
        if least <= largest:  # A smaller one would change nothing.
            break
        least = _least(least, data.Q.values[p] * length)
    return _unit(largest, least, eps)


@subroutine
def _columns(
    data: Data, x: Vector, products: Products, terms: Terms, length: Unit, eps: Tolerance
) -> tuple[float, float, float]:
    """Fill in the terms, given |A|ᵀ|y|.

    Returns the worst excess, the columns' part of the gap, and the gap that is allowed.
    """
    Q_terms, cut_terms = terms.Qx, terms.cut_Qx
    price, largest, quadratic = _price_unit(data, products.Qx, terms.Aty, length.size, eps), 0.0, 0.0
    fill_terms(data.Q, x, np.inf, Q_terms)
    for j in range(len(x)):
        largest = max(largest, abs(x[j]))
        quadratic += x[j] * products.Qx[j] + ROUNDING * abs(x[j]) * Q_terms[j]
    if largest > 1.0:
        fill_terms(data.Q, x, 1.0, cut_terms)
    else:
        cut_terms = Q_terms
    # A singular Q that was computed in single precision can be indefinite, and then has no more digits than that.
    curved_share = 1.0 if quadratic < 0.0 else SHARE
    worst = gap = slopes = all_slopes = curvature = objective = 0.0
    for j in range(len(x)):
        slope, curved, total = products.Qx[j] + data.c[j], cut_terms[j], abs(data.c[j]) + terms.Aty[j] + Q_terms[j]
        size = abs(slope) + terms.Aty[j] + curved_share * curved + (0.0 if data.c[j] else SHARE * price.size)
        terms.allowed[j] = _allowed(eps, size) + _cancellation(eps) * total + price.noise
        gradient, extent = slope - products.Aty[j], min(abs(x[j]), 1.0)
        room = x[j] - data.l[j] if gradient > 0 else data.u[j] - x[j]
        worst = max(worst, abs(gradient) * min(room / length.size, 1.0) / terms.allowed[j])
        harmless = ROUNDING * total + curved_share * _allowed(eps, curved)  # Curvature soon stops so slight a descent.
        gap += max(abs(gradient) - harmless, 0.0) * min(room, max(extent, SHARE * length.size))
        slopes, all_slopes = slopes + abs(slope) * extent, all_slopes + abs(slope * x[j])
        curvature += curved * extent
        objective += (0.5 * products.Qx[j] + data.c[j]) * x[j]
    allowed = _allowed(eps, min(slopes, max(abs(objective), SHARE * all_slopes)))
    return worst, gap, allowed + _cancellation(eps) * (all_slopes + curvature + price.size * length.size)


@subroutine
def _rows(
    data: Data, x: Vector, y: Vector, Ax: Vector, gradients: Vector, length: Unit, eps: Tolerance
) -> tuple[float, float]:
    """The worst excess, and the rows' part of the gap, given the gradient that each column may have."""
    worst = gap = 0.0
    for i in range(len(y)):
        b = data.b[i]
        slack = Ax[i] - b
        if data.I_y[i] and slack >= 0.0 and y[i] == 0.0:
            continue
        terms, cut_sum, cut_terms, smallest, largest, weight = abs(b), 0.0, 0.0, np.inf, 0.0, 0.0
        for p in entries(data.A, i):
            j, a = unsigned(data.A.indices[p]), data.A.values[p]
            terms += abs(a * x[j])
            cut_sum += a * _cut(x[j])
            cut_terms += abs(a * _cut(x[j]))
            smallest, largest = min(smallest, abs(a)), max(largest, abs(a))
            weight = max(weight, abs(a) / gradients[j])
        size = min(abs(cut_sum) + SHARE * cut_terms, abs(b) + SHARE * terms)
        if not largest:  # An empty row has no units, and its side is often the rounding of some other sum.
            size = SHARE
        elif not b:
            size += min(SHARE * smallest * length.size, 1.0)
        noise = _cancellation(eps) * terms + (np.sqrt(smallest * largest) * length.noise if largest else 0.0)
        excess = abs(slack) / (_allowed(eps, size) + noise + 1e-300)
        if data.I_y[i] and slack > 0.0:  # Then it is the multiplier that must be too small for any column to notice.
            excess = min(excess, y[i] * weight * min(slack / (largest * length.size + 1e-300), 1.0))
        worst = max(worst, excess)
        gap += abs(y[i]) * max(abs(slack) - ROUNDING * terms, 0.0)
    return worst, gap


@unchecked
@lean_kernel
def count_inequalities(data: Data) -> int:
    """Rows, and variables with a bound."""
    count = 0
    for j in range(len(data.c)):
        count += (data.l[j] > -np.inf) | (data.u[j] < np.inf)
    for i in range(len(data.b)):
        count += data.I_y[i]
    return count


@unchecked
@lean_kernel
def is_refined(data: Data) -> bool:
    """Whether an answer is taken beyond the tolerance, where that is cheap.

    It is if the problem is small, or has few inequalities, like a fit: no residual shows how ill-conditioned that is.
    """
    size = len(data.c) + len(data.b)
    return size <= SMALL_SIZE or count_inequalities(data) <= FEW_INEQUALITIES * size


@lean_kernel
def kkt_parts(
    data: Data, x: Vector, y: Vector, products: Products, terms: Terms, eps: Tolerance
) -> tuple[float, float, float]:
    """Multiples of what is allowed: for the worst row or column, and for the columns' and the rows' parts of the gap.

    The point keeps its bounds and signs, and its products are finite. `terms.Aty` must be filled in.
    """
    length = _length_unit(data, x, eps)
    worst_column, column_gap, allowed_gap = _columns(data, x, products, terms, length, eps)
    worst_row, row_gap = _rows(data, x, y, products.Ax, terms.allowed, length, eps)
    return max(worst_column, worst_row), column_gap / allowed_gap, row_gap / allowed_gap


@unchecked
@lean_kernel
def kkt_excess(data: Data, x: Vector, y: Vector, products: Products, terms: Terms, eps: Tolerance) -> float:
    """By how many times the point misses the test. At most 1 passes."""
    fill_terms(data.A, y, np.inf, terms.Aty)
    worst, column_gap, row_gap = kkt_parts(data, x, y, products, terms, eps)
    return max(worst, column_gap + row_gap) if column_gap + row_gap < np.inf else np.inf
