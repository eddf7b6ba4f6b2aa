"""Learning the metric: from the statistics of solved members, then by the KKT loss, and chosen by validation steps."""

import contextlib
import dataclasses
import functools
import math
import warnings
from typing import NamedTuple

import numpy as np

from l2qp import routes
from l2qp.jit import Vector
from l2qp.jit.kernels import now
from l2qp.learn.model import metric_of
from l2qp.learn.training.base import GAIN, Training
from l2qp.learn.training.parts.active_sets import MAJORITY
from l2qp.learn.training.parts.metric_descent import MetricDescent
from l2qp.learn.training.parts.spreads import Solution, Spreads, mean_metric
from l2qp.learn.training.trials import MAX_ITERATIONS
from l2qp.problem.cones import same_cones
from l2qp.problem.data import Data
from l2qp.problem.qp import wrap
from l2qp.reduce.survey import size_of
from l2qp.solver.metric.batch import repeat_layers
from l2qp.solver.metric.family import LearnedMetric, Network
from l2qp.solver.metric.method import INTERPRETER_WORK, state_at
from l2qp.solver.metric.problems import Problems
from l2qp.solver.metric.start import StartNetwork, fit_start
from l2qp.solver.metric.system import System, inverse_of, layer_work
from l2qp.solver.pdqp.back_end import GPU_SPEED
from l2qp.solver.result import Status
from l2qp.solver.run.clock import Clock, Stop
from l2qp.solver.settings import Settings
from l2qp.solver.task import Context, Task

FACTORING, SOLVING, SEARCH, DESCENT = 0.1, 0.25, 0.25, 0.2  # Shares of the time limit.
LONG_SHOT = 0.25  # Of those shares, against a finish on a CPU, where the layers seldom pay.
LEAST_SOLVED, MOST_SOLVED, MOST_CASES, MOST_ENTRIES = 4, 400, 24, 1e7
PILOTS = 12  # Solves after which the work of a `Solver` is known roughly.
FEWEST_LAYERS, USUAL_LAYERS = 10, 40  # What the best families take, and what most do.
MOST_LAYERS, CUT_OFF = 1500, 5  # For a validation member: in all, and in units of what the best weights so far take.
TENSOR_STEP = 0.25  # In PyTorch, a first-order step takes this share of a layer's work, apart from the layer's solve.
CLEARLY = 2.0  # The layers must gain this over a finish, whose answers are exact and which goes on learning.
FIRST_LEVEL, LEVEL_STRIDE, FLOORS = 0.3, 10**0.5, (1e-2, 1e-3)
ROUNDS, ROUND_STEPS = 4, 10  # Of the descent. Each ends with a validation.
NO_ROOM = "l2qp.train: the model gets no metric, as its factors would take more than memory_limit={:.0f} bytes"


class Candidate(NamedTuple):
    """`layers` is the geometric mean over the validation members. One that is not solved counts as far more."""

    layers: float
    network: Network | None = None


