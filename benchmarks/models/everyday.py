"""Mid-sized cvxpy models that are tied in time or by a network, with generated data.

A family keeps its structure, and member k draws the data that a user would change. Members from `UNSEEN` on are never
trained on. docs/benchmarks/everyday.md describes them.
"""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from numpy.random import default_rng

UNSEEN = 1000


def smooth_noise(rng: np.random.Generator, shape: tuple[int, ...], width: int) -> np.ndarray:
    """Of unit variance, and correlated over about so many entries of the last axis."""
    window = np.hanning(2 * width + 1)
    raw = rng.normal(size=(*shape[:-1], shape[-1] + 2 * width))
    return np.apply_along_axis(np.convolve, -1, raw, window / np.linalg.norm(window), "valid")


def ring_with_chords(nodes: int, chords: int, reach: int) -> sp.csr_array:
    """The incidence matrix of a ring, with further links between nodes that are near each other."""
    rng, ring = default_rng(nodes), np.arange(nodes)
    tails = np.r_[ring, rng.integers(nodes, size=chords)]
    heads = (tails + np.r_[np.ones(nodes, int), rng.integers(2, reach, chords)]) % nodes
    eye = sp.eye_array(nodes, format="csc")
    return sp.csr_array(eye[:, heads] - eye[:, tails])


def wear_curve(k: int, readings: int = 30_000) -> cp.Problem:
    """A falling curve through noisy readings, with outliers."""
    rng, curve = default_rng(k), cp.Variable(readings)
    seen = np.exp(-np.linspace(0, 2, readings)) + 0.1 * rng.standard_t(3, readings)
    return cp.Problem(cp.Minimize(cp.sum(cp.huber(curve - seen, 0.2))), [curve[1:] <= curve[:-1]])


