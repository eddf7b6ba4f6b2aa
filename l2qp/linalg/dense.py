"""LDLᵀ of a small dense matrix, stored by rows with its lower triangle in use."""

from l2qp.jit import Table, Vector, subroutine, vectorized
from l2qp.linalg.sparse import add_multiple, dot

LEAST_PIVOT = 1e-14  # Of its terms.


@vectorized
def _eliminate_from_four(matrix: Table, top: int) -> None:
    """The finished rows above `top` are read once for the four rows from there."""
    first, second, third, fourth = matrix[top], matrix[top + 1], matrix[top + 2], matrix[top + 3]
    for j in range(top):
        line, a, b, c, d = matrix[j], 0.0, 0.0, 0.0, 0.0
        for k in range(j):
            a, b, c, d = (
                a + first[k] * line[k],
                b + second[k] * line[k],
                c + third[k] * line[k],
                d + fourth[k] * line[k],
            )
        first[j], second[j], third[j], fourth[j] = first[j] - a, second[j] - b, third[j] - c, fourth[j] - d


@subroutine
def factor_quasidefinite(matrix: Table, size: int, positive: int, inverses: Vector) -> float:
    """LDLᵀ of the leading block, without pivoting, of which the first `positive` pivots must be positive.

    A pivot lost to cancellation is replaced. Returns the least of the positive ones, relative to its diagonal entry.
    """
    least, done = 1.0, 0
    for i in range(size):
        line = matrix[i]
        if (size - i) % 4 == 0:
            _eliminate_from_four(matrix, i)
            done = i
        for j in range(done, i):
            line[j] -= dot(line[:j], matrix[j])
        pivot, terms = line[i], abs(line[i])
        for j in range(i):
            term, line[j] = line[j] * line[j] * inverses[j], line[j] * inverses[j]
            pivot, terms = pivot - term, terms + abs(term)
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
