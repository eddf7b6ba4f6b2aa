"""How Numba kernels are compiled: typed by their annotations, cached on disk, with the GIL released.

A kernel is compiled, or loaded from the cache, when its module is imported. No solve therefore stops half way to
compile, and `import l2qp` imports no such module.
"""

import functools
import inspect
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_args

import numba
import numpy as np
from numba import extending
from numpy.typing import NDArray

Vector = Annotated[NDArray[Any], numba.float64[::1]]
Table = Annotated[NDArray[Any], numba.float64[:, ::1]]
Stack = Annotated[NDArray[Any], numba.float64[:, :, ::1]]
Indices = Annotated[NDArray[Any], numba.int32[::1]]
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

_SCALARS = {int: numba.int64, float: numba.float64, bool: numba.boolean}
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


@functools.cache
def _file_digest(path: str) -> int:
    return zlib.crc32(Path(path).read_bytes()) if Path(path).is_file() else 0


@functools.cache
def _digest(function: Any) -> int:
    """Of all that is compiled into a function: its file, the constants that it reads and the functions that it calls.

    Numba notices a change to a kernel's own file only, so this goes into the cached name.
    """
    names = function.__code__.co_names
    values = [function.__globals__.get(name) for name in names]
    values += [vars(module).get(name) for module in values if _is_ours(module) for name in names]
    parts: list[Any] = [_file_digest(__file__), _file_digest(function.__code__.co_filename)]
    for value in map(inspect.unwrap, values):
        if isinstance(value, int | float | tuple):
            parts.append(value)
        elif inspect.isfunction(value) and _is_ours(inspect.getmodule(value)) and value is not function:
            parts.append(_digest(value))
    return zlib.crc32(repr(parts).encode())


def _is_ours(module: Any) -> bool:
    return inspect.ismodule(module) and module.__name__.startswith("l2qp.")


def _numba_type(annotation: Any) -> Any:
    if annotation in _SCALARS:
        return _SCALARS[annotation]
    if hasattr(annotation, "_fields"):
        members = [_numba_type(member) for member in inspect.get_annotations(annotation).values()]
        return numba.types.BaseTuple.from_types(members, annotation)
    return get_args(annotation)[1]


def _compile(function: Any, **options: Any) -> Any:
    signature = tuple(_numba_type(p.annotation) for p in inspect.signature(function).parameters.values())
    function.__qualname__ += f"_{_digest(function):08x}"
    try:
        return _njit(signature, cache=True, **_OPTIONS, **options)(function)
    except (RuntimeError, OSError):  # No folder can be written, not even the user's cache.
        return _njit(signature, **_OPTIONS, **options)(function)


def kernel(function: Function) -> Function:
    """Compile a function that may allocate arrays."""
    return _compile(function)


def lean_kernel(function: Function) -> Function:
    """Compile a function that allocates nothing, and so needs no reference counts."""
    return _compile(function, _nrt=False)


def helper(function: Function) -> Function:
    """Mark a short function that allocates nothing and that only kernels call."""
    return _njit(_nrt=False, no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)


def subroutine(function: Function) -> Function:
    """The same for a long one, which is not inlined."""
    return _njit(_nrt=False, no_cpython_wrapper=True, **_OPTIONS)(function)


def vectorized(function: Function) -> Function:
    """A subroutine whose sums may be taken in any order, so that they can use vector instructions."""
    return _njit(_nrt=False, no_cpython_wrapper=True, fastmath={"reassoc", "contract"}, **_OPTIONS)(function)


def unchecked(function: Function) -> Function:
    """A kernel that takes its arguments' types on trust. Numba needs ten microseconds to recognise a nested tuple."""
    overloads = getattr(function, "overloads", None)  # With NUMBA_DISABLE_JIT there are none.
    return next(iter(overloads.values())).entry_point if overloads else function
