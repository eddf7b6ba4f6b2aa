"""The gradients in the parameters θ of a family's members, in compiled code."""

from typing import NamedTuple

import numpy as np

from l2qp.gradients.adjoint import Point, Workspace, by_least_squares, differentiate, new_workspace
from l2qp.hosts.affine import Varying
from l2qp.hosts.parametric import NEW_A, NEW_Q, Family, Maps, Members, changed_matrices, fill_member
from l2qp.jit import Indices, Mask, Table, Vector, helper, lean_kernel, subroutine, unchecked, unsigned
from l2qp.linalg.sparse import add_row, copy, fill
from l2qp.optimality.active import mark_active
from l2qp.problem.data import Data


class Tables(NamedTuple):
    """A row for each member. The multipliers are those of cvxpy's rows."""

    thetas: Table
    x: Table
    multipliers: Table
    is_solved: Mask
    x_gradients: Table
    multiplier_gradients: Table
    out: Table  # The gradients in θ. They begin at zero.


class Member(NamedTuple):
    """The one in hand."""

    maps: Maps
    sides: Vector
    data: Data
    Q_rows: Indices  # Of each entry.
    A_rows: Indices
    point: Point
    gradient: Point
    owners: Indices  # For each variable, the row among those that are bounds which holds it, or −1.
    of_sides: Vector  # The gradients in them.


@subroutine
def _load(member: Member, tables: Tables, k: int, w: Workspace) -> None:
    """Its point and the gradients in that, for the canonical problem, and its active set."""
    maps, data, point, gradient, m = member.maps, member.data, member.point, member.gradient, len(member.data.b)
    copy(tables.x[k], point.x)
    copy(tables.x_gradients[k], gradient.x)
    for i in range(m):
        point.y[i], gradient.y[i] = (
            tables.multipliers[k, maps.places[i]],
            tables.multiplier_gradients[k, maps.places[i]],
        )
    fill(point.z, 0.0)
    for row in range(len(maps.bounded)):
        point.z[maps.bounded[row]] += maps.entries[row] * tables.multipliers[k, maps.places[m + row]]
    mark_active(data, point.x, point.y, point.z, w.terms, w.face.held)
    fill(member.owners, -1)
    for row in range(len(maps.bounded)):
        j, entry = maps.bounded[row], maps.entries[row]
        is_tightest = member.sides[m + row] / entry == (data.l[j] if entry > 0.0 else data.u[j])
        if w.face.held[j] * entry > 0.0 and is_tightest and member.owners[j] < 0:
            member.owners[j], gradient.z[j] = row, tables.multiplier_gradients[k, maps.places[m + row]] / entry


@helper
def _add_back(varying: Varying, gradients: Vector, out: Vector) -> None:
    for k in range(len(varying.places)):
        add_row(out, gradients[unsigned(varying.places[k])], varying.matrix, k)


@unchecked
@lean_kernel
def _pull_back(member: Member, w: Workspace, out: Vector) -> None:
    """From the gradients in the canonical data to those in θ."""
    maps, data, x, y, dc, db = member.maps, member.data, member.point.x, member.point.y, w.out.c, w.out.b
    fill(member.of_sides, 0.0)
    copy(db, member.of_sides)
    for j in range(len(x)):
        if member.owners[j] >= 0:
            member.of_sides[len(y) + member.owners[j]] = w.out.bounds[j] / maps.entries[member.owners[j]]
    _add_back(maps.c, dc, out)
    _add_back(maps.sides, member.of_sides, out)
    for k in range(len(maps.Q.places)):
        p = maps.Q.places[k]
        add_row(out, dc[member.Q_rows[p]] * x[data.Q.indices[p]], maps.Q.matrix, k)
    for k in range(len(maps.A.places)):
        i, j = member.A_rows[maps.A.places[k]], data.A.indices[maps.A.places[k]]
        add_row(out, -y[i] * dc[j] - db[i] * x[j], maps.A.matrix, k)


@unchecked
@lean_kernel
def _fill(member: Member, tables: Tables, first: int, end: int, w: Workspace) -> int:
    """Returns the member whose equations need least squares, or else the end."""
    for k in range(first, end):
        changed = changed_matrices(member.maps, tables.thetas[k], tables.thetas[k - 1]) if k > first else NEW_Q | NEW_A
        fill_member(member.maps, tables.thetas[k], changed, member.sides, member.data)
        if tables.is_solved[k]:
            fill(member.gradient.z, 0.0)
            _load(member, tables, k, w)
            if not differentiate(member.data, member.point, member.gradient, w):
                return k
            _pull_back(member, w, tables.out[k])
    return end


class Derivatives:
    """For one thread. An entry that is zero has a gradient too, so the pattern is that of all members."""

    def __init__(self, family: Family) -> None:
        maps, sides, data = Members(family).with_every_entry()
        rows = (np.repeat(np.arange(one.rows, dtype=np.int32), np.diff(one.indptr)) for one in (data.Q, data.A))
        points = (Point(np.empty(data.n), np.empty(data.m), np.empty(data.n)) for _ in range(2))
        self._member = Member._make((maps, sides, data, *rows, *points, np.empty(data.n, np.int32), sides.copy()))
        self._workspace = new_workspace(data)

    def fill(self, tables: Tables, members: range) -> None:
        member, w, k = self._member, self._workspace, members.start
        while (k := _fill(member, tables, k, members.stop, w)) < members.stop:
            by_least_squares(member.data, member.gradient, w)
            _pull_back(member, w, tables.out[k])
            k += 1
