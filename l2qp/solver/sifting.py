"""Sifting: solve without the variables that stay at a bound and the rows that stay loose, and check on the whole.

What the answer would move or break is added, and it is solved again from there. With far more variables than rows, a
rough point shows which variables to leave out. Rows are left out only on a model's word: one point misjudges thousands.
"""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from l2qp.jit import Mask, Vector
from l2qp.optimality.measure import Evaluator
from l2qp.problem.data import Data, sharing
from l2qp.problem.projections import clamp
from l2qp.reduce import survey
from l2qp.solver.clock import Stop
from l2qp.solver.experience import Smoothing
from l2qp.solver.handover import Contender
from l2qp.solver.once import once
from l2qp.solver.result import Status
from l2qp.solver.run import Run
from l2qp.solver.start import HANDED_ON, Point
from l2qp.solver.task import Task

KEPT_PER_ROW = 5  # Variables, at first, and at most in each further round. A vertex has one.
NEAR_MISSES = 20  # For each that fails, so many are added.
LARGEST_SHARE = 0.2  # Of the variables. With more, a few rounds cost as much as the whole.
ROUND_WORK = 50  # For each nonzero, variable and row of the whole problem: to choose, to select and to judge.
FAR = 0.5  # A start whose violations or gap are this share of their sizes is no guide.
USUAL_ROUNDS = 3  # From a point that has had as much work.


def applies(data: Data) -> bool:
    """To linear programs. With curved costs, Newton steps on the multipliers leave out the same variables sooner."""
    is_wide = 0 < 2 * KEPT_PER_ROW * data.m <= LARGEST_SHARE * data.n
    return is_wide and not (data.Q.nnz or data.has_cones) and survey.size_of(data) >= survey.LARGE


def _restricted(data: Data, columns: Mask, rows: Mask, x: Vector) -> Data:
    """With the other variables fixed at x."""
    fixed = np.where(columns, 0.0, x)
    c, b = (data.c + data.Q.dot(fixed))[columns], (data.b - data.A.dot(fixed))[rows]
    Q, A = data.Q.select(columns, columns), data.A.select(rows, columns)
    return Data(Q, c, A, b, data.l[columns], data.u[columns], data.I_y[rows])


def _gradient(data: Data, x: Vector, y: Vector) -> Vector:
    return data.Q.dot(x) + data.c - data.A.transposed_dot(y)


def _least(values: Vector, count: int) -> Mask:
    chosen = np.zeros(len(values), bool)
    chosen[np.argpartition(values, min(count, len(values) - 1))[:count]] = True
    return chosen


