"""The Newton system of a problem with second-order cones. It stays sparse however long they are.

A cone's block is a multiple of the identity, less one term of rank one and plus another. Each term gets an unknown of
its own, which is tied to the rows of that cone alone. These unknowns come first: one with a positive pivot, and one
with a negative one, for each cone in turn.
"""

import numpy as np

from l2qp.jit import Indices, WideIndices
from l2qp.linalg.analysis import symbolic
from l2qp.linalg.meter import Meter
from l2qp.linalg.sparse import Csr, allocate, stack
from l2qp.linalg.system import Direct


def _with_unknowns(Q: Csr, A: Csr, cones: Indices) -> tuple[Csr, Csr]:
    extra, first = 2 * (len(cones) - 1), A.rows - cones[-1]
    owners = np.repeat(np.arange(0, extra, 2, dtype=np.int32), np.diff(cones))
    places, size = np.repeat(A.indptr[first:-1], 2), A.columns + extra
    indptr = A.indptr + 2 * np.maximum(np.arange(A.rows + 1, dtype=np.int32) - first, 0)
    indices = np.insert(A.indices + extra, places, np.stack([owners, owners + 1], 1).ravel())
    wider = Csr(indptr.astype(np.int32), indices, np.insert(A.values, places, 1.0), size)
    return stack(allocate(extra, size), Csr(Q.indptr, Q.indices + extra, Q.values, size)), wider


class ConeSystem(Direct):
    """Its user writes the entries that tie those unknowns to the rows, as well as the shifts."""

    def __init__(self, Q: Csr, A: Csr, cones: Indices, meter: Meter, uses: int, most_work: float) -> None:
        self._cones = cones
        super().__init__(*_with_unknowns(Q, A, cones), meter, uses, most_work=most_work)
        self.positive = self.n - (len(cones) - 1)

    def take_values(self, Q: Csr, A: Csr) -> None:
        super().take_values(*_with_unknowns(Q, A, self._cones))

    def _tree_for(self, order: WideIndices) -> tuple[symbolic.Tree, symbolic.Extent]:
        """A cone's unknowns wait for its rows. Otherwise the block would be formed, and lose twice the digits."""
        cones, extra, turns = self._cones, 2 * (len(self._cones) - 1), np.empty(len(order), np.int64)
        turns[order] = 2 * np.arange(len(order))
        last_rows = np.maximum.reduceat(turns[len(order) - cones[-1] :], cones[:-1])
        turns[:extra] = np.maximum(turns[:extra], np.repeat(last_rows, 2) + 1)
        return super()._tree_for(np.argsort(turns, kind="stable"))
