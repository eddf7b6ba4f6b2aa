"""A second look at a problem that is infeasible at 1e-6. OSQP calls it solved if the rows hold to its own tolerance."""

import dataclasses
from typing import NamedTuple

import numpy as np

from l2qp.jit import Vector
from l2qp.problem.data import Data
from l2qp.problem.qp import QP
from l2qp.session import Session
from l2qp.solver.result import Result, Status
from l2qp.solver.settings import Settings
from l2qp_osqp.problem import Problem, canonical_penalty, laid_out_with, violations

DOUBT = 100  # l2qp also scales a row's tolerance by its terms. They are taken to be at most this many times its side.


class Tolerance(NamedTuple):
    """What the program gave, or else OSQP's defaults."""

    eps_abs: float = 1e-3
    eps_rel: float = 1e-3

    def at(self, size: Vector) -> Vector:
        return self.eps_abs + self.eps_rel * np.abs(size)


class Point(NamedTuple):
    """`result` refers to the layout of `problem`, and to `qp`."""

    result: Result
    qp: QP
    problem: Problem
    is_solution: bool


def contradiction(problem: Problem, farkas: Vector, tolerance: Tolerance) -> float:
    """By the certificate, every point misses some row by this many times its tolerance."""
    rows = np.flatnonzero(farkas)
    sides, y = np.where(farkas[rows] > 0, problem.u[rows], problem.l[rows]), farkas[rows]
    allowance = np.abs(y) @ tolerance.at(sides)
    return float(-(y @ sides) * (1 - tolerance.eps_rel) / allowance) if 0 < allowance < np.inf else 0.0


class SecondLook:
    """Here every row of OSQP's stays a row, so that limits on single variables give way like the others."""

    def __init__(self) -> None:
        self._session = Session(Settings(), None)

    def nearest(self, problem: Problem, data: Data, settings: Settings, tolerance: Tolerance, began: float) -> Point:
        problem, parts = laid_out_with(problem, np.ones(len(problem.l), bool))
        settings = dataclasses.replace(settings, soft=canonical_penalty(problem), nearest=True, verbose=False)
        if settings != self._session.settings:
            self._session.change_settings(settings)
        qp = QP(data.Q, data.c, **parts)
        result = self._session.solve(qp, began)
        Ax, missed = violations(problem, result.x)
        holds = missed <= tolerance.at(np.maximum(np.abs(Ax), np.abs(Ax.clip(problem.l, problem.u))))
        holds |= problem.penalty.is_soft if problem.penalty else False
        is_near = result.status == Status.INFEASIBLE and holds.all() and result.dual_residual <= max(tolerance)
        return Point(result, qp, problem, is_solution=bool(is_near) or result.status == Status.OPTIMAL)
