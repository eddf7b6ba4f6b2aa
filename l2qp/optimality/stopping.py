"""The stopping test: what `optimal` means. docs/stopping-test.md states it in full.

The three residuals are maxima over maxima, so one large number anywhere loosens them for every row and column. They
are necessary, and cheap, so they come first. A point that meets them must then pass `kkt_excess`, which holds each row
and each column to its own terms, and the objective to all that is still violated.

Sizes are taken with x cut off at ±1. They shrink with the variables, but do not grow when the origin moves away. The
allowance for rounding is taken with x cut off at the reach of the data, so it does not grow when the point drifts.
"""

from typing import NamedTuple

import numpy as np

from l2qp.jit import Vector, helper, lean_kernel, portable, subroutine, unchecked, unsigned, vectorized
from l2qp.linalg.sparse import Csr, diagonal_entry, entries, fill, run_end
from l2qp.optimality.lengths import HEADROOM, reach
from l2qp.optimality.products import Products
from l2qp.optimality.tangents import RowSizes, cancel_in_heads, combine_rows, cone_entries, row_sizes, tangent_sizes
from l2qp.problem.cones import first_cone_row, rows_of, tail_dot, tail_norm
from l2qp.problem.data import Data

# Where terms cancel or vanish, this share of them, or of the problem's unit, stands in as their size.
SHARE = 1e-3
ROUNDING = 4e-15  # Of the terms of a sum. No point in double precision can promise less.
EPSILON = 2.0**-53
UNDERFLOW = 1e-300  # Nothing is held to less, as smaller numbers have too few digits.
SMALL_SIZE, FEW_INEQUALITIES = 1500, 0.1


class Tolerance(NamedTuple):
    absolute: float
    relative: float
    row_precision: float = ROUNDING  # Of the numbers in A and b, which may have been stored in single precision.
    resolution: float = 0.0  # An error in x that is forgiven outright. It is 0 in the strict test.


class Terms(NamedTuple):
    """Work space for the test, with an entry for each variable."""

    Aty: Vector  # |A|ᵀ|y|
    Qx: Vector  # |Q||x|
    cut_Qx: Vector  # The same, with x cut off at ±1.
    allowed: Vector  # How large the gradient may be.
    slacks: Vector  # Ax − b, with an entry for each row if there are cones.


def new_terms(n: int, m: int = 0) -> Terms:
    return Terms(Aty=np.empty(n), Qx=np.empty(n), cut_Qx=np.empty(n), allowed=np.empty(n), slacks=np.empty(m))


class Unit(NamedTuple):
    """Of a whole vector: x, or the gradient."""

    size: float  # At most 1.
    noise: float  # The error that its large entries leave in those that vanish.
    reach: float  # No entry counts as larger.
    is_exceeded: bool  # Whether some entry is.


@helper
def at_resolution(eps: Tolerance, resolution: float) -> Tolerance:
    return Tolerance(eps.absolute, eps.relative, eps.row_precision, resolution)


@helper
def allowed_for(eps: Tolerance, size: float) -> float:
    """The absolute part shrinks with the size, so that it never dwarfs it."""
    return eps.absolute * min(size, 1.0) + eps.relative * size


@portable
def cancellation(eps: Tolerance) -> float:
    """The share of its terms to which a sum is held when they are far above its size: at most twice the digits."""
    return max(eps.relative**2, ROUNDING)


@helper
def least_size(least: float, value: float) -> float:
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
            end = run_end(matrix, first, last)
            if end > first:
                _add_sizes(out[matrix.indices[first] :], factor, matrix.values[first:end])
            for p in range(unsigned(end), unsigned(last)):
                out[unsigned(matrix.indices[p])] += abs(matrix.values[p]) * factor


@helper
def _unit(largest: float, least: float, is_exceeded: bool, eps: Tolerance) -> Unit:
    size = min(max(max(largest, least), UNDERFLOW), 1.0)
    noise = min(ROUNDING * largest, (eps.absolute + eps.relative) * max(least, 1.0))
    return Unit(size=size, noise=cancellation(eps) * size + noise, reach=largest, is_exceeded=is_exceeded)


