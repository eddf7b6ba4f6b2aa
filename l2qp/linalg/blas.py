"""The matrix product of the BLAS that SciPy ships, for kernels. It uses as many threads as that library is set to."""

import functools
import re
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import get_cython_function_address

from l2qp.errors import Error
from l2qp.jit import Vector, WideIndices, in_python, intrinsic, subroutine

PLAIN, TRANSPOSED = (ord(letter) * 0x0101010101010101 for letter in "NT")  # It comes first in either byte order.
ADDRESS, ONE = 7, 8  # Places among the words of a call, after those of its arguments.
INTEGER_TYPES = {"int": np.intc, "long": np.long, "int32_t": np.int32, "int64_t": np.int64, "npy_int64": np.int64}


def integer_unit(declaration: str) -> int:
    """The 64-bit word whose first bytes BLAS reads as the integer 1, given Cython's declaration of dgemm."""
    found = re.search(r"\(char \*, char \*, (\w+) \*", declaration)
    # Where the low bytes come first, a small number reads the same at every width, so an unknown name does no harm.
    kind = INTEGER_TYPES.get(found[1], np.int64 if np.little_endian else None) if found else None
    if kind is None:
        raise Error(f"l2qp cannot tell how wide the integers of SciPy's BLAS are: its dgemm is {declaration}")
    word = np.zeros(1, np.int64)
    word.view(kind)[0] = 1
    return int(word[0])


@functools.cache
def _find_dgemm() -> tuple[int, int]:
    """When it is first needed, as importing it takes longer than a small program."""
    from scipy.linalg import cython_blas

    address = get_cython_function_address("scipy.linalg.cython_blas", "dgemm")
    return address, integer_unit(repr(cython_blas.__pyx_capi__["dgemm"]))


def new_words() -> WideIndices:
    """For `subtract_product`."""
    return np.array([PLAIN, TRANSPOSED, 0, 0, 0, 0, 0, *_find_dgemm()], np.int64)


@intrinsic
def _call(context: Any, address: Any, addresses: Any) -> Any:
    """The Fortran routine at an address, with its arguments by address."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        arguments = [builder.extract_value(values[1], place) for place in range(len(addresses))]
        kind = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), arguments)

    return types.void(address, addresses), emit


def _subtract_by_numpy(
    shape: tuple[int, int, int], left: Vector, stride: int, right: Vector, out: Vector, out_stride: int, _: Any
) -> None:
    def matrix(values: Vector, rows: int, columns: int, step: int) -> np.ndarray:
        return np.lib.stride_tricks.as_strided(values, (rows, columns), (8, 8 * step))

    rows, columns, inner = shape
    target = matrix(out, rows, columns, out_stride or rows)
    product = matrix(left, rows, inner, stride) @ matrix(right, columns, inner, columns).T
    target[:] = target - product if out_stride else -product


@in_python(_subtract_by_numpy)
@subroutine
def subtract_product(
    shape: tuple[int, int, int],
    left: Vector,
    stride: int,
    right: Vector,
    out: Vector,
    out_stride: int,
    words: WideIndices,
) -> None:
    """out −= left·rightᵀ, with all three stored by columns, and `shape` as (rows, columns, inner length).

    An `out_stride` of 0 asks for the negated product alone, without gaps. Fortran takes its arguments by address, from
    `words` and from the two entries after the end of `right`'s matrix.
    """
    rows, columns, inner = shape
    for place, value in enumerate((rows, columns, inner, stride, out_stride or rows)):
        words[2 + place] = words[ONE] * value
    right[columns * inner], right[columns * inner + 1] = -1.0, out_stride > 0
    at, alpha = words.ctypes.data, right.ctypes.data + 8 * columns * inner
    M, N, K, A, B, C = at + 16, at + 24, at + 32, left.ctypes.data, right.ctypes.data, out.ctypes.data
    _call(words[ADDRESS], (at, at + 8, M, N, K, alpha, A, at + 40, B, N, alpha + 8, C, at + 48))
