"""Training a schedule by an evolution strategy, as gradients through hundreds of steps would not fit in memory.

The loss is the logarithm of how far the last step's point misses the stopping test, so it needs no solutions.
"""

import math

import numpy as np
from cmaes import CMA

from l2qp.jit import Vector
from l2qp.jit.kernels import now
from l2qp.learn.training.base import GAIN, Training
from l2qp.learn.training.parts.cases import Case, Cases, Trace
from l2qp.solver.folded import cold_point
from l2qp.solver.learned import Learned, LearnedSchedule
from l2qp.solver.pdqp.learned_steps import LAST_KNOT, Blocks
from l2qp.solver.pdqp.primal_dual import PrimalDual
from l2qp.solver.pdqp.step_sizes import Role

FIRST_KNOT, KNOTS = 4.0, (0.06, 0.2, LAST_KNOT)  # The later ones are shares of the steps that the adaptive rules take.
FIRST_SPREAD = 0.5  # Of the search, whose units are those of `_varied`.
# The depth follows the step at which members pass with this much to spare. The loss is read at a random multiple of it.
# Both keep harder members, and larger ones, from meeting a slow tail.
SPARE, READINGS, DEPTH_RATE = 0.1, (0.8, 1.5), 0.03
ENOUGH, WORST = 1e-4, 1e30  # Limits on the miss.
PACE_MEMBERS, OVERTIME = 8, 1.8
NEAR_MISS, GOAL_QUANTILE, GOAL_MARGIN = 5, 0.2, 0.8  # The goal errs low, as a verdict that fails costs many steps.
TRACES = 0.04  # Of the time limit.
CHECKPOINT_SOLVES = 30  # What a checkpoint takes, beside its validation.


