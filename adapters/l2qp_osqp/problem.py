"""A problem as OSQP holds it, min ½xᵀPx + qᵀx with l ≤ Ax ≤ u, and the canonical parts that follow from it."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from l2qp.errors import ProblemError
from l2qp.hosts import ranges
from l2qp.hosts.ranges import Gather, Layout
from l2qp.inputs.arrays import as_bound, as_matrix, as_vector
from l2qp.jit import Mask, Vector
from l2qp.problem.data import uncrossed
from l2qp.problem.qp import as_cost
from l2qp.reduce.softening import Penalty

Parts = dict[str, Any]  # Arguments of `Solver.update`.

NO_KINDS = np.empty(0, bool)


class Problem(NamedTuple):
    """An update makes a new one, so a refused update changes nothing. `Px` and `A` list their entries by columns."""

    Px: Vector
    hessian: Gather
    A: sp.coo_array
    l: Vector
    u: Vector
    layout: Layout
    rows: Gather
    I_y: Mask
    penalty: Penalty | None = None  # For each row, if some are soft.
    kept: Mask | None = None  # The rows that must not become bounds.


def _by_columns(matrix: Any, name: str, n: int) -> sp.coo_array:
    """A copy that keeps explicit zeros, as they hold the places of later values."""
    checked = as_matrix(matrix, name, n)
    columns = sp.csc_array(matrix if sp.issparse(matrix) and checked.rows else checked.scipy(), dtype=float, copy=True)
    columns.sort_indices()
    return columns.tocoo()


def set_up(P: Any, q: Any, A: Any, l: Any, u: Any) -> tuple[Problem, Parts]:
    if q is None and (shapes := [np.shape(matrix) for matrix in (P, A) if np.ndim(matrix)]):
        q = np.zeros(shapes[0][-1])
    n = len(cost := as_cost(q, "q"))
    upper, rows = _by_columns(sp.csc_array((n, n)) if P is None else P, "P", n), _by_columns(A, "A", n)
    if upper.shape != (n, n):
        raise ProblemError(f"P has shape {upper.shape}, but it must be {(n, n)}: one row per entry of q")
    if (m := rows.shape[0]) and l is None and u is None:
        raise ProblemError("A is given without l or u")
    kept = upper.row <= upper.col
    i, j = upper.row[kept], upper.col[kept]
    sources = np.r_[np.arange(len(i)), np.flatnonzero(i < j)]
    hessian = Gather.of(np.r_[i, j[i < j]], np.r_[j, i[i < j]], sources, np.ones(len(sources)), (n, n))
    low, high = _side(l, "l", as_bound(None, "l", m, -np.inf)), _side(u, "u", as_bound(None, "u", m, np.inf))
    layout, gather = ranges.lay_out(rows, low, high)
    problem = Problem(upper.data[kept], hessian, rows, low, high, layout, gather, NO_KINDS)
    parts = {"Q": hessian.matrix(problem.Px), "c": cost, "A": problem.rows.matrix(rows.data)}
    return _with_sides(problem, parts), parts


def updated(old: Problem, q: Any, l: Any, u: Any, Px: Any, Px_idx: Any, Ax: Any, Ax_idx: Any) -> tuple[Problem, Parts]:
    """The parts are those that have changed."""
    new, parts = old, dict[str, Any]()
    if q is not None:
        parts["c"] = as_vector(q, "q", old.A.shape[1], "one per variable")
    if Px is not None or Px_idx is not None:
        new = new._replace(Px=_with_values(old.Px, Px, Px_idx, "Px", "the upper triangle of P"))
        parts["Q"] = new.hessian.matrix(new.Px)
    if l is not None or u is not None:
        new = new._replace(l=_side(l, "l", old.l), u=_side(u, "u", old.u))
    if Ax is not None or Ax_idx is not None:
        A = sp.coo_array((_with_values(old.A.data, Ax, Ax_idx, "Ax", "A"), old.A.coords), shape=old.A.shape)
        variable, entry = ranges.bounding_rows(A, old.kept)
        new = new._replace(A=A, layout=old.layout._replace(entry=entry))
        new = new if np.array_equal(variable, old.layout.variable) else _laid_out_again(new)
        parts["A"] = new.rows.matrix(A.data)
    return _with_sides(new, parts) if l is not None or u is not None or "A" in parts else new, parts


def _side(value: Any, name: str, old: Vector) -> Vector:
    return old if value is None else as_vector(value, name, len(old), "one per row of A", True)


def _with_values(old: Vector, values: Any, places: Any, name: str, matrix: str) -> Vector:
    if places is None or (not np.size(places) and np.size(values)):  # Version 0.6 passes an empty array for none.
        return as_vector(values, name, len(old), f"one per stored entry of {matrix}")
    places = as_vector(places, f"{name}_idx")
    if not ((places == places.round()) & (places >= 0) & (places < len(old))).all():
        raise ProblemError(f"{name}_idx must hold whole numbers below {len(old)}, the stored entries of {matrix}")
    new = old.copy()
    new[places.astype(int)] = as_vector(values, name, len(places), f"one per entry of {name}_idx")
    return new


def _laid_out_again(problem: Problem) -> Problem:
    layout, rows = ranges.lay_out(problem.A, problem.l, problem.u, problem.layout, problem.kept)
    return problem._replace(layout=layout, rows=rows, I_y=NO_KINDS)


def _with_new_rows(problem: Problem, parts: Parts) -> Problem:
    """Adds to the parts."""
    problem = _laid_out_again(problem)
    parts["A"] = problem.rows.matrix(problem.A.data)
    return _with_sides(problem, parts)


def laid_out_with(problem: Problem, kept: Mask | None) -> tuple[Problem, Parts]:
    parts = dict[str, Any]()
    return _with_new_rows(problem._replace(kept=kept), parts), parts


def softened(problem: Problem, penalty: Penalty | None) -> tuple[Problem, Parts]:
    """Bounds are always hard, so a soft row stays a row."""
    each = penalty.for_rows(len(problem.l)) if penalty else None
    return laid_out_with(problem._replace(penalty=each), each.is_soft if each else None)


def _uncrossed(problem: Problem) -> Problem:
    """Sides that cross by a rounding are an equality."""
    l, u = uncrossed(problem.l, problem.u), problem.u
    if (crossed := l > u).any():
        i = np.argmax(crossed)
        raise ProblemError(f"l exceeds u at index {i}: {l[i]} > {u[i]}. Update both in one call")
    return problem._replace(l=l)


def _with_sides(problem: Problem, parts: Parts) -> Problem:
    """Adds to the parts."""
    sides, verdict = ranges.sides_for(problem.layout, problem.rows.shape, problem.l, problem.u, problem.I_y)
    if verdict == ranges.CROSSED:
        return _with_sides(_uncrossed(problem), parts)
    if verdict == ranges.NEEDS_ROW:
        return _with_new_rows(problem, parts)
    parts["b"], parts["l"], parts["u"], kinds = sides
    if verdict == ranges.FITS and "A" not in parts:
        return problem
    parts["I_y"] = kinds
    return problem._replace(I_y=kinds)


def _for_canonical_rows(problem: Problem, at_lower: Vector, at_upper: Vector) -> Vector:
    out, (lower, upper) = np.empty(problem.rows.shape[0] + 1), problem.layout[:2]  # Absent rows land in the last entry.
    out[lower], out[upper] = at_lower, at_upper
    return out[:-1]


def canonical_multipliers(problem: Problem, y: Vector) -> Vector:
    return _for_canonical_rows(problem, -y, y)


def canonical_penalty(problem: Problem) -> Penalty | None:
    if (penalty := problem.penalty) is None:
        return None
    return Penalty(*(_for_canonical_rows(problem, each, each) for each in (penalty.price, penalty.curvature)))


def violations(problem: Problem, x: Vector) -> tuple[Vector, Vector]:
    """Ax, and how far each entry lies outside its range."""
    Ax = np.atleast_1d(problem.A @ x)
    return Ax, np.abs(Ax - Ax.clip(problem.l, problem.u))
