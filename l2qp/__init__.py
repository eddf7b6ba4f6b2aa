"""l2qp: a solver for convex quadratic programs that gets faster on the problems you keep solving.

The names in `__all__` are the public interface. Each is imported on first use, so that importing the package, which
registers it with qpsolvers and cvxpy, loads neither PyTorch, Numba nor cvxpy.
"""

import importlib
from typing import TYPE_CHECKING, Any

from l2qp.errors import Error, FormatError, ModelError, OptionError, ProblemError, SolveError
from l2qp.version import __version__ as __version__

if TYPE_CHECKING:
    from l2qp import families
    from l2qp.api import evaluate, solve, train, write
    from l2qp.batch.layer import QPLayer
    from l2qp.batch.solve import solve_batch
    from l2qp.formats.paths import read
    from l2qp.hosts.problems import as_qp
    from l2qp.learn.model import Model, load_model
    from l2qp.learn.report import Report
    from l2qp.parametric.family import Parametric
    from l2qp.plots import plot_convergence, plot_training
    from l2qp.problem.qp import QP
    from l2qp.resolver import Solver
    from l2qp.sharded import solve_sharded
    from l2qp.solver.result import Result, Status
    from l2qp_cvxpy import PDQPNET

__all__ = [
    "PDQPNET",
    "QP",
    "Error",
    "FormatError",
    "Model",
    "ModelError",
    "OptionError",
    "Parametric",
    "ProblemError",
    "QPLayer",
    "Report",
    "Result",
    "SolveError",
    "Solver",
    "Status",
    "as_qp",
    "evaluate",
    "families",
    "load_model",
    "plot_convergence",
    "plot_training",
    "read",
    "solve",
    "solve_batch",
    "solve_sharded",
    "train",
    "write",
]

_HOMES = {
    "l2qp.api": ("evaluate", "solve", "train", "write"),
    "l2qp.batch.solve": ("solve_batch",),
    "l2qp.plots": ("plot_convergence", "plot_training"),
    "l2qp.sharded": ("solve_sharded",),
    "l2qp.batch.layer": ("QPLayer",),
    "l2qp.parametric.family": ("Parametric",),
    "l2qp.resolver": ("Solver",),
    "l2qp.formats.paths": ("read",),
    "l2qp.learn.model": ("Model", "load_model"),
    "l2qp.learn.report": ("Report",),
    "l2qp.hosts.problems": ("as_qp",),
    "l2qp.problem.qp": ("QP",),
    "l2qp.solver.result": ("Result", "Status"),
    "l2qp_cvxpy": ("PDQPNET",),
}


def __getattr__(name: str) -> Any:
    if name == "families":
        return importlib.import_module("l2qp.families")
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(importlib.import_module(home), name)
            return globals()[name]
    raise AttributeError(f"module 'l2qp' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


importlib.import_module("l2qp_qpsolvers")
importlib.import_module("l2qp_cvxpy")
