"""All that the working-set method keeps for one factored base, as one record that kernels take.

Variables and rows are numbered together, the variables first. Each is a constraint with a range, a value (xⱼ or
(Ax)ᵢ) and a multiplier (zⱼ or yᵢ). Two rows that are each other's negative are one constraint, the first.
"""

import enum
from typing import Any, NamedTuple

import numpy as np

from l2qp.jit import Indices, Mask, Scalars, Signs, Table, Vector
from l2qp.linalg.triangular import NO_FACTORS, Factors
from l2qp.optimality.products import Products
from l2qp.optimality.stopping import Terms, new_terms

NO_OPPOSITE, SECOND_OF_PAIR = -1, -2
NO_SLOT = -1
FIRST_CAPACITY = 32  # Of the Schur complement.


class Ending(enum.IntEnum):
    """How a kernel of the method ends."""

    FAILED = 0
    SOLVED = 1
    INFEASIBLE = 2
    SINGULAR = 3  # Q was taken to be positive definite, and is not.
    # After the next three, the kernel can be called again and goes on where it was.
    PAUSED = 4  # It has done the work that the call allowed.
    NEEDS_FACTORS = 5  # The unknowns of the base do not fit the dense matrix.
    NEEDS_CAPACITY = 6  # For `State.wanted_size` candidates.
    GO_ON = 7  # Only between the steps of a solve.


class Regularization(NamedTuple):
    """For a Q that may be singular, with an entry for each variable."""

    stiffness: Vector  # It stands in for the variable's curvature where that is less.
    proximal_weight: Vector  # Of the variable's proximal term, relative to that curvature.
    is_tied: Vector  # 1 if many variables share its cost, so that the solution is not unique.


class Schur(NamedTuple):
    """Each candidate has a slot. schur.py explains its input and its output."""

    candidates: Indices  # The constraint in each slot.
    matrix: Table  # Row k is the effect of input k on all outputs.
    differing: Indices  # The slots on which the working set differs from the base.
    G: Table  # With R, the QR factors of the block of the matrix on those slots.
    R: Table
    queue: Indices  # The constraints that are about to become candidates.
    inputs: Vector
    first_inputs: Vector  # At the start of the step.
    outputs: Vector
    low: Vector  # The range, counted from the present value.
    high: Vector
    low_margin: Vector  # The widened margins of the two sides, on the way along the path.
    high_margin: Vector
    column: Vector
    block_side: Vector  # The right-hand side and the solution of a system with the factored block.
    block_solution: Vector


class State(Scalars):
    """What lasts from one solve to the next."""

    candidates: int
    differing: int
    is_factored: bool
    unknowns: int  # Of the base.
    has_new_Q: bool
    has_new_A: bool
    has_image: bool  # Whether `image` and `products` are those of the present point.
    wanted_size: int
    bias: float  # By how much the regularisation may have left constraints violated in the last step.
    has_jumped: bool  # Whether that step went far along a direction that only a proximal term resists.


class Outcome(Scalars):
    """What one solve has spent so far, and at its end what it found."""

    changes: int
    factorizations: int
    work: int
    pivot_work: int  # The part of the work that a base nearer to the solution would have saved.
    fewest_violations: int  # Before any block step so far. At 0, no block step is taken.
    first_size: float  # Of x.
    widenings: int  # How often rows were widened, as they contradicted each other by less than the tolerance.
    is_infeasible: bool
    objective: float
    primal_residual: float
    dual_residual: float
    gap: float


