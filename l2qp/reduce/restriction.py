"""A problem without the variables that are likely to stay at a bound, and the choice of those."""

import numpy as np

from l2qp.jit import Mask, Vector
from l2qp.linalg.sparse import diagonal
from l2qp.problem.data import Data

NEAR_MISSES = 20  # For each variable that fails, so many are added.
PROHIBITIVE = 4  # Decades in which there is no cost. One above such a gap is meant to forbid its variable.


def priced_out(data: Data) -> Mask:
    """The variables whose costs dwarf all others, and push them against a bound."""
    sizes = np.abs(data.c)
    decades = np.flatnonzero(np.bincount((np.log10(sizes[sizes > 0]) + 400).astype(np.intp)))
    if not len(gaps := np.flatnonzero(np.diff(decades) > PROHIBITIVE)):
        return np.zeros(data.n, bool)
    return (sizes > 10.0 ** (decades[gaps[-1] + 1] - 401)) & np.isfinite(np.where(data.c > 0, data.l, data.u))


def _least(values: Vector, count: int) -> Mask:
    chosen = np.zeros(len(values), bool)
    chosen[np.argpartition(values, min(count, len(values) - 1))[:count]] = True
    return chosen


class Restriction:
    """It keeps some `columns`. The other variables are fixed at x, which is on their bounds."""

    def __init__(self, data: Data, x: Vector, y: Vector, nearness: float) -> None:
        """At first, only those are kept that are further than `nearness` from the bound that they are pushed to."""
        self._data, A, main = data, data.A, diagonal(data.Q)[0]
        squares = A._replace(values=np.square(A.values)).transposed_dot(np.ones(A.rows))
        self._lengths = np.sqrt(np.where(squares > 0, squares, main)) + 1e-300
        gradient = self._gradient(x, y)
        bound = np.where(gradient > 0, data.l, data.u)
        self.x, self.y = np.where(np.abs(x - bound) <= nearness, bound, x), y
        self._holds = self._holds_by(gradient)
        self.columns = self._holds == -np.inf

    @property
    def size(self) -> int:
        return int(np.count_nonzero(self.columns))

    def _gradient(self, x: Vector, y: Vector) -> Vector:
        return self._data.Q.transposed_dot(x) + self._data.c - self._data.A.transposed_dot(y)

    def _holds_by(self, gradient: Vector) -> Vector:
        """How firmly it holds each variable at its bound. That is negative for those that it would move."""
        data, x = self._data, self.x
        holds = np.where(x == data.l, gradient, np.where(x == data.u, -gradient, -np.inf)) / self._lengths
        return np.where(data.l == data.u, np.inf, holds)

    def part(self) -> Data:
        data, columns = self._data, self.columns
        fixed = np.where(columns, 0.0, self.x)
        c, b = data.c + data.Q.transposed_dot(fixed), data.b - data.A.dot(fixed)
        Q, A = data.Q.select(columns, columns), data.A.select(np.ones(data.m, bool), columns)
        return Data(Q, c[columns], A, b, data.l[columns], data.u[columns], data.I_y)

    def take_solution(self, x: Vector, y: Vector) -> None:
        """Of the part."""
        self.x, self.y = self.x.copy(), y
        self.x[self.columns] = x
        self._holds = self._holds_by(self._gradient(self.x, y))

    def take_proof(self, certificate: Vector) -> None:
        """That the part is infeasible. The variables that undo it are the ones that are missing."""
        self._holds = self._holds_by(-self._data.A.transposed_dot(certificate))

    def add(self, count: int) -> None:
        """Those that are held least firmly."""
        self.columns = self.columns | _least(np.where(self.columns, np.inf, self._holds), count)

    @property
    def moving(self) -> int:
        """The number of those that are left out, but would move."""
        return int(np.count_nonzero((self._holds < 0) & ~self.columns))

    def add_moving(self, most: int) -> None:
        """And those that come as near to it."""
        self.add(min(NEAR_MISSES * self.moving, most))
