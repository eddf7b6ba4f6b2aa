"""A factored base as Python sees it: it supplies the memory and the sparse factors that the kernel asks for."""

import math
from typing import NamedTuple

import numpy as np

from l2qp.jit import Signs
from l2qp.linalg.kkt_factors import Factoring, Plan
from l2qp.linalg.sparse import Csr
from l2qp.linalg.triangular import NO_FACTORS, unscale
from l2qp.problem.data import Data
from l2qp.reduce.scaling import Scaling
from l2qp.solver.run.clock import Clock
from l2qp.solver.working_set.kernel import rounds, workspace
from l2qp.solver.working_set.kernel.kkt import ROW_SHIFT
from l2qp.solver.working_set.kernel.workspace import Ending, Regularization, Workspace

ALWAYS_DENSE, MAX_DENSE = 48, 1500  # Unknowns of a base. Between these it depends on the density.
DENSE_SHARE = 0.15
GROWTH = 1.5
SLOT_PAIR_BYTES = 25  # The Schur complement and its QR factors are square in the number of slots.
MOST_NEW = 0.1  # The share of the unknowns that may be new since they were ordered.
MOST_GROWTH = 1.3  # Of the factors' entries, since then.
SLICE = 30_000_000  # Of work, between looks at the clock and at Ctrl-C.


class Allowance(NamedTuple):
    """What a solve may spend."""

    clock: Clock
    work: float = math.inf
    bytes: float = math.inf


def is_dense(data: Data) -> bool:
    n, entries = len(data.c), len(data.Q.values)
    return n <= MAX_DENSE and entries >= max(n, DENSE_SHARE * n * n * (n > 2 * ALWAYS_DENSE))


class Ordering(NamedTuple):
    """That of earlier factors. It also serves matrices with new values, and a working set that has changed a little."""

    places: np.ndarray  # Of each constraint. Those that were no unknowns come last.
    plan: Plan
    entries: int  # Of those factors.

    @staticmethod
    def of(plan: Plan, unknowns: np.ndarray, size: int, entries: int) -> "Ordering":
        places = np.full(size, size)
        places[unknowns[plan.order]] = np.arange(len(unknowns))
        return Ordering(places, plan, entries)

    def plan_for(self, unknowns: np.ndarray) -> Plan | None:
        places = self.places[unknowns]
        if np.count_nonzero(places == len(self.places)) > MOST_NEW * len(places):
            return None
        return self.plan._replace(order=np.argsort(places, kind="stable"))


