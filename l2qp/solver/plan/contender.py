"""What a method tells the contest: what it requires of a problem, and what it expects to cost."""

import enum
import math
from abc import ABC, abstractmethod
from typing import NamedTuple, TypeVar

from l2qp.solver.result import Result
from l2qp.solver.task import Task

Kind = TypeVar("Kind", bound="Contender")
Rivals = dict[type, "Contender | None"]  # By their classes. None for one whose requirements are not met.


class Priority(enum.IntEnum):
    """The lowest goes first, whatever the others expect to cost."""

    SHORT_CUT = 0  # It is likely to end the solve at once, and else gives way at a bounded cost.
    NAMED = 1  # The options ask for it.
    PROVEN = 2  # It finished the last solve, or did best in a model's validation.
    SUITED = 3  # The problem's shape suits it far better than the others.
    BY_COST = 4


class Bid(NamedTuple):
    priority: Priority
    work: float = 0.0  # What it expects to have left, in sparse multiply-adds.


SHORT_CUT = Bid(Priority.SHORT_CUT)


class Contender(ABC):
    """It goes on from the best point so far, whichever method found that."""

    spent = 0.0
    is_out = False
    works_without_run = False  # Then it counts its own work, and makes its own result.

    def __init__(self, task: Task, rivals: Rivals) -> None:
        self.task, self._rivals = task, rivals

    @staticmethod
    def requires(task: Task) -> bool:
        """Whether it can take part in this solve. Like `bid`, this changes nothing."""
        return True

    @abstractmethod
    def bid(self) -> Bid | None:
        """None if it has nothing to offer for now."""

    @abstractmethod
    def take_turn(self) -> Result | None:
        """Do some of that work. A solution, a proof or a limit raises `Stop`."""

    def rival(self, kind: type[Kind]) -> Kind | None:
        found = self._rivals.get(kind)
        return found if isinstance(found, kind) else None

    def next_best_work(self) -> float:
        """The least that any of its rivals expects."""
        bids = (other.bid() for other in self._rivals.values() if other and not other.is_out)
        return min((bid.work for bid in bids if bid), default=math.inf)

    @property
    def is_proven(self) -> bool:
        """Whether it finished the last solve, and this one can start from there."""
        task = self.task
        if task.first_start and task.first_start.smoothing:  # A model has said how its start is to be taken up.
            return False
        return task.memory.ledger.finisher is type(self) and task.trusts_start and task.previous is not None
