"""PDQP-Net on a folded problem: a few wide layers, then narrow ones for as long as they keep their pace.

All layers are steps of the solver's own back end. The adaptive rules take over from the best point.
"""

import math

import numpy as np

from l2qp.jit import Table, Vector
from l2qp.reduce.folding.composite import Composite
from l2qp.solver.folded import schedule
from l2qp.solver.folded.learned import Learned, NarrowLayers, WideLayers
from l2qp.solver.folded.method import Method
from l2qp.solver.folded.primal_dual import BLOCKS, PrimalDual
from l2qp.solver.folded.schedule import State, Step
from l2qp.solver.folded.step_sizes import roles_of
from l2qp.solver.run import Run

LOOKS = 16  # At the merit, up to the last knot. The weights of the roles change only then.
PACE_MARGIN, PACE_DELAY = 3.0, 1.5  # The merit may be this many times the pace's, and take this many times as long.
LEAST_GAIN = 0.1
# As shares of the steps that the adaptive rules took in training: the last knot, where the tail begins, and what it
# costs those rules to take over.
LAST_KNOT, TAIL, HAND_OVER = 0.7, 0.3, 0.2
RATE_LOOKS = 3
FELL_BEHIND = "the learned steps fell behind, so the adaptive rules took over"


def narrow_schedule(narrow: NarrowLayers, count: int) -> tuple[Table, Table]:
    """A row of `Step` and a row of logarithmic weights for each step. A restart is a plain step onto the anchor."""
    steps = np.arange(count)

    def along(values: Vector) -> Vector:
        return np.interp(np.log(steps + narrow.knots[0]), np.log(narrow.knots), values)

    cycle = np.cumsum(np.exp(-along(narrow.period)).clip(max=0.5)).astype(int)
    restarts = np.diff(cycle, append=cycle[-1]) > 0
    pull = np.minimum(np.exp(along(narrow.anchoring)) / (steps - np.searchsorted(cycle, cycle) + 2), 1) * ~restarts
    step = schedule.anchored(pull, along(narrow.reflection) * ~restarts)._replace(averaging=restarts)  # type: ignore[arg-type]
    size = along(narrow.size)
    step = step._replace(primal=size, dual=size, extrapolation=along(narrow.extrapolation))  # type: ignore[arg-type]
    return schedule.table(count, step), np.stack([along(row) for row in narrow.weights], axis=1)


def run_wide_layers(wide: WideLayers, steps: PrimalDual) -> None:
    """From the state of `steps`, and into it."""
    back_end, state = steps.back_end, steps.state
    steps.set_weights(steps.first_weights * np.exp(wide.weights))
    xs, vs = (back_end.array(np.ones((len(wide.x_readout), 1))) * z for z in (state.x, state.v))
    for layer, parameters in enumerate(np.stack([wide.primal, wide.dual, wide.extrapolation], axis=2)):
        xs, vs = back_end.array(wide.x_mix[layer]) @ xs, back_end.array(wide.v_mix[layer]) @ vs
        for x, v, own in zip(xs, vs, parameters, strict=True):
            steps.take(schedule.table(1, Step(*own)), State(x, v, state.x_memory, state.v_memory))
        steps.count_steps(len(xs))  # The mixing.
    state.x[:] = state.x_memory[:] = back_end.array(wide.x_readout) @ xs
    state.v[:] = state.v_memory[:] = back_end.array(wide.v_readout) @ vs


class NarrowSteps:
    """Takes up to `count` of the narrow layers, in blocks."""

    def __init__(self, narrow: NarrowLayers, problem: Composite, steps: PrimalDual, count: int) -> None:
        self._steps, self._roles = steps, [*steps.metric.primal]
        self._table, self._weights = narrow_schedule(narrow, count)
        self.block, self.taken = max(BLOCKS[0], int(narrow.knots[-1] / LOOKS)), 0
        sizes = np.exp(narrow.variable_sizes)
        self._sizes = sizes[roles_of(problem.f, problem.matrices.n)] if narrow.variable_sizes.any() else 1.0

    def take(self, count: int) -> None:
        """What the weights of all roles have in common changes at every step, as that costs nothing."""
        steps, part = self._steps, slice(self.taken, self.taken + count)
        table, weights = self._table[part].copy(), self._weights[part]
        steps.set_weights(steps.first_weights * np.exp(weights[-1]), self._sizes)
        common = np.exp((weights - weights[-1])[:, self._roles].mean(axis=1))
        table[:, Step._fields.index("primal")] /= common
        table[:, Step._fields.index("dual")] *= common
        steps.take(table, steps.state)
        self.taken += len(table)

    def merit(self) -> float:
        return self._steps.merit_at(*self._steps.state[:2])


