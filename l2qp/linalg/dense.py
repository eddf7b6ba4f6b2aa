"""LDLᵀ of a small dense matrix, stored by rows with its lower triangle in use."""

from l2qp.jit import Table, Vector, subroutine
from l2qp.problem.sparse import add_multiple, dot

LEAST_PIVOT = 1e-14  # Of its terms.


@subroutine
def factor_quasidefinite(matrix: Table, size: int, positive: int, inverses: Vector, row: Vector) -> float:
    """LDLᵀ of the leading block, without pivoting, of which the first `positive` pivots must be positive.

    A pivot lost to cancellation is replaced. Returns the least of the positive ones, relative to its diagonal entry.
    """
    least = 1.0
    for i in range(size):
        line = matrix[i]
        for j in range(i):
            row[j] = line[j] - dot(row[:j], matrix[j])
        pivot, terms = line[i], abs(line[i])
        for j in range(i):
            line[j] = row[j] * inverses[j]
            pivot, terms = pivot - line[j] * row[j], terms + abs(line[j] * row[j])
        sign = 1.0 if i < positive else -1.0
        if i < positive:
            least = min(least, pivot / (line[i] + 1e-300))
        inverses[i] = sign / max(sign * pivot, LEAST_PIVOT * terms + 1e-300)
    return least


@subroutine
def solve_quasidefinite(factor: Table, inverses: Vector, side: Vector) -> None:
    for i in range(len(side)):
        side[i] -= dot(side[:i], factor[i])
    for i in range(len(side)):
        side[i] *= inverses[i]
    for i in range(len(side) - 1, 0, -1):
        add_multiple(side, -side[i], factor[i, :i])
