"""OSQP's numbers for statuses and errors, and its exception."""

import math
from enum import IntEnum
from typing import Any, ClassVar

from l2qp.errors import Error, NotConvexError, OptionError, ProblemError

INFINITY = 1e30
VERSION = "1.1.3"  # Of the interface, as programs look at it to tell 0.6 from 1.x.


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


class StatusValue(int):
    """The number of 1.x, which also equals that of 0.6. The latter are negative, so none can be mistaken."""

    OLDER: ClassVar[dict[int, int]] = {
        SolverStatus.OSQP_MAX_ITER_REACHED: -2,
        SolverStatus.OSQP_PRIMAL_INFEASIBLE: -3,
        SolverStatus.OSQP_DUAL_INFEASIBLE: -4,
        SolverStatus.OSQP_TIME_LIMIT_REACHED: -6,
        SolverStatus.OSQP_NON_CVX: -7,
    }

    def __eq__(self, other: object) -> bool:
        return (int(self) == other) | (self.OLDER.get(int(self), int(self)) == other)

    def __ne__(self, other: object) -> bool:
        return (int(self) != other) & (self.OLDER.get(int(self), int(self)) != other)

    __hash__ = int.__hash__


CONSTANTS: dict[str, Any] = {"OSQP_INFTY": INFINITY, "OSQP_NAN": math.nan, "OSQP_USE_FLOAT": 0, "OSQP_USE_LONG": 0}
CONSTANTS |= {"OSQP_DIRECT_SOLVER": 1, "OSQP_INDIRECT_SOLVER": 2}
CONSTANTS |= {"OSQP_NO_PRECONDITIONER": 0, "OSQP_DIAGONAL_PRECONDITIONER": 1}
CONSTANTS |= {"QDLDL_SOLVER": 0, "MKL_PARDISO_SOLVER": 1}  # From version 0.6.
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


def refusal(error: ProblemError | OptionError) -> OSQPException:
    if isinstance(error, OptionError):
        return OSQPException(SolverError.OSQP_SETTINGS_VALIDATION_ERROR, str(error))
    is_convex = not isinstance(error, NotConvexError)
    code = SolverError.OSQP_DATA_VALIDATION_ERROR if is_convex else SolverError.OSQP_NONCVX_ERROR
    return OSQPException(code, str(error))


def version() -> str:
    return VERSION


def constant(which: str, algebra: str = "builtin") -> Any:
    if which not in CONSTANTS:
        raise RuntimeError(f"there is no constant {which}; the constants are {', '.join(CONSTANTS)}")
    return CONSTANTS[which]
