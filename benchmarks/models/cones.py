"""cvxpy models with second-order cones, with generated data. docs/benchmarks/cones.md describes them."""

import cvxpy as cp
import numpy as np
from numpy.random import default_rng

from benchmarks.models.everyday import ring_with_chords, smooth_noise


def scene(k: int, side: int) -> np.ndarray:
    """Discs of several greys on a slope."""
    rng, (rows, columns) = default_rng([k, 1]), np.mgrid[0 : 1 : side * 1j, 0 : 1 : side * 1j]
    picture = 0.3 + 0.2 * rows
    for row, column, radius, grey in rng.random((25, 4)):
        picture[np.hypot(rows - row, columns - column) < 0.03 + 0.15 * radius] = grey
    return picture


def smoothing(k: int, side: int = 256) -> cp.Problem:
    picture, noisy = cp.Variable((side, side)), default_rng(k).normal(scene(k, side), 0.15)
    return cp.Problem(cp.Minimize(cp.sum_squares(picture - noisy) + 0.2 * cp.tv(picture)))


def dead_pixels(k: int, side: int = 256) -> cp.Problem:
    picture, works = cp.Variable((side, side)), default_rng(0).random((side, side)) < 0.5
    seen = default_rng(k).normal(scene(k, side), 0.01)
    return cp.Problem(cp.Minimize(cp.tv(picture)), [picture[works] == seen[works]])


def sensors(k: int, readings: int = 400, places: int = 300) -> cp.Problem:
    """Few of many places send a field, each in six directions."""
    field, rng, sources = default_rng(0).normal(size=(readings, 6 * places)), default_rng(k), cp.Variable((places, 6))
    seen = field[:, :48] @ rng.normal(size=48) + rng.normal(size=readings)
    return cp.Problem(cp.Minimize(cp.sum_squares(field @ cp.vec(sources, "C") - seen) + 300 * cp.mixed_norm(sources)))


def tracking_error(k: int, stocks: int = 2500, factors: int = 30) -> cp.Problem:
    """The best long portfolio that stays near an index."""
    fixed, weights = default_rng(0), cp.Variable(stocks, nonneg=True)
    loadings, own = 0.05 * fixed.normal(size=(factors, stocks)), fixed.uniform(0.1, 0.4, stocks)
    bets = weights - fixed.dirichlet(np.ones(stocks))
    signal = 0.03 * fixed.normal(size=stocks) + 0.01 * default_rng(k).normal(size=stocks)
    variance = cp.sum_squares(loadings @ bets) + cp.sum_squares(cp.multiply(own, bets))
    return cp.Problem(cp.Maximize(signal @ weights), [variance <= 0.02**2, cp.sum(weights) == 1, weights <= 0.01])


def water(k: int, tanks: int = 300, hours: int = 24) -> cp.Problem:
    """Pumping costs the flow to the power 2.5, and tanks carry water from hour to hour."""
    pipes, use = ring_with_chords(tanks, tanks // 3, 8), 1 + 0.2 * smooth_noise(default_rng(k), (tanks, hours), 4)
    flow, supply = cp.Variable((pipes.shape[1], hours)), cp.Variable((tanks, hours), nonneg=True)
    level, price = cp.cumsum(pipes @ flow + supply - use, axis=1), 2 + np.sin(np.arange(hours) / 4)
    cost = cp.sum(supply @ price) + 0.05 * cp.sum(cp.power(cp.abs(flow), 2.5))
    return cp.Problem(cp.Minimize(cost), [level >= 0, level <= 3, supply <= 20 * (np.arange(tanks) % 10 == 0)[:, None]])


def drone(k: int, steps: int = 200) -> cp.Problem:
    """A path near its waypoints, within limits on speed and on acceleration."""
    path, waypoints = (
        cp.Variable((steps, 3)),
        10 * default_rng(0).normal(size=(10, 3)) + default_rng(k).normal(size=(10, 3)),
    )
    speed, push = (cp.norm(cp.diff(path, order), axis=1) for order in (1, 2))
    misses = cp.norm(path[:: steps // 10] - waypoints, axis=1)
    return cp.Problem(cp.Minimize(cp.sum(misses) + cp.sum(push)), [speed <= 1.2, push <= 0.15])


FAMILIES = {make.__name__: make for make in (smoothing, dead_pixels, sensors, tracking_error, water, drone)}
