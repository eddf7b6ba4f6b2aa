"""The pattern of the Newton matrix: its triangle, its reordering, and the fill that factoring it would cause."""

import numpy as np

from l2qp.jit import Vector, WideIndices, kernel, lean_kernel, unsigned
from l2qp.problem.sparse import Csr, entries

MAX_FILL = 100_000_000  # Entries of L, at 16 bytes each. Counting stops here, and the factorisation is ruled out.


@kernel
def lower_kkt(Q: Csr, A: Csr) -> tuple[WideIndices, WideIndices, Vector]:
    """The lower triangle of [Q, Aᵀ; A, 0] by rows, each ending in its diagonal entry."""
    n, m = len(Q.indptr) - 1, len(A.indptr) - 1
    room = len(Q.values) // 2 + len(A.values) + n + m
    indptr, indices, values = np.empty(n + m + 1, np.int64), np.empty(room, np.int64), np.empty(room)
    indptr[0] = count = 0
    for row in range(n + m):
        matrix, i, main = Q if row < n else A, row if row < n else row - n, 0.0
        for p in entries(matrix, i):
            if matrix.indices[p] < row:
                indices[count], values[count] = matrix.indices[p], matrix.values[p]
                count += 1
            elif matrix.indices[p] == row:
                main = matrix.values[p]
        indices[count], values[count] = row, main
        count += 1
        indptr[row + 1] = count
    return indptr, indices[:count], values[:count]


@kernel
def permute(
    indptr: WideIndices, indices: WideIndices, values: Vector, order: WideIndices
) -> tuple[WideIndices, WideIndices, Vector, WideIndices]:
    """The same triangle of the reordered matrix, and where each row's diagonal entry went."""
    size = len(order)
    rank, main, starts = np.empty(size, np.int64), np.empty(size, np.int64), np.zeros(size + 2, np.int64)
    for k in range(size):
        rank[order[k]] = k
    for i in range(size):
        for p in range(indptr[i], indptr[i + 1]):
            starts[max(rank[i], rank[indices[p]]) + 2] += 1
    for k in range(size):
        starts[k + 2] += starts[k + 1]
    new_indices, new_values = np.empty(len(indices), np.int64), np.empty(len(values))
    for i in range(size):
        for p in range(indptr[i], indptr[i + 1]):
            row = max(rank[i], rank[indices[p]])
            main[i] = place = starts[row + 1]
            starts[row + 1] += 1
            new_indices[place], new_values[place] = min(rank[i], rank[indices[p]]), values[p]
    return starts[: size + 1], new_indices, new_values, main


@lean_kernel
def count_fill(
    indptr: WideIndices, indices: WideIndices, parent: WideIndices, counts: WideIndices, seen: WideIndices
) -> tuple[float, float]:
    """Fill the elimination tree and the column counts of L. Returns its entries and its multiply-adds."""
    fill = 0
    for k in range(len(parent)):
        parent[k], counts[k], seen[k] = -1, 0, k
        for p in range(indptr[k], indptr[k + 1]):
            j = unsigned(indices[p])
            while seen[j] != k:
                if parent[j] < 0:
                    parent[j] = k
                seen[j] = k
                counts[j] += 1
                fill += 1
                j = unsigned(parent[j])
        if fill > MAX_FILL:
            return np.inf, np.inf
    work = 0.0
    for k in range(len(counts)):
        work += 0.5 * counts[k] * counts[k]
    return float(fill), work
