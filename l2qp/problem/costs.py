"""Convex costs of one number, and their proximal maps.

A cost is a parabola or a line on each side of a center, where it may have a kink. Its slope can be capped, as Huber's
is, and its argument can be bounded. Bounds, equalities, inequalities, |s|, max(s, 0) and s² are all special cases.
"""

from typing import Any, NamedTuple

import numpy as np

from l2qp.jit import portable


class Costs(NamedTuple):
    """One for each variable or row. A field is an array, or one number that holds for all.

    At s above the center, the slope is right + right_curvature·(s − center), clipped to [least, most].
    """

    center: Any = 0.0
    left: Any = 0.0
    right: Any = 0.0
    left_curvature: Any = 0.0
    right_curvature: Any = 0.0
    least: Any = -np.inf
    most: Any = np.inf
    low: Any = -np.inf  # low ≤ center ≤ high
    high: Any = np.inf


class Shape(NamedTuple):
    """What any of some costs has. The proximal maps skip the rest."""

    has_two_sides: Any = True
    is_curved: Any = True
    is_capped: Any = True
    is_bounded: Any = True


def shapes(cost: Costs) -> Shape:
    """Of each."""
    return Shape(
        has_two_sides=(cost.left != cost.right) | (cost.left_curvature != cost.right_curvature),
        is_curved=(cost.left_curvature != 0) | (cost.right_curvature != 0),
        is_capped=(cost.least > -np.inf) | (cost.most < np.inf),
        is_bounded=(cost.low > -np.inf) | (cost.high < np.inf),
    )


def shape_of_all(cost: Costs) -> Shape:
    return Shape(*(bool(np.any(part)) for part in shapes(cost)))


@portable
def _curvature_towards(cost: Costs, shape: Shape, direction: Any) -> Any:
    if not shape.has_two_sides:
        return cost.left_curvature
    return cost.left_curvature + (cost.right_curvature - cost.left_curvature) * (direction > 0.0)


def smooth_slope(cost: Costs, shape: Shape, point: Any) -> Any:
    """Of a cost that has no kink and no bound."""
    distance = point - cost.center
    slope = cost.left + _curvature_towards(cost, shape, distance) * distance
    return slope.clip(cost.least, cost.most) if shape.is_capped else slope


@portable
def proximal_point(cost: Costs, shape: Shape, point: Any, step: Any) -> Any:
    """The s that minimises cost(s) + (s − point)²/(2·step). It lands exactly on a kink or a bound.

    The same lines serve NumPy, PyTorch and the packs of a kernel.
    """
    distance, shrinking = point - cost.center, step * cost.left
    offset = distance - (distance.clip(shrinking, step * cost.right) if shape.has_two_sides else shrinking)
    if shape.is_curved:
        offset = offset / (step * _curvature_towards(cost, shape, offset) + 1.0)
    if shape.is_capped:
        offset = offset.clip(distance - step * cost.most, distance - step * cost.least)
    return (cost.center + offset).clip(cost.low, cost.high) if shape.is_bounded else cost.center + offset


@portable
def proximal_slope(cost: Costs, shape: Shape, slope: Any, step: Any) -> Any:
    """The proximal map of the conjugate: the v that is a slope of the cost at (slope − v)/step."""
    centered = slope - step * cost.center
    v = centered.clip(cost.left, cost.right)
    if shape.is_curved:
        curvature = _curvature_towards(cost, shape, centered - v)
        v = v + (centered - v) * curvature / (curvature + step)
    if shape.is_capped:
        v = v.clip(cost.least, cost.most)
    return v.clip(slope - step * cost.high, slope - step * cost.low) if shape.is_bounded else v


@portable
def shrinking(cost: Costs, shape: Shape, norm: Any, step: Any) -> Any:
    """`proximal_slope` for the least cost at any t ≥ ‖r‖. It shrinks a vector from this norm to the one returned."""
    return proximal_slope(cost, shape, norm, step).clip(norm * 0.0, norm)
