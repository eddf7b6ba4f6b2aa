"""cvxpy's rows as a canonical problem, in which each inequality with one entry has become a bound."""

from typing import Protocol

import numpy as np

from l2qp.jit import Vector
from l2qp.problem.data import Data
from l2qp.problem.qp import QP, wrap
from l2qp.reduce.presolve import Presolve


class Converted(Protocol):
    """Its rows are the inequalities, the equalities and then the cones. cvxpy has the equalities first."""

    @property
    def qp(self) -> QP: ...

    def multipliers(self, y: Vector, z: Vector) -> Vector:
        """Of all of cvxpy's rows, in its order. Those of bounds are from z, which keeps digits that y may lose."""


def proof_of(converted: Converted, farkas: Vector) -> Vector:
    """A proof of infeasibility, in cvxpy's rows."""
    return converted.multipliers(farkas, -converted.qp._data.A.transposed_dot(farkas))


class Conversion:
    """By the values of one problem. `stacked` has all of its rows, and no bounds."""

    def __init__(self, stacked: Data, constant: float, maximize: bool = False) -> None:
        self._presolve = Presolve(stacked, level="bounds")
        self.qp = wrap(self._presolve.reduced, constant, maximize)

    def multipliers(self, y: Vector, z: Vector) -> Vector:
        presolve, stacked = self._presolve, self._presolve.original
        if presolve.changed:
            kept, y, A = y, np.zeros(stacked.m), stacked.A
            rows = presolve.reduction.owners[2 * np.arange(len(z)) + (z < 0)]
            y[presolve.rows], y[rows[rows >= 0]] = kept, z[rows >= 0] / A.values[A.indptr[rows[rows >= 0]]]
        inequalities, cones = np.count_nonzero(stacked.I_y), stacked.linear_rows
        return np.concatenate([y[inequalities:cones], y[:inequalities], y[cones:]])
