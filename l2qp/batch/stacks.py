"""Small dense problems, solved in compiled code: one from qpsolvers, or a whole batch on all cores."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from l2qp.hosts.stack import DenseStack
from l2qp.jit.kernels import now
from l2qp.learn.model import Model, active_sets_of, metric_of
from l2qp.problem.qp import QP
from l2qp.solver.plan import pivoting
from l2qp.solver.result import Result
from l2qp.solver.run.start import NO_PREDICTION
from l2qp.solver.settings import Settings
from l2qp.solver.working_set.base import DENSE_SHARE
from l2qp.solver.working_set.engine import SOLVED
from l2qp.solver.working_set.results import result_of
from l2qp.solver.working_set.stack import Answers, Summary, new_answers, solve_members

THREAD_WORK, MEMBER_PRODUCTS = 1e6, 20  # What makes a thread worth starting, and what a small member takes at least.


def on_threads(count: int, work: Callable[[int, threading.Event], None]) -> None:
    """Call `work` with each number below `count`. After Ctrl-C or an error, the event asks the others to stop."""
    abandon = threading.Event()
    if count == 1:
        work(0, abandon)
        return
    with ThreadPoolExecutor(count) as pool:
        try:
            others = [pool.submit(work, thread, abandon) for thread in range(1, count)]
            work(0, abandon)
            for other in others:
                other.result()
        finally:
            abandon.set()


def in_shares(
    size: int, member_work: float, settings: Settings, work: Callable[[range, threading.Event | None], None]
) -> None:
    """Each thread has a fixed run of the members, so the results do not depend on timing."""
    if (count := int(min(settings.thread_count, size, size * member_work // THREAD_WORK))) > 1:
        on_threads(count, lambda k, abandon: work(range(k * size // count, (k + 1) * size // count), abandon))
    else:
        work(range(size), None)


def can_stack(settings: Settings, model: Model | None) -> bool:
    return pivoting.allows_stack(settings) and not (active_sets_of(model) or metric_of(model))


def is_worth_stacking(stack: DenseStack, size: int) -> bool:
    n = stack.c.shape[1]
    if not n or len(stack.I_y) > pivoting.SMALL_ROWS:
        return False
    if n <= pivoting.TINY_VARIABLES:
        return True
    return size > 1 and n <= pivoting.SMALL_VARIABLES and np.count_nonzero(stack.Q[0]) >= DENSE_SHARE * n * n


def solve_stack(stack: DenseStack, size: int, settings: Settings) -> Answers:
    n, m = stack.c.shape[1], len(stack.I_y)
    answers, budget = new_answers(size, n, m), pivoting.cold_budget(n, n * (n + m))
    if size == 1:
        solve_members(stack, range(1), settings.limits, budget, answers)
        return answers

    def work(members: range, abandon: threading.Event | None) -> None:
        solve_members(stack, members, settings.limits, budget, answers, abandon)

    in_shares(size, MEMBER_PRODUCTS * n * (n + m), settings, work)
    return answers


def stack_results(
    stack: DenseStack, qps: Sequence[QP | None], settings: Settings, model: Model | None, began: float
) -> list[Result | None]:
    """None for a member that is left unsolved, or would rather violate a soft row. They share the time equally."""
    x, y, z, rows, bounds, summaries = solve_stack(stack, len(qps), settings)
    seconds, weight = (now() - began) / len(qps), settings.primal_weight or 1.0
    results: list[Result | None] = [None] * len(qps)
    for k, summary in enumerate(map(Summary._make, summaries.tolist())):
        if summary.ending == SOLVED and (settings.soft is None or settings.soft.outweighs(y[k])):
            start, note = ("cold", NO_PREDICTION if model else "") if summary.is_cold else ("previous", "")
            point, active = (x[k], y[k], z[k]), (rows[k], bounds[k])
            results[k] = result_of(point, active, summary, qps[k], start, note, weight, seconds)
    return results
