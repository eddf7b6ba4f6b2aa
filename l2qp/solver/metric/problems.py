"""Members of a family as tables with a row for each, and what they do to vectors."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from l2qp.linalg.sparse import Csr, from_scipy, same
from l2qp.problem.cones import projected_norm
from l2qp.problem.data import Data
from l2qp.solver.metric.system import Array, System

TINY = 1e-300


class Difference(NamedTuple):
    """Of the members' matrices from the family's, on the entries in which any of them has one."""

    rows: Array
    columns: Array
    values: Array


def keys_of(matrix: Csr) -> np.ndarray:
    """The places of its entries in a dense matrix, in C order."""
    return np.repeat(np.arange(matrix.rows) * matrix.columns, np.diff(matrix.indptr)) + matrix.indices


def _difference(matrices: list[Csr], usual: Csr, system: System) -> Difference:
    changes = {k: from_scipy(one.scipy() - usual.scipy()) for k, one in enumerate(matrices) if not same(one, usual)}
    sizes = [abs(change.scipy()) for change in changes.values()]
    keys = keys_of(from_scipy(sum(sizes[1:], sizes[0]))) if sizes else np.empty(0, np.int64)
    values = np.zeros((len(matrices), len(keys)))
    for k, change in changes.items():
        values[k, np.searchsorted(keys, keys_of(change)) if change.nnz < len(keys) else slice(None)] = change.values
    return Difference(*map(system.array, (*np.divmod(keys, usual.columns), values)))


class Problems(NamedTuple):
    """min ½xᵀQx + cᵀx over low ≤ Cx ≤ high. The rows of cones have no such sides: Ax − tips lies in the cones."""

    system: System
    c: Array
    low: Array
    high: Array
    tips: Array
    dQ: Difference
    dA: Difference

    @staticmethod
    def of(system: System, members: Sequence[Data]) -> "Problems":
        c, b, l, u, I_y = (np.array([getattr(data, name) for data in members]) for name in ("c", "b", "l", "u", "I_y"))
        low, high, cones = (
            np.hstack([b, l]),
            np.hstack([np.where(I_y, np.inf, b), u]),
            slice(system.first_cone_row, system.m),
        )
        low[:, cones], high[:, cones] = -np.inf, np.inf
        dQ, dA = (
            _difference([getattr(data, name) for data in members], getattr(system.metric, name), system)
            for name in "QA"
        )
        return Problems._make((system, *map(system.array, (c, low, high, b[:, cones])), dQ, dA))

    @property
    def arrays(self) -> list[Array]:
        return [self.c, self.low, self.high, self.tips, *self.dQ, *self.dA]

    def only(self, members: Array) -> "Problems":
        system, c, low, high, tips, dQ, dA = self
        dQ, dA = (part._replace(values=part.values[members]) for part in (dQ, dA))
        return Problems(system, c[members], low[members], high[members], tips[members], dQ, dA)

    def _plus(self, total: Array, rows: Array, columns: Array, values: Array, v: Array) -> Array:
        system = self.system
        return total + system.sum_at(values * system.take(v, columns), rows, total.shape[1]) if len(rows) else total

    def gradient(self, x: Array, near: Array) -> Array:
        """Qx + c. What Q differs by from the family's multiplies `near` in the place of x."""
        return self._plus(self.system.Q(x) + self.c, *self.dQ, near)

    def usual_values(self, x: Array) -> Array:
        """Cx, by the family's matrix."""
        return self.system.xp.concatenate([self.system.A(x), x], 1)

    def own_values(self, usual: Array, near: Array) -> Array:
        return self._plus(usual, *self.dA, near)

    def usual_forces(self, y: Array) -> Array:
        """Cᵀy, by the family's matrix."""
        return self.system.At(y[:, : self.system.m]) + y[:, self.system.m :]

    def own_forces(self, usual: Array, y: Array) -> Array:
        return self._plus(usual, self.dA.columns, self.dA.rows, self.dA.values, y)

    def project(self, v: Array) -> Array:
        system, xp, z = self.system, self.system.xp, v.clip(self.low, self.high)
        if not len(system.heads):
            return z
        first, s = system.first_cone_row, v[:, system.first_cone_row : system.m] - self.tips
        heads = s[:, system.heads]
        norms = (system.sum_at(s * s * ~system.is_head, system.cone_of_row, len(system.heads)) + TINY) ** 0.5
        lengths = projected_norm(heads, norms)
        tops, factors = xp.maximum(heads, lengths)[:, system.cone_of_row], (lengths / norms)[:, system.cone_of_row]
        moved = v[:, first : system.m] + (xp.where(system.is_head, tops, s * factors) - s)  # Exact inside a cone.
        return xp.concatenate([z[:, :first], moved, z[:, system.m :]], 1)
