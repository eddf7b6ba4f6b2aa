"""The whole finish as one kernel, for small problems with a positive definite Q.

On these the interpreter's share of a general solve is ten times the arithmetic. A dual active-set method works on
the Cholesky factor of Q, and on the columns Q⁻¹Nᵀ and NQ⁻¹Nᵀ for N = [A; I], each computed when it is first needed.
None of these depends on c, b, l or u, so a re-solve costs a few products. Its answer is measured on the original data
like any other, and whatever it does not solve goes to the general loop.
"""

import numpy as np

from l2qp.jit import Indices, Mask, Table, Vector, helper, kernel, lean_kernel
from l2qp.problem.data import Data
from l2qp.problem.measure import fill_products, from_products
from l2qp.problem.residuals import absorbed
from l2qp.problem.sparse import Csr, entries, multiply
from l2qp.solver.finish import dense

MAX_VARIABLES, MAX_ROWS = 100, 400
FEW_CONSTRAINTS = 150
VIOLATED = 1e-12  # Relative to the side. A smaller violation is rounding.
DEPENDENT = 1e-13  # The least pivot, relative. A dependent constraint then takes a long step, which another blocks.
REFINEMENTS = 2
GAVE_UP = -1


@lean_kernel
def _dot(left: Vector, right: Vector, size: int) -> float:
    total = 0.0
    for k in range(size):
        total += left[k] * right[k]
    return total


@lean_kernel
def _add(out: Vector, factor: float, v: Vector) -> None:
    for k in range(len(out)):
        out[k] += factor * v[k]


@kernel
def _fetch(A: Csr, factor: Table, columns: Table, known: Mask, k: int) -> None:
    """Row k of `columns` is N·Q⁻¹·Nₖ. Its last n entries are Q⁻¹Nₖ itself."""
    if not known[k]:
        m = len(A.indptr) - 1
        if k < m:
            for p in entries(A, k):
                columns[k, m + A.indices[p]] = A.values[p]
        else:
            columns[k, k] = 1.0
        dense.solve(factor, columns[k, m:])
        multiply(A, columns[k, m:], columns[k, :m])
        known[k] = True


@lean_kernel
def _solve_on(columns: Table, members: Indices, lower: Table, valid: int, size: int, side: Vector) -> None:
    """Extend the Cholesky factor of the working set's matrix from `valid` rows to `size`, and solve in place."""
    for i in range(valid, size):
        row = columns[members[i]]
        for j in range(i):
            lower[i, j] = (row[members[j]] - _dot(lower[i], lower[j], j)) / lower[j, j]
        lower[i, i] = np.sqrt(max(row[members[i]] - _dot(lower[i], lower[i], i), DEPENDENT * row[members[i]]))
    for i in range(size):
        side[i] = (side[i] - _dot(lower[i], side, i)) / lower[i, i]
    for i in range(size - 1, -1, -1):
        side[i] /= lower[i, i]
        _add(side[:i], -side[i], lower[i])


@helper
def _level(data: Data, k: int, sign: float) -> float:
    m = len(data.b)
    return data.b[k] if k < m else (data.l[k - m] if sign > 0 else data.u[k - m])


@lean_kernel
def _most_violated(data: Data, values: Vector, signs: Vector, norms: Vector) -> tuple[int, float]:
    m, worst, chosen, chosen_sign = len(data.b), 0.0, -1, 0.0
    for k in range(len(values)):
        if signs[k] == 0 and norms[k] > 0:
            sign = 1.0 if values[k] < _level(data, k, 1.0) or (k < m and data.I_y[k]) else -1.0
            level = _level(data, k, sign)
            miss = sign * (level - values[k])
            if miss > VIOLATED * abs(level) + 1e-14 * norms[k] and miss > worst * norms[k]:
                worst, chosen, chosen_sign = miss / norms[k], k, sign
    return chosen, chosen_sign


