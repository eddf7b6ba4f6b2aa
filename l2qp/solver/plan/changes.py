"""How far a problem is from the last one, and what the working-set method would spend on getting there."""

import numpy as np

from l2qp.jit import Vector, helper, lean_kernel, unchecked
from l2qp.linalg.sparse import diagonal
from l2qp.linalg.system import product_work
from l2qp.problem.data import Data
from l2qp.solver.memory import Solved
from l2qp.solver.working_set.regularization import regularization_at

# One change of the working set costs about so many products with the matrices, and its solves so much for each
# free variable and active row.
CHANGE_PRODUCTS, CHANGE_SOLVES = 1.5, 100


@helper
def _change(new: Vector, old: Vector) -> float:
    """Relative to the entries that have changed."""
    moved = new_size = old_size = 0.0
    for k in range(len(new)):
        if new[k] != old[k]:
            moved, new_size, old_size = moved + (new[k] - old[k]) ** 2, new_size + new[k] ** 2, old_size + old[k] ** 2
    size = max(new_size, old_size)
    return (moved / size) ** 0.5 if moved < size else 1.0 * (moved > 0.0)


@unchecked
@lean_kernel
def distance(data: Data, last: Data) -> float:
    """The largest relative change among the vectors of two problems of one shape, at most 1."""
    return max(_change(data.c, last.c), _change(data.b, last.b), _change(data.l, last.l), _change(data.u, last.u))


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
