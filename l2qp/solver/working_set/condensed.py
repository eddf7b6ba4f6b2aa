"""The working-set method for a larger problem whose matrices keep coming back, as in control.

The equalities are eliminated once, by a sparse LU of their KKT matrix, and the effect of every inequality and bound on
every other is tabulated. A solve is then two uses of that LU, and a small dense problem in between.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import structural_rank
from scipy.sparse.linalg import splu

from l2qp.jit import Vector
from l2qp.problem.data import Data
from l2qp.problem.measure import Evaluator
from l2qp.problem.prepared import Prepared
from l2qp.problem.projections import bounded_variables, sides_held
from l2qp.problem.sparse import allocate
from l2qp.solver.result import Result, Status
from l2qp.solver.working_set.dual import FREE, GAVE_UP, MULTIPLIERS, settle

MAX_CONSTRAINTS, MAX_ACTIVE = 1200, 200  # The table is square in the first, and a solve cubic in the second.
MAX_WORK = 3e8  # For the table. It is built by calls that cannot be interrupted, so they must be short.
MAX_CHANGES = 3 * MAX_ACTIVE
PINNED = 1e-12  # A constraint that moves this much less than the others is fixed by the equalities.


def worth_condensing(prepared: Prepared, last: Result) -> bool:
    """Judged by the last solve with these matrices."""
    data, system = prepared.original, prepared.memory.system
    if last.status != Status.OPTIMAL or (system is None and data.n + data.m > MAX_CONSTRAINTS):
        return False
    solve_work = data.nnz + 20 * data.n + (system.solve_work if system else 0)
    count = np.count_nonzero(data.I_y) + np.count_nonzero(bounded_variables(data))
    active = np.count_nonzero(last.y[data.I_y] > 1e-6) + np.count_nonzero(np.abs(last.z) > 1e-6)
    return bool(count <= MAX_CONSTRAINTS and active <= MAX_ACTIVE and solve_work * (count + 100) <= MAX_WORK)


class Condensed:
    """`usable` says whether the equalities are independent, and Q is positive definite where they hold."""

    def __init__(self, data: Data) -> None:
        self._data, self._mask = data, bounded_variables(data)
        self.source: object = None  # The result whose working set `signs` is.
        self._bounded = np.flatnonzero(self._mask)
        self._rows, self._equal = np.flatnonzero(data.I_y), np.flatnonzero(~data.I_y)
        A, self._evaluator = data.A.scipy(), Evaluator(data)
        self._N = data.A.select(data.I_y, np.ones(data.n, bool))
        N = sp.vstack([self._N.scipy(), sp.eye_array(data.n, format="csr")[self._bounded]], format="csr")
        self.signs, self.usable = np.zeros(count := N.shape[0]), False
        kkt = sp.block_array([[data.Q.scipy(), A[self._equal].T], [A[self._equal], None]], format="csc")
        if structural_rank(kkt) < kkt.shape[0]:
            return
        try:
            self._lu = splu(kkt, "MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
        except RuntimeError:  # It is singular.
            return
        sides = np.zeros((data.n + len(self._equal), count), order="F")
        sides[: data.n] = N.T.toarray()
        columns = np.ascontiguousarray(N @ self._lu.solve(sides)[: data.n])
        reach = columns.diagonal()
        self.usable = bool(np.isfinite(columns).all() and (reach >= -PINNED * reach.max(initial=0.0)).all())
        norms = np.sqrt(np.where(reach > PINNED * reach.max(initial=0.0), reach, 0.0))
        self._fixed = np.empty((0, 0)), columns, np.ones(count, bool), norms
        self._members, self._lower = np.empty(count + 1, np.int32), np.empty((count + 1, count + 1))
        self._nothing = allocate(0, count)

    def fits(self, data: Data) -> bool:
        mine = self._data
        shared = data.Q is mine.Q and data.A is mine.A
        return shared and np.array_equal(data.I_y, mine.I_y) and np.array_equal(bounded_variables(data), self._mask)

    def start_cold(self, data: Data) -> None:
        self.signs[:] = 0.0

    def start_from(self, data: Data, x: Vector, y: Vector) -> None:
        self.signs[:] = np.concatenate([y[self._rows] > 1e-9, sides_held(data, x)[self._bounded]])

    @np.errstate(all="ignore")
    def solve(
        self, data: Data, most_changes: int, eps: tuple[float, float]
    ) -> tuple[int, tuple[float, ...], float, Vector, Vector, Vector]:
        n, rows, bounded, self.source = data.n, len(self._rows), self._bounded, None
        side, table = np.concatenate([-data.c, data.b[self._equal]]), np.zeros((4, len(self.signs) + 1))
        x = self._lu.solve(side)[:n]
        table[FREE, :rows], table[FREE, rows:-1] = self._N.dot(x), x[bounded]
        low, high = (
            np.concatenate([data.b[self._rows], data.l[bounded]]),
            np.concatenate([np.full(rows, np.inf), data.u[bounded]]),
        )
        box = Data(self._nothing, low, self._nothing, low[:0], low, high, data.I_y[:0])
        changes, size = settle(
            box, *self._fixed, self.signs, table, self._members, self._lower, min(most_changes, MAX_CHANGES)
        )
        multipliers, y = np.zeros(len(low)), np.empty(data.m)
        multipliers[self._members[:size]] = table[MULTIPLIERS, :size]
        side[:n] += self._N.transposed_dot(multipliers[:rows])
        side[bounded] += multipliers[rows:]
        solution = self._lu.solve(side)
        x, held = np.minimum(np.maximum(solution[:n], data.l), data.u), self.signs[rows:]
        x[bounded] = np.where(held > 0, low[rows:], np.where(held < 0, high[rows:], x[bounded]))
        y[self._rows], y[self._equal] = np.maximum(multipliers[:rows], 0.0), -solution[n:]
        self._evaluator.data = data
        residuals = self._evaluator.measure(x, y)
        excess, z = self._evaluator.kkt_excess(x, y, eps), self._evaluator.bound_multipliers(x)
        return changes if np.isfinite(side).all() else GAVE_UP, residuals, excess, x, y, z
