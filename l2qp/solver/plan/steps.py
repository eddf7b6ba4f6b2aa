"""The contenders that the loop runs: the methods for the folded problem, and first-order steps on the plain one."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from l2qp.optimality.stopping import is_refined
from l2qp.problem.projections import clamp
from l2qp.reduce import survey
from l2qp.solver import coordinates
from l2qp.solver.iterating.loop import Loop, Outcome
from l2qp.solver.iterating.plain import PATIENCE, Plain
from l2qp.solver.iterating.starts import started
from l2qp.solver.method import USUAL_STEPS, Method
from l2qp.solver.newton.policy import CLOSE, step_work
from l2qp.solver.once import once
from l2qp.solver.pdqp.selection import build_steps, speed_for
from l2qp.solver.plan.contender import Bid, Contender, Priority
from l2qp.solver.proofs.search import check_sides
from l2qp.solver.run.record import Excess
from l2qp.solver.run.start import Point, cold_start
from l2qp.solver.task import Task

if TYPE_CHECKING:
    from l2qp.reduce.folding.folding import Folding

# Steps often begin on a plateau, so their forecast counts only up to this many times the work that it rests on.
FORECAST_REACH = 7.0
COUPLED = 10.0  # Times the usual steps, where every error has to travel through a network or along a chain.
INTERPRETER_WORK = 6e6  # What Python adds to a solve by first-order steps.
LEAST_GAIN = 0.3  # Of the error, for a doubling of the steps to have paid.
FOLDED_STEP = 0.7  # Of the problem's size: the work of a step, as far as can be known before it is folded.


class Iterating(Contender):
    """It takes a few iterations at a turn."""

    loop: Loop | None = None

    @abstractmethod
    def _usual_work(self) -> float:
        """As far as can be known before the first step."""

    def bid(self) -> Bid | None:
        """At least what has been spent, so that a method that keeps promising the end is left at last."""
        task, loop = self.task, self.loop
        if self.is_proven and self.spent <= task.memory.ledger.finisher_work:
            return Bid(Priority.PROVEN)
        if loop:
            forecast = min(loop.progress.forecast(loop.goal), FORECAST_REACH * self.spent)
            return Bid(Priority.BY_COST, max(forecast, self.spent))
        if task.settings.method in ("pdqp", "halpern"):
            return Bid(Priority.NAMED)
        return Bid(Priority.BY_COST, self._usual_work() * (COUPLED if task.is_coupled else 1.0))

    def _review_units(self) -> None:
        if self.task.rescaling and self.loop and self.task.run.iterations >= USUAL_STEPS:
            self.task.rescaling.while_slow(self.task.run, self.loop.point)


class FoldedSteps(Iterating):
    """The methods for the folded problem, each going on from where the one before it has stalled."""

    _method: Method | None = None

    @staticmethod
    def requires(task: Task) -> bool:
        return task.may_fold

    def bid(self) -> Bid | None:
        data, bid = self.task.data, super().bid()
        is_suited = self._method is None and survey.suits_newton(data.n, data.m, data.A.nnz)
        return min(bid, Bid(Priority.SUITED)) if bid and is_suited else bid

    def _usual_work(self) -> float:
        if self._method:
            return self._method.usual_work
        data = self.task.data
        return USUAL_STEPS * FOLDED_STEP * survey.size_of(data) / speed_for(self.task.settings, data.nnz)

    @once
    def _folding(self) -> "Folding":
        return self.task.fold_problem()

    @once
    def _methods(self) -> Iterator[Method]:
        from l2qp.solver.iterating.folded import methods_for

        task, folding = self.task, self._folding
        pays = folding.has_shrunk or (folding.suits_newton and task.settings.chooses_method)
        return methods_for(folding.problem, task.run, task.context.learned) if pays else iter(())

    def take_turn(self) -> None:
        run = self.task.run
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
        elif outcome is Outcome.SOLVED and self.task.settings.polish and is_refined(run.data):
            self.loop.refine()
        run.stop_if_solved()
        self._review_units()

    def _begin(self, method: Method) -> Loop:
        from l2qp.solver.iterating.folded import cold_point

        task, run = self.task, self.task.run
        if task.given and not run.best:
            run.start = "user"
            run.record("start", [run.offer(*clamp(run.data, *task.given)).measured])
            run.stop_if_solved()
        task.leader = loop = started(self._folding, run, method, cold_point(self._folding.problem), task.offers())
        return loop


class CoordinateSteps(Iterating):
    """For a dense Q. Sifting usually goes on from its point."""

    @staticmethod
    def requires(task: Task) -> bool:
        return task.is_dense

    def _usual_work(self) -> float:
        return coordinates.usual_work(self.task.data)

    def take_turn(self) -> None:
        task, run = self.task, self.task.run
        if self.loop is None:
            check_sides(run)
            method = coordinates.Coordinates(task.bounded.data, run)
            cold = task.bounded.fold(np.zeros(run.data.n), np.zeros(run.data.m))
            task.leader = self.loop = started(task.bounded, run, method, cold, self._offers())
            outcome = self.loop.begin()
        else:
            outcome = self.loop.turn()
        self.is_out = outcome is Outcome.STALLED
        if outcome is Outcome.SOLVED and is_refined(run.data):
            self.loop.refine()
        run.stop_if_solved()

    def _offers(self) -> dict[str, Point]:
        """The variables that the last solution had at a bound follow that bound."""
        offers, previous, data = self.task.offers(), self.task.previous, self.task.run.data
        if previous and "previous" in offers:
            moved = np.choose(previous.active_bounds + 1, (data.l, previous.x, data.u))
            return {"previous": (np.where(np.isfinite(moved), moved, previous.x), previous.y)}
        return offers


class PlainSteps(Iterating):
    """PDQP on the scaled problem: the last resort. Each time its work has doubled, it tries the face that it is on."""

    _face_due, _reviewed, _review_due = 0.0, Excess(), math.inf

    def bid(self) -> Bid | None:
        folded = self.rival(FoldedSteps)
        return None if folded and not folded.is_out else super().bid()

    def _usual_work(self) -> float:
        data = self.task.data
        return USUAL_STEPS * step_work(data) / speed_for(self.task.settings, data.nnz) + INTERPRETER_WORK

    def take_turn(self) -> None:
        if self.loop:
            self.act_on(self.loop.turn())
            return
        task, run = self.task, self.task.run
        start = task.start()
        run.use()
        run.allowance()
        plain = Plain(task.prepare())
        steps = build_steps(plain.problem, plain.metric(run), run, run.weight)
        merit = cold_merit = steps.load(*cold_start(plain.prepared).point).whole
        if start.kind != "cold":
            merit = steps.load(start.x, -start.y).whole
        self.act_on(self.begin(plain, steps, merit, cold_merit).turn())

    def begin(self, plain: Plain, steps: Method, merit: float, cold_merit: float) -> Loop:
        task = self.task
        self.loop = task.leader = Loop(task.run, plain, steps, merit, cold_merit, task.proofs.follow)
        self.loop.patience = PATIENCE
        self._face_due = task.finish.least_face_work() if task.settings.polish else math.inf
        return self.loop

    def act_on(self, outcome: Outcome) -> None:
        loop, task, run = self.loop, self.task, self.task.run
        assert loop
        self.is_out, spent = outcome is Outcome.STALLED, loop.progress.spent
        if task.settings.polish and (outcome is Outcome.SOLVED or spent >= self._face_due):
            (x, v), is_close, self._face_due = loop.method.point(), loop.error < CLOSE, 2 * spent
            if outcome is Outcome.SOLVED:
                task.finish.refine((x, -v), run.weight)
            else:
                # It may cost as much as the steps so far, and twice that where it is likely to end the solve.
                task.finish.active_set((x, -v), run.weight, budget=(1 + is_close) * spent, trusted=is_close)
                loop.take_up_better_point()
        run.stop_if_solved()
        self._review_units()
        if run.best and run.iterations >= self._review_due:
            self.is_out |= not run.best.excess.beats(self._reviewed, LEAST_GAIN)
            self._reviewed, self._review_due = run.best.excess, 2 * run.iterations

    def become_last_hope(self) -> None:
        """Newton steps have failed in every way. These now go on only while each doubling of the steps pays."""
        run = self.task.run
        if run.best and self._review_due == math.inf:
            self._reviewed, self._review_due = run.best.excess, run.iterations + max(run.iterations, USUAL_STEPS)
