"""Sparse LDLᵀ of a quasi-definite matrix: ordered by AMD, factored by QDLDL, and by LAPACK where it has filled in."""

import math
from typing import NamedTuple, Protocol

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from l2qp.jit import Mask, Table, Vector, WideIndices, kernel, unsigned
from l2qp.linalg import dense, qdldl_symbols
from l2qp.linalg.qdldl_symbols import addresses
from l2qp.linalg.symbolic import count_fill, lower_kkt, permute
from l2qp.problem.sparse import Csr, allocate

OPERATION_WORK = 2.0  # QDLDL reads 16 bytes for each multiply-add.
TAIL_SPEED = 5.0  # Multiply-adds per unit of work in LAPACK's symmetric indefinite factorisation.
TAIL_FROM = 500_000  # With fewer operations in all, a second library call does not pay.
MAX_TAIL = 6000
LEAST_HUB_DEGREE = 100
HUB_SPARSITY = 4  # k hubs are taken to fill in completely if each has at least k / 4 neighbours.


class Triangle(NamedTuple):
    """The lower triangle by rows, which is the upper triangle by columns."""

    indptr: WideIndices
    indices: WideIndices
    values: Vector


class Factor(Protocol):
    def compute(self) -> bool:
        """Factor the triangle's present values. Returns whether the pivots have the signs that they must have."""

    def solve(self, side: Vector) -> Vector:
        """May overwrite `side`."""


