"""How far a problem is from the last one, and what the working-set method would spend on getting there."""

import math

import numpy as np

from l2qp.linalg.sparse import diagonal
from l2qp.linalg.system import product_work
from l2qp.problem.data import Data
from l2qp.solver.memory import Solved
from l2qp.solver.working_set.regularization import regularization_at

# One change of the working set costs about so many products with the matrices, and its solves so much for each
# free variable and active row.
CHANGE_PRODUCTS, CHANGE_SOLVES = 1.5, 100


@np.errstate(all="ignore")
def distance(data: Data, last: Data) -> float:
    """The largest relative change among the vectors, at most 1."""
    largest = 0.0
    for new, old in ((data.c, last.c), (data.b, last.b), (data.l, last.l), (data.u, last.u)):
        if new is not old and (changed := new != old).any():
            new, old = new[changed], old[changed]
            change = math.sqrt(np.square(new - old).sum() / max(new @ new, old @ old))
            largest = max(largest, change if change < 1 else 1.0)
    return largest


def pivoting_work(data: Data, last: Solved, before_last: Solved | None) -> float:
    """At first, a change of a hundredth in the data is taken to change a tenth of the active inequalities.

    That is cautious. Once two solutions have been seen, their difference gives the rate instead.
    """
    rows, bounds, moving = last.result.active_rows, last.result.active_bounds, distance(data, last.data)
    free, active = np.count_nonzero(bounds == 0), np.count_nonzero(rows)
    changes = moving**0.5 * (data.n - free + np.count_nonzero(rows & data.I_y))
    if before_last and before_last.is_optimal:
        earlier, moved = before_last.result, distance(last.data, before_last.data)
        seen = np.count_nonzero(rows != earlier.active_rows) + np.count_nonzero(bounds != earlier.active_bounds)
        changes = seen * moving / moved if moved else max(seen, changes)
    changes += max(active - free, 0)  # So many of the active rows depend on others, and have to be sorted out.
    return changes * (CHANGE_PRODUCTS * product_work(data.Q, data.A) + CHANGE_SOLVES * (free + active))


def is_inside_a_face(last: Solved) -> bool:
    """As a solution is with more flat variables than active rows. From there, pivots can settle only ties."""
    data, result = last.data, last.result
    is_flat, rows = (result.active_bounds == 0) & (diagonal(data.Q)[0] <= 0), np.count_nonzero(result.active_rows)
    if np.count_nonzero(is_flat) > rows and (regularization := regularization_at(data, result.x, result.y)):
        is_flat &= regularization.is_tied == 0
    return bool(np.count_nonzero(is_flat) > rows)
