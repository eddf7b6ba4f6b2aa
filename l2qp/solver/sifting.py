"""Sifting: with far more variables than rows, most stay at a bound, and a rough point shows which.

The problem is solved without them. Those that the answer would move are added, and it is solved again from there.
The same is not done for loose rows: without them the answer breaks thousands, and the rounds cost more than they save.
"""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from l2qp.jit import Mask, Vector
from l2qp.linalg.sparse import allocate
from l2qp.problem.data import Data
from l2qp.reduce import survey
from l2qp.solver.clock import Stop
from l2qp.solver.handover import Contender
from l2qp.solver.once import once
from l2qp.solver.result import Status
from l2qp.solver.start import HANDED_ON, Point
from l2qp.solver.task import Task

KEPT_PER_ROW = 5  # Variables, at first, and at most in each further round. A vertex has one.
LARGEST_SHARE = 0.2  # Of the variables. With more, a few rounds cost as much as the whole.
ROUND_WORK = 100  # For each nonzero, variable and row of the whole problem: to choose, to select and to judge.
USUAL_ROUNDS = 2  # From a point that has had as much work.


def applies(data: Data) -> bool:
    """To linear programs. With curved costs, Newton steps on the multipliers leave out the same variables sooner."""
    is_wide = 0 < 2 * KEPT_PER_ROW * data.m <= LARGEST_SHARE * data.n
    return is_wide and not data.Q.nnz and survey.size_of(data) >= survey.LARGE


def _restricted(data: Data, kept: Mask, x: Vector) -> Data:
    """With the other variables fixed at x."""
    fixed, rows = np.where(kept, 0.0, x), np.ones(data.m, bool)
    A, b = data.A.select(rows, kept), data.b - data.A.dot(fixed)
    return Data(allocate(A.columns, A.columns), data.c[kept], A, b, data.l[kept], data.u[kept], data.I_y)


def _least(values: Vector, count: int) -> Mask:
    chosen = np.zeros(len(values), bool)
    chosen[np.argpartition(values, min(count, len(values) - 1))[:count]] = True
    return chosen


class Sifting(Contender):
    """`whole_work` is what the interior-point method expects of the whole. `solve` ends a task by raising `Stop`."""

    name = "sifting"

    def __init__(self, task: Task, whole_work: Callable[[], float], solve: Callable[[Task], None]) -> None:
        self._task, self._whole_work, self._solve = task, whole_work, solve
        self._is_out, self._kept = False, np.zeros(0, bool)
        self._point: Point | None = None
        self._trusts_start = True

    def expected_work(self) -> float:
        task, data = self._task, self._task.data
        if self._is_out or not (task.leader or (self._trusts_start and task.has_near_start)):
            return math.inf
        if task.is_trusted(self.name, self.spent):
            return 0.0
        round_work = ROUND_WORK * survey.size_of(data) + KEPT_PER_ROW * data.m / data.n * self._whole_work()
        is_rough = task.leader is not None and task.leader.progress.spent < round_work
        return math.inf if is_rough and self._point is None else max(USUAL_ROUNDS * round_work, self.spent)

    @once
    def _lengths(self) -> Vector:
        """Of the columns."""
        A = self._task.data.A
        return np.sqrt(A._replace(values=np.square(A.values)).transposed_dot(np.ones(A.rows))) + 1e-300

    def _holds(self, x: Vector, gradient: Vector) -> Vector:
        """How firmly the gradient holds each variable at its bound. It is negative for those that it would move."""
        data = self._task.run.data
        return np.where(x == data.l, gradient, np.where(x == data.u, -gradient, -np.inf)) / self._lengths

    def _begin(self) -> Point | None:
        task, run, data = self._task, self._task.run, self._task.run.data
        if not (offers := task.offers()):
            return None
        ((kind, (x, y)),) = offers.items()
        run.start = run.start if kind == HANDED_ON else kind
        gradient = data.c - data.A.transposed_dot(y)
        bound = np.where(gradient > 0, data.l, data.u)
        distance = np.abs(x - bound)  # An interior point is never quite on it.
        x = np.where(distance <= run.settings.eps_abs * min(np.abs(x).max(), 1.0), bound, np.clip(x, data.l, data.u))
        holds = self._holds(x, gradient)
        self._kept = _least(holds, int(np.count_nonzero(holds == -np.inf)) + KEPT_PER_ROW * data.m)
        return x, y

    def take_turn(self) -> None:
        run, data = self._task.run, self._task.run.data
        run.use(self.name, "finish")
        self._point = self._point or self._begin()
        kept, run.work = self._kept, run.work + ROUND_WORK * survey.size_of(data)
        if self._point is None or np.count_nonzero(kept) > LARGEST_SHARE * data.n:
            self._is_out = True
            return
        x, y = self._point
        status, part, y, certificate = self._solve_part(_restricted(data, kept, x), (x[kept], y))
        if status == Status.OPTIMAL:
            (x := x.copy())[kept] = part
            self._point, gradient = (x, y), data.c - data.A.transposed_dot(y)
            run.record("finish", [run.offer(x, y).measured])
            run.stop_if_solved()
        elif status == Status.INFEASIBLE and not self._task.leader:  # The start is no guide, so wait for a better one.
            self._point, self._trusts_start = None, False
            self._task.forget_start()
            return
        elif status == Status.INFEASIBLE and certificate is not None:  # The variables that undo the proof are missing.
            gradient = -data.A.transposed_dot(certificate)
        else:
            self._is_out = True
            return
        holds = np.where(kept, np.inf, self._holds(x, gradient))
        self._kept, self._is_out = kept | _least(holds, KEPT_PER_ROW * data.m), not (holds < 0).any()

    def _solve_part(self, data: Data, start: Point) -> tuple[Status, Vector, Vector, Vector | None]:
        run = self._task.run
        with run.side_problem(data, dataclasses.replace(run.settings, method="interior_point"), name=self.name) as side:
            task, status = Task.around(side), Status.NUMERICAL_ERROR
            task.given = start
            try:
                self._solve(task)
            except Stop as stop:
                status = stop.status
        run.work += side.work
        run.allowance()
        x, y = (side.best.x, side.best.y) if side.best else start
        return status, x, y, side.certificate
