"""What a model is worth, and how its training went."""

import math
from dataclasses import dataclass
from typing import NamedTuple

CLEAR_GAIN = 0.05  # A smaller saving cannot be told from the noise of a timing.
CONVINCING = 2  # Problems. One alone may have met a pause of the machine.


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
    solved_again: Tally | None = None  # By a `Solver` without a model, each from the problem before it.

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
    def _hurts(self) -> bool:
        mine, other = self.with_model, self.without_model
        is_slower = mine.solved == other.solved == self.problems >= CONVINCING and self.speedup < 1 - 2 * CLEAR_GAIN
        return self.predictions_used > 0 and (is_slower or mine.solved < other.solved)

    @property
    def break_even(self) -> float:
        """After how many solves the training has paid for itself; infinite if it never does."""
        saved = self.without_model.seconds - self.with_model.seconds
        return math.ceil(self.training_seconds / saved) if self.helps and saved > 0 else math.inf

    def __str__(self) -> str:
        members = f"{self.problems} problem{'s' * (self.problems != 1)}"
        lines = [f"{members:<15}{'steps':>10}{'factorizations':>16}{'time':>12}{'solved':>8}"]
        rows = {"without model": self.without_model, "solved again": self.solved_again, "with model": self.with_model}
        for name, tally in rows.items():
            if tally:
                steps, factorizations, seconds, solved = tally
                lines.append(f"{name:<15}{steps:10.1f}{factorizations:16.1f}{1e3 * seconds:9.2f} ms{solved:8d}")
        lines.append(f"On {members}: {self._verdict()}")
        if self.solved_again and self.solved_again.solved and self.without_model.solved == self.problems:
            gain = self.without_model.seconds / self.solved_again.seconds
            lines.append(f"A Solver without a model, going on from the last solution, is {gain:.2f}x as fast.")
        return "\n".join(lines)

    def _verdict(self) -> str:
        mine, other = self.with_model.solved, self.without_model.solved
        if not mine and not other:
            return "none was solved within the limits, so the model's worth is not known."
        if not self.predictions_used:
            return "the model was not used; solve with model=None."
        if mine != other or other < self.problems:  # A time that ends at a limit makes no ratio.
            return f"{mine} were solved with the model and {other} without it, so no speed-up can be given."
        if not self.helps:
            return f"the model does not help ({self.speedup:.2f}x); solve with model=None."
        return (
            f"the model is {self.speedup:.2f}x as fast. Its {self.training_seconds:.0f} s of training "
            f"pay for themselves after {self.break_even} solves."
        )


def hurts(report: Report | None) -> bool:
    return report is not None and report._hurts
