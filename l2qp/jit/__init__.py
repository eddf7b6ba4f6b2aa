"""How functions become Numba kernels: typed by their annotations, compiled when first needed, and cached on disk."""

from collections.abc import Callable
from typing import Annotated, Any, TypeVar, cast

import numba
import numpy as np
from numba import extending
from numpy.typing import NDArray

from l2qp.jit.kernels import OPTIONS, Kernel

Vector = Annotated[NDArray[Any], numba.float64[::1]]
Table = Annotated[NDArray[Any], numba.float64[:, ::1]]
Stack = Annotated[NDArray[Any], numba.float64[:, :, ::1]]
Indices = Annotated[NDArray[Any], numba.int32[::1]]
IndexTable = Annotated[NDArray[Any], numba.int32[:, ::1]]
WideIndices = Annotated[NDArray[Any], numba.int64[::1]]
Mask = Annotated[NDArray[Any], numba.boolean[::1]]
Signs = Annotated[NDArray[Any], numba.int8[::1]]
Vector32 = Annotated[NDArray[Any], numba.float32[::1]]
Table32 = Annotated[NDArray[Any], numba.float32[:, ::1]]

Function = TypeVar("Function", bound=Callable[..., Any])

# Indexing with an unsigned number spares Numba's test for negative indices.
unsigned: Any = np.uintp
signed: Any = np.intp

# Numba's type hints know neither its private options nor that an intrinsic loses its first parameter.
_njit: Any = numba.njit
intrinsic: Any = extending.intrinsic


def _kernel(function: Function, **options: Any) -> Function:
    return function if getattr(numba.config, "DISABLE_JIT", False) else cast(Function, Kernel(function, options))


def kernel(function: Function) -> Function:
    """A function that may allocate arrays, and that only the interpreter calls."""
    return _kernel(function)


def lean_kernel(function: Function) -> Function:
    """A function that allocates nothing, and so needs no reference counts."""
    return _kernel(function, _nrt=False)


def subroutine(function: Function) -> Function:
    """A lean kernel that only other kernels call."""
    return _kernel(function, _nrt=False, no_cpython_wrapper=True)


def vectorized(function: Function) -> Function:
    """A subroutine whose sums may be taken in any order, so that they can use vector instructions."""
    return _kernel(function, _nrt=False, no_cpython_wrapper=True, fastmath={"reassoc", "contract"})


def helper(function: Function) -> Function:
    """A short subroutine that is compiled into its callers, for whatever types they pass."""
    return _njit(_nrt=False, no_cpython_wrapper=True, forceinline=True, **OPTIONS)(function)


def unchecked(function: Function) -> Function:
    """Let a kernel take its arguments' types on trust. Numba needs ten microseconds to recognise a nested tuple."""
    if isinstance(function, Kernel):
        function.checks_types = False
    return function


def compiled_only(function: Function) -> Function:
    """Mark a subroutine that would do something else in the interpreter, as one that passes addresses."""
    if isinstance(function, Kernel):
        function.can_be_interpreted = False
    return function
