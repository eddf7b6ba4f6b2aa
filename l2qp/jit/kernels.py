"""A kernel: one function, compiled by itself. Kernels call each other through addresses that are set on loading.

Numba would compile every callee into its caller again. Apart, each is compiled once, in any order and any process.
"""

import contextlib
import ctypes
import dis
import enum
import functools
import hashlib
import inspect
import math
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from time import perf_counter
from types import CodeType
from typing import Any

from llvmlite import binding

from l2qp.jit import internals, workers
from l2qp.jit.cache import Cache
from l2qp.jit.inspection import globals_of, is_helper
from l2qp.jit.interpreter import Interpreter, NeedsCompiling
from l2qp.jit.records import layout, numba_type

OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", **internals.NOT_FROM_C}
NOTICE = "l2qp: compiling its kernels for this machine, once. `l2qp compile` does all of it ahead of time."
QUIET_SECONDS = 10.0  # A compilation that follows another this soon is part of the same wait.
INTERPRETED_SECONDS = 0.8  # A process compiles nothing until it has spent this long in the interpreter instead.
USES_CONSTANT, NO_OPS = frozenset(dis.hasconst), (dis.opmap["CACHE"], dis.opmap["NOP"])

KERNELS: dict[str, "Kernel"] = {}


class Kernel(functools.partial, internals.TypedCallable):
    """A partial, because calling one takes no step of the interpreter, and its target can be replaced."""

    def __new__(cls, function: Callable[..., Any], options: dict[str, Any]) -> "Kernel":
        def first_call(*arguments: Any) -> Any:
            with contextlib.suppress(NeedsCompiling):
                return _interpret(self, arguments)
            load([self])
            return self(*arguments)

        return (self := super().__new__(cls, first_call))

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        self.function, self.options, self.name = function, options, f"{function.__module__}.{function.__name__}"
        self.is_subroutine = internals.NOT_FROM_PYTHON.keys() <= options.keys()
        self.checks_types, self.is_ready = True, False
        self._address, self._dispatcher = ctypes.c_void_p(), None
        binding.add_symbol(self.name, ctypes.addressof(self._address))
        KERNELS[self.name] = self

    def __get__(self, instance: Any, owner: Any = None) -> "Kernel":
        """Numba keeps it as an attribute of a class, where later Pythons would turn a partial into a method."""
        return self

    @functools.cached_property
    def signature(self) -> Any:
        *arguments, result = map(numba_type, inspect.get_annotations(self.function).values())
        return result(*arguments)

    @functools.cached_property
    def cache(self) -> Cache:
        options = OPTIONS, [*self.options]
        return Cache(self.name, _digest((_describe(self.function), _interface(self), options)))

    def compile(self) -> Any:
        """Or take it from the cache. It cannot be called until its callees have their addresses too."""
        if self._dispatcher is None:
            try:
                compiled = internals.compile_once(self.function, self.signature, OPTIONS | self.options, self.cache)
            except Exception as error:
                error.add_note(f"This happened while compiling {self.name}.")
                raise
            self._dispatcher, self._address.value = compiled
        return self._dispatcher

    def link(self) -> None:
        """Give it an address."""
        if not self._address.value and self.is_subroutine and (content := self.cache.read()):
            self._address.value = internals.link(content)
        if not self._address.value:
            self.compile()

    def open(self) -> None:
        """From now on, calls go to the compiled code."""
        if self.is_subroutine:
            target = self._refuse  # Then a call from Python is an error, and no crash.
        elif self.checks_types:
            target = self.compile()
        else:
            target = internals.without_type_checks(self.compile(), self.signature)
        self.is_ready = True
        self.__setstate__((target, (), None, self.__dict__))  # type: ignore[attr-defined]

    def _refuse(self, *arguments: Any) -> None:
        raise TypeError(f"only kernels can call {self.name}")


@functools.cache
def _layout_digest(kind: Any) -> str:
    return _digest(layout(kind))


@functools.cache
def _interface(kernel: Kernel) -> str:
    return _digest([kernel.name, *map(_layout_digest, (kernel.signature.return_type, *kernel.signature.args))])


def _instructions(code: CodeType) -> Any:
    """The same under `python -OO`, which turns a docstring into a no-op, and renumbers the constants."""
    constants = [_instructions(value) if isinstance(value, CodeType) else value for value in code.co_consts]
    steps, used = bytearray(), []
    for operation, k in zip(code.co_code[::2], code.co_code[1::2], strict=True):
        if operation in USES_CONSTANT:
            steps.append(operation)
            used.append(constants[k])
        elif operation not in NO_OPS:
            steps += bytes((operation, k))
    return steps.hex(), used, code.co_names