class Workspace(NamedTuple):
    working_set: Signs  # 1 at the lower side, −1 at the upper one, else 0.
    in_base: Mask
    opposite: Indices  # Of each row: the row that gives its upper side, NO_OPPOSITE or SECOND_OF_PAIR.
    low: Vector
    high: Vector
    unit: Vector  # How far the constraint's value would give way to a unit of energy.
    point: Vector  # [x; y]
    earlier_point: Vector  # Before the last step.
    earlier_working_set: Signs  # Before this solve.
    image: Vector  # [Qx + c − Aᵀy; Ax]
    products: Products  # Its Ax is the end of `image`.
    terms: Terms
    inputs: Vector  # What `kkt.respond` is given, and the move that it finds.
    move: Vector
    violations: Vector
    side: Vector  # The right-hand side of the base's KKT system.
    row: Vector  # Work space, with an entry for each variable.
    unknowns: Indices  # The free variables and active rows of the base.
    dense: Table  # The factors are here and in `inverse_pivots` if they fit, and else in `sparse`.
    inverse_pivots: Vector
    sparse: Factors
    slot: Indices  # Of each constraint in the Schur complement, or NO_SLOT.
    schur: Schur
    regularization: Regularization
    is_definite: bool  # Whether Q is taken to be positive definite, and so gets no regularisation.
    state: State
    outcome: Outcome


def allocate(n: int, m: int, dense_size: int, regularization: Regularization | None) -> Workspace:
    """With an empty working set. Without a regularisation, Q must be positive definite."""
    low, high, unit, point, earlier_point, image, inputs, move, violations, side, inverse_pivots = np.zeros((11, n + m))
    Qx, Aty, row, zeros = np.zeros((4, n))
    return Workspace(
        working_set=np.zeros(n + m, np.int8),
        in_base=np.zeros(n + m, bool),
        opposite=np.empty(m, np.int32),
        low=low,
        high=high,
        unit=unit,
        point=point,
        earlier_point=earlier_point,
        earlier_working_set=np.zeros(n + m, np.int8),
        image=image,
        products=Products(Qx=Qx, Aty=Aty, Ax=image[n:]),
        terms=new_terms(n),
        inputs=inputs,
        move=move,
        violations=violations,
        side=side,
        row=row,
        unknowns=np.empty(n + m, np.int32),
        dense=np.empty((dense_size, dense_size)),
        inverse_pivots=inverse_pivots,
        sparse=NO_FACTORS,
        slot=np.full(n + m, NO_SLOT, np.int32),
        schur=_new_schur(min(FIRST_CAPACITY, n + m)),
        regularization=regularization or Regularization(stiffness=zeros, proximal_weight=zeros, is_tied=zeros),
        is_definite=regularization is None,
        state=State(has_new_Q=True, has_new_A=True),
        outcome=Outcome(),
    )


def _new_schur(capacity: int) -> Schur:
    candidates, differing, queue = np.empty((3, capacity), np.int32)
    matrix, G, R = np.empty((3, capacity, capacity))
    return Schur(candidates, matrix, differing, G, R, queue, *np.empty((10, capacity)))


def with_capacity(w: Workspace, capacity: int) -> Workspace:
    """With a Schur complement of its own, which has this many slots."""
    old, new = w.schur, _new_schur(capacity)
    slots, block = slice(w.state.candidates), slice(w.state.differing)
    new.candidates[slots] = old.candidates[slots]
    new.matrix[slots, slots] = old.matrix[slots, slots]
    new.differing[block] = old.differing[block]
    new.G[block, block] = old.G[block, block]
    new.R[block, block] = old.R[block, block]
    return w._replace(schur=new)


def copied(old: Workspace) -> Workspace:
    """Of the factored base, without its point. The sparse factors are shared, as no kernel writes to them."""
    new = allocate(len(old.row), len(old.opposite), 0, None if old.is_definite else old.regularization)
    for name in ("working_set", "in_base", "opposite", "unit", "unknowns", "inverse_pivots", "slot"):
        getattr(new, name)[:] = getattr(old, name)
    new = new._replace(
        dense=old.dense.copy(), sparse=old.sparse, schur=old.schur, state=State.from_buffer_copy(old.state)
    )
    new.state.has_image = False
    return with_capacity(new, len(old.schur.candidates))


def size_in_bytes(record: Any) -> int:
    return sum(map(size_in_bytes, record)) if isinstance(record, tuple) else getattr(record, "nbytes", 0)
