"""The channels of one variable or row as a SIMD vector, a type that Numba lacks."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

from l2qp.jit import in_python, internals, intrinsic
from l2qp.learn.shapes import WIDTH

_VECTOR, _INDEX = ir.VectorType(ir.FloatType(), WIDTH), ir.IntType(32)
_FUSED = ("contract",)


class _SimdType(types.Type):
    def __init__(self) -> None:
        super().__init__("l2qp.Simd")


Simd = _SimdType()


@register_model(_SimdType)
class _SimdModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _row(context: Any, builder: Any, kind: Any, table: Any, row: Any, offset: int = 0) -> Any:
    start = builder.bitcast(internals.array_data(context, builder, kind, table), _VECTOR.as_pointer())
    return builder.gep(start, [builder.add(row, row.type(offset))])


def _broadcast(builder: Any, vector: Any, lane: int) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INDEX, WIDTH), [lane] * WIDTH))


@in_python(lambda table, row: table[row].copy())
@intrinsic
def load(typing_context: Any, table: Any, row: Any) -> Any:
    """A row of a contiguous single-precision table with `WIDTH` columns."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_row(context, builder, table, *arguments), align=4)

    return Simd(table, types.intp), generate


@in_python(operator.setitem)
@intrinsic
def store(typing_context: Any, table: Any, row: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _row(context, builder, table, *arguments[:2]), align=4)
        return context.get_dummy_value()

    return types.void(table, types.intp, Simd), generate


@in_python(lambda number: np.full(WIDTH, number, np.float32))
@intrinsic
def splat(typing_context: Any, number: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _broadcast(builder, builder.insert_element(_VECTOR(None), arguments[0], _INDEX(0)), 0)

    return Simd(types.float32), generate


@in_python(lambda value, table, row: value @ table[row : row + WIDTH])
@intrinsic
def times(typing_context: Any, value: Any, table: Any, row: Any) -> Any:
    """The product with the square matrix that starts at this row of the table."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums = [_VECTOR([0.0] * WIDTH)] * 2
        for lane in range(WIDTH):
            weights = builder.load(_row(context, builder, table, arguments[1], arguments[2], lane), align=4)
            term = builder.fmul(_broadcast(builder, arguments[0], lane), weights, flags=_FUSED)
            sums[lane % 2] = builder.fadd(sums[lane % 2], term, flags=_FUSED)
        return builder.fadd(*sums)

    return Simd(Simd, table, types.intp), generate


@in_python(np.clip)
@intrinsic
def clip(typing_context: Any, value: Any, low: Any, high: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        v, low, high = arguments
        v = builder.select(builder.fcmp_ordered("<", v, low), low, v)
        return builder.select(builder.fcmp_ordered(">", v, high), high, v)

    return Simd(Simd, Simd, Simd), generate


def _define(function: Callable[..., Any], instruction: str) -> None:
    type_callable(function)(lambda context: lambda left, right: Simd if left == right == Simd else None)
    lower_builtin(function, _SimdType, _SimdType)(
        lambda context, builder, signature, arguments: getattr(builder, instruction)(*arguments, flags=_FUSED)
    )


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
