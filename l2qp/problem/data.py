"""The arrays of a canonical problem, as the solver's parts pass them around."""

from typing import NamedTuple

from l2qp.jit import Mask, Vector
from l2qp.problem.sparse import Csr


class Data(NamedTuple):
    """min ½xᵀQx + cᵀx over l ≤ x ≤ u, with (Ax)ᵢ ≥ bᵢ where I_y holds and (Ax)ᵢ = bᵢ elsewhere.

    Absent bounds are infinite. The arrays are shared freely, so nothing writes to them.
    """

    Q: Csr
    c: Vector
    A: Csr
    b: Vector
    l: Vector
    u: Vector
    I_y: Mask

    @property
    def n(self) -> int:
        return len(self.c)

    @property
    def m(self) -> int:
        return len(self.b)

    @property
    def nnz(self) -> int:
        return len(self.Q.values) + len(self.A.values)
