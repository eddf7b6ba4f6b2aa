"""Makes a whole primal-dual point of some entries of x, as a user who sets a start knows no more than those."""

import numpy as np
import scipy.sparse as sp

from l2qp.jit import Vector
from l2qp.linalg.sparse import without_zeros
from l2qp.problem.cones import head_rows, tail_norms
from l2qp.problem.data import Data
from l2qp.problem.projections import clamp

MAX_DEPTH = 20  # Of auxiliary variables that are defined by one another.
TOUCHING = 1e-5  # A slack below this share of its terms counts as none.
LEAST_SQUARES_STEPS = 200


@np.errstate(all="ignore")
def completed(data: Data, partial: Vector) -> tuple[Vector, Vector]:
    """`partial` is NaN where nothing is known."""
    x = np.where(np.isfinite(partial), partial.clip(data.l, data.u), np.nan)
    for _ in range(MAX_DEPTH):
        if not _fill_defined(_heads_as_rows(data, x), x):
            break
    x = np.where(np.isnan(x), 0.0, x).clip(data.l, data.u)
    return clamp(data, x, _multipliers(data, x))


def _heads_as_rows(data: Data, x: Vector) -> Data:
    """Each head is an inequality once its tail is known. The tails themselves bound nothing."""
    if not data.has_cones:
        return data
    b, heads = data.b.copy(), head_rows(data.cones, data.m)
    b[data.linear_rows :] = -np.inf
    b[heads] = data.b[heads] + tail_norms(data.cones, data.A.dot(x) - data.b)
    return data._replace(b=b, I_y=~data.equalities)


def _fill_defined(data: Data, x: Vector) -> bool:
    """Where one variable of a row is unknown, the row bounds it, and its own cost then places it. In place."""
    A, unknown = without_zeros(data.A).scipy(), np.isnan(x)
    part = A[:, unknown]
    rows = np.flatnonzero((np.diff(part.indptr) == 1) & np.isfinite(data.b))
    columns, a = np.flatnonzero(unknown)[part.indices[part.indptr[rows]]], part.data[part.indptr[rows]]
    bounds, equal = (data.b - A @ np.where(unknown, 0.0, x))[rows] / a, ~data.I_y[rows]
    low, high = data.l.copy(), data.u.copy()
    np.maximum.at(low, columns[equal | (a > 0)], bounds[equal | (a > 0)])
    np.minimum.at(high, columns[equal | (a < 0)], bounds[equal | (a < 0)])
    cheapest = np.where(data.c == 0, 0.0, -data.c / data.Q.scipy().diagonal())
    free_of_cost = (data.c == 0) & (np.diff(data.Q.indptr) == 0)  # An inner epigraph variable, which should be tight.
    cheapest = np.where(free_of_cost, np.where(low > -np.inf, low, high), cheapest).clip(low, high)
    columns = columns[np.isfinite(cheapest[columns])]
    x[columns] = cheapest[columns].clip(data.l[columns], data.u[columns])
    return len(columns) > 0


def _multipliers(data: Data, x: Vector) -> Vector:
    """Of the rows that x touches, by least squares on the gradient of the variables that touch no bound."""
    A, y, least = data.A.scipy(), np.zeros(data.m), TOUCHING * np.abs(x).max()
    linear = _heads_as_rows(data, x)
    rows = ~linear.I_y | (A @ x - linear.b <= TOUCHING * (abs(A) @ (np.abs(x) + least)))
    if data.has_cones:
        rows[data.linear_rows :] = np.repeat(rows[head_rows(data.cones, data.m)], np.diff(data.cones))
    free = np.minimum(x - data.l, data.u - x) > TOUCHING * (np.abs(x) + least)
    if rows.any() and free.any():
        gradient = (data.Q.dot(x) + data.c)[free]
        touched = A[rows][:, free].T
        y[rows] = sp.linalg.lsmr(touched, gradient, atol=1e-12, btol=1e-12, maxiter=LEAST_SQUARES_STEPS)[0]
    if data.has_cones:
        heads = head_rows(data.cones, data.m)
        y[heads] = np.maximum(y[heads], tail_norms(data.cones, y))
    return y
