"""The solve loop for problems that share their matrices: one block of steps for all, then each one's own check."""

from collections import defaultdict
from collections.abc import Callable, Iterator

import numpy as np
import torch

from l2qp import routes
from l2qp.reduce.prepared import Prepared
from l2qp.solver import loop
from l2qp.solver.clock import Stop
from l2qp.solver.first_order.iterates import BLOCK
from l2qp.solver.first_order.methods import Halpern, Method, Pdqp
from l2qp.solver.first_order.selection import halpern_bounds, method_name
from l2qp.solver.first_order.torch.batch import HalpernBatch, PdqpBatch
from l2qp.solver.result import Status
from l2qp.solver.run import Run
from l2qp.solver.start import Start
from l2qp.solver.task import Scaled, Task

Offers = Callable[[list[tuple[Prepared, Run]]], list[list[Start]]]
Member = tuple[int, Scaled]


def solve_together(runs: list[Run], offers: Offers, device: torch.device) -> Iterator[tuple[int, Status]]:
    """Yield each run's index and status as it ends. `offers` is called once, for all."""
    ready: dict[int, tuple[Prepared, Run]] = {}
    prepared = None
    for k, run in enumerate(runs):
        try:
            with np.errstate(all="ignore"):
                ready[k] = (prepared := loop.prepare(run, prepared)), run
        except Stop as stop:
            yield k, routes.conclude(run, stop.status)
    try:
        offered = offers(list(ready.values()))
    except Stop:  # The time is up, as each member will now find.
        offered = [[] for _ in ready]
    groups: dict[int, list[Member]] = defaultdict(list)  # Presolve may leave different matrices.
    for (k, (prepared, run)), starts in zip(ready.items(), offered, strict=True):
        try:
            routes.follow(task := Task.around(run, prepared, starts), routes.BEFORE_STEPS)
            run.allowance()
            groups[id(prepared.memory)].append((k, task.scaled))
        except Stop as stop:
            yield k, routes.conclude(run, stop.status)
    for members in groups.values():
        yield from _advance(runs, members, device)


def _advance(runs: list[Run], members: list[Member], device: torch.device) -> Iterator[tuple[int, Status]]:
    problems = [scaled.prepared for _, scaled in members]
    norms, halpern = problems[0].norms(), method_name(runs[0].settings, problems[0].scaled) == "halpern"
    batch = HalpernBatch(problems, device, halpern_bounds(norms)) if halpern else PdqpBatch(problems, device)
    active = {}
    for (k, (prepared, start, finish)), column in zip(members, batch.columns, strict=True):
        method: Method = Halpern(column, runs[k].weight) if halpern else Pdqp(column, norms, runs[k].weight)
        method.load(start.x, start.y)
        active[k] = loop.Steps(prepared, runs[k], method, finish)
    while active:
        count = max(1, min(BLOCK, *(steps.run.settings.max_iter - steps.run.iterations for steps in active.values())))
        for steps in active.values():
            steps.advance(count)  # A column only notes what it is asked for.
        batch.advance(count)
        for k, steps in list(active.items()):
            try:
                with np.errstate(all="ignore"):
                    steps.check()
                    steps.run.allowance()
            except Stop as stop:
                steps.offer_best()
                del active[k]
                yield k, routes.conclude(steps.run, stop.status)
        batch.keep_only([steps.method.iterates for steps in active.values()])
