"""From the problems of cvxpy, qpsolvers and other hosts to the canonical one."""

import itertools
import sys
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import Any

from l2qp.errors import ProblemError
from l2qp.hosts.converter import Converter
from l2qp.problem.qp import QP, from_arrays, wrap


class Host(ABC):
    """An adapter's object that holds a problem."""

    @abstractmethod
    def _as_qp(self) -> QP: ...


def is_from(host: str, value: Any) -> bool:
    """Whether it is a `Problem` of that package, which is too slow to import just in case."""
    return isinstance(value, getattr(sys.modules.get(host), "Problem", ()))


def is_problem(value: Any) -> bool:
    return isinstance(value, QP | Host) or is_from("qpsolvers", value) or is_from("cvxpy", value)


def as_qp(problem: Any) -> QP:
    """A snapshot in canonical form of a cvxpy or qpsolvers problem, or of an `l2qp_osqp.OSQP`.

    A QP is returned as it is. Later changes to the problem, such as new values of its Parameters, do not reach the
    snapshot. A cvxpy maximisation is stored negated, with `maximize` set.
    """
    if isinstance(problem, QP):
        return problem
    if is_from("qpsolvers", problem):
        return wrap(from_arrays(*problem.unpack()))
    if isinstance(problem, Host):
        return problem._as_qp()
    if not is_problem(problem):
        kind = type(problem).__name__
        raise ProblemError(
            f"problem must be an l2qp.QP, a cvxpy.Problem, a qpsolvers.Problem or an l2qp_osqp.OSQP, not a {kind}"
        )
    from l2qp.hosts import from_cvxpy

    return from_cvxpy.to_qp(problem)


def as_qps(problems: Any, numbers: Iterable[int] | None = None) -> Iterator[QP]:
    """Snapshots, each taken before the iterable moves on. Errors name them by their `numbers`."""
    if is_problem(problems) or isinstance(problems, str) or not isinstance(problems, Iterable):
        raise ProblemError(
            f"problems must be an iterable of problems, not a {type(problems).__name__}; put it in a list, "
            "or make a family of it with l2qp.families.perturbed"
        )
    converter = Converter()
    for k, problem in zip(numbers or itertools.count(), problems, strict=False):
        try:
            arrays = is_from("qpsolvers", problem)
            qp = wrap(converter.convert(*problem.unpack())) if arrays else as_qp(problem)
        except ProblemError as error:
            raise ProblemError(f"problem {k}: {error}") from None
        yield qp
