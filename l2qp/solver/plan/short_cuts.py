"""What is tried once before the longer methods, as it may end the solve at little cost."""

from abc import abstractmethod

from l2qp.optimality.measure import NEARLY_EXACT
from l2qp.optimality.stopping import is_refined
from l2qp.problem.projections import clamp
from l2qp.solver.plan.changes import distance
from l2qp.solver.plan.contender import SHORT_CUT, Bid, Contender
from l2qp.solver.plan.interior import InteriorPointSteps
from l2qp.solver.plan.steps import PlainSteps
from l2qp.solver.proofs.search import check_sides
from l2qp.solver.result import Status
from l2qp.solver.run.clock import Stop
from l2qp.solver.task import Task

UNCHANGED = 1e-3  # Data that has moved by more than this share is not expected to keep its solution.


class ShortCut(Contender):
    def bid(self) -> Bid | None:
        return SHORT_CUT

    def take_turn(self) -> None:
        self.is_out = True
        self._attempt()

    @abstractmethod
    def _attempt(self) -> None: ...


class LastSolution(ShortCut):
    """It may still hold. Where the working-set method found it, that method checks it itself, and faster."""

    @staticmethod
    def requires(task: Task) -> bool:
        last = task.memory.last
        if last is None or last.by_working_set or task.given or not (last.is_optimal and task.memory.is_sequence):
            return False
        return distance(task.data, last.data) <= UNCHANGED

    def _attempt(self) -> None:
        run, last = self.task.run, self.task.memory.last
        assert last
        check_sides(run)
        judged = run.offer(*clamp(run.data, last.result.x, last.result.y))
        if run.solved and (judged.inexactness <= NEARLY_EXACT or not is_refined(run.data)):
            run.start, run.weight = "previous", last.result.primal_weight
            run.record("start", [judged.measured])
            raise Stop(Status.OPTIMAL)
        run.forget_best()


class OtherUnits(ShortCut):
    """The entries of the cones may show that no method would get far in these units."""

    @staticmethod
    def requires(task: Task) -> bool:
        return task.rescaling is not None and not task.has_near_start

    def _attempt(self) -> None:
        assert self.task.rescaling
        self.task.rescaling.before_steps(self.task.run)


def _may_guess_face(task: Task) -> bool:
    return task.settings.polish and task.settings.method != "interior_point" and not task.data.has_cones


class FirstStart(ShortCut):
    """It may be a solution, and it tells the methods after it how near they are. It needs the problem presolved."""

    @staticmethod
    def requires(task: Task) -> bool:
        """Methods for a folded or a dense problem do without presolve, and choose their own start."""
        has_own_start = task.may_fold or task.is_dense
        is_presolved_anyway = not has_own_start or task.memory.ledger.finisher in (PlainSteps, InteriorPointSteps)
        return task.context.has_own_model or (is_presolved_anyway and _may_guess_face(task))

    def _attempt(self) -> None:
        self.task.start()


class ActiveSetSteps(ShortCut):
    """Where the active set is likely known: there are no inequalities, or the start is a similar problem's solution."""

    @staticmethod
    def requires(task: Task) -> bool:
        start, ledger = task.first_start, task.memory.ledger
        if start is None or not _may_guess_face(task):
            return False
        if task.finish.knows_face or start.kind != "previous":
            return task.finish.knows_face or (start.eager and not start.smoothing)
        is_degenerate = ledger.finisher is InteriorPointSteps and not task.data.Q.nnz
        return ledger.active_set.balance >= 0 and not is_degenerate

    def _attempt(self) -> None:
        task, run, ledger, before = self.task, self.task.run, self.task.memory.ledger, self.task.run.work
        task.finish.active_set_from(task.start(), run.weight)
        if run.solved:
            ledger.active_set.note(run.whole_work / (ledger.cold_work or run.whole_work))
            raise Stop(Status.OPTIMAL)
        task.failures[ledger.active_set] = run.work - before
