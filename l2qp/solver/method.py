"""What the loop asks of an iterative method."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

from l2qp.jit import Vector

USUAL_STEPS = 600  # What first-order steps take on a problem that suits them.


class Merit(NamedTuple):
    """Two lengths that vanish at a solution: one for the rows that are violated, and one for the gradient."""

    primal: float
    dual: float

    @property
    def whole(self) -> float:
        length = math.hypot(self.primal, self.dual)
        return length if length == length else math.inf


class Method(ABC):
    """It works on a `Composite`, whose multipliers v are −y."""

    name: str
    phase = "steps"  # In the history and the times of a result.
    speed = 1.0  # Relative to one core.
    weight: float | None = None  # The primal weight, if it has one.
    has_stalled = False
    is_learned = False  # Whether a model has set some of its parameters.
    usual_work = 0.0  # Of a whole solve. With 0, it is always worth beginning.
    patience = 60  # Calls of `advance` that may pass before the merit has halved.
    near = 0.2  # Of the merit of a cold start. From a start that is no nearer, it takes as long, or longer.
    first_goal = 1.0  # The merit at which the first verdict is asked for, in tolerances times that of a cold start.
    goal = 0.0  # The merit at which the next point will be judged, once the loop has set it.

    @abstractmethod
    def load(self, x: Vector, v: Vector) -> Merit:
        """Start from this point."""

    def recover(self, x: Vector, v: Vector) -> Merit:
        """Start again after an overflow."""
        return self.load(x, v)

    @abstractmethod
    def advance(self) -> Merit:
        """Take a few iterations, and count them and their work in the run."""

    def take_short_cuts(self, error: float) -> None:  # noqa: B027
        """Whatever is safe with the merit at this share of a cold start's."""

    @abstractmethod
    def point(self) -> tuple[Vector, Vector]:
        """The x and v of the last merit, as the proximal maps gave them."""
