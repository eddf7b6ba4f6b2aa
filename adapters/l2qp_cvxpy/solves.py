"""From cvxpy's data to a session, which is kept in each problem's solver cache, and from its result back."""

import math
from typing import Any

import cvxpy.settings as keys
from cvxpy.error import SolverError
from cvxpy.reductions.solution import Solution, failure_solution
from cvxpy.reductions.solvers.solver import Solver
from cvxpy.reductions.solvers.utilities import extract_dual_value, get_dual_values

from l2qp.errors import Error
from l2qp.hosts.from_cvxpy import Conversion
from l2qp.jit.kernels import load_all, now
from l2qp.problem.qp import data_of
from l2qp.session import Session, given_start, parse_options
from l2qp.solver.result import Result, Status, joined_notes
from l2qp.solver.settings import refuse_relaxing
from l2qp.version import CVXPY_NAME as NAME
from l2qp_cvxpy import values

STATUSES = {
    Status.OPTIMAL: keys.OPTIMAL,
    Status.INFEASIBLE: keys.INFEASIBLE,
    Status.UNBOUNDED: keys.UNBOUNDED,
    Status.TIME_LIMIT: keys.USER_LIMIT,
    Status.ITERATION_LIMIT: keys.USER_LIMIT,
    Status.INTERRUPTED: keys.USER_LIMIT,
    Status.NUMERICAL_ERROR: keys.USER_LIMIT,  # The one status that passes on a best point and claims nothing.
}


def solve(
    data: dict[str, Any], warm_start: bool, options: dict[str, Any], cache: dict[str, Any]
) -> tuple[Result, Conversion]:
    began, variables = now(), values.Variables(data)
    if variables.problem is not None and variables.problem.parameters():
        load_all()  # It is there to be solved again, and no later solve should stop to compile.
    try:
        x0, y0, _ = (options.pop(name, None) for name in ("x0", "y0", "use_quad_obj"))
        settings, model = parse_options(options)
        refuse_relaxing(settings, "cvxpy adds rows of its own, so write the slack variables into the model")
        session = cache.get(NAME)
        if session and session.settings != settings and session.settings.unwatched() == settings.unwatched():
            session.change_settings(settings)  # A new callback is no reason to forget anything.
        if session is None or not warm_start or (session.settings, session.model) != (settings, model):
            previous = session.carried.previous if session and warm_start else None
            session = cache[NAME] = Session(settings, model, previous=previous)
        conversion = Conversion(data, session.hessian)
        qp = conversion.qp
        start = given_start(data_of(qp), x0, y0)
        hint = variables.set_by_user(qp.n) if warm_start and start is None else None
        result = session.solve(qp, began, start, hint)
    except Error as error:
        raise SolverError(str(error)) from error
    variables.note_left(result.x)
    result.start_note = joined_notes(result.start_note, variables.note)
    return result, conversion


def invert(result: Result, conversion: Conversion, inverse_data: Any) -> Solution:
    status, times = STATUSES[result.status], result.times
    statistics = {
        keys.SOLVE_TIME: times["total"] - times["setup"],
        keys.SETUP_TIME: times["setup"],
        keys.NUM_ITERS: result.iterations,
        keys.EXTRA_STATS: result,
    }
    has_overflowed = not all(math.isfinite(check.gap) for check in result.history[-1:])
    if result.status == Status.NUMERICAL_ERROR and has_overflowed:
        return failure_solution(keys.SOLVER_ERROR, statistics)
    if status == keys.UNBOUNDED:
        return failure_solution(status, statistics)
    equalities, inequalities = conversion.duals(result.y, result.z, result.certificate)
    duals = get_dual_values(equalities.copy(), extract_dual_value, inverse_data[Solver.EQ_CONSTR])
    duals |= get_dual_values(inequalities.copy(), extract_dual_value, inverse_data[Solver.NEQ_CONSTR])
    if status == keys.INFEASIBLE:
        return failure_solution(status, statistics, duals)
    return Solution(status, result.objective, {inverse_data[Solver.VAR_ID]: result.x.copy()}, duals, statistics)
