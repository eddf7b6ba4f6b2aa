"""The pattern of the factor of a symmetric matrix: its elimination tree, its supernodes and their rows.

A supernode is a run of columns that is stored as one dense panel, with the rows that any of them has.
"""

from typing import NamedTuple

import numpy as np

from l2qp.jit import Indices, WideIndices, helper, lean_kernel, signed, subroutine, unchecked, unsigned
from l2qp.linalg.sparse import Csr, allocate, entries, fill

MAX_FILL = 150_000_000  # Entries of L, at 8 bytes each. Counting stops here, and the factorisation is ruled out.
WIDEST, WIDEST_OF_LEAVES = 128, 48
SHORT = 14  # A column with fewer rows below it stays alone, and the places that it updates are listed.
ZEROS = 0.2  # Of a panel's entries.
# Leaves with this share of their parent's rows are eliminated faster as one panel. Those with half of it may join.
LEAF_SHARE = 0.22
# Units of work: for a multiply-add with indices, one in BLAS, an entry of L, and a supernode.
SPARSE_WORK, DENSE_WORK, ENTRY_WORK, NODE_WORK = 1.2, 0.07, 4.0, 30.0


class Tree(NamedTuple):
    """The elimination tree in supernodes. Each array has one entry more than the matrix has columns."""

    order: Indices  # The permutation,
    rank: Indices  # and its inverse.
    owner: Indices  # The supernode of each column.
    first: Indices  # Where each supernode's columns begin,
    top: Indices  # and its rows,
    start: Indices  # and its values.
    run_end: Indices  # The next supernode that is not a short column.
    parent: Indices  # These four are scratch once the tree is built.
    count_below: Indices
    seen: Indices
    spare: Indices


class Extent(NamedTuple):
    """The sizes of a factor, and the work to compute it."""

    supernodes: int
    rows: int
    values: int
    listed: int  # Updates by short columns.
    tallest: int
    widest: int
    work: float


@unchecked
@lean_kernel
def _fill_kkt(Q: Csr, A: Csr, K: Csr) -> int:
    """Write all of [Q, Aᵀ; A, 0] into K, whose `indptr` must be zero. Returns the length of its longest row."""
    n, ends, total, longest = Q.columns, K.indptr[1:], 0, 0
    for p in range(len(A.indices)):
        ends[unsigned(A.indices[p])] += 1
    for k in range(len(ends)):
        matrix, i = (Q, k) if k < n else (A, k - n)
        length, place = ends[k] + matrix.indptr[i + 1] - matrix.indptr[i], total
        for p in entries(matrix, i):
            j = unsigned(matrix.indices[p])
            K.indices[unsigned(place)], K.values[unsigned(place)] = j, matrix.values[p]
            place += 1
            if k >= n:
                K.indices[unsigned(ends[j])], K.values[unsigned(ends[j])] = k, matrix.values[p]
                ends[j] += 1
        ends[k], total, longest = place, total + length, max(longest, length)
    return longest


@subroutine
def _trace(K: Csr, tree: Tree, rows: Indices) -> bool:
    """Find the parent of each supernode, and count or list its rows below it, by walking up the tree from each row."""
    order, rank, owner, parent, count, seen = (
        tree.order,
        tree.rank,
        tree.owner,
        tree.parent,
        tree.count_below,
        tree.seen,
    )
    total, listing = 0, len(rows) > 0
    fill(parent, -1)
    for k in range(K.columns):
        own = owner[k]
        seen[unsigned(own)] = k
        for p in entries(K, order[k]):
            j = rank[unsigned(K.indices[p])]
            node = unsigned(owner[unsigned(min(j, k))])
            while seen[node] != k:
                if listing:
                    rows[unsigned(count[node])] = k
                if parent[node] < 0:
                    parent[node] = own
                seen[node], count[node], total = k, count[node] + 1, total + 1
                node = unsigned(parent[node])
        if total > MAX_FILL:
            return False
    return True


