"""Extreme eigenvalues by Lanczos iteration, which needs fewer products than power iteration for the same digits."""

from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dsterf

from l2qp.jit import Table, Vector, lean_kernel
from l2qp.problem.sparse import Csr, diagonal, multiply, multiply_transposed

ROUND = 4  # Steps between looks at the estimate.
MAX_STEPS = 64
SETTLED = 2e-3  # A round that raises the estimate by less ends the iteration; the step rules leave a wider margin.
LARGE = 500_000  # From this many entries the clock is read after every step.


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
def _lanczos(matrix: Csr, gram: bool, basis: Table, image: Vector, band: Table, first: int, last: int) -> int:
    """Extend the tridiagonal `band` for M, or for MᵀM. Returns its size, which is short if the space ran out."""
    previous, v, w = basis[0], basis[1], basis[2]
    for k in range(first, last):
        if gram:
            multiply(matrix, v, image)
            multiply_transposed(matrix, image, w)
        else:
            multiply(matrix, v, w)
        alpha, beta, behind = 0.0, 0.0, band[1, k - 1] if k else 0.0
        for j in range(len(v)):
            w[j] -= behind * previous[j]
            alpha += w[j] * v[j]
        for j in range(len(v)):
            w[j] -= alpha * v[j]
            beta += w[j] * w[j]
        beta = beta**0.5
        band[0, k], band[1, k] = alpha, beta
        if not beta > 1e-7 * (abs(alpha) + behind):
            band[1, k] = 0.0
            return k + 1
        for j in range(len(v)):
            previous[j], v[j] = v[j], w[j] / beta
    return last


def extreme_eigenvalues(
    matrix: Csr, gram: bool = False, min_steps: int = 2 * ROUND, tick: Callable[[], None] = lambda: None
) -> tuple[float, float]:
    """Estimates, from inside the spectrum, of the least and greatest eigenvalue of M or MᵀM."""
    basis, image, band = np.zeros((3, matrix.columns)), np.empty(matrix.rows), np.zeros((2, MAX_STEPS))
    _seed(basis[1])
    size, greatest = 0, 0.0
    stride = 1 if matrix.nnz > LARGE else ROUND
    while True:
        tick()
        size = _lanczos(matrix, gram, basis, image, band, size, size + stride)
        ended = size == MAX_STEPS or band[1, size - 1] == 0.0
        if ended or (size % ROUND == 0 and size >= min_steps - ROUND):
            values = dsterf(band[0, :size], band[1, : size - 1])[0] if size > 1 else band[0, :1]
            if ended or (size >= min_steps and values[-1] <= (1 + SETTLED) * greatest):
                return float(values[0]), float(values[-1])
            greatest = values[-1]


def operator_norms(Q: Csr, A: Csr, tick: Callable[[], None] = lambda: None) -> tuple[float, float]:
    """‖Q‖ and ‖A‖."""
    entries, is_diagonal = diagonal(Q)
    norm_Q = float(entries.max(initial=0.0)) if is_diagonal else extreme_eigenvalues(Q, tick=tick)[1]
    norm_A = extreme_eigenvalues(A, gram=True, tick=tick)[1] ** 0.5 if A.nnz else 0.0
    return max(norm_Q, 0.0), norm_A