@subroutine
def _length_unit(data: Data, x: Vector, y: Vector, products: Products, eps: Tolerance) -> Unit:
    """Of x. Where x vanishes, it is the shortest length that the data names."""
    largest, least = 0.0, np.inf
    for j in range(len(x)):
        largest = max(largest, abs(x[j]))
        least = least_size(least_size(least, data.l[j]), data.u[j])
    size, largest = largest, reach(data, x, y, products, largest)
    enough = 1.0 if ROUNDING * largest > eps.absolute + eps.relative else largest if largest < 1.0 else np.inf
    for matrix, side in ((data.Q, data.c), (data.A, data.b)):
        for i in range(len(side)):
            if least > enough and side[i] != 0.0:  # A shorter one would change nothing.
                for p in entries(matrix, i):
                    least = least_size(least, side[i] / matrix.values[p])
    return _unit(largest, least, size > largest, eps)


@subroutine
def _price_unit(data: Data, Qx: Vector, Aty_terms: Vector, length: float, eps: Tolerance) -> Unit:
    """Of the gradient. Costs that only a bound answers, as that of an idle penalty, cannot raise it."""
    largest, least = 0.0, np.inf
    for j in range(len(Qx)):
        largest = max(largest, max(Aty_terms[j], abs(Qx[j])))
        least = least_size(least, data.c[j])
    for p in range(len(data.Q.values)):
        if least <= largest:  # A smaller one would change nothing.
            break
        least = least_size(least, data.Q.values[p] * length)
    return _unit(largest, least, False, eps)


@subroutine
def _least_curvature(Q: Csr) -> float:
    least = np.inf
    for j in range(Q.columns):
        least = least_size(least, diagonal_entry(Q, j))
    return least if least < np.inf else 0.0


@subroutine
def _columns(
    data: Data, x: Vector, products: Products, terms: Terms, length: Unit, eps: Tolerance
) -> tuple[float, float, float]:
    """Fill in the terms, given |A|ᵀ|y|. Returns the worst excess, the columns' part of the gap, and the allowed gap."""
    price, cut = _price_unit(data, products.Qx, terms.Aty, length.size, eps), min(length.reach, 1.0)
    fill_terms(data.Q, x, length.reach, terms.Qx)
    cut_Qx = terms.Qx
    if length.reach > 1.0:
        cut_Qx = terms.cut_Qx
        fill_terms(data.Q, x, cut, cut_Qx)
    quadratic = 0.0
    for j in range(len(x)):
        quadratic += x[j] * products.Qx[j] + ROUNDING * abs(x[j]) * terms.Qx[j]
    # A singular Q that was computed in single precision can be indefinite, and then has no more digits than that.
    curved_share = 1.0 if quadratic < 0.0 else SHARE
    least_curvature = _least_curvature(data.Q) if eps.resolution else 0.0
    worst = gap = slopes = all_slopes = curvature = objective = 0.0
    for j in range(len(x)):
        slope, all_terms = products.Qx[j] + data.c[j], abs(data.c[j]) + terms.Aty[j] + terms.Qx[j]
        size = abs(slope) + terms.Aty[j] + curved_share * cut_Qx[j] + (0.0 if data.c[j] else SHARE * price.size)
        forgiven = eps.resolution * max(diagonal_entry(data.Q, j), least_curvature) if eps.resolution else 0.0
        terms.allowed[j] = allowed_for(eps, size) + cancellation(eps) * all_terms + price.noise + forgiven + UNDERFLOW
        gradient, extent = slope - products.Aty[j], min(abs(x[j]), cut)
        to_bound = max((x[j] - data.l[j] if gradient > 0 else data.u[j] - x[j]) - eps.resolution, 0.0)
        worst = max(worst, abs(gradient) * min(to_bound / length.size, 1.0) / terms.allowed[j])
        # Curvature soon stops a slight descent.
        harmless = ROUNDING * all_terms + curved_share * allowed_for(eps, cut_Qx[j]) + forgiven
        gap += max(abs(gradient) - harmless, 0.0) * min(to_bound, max(extent, SHARE * length.size))
        slopes += abs(slope) * extent
        all_slopes += abs(slope) * min(abs(x[j]), length.reach)
        curvature += cut_Qx[j] * extent
        objective += (0.5 * products.Qx[j] + data.c[j]) * x[j]
    allowed = allowed_for(eps, min(slopes, max(abs(objective), SHARE * all_slopes)))
    return worst, gap, allowed + cancellation(eps) * (all_slopes + curvature + price.size * length.size) + UNDERFLOW


