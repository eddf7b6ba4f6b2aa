"""Operations on costs. One whose result may not be a cost of this kind also returns where it is one."""

from typing import Any

import numpy as np

from l2qp.problem.costs import Costs

SLOPE_ROUNDING = 1e-13  # A slope that has been rescaled may miss that of a straight piece by this share.


def compact(field: Any) -> Any:
    """One number, if all entries are equal. Arithmetic on it then costs nothing."""
    if np.ndim(field) and len(field) and field[0] == field[-1] and (field == field[0]).all():
        return field[0]
    return field


def choose(condition: Any, yes: Any, no: Any) -> Any:
    if np.ndim(condition := compact(condition)):
        return yes if yes is no else np.where(condition, yes, no)
    return yes if condition else no


def _either(condition: Any, yes: Costs, no: Costs) -> Costs:
    condition = compact(condition)
    return Costs(*(choose(condition, *fields) for fields in zip(yes, no, strict=True)))


def take(cost: Costs, places: Any) -> Costs:
    return Costs(*(compact(field[places]) if np.ndim(field) else field for field in cost))


def put(cost: Costs, size: int, places: Any, new: Costs) -> Costs:
    """A copy with new costs in these places."""

    def merged(old: Any, values: Any) -> Any:
        if not np.ndim(old) and not np.ndim(values) and old == values:
            return old
        field = np.full(size, old)
        field[places] = values
        return compact(field)

    return Costs(*map(merged, cost, new))


def is_capped(cost: Costs) -> Any:
    return (cost.least > -np.inf) | (cost.most < np.inf)


def is_strongly_convex(cost: Costs) -> Any:
    is_curved = (cost.left_curvature > 0) & (cost.right_curvature > 0)
    return is_curved & (cost.least == -np.inf) & (cost.most == np.inf)


def is_straight(cost: Costs) -> Any:
    """On both sides of its center."""
    return (cost.left_curvature == 0) & (cost.right_curvature == 0) & ~is_capped(cost)


def is_linear(cost: Costs) -> Any:
    """Between its bounds."""
    return is_straight(cost) & (cost.left == cost.right)


def is_bounded(cost: Costs) -> Any:
    return (cost.low > -np.inf) | (cost.high < np.inf)


def _is_movable(cost: Costs) -> Any:
    """Whether any point would serve as its center."""
    return (cost.left == cost.right) & (cost.left_curvature == cost.right_curvature)


def quadratic(slope: Any, curvature: Any, low: Any, high: Any) -> Costs:
    """curvature·s²/2 + slope·s between the bounds."""
    slope, curvature, low, high = map(compact, (slope, curvature, low, high))
    free = Costs(*map(np.float64, Costs()))
    return restricted(
        free._replace(left=slope, right=slope, left_curvature=curvature, right_curvature=curvature), low, high
    )


def _moved(cost: Costs, center: Any) -> Costs:
    """Each side keeps its parabola, so this is the same cost only if it is movable, or on the side that it moves to."""
    distance = compact(center - cost.center)
    left, right = (
        slope + curvature * distance if np.any(curvature) and np.any(distance) else slope
        for slope, curvature in ((cost.left, cost.left_curvature), (cost.right, cost.right_curvature))
    )
    return cost._replace(center=center, left=left, right=right)


def restricted(cost: Costs, low: Any, high: Any) -> Costs:
    """With these bounds as well. A side that they cut off takes after the other one, so that no kink is left there."""
    low, high = np.maximum(cost.low, low), np.minimum(cost.high, high)
    cost = _moved(cost._replace(low=low, high=high), compact(np.clip(cost.center, low, high)))
    cost = _either(cost.center <= low, cost._replace(left=cost.right, left_curvature=cost.right_curvature), cost)
    return _either(cost.center >= high, cost._replace(right=cost.left, right_curvature=cost.left_curvature), cost)


def scaled(cost: Costs, factor: Any) -> Costs:
    """s ↦ cost(factor·s)."""
    factor = compact(factor)
    center, left, right, left_curvature, right_curvature, least, most, low, high = cost
    mirrored = Costs(center, right, left, right_curvature, left_curvature, most, least, high, low)
    center, left, right, left_curvature, right_curvature, least, most, low, high = _either(factor < 0, mirrored, cost)
    slopes, curvatures = (left * factor, right * factor), (left_curvature * factor**2, right_curvature * factor**2)
    return Costs(center / factor, *slopes, *curvatures, least * factor, most * factor, low / factor, high / factor)


