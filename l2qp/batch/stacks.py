"""Small dense problems of one shape, solved in compiled code on all cores."""

import math
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from l2qp.jit.kernels import now
from l2qp.learn.model import experience_of
from l2qp.problem.data import Data
from l2qp.problem.qp import QP, data_of
from l2qp.problem.stack import Room, Stacked, room_for
from l2qp.session import Session, reported
from l2qp.solver.result import Result
from l2qp.solver.settings import Settings
from l2qp.solver.working_set import small
from l2qp.solver.working_set.engine import is_small
from l2qp.solver.working_set.rounds import SOLVED

THREAD_WORK, MEMBER_PRODUCTS = 1e6, 20  # What makes a thread worth starting, and what a small member takes at least.


def on_threads(count: int, work: Callable[[int, threading.Event], None]) -> None:
    """Call `work` with each number below `count`. After Ctrl-C or an error, the event asks the others to stop."""
    abandon = threading.Event()
    with ThreadPoolExecutor(count) as pool:
        try:
            others = [pool.submit(work, thread, abandon) for thread in range(1, count)]
            work(0, abandon)
            for other in others:
                other.result()
        finally:
            abandon.set()


def in_shares(
    size: int, member_work: float, settings: Settings, work: Callable[[range, threading.Event], None]
) -> None:
    """Each thread has a fixed run of the members, so the results do not depend on timing."""
    count = int(max(1, min(settings.thread_count, size, size * member_work // THREAD_WORK)))
    on_threads(count, lambda k, abandon: work(range(k * size // count, (k + 1) * size // count), abandon))


def solve_stacked(stacked: Stacked, size: int, new_room: Callable[[], Room], settings: Settings) -> small.Answers:
    data = new_room().data
    answers = small.new_answers(size, data.n, data.m)

    def work(members: range, abandon: threading.Event) -> None:
        small.solve_members(stacked, new_room(), settings, members, answers, abandon)

    in_shares(size, MEMBER_PRODUCTS * (data.nnz + data.n + data.m), settings, work)
    return answers


def can_stack(first: Data, session: Session) -> bool:
    return is_small(first) and small.suits(session.settings) and not experience_of(session.model)


def stack_sharing_matrices(qps: list[QP]) -> Stacked | None:
    """None unless their rows are of the same kinds too."""
    members, held_by_the_room = [data_of(qp) for qp in qps], np.empty((0, 0, 0))
    if len({data.I_y.tobytes() for data in members}) > 1:
        return None
    c, b, l, u = (np.array([getattr(data, name) for data in members]) for name in "cblu")
    return Stacked(Q=held_by_the_room, c=c, A=held_by_the_room, b=b, l=l, u=u)


def results_of(first: Data, stacked: Stacked, session: Session, qps: list[QP] | None = None) -> Iterator[Result | None]:
    """None for a member that is left unsolved. Each is given an equal share of the time."""
    began, size, matrices = now(), len(stacked.c), None if len(stacked.Q) else (first.Q, first.A)
    answers = solve_stacked(stacked, size, lambda: room_for(first.n, first.I_y, matrices), session.settings)
    seconds = (now() - began) / size
    for k, (x, y, z, figures) in enumerate(zip(*answers[:3], answers.figures.tolist(), strict=True)):
        objective, primal, dual, gap, changes, factorizations, is_cold = figures
        if math.isnan(objective):
            yield None
            continue
        outcome = SOLVED, objective, (primal, dual, gap), (int(changes), int(factorizations), 0, 0)
        start = "cold" if is_cold else "previous"
        yield session.solved_at_once((x, y, z), reported(outcome, qps[k]) if qps else outcome, start, 0.0, 0.0, seconds)
