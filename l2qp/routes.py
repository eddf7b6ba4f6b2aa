"""The way of a solve: a few short cuts that are likely to end it at once, and then the method that expects least work.

Work is counted in sparse multiply-adds.
"""

import contextlib
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from l2qp.problem.data import Data
from l2qp.solver import conclusion, methods
from l2qp.solver.clock import Stop
from l2qp.solver.contenders import Contest
from l2qp.solver.rescaling import Rescale
from l2qp.solver.result import Result, Status
from l2qp.solver.run import Run
from l2qp.solver.settings import Settings
from l2qp.solver.task import Task
from l2qp.solver.working_set.base import Base, is_dense
from l2qp.solver.working_set.changes import Solution, distance
from l2qp.solver.working_set.engine import Engine

SMALL_VARIABLES, SMALL_ROWS = 400, 2000  # Up to this size, the working-set method needs no guess if Q is dense.
TINY_VARIABLES = 96  # Up to this, Python's share of a lone solve matters, so it is taken as a stack of one.
LEAST_STACK_SECONDS, LEAST_STACK_BYTES = 0.1, 2**26  # A stack is neither interrupted nor trimmed.

# Times a cold solve, for the working-set method from a guess. Its factors and its Schur complement also serve later
# solves, each of which they make many times as fast. On a large problem it is begun only if it expects far less.
WARM_BUDGET = 2.0
UNCHANGED = 1e-3  # Data that has moved by more than this share is not expected to keep its solution.
COLD_WORK = 4_000_000  # From nothing it gets this, beyond a few factorisations and a hundred products.


def is_small(data: Data) -> bool:
    return len(data.c) <= SMALL_VARIABLES and len(data.b) <= SMALL_ROWS and not data.has_cones and is_dense(data)


def cold_budget(n: int, nonzeros: int) -> int:
    return COLD_WORK + 100 * nonzeros + n**3 // 4


def allows_stack(settings: Settings) -> bool:
    """Whether small dense arrays may be solved by `working_set/stack.py`, ahead of the table and without a task."""
    has_time = settings.time_limit is None or settings.time_limit >= LEAST_STACK_SECONDS
    has_memory = settings.memory_limit >= LEAST_STACK_BYTES
    return has_time and has_memory and settings.allows_working_set and not settings.is_watched


def warm_budget(cold_work: float) -> float:
    return WARM_BUDGET * cold_work


def _has_hardly_changed(task: Task) -> bool:
    """Where the working-set method found the last solution, it checks that itself, and faster."""
    last = task.carried.solved
    return last is not None and not task.given and bool(task.previous) and distance(task.data, last) <= UNCHANGED


def _resembles_earlier_problems(task: Task) -> bool:
    stream = task.carried.stream
    return stream is not None and not task.data.has_cones and stream.has_guess_for(task.data, task.began)


def _is_small_and_new(task: Task) -> bool:
    stream = task.carried.stream
    return stream is not None and stream.engine is None and is_small(task.data)


def _working_set_from_nothing(task: Task) -> Result | None:
    data, stream = task.data, task.carried.stream
    assert stream
    stream.begin_with(Engine(data, task.settings, Base.new(data, None), cold_budget(data.n, data.nnz)))
    return methods.working_set(task)


@np.errstate(all="ignore")
def _has_a_likely_active_set(task: Task) -> bool:
    """As it has no inequalities, or its start is a similar problem's solution.

    After the interior-point method has been needed, the face of a linear program is likely degenerate.
    """
    if not task.settings.polish or task.settings.method == "interior_point" or task.data.has_cones:
        return False
    if task.may_fold and not task.carried.has_own_model and task.experience.finisher in ("", "folded", "sifting"):
        return False
    start, finish = task.start(), task.finish
    if finish.knows_face or start.kind != "previous":
        return finish.knows_face or (start.eager and not start.smoothing)
    is_likely = task.experience.finisher != "interior_point" or task.data.Q.nnz > 0
    return is_likely and not task.experience.active_sets.skips_turn()


class Route(NamedTuple):
    applies: Callable[[Task], bool]
    method: Callable[[Task], Result | None]


SHORT_CUTS = (
    Route(_has_hardly_changed, methods.last_solution),
    Route(_resembles_earlier_problems, methods.working_set),
    Route(_is_small_and_new, _working_set_from_nothing),
    Route(_has_a_likely_active_set, methods.active_set_from_start),
)
ROUTES = (*SHORT_CUTS, Route(lambda task: True, methods.cheapest))


def follow(task: Task, routes: tuple[Route, ...]) -> Result | None:
    """Try each method that applies, until one returns a result or raises `Stop`."""
    for applies, method in routes:
        if applies(task) and (result := method(task)):
            return result
    return None


def solve(task: Task) -> Result:
    """A problem with cones may have to begin again in other units."""
    start, steps = "", None
    while True:
        try:
            result = _solve(task)
        except Rescale as change:
            assert task.rescaling
            start, steps = (task.run.start, task.run.iterations) if steps is None else (start, steps)
            task.carried.previous = task.carried.experience = None
            task.rescaling.adopt(change.units)
            task = task.in_units(change.start)
        else:
            result.start = start or result.start
            if task.rescaling and task.carried.has_own_model and steps == result.iterations:
                task.carried.rescaling = None  # Other units have only confirmed the answer. The model knows these.
            return result


def _solve(task: Task) -> Result:
    carried = task.carried
    try:
        result, carried.solved = follow(task, ROUTES), None
    except Stop as stop:
        status = conclude(task.run, stop.status)
        result = task.result(task.rescaling.review(task.run, status) if task.rescaling else status)
        carried.solved = task.data if result.status == Status.OPTIMAL else None
        if carried.solved and carried.stream and not task.data.has_cones:
            cold_work = task.experience.cold_work
            budget = warm_budget(cold_work if cold_work < math.inf else task.run.whole_work)
            carried.stream.note_solution(Solution(task.data, result.x, result.y, budget))
    assert result
    return result


def ends_folded(task: Task) -> bool:
    """Solves the task to learn whether a method for the folded problem is the last that it meets."""
    if (task.settings.allows_working_set and is_small(task.data)) or not task.may_fold:
        return False
    contest = Contest(task)
    with contextlib.suppress(Stop), np.errstate(all="ignore"):
        contest.run(until=contest.plain)
    return task.experience.finisher == "folded" or (not task.run.solved and contest.is_folded)


def conclude(run: Run, status: Status) -> Status:
    """The final status of a run that was stopped with this one. That may take an auxiliary solve."""
    return conclusion.conclude(run, status, lambda auxiliary: solve(Task.around(auxiliary)).status)
