"""When each Newton method is tried, and when it is given up. All of it is decided by counted work, never the clock."""

import bisect
import math

import numpy as np

from l2qp.jit import Mask
from l2qp.problem.data import Data
from l2qp.solver.clock import LONG_WORK
from l2qp.solver.newton.active_set import Face
from l2qp.solver.run import Excess

ACTIVE_STEPS, INTERIOR_STEPS = 3, 15  # What an attempt that succeeds typically takes.
MAX_ACTIVE_STEPS, MAX_INTERIOR_STEPS = 20, 200

# An active-set attempt is a gamble, so it may spend only a multiple of the first-order work so far, or a share of the
# interior-point attempt that would otherwise begin. From a similar problem's solution it gets so many steps' worth.
ACTIVE_BUDGET, ACTIVE_SHARE, TRUSTED_STEPS = 2.0, 0.4, 400
RETRY_GROWTH = 2.0  # Of the first-order work before another attempt, so that failures cost a bounded share.
CLOSE = 1e-3  # Below this error a face is tried even if its counts show that it is degenerate.
SETTLING, FAST_FALL = 0.8, 0.3  # Of the changes to the face, and of the error, in an active-set step that succeeds.

DEAR_WORK = 4e11  # First-order steps get as much work as an interior-point attempt this dear; before a cheap one, less.
QUICK_RETRIES, QUICK_SHARE = 3, 0.1  # The first retries follow soon. Later ones wait as long as they took.
SMOOTHING_RANGE, SMOOTHING_PER_ERROR = (3.0, 100.0), 1e3  # A large residual understates the distance most.
RETRY_SMOOTHING = 30.0  # A failed attempt usually began too near the kinks.
STALL_STEPS, SLOW_FALL = 12, 0.7  # So many interior-point steps without this fall in the error are a stall,
SHORT_STEP = 0.5  # unless they are shorter than this and add up to it, as on the way to a far solution,
FAR_EXCESS, GAP_FALL = 1e3, 0.1  # or the gap falls while the relative residuals are too large to show it.
FACE_EXCESS, FACE_SPACING = 300.0, 6  # Further from the test than two steps, the face is tried, once in so many.
NEAR_KKT = 10.0  # A point that misses the test by more is taken to need a gap as much smaller.
STEPS_BETWEEN_VERDICTS = 3
ROUNDING_FALL, ROUNDING_STEPS = 1e-10, 2  # After this fall of the gap, so many steps without progress are at rounding.

REFINING_SHARE, LEAST_REFINING = 0.1, 2e5
CHEAP_STEP, MAX_REFINEMENTS = 5e6, 3  # An answer is refined until exact only by so many steps that cost less than this.


def step_work(data: Data) -> float:
    return float(len(data.Q.values) + 2 * len(data.A.values) + 8 * (len(data.c) + len(data.b)))


def is_regular(face: Face, flat: Mask) -> bool:
    """By counts alone: the active rows do not outnumber the free variables, and pin those without curvature."""
    free = face.free
    return bool(np.count_nonzero(free & flat) <= np.count_nonzero(face.rows) <= np.count_nonzero(free))


def steps_per_call(step_work: float) -> int:
    """Of the interior-point method, between two looks at the clock and at its progress."""
    return int(min(max(LONG_WORK / step_work, 1), STALL_STEPS))


def first_smoothing(error: float) -> float:
    return min(max(SMOOTHING_PER_ERROR * error, SMOOTHING_RANGE[0]), SMOOTHING_RANGE[1])


