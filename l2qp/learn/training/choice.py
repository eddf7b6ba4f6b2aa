"""Which training a family gets. That depends on the method that solves its first member."""

import dataclasses
import itertools
import math
from collections.abc import Iterable, Iterator

from l2qp import routes
from l2qp.jit.kernels import now
from l2qp.learn.training.base import Training
from l2qp.learn.training.descent import load_optimizer
from l2qp.learn.training.plan import Plan
from l2qp.learn.training.trainer import ScaledTraining
from l2qp.learn.training.trials import MAX_ITERATIONS
from l2qp.problem.qp import QP
from l2qp.solver.task import Carried, Task

FIRST_SOLVE = 0.1  # Of the time limit.


def training_for(plan: Plan, problems: Iterable[QP]) -> tuple[Training, Iterator[QP]]:
    """Also all the problems again."""
    load_optimizer()
    began, problems = now(), iter(problems)
    first = list(itertools.islice(problems, 1))
    is_folded = bool(first) and plan.ranks.leads and _ends_folded(first[0], plan)
    kind: type[Training] = ScaledTraining
    if plan.ranks.agree(is_folded):
        from l2qp.learn.training.folded.trainer import FoldedTraining

        kind = FoldedTraining
    return kind(plan, began), itertools.chain(first, problems)


def _ends_folded(qp: QP, plan: Plan) -> bool:
    limit = FIRST_SOLVE * plan.time_limit if plan.time_limit < math.inf else None
    settings = dataclasses.replace(
        plan.settings, time_limit=limit, max_iter=MAX_ITERATIONS, device="cpu", verbose=False
    )
    return routes.ends_folded(Task(qp, settings, now(), Carried()))
