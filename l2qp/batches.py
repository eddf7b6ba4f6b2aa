"""Many problems at once: over threads on the CPU, and as matrix–matrix products on the PyTorch back end."""

import dataclasses
import math
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from tqdm import tqdm

from l2qp.jit.kernels import now
from l2qp.learn.model import experience_of
from l2qp.problem.dense_room import Room, Stacked, room_for
from l2qp.problem.hosts import as_qps
from l2qp.problem.qp import QP, data_of
from l2qp.problem.sparse import same
from l2qp.session import Session, parse_options
from l2qp.solver.clock import Clock
from l2qp.solver.first_order.selection import torch_device
from l2qp.solver.result import Check, Result
from l2qp.solver.run import Run
from l2qp.solver.settings import Settings, check_choice
from l2qp.solver.working_set import small
from l2qp.solver.working_set.engine import is_small

RECENT_GROUPS = 8  # A problem is compared with the matrices of this many groups before it begins a new one.
MAX_TOGETHER = 2e7  # Variables and rows of all the members that advance together, which bounds their memory.
THREAD_WORK, MEMBER_PRODUCTS = 1e6, 20  # What makes a thread worth starting, and what a small member takes at least.

Deliver = Callable[[int, Result], None]


def solve_batch(problems: Iterable[Any], *, progress: bool | None = None, **options: Any) -> list[Result]:
    """Solve many problems, of any shapes, and return their results in order.

    Each has its own restarts, termination and status, and the limits apply to each. All are checked before any is
    solved. `progress` shows a bar; by default, only on a terminal. The other options are those of `solve`.
    """
    check_choice("progress", progress, (True, False, None))
    settings, model = parse_options(options)
    qps = list(as_qps(problems))
    results: dict[int, Result] = {}
    with tqdm(total=len(qps), unit="QP", disable=None if progress is None else not progress, leave=False) as bar:

        def deliver(k: int, result: Result) -> None:
            results[k] = result
            bar.update()

        alone = []
        for group in _groups(qps):
            device = torch_device(settings, data_of(qps[group[0]]), len(group))
            if device is None:
                alone += _as_stack(qps, group, Session(settings, model), deliver)
            else:
                _in_lockstep(qps, group, Session(settings, model), device, deliver)
        _over_threads(qps, alone, Session(settings, model), deliver)
    return [results[k] for k in range(len(qps))]


def _groups(qps: list[QP]) -> list[list[int]]:
    """The indices of problems with equal Q and A."""
    groups: list[list[int]] = []
    for k, qp in enumerate(qps):
        data = data_of(qp)
        for group in reversed(groups[-RECENT_GROUPS:]):
            if same(data.A, data_of(qps[group[0]]).A) and same(data.Q, data_of(qps[group[0]]).Q):
                group.append(k)
                break
        else:
            groups.append([k])
    return groups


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


def _as_stack(qps: list[QP], group: list[int], session: Session, deliver: Deliver) -> list[int]:
    """Solve small problems that share their matrices in compiled code. Returns those that are left."""
    began, members = now(), [data_of(qps[k]) for k in group]
    first, no_matrix = members[0], np.empty((0, 0, 0))
    if len(group) == 1 or experience_of(session.model) or not (is_small(first) and small.suits(session.settings)):
        return group
    if any(data.I_y is not first.I_y and data.I_y.tobytes() != first.I_y.tobytes() for data in members):
        return group
    c, b, l, u = (np.array([getattr(data, name) for data in members]) for name in "cblu")
    stacked = Stacked(no_matrix, c, no_matrix, b, l, u)
    answers = solve_stacked(
        stacked, len(group), lambda: room_for(first.n, first.I_y, (first.Q, first.A)), session.settings
    )
    seconds, left = (now() - began) / len(group), []
    for k, x, y, z, figures in zip(group, *answers[:3], answers.figures.tolist(), strict=True):
        objective, *residuals, changes, factorizations, is_cold = figures
        if math.isnan(objective):
            left.append(k)
            continue
        objective = (objective + qps[k].constant) * (-1 if qps[k].maximize else 1)
        check, start = Check(int(changes), seconds, "finish", objective, *residuals), "cold" if is_cold else "previous"
        deliver(k, session.solved_at_once((x, y, z), check, (0.0, 0.0, seconds), int(factorizations), start))
    return left


def _over_threads(qps: list[QP], indices: list[int], template: Session, deliver: Deliver) -> None:
    """Each thread has a fixed share, so the results do not depend on timing."""
    settings = template.settings
    tiny = [k for k in indices if is_small(data_of(qps[k]))]  # Mostly interpreter time, which threads cannot share.
    large = [k for k in indices if not is_small(data_of(qps[k]))]
    count = 1 if settings.verbose else max(1, min(settings.thread_count, len(large)))

    def work(thread: int, abandon: threading.Event) -> None:
        session = Session(dataclasses.replace(settings, threads=1) if count > 1 else settings, template.model)
        session.abandon = abandon
        for k in (tiny if thread == 0 else []) + large[thread::count]:
            if not abandon.is_set():
                deliver(k, session.solve(qps[k], now(), warm=False))

    on_threads(count, work)


def _in_lockstep(qps: list[QP], group: list[int], session: Session, device: Any, deliver: Deliver) -> None:
    from l2qp.solver.lockstep import solve_together

    settings, first = session.settings, data_of(qps[group[0]])
    size = max(1, int(MAX_TOGETHER // (first.n + first.m)))
    for part in (group[k : k + size] for k in range(0, len(group), size)):
        runs = [
            Run(
                data_of(qp)._replace(Q=first.Q, A=first.A),
                settings,
                Clock(settings.time_limit),
                qp.constant,
                qp.maximize,
            )
            for qp in (qps[k] for k in part)
        ]
        for place, status in solve_together(
            runs, lambda prepared, run: session.offers(prepared, run, None, None), device
        ):
            deliver(part[place], runs[place].result(status))
