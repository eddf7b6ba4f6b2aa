"""Runs one kernel on several threads, which meet at spin barriers between its phases.

Numba's own thread pools are not used: one aborts the process after a fork, and the other when two threads solve at
once. Each thread has a fixed share, so the result does not depend on their timing.
"""

import ctypes
import sys
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types

from l2qp.jit import WideIndices, helper, internals, intrinsic

SPINS = 2000  # After this many looks a waiting thread gives up its core, in case the one it waits for needs it.
ARRIVED, ABANDONED = 0, 1

if sys.platform == "win32":
    _give_way = ctypes.windll.kernel32.SwitchToThread
else:
    _give_way = ctypes.CDLL(None).sched_yield
binding.add_symbol("l2qp_give_way", ctypes.cast(_give_way, ctypes.c_void_p).value)
give_way = types.ExternalFunction("l2qp_give_way", types.int32())


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.gep(internals.array_data(context, builder, signature.args[0], arguments[0]), [arguments[1]])


@intrinsic
def _increment(typing_context: Any, array: Any, index: Any) -> Any:
    def generate(*call: Any) -> Any:
        return call[1].atomic_rmw("add", _address(*call), ir.Constant(ir.IntType(64), 1), "acq_rel")

    return types.int64(array, types.int64), generate


@intrinsic
def _read(typing_context: Any, array: Any, index: Any) -> Any:
    def generate(*call: Any) -> Any:
        return call[1].load_atomic(_address(*call), "acquire", 8)

    return types.int64(array, types.int64), generate


@helper
def wait_for_all(barrier: WideIndices, size: int) -> None:
    """Wait until all `size` threads have come this far."""
    if size > 1:
        goal = (_increment(barrier, ARRIVED) // size + 1) * size
        looks = 0
        while _read(barrier, ARRIVED) < goal and not _read(barrier, ABANDONED):
            looks += 1
            if looks > SPINS:
                give_way()


_ALONE = np.zeros(2, np.int64)


def run_on_threads(function: Callable[..., None], size: int, *arguments: Any) -> None:
    """Call `function(*arguments, barrier, member)` on `size` threads, this one among them."""
    if size == 1:
        function(*arguments, _ALONE, 0)
        return
    barrier = np.zeros(2, np.int64)
    others = [threading.Thread(target=function, args=(*arguments, barrier, k), daemon=True) for k in range(1, size)]
    try:
        for thread in others:
            thread.start()
        function(*arguments, barrier, 0)
        for thread in others:
            thread.join()
    finally:
        barrier[ABANDONED] = 1  # After Ctrl-C, nobody is left waiting for this thread.