class Schedule:
    """Weighs the first-order work so far, `spent`, against the cost of an attempt."""

    def __init__(self, least_on_face: float) -> None:
        self.spent, self.attempts = 0.0, 0
        self._active_due, self._interior_due = ACTIVE_STEPS * least_on_face / ACTIVE_BUDGET, 0.0
        self._work: list[float] = []  # At each check, with the least error by then.
        self._errors: list[float] = []

    def note_check(self, spent: float, error: float) -> None:
        self.spent = spent
        self._work.append(spent)
        self._errors.append(min(error, *self._errors[-1:], 1.0))

    def is_active_set_due(self) -> bool:
        return self.spent >= self._active_due

    def is_interior_point_due(self, cost: float) -> bool:
        first_order_share = min(1.0, math.sqrt(cost / DEAR_WORK))
        return self.spent >= max(self._interior_due, first_order_share * cost) and not self._steps_end_sooner(cost)

    def _steps_end_sooner(self, cost: float) -> bool:
        """Whether, at their recent rate, first-order steps reach a point where the face is plain for less work."""
        halfway = bisect.bisect(self._work, self.spent / 2) - 1
        if self.spent > cost / 2 or halfway < 0:
            return False
        error = max(self._errors[-1], 1e-300)
        rate = math.log(max(self._errors[halfway], error) / error) / (self.spent - self._work[halfway])
        return rate * cost >= max(math.log(10 * error / CLOSE), 2.0)

    def active_set_budget(self, interior_cost: float) -> float:
        instead = ACTIVE_SHARE * interior_cost if self.is_interior_point_due(interior_cost) else 0.0
        return max(ACTIVE_BUDGET * self.spent, instead)

    def after_active_set(self) -> None:
        self._active_due = RETRY_GROWTH * self.spent

    def after_interior_point(self, work: float) -> None:
        self.attempts += 1
        self._interior_due = self.spent + work * (QUICK_SHARE if self.attempts < QUICK_RETRIES else 1.0)


class ActiveSetProgress:
    """Counts the steps after which neither the guesses settle nor the error falls."""

    def __init__(self) -> None:
        self.misses, self._fewest, self._least = 0, math.inf, Excess()

    def note_step(self, changes: int, plausible: bool, excess: Excess) -> None:
        settling = plausible and 0 < changes < SETTLING * self._fewest
        first_guess_failed = self._least == Excess() and changes > 0
        self.misses += not settling and (first_guess_failed or not excess.beats(self._least, FAST_FALL))
        self._fewest, self._least = min(self._fewest, changes or self._fewest), min(self._least, excess)


class InteriorPointProgress:
    def __init__(self) -> None:
        self.steps, self.refinements, self.has_stalled = 0, 0, False
        self._kkt, self._judged, self._face_due = math.inf, 0, 0
        self.has_hit_rounding = False
        self._largest_gap, self._least_residual, self._residual_idle = 0.0, math.inf, 0
        self.goal = math.inf  # The gap at which a point is next worth judging.
        self._least, self._gap, self._travelled, self._idle = Excess(), math.inf, 0.0, 0

    def note_step(self, length: float, gap: float, excess: Excess) -> None:
        if excess.kkt < math.inf:
            self._judged, self._kkt, self.goal = self._judged + 1, excess.kkt, gap * min(NEAR_KKT / excess.kkt, 1.0)
        self._travelled += length if length < SHORT_STEP else 0.0
        self.steps, self._idle = self.steps + 1, self._idle + 1
        closing = excess.residual > FAR_EXCESS and gap < GAP_FALL * self._gap
        if excess.beats(self._least, SLOW_FALL) or self._travelled > SHORT_STEP or closing:
            self._least, self._gap, self._travelled, self._idle = min(self._least, excess), gap, 0.0, 0
        self.has_stalled = self._idle >= STALL_STEPS or self.steps >= MAX_INTERIOR_STEPS

    def note_residual(self, gap: float, residual: float) -> None:
        """Unlike an `Excess`, the residual goes on falling below the tolerance, until rounding stops it."""
        self._largest_gap = max(self._largest_gap, gap)
        self._residual_idle = 0 if residual < SLOW_FALL * self._least_residual else self._residual_idle + 1
        self._least_residual = min(self._least_residual, residual)
        self.has_hit_rounding |= gap <= ROUNDING_FALL * self._largest_gap and self._residual_idle >= ROUNDING_STEPS

    def next_steps(self, most: int) -> int:
        return most if not self._judged else 1 if self._kkt <= NEAR_KKT else min(most, STEPS_BETWEEN_VERDICTS)

    def is_face_due(self) -> bool:
        """The residuals pass, but slacks and multipliers that vanish together would keep the test open for long."""
        due = self._judged > 1 and self._kkt > FACE_EXCESS and self.steps >= self._face_due
        self._face_due = self.steps + FACE_SPACING if due else self._face_due
        return due

    def has_refined_enough(self, solving: float, refining: float) -> bool:
        """Given the work that went into each."""
        return self.refinements > MAX_REFINEMENTS or refining > max(REFINING_SHARE * solving, LEAST_REFINING)

    @property
    def has_measured(self) -> bool:
        return self._least.residual < math.inf
