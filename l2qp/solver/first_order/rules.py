"""Step sizes, restart tests and weight updates. They work on numbers alone, and every back end uses them."""

import math
from typing import NamedTuple

from l2qp.jit import Table, lean_kernel
from l2qp.solver.primal_weight import bounded

STEP_MARGIN = 0.99
SUFFICIENT_DECAY, NECESSARY_DECAY = 0.2, 0.8  # Restart constants of PDQP and HPR-QP alike.
WEIGHT_SMOOTHING = 0.2
NORM_MARGIN = 1.05  # The Halpern step needs upper bounds on the norms, and Lanczos estimates from below.
TINY_MOVE = 1e-24
# Halpern's pull towards the anchor damps the rotation of the iterates, and halves their speed. Curvature damps it for
# nothing. So the pull is this share of his where every variable has a curved cost, and where only some costs are.
CURVED_ANCHORING, PARTLY_CURVED_ANCHORING = 0.1, 0.35


@lean_kernel
def pdqp_schedule(table: Table, k: int, eta: float, weight: float, norm_Q: float, norm_A: float) -> float:
    """Fill a row per step, from step k after a restart, and return the last η.

    The columns are β, θ, the primal step, the dual step, and the next step's β.
    """
    curvature = norm_Q / weight
    for row in range(len(table)):
        reach = curvature + math.sqrt(((k + 2) * norm_A) ** 2 + curvature**2)
        limit = STEP_MARGIN * (k + 2) / reach if reach > 0 else 1.0
        eta = min(limit, eta * (k + 1) / k) if k else limit
        table[row, 0], table[row, 1], table[row, 4] = 2 / (k + 2), k / (k + 1), 2 / (k + 3)
        table[row, 2], table[row, 3] = eta / weight, eta * weight
        k += 1
    return eta


def restart_due(merit: float, at_restart: float, previous: float, share: float, longest_share: float) -> bool:
    """`share` is the part of all steps that has passed since the last restart."""
    rising = merit < NECESSARY_DECAY * at_restart and merit > previous
    return merit < SUFFICIENT_DECAY * at_restart or rising or share >= longest_share


def updated_weight(weight: float, primal_move: float, dual_move: float) -> float:
    if not (TINY_MOVE < primal_move < math.inf and TINY_MOVE < dual_move < math.inf):
        return weight
    return bounded((dual_move / primal_move) ** WEIGHT_SMOOTHING * weight ** (1 - WEIGHT_SMOOTHING))


class Move(NamedTuple):
    """Inner products of a difference Δ of Halpern states, with t = AᵀΔy."""

    dual: float  # λ_A‖Δy‖² + λ_Q·ΔwᵀQΔw − 2(QΔw)ᵀt
    primal: float  # ‖Δx‖²
    curved: float  # tᵀQt
    damped: float  # tᵀQt / (1 + σλ_Q), at the present σ
    cross: float  # (t − QΔw)ᵀΔx

    def merit(self, sigma: float) -> float:
        return math.sqrt(abs(sigma * self.dual + self.primal / sigma + sigma * sigma * self.damped + 2 * self.cross))


@lean_kernel
def best_sigma(sigma: float, dual: float, primal: float, curved: float, damped: float) -> float:
    """The minimiser of σ·dual + primal/σ + σ²·curved/(1 + σλ), by bisection on its derivative.

    λ is read off `damped`. That is exact for a scalar λ_Q, and a fit at the present σ for a diagonal one.
    """
    if not (TINY_MOVE**2 < dual < math.inf and TINY_MOVE**2 < primal < math.inf):
        return sigma
    damping = max(curved / damped - 1, 0.0) / sigma if damped > 0 else 0.0
    high = math.sqrt(primal / dual)
    low = 1e-8 * high
    for _ in range(16):
        middle = math.sqrt(low * high)
        if dual + curved * middle * (2 + middle * damping) / (1 + middle * damping) ** 2 > primal / middle**2:
            high = middle
        else:
            low = middle
    return high
