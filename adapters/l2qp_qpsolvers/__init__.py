"""Importing this package makes `solver="l2qp"` known to qpsolvers, now or when qpsolvers is imported."""

import sys
from typing import Any

from l2qp.machine.after_import import after_import

NAME = "l2qp"

__all__: list[str] = []


def _solve(problem: Any, initvals: Any = None, verbose: bool = False, **options: Any) -> Any:
    from l2qp.jit.kernels import load_cached  # The kernels load on the first solve, not on import.
    from l2qp_qpsolvers.interface import solve_problem

    load_cached()
    sys.modules["qpsolvers.solvers"].solve_function[NAME] = solve_problem
    return solve_problem(problem, initvals, verbose, **options)


def _register() -> None:
    tables = sys.modules["qpsolvers.solvers"]
    tables.solve_function[NAME] = _solve
    for names in (tables.available_solvers, tables.sparse_solvers, tables.dense_solvers):
        if NAME not in names:
            names.append(NAME)


after_import("qpsolvers.solvers", _register)
