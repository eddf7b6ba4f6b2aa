"""The canonical quadratic program."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from l2qp.errors import ProblemError, unknown_name
from l2qp.inputs.arrays import as_bound, as_mask, as_rows, as_vector
from l2qp.inputs.hessian import as_hessian
from l2qp.jit import Indices, Mask, Vector, lean_kernel, unchecked
from l2qp.linalg.sparse import Csr, allocate, stack
from l2qp.problem.cones import as_cones
from l2qp.problem.data import Data

MISSING: Any = ...  # Q and c have a default only so that QP(P=..., q=...) gets as far as its own error.
OTHER_FORMS = (
    "Here l and u bound x, the rows are Ax ≥ b or Ax = b, and matrices are passed whole. "
    "For OSQP's own form, use `import l2qp_osqp as osqp`"
)


class QP:
    """min ½xᵀQx + cᵀx + constant over l ≤ x ≤ u, with (Ax)ᵢ ≥ bᵢ where I_y holds and (Ax)ᵢ = bᵢ elsewhere.

    The data is checked and copied, and the attributes are read-only.

    Parameters
    ----------
    Q
        The full symmetric positive semidefinite matrix, dense or sparse. None or 0 for a linear program.
    c
        The linear cost.
    A, b
        The constraint rows and their right-hand side.
    l, u
        Bounds, as vectors or single numbers. None, an infinity, or 1e20 and above means no bound.
    I_y
        True (the default) for an inequality row, False for an equality.
    cones
        The sizes of second-order cones, which take the last rows in turn, whatever I_y says of those. In the rows of a
        cone, Ax − b = (t, r) must satisfy ‖r‖ ≤ t. Their multipliers lie in the same cone.
    constant
        Added to the reported objective.
    maximize
        Maximise a concave objective. Q, c and the constant are stored negated, and results report the maximum.
    """

    __slots__ = ("_constant", "_data", "_maximize")

    def __init__(
        self,
        Q: Any = MISSING,
        c: Any = MISSING,
        A: Any = None,
        b: Any = None,
        l: Any = None,
        u: Any = None,
        I_y: Any = None,
        *,
        cones: Any = None,
        constant: float = 0.0,
        maximize: bool = False,
        **unknown: Any,
    ) -> None:
        if unknown:
            raise unknown_name("argument", next(iter(unknown)), (*Data._fields, "constant", "maximize"), OTHER_FORMS)
        if Q is MISSING or c is MISSING:
            raise TypeError("QP needs at least Q and c")
        data, self._maximize = checked_data(Q, c, A, b, l, u, I_y, bool(maximize)), bool(maximize)
        self._data = with_cones(data, as_cones(cones, data.m))
        self._constant = (-1.0 if maximize else 1.0) * float(as_vector(constant, "constant", 1, "it is one number")[0])

    @property
    def Q(self) -> sp.csr_array:
        return _frozen_matrix(self._data.Q)

    @property
    def A(self) -> sp.csr_array:
        return _frozen_matrix(self._data.A)

    @property
    def c(self) -> Vector:
        return _frozen(self._data.c)

    @property
    def b(self) -> Vector:
        return _frozen(self._data.b)

    @property
    def l(self) -> Vector:  # noqa: E743
        return _frozen(self._data.l)

    @property
    def u(self) -> Vector:
        return _frozen(self._data.u)

    @property
    def I_l(self) -> Mask:
        """Where the lower bound is finite."""
        return np.isfinite(self._data.l)

    @property
    def I_u(self) -> Mask:
        """Where the upper bound is finite."""
        return np.isfinite(self._data.u)

    @property
    def I_y(self) -> Mask:
        """Which rows are inequalities."""
        return _frozen(self._data.I_y)

    @property
    def cones(self) -> np.ndarray:
        """The sizes of the second-order cones in the last rows."""
        return _frozen(np.diff(self._data.cones))

    @property
    def constant(self) -> float:
        return self._constant

    @property
    def maximize(self) -> bool:
        """Whether this is a negated maximisation."""
        return self._maximize

    @property
    def n(self) -> int:
        """The number of variables."""
        return self._data.n

    @property
    def m(self) -> int:
        """The number of rows."""
        return self._data.m

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (self._data, self._constant, self._maximize)

    def __repr__(self) -> str:
        cones = f", {len(self.cones)} cones" if self._data.has_cones else ""
        return f"<QP with {self.n} variables, {self.m} rows{cones} and {self._data.nnz} nonzeros>"


def _restore(data: Data, constant: float, maximize: bool) -> QP:
    """Unpickled arrays may sit in read-only memory, which the kernels do not take."""

    def own(part: Any) -> Any:
        if isinstance(part, Csr):
            return Csr(own(part.indptr), own(part.indices), own(part.values), part.columns)
        return part if part.flags.writeable else part.copy()

    return wrap(Data(*map(own, data)), constant, maximize)


def _frozen(array: np.ndarray) -> np.ndarray:
    view = array.view()
    view.flags.writeable = False
    return view


def _frozen_matrix(matrix: Csr) -> sp.csr_array:
    view = Csr(_frozen(matrix.indptr), _frozen(matrix.indices), _frozen(matrix.values), matrix.columns).scipy()
    view.has_canonical_format = True
    return view


def as_cost(value: Any, name: str) -> Vector:
    cost = as_vector(value, name)
    if not len(cost):
        raise ProblemError(f"{name} is empty: a problem needs at least one variable")
    return cost


def checked_data(Q: Any, c: Any, A: Any, b: Any, l: Any, u: Any, I_y: Any, negate: bool = False) -> Data:
    cost = -as_cost(c, "c") if negate else as_cost(c, "c")
    n = len(cost)
    hessian = as_hessian(Q, "Q", n, negate=negate)
    rows, side = as_rows(A, b, ("A", "b"), n)
    kinds = np.ones(len(side), bool) if I_y is None else as_mask(I_y, "I_y", len(side), "one per row of A")
    return Data(hessian, cost, rows, side, as_bound(l, "l", n, -np.inf), as_bound(u, "u", n, np.inf), kinds)


def with_cones(data: Data, cones: Indices) -> Data:
    """Its last rows become these cones."""
    if cones is data.cones and not data.has_cones:
        return data
    first = data.m - cones[-1]
    if len(unlimited := np.flatnonzero(np.isinf(data.b[first:]))):
        raise ProblemError(
            f"b must be finite, and below 1e20, in the rows of a cone, and is not in row {first + unlimited[0]}"
        )
    return data._replace(I_y=data.I_y & (np.arange(data.m) < first), cones=cones)


def with_cone_rows(data: Data, G: Csr, h: Vector, cones: Indices) -> Data:
    """With further rows, in which h − Gx lies in these cones."""
    A, I_y = stack(data.A, G._replace(values=-G.values)), np.append(data.I_y, np.zeros(len(h), bool))
    return with_cones(data._replace(A=A, b=np.append(data.b, -h), I_y=I_y), cones)


def data_of(qp: QP) -> Data:
    return qp._data


def wrap(data: Data, constant: float = 0.0, maximize: bool = False) -> QP:
    """A QP around data that is already checked."""
    qp = QP.__new__(QP)
    qp._data, qp._constant, qp._maximize = data, constant, maximize
    return qp


def from_upper_form(
    Q: Csr, c: Vector, below: tuple[Csr, Vector], equal: tuple[Csr, Vector], l: Vector, u: Vector
) -> Data:
    """The canonical data for Gx ≤ h (`below`) and Ax = b (`equal`), whose arrays it takes over.

    The inequalities come first. Both kinds are negated, so that y is the multiplier in Qx + c + [G; A]ᵀy = 0,
    the sign that cvxpy and qpsolvers use.
    """
    (G, h), (A, b) = below, equal
    m = len(h) + len(b)
    rows = G if not len(b) else A if not len(h) else allocate(m, len(c), len(G.values) + len(A.values))
    data = Data(Q, c, rows, np.empty(m), l, u, np.empty(m, bool))
    _stack_negated(G, h, A, b, data)
    return data


@unchecked
@lean_kernel
def _stack_negated(G: Csr, h: Vector, A: Csr, b: Vector, out: Data) -> None:
    """The rows of `out` may be one of the two, if the other is empty."""
    first_row = first_entry = 0
    for part, side in ((G, h), (A, b)):
        indices, values = out.A.indices[first_entry:], out.A.values[first_entry:]
        for p in range(len(part.values)):
            indices[p], values[p] = part.indices[p], -part.values[p]
        for i in range(len(side)):
            k = first_row + i
            out.A.indptr[k + 1], out.b[k], out.I_y[k] = first_entry + part.indptr[i + 1], -side[i], k < len(h)
        first_row, first_entry = len(h), len(G.values)


def from_arrays(P: Any, q: Any, G: Any, h: Any, A: Any, b: Any, lb: Any, ub: Any, known: Csr | None = None) -> Data:
    """The canonical data for arrays as qpsolvers names them."""
    cost = as_cost(q, "q")
    n = len(cost)
    hessian, below, equal = (
        as_hessian(P, "P", n, known=known),
        as_rows(G, h, ("G", "h"), n),
        as_rows(A, b, ("A", "b"), n),
    )
    return from_upper_form(hessian, cost, below, equal, as_bound(lb, "lb", n, -np.inf), as_bound(ub, "ub", n, np.inf))
