"""The matrix product of the BLAS that SciPy ships, for kernels. It uses as many threads as that library is set to."""

from typing import Any

from llvmlite import binding
from numba import types
from numba.extending import get_cython_function_address

from l2qp.jit import Indices, Vector, compiled_only, subroutine

PLAIN, TRANSPOSED = ord("N") * 0x01010101, ord("T") * 0x01010101  # The letter comes first in either byte order.
ARGUMENTS = 8

binding.add_symbol("l2qp_dgemm", get_cython_function_address("scipy.linalg.cython_blas", "dgemm"))
dgemm: Any = types.ExternalFunction("l2qp_dgemm", types.void(*[types.uintp] * 13))


@compiled_only
@subroutine
def subtract_product(
    shape: tuple[int, int, int], left: Vector, stride: int, right: Vector, out: Vector, out_stride: int, room: Indices
) -> None:
    """out −= left·rightᵀ, with all three stored by columns, and `shape` as (rows, columns, inner length).

    An `out_stride` of 0 asks for the negated product alone, without gaps. Fortran takes its arguments by address, from
    `room` and from the two entries after the end of `right`'s matrix.
    """
    rows, columns, inner = shape
    room[0], room[1], room[2], room[3], room[4] = PLAIN, TRANSPOSED, rows, columns, inner
    room[5], room[6] = stride, out_stride or rows
    right[columns * inner], right[columns * inner + 1] = -1.0, out_stride > 0
    at, factors = room.ctypes.data, right.ctypes.data + 8 * columns * inner
    A, B, C = left.ctypes.data, right.ctypes.data, out.ctypes.data
    dgemm(at, at + 4, at + 8, at + 12, at + 16, factors, A, at + 20, B, at + 12, factors + 8, C, at + 24)
