"""Restarted Halpern and PDQP steps on the folded problem, on either back end."""

import math
from abc import abstractmethod
from typing import Any

import numpy as np

from l2qp.jit import Table, Vector
from l2qp.reduce.folding import algebra
from l2qp.reduce.folding.composite import Composite
from l2qp.solver.first_order.methods import PDQP_LONGEST_SHARE
from l2qp.solver.first_order.rules import CURVED_ANCHORING, PARTLY_CURVED_ANCHORING, restart_due
from l2qp.solver.folded import schedule, step_sizes
from l2qp.solver.folded.cpu import step_work
from l2qp.solver.folded.method import Method
from l2qp.solver.folded.schedule import State, Step
from l2qp.solver.folded.step_sizes import Role
from l2qp.solver.primal_weight import WEIGHT_RANGE
from l2qp.solver.run import Run

BLOCKS = (8, 48)  # The fewest and the most steps between two looks at the merit.
BLOCK_SHARE = 0.15  # Of the steps so far.
MERIT_STEPS, MERIT_WORK = 3, 60_000  # What a look costs.
CHUNK_WORK = 3e7  # Between looks at the clock and at Ctrl-C.
HALPERN_LONGEST_SHARE = 0.1  # Frequent restarts keep the weights up to date.
WEIGHT_TRUST = 0.7  # The share of the way, in logarithms, that a restart moves the weights.
FIRST_GOAL = 0.03
# With curved variables and penalties alone, the best x for a given v leaves no error but in the gap, where errors are
# averaged. Steps with this factor on the weights come near that x.
LONG_PRIMAL_STEP, CLOSING_STEPS = 0.01, 3


class PrimalDual(Method):
    """The merit is the length of a plain step from the candidate, and the trial point is where that step ends.

    If there is a `closing`, a few more steps with these factors on the weights give the point to be judged.
    """

    patience, first_goal = 400, FIRST_GOAL
    longest_share: float  # Of all steps, between two restarts.

    def __init__(self, problem: Composite, run: Run, back_end: Any, spreads: Vector | None = None) -> None:
        self._run, self.back_end, self._step_work = run, back_end, step_work(problem)
        self._n, self._m = problem.matrices.n, problem.matrices.m
        self.metric = step_sizes.metric_of(problem, run.tick, spreads)
        weight = step_sizes.first_weight(problem, self.metric.column_scales, self.metric.row_scales)
        self.first_weights = np.full(len(Role), run.settings.primal_weight or weight)
        self.set_weights(self.first_weights)
        self.state, self._trial = (
            State(*(back_end.vector(np.zeros(size)) for size in (self._n, self._m) * 2)) for _ in range(2)
        )
        self._is_strongly_convex = bool(np.all(algebra.is_strongly_convex(problem.f)))
        follows_v = self._is_strongly_convex and [*self.metric.primal] == [Role.PENALTY]
        self.closing = np.full(len(Role), LONG_PRIMAL_STEP) if follows_v else None
        self._since_restart = self.taken = 0
        run.device = back_end.device

    @property
    def reflection(self) -> float:
        """Of a Halpern step. Where Q enters by its gradient, only half of it is safe."""
        return 0.5 if np.ndim(self.metric.curvature) else 1.0

    @property
    def anchoring(self) -> float:
        if self._is_strongly_convex:
            return CURVED_ANCHORING
        return PARTLY_CURVED_ANCHORING if Role.FIT in self.metric.primal else 1.0

    def set_weights(self, weights: Vector, primal_factors: Vector | float = 1.0) -> None:
        self.weights = weights.clip(*WEIGHT_RANGE)
        self._run.weight = float(np.exp(np.log(self.weights[[*self.metric.primal]]).mean()))
        self.back_end.set_step_sizes(*step_sizes.step_sizes(self.metric, self.weights, primal_factors))

    @abstractmethod
    def _schedule(self, count: int) -> Table: ...

    @abstractmethod
    def _candidate(self) -> tuple[Any, Any]: ...

    def load(self, x: Vector, v: Vector) -> float:
        self._trial.x[:], self._trial.v[:] = self.back_end.vector(x), self.back_end.vector(v)
        return self._restart()

    def _restart(self) -> float:
        """From the trial point."""
        state, trial = self.state, self._trial
        state.x[:] = state.x_memory[:] = trial.x
        state.v[:] = state.v_memory[:] = trial.v
        self._origin, self._since_restart, self._previous = self.trial_point(), 0, math.inf
        self._at_restart = self.merit_at(*self._candidate())
        return self._at_restart

    def count_steps(self, count: float) -> None:
        """As work."""
        self._run.work += count * self._step_work / self.back_end.speed

    def merit_at(self, x: Any, v: Any) -> float:
        trial, (tau, sigma) = self._trial, self.back_end.step_sizes
        trial.x[:], trial.v[:] = x, v
        self.back_end.advance(trial, schedule.PLAIN)
        dx, dv = trial.x[: self._n] - x[: self._n], trial.v[: self._m] - v[: self._m]
        self.count_steps(MERIT_STEPS)
        self._run.work += MERIT_WORK
        return math.sqrt(float((dx / tau) @ dx + (dv / sigma) @ dv))

    def trial_point(self) -> tuple[Vector, Vector]:
        x, v = (self.back_end.on_host(vector) for vector in self._trial[:2])
        return x[: self._n].copy(), v[: self._m].copy()

    def point(self) -> tuple[Vector, Vector]:
        if self.closing is not None:
            weights = self.weights
            self.set_weights(weights * self.closing)
            self.back_end.advance(self._trial, schedule.table(CLOSING_STEPS, Step()))
            self.set_weights(weights)
        return self.trial_point()

    def take(self, steps: Table, state: State) -> None:
        chunk = max(1, int(CHUNK_WORK * self.back_end.speed / self._step_work))
        for first in range(0, len(steps), chunk):
            self._run.tick()
            self.back_end.advance(state, part := steps[first : first + chunk])
            self._run.iterations += len(part)
        self.count_steps(len(steps))
        self._since_restart += len(steps)
        self.taken += len(steps)

    def advance(self) -> float:
        count = self._run.allowance(int(np.clip(BLOCK_SHARE * self.taken, *BLOCKS)))
        self.take(self._schedule(count), self.state)
        merit = self.merit_at(*self._candidate())
        if restart_due(merit, self._at_restart, self._previous, self._since_restart / self.taken, self.longest_share):
            moves = (now - before for now, before in zip(self.trial_point(), self._origin, strict=True))
            wanted = step_sizes.balancing_weights(self.metric, self.weights, *moves)
            self.set_weights(wanted**WEIGHT_TRUST * self.weights ** (1 - WEIGHT_TRUST))
            return self._restart()
        self._previous = merit
        return merit


class Halpern(PrimalDual):
    longest_share = HALPERN_LONGEST_SHARE

    def _schedule(self, count: int) -> Table:
        return schedule.halpern(self._since_restart, count, self.reflection, self.anchoring)

    def _candidate(self) -> tuple[Any, Any]:
        return self.state.x, self.state.v


class Pdqp(PrimalDual):
    longest_share, _eta = PDQP_LONGEST_SHARE, 0.0

    def _schedule(self, count: int) -> Table:
        curved = self.metric.curvature * step_sizes.step_sizes(self.metric, self.weights)[0]
        norm_Q, norm_A = float(np.max(curved)), math.sqrt(1 - np.min(curved))
        steps, self._eta = schedule.pdqp(self._since_restart, count, self._eta, norm_Q, norm_A)
        return steps

    def _candidate(self) -> tuple[Any, Any]:
        return self.state.x_memory, self.state.v_memory
