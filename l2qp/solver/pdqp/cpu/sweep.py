"""Both products in one pass over A: a few rows give their entries of Ax, and at once add their share of Aᵀv.

It serves matrices that have few runs. A is read once per step and needs no transposed copy, a row whose multiplier is
zero costs half, and a row that is far from active can be skipped.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types

from l2qp.jit import (
    Mask,
    Table,
    Table32,
    Vector,
    Vector32,
    helper,
    in_python,
    internals,
    intrinsic,
    subroutine,
    unsigned,
)
from l2qp.linalg.sparse import Csr

LONG_VECTOR = 100_000  # From this length, fetching the vector's entries costs more than reading the matrix.
LOOKAHEAD = 48  # Entries of A. In a long vector, their places are fetched this far ahead.


class Sweep(NamedTuple):
    """Each thread has a line with its own copy of x and its own sums, in `lines` or else in `single_lines`.

    With neither, there is no sweep.
    """

    A: Csr
    is_read: Mask  # The other rows keep the activity that they last had.
    activity: Vector
    singles: Vector32  # The values of A, if they are worth rounding.
    lines: Table
    single_lines: Table32


def most_threads(A: Csr) -> int:
    """With more, their lines would take more memory than A."""
    return max(2, A.nnz // A.columns)


def plan_sweep(A: Csr, activity: Vector, threads: int, is_single: bool) -> Sweep:
    """In a long vector it is fetching the entries of x that takes the time, so only those are rounded."""
    return Sweep(
        A=A,
        is_read=np.ones(A.rows, bool),
        activity=activity,
        singles=A.values.astype(np.float32) if is_single and A.columns < LONG_VECTOR else np.empty(0, np.float32),
        lines=np.empty((threads * (not is_single), 2 * A.columns)),
        single_lines=np.empty((threads * is_single, 2 * A.columns), np.float32),
    )


@in_python(lambda vector, place: None)
@intrinsic
def _prefetch(typing_context: Any, vector: Any, place: Any) -> Any:
    """Ask for an entry to be brought into the cache, without waiting for it."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        entry, word = (
            builder.gep(internals.array_data(context, builder, vector, arguments[0]), arguments[1:]),
            ir.IntType(32),
        )
        address = builder.bitcast(entry, ir.IntType(8).as_pointer())
        kind = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        builder.call(
            builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind),
            [address, word(0), word(3), word(1)],
        )
        return context.get_dummy_value()

    return types.void(vector, types.uintp), generate


@helper
def _layout(n: int) -> tuple[Any, Any]:
    """The stride of a line and the offset of its sums. Side by side, xⱼ and its sum cost one cache miss, not two."""
    return (unsigned(2), unsigned(1)) if n >= LONG_VECTOR else (unsigned(1), unsigned(n))


@helper
def _begin(n: int, line: Any, x: Vector) -> None:
    stride, offset = _layout(n)
    for j in range(unsigned(n)):
        line[stride * j], line[stride * j + offset] = x[j], 0.0


@subroutine
def begin_line(plan: Sweep, x: Vector, thread: int) -> None:
    """Copy x, and clear the sums."""
    if len(plan.lines):
        _begin(plan.A.columns, plan.lines[thread], x)
    else:
        _begin(plan.A.columns, plan.single_lines[thread], x)


@helper
def _read(plan: Sweep, values: Any, line: Any, rows: tuple[int, int], reads_all: bool) -> None:
    (stride, _), indices, one, two = _layout(plan.A.columns), plan.A.indices, unsigned(1), unsigned(2)
    for i in range(unsigned(rows[0]), unsigned(min(rows[1], len(plan.is_read)))):
        if reads_all or plan.is_read[i]:
            p, end = unsigned(plan.A.indptr[i]), unsigned(plan.A.indptr[i + one])
            if plan.A.columns >= LONG_VECTOR:
                for ahead in range(p + unsigned(LOOKAHEAD), min(end + unsigned(LOOKAHEAD), unsigned(len(indices)))):
                    _prefetch(line, stride * unsigned(indices[ahead]))
            even = odd = values.dtype.type(0)
            while p + two <= end:  # Two running sums hide some of the latency of addition.
                even += values[p] * line[stride * unsigned(indices[p])]
                odd += values[p + one] * line[stride * unsigned(indices[p + one])]
                p += two
            if p < end:
                even += values[p] * line[stride * unsigned(indices[p])]
            plan.activity[i] = even + odd


@subroutine
def read_rows(plan: Sweep, rows: tuple[int, int], reads_all: bool, thread: int) -> None:
    """Bring the activity up to date for this range of rows."""
    if len(plan.lines):
        _read(plan, plan.A.values, plan.lines[thread], rows, reads_all)
    elif len(plan.singles):
        _read(plan, plan.singles, plan.single_lines[thread], rows, reads_all)
    else:
        _read(plan, plan.A.values, plan.single_lines[thread], rows, reads_all)


@helper
def _add(plan: Sweep, values: Any, line: Any, v: Vector, rows: tuple[int, int]) -> None:
    stride, offset = _layout(plan.A.columns)
    for i in range(unsigned(rows[0]), unsigned(min(rows[1], len(plan.is_read)))):
        if v[i] != 0.0:
            factor = values.dtype.type(v[i])
            for p in range(unsigned(plan.A.indptr[i]), unsigned(plan.A.indptr[i + unsigned(1)])):
                line[stride * unsigned(plan.A.indices[p]) + offset] += values[p] * factor


@subroutine
def add_rows(plan: Sweep, v: Vector, rows: tuple[int, int], thread: int) -> None:
    """Add the share of Aᵀv that this range of rows has to the thread's sums."""
    if len(plan.lines):
        _add(plan, plan.A.values, plan.lines[thread], v, rows)
    elif len(plan.singles):
        _add(plan, plan.singles, plan.single_lines[thread], v, rows)
    else:
        _add(plan, plan.A.values, plan.single_lines[thread], v, rows)


@subroutine
def gather_sums(plan: Sweep, first: int, count: int, out: Vector) -> None:
    """So many entries of Aᵀv from `first` on, once all threads have added their rows."""
    stride, offset = _layout(plan.A.columns)
    for k in range(count):
        total, place = 0.0, stride * unsigned(first + k) + offset
        if first + k < plan.A.columns:
            for thread in range(len(plan.lines)):
                total += plan.lines[thread, place]
            for thread in range(len(plan.single_lines)):
                total += plan.single_lines[thread, place]
        out[k] = total
