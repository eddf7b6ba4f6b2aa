"""From cvxpy's data to a session, which is kept in each problem's solver cache, and from its result back."""

import math
from typing import Any, NamedTuple

import cvxpy.settings as keys
import numpy as np
from cvxpy.error import SolverError
from cvxpy.reductions.solution import Solution, failure_solution
from cvxpy.reductions.solvers.solver import Solver

from l2qp.errors import Error
from l2qp.hosts.conversion import Converted, proof_of
from l2qp.hosts.cvxpy_internals import MissingName, ParameterValues, dual_values, family_of, has_wrap
from l2qp.hosts.from_cvxpy import conversion_of
from l2qp.hosts.parametric import Members
from l2qp.jit.kernels import load_all, now
from l2qp.problem.qp import data_of
from l2qp.session import Session, given_start, parse_options
from l2qp.solver.result import Result, Status, joined_notes
from l2qp.solver.settings import refuse_relaxing
from l2qp.version import CVXPY_NAME as NAME
from l2qp_cvxpy import values
from l2qp_cvxpy.data import MAPS, THETA, Deferred, matrices_of

STATUSES = {
    Status.OPTIMAL: keys.OPTIMAL,
    Status.INFEASIBLE: keys.INFEASIBLE,
    Status.UNBOUNDED: keys.UNBOUNDED,
    Status.TIME_LIMIT: keys.USER_LIMIT,
    Status.ITERATION_LIMIT: keys.USER_LIMIT,
    Status.INTERRUPTED: keys.USER_LIMIT,
    Status.NUMERICAL_ERROR: keys.USER_LIMIT,  # The one status that passes on a best point and claims nothing.
}
PLAIN_VALUES = frozenset([bool, int, float, str, type(None)])
MOST_ENGINE_VARIABLES = 2000  # At which it takes some 50 MB.


class Maps(NamedTuple):
    members: Members
    read_theta: ParameterValues


def suits_engine(problem: Any) -> bool:
    """From 1.10 on, cvxpy compiles by its "diff engine" where it makes no maps of Parameters. That is faster.

    But its memory is quadratic in the columns of a matrix Variable, as in a long horizon. And it reads only one
    triangle of a quadratic form, while `psd_wrap` lets any matrix through.
    """
    is_small = sum(variable.size for variable in problem.variables()) <= MOST_ENGINE_VARIABLES
    return is_small and not has_wrap(problem.objective)


def apply(solver: Any, program: Any) -> dict[str, Any]:
    """For a program with Parameters. If it has no maps, as when it is not DPP, cvxpy builds the matrices."""
    if not hasattr(program, MAPS):
        try:
            setattr(program, MAPS, Maps(Members(family_of(program)), ParameterValues(program)))
        except MissingName:
            setattr(program, MAPS, None)
    maps = getattr(program, MAPS)
    theta = maps.read_theta() if maps else None
    return Deferred(solver, program, theta) if maps else matrices_of(solver, program)


class Kept:
    """What a problem keeps from one solve to the next."""

    def __init__(self) -> None:
        self.session: Session | None = None
        self._options: list[tuple[str, Any, type]] | None = None
        self._variables: tuple[Any, values.Variables] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_variables": None}

    def variables(self, data: dict[str, Any]) -> values.Variables:
        if self._variables is None or self._variables[0] is not data[keys.PARAM_PROB] or self._variables[1].note:
            self._variables = data[keys.PARAM_PROB], values.Variables(data)
        return self._variables[1]

    def session_for(self, options: dict[str, Any], warm_start: bool) -> Session:
        session, listed = self.session, [(name, value, type(value)) for name, value in options.items()]
        is_plain = PLAIN_VALUES.issuperset(kind for _, _, kind in listed) and "model" not in options
        if session and is_plain and listed == self._options:
            settings, model = session.settings, session.model
        else:
            settings, model = parse_options(options)
            refuse_relaxing(settings, "cvxpy adds rows of its own, so write the slack variables into the model")
        self._options = listed if is_plain else None
        if (
            session
            and warm_start
            and settings is not session.settings
            and session.settings.unwatched() == settings.unwatched()
        ):
            session.change_settings(settings)  # A new callback is no reason to forget anything.
        if session is None or not warm_start or session.settings is not settings or session.model is not model:
            self.session = Session(settings, model)
            if session and warm_start:
                self.session.memory.inherit(session.memory)
            return self.session
        return session


def _converted(data: dict[str, Any], session: Session, y0: Any) -> Converted:
    if (
        keys.OFFSET in data
        or data[THETA] is None
        or not data.keys().isdisjoint((keys.P, keys.Q, keys.A, keys.B, keys.F, keys.G))
    ):
        return conversion_of(data, session.hessian)
    members = getattr(data[keys.PARAM_PROB], MAPS).members
    if y0 is not None and np.size(y0) != members.rows:  # It may be for the rows that `as_qp` gives.
        return members.family.by_values(data[THETA])
    return session.member_of(members, data[THETA])


def solve(
    data: dict[str, Any], warm_start: bool, options: dict[str, Any], cache: dict[str, Any]
) -> tuple[Result, Converted]:
    began = now()
    if not isinstance(kept := cache.get(NAME), Kept):
        kept = cache[NAME] = Kept()
    variables = kept.variables(data)
    if variables.has_parameters:
        load_all()  # It is there to be solved again, and no later solve should stop to compile.
    try:
        x0, y0, _ = options.pop("x0", None), options.pop("y0", None), options.pop("use_quad_obj", None)
        session = kept.session_for(options, warm_start)
        converted = _converted(data, session, y0)
        qp = converted.qp
        start = given_start(data_of(qp), x0, y0)
        hint = variables.set_by_user(qp.n) if warm_start and start is None else None
        result = session.solve(qp, began, start, hint)
    except Error as error:
        raise SolverError(str(error)) from error
    variables.note_left(result.x)
    if variables.note:
        result.start_note = joined_notes(result.start_note, variables.note)
    return result, converted


def invert(result: Result, converted: Converted, inverse_data: Any) -> Solution:
    status, times = STATUSES[result.status], result.times
    statistics = {
        keys.SOLVE_TIME: times["total"] - times["setup"],
        keys.SETUP_TIME: times["setup"],
        keys.NUM_ITERS: result.iterations,
        keys.EXTRA_STATS: result,
    }
    if result.status == Status.NUMERICAL_ERROR and not all(math.isfinite(check.gap) for check in result.history[-1:]):
        return failure_solution(keys.SOLVER_ERROR, statistics)
    if status == keys.UNBOUNDED:
        return failure_solution(status, statistics)
    proof = result.certificate
    multipliers = converted.multipliers(result.y, result.z) if proof is None else proof_of(converted, proof)
    duals = dual_values(inverse_data[Solver.EQ_CONSTR] + inverse_data[Solver.NEQ_CONSTR], multipliers)
    if status == keys.INFEASIBLE:
        return failure_solution(status, statistics, duals)
    return Solution(status, result.objective, {inverse_data[Solver.VAR_ID]: result.x.copy()}, duals, statistics)
