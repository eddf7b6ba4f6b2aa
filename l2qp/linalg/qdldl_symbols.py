"""The C functions of AMD and QDLDL, where the `qdldl` package's extension module exports them.

The package's Python class orders and factors in one call, so the cost of a factorisation would be known only once it
is paid. It remains the fallback: `LIBRARY` is then None.
"""

import ctypes
from typing import Any

import numpy as np
import qdldl

from l2qp.jit import WideIndices, lean_kernel

# Each takes a size and then this many pointers.
FUNCTIONS = {"amd_l_order": 5, "QDLDL_factor": 13, "QDLDL_solve": 5, "QDLDL_Lsolve": 4, "QDLDL_Ltsolve": 4}


def _bind() -> Any:
    try:
        library = ctypes.CDLL(qdldl.__file__)
        for name, pointers in FUNCTIONS.items():
            function = getattr(library, name)
            function.argtypes, function.restype = [ctypes.c_int64] + [ctypes.c_void_p] * pointers, ctypes.c_int64
    except (OSError, AttributeError):
        return None
    return library if ctypes.sizeof(ctypes.c_long) == 8 else None


LIBRARY = _bind()


@lean_kernel
def _address(array: WideIndices) -> int:
    """`array.ctypes.data` is many times slower outside a kernel."""
    return array.ctypes.data


def addresses(*arrays: np.ndarray) -> list[int]:
    """Of contiguous arrays with 8-byte entries, which the caller keeps alive."""
    return [_address(array.view(np.int64)) for array in arrays]
