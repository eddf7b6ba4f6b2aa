"""What the methods ask of a back end. The back end owns the vectors; the method owns the numbers that steer them."""

from typing import NamedTuple, Protocol

from l2qp.jit import Table, Vector
from l2qp.optimality.residuals import Residuals
from l2qp.problem.data import Data
from l2qp.solver.first_order.cpu.operators import ROW_WORK
from l2qp.solver.first_order.rules import Move

BLOCK = 40  # Steps between checks, as in PDQP's reference solver.
CURRENT, AVERAGE = 0, 1


def step_work(data: Data) -> float:
    return float(len(data.Q.values) + 2 * len(data.A.values) + ROW_WORK * (len(data.c) + len(data.b)))


class Reading(NamedTuple):
    """The residuals of one point on the scaled data, and what they are before scaling."""

    scaled: Residuals
    unscaled: Residuals

    @staticmethod
    def of(numbers: list[float]) -> "Reading":
        return Reading(Residuals(*numbers[:6]), Residuals(*numbers[6:]))


class Iterates(Protocol):
    device: str
    step_work: float
    speed: float  # Roughly, relative to one CPU core. It only sets how often the clock is read.

    def load(self, x: Vector, y: Vector) -> None:
        """Restart at this point."""

    def read(self, which: int) -> Reading: ...

    def keep(self, which: int) -> None:
        """Remember the point as the best so far."""

    def kept(self) -> tuple[Vector, Vector]: ...

    def point(self, which: int) -> tuple[Vector, Vector]: ...

    def adapt(self, error: float) -> None:
        """Take whatever short cuts are safe at the point last read, whose relative error is given."""


class PdqpIterates(Iterates, Protocol):
    def advance(self, schedule: Table) -> None:
        """Take one step per row of `rules.pdqp_schedule`."""

    def restart(self, which: int) -> tuple[float, float]:
        """Restart at a candidate; return ‖Δx‖ and ‖Δy‖ since the last restart."""


class HalpernIterates(Iterates, Protocol):
    def advance(self, k: int, count: int, sigma: float) -> None:
        """Take `count` steps from step k after a restart."""

    def moves(self, sigma: float) -> tuple[Move, Move]:
        """z̄ − z at the first step after the restart, and now."""

    def restart(self, sigma: float) -> Move:
        """Restart at z̄; return z̄ − z₀."""