class MetricPart:
    """The leader alone trains it, on the CPU, where the factors are sparse."""

    def __init__(self, training: Training) -> None:
        plan, (members, held_out, _), first = training.plan, training.members, training.members.validation[0]
        self._training, self._settings = training, dataclasses.replace(plan.settings, verbose=False, time_limit=None)
        self._members, self._cases = (
            [data for data in part if _are_alike(data, first)] for part in (members, held_out)
        )
        self._is_family = len(self._members) >= max(MAJORITY * len(members), LEAST_SOLVED)
        del self._members[max(min(MOST_SOLVED, int(MOST_ENTRIES // size_of(first))), LEAST_SOLVED) :]
        del self._cases[max(min(MOST_CASES, System.most_entries // (first.n + first.m)), 2) :]
        self._solutions: list[Solution] = []
        self._works: list[float] = []  # Of the solves that found them, one after another.
        self._context = Context(may_pivot=True)
        has_gpu = plan.ranks.device.type != "cpu" and plan.settings.backend != "numba"
        self._speed, self._is_long_shot = GPU_SPEED if has_gpu else 1.0, plan.settings.polish and not has_gpu

    def train(self) -> bool:
        """Returns whether the layers will take every solve, so that nothing else need be learned."""
        training, plan = self._training, self._training.plan
        if self._is_family and plan.specialize and plan.layers is None and plan.settings.method == "auto":
            with contextlib.suppress(Stop, MemoryError), np.errstate(all="ignore"):  # The best so far is kept.
                self._train()
        return training.metric is not None and not plan.settings.polish

    def _seconds(self, share: float) -> float:
        return self._training.seconds(share * (LONG_SHOT if self._is_long_shot else 1.0))

    def _train(self) -> None:
        training, settings, deadline = self._training, self._settings, now() + self._seconds(SOLVING)
        self._metric, hope = mean_metric(self._members), USUAL_LAYERS if self._is_long_shot else FEWEST_LAYERS
        if settings.polish and not (self._solve(PILOTS, deadline) and self._is_worth_keeping(hope, 0)):
            return
        if not (inverse := inverse_of(self._metric, Clock(self._seconds(FACTORING)), settings.memory_limit)):
            if not self._is_long_shot:
                warnings.warn(NO_ROOM.format(settings.memory_limit), RuntimeWarning, stacklevel=5)
            return
        if not (self._is_worth_keeping(hope, inverse.factors.entries) and self._solve(MOST_SOLVED, deadline)):
            return
        self._spreads = Spreads(self._metric, self._solutions)
        best = self._better(Candidate(math.inf), self._search(), "statistics")
        given = metric_of(training.plan.model)
        if given and given.fits(self._cases[0]):
            best = self._better(best, self._validate(given.metric.weights, best), "given")
        if training.metric:
            self._descend(best)

    def _solve(self, count: int, deadline: float) -> bool:
        """Up to so many members in all, as a `Solver` would. Returns whether enough have been solved."""
        settings = Settings(max_iter=MAX_ITERATIONS, device="cpu", memory_limit=self._settings.memory_limit)
        while len(self._works) < min(count, len(self._members)) and (left := deadline - now()) > 0:
            data, began, memory = self._members[len(self._works)], now(), self._context.memory
            limited = dataclasses.replace(settings, time_limit=left) if left < math.inf else settings
            task = Task(wrap(memory.admit(data)), limited, began, self._context)
            task = task.with_last_units() if data.has_cones else task
            result = routes.solve(task)
            is_pivoted = memory.engine and memory.last and memory.last.by_working_set
            self._works.append(memory.engine.outcome.work if memory.engine and is_pivoted else task.run.whole_work)
            if result.status == Status.OPTIMAL:
                result = task.rescaling.as_posed(result) if task.rescaling else result
                self._solutions.append(Solution(data, result.x, result.y, result.z))
        return len(self._solutions) >= LEAST_SOLVED

    def _is_worth_keeping(self, layers: float, factor_entries: int) -> bool:
        """On a GPU, if there is one."""
        return layers < MOST_LAYERS and self._pays(layers, factor_entries, self._speed)

    def _pays(self, layers: float, factor_entries: int, speed: float = 1.0) -> bool:
        """With a finish, against the later half of the solves so far. Without, against first-order steps."""
        work = layer_work(self._metric, 2 * factor_entries)
        if self._settings.polish:
            return layers * (work / speed if speed > 1 else CLEARLY * (work + INTERPRETER_WORK)) < self._settled_work
        return GAIN * layers * work < self._cold_work

    @property
    def _settled_work(self) -> float:
        return float(np.mean(self._works[len(self._works) // 2 :]))

    @functools.cached_property
    def _cold_work(self) -> float:
        """Of first-order steps on a validation member. It is infinite if they do not solve it."""
        training = self._training
        limit = training.seconds(FACTORING) if training.left() < math.inf else None
        settings = dataclasses.replace(
            self._settings, max_iter=MAX_ITERATIONS, device="cpu", backend="auto", time_limit=limit
        )
        result = routes.solve(task := Task(wrap(self._cases[0]), settings, now()))
        training.solve_seconds = max(training.solve_seconds, result.times["total"])
        is_in_pytorch = self._speed > 1 or self._settings.backend == "torch"
        in_pytorch = is_in_pytorch * result.iterations * TENSOR_STEP * layer_work(self._metric, 0)
        return max(task.run.whole_work, in_pytorch) if result.status == Status.OPTIMAL else math.inf

    def _start_for(self, system: System, solutions: list[Solution]) -> StartNetwork:
        states = [state_at(data, system.metric.weights, x, y) for data, x, y, _ in solutions]
        return fit_start(Problems.of(system, [solution.data for solution in solutions]), np.array(states))

    def _validate(self, weights: Vector, rival: Candidate) -> Candidate:
        """The layers are cut off once it is plain that they lose."""
        training, metric = self._training, self._metric._replace(weights=weights)
        clock = Clock(min(training.left_before_report(), self._seconds(1.0)))
        if not (inverse := inverse_of(metric, clock, self._settings.memory_limit)):
            return Candidate(math.inf)
        system = System(metric, inverse)
        network = Network(system, self._start_for(system, self._solutions))
        most = min(CUT_OFF * rival.layers, MOST_LAYERS)
        return Candidate(count_layers(network, self._cases, self._settings, most, clock), network)

    def _search(self) -> Candidate:
        """For the level of the weights, and for the floor under the spreads."""
        deadline, best, level = now() + self._seconds(SEARCH), Candidate(math.inf), FIRST_LEVEL
        for floor in FLOORS:
            own = self._validate(self._spreads.weights(level, floor), best)
            for stride in (LEVEL_STRIDE, 1 / LEVEL_STRIDE):
                before = level
                while now() < deadline:
                    self._training.show(f"weights from the statistics, {min(own.layers, best.layers):.0f} layers")
                    found = self._validate(self._spreads.weights(level * stride, floor), own)
                    if not GAIN * found.layers < own.layers:
                        break
                    own, level = found, level * stride
                if level != before:
                    break
            best = own if own.layers < best.layers else best
            if now() > deadline:
                break
        return best

    def _descend(self, best: Candidate) -> None:
        """The start is fitted to half of the members, so that the others begin as unseen ones do."""
        assert best.network
        training, half = self._training, len(self._solutions) // 2
        system, deadline = best.network.system, now() + self._seconds(DESCENT)
        start, members = self._start_for(system, self._solutions[:half]), [one.data for one in self._solutions[half:]]
        descent = MetricDescent(system.metric, start, members, best.layers, training.rng)
        most = ROUNDS * ROUND_STEPS if training.plan.steps is None else min(training.plan.steps, ROUNDS * ROUND_STEPS)
        for first in range(0, most, ROUND_STEPS):
            losses = []
            for step in range(first, min(first + ROUND_STEPS, most)):
                if now() < deadline:
                    losses.append(descent.step())
                    if not self._settings.polish:  # Otherwise the parts that follow need the steps.
                        training.count_step((step + 1) / most)
            if not losses:
                return
            best = self._better(best, self._validate(descent.weights, best), "metric", float(np.mean(losses)))

    def _better(self, best: Candidate, found: Candidate, stage: str, loss: float = math.nan) -> Candidate:
        """Of the two. It goes into the model if it pays."""
        training, (layers, network) = self._training, found
        rival = self._settled_work if self._settings.polish else self._cold_work
        work = layers * network.system.layer_work if network else math.inf
        training.note_checkpoint(work / rival if rival < math.inf else layers / MAX_ITERATIONS, stage, loss)
        if not GAIN * layers < best.layers:
            return best
        entries = network.system.inverse.factors.entries if network and network.system.inverse else 0
        if network and self._is_worth_keeping(layers, entries):
            beats_finish = self._settings.polish and self._pays(layers, entries)
            training.metric = LearnedMetric(network.system.metric, network.start, layers, entries, beats_finish)
            training.has_model = True
            training.save()
        return found


def _are_alike(data: Data, other: Data) -> bool:
    return (data.n, data.m) == (other.n, other.m) and same_cones(data.cones, other.cones)


def count_layers(network: Network, members: list[Data], settings: Settings, most: float, clock: Clock) -> float:
    """Their geometric mean. A member that is not solved counts as twice the limit, and more the further it is off."""

    def is_late() -> bool:
        clock.tick()
        return False

    layers, logarithms = network.layers(Problems.of(network.system, members)), []
    for dropped in repeat_layers(layers, lambda k: wrap(members[k]), settings, most, is_late):
        excess = np.nan_to_num(dropped.error, nan=np.inf) / (settings.eps_abs + settings.eps_rel)
        penalty = 2 + math.log10(np.clip(excess, 1, 1e20))
        logarithms.append(math.log(max(dropped.layers, 1) if dropped.run else most * penalty))
    return math.exp(np.mean(logarithms))
