"""The three KKT residuals, defined once for the training loss and for termination.

With g = Qx + c − Aᵀy, and r the part of g that finite bounds absorb:

    primal = ‖violation‖ / (1 + max(‖b‖, ‖Ax‖))
    dual   = ‖g − r‖ / (1 + max(‖c‖, ‖Qx‖, ‖Aᵀy‖))
    gap    = |P − D| / (1 + max(|P|, |D|)),   P = ½xᵀQx + cᵀx,   D = bᵀy − ½xᵀQx + lᵀr₊ − uᵀr₋

The entrywise functions use arithmetic and `abs` alone, so the same code runs on tensors, on arrays and, inside
kernels, on numbers. They take l and u with 0 where the indicator is 0, as 0·∞ is not a number. The point is taken
to lie within its bounds and signs: it is projected first.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from l2qp.jit import Number, portable
from l2qp.problem.projections import relu

# A bound further than 1e5 + 10|x| away absorbs nothing, or rounding in g, times the distance, would be the gap.
FAR = (1e5, 10.0)


@portable
def violation(Ax: Any, b: Any, I_y: Any) -> Any:
    """b − Ax, without the slack of inequality rows."""
    return b - Ax + I_y * relu(Ax - b)


@portable
def is_near(bound: Any, x: Any, unit: Any = 1.0) -> Any:
    return abs(bound - x) <= FAR[0] * unit + FAR[1] * abs(x)


@portable
def absorbed(g: Any, I_l: Any, I_u: Any) -> Any:
    """The multipliers of the bounds: positive at a lower bound, negative at an upper one."""
    return I_l * relu(g) - I_u * relu(-g)


@portable
def bound_value(r: Any, l: Any, u: Any) -> Any:
    """What the multipliers of the bounds add to the dual objective."""
    return l * relu(r) - u * relu(-r)


class Residuals(NamedTuple):
    """The numerators of the residuals, and the sizes that they are relative to. Numbers or tensors."""

    primal: Number
    primal_size: Number
    dual: Number
    dual_size: Number
    primal_objective: Number
    dual_objective: Number

    def parts(self, maximum: Callable[[Any, Any], Any] = max) -> tuple[tuple[Any, Any], ...]:
        """(numerator, size) for the primal residual, the dual residual and the gap."""
        P, D = self.primal_objective, self.dual_objective
        return (self.primal, self.primal_size), (self.dual, self.dual_size), (abs(P - D), maximum(abs(P), abs(D)))

    def shifted(self, constant: float) -> "Residuals":
        P, D = self.primal_objective, self.dual_objective
        return self._replace(primal_objective=P + constant, dual_objective=D + constant)

    def relative(self) -> tuple[float, float, float]:
        return relative(self)

    def excess(self, eps_abs: float, eps_rel: float) -> float:
        return excess(self, eps_abs, eps_rel)


@portable
def relative(residuals: Residuals, floor: float = 1.0, share: float = 1.0) -> tuple[float, float, float]:
    """The three relative residuals. One that is not a number counts as infinite."""
    primal, primal_size, dual, dual_size, P, D = residuals
    return (
        _or_infinite(primal / (floor + share * primal_size)),
        _or_infinite(dual / (floor + share * dual_size)),
        _or_infinite(abs(P - D) / (floor + share * max(abs(P), abs(D)))),
    )


@portable
def excess(residuals: Residuals, eps_abs: float, eps_rel: float) -> float:
    """How many times its tolerance the worst numerator is. An optimal point has at most 1."""
    return max(relative(residuals, eps_abs + 1e-300, eps_rel))


@portable
def _or_infinite(value: float) -> float:
    return value if value == value else math.inf
