"""The methods among which a solve hands its point on, each with the work that it expects."""

import math
from abc import abstractmethod
from collections.abc import Iterator

from l2qp.problem.projections import clamp
from l2qp.reduce import survey
from l2qp.reduce.prepared import Prepared
from l2qp.solver import sifting
from l2qp.solver.clock import Stop
from l2qp.solver.handover import Contender, run_cheapest
from l2qp.solver.loop import Loop, Outcome
from l2qp.solver.method import USUAL_STEPS, Method
from l2qp.solver.newton.finish import KINDS_OF_RETRY, Finish
from l2qp.solver.newton.policy import CLOSE, step_work
from l2qp.solver.newton.systems import least_interior_work
from l2qp.solver.once import once
from l2qp.solver.pdqp.selection import build_steps, speed_for
from l2qp.solver.plain import PATIENCE, Plain
from l2qp.solver.proofs.search import Watch
from l2qp.solver.repairs import stop_if_indefinite
from l2qp.solver.result import Status
from l2qp.solver.run import Excess, Run
from l2qp.solver.start import cold_start
from l2qp.solver.task import Task

# Steps often begin on a plateau, so their forecast counts only up to this many times the work that it rests on.
FORECAST_REACH = 7.0
COUPLED = 10.0  # Times the usual steps, where every error has to travel through a network or along a chain.
INTERPRETER_WORK = 6e6  # What Python adds to a solve by first-order steps.
FACE_BUDGET = 1.0  # Of the first-order work so far, for an attempt on the face that the steps are on.
LEAST_GAIN = 0.3  # Of the error, for a doubling of the steps to have paid.
FOLDED_STEP = 0.7  # Of the problem's size: the work of a step, as far as can be known before it is folded.


class Iterating(Contender):
    """A method that the loop runs, a few iterations at a turn."""

    def __init__(self, task: Task) -> None:
        self._task, self.is_out = task, False
        self.loop: Loop | None = None

    def _usual_work(self, usual: float) -> float:
        """Before the first step. Options that name the steps get them, whatever they cost."""
        task = self._task
        return usual * (COUPLED if task.is_coupled else 1.0) if task.settings.chooses_method else 0.0

    @abstractmethod
    def _first_estimate(self) -> float: ...

    def _review_units(self) -> None:
        if self._task.rescaling and self.loop and self._task.run.iterations >= USUAL_STEPS:
            self._task.rescaling.while_slow(self._task.run, self.loop.point)

    def expected_work(self) -> float:
        """At least what has been spent, so that a method that keeps promising the end is left at last."""
        if self.is_out:
            return math.inf
        if self._task.is_trusted(self.name, self.spent):
            return 0.0
        if self.loop is None:
            return self._first_estimate()
        return max(min(self.loop.progress.forecast(self.loop.goal), FORECAST_REACH * self.spent), self.spent)


class FoldedSteps(Iterating):
    """The methods for the folded problem, each going on from where the one before it has stalled."""

    name = "folded"
    _method: Method | None = None

    def _first_estimate(self) -> float:
        if self._method:
            return self._usual_work(self._method.usual_work)
        data, settings = self._task.data, self._task.settings
        if survey.suits_newton(data.n, data.m, data.A.nnz):
            return 0.0
        return self._usual_work(USUAL_STEPS * FOLDED_STEP * survey.size_of(data) / speed_for(settings, data.nnz))

    @once
    def _methods(self) -> Iterator[Method]:
        from l2qp.solver.folded import methods_for

        task, folding = self._task, self._task.folding
        pays = folding.has_shrunk or (folding.suits_newton and task.settings.chooses_method)
        return methods_for(folding.problem, task.run, task.carried.learned) if pays else iter(())

    def take_turn(self) -> None:
        run = self._task.run
        if self._method is None:
            run.use()
            self._method = next(self._methods, None)
            self.is_out = self._method is None
            return
        if self.loop is None:
            self.loop = self._begin(self._method)
            outcome = self.loop.begin()
        else:
            outcome = self.loop.turn()
        if outcome is Outcome.STALLED:
            run.settle()
            self.loop = self._method = None
        run.stop_if_solved()
        self._review_units()

    def _begin(self, method: Method) -> Loop:
        from l2qp.solver.folded import started

        task, run = self._task, self._task.run
        if task.given and not run.best:
            run.start = "user"
            run.record("start", [run.offer(*clamp(run.data, *task.given)).measured])
            run.stop_if_solved()
        task.leader = loop = started(task.folding, run, method, task.offers())
        return loop


