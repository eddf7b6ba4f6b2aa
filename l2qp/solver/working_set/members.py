"""Members of a family, one after another in compiled code, for as long as the present base solves them by itself."""

from typing import NamedTuple

import numpy as np

from l2qp.hosts.parametric import NEW_A, Maps, Member, Outcome, changed_matrices, fill_member, fill_multipliers
from l2qp.jit import Table, Vector, lean_kernel, unchecked
from l2qp.problem.data import Data
from l2qp.solver.settings import Limits
from l2qp.solver.working_set.base import SLICE
from l2qp.solver.working_set.engine import Engine
from l2qp.solver.working_set.kernel import rounds
from l2qp.solver.working_set.kernel.workspace import Ending, Workspace
from l2qp.solver.working_set.stack import Answers, write_summary


class Tables(NamedTuple):
    """A row for each member."""

    thetas: Table
    answers: Answers
    multipliers: Table  # Of cvxpy's rows.


@unchecked
@lean_kernel
def _solve(
    maps: Maps, sides: Vector, data: Data, w: Workspace, limits: Limits, budget: int, first: int, tables: Tables
) -> int:
    """`data` holds the member before the first. Returns the one to go on with."""
    out, thetas, work = tables.answers, tables.thetas, 0
    for k in range(first, len(thetas)):
        changed = changed_matrices(maps, thetas[k], thetas[k - 1])
        w.state.has_new_Q |= changed != 0
        w.state.has_new_A |= changed & NEW_A != 0
        outcome, constant = fill_member(maps, thetas[k], changed, sides, data)
        if outcome != Outcome.FILLED or work >= SLICE:
            return k
        if rounds.solve(data, w, limits, changed != 0, budget, out.x[k], out.y[k], out.z[k]) != Ending.SOLVED:
            return k
        w.outcome.objective += constant
        write_summary(data, w, Ending.SOLVED.value, False, k, out)
        fill_multipliers(maps, sides, data, out.y[k], out.z[k], w.row, tables.multipliers[k])
        work += w.outcome.work + len(thetas[k])
    return len(thetas)


def go_on(engine: Engine, member: Member, first: int, tables: Tables) -> int:
    """From the member before the first, which the engine has just solved. Returns the first one that is not solved.

    With a dense base, a solve is over before a better guess could be found. Sparse factors are made outside the kernel.
    """
    maps, space, old, sides = member.maps, engine.bases.current.space, member.qp._data, member.sides.copy()
    has_new_matrices = (
        len(maps.Q.places) + len(maps.A.places) > 0
        and (tables.thetas[first:, maps.reach > 0][:1] != tables.thetas[first - 1, maps.reach > 0]).any()
    )
    is_dense = space.state.unknowns <= len(space.dense)
    if (
        engine.guesses.by_gradient
        or engine.bases.has_ties
        or not (is_dense or (engine.guesses.is_idle and not has_new_matrices))
    ):
        return first
    Q, A = (
        matrix._replace(values=matrix.values.copy()) if len(part.places) else matrix
        for matrix, part in ((old.Q, maps.Q), (old.A, maps.A))
    )
    data = Data(Q, np.copy(old.c), A, sides[: old.m], np.copy(old.l), np.copy(old.u), old.I_y, old.cones)
    end = _solve(maps, sides, data, space, engine.settings.limits, int(min(engine.budget, SLICE)), first, tables)
    engine.note_problem(data)
    return end
