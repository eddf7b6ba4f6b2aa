"""From the problems of cvxpy, qpsolvers and other hosts to the canonical one."""

import itertools
import sys
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import qpsolvers

from l2qp.errors import ProblemError
from l2qp.hosts.converter import Converter
from l2qp.inputs.arrays import FLOAT
from l2qp.problem.data import Data
from l2qp.problem.qp import QP, data_of, from_arrays, wrap
from l2qp.problem.stack import Stacked

IS_MATRIX = (True, False) * 3 + (False, False)  # Of P, q, G, h, A, b, lb and ub.
MAX_STACKED = 20_000_000  # Entries of the matrices.


class Host(ABC):
    """An adapter's object that holds a problem."""

    @abstractmethod
    def _as_qp(self) -> QP: ...


def is_problem(value: Any) -> bool:
    cvxpy = sys.modules.get("cvxpy")
    return isinstance(value, QP | qpsolvers.Problem | Host) or (cvxpy is not None and isinstance(value, cvxpy.Problem))


def as_qp(problem: Any) -> QP:
    """A snapshot in canonical form of a cvxpy or qpsolvers problem, or of an `l2qp_osqp.OSQP`.

    A QP is returned as it is. Later changes to the problem, such as new values of its Parameters, do not reach the
    snapshot. A cvxpy maximisation is stored negated, with `maximize` set.
    """
    if isinstance(problem, QP):
        return problem
    if isinstance(problem, qpsolvers.Problem):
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
            arrays = isinstance(problem, qpsolvers.Problem)
            qp = wrap(converter.convert(*problem.unpack())) if arrays else as_qp(problem)
        except ProblemError as error:
            raise ProblemError(f"problem {k}: {error}") from None
        yield qp


def as_stack(problems: Any) -> tuple[Data, Stacked] | None:
    """A list of dense qpsolvers problems of one shape, with only the first one checked. None for anything else."""
    if type(problems) not in (list, tuple) or {type(problem) for problem in problems} != {qpsolvers.Problem}:
        return None
    first = data_of(next(as_qps(problems)))
    if len(problems) * first.n * (first.n + first.m) > MAX_STACKED:
        return None
    parts: list[Any] = []
    for column, is_matrix in zip(zip(*(problem.unpack() for problem in problems), strict=True), IS_MATRIX, strict=True):
        if (kinds := set(map(type, column))) == {type(None)}:
            parts.append(None)
        elif kinds == {np.ndarray} and {(array.shape, array.dtype) for array in column} == {(column[0].shape, FLOAT)}:
            content = column[0].tobytes()
            parts.append(np.array(column[:1] if is_matrix and all(a.tobytes() == content for a in column) else column))
        else:
            return None
    (P, q, G, h, A, b, lb, ub), size, n = parts, len(problems), first.n
    try:
        blocks = [np.empty((1, 0, n)), *(part for part in (G, A) if part is not None)]
        rows = -np.hstack([np.broadcast_to(part, (max(map(len, blocks)), *part.shape[1:])) for part in blocks])
        sides = -np.hstack([np.empty((size, 0)), *(part for part in (h, b) if part is not None)])
    except ValueError:  # They have shapes that only the full conversion understands.
        return None
    lb, ub = (first.l[None] if lb is None else lb), (first.u[None] if ub is None else ub)
    shapes = [(n, n), (first.m, n), (n,), (first.m,), (n,), (n,)]
    if [np.shape(part)[1:] for part in (P, rows, q, sides, lb, ub)] != shapes:
        return None
    return first, Stacked._make(map(np.ascontiguousarray, (P, q, rows, sides, lb, ub)))
