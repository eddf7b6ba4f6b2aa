"""What the steps ask of a back end, which owns the arrays and the matrices."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, Protocol

from l2qp.jit import Vector
from l2qp.solver.pdqp.schedule import Step

GPU_SPEED = 30.0  # Assumed, relative to one core.

Array = Any  # Of NumPy or of PyTorch. In a batch, it has a last axis for the members.


class State(NamedTuple):
    """Each is x above v, laid out as its back end likes."""

    point: Array
    memory: Array


class BackEnd(Protocol):
    """Only `on_host` and `split` make the host wait for a device."""

    device: str
    speed: float  # Roughly, relative to one core.
    step_work: float
    members: tuple[int, ...]  # The shape of the batch: empty for one problem.

    def array(self, values: Any) -> Array: ...

    def where(self, condition: Array, yes: Array, no: Array) -> Array: ...

    def on_host(self, array: Array) -> Any: ...

    def stacked(self, x: Vector, v: Vector) -> Array:
        """A new point."""

    def copy(self, point: Array) -> Array: ...

    def split(self, point: Array) -> tuple[Vector, Vector]:
        """Copies of its x and v, on the host."""

    def may_hold(self, condition: Array) -> bool:
        """False only if the condition is known to fail. A device is not asked, so there it is always true."""

    def assign(self, target: Array, value: Any, condition: Array) -> None:
        """In place, for the members in which the condition holds. `may_hold` has been asked."""

    def set_weights(self, weights: Array) -> None:
        """The step sizes follow from one weight for each role of the metric."""

    def largest_curvatures(self) -> tuple[Array, Array]:
        """The largest shares of a variable's 1/τ that are due to Q, and to A."""

    def advance(self, state: State, steps: Step, count: int) -> None: ...

    def try_step(self, point: Array, trial: Array) -> None:
        """One plain step from the point, into `trial`. It reads every row."""

    def squared_moves(self, end: Array, start: Array) -> tuple[Array, Array]:
        """Of x, under each row of `Metric.primal`, and of v, for each role."""

    def run_block(self, name: Hashable | None, block: Callable[[], None], changed: list[Array]) -> None:
        """Call `block`, which changes only these arrays. A name promises that it is the same operations each time."""

    def take_short_cuts(self, state: State, error: float) -> None:
        """Whatever is safe after `try_step`, with the merit at this share of a cold start's."""
