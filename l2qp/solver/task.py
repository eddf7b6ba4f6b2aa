"""One solve on its way through the methods. What only some of them need is made when the first one asks."""

import contextlib
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from l2qp.jit import Signs, Vector
from l2qp.jit.kernels import load_cached
from l2qp.linalg.sparse import same
from l2qp.optimality.stopping import is_refined
from l2qp.problem.data import Data, sharing
from l2qp.problem.qp import QP, wrap
from l2qp.reduce import survey
from l2qp.reduce.prepared import Prepared
from l2qp.solver import plain
from l2qp.solver.clock import Clock, Stop
from l2qp.solver.experience import Experience
from l2qp.solver.learned import Learned
from l2qp.solver.loop import Loop
from l2qp.solver.newton.finish import Finish
from l2qp.solver.once import once
from l2qp.solver.primal_weight import default_weight
from l2qp.solver.proofs.search import Proofs, check_sides
from l2qp.solver.rescaling import Rescaling
from l2qp.solver.result import Result, Status
from l2qp.solver.run import Run
from l2qp.solver.settings import Settings
from l2qp.solver.start import HANDED_ON, Point, Start, choose_start
from l2qp.solver.working_set.stream import Stream

if TYPE_CHECKING:
    from l2qp.reduce.folding.composite import Matrices
    from l2qp.reduce.folding.folding import Folding


@dataclass
class Bench:
    """What solves have worked out about the matrices. It serves later problems that have them, or their patterns."""

    prepared: Prepared | None = None  # The last problem that was presolved and scaled.
    part: Prepared | None = None  # The same for the smaller problem of sifting.
    matrices: "Matrices | None" = None  # Of the last problem that was folded.


@dataclass
class Carried:
    """What a session carries from one solve to the next. A solve on its own has none of it."""

    stream: Stream | None = None  # None if the working-set method is ruled out.
    predict: Callable[[Prepared, Run], list[Start]] | None = None  # None without a model.
    learned: Learned | None = None  # What the model has for folded problems.
    previous: Result | None = None
    solved: Data | None = None  # The problem of `previous`, unless the working-set method solved it.
    experience: Experience | None = None
    has_own_model: bool = False  # Whether `predict` was trained on problems like these.
    show: Callable[[Vector], Vector] = np.asarray  # Gives a callback the x of the problem that the caller posed.
    rescaling: Rescaling | None = None  # Of the last problem with cones.
    bench: Bench = field(default_factory=Bench)
    abandon: threading.Event | None = None  # Another thread sets it to end the solve.


