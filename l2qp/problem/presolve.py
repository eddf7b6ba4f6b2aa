"""Light presolve, with exact recovery of the duals.

Rows with one entry become bounds, variables with equal bounds are substituted, and rows that are empty or have no
finite side are dropped. Each can expose more of the others, so the rows are swept a few times.
"""

import numpy as np

from l2qp.jit import Indices, Mask, Vector, kernel, lean_kernel, signed
from l2qp.problem.data import Data
from l2qp.problem.sparse import Csr, entries
from l2qp.problem.stopping import SHARE

SWEEPS = 4  # Later sweeps find too little to pay for themselves.
ROUNDING = 1e-13  # A row missed by this share of its terms is missed by rounding only.
LONGEST = 1e4  # So a far bound excuses a miss of at most 1e-9 in x, which the stopping test allows too.


@lean_kernel
def _longest_length(data: Data) -> float:
    """Of those that the bounds and the sides name, up to a limit. A side far below it may be the rounding of a zero."""
    length = 0.0
    for j in range(len(data.c)):
        for bound in (data.l[j], data.u[j]):
            length = max(length, abs(bound)) if abs(bound) < np.inf else length
    for i in range(len(data.b)):
        if length < LONGEST and abs(data.b[i]) < np.inf:
            for p in entries(data.A, i):
                length = max(length, abs(data.b[i] / data.A.values[p]))
    return min(length, LONGEST)


@kernel
def _sweep(
    data: Data, l: Vector, u: Vector, rows: Mask, owners: Indices, slack: float, bounds_only: bool
) -> tuple[Indices, int, float]:
    """Tighten l and u, and unmark the rows that go.

    Returns the (row, entry) pairs that became bounds, in order, and a row that cannot be met within `slack` with
    the sign of its multiplier, or -1. `owners[2j]` and `owners[2j + 1]` get the rows behind variable j's bounds.
    """
    A = data.A
    log, count, conflict, conflict_sign = np.empty(2 * len(rows), np.int32), 0, -1, 0.0
    fixing, length = False, _longest_length(data)
    for j in range(len(l)):
        fixing |= l[j] == u[j] and not bounds_only
    for _ in range(SWEEPS):
        again = False
        for i in range(len(rows)):
            if not rows[i] or (bounds_only and not data.I_y[i]):
                continue
            if data.b[i] == -np.inf:
                rows[i] = bounds_only and A.indptr[i + 1] - A.indptr[i] != 1
                continue
            rest, terms, live, entry = data.b[i], abs(data.b[i]), 0, 0
            for p in entries(A, i):
                j = A.indices[p]
                if fixing and l[j] == u[j]:
                    rest -= A.values[p] * l[j]
                    terms += abs(A.values[p] * l[j])
                else:
                    live, entry = live + 1, signed(p)
                    if live > 1:
                        break
            if live > 1 or (bounds_only and live == 0) or rest == np.inf:
                continue
            j, a, low, high = 0, 0.0, 0.0, 0.0  # The row's live part ranges over [low, high].
            if live:
                j, a = A.indices[entry], A.values[entry]
                low, high = (a * l[j], a * u[j]) if a > 0 else (a * u[j], a * l[j])
            largest = 0.0
            for p in entries(A, i):
                largest = max(largest, abs(A.values[p]))
            size = abs(data.b[i]) + SHARE * terms if largest else SHARE
            allowed = slack * min(size, 1.0) + ROUNDING * (terms + largest * length)
            if rest - high > allowed or (not data.I_y[i] and low - rest > allowed):
                if conflict < 0:
                    conflict, conflict_sign = i, 1.0 if rest > high else -1.0
                continue
            rows[i] = False
            if live:
                bound = min(max(rest / a, l[j]), u[j])
                if (a > 0 or not data.I_y[i]) and bound > l[j]:
                    l[j], owners[2 * j] = bound, i
                if (a < 0 or not data.I_y[i]) and bound < u[j]:
                    u[j], owners[2 * j + 1] = bound, i
                log[count], log[count + 1] = i, entry
                count += 2
                if l[j] == u[j] and not bounds_only:
                    fixing = again = True
        if not again:
            break
    return log[:count].copy(), conflict, conflict_sign


