"""Sifting: solve without the variables that stay at a bound, and check on the whole.

A rough point shows which to leave out. Those that the answer would move are added, and it is solved again from there.
That pays where most variables end at a bound, as in kernel machines, non-negative fits and linear programs with few
rows. It also ends a problem whose factors fill in only for variables that end at a bound, such as a flow in a network.
"""

import dataclasses
import math

import numpy as np

from l2qp.jit import Vector
from l2qp.linalg.dense_system import dense_work
from l2qp.linalg.sparse import diagonal
from l2qp.optimality.measure import Evaluator
from l2qp.problem.data import sharing
from l2qp.problem.projections import clamp
from l2qp.reduce import survey
from l2qp.reduce.restriction import NEAR_MISSES, Restriction, priced_out
from l2qp.solver.coordinates import Coordinates
from l2qp.solver.method import USUAL_STEPS
from l2qp.solver.newton.policy import ACTIVE_STEPS, CLOSE
from l2qp.solver.once import once
from l2qp.solver.plan.contender import Bid, Contender, Priority
from l2qp.solver.plan.interior import InteriorPointSteps
from l2qp.solver.proofs.search import check_sides
from l2qp.solver.result import Status
from l2qp.solver.run.clock import Stop
from l2qp.solver.run.record import Run
from l2qp.solver.run.start import HANDED_ON
from l2qp.solver.task import Task

NAME = "sifting"
# Variables at a bound that are kept at first, and at most in each further round: for each row of a wide problem, in
# which a vertex has one, and otherwise for each free variable.
KEPT_PER_ROW, KEPT_PER_FREE = 5, 0.2
# Of the variables. With more, a few rounds cost as much as the whole, unless its work grows faster than its size.
LARGEST_SHARE, LARGEST_FILLING_SHARE = 0.2, 0.8
# To choose, to select and to judge: for each entry of A, variable and row of the whole problem, and each entry of Q.
ROUND_WORK, HESSIAN_WORK = 50, 2
FALL = 1e-7  # Of the objective. A smaller one may be the error of a solve.
FAR = 0.5  # A start whose violations or gap are this share of their sizes is no guide.
# In rounds: the work that the point of coordinate descent must have had, from nothing and from the last solution.
DENSE_LEAD, WARM_LEAD = 0.7, 0.15
PART_WORK = 40  # For each entry of a dense part, to copy, scale and judge it.
USUAL_ROUNDS = 3  # From a point that has had as much work.


