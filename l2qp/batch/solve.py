"""Many problems at once: over threads on the CPU, and as matrix–matrix products on the PyTorch back end."""

import dataclasses
import functools
import threading
from collections.abc import Callable, Iterable
from typing import Any, cast

from tqdm import tqdm

from l2qp.batch.stacks import can_stack, on_threads, results_of, stack_sharing_matrices
from l2qp.hosts.problems import as_qps, as_stack
from l2qp.jit.kernels import now
from l2qp.learn.model import Model, predicted_starts
from l2qp.linalg.sparse import same
from l2qp.problem.qp import QP, data_of
from l2qp.session import Session, parse_options
from l2qp.solver.clock import Clock
from l2qp.solver.first_order.selection import torch_device
from l2qp.solver.result import Result
from l2qp.solver.run import Run
from l2qp.solver.settings import Settings, check_choice
from l2qp.solver.working_set.engine import is_small

RECENT_GROUPS = 8  # A problem is compared with the matrices of this many groups before it begins a new one.
MAX_TOGETHER = 2e7  # Variables and rows of all the members that advance together, which bounds their memory.

Deliver = Callable[[int, Result], None]


def solve_batch(problems: Iterable[Any], *, progress: bool | None = None, **options: Any) -> list[Result]:
    """Solve many problems, of any shapes, and return their results in order.

    Each has its own restarts, termination and status, and the limits apply to each. A malformed one is an
    error. `progress` shows a bar; by default, only on a terminal. The other options are those of `solve`.
    """
    check_choice("progress", progress, (True, False, None))
    settings, model = parse_options(options)
    session, stack = Session(settings, model), as_stack(problems)
    if stack and can_stack(stack[0], session):
        results = list(results_of(*stack, session))
        left = [k for k, result in enumerate(results) if result is None]
        qps = list(as_qps([problems[k] for k in left], left))  # type: ignore[index]
    else:
        qps = list(as_qps(problems))
        results, left = [None] * len(qps), list(range(len(qps)))
    with tqdm(total=len(qps), unit="QP", disable=None if progress is None else not progress, leave=False) as bar:

        def deliver(k: int, result: Result) -> None:
            results[left[k]], result.device_note = result, result.device_note or session.device_note
            bar.update()

        def together(group: list[int], settings: Settings) -> list[int]:
            """Returns the members that are left. Some may have been solved before a GPU failed."""
            if not (group := [k for k in group if results[left[k]] is None]):
                return []
            if (device := torch_device(settings, data_of(qps[group[0]]), len(group))) is None:
                return _as_stack(qps, group, session, deliver)
            _in_lockstep(qps, group, settings, model, device, deliver)
            return []

        alone = []
        for group in _groups(qps):
            alone += session.on_device(functools.partial(together, group))
        _over_threads(qps, alone, session, deliver)
    return cast(list[Result], results)


def _as_stack(qps: list[QP], group: list[int], session: Session, deliver: Deliver) -> list[int]:
    """Returns the members that are left."""
    members, first, left = [qps[k] for k in group], data_of(qps[group[0]]), []
    if len(group) == 1 or not can_stack(first, session) or not (stacked := stack_sharing_matrices(members)):
        return group
    for k, result in zip(group, results_of(first, stacked, session, members), strict=True):
        if result is None:
            left.append(k)
        else:
            deliver(k, result)
    return left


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


def _over_threads(qps: list[QP], indices: list[int], template: Session, deliver: Deliver) -> None:
    """Each thread has a fixed share, so the results do not depend on timing."""
    settings = template.settings
    tiny = [k for k in indices if is_small(data_of(qps[k]))]  # Mostly interpreter time, which threads cannot share.
    large = [k for k in indices if not is_small(data_of(qps[k]))]
    count = 1 if settings.verbose else max(1, min(settings.thread_count, len(large)))

    def work(thread: int, abandon: threading.Event) -> None:
        session = Session(dataclasses.replace(settings, threads=1) if count > 1 else settings, template.model)
        session.abandon, session.device_note = abandon, template.device_note
        for k in (tiny if thread == 0 else []) + large[thread::count]:
            if not abandon.is_set():
                deliver(k, session.solve(qps[k], now(), warm=False))

    on_threads(count, work)


def _in_lockstep(
    qps: list[QP], group: list[int], settings: Settings, model: Model | None, device: Any, deliver: Deliver
) -> None:
    from l2qp.batch.lockstep import solve_together

    first = data_of(qps[group[0]])

    def run_for(qp: QP) -> Run:
        data = data_of(qp)._replace(Q=first.Q, A=first.A)
        return Run(data, settings, Clock(settings.time_limit), qp.constant, qp.maximize)

    size = max(1, int(MAX_TOGETHER // (first.n + first.m)))
    for part in (group[k : k + size] for k in range(0, len(group), size)):
        runs = [run_for(qps[k]) for k in part]
        for place, status in solve_together(runs, lambda ready: predicted_starts(model, ready, device), device):
            deliver(part[place], runs[place].result(status))
