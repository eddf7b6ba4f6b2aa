"""Semismooth Newton steps: guess the active set from the point, and solve the equations of that face.

With the right guess one step gives the exact answer, so a better start means fewer factorisations, and smaller ones.
A proximal term in proportion to the error keeps degenerate faces solvable.
"""

from typing import NamedTuple

import numpy as np

from l2qp.jit import Mask, Table, Vector, lean_kernel
from l2qp.linalg.system import System
from l2qp.problem.data import Data
from l2qp.problem.measure import fill_products

REGULARIZATION_PER_ERROR = 1e-3
REGULARIZATION_RANGE = (1e-9, 1e-2)
STALE = 1e3  # Factors with this many times the wanted proximal term are not used for an exact step.
RETRIES = 3  # Each with a hundred times the proximal term.
TOLERANCE = 1e-10
ROUNDING = 1e-15
FROZEN = 1e40  # A diagonal entry that pins its unknown, when the system of the whole problem stands in for the face's.


class Face(NamedTuple):
    lower: Mask  # Variables at their lower bound.
    upper: Mask
    rows: Mask  # Active rows.

    @property
    def free(self) -> Mask:
        return ~(self.lower | self.upper)

    def distance(self, other: "Face") -> int:
        return sum(int(np.count_nonzero(mine != theirs)) for mine, theirs in zip(self, other, strict=True))


@lean_kernel
def _guess(data: Data, x: Vector, y: Vector, pulls: Table, Ax: Vector, weight: float, face: Face) -> float:
    """Mark what a projected gradient step would make active. Returns that step's length relative to the point."""
    moved = size = 0.0
    for j in range(len(x)):
        trial = x[j] - (pulls[0, j] + data.c[j] - pulls[1, j]) / weight
        face.lower[j], face.upper[j] = trial <= data.l[j], trial >= data.u[j]
        moved += (min(max(trial, data.l[j]), data.u[j]) - x[j]) ** 2
        size += x[j] ** 2
    for i in range(len(y)):
        face.rows[i] = not data.I_y[i] or y[i] + weight * (data.b[i] - Ax[i]) > 0
        moved += (data.b[i] - Ax[i] if face.rows[i] else y[i] / weight) ** 2
        size += (y[i] / weight) ** 2
    return (moved / (size + moved + 1e-300)) ** 0.5


def _norm(v: Vector, weights: Vector) -> float:
    return float(np.sqrt((weights * v * v).sum()))


class ActiveSet:
    """The point need not keep its bounds and signs between steps."""

    def __init__(self, data: Data, x: Vector, y: Vector, weight: float) -> None:
        self.data, self.x, self.y, self.weight = data, x.copy(), y.copy(), weight
        self._pulls, self._Ax = np.empty((2, data.n)), np.empty(data.m)
        self.error = 0.0
        self.regularization = 0.0

    def guess(self) -> Face:
        data = self.data
        face = Face(np.empty(data.n, bool), np.empty(data.n, bool), np.empty(data.m, bool))
        fill_products(data, self.x, self.y, self._pulls, self._Ax)
        self.error = _guess(data, self.x, self.y, self._pulls, self._Ax, self.weight, face)
        return face

    def wanted_regularization(self) -> float:
        return min(max(REGULARIZATION_PER_ERROR * self.error, REGULARIZATION_RANGE[0]), REGULARIZATION_RANGE[1])

    def step(self, face: Face, system: System, refactor: bool, exact: bool) -> bool:
        """Move to the solution on the face. The system is the face's own or the whole problem's.

        An `exact` step has no proximal term, so it suits only a face that is likely to be the last.
        """
        data, n = self.data, self.data.n
        np.copyto(self.x, data.l, where=face.lower)
        np.copyto(self.x, data.u, where=face.upper)
        self.y *= face.rows
        fill_products(data, self.x, self.y, self._pulls, self._Ax)
        unknowns = np.concatenate([face.free, face.rows])
        side = np.concatenate([self._pulls[1] - self._pulls[0] - data.c, data.b - self._Ax])
        whole = system.n + system.A.rows == len(side)
        side = side * unknowns if whole else side[unknowns]
        wanted = REGULARIZATION_RANGE[0] if exact else self.wanted_regularization()
        refactor = refactor or (exact and self.regularization > STALE * wanted)
        regularization = wanted if refactor else self.regularization
        for _ in range(RETRIES + 1):
            if not refactor or self._factor(system, regularization, unknowns if whole else None):
                if exact:
                    weights = unknowns * np.repeat([1 / self.weight, self.weight], [n, data.m])
                    terms = np.concatenate([np.abs(self._pulls).sum(0), self._Ax])
                    noise = max(
                        ROUNDING * _norm(terms, weights),
                        ROUNDING * _norm(side, weights if whole else weights[unknowns]),
                    )
                    solution, error = system.solve_unshifted(side, weights if whole else weights[unknowns], noise), 0.0
                else:
                    solution, error = system.solve(side, TOLERANCE)
                if error < system.useless_error:
                    change = np.zeros(len(unknowns))
                    change[unknowns] = solution[unknowns] if whole else solution
                    self.x += change[:n]
                    self.y += change[n:]
                    return True
            regularization, refactor = 100 * regularization, True
        return False

    def _factor(self, system: System, regularization: float, unknowns: Mask | None) -> bool:
        self.regularization = regularization
        shifts = np.full(system.n + system.A.rows, regularization / self.weight)
        shifts[: system.n] = regularization * self.weight
        if unknowns is not None:
            shifts[~unknowns] = FROZEN
        return system.factor(shifts[: system.n], shifts[system.n :])
