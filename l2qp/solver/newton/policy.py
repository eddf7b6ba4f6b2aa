"""When an attempt of a Newton method is given up, judged or refined. All of it is decided by counted work."""

import math

import numpy as np

from l2qp.jit import Mask
from l2qp.problem.data import Data
from l2qp.solver.newton.active_set import Face
from l2qp.solver.run.clock import LONG_WORK
from l2qp.solver.run.record import Excess

ACTIVE_STEPS, INTERIOR_STEPS = 3, 15  # What an attempt that succeeds typically takes.
MAX_ACTIVE_STEPS, MAX_INTERIOR_STEPS = 20, 200

# An active-set attempt is a gamble. From a similar problem's solution it may spend this share of an interior-point
# attempt, or so many first-order steps' worth.
ACTIVE_SHARE, TRUSTED_STEPS = 0.4, 400
CLOSE = 1e-3  # Below this error a face is tried even if its counts show that it is degenerate.
SETTLING, FAST_FALL = 0.8, 0.3  # Of the changes to the face, and of the error, in an active-set step that succeeds.

POOR_START = 0.04  # A first interior-point step this short shows that a warm start will take longer than a cold one.
WIDE_SMOOTHING = 100.0  # Times the error of its start, for an attempt that follows a failure.
STALL_STEPS, SLOW_FALL = 12, 0.7  # So many interior-point steps without this fall in the error are a stall,
SHORT_STEP = 0.5  # unless they are shorter than this and add up to it, as on the way to a far solution,
FAR_EXCESS, GAP_FALL = 1e3, 0.1  # or the gap falls while the relative residuals are too large to show it.
FACE_EXCESS, FACE_SPACING = 300.0, 6  # Further from the test than two steps, the face is tried, once in so many.
NEAR_KKT = 10.0  # A point that misses the test by more is taken to need a gap as much smaller.
STEPS_BETWEEN_VERDICTS = 3
MUCH_SMALLER = 0.1  # Multipliers that shrink to this share without their cancelling parts get a verdict of their own.
ROUNDING_FALL, ROUNDING_STEPS = 1e-10, 2  # After this fall of the gap, so many steps without progress are at rounding.

# A cone's degree is the length of its tail to the first power, or a long one is pressed to its boundary and blocks the
# steps. But that also drives its head far out. So where an attempt fails, the next takes the second.
CONE_POWERS, LONG_CONE = (1.0, 0.5), 100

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
        self.shortest = 1.0  # Of the steps before the residuals pass.
        self._kkt, self._judged, self._face_due = math.inf, 0, 0
        self.has_hit_rounding = False
        self._largest_gap, self._least_residual, self._residual_idle = 0.0, math.inf, 0
        self.goal = math.inf  # The gap at which a point is next worth judging.
        self._least, self._gap, self._travelled, self._idle = Excess(), math.inf, 0.0, 0

    def note_step(self, length: float, gap: float, excess: Excess) -> None:
        if excess.kkt < math.inf:
            self._judged, self._kkt, self.goal = self._judged + 1, excess.kkt, gap * min(NEAR_KKT / excess.kkt, 1.0)
        self.shortest = min(self.shortest, length) if excess.residual > 1 else self.shortest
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
