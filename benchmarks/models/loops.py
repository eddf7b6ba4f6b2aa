"""Loops as users write them in cvxpy, with generated data. docs/benchmarks/loops.md describes them.

Each gives its problem, its Parameters, the Variable that the user reads, and the Parameters' values at each step.
"""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from numpy.random import default_rng

from benchmarks.models.everyday import ring_with_chords, smooth_noise


class Loop(NamedTuple):
    problem: cp.Problem
    parameters: list[cp.Parameter]
    variable: cp.Variable
    values: list[np.ndarray]  # Each with a first axis for the steps.


def thrusters(steps: int = 300, count: int = 8) -> Loop:
    """Forces that come nearest to a wanted push and turn, while the thrusters swivel."""
    rng, force = default_rng(0), cp.Variable(count)
    directions, wanted = cp.Parameter((3, count)), cp.Parameter(3)
    cost = cp.sum_squares(directions @ force - wanted) + 0.01 * cp.sum_squares(force)
    angles = rng.uniform(0, 7, count) + 0.3 * smooth_noise(rng, (count, steps), 30).T
    values = np.stack([np.cos(angles), np.sin(angles), np.sin(angles + np.arange(count))], 1)
    problem = cp.Problem(cp.Minimize(cost), [force >= 0, force <= 1])
    return Loop(problem, [directions, wanted], force, [values, 1.5 * smooth_noise(rng, (3, steps), 20).T])


def heating(steps: int = 200, rooms: int = 6, hours: int = 24) -> Loop:
    """Rooms that share walls are kept near a set point, under a forecast of the weather."""
    rng, heat, warmth = default_rng(0), cp.Variable((rooms, hours)), cp.Variable((rooms, hours + 1))
    now, outside, walls = cp.Parameter(rooms), cp.Parameter((1, hours)), ring_with_chords(rooms, 0, 3)
    carried = 0.9 * np.eye(rooms) - 0.05 * (walls @ walls.T).toarray()
    rules = [warmth[:, 0] == now, warmth[:, 1:] == carried @ warmth[:, :-1] + heat + 0.1 * outside]
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(warmth - 20) + cp.sum_squares(heat)), [*rules, heat >= 0, heat <= 1.8]
    )
    weather = 5 + 4 * np.sin(np.arange(steps + hours) * np.pi / 12) + 2 * smooth_noise(rng, (steps + hours,), 40)
    forecasts = np.lib.stride_tricks.sliding_window_view(weather, hours)[:steps, None]
    return Loop(problem, [now, outside], heat, [19.5 + 0.5 * smooth_noise(rng, (rooms, steps), 10).T, forecasts])


def rebalancing(steps: int = 150, stocks: int = 100, factors: int = 8, has_limit: bool = False) -> Loop:
    """A portfolio follows a signal, and pays for what it trades."""
    rng, held, signal, before = default_rng(0), cp.Variable(stocks), cp.Parameter(stocks), cp.Parameter(stocks)
    exposures, own = rng.normal(0, 0.05, (factors, stocks)), rng.uniform(0.1, 0.3, stocks)
    risk, rules = cp.hstack([exposures @ held, cp.multiply(own, held)]), [cp.sum(held) == 1, held >= 0, held <= 0.1]
    gain = signal @ held - 0.002 * cp.norm1(held - before)
    problem = (
        cp.Problem(cp.Maximize(gain), [*rules, cp.norm(risk) <= 0.05])
        if has_limit
        else cp.Problem(cp.Maximize(gain - 5 * cp.sum_squares(risk)), rules)
    )
    signals = 0.02 * smooth_noise(rng, (stocks, steps + 1), 40).T
    shares = np.maximum(signals[:-1], 0)
    return Loop(problem, [signal, before], held, [signals[1:], shares / shares.sum(1, keepdims=True)])


def reservoir(steps: int = 100, days: int = 90) -> Loop:
    """A linear program: water is released when power is dear, over a horizon that moves on by a day."""
    rng, released, spilled = default_rng(0), cp.Variable(days, nonneg=True), cp.Variable(days, nonneg=True)
    level, price, inflow = cp.Variable(days + 1, nonneg=True), cp.Parameter(days), cp.Parameter(days)
    rules = [cp.diff(level) == inflow - released - spilled, level[0] == 5, level <= 10, released <= 2]
    series = np.exp(0.4 * smooth_noise(rng, (2, steps + days), 3))
    windows = np.lib.stride_tricks.sliding_window_view(series, days, 1)[:, :steps]
    return Loop(cp.Problem(cp.Maximize(price @ released), rules), [price, inflow], released, list(windows))


def pipelines(steps: int = 100, towns: int = 300) -> Loop:
    """The cheapest supply to towns on a network, as their demand changes."""
    rng, network = default_rng(0), ring_with_chords(towns, towns // 2, 20)
    flow, supply, demand = cp.Variable(network.shape[1]), cp.Variable(towns, nonneg=True), cp.Parameter(towns)
    cost = rng.uniform(1, 3, towns) @ supply + 0.2 * cp.sum_squares(supply) + 0.05 * cp.sum_squares(flow)
    rules = [network @ flow + supply == demand, flow <= 1, flow >= -1, supply <= 3]
    demands = rng.uniform(0.5, 1.5, towns) * (1 + 0.1 * smooth_noise(rng, (towns, steps), 20).T)
    return Loop(cp.Problem(cp.Minimize(cost), rules), [demand], supply, [demands])


LOOPS: dict[str, Callable[[], Loop]] = {
    "thrusters": thrusters,
    "heating": heating,
    "rebalancing": rebalancing,
    "risk_budget": lambda: rebalancing(has_limit=True),
    "reservoir": reservoir,
    "pipelines": pipelines,
}
