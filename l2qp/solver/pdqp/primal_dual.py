"""Restarted PDQP and Halpern steps, on either back end.

All that steers them is held in the back end's arrays, and is changed in place and without branches. So a block of
steps with its restart is one CUDA graph, and each member of a batch restarts by itself.
"""

import functools
import math
from abc import abstractmethod
from typing import Any

import numpy as np

from l2qp.jit import Vector
from l2qp.reduce.folding import algebra
from l2qp.reduce.folding.composite import Composite
from l2qp.solver.method import USUAL_STEPS, Merit, Method
from l2qp.solver.pdqp import schedule
from l2qp.solver.pdqp.back_end import Array, BackEnd, State
from l2qp.solver.pdqp.restarts import RestartRules
from l2qp.solver.pdqp.schedule import STEP_MARGIN, Step
from l2qp.solver.pdqp.step_sizes import Metric, Role
from l2qp.solver.primal_weight import WEIGHT_RANGE
from l2qp.solver.run.record import Run

# The steps between two measurements of the merit. They are few at first, as only a restart can mend a poor weight.
BLOCKS, BLOCK_SHARE = (8, 16, 32, 48), 0.2  # The share is of the steps so far.
MERIT_STEPS, MERIT_WORK = 3, 60_000  # What a measurement costs.
# Halpern's pull towards the anchor damps the rotation of the iterates, and halves their speed. Curvature damps it for
# nothing. So the pull is this share of his where every variable has a curved cost, and where only some costs are.
CURVED_ANCHORING, PARTLY_CURVED_ANCHORING = 0.1, 0.35
# With curved variables and penalties alone, the best x for a given v leaves no error but in the gap, where errors are
# averaged. Steps with this factor on the weights come near that x.
LONG_PRIMAL_STEP, LAST_STEPS = 0.01, 3
LONGER_PRIMAL_STEP = 1e-6  # Multipliers keep turning on a ball, which drives the weights of groups far higher.


