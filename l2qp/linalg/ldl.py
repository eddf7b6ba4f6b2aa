"""Supernodal LDLᵀ of a quasi-definite matrix, left-looking and without pivoting. BLAS does the work of wide panels."""

from typing import NamedTuple

import numpy as np

from l2qp.jit import (
    Indices,
    Mask,
    Vector,
    WideIndices,
    helper,
    lean_kernel,
    signed,
    subroutine,
    unchecked,
    unsigned,
    vectorized,
)
from l2qp.linalg import blas
from l2qp.linalg.analysis.symbolic import SHORT, Extent, Tree, lay_out
from l2qp.linalg.sparse import Csr, add_multiple, dot, fill

BLAS_FROM = 160  # Multiply-adds of one update.
BLOCK = 16  # Columns of a panel that are factored between two calls of BLAS.


class Ldl(NamedTuple):
    """Of K + diag(shifts), in which the first `positive` unknowns have positive pivots, and the rest negative."""

    K: Csr
    positive: int
    supernodes: int
    tree: Tree
    rows: Indices
    owners: Indices
    places: Indices
    values: Vector  # The panels, each by columns.
    shifts: Vector  # The user of the factors writes them.
    pivots: Vector
    inverses: Vector  # Of the pivots.
    permuted: Vector  # These two are work space for a solve,
    gathered: Vector
    residual: Vector  # and these for its refinement.
    trial: Vector
    waiting: Indices  # While factoring: the first of the supernodes that are still to update each one,
    next_waiting: Indices  # the next in that list,
    cursor: Indices  # the row that each has come to,
    within: Indices  # the place of each row in the present panel,
    relative: Indices  # and those places for the rows of the supernode that is updating it.
    product: Vector
    scaled: Vector
    blas_arguments: WideIndices
    halted: Mask  # One flag. Once another thread has set it, `factor` fails at once.


def allocate(K: Csr, positive: int, tree: Tree, extent: Extent) -> Ldl:
    rows, places = np.empty(extent.rows, np.int32), np.empty(len(K.values) + K.columns + extent.listed, np.int32)
    owners = np.empty(extent.rows - extent.supernodes, np.int32)
    lay_out(K, tree, extent.supernodes, rows, owners, places)
    shifts, pivots, inverses, permuted, gathered, residual, trial = np.empty((7, K.columns))
    return Ldl(
        K=K,
        positive=positive,
        supernodes=extent.supernodes,
        tree=tree,
        rows=rows,
        owners=owners,
        places=places,
        values=np.empty(extent.values + 1),
        shifts=shifts,
        pivots=pivots,
        inverses=inverses,
        permuted=permuted,
        gathered=gathered,
        residual=residual,
        trial=trial,
        waiting=tree.parent,
        next_waiting=tree.count_below,
        cursor=tree.seen,
        within=tree.spare,
        relative=np.empty(extent.tallest, np.int32),
        product=np.empty(extent.tallest * extent.widest),
        scaled=np.empty(extent.widest**2 + 2),
        blas_arguments=blas.new_words(),
        halted=np.zeros(1, bool),
    )


class Panel(NamedTuple):
    first: int
    width: int
    top: int
    height: int
    start: int


@helper
def panel_of(ldl: Ldl, node: int) -> Panel:
    tree, this, following = ldl.tree, unsigned(node), unsigned(node + 1)
    first, top = signed(tree.first[this]), signed(tree.top[this])
    return Panel(first, tree.first[following] - first, top, tree.top[following] - top, signed(tree.start[this]))


@subroutine
def _subtract_product(ldl: Ldl, source: Panel, inner: int, begin: int, end: int, out: Vector, stride: int) -> None:
    """The first `inner` columns of a panel from row `begin` on, times D, times their rows `begin` to `end`."""
    count, matters = end - begin, not stride
    for k in range(inner):
        column, scaled = ldl.values[source.start + k * source.height + begin :], ldl.scaled[k * count :]
        pivot = ldl.pivots[source.first + k]
        for i in range(count):
            scaled[i], matters = pivot * column[i], matters | (column[i] != 0.0)
    if not matters:  # As among leaves.
        return
    shape = source.height - begin, count, inner
    blas.subtract_product(
        shape, ldl.values[source.start + begin :], source.height, ldl.scaled, out, stride, ldl.blas_arguments
    )


