"""Semismooth Newton steps: guess the active set from the point, and solve the equations of that face.

With the right guess one step gives the exact answer, so a better start means fewer factorisations, and smaller ones.
A proximal term in proportion to the error keeps degenerate faces solvable.
"""

from typing import NamedTuple

import numpy as np

from l2qp.jit import Mask, Vector, helper, lean_kernel, unchecked
from l2qp.linalg.system import System
from l2qp.optimality.products import Products, fill_products, gradient_at, new_products
from l2qp.problem.data import Data

REGULARIZATION_PER_ERROR = 1e-3
REGULARIZATION_RANGE = (1e-9, 1e-2)
STALE = 1e3  # Factors with this many times the wanted proximal term are not used for an exact step.
RETRIES = 3  # Each with a hundred times the proximal term.
TOLERANCE = 1e-10
ROUNDING = 1e-15
FROZEN = 1e40  # A diagonal entry that pins its unknown, when the system of the whole problem stands in for the face's.


class Step(NamedTuple):
    point: Vector  # [x; y]
    products: Products
    side: Vector  # The right-hand side of the Newton system.
    weights: Vector  # Of its entries, in the norm that refinement minimises.


class Face(NamedTuple):
    """A guess of the active set. The points that keep these constraints active form a face of the feasible set."""

    lower: Mask  # Variables at their lower bound.
    upper: Mask
    rows: Mask  # Active rows.

    @property
    def free(self) -> Mask:
        return ~(self.lower | self.upper)

    def distance(self, other: "Face") -> int:
        return sum(int(np.count_nonzero(mine != theirs)) for mine, theirs in zip(self, other, strict=True))


@unchecked
@lean_kernel
def _guess(data: Data, x: Vector, y: Vector, products: Products, weight: float, face: Face) -> float:
    """Mark what a projected gradient step would make active. Returns that step's length relative to the point."""
    moved = size = 0.0
    fill_products(data, x, y, products)
    Ax = products.Ax
    for j in range(len(x)):
        trial = x[j] - gradient_at(data, products, j) / weight
        face.lower[j], face.upper[j] = trial <= data.l[j], trial >= data.u[j]
        moved += (min(max(trial, data.l[j]), data.u[j]) - x[j]) ** 2
        size += x[j] ** 2
    for i in range(len(y)):
        face.rows[i] = not data.I_y[i] or y[i] + weight * (data.b[i] - Ax[i]) > 0
        moved += (data.b[i] - Ax[i] if face.rows[i] else y[i] / weight) ** 2
        size += (y[i] / weight) ** 2
    return (moved / (size + moved + 1e-300)) ** 0.5


@unchecked
@lean_kernel
def _pose(data: Data, step: Step, face: Face, weight: float, whole: bool) -> tuple[int, float]:
    """Move the point onto the face, and write the right-hand side and its weights, without the gaps unless `whole`.

    Returns their length, and the rounding noise in the weighted residual.
    """
    n, point, count, terms, sides = len(data.c), step.point, 0, 0.0, 0.0
    Qx, Aty, Ax = step.products.Qx, step.products.Aty, step.products.Ax
    for j in range(n):
        point[j] = data.u[j] if face.upper[j] else data.l[j] if face.lower[j] else point[j]
    for i in range(len(data.b)):
        point[n + i] *= face.rows[i]
    fill_products(data, point[:n], point[n:], step.products)
    for k in range(len(point)):
        if _is_unknown(face, k):
            side = Aty[k] - Qx[k] - data.c[k] if k < n else data.b[k - n] - Ax[k - n]
            term, scale = (abs(Qx[k]) + abs(Aty[k]), 1 / weight) if k < n else (Ax[k - n], weight)
            step.side[count], step.weights[count] = side, scale
            count, terms, sides = count + 1, terms + scale * term * term, sides + scale * side * side
        elif whole:
            step.side[count] = step.weights[count] = 0.0
            count += 1
    return count, ROUNDING * np.sqrt(max(terms, sides))


@helper
def _is_unknown(face: Face, k: int) -> bool:
    return not (face.lower[k] or face.upper[k]) if k < len(face.lower) else face.rows[k - len(face.lower)]


@unchecked
@lean_kernel
def _fill_shifts(face: Face, whole: bool, primal: float, dual: float, out: Vector) -> None:
    n, count = len(face.lower), 0
    for k in range(n + len(face.rows)):
        if whole or _is_unknown(face, k):
            out[count] = (1 if k < n else -1) * (FROZEN if not _is_unknown(face, k) else primal if k < n else dual)
            count += 1


@unchecked
@lean_kernel
def _move(face: Face, solution: Vector, point: Vector) -> None:
    n, count = len(face.lower), 0
    for k in range(len(point)):
        if _is_unknown(face, k):
            point[k] += solution[count] if k < n else -solution[count]
        count += _is_unknown(face, k) or len(solution) == len(point)


class ActiveSet:
    """The point need not keep its bounds and signs between steps."""

    def __init__(self, data: Data, x: Vector, y: Vector, weight: float) -> None:
        n, m = len(x), len(y)
        self.data, self.weight, point = data, weight, np.concatenate([x, y])
        self._step = Step(point, new_products(n, m), side=np.empty(n + m), weights=np.empty(n + m))
        self.x, self.y = point[:n], point[n:]
        self.error = 0.0
        self.regularization = 0.0

    def guess(self) -> Face:
        data = self.data
        face = Face(np.empty(data.n, bool), np.empty(data.n, bool), np.empty(data.m, bool))
        self.error = _guess(data, self.x, self.y, self._step.products, self.weight, face)
        return face

    def wanted_regularization(self) -> float:
        return min(max(REGULARIZATION_PER_ERROR * self.error, REGULARIZATION_RANGE[0]), REGULARIZATION_RANGE[1])

    def step(self, face: Face, system: System, refactor: bool, exact: bool) -> bool:
        """Move to the solution on the face. The system is the face's own or the whole problem's.

        An `exact` step has no proximal term, so it suits only a face that is likely to be the last.
        """
        step, weight = self._step, self.weight
        whole = system.size == len(step.point)
        size, noise = _pose(self.data, step, face, weight, whole)
        wanted = REGULARIZATION_RANGE[0] if exact else self.wanted_regularization()
        refactor = refactor or (exact and self.regularization > STALE * wanted)
        regularization = wanted if refactor else self.regularization
        for _ in range(RETRIES + 1):
            if refactor:
                self.regularization, shifts = regularization, np.empty(size)
                _fill_shifts(face, whole, regularization * weight, regularization / weight, shifts)
            if not refactor or system.factor(shifts):
                if exact:
                    solution, error = system.solve_unshifted(step.side[:size], step.weights[:size], noise), 0.0
                else:
                    solution, error = system.solve(step.side[:size], TOLERANCE)
                if error < system.useless_error:
                    _move(face, solution, step.point)
                    return True
            regularization, refactor = 100 * regularization, True
        return False
