"""The trainer. It tries each part that suits the family in turn, and keeps those that save work on held-out members."""

import contextlib
import dataclasses
import math
from collections.abc import Iterable

import numpy as np
import torch

from l2qp import routes
from l2qp.jit.kernels import now
from l2qp.learn.training.base import Training
from l2qp.learn.training.parts.active_sets import ActiveSetPart
from l2qp.learn.training.parts.metric import MetricPart
from l2qp.learn.training.parts.network import NetworkPart
from l2qp.learn.training.trials import MAX_ITERATIONS
from l2qp.machine.devices import without_autocast
from l2qp.problem.qp import QP, wrap
from l2qp.solver.learned import Learned
from l2qp.solver.run.clock import Stop
from l2qp.solver.task import Task

FIRST_SOLVE = 0.1  # Of the time limit.
# If the mean of the solutions leaves a folded solve no more than this share of its work, a start is what it needs.
ALIKE = 0.75


def train(training: Training, problems: Iterable[QP]) -> None:
    """Afterwards, or after an interruption, `training` holds the best model."""
    ranks = training.plan.ranks
    with torch.inference_mode(False), torch.enable_grad(), without_autocast(), training.showing_progress():
        training.read(problems)
        is_folded = ranks.agree(ranks.leads and _ends_folded(training))
        if ranks.agree(ranks.leads and MetricPart(training).train()):
            training.has_model = True
            return
        if is_folded and not ranks.agree(ranks.leads and _train_folded_parts(training)):
            training.has_model = True
            return
        active_sets = ActiveSetPart(training)
        if not is_folded:
            active_sets.train()
        NetworkPart(training, active_sets).train()


def _ends_folded(training: Training) -> bool:
    plan = training.plan
    limit = FIRST_SOLVE * plan.time_limit if plan.time_limit < math.inf else None
    settings = dataclasses.replace(
        plan.settings, time_limit=limit, max_iter=MAX_ITERATIONS, device="cpu", verbose=False
    )
    return routes.ends_folded(Task(wrap(training.members.training[0]), settings, now()))


def _train_folded_parts(training: Training) -> bool:
    """The leader does it alone, as nearly all is compiled code on the CPU. Returns whether the network is to follow."""
    from l2qp.learn.training.parts.cases import Cases  # These load the kernels of folded problems.
    from l2qp.learn.training.parts.directions import train_directions
    from l2qp.learn.training.parts.weights import train_weights

    training.learned = Learned()
    training.begin_saving()
    with np.errstate(all="ignore"), contextlib.suppress(Stop):  # The time is up.
        if not (cases := Cases(training)).are_solved:
            return False
        cases.try_given_model()
        if cases.share_active_sets():
            ActiveSetPart(training).train()
        if training.plan.specialize and not training.active_sets and cases.work_from_the_mean() < ALIKE:
            training.learned = None
            return True
        train_directions(training, cases)
        train_weights(training, cases)
    return False
