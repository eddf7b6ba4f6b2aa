"""Problems that are valid only up to the rounding of their data, and the nearby ones that are solved in their place."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from l2qp.inputs.arrays import as_matrix
from l2qp.inputs.dense_hessian import DIAGONAL_FLOOR
from l2qp.jit import Mask, Vector
from l2qp.linalg.meter import Meter
from l2qp.linalg.sparse import allocate, diagonal, stack
from l2qp.linalg.system import Direct
from l2qp.problem.data import Data
from l2qp.reduce.scaling import Scaling
from l2qp.solver.result import Status
from l2qp.solver.run.clock import Stop
from l2qp.solver.run.record import Run

# Shares of Q's diagonal. The first is rounding in double precision, and the last is beyond what the input checks pass.
SHIFTS = (1e-11, *(1e-9 * 4.0 ** np.arange(12)))


class Widened(NamedTuple):
    """An equality that is widened becomes two inequalities, of which the second comes before all other rows."""

    data: Data
    doubled: Mask

    def multipliers(self, y: Vector) -> Vector:
        """For the original rows."""
        extra = len(y) - len(self.doubled)
        own = y[extra:].copy()
        own[self.doubled] -= y[:extra]
        return own


def widened(data: Data, widths: Vector) -> Widened:
    doubled = data.equalities & (widths > 0)
    rows = data.A.select(doubled, np.ones(data.n, bool))
    A = stack(rows._replace(values=-rows.values), data.A)
    b = np.concatenate([-(data.b + widths)[doubled], data.b - widths])
    return Widened(data._replace(A=A, b=b, I_y=np.append(np.ones(rows.rows, bool), data.I_y | doubled)), doubled)


def convexified(data: Data, meter: Meter) -> Data | None:
    """With twice the least share of its diagonal added to Q that makes it convex. None if it is convex already.

    A singular Q that was computed in single precision has eigenvalues of either sign in the place of its zeros.
    """
    main, n = diagonal(data.Q)[0], data.n
    if not main.any():
        return None
    weights = np.maximum(main, DIAGONAL_FLOOR * main.max())
    system = Direct(*Scaling(np.sqrt(weights), np.empty(0)).apply_to_matrices(data.Q, allocate(0, n)), meter)
    if not system.reserve():
        return None
    shift = next((shift for shift in SHIFTS if system.factor(np.full(n, shift))), SHIFTS[0])
    if shift == SHIFTS[0]:
        return None
    added = sp.diags_array(2 * shift * weights * (np.diff(data.Q.indptr) > 0))
    return data._replace(Q=as_matrix(data.Q.scipy() + added, "Q", n))


def stop_if_indefinite(run: Run) -> None:
    """After a failure of a method that needs a Q that is convex beyond doubt."""
    if run.may_repair:
        run.convexified = convexified(run.data, run)
        if run.convexified:
            raise Stop(Status.NUMERICAL_ERROR)
        run.may_repair = False