@functools.cache
def _describe(function: Any) -> str:
    """All that is compiled into a function. Neither its file's time nor its place is part of that."""
    parts = [_instructions(function.__code__), function.__defaults__]
    for value in globals_of(function):
        if isinstance(value, Kernel):
            parts.append(_interface(value))
        elif isinstance(value, int | float | tuple):
            parts.append(value)
        elif isinstance(value, enum.EnumType):
            parts.append([*value])
        elif is_helper(value) and value is not function:
            parts.append(_describe(value))
    return _digest(parts)


def _digest(parts: Any) -> str:
    return hashlib.sha1(repr(parts).encode(), usedforsecurity=False).hexdigest()[:16]


def _with_callees(kernels: Iterable[Kernel]) -> list[Kernel]:
    """Those that are not ready."""
    found: dict[Any, None] = {}
    waiting: list[Any] = list(kernels)
    while waiting:
        value = waiting.pop()
        if (not value.is_ready if isinstance(value, Kernel) else is_helper(value)) and value not in found:
            found[value] = None
            waiting += globals_of(value.function if isinstance(value, Kernel) else value)
    return [value for value in found if isinstance(value, Kernel)]


class _Loading:
    """How far compiling and loading have come, and the time that has gone into them."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.offset, self.stopped_at = 0.0, math.inf  # The latter is by `now`.
        self.last_compiled = -math.inf
        self.ready = self.compiled = self.looked_at = 0  # Counts of kernels.
        self.interpreter, self.interpreted = Interpreter(INTERPRETED_SECONDS), set[Kernel]()

    @contextlib.contextmanager
    def stop(self) -> Iterator[None]:
        with self.lock:
            self.stopped_at = now()
            try:
                yield
            finally:
                self.offset, self.stopped_at = perf_counter() - self.stopped_at, math.inf


_loading = _Loading()


def now() -> float:
    """Seconds on a clock that stands still while kernels are compiled or loaded, so that no limit pays for that."""
    seconds = perf_counter() - _loading.offset
    return seconds if seconds < _loading.stopped_at else _loading.stopped_at


def _interpret(kernel: Kernel, arguments: tuple[Any, ...]) -> Any:
    """One thread at a time, and never beside the compiled code, whose writes an undone call would undo too."""
    if kernel.is_subroutine or all(callee.cache.exists() for callee in _with_callees([kernel])):
        raise NeedsCompiling
    with _loading.stop():
        if kernel.is_ready:
            raise NeedsCompiling
        _loading.interpreted.add(kernel)
        return _loading.interpreter.call(kernel.function, arguments)


def load(kernels: Iterable[Any], notify: bool = True) -> int:
    """Make these kernels ready to be called. Returns how many of them and their callees had to be compiled."""
    if not (waiting := [kernel for kernel in kernels if isinstance(kernel, Kernel) and not kernel.is_ready]):
        return 0
    with _loading.stop():
        needed = _with_callees(waiting)
        if not all(kernel.cache.exists() for kernel in needed):  # In one go, the cores can share them.
            needed, _loading.interpreter.seconds_left = _with_callees([*needed, *_loading.interpreted]), 0.0
        missing = [kernel for kernel in needed if not kernel.cache.exists()]
        if missing and notify and perf_counter() > _loading.last_compiled + QUIET_SECONDS:
            print(NOTICE, file=sys.stderr, flush=True)
        with workers.sharing({kernel.name: len(kernel.function.__code__.co_code) for kernel in missing}) as order:
            for kernel in (*(KERNELS[name] for name in order), *needed):
                kernel.link()
        for kernel in needed:
            kernel.open()
        _loading.ready += len(needed)
        if missing:
            _loading.last_compiled = perf_counter()
    return len(missing)


def load_all(notify: bool = True) -> int:
    """Those of every module that has been imported."""
    return load(list(KERNELS.values()), notify) if _loading.ready < len(KERNELS) else 0


def _is_cache_complete() -> bool:
    with _loading.stop():
        return all(kernel.is_ready or kernel.cache.exists() for kernel in KERNELS.values())


def load_cached() -> None:
    """All kernels, so that no later call stops to load one. If any is not compiled, each waits until it is called."""
    if _loading.looked_at < len(KERNELS):
        _loading.looked_at = len(KERNELS)
        if _is_cache_complete():
            load_all()


def compile_missing() -> None:
    """So that no later call stops to compile."""
    if _loading.compiled < len(KERNELS):
        if not _is_cache_complete():
            load_all()
        _loading.compiled = len(KERNELS)
