"""Solver runs during training: to place a family, to fit the primal weight, and to score checkpoints."""

import copy
import dataclasses
import math
from typing import NamedTuple

import numpy as np

from l2qp import routes
from l2qp.jit.kernels import now
from l2qp.learn.predictor import Predictor
from l2qp.optimality.measure import Evaluator
from l2qp.problem.qp import wrap
from l2qp.reduce.prepared import Analysis, Prepared
from l2qp.solver.memory import Setup
from l2qp.solver.newton.cancelling import without_cancelling
from l2qp.solver.result import Status
from l2qp.solver.run.clock import Clock
from l2qp.solver.run.record import Run
from l2qp.solver.run.start import Point, Start
from l2qp.solver.settings import Settings
from l2qp.solver.task import Context, Task

MAX_ITERATIONS = 20_000
PILOTS = 16
PROBES, PROBE_STEPS = 300, 1000
RIDGE = 1.0  # Where the members' statistics hardly differ, the head stays a constant.
UNSOLVED_PENALTY = 0.3  # A run that ends ten times as far from the tolerance counts as twice the work.
OVERRUN = 3  # A run is cut off once it has taken this many times the cold start's iterations.
LONG_LOOK = 5000  # Steps. An unfinished run shorter than this favours a weight that starts fast and ends slowly.
CHANCE, HOPELESS = 0.15, 0.5  # In the logarithm of one member's work: what any small change does, and far more.


def trial(
    member: Prepared, settings: Settings, start: Start | None, seconds: float = math.inf, setup: Setup | None = None
) -> tuple[Run, Status]:
    """On the CPU, as the work is counted, and the training has the GPU's memory.

    It pays for its own analysis, as a user's solve would, unless it is given the `setup` that a model would keep.
    """
    run = Run(member.original, dataclasses.replace(settings, device="cpu"), Clock(seconds))
    own = copy.copy(member)
    own.analysis = Analysis()
    task = Task.around(run, own, [start] if start else [])
    if setup:
        own.take_analysis_of(setup.prepared)
        own.analysis.factored, task.memory.setup = None, setup
    return run, routes.solve(task).status


def pilot_points(members: list[Prepared], count: int, seconds: float) -> list[Point]:
    """The solver's best points for the first few members, scaled. Each solve goes on from the last."""
    points: list[Point] = []
    began, context, settings = now(), Context(), Settings(max_iter=MAX_ITERATIONS, device="cpu")
    settings = dataclasses.replace(settings, time_limit=seconds if seconds < math.inf else None)
    for member in members[:count]:
        result = routes.solve(Task(wrap(context.memory.admit(member.original)), settings, began, context))
        if result.status == Status.OPTIMAL or not points:
            x, y = member.to_scaled(result.x, result.y)
            points.append((x, without_cancelling(member.scaled, x, y)))
        if result.status != Status.OPTIMAL:
            break
    return points


class WeightFit:
    """Fits the head to the primal weights that the solver's own adaptation settles on.

    The probes take Halpern steps whatever the method, as PDQP moves its weight so slowly that it can end a solve before
    it has settled.
    """

    def __init__(self, members: list[Prepared], predictor: Predictor, settings: Settings, seconds: float) -> None:
        settings = dataclasses.replace(settings, method="auto", polish=False, max_iter=PROBE_STEPS, primal_weight=None)
        deadline = now() + seconds
        self._targets: list[tuple[Prepared, float]] = []
        for member in members[: PILOTS if predictor.pattern else PROBES]:
            run, status = trial(member, settings, predictor.start(member)._replace(kind="user"), deadline - now())
            if status != Status.TIME_LIMIT or not self._targets:
                self._targets.append((member, run.weight))
            if now() > deadline:
                break

    def fitted(self, predictor: Predictor) -> Predictor:
        rows, targets = [], []
        for member, weight in self._targets:
            guess = predictor.guess(member)
            rows.append(guess.statistics)
            targets.append(math.log(weight / guess.ratio))
        table, wanted = np.nan_to_num(rows, posinf=0.0, neginf=0.0), np.array(targets)
        centered = table - table.mean(0)
        head = np.linalg.solve(centered.T @ centered + RIDGE * np.eye(table.shape[1]), centered.T @ wanted)
        head[0] = wanted.mean() - table.mean(0) @ head
        return dataclasses.replace(predictor, head=head)


class Scored(NamedTuple):
    """`error` is the 2-norm of the prediction's three relative residuals."""

    predictor: Predictor
    work: float = math.inf
    error: float = math.inf


class Validation:
    """Scores a predictor by counted work on held-out members, its own included, relative to a cold start."""

    def __init__(self, members: list[Prepared], settings: Settings, seconds: float) -> None:
        """As many members take part as `seconds` allow; the first gets twice that, and is then cut short."""
        began = now()
        settings = dataclasses.replace(settings, max_iter=min(settings.max_iter, MAX_ITERATIONS))
        self._cases: list[tuple[Prepared, Settings, float]] = []
        self.polish, self.sees_the_end, self.longest_solve = settings.polish, False, 0.0
        for member in members:
            run, status = trial(member, settings, None, began + seconds * (1 if self._cases else 2) - now())
            self.longest_solve = max(self.longest_solve, run.clock.elapsed())
            if status == Status.TIME_LIMIT and self._cases:
                break
            limit = OVERRUN * run.iterations + 200 if run.solved else max(run.iterations, 1)
            self._cases.append((member, dataclasses.replace(settings, max_iter=limit), _log_work(run)))
            self.sees_the_end |= run.solved or run.iterations >= LONG_LOOK
        self.seconds, self._setup = now() - began, Setup()

    def choose(self, candidates: list[Scored]) -> Scored:
        """Of those whose work cannot be told from the least, the most accurate.

        A finish makes any start exact, so there a cheaper prediction comes before a more accurate one.
        """
        limit = min(scored.work for scored in candidates) * math.exp(CHANCE / len(self._cases) ** 0.5)
        tied = [scored for scored in candidates if scored.work <= limit]
        return min(tied, key=lambda scored: (self.polish and scored.predictor.unrolled, scored.error, scored.work))

    def score(self, predictor: Predictor, seconds: float, rival: float = math.inf) -> Scored:
        """Infinite if it cannot be had in `seconds`, or once it is plain that the work will not be below `rival`."""
        deadline, work, error = now() + seconds, 0.0, 0.0
        for count, (member, settings, cold) in enumerate(self._cases, 1):
            with np.errstate(all="ignore"):
                start = predictor.start(member)
                error += math.hypot(
                    *Evaluator(member.original).measure(*member.to_original(start.x, start.y)).relative()
                )
                setup = self._setup if predictor.pattern else None
                if setup and setup.prepared is None:  # As a model's first solve sets it up.
                    trial(member, settings, start, deadline - now(), setup)
                run, status = trial(member, settings, start, deadline - now(), setup)
            run.work += predictor.work(member.scaled)
            work += _log_work(run) - cold
            if status == Status.TIME_LIMIT or work / count > math.log(rival) + HOPELESS / count**0.5:
                return Scored(predictor)
        return Scored(predictor, math.exp(work / len(self._cases)), error / len(self._cases))


def _log_work(run: Run) -> float:
    excess = min(run.best.excess.residual, 1e20) if run.best else 1e20
    return math.log(run.work + 20 * run.data.nnz + 1e5) + UNSOLVED_PENALTY * math.log(max(excess, 1.0))
