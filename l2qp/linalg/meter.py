"""To whom a factorisation reports its work, and who may end it."""

from collections.abc import Callable
from typing import Protocol, TypeVar

Value = TypeVar("Value")


class Meter(Protocol):
    work: float
    factorizations: int

    def tick(self) -> None:
        """Raise if there is no time left."""

    def call(self, work: float, function: Callable[[], Value]) -> Value:
        """Call a function that cannot be interrupted, and raise if time runs out meanwhile."""


class Unlimited:
    """A meter for work that no solve is waiting for."""

    work, factorizations = 0.0, 0

    def tick(self) -> None:
        """There is always time left."""

    def call(self, work: float, function: Callable[[], Value]) -> Value:
        return function()
