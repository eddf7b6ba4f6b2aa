"""l2qp as a cvxpy solver. Importing this package makes the name "PDQPNET" known, now or when cvxpy is imported."""

import importlib
import sys
from typing import Any

from l2qp_cvxpy.registration import AfterImport, register

__all__ = ["PDQPNET"]

PDQPNET: Any


def __getattr__(name: str) -> Any:
    if name != "PDQPNET":
        raise AttributeError(f"module 'l2qp_cvxpy' has no attribute {name!r}")
    return importlib.import_module("l2qp_cvxpy.interface").PDQPNET


if sys.modules.get("cvxpy"):
    register()
else:
    sys.meta_path.insert(0, AfterImport("cvxpy", register))
