"""Many problems at once: over threads on the CPU, and as matrix–matrix products on the PyTorch back end."""

import dataclasses
import threading
from collections.abc import Callable, Iterable
from typing import Any, cast

from l2qp.batch import layered
from l2qp.batch.stacks import can_stack, is_worth_stacking, on_threads, stack_results
from l2qp.hosts.problems import as_qps, is_from
from l2qp.hosts.stack import stack_problems, stack_sharing_matrices
from l2qp.jit.kernels import now
from l2qp.learn.model import Model, metric_of, predicted_starts
from l2qp.linalg.sparse import same
from l2qp.machine.devices import fallback_note
from l2qp.machine.progress import progress_bar
from l2qp.problem.cones import same_cones
from l2qp.problem.data import Data
from l2qp.problem.qp import QP, data_of
from l2qp.reduce.squares import squares_in
from l2qp.session import Session, parse_options
from l2qp.solver.metric.problems import Problems
from l2qp.solver.pdqp.selection import torch_device
from l2qp.solver.plan.pivoting import is_small
from l2qp.solver.result import Result
from l2qp.solver.run.clock import Clock
from l2qp.solver.run.record import Run
from l2qp.solver.run.rescaling import needs_other_units
from l2qp.solver.settings import Settings, check_choice, refuse_callback

RECENT_GROUPS = 8  # A problem is compared with the matrices of this many groups before it begins a new one.
MAX_TOGETHER = 2e7  # Variables and rows of all the members that advance together, which bounds their memory.


def solve_batch(problems: Iterable[Any], *, progress: bool | None = None, **options: Any) -> list[Result]:
    """Solve many problems, of any shapes, and return their results in order.

    Each has its own restarts, termination and status, and the limits apply to each. A malformed one is an
    error. `progress` shows a bar; by default, only on a terminal. The other options are those of `solve`.
    """
    check_choice("progress", progress, (True, False, None))
    settings, model = parse_options(options)
    refuse_callback(settings, "solve_batch")
    if results := _as_one_stack(problems, settings, model):
        left = [k for k, result in enumerate(results) if result is None]
        qps = list(as_qps([problems[k] for k in left], left))  # type: ignore[index]
    else:
        qps = list(as_qps(problems))
        results, left = [None] * len(qps), list(range(len(qps)))
    with progress_bar(progress, total=len(qps), unit="QP") as bar:
        for k, result in zip(left, Batch(qps, settings, model, bar.update).solve(), strict=True):
            results[k] = result
    return cast(list[Result], results)


def _as_one_stack(problems: Any, settings: Settings, model: Model | None) -> list[Result | None]:
    """For a list of small dense qpsolvers problems of one shape, which then need no conversion in Python."""
    began = now()
    is_uniform = type(problems) in (list, tuple) and len({*map(type, problems)}) == 1
    if not (is_uniform and is_from("qpsolvers", problems[0])):
        return []
    if can_stack(settings, model) and (stack := stack_problems(problems)) and is_worth_stacking(stack, len(problems)):
        return stack_results(stack, [None] * len(problems), settings, model, began)
    return []


