"""Light presolve, with exact recovery of the duals.

Rows with one entry become bounds, variables with equal bounds are substituted, and rows that are empty or have no
finite side are dropped. Each can expose more of the others, so the rows are swept a few times. Cones stay whole.
"""

from typing import NamedTuple

import numpy as np

from l2qp.jit import Indices, Mask, Vector, lean_kernel, signed, subroutine, unchecked
from l2qp.linalg.sparse import add_row, entries, multiply_transposed, row_dot
from l2qp.optimality.lengths import SUM_ROUNDING, longest_length
from l2qp.optimality.stopping import SHARE
from l2qp.problem.cones import first_cone_row
from l2qp.problem.data import Data
from l2qp.problem.projections import clamp_multipliers

SWEEPS = 4  # Later sweeps find too little to pay for themselves.
LEVELS = {"full": 0, "bounds": 1, "rows": 2}
FULL, BOUNDS, ROWS = LEVELS.values()


class Reduction(NamedTuple):
    """In the original's numbering."""

    rows: Mask  # Those that are kept.
    columns: Mask
    l: Vector  # As tightened. A variable that is not kept is fixed here.
    u: Vector
    owners: Indices  # The rows behind variable j's lower and upper bound are at 2j and 2j + 1, or −1.
    log: Indices  # Its length, and then the (row, entry) pairs that became bounds, in order.


UNCHANGED = Reduction(*[np.empty(0, kind) for kind in (bool, bool, float, float, np.int32, np.int32)])


@subroutine
def _sweep(data: Data, reduction: Reduction, slack: float, bounds_only: bool) -> tuple[int, float]:
    """Returns a row that cannot be met within `slack`, or -1, with the sign of its multiplier."""
    A, rows, l, u, owners, log = data.A, reduction.rows, reduction.l, reduction.u, reduction.owners, reduction.log
    conflict, conflict_sign = -1, 0.0
    fixing, length = False, longest_length(data)
    for j in range(len(l)):
        fixing |= l[j] == u[j] and not bounds_only
    for _ in range(SWEEPS):
        again = False
        for i in range(first_cone_row(data.cones, len(rows))):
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
                elif A.values[p]:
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
            allowed = slack * min(size, 1.0) + SUM_ROUNDING * (terms + largest * length)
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
                log[log[0] + 1], log[log[0] + 2] = i, entry
                log[0] += 2
                if l[j] == u[j] and not bounds_only:
                    fixing = again = True
        if not again:
            break
    return conflict, conflict_sign


@unchecked
@lean_kernel
def _find(data: Data, reduction: Reduction, slack: float, level: int) -> tuple[int, int, int, float]:
    """Fill the reduction. Returns the numbers of columns and of rows that it keeps, and what `_sweep` does."""
    reduction.log[0] = n = m = 0
    for j in range(len(data.c)):
        reduction.l[j], reduction.u[j], reduction.owners[2 * j], reduction.owners[2 * j + 1] = (
            data.l[j],
            data.u[j],
            -1,
            -1,
        )
    for i in range(len(data.b)):
        reduction.rows[i] = level != ROWS or data.b[i] > -np.inf
    conflict, sign = _sweep(data, reduction, slack, level == BOUNDS) if level != ROWS else (-1, 0.0)
    for j in range(len(data.c)):
        reduction.columns[j] = level != FULL or reduction.l[j] != reduction.u[j]
        n += reduction.columns[j]
    for i in range(len(data.b)):
        m += reduction.rows[i]
    return n, m, conflict, sign


@unchecked
@lean_kernel
def _reduce_vectors(data: Data, reduction: Reduction, fixed: Vector, out: Data) -> float:
    """Returns the objective of the variables that are substituted."""
    n, m, offset, substitutes = 0, 0, 0.0, len(out.c) < len(data.c)
    for j in range(len(fixed)):
        fixed[j] = 0.0 if reduction.columns[j] else reduction.l[j]
    for j in range(len(fixed)):
        pull = row_dot(data.Q, j, fixed) if substitutes else 0.0
        offset += (0.5 * pull + data.c[j]) * fixed[j]
        if reduction.columns[j]:
            out.c[n], out.l[n], out.u[n] = data.c[j] + pull, reduction.l[j], reduction.u[j]
            n += 1
    for i in range(len(data.b)):
        if reduction.rows[i]:
            out.b[m], out.I_y[m] = data.b[i] - (row_dot(data.A, i, fixed) if substitutes else 0.0), data.I_y[i]
            m += 1
    return offset


