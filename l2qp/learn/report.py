"""What a model is worth, and how its training went."""

import math
from dataclasses import dataclass
from typing import NamedTuple

CLEAR_GAIN = 0.05  # A smaller saving cannot be told from the noise of a timing.
FAR_FASTER = 2.0
SETTLED = 50  # Problems after which a loop has learned most of what it will.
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
    """Solves of the same problems with and without a model. Times are for the whole call, prediction included.

    The first two tallies are of separate calls of `solve`, and `speedup`, `helps` and `break_even` speak of those.
    """

    problems: int
    with_model: Tally
    without_model: Tally
    predictions_used: int
    training_seconds: float
    solved_again: Tally | None = None  # In a loop, as by a `Solver`, without the model,
    again_with_model: Tally | None = None  # and with it.
    settled_on: int = 0  # The problems that those loops had solved before.
    is_settled: bool = False  # Whether that is enough for them to have learned what they will.
    batch_with_model: Tally | None = None  # Only for a model with a metric.
    batch_without_model: Tally | None = None

    @property
    def speedup(self) -> float:
        return self.without_model.seconds / self.with_model.seconds

    @property
    def helps(self) -> bool:
        """Whether the model was used, lost no solution, and either solved more or clearly took less time and work."""
        mine, other = self.with_model, self.without_model
        if not self.predictions_used or mine.solved != other.solved:
            return self.predictions_used > 0 and mine.solved > other.solved
        return _is_faster(mine, other)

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
        ways = {
            "separate calls": (self.without_model, self.with_model),
            "a loop": (self.solved_again, self.again_with_model),
            "a batch": (self.batch_without_model, self.batch_with_model),
        }
        members = f"{self.problems} problem{'s' * (self.problems != 1)}"
        lines = [f"{members:<30}{'steps':>10}{'factorizations':>16}{'time':>12}{'solved':>8}"]
        for way, tallies in ways.items():
            for name, tally in zip(("without model", "with model"), tallies, strict=True):
                if tally:
                    times = f"{tally.iterations:10.1f}{tally.factorizations:16.1f}{1e3 * tally.seconds:9.2f} ms"
                    lines.append(f"{f'{way}, {name}':<30}{times}{tally.solved:8d}")
        lines.append(f"In separate calls, {self._verdict()}")
        if self.solved_again and self.again_with_model:
            verdict = self._verdict_on(self.again_with_model, self.solved_again, "solves")
            lines.append(f"In a loop (a Solver, a Parametric, or one cvxpy problem solved again), {verdict}")
            if not self.is_settled:
                lines.append(
                    f"That loop had seen only {self.settled_on} problems. A longer one gains less from a model."
                )
        if self.batch_with_model and self.batch_without_model:
            lines.append(f"In a batch, {self._verdict_on(self.batch_with_model, self.batch_without_model, 'members')}")
        return "\n".join(lines)

    def _verdict(self) -> str:
        mine, other = self.with_model, self.without_model
        if (mine.solved or other.solved) and not self.predictions_used:
            return "the model was not used; solve with model=None."
        if 0 < mine.solved == other.solved < self.problems:
            return f"only {mine.solved} were solved, with the model and without it, so no speed-up can be given."
        return self._verdict_on(mine, other, "calls")

    def _verdict_on(self, mine: Tally, other: Tally, unit: str) -> str:
        if not mine.solved and not other.solved:
            return "none was solved within the limits, so the model's worth is not known."
        if mine.solved != other.solved:  # A time that ends at a limit makes no ratio.
            return (
                f"{mine.solved} were solved with the model and {other.solved} without it, so no speed-up can be given."
            )
        speedup = other.seconds / mine.seconds
        if not _is_faster(mine, other):
            return f"the model does not help ({speedup:.2f}x)."
        count = math.ceil(self.training_seconds / (other.seconds - mine.seconds))
        return (
            f"the model is {speedup:.2f}x as fast. Its {self.training_seconds:.0f} s of training "
            f"pay for themselves after {count} such {unit}."
        )


def _is_faster(mine: Tally, other: Tally) -> bool:
    """Less time alone could be noise, unless it is far less."""
    less_work = mine.iterations < other.iterations or mine.factorizations < other.factorizations
    return mine.solved > 0 and other.seconds > (1 + CLEAR_GAIN if less_work else FAR_FASTER) * mine.seconds


def hurts(report: Report | None) -> bool:
    return report is not None and report._hurts