def tilted(cost: Costs, slope: Any) -> Costs:
    """Plus slope·s."""
    least, most = (compact(cap + slope) for cap in (cost.least, cost.most))
    return cost._replace(left=cost.left + slope, right=cost.right + slope, least=least, most=most)


def added(first: Costs, second: Costs) -> tuple[Costs, Any]:
    """The sum. It can have one kink, and a capped cost can take on only a linear one."""
    first = restricted(first, second.low, second.high)
    second = restricted(second, first.low, first.high)
    first_moves = _is_movable(first)
    fits = (first.low <= first.high) & (first_moves | _is_movable(second) | (first.center == second.center))
    fits &= (~is_capped(first) | is_linear(second)) & (~is_capped(second) | is_linear(first))
    center = choose(first_moves, second.center, first.center)
    first, second = _moved(first, center), _moved(second, center)
    total = first._replace(
        left=first.left + second.left,
        right=first.right + second.right,
        left_curvature=first.left_curvature + second.left_curvature,
        right_curvature=first.right_curvature + second.right_curvature,
    )
    if np.any(is_capped(first) | is_capped(second)):
        total = total._replace(
            least=np.maximum(first.least + second.left, second.least + first.left),
            most=np.minimum(first.most + second.left, second.most + first.left),
        )
    return total, fits


def _as_corner(cost: Costs) -> tuple[Any, Any, Any, Any]:
    """Whether it is two straight pieces that meet at one point, with a bound as an upright piece.

    Also that point, and the two slopes.
    """
    has_low, has_high = cost.low > -np.inf, cost.high < np.inf
    is_corner = is_straight(cost) & choose(
        cost.left == cost.right, ~(has_low & has_high) | (cost.low == cost.high), ~(has_low | has_high)
    )
    point = choose(has_low, cost.low, choose(has_high, cost.high, cost.center))
    return (
        is_corner | (cost.low == cost.high),
        point,
        choose(has_low, -np.inf, cost.left),
        choose(has_high, np.inf, cost.right),
    )


def convolved(first: Costs, second: Costs) -> tuple[Costs, Any]:
    """s ↦ the least of first(r) + second(s − r). One of them must be a corner: it shifts the other and caps it."""
    first_is_corner = compact(_as_corner(first)[0])
    corner, cost = _either(first_is_corner, first, second), _either(first_is_corner, second, first)
    fits, shift, least, most = _as_corner(corner)
    lowest, highest = slope_range(cost)
    fits = fits & (lowest <= most) & (highest >= least)
    if np.any(least > -np.inf) or np.any(most < np.inf):
        cost, is_one_kink = _capped(cost, least, most)
        fits = fits & is_one_kink
    low, high = (compact(bound + shift) for bound in (cost.low, cost.high))
    return cost._replace(center=cost.center + shift, low=low, high=high), fits


def _capped(cost: Costs, least: Any, most: Any) -> tuple[Costs, Any]:
    """A finite cap takes the place of a bound, and leaves a kink there unless the slope has reached it already."""
    opens_low, opens_high = (cost.low > -np.inf) & (least > -np.inf), (cost.high < np.inf) & (most < np.inf)
    kinks_low = opens_low & ((_inner_slopes(cost, cost.low)[1] > least) | (cost.low == cost.high))
    kinks_high = opens_high & ((_inner_slopes(cost, cost.high)[0] < most) | (cost.low == cost.high))
    fits = ~(kinks_low | kinks_high) | (_is_movable(cost) & ~is_capped(cost))
    fits &= ~(kinks_low & kinks_high) | (cost.low == cost.high)
    cost = _moved(cost, choose(kinks_low, cost.low, choose(kinks_high, cost.high, cost.center)))
    cost = _either(kinks_low, cost._replace(left=least, left_curvature=np.float64(0)), cost)
    cost = _either(kinks_high, cost._replace(right=most, right_curvature=np.float64(0)), cost)
    least, most = np.maximum(cost.least, least), np.minimum(cost.most, most)
    # A side that is straight, or beyond its cap from the start, needs no cap once its slope is clipped.
    flat_left, flat_right = (
        (cost.left_curvature == 0) | (cost.left <= least),
        (cost.right_curvature == 0) | (cost.right >= most),
    )
    left, right = (
        choose(flat, np.clip(slope, least, most), slope)
        for flat, slope in ((flat_left, cost.left), (flat_right, cost.right))
    )
    capped = Costs(
        center=cost.center,
        left=choose(flat_left, np.minimum(left, right), left),
        right=choose(flat_right, np.maximum(left, right), right),
        left_curvature=choose(flat_left, np.float64(0), cost.left_curvature),
        right_curvature=choose(flat_right, np.float64(0), cost.right_curvature),
        least=choose(flat_left & (flat_right | (right >= least)), np.float64(-np.inf), least),
        most=choose(flat_right & (flat_left | (left <= most)), np.float64(np.inf), most),
        low=choose(opens_low, np.float64(-np.inf), cost.low),
        high=choose(opens_high, np.float64(np.inf), cost.high),
    )
    return capped, fits & (least <= most)


