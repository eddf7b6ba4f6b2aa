"""A dual active-set method on the matrix NQ⁻¹Nᵀ, for N = [A; I]. It adds or drops one constraint at a time.

That matrix does not depend on c, b, l or u, so once its rows are known a re-solve costs a few short products.
`signs` is the working set: +1 for a constraint held at its lower side, −1 at its upper one, else 0.
"""

import numpy as np

from l2qp.jit import Indices, Mask, Table, Vector, helper, kernel, lean_kernel
from l2qp.linalg import dense
from l2qp.problem.data import Data
from l2qp.problem.sparse import Csr, entries, multiply

VIOLATED = 1e-12  # Relative to the side. A smaller violation is rounding.
DEPENDENT = 1e-13  # The least pivot, relative. A dependent constraint then takes a long step, which another blocks.
GAVE_UP = -1
FREE, VALUES, MULTIPLIERS, TARGET = range(
    4
)  # Rows of the table: Nx without and with the working set, and two by member.


@lean_kernel
def dot(left: Vector, right: Vector, size: int) -> float:
    total = 0.0
    for k in range(size):
        total += left[k] * right[k]
    return total


@lean_kernel
def add(out: Vector, factor: float, v: Vector) -> None:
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
def solve_on(columns: Table, members: Indices, lower: Table, valid: int, size: int, side: Vector) -> None:
    """Extend the Cholesky factor of the working set's matrix from `valid` rows to `size`, and solve in place."""
    for i in range(valid, size):
        row = columns[members[i]]
        for j in range(i):
            lower[i, j] = (row[members[j]] - dot(lower[i], lower[j], j)) / lower[j, j]
        lower[i, i] = np.sqrt(max(row[members[i]] - dot(lower[i], lower[i], i), DEPENDENT * row[members[i]]))
    for i in range(size):
        side[i] = (side[i] - dot(lower[i], side, i)) / lower[i, i]
    for i in range(size - 1, -1, -1):
        side[i] /= lower[i, i]
        add(side[:i], -side[i], lower[i])


@helper
def side_of(data: Data, k: int, sign: float) -> float:
    m = len(data.b)
    return data.b[k] if k < m else (data.l[k - m] if sign > 0 else data.u[k - m])


@lean_kernel
def _most_violated(data: Data, values: Vector, signs: Vector, norms: Vector) -> tuple[int, float]:
    m, worst, chosen, chosen_sign = len(data.b), 0.0, -1, 0.0
    for k in range(len(values)):
        if signs[k] == 0 and norms[k] > 0:
            sign = 1.0 if values[k] < side_of(data, k, 1.0) or (k < m and data.I_y[k]) else -1.0
            level = side_of(data, k, sign)
            miss = sign * (level - values[k])
            if miss > VIOLATED * abs(level) + 1e-14 * norms[k] and miss > worst * norms[k]:
                worst, chosen, chosen_sign = miss / norms[k], k, sign
    return chosen, chosen_sign


@lean_kernel
def slack(data: Data, values: Vector, members: Indices, signs: Vector, size: int) -> float:
    """The squared distance from the working set's sides."""
    total = 0.0
    for i in range(size):
        total += (side_of(data, members[i], signs[members[i]]) - values[members[i]]) ** 2
    return total


@kernel
def settle(
    data: Data,
    factor: Table,
    columns: Table,
    known: Mask,
    norms: Vector,
    signs: Vector,
    table: Table,
    members: Indices,
    lower: Table,
    most_changes: int,
) -> tuple[int, int]:
    """From the working set in `signs` and the table's first row, find the optimal one. Returns its changes and size."""
    _, _, _, b, l, u, I_y = data
    n, m = len(l), len(b)
    free, values, multipliers, target = table[FREE, : m + n], table[VALUES, : m + n], table[MULTIPLIERS], table[TARGET]
    size = valid = changes = 0
    for k in range(m + n):
        if (k >= m and not l[k - m] <= u[k - m]) or (k < m and not I_y[k] and abs(b[k]) == np.inf):
            return GAVE_UP, 0
        if signs[k] != 0 and size < n and norms[k] > 0 and abs(side_of(data, k, signs[k])) < np.inf:
            _fetch(data.A, factor, columns, known, k)
            members[size] = k
            size += 1
        else:
            signs[k] = 0.0
    while True:
        for i in range(size):
            target[i] = side_of(data, members[i], signs[members[i]]) - free[members[i]]
        solve_on(columns, members, lower, valid, size, target)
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
                add(values, multipliers[i], columns[members[i]])
            entering, sign = _most_violated(data, values, signs, norms)
            if entering < 0:
                break
            if size > n:
                return GAVE_UP, 0
            _fetch(data.A, factor, columns, known, entering)
            members[size], multipliers[size], signs[entering] = entering, 0.0, sign
            size += 1
        changes += 1
        if changes > most_changes:
            return GAVE_UP, 0
    return changes, size
