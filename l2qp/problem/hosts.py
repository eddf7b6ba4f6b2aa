"""From the problems of cvxpy and qpsolvers to the canonical one."""

import sys
from collections.abc import Iterable, Iterator
from typing import Any

import qpsolvers

from l2qp.errors import ProblemError
from l2qp.problem.converter import Converter
from l2qp.problem.qp import QP, from_arrays, wrap


def _is_problem(value: Any) -> bool:
    cvxpy = sys.modules.get("cvxpy")
    return isinstance(value, QP | qpsolvers.Problem) or (cvxpy is not None and isinstance(value, cvxpy.Problem))


def as_qp(problem: Any) -> QP:
    """A snapshot in canonical form of a cvxpy or qpsolvers problem. A QP is returned as it is.

    Later changes to the problem, such as new values of its Parameters, do not reach the snapshot. A cvxpy
    maximisation is stored negated, with `maximize` set.
    """
    if isinstance(problem, QP):
        return problem
    if isinstance(problem, qpsolvers.Problem):
        return wrap(from_arrays(*problem.unpack()))
    if not _is_problem(problem):
        kind = type(problem).__name__
        raise ProblemError(f"problem must be an l2qp.QP, a cvxpy.Problem or a qpsolvers.Problem, not a {kind}")
    from l2qp.problem import from_cvxpy

    return from_cvxpy.to_qp(problem)


def as_qps(problems: Any) -> Iterator[QP]:
    """Snapshots, each taken before the iterable moves on."""
    if _is_problem(problems) or isinstance(problems, str) or not isinstance(problems, Iterable):
        raise ProblemError(
            f"problems must be an iterable of problems, not a {type(problems).__name__}; put it in a list, "
            "or make a family of it with l2qp.families.perturbed"
        )
    converter = Converter()
    for k, problem in enumerate(problems):
        try:
            arrays = isinstance(problem, qpsolvers.Problem)
            qp = wrap(converter.convert(*problem.unpack())) if arrays else as_qp(problem)
        except ProblemError as error:
            raise ProblemError(f"problem {k}: {error}") from None
        yield qp
