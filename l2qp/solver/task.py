"""One solve on its way through the methods. What only some of them need is made when the first one asks."""

import contextlib
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from l2qp.jit import Vector
from l2qp.jit.kernels import load_cached
from l2qp.linalg.sparse import same
from l2qp.optimality.stopping import count_inequalities, is_refined
from l2qp.problem.data import Data, sharing
from l2qp.problem.qp import QP, wrap
from l2qp.reduce import survey
from l2qp.reduce.prepared import Prepared
from l2qp.solver.iterating import plain
from l2qp.solver.iterating.bounded import Bounded
from l2qp.solver.iterating.loop import Loop
from l2qp.solver.learned import Learned
from l2qp.solver.ledger import Account
from l2qp.solver.memory import Memory
from l2qp.solver.newton.finish import Finish
from l2qp.solver.once import once
from l2qp.solver.primal_weight import default_weight
from l2qp.solver.proofs.search import Proofs, check_sides
from l2qp.solver.result import Result, Status
from l2qp.solver.run.clock import Clock, Stop
from l2qp.solver.run.record import Run
from l2qp.solver.run.rescaling import Rescaling
from l2qp.solver.run.start import HANDED_ON, Point, Start, choose_start
from l2qp.solver.settings import Settings
from l2qp.solver.working_set.engine import Engine

if TYPE_CHECKING:
    from l2qp.reduce.folding.folding import Folding
    from l2qp.solver.metric.family import LearnedMetric

LOOKING_WORK = 3e5  # What Python spends on finding out that a start is of no use.


@dataclass
class Context:
    """What a session gives each of its solves. The five after `may_pivot` come from its model."""

    memory: Memory = field(default_factory=Memory)
    may_pivot: bool = False  # Whether the working-set method may take part.
    predict: Callable[[Prepared, Run], list[Start]] | None = None
    has_own_model: bool = False  # Whether `predict` was trained on problems like these.
    learned: Learned | None = None  # For folded problems.
    metric: "LearnedMetric | None" = None
    trained_engine: Callable[[Data, Settings, float], Engine | None] | None = None  # Also given when the solve began.
    show: Callable[[Vector], Vector] = np.asarray  # Gives a callback the x of the problem that the caller posed.
    abandon: threading.Event | None = None  # Another thread sets it to end the solve.