@unchecked
@lean_kernel
def expand(
    data: Data, reduction: Reduction, n: int, m: int, x: Vector, y: Vector, gradient: Vector, cost: bool
) -> None:
    """In place, from the n and m entries of a reduced point. A proof of infeasibility has no `cost`.

    Each bound's multiplier goes to the row that the bound came from, last row first.
    """
    A, log = data.A, reduction.log
    for j in range(len(x) - 1, -1, -1):
        n -= reduction.columns[j]
        x[j] = x[n] if reduction.columns[j] else reduction.l[j]
    for i in range(len(y) - 1, -1, -1):
        m -= reduction.rows[i]
        y[i] = y[m] if reduction.rows[i] else 0.0
    if log[0]:
        multiply_transposed(A, y, gradient)
        for j in range(len(x)):
            gradient[j] = (row_dot(data.Q, j, x) + data.c[j] if cost else 0.0) - gradient[j]
    for k in range(log[0] - 1, 0, -2):
        i, entry = log[k], log[k + 1]
        j = A.indices[entry]
        if reduction.owners[2 * j + (gradient[j] < 0)] == i:
            y[i] = gradient[j] / A.values[entry]
            add_row(gradient, -y[i], A, i)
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
        n, m = len(original.c), len(original.b)
        self.rows, self.columns = np.empty(m, bool), np.empty(n, bool)
        logs = np.empty(2 * n, np.int32), np.empty(2 * m + 1, np.int32)
        self.reduction = reduction = Reduction(self.rows, self.columns, np.empty(n), np.empty(n), *logs)
        kept_n, kept_m, *self._conflict = _find(original, reduction, slack, LEVELS[level])
        self.changed = kept_n < n or kept_m < m
        if not self.changed:
            self.reduction = UNCHANGED
            return
        if earlier and self._repeats(earlier):
            Q, A = earlier.reduced.Q, earlier.reduced.A
        else:
            Q = original.Q if kept_n == n else original.Q.select(self.columns, self.columns)
            A = original.A.select(self.rows, self.columns)
        bounds = np.empty(kept_n), np.empty(kept_n)
        self.reduced = Data(Q, np.empty(kept_n), A, np.empty(kept_m), *bounds, np.empty(kept_m, bool), original.cones)
        self.offset = _reduce_vectors(original, reduction, np.empty(n), self.reduced)

    def _repeats(self, earlier: "Presolve") -> bool:
        shared = self.original.Q is earlier.original.Q and self.original.A is earlier.original.A
        return shared and np.array_equal(self.rows, earlier.rows) and np.array_equal(self.columns, earlier.columns)

    def reduce(self, x: Vector, y: Vector) -> tuple[Vector, Vector]:
        return (x[self.columns], y[self.rows]) if self.changed else (x, y)

    def recover(self, x: Vector, y: Vector, cost: bool = True) -> tuple[Vector, Vector]:
        """A point of the original problem."""
        if not self.changed:
            return x, y
        full_x, full_y = np.empty(self.original.n), np.empty(self.original.m)
        full_x[: len(x)], full_y[: len(y)] = x, y
        expand(self.original, self.reduction, len(x), len(y), full_x, full_y, np.empty(len(full_x)), cost)
        return full_x, full_y

    def recover_farkas(self, y: Vector) -> Vector:
        """A proof of infeasibility for the original problem."""
        return self.recover(self.reduced.c, y, cost=False)[1]

    def recover_ray(self, direction: Vector) -> Vector:
        full = np.zeros(self.original.n)
        full[self.columns] = direction
        return full

    def conflict(self) -> Vector | None:
        """Multipliers of the reduced rows that single out one that the bounds put out of reach."""
        row, sign = self._conflict
        if row < 0 and self.reduced.has_cones and not self.reduced.n:  # Then all that is left of them is constants.
            violations = clamp_multipliers(self.reduced, self.reduced.b)
            return violations if violations.any() else None
        if row < 0:
            return None
        y = np.zeros(self.original.m)
        y[int(row)] = sign
        return y[self.rows]
