"""What a solve returns."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np

STORED_NOISE = 1e-7  # Of the largest multiplier.


class Status(StrEnum):
    """How a solve ended. Each member equals its lower-case name."""

    OPTIMAL = "optimal"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    TIME_LIMIT = "time_limit"
    ITERATION_LIMIT = "iteration_limit"
    NUMERICAL_ERROR = "numerical_error"
    INTERRUPTED = "interrupted"


class Check(NamedTuple):
    """One row of the residual history. `phase` is "start", "steps" or "finish"."""

    iteration: int
    seconds: float
    phase: str
    objective: float
    primal_residual: float
    dual_residual: float
    gap: float


class Effort(NamedTuple):
    """What one method did in a solve."""

    name: str
    steps: int
    seconds: float


@dataclass(eq=False)
class Result:
    """The outcome of a solve, as plain data.

    Attributes
    ----------
    status
        "optimal" means that x and y met the tolerance on the original data.
    x, y, z
        The best point found, with Qx + c − Aᵀy − z = 0 at the optimum. z is positive at a lower bound and
        negative at an upper one.
    objective
        At x, with the constant; +∞ for an infeasible problem and −∞ for an unbounded one, or the
        reverse when maximising.
    iterations
        First-order steps and Newton steps together.
    factorizations
        How many matrices the finish factored.
    primal_residual, dual_residual, gap
        The relative KKT residuals of x and y on the original data.
    start
        Where the iterations began: "model", "user", "previous" or "cold".
    start_note
        Why, if a start was on offer and was not taken as it was.
    primal_weight
        The weight at the end; pass it on with x and y to warm-start a similar problem.
    certificate
        Row multipliers that prove infeasibility, or a direction that proves unboundedness.
    times
        Seconds spent in "setup", "predict", "steps" and "finish", and their "total".
    history
        The residuals at each check.
    device, device_note
        Where the prediction and the first-order steps ran, and why not on a GPU that device="auto" had chosen.
    active_rows, active_bounds
        Which rows hold x in place, as all equalities do. For each variable, −1 if its lower bound does, 1 if its
        upper one does, and else 0.
    methods
        Those that ran, in the order in which they began, each with its `name`, `steps` and `seconds`.
    """

    status: Status
    x: np.ndarray = field(repr=False)
    y: np.ndarray = field(repr=False)
    z: np.ndarray = field(repr=False)
    objective: float
    iterations: int
    factorizations: int
    primal_residual: float
    dual_residual: float
    gap: float
    start: str
    start_note: str = field(repr=False)
    primal_weight: float = field(repr=False)
    certificate: np.ndarray | None = field(repr=False)
    times: dict[str, float] = field(repr=False)
    history: list[Check] = field(repr=False)
    device: str = field(default="cpu", repr=False)  # These defaults also serve older pickles.
    device_note: str = field(default="", repr=False)
    active_rows: np.ndarray = field(default_factory=lambda: np.zeros(0, bool), repr=False)
    active_bounds: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int8), repr=False)
    methods: list[Effort] = field(default_factory=list, repr=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Older pickles list no methods. The oldest have no active set, so it is read off their multipliers."""
        self.__dict__.update({"methods": []} | state)
        if "active_rows" not in state:
            noise = STORED_NOISE * max(1.0, *(np.abs(v).max(initial=0.0) for v in (self.y, self.z)))
            self.active_rows = np.abs(self.y) > noise
            self.active_bounds = (self.z < -noise).astype(np.int8) - (self.z > noise)


def joined_notes(*notes: str) -> str:
    return "; ".join(filter(None, notes))
