"""Projections onto the bounds of x, and onto the signs and cones of y."""

from collections.abc import Callable
from typing import Any

import numpy as np

from l2qp.jit import Signs, Vector, lean_kernel, portable, unchecked
from l2qp.problem.cones import project_on_cones
from l2qp.problem.data import Data


@portable
def relu(v: Any) -> Any:
    return 0.5 * (v + abs(v))


def project_primal(x: Any, l: Any, u: Any, I_l: Any, I_u: Any, relu: Callable[[Any], Any] = relu) -> Any:
    """The projection onto [l, u] in the network's ReLU form. l and u hold 0 where their indicator is 0."""
    capped = x - I_u * relu(x - u)
    return capped + I_l * relu(l - capped)


def project_dual(y: Any, I_y: Any, floor: Any = 0.0, relu: Callable[[Any], Any] = relu) -> Any:
    """The projection onto y ≥ floor on inequality rows, in ReLU form."""
    return y + I_y * relu(floor - y)


@unchecked
@lean_kernel
def project(data: Data, x: Vector, y: Vector) -> None:
    """Both projections in place and by comparison. The ReLU form loses digits when |x| dwarfs the bound."""
    l, u, I_y = data.l, data.u, data.I_y
    for j in range(len(x)):
        x[j] = l[j] if x[j] < l[j] else x[j]
        x[j] = u[j] if x[j] > u[j] else x[j]
    for i in range(len(y)):
        y[i] = 0.0 if I_y[i] and y[i] < 0.0 else y[i]
    project_on_cones(data.cones, y)


def clamp(data: Data, x: Vector, y: Vector) -> tuple[Vector, Vector]:
    x, y = np.array(x, float), np.array(y, float)
    project(data, x, y)
    return x, y


def clamp_multipliers(data: Data, y: Vector) -> Vector:
    return clamp(data, np.zeros(0), y)[1]


def guessed_active_set(data: Data, x: Vector, y: Vector) -> Signs:
    """From a projected point that may be far from any solution: 1 at a lower side, −1 at an upper one, else 0."""
    return np.concatenate([(x <= data.l).view(np.int8) - (x >= data.u), (y > 0) | ~data.I_y], dtype=np.int8)
