"""What the network sees: the scaled problem, moved to a centre and measured in units that make it of order 1."""

from typing import NamedTuple

import numpy as np

from l2qp.jit import Table32, Vector, Vector32, helper, kernel, lean_kernel, unsigned
from l2qp.jit.simd import load, splat32, store
from l2qp.learn.shapes import STATISTICS, WIDTH
from l2qp.linalg.sparse import Csr, entries
from l2qp.optimality.products import fill_products, new_products
from l2qp.problem.data import Data
from l2qp.problem.projections import project

FAR = 1e4  # Costs, sides and bounds are cut off at this many units, which keeps single precision meaningful.
TINY = 1e-30
COST, LOWER, UPPER = 0, 1, 2  # Columns of `terms`. For a row they are b, the floor of y, and +∞.
SUMS = np.eye(WIDTH, dtype=np.float32)[6:]  # The last two features are the sums of A's entries and of their sizes.


class Frame(NamedTuple):
    """The problem in Δx = (x − x₀)/x_unit and Δy = (y − y₀)/y_unit. Tables have a row per variable, then per row.

    A is unchanged, and Q is multiplied by x_unit/y_unit, which leaves ‖Q‖ ≤ 1 as scaling left ‖A‖ ≤ 1.
    """

    x: Vector
    y: Vector
    x_unit: float
    y_unit: float
    terms: Table32
    features: Table32

    def point(self, data: Data, output: Vector32) -> tuple[Vector, Vector]:
        """The point of the scaled problem that an output stands for. An output on a bound lands on it exactly."""
        x, y = np.empty(data.n), np.empty(data.m)
        _decode(data, self, output, x, y)
        return x, y


@lean_kernel
def _decode(data: Data, frame: Frame, output: Vector32, x: Vector, y: Vector) -> None:
    n, terms = len(x), frame.terms
    for j in range(n):
        move = output[j]
        on_lower, on_upper = -FAR < move <= terms[j, LOWER], terms[j, UPPER] <= move < FAR
        x[j] = -np.inf if on_lower else np.inf if on_upper else frame.x[j] + frame.x_unit * move
    for i in range(len(y)):
        move = output[n + i]
        y[i] = 0.0 if -FAR < move <= terms[n + i, LOWER] else frame.y[i] + frame.y_unit * move
    project(data, x, y)


@lean_kernel
def _curvature_bound(Q: Csr) -> float:
    """A bound on ‖Q‖: the largest row sum, or the 1 that scaling ensures."""
    largest = 0.0
    for j in range(Q.columns):
        total = 0.0
        for p in entries(Q, j):
            total += abs(Q.values[p])
        largest = max(largest, total)
    return min(largest, 1.0)


@kernel
def _own_units(data: Data, gradient: Vector, shortfall: Vector, curvature: float) -> tuple[float, float]:
    """x must move about as far as the rows are violated; failing that, as far as its curvature or its box allows."""
    violated = pull = widths = 0.0
    boxed = 0
    for i in range(len(shortfall)):
        violated += max(shortfall[i], 0.0) ** 2 if data.I_y[i] else shortfall[i] ** 2
    for j in range(len(gradient)):
        pull += gradient[j] ** 2 / len(gradient)
        if data.u[j] - data.l[j] < np.inf:
            widths, boxed = widths + (data.u[j] - data.l[j]) ** 2, boxed + 1
    x_unit = np.sqrt(violated / max(len(shortfall), 1))
    if not x_unit > TINY:
        x_unit = np.sqrt(pull) / curvature if curvature > 0 else np.inf
        x_unit = min(x_unit, np.sqrt(widths / boxed)) if boxed else x_unit
    x_unit = x_unit if TINY < x_unit < np.inf else 1.0
    return x_unit, np.sqrt(pull) if pull > 0 else x_unit


@helper
def _cut(v: float) -> float:
    return v if abs(v) == np.inf else min(max(v, -FAR), FAR)


@helper
def _squash(v: float) -> float:
    v = min(max(v, -FAR), FAR)
    return 2 * v / (1 + abs(v))