def _dense_degree(indptr: WideIndices, indices: WideIndices) -> float:
    """The degree above which AMD simply puts a row last.

    AMD takes time quadratic in the degree of the rows that it does order. Its own limit, ten times the root of the
    size, lets the feature columns of a data matrix through. A few rows far above the rest end up last anyway.
    """
    size = len(indptr) - 1
    degrees = np.sort(np.diff(indptr) + np.bincount(indices, minlength=size))[::-1]
    hubs = int(np.count_nonzero(degrees > max(LEAST_HUB_DEGREE, 2 * degrees[size // 2])))
    hubs = int(np.count_nonzero(HUB_SPARSITY * degrees[:hubs] >= np.arange(hubs)))
    return min(10 * size**0.5, degrees[hubs - 1] - 3 if hubs else math.inf)


class Ldl:
    """[Q + diag(p), Aᵀ; A, −diag(d)], analysed once and factored for any positive p and d."""

    def __init__(self, Q: Csr, A: Csr, order: WideIndices | None = None, dense_tail: bool = True) -> None:
        self.n, self.size = Q.rows, Q.rows + A.rows
        indptr, indices, values = lower_kkt(Q, A)
        if order is not None:
            self.order = order
        elif qdldl_symbols.LIBRARY:
            self.order = np.empty(self.size, np.int64)
            control = np.array([_dense_degree(indptr, indices) / self.size**0.5, 1.0, 0.0, 0.0, 0.0])
            if qdldl_symbols.LIBRARY.amd_l_order(self.size, *addresses(indptr, indices, self.order, control), None) < 0:
                raise MemoryError("no memory to order the Newton system")
        else:  # QDLDL will choose its own order, usually with less fill than this one gives.
            pattern = sp.csr_matrix((np.ones(len(indices)), indices, indptr), shape=(self.size, self.size))
            self.order = reverse_cuthill_mckee(pattern).astype(np.int64)
        *triangle, self._main = permute(indptr, indices, values, self.order)
        self._triangle = Triangle(*triangle)
        self._base = self._triangle.values[self._main]
        self._tree = np.empty((3, self.size), np.int64)
        self.fill, operations = count_fill(*self._triangle[:2], *self._tree)
        self.work, self._head = OPERATION_WORK * operations + 10 * self.fill, self.size
        if dense_tail and qdldl_symbols.LIBRARY and TAIL_FROM < operations < math.inf:
            self._choose_tail()
        self._factor: Factor | None = None

    def _choose_tail(self) -> None:
        """Split the order where treating all the rest as dense costs least."""
        counts, tails = self._tree[1].astype(float), np.arange(self.size - 1, -1, -1.0)
        work = np.cumsum(counts * (0.5 * OPERATION_WORK * counts + 10)) + tails**2 * (tails / (6 * TAIL_SPEED) + 10)
        last = int(np.where(tails <= MAX_TAIL, work, np.inf).argmin())
        if work[last] < 0.8 * self.work:
            self.work, self._head = float(work[last]), last + 1

    def factor(self, p: Vector, d: Vector) -> bool:
        self._triangle.values[self._main] = self._base + np.concatenate([p, -d])
        if self._factor is None:
            positive = int(np.count_nonzero(self.order[: self._head] < self.n))
            if not qdldl_symbols.LIBRARY:
                self._factor = ByClass(self._triangle, positive)
            elif self._head < self.size:
                self._factor = WithDenseTail(self._triangle, positive, self._tree[1], self._head)
            else:
                self._factor = ByFunctions(self._triangle, positive, self._tree)
        return self._factor.compute()

    def solve(self, side: Vector) -> Vector:
        assert self._factor is not None
        out = np.empty(self.size)
        out[self.order] = self._factor.solve(side[self.order])
        return out

    def factors(self) -> tuple[Triangle, Vector, WideIndices]:
        """L by columns, the inverses of the pivots, and the order. There must be no dense tail."""
        if isinstance(self._factor, ByFunctions):
            return self._factor.L, self._factor.inverses, self.order
        assert isinstance(self._factor, ByClass)
        L, pivots, order = self._factor.solver.factors()
        return Triangle(L.indptr.astype(np.int64), L.indices.astype(np.int64), L.data), 1 / pivots, self.order[order]


def restricted(order: WideIndices, present: Mask) -> WideIndices:
    """The order without the unknowns that are not present. It can only fill in less."""
    return (np.cumsum(present) - 1)[order[present[order]]]


class ByClass:
    def __init__(self, triangle: Triangle, positive: int) -> None:
        self._triangle, self._positive = triangle, positive

    def compute(self) -> bool:
        upper = sp.csc_matrix(self._triangle[::-1], copy=True)
        upper.sort_indices()
        try:
            self.solver = qdldl.Solver(upper, upper=True)
        except (RuntimeError, ValueError):
            return False
        return bool((self.solver.factors()[1] > 0).sum() == self._positive)

    def solve(self, side: Vector) -> Vector:
        return self.solver.solve(side)


class ByFunctions:
    """Factors as many leading rows as the elimination tree has."""

    def __init__(self, triangle: Triangle, positive: int, tree: WideIndices) -> None:
        self._size, self._positive = tree.shape[1], positive
        size, fill = self._size, int(tree[1].sum())
        self.L = Triangle(np.empty(size + 1, np.int64), np.empty(fill, np.int64), np.empty(fill))
        self.inverses = np.empty(size)
        scratch = np.empty(size // 8 + 1, np.int64), np.empty(3 * size, np.int64), np.empty(size)
        self._arrays = (*triangle, *self.L, np.empty(size), self.inverses, tree[1], tree[0], *scratch)
        self._addresses = addresses(*self._arrays)

    def compute(self) -> bool:
        return bool(qdldl_symbols.LIBRARY.QDLDL_factor(self._size, *self._addresses) == self._positive)

    def solve(self, side: Vector) -> Vector:
        qdldl_symbols.LIBRARY.QDLDL_solve(self._size, *self._addresses[3:6], self._addresses[7], *addresses(side))
        return side


class WithDenseTail(ByFunctions):
    """Block elimination: QDLDL factors the head of the order, and LAPACK the Schur complement on the rest."""

    def __init__(self, triangle: Triangle, positive: int, counts: WideIndices, head: int) -> None:
        tree, tail = np.empty((3, head), np.int64), len(counts) - head
        count_fill(triangle.indptr, triangle.indices, *tree)
        super().__init__(triangle, positive, tree)
        self._triangle, self._parent, lengths = triangle, tree[0], counts[:head] - tree[1]
        self._border = allocate(head, tail, int(lengths.sum()))
        np.cumsum(lengths, out=self._border.indptr[1:])
        self._schur, self._swaps = np.empty((tail, tail)), np.empty(tail, np.int32)

    def compute(self) -> bool:
        if not super().compute():
            return False
        _eliminate_head(self._triangle, self.L, self.inverses, self._parent, self._border, self._schur)
        return dense.factor_indefinite(self._schur, self._swaps)

    def solve(self, side: Vector) -> Vector:
        head, tail = side[: self._size], side[self._size :]
        triangular = self._size, *self._addresses[3:6], *addresses(head)
        qdldl_symbols.LIBRARY.QDLDL_Lsolve(*triangular)
        tail -= self._border.transposed_dot(head)
        dense.solve_indefinite(self._schur, self._swaps, tail)
        head[:] = head * self.inverses - self._border.dot(tail)
        qdldl_symbols.LIBRARY.QDLDL_Ltsolve(*triangular)
        return side


@kernel
def _eliminate_head(K: Triangle, L: Triangle, inverses: Vector, parent: WideIndices, border: Csr, schur: Table) -> None:
    """With K₁₁ = LDLᵀ, write border = D⁻¹L⁻¹K₁₂ and schur = K₂₂ − borderᵀ·D·border, one column of K₁₂ at a time."""
    head = len(parent)
    column, seen, reach = np.zeros(head), np.zeros(head, np.int64), np.empty(head, np.int64)
    ends = border.indptr.copy()
    for k in range(len(schur)):
        row, top = schur[k], head
        for i in range(k + 1):
            row[i] = 0.0
        for p in range(K.indptr[head + k], K.indptr[head + k + 1]):
            j, length = K.indices[p], 0
            if j >= head:
                row[j - head] = K.values[p]
                continue
            column[j] = K.values[p]
            while j >= 0 and seen[j] != k + 1:  # The solution's pattern is the paths up the elimination tree.
                reach[length], seen[j] = j, k + 1
                j, length = parent[j], length + 1
            for step in range(length - 1, -1, -1):
                top -= 1
                reach[top] = reach[step]
        for place in range(top, head):
            j = reach[place]
            value, column[j] = column[j], 0.0
            for q in range(unsigned(L.indptr[j]), unsigned(L.indptr[j + 1])):
                column[unsigned(L.indices[q])] -= L.values[q] * value
            border.indices[ends[j]], border.values[ends[j]] = k, value * inverses[j]
            ends[j] += 1
            for q in range(unsigned(border.indptr[j]), unsigned(ends[j])):
                row[unsigned(border.indices[q])] -= border.values[q] * value
