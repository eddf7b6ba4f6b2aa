"""An attribute that is worked out when it is first read."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any


class _Once:
    """In Python 3.11, `cached_property` has one lock for all instances, so solves on two threads would take turns."""

    def __init__(self, make: Callable[[Any], Any]) -> None:
        self._make, self.__doc__ = make, make.__doc__

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        if instance is None:
            return self
        value = vars(instance)[self._make.__name__] = self._make(instance)
        return value


if TYPE_CHECKING:
    once = cached_property
else:
    once = _Once
