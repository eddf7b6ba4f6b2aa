"""Every name of Numba's that is private or undocumented. When a new Numba breaks l2qp, this is the file to mend."""

import functools
import pickle
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils, compiler, compiler_lock, serialize
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys
from numba.core.typing import templates
from numba.misc.appdirs import user_cache_dir as user_cache_dir
from numba.np.arrayobj import populate_array

IS_JIT_DISABLED = bool(getattr(numba.config, "DISABLE_JIT", False))

# Options of `numba.njit`.
NO_REFERENCE_COUNTS = {"_nrt": False}
NOT_FROM_PYTHON = {"no_cpython_wrapper": True}
NOT_FROM_C = {"no_cfunc_wrapper": True}


# Compiled functions, and their files.


def processor() -> Any:
    """What the code is compiled for."""
    return cpu_target.target_context.codegen().magic_tuple()


def compile_once(function: Callable[..., Any], signature: Any, options: dict[str, Any], cache: Any) -> tuple[Any, int]:
    """Numba's dispatcher for this one signature, and the address of the code. `cache` replaces Numba's own."""
    dispatcher = numba.njit(**options)(function)
    dispatcher._cache = _CacheAdapter(cache)
    dispatcher.compile(signature)
    dispatcher.disable_compile()
    (compiled,) = dispatcher.overloads.values()
    return dispatcher, compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


def without_type_checks(dispatcher: Any, signature: Any) -> Any:
    return dispatcher.get_overload(signature)


@functools.cache
def _engine() -> Any:
    return binding.create_mcjit_compiler(
        binding.parse_assembly(""), binding.Target.from_default_triple().create_target_machine(jit=True)
    )


def link(content: bytes) -> int:
    """The address of a cached subroutine. This skips all that Numba loads for calls from Python."""
    name, code, _ = pickle.loads(content)
    with compiler_lock.global_compiler_lock:
        processor()  # This registers the C functions that the code may call.
        _engine().add_object_file(binding.ObjectFileRef.from_data(code))
        return _engine().get_function_address(name)


class _CacheAdapter:
    """Gives a cache of bytes the two methods that Numba's dispatcher calls."""

    def __init__(self, cache: Any) -> None:
        self._cache = cache

    def load_overload(self, signature: Any, context: Any) -> Any:
        if (content := self._cache.read()) is None:
            return None
        _, code, description = pickle.loads(content)
        title, names, rest = serialize.loads(description)
        rtsys.initialize(context)
        return compiler.CompileResult._rebuild(context, (title, "object", (code, names)), *rest)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """No kernel is linked into another, so in place of its bitcode, loading needs only the entry points' names."""
        (title, _, (code, _)), *rest = compiled._reduce()
        names = compiled.fndesc.llvm_func_name, compiled.fndesc.llvm_cpython_wrapper_name
        stubs = binding.parse_assembly("".join(f'define void @"{name}"() {{ ret void }}' for name in names))
        self._cache.write(pickle.dumps((names[0], code, serialize.dumps((title, stubs.as_bitcode(), rest)))))


# Calls through an address.


class TypedCallable:
    """A base for objects that compiled code can call. Numba asks `_numba_type_` what such an object is."""

    name: str
    signature: Any
    _type: Any = None

    @property
    def _numba_type_(self) -> Any:
        if self._type is None:
            numba.extending.lower_builtin(self, *self.signature.args)(self._emit_call)
            self._type = types.Function(templates.make_concrete_template(self.name, self, [self.signature]))
        return self._type

    def _emit_call(self, context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        """Through the address in the symbol `name`. Kernels raise nothing, so the status is not looked at."""
        kinds = signature.return_type, signature.args
        pointer = context.call_conv.get_function_type(*kinds).as_pointer()
        slot = builder.module.globals.get(self.name) or ir.GlobalVariable(builder.module, pointer, self.name)
        return context.call_conv.call_function(builder, builder.load(slot), *kinds, arguments)[1]


# Generating code.


def type_attributes(kind: type) -> None:
    """Let the attributes of this Numba type be those in its `members`."""
    methods = {"key": kind, "generic_resolve": lambda _, value, name: value.members.get(name)}
    templates.infer_getattr(type(f"{kind.__name__}Attributes", (templates.AttributeTemplate,), methods))


def stack_space(builder: Any, kind: Any, count: int | None = None) -> Any:
    return cgutils.alloca_once(builder, kind, count)


def declared(builder: Any, name: str, result: Any, arguments: list[Any]) -> Any:
    """A C function, or one of LLVM's own."""
    return cgutils.get_or_insert_function(builder.module, ir.FunctionType(result, arguments), name)


def array_data(context: Any, builder: Any, kind: Any, array: Any) -> Any:
    return context.make_array(kind)(context, builder, array).data


def array_at(context: Any, builder: Any, kind: Any, data: Any, shape: list[Any], strides: list[Any]) -> Any:
    """An array that owns nothing."""
    array = context.make_array(kind)(context, builder)
    populate_array(array, data, shape, strides, strides[-1], meminfo=None)
    return array._getvalue()


def _pointer_at(builder: Any, address: Any, offset: int, kind: Any) -> Any:
    place = builder.gep(builder.bitcast(address, cgutils.voidptr_t), [cgutils.intp_t(offset)])
    return builder.load(builder.bitcast(place, kind.as_pointer()))


def tuple_item(builder: Any, value: Any, place: int) -> Any:
    """What the macro PyTuple_GET_ITEM does. With a call for each item and array, a record would take a microsecond."""
    return _pointer_at(builder, value, tuple.__basicsize__ + place * tuple.__itemsize__, value.type)


def data_and_shape(builder: Any, array: Any, axes: int) -> list[Any]:
    """What NumPy's macros PyArray_DATA and PyArray_DIM do. Its ABI fixes the first fields: data, rank and shape."""
    header, word = object.__basicsize__, tuple.__itemsize__
    shape = _pointer_at(builder, array, header + 2 * word, cgutils.voidptr_t)
    lengths = [_pointer_at(builder, shape, axis * word, cgutils.intp_t) for axis in range(axes)]
    return [_pointer_at(builder, array, header, cgutils.voidptr_t), *lengths]


def buffer_address(unboxer: Any, value: Any) -> Any:
    """Of a Python object's buffer, which its owner keeps in place."""
    view = unboxer.pyapi.alloca_buffer()
    unboxer.pyapi.get_buffer(value, view)
    address = unboxer.builder.load(unboxer.builder.bitcast(view, cgutils.voidptr_t.as_pointer()))
    unboxer.pyapi.release_buffer(view)
    return address
