"""Orders in which to eliminate the unknowns of [Q, Aᵀ; A, 0]: by blocks, in a band, or by minimum degree."""

import ctypes
import math
from typing import Any, NamedTuple

import numpy as np
import qdldl
import scipy.sparse as sp

from l2qp.jit import Mask, WideIndices, lean_kernel, unchecked, unsigned
from l2qp.linalg.analysis import symbolic
from l2qp.linalg.analysis.leaves import core_of
from l2qp.linalg.sparse import Csr, entries

LEAST_HUB_DEGREE = 100
HUB_SPARSITY = 4  # k hubs are taken to fill in completely if each has at least k / 4 neighbours.
LINK = 4  # In a chain, a level is at most so many neighbourhoods wide, and there are at least so many levels.
MAX_DENSE_ENTRIES = 50_000_000


class DearOrdering(Exception):
    """The search for an order would take about this much `work`, which is more than was allowed."""

    def __init__(self, work: float) -> None:
        self.work = work


class Blocks(NamedTuple):
    """An order that leaves one dense block, and needs no search.

    For a diagonal Q, that can be the rows. Otherwise it is the `coupled` variables. The others, with a diagonal row of
    Q and at most one entry in A, go first: modelling tools add one for every loss term.
    """

    work: float  # If all is taken to be dense.
    block_work: float  # Of the dense block alone, which is the most that a search can save on short columns.
    coupled: Mask | None

    def order(self, n: int, m: int) -> WideIndices:
        order = np.empty(n + m, np.int64)
        _fill_order(np.zeros(n, bool) if self.coupled is None else self.coupled, order)
        return order


@unchecked
@lean_kernel
def _fill_order(coupled: Mask, order: WideIndices) -> None:
    front, back = 0, len(order) - 1
    for k in range(len(order)):
        if k < len(coupled) and coupled[k]:
            order[back], back = k, back - 1
        else:
            order[front], front = k, front + 1


@unchecked
@lean_kernel
def _mark_coupled(Q: Csr, A: Csr, seen: Mask, coupled: Mask) -> tuple[int, bool]:
    """Both masks must be false. Returns the number of coupled variables, and whether Q is diagonal."""
    for p in range(len(A.indices)):
        j = unsigned(A.indices[p])
        coupled[j], seen[j] = seen[j], True
    count, is_diagonal = 0, True
    for j in range(A.columns):
        length = Q.indptr[j + 1] - Q.indptr[j]
        if length > 1 or (length == 1 and Q.indices[Q.indptr[j]] != j):
            coupled[j], is_diagonal = True, False
        count += coupled[j]
    return count, is_diagonal


