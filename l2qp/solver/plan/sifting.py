"""Sifting: solve without the variables that stay at a bound, and check on the whole.

Where most variables end at a bound, a rough point shows which to leave out. Those that the answer would move are added,
and it is solved again from there. That suits linear programs with few rows, kernel machines and non-negative fits.
"""

import dataclasses

import numpy as np

from l2qp.jit import Mask, Vector
from l2qp.linalg.sparse import diagonal
from l2qp.optimality.measure import Evaluator
from l2qp.problem.data import Data, sharing
from l2qp.problem.projections import clamp
from l2qp.reduce import survey
from l2qp.solver.once import once
from l2qp.solver.plan.contender import Bid, Contender, Priority
from l2qp.solver.plan.interior import InteriorPointSteps
from l2qp.solver.proofs.search import check_sides
from l2qp.solver.result import Status
from l2qp.solver.run.clock import Stop
from l2qp.solver.run.record import Run
from l2qp.solver.run.start import HANDED_ON, Point
from l2qp.solver.task import Task

NAME = "sifting"
KEPT_PER_ROW = 5  # Variables at a bound that are kept at first, and at most in each further round. A vertex has one.
KEPT_PER_FREE = 0.2  # The same for each free variable, where curvature can hold more of them than the rows.
NEAR_MISSES = 20  # For each that fails, so many are added.
# Of the variables. With more, a few rounds cost as much as the whole. A dense Q's work falls with the cube of that.
LARGEST_SHARE, LARGEST_DENSE_SHARE = 0.2, 0.8
# To choose, to select and to judge: for each entry of A, variable and row of the whole problem, and each entry of Q.
ROUND_WORK, HESSIAN_WORK = 50, 2
FAR = 0.5  # A start whose violations or gap are this share of their sizes is no guide.
USUAL_ROUNDS = 3  # From a point that has had as much work.


def _restricted(data: Data, columns: Mask, x: Vector) -> Data:
    """With the other variables fixed at x."""
    fixed = np.where(columns, 0.0, x)
    c, b = data.c + data.Q.transposed_dot(fixed), data.b - data.A.dot(fixed)
    Q, A = data.Q.select(columns, columns), data.A.select(np.ones(data.m, bool), columns)
    return Data(Q, c[columns], A, b, data.l[columns], data.u[columns], data.I_y)


def _least(values: Vector, count: int) -> Mask:
    chosen = np.zeros(len(values), bool)
    chosen[np.argpartition(values, min(count, len(values) - 1))[:count]] = True
    return chosen


