"""How functions become Numba kernels: typed by their annotations, compiled when first needed, and cached on disk."""

from collections.abc import Callable
from typing import Annotated, Any, TypeVar, cast

import numba
import numpy as np
from numba import extending
from numpy.typing import NDArray

from l2qp.jit.internals import IS_JIT_DISABLED, NO_REFERENCE_COUNTS, NOT_FROM_PYTHON
from l2qp.jit.interpreter import as_plain_python
from l2qp.jit.kernels import OPTIONS, Kernel
from l2qp.jit.records import Scalars as Scalars

Number = Annotated[Any, numba.float64]  # A float in kernels, which elsewhere may be an array or a tensor.
Vector = Annotated[NDArray[Any], numba.float64[::1]]
Table = Annotated[NDArray[Any], numba.float64[:, ::1]]
Stack = Annotated[NDArray[Any], numba.float64[:, :, ::1]]
Indices = Annotated[NDArray[Any], numba.int32[::1]]
IndexTable = Annotated[NDArray[Any], numba.int32[:, ::1]]
WideIndices = Annotated[NDArray[Any], numba.int64[::1]]
Mask = Annotated[NDArray[Any], numba.boolean[::1]]
Signs = Annotated[NDArray[Any], numba.int8[::1]]
MaskTable = Annotated[NDArray[Any], numba.boolean[:, ::1]]
SignTable = Annotated[NDArray[Any], numba.int8[:, ::1]]
Vector32 = Annotated[NDArray[Any], numba.float32[::1]]
Table32 = Annotated[NDArray[Any], numba.float32[:, ::1]]

Function = TypeVar("Function", bound=Callable[..., Any])

# Indexing with an unsigned number spares Numba's test for negative indices.
unsigned: Any = int if IS_JIT_DISABLED else np.uintp
signed: Any = int if IS_JIT_DISABLED else np.intp

# Numba's type hints know neither its private options nor that an intrinsic loses its first parameter.
_njit: Any = numba.njit
intrinsic: Any = extending.intrinsic


def _kernel(function: Function, **options: Any) -> Function:
    return cast(Function, as_plain_python(function) if IS_JIT_DISABLED else Kernel(function, options))


def kernel(function: Function) -> Function:
    """A function that may allocate arrays, and that only the interpreter calls."""
    return _kernel(function)


def lean_kernel(function: Function) -> Function:
    """A function that allocates nothing, and so needs no reference counts."""
    return _kernel(function, **NO_REFERENCE_COUNTS)


def subroutine(function: Function) -> Function:
    """A lean kernel that only other kernels call."""
    return _kernel(function, **NO_REFERENCE_COUNTS, **NOT_FROM_PYTHON)


def vectorized(function: Function) -> Function:
    """A subroutine whose sums may be taken in any order, so that they can use vector instructions."""
    return _kernel(function, **NO_REFERENCE_COUNTS, **NOT_FROM_PYTHON, fastmath={"reassoc", "contract"})


def helper(function: Function) -> Function:
    """A short subroutine that is compiled into its callers, for whatever types they pass."""
    return _njit(**NO_REFERENCE_COUNTS, **NOT_FROM_PYTHON, forceinline=True, **OPTIONS)(function)


def portable(function: Function) -> Function:
    """A formula that kernels can call, and that stays plain Python for numbers, arrays and tensors."""
    return extending.register_jitable(function)


def unchecked(function: Function) -> Function:
    """Let a kernel take its arguments' types on trust. Numba needs ten microseconds to recognise a nested tuple."""
    if isinstance(function, Kernel):
        function.checks_types = False
    return function


def in_python(equivalent: Callable[..., Any]) -> Callable[[Function], Function]:
    """For an intrinsic, or a subroutine that passes addresses: what to call in its place when nothing is compiled."""

    def attach(function: Any) -> Any:
        function.in_python = equivalent
        return equivalent if IS_JIT_DISABLED else function

    return attach


@helper
def write_row(record: Any, row: Vector) -> None:
    """Store a named tuple of floats in a row of a table, from which Python reads it back with `_make`."""
    for place in range(len(record)):
        row[place] = record[place]
