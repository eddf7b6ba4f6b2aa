"""Lets a kernel round results below 2e-308, the denormal numbers, to zero.

An x86 processor takes a hundred times as long over each, and a control loop that has come to rest is full of them.
The mode belongs to the thread, so a kernel restores it before it returns. Comparisons stay exact.
"""

import platform
from typing import Any

from llvmlite import ir
from numba import types

from l2qp.jit import helper, in_python, internals, intrinsic

IS_X86 = platform.machine().lower() in ("x86_64", "amd64")
FLUSH_TO_ZERO = 0x8000  # A bit of the MXCSR register.
MODE, ADDRESS = ir.IntType(32), ir.IntType(8).as_pointer()


def _call(builder: Any, instruction: str, place: Any) -> None:
    function = internals.declared(builder, f"llvm.x86.sse.{instruction}", ir.VoidType(), [ADDRESS])
    builder.call(function, [builder.bitcast(place, ADDRESS)])


@in_python(lambda: 0)
@intrinsic
def _mode(typing_context: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if not IS_X86:
            return MODE(0)
        _call(builder, "stmxcsr", place := internals.stack_space(builder, MODE))
        return builder.load(place)

    return types.int32(), generate


@in_python(lambda mode: None)
@intrinsic
def restore(typing_context: Any, mode: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if IS_X86:
            builder.store(arguments[0], place := internals.stack_space(builder, MODE))
            _call(builder, "ldmxcsr", place)
        return context.get_dummy_value()

    return types.void(types.int32), generate


@helper
def flush() -> int:
    """Returns the mode to pass to `restore`."""
    mode = _mode()
    restore(mode | FLUSH_TO_ZERO)
    return mode
