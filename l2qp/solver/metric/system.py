"""A family's matrices and their factors, for layers on NumPy arrays. Each row of an array belongs to one member."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from l2qp.jit import Indices, Mask, Table, Vector, lean_kernel, unchecked
from l2qp.linalg.kkt_factors import Factoring
from l2qp.linalg.sparse import Csr, diagonal
from l2qp.linalg.triangular import Factors, solve_with
from l2qp.problem.cones import cone_of_rows, head_rows
from l2qp.reduce.scaling import Scaling

Array = Any  # Of NumPy or of PyTorch.
Map = Callable[[Array], Array]

RELAXATION = 1.6  # For inequalities. The others would only oscillate.
VECTOR_WORK = 120  # Of a layer, for each constraint. Most of it is the extrapolation's.


class Metric(NamedTuple):
    """The constraints are the rows of C = [A; I]: the rows of the problem, and then its variables."""

    Q: Csr  # The family's mean, as is A.
    A: Csr
    cones: Indices
    weights: Vector  # ρ. The rows of a cone have the same.
    is_sided: Mask  # Whether a constraint can be active or not: it is neither an equality nor a free variable.


class Inverse(NamedTuple):
    """Of M = Q + CᵀρC, by the factors of a KKT system in which the variables have these scales."""

    factors: Factors
    scales: Vector

    def times(self, table: Table) -> Table:
        size, table = len(self.factors.inverses), np.multiply(table, self.scales, order="C")
        _solve_rows(self.factors, table, np.empty(size), np.empty(size))
        return np.multiply(table, self.scales, out=table)


@unchecked
@lean_kernel
def _solve_rows(factors: Factors, table: Table, side: Vector, spare: Vector) -> None:
    for k in range(len(table)):
        row = table[k]
        for j in range(len(side)):
            side[j] = row[j] if j < len(row) else 0.0
        solve_with(factors, side, spare)
        for j in range(len(row)):
            row[j] = side[j]


def inverse_of(metric: Metric, clock: Any, most_bytes: float = np.inf, most_work: float = np.inf) -> Inverse | None:
    """None if the factors would take more than that."""
    (Q, A, _, weights, _), m = metric, metric.A.rows
    sizes = diagonal(Q)[0] + weights[m:] + A._replace(values=np.square(A.values)).transposed_dot(weights[:m])
    scaled = Scaling(np.sqrt(sizes), 1 / np.sqrt(weights[:m])).apply_to_matrices(Q, A)
    found = Factoring(*scaled, np.append(weights[m:] / sizes, -np.ones(m)), most_work, most_bytes, clock).run(None)
    return found and Inverse(found[0], 1 / np.sqrt(sizes))


class System:
    """Without an `inverse` it has only the products."""

    xp: Any = np
    device = "cpu"
    most_entries = 200_000  # Members times constraints, for one batch. Each takes about 500 bytes.

    def __init__(self, metric: Metric, inverse: Inverse | None = None) -> None:
        Q, A, cones, weights, is_sided = self.metric = metric
        self.n, self.m, self.inverse = A.columns, A.rows, inverse
        self.Q, self.A, self.At = self.map_of(Q), self.map_of(A), self.map_of(A.transposed())
        self.weights, self.relaxation = self.array(weights), self.array(np.where(is_sided, RELAXATION, 1.0))
        self.first_cone_row = first = self.m - int(cones[-1])
        heads = head_rows(cones, self.m) - first
        self.heads, self.cone_of_row = self.array(heads), self.array(cone_of_rows(cones, self.m)[first:])
        self.is_head = self.array(np.isin(np.arange(cones[-1]), heads))
        self.is_inequality = self.array(is_sided & np.append(np.arange(self.m) < first, np.ones(self.n, bool)))

    @property
    def layer_work(self) -> float:
        """For one member."""
        assert self.inverse
        return layer_work(self.metric, 2 * self.inverse.factors.entries)

    def array(self, values: np.ndarray) -> Array:
        return np.array(values)

    def on_host(self, array: Array) -> np.ndarray:
        return array

    def writable(self, array: Array) -> Array:
        """Itself, unless a gradient will need its present values."""
        return array

    def map_of(self, matrix: Csr) -> Map:
        """Multiplies each member's vector by it."""
        operator = matrix.scipy()
        return lambda table: (operator @ table.T).T

    def take(self, table: Array, places: Array) -> Array:
        return table.take(places, 1)

    def sum_at(self, table: Array, places: Array, size: int) -> Array:
        """For each member, the sums of the entries that have the same place."""
        everywhere = places + size * np.arange(len(table))[:, None]
        return np.bincount(everywhere.ravel(), table.ravel(), size * len(table)).reshape(len(table), size)

    def solve(self, table: Array) -> Array:
        assert self.inverse
        return self.inverse.times(table)

    def solve_small(self, matrices: Array, table: Array) -> Array:
        """Each member has a matrix of its own."""
        return np.linalg.solve(matrices, table[..., None])[..., 0]

    def room_for(self, members: int) -> int:
        """The size of a batch that holds so many."""
        return members

    def run_block(self, name: Hashable, block: Callable[[], Any], state: Any, read: Sequence[Array]) -> Any:
        """Returns the state after the block. It depends on nothing but its name and these arrays."""
        return block()


def layer_work(metric: Metric, solve_work: float) -> float:
    return solve_work + 2 * (metric.Q.nnz + 2 * metric.A.nnz) + VECTOR_WORK * len(metric.weights)