@subroutine
def _postorder(tree: Tree, size: int) -> None:
    """Renumber the columns so that each subtree is a run, and the child with the most rows is next to its parent."""
    parent, count, weight, heir, place, end = tree.parent, tree.count_below, tree.first, tree.top, tree.start, tree.seen
    fill(weight, 1)
    fill(heir, -1)
    for j in range(size):
        above = unsigned(parent[j] if parent[j] >= 0 else size)
        weight[above] += weight[j]
        if heir[above] < 0 or count[j] >= count[unsigned(heir[above])]:
            heir[above] = j
    place[size], end[size] = size, size - weight[heir[size]]
    for j in range(size - 1, -1, -1):
        above = unsigned(parent[j] if parent[j] >= 0 else size)
        if heir[above] == j:
            place[j] = place[above] - 1
        else:
            place[j], end[above] = end[above] - 1, end[above] - weight[j]
        end[j] = place[j] - (weight[unsigned(heir[j])] if heir[j] >= 0 else 0)
    _renumber(tree, size, place)


@subroutine
def _renumber(tree: Tree, size: int, place: Indices) -> None:
    parent, moved = tree.parent, tree.seen
    for j in range(size):
        parent[j] = place[unsigned(parent[j])] if parent[j] >= 0 else -1
    for line in (tree.order, parent, tree.count_below):
        for j in range(size):
            moved[unsigned(place[j])] = line[j]
        for j in range(size):
            line[j] = moved[j]


@subroutine
def _move_short_subtrees_ahead(tree: Tree, size: int) -> None:
    """In a model, each long row of data has a few slacks below it. They would keep those rows from sharing a panel."""
    parent, is_short, place, short = tree.parent, tree.first, tree.start, 0
    fill(is_short, 1)
    for j in range(size):
        is_short[j] &= tree.count_below[j] < SHORT
        is_short[unsigned(parent[j] if parent[j] >= 0 else size)] &= is_short[j]
        short += is_short[j]
    ahead, behind = 0, short
    for j in range(size):
        place[j] = ahead if is_short[j] else behind
        ahead, behind = ahead + is_short[j], behind + 1 - is_short[j]
    if short < size:
        _renumber(tree, size, place)


@helper
def _is_tall_leaf(tree: Tree, j: int, share: float) -> bool:
    above = tree.parent[j]
    return above > j + 1 and tree.count_below[j] >= max(SHORT, share * tree.count_below[above])


@helper
def _chain_end(tree: Tree, first: int) -> int:
    """Of the columns from `first` on that have nearly the same rows: its ancestors, and their children in between."""
    count, last, nonzeros = tree.count_below, first, signed(tree.count_below[first])
    while count[first] >= SHORT and last < tree.parent[last] < first + WIDEST:
        above = signed(tree.parent[last])
        for j in range(last + 1, above + 1):
            nonzeros += count[j]
        stored = (above - first + 1) * count[above] + (above - first) * (above - first + 1) // 2
        if stored - nonzeros > ZEROS * stored:
            break
        last = above
    return last + 1


@helper
def _are_side_by_side(tree: Tree, one: int, other: int) -> bool:
    """Whether the chains that end in these columns are tall leaves of one nearly dense chain."""
    if not (_is_tall_leaf(tree, one, LEAF_SHARE) and _is_tall_leaf(tree, other, LEAF_SHARE / 2)):
        return False
    low, high, count = tree.parent[other], tree.parent[one], tree.count_below
    return low <= high and high - low - (count[low] - count[high]) <= ZEROS * count[low]


@subroutine
def _partition(tree: Tree, size: int) -> int:
    """Join columns into supernodes: along chains of the tree, and leaves side by side. Returns their number."""
    nodes, begin, leader = 0, 0, 0  # The last column of the first chain in the present supernode.
    while begin < size:
        end = _chain_end(tree, begin)
        if not (nodes and end - tree.first[nodes - 1] <= WIDEST_OF_LEAVES and _are_side_by_side(tree, leader, end - 1)):
            tree.first[nodes], leader = begin, end - 1
            nodes += 1
        for j in range(begin, end):
            tree.owner[j] = nodes - 1
        begin = end
    tree.first[nodes] = size
    return nodes


@subroutine
def _count_rows(K: Csr, tree: Tree) -> bool:
    for k in range(K.columns):
        tree.rank[unsigned(tree.order[k])], tree.count_below[k] = k, 0
    return _trace(K, tree, tree.spare[:0])