def change_points(k: int, days: int = 8000) -> cp.Problem:
    """A series as a trend with few bends, and a weekly pattern that drifts."""
    rng, trend, week = default_rng(k), cp.Variable(days), cp.Variable(days)
    slopes = np.repeat(rng.normal(0, 0.004, days // 400), 400)
    seen = np.cumsum(slopes) + np.resize(rng.normal(size=7), days) + 0.3 * rng.normal(size=days)
    cost = cp.sum_squares(trend + week - seen) + 200 * cp.norm1(cp.diff(trend, 2))
    return cp.Problem(cp.Minimize(cost + 50 * cp.sum_squares(week[7:] - week[:-7])), [cp.sum(week[:7]) == 0])


def matching(k: int, riders: int = 400) -> cp.Problem:
    """Drivers to riders, by the least total distance."""
    drivers, places = default_rng(k).random((2, riders, 2))
    share = cp.Variable((riders, riders), nonneg=True)
    distance = cp.sum(cp.multiply(np.linalg.norm(drivers[:, None] - places, axis=2), share))
    return cp.Problem(cp.Minimize(distance), [cp.sum(share, axis=0) == 1, cp.sum(share, axis=1) == 1])


def long_short(k: int, stocks: int = 4000, factors: int = 40) -> cp.Problem:
    """A portfolio that is neutral to the market, with limits on leverage and on each position."""
    fixed, held = default_rng(0), cp.Variable(stocks)
    exposures, own_risk = fixed.normal(0, 0.04, (factors, stocks)), fixed.uniform(0.02, 0.12, stocks)
    signal = fixed.normal(0, 0.02, stocks) + default_rng([k, 1]).normal(0, 0.003, stocks)
    risk = cp.sum_squares(exposures @ held) + own_risk @ cp.square(held)
    rules = [cp.sum(held) == 0, cp.norm1(held) <= 3, held >= -0.004, held <= 0.006]
    return cp.Problem(cp.Maximize(signal @ held - 10 * risk), rules)


def production(k: int, products: int = 150, weeks: int = 52, machines: int = 12) -> cp.Problem:
    """A year's plan with stock, backlog, shared machines, and a cost for changing the rate."""
    fixed, (made, stock, late) = default_rng(0), (cp.Variable((products, weeks), nonneg=True) for _ in range(3))
    usual = fixed.lognormal(3, 0.5, (products, 1)) * (1 + 0.3 * smooth_noise(fixed, (products, weeks), 8)).clip(0.1)
    hours = fixed.uniform(0.5, 2, (machines, products)) * (fixed.random((machines, products)) < 0.2)
    orders, net = usual * default_rng([k, 2]).uniform(0.95, 1.05, usual.shape), stock - late
    rules = [net == cp.hstack([np.zeros((products, 1)), net[:, :-1]]) + made - orders]
    rules += [hours @ made <= 1.03 * (hours @ usual).mean(1, keepdims=True)]
    cost = cp.sum(fixed.uniform(0.1, 0.5, products) @ stock) + 5 * cp.sum(late)
    return cp.Problem(cp.Minimize(cost + 0.02 * cp.sum_squares(cp.diff(made, axis=1))), rules)


def antenna(k: int, elements: int = 100) -> cp.Problem:
    """Weights of a linear array with the lowest side lobes. The width of the beam varies."""
    weights, lobes = cp.Variable(elements), cp.Variable()
    pattern = np.cos(np.outer(np.linspace(0.06, np.pi, 16 * elements), np.arange(elements)))
    edge = default_rng([k, 3]).uniform(0.85, 0.95)  # Both are wider than the beam would be by itself.
    rules = [cp.sum(weights) == 1, np.cos(0.02 * np.arange(elements)) @ weights >= edge]
    return cp.Problem(cp.Minimize(lobes), [*rules, pattern @ weights <= lobes, pattern @ weights >= -lobes])


def grid_day(k: int, buses: int = 120, hours: int = 48) -> cp.Problem:
    """Half-hourly dispatch of generators and batteries on a meshed grid. The weather moves the load."""
    fixed, rng, links = default_rng(0), default_rng([k, 4]), ring_with_chords(buses, buses // 2, 12)
    plants, sites = (sp.eye_array(buses, format="csc")[:, ::spacing] for spacing in (4, 6))
    shape = 1 + 0.25 * np.sin(2 * np.pi * (np.arange(hours) / hours - 0.4)) + 0.03 * smooth_noise(rng, (hours,), 8)
    load, size = np.outer(fixed.uniform(10, 30, buses), shape), fixed.uniform(90, 160, (plants.shape[1], 1))
    angle, power = cp.Variable((buses, hours)), cp.Variable((len(size), hours), nonneg=True)
    charge, drain, stored = (cp.Variable((sites.shape[1], hours), nonneg=True) for _ in range(3))
    flow = cp.multiply(fixed.uniform(5, 15, (links.shape[1], 1)), links.T @ angle)
    rules = [plants @ power + sites @ (drain - charge) - load == links @ flow, angle[0] == 0, cp.abs(flow) <= 70]
    rules += [power <= size, cp.abs(cp.diff(power, axis=1)) <= 0.05 * size, charge <= 10, drain <= 10, stored <= 40]
    rules += [stored - cp.hstack([stored[:, -1:], stored[:, :-1]]) == 0.475 * charge - drain / 1.9]
    fuel = fixed.uniform(15, 45, len(size)) @ power + fixed.uniform(0.02, 0.08, len(size)) @ cp.square(power)
    return cp.Problem(cp.Minimize(cp.sum(fuel)), rules)


def freight(k: int, depots: int = 400, goods: int = 10) -> cp.Problem:
    """Several goods share the roads between depots, and pay for overloading one."""
    fixed, roads = default_rng(0), ring_with_chords(depots, 2 * depots, 25)
    roads, wanted = (
        sp.hstack([roads, -roads]),
        fixed.uniform(0, 2, (depots, goods)) * (fixed.random((depots, goods)) < 0.15),
    )
    wanted *= default_rng([k, 5]).uniform(0.85, 1.15, wanted.shape)
    wanted[depots // goods * np.arange(goods), np.arange(goods)] -= wanted.sum(0)
    moved = cp.Variable((roads.shape[1], goods), nonneg=True)
    load = cp.sum(moved, axis=1)
    cost = fixed.uniform(1, 3, roads.shape[1]) @ load + 10 * cp.sum(cp.pos(load - 6))
    return cp.Problem(cp.Minimize(cost), [roads @ moved == wanted])


def retraining(k: int, samples: int = 4000, features: int = 150) -> cp.Problem:
    """A linear support vector machine whose regularisation is being tuned."""
    fixed, w, offset = default_rng(0), cp.Variable(features), cp.Variable()
    X = fixed.normal(size=(samples, features)) * (fixed.random((samples, features)) < 0.3)
    labels = np.sign(X @ fixed.normal(size=features) + 2 * fixed.normal(size=samples))
    price = default_rng([k, 6]).lognormal(0, 0.3)
    return cp.Problem(
        cp.Minimize(cp.sum_squares(w) / 2 + price * cp.sum(cp.pos(1 - cp.multiply(labels, X @ w + offset))))
    )


FRESH = {
    make.__name__: make for make in (wear_curve, change_points, matching)
}  # Their solutions have little in common.
RECURRING = {make.__name__: make for make in (long_short, production, antenna, grid_day, freight, retraining)}
FAMILIES = FRESH | RECURRING
