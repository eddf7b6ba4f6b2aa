"""The Newton system, by factors or matrix-free, and what each way costs in sparse multiply-adds.

    [Q + diag(p)      Aᵀ    ] [ dx]   [f]
    [     A       −diag(d)  ] [−dy] = [g]

The `shifts` are p above −d.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from l2qp.jit import Vector, WideIndices
from l2qp.linalg import ldl, refinement
from l2qp.linalg.analysis import dissection, orderings, symbolic
from l2qp.linalg.analysis.leaves import core_of
from l2qp.linalg.meter import Meter, Value
from l2qp.linalg.sparse import Csr, diagonal

CALL_WORK = 5_000  # What the interpreter adds to a solve.
ORDERING_WORK = 70  # Per nonzero, row and column, to order a matrix.
COUNTING_WORK = 30  # The same, to count its fill and lay out its factor.
FILL_WORK = 2  # Per entry of the factor, to count it.
DEGREE_WORK = 4  # Where rows and columns are both long, ordering is quadratic in their length.
LINEAR_ANALYSIS = 100_000  # Past this size, ordering a matrix that fills in takes far more than linear time.
KRYLOV_STEPS = 400  # Per solve. The next Newton step goes on from where they end.
KRYLOV_TOLERANCE = 1e-7
KRYLOV_CALL_WORK = 100_000


def product_work(Q: Csr, A: Csr) -> float:
    return len(Q.values) + 2 * len(A.values) + 10 * (len(Q.indptr) + len(A.indptr)) + CALL_WORK


def analysis_work(Q: Csr, A: Csr, ordered: bool = False, share: float = 1.0) -> float:
    """To order the Newton matrix and count its fill, or those of a face with this share of its entries."""
    n, m, nnz = A.columns, len(A.indptr) - 1, len(A.values)
    size = share * (len(Q.values) / 2 + nnz + n + m)
    counting = COUNTING_WORK * size + 6 * CALL_WORK
    if ordered:
        return counting
    degrees = share * nnz**2 / max(n, m, 1)
    return counting + ORDERING_WORK * size * max(1.0, size / LINEAR_ANALYSIS) + DEGREE_WORK * degrees + 4 * CALL_WORK


class System(ABC):
    factor_work: float
    solve_work: float
    shifts: Vector | None = None  # As they were last given.
    useless_error = 1e-4  # A solve that refinement leaves worse than this counts as a failed factorisation.

    def __init__(self, Q: Csr, A: Csr, meter: Meter) -> None:
        self.meter, self.n, self.size = meter, A.columns, A.columns + len(A.indptr) - 1
        self.product_work = product_work(Q, A)

    def step_work(self, solves: int) -> float:
        return self.factor_work + solves * (self.solve_work + self.product_work)

    @abstractmethod
    def factor(self, shifts: Vector) -> bool:
        """False means that they are too small for this precision, or that there is no memory for the factors."""

    @abstractmethod
    def solve(self, side: Vector, tolerance: float) -> tuple[Vector, float]:
        """A solution, and its residual relative to the right-hand side."""

    @abstractmethod
    def solve_unshifted(self, side: Vector, weights: Vector, noise: float) -> Vector:
        """As if the shifts were 0, until the weighted residual is down to `noise`. Unknowns of weight 0 stay out."""


class Direct(System):
    """Analysed for about so many `uses`, in the given order or the best that they pay for. Nothing is factored yet.

    If the search for an order would take more than `most_work`, `DearOrdering` is raised instead.
    """

    _ldl: ldl.Ldl | None

    def __init__(
        self,
        Q: Csr,
        A: Csr,
        meter: Meter,
        uses: int = 1,
        order: WideIndices | None = None,
        blocks: orderings.Blocks | None = None,
        most_work: float = math.inf,
    ) -> None:
        super().__init__(Q, A, meter)
        self.positive = self.n  # The number of positive pivots.
        work = analysis_work(Q, A, ordered=True)
        if order is None:
            blocks, search = blocks or orderings.by_blocks(Q, A), analysis_work(Q, A) - work
            if uses * blocks.block_work <= search:
                order = blocks.order(self.n, self.size - self.n)
            else:
                work += search
        meter.call(5 * work, lambda: self._analyze(Q, A, order, most_work))
        meter.work += work + FILL_WORK * min(self.extent.values, symbolic.MAX_FILL)
        self._may_dissect = order is None

    def take_values(self, Q: Csr, A: Csr) -> None:
        """Of matrices with the same patterns. The analysis and the layout of the factors are kept."""
        self.K, self.shifts = symbolic.kkt_matrix(Q, A)[0], None
        self._ldl = self._ldl and self._ldl._replace(K=self.K)

    def dissect(self, uses: int) -> None:
        """Try nested dissection too, if that is likely to pay over so many factorisations."""
        meter, saving = self.meter, dissection.GAIN * uses * self._wide_work
        may_dissect, self._may_dissect = self._may_dissect, False
        if not (may_dissect and dissection.START_WORK < saving < math.inf and dissection.can_dissect()):
            return
        core = meter.call(analysis := COUNTING_WORK * self.K.nnz, lambda: core_of(self.K))
        if (work := dissection.dissection_work(core.graph)) < saving:
            meter.work += work
            if (order := dissection.nested_dissection(core.graph, meter.tick)) is not None:
                tree, extent = meter.call(analysis, lambda: self._tree_for(core.ordered(order)))
                if extent.work < self.extent.work:
                    self._adopt(tree, extent)

    @property
    def _wide_work(self) -> float:
        """The part of a factorisation that is due to fill, and that another order might save."""
        return self.extent.work - symbolic.NODE_WORK * self.extent.supernodes - symbolic.ENTRY_WORK * self.K.nnz

    def _adopt(self, tree: symbolic.Tree, extent: symbolic.Extent) -> None:
        self._tree, self.extent, self.shifts = tree, extent, None
        self.factor_work = extent.work + CALL_WORK
        self.solve_work = extent.values + 2 * extent.rows + 10 * extent.supernodes
        self._ldl = None

    def _analyze(self, Q: Csr, A: Csr, order: WideIndices | None, most_work: float) -> None:
        self.K, longest_row = symbolic.kkt_matrix(Q, A)
        order = orderings.minimum_degree(self.K, longest_row, most_work) if order is None else order
        self._adopt(*self._tree_for(order))

    def _tree_for(self, order: WideIndices) -> tuple[symbolic.Tree, symbolic.Extent]:
        return symbolic.tree_for(self.K, order)

    @property
    def order(self) -> WideIndices:
        return self._tree.order[:-1].astype(np.int64)

    @property
    def factors(self) -> ldl.Ldl:
        if self._ldl is None:
            self._ldl = self.meter.call(
                10 * self.solve_work, lambda: ldl.allocate(self.K, self.positive, self._tree, self.extent)
            )
        return self._ldl

    def drop_factors(self) -> None:
        self._ldl = self.shifts = None

    def reserve(self) -> bool:
        """Whether there is memory for the factors. If not, they count as infinitely dear from now on."""
        try:
            return self.factor_work < math.inf and self.factors is not None
        except MemoryError:
            self.factor_work = math.inf
            return False

    def factor(self, shifts: Vector) -> bool:
        if not self.reserve():
            return False
        self.shifts = self.factors.shifts[:] = shifts
        self.meter.factorizations += 1
        self.meter.work += self.factor_work
        return self.call_that_factors(ldl.factor)

    def call_that_factors(self, function: Callable[[ldl.Ldl], Value]) -> Value:
        """If the solve ends meanwhile, the factorisation is halted, and these factors are of no further use."""
        factors = self.factors
        try:
            return self.meter.call(self.factor_work, lambda: function(factors))
        except BaseException:
            factors.halted[0], self._ldl, self.shifts = True, None, None
            raise

    def solve(self, side: Vector, tolerance: float) -> tuple[Vector, float]:
        out, work = np.empty(len(side)), self.solve_work + self.product_work
        error, solves = self.meter.call(2 * work, lambda: refinement.solve_refined(self.factors, side, tolerance, out))
        self.meter.work += solves * work
        return out, error

    def solve_unshifted(self, side: Vector, weights: Vector, noise: float) -> Vector:
        out, room = np.empty(len(side)), np.empty((2 * refinement.MAX_EXACT_STEPS, len(side)))
        work = self.solve_work + self.product_work
        solves = self.meter.call(
            10 * work, lambda: refinement.solve_unshifted(self.factors, side, weights, noise, room, out)
        )
        self.meter.work += solves * work
        return out


class MatrixFree(System):
    """MINRES with a diagonal preconditioner. It needs products alone, so its memory is linear."""

    useless_error = math.inf  # The caller judges the point that results.

    def __init__(self, Q: Csr, A: Csr, meter: Meter) -> None:
        super().__init__(Q, A, meter)
        self._Q, self._A, self._step_work = Q, A, self.product_work + 20 * self.size + KRYLOV_CALL_WORK
        self.factor_work, self.solve_work = 0.0, KRYLOV_STEPS * self._step_work

    def factor(self, shifts: Vector) -> bool:
        self.shifts, main, A = shifts, np.maximum(diagonal(self._Q)[0], 0.0), self._A
        primal = 1 / (shifts[: self.n] + np.where(main > 0, main, main.max(initial=0.0) or 1.0))
        dual = 1 / (A._replace(values=np.square(A.values)).dot(primal) - shifts[self.n :])
        self._preconditioner = np.concatenate([primal, dual])
        return True

    def _product(self, v: Vector) -> Vector:
        self.meter.tick()
        self.meter.work += self._step_work
        out, x = self.shifts * v, v[: self.n]
        out[: self.n] += self._Q.dot(x)
        out[: self.n] += self._A.transposed_dot(v[self.n :])
        out[self.n :] += self._A.dot(x)
        return out

    def solve(self, side: Vector, tolerance: float) -> tuple[Vector, float]:
        shape = (self.size, self.size)
        operator = sp.linalg.LinearOperator(shape, self._product, dtype=float)
        preconditioner = sp.linalg.LinearOperator(shape, lambda v: self._preconditioner * v, dtype=float)
        step = sp.linalg.minres(operator, side, M=preconditioner, rtol=KRYLOV_TOLERANCE, maxiter=KRYLOV_STEPS)[0]
        return step, float(np.abs(side - self._product(step)).max() / (np.abs(side).max() + 1e-300))

    def solve_unshifted(self, side: Vector, weights: Vector, noise: float) -> Vector:
        return self.solve(side, 0.0)[0]  # It is too inexact for the shifts to matter.
