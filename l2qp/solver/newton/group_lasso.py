"""Newton steps on the multipliers where the groups are prices on the norms of variables, as in a group lasso.

The rows of such a group then leave the problem, and its norm goes into the proximal map of its variables.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from l2qp.jit import Vector
from l2qp.linalg.sparse import Csr, from_scipy, stack
from l2qp.reduce.folding import algebra
from l2qp.reduce.folding.composite import Composite, spread
from l2qp.solver.method import Merit
from l2qp.solver.newton.multipliers import MultiplierNewton, Side
from l2qp.solver.run.record import Run


def _entries(problem: Composite) -> tuple[np.ndarray, Vector]:
    """The first column and value of each row that is in a group."""
    A = problem.matrices.A
    places = A.indptr[:-1][~problem.is_alone]
    return A.indices[places], A.values[places]


def applies(problem: Composite) -> bool:
    """Each group must be a multiple of variables that have no other cost, and outnumber the other rows."""
    (matrices, f, _, groups), rows = problem, ~problem.is_alone
    if groups is None or matrices.Q.nnz or groups.is_head.any() or (matrices.row_lengths[rows] != 1).any():
        return False
    (columns, values), price = _entries(problem), algebra.restricted(groups.cost, 0.0, np.inf)
    own, some_values = algebra.take(f, columns), spread(values, rows)[groups.some_rows()]
    return bool(
        0 < matrices.m - len(columns) <= len(columns) == len(np.unique(columns))
        and np.all(algebra.is_linear(price) & (price.low <= 0) & (price.high == np.inf))
        and np.all(algebra.is_linear(own) & (own.left == 0) & ~algebra.is_bounded(own))
        and np.array_equal(np.abs(values), np.abs(some_values)[groups.owners[rows]])
    )


class PricedNorms(NamedTuple):
    """The costs of the variables, and a price on the distance of each group from its center.

    A variable that is in no group is in a last one, whose price is 0. Those of a group share their step.
    """

    own: Side
    owners: np.ndarray
    centers: Vector
    prices: Vector  # For each variable, that of its group.

    def norms(self, offsets: Vector) -> Vector:
        return np.sqrt(np.bincount(self.owners, np.square(offsets)))[self.owners]

    def proximal(self, point: Vector, step: Vector) -> Vector:
        offsets = self.own.proximal(point, step) - self.centers
        return self.centers + offsets * np.where(
            self.prices > 0, np.fmax(1 - step * self.prices / self.norms(offsets), 0), 1
        )

    def moved(self, new: Vector, old: Vector) -> np.ndarray:
        return np.flatnonzero(np.where(self.prices > 0, self.norms(1.0 * (new != old)), new != old))

    def only(self, places: np.ndarray) -> "PricedNorms":
        return PricedNorms(self.own.only(places), self.owners[places], self.centers[places], self.prices[places])


class GroupNewton(MultiplierNewton):
    def __init__(self, problem: Composite, run: Run) -> None:
        (matrices, _, g, groups), self._kept = problem, problem.is_alone
        assert groups
        self._places, self._values = columns, values = _entries(problem)
        smaller = problem.select(self._kept, np.ones(matrices.n, bool), "without groups")._replace(groups=None)
        super().__init__(smaller, run)
        owners, centers, prices = np.full(matrices.n, groups.number), np.zeros(matrices.n), np.zeros(matrices.n)
        owners[columns], centers[columns] = groups.owners[~self._kept], algebra.take(g, ~self._kept).center / values
        prices[columns] = algebra.take(groups.cost, owners[columns]).right * np.abs(values)
        self._many = self._norms = PricedNorms(self._own, owners, centers, prices)
        shared = np.bincount(owners)[owners] / np.bincount(owners, 1 / self._plain_tau)[owners]
        self._plain_tau = np.where(prices > 0, shared, self._plain_tau)

    def load(self, x: Vector, v: Vector) -> Merit:
        return super().load(x, v[self._kept])

    def point(self) -> tuple[Vector, Vector]:
        x, v = super().point()
        slopes, v = (self._x_center - x) / self._tau - self._Atv, spread(v, self._kept)
        v[~self._kept] = slopes[self._places] / self._values
        return x, v

    def _responding(self) -> tuple[Csr, Vector]:
        """A group that is off its center responds in full along its own direction, which is one more column."""
        (own, owners, centers, prices), tau = self._norms, self._tau
        norms = self._norms.norms(offsets := self._x - centers)
        shares = np.divide(norms, norms + tau * prices, out=np.ones(len(tau)), where=prices > 0)
        response = shares * own.response(self._x, tau, self._x)
        columns, places = self._columns.select(free := response > 0, np.ones(len(self._v), bool)), np.flatnonzero(free)
        _, firsts, groups = np.unique(owners[free], return_index=True, return_inverse=True)
        directions = np.where(prices[free] > 0, offsets[free] / norms[free], 0.0)
        sums = (
            sp.csr_array((directions, (groups, np.arange(len(places)))), (len(firsts), len(places))) @ columns.scipy()
        )
        return stack(columns, from_scipy(sums)), np.append(response[free], (tau * (1 - shares))[places[firsts]])