class Task:
    """`began` is when the call began, and `given` is the caller's own start.

    Its properties only tell. What can end the solve, by raising `Stop`, is a method.
    """

    leader: Loop | None = None  # The loop that ran last.
    rescaling: Rescaling | None = None  # If its units may change.
    first_start: Start | None = None  # Once it has been chosen.
    trusts_start = True
    _run: Run | None = None
    _prepared: Prepared | None = None
    _offers: list[Start] | None = None

    def __init__(
        self, qp: QP, settings: Settings, began: float, context: Context | None = None, given: Point | None = None
    ) -> None:
        self.qp, self.settings, self.began, self.given = qp, settings, began, given
        self.context = context = context or Context()
        self.memory, self.data = context.memory, qp._data
        self.failures: dict[Account, float] = {}  # The work of the short cuts that were tried in vain.

    @staticmethod
    def around(run: Run, prepared: Prepared | None = None, offers: list[Start] | None = None) -> "Task":
        """For a caller that has made some of the parts itself."""
        context = Context(has_own_model=any(offer.near for offer in offers or ()))
        task = Task(wrap(run.data), run.settings, run.clock.began, context)
        task._run, task._prepared, task._offers = run, prepared, offers
        return task

    def with_last_units(self) -> "Task":
        """For a problem with cones, whose units may then change."""
        self.rescaling = self.memory.rescaling = Rescaling(self.data, self.memory.rescaling)
        return self.in_units(self.given and self.fold(self.given)) if self.rescaling.units else self

    def fold(self, point: Point) -> Point:
        """From the problem as it was posed."""
        return self.rescaling.units.fold(*point) if self.rescaling and self.rescaling.units else point

    def in_units(self, given: Point | None) -> "Task":
        """The same solve, with the same run, of the problem in the present units of its rescaling."""
        run, context, rescaling, setup = self.run, self.context, self.rescaling, self.memory.setup
        assert rescaling and rescaling.units
        data, D, setup.prepared = rescaling.data(), rescaling.units.D, self._prepared or setup.prepared
        task = Task(wrap(data, self.qp.constant, self.qp.maximize), self.settings, self.began, context, given)
        task._run, task.rescaling = run, rescaling
        run.replace_data(data, rescaling.evaluator(data))
        run.show, run.unit, run.widths = lambda x: context.show(x / D), rescaling.units.objective, None
        return task

    @property
    def run(self) -> Run:
        if self._run is None:
            load_cached()  # Only small dense problems get by with a few kernels.
            last = self.memory.setup.prepared  # It may be a model's, which the memory has not seen.
            data = sharing(self.data, last.original) if last else self.data
            clock = Clock(self.settings.time_limit, self.began, self.context.abandon)
            self._run = Run(data, self.settings, clock, self.qp.constant, self.qp.maximize)
            self._run.show = self.context.show
        return self._run

    @property
    def previous(self) -> Result | None:
        """The last result, unless it has no point, or starting from there has not paid on this stream."""
        memory = self.memory
        if memory.last and memory.is_sequence and memory.ledger.last_solution.is_open:
            return memory.last.result if memory.last.result.certificate is None else None
        return None

    def drop_start(self) -> None:
        """This problem has turned out not to be much like the last."""
        self.trusts_start = False
        if self.previous and not self.given:
            self.failures[self.memory.ledger.last_solution] = LOOKING_WORK

    @property
    def has_taken_steps(self) -> bool:
        return self._run is not None and self._run.iterations > 0

    @property
    def has_near_start(self) -> bool:
        return bool(self.given or self.previous or self.context.has_own_model)

    @once
    def may_fold(self) -> bool:
        """Not a fit with few inequalities that is cheap to factor, as Newton steps then make its answer exact."""
        data, is_wanted = self.data, self.settings.method != "interior_point"
        is_large = is_wanted and survey.size_of(data) >= survey.LARGE and not self.is_dense
        if is_large and is_refined(data):
            is_large = count_inequalities(data) > 0 and survey.fills_in(data)
        return is_large and survey.may_fold(data)

    @once
    def is_dense(self) -> bool:
        """Then it begins with coordinate descent, on the data as it is."""
        return self.settings.chooses_method and survey.is_dense(self.data)

    @once
    def bounded(self) -> Bounded:
        """Of a task whose sides have been checked."""
        return Bounded(self.run.data)

    @once
    def is_coupled(self) -> bool:
        return survey.size_of(self.data) >= survey.LARGE and (
            survey.is_coupled(self.data) or survey.is_chain(self.data)
        )

    def presolve(self, run: Run | None = None) -> Prepared:
        """And scale. That may prove the problem infeasible."""
        if self._prepared is None:
            self._prepared = plain.prepare(run or self.run, self.memory.setup.prepared)
        return self._prepared

    def prepare(self) -> Prepared:
        """For a method that needs variables to work on. If presolve has fixed them all, the solve ends."""
        if not (prepared := self.presolve()).scaled.n:
            self.choose_start()
            raise Stop(Status.OPTIMAL if self.run.solved else Status.NUMERICAL_ERROR)
        return prepared

    @once
    def proofs(self) -> Proofs:
        """Of a task that is prepared, as is the finish."""
        assert self._prepared
        return Proofs(self._prepared, self.run)

    @once
    def finish(self) -> Finish:
        assert self._prepared
        return Finish(self._prepared, self.run, lambda x, y: self.proofs.try_rays(x, y, x), rescaling=self.rescaling)

    def choose_start(self) -> Start:
        """The best on offer for the scaled problem."""
        if self.first_start is None:
            prepared = self.presolve()
            given = self.given and [Start("user", *prepared.to_scaled(*self.given), near=True, eager=True)]
            self.first_start = choose_start(prepared, self.run, given or self._other_starts(prepared))
        return self.first_start

    def start(self) -> Start:
        """The best point so far, for the scaled problem. If it is a solution, the solve ends."""
        run, prepared = self.run, self.prepare()
        if last := self.leader and self.leader.offer_last():
            start = Start(HANDED_ON, *prepared.to_scaled(last.x, last.y))
            if self.first_start is None:  # The weight is still that of the folded problem.
                run.weight = run.settings.primal_weight or default_weight(prepared.scaled)
        else:
            start = self.choose_start()
        if run.solved and self.settings.polish:
            self.finish.refine(start.point, run.weight)
        run.stop_if_solved()
        return start

    def offers(self) -> dict[str, Point]:
        """Points of the original problem, for a method that has a measure of its own to choose by."""
        if last := self.leader and self.leader.offer_last():
            return {HANDED_ON: (last.x, last.y)}
        if self.given:
            return {"user": self.given}
        if self.context.has_own_model and (start := self.choose_start()).kind == "model":
            return {"model": self.presolve().to_original(*start.point)}
        return {"previous": (previous.x, previous.y)} if (previous := self.previous) else {}

    def fold_problem(self) -> "Folding":
        from l2qp.reduce.folding.composite import Matrices
        from l2qp.reduce.folding.folding import Folding

        run, setup = self.run, self.memory.setup
        check_sides(run)
        if not (setup.matrices and same(setup.matrices.Q, run.data.Q) and same(setup.matrices.A, run.data.A)):
            setup.matrices = Matrices(run.data.Q, run.data.A)
        return Folding(run.data, setup.matrices, run.tick)

    def _other_starts(self, prepared: Prepared) -> list[Start]:
        """The model's prediction and the previous solution."""
        if self._offers is None:
            predict = self.context.predict
            self._offers = predict(prepared, self.run) if predict else []
            if previous := self.previous:
                point = prepared.to_scaled(previous.x, previous.y)
                self._offers.append(Start("previous", *point, previous.primal_weight, near=True, eager=True))
        return self._offers

    @np.errstate(all="ignore")
    def is_best_start(self, point: Point) -> bool:
        """Whether it measures better than zero, the model's prediction and the previous solution."""
        with contextlib.suppress(Stop):
            check_sides(self.run)
            trial = Run(self.run.data, self.settings.unwatched(), self.run.clock)
            prepared = self.presolve(trial)
            offer = Start("offered", *prepared.to_scaled(*point))
            return choose_start(prepared, trial, [offer, *self._other_starts(prepared)]) is offer
        return False

    def result(self, status: Status) -> Result:
        """After a time limit, a factorisation may still be running on what was prepared, so that is not kept."""
        setup = self.memory.setup
        setup.prepared = self._prepared or setup.prepared
        if status == Status.TIME_LIMIT:
            setup.prepared = setup.part = None
        if status == Status.OPTIMAL:  # Where no method finds a solution, none is to blame.
            self.memory.ledger.note_solve(self.run, self.failures)
        return self.run.result(status)