class Base:
    """`cost` is the work that its sparse factors took. `regret` is the work that a nearer base would have saved."""

    def __init__(self, space: Workspace, cost: float = 0.0) -> None:
        self.space, self.cost, self.regret = space, cost, 0.0
        self._ordering: Ordering | None = None

    @staticmethod
    def new(data: Data, regularization: Regularization | None, working_set: Signs | None = None) -> "Base":
        n, m = len(data.c), len(data.b)
        dense_size = min(n + m, 2 * ALWAYS_DENSE) if regularization is None else 0
        base = Base(workspace.allocate(n, m, dense_size, regularization))
        if working_set is not None:
            base.space.working_set[:] = working_set
        return base

    @property
    def size_in_bytes(self) -> int:
        """With the pivots that are kept for the next factors."""
        return workspace.size_in_bytes((self.space, self._ordering))

    def move_to(self, point: np.ndarray | float) -> None:
        self.space.point[:] = point
        self.space.state.has_image = False

    def supply(self, request: int, data: Data, allowance: Allowance) -> bool:
        """Returns whether the kernel may be called again."""
        if request == Ending.NEEDS_CAPACITY:
            self._grow(allowance.bytes)
            return True
        if request == Ending.NEEDS_FACTORS:
            return self._factor(data, allowance) and self._fits(allowance.bytes)
        return request == Ending.PAUSED

    def _fits(self, most_bytes: float) -> bool:
        if self.size_in_bytes <= most_bytes:
            return True
        if self._ordering:
            self._ordering = self._ordering._replace(plan=self._ordering.plan._replace(pivots=None))
        if self.size_in_bytes > most_bytes:
            self.space = self.space._replace(dense=np.empty((0, 0)), sparse=NO_FACTORS)
            self.space.state.is_factored = False
            return False
        return True

    def _grow(self, most_bytes: float) -> None:
        """If there is no memory for more candidates, the working set becomes the base, which needs none of them."""
        space, wanted = self.space, self.space.state.wanted_size
        spare_bytes = max(min(most_bytes, 2**60) - self.size_in_bytes, 0)
        fitting = math.isqrt(int(spare_bytes) // SLOT_PAIR_BYTES + len(space.schur.candidates) ** 2)
        if wanted <= fitting:
            self.space = workspace.with_capacity(space, min(int(GROWTH * wanted), fitting, len(space.working_set)))
        else:
            space.state.is_factored = False

    def _factor(self, data: Data, allowance: Allowance) -> bool:
        """Make sparse factors, or else memory for the kernel's dense ones."""
        space, n, size = self.space, data.n, self.space.state.unknowns
        free, rows = ~space.in_base[:n], space.in_base[n:]
        if not space.is_definite and size > ALWAYS_DENSE:
            Q, A = data.Q.select(free, free), data.A.select(rows, free)
            if size > MAX_DENSE or Q.nnz + 2 * A.nnz < 3 * DENSE_SHARE * size * size:
                Q, A = Scaling(1 / space.unit[:n][free], space.unit[n:][rows]).apply_to_matrices(Q, A)
                return self._factor_sparse(Q, A, allowance)
        order = min(size + size // 4 + 1, len(space.working_set))
        if size > MAX_DENSE or space.outcome.work + size**3 / 24 > allowance.work or 8 * order**2 > allowance.bytes:
            return False
        self.space = space._replace(dense=np.empty((order, order)), sparse=NO_FACTORS)
        return True

    def _factor_sparse(self, Q: Csr, A: Csr, allowance: Allowance) -> bool:
        space, outcome, unknowns = self.space, self.space.outcome, self.space.unknowns[: Q.rows + A.rows]
        shifts = np.append(space.regularization.proximal_weight[unknowns[: Q.rows]], np.full(A.rows, -ROW_SHIFT))
        factoring = Factoring(Q, A, shifts, allowance.work - outcome.work, allowance.bytes, allowance.clock)
        ordering, self._ordering = self._ordering, None
        kept = ordering.plan_for(unknowns) if ordering else None
        found = factoring.run(kept)
        outcome.work += int(factoring.work)
        if found is None:
            return False
        factors, plan = found
        if ordering is None or kept is None or plan.needs_pivoting != kept.needs_pivoting:
            self._ordering = Ordering.of(plan, unknowns, len(space.working_set), factors.entries)
        elif factors.entries <= MOST_GROWTH * ordering.entries:
            self._ordering = ordering._replace(plan=plan)
        self.cost = factoring.work
        outcome.factorizations += 1
        unscale(factors, space.unit[unknowns] ** np.where(unknowns < len(space.row), 1, -1))
        self.space = space._replace(dense=np.empty((0, 0)), sparse=factors)
        space.state.is_factored = True
        return True

    def factor_ahead(self, data: Data, allowance: Allowance) -> bool:
        """Without any problem's vectors, so that the factors depend on the matrices and the working set alone."""
        blank = data._replace(c=np.zeros(data.n), b=-np.ones(data.m), l=-np.ones(data.n), u=np.ones(data.n))
        while not self.space.state.is_factored:
            ending = rounds.factor_base(blank, self.space)
            if ending != Ending.GO_ON and not self.supply(ending, blank, allowance):
                return False
        return True

    def add_candidates(self, data: Data, constraints: np.ndarray, schur_complement: np.ndarray | None = None) -> None:
        """To a base that has none. Their Schur complement is computed, unless it is given."""
        count = len(constraints)
        self.space = space = workspace.with_capacity(self.space, min(count + workspace.FIRST_CAPACITY, data.n + data.m))
        if schur_complement is None:
            for k in constraints.tolist():
                rounds.add_candidate(data, space, k)
        else:
            space.schur.candidates[:count] = constraints
            space.schur.matrix[:count, :count] = schur_complement
            space.slot[constraints] = np.arange(count)
            space.state.candidates = count
