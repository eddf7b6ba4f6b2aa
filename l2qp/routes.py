"""The way of a task to its result: the contest of the methods, again in other units if need be, and the conclusion."""

import contextlib

from l2qp.solver import conclusion
from l2qp.solver.memory import Solved
from l2qp.solver.plan.contest import Contest
from l2qp.solver.plan.pivoting import is_small
from l2qp.solver.plan.steps import FoldedSteps, PlainSteps
from l2qp.solver.result import Result, Status
from l2qp.solver.run.clock import Stop
from l2qp.solver.run.record import Run
from l2qp.solver.run.rescaling import Rescale
from l2qp.solver.task import Task


def solve(task: Task) -> Result:
    """A problem with cones may have to begin again in other units."""
    start, steps = "", None
    while True:
        try:
            result = _solve(task)
        except Rescale as change:
            assert task.rescaling
            start, steps = (task.run.start, task.run.iterations) if steps is None else (start, steps)
            task.memory.forget_solves()
            task.rescaling.adopt(change.units)
            task = task.in_units(change.start)
        else:
            result.start = start or result.start
            if task.rescaling and (task.context.has_own_model or task.context.metric) and steps == result.iterations:
                task.memory.rescaling = None  # Other units have only confirmed the answer. The model knows these.
            return result


def _solve(task: Task) -> Result:
    memory = task.memory
    try:
        result = Contest(task).run()
    except Stop as stop:
        status = conclude(task.run, stop.status)
        result = task.result(task.rescaling.review(task.run, status) if task.rescaling else status)
        memory.note(Solved(task.data, result, by_working_set=False))
        memory.trim(task.settings.memory_limit, task.run.whole_work)
        return result
    assert result
    memory.note(Solved(task.data, result, True))
    if memory.before_last and not memory.before_last.by_working_set:  # That method now takes its share.
        memory.trim(task.settings.memory_limit, 0.0)
    return result


def ends_folded(task: Task) -> bool:
    """Solves the task to learn whether a method for the folded problem is the last that it meets."""
    if (task.settings.allows_working_set and is_small(task.data)) or not task.may_fold:
        return False
    contest = Contest(task)
    with contextlib.suppress(Stop):
        contest.run(until=PlainSteps)
    busiest = max(filter(None, contest.entered.values()), key=lambda contender: contender.spent)
    return (task.memory.ledger.finisher if task.run.solved else type(busiest)) is FoldedSteps


def conclude(run: Run, status: Status) -> Status:
    """The final status of a run that was stopped with this one. That may take an auxiliary solve."""
    return conclusion.conclude(run, status, lambda auxiliary: solve(Task.around(auxiliary)).status)
