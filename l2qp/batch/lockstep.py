"""The solve loop for problems that share their matrices: one block of steps for all, then each one's own check."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import cast

import numpy as np
import torch

from l2qp import routes
from l2qp.jit import Vector
from l2qp.reduce.prepared import Prepared
from l2qp.solver.iterating.plain import Plain, prepare
from l2qp.solver.method import Merit, Method
from l2qp.solver.pdqp.primal_dual import PrimalDual
from l2qp.solver.pdqp.selection import schedule_for
from l2qp.solver.pdqp.torch.steps import TensorSteps
from l2qp.solver.plan.contest import Contest
from l2qp.solver.plan.steps import PlainSteps
from l2qp.solver.result import Status
from l2qp.solver.run.clock import Stop
from l2qp.solver.run.record import Run
from l2qp.solver.run.start import Start, cold_start
from l2qp.solver.task import Task

Offers = Callable[[list[tuple[Prepared, Run]]], list[list[Start]]]
Member = tuple[int, Task, Contest]


def solve_together(runs: list[Run], offers: Offers, device: torch.device) -> Iterator[tuple[int, Status]]:
    """Yield each run's index and status as it ends. `offers` is called once, for all."""
    ready: dict[int, tuple[Prepared, Run]] = {}
    prepared = None
    for k, run in enumerate(runs):
        try:
            with np.errstate(all="ignore"):
                ready[k] = (prepared := prepare(run, prepared)), run
        except Stop as stop:
            yield k, routes.conclude(run, stop.status)
    try:
        offered = offers(list(ready.values()))
    except Stop:  # The time is up, as each member will now find.
        offered = [[] for _ in ready]
    groups: dict[int, list[Member]] = defaultdict(list)  # Presolve may leave different matrices.
    for (k, (prepared, run)), starts in zip(ready.items(), offered, strict=True):
        try:
            contest = Contest(task := Task.around(run, prepared, starts))
            with np.errstate(all="ignore"):
                contest.run(until=PlainSteps)
                task.start()
            run.allowance()
            groups[id(prepared.analysis)].append((k, task, contest))
        except Stop as stop:
            yield k, routes.conclude(run, stop.status)
    for members in groups.values():
        yield from _advance(runs, members, device)


def _steps_of(contest: Contest) -> PlainSteps:
    return cast(PlainSteps, contest.entered[PlainSteps])


class Column(Method):
    """One member of a batch, as its own loop sees it."""

    def __init__(self, steps: PrimalDual, index: int) -> None:
        self.steps, self.index = steps, index
        self.name, self.speed, self.first_goal = steps.name, steps.speed, steps.first_goal

    def load(self, x: Vector, v: Vector) -> Merit:
        return self.steps.load_member(self.index, x, v)

    def advance(self) -> Merit:
        raise NotImplementedError("the members of a batch advance together")

    def point(self) -> tuple[Vector, Vector]:
        return self.steps.trial_point((self.index,))


def _advance(runs: list[Run], members: list[Member], device: torch.device) -> Iterator[tuple[int, Status]]:
    lead, plains = runs[members[0][0]], {k: Plain(task.prepare()) for k, task, _ in members}
    problem, metric = plains[members[0][0]].problem, plains[members[0][0]].metric(lead)

    def batch_of(chosen: Iterable[int]) -> PrimalDual:
        back_end = TensorSteps([plains[k].problem for k in chosen], metric, device, is_batch=True)
        weights = [runs[k].weight for k in chosen]
        return schedule_for(lead.settings, problem.matrices)(problem, metric, back_end, lead, weights)

    steps, active = batch_of(plains), {}
    colds = steps.load_all([cold_start(task.prepare()).point for _, task, _ in members])
    merits = steps.load_all([(start.x, -start.y) for start in (task.start() for _, task, _ in members)])
    for index, (k, _, contest) in enumerate(members):
        runs[k].device, column = str(device), Column(steps, index)
        active[k] = (
            contest,
            _steps_of(contest).begin(plains[k], column, merits[index].whole, colds[index].whole),
            column,
        )
    while active:
        count = max(1, min(steps.next_count(), *(runs[k].settings.max_iter - runs[k].iterations for k in active)))
        for k in active:
            runs[k].use(steps.name, "steps")
        merits, weights = steps.take_block(count), steps.mean_weights
        for k, (contest, loop, column) in list(active.items()):
            try:
                with np.errstate(all="ignore"):
                    column.weight, before = weights[column.index], runs[k].work
                    _steps_of(contest).act_on(loop.check(merits[column.index], steps.count_steps(runs[k], count)))
                    _steps_of(contest).spent += runs[k].work - before
                    contest.run(until=PlainSteps)
                    runs[k].allowance()
            except Stop as stop:
                loop.offer_last()
                del active[k]
                yield k, routes.conclude(runs[k], stop.status)
        if 0 < len(active) <= 0.75 * len(merits):  # The finished members are dropped once they are a quarter.
            steps, larger = batch_of(active), steps
            steps.take_members(larger, [column.index for *_, column in active.values()])
            for index, (*_, column) in enumerate(active.values()):
                column.steps, column.index = steps, index