def train_schedule(training: Training, cases: Cases) -> None:
    """It gets all the time that is left, with a checkpoint halfway."""
    plan, without = training.plan, cases.least_work
    if plan.steps == 0 or not isinstance(cases.method, PrimalDual):
        return
    traces = [case.trace(cases.best) for case in training.while_in_time(cases.training, TRACES)]
    schedule = cases.best.schedule or first_schedule(traces, cases.training[0].steps(cases.best)[0])
    search = ScheduleSearch(cases.best._replace(schedule=schedule), cases.training, training.rng)
    checkpoint_seconds = np.mean([case.seconds for case in cases.training]) * (
        CHECKPOINT_SOLVES + len(cases.validation)
    )
    for share in (0.5, 1.0):
        deadline, losses = now() + share * training.left_before_report() - checkpoint_seconds, list[float]()
        while now() < deadline and len(losses) < (plan.steps or math.inf) / 2:
            losses.append(search.generation())
            training.count_step(training.elapsed() / plan.time_limit)
        if found := search.best():
            loss = float(np.mean(losses[len(losses) // 2 :])) if losses else math.nan
            cases.try_part(cases.best._replace(schedule=found), "schedule", loss, min(without / GAIN, cases.least_work))


def first_schedule(traces: list[Trace], steps: PrimalDual) -> LearnedSchedule:
    """Those that come closest to what the adaptive rules did."""
    count = max(float(np.mean([trace.steps[-1] for trace in traces])), 2 * FIRST_KNOT / KNOTS[0])
    knots = np.r_[FIRST_KNOT, count * np.array(KNOTS)]
    logs, ones = np.log(np.concatenate([trace.steps for trace in traces])), np.ones(len(knots))
    hats = np.stack([np.interp(logs, np.log(knots), unit) for unit in np.eye(len(knots))], axis=1)
    weights = np.linalg.lstsq(hats, np.concatenate([trace.weights for trace in traces]), rcond=1e-2)[0].T
    return LearnedSchedule(
        knots=knots,
        weights=weights,
        size=ones,
        extrapolation=ones,
        reflection=steps.reflection * ones,
        anchoring=math.log(steps.anchoring) * ones,
        period=np.log(8 + 0.3 * knots),
        variable_sizes=np.zeros(len(Role)),
        closing=np.zeros(len(Role)) if steps.closing is None else np.full(len(Role), math.log(steps.closing[0])),
        pace=np.array([[0.0, count], [1.0, 1.0]]),
        goal=np.array([steps.first_goal]),
    )


class ScheduleSearch:
    """`learned` has the schedule to start from."""

    def __init__(self, learned: Learned, cases: list[Case], rng: np.random.Generator) -> None:
        assert learned.schedule
        self._learned, self._first, self._cases, self._rng = learned, learned.schedule, cases, rng
        self._rows, variables = (np.flatnonzero(part) for part in learned.roles.reshape(2, -1))
        self._variables = variables[1:]  # The first has the common size.
        rows, knots = len(self._rows), len(self._first.knots)
        self._ends = np.cumsum([rows * knots, rows, len(self._variables), 2, 2, 1, 1, 1])
        self._strategy = CMA(np.zeros(self._ends[-1]), FIRST_SPREAD, seed=int(rng.integers(2**31)))
        self._depth = float(self._first.knots[-1])

    def _varied(self, change: Vector) -> LearnedSchedule:
        """Steps soon become unstable beyond the plain size, extrapolation and reflection, so those move least."""
        first, ramp = self._first, np.linspace([1, 0], [0, 1], len(self._first.knots))
        of_weights, of_closing, of_sizes, period, anchoring, reflection, size, ahead = np.split(change, self._ends[:-1])
        weights, closing, sizes = first.weights.copy(), first.closing.copy(), first.variable_sizes.copy()
        weights[self._rows] += of_weights.reshape(len(self._rows), -1)
        closing[self._rows] += 2 * of_closing
        sizes[self._variables] += 0.3 * of_sizes
        return first._replace(
            weights=weights,
            closing=closing,
            variable_sizes=sizes,
            period=first.period + ramp @ period,
            anchoring=first.anchoring + 2 * ramp @ anchoring,
            reflection=np.minimum(first.reflection + 0.03 * reflection, 1.0),
            size=first.size * np.exp(0.01 * size),
            extrapolation=first.extrapolation + 0.01 * ahead,
        )

    def generation(self) -> float:
        """All candidates meet the same member. Returns the loss of a good one."""
        case, depth = self._cases[self._strategy.generation % len(self._cases)], self._depth
        count, steps = math.ceil(depth * self._rng.uniform(*READINGS)), case.steps(self._learned)[0]
        changes = [self._strategy.ask() for _ in range(self._strategy.population_size)]
        losses = [_loss(self._varied(change), case, steps, count) for change in changes]
        self._strategy.tell(list(zip(changes, losses, strict=True)))
        good = float(np.quantile(losses, 0.25))
        growth = np.clip(DEPTH_RATE * (good - math.log(SPARE)), -0.1, 0.05)
        self._depth = min(depth * math.exp(growth), 3 * self._first.knots[-1])
        return good

    def best(self) -> LearnedSchedule | None:
        """With its pace and its goal. None if it solves no member."""
        schedule, longest = self._varied(self._strategy.mean), int(4 * self._depth)
        cases = self._cases[:PACE_MEMBERS]
        passes = [found for case in cases if (found := _first_pass(schedule, case, self._learned, longest))]
        if not passes:
            return None
        count = int(OVERTIME * max(steps for steps, _ in passes))
        paces = np.array([_pace(schedule, case, self._learned, count) for case in cases])
        slowest = np.nan_to_num(paces, nan=WORST).max(axis=0)
        slowest[1] = np.maximum.accumulate(slowest[1].clip(1 / WORST, WORST)[::-1])[::-1]
        unit = cases[0].settings.eps_abs + cases[0].settings.eps_rel
        goal = GOAL_MARGIN * np.quantile([merit for _, merit in passes], GOAL_QUANTILE) / unit
        return schedule._replace(pace=slowest, goal=np.array([goal]))


def _begin(schedule: LearnedSchedule, case: Case, steps: PrimalDual, count: int) -> Blocks:
    steps.recover(*cold_point(case.problem))
    return Blocks(schedule, case.problem, steps, count)


def _loss(schedule: LearnedSchedule, case: Case, steps: PrimalDual, count: int) -> float:
    blocks = _begin(schedule, case, steps, count)
    while blocks.taken < count:
        blocks.take(blocks.size)
    return math.log(np.nan_to_num(case.miss(steps), nan=WORST).clip(ENOUGH, WORST))


def _first_pass(schedule: LearnedSchedule, case: Case, learned: Learned, longest: int) -> tuple[int, float] | None:
    """The steps from which the points pass twice in a row, and the relative merit that stands for a pass."""
    steps, first_merit = case.steps(learned)
    blocks, found, goals = _begin(schedule, case, steps, longest), 0, []
    while blocks.taken < longest:
        merit = blocks.take(blocks.size).whole / first_merit
        miss = case.miss(steps) if merit <= 100 * (case.settings.eps_abs + case.settings.eps_rel) else math.inf
        if miss <= NEAR_MISS:
            goals.append(merit / max(miss, ENOUGH))
        if found and miss <= 1:
            break
        found = blocks.taken if miss <= 1 else 0
    return (found, min(goals)) if found else None


def _pace(schedule: LearnedSchedule, case: Case, learned: Learned, count: int) -> np.ndarray:
    steps, first_merit = case.steps(learned)
    blocks, rows = _begin(schedule, case, steps, count), []
    while blocks.taken < count:
        merit = blocks.take(blocks.size).whole
        rows.append((blocks.taken, merit / first_merit))
    return np.array(rows).T