class Sifting(Contender):
    """`whole_work` is what the interior-point method expects of the whole. `solve` ends a task by raising `Stop`."""

    name = "sifting"

    def __init__(self, task: Task, whole_work: Callable[[], float], solve: Callable[[Task], None]) -> None:
        self._task, self._whole_work, self._solve = task, whole_work, solve
        self._is_out, self._columns, self._rows = False, np.zeros(0, bool), np.ones(task.data.m, bool)
        self._point: Point | None = None
        self._trusts_start, self._rounds = True, 0

    def expected_work(self) -> float:
        task, data = self._task, self._task.data
        if self._is_out or not (task.leader or (self._trusts_start and task.has_near_start)):
            return math.inf
        if task.is_trusted(self.name, self.spent) or (task.favorite == self.name and self._rounds < USUAL_ROUNDS):
            return 0.0
        round_work = ROUND_WORK * survey.size_of(data) + self._share() * self._whole_work()
        is_rough = task.leader is not None and task.leader.progress.spent < round_work * USUAL_ROUNDS / 2
        return math.inf if is_rough and self._point is None else max(USUAL_ROUNDS * round_work, self.spent)

    def _share(self) -> float:
        """Of the variables and rows, in the next round."""
        data = self._task.data
        kept = np.count_nonzero(self._columns) if self._point else min(KEPT_PER_ROW * data.m, data.n)
        return float(kept + np.count_nonzero(self._rows)) / (data.n + data.m)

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
        if kind == "model" and (settled := task.settled) is not None:
            bound = np.where(settled[: data.n] > 0, data.l, data.u)
            self._columns = (settled[: data.n] == 0) | np.isinf(bound)
            self._rows = (settled[data.n :] == 0) | ~data.I_y
            return np.where(self._columns, x, bound), y
        gradient = _gradient(data, x, y)
        bound = np.where(gradient > 0, data.l, data.u)
        distance = np.abs(x - bound)  # An interior point is never quite on it.
        x = np.where(distance <= run.settings.eps_abs * min(np.abs(x).max(), 1.0), bound, np.clip(x, data.l, data.u))
        holds, self._rows = self._holds(x, gradient), np.ones(data.m, bool)
        self._columns = _least(holds, int(np.count_nonzero(holds == -np.inf)) + KEPT_PER_ROW * data.m)
        return (x, y) if applies(data) and np.count_nonzero(self._columns) <= LARGEST_SHARE * data.n else None

    def _is_start_far(self) -> bool:
        """The solution of an unrelated problem can keep every row, and would then take many rounds to leave."""
        task, data = self._task, self._task.run.data
        if (point := task.offers().get("previous")) is None:
            return False
        primal, primal_size, _, _, P, D = Evaluator(data).measure(*clamp(data, *point))
        return primal > FAR * primal_size or abs(P - D) > FAR * max(abs(P), abs(D))

    def _wait_for_better_start(self) -> None:
        self._point, self._trusts_start = None, False
        self._task.forget_start()

    def take_turn(self) -> None:
        run, data = self._task.run, self._task.run.data
        run.use(self.name, "finish")
        if self._point is None and not self._task.leader and self._is_start_far():
            self._wait_for_better_start()
            return
        self._point = self._point or self._begin()
        run.work, self._rounds = run.work + ROUND_WORK * survey.size_of(data), self._rounds + 1
        if self._point is None or not self._columns.any():
            self._is_out = True
            return
        (x, y), columns, rows = self._point, self._columns, self._rows
        status, side = self._solve_part(_restricted(data, columns, rows, x), (x[columns], y[rows]))
        if status == Status.OPTIMAL and side.best:
            (x := x.copy())[columns], (y := np.zeros(data.m))[rows] = side.best.x, side.best.y
            self._point = x, y
            run.record("finish", [run.offer(x, y).measured])
            run.stop_if_solved()
            self._add(self._holds(x, _gradient(data, x, y)), data.A.dot(x) - data.b)
        elif status == Status.INFEASIBLE and not self._task.leader and self._task.settled is None:
            self._wait_for_better_start()
        elif status == Status.INFEASIBLE and side.certificate is not None:  # Those that undo the proof are missing.
            (y := np.zeros(data.m))[rows] = side.certificate
            self._add(self._holds(x, -data.A.transposed_dot(y)), np.zeros(data.m))
        else:
            self._is_out = True

    def _add(self, holds: Vector, slacks: Vector) -> None:
        """What fails, and what comes as near to failing."""
        holds, slacks = np.where(self._columns, np.inf, holds), np.where(self._rows, np.inf, slacks)
        failed_columns, failed_rows = int(np.count_nonzero(holds < 0)), int(np.count_nonzero(slacks < 0))
        count = min(NEAR_MISSES * failed_columns, KEPT_PER_ROW * len(slacks))
        self._columns = self._columns | _least(holds, count)
        self._rows = self._rows | _least(slacks, NEAR_MISSES * failed_rows)
        self._is_out = not (failed_columns or failed_rows)

    def _solve_part(self, data: Data, start: Point) -> tuple[Status, Run]:
        whole, run, bench = self._task, self._task.run, self._task.carried.bench
        data = sharing(data, bench.part.original) if bench.part else data
        with run.side_problem(data, dataclasses.replace(run.settings, method="interior_point"), name=self.name) as side:
            task, status = Task.around(side), Status.NUMERICAL_ERROR
            task.given, task.carried.bench.prepared = start, bench.part
            if whole.settled is not None:
                task.experience.smoothing = Smoothing(whole.first_start.smoothing)
            try:
                self._solve(task)
            except Stop as stop:
                status = stop.status
        run.work += side.work
        run.allowance()
        if status == Status.OPTIMAL and self._rounds == 1:  # The first round is the one that a later solve repeats.
            bench.part = task.presolved
        return status, side
