"""Sifting: solve without the variables that stay at a bound, and check on the whole.

With far more variables than rows, a rough point shows which to leave out. Those that the answer would move are added,
and it is solved again from there.
"""

import dataclasses

import numpy as np

from l2qp.jit import Mask, Vector
from l2qp.optimality.measure import Evaluator
from l2qp.problem.data import Data, sharing
from l2qp.problem.projections import clamp
from l2qp.reduce import survey
from l2qp.solver.once import once
from l2qp.solver.plan.contender import Bid, Contender, Priority
from l2qp.solver.plan.interior import InteriorPointSteps
from l2qp.solver.result import Status
from l2qp.solver.run.clock import Stop
from l2qp.solver.run.record import Run
from l2qp.solver.run.start import HANDED_ON, Point
from l2qp.solver.task import Task

NAME = "sifting"
KEPT_PER_ROW = 5  # Variables, at first, and at most in each further round. A vertex has one.
NEAR_MISSES = 20  # For each that fails, so many are added.
LARGEST_SHARE = 0.2  # Of the variables. With more, a few rounds cost as much as the whole.
ROUND_WORK = 50  # For each nonzero, variable and row of the whole problem: to choose, to select and to judge.
FAR = 0.5  # A start whose violations or gap are this share of their sizes is no guide.
USUAL_ROUNDS = 3  # From a point that has had as much work.


def _restricted(data: Data, columns: Mask, x: Vector) -> Data:
    """With the other variables fixed at x."""
    b = data.b - data.A.dot(np.where(columns, 0.0, x))
    Q, A = data.Q.select(columns, columns), data.A.select(np.ones(data.m, bool), columns)
    return Data(Q, data.c[columns], A, b, data.l[columns], data.u[columns], data.I_y)


def _least(values: Vector, count: int) -> Mask:
    chosen = np.zeros(len(values), bool)
    chosen[np.argpartition(values, min(count, len(values) - 1))[:count]] = True
    return chosen


class Sifting(Contender):
    _point: Point | None = None
    _columns, _rounds = np.zeros(0, bool), 0

    @staticmethod
    def requires(task: Task) -> bool:
        """A linear program. With curved costs, Newton steps on the multipliers leave out the same variables sooner."""
        data = task.data
        is_wide = 0 < 2 * KEPT_PER_ROW * data.m <= LARGEST_SHARE * data.n and survey.size_of(data) >= survey.LARGE
        return is_wide and task.settings.chooses_method and not (data.Q.nnz or data.has_cones)

    def bid(self) -> Bid | None:
        task, data, whole = self.task, self.task.data, self.rival(InteriorPointSteps)
        if whole is None or not (task.leader or (task.trusts_start and task.has_near_start)):
            return None
        if self.is_proven and (self._rounds < USUAL_ROUNDS or self.spent <= task.memory.ledger.finisher_work):
            return Bid(Priority.PROVEN)
        kept = np.count_nonzero(self._columns) if self._point else min(KEPT_PER_ROW * data.m, data.n)
        round_work = ROUND_WORK * survey.size_of(data) + float(kept + data.m) / (data.n + data.m) * whole.least_work
        if task.leader and task.leader.progress.spent < round_work * USUAL_ROUNDS / 2 and self._point is None:
            return None  # The point is too rough as yet.
        return Bid(Priority.BY_COST, max(USUAL_ROUNDS * round_work, self.spent))

    @once
    def _lengths(self) -> Vector:
        """Of the columns."""
        A = self.task.data.A
        return np.sqrt(A._replace(values=np.square(A.values)).transposed_dot(np.ones(A.rows))) + 1e-300

    def _holds(self, x: Vector, gradient: Vector) -> Vector:
        """How firmly the gradient holds each variable at its bound. It is negative for those that it would move."""
        data = self.task.run.data
        return np.where(x == data.l, gradient, np.where(x == data.u, -gradient, -np.inf)) / self._lengths

    def _begin(self) -> Point | None:
        task, run, data = self.task, self.task.run, self.task.run.data
        if not (offers := task.offers()):
            return None
        ((kind, (x, y)),) = offers.items()
        run.start = run.start if kind == HANDED_ON else kind
        gradient = data.c - data.A.transposed_dot(y)
        bound = np.where(gradient > 0, data.l, data.u)
        distance = np.abs(x - bound)  # An interior point is never quite on it.
        x = np.where(distance <= run.settings.eps_abs * min(np.abs(x).max(), 1.0), bound, np.clip(x, data.l, data.u))
        holds = self._holds(x, gradient)
        self._columns = _least(holds, int(np.count_nonzero(holds == -np.inf)) + KEPT_PER_ROW * data.m)
        return (x, y) if np.count_nonzero(self._columns) <= LARGEST_SHARE * data.n else None

    def _is_start_far(self) -> bool:
        """The solution of an unrelated problem can keep every row, and would then take many rounds to leave."""
        task, data = self.task, self.task.run.data
        if (point := task.offers().get("previous")) is None:
            return False
        primal, primal_size, _, _, P, D = Evaluator(data).measure(*clamp(data, *point))
        return primal > FAR * primal_size or abs(P - D) > FAR * max(abs(P), abs(D))

    def take_turn(self) -> None:
        task, run, data = self.task, self.task.run, self.task.run.data
        run.use(NAME, "finish")
        if self._point is None and not task.leader and self._is_start_far():
            task.drop_start()
            return
        self._point = self._point or self._begin()
        run.work, self._rounds = run.work + ROUND_WORK * survey.size_of(data), self._rounds + 1
        if self._point is None:
            self.is_out = True
            return
        (x, y), columns = self._point, self._columns
        status, side = self._solve_part(_restricted(data, columns, x), (x[columns], y))
        if status == Status.OPTIMAL and side.best:
            (x := x.copy())[columns], y = side.best.x, side.best.y
            self._point = x, y
            run.record("finish", [run.offer(x, y).measured])
            run.stop_if_solved()
            self._add(self._holds(x, data.c - data.A.transposed_dot(y)))
        elif status == Status.INFEASIBLE and not task.leader:  # It waits for the point of another method.
            self._point = None
            task.drop_start()
        elif status == Status.INFEASIBLE and side.certificate is not None:  # Those that undo the proof are missing.
            self._add(self._holds(x, -data.A.transposed_dot(side.certificate)))
        else:
            self.is_out = True

    def _add(self, holds: Vector) -> None:
        """The variables that would move, and those that come as near to it."""
        holds = np.where(self._columns, np.inf, holds)
        moving = int(np.count_nonzero(holds < 0))
        self._columns = self._columns | _least(holds, min(NEAR_MISSES * moving, KEPT_PER_ROW * self.task.data.m))
        self.is_out = not moving

    def _solve_part(self, data: Data, start: Point) -> tuple[Status, Run]:
        run, setup = self.task.run, self.task.memory.setup
        data = sharing(data, setup.part.original) if setup.part else data
        with run.side_problem(data, dataclasses.replace(run.settings, method="interior_point"), name=NAME) as side:
            task, status = Task.around(side), Status.NUMERICAL_ERROR
            task.given, task.memory.setup.prepared = start, setup.part
            try:
                InteriorPointSteps(task, {}).attempt_once()
            except Stop as stop:
                status = stop.status
        run.work += side.work
        run.allowance()
        if status == Status.OPTIMAL and self._rounds == 1:  # The first round is the one that a later solve repeats.
            setup.part = task.presolve()
        return status, side
