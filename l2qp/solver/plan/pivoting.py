"""When the working-set method is tried, from where, and for how long."""

import contextlib

import numpy as np

from l2qp.jit.kernels import now
from l2qp.optimality.active import mark_exactly_active
from l2qp.problem.data import Data
from l2qp.solver.memory import Solved
from l2qp.solver.once import once
from l2qp.solver.plan.changes import is_inside_a_face, pivoting_work
from l2qp.solver.plan.contender import SHORT_CUT, Bid, Contender
from l2qp.solver.result import Result
from l2qp.solver.run.callback import asks_to_stop
from l2qp.solver.run.clock import Stop
from l2qp.solver.run.log import Log
from l2qp.solver.run.record import SETUP_WORK
from l2qp.solver.run.start import NO_PREDICTION
from l2qp.solver.settings import Settings
from l2qp.solver.task import Task
from l2qp.solver.working_set.base import Base, is_dense
from l2qp.solver.working_set.engine import Engine
from l2qp.solver.working_set.regularization import regularization_at
from l2qp.solver.working_set.results import NAME, as_infeasible, result_of

SMALL_VARIABLES, SMALL_ROWS = 400, 2000  # Up to this size, it needs no guess if Q is dense.
TINY_VARIABLES = 96  # Up to this, Python's share of a lone solve matters, so it is taken as a stack of one.
LEAST_STACK_SECONDS, LEAST_STACK_BYTES = 0.1, 2**26  # A stack is neither interrupted nor trimmed.
COLD_WORK = 4_000_000  # From nothing it gets this, beyond a few factorisations and a hundred products.

# Times a cold solve, for an attempt from a guess. Its factors and its Schur complement also serve later solves, each
# of which they make many times as fast.
WARM_BUDGET = 2.0
# Pivots serve no later solve, so they get only this share of a cold solve. But so much work is a small stake anyway.
PIVOT_SHARE, SMALL_STAKE = 0.4, 4e7


def is_small(data: Data) -> bool:
    return len(data.c) <= SMALL_VARIABLES and len(data.b) <= SMALL_ROWS and not data.has_cones and is_dense(data)


def cold_budget(n: int, nonzeros: int) -> int:
    return COLD_WORK + 100 * nonzeros + n**3 // 4


def allows_stack(settings: Settings) -> bool:
    """Whether small dense arrays may be solved by `working_set/stack.py`, without a task or a contest."""
    has_time = settings.time_limit is None or settings.time_limit >= LEAST_STACK_SECONDS
    has_memory = settings.memory_limit >= LEAST_STACK_BYTES
    return has_time and has_memory and settings.allows_working_set and not settings.is_watched


class WorkingSet(Contender):
    """From its own last working set, from another method's solution, from a model's guess, or from nothing."""

    works_without_run = True

    @staticmethod
    def requires(task: Task) -> bool:
        """Not after layers that have fallen behind, as its result would leave them out."""
        return task.context.may_pivot and not (task.data.has_cones or (task.context.metric and task.has_taken_steps))

    def bid(self) -> Bid | None:
        task, memory = self.task, self.task.memory
        if not memory.ledger.working_set.is_open:
            return None
        if (last := memory.last) and not last.by_working_set and last.is_optimal:
            return SHORT_CUT if self._budget else None
        return SHORT_CUT if memory.engine or task.context.trained_engine or is_small(task.data) else None

    @property
    def _solution(self) -> Solved | None:
        """That of the last problem, if another method found it."""
        last = self.task.memory.last
        return last if last and not last.by_working_set and last.is_optimal else None

    @once
    def _stake(self) -> float:
        cold_work = self.task.memory.ledger.cold_work
        return min(max(PIVOT_SHARE * cold_work, SMALL_STAKE), WARM_BUDGET * cold_work)

    @once
    def _budget(self) -> float:
        """For an attempt from that solution. It is 0 if too many constraints are expected to change."""
        data, memory, last, ledger = self.task.data, self.task.memory, self._solution, self.task.memory.ledger
        assert last
        whole, is_large = WARM_BUDGET * ledger.cold_work, self._stake > SMALL_STAKE
        if self.task.context.trained_engine or not data.m:  # A model, or gradient steps, may well guess better.
            return whole
        if is_large and not (data.Q is last.data.Q and data.A is last.data.A):  # Newton steps factor those faster.
            return 0.0
        if pivoting_work(data, last, memory.before_last) < self._stake and not (is_large and is_inside_a_face(last)):
            return whole
        # The forecast is rough, so a small problem that was solved by factors gets a look at first, and now and then.
        is_worth_a_look = memory.before_last is None or ledger.working_set.balance >= WARM_BUDGET
        return self._stake if is_worth_a_look and last.result.factorizations and not is_large else 0.0

    def _ready_engine(self) -> Engine | None:
        task, memory, data, last = self.task, self.task.memory, self.task.data, self._solution
        if (engine := memory.engine) is None and task.context.trained_engine:
            with contextlib.suppress(Stop):
                engine = task.context.trained_engine(data, task.settings, task.began)
        if engine is None and last:
            regularization = regularization_at(last.data, last.result.x, last.result.y)
            engine = Engine(last.data, task.settings, Base.new(last.data, regularization), self._budget)
        if engine is None and is_small(data):
            engine = Engine(data, task.settings, Base.new(data, None), cold_budget(data.n, data.nnz))
        if engine and last:
            engine.take_solution(last.data, last.result.x, last.result.y, self._budget)
            engine.pivot_budget = self._stake
        if engine:
            engine.abandon = task.context.abandon
        memory.engine = engine
        return engine

    def take_turn(self) -> Result | None:
        task, self.is_out = self.task, True
        data, settings, last, ledger = task.data, task.settings, task.memory.last, task.memory.ledger
        engine = task.memory.engine if last and last.by_working_set else None
        if not (engine or (engine := self._ready_engine())):
            return None
        start, guess, setup, predicting = "previous" if engine.is_warm else "cold", None, 0.0, 0.0
        if task.given:
            start, guess = "user", engine.start_from(data, *task.given)
        elif not engine.guesses.is_idle:
            setup, guess = now() - task.began, engine.propose(data)
            if engine.guesses.is_from_model:
                start, predicting = "model", now() - task.began - setup
        if settings.time_limit is not None and now() - task.began >= settings.time_limit:
            return None
        if (point := engine.solve(data, guess, task.began)) is None:
            task.failures[ledger.working_set] = engine.whole_work + SETUP_WORK
            task.run.note_earlier_attempt(NAME, "finish")
            return None
        is_outlay = engine.outcome.factorizations and not (last and last.by_working_set)  # Later solves use those.
        ledger.working_set.note((engine.outcome.pivot_work if is_outlay else engine.whole_work) / ledger.usual_work)
        note = NO_PREDICTION if start == "cold" and task.context.predict else ""
        weight = settings.primal_weight or (last.result.primal_weight if last else 1.0)
        active = np.empty(len(data.b), bool), np.empty(len(data.c), np.int8)
        mark_exactly_active(data, *point, *active)
        seconds = now() - task.began
        result = result_of(point, active, engine.outcome, task.qp, start, note, weight, seconds, setup, predicting)
        if engine.outcome.is_infeasible:
            result = as_infeasible(result, task.qp)
        if settings.is_watched:
            self._show(result)
        return result

    def _show(self, result: Result) -> None:
        """A solve that is over before there is anything to watch."""
        task = self.task
        if task.settings.verbose:
            Log().whole(task.data, task.settings, result)
        if callback := task.settings.callback:
            asks_to_stop(callback, result.history[0], NAME, lambda: task.context.show(result.x))