def _block_cost(order: int, other: int) -> tuple[float, float]:
    block = order * order * (symbolic.DENSE_WORK * order / 6 + symbolic.ENTRY_WORK)
    border = other * (order * (symbolic.DENSE_WORK * order / 2 + 2 * symbolic.ENTRY_WORK) + symbolic.NODE_WORK)
    return (block + border, block) if order * (order // 2 + other) <= MAX_DENSE_ENTRIES else (math.inf, math.inf)


def by_blocks(Q: Csr, A: Csr) -> Blocks:
    n, m = A.columns, len(A.indptr) - 1
    coupled = np.zeros(n, bool)
    count, is_diagonal = _mark_coupled(Q, A, np.zeros(n, bool), coupled)
    rows_last, variables_last = _block_cost(m, n), _block_cost(count, m)
    return Blocks(*rows_last, None) if is_diagonal and rows_last < variables_last else Blocks(*variables_last, coupled)


def _bind_amd() -> Any:
    """AMD, where qdldl's extension module exports it. Its public class orders only as part of a factorisation."""
    try:
        function = ctypes.CDLL(qdldl.__file__).amd_l_order
    except (OSError, AttributeError):
        return None
    function.argtypes, function.restype = [ctypes.c_int64] + [ctypes.c_void_p] * 5, ctypes.c_int64
    return function if ctypes.sizeof(ctypes.c_long) == 8 else None


AMD = _bind_amd()
AMD_CONTROLS = ctypes.c_double * 5


@unchecked
@lean_kernel
def _write_for_amd(graph: Csr, out: WideIndices) -> int:
    """Leave room in `out` for an order, and write the lower triangle's pointers and indices. Returns its address."""
    size, count = graph.columns, 0
    indptr, indices = out[size:], out[2 * size + 1 :]
    for k in range(size):
        indptr[k] = count
        for p in entries(graph, k):
            indices[unsigned(count)] = graph.indices[p]
            count += graph.indices[p] < k
    indptr[size] = count
    return out.ctypes.data


def _dense_degree(graph: Csr) -> float:
    """The degree above which AMD simply puts a row last.

    AMD takes time quadratic in the degree of the rows that it does order. Its own limit, ten times the root of the
    size, lets the feature columns of a data matrix through. A few rows far above the rest end up last anyway.
    """
    size, degrees = graph.columns, np.sort(np.diff(graph.indptr))[::-1]
    hubs = int(np.count_nonzero(degrees > max(LEAST_HUB_DEGREE, 2 * degrees[size // 2])))
    hubs = int(np.count_nonzero(HUB_SPARSITY * degrees[:hubs] >= np.arange(hubs)))
    return degrees[hubs - 1] - 2 if hubs else math.inf


@unchecked
@lean_kernel
def _widest_level(graph: Csr, most_neighbours: float, is_seen: Mask, queue: WideIndices) -> int:
    """Of a breadth-first search, which does not go through unknowns with more neighbours. None has been seen."""
    count = widest = 0
    for root in range(graph.columns):
        first = count
        if not is_seen[root]:
            is_seen[root], queue[count], count = True, root, count + 1
        while first < count:
            level, widest, first = queue[first:count], max(widest, count - first), count
            for k in level:
                if graph.indptr[k + 1] - graph.indptr[k] <= most_neighbours:
                    for p in entries(graph, k):
                        j = graph.indices[p]
                        if not is_seen[j]:
                            is_seen[j], queue[count], count = True, j, count + 1
    return widest


def widest_level(graph: Csr, most_neighbours: float = math.inf) -> int:
    return _widest_level(graph, most_neighbours, np.zeros(graph.columns, bool), np.empty(graph.columns, np.int64))


def _is_chain_of_blocks(graph: Csr) -> bool:
    """As in control with dense dynamics. A band then fills in no more than minimum degree, which is slow on it."""
    size, degree = graph.columns, len(graph.indices) / max(graph.columns, 1)
    return degree >= LEAST_HUB_DEGREE and widest_level(graph) <= min(LINK * degree, size / LINK)


def _pattern(graph: Csr) -> sp.csr_array:
    return graph._replace(values=np.ones(len(graph.indices))).scipy()


def _in_a_band(pattern: sp.csr_array) -> WideIndices:
    return sp.csgraph.reverse_cuthill_mckee(pattern, symmetric_mode=True).astype(np.int64)


def minimum_degree(K: Csr, longest_row: int, most_work: float = math.inf) -> WideIndices:
    """AMD cannot be stopped, and its time is quadratic in the size of the block that fills in.

    Each level of a search cuts the graph in two, so the widest one shows beforehand how large that block may be.
    """
    if AMD is None:
        return _by_qdldl(K)
    core = core_of(K)
    if _is_chain_of_blocks(core.graph):
        return core.ordered(_in_a_band(_pattern(core.graph)))
    size = core.graph.columns
    arrays = np.empty(2 * size + 2 + len(core.graph.indices) // 2, np.int64)
    address = _write_for_amd(core.graph, arrays)
    dense = _dense_degree(core.graph) / size**0.5 if size and longest_row > LEAST_HUB_DEGREE else math.inf
    controls = AMD_CONTROLS(min(dense, 10.0), 1.0)
    if size**2 > most_work:
        width = widest_level(core.graph, controls[0] * size**0.5)
        if width**2 > most_work:
            raise DearOrdering(width**2)
    if AMD(size, address + 8 * size, address + 8 * (2 * size + 1), address, controls, None) < 0:
        raise MemoryError("no memory to order the Newton system")
    return core.ordered(arrays[:size])


def _by_qdldl(K: Csr) -> WideIndices:
    """That costs a factorisation, so it is tried only where a cheap order shows that one is possible."""
    pattern = _pattern(K)
    order = _in_a_band(pattern)
    if symbolic.tree_for(K, order)[1].work == math.inf:
        return order
    dominant = sp.triu(sp.diags(np.diff(K.indptr) + 1.0) + pattern, format="csc")
    return qdldl.Solver(dominant, upper=True).factors()[2].astype(np.int64)


def restricted(order: WideIndices, present: Mask) -> WideIndices:
    """The order without the unknowns that are not present. It can only fill in less."""
    return (np.cumsum(present) - 1)[order[present[order]]]