@helper
def _rounding_beyond(data: Data, i: int, x: Vector, reach: float) -> float:
    total = 0.0
    for p in entries(data.A, i):
        total += abs(data.A.values[p]) * max(abs(x[unsigned(data.A.indices[p])]) - reach, 0.0)
    return EPSILON * total


@helper
def _noise(row: RowSizes, length: Unit, eps: Tolerance) -> float:
    noise = max(cancellation(eps), eps.row_precision) * row.terms
    return noise + (np.sqrt(row.smallest * row.largest) * length.noise if row.largest else 0.0) + UNDERFLOW


@helper
def _allowed_miss(row: RowSizes, has_side: bool, length: Unit, eps: Tolerance) -> float:
    size = min(abs(row.cut_sum) + SHARE * row.cut_terms, row.side + SHARE * row.terms)
    if not row.largest:  # An empty row has no units, and its side is often the rounding of some other sum.
        size = SHARE
    elif not has_side:
        size += min(SHARE * row.smallest * length.size, 1.0)
    return allowed_for(eps, size) + _noise(row, length, eps)


@subroutine
def _rows(
    data: Data, x: Vector, y: Vector, Ax: Vector, gradients: Vector, length: Unit, eps: Tolerance
) -> tuple[float, float]:
    """The worst excess, and the rows' part of the gap, given the gradient that each column may have."""
    worst = gap = 0.0
    for i in range(first_cone_row(data.cones, len(y))):
        b = data.b[i]
        slack = Ax[i] - b
        if (
            length.is_exceeded and b > -np.inf
        ):  # Far enough out, rounding hides a violation. That counts against the point.
            hidden = _rounding_beyond(data, i, x, length.reach)
            slack = slack - hidden if data.I_y[i] else abs(slack) + hidden
        if data.I_y[i] and slack >= 0.0 and y[i] == 0.0:
            continue
        row = row_sizes(data, i, x, length.reach)
        largest, miss = row.largest, max(abs(slack) - eps.resolution * row.largest, 0.0)
        excess = miss / _allowed_miss(row, b != 0.0, length, eps)
        if data.I_y[i] and slack > 0.0 and excess > worst:  # Then its multiplier may be too small to be noticed.
            weight = 0.0
            for p in entries(data.A, i):
                weight = max(weight, abs(data.A.values[p]) / gradients[unsigned(data.A.indices[p])])
            excess = min(excess, y[i] * weight * min(miss / (largest * length.size + UNDERFLOW), 1.0))
        worst = max(worst, excess)
        if data.I_y[i] and slack > 0.0:  # Rounding in the multiplier of a loose row must not open the gap.
            miss = min(miss, HEADROOM * largest * max(length.size, length.reach))
        gap += abs(y[i]) * max(miss - eps.row_precision * row.terms, 0.0)
    return worst, gap


