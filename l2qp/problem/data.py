"""The arrays of a canonical problem, as the solver's parts pass them around."""

from typing import NamedTuple

import numpy as np

from l2qp.jit import Indices, Mask, Vector
from l2qp.linalg.sparse import Csr, same
from l2qp.problem.cones import NO_CONES

CROSSING = 8 * 2.0**-52  # Limits that cross by this share of their size, or of 1, are equal but for rounding.


class Data(NamedTuple):
    """min ½xᵀQx + cᵀx over l ≤ x ≤ u, with (Ax)ᵢ ≥ bᵢ where I_y holds and (Ax)ᵢ = bᵢ elsewhere.

    But in the last rows, which `cones` describes, Ax − b lies in second-order cones. There I_y is False and b finite.
    Absent bounds are infinite. The arrays are shared freely, so nothing writes to them.
    """

    Q: Csr
    c: Vector
    A: Csr
    b: Vector
    l: Vector
    u: Vector
    I_y: Mask
    cones: Indices = NO_CONES

    @property
    def n(self) -> int:
        return len(self.c)

    @property
    def m(self) -> int:
        return len(self.b)

    @property
    def nnz(self) -> int:
        return len(self.Q.values) + len(self.A.values)

    @property
    def has_cones(self) -> bool:
        return len(self.cones) > 1

    @property
    def linear_rows(self) -> int:
        """The number of rows before the cones."""
        return len(self.b) - int(self.cones[-1])

    @property
    def equalities(self) -> Mask:
        marked = ~self.I_y
        marked[self.linear_rows :] = False
        return marked


def sharing(data: Data, last: Data) -> Data:
    """The same problem, holding the matrices of `last` where they are equal, since reuse goes by identity."""
    Q, A = last.Q if same(data.Q, last.Q) else data.Q, last.A if same(data.A, last.A) else data.A
    return data if Q is data.Q and A is data.A else data._replace(Q=Q, A=A)


def uncrossed(l: Vector, u: Vector) -> Vector:
    """The lower limits, with those that exceed the upper ones by a mere rounding set equal to them."""
    is_rounding = (l > u) & (l <= u + CROSSING * np.abs(np.nan_to_num(u, neginf=0.0)).clip(1.0))
    return np.where(is_rounding, u, l) if is_rounding.any() else l
