"""A family of problems whose data is affine in a vector θ of parameters, and its members in canonical form.

The maps are worked out once. A member then costs only the entries that θ reaches, and matrices that have not changed
stay the same objects. An entry is in the pattern from the first time that it is not zero.
"""

import enum
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from l2qp.hosts.affine import AffineMatrix, Varying, constant_part, fill_varying, varies, varying_part
from l2qp.hosts.conversion import Conversion, Converted
from l2qp.inputs.arrays import NO_BOUND, as_vector
from l2qp.inputs.hessian import check_convex
from l2qp.jit import Indices, Mask, Signs, Vector, lean_kernel, unchecked, unsigned
from l2qp.linalg.sparse import Csr, copy, fill, from_scipy, row_dot
from l2qp.problem.data import Data
from l2qp.problem.qp import QP, with_cones, wrap

HESSIAN = "the quadratic cost"
NEW_Q, NEW_A = 1, 2  # Bits for what a change of θ reaches.


class Family(NamedTuple):
    """min ½xᵀQx + cᵀx + constant over rows as `Converted` has them. Each vector is its matrix here times θ."""

    Q: AffineMatrix
    c: sp.csr_array
    constant: sp.csr_array
    A: AffineMatrix
    b: sp.csr_array
    I_y: Mask
    cones: Indices
    maximize: bool = False

    def in_terms_of(self, change: sp.csr_array) -> "Family":
        """Of other parameters, where θ is `change` times those."""
        Q, A = (AffineMatrix.of(one.rows, one.columns, one.entries @ change, one.shape) for one in (self.Q, self.A))
        return self._replace(Q=Q, A=A, c=self.c @ change, constant=self.constant @ change, b=self.b @ change)

    @np.errstate(all="ignore")
    def by_values(self, theta: Vector) -> Conversion:
        """The member as if it had no parameters. Its zeros are dropped, and its own values decide on its bounds."""
        Q, A, free = self.Q.at(theta), self.A.at(theta), np.full(self.c.shape[0], np.inf)
        c, b = as_vector(self.c @ theta, "the linear cost"), as_vector(self.b @ theta, "a constant side", limit=True)
        as_vector(np.append(Q.values, A.values), "a matrix")
        check_convex(Q, HESSIAN)
        stacked = with_cones(Data(Q, c, A, b, -free, free, self.I_y), self.cones)
        return Conversion(stacked, float((self.constant @ theta)[0]), self.maximize)


class Maps(NamedTuple):
    """A family for the present pattern. Its `sides` are b, and then those of the rows that are bounds."""

    Q: Varying
    c: Varying
    A: Varying
    sides: Varying
    constant: Csr
    absent: Csr  # The entries of Q and A that have always been zero so far.
    reach: Signs  # For each entry of θ, the matrices that it is in.
    bounded: Indices  # For each row that is a bound, its variable,
    entries: Vector  # and its entry.
    places: Indices  # For each side, its row in cvxpy's order.
    moves_bounds: bool


class Outcome(enum.IntEnum):
    FILLED = 0
    NEW_ENTRIES = 1
    ODD = 2  # Bounds cross, or something is not finite. That takes the member's own values, and their checks.


@unchecked
@lean_kernel
def changed_matrices(maps: Maps, theta: Vector, last: Vector) -> int:
    changed = 0
    for k in range(len(theta)):
        changed |= maps.reach[k] * (theta[k] != last[k])
    return changed


@unchecked
@lean_kernel
def fill_bounds(maps: Maps, sides: Vector, data: Data) -> bool:
    """Returns whether they leave room."""
    fill(data.l, -np.inf)
    fill(data.u, np.inf)
    has_room = True
    for k in range(len(maps.bounded)):
        j, bound = unsigned(maps.bounded[k]), sides[len(data.b) + k] / maps.entries[k]
        if maps.entries[k] > 0.0:
            data.l[j] = max(data.l[j], bound)
        else:
            data.u[j] = min(data.u[j], bound)
        has_room &= data.l[j] <= data.u[j] and data.l[j] < np.inf and data.u[j] > -np.inf
    return has_room


