"""Costs, their proximal maps and their algebra, against plain code that integrates the slope and searches."""

import itertools

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar

from l2qp.problem.costs import Costs, Shape, proximal_point, proximal_slope, shape_of_all
from l2qp.reduce.folding import algebra

halves = st.integers(-6, 6).map(lambda k: k / 2)
steps = st.sampled_from([0.1, 1.0, 7.0])
FAR = 400.0


@st.composite
def costs(draw):
    left, right = sorted([draw(halves), draw(halves)])
    curvatures = [draw(st.sampled_from([0.0, 0.0, 0.5, 2.0])) for _ in range(2)]
    if draw(st.booleans()):
        right, curvatures = left, curvatures[:1] * 2
    reaches = [draw(st.sampled_from([np.inf, np.inf, np.inf, 1.0, 2.5])) for _ in range(2)]
    low, high = sorted([draw(halves), draw(halves)])
    fields = draw(halves), left, right, *curvatures, left - reaches[0], right + reaches[1], -np.inf, np.inf
    bounds = draw(st.sampled_from([-np.inf, -np.inf, low])), draw(st.sampled_from([np.inf, np.inf, high]))
    return algebra.restricted(Costs(*map(np.float64, fields)), *bounds)


def slope(cost, s):
    side, curvature = (cost.left, cost.left_curvature) if s < cost.center else (cost.right, cost.right_curvature)
    return min(max(side + curvature * (s - cost.center), cost.least), cost.most)


def value(cost, s):
    """Up to a constant. The slope is straight between the places where it meets a cap."""
    if not cost.low - 1e-12 <= s <= cost.high + 1e-12:
        return np.inf
    sides = (cost.left, cost.left_curvature), (cost.right, cost.right_curvature)
    bends = [cost.center + (cap - side) / q for side, q in sides if q for cap in (cost.least, cost.most)]
    first, last = sorted([cost.center, s])
    places = sorted([first, last, *(bend for bend in bends if first < bend < last)])
    area = sum(slope(cost, (a + b) / 2) * (b - a) for a, b in itertools.pairwise(places))
    return area if s >= cost.center else -area


def least(function, low, high):
    """Its place and its value."""
    low, high = max(low, -FAR), min(high, FAR)
    found = (
        minimize_scalar(function, bounds=(low, high), method="bounded", options={"xatol": 1e-10}).x
        if low < high
        else low
    )
    return min((low, found, high), key=function), min(map(function, (low, found, high)))


def differ_by_a_constant(cost, function):
    places = np.arange(-7, 7.1, 0.5)
    mine, wanted = np.array([[value(cost, s), function(s)] for s in places]).T
    np.testing.assert_array_equal(np.isinf(mine), np.isinf(wanted))
    differences = (mine - wanted)[np.isfinite(mine)]
    assert not len(differences) or np.ptp(differences) < 1e-4


@pytest.fixture(autouse=True)
def quiet():
    with np.errstate(all="ignore"):
        yield


@settings(max_examples=300)
@given(costs(), halves, steps, st.booleans())
def test_the_proximal_maps_minimise(cost, point, step, skips):
    shape = shape_of_all(cost) if skips else Shape()
    wanted, _ = least(lambda s: value(cost, s) + (s - point) ** 2 / (2 * step), cost.low, cost.high)
    assert proximal_point(cost, shape, np.float64(point), step) == pytest.approx(wanted, abs=1e-5)
    v = proximal_slope(cost, shape, np.float64(point / step), 1 / step)
    assert v == pytest.approx((point - wanted) / step, abs=1e-4)  # Moreau's identity.


@settings(max_examples=300)
@given(costs(), halves, steps)
def test_points_and_slopes_belong_to_each_other(cost, point, step):
    s = proximal_point(cost, Shape(), np.float64(point), step)
    v, (lower, upper) = proximal_slope(cost, Shape(), np.float64(point / step), 1 / step), algebra.slopes_at(cost, s)
    assert lower - 1e-9 <= v <= upper + 1e-9
    assert algebra.nearest_with_slope(cost, v, s) == pytest.approx(s, abs=1e-9)
    other = algebra.nearest_with_slope(cost, v, 5.0)
    assert value(cost, other) - v * other == pytest.approx(value(cost, s) - v * s, abs=1e-9)


@given(costs(), st.sampled_from([-2.0, -1.0, 0.5]))
def test_scaling(cost, factor):
    differ_by_a_constant(algebra.scaled(cost, factor), lambda s: value(cost, factor * s))


@settings(max_examples=300)
@given(costs(), costs())
def test_sums(first, second):
    total, fits = algebra.added(first, second)
    assume(fits)
    differ_by_a_constant(total, lambda s: value(first, s) + value(second, s))


@settings(max_examples=150)
@given(costs(), costs())
def test_convolutions(first, second):
    result, fits = algebra.convolved(first, second)
    assume(fits)

    def wanted(s):
        low, high = max(first.low, s - second.high), min(first.high, s - second.low)
        return least(lambda r: value(first, r) + value(second, s - r), low, high)[1] if low <= high else np.inf

    differ_by_a_constant(result, wanted)
