"""What counts alone say about which methods suit a problem.

It imports none of folding, whose kernels are then not compiled.
"""

import numpy as np

from l2qp.linalg.analysis.leaves import core_of
from l2qp.linalg.analysis.orderings import by_blocks, widest_level
from l2qp.linalg.analysis.symbolic import DENSE_WORK, kkt_matrix
from l2qp.linalg.runs import repeat_stencils
from l2qp.linalg.sparse import diagonal
from l2qp.problem.cones import head_rows
from l2qp.problem.data import Data

LARGE = 20_000  # Nonzeros, variables and rows. Other methods solve a smaller problem before it could be folded.
FOLDED_SHARE = 0.25  # Of the variables and rows.
COUPLING_SHARE = 0.1  # Of the rows.
THIN, CORE_SHARE = 1.4, 0.02  # Entries for each variable and row of a chain, and the share of those that are left.
GRID_STENCIL = 5  # The fewest entries of a stencil in two dimensions.
LOPSIDED = 4  # Variables for each row, or the reverse, from which Newton steps on the fewer ones pay.
# With more variables than this and many such rows, steps that skip the loose rows beat those Newton steps.
FEW_VARIABLES, LONG_ROW = 300, 20
DENSE_ORDER = 600  # From here, factoring all of a dense Q takes longer than finding its free variables.
FILLED = 600  # Times the problem's size: the work of a usual solve by first-order steps.
VERY_FEW = 20  # With no more rows or variables, an interior-point step costs as little as one of those.


def size_of(data: Data) -> int:
    return data.nnz + data.n + data.m


def is_lopsided(n: int, m: int) -> bool:
    return 0 < LOPSIDED * min(n, m) <= max(n, m)


def suits_newton(n: int, m: int, nonzeros: int) -> bool:
    """Whether Newton steps on the fewer unknowns are the best method, even if nothing folds."""
    suits_steps = FEW_VARIABLES < n < m and nonzeros >= LONG_ROW * m
    return is_lopsided(n, m) and min(n, m) > VERY_FEW and not suits_steps


def real_rows(data: Data) -> int:
    """Those that are no bounds."""
    return int(np.count_nonzero(np.diff(data.A.indptr) > 1))


def is_mostly_bounded(data: Data) -> bool:
    bounded = np.count_nonzero((data.l > -np.inf) | (data.u < np.inf)) + data.m - real_rows(data)
    return bool(2 * bounded >= data.n)


def is_dense(data: Data) -> bool:
    """Whether Q is large, dense and nearly all of the problem, and bounds may hold most of the variables."""
    if data.has_cones or data.n < DENSE_ORDER or 2 * data.Q.nnz < data.n**2 or LOPSIDED * real_rows(data) > data.n:
        return False
    return is_mostly_bounded(data) and bool(diagonal(data.Q)[0].min() > 0)


def may_fold(data: Data) -> bool:
    """Whether many rows have one entry and many variables one or two, or Q is diagonal and the shape lopsided.

    With cones, it is whether most of their heads have at most one entry.
    """
    if data.has_cones:
        return bool(np.mean(np.diff(data.A.indptr)[head_rows(data.cones, data.m)] <= 1) > 0.5)
    main, is_diagonal = diagonal(data.Q)
    if is_diagonal and suits_newton(data.n, data.m, data.A.nnz):
        return True
    is_separate = np.diff(data.Q.indptr) == (main != 0)
    foldable = np.count_nonzero(np.diff(data.A.indptr) == 1)
    if foldable + 2 * np.count_nonzero(is_separate) < FOLDED_SHARE * (data.n + data.m):
        return False
    lengths = np.bincount(data.A.indices, minlength=data.n)
    slacks = is_separate & (lengths > 0) & (lengths <= 2 + (data.l == -np.inf))  # A bound may be one of its rows.
    return foldable + np.minimum(lengths[slacks], 2).sum() >= FOLDED_SHARE * (data.n + data.m)


def fills_in(data: Data) -> bool:
    """Whether factors are likely to hold a block far larger than the data, as they do where entries are scattered."""
    block = widest_level(core_of(kkt_matrix(data.Q, data.A)[0]).graph)
    return min(DENSE_WORK * block**3 / 6, by_blocks(data.Q, data.A).block_work) > FILLED * size_of(data)


def is_coupled(data: Data) -> bool:
    """Whether many rows are equalities that no variable of their own can take up, as in networks and dynamics.

    The equations of a field on a grid do not count. Their products are cheap, and their factors fill in.
    """
    equalities, least = data.equalities, COUPLING_SHARE * data.m
    if np.count_nonzero(equalities) <= least or suits_newton(data.n, data.m, data.A.nnz):
        return False
    is_own = np.bincount(data.A.indices, minlength=data.n) == 1
    has_own = data.A._replace(values=np.abs(data.A.values)).dot(1.0 * is_own) > 0
    lengths = np.diff(data.A.indptr)
    is_field = (lengths >= GRID_STENCIL) & repeat_stencils(data.A)
    return bool(np.count_nonzero(equalities & ~has_own & (lengths > 1) & ~is_field) > least)


def is_chain(data: Data) -> bool:
    """Whether the Newton system all but vanishes as its leaves are eliminated, so that its factors hardly fill in.

    Each row of a cone has two more entries there.
    """
    if data.A.nnz + max(data.Q.nnz - data.n, 0) + 2 * data.cones[-1] > THIN * (data.n + data.m):
        return False
    graph, most_neighbours = kkt_matrix(data.Q, data.A)  # Errors travel fast through a hub.
    return most_neighbours <= LONG_ROW and core_of(graph).graph.columns <= CORE_SHARE * (data.n + data.m)