@subroutine
def _update_by_blas(ldl: Ldl, source: Panel, begin: int, end: int, target: Panel) -> None:
    rows, places, length = ldl.rows[source.top + begin :], ldl.relative, source.height - begin
    if places[length - 1] - places[0] == length - 1:  # The rows are one run of the target's.
        corner = ldl.values[target.start + places[0] * (target.height + 1) :]
        _subtract_product(ldl, source, source.width, begin, end, corner, target.height)
        return
    _subtract_product(ldl, source, source.width, begin, end, ldl.product, 0)
    for j in range(end - begin):
        column, part = ldl.values[target.start + (rows[j] - target.first) * target.height :], ldl.product[j * length :]
        for i in range(unsigned(j), unsigned(length)):
            column[unsigned(places[i])] += part[i]


@subroutine
def _update(ldl: Ldl, source: Panel, begin: int, end: int, target: Panel) -> None:
    rows, places, length = ldl.rows[source.top + begin :], ldl.relative, source.height - begin
    for k in range(source.width):
        column, pivot = ldl.values[source.start + k * source.height + begin :], ldl.pivots[source.first + k]
        for j in range(end - begin):
            other, factor = ldl.values[target.start + (rows[j] - target.first) * target.height :], pivot * column[j]
            for i in range(unsigned(j), unsigned(length)):
                other[unsigned(places[i])] -= factor * column[i]


@helper
def _update_listed(ldl: Ldl, column: Panel, begin: int) -> int:
    """All that a short column updates, in one loop, as the ends of short loops cost more than their arithmetic."""
    values, pivot, first = ldl.values, ldl.pivots[unsigned(column.first)], column.start + 1
    i, j, end = first, first, begin + column.height * (column.height - 1) // 2
    for p in range(unsigned(begin), unsigned(end)):
        values[unsigned(ldl.places[p])] -= pivot * values[unsigned(i)] * values[unsigned(j)]
        i, j = i + (j == i), first + (j + 1 - first) * (j != i)
    return end


@subroutine
def _factor_panel(ldl: Ldl, panel: Panel) -> None:
    first, width, _, height, start = panel
    for k in range(width):
        column, block = ldl.values[start + k * height + k : start + (k + 1) * height], k - k % BLOCK
        if k and k == block:
            _subtract_product(ldl, panel, k, k, min(k + BLOCK, width), column, height)
        for j in range(block, k):
            earlier = ldl.values[start + j * height + k : start + (j + 1) * height]
            if earlier[0] != 0.0:
                add_multiple(column, -earlier[0] * ldl.pivots[first + j], earlier)
        _divide(ldl, first + k, start + k * height + k, height - k)


@helper
def _divide(ldl: Ldl, k: int, start: int, length: int) -> None:
    pivot = ldl.values[unsigned(start)]
    ldl.pivots[unsigned(k)], ldl.inverses[unsigned(k)] = pivot, 1 / pivot
    for p in range(unsigned(start + 1), unsigned(start + length)):
        ldl.values[p] *= 1 / pivot


@helper
def _pass_on(ldl: Ldl, node: int, panel: Panel, row: int) -> None:
    """List a supernode with the one that owns this row of it."""
    if row < panel.height:
        tree = ldl.tree
        owner = unsigned(tree.owner[unsigned(ldl.rows[unsigned(panel.top + row)])])
        ldl.cursor[unsigned(node)], ldl.next_waiting[unsigned(node)], ldl.waiting[owner] = row, ldl.waiting[owner], node


