"""l2qp behind OSQP's interface: `import l2qp_osqp as osqp`. docs/from-osqp.md says where the two differ."""

from l2qp_osqp.constants import OSQPException, SolverError, SolverStatus, constant, version
from l2qp_osqp.interface import OSQP

__all__ = [
    "OSQP",
    "OSQPException",
    "SolverError",
    "SolverStatus",
    "algebra_available",
    "algebras_available",
    "constant",
    "default_algebra",
    "version",
]

__version__ = version()


def default_algebra() -> str:
    return "builtin"


def algebras_available() -> list[str]:
    return [default_algebra()]


def algebra_available(algebra: str) -> bool:
    return algebra == default_algebra()
