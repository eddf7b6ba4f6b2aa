"""A batch by the layers of a model that has learned a metric. Members that fall behind go on in a session."""

import math
import threading
from collections.abc import Callable, Iterator

import numpy as np

from l2qp.jit.kernels import now
from l2qp.linalg.meter import Unlimited
from l2qp.problem.data import Data
from l2qp.problem.qp import QP
from l2qp.session import Session
from l2qp.solver.metric.batch import repeat_layers
from l2qp.solver.metric.family import LearnedMetric, Network
from l2qp.solver.metric.problems import Problems
from l2qp.solver.newton.policy import CLOSE
from l2qp.solver.result import Result, Status
from l2qp.solver.run.rescaling import needs_other_units
from l2qp.solver.settings import Settings


def network_for(metric: LearnedMetric | None, settings: Settings, first: Data, members: int) -> Network | None:
    """None unless the layers serve a batch of so many problems like this one."""
    is_plain = settings.soft is None and not (settings.nearest or settings.verbose)
    if metric and is_plain and metric.serves(first, settings, members):
        return metric.network(settings, Unlimited(), members)
    return None


def chunk_size(network: Network) -> int:
    """A power of two, which a GPU takes without padding."""
    system = network.system
    return 1 << (max(system.most_entries // (system.n + system.m), 1).bit_length() - 1)


def solve_by_layers(
    network: Network, problems: Problems, qp_of: Callable[[int], QP], session: Session, abandon: threading.Event
) -> Iterator[tuple[int, Result]]:
    """Yields each member's number and result, in any order. `qp_of` was last asked for that member."""
    assert session.metric
    settings, began, behind = session.settings, now(), []
    deadline = began + (math.inf if settings.time_limit is None else settings.time_limit)
    with np.errstate(all="ignore"):
        layers = network.layers(problems)
    most = session.metric.most_layers(settings)
    for dropped in repeat_layers(layers, qp_of, settings, most, lambda: now() >= deadline or abandon.is_set()):
        if dropped.run and not needs_other_units(dropped.run, Status.OPTIMAL):
            yield dropped.member, dropped.run.result(Status.OPTIMAL)
        else:
            behind.append((dropped, now() - began))
    for (k, taken, error, point, _), seconds in behind:
        if abandon.is_set():
            return
        is_last = math.isfinite(error) and (taken >= settings.max_iter or began + seconds >= deadline)
        is_kept = (error < CLOSE or is_last) and qp_of(k).m == len(point[1])
        yield k, session.go_on_after_layers(qp_of(k), point if is_kept else None, taken, seconds)
