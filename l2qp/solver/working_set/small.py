"""The whole finish as one kernel, for small problems with a positive definite Q.

On these the interpreter's share of a general solve is ten times the arithmetic. The working-set method runs on the
Cholesky factor of Q, and computes each row of its matrix when it is first needed. Its answer is measured on the
original data like any other, and whatever it does not solve goes to the general loop.
"""

import numpy as np

from l2qp.jit import Indices, Mask, Table, Vector, kernel
from l2qp.linalg import dense
from l2qp.problem.data import Data
from l2qp.problem.measure import fill_bound_multipliers, fill_products, from_products
from l2qp.problem.projections import bounded_variables, sides_held
from l2qp.problem.sparse import Csr, multiply
from l2qp.problem.stopping import Tolerance, kkt_excess
from l2qp.solver.working_set.dual import (
    FREE,
    GAVE_UP,
    MULTIPLIERS,
    TARGET,
    VALUES,
    add,
    dot,
    settle,
    side_of,
    slack,
    solve_on,
)

MAX_VARIABLES, MAX_ROWS = 100, 400
FEW_CONSTRAINTS = 150
REFINEMENTS = 2


@kernel
def _solve(
    Q_indptr: Indices,
    Q_indices: Indices,
    Q_values: Vector,
    A_indptr: Indices,
    A_indices: Indices,
    A_values: Vector,
    factor: Table,
    columns: Table,
    known: Mask,
    norms: Vector,
    c: Vector,
    b: Vector,
    l: Vector,
    u: Vector,
    I_y: Mask,
    signs: Vector,
    most_changes: int,
    eps_abs: float,
    eps_rel: float,
    x: Vector,
    y: Vector,
    z: Vector,
) -> tuple[int, tuple[float, float, float, float, float, float], float]:
    """Returns the number of changes to the working set, the fields of `Residuals`, and the KKT excess.

    The arrays come one by one because Numba takes ten microseconds to recognise a nested tuple.
    """
    n, m = len(c), len(b)
    data = Data(Csr(Q_indptr, Q_indices, Q_values, n), c, Csr(A_indptr, A_indices, A_values, n), b, l, u, I_y)
    members, lower, table = np.empty(n + 1, np.int32), np.empty((n + 1, n + 1)), np.zeros((4, m + n + 1))
    free, values, multipliers, target = table[FREE, : m + n], table[VALUES, : m + n], table[MULTIPLIERS], table[TARGET]
    pulls = np.empty((2, n))
    add(free[m:], -1.0, c)
    dense.solve(factor, free[m:])
    multiply(data.A, free[m:], free[:m])
    changes, size = settle(data, factor, columns, known, norms, signs, table, members, lower, most_changes)
    if changes == GAVE_UP:
        return GAVE_UP, (np.inf, 0.0, 0.0, 0.0, 0.0, 0.0), np.inf
    for refinement in range(REFINEMENTS + 1):
        for k in range(m):
            y[k] = 0.0
        for j in range(n):
            x[j], z[j] = min(max(values[m + j], l[j]), u[j]), 0.0
        for i in range(size):
            k = members[i]
            if k < m:
                y[k] = max(multipliers[i], 0.0) if I_y[k] else multipliers[i]
            else:
                x[k - m], z[k - m] = side_of(data, k, signs[k]), multipliers[i]
        fill_products(data, x, y, pulls, values[:m])
        if refinement == REFINEMENTS:
            break
        for j in range(n):  # A Newton step on the working set, from the true residuals.
            free[m + j], values[m + j] = pulls[1, j] + z[j] - pulls[0, j] - c[j], x[j]
        if dot(free[m:], free[m:], n) + slack(data, values, members, signs, size) < 1e-24:
            break
        dense.solve(factor, free[m:])
        multiply(data.A, free[m:], free[:m])
        add(values, 1.0, free)
        for i in range(size):
            target[i] = side_of(data, members[i], signs[members[i]]) - values[members[i]]
        solve_on(columns, members, lower, size, size, target)
        for i in range(size):
            multipliers[i] += target[i]
            add(values, target[i], columns[members[i]])
    fill_bound_multipliers(data, x, pulls, z)
    excess = kkt_excess(data, x, y, pulls, values[:m], free[m:], Tolerance(eps_abs, eps_rel))
    return changes, from_products(data, x, y, pulls, values[:m], norms[:0], norms[:0]), excess


class Small:
    """The factor and the columns for one Q and one A. `usable` says whether Q was positive definite."""

    def __init__(self, data: Data) -> None:
        Q, A, size = data.Q, data.A, data.n + data.m
        self.Q, self.A, factor = Q, A, Q.dense()
        self.usable = dense.add_gram_and_factor(np.empty((0, data.n)), False, factor)
        norms = np.ones(size)
        norms[: data.m] = np.sqrt(A._replace(values=np.square(A.values)).dot(norms[data.m :]))
        self._fixed = (*Q[:3], *A[:3], factor, np.zeros((size, size)), np.zeros(size, bool), norms)
        self.signs = np.zeros(size)
        self.source: object = None  # The result whose working set `signs` is.

    def fits(self, data: Data) -> bool:
        return data.Q is self.Q and data.A is self.A

    def start_cold(self, data: Data) -> None:
        self.signs[: data.m], self.signs[data.m :] = ~data.I_y, 0.0

    def start_from(self, data: Data, x: Vector, y: Vector) -> None:
        self.signs[: data.m], self.signs[data.m :] = (y > 0) | ~data.I_y, sides_held(data, x)

    def solve(
        self, data: Data, most_changes: int, eps: tuple[float, float]
    ) -> tuple[int, tuple[float, ...], float, Vector, Vector, Vector]:
        (_, c, _, b, l, u, I_y), self.source = data, None
        x, y, z = np.empty(len(c)), np.empty(len(b)), np.empty(len(c))
        return (
            *_solve(*self._fixed, c, b, l, u, I_y, self.signs, min(most_changes, 4 * len(self.signs)), *eps, x, y, z),
            x,
            y,
            z,
        )


def is_small(data: Data) -> bool:
    """The method changes one constraint at a time, so a larger problem qualifies only if it is dense with few."""
    n, m, entries = len(data.c), len(data.b), len(data.Q.values)
    if n <= MAX_VARIABLES:
        return entries >= n and m <= MAX_ROWS
    dense_enough = n <= 3 * MAX_VARIABLES and 4 * entries >= n * n
    return dense_enough and m + int(bounded_variables(data).sum()) <= FEW_CONSTRAINTS