class Network(Method):
    """It was trained from cold starts, so from any other `steps` runs alone."""

    patience = PrimalDual.patience

    def __init__(self, learned: Learned, problem: Composite, run: Run, steps: PrimalDual) -> None:
        self._learned, self._problem, self._run, self._steps = learned, problem, run, steps
        self._narrow: NarrowSteps | None = None
        self._own_closing, self._least_merits = steps.closing, list[float]()

    @property
    def first_goal(self) -> float:  # type: ignore[override]
        narrow = self._learned.narrow
        return float(narrow.goal[0]) if narrow and self._narrow else self._steps.first_goal

    def load(self, x: Vector, v: Vector) -> float:
        self._first_merit = self._steps.load(x, v)
        self._best = self._first_merit, (x, v)
        return self._first_merit

    def point(self) -> tuple[Vector, Vector]:
        return self._steps.point()

    def advance(self) -> float:
        if self._run.start == "cold":
            return self._begin()
        return self._advance_narrow() if self._narrow else self._steps.advance()

    def prediction(self) -> tuple[Vector, Vector]:
        """From the start that was loaded: the point that would be judged first."""
        settings, merit = self._run.settings, self._begin()
        unit = (settings.eps_abs + settings.eps_rel) * self._first_merit
        while self._narrow and merit > self.first_goal * unit:
            merit = self._advance_narrow()
        return self.point()

    def _begin(self) -> float:
        run, steps, (_, wide, narrow, *_) = self._run, self._steps, self._learned
        run.allowance()
        run.start, merit = "model", self._first_merit
        if wide and run.allowance(wide.primal.size) == wide.primal.size:
            run.clock.enter("predict")
            run_wide_layers(wide, steps)
            run.clock.enter(self.phase)
            self._note(steps.merit_at(*steps.state[:2]))
            merit = steps.load(*self._best[1])
        if narrow:
            self._narrow = NarrowSteps(narrow, self._problem, steps, int(narrow.pace[0, -1]))
            steps.closing = np.exp(narrow.closing)
        return merit

    def _note(self, merit: float) -> None:
        if merit < self._best[0]:
            self._best = merit, self._steps.trial_point()

    def _advance_narrow(self) -> float:
        layers = self._narrow
        assert layers and self._learned.narrow
        layers.take(self._run.allowance(layers.block))
        merit, (counts, merits) = layers.merit(), self._learned.narrow.pace
        self._note(merit)
        expected = self._first_merit * math.exp(np.interp(layers.taken / PACE_DELAY, counts, np.log(merits)))
        self._least_merits.append(self._best[0])
        if merit <= PACE_MARGIN * expected and layers.taken < counts[-1] and not self._has_slow_tail(layers):
            return merit
        return self._hand_over(has_kept_pace=layers.taken >= counts[-1])

    def _has_slow_tail(self, layers: NarrowSteps) -> bool:
        """Whether the adaptive rules, at their usual rate, would reach the goal sooner than these layers at theirs."""
        assert self._learned.narrow
        merits, usual_steps = self._least_merits, self._learned.narrow.knots[-1] / LAST_KNOT
        if len(merits) <= RATE_LOOKS or layers.taken < TAIL * usual_steps or not 0 < self.goal < merits[-1]:
            return False
        left, fall = math.log(merits[-1] / self.goal), math.log(merits[-1 - RATE_LOOKS] / merits[-1])
        adaptive_steps = usual_steps * (HAND_OVER + left / math.log(self._first_merit / self.goal))
        return left * RATE_LOOKS * layers.block > fall * adaptive_steps

    def _hand_over(self, has_kept_pace: bool) -> float:
        """With the weights of mid-solve, as the last ones suit only a finish.

        Extreme weights make any point look good, so even those stay only if it is good under the first weights too.
        """
        assert self._learned.narrow
        steps, weights = self._steps, self._steps.first_weights * np.exp(self._learned.narrow.weights[:, -2])
        self._narrow, steps.closing = None, self._own_closing
        steps.set_weights(steps.first_weights)
        has_gained = steps.load(*self._best[1]) < LEAST_GAIN * self._first_merit
        if not (has_kept_pace and has_gained):
            self._run.note(FELL_BEHIND)
        steps.set_weights(weights if has_gained else steps.first_weights)
        return steps.load(*self._best[1])
