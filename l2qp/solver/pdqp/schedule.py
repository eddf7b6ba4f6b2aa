"""The step, and the sequences of its parameters that make it PDQP or the Halpern method.

    x⁺ = prox of τ·f at x − τ·(Q·middle + Aᵀv)
    v⁺ = prox of σ·g* at v + σ·A(x⁺ + extrapolation·(x⁺ − x))

On a problem in which nothing has folded, the two maps are the projections onto the bounds of x and the signs of y = −v.
The rows of a group are first taken as equalities, and then shrunk or projected together.
Beside z = (x, v) there is a memory: Halpern's anchor, or PDQP's average. The formulas take arrays or tensors.
"""

from typing import Any, NamedTuple

from l2qp.jit import Number

STEP_MARGIN = 0.99


class Step(NamedTuple):
    """A schedule. A field is one number, or has an entry for each step. The defaults give plain primal-dual steps."""

    primal: Number = 1.0  # Factors for the step sizes τ and σ.
    dual: Number = 1.0
    extrapolation: Number = 1.0
    of_new: Number = 1.0  # z becomes of_new·z⁺ + of_old·z + of_memory·memory.
    of_old: Number = 0.0
    of_memory: Number = 0.0
    averaging: Number = 0.0  # The memory moves this share of the way to z⁺.
    lag: Number = 0.0  # The middle is this share of the way from x to its memory.


PLAIN = Step()


def halpern(k: Any, reflection: float, anchoring: float) -> Step:
    """For the steps k after a restart. It goes `reflection` times as far again, and then part of the way back."""
    pull = anchoring / (k + 2)
    return Step(of_new=(1 - pull) * (1 + reflection), of_old=(pull - 1) * reflection, of_memory=pull)


def pdqp(k: Any, norm_Q: Any, norm_A: Any) -> Step:
    """For the steps k after a restart. The norms are those that the step sizes τ and σ leave.

    Lu and Yang begin with the dual step, so the dual half here is the beginning of their step k + 1. Their further
    limit, that η grows by at most (k + 1)/k, is met by this η already.
    """

    def eta(k: Any) -> Any:
        return STEP_MARGIN * (k + 2) / (norm_Q + (((k + 2) * norm_A) ** 2 + norm_Q**2) ** 0.5)

    beta = 2 / (k + 2)
    return Step(primal=eta(k), dual=eta(k + 1), extrapolation=(k + 1) / (k + 2), averaging=beta, lag=1 - beta)
