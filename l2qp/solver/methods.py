"""Each method as a function of a task. It returns a result, raises `Stop`, or leaves the task to the next method."""

import numpy as np

from l2qp.jit.kernels import now
from l2qp.optimality.active import mark_exactly_active
from l2qp.optimality.measure import NEARLY_EXACT
from l2qp.optimality.stopping import is_refined
from l2qp.problem.projections import clamp
from l2qp.solver.callback import asks_to_stop
from l2qp.solver.clock import Stop
from l2qp.solver.contenders import Contest
from l2qp.solver.log import Log
from l2qp.solver.proofs.search import check_sides
from l2qp.solver.result import Result, Status
from l2qp.solver.start import NO_PREDICTION
from l2qp.solver.task import Task
from l2qp.solver.working_set.results import NAME, as_infeasible, result_of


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
        task.run.note_earlier_attempt(NAME, "finish")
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
    if settings.is_watched:
        _show(task, result)
    return result


def _show(task: Task, result: Result) -> None:
    """A solve that is over before there is anything to watch."""
    if task.settings.verbose:
        Log().whole(task.data, task.settings, result)
    if callback := task.settings.callback:
        asks_to_stop(callback, result.history[0], NAME, lambda: task.carried.show(result.x))


def last_solution(task: Task) -> None:
    """It may still hold."""
    run, previous = task.run, task.previous
    assert previous
    check_sides(run)
    judged = run.offer(*clamp(run.data, previous.x, previous.y))
    if run.solved and (judged.inexactness <= NEARLY_EXACT or not is_refined(run.data)):
        run.start, run.weight = "previous", previous.primal_weight
        run.record("start", [judged.measured])
        raise Stop(Status.OPTIMAL)
    run.forget_best()


@np.errstate(all="ignore")
def active_set_from_start(task: Task) -> None:
    task.finish.active_set_from(task.start(), task.run.weight)
    if task.run.solved:
        task.experience.active_sets.reset()
        raise Stop(Status.OPTIMAL)
    task.experience.active_sets.note_failure()


@np.errstate(all="ignore")  # Diverging iterates overflow, and the checks notice.
def cheapest(task: Task) -> None:
    if task.rescaling and not task.has_near_start:
        task.rescaling.before_steps(task.run)
    Contest(task).run()
