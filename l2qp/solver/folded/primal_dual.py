"""Restarted Halpern and PDQP steps on the folded problem, on either back end."""

import math
from abc import abstractmethod
from typing import Any

import numpy as np

from l2qp.jit import Table, Vector
from l2qp.reduce.folding.composite import Composite
from l2qp.solver.first_order.methods import PDQP_LONGEST_SHARE
from l2qp.solver.first_order.rules import restart_due
from l2qp.solver.folded import schedule, step_sizes
from l2qp.solver.folded.cpu import step_work
from l2qp.solver.folded.method import Method
from l2qp.solver.folded.schedule import State
from l2qp.solver.primal_weight import WEIGHT_RANGE
from l2qp.solver.run import Run

BLOCKS = (8, 48)  # The fewest and the most steps between two looks at the merit.
BLOCK_SHARE = 0.15  # Of the steps so far.
MERIT_STEPS, MERIT_WORK = 3, 60_000  # What a look costs.
CHUNK_WORK = 3e7  # Between looks at the clock and at Ctrl-C.
HALPERN_LONGEST_SHARE = 0.1  # Frequent restarts keep the weights up to date.
WEIGHT_TRUST = 0.7  # The share of the way, in logarithms, that a restart moves the weights.


class PrimalDual(Method):
    """The merit is the length of a plain step from the candidate, and the point is where that step ends."""

    patience = 400
    longest_share: float  # Of all steps, between two restarts.

    def __init__(self, problem: Composite, run: Run, back_end: Any) -> None:
        self._run, self._back_end, self._step_work = run, back_end, step_work(problem)
        self._n, self._m = problem.matrices.n, problem.matrices.m
        self._metric = step_sizes.metric_of(problem, run.tick)
        weight = step_sizes.first_weight(problem, self._metric.column_scales, self._metric.row_scales)
        self._set_weights(np.full(len(step_sizes.Role), run.settings.primal_weight or weight))
        self._state, self._trial = (
            State(*(back_end.vector(np.zeros(size)) for size in (self._n, self._m) * 2)) for _ in range(2)
        )
        self._since_restart = self._steps = 0
        run.device = back_end.device

    def _set_weights(self, weights: Vector) -> None:
        self._weights = weights.clip(*WEIGHT_RANGE)
        self._run.weight = float(np.exp(np.log(self._weights[[*self._metric.primal]]).mean()))
        self._back_end.set_step_sizes(*step_sizes.step_sizes(self._metric, self._weights))

    @abstractmethod
    def _schedule(self, count: int) -> Table: ...

    @abstractmethod
    def _candidate(self) -> tuple[Any, Any]: ...

    def load(self, x: Vector, v: Vector) -> float:
        self._trial.x[:], self._trial.v[:] = self._back_end.vector(x), self._back_end.vector(v)
        return self._restart()

    def _restart(self) -> float:
        """From the trial point."""
        state, trial = self._state, self._trial
        state.x[:] = state.x_memory[:] = trial.x
        state.v[:] = state.v_memory[:] = trial.v
        self._origin, self._since_restart, self._previous = self.point(), 0, math.inf
        self._at_restart = self._merit()
        return self._at_restart

    def _merit(self) -> float:
        (x, v), trial, (tau, sigma) = self._candidate(), self._trial, self._back_end.step_sizes
        trial.x[:], trial.v[:] = x, v
        self._back_end.advance(trial, schedule.PLAIN)
        dx, dv = trial.x[: self._n] - x[: self._n], trial.v[: self._m] - v[: self._m]
        self._run.work += MERIT_STEPS * self._step_work / self._back_end.speed + MERIT_WORK
        return math.sqrt(float((dx / tau) @ dx + (dv / sigma) @ dv))

    def point(self) -> tuple[Vector, Vector]:
        x, v = (self._back_end.on_host(vector) for vector in self._trial[:2])
        return x[: self._n].copy(), v[: self._m].copy()

    def _take(self, steps: Table) -> None:
        run, work = self._run, self._step_work / self._back_end.speed
        chunk = max(1, int(CHUNK_WORK / work))
        for first in range(0, len(steps), chunk):
            run.tick()
            self._back_end.advance(self._state, part := steps[first : first + chunk])
            run.iterations += len(part)
        run.work += len(steps) * work
        self._since_restart += len(steps)
        self._steps += len(steps)

    def advance(self) -> float:
        count = self._run.allowance(int(np.clip(BLOCK_SHARE * self._steps, *BLOCKS)))
        self._take(self._schedule(count))
        merit = self._merit()
        if restart_due(merit, self._at_restart, self._previous, self._since_restart / self._steps, self.longest_share):
            moves = (now - before for now, before in zip(self.point(), self._origin, strict=True))
            wanted = step_sizes.balancing_weights(self._metric, self._weights, *moves)
            self._set_weights(wanted**WEIGHT_TRUST * self._weights ** (1 - WEIGHT_TRUST))
            return self._restart()
        self._previous = merit
        return merit


class Halpern(PrimalDual):
    longest_share = HALPERN_LONGEST_SHARE

    def _schedule(self, count: int) -> Table:
        """Where Q enters by its gradient, only half of the reflection is safe."""
        return schedule.halpern(self._since_restart, count, 0.5 if np.ndim(self._metric.curvature) else 1.0)

    def _candidate(self) -> tuple[Any, Any]:
        return self._state.x, self._state.v


class Pdqp(PrimalDual):
    longest_share, _eta = PDQP_LONGEST_SHARE, 0.0

    def _schedule(self, count: int) -> Table:
        curved = self._metric.curvature * step_sizes.step_sizes(self._metric, self._weights)[0]
        norm_Q, norm_A = float(np.max(curved)), math.sqrt(1 - np.min(curved))
        steps, self._eta = schedule.pdqp(self._since_restart, count, self._eta, norm_Q, norm_A)
        return steps

    def _candidate(self) -> tuple[Any, Any]:
        return self._state.x_memory, self._state.v_memory
