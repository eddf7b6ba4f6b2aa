"""What a callback is given at each check."""

from collections.abc import Callable

from l2qp.errors import Error
from l2qp.jit import Vector
from l2qp.solver.result import Check


class Snapshot:
    """The fields of a row of the history, the `method` that is running, and its `x`, made only if it is read."""

    def __init__(self, check: Check, method: str, x: Callable[[], Vector]) -> None:
        self.iteration, self.seconds, self.phase, self.objective, self.primal_residual, self.dual_residual, self.gap = (
            check
        )
        self.method = method
        self._make_x: Callable[[], Vector] | None = x
        self._x: Vector | None = None

    @property
    def x(self) -> Vector:
        if self._x is None:
            if self._make_x is None:
                raise Error("the solve has moved on: read x within the callback")
            self._x = self._make_x().copy()
        return self._x

    def __repr__(self) -> str:
        residuals = f"residuals {self.primal_residual:.1e} and {self.dual_residual:.1e}, gap {self.gap:.1e}"
        return f"<{self.method or self.phase}, iteration {self.iteration}: objective {self.objective:.7g}, {residuals}>"


def asks_to_stop(callback: Callable[[Snapshot], object], check: Check, method: str, x: Callable[[], Vector]) -> bool:
    snapshot = Snapshot(check, method, x)
    try:
        return bool(callback(snapshot))
    finally:
        snapshot._make_x = None
