"""Runs a kernel as the Python that it is. For a small problem that takes a hundredth of the time to compile it."""

import ctypes
import functools
import inspect
from collections.abc import Callable
from time import perf_counter
from types import FunctionType, SimpleNamespace
from typing import Any

import numpy as np

from l2qp.jit.inspection import is_helper, is_our_module, names_in

MOST_BYTES = 2**22  # Of a call's arrays, which are copied in case it must be undone.


class NeedsCompiling(Exception):
    """The call has taken too long, or has met something that only compiled code can do. It has changed nothing."""


def _arrays_in(value: Any) -> list[np.ndarray]:
    if isinstance(value, tuple):
        return [array for part in value for array in _arrays_in(part)]
    if isinstance(value, ctypes.Structure):
        return [np.frombuffer(memoryview(value), np.uint8)]
    return [value] if isinstance(value, np.ndarray) and value.flags.writeable else []


def _plain(value: Any) -> Any:
    """With Python's numbers, as compiled code returns them."""
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(map(_plain, value))
    return value.item() if isinstance(value, np.generic) else value


def as_plain_python(function: Callable[..., Any]) -> Callable[..., Any]:
    """For NUMBA_DISABLE_JIT. As in compiled code, a float that is divided by zero or overflows becomes infinite."""

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        with np.errstate(all="ignore"):
            return _plain(function(*(np.float64(value) if type(value) is float else value for value in arguments)))

    return call


class Interpreter:
    """It has so many seconds in all. One thread uses it at a time."""

    def __init__(self, seconds: float) -> None:
        self.seconds_left, self._deadline = seconds, 0.0
        self._interpreted = functools.cache(self._new_interpreted)

    def call(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        arrays = _arrays_in(arguments)
        if self.seconds_left <= 0 or sum(array.nbytes for array in arrays) > MOST_BYTES:
            raise NeedsCompiling
        self._deadline, saved = perf_counter() + self.seconds_left, [array.copy() for array in arrays]
        try:
            with np.errstate(all="ignore"):
                return _plain(self._interpreted(function)(*arguments))
        except BaseException as error:  # Python also refuses some things that kernels may do, such as to divide by 0.
            for array, copy in zip(arrays, saved, strict=True):
                array[...] = copy
            if isinstance(error, Exception):
                raise NeedsCompiling from error
            raise
        finally:
            self.seconds_left = self._deadline - perf_counter()

    def _new_interpreted(self, function: Any) -> Callable[..., Any]:
        """The same code, among globals in which every kernel and helper is interpreted too."""
        names, known = names_in(function), function.__globals__
        scope = {name: self._translated(known[name], names) for name in [*names, "__builtins__"] if name in known}
        return FunctionType(function.__code__, scope, function.__name__, function.__defaults__, function.__closure__)

    def _translated(self, value: Any, names: list[str]) -> Any:
        if is_our_module(value):
            members = {name: member for name in names if not inspect.ismodule(member := vars(value).get(name))}
            return SimpleNamespace(**{name: self._translated(member, names) for name, member in members.items()})
        if value is np.uintp or value is np.intp:  # NumPy would add those of two kinds as floats.
            return int
        is_kernel, equivalent = isinstance(value, functools.partial), getattr(value, "in_python", None)
        function = value.function if is_kernel else inspect.unwrap(value)
        if not (is_kernel or equivalent or is_helper(function)):
            return value

        def call(*arguments: Any) -> Any:
            if perf_counter() > self._deadline:
                raise NeedsCompiling
            return (equivalent or self._interpreted(function))(*arguments)

        return call