class PrimalDual(Method):
    """The merit is the length of a plain step from the candidate, and the trial point is where that step ends.

    Where x follows from v alone, a few last steps with a long primal step give the point to be judged.
    """

    patience, first_goal = 400, 0.03
    rules: RestartRules
    _held_steps = 0.0

    def __init__(self, problem: Composite, metric: Metric, back_end: BackEnd, run: Run, weight: Any) -> None:
        """`weight` is one number, or one for each member of a batch."""
        self._run, self.metric, self.back_end = run, metric, back_end
        members, self.speed = back_end.members, back_end.speed
        self.first_weights = np.broadcast_to(weight, (len(metric.roles), *members)).astype(float)
        zeros = (np.zeros((size, *members)) for size in (problem.matrices.n, problem.matrices.m))
        self._trial = back_end.stacked(*zeros)
        self._origin, point, memory = (back_end.copy(self._trial) for _ in range(3))
        self.state, self._candidate = State(point, memory), point  # A restart goes to where the candidate's step ends.
        self._weights, self._report = back_end.array(self.first_weights), back_end.array(np.zeros((3, *members)))
        # The steps since the last restart and in all, and the merits at that restart and at the last measurement.
        self._since_restart, self._steps, self._at_restart, self._previous = (
            back_end.array(np.zeros(members)) for _ in range(4)
        )
        self._offsets = back_end.array(np.arange(float(BLOCKS[-1])).reshape(-1, *[1] * len(members)))
        self._always = self._steps == 0
        self.set_weights(self.first_weights)
        self._is_strongly_convex = bool(np.all(algebra.is_strongly_convex(problem.f)))
        follows_v = self._is_strongly_convex and metric.roles == [Role.PENALTY]
        self._last_factor = (LONGER_PRIMAL_STEP if problem.groups else LONG_PRIMAL_STEP) if follows_v else None
        self.taken, self.usual_work = 0, USUAL_STEPS * back_end.step_work / self.speed

    @property
    def reflection(self) -> float:
        """Of a Halpern step. Where Q enters by its gradient, only half of it is safe."""
        return 0.5 if self.metric.has_curvature else 1.0

    @property
    def anchoring(self) -> float:
        if self._is_strongly_convex:
            return CURVED_ANCHORING
        return PARTLY_CURVED_ANCHORING if Role.FIT in self.metric.roles else 1.0

    @abstractmethod
    def _schedule(self, k: Array) -> Step: ...

    def _measure_candidate(self) -> Array:
        return self._measure(self._candidate)

    @property
    def weights(self) -> Vector:
        return self.back_end.on_host(self._weights).copy()

    @property
    def arrays(self) -> list[Array]:
        """All that a block changes."""
        numbers = self._weights, self._report, self._since_restart, self._steps, self._at_restart, self._previous
        return [*self.state, self._candidate, self._trial, self._origin, *numbers]

    def set_weights(self, weights: Vector) -> None:
        self._weights[...] = self.back_end.array(weights.clip(*WEIGHT_RANGE))
        self.back_end.set_weights(self._weights)

    def hold_weights(self, factors: Vector, steps: float) -> None:
        """At so many times the first ones. They adapt only after these steps."""
        self.set_weights(factors * self.first_weights)
        self._held_steps, self.is_learned = steps, True

    def load(self, x: Vector, v: Vector) -> Merit:
        self._trial[...] = self.back_end.stacked(x, v)
        self._restart(self._always)
        return self._merits()[0]

    def load_all(self, points: list[tuple[Vector, Vector]]) -> list[Merit]:
        """Of a batch."""
        self._trial[...] = self.back_end.stacked(*(np.stack(part, axis=1) for part in zip(*points, strict=True)))
        self._restart(self._always)
        return self._merits()

    def load_member(self, index: int, x: Vector, v: Vector) -> Merit:
        self._trial[:, index] = self.back_end.stacked(x, v)
        self._restart(self.back_end.array(np.arange(len(self._steps))) == index)
        return self._merits()[index]

    def take_members(self, batch: "PrimalDual", indices: list[int]) -> None:
        """Go on from where these members of a larger batch are."""
        chosen, self.taken = self.back_end.array(indices).long(), batch.taken
        for own, other in zip(self.arrays, batch.arrays, strict=True):
            own[...] = other[..., chosen]
        self.back_end.set_weights(self._weights)

    def recover(self, x: Vector, v: Vector) -> Merit:
        self.set_weights(self.first_weights)
        return self.load(x, v)

    def _restart(self, is_due: Array) -> None:
        """From the trial point."""
        assign = self.back_end.assign
        for point in (*self.state, self._origin):
            assign(point, self._trial, is_due)
        assign(self._since_restart, 0.0, is_due)
        assign(self._previous, math.inf, is_due)
        assign(self._candidate, self._trial, is_due)
        assign(self._at_restart, self._measure(self._candidate), is_due)

    def _measure(self, point: Array) -> Array:
        """Returns the merit. Its two parts and the mean weight go into the report."""
        weights, count = self._weights, len(self._weights)
        self.back_end.try_step(point, self._trial)
        primal, dual = self.back_end.squared_moves(self._trial, point)
        self._report[0] = of_x = ((weights * primal[:count]).sum(0) + primal[count:].sum(0)) / STEP_MARGIN
        self._report[1] = of_v = (dual / weights).sum(0)
        self._report[2] = math.prod(weights) ** (1 / count)  # PyTorch's own needs a compiler on a GPU.
        return (of_x + of_v) ** 0.5

    def _merits(self) -> list[Merit]:
        """Of each member, at the last measurement. This is where the host waits for a device."""
        of_x, of_v, self.mean_weights = self.back_end.on_host(self._report).reshape(3, -1).tolist()
        self.weight = self.mean_weights[0]
        return [Merit(primal=rows**0.5, dual=columns**0.5) for columns, rows in zip(of_x, of_v, strict=True)]

    def _block(self, count: int) -> None:
        back_end = self.back_end
        back_end.advance(self.state, self._schedule(self._since_restart + self._offsets[:count]), count)
        self._since_restart += count
        self._steps += count
        merit = self._measure_candidate()
        is_due = self.rules.is_due(merit, self._at_restart, self._previous, self._since_restart / self._steps)
        self._previous[...] = merit
        if back_end.may_hold(is_due):
            primal, dual = back_end.squared_moves(self._trial, self._origin)
            weights = self.rules.new_weights(self._weights, primal[: len(dual)], dual, back_end.where)
            if self._held_steps:
                weights = back_end.where(self._steps > self._held_steps, weights, self._weights)
            back_end.assign(self._weights, weights, is_due)
            back_end.set_weights(self._weights)
            self._restart(is_due)

    def next_count(self) -> int:
        return max(count for count in BLOCKS if count <= max(BLOCK_SHARE * self.taken, BLOCKS[0]))

    def count_steps(self, run: Run, count: int) -> float:
        """Of a block. Returns its work."""
        run.iterations += count
        run.work += (work := (count + MERIT_STEPS) * self.back_end.step_work / self.speed + MERIT_WORK)
        return work

    def take_block(self, count: int) -> list[Merit]:
        name = type(self), count, self.rules, self.reflection, self.anchoring, self._held_steps
        self.back_end.run_block(name if count in BLOCKS else None, lambda: self._block(count), self.arrays)
        self.taken += count
        return self._merits()

    def advance(self) -> Merit:
        (merit,) = self.take_block(count := self._run.allowance(self.next_count()))
        self.count_steps(self._run, count)
        return merit

    def take_short_cuts(self, error: float) -> None:
        if self._run.settings.method == "auto":
            self.back_end.take_short_cuts(self.state, error)

    def trial_point(self, member: tuple[int, ...] = ()) -> tuple[Vector, Vector]:
        return self.back_end.split(self._trial[(slice(None), *member)])

    def point(self) -> tuple[Vector, Vector]:
        if self._last_factor:
            self.back_end.set_weights(self._weights * self._last_factor)
            self.back_end.advance(State(self._trial, self._trial), schedule.PLAIN, LAST_STEPS)
            self.back_end.set_weights(self._weights)
        return self.trial_point()


