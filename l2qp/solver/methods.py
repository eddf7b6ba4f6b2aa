"""Each method as a function of a task. It returns a result, raises `Stop`, or leaves the task to the next method."""

from typing import NoReturn

import numpy as np

from l2qp.jit.kernels import now
from l2qp.optimality.active import mark_exactly_active
from l2qp.problem.projections import clamp
from l2qp.reduce.prepared import Prepared
from l2qp.reduce.survey import size_of
from l2qp.solver.clock import Stop
from l2qp.solver.log import Log
from l2qp.solver.loop import Loop, Outcome
from l2qp.solver.method import Method
from l2qp.solver.newton.finish import Finish
from l2qp.solver.newton.policy import INTERIOR_STEPS, SMOOTHING_RANGE, step_work
from l2qp.solver.pdqp.selection import build_steps
from l2qp.solver.plain import PATIENCE, Plain
from l2qp.solver.proofs.search import Proofs
from l2qp.solver.repairs import stop_if_indefinite
from l2qp.solver.result import Result, Status
from l2qp.solver.run import Run
from l2qp.solver.start import NO_PREDICTION, cold_start
from l2qp.solver.task import Scaled, Task
from l2qp.solver.working_set.results import as_infeasible, result_of


def working_set(task: Task) -> Result | None:
    """By the engine of the task's stream."""
    data, settings, carried, stream = task.data, task.settings, task.carried, task.carried.stream
    assert stream and stream.engine
    engine, start, guess, setup, predicting = (
        stream.engine,
        "previous" if stream.engine.is_warm else "cold",
        None,
        0.0,
        0.0,
    )
    if task.given:
        start, guess = "user", engine.start_from(data, *task.given)
    elif not engine.guesses.is_idle:
        setup, guess = now() - task.began, engine.propose(data)
        if engine.guesses.is_from_model:
            start, predicting = "model", now() - task.began - setup
    if settings.time_limit is not None and now() - task.began >= settings.time_limit:
        return None
    if (point := engine.solve(data, guess, task.began)) is None:
        stream.has_failed = True
        return None
    stream.back_off.failures = 0
    note = NO_PREDICTION if start == "cold" and carried.predict else ""
    weight = settings.primal_weight or (carried.previous.primal_weight if carried.previous else 1.0)
    active = np.empty(len(data.b), bool), np.empty(len(data.c), np.int8)
    mark_exactly_active(data, *point, *active)
    seconds = now() - task.began
    result = result_of(point, active, engine.outcome, task.qp, start, note, weight, seconds, setup, predicting)
    if engine.outcome.is_infeasible:
        result = as_infeasible(result, task.qp)
    if settings.verbose:
        Log().whole(data, settings, result)
    return result


def _stop_if_solved(task: Task) -> None:
    if task.run.solved:
        raise Stop(Status.OPTIMAL)


@np.errstate(all="ignore")
def folded(task: Task) -> None:
    from l2qp.solver.folded import loops

    run, folding, previous, size = task.run, task.folding, task.previous, size_of(task.data)
    if not (folding.has_shrunk or (folding.suits_newton and task.settings.chooses_method)):
        return
    offers = {"user": task.given} if task.given else {"previous": (previous.x, previous.y)} if previous else {}
    if task.given:
        run.start = "user"
        run.record("start", [run.offer(*clamp(run.data, *task.given)).measured])
        _stop_if_solved(task)

    def is_cheaper(work: float) -> bool:
        finish = task.scaled.finish if task.settings.polish else None
        return finish is not None and finish.steps_cost_less(work / INTERIOR_STEPS)

    def is_outdone(loop: Loop) -> bool:
        progress = loop.progress
        if progress.spent < 80 * size:
            return False
        work = max(min(progress.forecast(loop.goal), 20 * progress.spent), progress.spent)
        is_overdue = work > 2000 * size and progress.spent > 500 * size
        return (is_overdue or (work > 700 * size and folding.problem.matrices.is_chain)) and is_cheaper(work)

    def skips(method: Method) -> bool:
        return method.usual_work > 700 * size and is_cheaper(method.usual_work)

    for loop in loops(folding, run, offers, task.carried.learned, skips):
        outcome = loop.repeat(is_outdone)
        run.clock.enter("setup")
        if outcome is Outcome.OUTDONE:
            break
        run.settle()
        _stop_if_solved(task)
    task.begin_again()


@np.errstate(all="ignore")
def refine_start(task: Task) -> None:
    _, start, finish = task.scaled
    if finish:
        finish.refine(start.point, task.run.weight)
    _stop_if_solved(task)


@np.errstate(all="ignore")
def newton_from_start(task: Task) -> None:
    prepared, start, finish = task.scaled
    assert finish
    finish.attempt_at_start(start, task.run.weight, step_work(prepared.scaled))
    _stop_if_solved(task)


@np.errstate(all="ignore")
def interior_point(task: Task) -> None:
    _, start, finish = task.scaled
    assert finish
    finish.attempt_before_steps(start, task.run.weight)
    _stop_if_solved(task)
    stop_if_indefinite(task.run)


class WithFinish:
    def __init__(self, scaled: Scaled, plain: Plain, run: Run, method: Method, merit: float, cold_merit: float) -> None:
        self.finish, self.proofs = scaled.finish, Proofs(scaled.prepared, run)
        self.loop = Loop(run, plain, method, merit, cold_merit, self.proofs.follow)
        self.loop.patience = PATIENCE

    def act_on(self, outcome: Outcome) -> None:
        loop, finish, run = self.loop, self.finish, self.loop.run
        if outcome is Outcome.STALLED:
            raise Stop(Status.NUMERICAL_ERROR)
        if finish and (outcome is Outcome.SOLVED or finish.due(loop.error)):
            (x, v), error = loop.method.point(), loop.error
            if outcome is Outcome.SOLVED:
                finish.refine((x, -v), run.weight)
            else:
                finish.attempt((x, -v), run.weight, error)
            if not run.solved and finish.failures and not self.proofs.searched:
                stop_if_indefinite(run)
                self.proofs.search(_solve_auxiliary)
            loop.patience = 50 if finish.failures >= 4 else PATIENCE
            if not run.solved and finish.best is not None and run.best and max(run.best.measured[1:]) < 0.1 * error:
                loop.restart_at(run.best.x, run.best.y)
        if run.solved:
            raise Stop(Status.OPTIMAL)


def _solve_auxiliary(prepared: Prepared, run: Run) -> None:
    Finish(prepared, run).interior_point(cold_start(prepared).point, 1.0, SMOOTHING_RANGE[1])


@np.errstate(all="ignore")  # Diverging iterates overflow, and the checks notice.
def first_order(task: Task) -> NoReturn:
    (prepared, start, _), run = task.scaled, task.run
    run.clock.enter("setup")
    run.allowance()
    plain = Plain(prepared)
    steps = build_steps(plain.problem, plain.metric(run), run, run.weight)
    merit = cold_merit = steps.load(*cold_start(prepared).point).whole
    if start.kind != "cold":
        merit = steps.load(start.x, -start.y).whole
    both = WithFinish(task.scaled, plain, run, steps, merit, cold_merit)
    while True:
        both.act_on(both.loop.turn())