class Sifting(Contender):
    _kept: Restriction | None = None
    _rounds, _is_by_costs = 0, False
    _objective = _moving = math.inf  # Of the last solution, and the variables that it would move.
    _is_closing_in = False  # Whether either has fallen.
    _due = 0.0  # The work of the leader at which its point is looked at again.

    @staticmethod
    def requires(task: Task) -> bool:
        return task.settings.chooses_method and not task.data.has_cones

    @once
    def _suits(self) -> bool:
        data = self.task.data
        return survey.size_of(data) >= survey.LARGE and self._rows < data.n and survey.is_mostly_bounded(data)

    @once
    def _rows(self) -> int:
        return survey.real_rows(self.task.data)

    @once
    def _is_wide(self) -> bool:
        """With a diagonal Q, Newton steps on the multipliers leave out the same variables sooner."""
        data = self.task.data
        has_few_rows = 2 * KEPT_PER_ROW * self._rows <= LARGEST_SHARE * data.n
        return has_few_rows and (not self._is_separable if data.Q.nnz else self._rows > 0)

    @once
    def _is_separable(self) -> bool:
        return diagonal(self.task.data.Q)[1]

    @once
    def _priced_out(self) -> np.ndarray:
        """Beside such costs, no method resolves the others."""
        return priced_out(self.task.data)

    @once
    def _own_work(self) -> float:
        """Of a round, beside its solve."""
        data = self.task.data
        return ROUND_WORK * (survey.size_of(data) - data.Q.nnz) + HESSIAN_WORK * data.Q.nnz

    @property
    def _may_begin_by_costs(self) -> bool:
        """At once if they forbid most variables, and otherwise when the interior-point method has failed."""
        whole, n = self.rival(InteriorPointSteps), self.task.data.n
        if self._rounds or not (whole and (whole.has_failed or self._suits)):
            return False
        count = int(np.count_nonzero(self._priced_out))
        return 0 < count <= n - self._rows and (2 * count > n or whole.has_failed)

    def bid(self) -> Bid | None:
        task, data, whole, leader = self.task, self.task.data, self.rival(InteriorPointSteps), self.task.leader
        if whole is None:
            return None
        goes_on_by_costs = self._kept and self._is_by_costs and (self._rounds < USUAL_ROUNDS or whole.has_failed)
        if self._may_begin_by_costs or goes_on_by_costs:
            return Bid(Priority.PROVEN)
        if not self._suits:
            return None
        takes_start = self._is_wide and not data.Q.nnz and task.trusts_start and task.has_near_start
        is_in_time = self._rounds < USUAL_ROUNDS or self.spent <= task.memory.ledger.finisher_work
        if takes_start and self.is_proven and is_in_time:
            return Bid(Priority.PROVEN)
        is_slow = leader and task.run.iterations >= USUAL_STEPS and leader.error < CLOSE and self._is_separable
        if not (self._kept or takes_start or (leader and (self._is_wide or task.is_dense or is_slow))):
            return None
        round_work = self._own_work + self._part_work(whole)
        lead = (WARM_LEAD if task.run.start == "previous" else DENSE_LEAD) if task.is_dense else USUAL_ROUNDS / 2
        if leader and not self._kept and leader.progress.spent < max(lead * round_work, self._due):
            return None  # The point is too rough as yet.
        if task.is_dense and not self._rounds:  # One round is usually enough.
            return Bid(Priority.BY_COST, lead * round_work)
        return Bid(Priority.BY_COST, max(USUAL_ROUNDS * round_work, 0.0 if self._is_closing_in else self.spent))

    def _part_work(self, whole: InteriorPointSteps) -> float:
        """The point of coordinate descent costs nothing to look at."""
        task, data = self.task, self.task.data
        size: float = self._kept.size if self._kept else 0
        if task.leader and isinstance(task.leader.method, Coordinates):
            size = size or (1 + KEPT_PER_FREE) * task.leader.method.free_variables
            return ACTIVE_STEPS * dense_work(size, self._rows) + PART_WORK * size**2
        size = size or (KEPT_PER_ROW * self._rows if self._is_wide and not data.Q.nnz else LARGEST_SHARE * data.n)
        return ((size + self._rows) / (data.n + self._rows)) ** (1 if self._is_wide else 3) * whole.least_work

    def _most_added(self, kept: Restriction) -> int:
        by_free = int(KEPT_PER_FREE * kept.size) + NEAR_MISSES
        return max(KEPT_PER_ROW * self._rows, by_free * (self.task.data.Q.nnz > 0)) if self._is_wide else by_free

    def _begin_by_costs(self) -> Restriction:
        data, self._is_by_costs = self.task.bounded.data, True
        x, y = clamp(data, np.where(self._priced_out, -np.sign(data.c) * np.inf, 0.0), np.zeros(data.m))
        kept = Restriction(data, x, y, 0.0)
        kept.columns = ~self._priced_out
        return kept

    def _around(self, x: Vector, y: Vector) -> Restriction:
        """An interior point is never quite on a bound."""
        kept = Restriction(self.task.bounded.data, x, y, self.task.settings.eps_abs * min(np.abs(x).max(), 1.0))
        kept.add(self._most_added(kept))
        return kept

    def _begin(self) -> Restriction | None:
        """None if too many variables are free."""
        task, run = self.task, self.task.run
        if not (offers := task.offers()):
            return None
        ((kind, point),) = offers.items()
        run.start, (x, v) = run.start if kind == HANDED_ON else kind, task.bounded.fold(*point)
        kept = self._around(x, -v)
        most = LARGEST_SHARE if self._is_wide and not task.is_dense else LARGEST_FILLING_SHARE
        return kept if kept.size <= most * len(x) else None

    def _is_start_far(self) -> bool:
        """The solution of an unrelated problem can keep every row, and would then take many rounds to leave."""
        task, data = self.task, self.task.run.data
        if (point := task.offers().get("previous")) is None:
            return False
        primal, primal_size, _, _, P, D = Evaluator(data).measure(*clamp(data, *point))
        return primal > FAR * primal_size or abs(P - D) > FAR * max(abs(P), abs(D))

    def _wait_for_a_better_point(self) -> None:
        """In a wide linear program, the rows decide how many are kept, so that would not help."""
        leader, self._kept, self._is_closing_in = self.task.leader, None, False
        self.is_out = leader is None or (self._is_wide and not self.task.data.Q.nnz)
        self._due = 2 * leader.progress.spent if leader else 0.0

    def take_turn(self) -> None:
        task, run = self.task, self.task.run
        check_sides(run)
        run.use(NAME, "finish")
        if self._may_begin_by_costs:
            self._kept = self._begin_by_costs()
        elif not (self._kept or task.leader) and self._is_start_far():
            task.drop_start()
            return
        kept = self._kept = self._kept or self._begin()
        run.work, self._rounds = run.work + self._own_work, self._rounds + 1
        status, side = self._solve_part(kept) if kept else (None, run)
        if not (kept and status):
            self._wait_for_a_better_point()
        elif status == Status.OPTIMAL and side.best:
            self._go_on_from(kept, side.best.x, side.best.y)
        elif status == Status.INFEASIBLE and not (task.leader or self._is_by_costs):
            self._kept = None  # It waits for the point of another method.
            task.drop_start()
        elif status == Status.INFEASIBLE and side.certificate is not None:
            kept.take_proof(side.certificate)
            self.is_out = not kept.moving
            kept.add_moving(self._most_added(kept))
        else:
            self._is_by_costs = False
            self._wait_for_a_better_point()

    def _go_on_from(self, kept: Restriction, x: Vector, y: Vector) -> None:
        """The part's solution. Where factors fill in, the choice begins afresh while the objective falls."""
        task, run = self.task, self.task.run
        kept.take_solution(x, y)
        measured = run.offer(*task.bounded.unfold(kept.x, -kept.y)).measured
        run.record("finish", [measured])
        run.stop_if_solved()
        moving, has_fallen = kept.moving, measured.objective < self._objective - FALL * abs(measured.objective)
        self.is_out, self._is_closing_in = not moving, has_fallen or 2 * moving <= self._moving
        self._moving, self._objective = moving, measured.objective
        if has_fallen and not (self._is_wide or self._is_by_costs or task.is_dense):
            self._kept = self._around(kept.x, kept.y)
        else:
            kept.add_moving(self._most_added(kept))

    def _solve_part(self, kept: Restriction) -> tuple[Status | None, Run]:
        """No status if it would take far longer than the point has."""
        run, setup, leader, data = self.task.run, self.task.memory.setup, self.task.leader, kept.part()
        data = sharing(data, setup.part.original) if setup.part else data
        most_work = math.inf if self._is_wide or self._is_by_costs or not leader else USUAL_ROUNDS * run.work
        status: Status | None = Status.NUMERICAL_ERROR
        with run.side_problem(data, dataclasses.replace(run.settings, method="interior_point"), name=NAME) as side:
            task = Task.around(side)
            task.given = None if self._is_by_costs and self._rounds == 1 else (kept.x[kept.columns], kept.y)
            task.memory.setup.prepared = setup.part
            try:
                if task.given and not diagonal(data.Q)[1]:  # Curvature makes the face unique, so it is likely to hold.
                    start = task.start()
                    task.finish.active_set_from(start, side.weight)
                    side.stop_if_solved()
                if not InteriorPointSteps(task, {}).attempt_once(most_work):
                    status = None
            except Stop as stop:
                status = stop.status
        run.work += side.work
        run.allowance()
        if status == Status.OPTIMAL and self._rounds == 1:  # The first round is the one that a later solve repeats.
            setup.part = task.presolve()
        return status, side
