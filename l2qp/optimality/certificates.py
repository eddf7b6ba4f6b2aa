"""Checks of proofs of infeasibility and unboundedness.

Every test compares a sum with the sizes of its own terms. Rescaling a row, a variable or the objective therefore
changes no verdict, and a small coefficient or a slight curvature counts as much as a large one. A proof that passes
is exact for data that differs entry by entry by a relative `TOLERANCE` at most.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from l2qp.jit import Vector, helper, lean_kernel, portable, subroutine, unsigned
from l2qp.linalg.sparse import Csr, diagonal, entries, multiply_transposed
from l2qp.optimality.lengths import rounding_length
from l2qp.optimality.residuals import is_near, violation
from l2qp.optimality.stopping import ROUNDING, SHARE, UNDERFLOW, Terms, Tolerance, allowed_for, fill_terms, new_terms
from l2qp.optimality.tangents import cone_entries, sum_cone_rows
from l2qp.problem.cones import cone_of_rows, first_cone_row, head_rows, rows_of, tail, tail_norm, tail_norms
from l2qp.problem.data import Data
from l2qp.problem.rotated import rotated_rows, with_u_and_v_rows

Total = Callable[[Any], Any]  # Completes a sum over rows, where other processes hold further ones.

TOLERANCE = 1e-10
CURVATURE = 1e-15  # dᵀQd is second order in the error of d, so it can be held to rounding.
MARGIN = 1e-10  # The decisive sum must stand this far clear of its terms; a one-point feasible set gives 0.
REACH = 1e3  # A proof's own error must not matter even for points this many times as far out as the iterate.
# A contradiction is no proof if it vanishes once each row is widened by this share of its tolerance. The rows are then
# widened by a few times what it takes, which still leaves them within the tolerance.
ALLOWANCE_SHARE, WIDENING = 0.25, 3.0


class Contradiction(NamedTuple):
    """Of the rows combined by some y."""

    value: float  # By how much yᵀAx falls short of yᵀb for every x within the bounds. Not positive if it need not.
    size: float  # Of the terms of that value.
    allowance: float  # How much of it the tolerance and the rounding of the sides could explain.


def _magnitudes(matrix: Csr) -> Csr:
    return matrix._replace(values=np.abs(matrix.values))


@helper
def row_allowance(data: Data, i: int, eps: Tolerance, length: float) -> float:
    """By how much a row may be missed without the problem being infeasible, given the `rounding_length`."""
    largest, side = 0.0, abs(data.b[i])
    for p in entries(data.A, i):
        largest = max(largest, abs(data.A.values[p]))
    tolerated = allowed_for(eps, min(side, largest) if largest else SHARE) + 2 * eps.row_precision * side
    return ALLOWANCE_SHARE * tolerated + length * largest + UNDERFLOW


@lean_kernel
def fill_widths(data: Data, y: Vector, eps: Tolerance, share: float, out: Vector) -> None:
    """This share of its allowance for each row that y uses, and 0 for the others."""
    length = rounding_length(data, eps.absolute)
    for i in range(len(y)):
        out[i] = share * row_allowance(data, i, eps, length) if y[i] else 0.0
    for k in range(len(data.cones) - 1):  # A cone is widened at its head.
        head, end = rows_of(data.cones, len(y), k)
        for i in tail(head, end):
            out[head], out[i] = out[head] + (abs(y[i]) / y[head] * out[i] if y[i] else 0.0), 0.0


@subroutine
def _add_cone(data: Data, y: Vector, head: int, end: int, terms: Terms) -> None:
    """Its rows are summed before they join the others, so that what is left where they cancel keeps its digits.

    Rounding can hide that y is outside the cone, so its head is raised to be sure, unless it lies exactly on an edge.
    """
    A, sums, sizes, norm, count = data.A, terms.Qx, terms.cut_Qx, tail_norm(y, head, end), 0
    for i in tail(head, end):
        count += y[i] != 0.0
    top = norm if count == 1 and y[head] <= (1 + ROUNDING) * norm else (1 + 2 * ROUNDING) * y[head]
    sum_cone_rows(A, head, end, top, y, sums, sizes)
    for p in cone_entries(A, head, end):
        j = unsigned(A.indices[p])
        terms.allowed[j] += sums[j]
        terms.Aty[j] += abs(sums[j]) if p < A.indptr[head + 1] else sizes[j]
        sums[j] = sizes[j] = 0.0  # So each column counts once.


@lean_kernel
def _combine_rows(data: Data, y: Vector, eps: Tolerance, terms: Terms) -> Contradiction:
    """Without the bounds. It writes Aᵀy into `terms.allowed`, and its terms into `terms.Aty`."""
    linear = y[: first_cone_row(data.cones, len(y))]
    multiply_transposed(data.A, linear, terms.allowed)
    fill_terms(data.A, linear, np.inf, terms.Aty)
    length, value, size, allowance = rounding_length(data, eps.absolute), 0.0, 0.0, 0.0
    for i in range(len(y)):
        if y[i]:
            value += data.b[i] * y[i] if y[i] > 0.0 or not data.I_y[i] else -np.inf
            size += abs(data.b[i] * y[i])
            allowance += abs(y[i]) * row_allowance(data, i, eps, length)
    for k in range(len(data.cones) - 1):
        head, end = rows_of(data.cones, len(y), k)
        _add_cone(data, y, head, end, terms)
        value = value if tail_norm(y, head, end) <= (1 + ROUNDING) * y[head] else -np.inf
    return Contradiction(value, size, allowance)


@lean_kernel
def _against_bounds(data: Data, x: Vector, rows: Contradiction, terms: Terms) -> Contradiction:
    """An entry of Aᵀy that is mere rounding needs no bound, and so is not multiplied by the distance of a far one."""
    value, size = rows.value, rows.size
    for j in range(len(x)):
        pull = terms.allowed[j]
        bound = data.u[j] if pull > 0.0 else data.l[j]
        if abs(pull) <= TOLERANCE * terms.Aty[j]:
            value -= abs(pull) * min(REACH * abs(x[j]), abs(bound))
        elif abs(bound) < np.inf:
            value -= pull * bound
            size += abs(bound) * terms.Aty[j]
        else:
            return Contradiction(-np.inf, size, rows.allowance)
    return Contradiction(value, size, rows.allowance)


@portable
def is_proof(found: Contradiction) -> bool:
    return found.value > found.allowance + MARGIN * found.size


@subroutine
def contradiction_of(data: Data, y: Vector, x: Vector, eps: Tolerance, terms: Terms) -> Contradiction:
    """x gives the scale of the variables."""
    return _against_bounds(data, x, _combine_rows(data, y, eps, terms), terms)


def contradiction(data: Data, y: Vector, x: Vector, eps: Tolerance, total: Total = lambda v: v) -> Contradiction:
    """`contradiction_of`, for Python and for rows that are spread over several processes."""
    terms = new_terms(data.n)
    rows = Contradiction._make(map(float, total(_combine_rows(data, y, eps, terms))))
    terms.allowed[:], terms.Aty[:] = total(terms.allowed), total(terms.Aty)
    return _against_bounds(data, x, rows, terms)


def farkas_terms(data: Data, y: Vector) -> tuple[float, float]:
    """For a ray that is still rough: its value, and the largest entry of Aᵀy that no bound takes up."""
    pull, used = data.A.transposed_dot(y), y != 0
    bounds = np.where(pull > 0, data.u, data.l)
    is_bounded = np.isfinite(bounds)
    value = (data.b[used] * y[used]).sum() - (pull[is_bounded] * bounds[is_bounded]).sum()
    return float(value), float(np.abs(pull[~is_bounded]).max(initial=0.0))


def without_far_bounds(data: Data, x: Vector) -> Data:
    l, u = np.where(is_near(data.l, x), data.l, -np.inf), np.where(is_near(data.u, x), data.u, np.inf)
    return data._replace(l=l, u=u)


def within_recession_cone(data: Data, direction: Vector) -> Vector:
    """The direction without the entries that would leave a bound."""
    blocked = ((direction < 0) & (data.l > -np.inf)) | ((direction > 0) & (data.u < np.inf))
    return np.where(blocked, 0.0, direction)


def row_departures(data: Data, moves: Vector) -> Vector:
    """Given A times a direction. A cone has its departure at its head."""
    heads = head_rows(data.cones, data.m)
    departures = np.where(data.b > -np.inf, np.abs(violation(moves, 0.0, data.I_y)), 0.0)
    departures[data.linear_rows :] = 0.0
    departures[heads] = np.maximum(tail_norms(data.cones, moves) - moves[heads], 0.0)
    return departures


def _stays_in_cones(data: Data, moves: Vector, errors: Vector) -> bool:
    """The error of a head excuses only the largest entry of its tail. Near a parabola it would excuse far too much."""
    heads, sizes = head_rows(data.cones, data.m), np.abs(moves)
    sizes[heads] = 0.0
    first = data.linear_rows
    largest = first + np.lexsort((-sizes[first:], cone_of_rows(data.cones, data.m)[first:]))[heads - first]
    top, main, rest = moves[heads], sizes[largest], np.maximum(sizes - errors, 0.0)
    rest[largest] = 0.0
    has_room = tail_norms(data.cones, rest) ** 2 <= np.maximum(top - main, 0.0) * (top + main)
    return bool(((main - errors[largest] <= top + errors[heads]) & has_room).all())


def _keeps_u_and_v(data: Data, direction: Vector) -> bool:
    """Neither of them may fall, however little that is beside the growth of the other."""
    rows = rotated_rows(data)
    A, places = with_u_and_v_rows(data.A, *rows), np.concatenate(rows)
    return bool((A.dot(direction) >= -TOLERANCE * _magnitudes(A).dot(np.abs(direction)))[places].all())


def proves_descent(data: Data, direction: Vector, eps: Tolerance) -> bool:
    """Whether the objective falls without end along the direction, and faster than rounding in c could explain."""
    size = np.abs(direction)
    rounding = MARGIN * np.abs(data.c) + rounding_length(data, eps.absolute) * np.abs(diagonal(data.Q)[0])
    Qd, Q_terms = data.Q.dot(direction), _magnitudes(data.Q).dot(size)
    moves, errors, rows = data.A.dot(direction), TOLERANCE * _magnitudes(data.A).dot(size), data.linear_rows
    return bool(
        np.array_equal(direction, within_recession_cone(data, direction))
        and -(data.c * direction).sum() > (rounding * size).sum()
        and (direction * Qd).sum() <= CURVATURE * (size * Q_terms).sum()
        and (np.abs(Qd) <= TOLERANCE * Q_terms).all()
        and (row_departures(data, moves)[:rows] <= errors[:rows]).all()
        and (not data.has_cones or (_stays_in_cones(data, moves, errors) and _keeps_u_and_v(data, direction)))
    )
