"""The solver class that cvxpy calls. It holds no state; that goes in each problem's solver cache."""

import math
from typing import Any

import cvxpy.settings as keys
from cvxpy.error import SolverError
from cvxpy.reductions.solution import Solution, failure_solution
from cvxpy.reductions.solvers.utilities import extract_dual_value, get_dual_values

from l2qp.errors import Error
from l2qp.jit.kernels import now
from l2qp.problem.from_cvxpy import Conversion, QpFormat
from l2qp.problem.qp import data_of
from l2qp.session import Session, given_start, parse_options
from l2qp.solver.result import Result, Status

STATUSES = {
    Status.OPTIMAL: keys.OPTIMAL,
    Status.INFEASIBLE: keys.INFEASIBLE,
    Status.UNBOUNDED: keys.UNBOUNDED,
    Status.TIME_LIMIT: keys.USER_LIMIT,
    Status.ITERATION_LIMIT: keys.USER_LIMIT,
    Status.NUMERICAL_ERROR: keys.USER_LIMIT,  # The one status that passes on a best point and claims nothing.
}

CITATION = """@misc{pdqpnet,
  author = {Yang and others},
  title = {An Efficient Unsupervised Framework for Convex Quadratic Programs via Deep Unrolling},
}
"""


class PdqpNetSolver(QpFormat):
    def __repr__(self) -> str:
        return self.name()

    def cite(self, data: Any) -> str:
        return CITATION

    def solve_via_data(
        self, data: dict[str, Any], warm_start: bool, verbose: bool, solver_opts: Any, solver_cache: Any = None
    ) -> tuple[Result, Conversion]:
        began = now()
        options = {name: value for name, value in (solver_opts or {}).items() if name != "use_quad_obj"}
        cache = {} if solver_cache is None else solver_cache
        try:
            x0, y0 = options.pop("x0", None), options.pop("y0", None)
            settings, model = parse_options({"verbose": verbose, **options})
            session = cache.get(self.name())
            if session is None or not warm_start or (session.settings, session.model) != (settings, model):
                previous = session.previous if session and warm_start else None
                session = cache[self.name()] = Session(settings, model)
                session.previous = previous
            conversion = Conversion(data, session.hessian)
            result = session.solve(conversion.qp, began, given_start(data_of(conversion.qp), x0, y0))
        except Error as error:
            raise SolverError(str(error)) from error
        return result, conversion

    def invert(self, solution: tuple[Result, Conversion], inverse_data: Any) -> Solution:
        result, conversion = solution
        status, times = STATUSES[result.status], result.times
        statistics = {
            keys.SOLVE_TIME: times["total"] - times["setup"],
            keys.SETUP_TIME: times["setup"],
            keys.NUM_ITERS: result.iterations,
            keys.EXTRA_STATS: result,
        }
        if result.status == Status.NUMERICAL_ERROR and not all(
            math.isfinite(check.gap) for check in result.history[-1:]
        ):
            return failure_solution(keys.SOLVER_ERROR, statistics)  # It overflowed.
        if status == keys.UNBOUNDED:
            return failure_solution(status, statistics)
        equalities, inequalities = conversion.duals(result.x, result.y, result.certificate)
        duals = get_dual_values(equalities.copy(), extract_dual_value, inverse_data[self.EQ_CONSTR])
        duals |= get_dual_values(inequalities.copy(), extract_dual_value, inverse_data[self.NEQ_CONSTR])
        if status == keys.INFEASIBLE:
            return failure_solution(status, statistics, duals)
        return Solution(status, result.objective, {inverse_data[self.VAR_ID]: result.x.copy()}, duals, statistics)
