"""The form that folding works on: min ½xᵀQx + Σ fⱼ(xⱼ) + Σ gᵢ(aᵢᵀx), where each f and g is one of the `Costs`.

Rows may also form groups, each of which has one cost for all its rows: a cone, or a function of their norm.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
import scipy.sparse as sp

from l2qp.jit import Mask, Vector
from l2qp.linalg.runs import Runs, find_runs, product, tile_work
from l2qp.linalg.sparse import Csr, allocate, diagonal, stack, without_zeros
from l2qp.problem.cones import cone_of_rows, head_rows
from l2qp.problem.costs import Costs
from l2qp.problem.data import Data
from l2qp.reduce.folding.algebra import quadratic, take

NARROW_FRONT = 100
PROXIMAL_WORK = 1.5  # Of a step, for each variable or row.
Value = TypeVar("Value")


class Matrices:
    """Q and A, with all that has been worked out from them. The next problem with the same matrices finds it here."""

    def __init__(self, Q: Csr, A: Csr) -> None:
        self.Q, self.A = Q, A
        self.n, self.m, self.nnz = A.columns, A.rows, Q.nnz + A.nnz
        self.order = self.n + self.m
        self._derived: dict[str, tuple[tuple[Any, ...], Any]] = {}

    @functools.cached_property
    def row_lengths(self) -> np.ndarray:
        return np.diff(self.A.indptr)

    @functools.cached_property
    def is_coupled(self) -> Mask:
        """Which variables appear in Q."""
        return np.diff(self.Q.indptr) > 0

    @functools.cached_property
    def column_lengths(self) -> np.ndarray:
        return np.bincount(self.A.indices, minlength=self.n)

    @functools.cached_property
    def runs(self) -> Runs:
        return find_runs(self.A)

    @functools.cached_property
    def transposed(self) -> Csr:
        return self.A.transposed()

    @functools.cached_property
    def transposed_runs(self) -> Runs:
        return find_runs(self.transposed)

    @functools.cached_property
    def hessian_runs(self) -> Runs:
        return find_runs(self.Q)

    @functools.cached_property
    def product_work(self) -> float:
        """Of one product with each of A, Aᵀ and Q."""
        return 2 * tile_work(self.runs)[-1] + self.Q.nnz

    @property
    def step_work(self) -> float:
        return self.product_work + PROXIMAL_WORK * self.order

    @functools.cached_property
    def squares(self) -> Csr:
        """Of the entries of A."""
        return self.A._replace(values=np.square(self.A.values))

    @functools.cached_property
    def is_chain(self) -> bool:
        """Whether a search from one end of the graph of A keeps a narrow front. Its factors then hardly fill in."""
        rows = self.A._replace(values=np.ones(self.A.nnz), columns=self.order)
        graph = stack(allocate(self.n, self.order), rows).scipy()
        middle = self.A.indices[self.A.nnz // 2] if self.A.nnz else 0
        levels = sp.csgraph.shortest_path(graph, "D", directed=False, unweighted=True, indices=middle)
        return bool(
            np.median(np.bincount(levels[levels < np.inf].astype(int))) <= NARROW_FRONT < levels[levels < np.inf].max()
        )

    def times(self, x: Vector) -> Vector:
        return product(self.runs, x)

    def transposed_times(self, v: Vector) -> Vector:
        return product(self.transposed_runs, v)

    def hessian_times(self, x: Vector) -> Vector:
        return product(self.hessian_runs, x) if self.Q.nnz else np.zeros(self.n)

    def derived(self, name: str, make: Callable[[], Value], *depends_on: Any) -> Value:
        """What `make` returns, or what it returned before if these arrays were the same."""
        before = self._derived.get(name)
        if before is None or not all(map(np.array_equal, before[0], depends_on)):
            self._derived[name] = before = depends_on, make()
        return before[1]

    def columns_of_length(self, length: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Those of uncoupled variables. For each, the rows and the values of its entries, as rows of two tables."""

        def find() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            chosen = (self.column_lengths == length) & ~self.is_coupled
            part = self.A.select(np.full(self.m, chosen.any()), chosen).transposed()
            rows, values = part.indices.astype(np.intp).reshape(-1, length), part.values.reshape(-1, length)
            return np.flatnonzero(chosen), rows, values

        return self.derived(f"columns of length {length}", find)

    def select(self, rows: Mask, columns: Mask) -> "Matrices":
        return Matrices(self.Q if columns.all() else self.Q.select(columns, columns), self.A.select(rows, columns))


