"""PDQP-Net's forward pass as CPU kernels. They mirror `network.py`, and need no PyTorch."""

from typing import Any

import numpy as np

from l2qp.jit import Table32, Vector32, helper, kernel, lean_kernel, unsigned
from l2qp.jit.simd import clip, load, splat32, sqrt, store, times
from l2qp.learn.frame import COST, LOWER, UPPER, Frame
from l2qp.learn.shapes import HIDDEN, MLPS, WIDTH
from l2qp.linalg.sparse import Csr, entries
from l2qp.problem.cones import TINY_SQUARE, projected_norm, rows_of
from l2qp.problem.data import Data

HALVES = HIDDEN // WIDTH
HALF_ROWS = 2 * WIDTH + 1  # The packed rows of `WIDTH` hidden units: in, bias, out.
MLP_ROWS = WIDTH + 1 + HALVES * HALF_ROWS
F_X, F_Y, G_X, G_Y, LAYERS = (k * MLP_ROWS for k in range(5))
LAYER_ROWS = 3 * WIDTH + 1


def pack(weights: dict[str, np.ndarray]) -> Table32:
    """The network's arrays as the rows of one table, in the order in which the kernel reads them."""
    blocks = []
    for name in MLPS:
        blocks += [weights[f"{name}_skip"], weights[f"{name}_out_bias"]]
        for half in range(HALVES):
            units = slice(half * WIDTH, (half + 1) * WIDTH)
            blocks += [
                weights[f"{name}_in"][:, units],
                weights[f"{name}_in_bias"][units],
                weights[f"{name}_out"][units],
            ]
    numbers = np.stack([weights["beta"], weights["theta"], np.exp(weights["log_eta"]), np.exp(weights["log_tau"])], 1)
    for k, row in enumerate(numbers):
        blocks += [weights["W_x"][k], weights["W_y"][k], weights["W_theta"][k], row]
    rows = [np.pad(block, ((0, 0), (0, WIDTH - block.shape[1]))) for block in map(np.atleast_2d, blocks)]
    return np.concatenate(rows, dtype=np.float32)


@helper
def _mlp(v: Any, packed: Table32, at: int) -> Any:
    out = times(v, packed, at) + load(packed, at + WIDTH)
    for half in range(HALVES):
        row = at + WIDTH + 1 + half * HALF_ROWS
        hidden = clip(times(v, packed, row) + load(packed, row + WIDTH), splat32(0.0), splat32(np.inf))
        out = out + times(hidden, packed, row + WIDTH + 1)
    return out


@helper
def _row_product(matrix: Csr, values: Vector32, i: int, table: Table32) -> Any:
    """Four running sums hide the latency of addition on long rows."""
    indices, one, two, three, four = matrix.indices, unsigned(1), unsigned(2), unsigned(3), unsigned(4)
    p, end = unsigned(matrix.indptr[unsigned(i)]), unsigned(matrix.indptr[unsigned(i + 1)])
    s0 = s1 = s2 = s3 = splat32(0.0)
    while p + four <= end:
        s0 = s0 + splat32(values[p]) * load(table, indices[p])
        s1 = s1 + splat32(values[p + one]) * load(table, indices[p + one])
        s2 = s2 + splat32(values[p + two]) * load(table, indices[p + two])
        s3 = s3 + splat32(values[p + three]) * load(table, indices[p + three])
        p += four
    while p < end:
        s0 = s0 + splat32(values[p]) * load(table, indices[p])
        p += one
    return (s0 + s1) + (s2 + s3)


@helper
def _add_row(matrix: Csr, values: Vector32, i: int, factor: Any, table: Table32) -> None:
    for p in entries(matrix, i):
        column = unsigned(matrix.indices[p])
        store(table, column, load(table, column) + splat32(values[p]) * factor)


@helper
def _project_on_cones(data: Data, frame: Frame, Y: Table32) -> None:
    """In each channel. The tips are where y is 0."""
    for k in range(len(data.cones) - 1):
        (head, end), squares = rows_of(data.cones, len(frame.y), k), splat32(TINY_SQUARE)
        for i in range(head + 1, end):
            value = load(Y, i) + splat32(frame.y[i] / frame.y_unit)
            squares = squares + value * value
        center, norm = splat32(frame.y[head] / frame.y_unit), sqrt(squares)
        top = load(Y, head) + center
        length = projected_norm(top, norm)
        store(Y, head, clip(top, length, splat32(np.inf)) - center)
        for i in range(head + 1, end):
            center = splat32(frame.y[i] / frame.y_unit)
            store(Y, i, (load(Y, i) + center) * (length / norm) - center)


