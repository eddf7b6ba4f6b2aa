"""The solver object that cvxpy calls. It holds no state, and the kernels load on its first solve, not on import."""

import sys
from typing import Any

import cvxpy.settings as keys
from cvxpy.error import SolverError
from cvxpy.reductions.solvers import defines
from cvxpy.reductions.solvers.qp_solvers.qp_solver import QpSolver

from l2qp.version import CVXPY_NAME as NAME

CITATION = """@misc{pdqpnet,
  author = {Yang and others},
  title = {An Efficient Unsupervised Framework for Convex Quadratic Programs via Deep Unrolling},
}
"""


class PdqpNetSolver(str, QpSolver):
    """It is also its own name, for libraries that take names only. Unpickling it in their workers registers it."""

    # With this on, cvxpy derives bounds for its auxiliary variables, and gets them wrong wherever 0·∞ arises. Off,
    # bounds arrive as rows, which presolve turns back.
    BOUNDED_VARIABLES = False

    def __new__(cls) -> "PdqpNetSolver":
        return super().__new__(cls, NAME)

    def __reduce__(self) -> str:
        return "PDQPNET"  # This module's global.

    def name(self) -> str:
        return NAME

    def import_solver(self) -> None:
        """It is installed wherever this module is."""

    def cite(self, data: Any) -> str:
        return CITATION

    def can_solve(self, problem_form: Any) -> bool:
        """cvxpy asks only if this solver was named, and its own refusal would not say why."""
        if problem_form.is_mixed_integer():
            raise SolverError("l2qp solves continuous QPs and LPs only, and this problem has integer variables")
        if not super().can_solve(problem_form):
            raise SolverError(
                "l2qp solves QPs and LPs only, and this problem needs cones. They come from atoms such as norm, log "
                "and sqrt, and from squares in constraints. Use a conic solver, such as CLARABEL"
            )
        return True

    def apply(self, problem: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        data, inverse_data = super().apply(problem)
        data[keys.OFFSET] = inverse_data[keys.OFFSET]
        return data, inverse_data

    def solve_via_data(
        self, data: dict[str, Any], warm_start: bool, verbose: bool, solver_opts: Any, solver_cache: Any = None
    ) -> Any:
        from l2qp_cvxpy import solves

        # cvxpy passes only its own copies of the Variables, without values. The chain that calls has the user's.
        caller = sys._getframe(1).f_locals
        options = {"verbose": verbose, **(solver_opts or {})}
        cache = {} if solver_cache is None else solver_cache
        return solves.solve(data, warm_start, options, cache, caller.get("problem"), caller.get("self"))

    def invert(self, solution: Any, inverse_data: Any) -> Any:
        from l2qp_cvxpy import solves

        result, conversion = solution
        return solves.invert(result, conversion, inverse_data)


PDQPNET = PdqpNetSolver()

# It stays out of INSTALLED_SOLVERS, from which cvxpy picks when no solver is named.
defines.SOLVER_MAP_QP[NAME] = PDQPNET
defines.QP_SOLVERS.append(NAME)
# skfolio lists the solvers when it is imported, which in its workers comes before this module.
getattr(sys.modules.get("skfolio.optimization.convex._base"), "INSTALLED_SOLVERS", []).append(NAME)
