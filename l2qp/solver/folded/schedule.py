"""One step on the folded problem, and the sequences of its parameters that make it PDQP or the Halpern method.

    x⁺ = prox of τ·f at x − τ·(Q·middle + Aᵀv)
    v⁺ = prox of σ·g* at v + σ·A(x⁺ + extrapolation·(x⁺ − x))

Beside z = (x, v) there is a memory: Halpern's anchor, or PDQP's average.
"""

from typing import Any, NamedTuple

import numpy as np

from l2qp.jit import Table, Vector
from l2qp.solver.first_order.rules import pdqp_schedule


class Step(NamedTuple):
    """A row of a schedule. The defaults give a plain primal-dual step."""

    primal: float = 1.0  # Factors for the step sizes τ and σ.
    dual: float = 1.0
    extrapolation: float = 1.0
    of_new: float = 1.0  # z becomes of_new·z⁺ + of_old·z + of_memory·memory.
    of_old: float = 0.0
    of_memory: float = 0.0
    averaging: float = 0.0  # The memory moves this share of the way to z⁺.
    lag: float = 0.0  # The middle is this share of the way from x to its memory.


class State(NamedTuple):
    """Arrays on the compiled back end, and tensors on PyTorch's. They may be longer than n and m."""

    x: Vector
    v: Vector
    x_memory: Vector
    v_memory: Vector


def table(count: int, step: Any) -> Table:
    return np.stack([np.broadcast_to(column, count) for column in step], axis=1).astype(float)


PLAIN = table(1, Step())


def anchored(pull: Any, reflection: Any) -> Step:
    """It goes `reflection` times as far again, and then the share `pull` of the way back to the anchor."""
    return Step(of_new=(1 - pull) * (1 + reflection), of_old=(pull - 1) * reflection, of_memory=pull)


def halpern(first: int, count: int, reflection: float, anchoring: float) -> Table:
    """From step `first` after a restart."""
    return table(count, anchored(anchoring / np.arange(first + 2, first + count + 2), reflection))


def pdqp(first: int, count: int, eta: float, norm_Q: float, norm_A: float) -> tuple[Table, float]:
    """Also the last η. The paper begins with the dual step, so that here is the first half of its next step."""
    rows = np.empty((count + 1, 5))
    pdqp_schedule(rows, first, eta, 1.0, norm_Q, norm_A)
    beta, theta, eta_of_step = rows.T[:3]
    step = Step(eta_of_step[:-1], eta_of_step[1:], theta[1:], averaging=beta[:-1], lag=1 - beta[:-1])
    return table(count, step), eta_of_step[-2]