@lean_kernel
def _describe(data: Data, frame: Frame, gradient: Vector, shortfall: Vector, sums: Table32) -> None:
    n, terms, features = len(gradient), frame.terms, frame.features
    for j in range(n):
        cost = _cut(gradient[j] / frame.y_unit)
        low, high = _cut((data.l[j] - frame.x[j]) / frame.x_unit), _cut((data.u[j] - frame.x[j]) / frame.x_unit)
        terms[j, COST], terms[j, LOWER], terms[j, UPPER] = cost, low, high
        features[j, 0], features[j, 1], features[j, 2] = _squash(cost), _squash(low), _squash(high)
        features[j, 3], features[j, 4] = low > -np.inf, high < np.inf
        for p in entries(data.Q, j):
            if data.Q.indices[p] == j:
                features[j, 5] = data.Q.values[p] * frame.x_unit / frame.y_unit
    for i in range(len(shortfall)):
        k, row, signed, sizes = n + i, splat32(0.0), load(sums, 0), load(sums, 1)
        for p in entries(data.A, i):
            column, value = unsigned(data.A.indices[p]), np.float32(data.A.values[p])
            entry = splat32(value) * signed + splat32(abs(value)) * sizes
            store(features, column, load(features, column) + entry)
            row = row + entry
        store(features, k, row)
        side, total = _cut(shortfall[i] / frame.x_unit), features[k, 6]
        floor = _cut(-frame.y[i] / frame.y_unit) if data.I_y[i] else -np.inf
        terms[k, COST], terms[k, LOWER], terms[k, UPPER] = side, floor, np.inf
        features[k, 0], features[k, 1], features[k, 2] = _squash(side), _squash(floor), min(max(side, -4.0), 4.0)
        features[k, 3], features[k, 4] = data.I_y[i], _squash(side / (abs(total) + 0.01))
        features[k, 5] = 1 / np.sqrt(1.0 + data.A.indptr[i + 1] - data.A.indptr[i])


def frame_at(data: Data, x: Vector, y: Vector, units: tuple[float, float] | None = None) -> Frame:
    """The frame about a point within the bounds. The units default to the size of the residuals there."""
    products = new_products(data.n, data.m)
    fill_products(data, x, y, products)
    gradient, shortfall, curvature = products.Qx + data.c - products.Aty, data.b - products.Ax, _curvature_bound(data.Q)
    x_unit, y_unit = units or _own_units(data, gradient, shortfall, curvature)
    tables = np.empty((data.n + data.m, 3), np.float32), np.zeros((data.n + data.m, WIDTH), np.float32)
    frame = Frame(x, y, x_unit, max(y_unit, curvature * x_unit), *tables)
    _describe(data, frame, gradient, shortfall, SUMS)
    return frame


@lean_kernel
def _statistics(frame: Frame, output: Vector32, out: Vector) -> None:
    n, m, features = len(frame.x), len(frame.y), frame.features
    primal = dual = curvature = bounded = inequalities = cost = slack = aligned = shortness = 0.0
    for j in range(n):
        primal += output[j] ** 2
        cost += abs(features[j, 0])
        bounded += features[j, 3] + features[j, 4]
        curvature += features[j, 5]
    for k in range(n, n + m):
        dual += output[k] ** 2
        inequalities += features[k, 3]
        slack += frame.terms[k, COST] ** 2
        aligned += abs(features[k, 6]) / (features[k, 7] + TINY)
        shortness += features[k, 5]
    out[0], out[1], out[2] = 1.0, 0.5 * np.log(1e-4 + primal / n), 0.5 * np.log(1e-4 + dual / n)
    out[3], out[4], out[5] = np.log(1e-3 + curvature / n), np.log((m + 1) / n), bounded / n
    out[6], out[7] = inequalities / (m + 1), cost / n
    out[8], out[9], out[10] = 0.5 * np.log1p(slack / (m + 1)), aligned / (m + 1), np.log((shortness + 1) / (m + 1))


def statistics(frame: Frame, output: Vector32, usual_weight: float) -> Vector:
    """Pooled over the features and the network's output; log(ω·x_unit/y_unit) is linear in them."""
    out = np.empty(STATISTICS)
    _statistics(frame, output, out)
    out[-1] = np.log(min(max(usual_weight * frame.x_unit / frame.y_unit, 1 / FAR), FAR))
    return out
