"""OSQP's numbers for statuses and errors, and its exception."""

import math
from enum import IntEnum
from typing import Any

from l2qp.errors import Error

INFINITY = 1e30


class SolverStatus(IntEnum):
    OSQP_SOLVED = 1
    OSQP_SOLVED_INACCURATE = 2
    OSQP_PRIMAL_INFEASIBLE = 3
    OSQP_PRIMAL_INFEASIBLE_INACCURATE = 4
    OSQP_DUAL_INFEASIBLE = 5
    OSQP_DUAL_INFEASIBLE_INACCURATE = 6
    OSQP_MAX_ITER_REACHED = 7
    OSQP_TIME_LIMIT_REACHED = 8
    OSQP_NON_CVX = 9
    OSQP_SIGINT = 10
    OSQP_UNSOLVED = 11


class SolverError(IntEnum):
    OSQP_NO_ERROR = 0
    OSQP_DATA_VALIDATION_ERROR = 1
    OSQP_SETTINGS_VALIDATION_ERROR = 2
    OSQP_LINSYS_SOLVER_INIT_ERROR = 3
    OSQP_NONCVX_ERROR = 4
    OSQP_MEM_ALLOC_ERROR = 5
    OSQP_WORKSPACE_NOT_INIT_ERROR = 6
    OSQP_ALGEBRA_LOAD_ERROR = 7
    OSQP_CODEGEN_DEFINES_ERROR = 9
    OSQP_DATA_NOT_INITIALIZED = 10
    OSQP_FUNC_NOT_IMPLEMENTED = 11


CONSTANTS: dict[str, Any] = {"OSQP_INFTY": INFINITY, "OSQP_NAN": math.nan, "OSQP_USE_FLOAT": 0, "OSQP_USE_LONG": 0}
CONSTANTS |= {member.name: member.value for member in (*SolverStatus, *SolverError)}


class OSQPException(Error, ValueError):
    """`args[0]` is a `SolverError`, or from `solve` a `SolverStatus`. The exception equals it, and prints the cause."""

    def __init__(self, error_code: int | None = None, cause: str = "") -> None:
        super().__init__(*([] if error_code is None else [error_code]))
        self._cause = cause

    def __str__(self) -> str:
        return self._cause or super().__str__()

    def __eq__(self, other: object) -> bool:
        return other is self or self.args == (other,)

    __hash__ = Error.__hash__


def constant(which: str, algebra: str = "builtin") -> Any:
    if which not in CONSTANTS:
        raise RuntimeError(f"there is no constant {which}; the constants are {', '.join(CONSTANTS)}")
    return CONSTANTS[which]
