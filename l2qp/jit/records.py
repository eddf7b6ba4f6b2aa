"""Numba types for annotations. A named tuple of arrays is a record, which kernels pass by its address.

Numba's own tuples go by value, at seven words an array, and most of the time to compile went into copying them.
"""

import functools
import inspect
import itertools
from typing import Any, get_args, get_origin

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import NativeValue, lower_getattr_generic, models, register_model, typeof_impl, unbox
from numba.np.arrayobj import populate_array

WORD, POINTER = ir.IntType(64), cgutils.voidptr_t
ADAPTOR = "numba_adapt_ndarray"  # Reads an array without taking a reference.
_SCALARS = {int: numba.int64, float: numba.float64, bool: numba.boolean, None: numba.none}


class Record(types.Type):
    """Its words are those of its members in turn. An array has its address, and then its shape."""

    def __init__(self, name: str, members: dict[str, Any]) -> None:
        super().__init__(name)
        self.members = members
        *offsets, self.words = itertools.accumulate(map(_words, members.values()), initial=0)
        self.offsets = dict(zip(members, offsets, strict=True))


def _words(kind: Any) -> int:
    return kind.words if isinstance(kind, Record) else 1 + getattr(kind, "ndim", 0)


@functools.cache
def numba_type(annotation: Any) -> Any:
    if annotation in _SCALARS:
        return _SCALARS[annotation]
    if get_origin(annotation) is tuple:
        return types.BaseTuple.from_types([numba_type(part) for part in get_args(annotation)])
    if not hasattr(annotation, "_fields"):
        return get_args(annotation)[1]
    members = {name: numba_type(part) for name, part in inspect.get_annotations(annotation).items()}
    if not any(isinstance(kind, types.Array | Record) for kind in members.values()):
        return types.BaseTuple.from_types(list(members.values()), annotation)
    record = Record(f"{annotation.__module__}.{annotation.__name__}", members)

    @typeof_impl.register(annotation)
    def _(value: Any, context: Any) -> Any:
        found = [typeof_impl(part, context) for part in value]
        return record if found == list(members.values()) else types.Tuple(found)

    return record


def layout(kind: Any) -> Any:
    """All that compiled code takes for granted about a type."""
    return [(name, layout(part)) for name, part in kind.members.items()] if isinstance(kind, Record) else str(kind)


@register_model(Record)
class _RecordModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, WORD.as_pointer())


@infer_getattr
class _RecordAttributes(AttributeTemplate):
    key = Record

    def generic_resolve(self, record: Record, name: str) -> Any:  # type: ignore[override]
        return record.members.get(name)


def _place(builder: Any, words: Any, offset: int, kind: Any = WORD) -> Any:
    return builder.bitcast(builder.gep(words, [WORD(offset)], inbounds=True), kind.as_pointer())


@lower_getattr_generic(Record)
def _read(context: Any, builder: Any, record: Record, words: Any, name: str) -> Any:
    kind, offset = record.members[name], record.offsets[name]

    def load(step: int, stored: Any) -> Any:
        value = builder.load(_place(builder, words, offset + step, stored))
        value.set_metadata("invariant.load", builder.module.add_metadata([]))  # So that loops need not repeat it.
        return value

    if isinstance(kind, Record):
        return _place(builder, words, offset)
    if not isinstance(kind, types.Array):
        return load(0, context.get_value_type(kind))
    array, shape = context.make_array(kind)(context, builder), [load(1 + axis, WORD) for axis in range(kind.ndim)]
    entry = context.get_data_type(kind.dtype)
    strides = list(itertools.accumulate(shape[:0:-1], builder.mul, initial=WORD(context.get_abi_sizeof(entry))))
    populate_array(array, load(0, entry.as_pointer()), shape, strides[::-1], strides[0], meminfo=None)
    return array._getvalue()


def _write(record: Record, value: Any, words: Any, c: Any) -> None:
    """The caller's tuple keeps the arrays alive."""
    builder = c.builder
    adapt = cgutils.get_or_insert_function(builder.module, ir.FunctionType(cgutils.int32_t, [POINTER] * 2), ADAPTOR)
    for place, (name, kind) in enumerate(record.members.items()):
        member, offset = c.pyapi.tuple_getitem(value, place), record.offsets[name]
        if isinstance(kind, Record):
            _write(kind, member, _place(builder, words, offset), c)
            continue
        if isinstance(kind, types.Array):
            array = c.context.make_array(kind)(c.context, builder)
            builder.call(adapt, [member, builder.bitcast(array._getpointer(), POINTER)])
            parts = [array.data, *cgutils.unpack_tuple(builder, array.shape)]
        else:
            parts = [c.unbox(kind, member).value]
        for step, part in enumerate(parts):
            builder.store(part, _place(builder, words, offset + step, part.type))


@unbox(Record)
def _unbox(record: Record, value: Any, c: Any) -> Any:
    words = cgutils.alloca_once(c.builder, WORD, record.words)
    _write(record, value, words, c)
    return NativeValue(words, is_error=c.pyapi.c_api_error())
