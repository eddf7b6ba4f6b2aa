"""A learned schedule: the solver's own steps with a model's parameters, for as long as they keep their pace.

The adaptive rules then take over from the best point.
"""

import math

import numpy as np

from l2qp.jit import Table, Vector
from l2qp.reduce.folding.composite import Composite
from l2qp.solver.learned import LearnedSchedule
from l2qp.solver.method import Merit, Method
from l2qp.solver.pdqp import schedule
from l2qp.solver.pdqp.primal_dual import BLOCKS, PrimalDual
from l2qp.solver.pdqp.schedule import Step
from l2qp.solver.pdqp.step_sizes import roles_of
from l2qp.solver.run import Run

MEASUREMENTS = 16  # Of the merit, up to the last knot. The weights of the roles change only then.
PACE_MARGIN, PACE_DELAY = 3.0, 1.5  # The merit may be this many times the pace's, and take this many times as long.
LEAST_GAIN = 0.1
# As shares of the steps that the adaptive rules took in training: the last knot, where the tail begins, and what it
# costs those rules to take over.
LAST_KNOT, TAIL, HAND_OVER = 0.7, 0.3, 0.2
RATE_BLOCKS = 3  # The recent rate is taken over so many.
FELL_BEHIND = "the learned steps fell behind, so the adaptive rules took over"


def _tables(learned: LearnedSchedule, count: int) -> tuple[Table, Table]:
    """The fields of `Step` and the logarithms of the weights, for each step. A restart is a step onto the anchor."""
    steps = np.arange(count)

    def along(values: Vector) -> Vector:
        return np.interp(np.log(steps + learned.knots[0]), np.log(learned.knots), values)

    cycle = np.cumsum(np.exp(-along(learned.period)).clip(max=0.5)).astype(int)
    restarts = np.diff(cycle, append=cycle[-1]) > 0
    pull = np.minimum(np.exp(along(learned.anchoring)) / (steps - np.searchsorted(cycle, cycle) + 2), 1) * ~restarts
    size, step = along(learned.size), schedule.anchored(pull, along(learned.reflection) * ~restarts)
    step = step._replace(primal=size, dual=size, extrapolation=along(learned.extrapolation), averaging=restarts)
    return np.array(np.broadcast_arrays(*step), float), np.array([along(row) for row in learned.weights])


class Blocks:
    """Takes up to `count` steps of a learned schedule, a block at a time."""

    def __init__(self, learned: LearnedSchedule, problem: Composite, steps: PrimalDual, count: int) -> None:
        self._steps, (self._fields, weights) = steps, _tables(learned, count)
        self.size, self.taken = max(BLOCKS[0], int(learned.knots[-1] / MEASUREMENTS)), 0
        self._weights, self._table = (
            weights[steps.metric.roles],
            steps.back_end.array(np.zeros((len(Step._fields), self.size))),
        )
        sizes = np.exp(learned.variable_sizes)
        self._sizes = sizes[roles_of(problem.f, problem.matrices.n)] if learned.variable_sizes.any() else 1.0
        steps.closing = np.exp(learned.closing[steps.metric.roles])

    def take(self, count: int) -> Merit:
        """What the weights of all roles have in common changes at every step, as that costs nothing."""
        steps, part = self._steps, slice(self.taken, self.taken + count)
        step, weights = Step(*self._fields[:, part]), self._weights[:, part]
        steps.set_weights(steps.first_weights * np.exp(weights[:, -1]), self._sizes)
        common, count = np.exp((weights - weights[:, -1:]).mean(axis=0)), weights.shape[1]
        self._table[:, :count] = steps.back_end.array(
            step._replace(primal=step.primal / common, dual=step.dual * common)
        )
        self.taken += count
        return steps.follow(Step(*self._table[:, :count]), count, self if count == self.size else None)


class LearnedSteps(Method):
    """The schedule was trained from cold starts, so from any other `steps` runs alone."""

    patience = PrimalDual.patience

    def __init__(self, learned: LearnedSchedule, problem: Composite, run: Run, steps: PrimalDual) -> None:
        self._learned, self._problem, self._run, self._steps = learned, problem, run, steps
        self._blocks: Blocks | None = None
        self._own_closing, self._least_merits = steps.closing, list[float]()
        self.name, self.speed = steps.name, steps.speed

    @property
    def first_goal(self) -> float:  # type: ignore[override]
        return float(self._learned.goal[0]) if self._run.start == "cold" else self._steps.first_goal

    @property
    def weight(self) -> float | None:  # type: ignore[override]
        return self._steps.weight

    def load(self, x: Vector, v: Vector) -> Merit:
        merit = self._steps.load(x, v)
        self._first_merit, self._best = merit.whole, (merit.whole, (x, v))
        return merit

    def recover(self, x: Vector, v: Vector) -> Merit:
        return self._steps.recover(x, v)

    def point(self) -> tuple[Vector, Vector]:
        return self._steps.point()

    def take_short_cuts(self, error: float) -> None:
        self._steps.take_short_cuts(error)

    def advance(self) -> Merit:
        if self._run.start == "cold":
            self._run.start = "model"
            self._blocks = Blocks(self._learned, self._problem, self._steps, int(self._learned.pace[0, -1]))
        return self._follow(self._blocks) if self._blocks else self._steps.advance()

    def prediction(self) -> tuple[Vector, Vector]:
        """From the start that was loaded: the point that would be judged first."""
        goal = self.first_goal * (self._run.settings.eps_abs + self._run.settings.eps_rel) * self._first_merit
        while self.advance().whole > goal and self._blocks:
            pass
        return self.point()

    def _follow(self, blocks: Blocks) -> Merit:
        merit, (counts, merits) = blocks.take(self._run.allowance(blocks.size)), self._learned.pace
        if merit.whole < self._best[0]:
            self._best = merit.whole, self._steps.trial_point()
        expected = self._first_merit * math.exp(np.interp(blocks.taken / PACE_DELAY, counts, np.log(merits)))
        self._least_merits.append(self._best[0])
        if merit.whole <= PACE_MARGIN * expected and blocks.taken < counts[-1] and not self._has_slow_tail(blocks):
            return merit
        return self._hand_over(has_kept_pace=blocks.taken >= counts[-1])

    def _has_slow_tail(self, blocks: Blocks) -> bool:
        """Whether the adaptive rules, at their usual rate, would reach the goal sooner than this schedule."""
        merits, usual_steps = self._least_merits, self._learned.knots[-1] / LAST_KNOT
        if len(merits) <= RATE_BLOCKS or blocks.taken < TAIL * usual_steps or not 0 < self.goal < merits[-1]:
            return False
        left, fall = math.log(merits[-1] / self.goal), math.log(merits[-1 - RATE_BLOCKS] / merits[-1])
        adaptive_steps = usual_steps * (HAND_OVER + left / math.log(self._first_merit / self.goal))
        return left * RATE_BLOCKS * blocks.size > fall * adaptive_steps

    def _hand_over(self, has_kept_pace: bool) -> Merit:
        """With the weights of mid-solve, as the last ones suit only a finish.

        Extreme weights make any point look good, so even those stay only if it is good under the first weights too.
        """
        steps = self._steps
        self._blocks, steps.closing = None, self._own_closing
        has_gained = steps.recover(*self._best[1]).whole < LEAST_GAIN * self._first_merit
        if not (has_kept_pace and has_gained):
            self._run.note(FELL_BEHIND)
        if has_gained:
            steps.set_weights(steps.first_weights * np.exp(self._learned.weights[steps.metric.roles, -2]))
        return steps.load(*self._best[1])
