"""A batch of a family's members as the layers take it, worked out from θ where the layers run."""

import numpy as np
import scipy.sparse as sp

from l2qp.hosts.affine import AffineMatrix
from l2qp.hosts.parametric import Members
from l2qp.inputs.arrays import NO_BOUND
from l2qp.jit import Table
from l2qp.linalg.sparse import Csr, from_scipy
from l2qp.solver.metric.problems import Difference, Problems, keys_of
from l2qp.solver.metric.system import Array, System


class AffineProblems:
    """The maps go to the device once. After that, only θ does."""

    def __init__(self, members: Members, system: System) -> None:
        family, is_bound, bounds, self.system = members.family, members.is_bound, members.bounds, system
        self._c, self._b = (self._map(entries) for entries in (family.c, family.b[np.flatnonzero(~is_bound)]))
        self._differences = [self._difference(*pair) for pair in zip(members.matrices, system.metric[:2], strict=True)]
        is_cone = np.arange(system.m) >= system.first_cone_row
        self._is_cone, self._is_open = system.array(is_cone), system.array(is_cone | family.I_y[~is_bound])
        entries = members.bound_entries
        self._bounds, self._entries = self._map(family.b[np.flatnonzero(is_bound)]), system.array(entries)
        self._lower, self._upper = (self._rows_by_variable(bounds.columns, sign * entries > 0) for sign in (1, -1))

    def _map(self, entries: sp.csr_array) -> Array:
        return self.system.map_of(from_scipy(entries.copy()))

    def _difference(self, matrix: AffineMatrix, usual: Csr) -> Difference:
        """Its values are a map of θ."""
        count, (rows, columns) = matrix.entries.shape[1], np.divmod(keys_of(usual), usual.columns)
        less = sp.csr_array((-usual.values, (np.arange(usual.nnz), np.full(usual.nnz, count - 1))), (usual.nnz, count))
        terms = sp.vstack([matrix.entries, less], "csr")
        found = AffineMatrix.of(np.append(matrix.rows, rows), np.append(matrix.columns, columns), terms, matrix.shape)
        return Difference(self.system.array(found.rows), self.system.array(found.columns), self._map(found.entries))

    def _rows_by_variable(self, variables: np.ndarray, is_chosen: np.ndarray) -> Array:
        """For each variable, its chosen rows. A number past the last row fills the table up."""
        rows = np.flatnonzero(is_chosen)[np.argsort(variables[is_chosen], kind="stable")]
        ranks = np.arange(len(rows)) - np.searchsorted(variables[rows], variables[rows])
        table = np.full((self.system.n, ranks.max(initial=0) + 1), len(variables))
        table[variables[rows], ranks] = rows
        return self.system.array(table)

    def _limits(self, sides: Array) -> Array:
        return self.system.xp.where(abs(sides) < NO_BOUND, sides, sides * np.inf)

    @np.errstate(all="ignore")
    def at(self, thetas: Table) -> Problems:
        system, xp, theta = self.system, self.system.xp, self.system.array(thetas)
        b, bounds = self._limits(self._b(theta)), self._limits(self._bounds(theta)) / self._entries
        none = theta[:, -1:] * np.inf
        l = xp.amax(xp.concatenate([bounds, -none], 1)[:, self._lower], 2)
        u = xp.amin(xp.concatenate([bounds, none], 1)[:, self._upper], 2)
        low, high = xp.where(self._is_cone, -np.inf, b), xp.where(self._is_open, np.inf, b)
        dQ, dA = (part._replace(values=part.values(theta)) for part in self._differences)
        low, high = xp.concatenate([low, l], 1), xp.concatenate([high, u], 1)
        return Problems(system, self._c(theta), low, high, b[:, system.first_cone_row :], dQ, dA)