class Batch:
    """Members with equal matrices are solved together where that pays, and the others one by one."""

    def __init__(
        self, qps: list[QP], settings: Settings, model: Model | None, count_one: Callable[[], Any] = lambda: None
    ) -> None:
        self._qps, self._settings, self._model, self._count_one = qps, settings, model, count_one
        self._results: list[Result | None] = [None] * len(qps)
        self._device_note = ""

    def solve(self) -> list[Result]:
        if metric := metric_of(self._model):
            self._on_any_device(self._by_layers, [k for k, qp in enumerate(self._qps) if metric.fits(data_of(qp))])
        groups = _groups(self._qps, self._unsolved(list(range(len(self._qps)))))
        for group in groups:
            self._on_any_device(self._solve_together, group)
        self._over_threads([k for group in groups for k in self._unsolved(group)])
        return cast(list[Result], self._results)

    def _on_any_device(self, solve: Callable[[list[int]], None], members: list[int]) -> None:
        try:
            solve(members)
        except RuntimeError as error:
            self._device_note = fallback_note(error, self._settings.device)
            self._settings = dataclasses.replace(self._settings, device="cpu")
            solve(self._unsolved(members))

    def _by_layers(self, members: list[int]) -> None:
        session = Session(self._settings, self._model, is_sequence=False)
        if not (
            members
            and (
                network := layered.network_for(
                    session.metric, self._settings, data_of(self._qps[members[0]]), len(members)
                )
            )
        ):
            return
        for first in range(0, len(members), size := layered.chunk_size(network)):
            qps = [self._qps[k] for k in members[first : first + size]]
            problems = Problems.of(network.system, [data_of(qp) for qp in qps])
            for k, result in layered.solve_by_layers(network, problems, qps.__getitem__, session, threading.Event()):
                self._deliver(members[first + k], result)

    def _unsolved(self, members: list[int]) -> list[int]:
        return [k for k in members if self._results[k] is None]

    def _deliver(self, k: int, result: Result | None) -> None:
        if result:
            result.device_note = result.device_note or self._device_note
            self._results[k] = result
            self._count_one()

    def _solve_together(self, group: list[int]) -> None:
        qps, settings = [self._qps[k] for k in group], self._settings
        if not qps:
            return
        first, began = data_of(qps[0]), now()
        if (device := self._lockstep_device(first, len(group))) is not None:
            size = max(1, int(MAX_TOGETHER // (first.n + first.m)))
            for k in range(0, len(group), size):
                self._in_lockstep(group[k : k + size], device)
        elif len(group) > 1 and is_small(first) and can_stack(settings, self._model):
            if (stack := stack_sharing_matrices([data_of(qp) for qp in qps])) is None:
                return
            for k, result in zip(group, stack_results(stack, qps, settings, self._model, began), strict=True):
                self._deliver(k, result)

    def _lockstep_device(self, first: Data, count: int) -> Any:
        """By default, members follow one another by the working-set method, unless each is worth a GPU by itself."""
        settings = self._settings
        if settings.soft is not None or settings.nearest or (settings.allows_working_set and is_small(first)):
            return None
        if squares_in(first):  # Its own session turns it into the QP that it is.
            return None
        return torch_device(settings, first.nnz * (1 if settings.allows_working_set else count))

    def _in_lockstep(self, members: list[int], device: Any) -> None:
        from l2qp.batch.lockstep import solve_together

        qps, settings = [self._qps[k] for k in members], self._settings
        Q, A = data_of(qps[0]).Q, data_of(qps[0]).A
        runs = [
            Run(data_of(qp)._replace(Q=Q, A=A), settings, Clock(settings.time_limit), qp.constant, qp.maximize)
            for qp in qps
        ]
        for place, status in solve_together(runs, lambda ready: predicted_starts(self._model, ready, device), device):
            if not needs_other_units(runs[place], status):  # Otherwise it is left to a session.
                self._deliver(members[place], runs[place].result(status))

    def _over_threads(self, members: list[int]) -> None:
        """Each thread has a fixed share, so the results do not depend on timing."""
        qps, settings = self._qps, self._settings
        small = [k for k in members if is_small(data_of(qps[k]))]  # Mostly time in Python, which threads cannot share.
        large = [k for k in members if not is_small(data_of(qps[k]))]
        count = 1 if settings.verbose else max(1, min(settings.thread_count, len(large)))
        settings = dataclasses.replace(settings, threads=1) if count > 1 else settings

        def work(thread: int, abandon: threading.Event) -> None:
            session = Session(settings, self._model, is_sequence=False, abandon=abandon)
            for k in (small if thread == 0 else []) + large[thread::count]:
                if not abandon.is_set():
                    self._deliver(k, session.solve(qps[k], now()))

        on_threads(count, work)


def _groups(qps: list[QP], members: list[int]) -> list[list[int]]:
    """Of those with equal Q, A and cones."""
    groups: list[list[int]] = []
    for k in members:
        data = data_of(qps[k])
        for group in reversed(groups[-RECENT_GROUPS:]):
            first = data_of(qps[group[0]])
            if same(data.A, first.A) and same(data.Q, first.Q) and same_cones(data.cones, first.cones):
                group.append(k)
                break
        else:
            groups.append([k])
    return groups
