"""Makes `solver="l2qp"` available in qpsolvers, which has no entry points: importing this package registers it."""

from typing import Any

import qpsolvers
import qpsolvers.solvers

NAME = "l2qp"

__all__: list[str] = []


def _solve(problem: qpsolvers.Problem, initvals: Any = None, verbose: bool = False, **options: Any) -> Any:
    from l2qp_qpsolvers.interface import solve_problem  # The kernels load on the first solve, not on import.

    qpsolvers.solvers.solve_function[NAME] = solve_problem
    return solve_problem(problem, initvals, verbose, **options)


qpsolvers.solvers.solve_function[NAME] = _solve
for _names in (qpsolvers.solvers.available_solvers, qpsolvers.solvers.sparse_solvers, qpsolvers.solvers.dense_solvers):
    if NAME not in _names:
        _names.append(NAME)