class Task:
    """`began` is when the call began, and `given` is the caller's own start."""

    leader: Loop | None = None  # The loop that ran last.
    rescaling: Rescaling | None = None  # If its units may change.
    _run: Run | None = None
    _prepared: Prepared | None = None
    _offers: list[Start] | None = None

    def __init__(self, qp: QP, settings: Settings, began: float, carried: Carried, given: Point | None = None) -> None:
        self.qp, self.data, self.settings = qp, qp._data, settings
        self.began, self.carried, self.given = began, carried, given

    @staticmethod
    def around(run: Run, prepared: Prepared | None = None, offers: list[Start] | None = None) -> "Task":
        """For a caller that has made some of the parts itself."""
        task = Task(
            wrap(run.data),
            run.settings,
            run.clock.began,
            Carried(has_own_model=any(offer.near for offer in offers or ())),
        )
        task._run, task._prepared, task._offers = run, prepared, offers
        return task

    def with_last_units(self) -> "Task":
        """For a problem with cones, whose units may then change."""
        self.rescaling = self.carried.rescaling = Rescaling(self.data, self.carried.rescaling)
        return self.in_units(self.given and self.fold(self.given)) if self.rescaling.units else self

    def fold(self, point: Point) -> Point:
        """From the problem as it was posed."""
        return self.rescaling.units.fold(*point) if self.rescaling and self.rescaling.units else point

    def in_units(self, given: Point | None) -> "Task":
        """The same solve, with the same run, of the problem in the present units of its rescaling."""
        run, carried, rescaling = self.run, self.carried, self.rescaling
        assert rescaling and rescaling.units
        data, D, carried.bench.prepared = rescaling.data(), rescaling.units.D, self._prepared or carried.bench.prepared
        task = Task(wrap(data, self.qp.constant, self.qp.maximize), self.settings, self.began, carried, given)
        task._run, task.rescaling = run, rescaling
        run.replace_data(data, rescaling.evaluator(data))
        run.show, run.unit, run.widths = lambda x: carried.show(x / D), rescaling.units.objective, None
        return task

    @property
    def run(self) -> Run:
        if self._run is None:
            load_cached()  # Only small dense problems get by with a few kernels.
            last = self.carried.bench.prepared
            data = sharing(self.data, last.original) if last else self.data
            clock = Clock(self.settings.time_limit, self.began, self.carried.abandon)
            self._run = Run(data, self.settings, clock, self.qp.constant, self.qp.maximize)
            self._run.show = self.carried.show
        return self._run

    @once
    def experience(self) -> Experience:
        """It is begun anew unless the last problem had this shape."""
        carried = self.carried
        if carried.experience is None or (carried.previous and not self._fits(carried.previous)):
            carried.experience = Experience()
        return carried.experience

    @once
    def favorite(self) -> str:
        """The method that a model found best, or that finished the last solve if this one can start from there."""
        if self.carried.has_own_model and not self.given and self.first_start.smoothing:
            return "interior_point" if self.settled is None else "sifting"
        return self.experience.finisher if self.offered_previous else ""

    @property
    def settled(self) -> Signs | None:
        """As in `Start`, if the model knows that of problems of this shape."""
        settled = self.first_start.settled if self.carried.has_own_model and not self.given else None
        fits = settled is not None and len(settled) == self.data.n + self.data.m and not self.data.has_cones
        return settled if fits else None

    @property
    def has_near_start(self) -> bool:
        return bool(self.given or self.offered_previous or self.carried.has_own_model)

    def forget_start(self) -> None:
        """This problem has turned out not to be much like the last."""
        self.favorite = ""
        self.experience.previous_starts.note_failure()

    def is_trusted(self, name: str, spent: float) -> bool:
        """The favourite goes first, until it has spent what it took the last time."""
        return name == self.favorite and spent <= self.experience.work

    @once
    def may_fold(self) -> bool:
        """Not a fit with few inequalities, whose answer Newton steps make exact."""
        data, is_wanted = self.data, self.settings.method != "interior_point"
        return is_wanted and survey.size_of(data) >= survey.LARGE and not is_refined(data) and survey.may_fold(data)

    @once
    def is_coupled(self) -> bool:
        return survey.size_of(self.data) >= survey.LARGE and (
            survey.is_coupled(self.data) or survey.is_chain(self.data)
        )

    @property
    def presolved(self) -> Prepared:
        return self._prepare(self.run)

    @property
    def prepared(self) -> Prepared:
        prepared = self.presolved
        if not prepared.scaled.n:  # Presolve fixed every variable, so there is nothing left to improve.
            raise Stop(Status.OPTIMAL if self.first_start and self.run.solved else Status.NUMERICAL_ERROR)
        return prepared

    @once
    def proofs(self) -> Proofs:
        return Proofs(self.prepared, self.run)

    @once
    def finish(self) -> Finish:
        return Finish(self.prepared, self.run, lambda x, y: self.proofs.try_rays(x, y, x), rescaling=self.rescaling)

    @once
    def first_start(self) -> Start:
        """The best on offer for the scaled problem. Choosing it may show that it is a solution."""
        prepared = self._prepare(self.run)
        given = self.given and [Start("user", *prepared.to_scaled(*self.given), near=True, eager=True)]
        return choose_start(prepared, self.run, given or self._other_starts(prepared))

    def start(self) -> Start:
        """The best point so far, for the scaled problem. If it is a solution, the solve ends."""
        run, prepared = self.run, self.prepared
        if last := self.leader and self.leader.offer_last():
            start = Start(HANDED_ON, *prepared.to_scaled(last.x, last.y))
            if "first_start" not in vars(self):  # The weight is still that of the folded problem.
                run.weight = run.settings.primal_weight or default_weight(prepared.scaled)
        else:
            start = self.first_start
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
        if self.carried.has_own_model and self.first_start.kind == "model":
            return {"model": self.prepared.to_original(*self.first_start.point)}
        return {"previous": (previous.x, previous.y)} if (previous := self.offered_previous) else {}

    @once
    def folding(self) -> "Folding":
        from l2qp.reduce.folding.composite import Matrices
        from l2qp.reduce.folding.folding import Folding

        run, bench = self.run, self.carried.bench
        check_sides(run)
        if not (bench.matrices and same(bench.matrices.Q, run.data.Q) and same(bench.matrices.A, run.data.A)):
            bench.matrices = Matrices(run.data.Q, run.data.A)
        return Folding(run.data, bench.matrices, run.tick)

    @property
    def previous(self) -> Result | None:
        """The last result, if it can serve as a start."""
        last = self.carried.previous
        return last if last and last.certificate is None and self._fits(last) else None

    @once
    def offered_previous(self) -> Result | None:
        return None if self.previous is None or self.experience.previous_starts.skips_turn() else self.previous

    def _fits(self, result: Result) -> bool:
        return (len(result.x), len(result.y)) == (self.data.n, self.data.m)

    def _prepare(self, run: Run) -> Prepared:
        if self._prepared is None:
            self._prepared = plain.prepare(run, self.carried.bench.prepared)
        return self._prepared

    def _other_starts(self, prepared: Prepared) -> list[Start]:
        """The model's prediction and the previous solution."""
        if self._offers is None:
            predict = self.carried.predict
            self._offers = predict(prepared, self.run) if predict else []
            if previous := self.offered_previous:
                point = prepared.to_scaled(previous.x, previous.y)
                self._offers.append(Start("previous", *point, previous.primal_weight, near=True, eager=True))
        return self._offers

    @np.errstate(all="ignore")
    def is_best_start(self, point: Point) -> bool:
        """Whether it measures better than zero, the model's prediction and the previous solution."""
        with contextlib.suppress(Stop):
            check_sides(self.run)
            trial = Run(self.run.data, self.settings.unwatched(), self.run.clock)
            prepared = self._prepare(trial)
            offer = Start("offered", *prepared.to_scaled(*point))
            return choose_start(prepared, trial, [offer, *self._other_starts(prepared)]) is offer
        return False

    def result(self, status: Status) -> Result:
        """After a time limit, a factorisation may still be running on what was prepared, so that is not kept."""
        bench = self.carried.bench
        bench.prepared = self._prepared or bench.prepared
        if status == Status.TIME_LIMIT:
            bench.prepared = bench.part = None
        if status == Status.OPTIMAL:
            self.experience.note_solution(self.run)
        return self.run.result(status)
