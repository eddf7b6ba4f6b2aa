"""Diagonal equilibration: A ← E⁻¹AD⁻¹ and Q ← D⁻¹QD⁻¹, so that x is multiplied by D and y by E."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from l2qp.jit import Table, Vector, helper, lean_kernel, unchecked, unsigned
from l2qp.linalg.sparse import Csr, diagonal, entries, without_zeros
from l2qp.problem.cones import head_rows, share_largest
from l2qp.problem.data import Data

MAX_NORM = 0
PASSES = (MAX_NORM,) * 10 + (2, 1)  # The last pass leaves ‖A‖ ≤ 1 and ‖Q‖ ≤ 1.
# Each pass in the maximum norm halves the logarithm of the imbalance, so once it is this small the rest do nothing.
BALANCED = 1.05
QUICK = 50_000  # With fewer nonzeros, all passes are over before the clock need be read.
GEOMETRIC_PASSES = 20
NEGLIGIBLE = 1e-5  # A scale, or a range of values, this far below the usual one.
FACTOR, NORM = 0, 1  # Of each row or column. Side by side, they cost one cache miss per entry and not two.


class Scaling(NamedTuple):
    D: Vector
    E: Vector

    def apply(self, data: Data) -> Data:
        return self.apply_to_vectors(data, *self.apply_to_matrices(data.Q, data.A))

    def apply_to_matrices(self, Q: Csr, A: Csr) -> tuple[Csr, Csr]:
        Q_values, A_values = np.empty(len(Q.values)), np.empty(len(A.values))
        _scale_matrices(Q, A, *self, np.empty(len(self.D)), Q_values, A_values)
        return Csr(Q.indptr, Q.indices, Q_values, Q.columns), Csr(A.indptr, A.indices, A_values, A.columns)

    def apply_to_vectors(self, data: Data, Q: Csr, A: Csr) -> Data:
        """The scaled problem, given its matrices."""
        n = len(self.D)
        scaled = Data(Q, np.empty(n), A, np.empty(len(self.E)), np.empty(n), np.empty(n), data.I_y, data.cones)
        _scale_vectors(data, *self, scaled)
        return scaled


@unchecked
@lean_kernel
def _scale_matrices(Q: Csr, A: Csr, D: Vector, E: Vector, inverse: Vector, Q_out: Vector, A_out: Vector) -> None:
    for j in range(len(D)):
        inverse[j] = 1 / D[j]
    for matrix, left, out in ((Q, D, Q_out), (A, E, A_out)):
        for i in range(len(left)):
            factor = 1 / left[i]
            for p in entries(matrix, i):
                out[p] = matrix.values[p] * (factor * inverse[unsigned(matrix.indices[p])])


@unchecked
@lean_kernel
def _scale_vectors(data: Data, D: Vector, E: Vector, out: Data) -> None:
    for j in range(len(D)):
        out.c[j], out.l[j], out.u[j] = data.c[j] / D[j], data.l[j] * D[j], data.u[j] * D[j]
    for i in range(len(E)):
        out.b[i] = data.b[i] / E[i]


@unchecked
@lean_kernel
def _read_scales(lines: Table, out: Vector) -> None:
    for k in range(len(out)):
        out[k] = 1 / lines[k, FACTOR]


@helper
def _gather(matrix: Csr, rows: Table, columns: Table, order: int, keep_rows: bool) -> None:
    """Add the scaled entries to the norms, short of their roots, of the columns; write those of the rows."""
    for i in range(len(rows)):
        total, factor = 0.0, rows[i, FACTOR]
        if order == MAX_NORM:
            for p in entries(matrix, i):
                j = unsigned(matrix.indices[p])
                size = abs(matrix.values[p]) * factor * columns[j, FACTOR]
                total = size if size > total else total
                columns[j, NORM] = size if size > columns[j, NORM] else columns[j, NORM]
        else:
            for p in entries(matrix, i):
                j = unsigned(matrix.indices[p])
                size = abs(matrix.values[p]) * factor * columns[j, FACTOR]
                size = size * size if order == 2 else size
                total += size
                columns[j, NORM] += size
        if keep_rows:
            rows[i, NORM] = total


@unchecked
@lean_kernel
def _gather_norms(data: Data, order: int, rows: Table, columns: Table) -> None:
    """The rows of a cone must share one scale, or it would be a cone no longer."""
    _gather(data.Q, columns, columns, order, False)
    _gather(data.A, rows, columns, order, True)
    share_largest(data.cones, rows[:, NORM])


@unchecked
@lean_kernel
def _divide(lines: Table, order: int) -> float:
    """Returns by what factor the norms were furthest from 1."""
    imbalance = 1.0
    for k in range(len(lines)):
        norm = np.sqrt(lines[k, NORM]) if order == 2 else lines[k, NORM]
        if 0.0 < norm < np.inf:
            lines[k, FACTOR] /= np.sqrt(norm)
            imbalance = max(imbalance, max(norm, 1 / norm))
        lines[k, NORM] = 0.0
    return imbalance


def equilibrate(
    data: Data,
    tick: Callable[[], None] = lambda: None,
    combine: Callable[[Any, int], Any] | None = None,
    start: Scaling | None = None,
) -> Scaling:
    """Divide each column of [Q; A] and each row of A by the root of its norm, once per pass.

    Where other processes hold further rows, `combine` takes the maximum or, for other orders, the sum over them.
    """
    n, m = len(data.c), len(data.b)
    lines, scaling = np.zeros((n + m, 2)), Scaling(np.empty(n), np.empty(m))
    lines[:, FACTOR] = 1.0 if start is None else 1 / np.concatenate(start)
    columns, rows, imbalance = lines[:n], lines[n:], np.inf
    is_large = combine is not None or data.nnz > QUICK
    for order in PASSES:
        if order != MAX_NORM or imbalance > BALANCED:
            if is_large:
                tick()
            _gather_norms(data, order, rows, columns)
            if combine:
                columns[:, NORM] = combine(columns[:, NORM], order)
            imbalance = combine(_divide(lines, order), MAX_NORM) if combine else _divide(lines, order)
    _read_scales(columns, scaling.D)
    _read_scales(rows, scaling.E)
    return scaling


@np.errstate(all="ignore")
def heeding_bounds(scaling: Scaling, data: Data) -> Scaling:
    """Leaves small the columns that are negligible, as a Jacobian's are at a singularity.

    Equilibration takes a column of tiny entries to be in other units. If it is, its bounds are that much wider. If they
    are not, scaling it up would leave the variable a vanishing range and an enormous cost.
    """
    D, E = scaling
    if not len(D) or D.min() >= NEGLIGIBLE * D.max():
        return scaling
    pushed_to = np.where(data.c > 0, data.l, np.where(data.c < 0, data.u, np.inf))
    extent, is_small = np.maximum(np.abs(data.l), np.abs(data.u)), NEGLIGIBLE * D.max() > D
    extent = np.where((extent == np.inf) & (pushed_to != 0), np.abs(pushed_to), extent)
    pulls = np.abs(data.c) * D / diagonal(data.Q)[0]
    lengths = np.concatenate([np.abs(data.b) / E, (D * extent)[~is_small], pulls[~is_small]])
    lengths, usual_scale = lengths[(lengths > 0) & (lengths < np.inf)], np.median(D[~is_small])
    usual = np.quantile(lengths, 0.5, method="lower") if len(lengths) else usual_scale
    is_negligible = is_small & (D * extent < NEGLIGIBLE * usual)
    return Scaling(np.where(is_negligible, np.minimum(usual / extent, usual_scale), D), E)


def geometric_scaling(data: Data, tick: Callable[[], None] = lambda: None) -> Scaling:
    """Bring the entries of A and of Q's diagonal as near 1 as least squares on their logarithms can (Curtis and Reid).

    Equilibration keeps a trace of the units that it starts from. This does not, but it heeds negligible entries too.
    """
    A, curvature = without_zeros(data.A), diagonal(data.Q)[0]
    curved, lengths = curvature > 0, np.diff(A.indptr)
    log_Q = np.log(curvature, out=np.zeros(data.n), where=curved)
    ones, logs = A._replace(values=np.ones(A.nnz)), A._replace(values=np.log(np.abs(A.values)))
    row_logs, column_logs = logs.dot(np.ones(data.n)), logs.transposed_dot(np.ones(data.m))
    counts = np.maximum(ones.transposed_dot(np.ones(data.m)) + 4 * curved, 1)
    log_D, log_E, level = np.zeros(data.n), np.zeros(data.m), 0.0  # The last is the logarithm of the objective's unit.
    for _ in range(GEOMETRIC_PASSES):
        tick()
        log_E = (row_logs - ones.dot(log_D)) / np.maximum(lengths, 1)
        if data.has_cones:
            heads = head_rows(data.cones, data.m)
            means = np.add.reduceat(log_E * lengths, heads) / np.maximum(np.add.reduceat(lengths, heads), 1)
            log_E[heads[0] :] = np.repeat(means, np.diff(data.cones))
        level = (log_Q - 2 * log_D)[curved].mean() if curved.any() else 0.0
        log_D = (column_logs - ones.transposed_dot(log_E) + 2 * curved * (log_Q - level)) / counts
    return Scaling(np.exp(log_D + level / 2), np.exp(log_E - level / 2))
