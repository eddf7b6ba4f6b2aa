"""The solver object that cvxpy calls. It keeps nothing of a solve, and the kernels load on first use, not on import."""

import functools
import importlib
import sys
import warnings
from contextvars import ContextVar
from typing import Any

from cvxpy import Problem
from cvxpy.constraints import SOC, NonNeg, Zero
from cvxpy.error import SolverError
from cvxpy.reductions.solvers.qp_solvers.qp_solver import QpSolver

from l2qp.version import CVXPY_NAME as NAME
from l2qp.version import METHODS
from l2qp_cvxpy.data import inverse_data_of, matrices_of

CITATION = """@misc{pdqpnet,
  author = {Yang and others},
  title = {An Efficient Unsupervised Framework for Convex Quadratic Programs via Deep Unrolling},
}
"""
_NEEDS_TENSORS = ContextVar("needs_tensors", default=False)  # For the problem that `can_solve` was last asked about.


class Interface(QpSolver):
    """What cvxpy asks of any solver of its user's."""

    # With this on, cvxpy derives bounds for its auxiliary variables, and gets them wrong wherever 0·∞ arises. Off,
    # bounds arrive as rows, which presolve turns back.
    BOUNDED_VARIABLES = False
    SUPPORTED_CONSTRAINTS: Any = [Zero, NonNeg, SOC]  # noqa: RUF012

    @property
    def REQUIRES_PARAM_TENSORS(self) -> bool:  # type: ignore[override]
        return _NEEDS_TENSORS.get()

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
        if not super().can_solve(problem_form):
            raise SolverError(importlib.import_module("l2qp_cvxpy.refusals").reason(problem_form))
        problem = getattr(problem_form, "_problem", None)
        _NEEDS_TENSORS.set(problem is None or not _solves().suits_engine(problem))
        return True

    def apply(self, problem: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        data = _solves().apply(self, problem) if problem.parameters else matrices_of(self, problem)
        return data, inverse_data_of(problem)

    def solve_via_data(
        self, data: dict[str, Any], warm_start: bool, verbose: bool, solver_opts: Any, solver_cache: Any = None
    ) -> Any:
        options = {"verbose": verbose, **(solver_opts or {})}
        return _solves().solve(data, warm_start, options, {} if solver_cache is None else solver_cache)

    def invert(self, solution: Any, inverse_data: Any) -> Any:
        return _solves().invert(*solution, inverse_data)


class PdqpNetSolver(str, Interface):
    """It is also its own name, for libraries that take names only. Unpickling it in their workers registers it."""

    def __new__(cls) -> "PdqpNetSolver":
        return super().__new__(cls, NAME)

    __reduce__ = Interface.__reduce__


def _solves() -> Any:
    try:
        return importlib.import_module("l2qp_cvxpy.solves")
    except ImportError as error:
        raise SolverError(f"l2qp does not work with this version of cvxpy: {error}") from error


def _registered() -> Interface:
    """It stays out of INSTALLED_SOLVERS, from which cvxpy picks when no solver is named."""
    try:
        defines = importlib.import_module("cvxpy.reductions.solvers.defines")
        solvers, names = defines.SOLVER_MAP_QP, defines.QP_SOLVERS
    except (ImportError, AttributeError) as error:
        message = f"this cvxpy takes solver=l2qp.{NAME}, but not the name '{NAME}': {error}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
        return Interface()
    solvers[NAME] = PdqpNetSolver()
    names.append(NAME)
    # skfolio lists the solvers when it is imported, which in its workers comes before this module.
    getattr(sys.modules.get("skfolio.optimization.convex._base"), "INSTALLED_SOLVERS", []).append(NAME)
    return solvers[NAME]


def _solve_by(method: str, problem: Any, solver: Any = None, *arguments: Any, **options: Any) -> Any:
    """The other solvers of a `solver_path` come through here too, and must not get the option."""
    is_ours = solver is None or isinstance(solver, Interface) or str(solver).upper() == NAME
    return problem.solve(solver or PDQPNET, *arguments, **options, **{"algorithm": method} if is_ours else {})


PDQPNET = _registered()
# cvxpy takes `method` for the name of a function to solve with, so these names become such functions.
for _method in set(METHODS) - set(getattr(Problem, "REGISTERED_SOLVE_METHODS", ())):
    Problem.register_solve(_method, functools.partial(_solve_by, _method))
