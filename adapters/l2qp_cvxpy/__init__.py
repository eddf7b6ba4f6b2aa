"""l2qp as a cvxpy solver. Importing this package makes the name "PDQPNET" known, now or when cvxpy is imported."""

import importlib
import warnings
from typing import Any

from l2qp.errors import Error
from l2qp.machine.after_import import after_import

__all__ = ["PDQPNET"]

PDQPNET: Any


def __getattr__(name: str) -> Any:
    if name != "PDQPNET":
        raise AttributeError(f"module 'l2qp_cvxpy' has no attribute {name!r}")
    try:
        return importlib.import_module("l2qp_cvxpy.interface").PDQPNET
    except (ImportError, AttributeError) as error:
        raise Error(f"l2qp does not work with this version of cvxpy: {error}") from error


def _register() -> None:
    """A cvxpy that has moved its base classes must still be usable with its other solvers."""
    try:
        importlib.import_module("l2qp_cvxpy.interface")
    except (ImportError, AttributeError) as error:
        warnings.warn(f"l2qp could not register with this cvxpy: {error}", RuntimeWarning, stacklevel=2)


after_import("cvxpy", _register)
