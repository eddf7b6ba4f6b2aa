"""How Numba kernels are compiled: typed by their annotations, cached on disk, with the GIL released.

A kernel is compiled, or loaded from the cache, when its module is imported. No solve therefore stops half way to
compile, and `import l2qp` imports no such module.
"""

import hashlib
import inspect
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

# Numba notices a change to a kernel's own file only. These files are compiled into kernels elsewhere, so their
# digest goes into every cached name.
_SHARED = (
    "jit.py",
    "learn/lanes.py",
    "problem/data.py",
    "problem/measure.py",
    "problem/residuals.py",
    "problem/sparse.py",
    "solver/backends/operators.py",
    "solver/backends/team.py",
    "solver/finish/dense.py",
    "solver/finish/working_set.py",
)
_DIGEST = hashlib.sha256(b"".join((Path(__file__).parent / name).read_bytes() for name in _SHARED)).hexdigest()[:8]


def _numba_type(annotation: Any) -> Any:
    if annotation in _SCALARS:
        return _SCALARS[annotation]
    if hasattr(annotation, "_fields"):
        members = [_numba_type(member) for member in inspect.get_annotations(annotation).values()]
        return numba.types.BaseTuple.from_types(members, annotation)
    return get_args(annotation)[1]


def _compile(function: Any, **options: Any) -> Any:
    signature = tuple(_numba_type(p.annotation) for p in inspect.signature(function).parameters.values())
    function.__qualname__ += f"_{_DIGEST}"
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
    """Mark a function that allocates nothing and that only kernels call."""
    return _njit(_nrt=False, no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)