@unchecked
@lean_kernel
def fill_member(maps: Maps, theta: Vector, changed: int, sides: Vector, data: Data) -> tuple[Outcome, float]:
    """Write what θ reaches, but only the matrices that have `changed`. Also returns the objective's constant."""
    for k in range(len(maps.absent.indptr) - 1 if changed else 0):
        if row_dot(maps.absent, k, theta) != 0.0:
            return Outcome.NEW_ENTRIES, 0.0
    is_plain = fill_varying(maps.c, theta, data.c)
    if changed & NEW_Q:
        is_plain &= fill_varying(maps.Q, theta, data.Q.values)
    if changed & NEW_A:
        is_plain &= fill_varying(maps.A, theta, data.A.values)
    fill_varying(maps.sides, theta, sides)
    for i in maps.sides.places:
        if not abs(sides[i]) < NO_BOUND:
            is_plain &= sides[i] == sides[i] and not len(data.b) - data.cones[-1] <= i < len(data.b)
            sides[i] *= np.inf
    if maps.moves_bounds:
        is_plain &= fill_bounds(maps, sides, data)
    return Outcome.FILLED if is_plain else Outcome.ODD, row_dot(maps.constant, 0, theta)


@unchecked
@lean_kernel
def fill_multipliers(maps: Maps, sides: Vector, data: Data, y: Vector, z: Vector, left: Vector, out: Vector) -> None:
    """That of a bound goes to the first row that gives it. `left` is work space."""
    copy(z, left)
    for i in range(len(y)):
        out[unsigned(maps.places[i])] = y[i]
    for k in range(len(maps.bounded)):
        j, entry, place = unsigned(maps.bounded[k]), maps.entries[k], unsigned(maps.places[len(y) + k])
        out[place] = 0.0
        if left[j] * entry > 0.0 and sides[len(y) + k] / entry == (data.l[j] if entry > 0.0 else data.u[j]):
            out[place], left[j] = left[j] / entry, 0.0


class Member(NamedTuple):
    qp: QP
    maps: Maps
    sides: Vector

    def multipliers(self, y: Vector, z: Vector) -> Vector:
        fill_multipliers(self.maps, self.sides, self.qp._data, y, z, np.empty(len(z)), out := np.empty(len(self.sides)))
        return out


