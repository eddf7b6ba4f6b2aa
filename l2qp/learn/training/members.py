"""Reading a family into memory, splitting it, and grouping it into batches."""

import contextlib
import functools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import torch

from l2qp.distributed import Ranks
from l2qp.errors import ProblemError
from l2qp.learn.batch import Batch
from l2qp.learn.model import prepare_next
from l2qp.learn.pattern import Pattern
from l2qp.learn.predictor import frame_for
from l2qp.problem.data import Data, sharing
from l2qp.problem.qp import QP, data_of, wrap
from l2qp.reduce.prepared import Prepared
from l2qp.solver.run.clock import Stop

MAX_MEMBERS = 2000  # An endless generator is read this far.
MAX_BYTES = 3e9
BYTES_PER_NONZERO, BYTES_PER_ENTRY = 48, 300  # A member's copies: as given, scaled, and in its batches.
LEAST_MEMBERS = 3  # One each to train, validate and report on; they are read even if that takes long.
MAX_HELD_OUT = 50
MAX_BATCH = 32


Member = TypeVar("Member")


class Split(NamedTuple, Generic[Member]):
    training: list[Member]
    validation: list[Member]
    test: list[Member]


def read_data(problems: Iterable[QP], late: Callable[[], bool]) -> list[Data]:
    """Until they, the memory allowance or the time run out."""
    members, size = list[Data](), 0.0
    for qp in problems:
        members.append(data := sharing(data_of(qp), members[-1]) if members else data_of(qp))
        is_shared = len(members) > 1 and data.Q is members[-2].Q and data.A is members[-2].A
        size += BYTES_PER_NONZERO * data.nnz / (MAX_BATCH if is_shared else 1) + BYTES_PER_ENTRY * (data.n + data.m)
        if len(members) >= MAX_MEMBERS or (len(members) >= LEAST_MEMBERS and (size > MAX_BYTES or late())):
            break
    if not members:
        raise ProblemError("there are no problems to train on: the iterable is empty")
    return members


def prepare_each(
    members: Iterable[Data], earlier: list[Prepared], late: Callable[[], bool] = lambda: False
) -> list[Prepared]:
    """Presolved and scaled. One that is plainly infeasible, or has all its variables fixed, has nothing to teach."""
    prepared: list[Prepared] = []
    for data in members:
        with contextlib.suppress(Stop):
            if (member := prepare_next(wrap(data), prepared or earlier)).scaled.n:
                prepared.append(member)
        if len(prepared) >= LEAST_MEMBERS and late():
            break
    return prepared


def prepare_all(members: Split[Data], late: Callable[[], bool]) -> Split[Prepared]:
    """Those for the report are left out."""
    validation = prepare_each(members.validation, [], late)
    training = prepare_each(members.training, validation, late)
    if not (training or validation):
        raise ProblemError("there are no problems to train on: each is infeasible, or has all its variables fixed")
    return Split(training or validation, validation or training[:1], [])


def split(members: list[Member], share: float, rng: np.random.Generator) -> Split[Member]:
    """Hold out a share for validation, and as many again for the report. A lone member validates itself."""
    members = [members[k] for k in rng.permutation(len(members))]
    if len(members) < LEAST_MEMBERS:
        return Split(members[:1], members[-1:], [])
    held = min(math.ceil(share * len(members)), MAX_HELD_OUT, len(members) // 3)
    return Split(members[2 * held :], members[:held], members[held : 2 * held])


class Share:
    """This process's part of a batch. It is built on first use."""

    def __init__(
        self,
        group: list[Prepared],
        pattern: Pattern | None,
        device: torch.device,
        ranks: Ranks,
        labels: dict[int, np.ndarray] | None = None,
    ) -> None:
        self._members, self._pattern, self._device = group[ranks.rank :: ranks.size], pattern, device
        self._labels = [labels[id(member)] for member in self._members] if labels else None
        self.weight = len(self._members) / len(group)

    @functools.cached_property
    def batch(self) -> Batch:
        codes = [self._pattern.code(member) for member in self._members] if self._pattern else None
        return Batch(
            [(member, frame_for(member, self._pattern)) for member in self._members],
            self._device,
            codes=codes,
            labels=self._labels,
        )


def make_groups(members: list[Prepared], work: float, size: int | None, least: int) -> list[list[Prepared]]:
    """Members of one shape, in groups of `size`, or else of at least `least` that cost about `work`."""
    by_shape = defaultdict(list)
    for member in members:
        by_shape[member.scaled.n, member.scaled.m, member.scaled.cones.tobytes()].append(member)
    groups = []
    for (n, m, _), alike in by_shape.items():
        count = size or max(least, min(int(work // (alike[0].scaled.nnz + 30 * (n + m))), MAX_BATCH, len(alike) // 4))
        groups += [alike[k : k + count] for k in range(0, len(alike), count)]
    return groups
