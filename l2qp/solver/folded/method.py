"""What the driver asks of a method for the folded problem."""

from abc import ABC, abstractmethod

from l2qp.jit import Vector


class Method(ABC):
    phase = "steps"  # In the history and the times of a result.
    has_stalled = False
    usual_work = 0.0  # Of a whole solve, where that is known beforehand.
    patience = 60  # Calls of `advance` that may pass before the merit has halved.
    first_goal = 1.0  # The merit at which the first verdict is asked for, in tolerances times that of a cold start.
    goal = 0.0  # The merit at which the next point will be judged, once the driver has set it.

    @abstractmethod
    def load(self, x: Vector, v: Vector) -> float:
        """Start from this point. Returns its merit: a length that vanishes at a solution."""

    @abstractmethod
    def advance(self) -> float:
        """Take a few iterations, count them and their work in the run, and return the merit."""

    @abstractmethod
    def point(self) -> tuple[Vector, Vector]:
        """The x and v of the last merit, as the proximal maps gave them."""
