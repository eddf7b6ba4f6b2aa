"""Numba types for annotations. Named tuples of arrays, and `Scalars`, are passed to kernels by their address.

Numba's own tuples go by value, at seven words an array, and most of the time to compile went into copying them.
"""

import ctypes
import enum
import functools
import inspect
import itertools
from typing import TYPE_CHECKING, Any, get_args, get_origin

import numba
from llvmlite import ir
from numba import types
from numba.extending import (
    NativeValue,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
    typeof_impl,
    unbox,
)

from l2qp.jit import internals

WORD = ir.IntType(64)
_SIMPLE = {int: numba.int64, float: numba.float64, bool: numba.boolean, None: numba.none}
_C_TYPES = {int: ctypes.c_int64, float: ctypes.c_double, bool: ctypes.c_bool}


if TYPE_CHECKING:
    from _ctypes import _PyCStructType as _StructureType
else:
    _StructureType = type(ctypes.Structure)


class _FromAnnotations(_StructureType):
    def __init__(cls, name: str, bases: tuple[type, ...], members: dict[str, Any]) -> None:
        super().__init__(name, bases, members)
        if annotations := inspect.get_annotations(cls):
            cls._fields_ = [(field, _C_TYPES[kind]) for field, kind in annotations.items()]


class Scalars(ctypes.Structure, metaclass=_FromAnnotations):
    """Named numbers that both Python and kernels read and write. Annotate them int, float or bool; they begin at 0."""


class Record(types.Type):
    """A named tuple. Its words are those of its members in turn. An array has its address, and then its shape."""

    def __init__(self, name: str, members: dict[str, Any]) -> None:
        super().__init__(name)
        self.members = members
        *offsets, self.words = itertools.accumulate(map(_words, members.values()), initial=0)
        self.offsets = dict(zip(members, offsets, strict=True))


class Struct(types.Type):
    """A subclass of `Scalars`. Its offsets are in bytes."""

    def __init__(self, name: str, members: dict[str, Any], python_class: Any) -> None:
        super().__init__(name)
        self.members, self.offsets = members, {field: getattr(python_class, field).offset for field in members}


def _words(kind: Any) -> int:
    return kind.words if isinstance(kind, Record) else 1 + getattr(kind, "ndim", 0)


@functools.cache
def numba_type(annotation: Any) -> Any:
    """A member of an `IntEnum` crosses between kernels and Python as its number."""
    if annotation in _SIMPLE:
        return _SIMPLE[annotation]
    if isinstance(annotation, enum.EnumType):
        return numba.int64
    if get_origin(annotation) is tuple:
        return types.BaseTuple.from_types([numba_type(part) for part in get_args(annotation)])
    if get_origin(annotation):
        return get_args(annotation)[1]
    name = f"{annotation.__module__}.{annotation.__name__}"
    members = {field: numba_type(part) for field, part in inspect.get_annotations(annotation).items()}
    if issubclass(annotation, Scalars):
        struct = Struct(name, members, annotation)
        typeof_impl.register(annotation)(lambda value, context: struct)
        return struct
    if not any(isinstance(kind, types.Array | Record | Struct) for kind in members.values()):
        return types.BaseTuple.from_types(list(members.values()), annotation)
    record = Record(name, members)

    @typeof_impl.register(annotation)
    def _(value: Any, context: Any) -> Any:
        found = [typeof_impl(part, context) for part in value]
        return record if found == list(members.values()) else types.Tuple(found)

    return record


def layout(kind: Any) -> Any:
    """All that compiled code takes for granted about a type."""
    if isinstance(kind, Record | Struct):
        return kind.name, [(name, layout(part)) for name, part in kind.members.items()]
    return str(kind), getattr(kind, "fields", ())


@register_model(Record)
@register_model(Struct)
class _ByAddress(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, WORD.as_pointer())


internals.type_attributes(Record)
internals.type_attributes(Struct)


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
    shape, entry = [load(1 + axis, WORD) for axis in range(kind.ndim)], context.get_data_type(kind.dtype)
    strides = list(itertools.accumulate(shape[:0:-1], builder.mul, initial=WORD(context.get_abi_sizeof(entry))))
    return internals.array_at(context, builder, kind, load(0, entry.as_pointer()), shape, strides[::-1])


def _write(record: Record, value: Any, words: Any, unboxer: Any) -> None:
    """The caller's tuple keeps the arrays alive."""
    builder = unboxer.builder
    for place, (name, kind) in enumerate(record.members.items()):
        member, offset = internals.tuple_item(builder, value, place), record.offsets[name]
        if isinstance(kind, Record):
            _write(kind, member, _place(builder, words, offset), unboxer)
            continue
        is_array = isinstance(kind, types.Array)
        parts = (
            internals.data_and_shape(builder, member, kind.ndim) if is_array else [unboxer.unbox(kind, member).value]
        )
        for step, part in enumerate(parts):
            builder.store(part, _place(builder, words, offset + step, part.type))


@unbox(Record)
def _unbox_record(record: Record, value: Any, unboxer: Any) -> Any:
    words = internals.stack_space(unboxer.builder, WORD, record.words)
    _write(record, value, words, unboxer)
    return NativeValue(words, is_error=unboxer.pyapi.c_api_error())


@unbox(Struct)
def _unbox_struct(struct: Struct, value: Any, unboxer: Any) -> Any:
    return NativeValue(unboxer.builder.bitcast(internals.buffer_address(unboxer, value), WORD.as_pointer()))


def _field(context: Any, builder: Any, struct: Struct, address: Any, name: str) -> Any:
    start = builder.gep(builder.bitcast(address, ir.IntType(8).as_pointer()), [WORD(struct.offsets[name])])
    return builder.bitcast(start, context.get_data_type(struct.members[name]).as_pointer())


@lower_getattr_generic(Struct)
def _read_field(context: Any, builder: Any, struct: Struct, address: Any, name: str) -> Any:
    return context.unpack_value(builder, struct.members[name], _field(context, builder, struct, address, name))


@lower_setattr_generic(Struct)
def _write_field(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    (struct, given), (address, value) = signature.args, arguments
    value = context.cast(builder, value, given, struct.members[name])
    context.pack_value(builder, struct.members[name], value, _field(context, builder, struct, address, name))
