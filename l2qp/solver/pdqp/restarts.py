"""When the steps restart, and with which primal weights. The formulas have no branches, so a GPU can apply them too."""

from typing import Any, NamedTuple

from l2qp.solver.primal_weight import WEIGHT_RANGE

WEIGHT_SPREAD = 1e3  # No role's weight is further than this factor from the weight of all rows together.
TINY_MOVE = 1e-48  # A squared move that is shorter says nothing about the weight.


class RestartRules(NamedTuple):
    """A restart is due once the merit has fallen enough, or has fallen a little and is rising, or after a long time."""

    longest_share: float  # Of all steps, between two restarts.
    weight_trust: float  # The share of the way, in logarithms, that a restart moves the weights.
    sufficient_decay: float = 0.2
    necessary_decay: float = 0.8

    def is_due(self, merit: Any, at_restart: Any, previous: Any, share: Any) -> Any:
        """`share` is the part of all steps that has passed since the last restart."""
        is_rising = (merit < self.necessary_decay * at_restart) & (merit > previous)
        return (merit < self.sufficient_decay * at_restart) | is_rising | (share >= self.longest_share)

    def new_weights(self, weights: Any, primal: Any, dual: Any, where: Any) -> Any:
        """Towards those under which the moves since the last restart would have been shortest.

        `primal` and `dual` are the squares of those moves, for each role. A role that did not move keeps its weight.
        """
        whole_primal, whole_dual = primal.sum(0), dual.sum(0)
        whole = (whole_dual / whole_primal) ** 0.5
        each = where((dual > 0) & (primal > 0), (dual / primal) ** 0.5, weights)
        each = each.clip(whole / WEIGHT_SPREAD, whole * WEIGHT_SPREAD)
        has_moved = (whole_primal > TINY_MOVE) & (whole_dual > TINY_MOVE) & (whole_primal + whole_dual < float("inf"))
        trusted = each**self.weight_trust * weights ** (1 - self.weight_trust)
        return where(has_moved, trusted.clip(*WEIGHT_RANGE), weights)