@subroutine
def _cones(
    data: Data, x: Vector, y: Vector, Ax: Vector, terms: Terms, length: Unit, eps: Tolerance
) -> tuple[float, float]:
    """As `_rows`. Each cone must hold as the row that touches it does.

    The rows that the multipliers make must be tight, each by its own size, in the root mean square. On a curved
    boundary no step lands on the right face, so the worst of many lags long after the objective has settled.
    """
    worst, gap, squares, priced, s, scratch = 0.0, 0.0, 0.0, 0, terms.slacks, terms.Qx
    for k in range(len(data.cones) - 1):
        (head, end), hidden = rows_of(data.cones, len(y), k), 0.0
        for i in range(head, end):
            s[i] = Ax[i] - data.b[i]
            hidden += _rounding_beyond(data, i, x, length.reach) if length.is_exceeded else 0.0
        norm, price = tail_norm(s, head, end), y[head]
        slack = s[head] - norm - hidden
        if slack >= 0.0 and price == 0.0:
            continue
        row, all_terms, all_sides = tangent_sizes(data, k, x, s, norm, length.reach, scratch)
        forgiven = eps.row_precision * all_terms + eps.resolution * row.largest
        allowed = _allowed_miss(row, row.side > SHARE * all_sides, length, eps)
        if eps.resolution and s[head] <= forgiven + _noise(row, length, eps):  # It leaves no room that rounding shows.
            worst = max(worst, (-slack - forgiven) / allowed)
        else:
            own = allowed_for(eps, norm) + _noise(row, length, eps)
            worst = max(worst, (-slack - eps.row_precision * all_terms) / min(allowed, own))
        if price > 0.0:
            miss = abs(slack) + norm + tail_dot(y, s, head, end) / price - forgiven
            gap += price * max(miss, 0.0)
            excess = miss / (allowed + allowed_for(eps, row.terms))
            if excess > 1.0:  # Then its multipliers may be too small to be noticed.
                combine_rows(data.A, head, end, y, 1 / price, scratch)
                weight = largest = 0.0
                for p in cone_entries(data.A, head, end):
                    j = unsigned(data.A.indices[p])
                    weight, largest = max(weight, abs(scratch[j]) / terms.allowed[j]), max(largest, abs(scratch[j]))
                excess = min(excess, price * weight * min(miss / (largest * length.size + UNDERFLOW), 1.0))
            squares, priced = squares + max(excess, 0.0) ** 2, priced + 1
    return max(worst, np.sqrt(squares / max(priced, 1))), gap


@unchecked
@lean_kernel
def count_inequalities(data: Data) -> int:
    """Rows, variables with a bound, and the rows of cones."""
    count = int(data.cones[-1])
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
    length = _length_unit(data, x, y, products, eps)
    worst_column, column_gap, allowed_gap = _columns(data, x, products, terms, length, eps)
    worst_row, row_gap = _rows(data, x, y, products.Ax, terms.allowed, length, eps)
    worst_cone, cone_gap = _cones(data, x, y, products.Ax, terms, length, eps)
    if len(data.cones) > 1 and eps.resolution >= eps.absolute:  # The last resort. A square is then off by as much.
        allowed_gap += eps.resolution**2
    return max(worst_column, worst_row, worst_cone), column_gap / allowed_gap, (row_gap + cone_gap) / allowed_gap


@unchecked
@lean_kernel
def kkt_excess(data: Data, x: Vector, y: Vector, products: Products, terms: Terms, eps: Tolerance) -> float:
    """By how many times the point misses the test. At most 1 passes."""
    fill_terms(data.A, y, np.inf, terms.Aty)
    cancel_in_heads(data, y, cancellation(eps) / (eps.absolute + eps.relative), terms.Aty, terms.Qx, terms.cut_Qx)
    worst, column_gap, row_gap = kkt_parts(data, x, y, products, terms, eps)
    return max(worst, column_gap + row_gap) if column_gap + row_gap < np.inf else np.inf


@unchecked
@lean_kernel
def violation_excess(data: Data, x: Vector, no_multipliers: Vector, products: Products, eps: Tolerance) -> float:
    """By how many times the worst of the linear rows is violated beyond what the test allows."""
    length = _length_unit(data, x, no_multipliers, products, eps)
    return _rows(data, x, no_multipliers, products.Ax, x[:0], length, eps)[0]
