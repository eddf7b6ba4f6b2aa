"""The one rule for handing over: the method that expects the least work takes a turn, and all are asked again.

Work is counted in sparse multiply-adds, never timed, so a problem always takes the same way.
"""

import math
from abc import ABC, abstractmethod

from l2qp.solver.clock import Stop
from l2qp.solver.experience import Experience
from l2qp.solver.result import Status
from l2qp.solver.run import Run


class Contender(ABC):
    """It goes on from the best point so far, whichever method found that."""

    name: str
    spent = 0.0

    @abstractmethod
    def expected_work(self) -> float:
        """What it has left to do. Infinite if it cannot go on."""

    @abstractmethod
    def take_turn(self) -> None:
        """Do some of that. A solution, a proof or a limit raises `Stop`."""


def run_cheapest(contenders: list[Contender], run: Run, experience: Experience, until: Contender | None = None) -> None:
    """Returns only when it is the turn of `until`. Of two that expect the same work, the first goes."""
    while True:
        expected = [contender.expected_work() for contender in contenders]
        if (least := min(expected)) == math.inf:
            raise Stop(Status.NUMERICAL_ERROR)
        if (cheapest := contenders[expected.index(least)]) is until:
            return
        before = run.work
        try:
            cheapest.take_turn()
        except Stop:
            if run.solved:
                experience.finisher, experience.work = cheapest.name, cheapest.spent + run.work - before
            raise
        cheapest.spent += run.work - before