class Halpern(PrimalDual):
    name = "halpern"

    @functools.cached_property
    def rules(self) -> RestartRules:  # type: ignore[override]
        """Frequent restarts keep the weights up to date. But under a weak anchor the iterates still rotate between two
        of them, and the weight of constraints, whose multipliers nothing bounds, runs away if it follows too closely.
        """
        rotates = self._is_strongly_convex and Role.CONSTRAINT in self.metric.roles
        return RestartRules(longest_share=0.1, weight_trust=0.4 if rotates else 0.7)

    def _schedule(self, k: Array) -> Step:
        return schedule.halpern(k, self.reflection, self.anchoring)


class Pdqp(PrimalDual):
    name, rules = "pdqp", RestartRules(longest_share=0.2, weight_trust=0.3)

    def __init__(self, problem: Composite, metric: Metric, back_end: BackEnd, run: Run, weight: Any) -> None:
        super().__init__(problem, metric, back_end, run, weight)
        self._candidate = back_end.copy(self._trial)

    def _schedule(self, k: Array) -> Step:
        of_Q, of_A = self.back_end.largest_curvatures() if self.metric.has_curvature else (0.0, 1.0)
        return schedule.pdqp(k, of_Q, of_A**0.5)

    def _measure_candidate(self) -> Array:
        """The better of the current point and the average."""
        (point, average), back_end = self.state, self.back_end
        of_point, of_average, self._candidate[...] = self._measure(point), self._measure(average), average
        if not back_end.may_hold(is_better := of_point < of_average):
            return of_average
        back_end.assign(self._candidate, point, is_better)
        return self._measure(self._candidate)
