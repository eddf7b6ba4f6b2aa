"""What the code of a kernel refers to."""

import functools
import inspect
from types import CodeType
from typing import Any


def is_our_module(module: Any) -> bool:
    return inspect.ismodule(module) and module.__name__.startswith("l2qp.")


def is_helper(value: Any) -> bool:
    return inspect.isfunction(value) and value.__module__.startswith("l2qp.")


def names_in(function: Any) -> list[str]:
    inner = [value for value in function.__code__.co_consts if isinstance(value, CodeType)]
    return [name for code in (function.__code__, *inner) for name in code.co_names]


@functools.cache
def globals_of(function: Any) -> list[Any]:
    """The constants, helpers and kernels that a function names, also as attributes of this package's modules."""
    names = names_in(function)
    values = [function.__globals__.get(name) for name in names]
    values += [vars(module).get(name) for module in values if is_our_module(module) for name in names]
    return [inspect.unwrap(value) for value in values if value is not None and not inspect.ismodule(value)]
