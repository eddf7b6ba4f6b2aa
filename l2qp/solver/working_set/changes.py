"""Whether a large problem is near enough to the last one that pivoting can beat a solve from nothing."""

from typing import NamedTuple

import numpy as np

from l2qp.jit import Signs, Vector
from l2qp.linalg.sparse import diagonal, same
from l2qp.linalg.system import product_work
from l2qp.optimality.active import active_set
from l2qp.problem.data import Data
from l2qp.solver.working_set.regularization import regularization_at

CHEAP_BUDGET = 4e7  # An attempt with no more is made without an estimate.
LIKELY_SHARE = 0.2  # Of its budget: what a dearer attempt may spend on changes, which serve no later solve.
# One change of the working set costs about so many products with the matrices, and its solves so much for each
# free variable and active row.
CHANGE_PRODUCTS, CHANGE_SOLVES = 1.5, 100


class Solution(NamedTuple):
    """One that another method found, and the work that the working-set method may spend on a problem like it."""

    data: Data
    x: Vector
    y: Vector
    budget: float


@np.errstate(all="ignore")
def distance(data: Data, last: Data) -> float:
    """The largest relative change among the vectors, at most 1."""
    largest = 0.0
    for new, old in ((data.c, last.c), (data.b, last.b), (data.l, last.l), (data.u, last.u)):
        if (changed := new != old).any():
            new, old = new[changed], old[changed]
            change = float(np.linalg.norm(new - old) / max(np.linalg.norm(new), np.linalg.norm(old)))
            largest = max(largest, change if change < 1 else 1.0)
    return largest


class Changes:
    """At first, a change of a hundredth in the data is taken to change a tenth of the active inequalities.

    That is cautious. Once two solutions have been seen, their difference gives the rate instead.
    """

    def __init__(self) -> None:
        self._last: tuple[Data, Signs] | None = None

    def budget_for(self, solution: Solution, data: Data) -> float:
        """What an attempt from this solution may spend. 0 if it is not worth making."""
        if (budget := solution.budget) <= CHEAP_BUDGET or self._are_affordable(solution, data):
            return budget
        return CHEAP_BUDGET if LIKELY_SHARE * budget <= CHEAP_BUDGET else 0.0

    def _are_affordable(self, solution: Solution, data: Data) -> bool:
        (solved, x, y, budget), last = solution, self._last
        if not (same(solved.Q, data.Q) and same(solved.A, data.A)):  # Newton steps factor large matrices faster.
            return False
        active = active_set(solved, x, y, solved.Q.dot(x) + solved.c - solved.A.transposed_dot(y))
        self._last = solved, active
        moving = distance(data, solved)
        changes = moving**0.5 * (np.count_nonzero(active) - np.count_nonzero(~solved.I_y))
        if last and (last[0].n, last[0].m) == (solved.n, solved.m) and (moved := distance(solved, last[0])):
            changes = moving / moved * np.count_nonzero(active != last[1])
        is_free, rows = active[: data.n] == 0, np.count_nonzero(active[data.n :])
        each = CHANGE_PRODUCTS * product_work(data.Q, data.A) + CHANGE_SOLVES * (np.count_nonzero(is_free) + rows)
        if not changes * each < LIKELY_SHARE * budget:
            return False
        # With more flat variables than rows, the solution is in the middle of a face. Only ties can be settled there.
        is_flat = is_free & (diagonal(data.Q)[0] <= 0)
        if np.count_nonzero(is_flat) > rows and (regularization := regularization_at(solved, x, y)):
            is_flat &= regularization.is_tied == 0
        return bool(np.count_nonzero(is_flat) <= rows)
