"""Factors of a KKT system for the working-set method: from LDLᵀ where that is accurate, and else from LU.

Where variables without curvature are pinned by rows, both diagonal blocks vanish, and LDLᵀ loses all its digits.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from l2qp.jit import Vector
from l2qp.linalg import ldl, lu
from l2qp.linalg.analysis import symbolic
from l2qp.linalg.analysis.orderings import minimum_degree
from l2qp.linalg.meter import Unlimited
from l2qp.linalg.sparse import Csr, allocate, from_scipy
from l2qp.linalg.system import ORDERING_WORK, Direct, analysis_work
from l2qp.linalg.triangular import Factors, off_diagonal, solve_with

ACCURATE = 1e-10  # The backward error from which a matrix is taken to need pivoting.
EXPORT_WORK, EXPORT_BYTES = 20, 32  # For each entry of LDLᵀ factors, to test them and give them the kernels' form.
SQUARE_WORK = 4  # For each product in the pattern of KᵀK.
PIVOTED_WORK = 300  # For each entry of LDLᵀ factors. If LU takes longer in their order, that order does not suit it.
PIVOTED_FILL = 2.5  # Nor if it has this many times their entries.
KEPT_WORK = 1e7  # Of an LU whose pivots are kept. That takes memory, and repeating it does not look at the clock.


class Plan(NamedTuple):
    """How to factor matrices of about one pattern."""

    order: np.ndarray
    needs_pivoting: bool
    pivots: lu.Elimination | None = None  # For exactly that pattern.


class Factoring:
    """Of a system whose entries are of order 1. It stops short of `most_work` and `most_bytes`."""

    def __init__(self, Q: Csr, A: Csr, shifts: Vector, most_work: float, most_bytes: float, clock: Any) -> None:
        self._Q, self._A, self._shifts, self._clock = Q, A, shifts, clock
        self._most_work, self._most_bytes = most_work, most_bytes
        self.work = 0.0

    def _spend(self, work: float, call: Callable[[], Any]) -> Any:
        """None if that is too much."""
        if self.work + work > self._most_work:
            return None
        self.work += work
        return self._clock.call(5 * work, call)

    def run(self, plan: Plan | None) -> tuple[Factors, Plan] | None:
        """Without a plan, it makes one. None if that takes too much work or memory."""
        try:
            return self._factor(plan)
        except MemoryError:
            return None

    def _factor(self, plan: Plan | None) -> tuple[Factors, Plan] | None:
        Q, A, order = self._Q, self._A, plan.order if plan else None
        if plan and plan.needs_pivoting:
            K = symbolic.kkt_matrix(Q, A)[0]
            if plan.pivots and (again := lu.factor_again(plan.pivots, K, self._shifts)):
                self.work += again.progress.work
                return lu.factors_of(again), plan._replace(pivots=again)
            return self._by_lu(K, plan.order, self._most_work)
        system = self._spend(analysis_work(Q, A, plan is not None), lambda: Direct(Q, A, Unlimited(), order=order))
        if system is None or EXPORT_BYTES * system.extent.values > self._most_bytes:
            return None
        if self.work + (work := system.factor_work + EXPORT_WORK * system.extent.values) > self._most_work:
            return None
        if factors := self._spend(work, lambda: _by_ldl(system, self._shifts)):
            return factors, Plan(system.order, needs_pivoting=False)
        return self._by_best_lu(system)

    def _by_best_lu(self, system: Direct) -> tuple[Factors, Plan] | None:
        """An order for KᵀK suits any choice of pivots (George and Ng). The symmetric one is often much better."""
        K, entries, before = system.K, system.extent.values, self.work
        first = self._by_lu(K, system.order, PIVOTED_WORK * entries + 10 * system.factor_work)
        if first and first[0].entries <= PIVOTED_FILL * entries:
            return first
        most = self.work - before if first else self._most_work
        work = SQUARE_WORK * np.square(np.diff(K.indptr), dtype=float).sum()
        square = self._spend(work, lambda: _square(K)) if work <= most else None
        longest = int(np.diff(square.indptr).max()) if square else 0
        order = self._spend(ORDERING_WORK * square.nnz / 2, lambda: minimum_degree(square, longest)) if square else None
        second = None if order is None else self._by_lu(K, order, most)
        return min(filter(None, (first, second)), key=lambda found: found[0].entries, default=None)

    def _by_lu(self, K: Csr, order: np.ndarray, most_work: float) -> tuple[Factors, Plan] | None:
        most_work = min(most_work, self._most_work - self.work)
        done, work = lu.factor(K, self._shifts, order, most_work, self._most_bytes, self._clock.tick)
        self.work += work
        if done is None:
            return None
        return lu.factors_of(done), Plan(order, needs_pivoting=True, pivots=done if work < KEPT_WORK else None)


def _by_ldl(system: Direct, shifts: Vector) -> Factors | None:
    """None unless they are accurate."""
    if not system.factor(shifts):
        return None
    K, size = system.K, system.size
    L, places = allocate(size, size, system.extent.values + 1), system.order.astype(np.int32)
    count = ldl.export(system.factors, L)
    L = Csr(L.indptr, L.indices[:count], L.values[:count], size)
    inverses = system.factors.inverses.copy()
    factors = Factors(off_diagonal(L, False), off_diagonal(L.transposed(), True), inverses, places, places)
    probe = np.cos(np.arange(size))
    side = K.dot(probe) + shifts * probe
    solve_with(factors, solution := side.copy(), np.empty(size))
    error = np.abs(K.dot(solution) + shifts * solution - side).max()
    return factors if error <= ACCURATE * np.abs(side).max() else None


def _square(K: Csr) -> Csr:
    """The pattern of KᵀK."""
    pattern = K._replace(values=np.ones(K.nnz)).scipy() + sp.eye_array(K.columns)
    return from_scipy(pattern @ pattern)