class PlainSteps(Iterating):
    """PDQP on the scaled problem: the last resort. Each time its work has doubled, it tries the face that it is on."""

    name = "steps"

    def __init__(self, task: Task, folded: FoldedSteps | None) -> None:
        super().__init__(task)
        self._folded, self._face_due = folded, 0.0
        self._reviewed, self._review_due = Excess(), math.inf

    def expected_work(self) -> float:
        return math.inf if self._folded and not self._folded.is_out else super().expected_work()

    def _first_estimate(self) -> float:
        data, settings = self._task.data, self._task.settings
        return self._usual_work(USUAL_STEPS * step_work(data) / speed_for(settings, data.nnz) + INTERPRETER_WORK)

    def take_turn(self) -> None:
        if self.loop:
            self.act_on(self.loop.turn())
            return
        task, run = self._task, self._task.run
        start = task.start()
        run.use()
        run.allowance()
        plain = Plain(task.prepared)
        steps = build_steps(plain.problem, plain.metric(run), run, run.weight)
        merit = cold_merit = steps.load(*cold_start(task.prepared).point).whole
        if start.kind != "cold":
            merit = steps.load(start.x, -start.y).whole
        self.act_on(self.begin(plain, steps, merit, cold_merit).turn())

    def begin(self, plain: Plain, steps: Method, merit: float, cold_merit: float) -> Loop:
        task = self._task
        self.loop = task.leader = Loop(task.run, plain, steps, merit, cold_merit, task.proofs.follow)
        self.loop.patience = PATIENCE
        self._face_due = task.finish.least_face_work() if task.settings.polish else math.inf
        return self.loop

    def act_on(self, outcome: Outcome) -> None:
        loop, task, run = self.loop, self._task, self._task.run
        assert loop
        self.is_out, spent = outcome is Outcome.STALLED, loop.progress.spent
        if task.settings.polish and (outcome is Outcome.SOLVED or spent >= self._face_due):
            (x, v), error, self._face_due = loop.method.point(), loop.error, 2 * spent
            if outcome is Outcome.SOLVED:
                task.finish.refine((x, -v), run.weight)
            else:
                task.finish.active_set((x, -v), run.weight, budget=FACE_BUDGET * spent, trusted=error < CLOSE)
                loop.take_up_better_point()
        run.stop_if_solved()
        self._review_units()
        if run.best and run.iterations >= self._review_due:
            self.is_out |= not run.best.excess.beats(self._reviewed, LEAST_GAIN)
            self._reviewed, self._review_due = run.best.excess, 2 * run.iterations

    def become_last_hope(self) -> None:
        """Newton steps have failed in every way. These now go on only while each doubling of the steps pays."""
        run = self._task.run
        if run.best and self._review_due == math.inf:
            self._reviewed, self._review_due = run.best.excess, run.iterations + max(run.iterations, USUAL_STEPS)


class NewtonSteps(Contender):
    """The interior-point method. Its first turn only analyses the Newton system, which shows its real cost."""

    name = "interior_point"

    def __init__(self, task: Task, folded: FoldedSteps | None, plain: PlainSteps) -> None:
        self._task, self._folded, self._plain = task, folded, plain
        self._cost: float | None = None
        self._failures = 0

    @once
    def least_work(self) -> float:
        return least_interior_work(self._task.data)

    def expected_work(self) -> float:
        """Each failure makes the next attempt wait for more first-order work, unless attempts cost next to nothing."""
        if self._cost is not None and self._cost < INTERPRETER_WORK and 0 < self._failures <= KINDS_OF_RETRY:
            return self._cost
        if self._failures:
            return math.inf if self._plain.is_out else self.spent * (1 + self._failures)
        task = self._task
        if self._cost != math.inf and (task.settings.method == self.name or task.is_trusted(self.name, 0.0)):
            return -1.0 if task.settings.method in ("auto", self.name) else 1.0
        return self.least_work if self._cost is None else self._cost

    def take_turn(self) -> None:
        task, run = self._task, self._task.run
        if self._cost is None:
            run.use()
            self._cost = task.finish.interior_work()
            return
        start, finish = task.start(), task.finish
        if not finish.has_room():
            self._cost = math.inf
            return
        if not self._failures:
            is_warm = finish.interior_point_near(start, task.experience.smoothing)
            if not is_warm and task.favorite and not task.leader:
                task.forget_start()
                return
            if not run.solved:
                finish.interior_point_from_nothing(run.weight if start.kind == "cold" else None)
        else:
            finish.retry(start.point, run.weight, self._failures)
        run.stop_if_solved()
        self._after_failure()

    def _after_failure(self) -> None:
        """That suggests that there is no solution. The plain steps have the better means to prove it, and to go on."""
        task, run, self._failures = self._task, self._task.run, self._failures + 1
        if task.rescaling:
            task.rescaling.after_failure(run, task.finish.last_point)
        if self._folded:
            self._folded.is_out = True
        was_near = run.best is not None and run.best.excess.residual <= 1  # Then it is worth another attempt first.
        if not (task.proofs.searched or (was_near and self._failures == 1)):
            stop_if_indefinite(run)
            task.proofs.search(_solve_auxiliary)
        if task.rescaling and task.rescaling.has_run_away:
            raise Stop(Status.NUMERICAL_ERROR)
        if self._failures > KINDS_OF_RETRY:
            self._plain.become_last_hope()
        if loop := self._plain.loop:
            loop.take_up_better_point()


def _solve_auxiliary(prepared: Prepared, run: Run, watch: Watch) -> None:
    Finish(prepared, run, watch, watches_all=True).careful_interior_point()


def _solve_once(task: Task) -> None:
    """By one attempt of the interior-point method."""
    contest = Contest(task)
    contest.run(until=contest.plain)


class Contest:
    """The contenders of one solve. The plain steps of a batch advance together, so they are run from outside."""

    def __init__(self, task: Task) -> None:
        self._task, self.folded = task, FoldedSteps(task) if task.may_fold else None
        self.plain = PlainSteps(task, self.folded)
        newton = NewtonSteps(task, self.folded, self.plain) if task.settings.polish else None
        self._contenders: list[Contender] = [one for one in (self.folded, self.plain, newton) if one]
        if newton and task.settings.chooses_method and (sifting.applies(task.data) or task.settled is not None):
            self._contenders.append(sifting.Sifting(task, lambda: newton.least_work, _solve_once))

    @property
    def is_folded(self) -> bool:
        """Whether a method for the folded problem has done most of the work."""
        return max(self._contenders, key=lambda one: one.spent) is self.folded

    def run(self, until: Contender | None = None) -> None:
        try:
            run_cheapest(self._contenders, self._task.run, self._task.experience, until)
        except Stop as stop:
            if stop.status != Status.OPTIMAL and self._task.leader:
                self._task.leader.offer_last()
            raise
