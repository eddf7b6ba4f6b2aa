"""The one rule: the method with the lowest bid takes a turn, and all are asked again."""

import numpy as np

from l2qp.solver.plan.contender import SHORT_CUT, Contender, Rivals
from l2qp.solver.plan.interior import InteriorPointSteps
from l2qp.solver.plan.layers import LearnedLayers
from l2qp.solver.plan.pivoting import WorkingSet
from l2qp.solver.plan.short_cuts import ActiveSetSteps, FirstStart, LastSolution, OtherUnits, ShortCut
from l2qp.solver.plan.sifting import Sifting
from l2qp.solver.plan.steps import CoordinateSteps, FoldedSteps, PlainSteps
from l2qp.solver.result import Result, Status
from l2qp.solver.run.clock import Stop
from l2qp.solver.task import Task

# Of two equal bids, the first wins. A method knows only of the rivals that come before it.
METHODS: tuple[type[Contender], ...] = (
    LastSolution,
    LearnedLayers,
    WorkingSet,
    OtherUnits,
    FirstStart,
    ActiveSetSteps,
    FoldedSteps,
    CoordinateSteps,
    PlainSteps,
    InteriorPointSteps,
    Sifting,
)


class Contest:
    """A method is entered only once those before it have no short cut to offer, so a small re-solve meets just one."""

    def __init__(self, task: Task) -> None:
        self.task = task
        self.entered: Rivals = {}

    def lowest_bidder(self) -> Contender | None:
        task, entered, best, bidder = self.task, self.entered, None, None
        for kind in METHODS:
            if kind not in entered:
                entered[kind] = kind(task, entered.copy()) if kind.requires(task) else None
            if (contender := entered[kind]) and not contender.is_out and (bid := contender.bid()):
                if bid is SHORT_CUT:
                    return contender
                if best is None or bid < best:
                    best, bidder = bid, contender
        return bidder

    def run(self, until: type[Contender] | None = None) -> Result | None:
        """Until a method has a result or raises `Stop`, or it is the turn of `until`."""
        while bidder := self.lowest_bidder():
            if type(bidder) is until:
                return None
            if not bidder.works_without_run:
                self._give_turn(bidder)
            elif result := bidder.take_turn():
                return result
        self._stop(Status.NUMERICAL_ERROR)
        raise Stop(Status.NUMERICAL_ERROR)

    @np.errstate(all="ignore")  # Diverging iterates overflow, and the checks notice.
    def _give_turn(self, bidder: Contender) -> None:
        run, ledger, before = self.task.run, self.task.memory.ledger, self.task.run.work
        try:
            bidder.take_turn()
        except Stop as stop:
            if run.solved and not isinstance(bidder, ShortCut):
                ledger.finisher, ledger.finisher_work = type(bidder), bidder.spent + run.work - before
            self._stop(stop.status)
            raise
        bidder.spent += run.work - before

    def _stop(self, status: Status) -> None:
        if status != Status.OPTIMAL and self.task.leader:
            self.task.leader.offer_last()