@lean_kernel
def _forward(
    data: Data,
    singles: Vector32,
    frame: Frame,
    packed: Table32,
    state: Table32,
    gain: Vector32,
    spare: Table32,
    out: Vector32,
) -> None:
    """`singles` are the values of A, then of Q. `state` holds what is added to the embeddings, and becomes X above Y.

    A row adds its part of the next layer's AᵀY as soon as its Y is known, while its entries are still in the cache.
    """
    Q, A, first_in_cone = data.Q, data.A, len(out) - data.cones[-1]
    n, size, terms, Q_singles = Q.columns, len(out), frame.terms, singles[len(A.values) :]
    X_bar, middle, ahead, pull = spare[:n], spare[n : 2 * n], spare[2 * n : 3 * n], spare[3 * n :]
    for k in range(size):
        store(state, k, load(state, k) + _mlp(load(frame.features, k), packed, F_X if k < n else F_Y))
    for j in range(n):
        store(X_bar, j, load(state, j))
        store(pull, j, splat32(0.0))
    for k in range(n, size):
        _add_row(A, singles, k - n, times(load(state, k), packed, LAYERS + WIDTH), pull)
    for at in range(LAYERS, len(packed), LAYER_ROWS):
        numbers = packed[at + 3 * WIDTH]
        beta, theta, curvature = splat32(numbers[0]), splat32(numbers[1]), splat32(frame.x_unit / frame.y_unit)
        for j in range(n):
            store(middle, j, load(X_bar, j) + beta * (load(state, j) - load(X_bar, j)))
        for j in range(n):
            x, curved = load(state, j), times(curvature * _row_product(Q, Q_singles, j, middle), packed, at)
            gradient = curved + splat32(terms[j, COST]) - load(pull, j)
            new = clip(x - splat32(numbers[2] * gain[j]) * gradient, splat32(terms[j, LOWER]), splat32(terms[j, UPPER]))
            store(state, j, new)
            store(ahead, j, new + theta * (new - x))
            store(X_bar, j, load(X_bar, j) + beta * (new - load(X_bar, j)))
            store(pull, j, splat32(0.0))
        for k in range(n, size):
            shortfall = splat32(terms[k, COST]) - times(_row_product(A, singles, k - n, ahead), packed, at + 2 * WIDTH)
            new = clip(
                load(state, k) + splat32(numbers[3] * gain[k]) * shortfall, splat32(terms[k, LOWER]), splat32(np.inf)
            )
            store(state, k, new)
            if at + LAYER_ROWS < len(packed) and k < first_in_cone:
                _add_row(A, singles, k - n, times(new, packed, at + LAYER_ROWS + WIDTH), pull)
        _project_on_cones(data, frame, state[n:])
        for k in range(first_in_cone if at + LAYER_ROWS < len(packed) else size, size):
            _add_row(A, singles, k - n, times(load(state, k), packed, at + LAYER_ROWS + WIDTH), pull)
    for k in range(size):
        store(state, k, _mlp(load(state, k), packed, G_X if k < n else G_Y))
        out[k] = state[k, 0]


def forward(data: Data, frame: Frame, packed: Table32, extras: tuple[Table32, Vector32] | None = None) -> Vector32:
    """Δx above Δy, before the last projection. `extras` are a specialised model's start and its step gains."""
    size = data.n + data.m
    state, gain = extras or (np.zeros((size, WIDTH), np.float32), np.ones(size, np.float32))
    singles, out = np.concatenate([data.A.values, data.Q.values], dtype=np.float32), np.empty(size, np.float32)
    _forward(data, singles, frame, packed, state, gain, np.empty((4 * data.n, WIDTH), np.float32), out)
    return out


@helper
def _add_combination(factors: Vector32, table: Table32, out: Vector32) -> None:
    for i in range(len(factors)):
        if factors[i] != 0:  # As about half of the hidden units are.
            for k in range(len(out)):
                out[k] += factors[i] * table[i, k]


@kernel
def dense_path(code: Vector32, first: Table32, bias: Vector32, second: Table32) -> Vector32:
    """Δx above Δy, in units of the family's spread. BLAS would wake its threads for this."""
    hidden, out = bias.copy(), second[-1].copy()
    _add_combination(code, first, hidden)
    for k in range(len(hidden)):
        hidden[k] = max(hidden[k], 0)
    _add_combination(code, second, out)
    _add_combination(hidden, second[len(code) :], out)
    return out


@kernel
def with_path(embedding: Table32, path: Vector32, n: int, x_scale: float, y_scale: float) -> Table32:
    """The embeddings, with the dense path's output added to every channel."""
    state = np.empty_like(embedding)
    for k in range(len(path)):
        store(state, k, load(embedding, k) + splat32(path[k] * (x_scale if k < n else y_scale)))
    return state