@unchecked
@lean_kernel
def factor(ldl: Ldl) -> bool:
    """For the present `shifts`. Returns whether as many pivots are positive, and negative, as must be."""
    values, rows, entries = ldl.values, ldl.rows, len(ldl.K.values)
    fill(values, 0.0)
    fill(ldl.waiting, -1)
    for p in range(entries):
        values[ldl.places[p]] = ldl.K.values[p]
    for k in range(ldl.K.columns):
        values[unsigned(ldl.places[entries + k])] += ldl.shifts[k]
    listed = entries + ldl.K.columns
    for node in range(ldl.supernodes):
        if ldl.halted[0]:
            return False
        target, other = panel_of(ldl, node), signed(ldl.waiting[node])
        for i in range(target.height if other >= 0 else 0):
            ldl.within[unsigned(rows[unsigned(target.top + i)])] = i
        while other >= 0:
            source, following = panel_of(ldl, other), signed(ldl.next_waiting[unsigned(other)])
            begin = signed(ldl.cursor[unsigned(other)])
            end = begin + 1
            while end < source.height and rows[unsigned(source.top + end)] < target.first + target.width:
                end += 1
            for i in range(begin, source.height):
                ldl.relative[unsigned(i - begin)] = ldl.within[unsigned(rows[unsigned(source.top + i)])]
            if source.width > 1 and source.width * (end - begin) * (source.height - begin) >= BLAS_FROM:
                _update_by_blas(ldl, source, begin, end, target)
            else:
                _update(ldl, source, begin, end, target)
            _pass_on(ldl, other, source, end)
            other = following
        if target.width > 1:
            _factor_panel(ldl, target)
        else:
            _divide(ldl, target.first, target.start, target.height)
        if target.height <= SHORT:
            listed = _update_listed(ldl, target, listed)
        else:
            _pass_on(ldl, node, target, target.width)
    positive = negative = 0
    for k in range(ldl.K.columns):
        pivot = ldl.pivots[k]
        positive, negative = positive + (0.0 < pivot < np.inf), negative + (-np.inf < pivot < 0.0)
    return positive == ldl.positive and positive + negative == ldl.K.columns


@subroutine
def _substitute_densely(ldl: Ldl, panel: Panel, forward: bool) -> None:
    _, width, top, height, start = panel
    v, part, rows = ldl.permuted, ldl.gathered, ldl.rows[top : top + height]
    for i in range(height):
        part[i] = v[unsigned(rows[i])]
    for step in range(width):
        k = step if forward else width - 1 - step
        column = ldl.values[start + k * height + k + 1 : start + (k + 1) * height]
        if forward:
            add_multiple(part[k + 1 :], -part[k], column)
        else:
            part[k] -= dot(column, part[k + 1 :])
    for i in range(height if forward else width):
        v[unsigned(rows[i])] = part[i]


@helper
def _substitute(ldl: Ldl, node: int, end: int, forward: bool) -> None:
    """With a supernode, or with the short columns from it to `end` in one loop."""
    v, rows, values = ldl.permuted, ldl.rows, ldl.values
    first, width, top, height, start = panel = panel_of(ldl, node)
    if end > node:
        low, high = top - node, ldl.tree.top[end] - end
        for step in range(high - low):
            q = low + step if forward else high - 1 - step
            owner = ldl.owners[unsigned(q)]
            row, column = unsigned(rows[unsigned(q + owner + 1)]), unsigned(first + owner - node)
            source, target = (column, row) if forward else (row, column)
            v[target] -= values[unsigned(q + owner + 1 + start - top)] * v[source]
    elif width > 1:
        _substitute_densely(ldl, panel, forward)
    elif forward:
        value = v[first]
        for i in range(1, height):
            v[unsigned(rows[unsigned(top + i)])] -= values[unsigned(start + i)] * value
    else:
        v[first] -= _sparse_dot(values[start + 1 : start + height], rows[top + 1 :], v)


@vectorized
def _sparse_dot(values: Vector, rows: Indices, v: Vector) -> float:
    total = 0.0
    for i in range(len(values)):
        total += values[i] * v[unsigned(rows[i])]
    return total


@unchecked
@lean_kernel
def solve(ldl: Ldl, side: Vector, out: Vector) -> None:
    """`out` may be `side`."""
    v, order, begins = ldl.permuted, ldl.tree.order, ldl.tree.spare
    for k in range(len(v)):
        v[k] = side[unsigned(order[k])]
    node = count = 0
    while node < ldl.supernodes:
        end, begins[count] = signed(ldl.tree.run_end[node]), node
        _substitute(ldl, node, end, True)
        node, count = max(end, node + 1), count + 1
    for k in range(len(v)):
        v[k] *= ldl.inverses[k]
    for k in range(count - 1, -1, -1):
        _substitute(ldl, signed(begins[k]), signed(ldl.tree.run_end[begins[k]]), False)
    for k in range(len(v)):
        out[unsigned(order[k])] = v[k]


@lean_kernel
def export(ldl: Ldl, columns: Csr) -> int:
    """Write the columns of L, without its diagonal and its zeros, as rows. Returns the number of entries."""
    count = 0
    for node in range(ldl.supernodes):
        first, width, top, height, start = panel_of(ldl, node)
        for k in range(width):
            for i in range(k + 1, height):
                columns.indices[count], columns.values[count] = ldl.rows[top + i], ldl.values[start + k * height + i]
                count += columns.values[count] != 0.0
            columns.indptr[first + k + 1] = count
    return count
