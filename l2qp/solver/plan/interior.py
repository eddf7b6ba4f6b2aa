"""The interior-point method as a contender, and what follows when it fails."""

import math

from l2qp.linalg.analysis.orderings import DearOrdering
from l2qp.reduce.prepared import Prepared
from l2qp.solver.newton.finish import KINDS_OF_RETRY, Finish
from l2qp.solver.newton.systems import least_interior_work
from l2qp.solver.once import once
from l2qp.solver.plan.contender import Bid, Contender, Priority
from l2qp.solver.plan.steps import INTERPRETER_WORK, FoldedSteps, PlainSteps
from l2qp.solver.proofs.search import Watch
from l2qp.solver.result import Status
from l2qp.solver.run.clock import Stop
from l2qp.solver.run.record import Run
from l2qp.solver.run.repairs import stop_if_indefinite
from l2qp.solver.task import Task


class InteriorPointSteps(Contender):
    """Its first turn only analyses the Newton system, which shows its real cost."""

    _work: float | None = None  # Of an attempt, once that is known.
    _failures = 0

    @staticmethod
    def requires(task: Task) -> bool:
        return task.settings.polish

    @once
    def least_work(self) -> float:
        return least_interior_work(self.task.data)

    @property
    def is_proven(self) -> bool:
        start = self.task.first_start
        return super().is_proven or bool(start and start.smoothing and self.task.trusts_start)

    @property
    def has_failed(self) -> bool:
        return self._failures > 0

    def bid(self) -> Bid | None:
        """Each failure makes the next attempt wait for more first-order work, unless attempts cost next to nothing."""
        work, steps = self._work, self.rival(PlainSteps)
        if work == math.inf:
            return None
        if work is not None and work < INTERPRETER_WORK and 0 < self._failures <= KINDS_OF_RETRY:
            return Bid(Priority.BY_COST, work)
        if self._failures:
            return Bid(Priority.BY_COST, self.spent * (1 + self._failures)) if steps and not steps.is_out else None
        if self.task.settings.method == "interior_point":
            return Bid(Priority.NAMED)
        return Bid(Priority.PROVEN) if self.is_proven else Bid(Priority.BY_COST, work or self.least_work)

    def take_turn(self) -> None:
        task, run = self.task, self.task.run
        if self._work is None:
            bid = self.bid()
            self._analyze(self.next_best_work() if bid and bid.work else math.inf)
            return
        start, finish = task.start(), task.finish
        if not finish.has_room():
            self._work = math.inf
            return
        if not self._failures:
            ledger, may_be_near = task.memory.ledger, task.trusts_start or task.leader
            if may_be_near and (shortest := finish.interior_point_near(start, ledger.smoothing)):
                ledger.note_shortest_step(shortest)
            elif self.is_proven and not task.leader:
                task.drop_start()
                return
            if not run.solved:
                finish.interior_point_from_nothing(run.weight if start.kind == "cold" else None)
        else:
            finish.retry(start.point, run.weight, self._failures)
        run.stop_if_solved()
        self._after_failure()

    def _analyze(self, most_work: float) -> None:
        """No order is searched for if that alone would cost more than this."""
        task = self.task
        task.run.use()
        task.prepare()
        try:
            self._work = task.finish.interior_work(most_work)
        except DearOrdering as dear:
            self.least_work += dear.work

    def attempt_once(self, most_work: float) -> bool:
        """Outside of any contest. False if that would take more than `most_work`."""
        self._analyze(most_work)
        if self._work is None or self._work > most_work:
            return False
        while not self._failures and self.bid():
            self.take_turn()
        return True

    def _after_failure(self) -> None:
        """That suggests that there is no solution. The plain steps have the better means to prove it, and to go on."""
        task, run, self._failures = self.task, self.task.run, self._failures + 1
        if task.rescaling:
            task.rescaling.after_failure(run, task.finish.last_point)
        if folded := self.rival(FoldedSteps):
            folded.is_out = True
        was_near = run.best is not None and run.best.excess.residual <= 1  # Then it is worth another attempt first.
        if not (task.proofs.searched or (was_near and self._failures == 1)):
            stop_if_indefinite(run)
            task.proofs.search(_solve_auxiliary)
        if task.rescaling and task.rescaling.has_run_away:
            raise Stop(Status.NUMERICAL_ERROR)
        if (steps := self.rival(PlainSteps)) and self._failures > KINDS_OF_RETRY:
            steps.become_last_hope()
        if steps and steps.loop:
            steps.loop.take_up_better_point()


def _solve_auxiliary(prepared: Prepared, run: Run, watch: Watch) -> None:
    Finish(prepared, run, watch, watches_all=True).careful_interior_point()
