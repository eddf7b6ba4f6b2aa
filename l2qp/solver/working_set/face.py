"""A factored face as the interpreter sees it: it supplies the room and the sparse factors that the kernel asks for."""

import math

import numpy as np

from l2qp.jit import Signs, Table, unchecked
from l2qp.linalg.meter import Unlimited
from l2qp.linalg.sparse import Csr
from l2qp.linalg.system import Direct, analysis_work
from l2qp.linalg.triangular import NO_FACTORS, factor_kkt, unscale
from l2qp.problem.data import Data
from l2qp.reduce.scaling import Scaling
from l2qp.solver.clock import Clock
from l2qp.solver.working_set import rounds, workspace
from l2qp.solver.working_set.response import ROW_SHIFT
from l2qp.solver.working_set.workspace import (
    FACTORED,
    FACTORIZATIONS,
    NEW_A,
    NEW_Q,
    TRACKED,
    UNIT,
    WANTED,
    WORK,
    Workspace,
)

ALWAYS_DENSE, MAX_DENSE = 48, 1500  # Unknowns of a face. Between these it depends on the density.
DENSE_SHARE = 0.15
GROWTH = 1.5
EXPORT_WORK = 20  # For each entry of LDLᵀ factors, to test them and bring them into the form that kernels hold.
SLICE = 30_000_000  # Of work, between looks at the clock and at Ctrl-C.

solve_in_kernel = unchecked(rounds.solve)


def is_dense(data: Data) -> bool:
    n, entries = len(data.c), len(data.Q.values)
    return n <= MAX_DENSE and entries >= max(n, DENSE_SHARE * n * n * (n > 2 * ALWAYS_DENSE))


class Face:
    """`cost` is the work that its sparse factors took. `regret` is the work that a nearer face would have saved."""

    def __init__(self, space: Workspace) -> None:
        self.space, self.cost, self.regret = space, 0.0, 0.0

    @staticmethod
    def new(data: Data, metric: Table | None, state: Signs | None = None) -> "Face":
        n, m = len(data.c), len(data.b)
        face = Face(workspace.allocate(n, m, min(n + m, 2 * ALWAYS_DENSE) * (metric is None), metric))
        if state is not None:
            face.space.state[:] = state
        return face

    def note_new_matrices(self, new_rows: bool) -> None:
        self.space.counts[NEW_A if new_rows else NEW_Q] = 1
        self.cost = self.regret = 0.0

    def supply(self, request: int, data: Data, clock: Clock, budget: float, most_bytes: float) -> bool:
        """Returns whether the kernel may be called again."""
        if request == rounds.NEEDS_ROOM:
            return self._grow(most_bytes)
        if request == rounds.NEEDS_FACTORS:
            return self._factor(data, clock, budget, most_bytes) and self._fits(most_bytes)
        return request == rounds.PAUSED

    def _fits(self, most_bytes: float) -> bool:
        if workspace.size_in_bytes(self.space) > most_bytes:
            self.space = self.space._replace(dense=np.empty((0, 0)), sparse=NO_FACTORS)
            self.space.counts[FACTORED] = -1
            return False
        return True

    def _grow(self, most_bytes: float) -> bool:
        """Where the table is as large as it may be, the working set becomes the face, which empties it."""
        space, wanted = self.space, int(self.space.counts[WANTED])
        old = len(space.tracked)
        fitting = math.isqrt(int(max(min(most_bytes, 2**60) - workspace.size_in_bytes(space), 0)) // 25 + old * old)
        if wanted <= fitting:
            self.space = workspace.with_capacity(space, min(int(GROWTH * wanted), fitting, len(space.state)))
        else:
            space.counts[FACTORED] = -1
        return True

    def _factor(self, data: Data, clock: Clock, budget: float, most_bytes: float) -> bool:
        space, n, size = self.space, data.n, int(self.space.counts[WANTED])
        free, rows = ~space.held[:n], space.held[n:]
        if not space.definite and size > ALWAYS_DENSE:
            Q, A = data.Q.select(free, free), data.A.select(rows, free)
            if size > MAX_DENSE or Q.nnz + 2 * A.nnz < 3 * DENSE_SHARE * size * size:
                units = space.vectors[UNIT]
                Q, A = Scaling(1 / units[:n][free], units[n:][rows]).apply_to_matrices(Q, A)
                return self._factor_sparse(Q, A, clock, budget, most_bytes)
        room = min(size + size // 4 + 1, len(space.state))
        if size > MAX_DENSE or space.counts[WORK] + size**3 / 24 > budget or 8 * room * room > most_bytes:
            return False
        self.space = space._replace(dense=np.empty((room, room)), sparse=NO_FACTORS)
        return True

    def _factor_sparse(self, Q: Csr, A: Csr, clock: Clock, budget: float, most_bytes: float) -> bool:
        space, work = self.space, analysis_work(Q, A)
        if space.counts[WORK] + work > budget:
            return False
        system = clock.call(5 * work, lambda: Direct(Q, A, Unlimited()))
        work += system.factor_work + EXPORT_WORK * system.extent.values
        if space.counts[WORK] + work > budget or 32 * system.extent.values > most_bytes:
            return False
        shifts = np.append(space.vectors[workspace.PROXIMAL, space.unknowns[: Q.rows]], np.full(A.rows, -ROW_SHIFT))
        self.cost = work
        space.counts[WORK] += int(work)
        space.counts[FACTORIZATIONS] += 1
        factors, extra = clock.call(5 * work, lambda: factor_kkt(system, shifts))
        if factors is None:
            return False
        self.cost += extra
        space.counts[WORK] += int(extra)
        unknowns = space.unknowns[: system.size]
        unscale(factors, space.vectors[UNIT, unknowns] ** np.where(unknowns < len(space.products[0]), 1, -1))
        self.space, space.counts[FACTORED] = space._replace(dense=np.empty((0, 0)), sparse=factors), system.size
        return True

    def factor_ahead(self, data: Data, clock: Clock, budget: float = math.inf, most_bytes: float = math.inf) -> bool:
        """Without any problem's vectors, so that the face depends on the matrices and the working set alone."""
        blank = data._replace(c=np.zeros(data.n), b=-np.ones(data.m), l=-np.ones(data.n), u=np.ones(data.n))
        while self.space.counts[FACTORED] < 0:
            status = rounds.prepare_face(blank, self.space)
            if status != rounds.GO_ON and not self.supply(status, blank, clock, budget, most_bytes):
                return False
        return True

    def track_ahead(self, data: Data, constraints: np.ndarray, table: np.ndarray | None = None) -> None:
        """Tabulate these constraints, or take their table as it is given."""
        count = len(constraints)
        self.space = space = workspace.with_capacity(self.space, min(count + workspace.FIRST_CAPACITY, data.n + data.m))
        if table is None:
            for k in constraints.tolist():
                rounds.tabulate(data, space, k)
        else:
            space.tracked[:count], space.slot[constraints], space.counts[TRACKED] = constraints, np.arange(count), count
            space.table[:count, :count] = table
