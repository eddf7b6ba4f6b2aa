"""Projections onto the bounds of x and the signs of y."""

from collections.abc import Callable
from typing import Any

import numpy as np

from l2qp.jit import Mask, Vector
from l2qp.problem.data import Data
from l2qp.problem.residuals import relu


def project_primal(x: Any, l: Any, u: Any, I_l: Any, I_u: Any, relu: Callable[[Any], Any] = relu) -> Any:
    """The projection onto [l, u] in the network's ReLU form. l and u hold 0 where their indicator is 0."""
    capped = x - I_u * relu(x - u)
    return capped + I_l * relu(l - capped)


def project_dual(y: Any, I_y: Any, floor: Any = 0.0, relu: Callable[[Any], Any] = relu) -> Any:
    """The projection onto y ≥ floor on inequality rows, in ReLU form."""
    return y + I_y * relu(floor - y)


def bounded_variables(data: Data) -> Mask:
    return np.isfinite(data.l) | np.isfinite(data.u)


def sides_held(data: Data, x: Vector) -> Vector:
    """1 where x is at its lower bound, −1 at its upper one, and 0 between."""
    return np.where(x <= data.l, 1.0, -1.0 * (x >= data.u))


def clamp(data: Data, x: Vector, y: Vector) -> tuple[Vector, Vector]:
    """Both projections by comparison, which is exact. The ReLU form loses digits when |x| dwarfs the bound."""
    return np.minimum(np.maximum(x, data.l), data.u), np.where(data.I_y, np.maximum(y, 0.0), y)
