"""From the status that stopped a run to its final one, which may take the solve of a related problem."""

from collections.abc import Callable

import numpy as np

from l2qp.linalg.sparse import allocate
from l2qp.problem.data import Data
from l2qp.solver.clock import Stop
from l2qp.solver.repairs import convexified, widened
from l2qp.solver.result import Status
from l2qp.solver.run import Run

Solve = Callable[[Run], Status]


@np.errstate(all="ignore")
def conclude(run: Run, status: Status, solve: Solve) -> Status:
    if status == Status.UNBOUNDED:
        return _find_feasible_point(run, solve)
    if status != Status.NUMERICAL_ERROR or run.solved:
        return status
    try:
        if run.widths is not None:
            status = _solve_widened(run, solve)
        elif run.may_repair and (data := run.convexified or convexified(run.data, run)):
            status = _solve_convexified(run, data, solve)
    except Stop as stop:
        return stop.status
    if status == Status.NUMERICAL_ERROR:
        run.settle(resolution=run.settings.eps_abs)
    return Status.OPTIMAL if run.solved else status


def _find_feasible_point(run: Run, solve: Solve) -> Status:
    """A direction of endless descent proves nothing unless some point is feasible."""
    data = run.data._replace(Q=allocate(run.data.n, run.data.n), c=np.zeros(run.data.n))
    with run.side_problem(data, run.settings) as side:
        status = solve(side)
    if side.best is not None:
        run.forget_best()
        run.offer(side.best.x, np.zeros(data.m))
    if side.solved and status != Status.INFEASIBLE:
        return Status.UNBOUNDED
    run.certificate = side.certificate
    return status


def _solve_widened(run: Run, solve: Solve) -> Status:
    """The rows contradict each other, but by less than the tolerance. The answer is judged on the rows as they are."""
    assert run.widths is not None
    wider = widened(run.data, run.widths)
    with run.side_problem(wider.data, run.settings) as side:
        status = solve(side)
    if side.certificate is not None:
        run.certificate = wider.multipliers(side.certificate) if status == Status.INFEASIBLE else side.certificate
    if side.best is not None:
        run.offer(side.best.x, wider.multipliers(side.best.y))
    if status == Status.UNBOUNDED:
        run.solved = False
    if status != Status.OPTIMAL:
        return status
    run.settle()
    return Status.NUMERICAL_ERROR


def _solve_convexified(run: Run, data: Data, solve: Solve) -> Status:
    """The verdict is that on the convex Q, which differs from the given one by no more than its rounding."""
    with run.side_problem(data, run.settings) as side:
        side.may_repair = False
        status = solve(side)
    run.certificate = side.certificate
    if side.best is not None:
        as_given = run.offer(side.best.x, side.best.y)
        if side.solved and not run.solved:
            measured = side.best.measured._replace(objective=as_given.measured.objective)
            run.best, run.solved = side.best._replace(measured=measured), status == Status.OPTIMAL
    return status
