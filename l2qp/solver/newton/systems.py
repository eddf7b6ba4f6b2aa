"""Chooses the system for each Newton step, and keeps analyses and factorisations for as long as they hold."""

import math

import numpy as np

from l2qp.jit import WideIndices
from l2qp.linalg.analysis.orderings import Blocks, DearOrdering, by_blocks, restricted
from l2qp.linalg.cone_system import ConeSystem
from l2qp.linalg.dense_system import DenseSystem
from l2qp.linalg.sparse import BLAS_FROM, Csr, is_full
from l2qp.linalg.system import KRYLOV_STEPS, Direct, MatrixFree, System, analysis_work, product_work
from l2qp.problem.data import Data
from l2qp.reduce.prepared import Prepared
from l2qp.solver.newton.active_set import ActiveSet, Face
from l2qp.solver.newton.policy import ACTIVE_STEPS, INTERIOR_STEPS
from l2qp.solver.run.record import Run

MOST_OF_IT = 0.7  # For a face this large a share of the problem, one analysis of the whole serves every step.
HUGE = 100_000  # Variables and rows from which even looking at a face takes memory and time that matter.
FACE_WORK = 100_000  # What the interpreter adds to giving a face a system of its own.
KRYLOV_DISCOUNT = 3  # A matrix-free step is inexact, so it takes this many to match a direct one.
CONE_ROW_WORK = 200  # In an interior-point step, with its share of the cone's two unknowns.
LEAST_STEP = 5.5  # In products with the matrices: an interior-point step whose factors do not fill in at all.


def least_interior_work(data: Data) -> float:
    """Of an interior-point attempt, as far as counts alone can tell."""
    fill = min(INTERIOR_STEPS * by_blocks(data.Q, data.A).work, analysis_work(data.Q, data.A))
    return fill + INTERIOR_STEPS * (LEAST_STEP * product_work(data.Q, data.A) + CONE_ROW_WORK * float(data.cones[-1]))


class Systems:
    def __init__(self, prepared: Prepared, run: Run) -> None:
        self._data, self._known, self._run = prepared.scaled, prepared.analysis, run
        self._blocks = by_blocks(self._data.Q, self._data.A)
        self.product_work = product_work(self._data.Q, self._data.A)
        self._whole_from = math.inf  # The size of a face for which the whole system was best.
        self._least_sparse = 0.0  # With less to spend than the last face suggests, analysing another is wasted.

    def whole(self, most_work: float = math.inf) -> Direct:
        """`most_work` is for ordering it, as in `Direct`."""
        known, data = self._known, self._data
        if known.system is None and known.outdated is not None:
            known.system, known.outdated = known.outdated, None
            known.system.take_values(data.Q, data.A)
        elif known.system is None and data.has_cones:
            known.system = ConeSystem(data.Q, data.A, data.cones, self._run, INTERIOR_STEPS, most_work)
        elif known.system is None:
            known.system = Direct(data.Q, data.A, self._run, INTERIOR_STEPS, known.order, self._blocks, most_work)
            known.order = known.system.order
        known.system.meter = self._run
        return known.system

    def whole_for_many_steps(self) -> Direct:
        system = self.whole()
        before = system.factor_work
        system.dissect(INTERIOR_STEPS)
        if system.factor_work < before:
            self._known.order = system.order
        return system

    def step_cost(self) -> float:
        """Of one Newton step on the whole problem. Before the analysis it is a lower bound."""
        if self._known.system is not None:
            return self._known.system.step_work(3)
        sparse = analysis_work(self._data.Q, self._data.A) / ACTIVE_STEPS
        return min(self._blocks.work, sparse) + 3 * self.product_work

    def least_on_face(self) -> float:
        """What any step on a face is likely to cost at least, if that is worth knowing beforehand."""
        data = self._data
        if len(data.c) + len(data.b) < HUGE:
            return 0.0
        analysis = analysis_work(data.Q, data.A, self._known.order is not None, 0.5)
        return min(self._blocks.work, analysis, KRYLOV_STEPS * self.product_work)

    def on_face(self, face: Face, affordable: float) -> System | None:
        """The cheapest system for one step on the face, if any costs no more than `affordable`."""
        data, run, known = self._data, self._run, self._known
        if data.n >= BLAS_FROM and is_full(data.Q) and np.count_nonzero(face.rows) <= np.count_nonzero(face.free) > 0:
            dense = DenseSystem(data.Q, data.A, face.free, face.rows, run)
            if dense.step_work(1) <= affordable:
                return dense
        is_analysed = known.system is not None or self._blocks.work <= FACE_WORK
        if is_analysed and self.whole().factor_work <= analysis_work(data.Q, data.A, True) + FACE_WORK:
            return self.whole() if self.whole().step_work(1) <= affordable else None
        free = face.free
        size = np.count_nonzero(free) + np.count_nonzero(face.rows)
        if size >= 0.9 * self._whole_from and self.whole().step_work(1) <= affordable:
            return self.whole()
        Q, A = data.Q.select(free, free), data.A.select(face.rows, free)
        blocks, analysis = by_blocks(Q, A), analysis_work(Q, A, known.order is not None)
        run.work += 2 * self.product_work + FACE_WORK
        systems: list[System] = [MatrixFree(Q, A, run)]
        if analysis <= affordable >= self._least_sparse or blocks.work <= affordable:
            try:
                systems.append(self._direct(face, Q, A, blocks, analysis, affordable / ACTIVE_STEPS))
            except DearOrdering as dear:
                self._least_sparse = ACTIVE_STEPS * dear.work
        system = min(systems, key=lambda one: one.step_work(1) * (KRYLOV_DISCOUNT if one is systems[0] else 1))
        return system if system.step_work(1) <= affordable else None

    def _direct(self, face: Face, Q: Csr, A: Csr, blocks: Blocks, analysis: float, most_work: float) -> Direct:
        data, known = self._data, self._known
        large = blocks.work > analysis > MOST_OF_IT * analysis_work(data.Q, data.A, known.order is not None)
        whole = self.whole(most_work) if large or known.system is not None else None
        saving = 1 - ((Q.nnz + A.nnz + 1) / (data.nnz + 1)) ** 2
        if whole and saving * whole.factor_work <= analysis and whole.factor_work < blocks.work:
            system, self._whole_from = whole, Q.rows + A.rows
        else:
            order = None if blocks.work <= analysis else self._order_on(face)
            system = Direct(Q, A, self._run, 1, order, blocks, most_work)
        self._least_sparse = min(system.factor_work, 1e3 * analysis) / 2
        return system

    def _order_on(self, face: Face) -> WideIndices | None:
        order = self._known.order
        return None if order is None else restricted(order, np.concatenate([face.free, face.rows]))

    def remember(self, face: Face, system: System, newton: ActiveSet) -> None:
        self._known.factored = face, system, system.shifts, newton.regularization

    def recall(self, face: Face, newton: ActiveSet) -> System | None:
        """The system of this face, if it is still factored from an earlier step or solve."""
        if self._known.factored is None:
            return None
        last, system, shifts, regularization = self._known.factored
        if system.shifts is not shifts or last.distance(face):
            return None
        system.meter, newton.regularization = self._run, regularization
        return system
