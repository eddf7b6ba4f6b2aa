"""Which methods a solve tries, in what order, and how much work each may spend.

docs/architecture.md has the same table, under "Which method runs". Work is counted in sparse multiply-adds.
"""

from collections.abc import Callable
from typing import NamedTuple

from l2qp.optimality.stopping import is_refined
from l2qp.problem.data import Data
from l2qp.reduce import survey
from l2qp.solver import conclusion, methods
from l2qp.solver.clock import Stop
from l2qp.solver.newton.policy import step_work
from l2qp.solver.result import Result, Status
from l2qp.solver.run import Run
from l2qp.solver.settings import Settings
from l2qp.solver.task import Task
from l2qp.solver.working_set.base import Base, is_dense
from l2qp.solver.working_set.changes import Solution
from l2qp.solver.working_set.engine import Engine

SMALL_VARIABLES, SMALL_ROWS = 400, 2000  # Up to this size, the working-set method needs no guess if Q is dense.
TINY_VARIABLES = 96  # Up to this, Python's share of a lone solve matters, so it is taken as a stack of one.
LEAST_STACK_SECONDS, LEAST_STACK_BYTES = 0.1, 2**26  # A stack is neither interrupted nor trimmed.

# From a guess, the working-set method may spend this many times what the other methods last took, as its factors and
# its Schur complement also serve later solves.
WARM_BUDGET = 2.0
COLD_WORK = 4_000_000  # From nothing it gets this, beyond a few factorisations and a hundred products.
FIRST_BLOCK_WORK = 500_000  # What Python and the norms add to the first block of first-order steps.


def is_small(data: Data) -> bool:
    return len(data.c) <= SMALL_VARIABLES and len(data.b) <= SMALL_ROWS and is_dense(data)


def cold_budget(n: int, nonzeros: int) -> int:
    return COLD_WORK + 100 * nonzeros + n**3 // 4


def allows_stack(settings: Settings) -> bool:
    """Whether small dense arrays may be solved by `working_set/stack.py`, ahead of the table and without a task."""
    has_time = settings.time_limit is None or settings.time_limit >= LEAST_STACK_SECONDS
    has_memory = settings.memory_limit >= LEAST_STACK_BYTES
    return has_time and has_memory and settings.allows_working_set and not settings.verbose


def _resembles_earlier_problems(task: Task) -> bool:
    stream = task.carried.stream
    return stream is not None and stream.has_guess_for(task.data, task.began)


def _is_small_and_new(task: Task) -> bool:
    stream = task.carried.stream
    return stream is not None and stream.engine is None and is_small(task.data)


def _working_set_from_nothing(task: Task) -> Result | None:
    data, stream = task.data, task.carried.stream
    assert stream
    stream.begin_with(Engine(data, task.settings, Base.new(data, None), cold_budget(data.n, data.nnz)))
    return methods.working_set(task)


def _is_large_and_may_fold(task: Task) -> bool:
    """Not a fit with few inequalities, whose answer Newton steps make exact."""
    data = task.data
    return survey.size_of(data) >= survey.LARGE and not is_refined(data) and survey.may_fold(data)


def _starts_at_a_solution(task: Task) -> bool:
    return bool(task.scaled) and task.run.solved


def _has_a_likely_active_set(task: Task) -> bool:
    """As it has no inequalities, or its start is a similar problem's solution."""
    _, start, finish = task.scaled
    return finish is not None and (finish.knows_face or start.eager)


def _has_cheap_newton_steps(task: Task) -> bool:
    prepared, _, finish = task.scaled
    block_work = 40 * step_work(prepared.scaled) + FIRST_BLOCK_WORK
    return finish is not None and task.settings.chooses_method and finish.steps_cost_less(block_work)


class Route(NamedTuple):
    applies: Callable[[Task], bool]
    method: Callable[[Task], Result | None]


BEFORE_STEPS = (
    Route(_resembles_earlier_problems, methods.working_set),
    Route(_is_small_and_new, _working_set_from_nothing),
    Route(_is_large_and_may_fold, methods.folded),
    Route(_starts_at_a_solution, methods.refine_start),
    Route(_has_a_likely_active_set, methods.newton_from_start),
    Route(_has_cheap_newton_steps, methods.interior_point),
)
# These steps hand over to Newton steps as `solver/newton/policy.py` decides, and go on until the solve ends.
ROUTES = (*BEFORE_STEPS, Route(lambda task: True, methods.first_order))


def follow(task: Task, routes: tuple[Route, ...]) -> Result | None:
    """Try each method that applies, until one returns a result or raises `Stop`."""
    for applies, method in routes:
        if applies(task) and (result := method(task)):
            return result
    return None


def solve(task: Task) -> Result:
    try:
        result = follow(task, ROUTES)
    except Stop as stop:
        result = task.result(conclude(task.run, stop.status))
        if result.status == Status.OPTIMAL and task.carried.stream:
            task.carried.stream.note_solution(
                Solution(task.data, result.x, result.y, WARM_BUDGET * task.run.whole_work)
            )
    assert result
    return result


def ends_folded(task: Task) -> bool:
    """Solves the task to learn whether a method for the folded problem is the last that it meets."""
    if (task.settings.allows_working_set and is_small(task.data)) or not _is_large_and_may_fold(task):
        return False
    try:
        methods.folded(task)
    except Stop:
        return True
    return False


def conclude(run: Run, status: Status) -> Status:
    """The final status of a run that was stopped with this one. That may take an auxiliary solve."""
    return conclusion.conclude(run, status, lambda auxiliary: solve(Task.around(auxiliary)).status)