def slope_range(cost: Costs) -> tuple[Any, Any]:
    """The least and the greatest slope that it has anywhere."""
    lowest = np.clip(choose(cost.left_curvature > 0, -np.inf, cost.left), cost.least, cost.most)
    highest = np.clip(choose(cost.right_curvature > 0, np.inf, cost.right), cost.least, cost.most)
    return choose(cost.low > -np.inf, -np.inf, lowest), choose(cost.high < np.inf, np.inf, highest)


def _inner_slopes(cost: Costs, point: Any) -> tuple[Any, Any]:
    distance = point - cost.center
    lower = upper = cost.left + cost.left_curvature * distance if np.any(cost.left_curvature) else cost.left
    if not np.all(_is_movable(cost)):
        left, right = lower, cost.right + cost.right_curvature * distance
        lower, upper = np.where(distance > 0, right, left), np.where(distance < 0, left, right)
    if np.any(is_capped(cost)):
        return np.clip(lower, cost.least, cost.most), np.clip(upper, cost.least, cost.most)
    return lower, upper


def slopes_at(cost: Costs, point: Any) -> tuple[Any, Any]:
    """The ends of its subdifferential."""
    lower, upper = _inner_slopes(cost, point)
    return choose(point <= cost.low, -np.inf, lower), choose(point >= cost.high, np.inf, upper)


def curvature_at(cost: Costs, point: Any) -> Any:
    """It is infinite at a kink or a bound."""
    curvature = choose(point < cost.center, cost.left_curvature, cost.right_curvature)
    if np.any(is_capped(cost)):
        slope = _inner_slopes(cost, point)[0]
        curvature = choose((slope > cost.least) & (slope < cost.most), curvature, 0.0)
    is_held = (point <= cost.low) | (point >= cost.high)
    if np.any(has_kink := cost.left != cost.right):
        is_held |= has_kink & (point == cost.center)
    return np.where(is_held, np.inf, curvature)


def nearest_with_slope(cost: Costs, slope: Any, point: Any) -> Any:
    """Among the points where the cost has this slope. A slope that it never has counts as the nearest that it has."""
    slope = np.clip(slope, *slope_range(cost))
    margin = SLOPE_ROUNDING * np.abs(slope)
    below, above = slope - margin, slope + margin
    on_left, on_right = (slope - cost.left) / cost.left_curvature, (slope - cost.right) / cost.right_curvature
    before, after = (
        choose(cost.left_curvature > 0, np.minimum(on_left, 0.0), -np.inf),
        choose(cost.right_curvature > 0, np.maximum(on_right, 0.0), np.inf),
    )
    first = choose(below > cost.right, after, choose(below > cost.left, 0.0, before))
    last = choose(above < cost.left, before, choose(above < cost.right, 0.0, after))
    first, last = choose(below <= cost.least, -np.inf, first), choose(above >= cost.most, np.inf, last)
    first, last = choose(below > cost.most, np.inf, first), choose(above < cost.least, -np.inf, last)
    return np.clip(np.clip(point, cost.center + first, cost.center + last), cost.low, cost.high)


def share_of_slope(part: Costs, rest: Costs, point: Any, slope: Any) -> Any:
    """What `part` takes of a slope of the sum of the two at this point. It is as small as it can be."""
    lower, upper = slopes_at(part, point)
    taken_by_rest = np.clip(slope - np.clip(0.0, lower, upper), *slopes_at(rest, point))
    return np.clip(slope - taken_by_rest, lower, upper)
