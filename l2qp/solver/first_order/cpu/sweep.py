"""The dual update in one pass over A: each row gives its entry of Ax, and at once adds its share of Aᵀy.

So A is read once per step, needs no transposed copy, and a row whose multiplier is zero costs half.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types

from l2qp.jit import (
    Indices,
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
from l2qp.problem.data import Data
from l2qp.solver.first_order.cpu.operators import LONG_VECTOR, shares_of

LOOKAHEAD = 48  # Entries of A. In a long vector, their places are fetched this far ahead.


class Sweep(NamedTuple):
    """Each thread has a line with its own copy of x and its own sums, in `lines` or else in `single_lines`."""

    A: Csr
    b: Vector
    floor: Vector
    kept: Mask  # The other rows are skipped, and their multipliers are 0.
    singles: Vector32  # The values of A, if they are worth rounding.
    lines: Table
    single_lines: Table32
    shares: Indices  # Thread t has the rows from shares[t] to shares[t + 1],
    columns: Indices  # and these variables.


def most_threads(A: Csr) -> int:
    """With more, their lines would take more memory than A."""
    return max(2, A.nnz // A.columns)


def plan_sweep(data: Data, floor: Vector, kept: Mask, threads: int, single: bool, singles: Vector32 | None) -> Sweep:
    """`singles` are those of an earlier plan."""
    A, n = data.A, data.n
    if not single or n >= LONG_VECTOR:  # Then it is fetching the entries of x that takes the time.
        singles = np.empty(0, np.float32)
    return Sweep(
        A=A,
        b=data.b,
        floor=floor,
        kept=kept,
        singles=A.values.astype(np.float32) if singles is None else singles,
        lines=np.empty((threads * (not single), 2 * n)),
        single_lines=np.empty((threads * single, 2 * n), np.float32),
        shares=shares_of(np.diff(A.indptr) * kept, threads),
        columns=shares_of(np.diff(data.Q.indptr), threads),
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
def _sweep(plan: Sweep, values: Any, line: Any, x: Vector, y: Vector, step: float, out: Vector, member: int) -> None:
    (stride, offset), indices, one, two = _layout(len(x)), plan.A.indices, unsigned(1), unsigned(2)
    for j in range(unsigned(len(x))):
        line[stride * j], line[stride * j + offset] = x[j], 0.0
    for i in range(unsigned(plan.shares[member]), unsigned(plan.shares[member + 1])):
        if not plan.kept[i]:
            out[i] = 0.0
            continue
        first, end = unsigned(plan.A.indptr[i]), unsigned(plan.A.indptr[i + one])
        if len(x) >= LONG_VECTOR:
            for ahead in range(first + unsigned(LOOKAHEAD), min(end + unsigned(LOOKAHEAD), unsigned(len(indices)))):
                _prefetch(line, stride * unsigned(indices[ahead]))
        p, even, odd = first, values.dtype.type(0), values.dtype.type(0)
        while p + two <= end:  # Two running sums hide some of the latency of addition.
            even += values[p] * line[stride * unsigned(indices[p])]
            odd += values[p + one] * line[stride * unsigned(indices[p + one])]
            p += two
        if p < end:
            even += values[p] * line[stride * unsigned(indices[p])]
        new = y[i] + step * (plan.b[i] - (even + odd))
        out[i] = new = plan.floor[i] if new < plan.floor[i] else new
        factor = values.dtype.type(new)
        for q in range(first, end if new else first):
            line[stride * unsigned(indices[q]) + offset] += values[q] * factor


@subroutine
def update_rows(plan: Sweep, x: Vector, y: Vector, step: float, out: Vector, member: int) -> None:
    """out = the projection of y + step·(b − Ax), on this thread's rows. `out` may be y."""
    if len(plan.lines):
        _sweep(plan, plan.A.values, plan.lines[member], x, y, step, out, member)
    elif len(plan.singles):
        _sweep(plan, plan.singles, plan.single_lines[member], x, y, step, out, member)
    else:
        _sweep(plan, plan.A.values, plan.single_lines[member], x, y, step, out, member)


@subroutine
def gather_pull(plan: Sweep, out: Vector, member: int) -> None:
    """Aᵀy on this thread's variables, once all threads have updated their rows."""
    stride, offset = _layout(len(out))
    for j in range(unsigned(plan.columns[member]), unsigned(plan.columns[member + 1])):
        total = 0.0
        for thread in range(len(plan.lines)):
            total += plan.lines[thread, stride * j + offset]
        for thread in range(len(plan.single_lines)):
            total += plan.single_lines[thread, stride * j + offset]
        out[j] = total