class Members:
    """One after another, for one thread. Unless Q `is_convex` for every θ that will come, each new one is checked."""

    def __init__(self, family: Family, is_convex: bool = False) -> None:
        self.family, self.is_convex, A = family, is_convex, family.A
        # Only with a constant entry is a row the same kind of bound for all θ.
        is_lone = (np.bincount(A.rows, minlength=A.shape[0]) == 1) & family.I_y
        is_lone[A.rows[varies(A.entries)]] = False
        self.bounds, self.is_bound = A.only(is_lone[A.rows]), is_lone
        self.bound_entries = constant_part(self.bounds.entries)
        self.matrices = family.Q, A.in_rows(~is_lone)
        self.rows = self.matrices[1].shape[0]  # Of a member.
        self._order = order = np.argsort(is_lone, kind="stable")
        inequalities = np.count_nonzero(family.I_y)
        equalities = len(order) - inequalities - family.cones[-1]
        shifts = np.select([order < inequalities, order < inequalities + equalities], [equalities, -inequalities])
        self._places = (order + shifts).astype(np.int32)  # As in `Maps`.
        self.y_places = self._places[: self.rows]  # Where y is among the multipliers of cvxpy's rows.
        self._present = [~varies(matrix.entries) for matrix in self.matrices]
        self._last: tuple[Vector, Member] | None = None

    def __reduce__(self) -> tuple[type, tuple[Family, bool]]:
        return Members, (self.family, self.is_convex)

    def at(self, theta: Vector) -> Converted:
        """It keeps θ, which must not be written to."""
        if self._last is None:
            return self._first(theta)
        last_theta, (last, maps, sides) = self._last
        Q, c, A, b, l, u, I_y, cones = last._data
        changed = changed_matrices(maps, theta, last_theta)
        if changed & NEW_Q:
            Q = Csr(Q.indptr, Q.indices, Q.values.copy(), Q.columns)
        if changed & NEW_A:
            A = Csr(A.indptr, A.indices, A.values.copy(), A.columns)
        if len(maps.c.places):
            c = c.copy()
        if len(maps.sides.places):
            b = (sides := sides.copy())[: len(b)]
        if maps.moves_bounds:
            l, u = np.empty(len(c)), np.empty(len(c))
        return self._filled(maps, theta, changed, sides, Data(Q, c, A, b, l, u, I_y, cones))

    def _filled(self, maps: Maps, theta: Vector, changed: int, sides: Vector, data: Data) -> Converted:
        outcome, constant = fill_member(maps, theta, changed, sides, data)
        if outcome:
            return self._first(theta) if outcome == Outcome.NEW_ENTRIES else self.family.by_values(theta)
        if changed & NEW_Q and not self.is_convex:
            check_convex(data.Q, HESSIAN)
        self._last = theta, (member := Member(wrap(data, constant, self.family.maximize), maps, sides))
        return member

    def include(self, theta: Vector) -> None:
        """In the pattern, the entries that are not zero at θ."""
        for matrix, present in zip(self.matrices, self._present, strict=True):
            if (is_new := ~present & (matrix.entries @ theta != 0)).any():
                present |= is_new
                self._last = None

    def with_every_entry(self) -> tuple[Maps, Vector, Data]:
        """That any θ can reach. The sides and the data are for `fill_member` to complete."""
        for present in self._present:
            present[:] = True
        return self._blank()

    @np.errstate(all="ignore")
    def _blank(self) -> tuple[Maps, Vector, Data]:
        family, is_bound, count = self.family, self.is_bound, self.family.c.shape[1]
        Q, A = (matrix.only(present) for matrix, present in zip(self.matrices, self._present, strict=True))
        absent = [
            one.entries[np.flatnonzero(~present)] for one, present in zip(self.matrices, self._present, strict=True)
        ]
        reach = sum(
            bit * (np.bincount(one.entries.indices, minlength=count) > 0)
            for bit, one in zip((NEW_Q, NEW_A), self.matrices, strict=True)
        )
        sides, varying = constant_part(of_sides := family.b[self._order]), varying_part(of_sides)
        maps = Maps(
            Q=varying_part(Q.entries),
            c=varying_part(family.c),
            A=varying_part(A.entries),
            sides=varying,
            constant=from_scipy(family.constant.copy()),
            absent=from_scipy(sp.vstack(absent, "csr")),
            reach=np.asarray(reach, np.int8),
            bounded=self.bounds.columns.astype(np.int32),
            entries=self.bound_entries,
            places=self._places,
            moves_bounds=bool((varying.places >= self.rows).any()),
        )
        sides[np.abs(sides) >= NO_BOUND] *= np.inf
        c, (l, u) = constant_part(family.c), np.empty((2, family.c.shape[0]))
        matrices = [one.with_values(constant_part(one.entries)) for one in (Q, A)]
        data = Data(matrices[0], c, matrices[1], sides[: self.rows], l, u, family.I_y[~is_bound], family.cones)
        fill_bounds(maps, sides, data)
        return maps, sides, data

    @np.errstate(all="ignore")
    def _first(self, theta: Vector) -> Converted:
        """With its pattern."""
        self.include(theta)
        family, (maps, sides, data) = self.family, self._blank()
        outcome, constant = fill_member(maps._replace(moves_bounds=True), theta, NEW_Q | NEW_A, sides, data)
        numbers = (data.Q.values, data.c, data.A.values, data.b[data.linear_rows :])
        if outcome or np.isnan(sides).any() or not all(np.isfinite(part).all() for part in numbers):
            return family.by_values(theta)
        check_convex(data.Q, HESSIAN)
        self._last = theta, (member := Member(wrap(data, constant, family.maximize), maps, sides))
        return member