@unchecked
@lean_kernel
def _analyze(K: Csr, tree: Tree) -> tuple[int, int, int, int, int, int, float]:
    """From `tree.order`, which it may change without changing the fill. Returns the fields of `Extent`."""
    size = K.columns
    for k in range(size):
        tree.owner[k] = k
    if not _count_rows(K, tree):
        return 0, 0, MAX_FILL, 0, 0, 0, np.inf
    if size:
        _postorder(tree, size)
        _move_short_subtrees_ahead(tree, size)
    nodes = _partition(tree, size)
    rows, values, listed, tallest, widest, work = 0, 0, 0, 0, 0, NODE_WORK * nodes + len(K.values)
    _count_rows(K, tree)
    for node in range(nodes):
        width, below = tree.first[node + 1] - tree.first[node], signed(tree.count_below[node])
        tree.top[node], tree.start[node], height = rows, values, width + below
        rows, values, tallest, widest = rows + height, values + height * width, max(tallest, height), max(widest, width)
        listed += below * (below + 1) // 2 if height <= SHORT else 0
        work += 0.5 * (below + 0.6 * width) ** 2 * (SPARSE_WORK + DENSE_WORK * width)
    tree.top[nodes], tree.run_end[nodes] = rows, nodes
    for node in range(nodes - 1, -1, -1):
        tree.run_end[node] = tree.run_end[node + 1] if tree.top[node + 1] - tree.top[node] <= SHORT else node
    return nodes, rows, values, listed, tallest, widest, work + ENTRY_WORK * values if values <= MAX_FILL else np.inf


@helper
def _find(rows: Indices, low: int, high: int, row: int) -> int:
    """The place of a row that is known to lie in this range, and likely at its end."""
    high = min(high, low + row - rows[unsigned(low)])
    while rows[unsigned(high)] != row:
        middle = (low + high) // 2
        low, high = (low, middle) if rows[unsigned(middle)] >= row else (middle + 1, high)
    return high


@subroutine
def _list_updates(tree: Tree, nodes: int, rows: Indices, out: Indices) -> None:
    """For each short column in turn, the places of the lower triangle on its rows, listed by rows."""
    top, count = tree.top, 0
    for node in range(nodes):
        begin, below = top[node] + 1, top[node + 1] - top[node] - 1
        for j in range(below if below < SHORT else 0):
            target = unsigned(tree.owner[unsigned(rows[begin + j])])
            first, last = signed(top[target]), signed(top[target + unsigned(1)])
            place = first + rows[begin + j] - tree.first[target]
            column = tree.start[target] + (place - first) * (last - first) - first
            for i in range(j, below):
                place = _find(rows, place, last - 1, rows[unsigned(begin + i)])
                out[unsigned(count + i * (i + 1) // 2 + j)] = column + place
        count += below * (below + 1) // 2 if below < SHORT else 0


@unchecked
@lean_kernel
def lay_out(K: Csr, tree: Tree, nodes: int, rows: Indices, owners: Indices, places: Indices) -> None:
    """List the rows of the panels, and the places among their values of K's entries, its diagonal, and the updates.

    What lies above the diagonal gets the place −1, which is spare. `owners` gets the supernode of each row of a panel
    but its first.
    """
    order, rank, first, top, within = tree.order, tree.rank, tree.first, tree.top, tree.spare
    for node in range(nodes):
        for k in range(first[node], first[node + 1]):
            rows[top[node] + k - first[node]] = k
        tree.count_below[node] = top[node] + first[node + 1] - first[node]
    _trace(K, tree, rows)
    _list_updates(tree, nodes, rows, places[len(K.values) + K.columns :])
    for node in range(nodes):
        for p in range(top[node], top[node + 1]):
            within[unsigned(rows[unsigned(p)])] = p - top[node]
        fill(owners[top[node] - node : top[node + 1] - node - 1], node)
        for k in range(first[node], first[node + 1]):
            column = tree.start[node] + (k - first[node]) * (top[node + 1] - top[node])
            places[len(K.values) + order[k]] = column + k - first[node]
            for p in entries(K, order[k]):
                i = rank[unsigned(K.indices[p])]
                places[p] = column + within[unsigned(i)] if i >= k else -1


def kkt_matrix(Q: Csr, A: Csr) -> tuple[Csr, int]:
    """And the length of its longest row."""
    size = A.columns + len(A.indptr) - 1
    K = allocate(size, size, len(Q.values) + 2 * len(A.values))
    return K, _fill_kkt(Q, A, K)


def tree_for(K: Csr, order: WideIndices) -> tuple[Tree, Extent]:
    tree = Tree._make(np.empty((len(Tree._fields), K.columns + 1), np.int32))
    tree.order[:-1] = order
    return tree, Extent(*_analyze(K, tree))
