"""What `Parametric.solve` returns."""

from collections.abc import Callable
from typing import Any

from l2qp.errors import ProblemError
from l2qp.hosts.leaves import Picks


class Answer:
    """For a batch, each attribute has a first axis for the members.

    Attributes
    ----------
    status, objective
        As in a `Result`. The objective is the problem's own.
    values
        One array for each Variable, in its shape. They are NaN for an infeasible or unbounded problem.
    result
        The `Result`, in canonical form.
    """

    def __init__(
        self,
        status: Any,
        objective: Any,
        values: tuple[Any, ...],
        result: Any,
        duals: dict[int, Picks | list[Picks]],
        pick_multipliers: Callable[[Picks], Any],
    ) -> None:
        self.status, self.objective, self.values, self.result = status, objective, values, result
        self._duals, self._pick_multipliers = duals, pick_multipliers

    def dual(self, constraint: Any) -> Any:
        """As cvxpy's `dual_value` has it, or NaN where there is no solution."""
        picks = picks_of(self._duals, constraint)
        return [*map(self._pick_multipliers, picks)] if isinstance(picks, list) else self._pick_multipliers(picks)

    def __repr__(self) -> str:
        if isinstance(self.status, str):
            return f"<Answer: {self.status}, objective {self.objective:.7g}>"
        return f"<Answer for {len(self.status)} members, of which {(self.status == 'optimal').sum()} are optimal>"


def picks_of(duals: dict[int, Picks | list[Picks]], constraint: Any) -> Picks | list[Picks]:
    if (picks := duals.get(getattr(constraint, "id", -1))) is None:
        raise ProblemError(f"{str(constraint)[:200]} is no constraint of this problem, or cvxpy gives it no dual value")
    return picks