class Sifting(Contender):
    _point: Point | None = None
    _columns, _rounds = np.zeros(0, bool), 0
    _due = 0.0  # The work of the leader at which its point is looked at again.

    @staticmethod
    def requires(task: Task) -> bool:
        """With a diagonal Q, Newton steps on the multipliers leave out the same variables sooner."""
        data = task.data
        if data.has_cones or not task.settings.chooses_method or survey.size_of(data) < survey.LARGE:
            return False
        if task.is_dense:
            return True
        is_wide = 2 * KEPT_PER_ROW * (rows := survey.real_rows(data)) <= LARGEST_SHARE * data.n
        return is_wide and (not diagonal(data.Q)[1] and survey.is_mostly_bounded(data) if data.Q.nnz else rows > 0)

    @once
    def _rows(self) -> int:
        return survey.real_rows(self.task.data)

    @once
    def _own_work(self) -> float:
        """Of a round, beside its solve."""
        data = self.task.data
        return ROUND_WORK * (survey.size_of(data) - data.Q.nnz) + HESSIAN_WORK * data.Q.nnz

    def bid(self) -> Bid | None:
        task, data, whole = self.task, self.task.data, self.rival(InteriorPointSteps)
        if whole is None or not (task.leader or (task.trusts_start and task.has_near_start and not data.Q.nnz)):
            return None
        is_proven = self.is_proven and not data.Q.nnz
        if is_proven and (self._rounds < USUAL_ROUNDS or self.spent <= task.memory.ledger.finisher_work):
            return Bid(Priority.PROVEN)
        usual = LARGEST_SHARE * data.n if data.Q.nnz else min(KEPT_PER_ROW * self._rows, data.n)
        share = float((np.count_nonzero(self._columns) if self._point else usual) + self._rows) / (data.n + self._rows)
        round_work = self._own_work + share ** (3 if task.is_dense else 1) * whole.least_work
        due = max(round_work * USUAL_ROUNDS / 2, self._due)
        if task.leader and task.leader.progress.spent < due and self._point is None:
            return None  # The point is too rough as yet.
        return Bid(Priority.BY_COST, max(USUAL_ROUNDS * round_work, self.spent))

    @once
    def _lengths(self) -> Vector:
        """Of the columns, or with a dense Q the roots of their curvatures."""
        Q, A = self.task.bounded.data.Q, self.task.bounded.data.A
        squares = A._replace(values=np.square(A.values)).transposed_dot(np.ones(A.rows))
        main = diagonal(Q)[0]
        return np.sqrt(np.where(main > 0, main, squares)) + 1e-300

    def _gradient(self, x: Vector, y: Vector) -> Vector:
        data = self.task.bounded.data
        return data.Q.transposed_dot(x) + data.c - data.A.transposed_dot(y)

    def _holds(self, x: Vector, gradient: Vector) -> Vector:
        """How firmly the gradient holds each variable at its bound. It is negative for those that it would move."""
        data = self.task.bounded.data
        holds = np.where(x == data.l, gradient, np.where(x == data.u, -gradient, -np.inf)) / self._lengths
        return np.where(data.l == data.u, np.inf, holds)

    def _most_added(self, free: int) -> int:
        return max(KEPT_PER_ROW * self._rows, int(KEPT_PER_FREE * free) + NEAR_MISSES if self.task.data.Q.nnz else 0)

    def _begin(self) -> Point | None:
        task, run, data = self.task, self.task.run, self.task.bounded.data
        if not (offers := task.offers()):
            return None
        ((kind, point),) = offers.items()
        run.start, (x, v) = run.start if kind == HANDED_ON else kind, task.bounded.fold(*point)
        gradient = self._gradient(x, -v)
        bound = np.where(gradient > 0, data.l, data.u)
        distance = np.abs(x - bound)  # An interior point is never quite on it.
        x = np.where(distance <= run.settings.eps_abs * min(np.abs(x).max(), 1.0), bound, x)
        free = int(np.count_nonzero((holds := self._holds(x, gradient)) == -np.inf))
        self._columns = _least(holds, free + self._most_added(free))
        most = (LARGEST_DENSE_SHARE if task.is_dense else LARGEST_SHARE) * data.n
        return (x, -v) if np.count_nonzero(self._columns) <= most else None

    def _is_start_far(self) -> bool:
        """The solution of an unrelated problem can keep every row, and would then take many rounds to leave."""
        task, data = self.task, self.task.run.data
        if (point := task.offers().get("previous")) is None:
            return False
        primal, primal_size, _, _, P, D = Evaluator(data).measure(*clamp(data, *point))
        return primal > FAR * primal_size or abs(P - D) > FAR * max(abs(P), abs(D))

    def take_turn(self) -> None:
        task, run = self.task, self.task.run
        check_sides(run)
        run.use(NAME, "finish")
        if self._point is None and not task.leader and self._is_start_far():
            task.drop_start()
            return
        self._point = self._point or self._begin()
        run.work, self._rounds, data = run.work + self._own_work, self._rounds + 1, task.bounded.data
        if self._point is None:  # With a Q, the number of free variables may yet fall.
            self.is_out, self._due = (
                not (task.leader and data.Q.nnz),
                2 * task.leader.progress.spent if task.leader else 0.0,
            )
            return
        (x, y), columns = self._point, self._columns
        status, side = self._solve_part(_restricted(data, columns, x), (x[columns], y))
        if status == Status.OPTIMAL and side.best:
            (x := x.copy())[columns], y = side.best.x, side.best.y
            self._point = x, y
            run.record("finish", [run.offer(*task.bounded.unfold(x, -y)).measured])
            run.stop_if_solved()
            self._add(self._holds(x, self._gradient(x, y)))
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
        most = self._most_added(int(np.count_nonzero(self._columns)))
        self._columns = self._columns | _least(holds, min(NEAR_MISSES * moving, most))
        self.is_out = not moving

    def _solve_part(self, data: Data, start: Point) -> tuple[Status, Run]:
        run, setup = self.task.run, self.task.memory.setup
        data = sharing(data, setup.part.original) if setup.part else data
        with run.side_problem(data, dataclasses.replace(run.settings, method="interior_point"), name=NAME) as side:
            task, status = Task.around(side), Status.NUMERICAL_ERROR
            task.given, task.memory.setup.prepared = start, setup.part
            try:
                if data.Q.nnz:  # Curvature makes the face unique, so it is likely to be near the start's.
                    start_there = task.start()
                    task.finish.active_set_from(start_there, side.weight)
                    side.stop_if_solved()
                InteriorPointSteps(task, {}).attempt_once()
            except Stop as stop:
                status = stop.status
        run.work += side.work
        run.allowance()
        if status == Status.OPTIMAL and self._rounds == 1:  # The first round is the one that a later solve repeats.
            setup.part = task.presolve()
        return status, side
