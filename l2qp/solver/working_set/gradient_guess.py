"""A guess for problems with bounds alone, whose active sets never repeat: accelerated projected gradient steps."""

from typing import NamedTuple

import numpy as np

from l2qp.jit import Indices, Signs, Vector, Vector32, WideIndices, kernel, vectorized
from l2qp.linalg.sparse import Csr, entries, fill
from l2qp.problem.data import Data

STEPS = 200  # Each doubling halves the changes that are left. From here on that saves less than it costs.
LEAST_DENSITY = 0.1  # Of the envelope. A sparser Q is cheap to factor anyway.
LANES = 32  # Rows are padded to whole turns of the vectorised loop, as its remainder costs as much as the rest.
SPEED = 16  # Entries of the envelope per unit of work, given vector instructions and the variables that are zero.


class Envelope(NamedTuple):
    """Each row of Q/scale from its first entry to its last, in single precision, which is all that a guess needs."""

    offsets: WideIndices
    starts: Indices
    values: Vector32
    scale: float
    steps: Vector  # The inverse row sums of |Q|, which bound its curvature.


def _spans(Q: Csr) -> tuple[np.ndarray, np.ndarray]:
    present = np.diff(Q.indptr) > 0
    starts, widths = np.zeros((2, Q.rows), np.int32)
    starts[present] = Q.indices[Q.indptr[:-1][present]]
    widths[present] = Q.indices[Q.indptr[1:][present] - 1] - starts[present] + 1
    return starts, widths


def _padded(starts: np.ndarray, widths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    ends, starts = -(-(starts + widths) // LANES) * LANES, starts // LANES * LANES
    return starts, ends - starts


def gradient_guess_work(data: Data) -> float:
    """Infinite where it does not apply."""
    size = float(_spans(data.Q)[1].sum(dtype=np.int64)) if data.Q.nnz and not data.m else np.inf
    return STEPS * (size / SPEED + 10 * data.n) if data.Q.nnz >= LEAST_DENSITY * size else np.inf


def envelope_of(Q: Csr) -> Envelope:
    starts, widths = _padded(*_spans(Q))
    offsets = np.concatenate([[0], np.cumsum(widths, dtype=np.int64)])
    envelope = Envelope(offsets, starts, np.zeros(offsets[-1], np.float32), float(Q.values.max()), np.empty(Q.rows))
    _fill_envelope(Q, envelope)
    return envelope


@kernel
def _fill_envelope(Q: Csr, out: Envelope) -> None:
    for j in range(len(out.starts)):
        total = 0.0
        for p in entries(Q, j):
            out.values[out.offsets[j] + Q.indices[p] - out.starts[j]] = Q.values[p] / out.scale
            total += abs(Q.values[p])
        out.steps[j] = 1 / (total or out.scale)


@vectorized
def _add_multiple(out: Vector32, factor: float, v: Vector32) -> None:
    for k in range(len(v)):
        out[k] += np.float32(factor) * v[k]


@kernel
def take_gradient_steps(Q: Envelope, c: Vector, l: Vector, u: Vector, working_set: Signs, x: Vector) -> None:
    """From zero, as another problem's solution is no better a start."""
    n = len(x)
    ahead, Qx = np.empty(n), np.empty(n + LANES, np.float32)
    for j in range(n):
        x[j] = ahead[j] = min(max(0.0, l[j]), u[j])
    for step in range(STEPS):
        fill(Qx, 0.0)
        for j in range(n):
            if ahead[j] != 0.0:
                _add_multiple(Qx[Q.starts[j] :], ahead[j], Q.values[Q.offsets[j] : Q.offsets[j + 1]])
        for j in range(n):
            new = min(max(ahead[j] - Q.steps[j] * (Q.scale * Qx[j] + c[j]), l[j]), u[j])
            ahead[j], x[j] = new + step / (step + 3) * (new - x[j]), new
    for j in range(n):
        working_set[j] = 1 if x[j] <= l[j] else -1 if x[j] >= u[j] else 0
