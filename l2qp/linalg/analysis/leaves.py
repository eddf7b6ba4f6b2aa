"""Eliminates the unknowns of few neighbours from the graph of a matrix, before an order is searched for.

Models are mostly slacks and definitions. Minimum degree would take them first too, but at a cost of their neighbours'
degrees, and it cannot see the neighbours that it has set aside as dense.
"""

from typing import NamedTuple

import numpy as np

from l2qp.jit import Indices, WideIndices, lean_kernel, unchecked, unsigned
from l2qp.linalg.sparse import Csr, entries, fill

LEAF_DEGREE = 8
# A further pass pays if it finds a leaf for so many of the graph's entries, counting the interpreter as some more.
ENTRIES_PER_LEAF, CALL_ENTRIES = 100, 10_000
NO_VALUES = np.empty(0)


class Core(NamedTuple):
    """`order` has the leaves, and then the others. `graph` is what is left among those, without a diagonal."""

    order: WideIndices
    graph: Csr

    def ordered(self, inner: WideIndices) -> WideIndices:
        """The whole order, given that of the graph."""
        leaves = len(self.order) - len(inner)
        return np.concatenate([self.order[:leaves], self.order[leaves:][inner]])


@unchecked
@lean_kernel
def _take_leaves(graph: Csr, order: WideIndices, rest: Indices) -> tuple[int, int]:
    """Begin the order with unknowns of few neighbours, none of which has fewer or is taken too.

    `rest` numbers the others, and has −1 for them. Returns how many they are, and a bound on the entries that are left
    once they are eliminated.
    """
    count, room = 0, len(graph.indices)
    fill(rest, 0)
    for k in range(graph.columns):
        degree = graph.indptr[k + 1] - graph.indptr[k]
        taken = degree <= LEAF_DEGREE
        for p in entries(graph, k):
            j = unsigned(graph.indices[p])
            taken = taken and rest[j] == 0 and graph.indptr[j + unsigned(1)] - graph.indptr[j] >= degree
            if not taken:
                break
        if taken:
            order[count], rest[k], count, room = k, -1, count + 1, room + degree * (degree - 3) + 2
    others = 0
    for k in range(graph.columns):
        if rest[k] == 0:
            order[count + others], rest[k], others = k, others, others + 1
    return count, room


@unchecked
@lean_kernel
def _eliminate(graph: Csr, others: WideIndices, rest: Indices, seen: Indices, out: Csr) -> int:
    count = 0
    fill(seen, -1)
    for k in range(len(others)):
        out.indptr[k], seen[k] = count, k
        for p in entries(graph, others[k]):
            through = rest[unsigned(graph.indices[p])] < 0
            for q in entries(graph, graph.indices[p]) if through else range(p, p + unsigned(1)):
                j = rest[unsigned(graph.indices[q])]
                if j >= 0 and seen[unsigned(j)] != k:
                    out.indices[unsigned(count)], seen[unsigned(j)] = j, k
                    count += 1
    out.indptr[len(others)] = count
    return count


def core_of(K: Csr) -> Core:
    """K has a symmetric pattern."""
    order, graph = np.arange(K.columns), K
    while True:
        inner, (rest, seen) = np.empty(graph.columns, np.int64), np.empty((2, graph.columns), np.int32)
        leaves, room = _take_leaves(graph, inner, rest)
        pays = ENTRIES_PER_LEAF * leaves >= len(graph.indices) + CALL_ENTRIES
        if graph is not K and not pays:
            return Core(order, graph)
        size, left = graph.columns - leaves, order[len(order) - graph.columns :]
        smaller = Csr(np.empty(size + 1, np.int32), np.empty(room, np.int32), NO_VALUES, size)
        count = _eliminate(graph, inner[leaves:], rest, seen, smaller)
        left[:], graph = left[inner], Csr(smaller.indptr, smaller.indices[:count], NO_VALUES, size)
        if not pays:
            return Core(order, graph)