class Groups(NamedTuple):
    """A row of a group has the g of an equality, whose center is its b. The group's tail is then r = Ax − b.

    A group with a head is a cone. One without costs the least of its `cost` at any t ≥ ‖r‖.
    """

    owners: np.ndarray  # For each row, its group or −1.
    is_head: Mask
    cost: Costs
    number: int

    @property
    def is_tail(self) -> Mask:
        return (self.owners >= 0) & ~self.is_head

    def only(self, rows: Any) -> "Groups":
        return self._replace(owners=self.owners[rows], is_head=self.is_head[rows])

    def tails(self, matrices: Matrices) -> Csr:
        """With a row for each group, and a 1 for each row of its tail."""

        def build() -> Csr:
            is_tail = self.is_tail
            indptr, indices = np.append(0, is_tail.cumsum()).astype(np.int32), self.owners[is_tail].astype(np.int32)
            return Csr(indptr, indices, np.ones(len(indices)), self.number).transposed()

        return matrices.derived("tails", build, self.owners, self.is_head)

    def some_rows(self) -> np.ndarray:
        """One of each group."""
        rows = np.empty(self.number + 1, np.intp)
        rows[self.owners] = np.arange(len(self.owners))
        return rows[:-1]


class Composite(NamedTuple):
    matrices: Matrices
    f: Costs
    g: Costs
    groups: Groups | None = None

    @property
    def is_alone(self) -> Mask:
        """Which rows are in no group."""
        return self.groups.owners < 0 if self.groups else np.ones(self.matrices.m, bool)

    @property
    def step_work(self) -> float:
        groups = self.groups
        return self.matrices.step_work + (
            PROXIMAL_WORK * (np.count_nonzero(groups.owners >= 0) + groups.number) if groups else 0.0
        )

    def select(self, rows: Mask, columns: Mask, rule: str) -> "Composite":
        matrices = self.matrices.derived(rule, lambda: self.matrices.select(rows, columns), rows, columns)
        f, g = self.f if columns.all() else take(self.f, columns), self.g if rows.all() else take(self.g, rows)
        return Composite(matrices, f, g, self.groups and self.groups.only(rows))


class Point(NamedTuple):
    """At a solution, v holds slopes of g at Ax, and −(Qx + Aᵀv) holds slopes of f at x. So v is −y.

    A folded variable is placed to keep its row. `settled` has it where its own slope puts it instead, exactly on a kink
    or a bound if it belongs there. The two agree at a solution.
    """

    x: Vector
    settled: Vector
    v: Vector


class Fold(NamedTuple):
    """What a rule leaves, the way from its points back to those of the problem before, and the way there."""

    problem: Composite
    unfold: Callable[[Point], Point]
    fold: Callable[[Vector, Vector], tuple[Vector, Vector]]  # Of x and v.


def without(size: int, places: Any) -> Mask:
    kept = np.ones(size, bool)
    kept[places] = False
    return kept


def spread(values: Vector, kept: Mask) -> Vector:
    """With zeros in the other places."""
    whole = np.zeros(len(kept))
    whole[kept] = values
    return whole


def one_of_each(keys: np.ndarray, size: int) -> Mask:
    """Marks one place for each distinct key below `size`."""
    places, chosen = np.arange(len(keys)), np.empty(size, np.intp)
    chosen[keys] = places
    return chosen[keys] == places


def composite_of(data: Data, given: Matrices) -> Composite:
    """`given` holds the matrices of `data`. The curvature of a variable that Q ties to no other goes into its cost."""

    def split() -> tuple[Vector, Matrices]:
        main, Q = diagonal(data.Q)[0], without_zeros(data.Q)
        is_coupled = np.diff(Q.indptr) > (main != 0)
        coupled_part = Q.select(is_coupled, np.ones(data.n, bool))
        indptr = np.zeros(data.n + 1, np.int32)
        indptr[1:][is_coupled] = coupled_part.indptr[1:]
        coupled = coupled_part._replace(indptr=np.maximum.accumulate(indptr))
        return np.where(is_coupled, 0.0, np.maximum(main, 0.0)), Matrices(coupled, without_zeros(data.A))

    curvature, matrices = given.derived("split", split)
    f = quadratic(data.c, curvature, data.l, data.u)
    g = quadratic(0.0, 0.0, data.b, np.where(data.I_y, np.inf, data.b))
    if not data.has_cones:
        return Composite(matrices, f, g)
    is_head, unused = ~without(data.m, head_rows(data.cones, data.m)), quadratic(0.0, 0.0, -np.inf, np.inf)
    return Composite(matrices, f, g, Groups(cone_of_rows(data.cones, data.m), is_head, unused, len(data.cones) - 1))
