"""What a model is worth, and how its training went."""

import math
from dataclasses import dataclass
from typing import NamedTuple

CLEAR_GAIN = 0.05  # A smaller saving cannot be told from the noise of a timing.


class Checkpoint(NamedTuple):
    """One validation during training. `work` is the solver's with the model, relative to a cold start.

    Each `stage` has a loss of its own. There is neither before the first step, nor after a search.
    """

    step: int
    seconds: float
    loss: float
    work: float
    stage: str


class Tally(NamedTuple):
    """Means per problem, and how many were solved."""

    iterations: float
    factorizations: float
    seconds: float
    solved: int


@dataclass(frozen=True)
class Report:
    """Solves of the same problems with and without a model. Times are for the whole call, prediction included."""

    problems: int
    with_model: Tally
    without_model: Tally
    predictions_used: int
    training_seconds: float

    @property
    def speedup(self) -> float:
        return self.without_model.seconds / self.with_model.seconds

    @property
    def helps(self) -> bool:
        """Whether the model was used, lost no solution, and either solved more or clearly took less time and work."""
        mine, other = self.with_model, self.without_model
        if not self.predictions_used or mine.solved != other.solved:
            return self.predictions_used > 0 and mine.solved > other.solved
        less_work = mine.iterations < other.iterations or mine.factorizations < other.factorizations
        return mine.solved > 0 and less_work and self.speedup > 1 + CLEAR_GAIN

    @property
    def break_even(self) -> float:
        """After how many solves the training has paid for itself; infinite if it never does."""
        saved = self.without_model.seconds - self.with_model.seconds
        return math.ceil(self.training_seconds / saved) if self.helps and saved > 0 else math.inf

    def __str__(self) -> str:
        lines = [f"{f'{self.problems} problems':<15}{'steps':>10}{'factorizations':>16}{'time':>12}{'solved':>8}"]
        for name, (steps, factorizations, seconds, solved) in (
            ("without model", self.without_model),
            ("with model", self.with_model),
        ):
            lines.append(f"{name:<15}{steps:10.1f}{factorizations:16.1f}{1e3 * seconds:9.2f} ms{solved:8d}")
        if not self.with_model.solved and not self.without_model.solved:
            verdict = "No problem was solved within the limits, so the model's worth is not known."
        elif not self.predictions_used:
            verdict = "The model was not used on these problems; solve with model=None."
        elif not self.helps:
            verdict = f"The model does not help on these problems ({self.speedup:.2f}x); solve with model=None."
        elif self.break_even == math.inf:
            verdict = "The model solves more of these problems, but saves no time."
        else:
            verdict = (
                f"The model is {self.speedup:.2f}x as fast. Its {self.training_seconds:.0f} s of training "
                f"pay for themselves after {self.break_even} solves."
            )
        return "\n".join([*lines, verdict])
