"""From the status that stopped a run to its final one, which may take the solve of a related problem."""

from collections.abc import Callable

import numpy as np

from l2qp.jit import Vector
from l2qp.linalg.sparse import allocate
from l2qp.optimality import certificates
from l2qp.problem.data import Data
from l2qp.reduce.presolve import Presolve
from l2qp.solver.result import Status
from l2qp.solver.run.clock import Stop
from l2qp.solver.run.record import Run
from l2qp.solver.run.repairs import convexified, widened

Solve = Callable[[Run], Status]

LEAST_WIDENING = 1.1  # Times the contradiction.
SLIGHT = 0.01  # Of the tolerance. A contradiction that is smaller still may be rounding.


@np.errstate(all="ignore")
def conclude(run: Run, status: Status, solve: Solve) -> Status:
    if status == Status.UNBOUNDED:
        return _find_feasible_point(run, solve)
    if status != Status.NUMERICAL_ERROR or run.solved:
        return status
    try:
        if run.widths is not None:
            status = _solve_widened(run, run.widths, solve)
            if status == Status.NUMERICAL_ERROR and not (run.solved or run.depth):
                # The objective may have moved too far.
                status = _solve_widened(run, LEAST_WIDENING / certificates.WIDENING * run.widths, solve)
        elif run.may_repair and (data := run.convexified or convexified(run.data, run)):
            status = _solve_convexified(run, data, solve)
    except Stop as stop:
        return stop.status
    if status == Status.NUMERICAL_ERROR:
        # With cones, other units are tried before the last resort.
        run.settle(resolution=0.0 if run.data.has_cones else run.settings.eps_abs)
        if not (run.solved or run.depth) and _proves_slight_contradiction(run):
            return Status.INFEASIBLE
    return Status.OPTIMAL if run.solved else status


def _proves_slight_contradiction(run: Run) -> bool:
    """One within the rows' tolerance can still be worth more than the objective's. Then no point passes the test."""
    data, eps, y = run.data, run.settings.tolerance, run.contradiction
    eps = eps._replace(absolute=SLIGHT * eps.absolute, relative=SLIGHT * eps.relative)
    if y is None and (conflict := (presolve := Presolve(data, 0.1 * eps.absolute)).conflict()) is not None:
        y = presolve.recover_farkas(conflict)
    if y is None or run.best is None or not certificates.is_proof(certificates.contradiction(data, y, run.best.x, eps)):
        return False
    run.certificate = y / np.abs(y).max()
    return True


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


def _solve_widened(run: Run, widths: Vector, solve: Solve) -> Status:
    """The rows contradict each other, but by less than the tolerance. The answer is judged on the rows as they are."""
    wider = widened(run.data, widths)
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
