"""All that the working-set method keeps for one factored face, as one record that kernels take.

Variables and rows are numbered together, the variables first. Each is a constraint with a range, a value (xⱼ or
(Ax)ᵢ) and a multiplier (zⱼ or yᵢ). Two rows that are each other's negative are one constraint, the first.
"""

from typing import NamedTuple

import numpy as np

from l2qp.jit import Indices, Mask, Signs, Table, WideIndices
from l2qp.linalg.triangular import NO_FACTORS, Factors

# Rows of `vectors`, with an entry per constraint. POINT is [x; y], and IMAGE is [Qx + c − Aᵀy; Ax].
LOW, HIGH, UNIT, STIFFNESS, PROXIMAL, TIED, POINT, IMAGE, INPUT, MOVE, SIDE, PIVOTS = range(12)
# Rows of `lines`, with an entry per slot of the table.
GIVEN, RESULT, COLUMN, BELOW, ABOVE, SHORT, WEIGHTS, BOTTOM, TOP = range(9)
# Entries of `counts`. FACTORED is the size of the factors, or −1. NEW_Q and NEW_A say that a matrix has been replaced.
TRACKED, CHANGED, FACTORED, NEW_Q, NEW_A, HAS_IMAGE, WANTED = range(7)
# Those of one solve. FEWEST is of violations before a block step, and PIVOT_WORK is what a nearer face could save.
FEWEST, CHANGES, FACTORIZATIONS, WORK, PIVOT_WORK = range(7, 12)

NO_PARTNER, SECOND = -1, -2
UNTRACKED = -1
FIRST_CAPACITY = 32


class Workspace(NamedTuple):
    state: Signs  # The working set: 1 at the lower side, −1 at the upper one, else 0.
    held: Mask  # What is active on the factored face.
    partner: (
        Indices  # Of each row: the one that gives its upper side, NO_PARTNER, or SECOND if it is such a row itself.
    )
    vectors: Table
    products: Table  # Qx and Aᵀy, and three spare rows.
    counts: WideIndices
    unknowns: Indices  # The free variables and active rows of the face.
    dense: Table  # The factors are here if they fit, and else in `sparse`.
    sparse: Factors
    slot: Indices  # Of each constraint in the table, or UNTRACKED.
    tracked: Indices  # The constraint in each slot.
    table: Table
    changed: Indices  # The slots on which the working set differs from the face, and then room for a queue.
    G: Table  # With R, the QR factors of the table's block on those.
    R: Table
    lines: Table
    definite: bool  # Whether Q is taken to be positive definite, and so gets no proximal term.


def allocate(n: int, m: int, dense: int, metric: Table | None) -> Workspace:
    """With an empty working set. The metric's rows are STIFFNESS, which stands in for a variable's curvature where that
    is less; PROXIMAL, the weight of its proximal term relative to that; and TIED, 1 if many share its cost. Without
    a metric, Q must be positive definite.
    """
    counts, vectors = np.zeros(PIVOT_WORK + 1, np.int64), np.zeros((PIVOTS + 1, n + m))
    counts[FACTORED], counts[NEW_Q], counts[NEW_A] = -1, 1, 1
    if metric is not None:
        vectors[STIFFNESS : TIED + 1, :n] = metric
    return Workspace(
        state=np.zeros(n + m, np.int8),
        held=np.zeros(n + m, bool),
        partner=np.empty(m, np.int32),
        vectors=vectors,
        products=np.empty((5, n)),
        counts=counts,
        unknowns=np.empty(n + m, np.int32),
        dense=np.empty((dense, dense)),
        sparse=NO_FACTORS,
        slot=np.full(n + m, UNTRACKED, np.int32),
        definite=metric is None,
        **_table_parts(min(FIRST_CAPACITY, n + m)),
    )


def _table_parts(capacity: int) -> dict:
    return {
        "tracked": np.empty(capacity, np.int32),
        "table": np.empty((capacity, capacity)),
        "changed": np.empty(2 * capacity, np.int32),
        "G": np.empty((capacity, capacity)),
        "R": np.empty((capacity, capacity)),
        "lines": np.empty((TOP + 1, capacity)),
    }


def with_capacity(old: Workspace, capacity: int) -> Workspace:
    """With a table of its own, of this many slots."""
    new, (tracked, changed) = old._replace(**_table_parts(capacity)), old.counts[: CHANGED + 1].tolist()
    new.tracked[:tracked], new.table[:tracked, :tracked] = old.tracked[:tracked], old.table[:tracked, :tracked]
    block = np.s_[:changed, :changed]
    new.changed[:changed], new.G[block], new.R[block] = old.changed[:changed], old.G[block], old.R[block]
    return new


def copied(old: Workspace) -> Workspace:
    """Only the sparse factors are shared, as no kernel writes to them."""
    names = "state", "held", "partner", "vectors", "products", "counts", "unknowns", "dense", "slot"
    return with_capacity(old, len(old.tracked))._replace(**{name: getattr(old, name).copy() for name in names})


def size_in_bytes(workspace: Workspace) -> int:
    return sum(
        part.nbytes
        for part in (*workspace, *workspace.sparse, *workspace.sparse.lower, *workspace.sparse.upper)
        if isinstance(part, np.ndarray)
    )
