"""Each method as a function of a task. It returns a result, raises `Stop`, or leaves the task to the next method."""

from typing import NoReturn

import numpy as np

from l2qp.jit.kernels import now
from l2qp.optimality.active import mark_exactly_active
from l2qp.problem.projections import clamp
from l2qp.solver.clock import Stop
from l2qp.solver.first_order.iterates import step_work
from l2qp.solver.first_order.selection import build_method
from l2qp.solver.log import Log
from l2qp.solver.loop import Steps, stop_if_indefinite
from l2qp.solver.newton.policy import INTERIOR_STEPS
from l2qp.solver.result import Result, Status
from l2qp.solver.start import NO_PREDICTION
from l2qp.solver.task import Task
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
    from l2qp.solver.folded.driver import Driver

    run, folding, previous = task.run, task.folding, task.previous
    if not (folding.has_shrunk or (folding.suits_newton and task.settings.chooses_method)):
        return
    if task.given:
        run.start = "user"
        run.record("start", [run.offer(*clamp(run.data, *task.given)).measured])
        _stop_if_solved(task)

    def is_cheaper(work: float) -> bool:
        finish = task.scaled.finish if task.settings.polish else None
        return finish is not None and finish.steps_cost_less(work / INTERIOR_STEPS)

    offers = {"previous": (previous.x, previous.y)} if previous else {}
    Driver(folding, run, is_cheaper).solve(task.given, offers, task.carried.learned)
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


@np.errstate(all="ignore")  # Diverging iterates overflow, and the checks notice.
def first_order(task: Task) -> NoReturn:
    (prepared, start, finish), run = task.scaled, task.run
    run.clock.enter("setup")
    run.allowance()
    method = build_method(prepared, run.settings, run.weight, run.clock)
    method.load(start.x, start.y)
    Steps(prepared, run, method, finish).repeat()