@lean_kernel
def _slack(data: Data, values: Vector, members: Indices, signs: Vector, size: int) -> float:
    """The squared distance from the working set's sides."""
    total = 0.0
    for i in range(size):
        total += (_level(data, members[i], signs[members[i]]) - values[members[i]]) ** 2
    return total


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
    x: Vector,
    y: Vector,
    z: Vector,
) -> tuple[int, tuple[float, float, float, float, float, float]]:
    """Returns the number of changes to the working set, and the fields of `Residuals`.

    `signs` is the working set, on entry and on return: +1 at a lower side, −1 at an upper one, else 0. The arrays
    come one by one because Numba takes ten microseconds to recognise a nested tuple.
    """
    n, m = len(c), len(b)
    data = Data(Csr(Q_indptr, Q_indices, Q_values, n), c, Csr(A_indptr, A_indices, A_values, n), b, l, u, I_y)
    members, lower, table = np.empty(n + 1, np.int32), np.empty((n + 1, n + 1)), np.zeros((4, m + n + 1))
    free, values, multipliers, target = table[0, : m + n], table[1, : m + n], table[2], table[3]
    pulls, nothing = np.empty((2, n)), (np.inf, 0.0, 0.0, 0.0, 0.0, 0.0)
    size = valid = changes = 0
    for k in range(m + n):
        if (k >= m and not l[k - m] <= u[k - m]) or (k < m and not I_y[k] and abs(b[k]) == np.inf):
            return GAVE_UP, nothing
        if signs[k] != 0 and size < n and norms[k] > 0 and abs(_level(data, k, signs[k])) < np.inf:
            _fetch(data.A, factor, columns, known, k)
            members[size] = k
            size += 1
        else:
            signs[k] = 0.0
    _add(free[m:], -1.0, c)
    dense.solve(factor, free[m:])
    multiply(data.A, free[m:], free[:m])
    while True:
        for i in range(size):
            target[i] = _level(data, members[i], signs[members[i]]) - free[members[i]]
        _solve_on(columns, members, lower, valid, size, target)
        length, blocking, valid = 1.0, -1, size
        for i in range(size):
            k = members[i]
            if (
                signs[k] * target[i] < 0
                and (I_y[k] if k < m else l[k - m] < u[k - m])
                and multipliers[i] / (multipliers[i] - target[i]) <= length
            ):
                length, blocking = multipliers[i] / (multipliers[i] - target[i]), i
        for i in range(size):
            multipliers[i] += length * (target[i] - multipliers[i])
        if blocking >= 0:
            signs[members[blocking]], size, valid = 0.0, size - 1, blocking
            for i in range(blocking, size):
                members[i], multipliers[i] = members[i + 1], multipliers[i + 1]
        else:
            for k in range(m + n):
                values[k] = free[k]
            for i in range(size):
                _add(values, multipliers[i], columns[members[i]])
            entering, sign = _most_violated(data, values, signs, norms)
            if entering < 0:
                break
            if size > n:
                return GAVE_UP, nothing
            _fetch(data.A, factor, columns, known, entering)
            members[size], multipliers[size], signs[entering] = entering, 0.0, sign
            size += 1
        changes += 1
        if changes > most_changes:
            return GAVE_UP, nothing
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
                x[k - m], z[k - m] = _level(data, k, signs[k]), multipliers[i]
        fill_products(data, x, y, pulls, values[:m])
        if refinement == REFINEMENTS:
            break
        for j in range(n):  # A Newton step on the working set, from the true residuals.
            free[m + j], values[m + j] = pulls[1, j] + z[j] - pulls[0, j] - c[j], x[j]
        if _dot(free[m:], free[m:], n) + _slack(data, values, members, signs, size) < 1e-24:
            break
        dense.solve(factor, free[m:])
        multiply(data.A, free[m:], free[:m])
        _add(values, 1.0, free)
        for i in range(size):
            target[i] = _level(data, members[i], signs[members[i]]) - values[members[i]]
        _solve_on(columns, members, lower, size, size, target)
        for i in range(size):
            multipliers[i] += target[i]
            _add(values, target[i], columns[members[i]])
    for j in range(n):
        z[j] = absorbed(pulls[0, j] + c[j] - pulls[1, j], 1.0 * (l[j] > -np.inf), 1.0 * (u[j] < np.inf))
    return changes, from_products(data, x, y, pulls, values[:m], norms[:0], norms[:0])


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

    def start_cold(self, data: Data) -> None:
        self.signs[: data.m], self.signs[data.m :] = ~data.I_y, 0.0

    def start_from(self, data: Data, x: Vector, y: Vector) -> None:
        self.signs[: data.m], self.signs[data.m :] = (
            (y > 0) | ~data.I_y,
            np.where(x <= data.l, 1.0, -1.0 * (x >= data.u)),
        )

    def solve(self, data: Data, most_changes: int) -> tuple[int, tuple[float, ...], Vector, Vector, Vector]:
        (_, c, _, b, l, u, I_y), self.source = data, None
        x, y, z = np.empty(len(c)), np.empty(len(b)), np.empty(len(c))
        return (
            *_solve(*self._fixed, c, b, l, u, I_y, self.signs, min(most_changes, 4 * len(self.signs)), x, y, z),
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
    return dense_enough and m + int((np.isfinite(data.l) | np.isfinite(data.u)).sum()) <= FEW_CONSTRAINTS