@lean_kernel
def _return_multipliers(A: Csr, log: Indices, owners: Indices, gradient: Vector, y: Vector) -> None:
    """Give each bound's multiplier to the row that the bound came from, last row first."""
    for k in range(len(log) - 2, -1, -2):
        i, entry = log[k], log[k + 1]
        j = A.indices[entry]
        if owners[2 * j + (gradient[j] < 0)] == i:
            y[i] = gradient[j] / A.values[entry]
            for p in entries(A, i):
                gradient[A.indices[p]] -= A.values[p] * y[i]
            gradient[j] = 0.0


class Presolve:
    """A smaller, equivalent problem, and the way back.

    Parameters
    ----------
    original
        A problem whose bounds do not cross.
    slack
        By how much a row of size 1 or more may be out of reach and still be dropped. A smaller row gets less.
    level
        "bounds" only turns inequality rows with one entry into bounds, and "rows" only drops rows without a side.
    earlier
        The presolve of another problem. If the same matrices lose the same rows and columns, they are shared.
    """

    def __init__(
        self, original: Data, slack: float = 0.0, level: str = "full", earlier: "Presolve | None" = None
    ) -> None:
        self.original = self.reduced = original
        self.offset = 0.0  # The objective of the variables that were substituted.
        self.rows = np.ones(original.m, bool)
        l, u, owners = original.l.copy(), original.u.copy(), np.full(2 * original.n, -1, np.int32)
        if level == "rows":
            self.rows, self._log, self._conflict = original.b > -np.inf, np.empty(0, np.int32), [-1, 0.0]
        else:
            self._log, *self._conflict = _sweep(original, l, u, self.rows, owners, slack, level == "bounds")
        self.columns = l != u if level == "full" else np.ones(original.n, bool)
        all_columns = bool(self.columns.all())
        self.changed = not (all_columns and self.rows.all())
        if not self.changed:
            return
        self._owners, self._fixed = owners, np.where(self.columns, 0.0, l)
        Q, c, A, b, _, _, I_y = original
        if earlier and self._repeats(earlier):
            Q, A = earlier.reduced.Q, earlier.reduced.A
        else:
            Q, A = Q if all_columns else Q.select(self.columns, self.columns), A.select(self.rows, self.columns)
        if not all_columns:
            pull = original.Q.dot(self._fixed)
            self.offset = float(((0.5 * pull + c) * self._fixed).sum())
            c, b = (c + pull)[self.columns], b - original.A.dot(self._fixed)
            l, u = l[self.columns], u[self.columns]
        self.reduced = Data(Q, c, A, b[self.rows], l, u, I_y[self.rows])

    def _repeats(self, earlier: "Presolve") -> bool:
        shared = self.original.Q is earlier.original.Q and self.original.A is earlier.original.A
        return shared and np.array_equal(self.rows, earlier.rows) and np.array_equal(self.columns, earlier.columns)

    def reduce(self, x: Vector, y: Vector) -> tuple[Vector, Vector]:
        return (x[self.columns], y[self.rows]) if self.changed else (x, y)

    def recover(self, x: Vector, y: Vector) -> tuple[Vector, Vector]:
        """A point of the original problem."""
        if not self.changed:
            return x, y
        full = self._fixed.copy()
        full[self.columns] = x
        cost = self.original.Q.dot(full) + self.original.c if len(self._log) else None
        return full, self._duals(y, cost)

    def recover_farkas(self, y: Vector) -> Vector:
        """A proof of infeasibility for the original problem."""
        return self._duals(y, np.zeros(self.original.n)) if self.changed else y

    def recover_ray(self, direction: Vector) -> Vector:
        full = np.zeros(self.original.n)
        full[self.columns] = direction
        return full

    def conflict(self) -> Vector | None:
        """Multipliers of the reduced rows that single out one that the bounds put out of reach."""
        row, sign = self._conflict
        if row < 0:
            return None
        y = np.zeros(self.original.m)
        y[int(row)] = sign
        return y[self.rows]

    def _duals(self, y: Vector, cost: Vector | None) -> Vector:
        full = np.zeros(self.original.m)
        full[self.rows] = y
        if cost is not None and len(self._log):
            A = self.original.A
            _return_multipliers(A, self._log, self._owners, cost - A.transposed_dot(full), full)
        return full
