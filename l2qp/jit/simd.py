"""A pack of eight numbers in SIMD registers, a type that Numba lacks. Its arithmetic reads like that of an array."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, overload_method, register_model, type_callable

from l2qp.jit import in_python, internals, intrinsic

LANES = 8
_INDEX, _FUSED = ir.IntType(32), ("contract",)


class _Pack(types.Type):
    def __init__(self, dtype: Any) -> None:
        super().__init__(f"l2qp.Pack({dtype})")
        self.vector = ir.VectorType(ir.FloatType() if dtype == types.float32 else ir.DoubleType(), LANES)


@register_model(_Pack)
class _PackModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, kind.vector)


def _address(context: Any, builder: Any, kind: Any, array: Any, place: Any, offset: int = 0) -> Any:
    entry = builder.mul(builder.add(place, place.type(offset)), place.type(LANES if kind.ndim == 2 else 1))
    start = builder.gep(internals.array_data(context, builder, kind, array), [entry])
    return builder.bitcast(start, _Pack(kind.dtype).vector.as_pointer())


def _broadcast(builder: Any, vector: Any, lane: int) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INDEX, LANES), [lane] * LANES))


def _splat(builder: Any, pack: _Pack, number: Any) -> Any:
    return _broadcast(builder, builder.insert_element(pack.vector(None), number, _INDEX(0)), 0)


def _lanes(array: np.ndarray, place: int) -> np.ndarray:
    return array[place] if array.ndim == 2 else array[place : place + LANES]


@in_python(lambda array, place: _lanes(array, place).copy())
@intrinsic
def load(typing_context: Any, array: Any, place: Any) -> Any:
    """A row of a contiguous table with `LANES` columns, or as many entries of a vector. Nothing checks its end."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, array, *arguments), align=4)

    return _Pack(array.dtype)(array, types.intp), generate


@in_python(lambda array, place, pack: np.copyto(_lanes(array, place), pack))
@intrinsic
def store(typing_context: Any, array: Any, place: Any, pack: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, array, *arguments[:2]), align=4)
        return context.get_dummy_value()

    return types.void(array, types.intp, _Pack(array.dtype)), generate


def _splat_as(dtype: Any) -> Any:
    @in_python(lambda number: np.full(LANES, number, dtype.name))
    @intrinsic
    def splat(typing_context: Any, number: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return _splat(builder, signature.return_type, arguments[0])

        return _Pack(dtype)(dtype), generate

    return splat


splat, splat32 = _splat_as(types.float64), _splat_as(types.float32)  # One number in every lane.


@in_python(lambda pack, table, row: pack @ table[row : row + LANES])
@intrinsic
def times(typing_context: Any, pack: Any, table: Any, row: Any) -> Any:
    """The product with the square matrix that starts at this row of the table."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums = [pack.vector([0.0] * LANES)] * 2
        for lane in range(LANES):
            weights = builder.load(_address(context, builder, table, arguments[1], arguments[2], lane), align=4)
            term = builder.fmul(_broadcast(builder, arguments[0], lane), weights, flags=_FUSED)
            sums[lane % 2] = builder.fadd(sums[lane % 2], term, flags=_FUSED)
        return builder.fadd(*sums)

    return pack(pack, table, types.intp), generate


@in_python(np.clip)
@intrinsic
def clip(typing_context: Any, pack: Any, low: Any, high: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        v, low, high = arguments
        v = builder.select(builder.fcmp_ordered("<", v, low), low, v)
        return builder.select(builder.fcmp_ordered(">", v, high), high, v)

    return pack(pack, pack, pack), generate


@in_python(np.sqrt)
@intrinsic
def sqrt(typing_context: Any, pack: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        name = f"llvm.sqrt.v{LANES}f{32 if pack.vector.element == ir.FloatType() else 64}"
        known = builder.module.globals.get(name)
        return builder.call(
            known or ir.Function(builder.module, ir.FunctionType(pack.vector, [pack.vector]), name), arguments
        )

    return pack(pack), generate


@overload_method(_Pack, "clip", inline="always")
def _clip_method(pack: Any, low: Any, high: Any) -> Any:
    def method(pack: Any, low: Any, high: Any) -> Any:
        return clip(pack, low, high)

    return method


def _define(function: Callable[..., Any], emit: Callable[[Any, Any, Any], Any]) -> None:
    """For two packs, or a pack and a number of its precision."""

    def result_type(left: Any, right: Any) -> Any:
        return left if isinstance(left, _Pack) and left in (right, _Pack(right)) else None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left, right = arguments
        is_pack = isinstance(signature.args[1], _Pack)
        return emit(builder, left, right if is_pack else _splat(builder, signature.args[0], right))

    type_callable(function)(lambda context: result_type)
    for other in (_Pack, types.Float):
        lower_builtin(function, _Pack, other)(generate)


def _arithmetic(instruction: str, builder: Any, left: Any, right: Any) -> Any:
    return getattr(builder, instruction)(left, right, flags=_FUSED)


def _is_greater(builder: Any, left: Any, right: Any) -> Any:
    """1 or 0 in each lane."""
    return builder.select(builder.fcmp_ordered(">", left, right), left.type([1.0] * LANES), left.type([0.0] * LANES))


_define(operator.add, functools.partial(_arithmetic, "fadd"))
_define(operator.sub, functools.partial(_arithmetic, "fsub"))
_define(operator.mul, functools.partial(_arithmetic, "fmul"))
_define(operator.truediv, functools.partial(_arithmetic, "fdiv"))
_define(operator.gt, _is_greater)
