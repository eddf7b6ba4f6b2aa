"""Extreme eigenvalues by Lanczos iteration, which needs fewer products than power iteration for the same digits."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy

from l2qp.jit import Table, Vector, lean_kernel
from l2qp.linalg.sparse import Csr, diagonal, symmetric_dot

ROUND = 4  # Steps between looks at the estimate.
MAX_STEPS = 64
SETTLED = 2e-3  # A round that raises the estimate by less ends the iteration; the step rules leave a wider margin.
LARGE, LARGE_SLACK = 100_000, 0.03  # For a large operator, it is cheaper to stop early and round the estimate up.


@lean_kernel
def _seed(v: Vector) -> None:
    """A fixed pseudo-random unit vector, so that no random state is read or changed."""
    state, total = 88172645463325252, 0.0
    for j in range(len(v)):
        state = state * 6364136223846793005 + 1442695040888963407
        v[j] = ((state >> 33) & 0xFFFFFF) / 0x1000000 - 0.4
        total += v[j] * v[j]
    for j in range(len(v)):
        v[j] /= total**0.5


@lean_kernel
def _recur(basis: Table, band: Table, k: int) -> None:
    """Step k of the recurrence, given the product in the last row of `basis`. β = 0 ends the iteration."""
    previous, v, w = basis[0], basis[1], basis[2]
    alpha, beta, behind = 0.0, 0.0, band[1, k - 1] if k else 0.0
    for j in range(len(v)):
        w[j] -= behind * previous[j]
        alpha += w[j] * v[j]
    for j in range(len(v)):
        w[j] -= alpha * v[j]
        beta += w[j] * w[j]
    beta = beta**0.5
    band[0, k], band[1, k] = alpha, beta if beta > 1e-7 * (abs(alpha) + behind) else 0.0
    for j in range(len(v)):
        previous[j], v[j] = v[j], w[j] / beta


def extreme_eigenvalues(
    product: Callable[[Vector], Vector], order: int, min_steps: int = 2 * ROUND, tick: Callable[[], None] = lambda: None
) -> tuple[float, float]:
    """Estimates, from inside the spectrum, of the least and greatest eigenvalue of a symmetric operator."""
    basis, band = np.zeros((3, order)), np.zeros((2, MAX_STEPS))
    _seed(basis[1])
    size, greatest, slack = 0, 0.0, LARGE_SLACK * (order >= LARGE)
    while True:
        tick()
        basis[2] = product(basis[1])
        _recur(basis, band, size)
        size += 1
        ended = size == MAX_STEPS or band[1, size - 1] == 0.0
        if ended or (size % ROUND == 0 and size >= min_steps - ROUND):
            values = scipy.linalg.lapack.dsterf(band[0, :size], band[1, : size - 1])[0] if size > 1 else band[0, :1]
            if ended or (size >= min_steps and values[-1] <= (1 + SETTLED + slack) * greatest):
                return float(values[0]), float(values[-1] * (1 + slack))
            greatest = values[-1]


def operator_norms(
    Q: Csr, A: Csr, tick: Callable[[], None] = lambda: None, total: Callable[[Vector], Vector] | None = None
) -> tuple[float, float]:
    """‖Q‖ and ‖A‖. Where other processes hold further rows, `total` sums a vector over them."""

    def gram(v: Vector) -> Vector:
        product = A.transposed_dot(A.dot(v))
        return total(product) if total else product

    entries, is_diagonal = diagonal(Q)
    norm_Q = (
        float(entries.max(initial=0.0))
        if is_diagonal
        else extreme_eigenvalues(partial(symmetric_dot, Q), Q.columns, tick=tick)[1]
    )
    return max(norm_Q, 0.0), extreme_eigenvalues(gram, A.columns, tick=tick)[1] ** 0.5
